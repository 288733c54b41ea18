"""What the figures show and how they are labelled."""

import sys

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import gee3

PLOTS = {
    "diagnostics": lambda results: results.plot_diagnostics(),
    "regressogram": lambda results: results.plot_regressogram("arm", "arm", by="arm"),
    "correlation": lambda results: results.plot_correlation("arm"),
    "coefficients": lambda results: results.plot_coefficients(),
    "influence": lambda results: results.get_influence().plot(),
    "partial": lambda results: results.plot_partial_residuals(1),
}


def names(axes):
    return [text.get_text() for text in axes.texts]


@pytest.mark.parametrize("plot", PLOTS)
def test_axes_are_labelled_and_names_are_not_read_as_mathematics(data, plot):
    # As mathematics these are syntax errors, which drawing would raise.
    data = data.assign(id="$" + data["id"] + "^$", arm="$" + data["arm"] + "^$")
    figure = PLOTS[plot](gee3.gee("y ~ arm", "id", data, cov_struct="exchangeable").fit())
    figure.draw_without_rendering()
    panels = [axes for axes in figure.axes if axes.get_label() != "<colorbar>"]
    assert all(axes.get_xlabel() and axes.get_ylabel() for axes in panels)
    assert figure.findobj(lambda part: hasattr(part, "get_text") and r"^\$" in part.get_text())


@pytest.mark.parametrize("plot", PLOTS)
def test_without_matplotlib_the_error_names_the_extra(tools, plot, monkeypatch):
    with monkeypatch.context() as patch, pytest.raises(ImportError, match=r"gee3\[plot\]"):
        patch.setitem(sys.modules, "matplotlib.pyplot", None)
        PLOTS[plot](tools.fit("exchangeable"))


def test_a_planted_outlier_is_named_in_every_panel(data):
    data.loc[data["id"] == "c007", "y"] += 8
    results = gee3.gee("y ~ x", "id", data, cov_struct="exchangeable").fit()
    panels = results.plot_diagnostics().axes + results.get_influence().plot().axes[1:]
    assert [names(axes)[0] for axes in panels] == ["c007"] * 7
    rows = results.get_influence("observations").plot("Intercept", n_labels=1)
    assert names(rows.axes[0])[0].startswith("c007 (row ")


def test_clusters_that_tie_share_one_name():
    results = gee3.gee("wheeze ~ age", "child", gee3.datasets.load_wheeze()).fit()
    (label,) = names(results.get_influence().plot().axes[0])
    assert label.endswith(" and 536 more")


def test_the_regressogram_draws_the_groups_means(tools, data):
    axes = tools.fit("three_equations").plot_regressogram(by="arm", equations="mean").axes[0]
    points = [line.get_ydata() for line in axes.lines if line.get_linestyle() == "None"]
    assert_allclose(points, data.groupby(["arm", "visit"])["y"].mean().unstack())
    assert axes.get_xlabel() == "visit"


def test_isotropic_dependence_leaves_out_lags_with_few_pairs(tools):
    results = tools.fit("three_equations")
    line = results.plot_isotropic_dependence(min_n=50).axes[0].lines[0]
    assert_allclose(
        line.get_xydata(), np.array([[1, 2], results.working_correlation().iloc[0, 1:3]]).T
    )


def test_partial_residuals_add_the_columns_component(tools, data):
    results = tools.fit("independence")
    points = results.plot_partial_residuals("x").axes[0].lines[1].get_ydata()
    assert_allclose(points, results.params["x"] * data["x"] + data["count"] / results.mu - 1)


@pytest.mark.parametrize(
    ("time", "label"),
    [
        (lambda visit: pd.Timestamp("2020-01-01") + pd.to_timedelta(7 * visit, "D"), "2020-01-08"),
        (lambda visit: pd.Categorical.from_codes(visit - 1, list("dcba"), ordered=True), "when"),
    ],
)
def test_dates_and_ordered_levels_serve_as_time(data, time, label):
    results = gee3.gee("y ~ x", "id", data.assign(when=time(data["visit"])), time="when").fit()
    assert results.plot_correlation().axes[0].get_xlabel().endswith(label)
    assert results.plot_regressogram().axes[0].get_xlabel().endswith(label)


def test_clusters_of_one_row_have_no_correlation_panel(data):
    results = gee3.GEE3(data["y"].to_numpy(), data[["x"]].to_numpy(), np.arange(len(data))).fit()
    assert len(results.plot_regressogram("x1").axes) == 2
    with pytest.raises(NotImplementedError, match="No cluster has two rows"):
        results.plot_correlation()


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda results: results.plot_regressogram("vist"), "Did you mean 'visit'"),
        (lambda results: results.plot_regressogram([1, 2]), "one value for each"),
        (lambda results: results.plot_regressogram(results.mu * np.nan), "missing or infinite"),
        (lambda results: results.plot_regressogram(by="id"), "has 40 levels"),
        (lambda results: results.plot_regressogram(bins=0), "bins must be"),
        (lambda results: results.plot_regressogram(equations=["variance"]), "must be one of"),
        (lambda results: results.plot_diagnostics(-1), "n_labels must be"),
        (lambda results: results.plot_isotropic_dependence(min_n=999), "No lag has"),
        (lambda results: results.get_influence("rows"), "level must be one of"),
        (lambda results: results.get_influence().plot("z"), "params must be one of"),
    ],
)
def test_bad_arguments_are_explained(tools, call, message):
    with pytest.raises(ValueError, match=message):
        call(tools.fit("exchangeable"))


@pytest.mark.parametrize("name", ["plot_added_variable", "plot_ceres_residuals"])
def test_plots_of_independence_regressions_are_refused(tools, name):
    with pytest.raises(NotImplementedError, match=f"{name} is not available"):
        getattr(tools.fit("exchangeable"), name)("x")


def test_a_nonlinear_mean_has_no_partial_residuals(data):
    results = gee3.nonlinear_gee("size ~ exp(a + b * x)", "id", data, {"a": 0.0, "b": 0.0}).fit()
    with pytest.raises(NotImplementedError, match="nonlinear"):
        results.plot_partial_residuals("b")


def test_visits_missed_through_dropout_stay_out_of_the_figures():
    data = gee3.datasets.load_pigs().query("week <= 4")
    data = data.assign(weight=data["weight"].where(data["week"] <= 1 + data["pig"] % 6))
    results = gee3.dropout_gee(
        "weight ~ week", "pig", data, time="week", dropout_formula="~ 0 + C(week)"
    ).fit()
    means = data.groupby("week")["weight"].mean()  # the weights are equal within a week
    assert_allclose(results.plot_regressogram().axes[0].lines[1].get_ydata(), means)
    trend = results.plot_diagnostics().axes[0].lines[2].get_ydata()
    assert_allclose(trend, results.resid_pearson_scaled.groupby(data["week"]).mean())


def test_too_many_pairs_are_refused_with_a_way_out(tools, data):
    results = tools.build("nested", data, max_pairs=100).fit()
    with pytest.raises(gee3.DataError, match="more than max_pairs=100"):
        results.plot_regressogram()
    assert len(results.plot_regressogram(equations=["mean", "scale"]).axes) == 2
