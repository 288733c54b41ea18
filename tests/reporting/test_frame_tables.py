"""Tables and figures of marginal means, contrasts, average predictions and average effects."""

import numpy as np
import pytest
from matplotlib import pyplot
from numpy.testing import assert_allclose

import gee3

TRIAL = gee3.datasets.load_epilepsy().assign(week=lambda d: 2**d.visit)
LABELS = {"treatment": {None: "Arm", "progabide": "Drug"}, "week": "Week", "seizures": "fits"}


@pytest.fixture(autouse=True)
def close_figures():
    yield
    pyplot.close("all")


@pytest.fixture(scope="module")
def fit():
    formula = "seizures ~ treatment * C(week) + log_base"
    return gee3.gee(formula, "patient", TRIAL, time="week", family="poisson").fit()


def cells(frame):
    columns = frame[["estimate", "conf_low", "conf_high"]].to_numpy()
    return ["{:.2f} ({:.2f}, {:.2f})".format(*row) for row in columns]


@pytest.mark.parametrize("factors", [["week", "treatment"], ["treatment", "week"]])
def test_means_and_their_contrasts_share_a_row_for_each_visit(fit, factors):
    means = fit.marginal_means(factors)
    ratios = means.contrasts("reference", by="week", exponentiate=True)
    table = gee3.table({"Rate": means, "Ratio": ratios}, labels=LABELS)
    frame = table.frame.loc["Estimates"]
    assert list(frame.index) == [("Week", week) for week in ("2", "4", "8", "16")]
    assert list(frame["Rate: Drug", "estimate"]) == cells(means.xs("progabide", level="treatment"))
    assert list(frame["Ratio: Drug / placebo", "estimate"]) == cells(ratios)
    assert list(frame["Ratio: Drug / placebo", "p"]) == [f"{p:.3f}" for p in ratios.pvalue]
    for method in "as_text", "as_html", "as_latex", "as_markdown", "as_csv":
        text = " ".join(getattr(table, method)().split())
        assert all(words in text for words in ("Mean of fits", "Rate ratio", "59 clusters"))


def test_frames_without_a_common_row_stand_above_each_other(fit):
    frames = {
        "Rates": fit.average_predictions("treatment"),
        "Effect": fit.average_effects("treatment", alpha=0.1),
    }
    table = gee3.table(frames, labels=LABELS)
    assert table.frame.estimate.to_dict() == {
        ("Rates", "Arm", "placebo"): cells(frames["Rates"])[0],
        ("Rates", "Arm", "Drug"): cells(frames["Rates"])[1],
        ("Effect", "Arm", "Drug - placebo"): cells(frames["Effect"])[0],
    }
    assert "(90% CI)" in table.as_text()


def test_terms_pick_rows_and_what_a_frame_cannot_do_is_refused(fit):
    means = fit.marginal_means("week")
    assert list(gee3.table(means, terms=[16, 2]).frame.estimate) == cells(means.loc[[16, 2]])
    for keywords in {"exponentiate": True}, {"alpha": 0.1}, {"equations": "mean"}, {"terms": 3}:
        with pytest.raises(ValueError, match=next(iter(keywords))):
            gee3.table(means, **keywords)
    with pytest.raises(TypeError, match="plain data frame"):
        gee3.table(2 * means)
    with pytest.raises(TypeError, match="either fits or"):
        gee3.table([fit, means])


def test_means_over_visits_are_joined_at_their_times(fit):
    means = fit.marginal_means(["treatment", "week"])
    (axes,) = means.plot(labels=LABELS).axes
    assert [line.get_linestyle() for line in axes.lines] == ["-", "-"]
    assert_allclose(np.mean([line.get_xdata() for line in axes.lines], axis=0), [2, 4, 8, 16])
    assert_allclose(axes.lines[1].get_ydata(), means.loc["progabide"].estimate)
    assert (axes.get_xlabel(), axes.get_ylabel()) == ("Week", "Mean of fits (95% CI)")
    for figure in means.plot(join=False), fit.marginal_means("treatment").plot():
        assert figure.axes[0].lines[0].get_linestyle() == "None"


def test_visits_are_recognised_in_a_model_without_a_time():
    fit = gee3.gee("seizures ~ treatment * C(visit)", "patient", TRIAL).fit()
    (axes,) = fit.marginal_means(["treatment", "visit"]).plot().axes
    assert axes.get_xlabel() == "visit" and axes.lines[0].get_linestyle() == "-"


def test_ratios_are_a_forest_plot_on_a_log_axis(fit):
    ratios = fit.marginal_means("week").contrasts("consecutive", exponentiate=True)
    for figure in ratios.plot(), ratios.plot(ax=pyplot.subplots()[1]):
        (axes,) = figure.axes
        assert axes.get_xscale() == "log" and axes.lines[0].get_xdata()[0] == 1
        assert axes.get_yticklabels()[0].get_text() == "week: 4 / 2"
        bars = np.array(axes.collections[0].get_segments())[:, :, 0]
        assert_allclose(bars, ratios[["conf_low", "conf_high"]])


def test_categories_get_rows_and_panels():
    data = gee3.datasets.load_respdis()
    fit = gee3.ordinal_gee("status ~ active + C(visit)", "patient", data, time="visit").fit()
    chances = fit.average_predictions("active")
    frame = gee3.table(chances).frame.loc["Average predictions"]
    assert list(frame.index) == [("status", level) for level in ("poor", "good", "excellent")]
    assert list(frame["active 1", "estimate"]) == cells(chances.loc[1])
    by_visit = fit.average_predictions("active", by="visit")
    panels = by_visit.plot().axes
    assert [axes.get_title("left") for axes in panels] == ["poor", "good", "excellent"]
    assert_allclose(panels[2].lines[1].get_ydata(), by_visit.estimate.loc[:, 1, "excellent"])
