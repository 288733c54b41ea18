"""On worker processes that these tests start, on the loopback interface."""

import os

import dask
import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from dask.distributed import Client, LocalCluster
from dask.sizeof import sizeof
from numpy.testing import assert_allclose
from statsmodels.genmod.families import Binomial

import gee3
from gee3.distributed._pieces import Pieces
from gee3.distributed._sums import DaskSums

MODEL = {"time": "t", "scale_formula": "~ arm", "corr_formula": "~ lag(t)"}


@pytest.fixture(scope="module")
def cluster():
    with LocalCluster(
        n_workers=2,
        threads_per_worker=1,
        processes=True,
        host="127.0.0.1",
        dashboard_address=None,
        scheduler_kwargs={"dashboard": False, "dashboard_address": "127.0.0.1:0"},
    ) as workers:
        yield workers


@pytest.fixture
def client(cluster):
    defaults = {"scheduler": None, "dataframe.shuffle.method": None}
    with dask.config.set(defaults), Client(cluster) as connected:
        yield connected


@pytest.fixture
def scattered(data, tmp_path):
    """The rows in random order, in memory and as Parquet files."""
    data = data.sample(frac=1, random_state=2).reset_index(drop=True)
    for k in range(4):
        data[k::4].to_parquet(tmp_path / f"{k}.parquet")
    return data, dd.read_parquet(tmp_path)


def test_equal_to_the_fit_in_memory(client, scattered, same_fit):
    found, expected = same_fit("y ~ poly(x, 2) + arm", *scattered, **MODEL)
    assert len([keys for keys in client.has_what().values() if keys]) == 2
    assert_allclose(found.corr_results.qic(), expected.corr_results.qic(), rtol=1e-8)
    client.close()
    assert str(found.summary()) == str(expected.summary())
    with pytest.raises(NotImplementedError, match=r"client .* is closed"):
        found.model.fit()


def test_errors_come_from_the_workers_by_name(client, scattered):
    with pytest.raises(gee3.DataError, match="lies in several partitions"):
        gee3.distributed.gee("y ~ x", "id", scattered[1], shuffle=False)


def test_no_rows_reach_the_client_and_dask_knows_their_size(client, monkeypatch):
    rng = np.random.default_rng(3)
    n = 60_000
    data = pd.DataFrame({"id": np.arange(n) // 3, "x": rng.normal(size=n)})
    data["id"] = data["id"].astype(str).astype("category")
    data["y"] = np.where(rng.random(n) < 0.4, "yes", "no")
    sizes, collect = [], Pieces.collect

    def measured(pieces):
        values = collect(pieces)
        sizes.append(len(dask.distributed.protocol.pickle.dumps(values)))
        return values

    monkeypatch.setattr(Pieces, "collect", measured)
    frame = dd.from_pandas(data, 2)
    model = gee3.distributed.gee("y ~ poly(x, 2)", "id", frame, family=Binomial())
    model.fit()
    assert max(sizes) < 10_000
    assert sum(model._model.sums.problems.map(sizeof).collect()) > 4 * 8 * n


def test_a_worker_dies_in_the_middle_of_a_fit(client, scattered, same_fit, monkeypatch):
    passes, lost, total = [], [], DaskSums.total

    def total_and_kill(sums, share, *args):
        passes.append(share)
        if len(passes) == 10:
            (victim, *_) = client.who_has()[sums.problems.values[0].key]
            lost.append(victim)
            os.kill(client.run(os.getpid, workers=[victim])[victim], 9)
        return total(sums, share, *args)

    monkeypatch.setattr(DaskSums, "total", total_and_kill)
    same_fit("y ~ x + arm", *scattered, **MODEL)
    assert len(passes) > 15
    assert lost[0] not in client.nthreads()
