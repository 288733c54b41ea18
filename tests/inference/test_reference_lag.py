"""AR(1) limits and tests in any unit of time, against those of visits one unit apart."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import gee3
from gee3._engine.covariance.reference_lag import signed_power, usual_lag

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
