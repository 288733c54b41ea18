"""The labels of the influence measures, and what they cost."""

import tracemalloc

import numpy as np
import pandas as pd
import pytest

import gee3


def test_the_summary_frame_holds_every_equation(tools):
    influence = tools.fit("three_equations").get_influence()
    frame = influence.summary_frame()
    assert frame.shape == (40, 3 * 2 + 7)
    assert frame["dfbeta.x"].equals(influence.dfbeta["x"])
    assert frame["scale.dfbeta.x"].equals(influence.scale_influence.dfbeta["x"])
    assert frame["corr.cooks_distance"].equals(influence.corr_influence.cooks_distance)
    assert tools.fit("moments").get_influence().corr_influence is None


def test_observations_keep_their_index_even_if_it_repeats(data):
    data = data.set_index("arm", drop=False).assign(id="<b>" + data["id"].to_numpy())
    results = gee3.gee("y ~ x", "id", data, cov_struct="exchangeable").fit()
    influence = results.get_influence("observations")
    assert influence.summary_frame()["group"].tolist() == data["id"].tolist()
    assert influence.dfbeta.index.equals(data.index)
    assert results.local_influence("observations").index.equals(data.index)
    assert "&lt;b&gt;" in influence._repr_html_()
    assert influence.groups.iloc[influence.cooks_distance.argmax()] in repr(influence)


def test_a_fit_without_rows_says_so(tools, data):
    results = tools.build("nested", data).fit()
    results.remove_data()
    with pytest.raises(NotImplementedError, match="remove_data"):
        results.get_influence()


def test_large_clusters_need_no_matrix_of_rows_by_rows():
    rng, size = np.random.default_rng(0), 4000
    data = pd.DataFrame({"id": np.arange(8).repeat(size), "x": rng.normal(size=8 * size)})
    data["y"] = rng.normal(size=8)[data["id"]] + rng.normal(size=len(data))
    results = gee3.gee("y ~ x", "id", data, cov_struct="exchangeable").fit()
    tracemalloc.start()
    for level in "clusters", "observations":
        results.get_influence(level)
        results.local_influence(level)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < size * size  # an eighth of one cluster's matrix
