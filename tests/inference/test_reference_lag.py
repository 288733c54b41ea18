"""AR(1) limits and tests in any unit of time, against those of visits one unit apart."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from statsmodels.tools.sm_exceptions import ConvergenceWarning

import gee3
from gee3._engine.equations.reference_lag import signed_power, usual_lag
from gee3._engine.solve.diagnosis import has_corr_on_edge

UNITS = [1 / 6, 14]


def simulated(rho=0.55, n=30):
    rng, visits = np.random.default_rng(1), np.arange(5)
    root = np.linalg.cholesky(rho ** np.abs(visits - visits[:, None]))
    data = pd.DataFrame({"id": np.arange(n).repeat(5), "visit": np.tile(visits, n)})
    data["arm"], data["dose"] = data["id"] % 3, data["id"] / n
    data["y"] = (rng.normal(size=(n, 5)) @ root.T).ravel()
    return data[rng.random(len(data)) > 0.15]


def model(unit, data=None, **options):
    data = simulated() if data is None else data
    data = data.assign(t=data["visit"] * unit)
    return gee3.gee("y ~ visit", "id", data, time="t", cov_struct="ar1", **options)


def band(fit, unit, **columns):
    lags = unit * np.array([0.5, 1, 2, 3])
    return fit.corr_results.get_prediction({"lag(t)": lags, **columns}).summary_frame()


@pytest.mark.parametrize("unit", UNITS)
@pytest.mark.parametrize(
    ("options", "covariance"),
    [
        ({}, {}),
        ({}, {"cov_type": "small_sample"}),
        ({}, {"cov_type": "jackknife_full"}),
        ({"corr_link": "fisherz"}, {"cov_type": "bootstrap", "cov_kwds": {"n_boot": 5}}),
        ({"corr_link": "fisherz", "estimator": "gaussian"}, {"cov_type": "small_sample"}),
        ({"corr_link": "log"}, {"cov_type": "small_sample"}),
    ],
)
def test_one_correlation(unit, options, covariance):
    found, expected = (model(u, **options).fit(ctol=1e-10, **covariance) for u in (unit, 1))
    link = found._fitted.specification.choices.link("corr")
    limits = [link.inverse(fit.corr_results.conf_int().to_numpy()) for fit in (found, expected)]
    assert_allclose(signed_power(limits[0], unit), limits[1], rtol=1e-4)
    assert_allclose(found.joint_results.tvalues, expected.joint_results.tvalues, rtol=1e-4)
    assert_allclose(band(found, unit), band(expected, 1), rtol=1e-4)
    tests = [
        fit.joint_results.wald_test(([[0, 1, 0, 0], [0, 0, 0, 1]], [0, link(0.4 ** (1 / u))]))
        for fit, u in ((found, unit), (expected, 1))
    ]
    assert_allclose(tests[0].pvalue, tests[1].pvalue, rtol=1e-4)


@pytest.mark.parametrize("unit", UNITS)
@pytest.mark.parametrize("cov_type", ["robust", "small_sample", "fay_graubard"])
def test_a_correlation_for_each_arm(unit, cov_type):
    found, expected = (
        model(u, corr_formula="~ C(arm)").fit(ctol=1e-10, cov_type=cov_type) for u in (unit, 1)
    )
    assert_allclose(found.corr_results.tvalues, expected.corr_results.tvalues, rtol=1e-4)
    assert_allclose(band(found, unit, arm=[2] * 4), band(expected, 1, arm=[2] * 4), rtol=1e-4)
    assert_allclose(found.anova(equation="corr"), expected.anova(equation="corr"), rtol=1e-4)
    for rows in (np.eye(3), np.eye(3)[1:]):
        tests = [fit.corr_results.wald_test(rows).statistic for fit in (found, expected)]
        assert_allclose(*tests, rtol=1e-4)


@pytest.mark.parametrize("unit", UNITS)
def test_a_difference_spans_the_wald_region_at_the_reference_lag(unit):
    found, at_lag = (
        model(u, corr_formula="~ 0 + C(arm)").fit(ctol=1e-10).corr_results for u in (unit, 1)
    )
    angles = np.linspace(0, 2 * np.pi, 20_000)
    root = np.linalg.cholesky(at_lag.cov_params().iloc[:2, :2])
    edge = at_lag.params.to_numpy()[:2, None] + 1.959964 * root @ [np.cos(angles), np.sin(angles)]
    differences = np.diff(signed_power(edge, 1 / unit), axis=0)
    limits = found.t_test([[-1, 1, 0]]).conf_int()[0]
    assert_allclose(limits, [differences.min(), differences.max()], rtol=1e-5)
    for limit in limits:
        assert_allclose(found.t_test(([[-1, 1, 0]], [limit])).pvalue, 0.05, rtol=1e-5)
        assert_allclose(found.wald_test(([[-1, 1, 0]], [limit])).pvalue, 0.05, rtol=1e-5)


def test_a_joint_hypothesis_that_changes_with_the_unit_warns():
    corr = model(14, corr_formula="~ C(arm)").fit().corr_results
    with pytest.warns(gee3.DataWarning, match="changes with the unit of time"):
        corr.wald_test((np.eye(3)[1:], [0.01, 0.02]))


def test_a_negative_correlation_at_an_odd_lag():
    found, expected = (model(u, simulated(-0.4)).fit(ctol=1e-10).corr_results for u in (3, 1))
    assert_allclose(found.conf_int() ** 3, expected.conf_int(), rtol=1e-6)
    frames = [
        part.get_prediction({"lag(t)": [u, 2 * u]}).summary_frame()
        for part, u in ((found, 3), (expected, 1))
    ]
    assert_allclose(*frames, rtol=1e-6)


def test_visits_one_unit_apart_keep_walds_limits():
    found = model(1).fit().corr_results
    half = 1.959964 * found.bse["rho"]
    assert_allclose(found.conf_int().loc["rho"], found.params["rho"] + [-half, half], rtol=1e-6)


def test_the_lag_outlives_the_rows(tmp_path):
    fit = model(1 / 6).fit(cov_type="small_sample")
    expected = fit.corr_results.conf_int()
    fit.save(tmp_path / "fit", remove_data=True)
    assert_allclose(gee3.GEE3Results.load(tmp_path / "fit").corr_results.conf_int(), expected)


def test_a_numeric_covariate_ties_the_model_to_the_unit_unless_the_link_is_the_log():
    with pytest.warns(gee3.DataWarning, match="Divide `time` by 14"):
        model(14, corr_formula="~ dose").fit()
    found, expected = (
        model(u, corr_formula="~ dose", corr_link="log").fit(ctol=1e-10) for u in (14, 1)
    )
    assert_allclose(found.corr_results.conf_int() * 14, expected.corr_results.conf_int(), rtol=1e-6)


@pytest.mark.parametrize(
    ("counts", "lag"),
    [
        ({1: 30, 2: 30, 3: 40}, 1),  # most visits are missed
        ({0.5: 1, 1: 99}, 1),  # one extra visit
        ({12: 15, 13: 20, 14: 30, 15: 20, 16: 15}, 14),
        ({k: 1 for k in range(1, 60)}, 30),
    ],
)
def test_the_usual_lag(counts, lag):
    assert usual_lag(*np.array(list(counts.items()), dtype=float).T) == lag


def two_arms(rhos, n=80):
    """Simulated: each arm has its own correlation between neighbouring visits."""
    arm, y = np.arange(n) % 2, np.random.default_rng(0).normal(size=(n, 5))
    rho = np.array(rhos)[arm]
    for j in range(1, 5):
        y[:, j] = rho * y[:, j - 1] + np.sqrt(1 - rho**2) * y[:, j]
    columns = {"id": np.arange(n).repeat(5), "visit": np.tile(np.arange(5), n)}
    return pd.DataFrame({**columns, "arm": arm.repeat(5), "y": y.ravel()})


@pytest.mark.parametrize(
    ("rhos", "unit", "options"),
    [
        ((0.7, 0.85), 1 / 52, {}),
        ((0.7, 0.85), 1 / 365, {}),
        ((0.3, 0.6), 1 / 52, {}),
        ((0.7, 0.85), 1 / 365, {"estimator": "reml"}),
        ((0.7, 0.85), 1 / 365, {"corr_link": "log"}),
    ],
)
@pytest.mark.parametrize("cov_type", ["robust", "small_sample"])
def test_correlations_that_differ_by_powers_of_ten_over_one_unit(rhos, unit, options, cov_type):
    found, expected = (
        model(u, two_arms(rhos), corr_formula="~ arm", **options).fit(ctol=1e-9, cov_type=cov_type)
        for u in (unit, 1)
    )
    assert_allclose(found.corr_results.tvalues, expected.corr_results.tvalues, rtol=1e-4)
    assert_allclose(found.conf_int(), expected.conf_int(), rtol=1e-5)
    arms = [0, 1, 0, 1]
    assert_allclose(band(found, unit, arm=arms), band(expected, 1, arm=arms), rtol=1e-4)


def test_coefficients_that_lose_a_group_warn_and_keep_their_tests():
    data = two_arms((0.85, 0.6))
    with pytest.warns(gee3.DataWarning, match=r"rounding loses it.*Divide `time` by 0.00274"):
        found = model(1 / 365, data, corr_formula="~ arm").fit(ctol=1e-9).corr_results
    expected = model(1, data, corr_formula="~ arm").fit(ctol=1e-9).corr_results
    rows = [[0, 1], [1, 1]]
    assert_allclose(found.t_test(rows).tvalue, expected.t_test(rows).tvalue, rtol=1e-5)


def test_beyond_floating_point_the_only_advice_is_to_rescale_time():
    data = two_arms((0.3, 0.7))
    with pytest.warns(ConvergenceWarning, match=r"0.00274 apart.*Rescale `time`") as caught:
        assert not model(1 / 365, data, corr_formula="~ arm").fit().converged
    assert "reml" not in str(caught[0].message)
    with pytest.raises(gee3.FitError, match=r"usually 0.0001142 apart. Rescale `time`"):
        model(1 / 8760, data, corr_formula="~ arm", corr_link="log").fit()


@pytest.mark.parametrize("formula", ["~ C(copper)", "~ 0 + C(copper)"])
@pytest.mark.parametrize("unit", [1, 7])
def test_a_correlation_that_runs_to_1_under_fishers_z_has_not_converged(formula, unit):
    pigs = gee3.datasets.load_pigs().query("week <= 6").sample(frac=0.85, random_state=0)
    options = {"cov_struct": "ar1", "corr_formula": formula, "corr_link": "fisherz"}
    pigs = pigs.assign(t=pigs["week"] * unit)
    with pytest.warns((ConvergenceWarning, gee3.IndefiniteWarning)):
        fit = gee3.gee("weight ~ week + C(copper)", "pig", pigs, time="t", **options).fit()
    assert not fit.converged
    assert "did not converge" in fit.summary().as_text()
    # Rounding may end the steps out there, so the state itself must show the fault.
    problem, state = fit._fitted.problem, fit._fitted.fit.state
    assert has_corr_on_edge(problem, state)
    assert not has_corr_on_edge(problem, state.moved("corr", state["corr"] / 20))


def test_refits_with_weekly_visits_in_years():
    data = two_arms((0.5, 0.85))
    data["arm"] = np.where(data["id"] % 4 == 3, 2, data["arm"])
    fits = [model(u, data, corr_formula="~ C(arm)").fit(ctol=1e-9) for u in (1 / 52, 1)]
    found, expected = (fit.get_robustcov_results("bootstrap", n_boot=4) for fit in fits)
    assert_allclose(found.corr_results.tvalues, expected.corr_results.tvalues, rtol=1e-4)
    found, expected = (gee3.select(fit, by="column").table.select_dtypes("number") for fit in fits)
    assert_allclose(found, expected, rtol=1e-4, atol=1e-6)
