"""What geeglm makes of R's idioms beyond their design: names, refusals, predictions and saving."""

import json
import lzma
import pickle
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose

import gee3
from gee3.geepack import QIC, anova, geeglm, geese, genZcor
from tests.geepack import make_released
from tests.geepack.test_frames import DATA, prepare

RELEASED = json.loads(Path(__file__).with_name("released.json").read_text(encoding="utf-8"))
MISREAD = pickle.loads(lzma.decompress(Path(__file__).with_name("misread.xz").read_bytes()))


@pytest.fixture
def data(studies):
    return studies.epilepsy.assign(
        weeks=lambda d: 1 + d["visit"] % 3, log_age=lambda d: np.log(d.age)
    )


def fit(formula, data, **options):
    return geeglm(formula, **{"family": "poisson", "id": "patient"} | options, data=data)


@pytest.mark.filterwarnings("ignore:.*cluster:gee3.DataWarning")
@pytest.mark.parametrize("case", RELEASED, ids=lambda case: list(case["call"].values())[-1])
def test_a_script_that_the_first_release_read_rightly_keeps_its_names_and_numbers(case):
    params = make_released.fit(case["call"]).params
    assert list(params.index) == list(case["params"])
    assert_allclose(params, list(case["params"].values()), 1e-6, 1e-9)


@pytest.mark.parametrize("formula", MISREAD)
def test_a_fit_that_the_first_release_misread_opens_as_it_was_fitted(formula):
    entry = MISREAD[formula]
    fitted, params = pd.Series(entry["fitted"]), pd.Series(entry["params"])
    results = pickle.loads(pickle.dumps(pickle.loads(entry["rows"])))
    pd.testing.assert_series_equal(results.fittedvalues, fitted, check_names=False)
    pd.testing.assert_series_equal(results.model.update().fit().params, params)
    assert_allclose(anova(results)["X2"], entry["anova"])
    rows = make_released.study().loc[fitted.index]
    assert_allclose(pickle.loads(entry["rowless"]).predict(rows), fitted)


@pytest.mark.parametrize(
    ("formula", "words"),
    [
        ("y ~ d$x", "column alone"),
        ("y ~ I(ill && t > 1)", "one value"),
        ("y ~ I(x<-1)", "assigns"),
        ("y ~ I(x - x[1])", "counts from 1"),
        ("y ~ poly(z, 2)[1]", "counts from 1"),
        ("y ~ I(t == c(1, 2))", "%in%"),
        ("y ~ I(t == '1' & t > '0')", "alphabetically"),
        ("y ~ I(grade > 'low')", "ordered"),
        ("y ~ I(grade + 1)", "a factor"),
        ("y ~ as.numeric(grade)", "depends on its levels"),
        ("y ~ ifelse(t > 1, grade, 'none')", "codes"),
        ("y ~ ifelse(TRUE, x, z)", "one value"),
        ("y ~ I(x - mean(x))", "na.rm"),
        ("y ~ factor(arm, exclude = NULL)", "NA a level"),
        ("y ~ factor(arm, labels = c('a', 'b'))", "labels must name"),
        ("y ~ cut(z, c(1, 2, 2))", "distinct"),
        ("y ~ z + x > 0", "one variable"),
        ("y ~ !ill + x", "one variable"),
        ("y ~ x + (1 | id)", "random effect"),
        ("y ~ 2 * x", "inside I"),
        ("y ~ x^0.5", "whole power"),
        ("y ~ x + y", "response"),
        ("y ~ x - offset(z)", "is added"),
        ("y ~ x * offset(z)", "interaction"),
        ("y ~ x:z + x:sex", "simpler terms"),
        ("y ~ log(.)", "dot"),
        ("y ~ log.bse", "log.base"),
        ("y ~ is.element(t, 1)", "not supported"),
        ("y ~ 'x", "not closed"),
    ],
)
def test_what_cannot_be_read_exactly_is_refused(formula, words):
    with pytest.raises(gee3.DataError, match=words):
        prepare(formula)


def test_dates_count_in_days():
    dated = DATA.assign(day=pd.Timestamp("2020-01-01") + pd.to_timedelta(DATA["k"], "D"))
    formula = "y ~ as.numeric(day - as.Date('2020-01-01')) + I(day > as.Date('2020-01-03'))"
    assert_allclose(
        prepare(formula, dated).design.mean.design, prepare("y ~ k + I(k > 2)").design.mean.design
    )


def test_a_proportion_on_the_left_with_its_trials_as_weights(data):
    data["trials"] = data["seizures"] + data["baseline"]
    shares = fit("seizures / trials ~ visit", data, family="binomial", weights="trials")
    assert_allclose(
        shares.params, fit("cbind(seizures, baseline) ~ visit", data, family="binomial").params
    )


def test_a_sum_of_outcomes_that_is_a_proportion_is_computed(data):
    found = fit("(seizures == 0) + (seizures > 9) ~ visit", data, family="binomial")
    expected = fit("seizures == 0 | seizures > 9 ~ visit", data, family="binomial")
    assert_allclose(found.params, expected.params)


@pytest.mark.parametrize("offset", ["log_age", "log(age)"])
def test_predictions_read_the_offset_from_the_new_rows(offset, data):
    results = fit("seizures ~ treatment", data, offset=offset)
    rows, expected = data.iloc[::40], results.fittedvalues.iloc[::40]
    assert_allclose(results.params, fit("seizures ~ treatment + offset(log_age)", data).params)
    assert_allclose(results.get_prediction(rows).predicted_mean, expected)
    results.remove_data()
    assert_allclose(pickle.loads(pickle.dumps(results)).predict(rows), expected)


@pytest.mark.parametrize("by_name", [True, False])
def test_an_offset_that_the_new_rows_lack_is_pointed_out(by_name, data):
    results = fit("seizures ~ visit", data, offset="log_age" if by_name else data["log_age"])
    with pytest.warns(gee3.DataWarning, match="offset=0"):
        rates = results.predict(data[["visit"]])
    assert_allclose(rates, results.fittedvalues / data["age"])
    assert_allclose(rates, results.predict(data, offset=0))


@pytest.mark.parametrize("corstr", ["exchangeable", "ar1", "unstructured", "userdefined", "fixed"])
def test_one_row_for_each_id_is_a_glm_with_robust_errors(corstr, data):
    first = data[data["visit"] == 1]
    zcor = np.empty(0) if corstr in ("userdefined", "fixed") else None
    results = fit("seizures ~ log_base", first, corstr=corstr, zcor=zcor, waves="visit")
    glm = sm.GLM(first["seizures"], sm.add_constant(first["log_base"]), sm.families.Poisson())
    assert_allclose(results.bse, glm.fit(cov_type="HC0").bse, 1e-4)
    assert results.corr_results is None
    assert np.isfinite(QIC(results)).all()
    assert "log_base" in str(pickle.loads(pickle.dumps(results)).summary())


def test_correlations_under_zcor_are_predicted_from_its_rows(data):
    zcor = genZcor([4] * 59, data["visit"], "unstructured")
    found = fit("seizures ~ log_base", data, corstr="userdefined", zcor=zcor).corr_results
    assert_allclose(found.predict(zcor[:6]), found.params)
    for frame in (data, data[["patient", "visit", "age", "weeks", "seizures", "baseline"]]):
        with pytest.raises(gee3.DataError, match="rows of zcor"):
            found.predict(frame)


OFFSET = " + offset(log(weeks))"
TRANSLATED = (
    "seizures - (visit > 9) ~ cut(age, c(0, 25, 32, 60)) + ns(log_base, 2) + ordered(visit)"
    " + factor(treatment, labels = c('no', 'yes')) * (baseline > quantile(baseline, 0.5))"
)


def test_a_translated_fit_is_saved_and_taken_apart(data):
    results = fit(TRANSLATED, data, corstr="exchangeable")
    state = results.__reduce__()[1][0]
    assert "'pickle'" not in repr(state)
    restored = pickle.loads(pickle.dumps(results))
    assert list(anova(restored).index) == list(anova(results).index)
    assert anova(restored)["Df"].tolist() == [2, 2, 3, 1, 1, 1]
    assert len(restored.marginal_means("treatment").estimate) == 2
    restored.remove_data()
    rows = data.iloc[[7]]
    assert_allclose(
        pickle.loads(pickle.dumps(restored)).predict(rows), results.fittedvalues.iloc[[7]]
    )


def test_a_new_level_is_refused_by_name(data):
    results = fit("seizures ~ factor(visit, labels = c('a', 'b', 'c', 'd'))", data)
    with pytest.raises(gee3.DataError, match="not among the model's levels"):
        results.predict(pd.DataFrame({"visit": [5]}))


def test_the_scales_formula_and_the_callers_names(data):
    oldest, mean = 35, lambda values: values * 2  # noqa: F841
    found = geese(
        "seizures ~ mean(age)", "~ I(visit %in% 1:2)", "patient", data=data, subset="age <= oldest"
    )
    data["early"] = data["visit"] < 3
    expected = geese("seizures ~ I(2 * age)", "~ early", "patient", data=data[data["age"] <= 35])
    assert_allclose(found.joint_results.params, expected.joint_results.params)


@pytest.mark.parametrize(
    ("old", "change", "new"),
    [
        ("seizures ~ age * visit", "seizures ~ . - age:visit", "seizures ~ age + visit"),
        ("seizures ~ age + offset(log(weeks))", "~ . * visit", "seizures ~ age * visit" + OFFSET),
        ("seizures ~ 0 + treatment", ". ~ . + age", "seizures ~ 0 + treatment + age"),
        ("seizures ~ 0 + treatment", ". ~ . + 1", "seizures ~ treatment"),
        ("seizures ~ 1", ". ~ . + age", "seizures ~ age"),
        ("seizures + 1 ~ age", "sqrt(2 * .) ~ visit", "sqrt(2 * (seizures + 1)) ~ visit"),
        ("seizures ~ age + (visit > 2)", ". ~ .^2", "seizures ~ age * (visit > 2)"),
    ],
)
def test_a_dot_in_an_update_is_the_old_formula(old, change, new, data):
    updated, expected = fit(old, data).model.update(formula=change).fit(), fit(new, data)
    assert list(updated.params.index) == list(expected.params.index)
    assert_allclose(updated.params, expected.params, atol=1e-4)


def test_id_waves_and_weights_may_be_expressions(data):
    power = 2
    given = {"id": "interaction(treatment, patient)", "waves": "visit^power", "weights": "1 / age"}
    arrays = {"id": data.patient, "waves": data.visit**power, "weights": 1 / data.age}
    for function in (geeglm, geese):
        found = function("seizures ~ log_base", data=data, corstr="ar1", **given)
        expected = function("seizures ~ log_base", data=data, corstr="ar1", **arrays)
        assert_allclose(found.joint_results.bse, expected.joint_results.bse)
        assert_allclose(pickle.loads(pickle.dumps(found)).resid, found.resid)
    assert found.model.update(data=data[:80]).fit().nobs == 80


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"id": "patent"}, "^id names 'patent'.*'patient'"),
        ({"id": "patient id"}, "^id names 'patient id'"),
        ({"id": "factor(patent)"}, "^id names 'patent'"),
        ({"id": "data$patient"}, "^id: .*Name the column alone"),
        ({"id": [1, 2]}, "^id has 2 values"),
        ({"waves": [1, 2]}, "^waves has 2 values"),
        ({"weights": "cbind(age, age)"}, "^weights .* one value for each row"),
        ({"weights": "ifelse(age > 30, NA, 1)", "na_action": "na.fail"}, "na_action='na.omit'"),
    ],
)
def test_errors_name_geepacks_arguments(options, message, data):
    with pytest.raises(gee3.DataError, match=message):
        geeglm("seizures ~ age", data=data, **{"id": "patient"} | options)


@pytest.mark.parametrize(("term", "degree"), [("bs(age)", 3), ("bs(age, degree = 2)", 2)])
def test_a_spline_without_knots_is_a_polynomial(term, degree, data):
    found, expected = (fit(f"seizures ~ {each}", data) for each in (term, f"poly(age, {degree})"))
    assert len(found.params) == degree + 1
    assert_allclose(found.fittedvalues, expected.fittedvalues, 1e-5)


@pytest.mark.parametrize(
    "term",
    [
        "ns({x}, df = 3)",
        "ns({x}, knots = {knot})",
        "bs({x}, df = 4)",
        "bs({x}, knots = {knot})",
        "poly({x}, 2)",
        "scale({x})",
    ],
)
@pytest.mark.parametrize("zone", [None, "Asia/Tokyo"])
def test_a_basis_of_dates_is_that_of_their_days_at_any_resolution(term, zone, data):
    days = 18262 + 10 * data.age + data.visit
    date = pd.to_datetime(days, unit="D").dt.as_unit("ns")
    date = date.dt.tz_localize("UTC").dt.tz_convert(zone) if zone else date
    data = data.assign(days=days, date=date)
    found = fit("seizures ~ " + term.format(x="date", knot="as.Date('2020-10-27')"), data)
    expected = fit("seizures ~ " + term.format(x="days", knot=18562), data)
    assert_allclose(found.params, expected.params, 1e-6)
    assert_allclose(found.predict(data.assign(date=date.dt.as_unit("s"))), found.fittedvalues)
