"""The labels that tables and figures share, and the options of `gee3.table` for fits."""

import re
import warnings

import numpy as np
import pytest
from matplotlib import pyplot
from numpy.testing import assert_allclose

import gee3
from gee3._reporting.labels import Labeller
from gee3._reporting.paper import interval_text

TRIAL = gee3.datasets.load_epilepsy().assign(treated=lambda d: 1 * (d.treatment != "placebo"))
RATINGS = gee3.datasets.load_respdis()


@pytest.fixture(autouse=True)
def close_figures():
    yield
    pyplot.close("all")


def fit(formula, data=TRIAL, time="visit", options=None, **keywords):
    model = gee3.gee(formula, "patient", data, time=time, family="poisson", **keywords)
    return model.fit(**options or {})


def rows(table, section="Mean"):
    return list(table.frame.loc[section].index)


def numbers(cell):
    return [float(text) for text in re.findall(r"[-\d.e]+", cell)]


@pytest.mark.parametrize(
    ("code", "text"),
    [
        ("ns(age, 3)", "ns(Age, 3)"),
        ("np.log(age + 1)", "log(Age + 1)"),
        ("np.log(weight)", "np.log(weight)"),
        ("I(age ** 2)", "Age ** 2"),
        ("C(age, Treatment('age'))", "Age"),
        ("bs(Q('body mass'), df=age_df)", "bs(BMI, df=age_df)"),
        ("age.clip(age=1, other='age')", "Age.clip(age=1, other='age')"),
        ("relevel(as.factor(age), ref = 2)", "Age"),
        ("Q('age (years)')", "age (years)"),
    ],
)
def test_a_column_is_relabelled_inside_any_call(code, text):
    assert Labeller({"age": "Age", "body mass": "BMI", "log": "no"}).factor(code) == text


def test_a_column_picks_the_terms_that_read_it():
    results = fit("seizures ~ treatment * np.log(age) + ns(log_base, 2)")
    table = gee3.table(results, terms=["log_base", "age:treatment"], labels={"age": "Age"})
    assert rows(table) == [
        ("ns(log_base, 2)", "basis 1"),
        ("ns(log_base, 2)", "basis 2"),
        ("treatment \xd7 log(Age)", "progabide"),
    ]


@pytest.mark.parametrize("term", ["C(treated)", "treated"])
def test_levels_are_relabelled_for_one_column(term):
    labels = {"treated": {None: "Arm", 0: "Usual care", "1": "Drug"}}
    results = fit(f"seizures ~ {term} + C(visit)")
    table = gee3.table(results, labels=labels, digits=5)
    assert rows(table)[1:4] == [("Arm", "Usual care"), ("Arm", "Drug"), ("visit", "1")]
    usual, drug = table.frame.estimate.iloc[1:3]
    assert usual == "Reference" and drug.startswith(
        f"{results.params.filter(like='treated').iloc[0]:.5f}"
    )
    ticks = results.plot_coefficients(terms="treated", labels=labels).axes[0].get_yticklabels()
    assert [tick.get_text() for tick in ticks] == ["Arm: Drug vs Usual care"]


@pytest.mark.parametrize("coding", ["Sum", "Sum('placebo')", "Helmert", "Diff", "Poly"])
def test_only_treatment_coding_has_a_reference(coding):
    table = gee3.table(fit(f"seizures ~ C(treatment, {coding})"))
    assert len(rows(table)) == 2 and "Reference" not in table.as_text()
    assert "not comparisons with a reference level: treatment" in table.notes[-1]


def test_an_interaction_has_one_row_in_either_order():
    fits = [fit("seizures ~ treatment * C(visit)"), fit("seizures ~ C(visit) * treatment")]
    frame = gee3.table(fits, labels={"visit:treatment": "Both"}).frame.loc["Mean"]
    assert frame["Model 1"].equals(frame["Model 2"])
    assert list(frame.index[-3:]) == [("Both", f"progabide, {visit}") for visit in (2, 3, 4)]


def test_each_fit_and_equation_is_exponentiated_as_asked():
    results = fit("seizures ~ age", scale_formula="~ age")
    table = gee3.table([results] * 3, [False, True, {"scale": True}], terms="age", digits=6)
    found = table.frame.xs("estimate", axis=1, level=1).iloc[:2].map(lambda cell: numbers(cell)[0])
    b, c = results.params["age"], results.scale_results.params["age"]
    assert_allclose(found, [[b, np.exp(b), b], [c, np.exp(c), np.exp(c)]], atol=1e-6)
    for bad in [True], "yes", {"variance": True}, {"mean": "no"}:
        with pytest.raises((TypeError, ValueError), match="exponentiate"):
            gee3.table([results] * 2, bad)


def test_standard_errors_can_replace_intervals():
    results = fit("seizures ~ I(1000 * age)")
    table = gee3.table(results, uncertainty="se")
    found = [numbers(cell) for cell in table.frame.loc["Mean"].estimate]
    assert (
        np.abs(found - np.c_[results.params, results.bse]) < 0.5 * results.bse.to_numpy()[:, None]
    ).all()
    assert "(SE)" in table.as_text()
    assert "(SE of its log)" in gee3.table(results, True, uncertainty="se").as_text()


def test_an_estimate_is_told_from_its_limits_at_any_size():
    rng = np.random.default_rng(0)
    for size, width in 10.0 ** rng.uniform([-12, -5], [12, 1], (300, 2)):
        values = size * rng.choice([-1, 1]) + size * width * np.array([0, -0.7, 1])
        estimate, low, high = numbers(interval_text(*values, 2).replace("+", ""))
        assert low < estimate < high and values[1] < estimate < values[2]


def test_ar1_is_shown_at_the_lag_of_its_visits():
    data = TRIAL.assign(years=TRIAL.visit / 26)
    visits, years = (
        gee3.table(fit("seizures ~ log_base", data, time, cov_struct="ar1"), equations="corr")
        for time in ("visit", "years")
    )
    assert visits.frame.to_numpy().tolist() == years.frame.to_numpy().tolist()
    assert rows(years, "Correlation") == [("rho at lag 0.03846", "")]
    assert "at lag 1 in visit" in visits.notes[0] and "at lag 0.03846 in years" in years.notes[0]


@pytest.mark.parametrize(
    ("keywords", "words"),
    [
        ({"estimator": "gaussian"}, "scale and correlation by the Gaussian equations"),
        ({"estimator": "moments"}, "scale and correlation by moments"),
        ({"options": {"scale": 4.0}}, "; correlation by estimating equations; scale fixed at 4"),
        ({"options": {"method": "firth"}}, "with Firth's penalty"),
    ],
)
def test_the_footnote_gives_the_method(keywords, words):
    assert (
        words
        in gee3.table(fit("seizures ~ log_base", cov_struct="exchangeable", **keywords)).notes[0]
    )


def test_every_warning_of_a_fit_is_a_footnote():
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        stopped = fit("I(seizures > 4) ~ log_base", cov_struct="ar1", options={"maxiter": 1})
    table = gee3.table({"A": stopped, "B": fit("seizures ~ age")}, exponentiate=True)
    assert caught and all(f"Warning for A: {each.message}" in table.notes for each in caught)
    assert all(f"Warning: {each.message}" in stopped.summary().extra_txt for each in caught)


def test_a_nominal_fit_has_a_column_for_each_category():
    results = gee3.nominal_gee("status ~ active", "patient", RATINGS, reference="poor").fit()
    table = gee3.table(results, True, labels={"status": {"poor": "Poor"}}, digits=4)
    row = table.frame.sort_index().loc[("Mean", "active", "")].xs("estimate", level=1)
    assert list(row.index) == ["good vs Poor", "excellent vs Poor"]
    counts = RATINGS.groupby(["active", "status"], observed=True).size().unstack().to_numpy()
    odds = counts[:, 1:] / counts[:, :1]
    assert_allclose([numbers(cell)[0] for cell in row], odds[1] / odds[0], atol=1e-4)
    titles = [axes.get_title("left") for axes in results.plot_coefficients().axes]
    assert titles == ["Mean: good vs poor", "Mean: excellent vs poor"]


def test_no_notation_of_the_formula_reaches_a_reader():
    formula = "status ~ C(active, Treatment(1)) + visit"
    results = gee3.ordinal_gee(
        formula, "patient", RATINGS, cov_struct="exchangeable", nonparallel="~ visit"
    ).fit()
    figure = results.plot_coefficients(exponentiate=True)
    ticks = [tick.get_text() for axes in figure.axes for tick in axes.get_yticklabels()]
    assert ticks[0] == "Intercept: above poor"
    assert not re.search(r"I\(|C\(|\[T\.|log_or", " ".join(ticks) + gee3.table(results).as_text())


def test_curves_take_labels():
    labels = {"treated": {None: "Arm", 0: "Placebo", 1: "Drug"}, "age": "Age", "seizures": "fits"}
    figure = fit("seizures ~ treated + age").plot_predictions("age", by="treated", labels=labels)
    (axes,), (legend,) = figure.axes, figure.legends
    assert (axes.get_xlabel(), axes.get_ylabel()) == ("Age", "Mean of fits")
    assert [text.get_text().strip() for text in legend.texts] == ["Placebo", "Drug"]
