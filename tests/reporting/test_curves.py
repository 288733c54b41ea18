"""What plot_predictions draws, against get_prediction on frames that are written out."""

import sys

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import gee3
from gee3.cov_struct import Nested, Stationary

LIMITS = ["mean_ci_lower", "mean_ci_upper"]


@pytest.fixture(scope="module")
def data(simulate_visits):
    return simulate_visits(clusters=80, keep=0.9, shuffle=True)


@pytest.fixture(scope="module")
def splines(data):
    return gee3.gee(
        "y ~ bs(t, df=3) + x + C(f, Treatment('b')) + arm", "id", data, time="t",
        scale_formula="~ t + z", corr_formula="~ bs(lag(t), df=3) + arm", corr_link="fisherz",
    ).fit()  # fmt: skip


def drawn(axes, k=0):
    """The positions of the k-th curve or set of points, and its values and limits."""
    x, value = axes.lines[k].get_data()
    shape = axes.collections[k]
    if hasattr(shape, "get_segments"):
        return x, np.column_stack([value, np.array(shape.get_segments())[:, :, 1]])
    corners = pd.DataFrame(shape.get_paths()[0].vertices).groupby(0)[1]
    return np.asarray(x), np.column_stack([value, corners.min(), corners.max()])


def expected(results, new, **keywords):
    return results.get_prediction(pd.DataFrame(new), **keywords).summary_frame()[["mean", *LIMITS]]


def note(figure):
    return " ".join(figure.texts[0].get_text().split())


def ticks(axes):
    return [" ".join(label.get_text().split()) for label in axes.get_xticklabels()]


def test_one_call_draws_three_equations(splines, data):
    figure = splines.plot_predictions("t", at={"z": 1})
    assert [axes.get_title("left") for axes in figure.axes] == ["Mean", "Variance", "Correlation"]
    parts = [splines, splines.scale_results, splines.corr_results]
    held = {"x": data["x"].mean(), "f": "b", "arm": 0, "z": 1}
    for axes, part, name, ends in zip(
        figure.axes, parts, ["t", "t", "lag(t)"], [(0, 4), (0, 4), (1, 4)], strict=True
    ):
        x, values = drawn(axes)
        assert (x[0], x[-1]) == ends
        assert_allclose(values, expected(part, held | {name: x}))
    assert note(figure).endswith(f"Held at x = {held['x']:.4g}, f = b, arm = 0, z = 1.")


def test_by_splits_the_equations_that_depend_on_it(splines):
    figure = splines.plot_predictions("t", by="arm")
    assert [len(axes.collections) for axes in figure.axes] == [2, 1, 2]
    x, values = drawn(figure.axes[2], 1)
    assert_allclose(values, expected(splines.corr_results, {"lag(t)": x, "arm": 1}))
    assert "arm = " not in note(figure)


@pytest.mark.parametrize(("x", "count"), [("z", 1), ("arm", 2), ("lag( t )", 1), ("lag", 1)])
def test_the_panels_are_those_that_depend_on_x(splines, x, count):
    assert len(splines.plot_predictions(x).axes) == count


def test_a_factor_and_an_exposure(data):
    results = gee3.gee("count ~ f + x", "id", data, family="poisson", exposure="w").fit()
    for at, exposure in [({"x": 1}, data["w"].mean()), ({"x": 1, "w": 10}, 10)]:
        (axes,) = results.plot_predictions("f", at=at).axes
        assert ticks(axes) == list("abc")
        new = {"f": list("abc"), "x": 1}
        assert_allclose(drawn(axes)[1], expected(results, new, exposure=exposure))


def test_a_nonlinear_mean(data):
    results = gee3.nonlinear_gee("positive ~ exp(a + b * x)", "id", data, {"a": 0, "b": 0}).fit()
    x, values = drawn(results.plot_predictions("x", at={"x": [-1, 5]}).axes[0])
    assert (x[0], x[-1]) == (-1, 5)
    assert_allclose(values, expected(results, {"x": x}))


def test_a_fit_weighted_for_dropout():
    pigs = gee3.datasets.load_pigs().query("week <= 4")
    pigs = pigs.assign(weight=pigs["weight"].where(pigs["week"] <= 1 + pigs["pig"] % 6))
    results = gee3.dropout_gee(
        "weight ~ week", "pig", pigs, time="week", dropout_formula="~ 1", cov_struct="ar1"
    ).fit()
    mean, corr = results.plot_predictions("week").axes
    assert_allclose(drawn(mean)[1], expected(results, {"week": drawn(mean)[0]}))
    assert_allclose(drawn(corr)[1], expected(results.corr_results, {"lag(week)": drawn(corr)[0]}))


@pytest.mark.parametrize("door", [gee3.ordinal_gee, gee3.nominal_gee])
def test_each_category_has_a_panel(data, door):
    graded = data.assign(grade=pd.qcut(data["y"], 3, labels=False))
    results = door("grade ~ t + arm", "id", graded, corr_formula="~ lag(t)").fit()
    *categories, pairs = results.plot_predictions("t", by="arm").axes
    assert len(categories) == 3
    for k, axes in enumerate(categories):
        x, values = drawn(axes, 1)
        assert_allclose(values, expected(results, {"t": x, "arm": 1})[k::3])
    assert (pairs.get_title("left"), pairs.get_yscale()) == ("Odds ratio", "log")


def test_nested_pairs_are_drawn_by_their_kind(data):
    rows = data.assign(inner=data["t"] // 2 + 10 * data["half"])
    results = gee3.gee("y ~ x", "id", rows, cov_struct=Nested("half", "inner")).fit()
    (axes,) = results.plot_predictions("same(inner)").axes
    assert ticks(axes) == ["Same id only", "Same half", "Same inner"]
    new = {"same(half)": [0, 1, 1], "same(inner)": [0, 0, 1]}
    assert_allclose(drawn(axes)[1], expected(results.corr_results, new))


def test_curves_run_over_pairs_that_occur(data):
    results = gee3.gee("y ~ x", "id", data, corr_formula="~ same(half) * lag(t)").fit()
    figure = results.plot_predictions("lag(t)")
    assert drawn(figure.axes[0])[0].max() == 2
    assert "same(half) = 1" in note(figure)
    assert "same(half) = 0" in note(results.plot_predictions("t", at={"same(half)": False}))
    assert drawn(results.plot_predictions("lag(t)", by="same(half)").axes[0])[0].max() == 4


def test_a_columns_value_reaches_the_helpers_that_read_it(data):
    results = gee3.gee("y ~ x", "id", data, corr_formula="~ lag(t) + pair_mean(x)").fit()
    x, values = drawn(results.plot_predictions("t", at={"x": 1}).axes[0])
    assert_allclose(values, expected(results.corr_results, {"lag(t)": x, "pair_mean(x)": 1}))


@pytest.mark.parametrize("structure", ["ar1", "toeplitz", Stationary(1), "unstructured"])
def test_named_structures_are_drawn_over_time(data, structure):
    results = gee3.gee("y ~ x", "id", data, time="t", cov_struct=structure).fit()
    values = drawn(results.plot_predictions("t").axes[0])[1]
    assert_allclose(values[:4], expected(results.corr_results, {"id": 0, "t": range(5)})[:4])


def test_an_equation_that_is_asked_for_is_drawn_flat(data):
    results = gee3.gee("y ~ t", "id", data, time="t", cov_struct="exchangeable").fit()
    _, scale, corr = results.plot_predictions("t", equations=["mean", "scale", "corr"]).axes
    assert_allclose(drawn(scale)[1][:, 0], results.scale)
    assert_allclose(drawn(corr)[1][-1, 1:], results.corr_results.conf_int().iloc[0])


def test_covariates_of_pairs(data):
    pairs = gee3.pairs(data["id"]).assign(kin=lambda frame: frame.index % 3 / 2)
    results = gee3.gee("y ~ x", "id", data, corr_formula="~ kin", pair_data=pairs).fit()
    x, values = drawn(results.plot_predictions("kin").axes[0])
    assert_allclose(values, expected(results.corr_results, {"kin": x}))
    assert_allclose(results.plot_regressogram().axes[2].lines[0].get_xdata(), [0, 0.5, 1])


def test_a_sample_of_pairs_finds_the_range_and_the_rare_kinds(data, monkeypatch):
    results = gee3.gee("y ~ x", "id", data, corr_formula="~ bs(lag(z), df=3) + same(half)").fit()
    calls = [("lag(z)", None), ("same(half)", {"lag(z)": 1})]
    whole = [drawn(results.plot_predictions(x, at=at).axes[0]) for x, at in calls]
    monkeypatch.setattr("gee3._reporting.grid._SAMPLED_PAIRS", 3)
    assert_allclose(
        drawn(results.plot_predictions(calls[1][0], at=calls[1][1]).axes[0])[1], whole[1][1]
    )
    lags = drawn(results.plot_predictions("lag(z)").axes[0])[0]
    assert_allclose(lags[[0, -1]], whole[0][0][[0, -1]], atol=0.05)


@pytest.mark.parametrize(("structure", "x"), [("ar1", "t"), (Nested("ward"), "ward")])
def test_large_clusters_need_no_list_of_pairs(structure, x):
    rng, size = np.random.default_rng(0), 3000
    rows = pd.DataFrame({"id": np.arange(6).repeat(size), "t": np.tile(np.arange(size), 6)})
    rows = rows.assign(
        ward=rows["t"] // 2, y=np.convolve(rng.normal(size=6 * size), [1, 1], "same")
    )
    results = gee3.gee("y ~ 1", "id", rows, time="t", cov_struct=structure, max_pairs=1).fit()
    positions, values = drawn(results.plot_predictions(x).axes[0])
    assert values[:, 0].max() == pytest.approx(results.corr_results.params.sum())
    assert positions.max() < 50


def test_dates_and_names_that_look_like_mathematics(data):
    rows = data.assign(
        day=pd.Timestamp("2020-01-01") + pd.to_timedelta(7 * data["t"], "D"),
        f="$" + data["f"] + "^$",
    )
    results = gee3.gee("y ~ I(day.dt.day_of_year) + f", "id", rows, corr_formula="~ lag(day)").fit()
    figure = results.plot_predictions("day", by="f")
    assert figure.axes[1].get_xlabel() == "Lag (difference in day, in days)"
    for each in (figure, results.plot_predictions("day"), results.plot_predictions("f")):
        each.draw_without_rendering()
    assert "day = 2020-01-15" in note(each)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (dict(x="armm"), "does not depend.*Did you mean 'arm'"),
        (dict(x="t", by="t"), "different columns"),
        (dict(x="t", at={"x": [1, 2]}), "add by='x'"),
        (dict(x="t", at={"f": "d"}), "no level of 'f'"),
        (dict(x="t", at={"w": 1}), "at names 'w'"),
        (dict(x="t", by="x", at={"x": list(range(9))}), "9 colours"),
        (dict(x="t", equations="variance"), "must be one of"),
        (dict(x="lag(t)", equations="mean"), "is no column"),
        (dict(x="z", equations="corr"), "does not depend on 'z'"),
        (dict(x="t", alpha=5), "alpha must"),
    ],
)
def test_bad_arguments_are_explained(splines, arguments, message):
    with pytest.raises(ValueError, match=message):
        splines.plot_predictions(**arguments)


def test_a_huge_limit_does_not_flatten_the_curve(data):
    results = gee3.gee("y ~ x", "id", data, scale_formula="~ x").fit()
    figure = results.plot_predictions("x", at={"x": [-300, 300]}, equations="scale")
    (axes,) = figure.axes
    assert 1 < axes.get_ylim()[1] / axes.lines[0].get_ydata().max() < 15
    assert "beyond the axis" in note(figure)


def test_curves_need_formulas_and_rows(data):
    with pytest.raises(NotImplementedError, match="need formulas"):
        gee3.GEE3(data["y"], data[["x"]], data["id"]).fit().plot_predictions("x")
    results = gee3.gee("y ~ x", "id", data).fit()
    with pytest.raises(NotImplementedError, match="no equation for the correlation"):
        results.plot_predictions("x", equations="corr")
    results.remove_data()
    with pytest.raises(NotImplementedError, match="remove_data"):
        results.plot_predictions("x")


@pytest.mark.parametrize(
    "draw",
    [
        lambda results: results.plot_predictions("week", by="copper"),
        lambda results: results.marginal_means(["vitamin_e", "copper"]).plot(),
    ],
    ids=["curves", "means"],
)
def test_without_matplotlib_the_error_names_the_extra(draw, monkeypatch):
    formula = "weight ~ week + C(copper) + C(vitamin_e)"
    results = gee3.gee(formula, "pig", gee3.datasets.load_pigs()).fit()
    with monkeypatch.context() as patch, pytest.raises(ImportError, match=r"gee3\[plot\]"):
        for name in [name for name in sys.modules if name.partition(".")[0] == "matplotlib"]:
            patch.setitem(sys.modules, name, None)
        draw(results)
