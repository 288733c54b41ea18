"""Simulated data, and the comparison of a Dask fit with the fit in memory."""

import dask
import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import gee3
import gee3.distributed


@pytest.fixture(autouse=True)
def _one_thread():
    with dask.config.set({"scheduler": "sync", "dataframe.shuffle.method": "tasks"}):
        yield


@pytest.fixture
def data():
    """120 clusters of 1 to 5 of the visits 8 to 12, sorted by cluster and visit."""
    rng = np.random.default_rng(8)
    n = 120
    frame = pd.DataFrame({"id": np.arange(n).repeat(5), "t": np.tile(np.arange(8, 13), n)})
    frame["arm"] = rng.choice(["placebo", "low", "high"], n)[frame["id"]]
    frame["age"] = rng.uniform(20, 70, n)[frame["id"]]
    frame["ward"] = frame["t"] // 2
    frame["x"] = rng.normal(size=len(frame))
    frame["w"] = rng.uniform(0.5, 2, len(frame))
    noise = 0.6 * rng.normal(size=n)[frame["id"]] + rng.normal(size=len(frame))
    frame["y"] = 1 + frame["x"] + (frame["arm"] == "low") + noise * np.exp(0.1 * frame["x"])
    frame["ill"] = np.where(frame["y"] > 1.3, "yes", "no")
    frame["count"] = rng.poisson(frame["w"] * np.exp(0.3 * frame["y"]))
    kept = (rng.random(len(frame)) < 0.85) & ((frame["id"] % 30 > 0) | (frame["t"] == 8))
    return frame[kept].reset_index(drop=True)


@pytest.fixture
def from_parts():
    """A Dask frame with exactly these partitions, whose dtypes may differ."""

    def build(parts, meta=None):
        meta = parts[0].iloc[:0] if meta is None else meta
        with dask.config.set({"dataframe.convert-string": False}):
            return dd.from_delayed(list(map(dask.delayed, parts)), meta, verify_meta=False)

    return build


@pytest.fixture
def same_fit():
    """Fit a frame on Dask and in memory, and require the same numbers. Gives both results."""

    def check(formula, data, frame=None, fit=None, shuffle=True, groups="id", **options):
        frame = dd.from_pandas(data, 3, sort=False) if frame is None else frame
        options.setdefault("eval_env", {"pd": pd})
        found = gee3.distributed.gee(formula, groups, frame, shuffle=shuffle, **options)
        found = found.fit(**fit or {})
        expected = gee3.gee(formula, groups, data, **options).fit(**fit or {})
        one, other = found.joint_results, expected.joint_results
        assert list(one.params.index) == list(other.params.index)
        assert_allclose(one.params, other.params, rtol=1e-8, atol=1e-10)
        assert_allclose(one.bse, other.bse, rtol=1e-8, atol=1e-10)
        assert_allclose(found.qic(), expected.qic(), rtol=1e-8)
        assert found._fitted.specification.counts == expected._fitted.specification.counts
        return found, expected

    return check
