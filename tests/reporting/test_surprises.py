"""Requests whose plain reading would mislead, requests that are too large, and advice."""

import ast
import pickle
import re

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import gee3
from gee3._reporting.curves import Curves
from gee3._reporting.tied_columns import tied_in_data


@pytest.fixture(scope="module")
def data():
    rng = np.random.default_rng(0)
    frame = pd.DataFrame({"id": np.arange(120).repeat(4), "visit": np.tile(range(4), 120)})
    frame["treated"], frame["after"] = frame.id % 2, 1 * (frame.visit > 1)
    frame["arm"] = np.array(["a", "b", "c"])[frame.id % 3]
    frame["age"], frame["x"] = rng.uniform(20, 80, 120)[frame.id], rng.normal(size=480)
    frame["date"] = pd.Timestamp("2020-01-01") + pd.to_timedelta(frame.age.round(), "D")
    return frame.assign(y=np.exp(2 + 0.3 * frame.treated + 0.3 * rng.normal(size=480)))


@pytest.mark.parametrize(
    ("terms", "column", "variable"),
    [
        ("treated + after", "treated * after", "treated"),
        ("treated + visit", "(1 - treated) * visit", "treated"),
        ("treated + C(visit)", "treated * (visit == 2)", "visit"),
        ("treated + age", "(treated - 0.5) * (age - 50) / 10", "treated"),
        ("arm + x", "(arm == 'b') * x", "arm"),
        ("age", "((age - 50) ** 2).round(4)", "age"),
        ("visit", "visit ** 2", "visit"),
        ("age", "log(age)", "age"),
        ("treated + C(visit)", "treated * (visit > 1)", "treated"),
        ("treated + C(visit)", "treated * (visit > 1)", "visit"),
        ("treated + visit", "treated * (visit - 1).clip(0) - 0.3", "treated"),
        ("arm + visit", "(arm != 'a') * (visit % 3 > 0) * (1 + visit)", "arm"),
        ("treated + age", "treated * (age - 50).clip(0)", "treated"),
        ("treated + age", "treated * (age > 50)", "age"),
        ("visit", "(visit - 1).clip(0)", "visit"),
    ],
)
def test_a_product_or_power_that_is_a_column_draws_a_caveat(data, terms, column, variable):
    made = eval(column, {"log": np.log}, dict(data))
    fit = gee3.gee(f"y ~ {terms} + made", "id", data.assign(made=1.0 * made)).fit()
    values = [30, 40] if variable == "age" else list(data[variable].unique()[:2])
    for method in (fit.average_effects, fit.average_predictions):
        with pytest.warns(gee3.DataWarning, match="'made' would move"):
            assert "'made' would move" in " ".join(repr(method(variable, values)).split())
    with pytest.warns(gee3.DataWarning, match="'made' would move"):
        fit.marginal_means(variable, {variable: values})
    with pytest.warns(gee3.DataWarning, match="'made' would move"):
        Curves(fit._fitted, variable, None, None).panels(None)


def test_columns_that_a_design_ties_together_draw_none(data):
    crossover = data.assign(drug=data.treated ^ data.after)
    wedge = data.assign(drug=1 * (data.visit > data.id % 3), last=1 * (data.visit == 3))
    both = data.assign(drug=data.treated * data.after)
    for terms, frame in [
        ("treated + after", crossover),
        ("C(visit) + arm + x", wedge),
        ("visit + last", wedge),
        ("treated + after", both),
    ]:
        fit = gee3.gee(f"y ~ drug + {terms}", "id", frame).fit()
        assert fit.average_effects("drug").estimate.item() == pytest.approx(fit.params["drug"])


@pytest.mark.parametrize("n", [16, 30, 200])
def test_unrelated_covariates_of_clusters_draw_none(n):
    rng, ids = np.random.default_rng(n), np.arange(n).repeat(6)
    for _ in range(3):
        columns = {
            "arm": np.arange(n) % 2,
            "sex": rng.integers(0, 2, n),
            "rare": 1 * (np.arange(n) == 3),
            "age": rng.integers(20, 60, n),
            "weight": rng.normal(size=n),
            "cost": rng.exponential(size=n) * (rng.random(n) < 0.5),
        }
        frame = pd.DataFrame(columns).take(ids).assign(visit=np.tile(range(6), n))
        assert not any(tied_in_data(frame, name, ids) for name in frame)


@pytest.mark.parametrize("response", ["I(np.log(y))", "np.log10(1000 * y)", "np.log2(y)"])
def test_contrasts_of_a_logged_response_are_ratios_of_geometric_means(data, response):
    means = gee3.gee(f"{response} ~ C(treated)", "id", data).fit().marginal_means("treated")
    found = pickle.loads(pickle.dumps(means)).contrasts("reference", exponentiate=True)
    natural = gee3.gee("np.log(y) ~ treated", "id", data).fit()
    expected = [*np.exp([natural.params.iloc[1], *natural.conf_int().iloc[1]]), natural.bse.iloc[1]]
    assert_allclose(found[["estimate", "conf_low", "conf_high", "std_error"]], [expected])
    assert "geometric" in found.note


@pytest.mark.parametrize("term", ["group", "C(group)"])
@pytest.mark.parametrize("levels", [("white", "black", "999"), ("18-30", "31-50", "-99")])
def test_a_code_for_a_missing_value_among_text_levels_warns(data, term, levels):
    with pytest.warns(gee3.DataWarning, match=f"'{levels[2]}'.*missing value"):
        gee3.gee(f"y ~ {term}", "id", data.assign(group=np.array(levels)[data.id % 3])).fit()


def test_text_ids_that_pass_through_99_do_not_warn(data):
    assert gee3.gee("y ~ x", "id", data.astype({"id": str})).fit().model.num_group == 120


def test_tests_of_terms_say_their_kind(data):
    tests = gee3.gee("y ~ arm * x", "id", data).fit().wald_test_terms()
    assert "Marginal Wald tests" in str(tests)
    assert repr(pickle.loads(pickle.dumps(tests))) == str(tests)


@pytest.mark.parametrize(
    ("options", "takes_reml"),
    [({}, True), ({"estimator": "reml"}, False), ({"weights": "y"}, False)],
)
def test_the_advice_for_few_clusters_works(data, options, takes_reml):
    model = gee3.gee("y ~ x", "id", data[data.id < 20], cov_struct="exchangeable", **options)
    text = " ".join(str(model.fit().summary()).split())
    assert "cov_type='small_sample' gives safer" in text
    assert ("estimator='reml' with" in text) == takes_reml
    advised = model.update(estimator="reml") if takes_reml else model
    assert "safer" not in str(advised.fit(cov_type="small_sample").summary())


@pytest.mark.parametrize("response", ["np.log(y)", "np.log10(1000 * y)", "np.log2(y)"])
def test_the_ratio_of_a_logged_response_is_that_of_geometric_means(data, response):
    found = (
        gee3.gee(f"{response} ~ treated", "id", data).fit().average_effects("treated", kind="ratio")
    )
    natural = gee3.gee("np.log(y) ~ treated", "id", data).fit()
    geometric = np.exp(np.log(data.y).groupby(data.treated).mean())
    assert found.estimate.item() == pytest.approx(geometric[1] / geometric[0])
    assert_allclose(found[["conf_low", "conf_high"]], np.exp(natural.conf_int()[1:]))
    assert "geometric" in found.note


@pytest.mark.parametrize("response", ["np.sqrt(y)", "np.log1p(y)", "I(y ** 2)"])
def test_a_ratio_of_another_transformed_response_draws_a_caveat(data, response):
    fit = gee3.gee(f"{response} ~ treated", "id", data, family="gaussian(log)").fit()
    with pytest.warns(gee3.DataWarning, match="transformed response"):
        fit.average_effects("treated", kind="ratio")
    with pytest.warns(gee3.DataWarning, match="transformed response"):
        fit.marginal_means("treated").contrasts(exponentiate=True)


@pytest.mark.parametrize("response", ["I(y / 1000)", "Q('y (kg)')", "I(1 * (np.log(y) > 2))"])
def test_a_response_in_other_units_draws_none(data, response):
    fit = gee3.gee(f"{response} ~ treated", "id", data.assign(**{"y (kg)": data.y})).fit()
    means = fit.fittedvalues.groupby(data.treated).mean()
    ratio = fit.average_effects("treated", kind="ratio").estimate.item()
    assert ratio == pytest.approx(means[1] / means[0])


@pytest.mark.parametrize("unit", [1e-3, 500, 1e9])
def test_the_slope_of_log1p_beside_zeros(data, unit):
    costs = data.assign(cost=np.where(data.x > -0.5, unit * np.exp(data.x), 0))
    fit = gee3.gee("y ~ np.log1p(cost)", "id", costs).fit()
    found, factor = fit.average_effects("cost", kind="slope"), (1 / (1 + costs.cost)).mean()
    expected = factor * np.array([[fit.params.iloc[1], fit.bse.iloc[1]]])
    assert_allclose(found[["estimate", "std_error"]], expected, rtol=1e-4)


@pytest.mark.parametrize(
    ("terms", "variable", "kind"),
    [
        ("age", "age", "difference"),
        ("I(age > 50)", "age", "slope"),
        ("ns(date, 2)", "date", "difference"),
        ("ns(date, 2)", "date", "slope"),
        ("np.sqrt(visit)", "visit", "slope"),
        ("np.floor(visit)", "visit", "slope"),
    ],
)
def test_the_values_that_a_refusal_suggests_work(data, terms, variable, kind):
    fit = gee3.gee(f"y ~ {terms}", "id", data).fit()
    with pytest.raises(gee3.DataError) as caught:
        fit.average_effects(variable, kind=kind)
    values = ast.literal_eval(re.search(r"\[.*\]", str(caught.value))[0])
    assert fit.average_effects(variable, values).std_error.item() > 0
    if "use kind='slope'" in str(caught.value):
        assert fit.average_effects(variable, kind="slope").std_error.item() > 0


def test_no_prediction_has_an_interval_for_an_observation(data):
    fit = gee3.gee("y ~ x", "id", data, cov_struct="exchangeable").fit()
    predictions = [fit.get_prediction(which=w) for w in (None, "mean", "linear", "var_unscaled")]
    for found in (
        *predictions,
        fit.scale_results.get_prediction(),
        fit.corr_results.get_prediction(),
    ):
        with pytest.raises(NotImplementedError, match="obs=True"):
            found.conf_int(obs=True)
        assert_allclose(found.conf_int(obs=False), found.conf_int())
    with pytest.warns(gee3.DataWarning, match="ignores 'level'"):
        predictions[0].conf_int(level=0.9)


@pytest.mark.filterwarnings("ignore:.*predictions of the mean lie outside")
def test_a_band_has_the_limits_of_get_prediction_where_they_pass_a_pole(data):
    fit = gee3.gee("y ~ x", "id", data, family="gamma").fit()
    (trace,) = Curves(fit._fitted, "x", None, {"x": [-200, 200]}).panels(None)[0].traces
    found = fit.get_prediction({"x": trace.x})
    assert_allclose(trace.band.limits(0.05).T, found.conf_int())
    assert np.isinf(found.conf_int()).any()
    assert (found.conf_int()[:, 1] >= found.predicted).all()


def test_huge_requests_are_refused_with_the_limit(data):
    fit = gee3.gee("y ~ x * age * visit", "id", data).fit()
    many = np.linspace(0, 1, 3000)
    with pytest.raises(gee3.DataError, match="9,000,000 combinations, and the limit is 2,000,000"):
        fit.marginal_means("visit", {"visit": 1, "x": many, "age": many})
    means = fit.marginal_means("x", {"x": many})
    with pytest.raises(gee3.DataError, match="4,498,500 contrasts, and the limit is 2,000,000"):
        means.contrasts()
    assert len(means.contrasts("consecutive")) == 2999
    with pytest.raises(gee3.DataError, match="the limit for this fit is"):
        fit.average_predictions("age", many, by="x", unconditional=True)


@pytest.mark.parametrize("cov_type", ["robust", "small_sample"])
def test_a_contrast_that_the_model_makes_zero_has_no_test(data, cov_type):
    fit = gee3.gee("y ~ arm + C(visit) + x", "id", data).fit(cov_type=cov_type)
    found = fit.marginal_means(["arm", "visit"]).contrasts(interaction=True)
    assert (found[["estimate", "std_error", "conf_low", "conf_high"]] == 0).all(axis=None)
    assert found.pvalue.isna().all()


def test_all_pairs_of_very_many_levels_are_refused(data, monkeypatch):
    monkeypatch.setattr("gee3._statsmodels.term_tests._MOST_NUMBERS", 20)
    with pytest.raises(gee3.DataError, match="6 pairs of levels, and the limit for this fit is 5"):
        gee3.gee("y ~ C(visit)", "id", data).fit().t_test_pairwise("C(visit)")
