"""get_prediction of the scale and the correlation, against numerical derivatives of predict."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import gee3
from gee3.cov_struct import Autoregressive, Nested, NonStationary, Stationary

STRUCTURES = {
    "exchangeable": dict(cov_struct="exchangeable"),
    "ar1": dict(cov_struct="ar1", corr_link="fisherz"),
    "ar1 by arm": dict(cov_struct="ar1", corr_formula="~ arm"),
    "ar2": dict(cov_struct=Autoregressive(2), corr_link="fisherz"),
    "band": dict(cov_struct=Stationary(1)),
    "visits": dict(cov_struct=NonStationary(1)),
    "unstructured": dict(cov_struct="unstructured"),
    "nested": dict(cov_struct=Nested("half"), corr_link="fisherz"),
    "spline": dict(corr_formula="~ bs(lag(t), df=3) + arm", corr_link="fisherz"),
    "odds ratios": dict(corr_formula="~ lag(t)", family="binomial", association="odds_ratio"),
    "band of odds": dict(cov_struct=Stationary(1), family="binomial", association="odds_ratio"),
}
LIMITS = ["mean_ci_lower", "mean_ci_upper"]


@pytest.fixture(scope="module")
def data(simulate_visits):
    return simulate_visits(clusters=80, keep=0.9, shuffle=True)


def fit(data, cov_type="robust", **options):
    response = "binary" if "family" in options else "y"
    return gee3.gee(f"{response} ~ x", "id", data, time="t", **options).fit(cov_type=cov_type)


def numerical_errors(results, equation, *new):
    """Moves the engine's coordinates, and asks predict."""
    fitted, columns = results._fitted, []
    state, part = fitted.fit.state, getattr(results, f"{equation}_results")
    for step in 1e-6 * np.linalg.inv(fitted.fit.bases[equation].matrix).T:
        ends = []
        for moved in (state[equation] + step, state[equation] - step):
            other = replace(
                fitted, fit=replace(fitted.fit, state=replace(state, **{equation: moved}))
            )
            ends.append(getattr(results._results_of(other), f"{equation}_results").predict(*new))
        columns.append(np.subtract(*ends) / 2e-6)
    jacobian = np.column_stack(columns)
    return np.sqrt(np.einsum("kp,pq,kq->k", jacobian, part.cov_params(), jacobian))


@pytest.mark.parametrize("kind", STRUCTURES)
def test_errors_of_correlations_are_the_delta_methods(data, kind):
    results = fit(data, **STRUCTURES[kind])
    new = data[data["id"] < 4]
    for given in [None, new]:
        table = results.corr_results.get_prediction(given).summary_frame()
        pd.testing.assert_series_equal(
            table["mean"], results.corr_results.predict(given), check_names=False
        )
        assert (table[LIMITS[0]] <= table["mean"]).all() & (table["mean"] <= table[LIMITS[1]]).all()
    assert_allclose(table["mean_se"], numerical_errors(results, "corr", new), rtol=1e-6, atol=1e-9)
    results.remove_data()
    pd.testing.assert_frame_equal(results.corr_results.get_prediction(new).summary_frame(), table)


@pytest.mark.parametrize("link", ["log", "identity", "sqrt", "inverse"])
def test_the_scale_has_its_predictors_limits(data, link):
    results = fit(data, scale_formula="~ z", scale_link=link)
    scale, new = results.scale_results, pd.DataFrame({"z": [-1.0, 0.5]}, index=["a", "b"])
    table = scale.get_prediction(new).summary_frame(0.1)
    inverse = {"log": np.exp, "identity": np.array, "sqrt": np.square, "inverse": np.reciprocal}
    linear = scale.t_test([[1, -1], [1, 0.5]]).conf_int(0.1)
    assert_allclose(table[LIMITS], np.sort(inverse[link](linear)))
    assert_allclose(scale.get_prediction(new, which="linear").conf_int(alpha=0.1), linear)
    assert_allclose(table["mean_se"], numerical_errors(results, "scale", new), rtol=1e-6)
    assert_allclose(scale.get_prediction().predicted_mean, scale.fittedvalues)
    results.remove_data()
    pd.testing.assert_frame_equal(
        results.scale_results.get_prediction(new).summary_frame(0.1), table
    )


@pytest.mark.parametrize(
    ("link", "end", "limit"), [("identity", 0, 0), ("sqrt", 0, 0), ("inverse", 1, np.inf)]
)
def test_a_predictor_that_may_be_negative_ends_at_the_edge_of_the_range(data, link, end, limit):
    scale = fit(data, scale_formula="~ z", scale_link=link).scale_results
    z = -0.9 * scale.params.iloc[0] / scale.params.iloc[1]
    assert scale.t_test([1, z]).conf_int()[0, 0] < 0
    assert scale.get_prediction({"z": [z]}).conf_int()[0, end] == limit


@pytest.mark.parametrize("cov_type", ["robust", "small_sample"])
def test_ar1_spans_the_powers_of_an_interval_that_holds_zero(data, cov_type):
    noise = data.assign(y=np.random.default_rng(1).normal(size=len(data)))
    corr = fit(noise, cov_type, cov_struct="ar1").corr_results
    low, high = corr.conf_int().iloc[0]
    assert low < 0 < high
    powers = np.r_[0, np.linspace(low, high)] ** np.arange(1, 5)[:, None]
    found = corr.get_prediction({"lag(t)": [1, 2, 3, 4]}).conf_int()
    assert_allclose(found, np.column_stack([powers.min(1), powers.max(1)]), atol=1e-15)
    if corr.params.iloc[0] > 0:
        assert_allclose(corr.get_prediction({"lag(t)": [0.5]}).conf_int(), [[0, high**0.5]])


def test_small_sample_limits_reach_the_predictions(data):
    options = dict(scale_formula="~ z", corr_formula="~ lag(t)", corr_link="fisherz")
    results = fit(data[data["id"] < 20], "small_sample", **options)
    scale, corr = results.scale_results, results.corr_results
    assert_allclose(scale.get_prediction({"z": [0]}).conf_int(), np.exp(scale.conf_int()[:1]))
    found = corr.get_prediction({"lag(t)": [0]})
    assert_allclose(found.conf_int(), np.tanh(corr.conf_int()[:1] / 2))
    assert_allclose(found.df, corr.df.iloc[0])


def test_ar2_has_its_coefficients_limits_and_then_the_delta_methods(data):
    corr = fit(data, **STRUCTURES["ar2"]).corr_results
    table = corr.get_prediction({"lag(t)": [1, 2, 3]}).summary_frame()
    assert_allclose(table[LIMITS][:2], np.tanh(corr.conf_int() / 2))
    assert_allclose(table[LIMITS].iloc[2], stats.norm.interval(0.95, *table.iloc[2, :2]))


@pytest.mark.parametrize("kind", ["ar1", "ar1 by arm", "ar2", "band", "band of odds"])
def test_a_frame_of_lags_agrees_with_rows_at_these_lags(data, kind):
    corr = fit(data, **STRUCTURES[kind]).corr_results
    lags = corr.get_prediction({"lag(t)": [1, 2, 4], "arm": 1}).summary_frame()
    rows = corr.get_prediction({"id": 0, "t": [0, 1, 2, 4], "arm": 1}).summary_frame()
    assert_allclose(lags, rows[:3])
    with pytest.raises(gee3.DataError, match="must be above 0, but holds 0"):
        corr.predict({"lag(t)": [0], "arm": 1})


def test_a_given_design_and_limits_that_are_cut(data):
    pairs = gee3.pairs(data["id"], data["t"])
    lags = data.loc[pairs["second"], "t"].to_numpy() - data.loc[pairs["first"], "t"].to_numpy()
    corr = fit(data, exog_corr=np.column_stack([lags**0, lags])).corr_results
    found = corr.get_prediction([[1, 2]])
    assert_allclose(found.conf_int(), corr.t_test([1, 2]).conf_int())
    with pytest.warns(gee3.DataWarning, match="1 of 1 predictions of the correlation lie outside"):
        assert np.abs(corr.get_prediction([[1, 1e4]]).conf_int()).max() == 1


def test_rows_without_a_partner_have_no_prediction(data):
    corr = fit(data, **STRUCTURES["ar1"]).corr_results
    assert corr.get_prediction(data.drop_duplicates("id")).summary_frame().empty
