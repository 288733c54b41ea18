"""What the figures of the correlation run over, and whether they can be read."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose

import gee3
from gee3.cov_struct import Nested


def fit(data, **options):
    return gee3.gee("y ~ x", "id", data, **options).fit()


def correlation_panel(results, pair_x=None):
    return results.plot_regressogram(pair_x=pair_x, equations="corr").axes[0]


@pytest.mark.parametrize(
    ("options", "label", "index"),
    [
        ({}, "Pairs of rows", None),
        (dict(cov_struct="exchangeable", time="visit"), "Lag (difference in visit)", "visit"),
        (dict(cov_struct="ar1"), "Lag (difference in position in cluster)", "position in cluster"),
        (dict(cov_struct="unstructured", time="visit"), "visit of the pair", "visit"),
        (dict(cov_struct=Nested("side"), time="visit"), "Pairs of rows", None),
        (dict(corr_formula="~ lag(visit) + arm"), "Lag (difference in visit)", "visit"),
        (dict(corr_formula="~ pair(side)"), "side of the pair", "side"),
        (dict(corr_formula="~ pair_mean(x) + arm"), "x, mean of the pair", "arm"),
        (dict(corr_formula="~ arm"), "arm", None),
        (dict(cov_struct=sm.cov_struct.Exchangeable()), "Pairs of rows", None),
    ],
)
def test_the_default_is_what_the_model_depends_on(data, options, label, index):
    results = fit(data, **options)
    assert correlation_panel(results).get_xlabel() == label
    assert results.plot_correlation().axes[0].get_ylabel() == (index or label)


@pytest.mark.parametrize("helper", ["same(side)", "both(x > 0)", "pair_max(visit)"])
def test_any_helper_bins_the_pairs(data, helper):
    data = data.assign(x=data["x"].mask(data["x"] > 1.5))
    results = fit(data, cov_struct="exchangeable")
    rows = data.dropna().assign(r=results.resid_pearson_scaled, place=lambda d: range(len(d)))
    pairs = rows.merge(rows, on="id").query("place_x != place_y")  # no time orders a pair
    keys = {
        "same": pairs["side_x"] == pairs["side_y"],
        "both": (pairs["x_x"] > 0) & (pairs["x_y"] > 0),
        "pair": np.maximum(pairs["visit_x"], pairs["visit_y"]),
    }
    wanted = [
        part["r_x"] @ part["r_y"] / np.sqrt((part["r_x"] ** 2).sum() * (part["r_y"] ** 2).sum())
        for _, part in pairs.groupby(keys[helper[:4]])
    ]
    (points,) = [v for v in correlation_panel(results, helper).lines if v.get_linestyle() == "None"]
    assert_allclose(points.get_ydata(), wanted)
    assert_allclose(results.plot_correlation(helper).axes[1].images[0].get_array()[:, 0], wanted)


def test_each_kind_of_pair_has_its_own_curve(data):
    results = fit(data, corr_formula="~ same(side) + lag(visit)")
    axes = correlation_panel(results)
    names = [text.get_text().strip() for text in axes.get_legend().texts]
    assert names == ["Different side", "Same side"]
    new = pd.DataFrame({"same(side)": 0, "lag(visit)": [1, 3]})
    assert_allclose(axes.lines[0].get_ydata(), results.corr_results.predict(new))


def test_small_correlations_get_their_own_digits_and_colours():
    rng, cluster = np.random.default_rng(0), np.arange(40).repeat(150)
    data = pd.DataFrame({"id": cluster, "period": np.arange(6000) % 3, "x": rng.normal(size=6000)})
    data["y"] = 0.15 * rng.normal(size=40)[cluster] + rng.normal(size=6000)
    results = fit(data, cov_struct="exchangeable")
    axes = results.plot_correlation("period").axes[0]
    assert {text.get_text() for text in axes.texts} == {f"{results.corr_results.params['rho']:.3f}"}
    assert axes.images[0].get_clim()[1] <= 0.1


def test_successes_and_failures_are_labelled_as_a_proportion(data):
    counts = data.assign(hits=data["count"], misses=3)
    results = gee3.gee("hits + misses ~ x", "id", counts, family="binomial").fit()
    for figure in (results.plot_regressogram(), results.plot_predictions("x")):
        assert figure.axes[0].get_ylabel() == "Proportion of hits"


def test_a_helper_needs_a_value_in_every_row(data):
    results = fit(data.assign(w=data["w"].mask(data["visit"] == 2)))
    with pytest.raises(gee3.DataError, match=r"'same\(w\)' has no value in"):
        results.plot_correlation("same(w)")
    with pytest.raises(gee3.DataError, match="Did you mean 'side'"):
        results.plot_correlation("same(sid)")
