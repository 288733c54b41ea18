"""REML against its definition in dense algebra, and the rule that holds a component at 0."""

import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.linalg import block_diag
from scipy.optimize import minimize
from statsmodels.tools.sm_exceptions import ConvergenceWarning

import gee3
from gee3._engine.estimators import reml
from tests.engine.test_equations import RESPONSES, jacobian
from tests.gaussian.test_equations import MODELS


def dense_model(data, response, correlation, beta, weights):
    """The Pearson residuals, their Jacobian, and their covariance as a function of alpha.

    A cluster appears as often as its weight says.
    """
    family = RESPONSES[response]
    parts = [rows.sort_values("t") for _, rows in data.groupby("id")]
    parts = [rows for rows in parts for _ in range(int(rows[weights].iloc[0]) if weights else 1)]
    stacked, records = pd.concat(parts), [list(rows.itertuples()) for rows in parts]
    design = np.column_stack([np.ones(len(stacked)), stacked[["x", "arm"]]])
    mu = family.link.inverse(design @ beta)
    sd = np.sqrt(family.variance(mu))
    derivative = design * (family.link.inverse_deriv(design @ beta) / sd)[:, None]

    def covariance(alpha):
        blocks = [np.eye(len(rows)) for rows in records]
        for block, rows in zip(blocks, records, strict=True):
            for j, k in zip(*np.triu_indices(len(rows), 1), strict=True):
                block[j, k] = block[k, j] = correlation(alpha[2:], rows[j], rows[k])
        root = np.exp((alpha[0] + alpha[1] * stacked["z"].to_numpy()) / 2)
        return block_diag(*blocks) * np.outer(root, root)

    return (stacked[response].to_numpy() - mu) / sd, derivative, covariance


@pytest.mark.parametrize(
    ("name", "response", "weights"),
    [
        *((name, "y", None) for name in MODELS if name != "unstructured"),
        ("by arm", "count", "copies"),
        ("ar1 unlisted", "count", "copies"),
        ("regression", "binary", "copies"),
    ],
)
def test_the_root_and_information_are_those_of_the_restricted_likelihood(
    simulate_visits, name, response, weights
):
    data = simulate_visits(1, clusters=22, keep=0.85, shuffle=True)
    data = data.assign(third=(data["t"] + 1) // 2 + 10 * data["half"], copies=1 + data["id"] // 15)
    extra, correlation = MODELS[name]
    options = {"family": RESPONSES[response], "scale_formula": "~ z", "weights": weights} | extra
    model = gee3.gee(f"{response} ~ x + arm", "id", data, time="t", estimator="reml", **options)
    results = model.fit(ctol=1e-10)
    beta, alpha = np.split(results.joint_results.params.to_numpy(), [3])
    resid, derivative, covariance = dense_model(data, response, correlation, beta, weights)

    def projection(alpha):
        inverse = np.linalg.inv(covariance(alpha))
        solved = inverse @ derivative
        information = derivative.T @ solved
        log_dets = np.linalg.slogdet(information)[1] - np.linalg.slogdet(inverse)[1]
        return inverse - solved @ np.linalg.solve(information, solved.T), log_dets

    def likelihood(alpha):
        matrix, log_dets = projection(alpha)
        return np.array([-(log_dets + resid @ matrix @ resid) / 2])

    assert_allclose(jacobian(likelihood, alpha), 0, atol=2e-6)
    assert_allclose(derivative.T @ np.linalg.solve(covariance(alpha), resid), 0, atol=1e-7)

    moves = jacobian(lambda at: covariance(at).ravel(), alpha).T.reshape(len(alpha), len(resid), -1)
    products = projection(alpha)[0] @ moves
    fitted = results._fitted
    found = reml.restricted_information(fitted.problem, fitted.fit.state, fitted.fit.free)[0]
    to_engine = fitted.fit.basis.inverse[3:, 3:]
    expected = np.einsum("ajk,bkj->ab", products, products) / 2
    assert_allclose(to_engine.T @ found @ to_engine, expected, rtol=1e-5, atol=1e-6)


def test_the_gaussian_slope_leads_many_clusters_to_the_same_root(simulate_visits, monkeypatch):
    data = simulate_visits(2, clusters=300)
    model = gee3.gee("y ~ x", "id", data, time="t", cov_struct="toeplitz", estimator="reml")
    with monkeypatch.context() as patch:
        patch.delattr(reml, "_information")
        quick = model.fit(ctol=1e-10).joint_results.params
    monkeypatch.setattr(reml, "_MODERATE_LEVERAGE", 0.0)
    assert_allclose(quick, model.fit(ctol=1e-10).joint_results.params, rtol=1e-8)


def test_weights_below_one_are_divided_by_the_least(simulate_visits):
    data = simulate_visits(2, clusters=12)

    def params(unit):
        weights = unit * (data["id"] % 4)  # some clusters have none
        options = {"cov_struct": "exchangeable", "estimator": "reml", "weights": weights}
        return gee3.gee("y ~ x", "id", data, **options).fit(ctol=1e-10).joint_results.params

    assert_allclose(params(1e-3), params(1.0), rtol=1e-7)


def test_a_variance_that_the_mean_absorbs_is_named(simulate_visits):
    data = simulate_visits(2, clusters=8, size=2)
    model = gee3.gee("y ~ x + C(id)", "id", data, time="t", cov_struct="ar1", estimator="reml")
    with pytest.warns(UserWarning) as caught:
        model.fit()
    (message,) = (str(w.message) for w in caught if w.category is ConvergenceWarning)
    assert "the mean absorbs" in message


def trial(flat_arms):
    """Simulated unequal clusters. In `flat_arms`, their means differ by less than chance gives."""
    sizes = np.array([120, 60, 45, 40, 32, 30, 25, 20, 16, 12, 10, 8])
    ids, rng = np.arange(12).repeat(sizes), np.random.default_rng(0)
    noise = rng.standard_normal(len(ids))
    means, effects = np.bincount(ids, noise) / sizes, 0.5 * rng.standard_normal(12)
    noise += np.where(np.isin(np.arange(12) % 2, flat_arms), -0.9 * means, effects)[ids]
    return pd.DataFrame({"id": ids, "arm": ids % 2, "y": 0.5 * (ids % 2) + noise})


def held(data, match, **options):
    with pytest.warns(gee3.DataWarning, match=match):
        results = gee3.gee("y ~ arm", "id", data, **options).fit(ctol=1e-9)
    assert results.converged
    return results


@pytest.mark.parametrize(("estimator", "lost"), [("gaussian", 0), ("reml", 2)])
@pytest.mark.parametrize("unit", [1e-6, 1.0, 1e7])
def test_a_held_correlation_gives_least_squares(estimator, lost, unit):
    data = trial([0, 1]).sample(frac=1, random_state=0)
    data["y"] *= unit
    results = held(data, "'rho' is held at 0", cov_struct="exchangeable", estimator=estimator)
    resid = data["y"] - data.groupby("arm")["y"].transform("mean")
    assert results.corr_results.params["rho"] == 0
    assert_allclose(results.scale, resid @ resid / (len(data) - lost))


@pytest.mark.parametrize(
    ("formula", "flat", "named"),
    [
        ("~ 0 + C(arm)", 0, r"'C\(arm\)\[0\]' is"),
        ("~ arm", 0, "'Intercept' is"),
        ("~ arm", 1, r"'Intercept \+ arm' is"),
    ],
)
def test_one_arm_is_held_however_the_arms_are_coded(formula, flat, named):
    data = trial([flat])
    results = held(data, named, corr_formula=formula, estimator="gaussian")
    groups = [(rows["arm"].iloc[0], rows["y"].to_numpy()) for _, rows in data.groupby("id")]

    def deviance(theta):
        total = 0.0
        for arm, y in groups:
            resid, rho, n = y - theta[arm], theta[3 + arm], len(y)
            within, between = np.exp(theta[2]) * np.array([1 - rho, 1 + (n - 1) * rho])
            total += (n - 1) * np.log(within) + np.log(between)
            total += n * resid.var() / within + n * resid.mean() ** 2 / between
        return total

    bounds = [(None, None)] * 3 + [(0, 0.9)] * 2
    best = minimize(deviance, [0, 0, 0, 0.1, 0.1], bounds=bounds, jac="3-point", tol=1e-14).x
    rho = [results.working_correlation(arm).iloc[0, 1] for arm in (0, 1)]
    assert_allclose(rho, best[3:], atol=1e-5)
    assert_allclose(results.params.cumsum(), best[:2], atol=1e-5)


def test_a_held_fit_keeps_its_caveat_and_its_refits():
    results = held(trial([0, 1]), "held at 0", cov_struct="exchangeable", estimator="reml")
    assert "held at 0" in " ".join(str(pickle.loads(pickle.dumps(results)).summary()).split())
    jackknife = results.get_robustcov_results("jackknife_full")
    assert jackknife.bse["arm"] > 0


def test_too_few_iterations_are_not_taken_for_the_boundary():
    model = gee3.gee("y ~ arm", "id", trial([]), cov_struct="exchangeable", estimator="reml")
    with pytest.warns(ConvergenceWarning, match="Raise maxiter"):
        assert model.fit(maxiter=2).corr_results.params["rho"] > 0.02
