"""``cov_type="small_sample"`` under the Gaussian equations, against its dense definition."""

import numpy as np
import pytest
from scipy.linalg import block_diag

import gee3
from tests.inference import test_small_sample as usual
from tests.inference.recipe import derivative


class GaussianCluster:
    """A dense cluster under the Gaussian equations, where alpha is a single block."""

    def __init__(self, cluster):
        self.plain, self.y, self.case = cluster, cluster.y, cluster.case
        self.p, self.weights_derivative = cluster.sizes[0], cluster.weights_derivative
        self.sizes = self.p, 0

    def forms(self, theta):
        """Each weighted A_a, and the slope among alpha."""
        plain, phi = self.plain, self.plain.fitted(theta)[1]

        def covariance(alpha):
            moved = np.r_[theta[: self.p], alpha]
            ratio = np.sqrt(plain.fitted(moved)[1] / phi)
            return plain.matrix(moved) * np.outer(ratio, ratio)

        moves = np.moveaxis(derivative(covariance, theta[self.p :]), -1, 0)
        inverse = np.linalg.inv(plain.matrix(theta))
        forms = self.case[0] * inverse @ moves @ inverse
        return forms, np.einsum("ajk,bkj->ab", forms, moves) / 2

    def score_and_slopes(self, theta):
        plain, p = self.plain, self.p
        score, slope, _ = plain.score_and_slopes(theta)
        (forms, among), resid = self.forms(theta), plain.resid(theta)
        score[p:] = np.einsum("ajk,jk->a", forms, np.outer(resid, resid) - plain.matrix(theta)) / 2
        through = -forms @ resid @ derivative(plain.resid, theta)
        slope[p:] = np.c_[through[:, :p], among]
        starred, scale = slope.copy(), slice(p, sum(plain.sizes))
        starred[p:, scale] = through[:, scale]
        return score, slope, starred

    def normal_theory(self, theta, moved):
        plain, (forms, among) = self.plain, self.forms(moved)
        du_dr = forms @ plain.resid(theta)
        meat = du_dr @ (2 * plain.matrix(moved) - plain.matrix(theta)) @ du_dr.T / 2
        return np.array([among, meat])


@pytest.mark.parametrize(
    ("name", "changes"),
    [
        ("weighted counts", {}),
        ("nested", {}),
        ("formula", {}),
        ("ar1", {}),
        ("ar1", {"max_pairs": 1}),
    ],
    ids=str,
)
def test_follows_the_definitions(name, changes):
    response, options, rho = usual.MODELS[name]
    data = usual.simulate(20).assign(case=lambda rows: 1.0 + rows["id"] % 3)
    results = usual.model_of(name, data, estimator="gaussian", **changes).fit(**usual.HOW)
    recipe = usual.recipe_of(
        results, lambda rows: GaussianCluster(usual.dense(rows, rho, options, response)), data
    )
    usual.assert_follows(results.joint_results, recipe)


def restricted_information(clusters, theta):
    """J and S for alpha, as ``tr(P V_a P V_b) / 2`` with and without the projection in P."""
    p = clusters[0].p

    def covariance(alpha):
        moved, blocks = np.r_[theta[:p], alpha], []
        for cluster in (cluster.plain for cluster in clusters):
            mu, phi, _ = cluster.fitted(moved)
            sd = np.sqrt(phi * cluster.variance(mu))
            blocks.append(cluster.matrix(moved) * np.outer(sd, sd))
        return block_diag(*blocks)

    jacobian = np.vstack([derivative(cluster.plain.mu, theta[:p]) for cluster in clusters])
    inverse, moves = np.linalg.inv(covariance(theta[p:])), derivative(covariance, theta[p:]).T
    solved = inverse @ jacobian
    projected = inverse - solved @ np.linalg.solve(jacobian.T @ solved, solved.T)
    return [np.einsum("ajk,bkj->ab", m @ moves, m @ moves) / 2 for m in (projected, inverse)]


@pytest.mark.parametrize(("name", "n"), [("nested", 20), ("formula", 20), ("ar1", 9)])
def test_reml_follows_the_definitions(name, n):
    (response, options, rho), data = usual.MODELS[name], usual.simulate(n)
    data["case"] = 1.0
    results = usual.model_of(name, data, estimator="reml").fit(**usual.HOW)
    recipe = usual.recipe_of(
        results, lambda rows: GaussianCluster(usual.dense(rows, rho, options, response)), data
    )
    restricted, slope = restricted_information(recipe.clusters, recipe.theta)
    values, vectors = np.linalg.eig(np.linalg.solve(restricted, slope))
    enlargement = vectors * np.minimum(values, 2) @ np.linalg.inv(vectors)
    recipe.influence[:, recipe.p :] = recipe.influence[:, recipe.p :] @ enlargement.T
    recipe.bias_correction[:], recipe.least_df = 0.0, 4
    usual.assert_follows(results.joint_results, recipe)


@pytest.mark.parametrize("estimator", ["gaussian", "reml"])
def test_a_held_correlation_has_no_bias_correction_and_four_degrees_of_freedom(estimator):
    ids = np.arange(8).repeat([90, 30, 20, 12, 10, 8, 6, 5])
    noise = np.random.default_rng(0).normal(size=len(ids))
    data = {"id": ids, "y": noise - 0.9 * (np.bincount(ids, noise) / np.bincount(ids))[ids]}
    model = gee3.gee("y ~ I(id % 2)", "id", data, cov_struct="exchangeable", estimator=estimator)
    with pytest.warns(gee3.DataWarning, match="held at 0"):
        corr = model.fit(cov_type="small_sample").corr_results
    np.testing.assert_allclose([corr.pvalues["rho"], corr.df["rho"]], [1, 4])


def test_reml_centres_a_binary_scale_where_the_gaussian_equations_do():
    data = gee3.datasets.load_wheeze().query("child % 20 == 0")
    reml, plain = (
        gee3.gee("wheeze ~ age", "child", data, family="binomial", estimator=estimator)
        .fit(cov_type="small_sample")
        .scale_results
        for estimator in ("reml", "gaussian")
    )
    centre, adjustment = np.mean(reml.conf_int(1 - 1e-9)), (reml.params - plain.params).iloc[0]
    assert abs(centre - plain.params.iloc[0]) < 0.05 * adjustment


@pytest.mark.parametrize("estimator", ["gaussian", "equations"])
def test_a_correlation_next_to_one_has_limits(estimator):
    """Its distance from 1 is a ratio of variances, whose limits scale with it."""
    rng, ids = np.random.default_rng(0), np.arange(30).repeat(2)
    shared, own = rng.normal(size=30)[ids], rng.normal(size=60)

    def relative_limits(noise):
        data = {"id": ids, "y": shared + noise * own}
        model = gee3.gee("y ~ 1", "id", data, cov_struct="exchangeable", estimator=estimator)
        corr = model.fit(cov_type="small_sample").corr_results
        return (1 - np.ravel(corr.conf_int())) / (1 - corr.params.iloc[0])

    np.testing.assert_allclose(relative_limits(2e-3), relative_limits(1e-2), rtol=0.02)
