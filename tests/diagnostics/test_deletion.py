"""The deletion formulas against real deletions."""

from statistics import correlation

import numpy as np
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose

import gee3
from gee3.cov_struct import Autoregressive


def joint_dfbeta(influence):
    parts = influence, influence.scale_influence, influence.corr_influence
    return np.hstack([part.dfbeta for part in parts])


def test_leverage_is_the_diagonal_of_the_hat_matrix(results, dense):
    jacobian, covariance, _ = dense.parts()
    lever = np.linalg.solve(covariance, jacobian).T * dense.weights
    hat = np.diag(jacobian @ np.linalg.solve(lever @ jacobian, lever))
    assert_allclose(results.get_hat_matrix_diag(), hat)
    assert_allclose(results.get_influence("observations").leverage, hat)
    assert_allclose(results.get_influence().leverage, np.bincount(dense.clusters, hat))


@pytest.mark.parametrize("level", ["clusters", "observations"])
def test_held_changes_are_one_step_without_the_unit(results, dense, level):
    units = dense.clusters if level == "clusters" else np.arange(len(dense.endog))
    changes = np.array([-dense.step(units != unit) for unit in np.unique(units)])
    influence = results.get_influence(level)
    assert_allclose(influence.dfbeta, changes, atol=1e-9)
    assert_allclose(influence.dfbetas, changes / np.asarray(results.bse), atol=1e-8)
    distances = np.diag(changes @ np.linalg.solve(results.cov_params(), changes.T)) / 3
    assert_allclose(influence.cooks_distance, distances, atol=1e-9)


@pytest.mark.parametrize("update_dep", [False, True])
@pytest.mark.parametrize("level", ["clusters", "observations"])
def test_a_linear_model_with_a_known_correlation_has_exact_changes(tools, level, update_dep):
    data = tools.simulate(10)

    def fit(rows):
        known = Autoregressive(rho=0.6)
        return gee3.gee("y ~ x + arm", "id", rows, time="visit", cov_struct=known).fit(ctol=1e-11)

    full, units = fit(data), data["id"] if level == "clusters" else data.index
    dfbeta = full.get_influence(level, update_dep).dfbeta
    refits = [fit(data[units != unit]).params for unit in dfbeta.index]
    assert_allclose(dfbeta, np.asarray(full.params) - refits, atol=1e-9)


@pytest.mark.parametrize("level", ["clusters", "observations"])
@pytest.mark.parametrize("structure", ["exchangeable", "ar1"])
def test_updated_changes_reestimate_the_moments_without_the_unit(tools, level, structure):
    data = tools.simulate(10).sort_values(["id", "visit"])
    results = tools.build("moments", data, cov_struct=structure).fit(ctol=1e-11)
    dfbeta = results.get_influence(level, update_dep=True).dfbeta
    exog, resid = results.model.exog, np.asarray(data["size"] / results.fittedvalues - 1)
    same = np.equal.outer(*[data["id"].to_numpy()] * 2)
    lags = np.abs(np.subtract.outer(*[data["visit"].to_numpy()] * 2))
    powers = lags if structure == "ar1" else np.sign(lags)
    for unit, change in dfbeta.iterrows():
        kept = np.asarray((data["id"] if level == "clusters" else data.index) != unit)
        pairs = np.triu(same & (powers == 1) & np.outer(kept, kept))
        scale = resid[kept] @ resid[kept] / (kept.sum() - 3)
        rho = np.outer(resid, resid)[pairs].sum() / ((pairs.sum() - 3) * scale)
        lever = np.linalg.solve((same * rho**powers)[np.ix_(kept, kept)], exog[kept]).T
        assert_allclose(
            change, -np.linalg.solve(lever @ exog[kept], lever @ resid[kept]), atol=1e-9
        )


def test_updated_changes_match_one_iteration_of_statsmodels(tools):
    data = tools.simulate(12)
    results = tools.build("statsmodels", data).fit(ctol=1e-11)
    for label, change in results.get_influence(update_dep=True).dfbeta.iterrows():
        structure = sm.cov_struct.Exchangeable()
        model = sm.GEE.from_formula(
            "y ~ x + arm", "id", data[data["id"] != label], cov_struct=structure
        )
        model.update_cached_means(np.asarray(results.params))
        model.ddof_scale = 3
        structure.update(np.asarray(results.params))
        assert_allclose(change, -model._update_mean_params()[0], atol=1e-9)


def test_updated_changes_solve_the_other_two_equations_without_the_cluster(tools, data):
    results = tools.fit("three_equations")
    dfbeta = results.get_influence(update_dep=True).dfbeta
    for label, change in dfbeta.iloc[::8].iterrows():
        kept = (data["id"] != label).to_numpy()
        rows, resid, exog = data[kept], results.resid[kept].to_numpy(), results.model.exog[kept]
        gamma = sm.families.Gamma(sm.families.links.Log())
        sd = sm.GLM(resid**2, sm.add_constant(rows["x"]), gamma).fit(tol=1e-14).mu ** 0.5
        same = np.equal.outer(*[rows["id"].to_numpy()] * 2)
        lags = np.abs(np.subtract.outer(*[rows["visit"].to_numpy()] * 2))
        pairs = same & (lags > 0)
        line = np.polyfit(lags[pairs], np.outer(resid / sd, resid / sd)[pairs], 1)
        covariance = np.where(pairs, np.polyval(line, lags), same) * np.outer(sd, sd)
        lever = np.linalg.solve(covariance, exog).T
        assert_allclose(change, -np.linalg.solve(lever @ exog, lever @ resid), atol=1e-8)


@pytest.mark.parametrize("kind", ["three_equations", "weights"])
def test_changes_in_all_three_equations_approach_those_of_refits(tools, kind):
    data = tools.simulate(60)
    full = tools.build(kind, data).fit(ctol=1e-9)
    held, updated = full.get_influence(), full.get_influence(update_dep=True)
    refits = [
        tools.build(kind, data[data["id"] != label]).fit(ctol=1e-9).joint_results.params
        for label in held.dfbeta.index
    ]
    actual = np.asarray(full.joint_results.params) - refits

    def errors(influence):
        return np.linalg.norm(joint_dfbeta(influence) - actual, axis=0) / np.linalg.norm(
            actual, axis=0
        )

    # A step is no refit. The held one also leaves out how the mean answers to the other two.
    assert min(map(correlation, joint_dfbeta(held).T, actual.T)) > 0.95
    assert min(map(correlation, joint_dfbeta(updated).T, actual.T)) > 0.99
    assert errors(updated).mean() < errors(held).mean()
    assert held.scale_influence.leverage.sum() == pytest.approx(len(full.scale_results.params))
    assert held.corr_influence.leverage.sum() == pytest.approx(len(full.corr_results.params))


def test_changes_respect_a_constraint(data):
    def fit(formula, **options):
        return gee3.gee(formula, "id", data, cov_struct="exchangeable", **options).fit(ctol=1e-11)

    fixed = fit("y ~ x + w", constraint=(np.array([[0.0, 0, 1]]), np.array([0.5])))
    offset = fit("y ~ x", offset=0.5 * data["w"])
    for level in "clusters", "observations":
        actual, expected = fixed.get_influence(level), offset.get_influence(level)
        assert_allclose(actual.dfbeta, expected.dfbeta.assign(w=0.0), atol=1e-10)
        assert_allclose(actual.cooks_distance, expected.cooks_distance, atol=1e-9)


@pytest.mark.parametrize("update_dep", [False, True])
@pytest.mark.parametrize("level", ["clusters", "observations"])
def test_a_unit_that_decides_a_coefficient_is_named(tools, level, update_dep):
    data = tools.simulate(10).eval("rare = id == 'c005'")
    with pytest.warns(gee3.DataWarning, match="rests on one cluster"):
        results = gee3.gee("y ~ x + rare", "id", data, cov_struct="exchangeable").fit()
    with pytest.warns(gee3.DataWarning) as caught:
        influence = results.get_influence(level, update_dep)
    lost = influence.groups[influence.cooks_distance.isna()]
    assert lost.tolist() == ["c005"]
    assert any(str(lost.index[0]) in str(warning.message) for warning in caught)
    assert any("has rank 2" in str(warning.message) for warning in caught)


def test_a_cluster_that_decides_a_correlation_keeps_its_influence_on_the_mean(data):
    data = data.assign(rare=data["id"] == "c001")
    with pytest.warns(gee3.DataWarning, match="rests on one cluster"):
        results = gee3.gee("y ~ x", "id", data, corr_formula="~ rare").fit()
    with pytest.warns(gee3.DataWarning) as caught:
        influence = results.get_influence()
    assert "correlation's coefficients cannot be estimated" in str(caught[0].message)
    assert influence.corr_influence.dfbeta.loc["c001"].isna().all()
    assert influence.dfbeta.notna().all(axis=None)
    assert influence.scale_influence.dfbeta.notna().all(axis=None)
