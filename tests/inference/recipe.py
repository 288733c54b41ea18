"""``cov_type="small_sample"`` from its definitions, with dense matrices for every cluster.

It works in the user's coefficients, and every derivative is numerical.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy import stats
from scipy.linalg import block_diag, sqrtm


def derivative(function, at, step=1e-5):
    """By central differences; the last axis is the argument's."""
    columns = [(function(at + h) - function(at - h)) / (2 * step) for h in step * np.eye(len(at))]
    return np.stack(columns, -1) if columns else np.empty((*np.shape(function(at)), 0))


def identity(size):
    return np.eye(size)


@dataclass
class Cluster:
    """One cluster's responses, and its model as functions of each equation's coefficients.

    rho : gives the matrix of correlations; its diagonal is ignored.
    repair : gives the mean equation's matrix from that one.
    """

    y: np.ndarray
    mu: Callable
    phi: Callable
    rho: Callable
    sizes: tuple[int, int]
    variance: Callable = np.ones_like
    case: Any = 1.0
    pair_weights: Any = None
    scale_varfunc: Callable = np.square
    corr_varfunc: Callable = np.ones_like
    scale_working: Callable = identity
    corr_working: Callable = identity
    repair: Callable = np.copy

    def __post_init__(self):
        self.pairs = np.triu_indices(len(self.y), 1)
        self.diagonal = np.eye(len(self.y), dtype=bool)
        self.case = self.case * np.ones(len(self.y))
        if self.pair_weights is None:
            self.pair_weights = np.sqrt(np.outer(self.case, self.case))

    def split(self, theta):
        first, second = self.sizes[0], sum(self.sizes)
        return theta[:first], theta[first:second], theta[second:]

    def matrix(self, theta):
        return np.where(self.diagonal, 1.0, self.rho(self.split(theta)[2]))

    def fitted(self, theta):
        beta, scale, _ = self.split(theta)
        phi = self.phi(scale) * np.ones(len(self.y))
        return self.mu(beta), phi, self.matrix(theta)[self.pairs]

    def resid(self, theta):
        mu, phi, _ = self.fitted(theta)
        return (self.y - mu) / np.sqrt(phi * self.variance(mu))

    def score_weights(self, theta, matrix=None):
        """``D' inv(V) W`` of the three equations."""
        mu, phi, rho = self.fitted(theta)
        variances = phi * self.variance(mu), 2 * self.scale_varfunc(phi), self.corr_varfunc(rho)
        matrices = (
            self.repair(self.matrix(theta)) if matrix is None else matrix,
            self.scale_working(len(phi)),
            self.corr_working(len(rho)),
        )
        working = block_diag(
            *(m * np.sqrt(np.outer(v, v)) for m, v in zip(matrices, variances, strict=True))
        )
        jacobian = derivative(lambda at: np.concatenate(self.fitted(at)), theta)
        weights = np.r_[self.case, self.case, self.pair_weights[self.pairs]]
        return np.linalg.solve(working, jacobian).T * weights

    def differences(self, theta, products):
        """Observed less fitted, given the matrix of products of standardised residuals."""
        mu, phi, rho = self.fitted(theta)
        squares = phi * (products.diagonal() - 1)
        return np.concatenate([self.y - mu, squares, products[self.pairs] - rho])

    def own_differences(self, theta):
        return self.differences(theta, np.outer(self.resid(theta), self.resid(theta)))

    def du_dr(self, theta, score_weights, resid):
        """G: the scores are linear in the products of r."""
        moves = [np.outer(unit, resid) + np.outer(resid, unit) for unit in np.eye(len(resid))]
        still = self.differences(theta, 0 * moves[0])
        return score_weights @ np.transpose(
            [self.differences(theta, move) - still for move in moves]
        )

    def score_and_slopes(self, theta):
        """U, S and S*."""
        score_weights, scale = self.score_weights(theta), slice(self.sizes[0], sum(self.sizes))
        slope = -score_weights @ derivative(self.own_differences, theta)
        through = -self.du_dr(theta, score_weights, self.resid(theta)) @ derivative(
            self.resid, theta
        )
        starred = slope.copy()
        starred[scale, scale] = through[scale, scale]
        return score_weights @ self.own_differences(theta), slope, starred

    def weights_derivative(self, theta):
        """N, as the derivative of the mean's score, in which a repaired matrix stands still."""
        p, m = self.sizes[0], len(self.y)
        repaired, jacobian = self.repair(self.matrix(theta)), derivative(self.mu, theta[:p])
        mu, is_held = self.mu(theta[:p]), not np.array_equal(repaired, self.matrix(theta))

        def score(alpha):
            moved = np.r_[theta[:p], alpha]
            sd = np.sqrt(self.fitted(moved)[1] * self.variance(mu))
            working = (repaired if is_held else self.matrix(moved)) * np.outer(sd, sd)
            return jacobian.T @ np.linalg.solve(working, self.case * (self.y - mu)[:m])

        return -derivative(score, theta[p:])

    def normal_theory(self, theta, moved):
        """A and M at `moved`."""
        p, matrix = self.sizes[0], self.matrix(moved)
        score_weights = self.score_weights(moved, np.eye(len(matrix)))[p:]

        def expected_differences(alpha):
            at = np.r_[moved[:p], alpha]
            ratio = np.sqrt(self.fitted(moved)[1] / self.fitted(at)[1])
            return self.differences(at, matrix * np.outer(ratio, ratio))

        du_dr = self.du_dr(moved, score_weights, self.resid(theta))
        meat = du_dr @ (2 * matrix - self.matrix(theta)) @ du_dr.T / 2
        return np.array([-score_weights @ derivative(expected_differences, moved[p:]), meat])


def skewed(u, b):
    return (np.exp(b * u) - 1) / b if b * u > 0 else 2 * u / (1 + np.sqrt(1 - 2 * b * u))


def unskewed(x, b):
    return np.log(1 + b * x) / b if b * x > 0 else x - b * x * x / 2


class Recipe:
    """`correct` takes the clusters' scores to those that allow for estimated weights."""

    def __init__(self, clusters, theta, correct=np.array):
        self.clusters, self.theta = clusters, np.asarray(theta)
        self.p = p = clusters[0].sizes[0]
        scale = slice(p, sum(clusters[0].sizes))
        parts = [cluster.score_and_slopes(self.theta) for cluster in clusters]
        scores, slopes, starred = map(np.array, zip(*parts, strict=True))
        bread, unit = np.linalg.inv(starred.sum(axis=0)), np.eye(len(theta))
        self.influence = np.array(
            [
                bread @ np.linalg.solve(sqrtm(unit - part @ bread).real, score)
                for part, score in zip(starred, correct(scores), strict=True)
            ]
        )
        weights_derivative = sum(cluster.weights_derivative(self.theta) for cluster in clusters)
        feedback = np.linalg.solve(slopes.sum(axis=0)[:p, :p], weights_derivative)
        self.influence[:, :p] -= self.influence[:, p:] @ feedback.T
        self.bread, self.least_df = bread, 0
        self.bias_correction = np.r_[np.zeros(p), self.influence[:, p:].sum(axis=0)]
        if all(set(cluster.y[cluster.case > 0]) <= {0, 1} for cluster in clusters):
            self.bias_correction[scale] = 0.0
        equation = np.searchsorted([scale.start, scale.stop], np.arange(len(theta)), "right")
        parts = (slopes + slopes.mT) / 2 * (equation == equation[:, None])
        self.whitener = np.linalg.inv(np.linalg.cholesky(parts.sum(axis=0)))
        values, vectors = np.linalg.eigh(self.whitener @ parts @ self.whitener.T)
        values = values.clip(0, 1 - 1e-9)[:, None]
        self.hats = vectors * values @ vectors.mT
        self.adjusted_hats = vectors * (values / np.sqrt(1 - values)) @ vectors.mT

    @property
    def cov(self):
        return self.influence.T @ self.influence

    @cached_property
    def normal_cov(self):
        """Omega and its derivatives."""

        def omega(alpha):
            moved = np.r_[self.theta[: self.p], alpha]
            slope, meat = sum(c.normal_theory(self.theta, moved) for c in self.clusters)
            return np.linalg.solve(slope, np.linalg.solve(slope, meat).T)

        alpha = self.theta[self.p :]
        steps = 1e-4 * np.eye(len(alpha))
        return omega(alpha), [(omega(alpha + h) - omega(alpha - h)) / 2e-4 for h in steps]

    def both_df(self, rows):
        """From the design, and from the tails."""
        q, own = len(rows), np.arange(len(self.clusters))
        basis = np.linalg.qr(self.whitener @ rows.T)[0]
        vectors = self.adjusted_hats @ basis
        products = vectors.mT[:, None] @ vectors
        products[own, own] = basis.T @ self.hats @ basis
        total = (np.einsum("ijaa->ij", products) ** 2).sum() + (products * products.mT).sum()
        x = self.influence @ rows.T
        parts = np.diag(x @ np.linalg.inv(x.T @ x) @ x.T)
        return q * (q + 1) / total, 0.75 * q * (q + 1) / (parts**2).sum()

    def df(self, rows):
        rows = np.atleast_2d(rows)
        return max(min(self.both_df(rows)), 0 if rows[:, : self.p].any() else self.least_df)

    def skewness(self, row):
        a = row[self.p :]
        if not a.any():
            return 0.0
        (omega, slopes), x = self.normal_cov, self.influence[:, self.p :] @ a
        rate = (omega @ a) @ [a @ slope @ a for slope in slopes] / (2 * (a @ omega @ a) ** 2)
        total = rate * (a @ omega @ a > 0) * (x @ x) ** 2 + (x**3).sum() / 6
        return np.clip(total / self.error(row) ** 3, -0.5, 0.5)

    def error(self, row):
        return np.sqrt(row @ self.cov @ row)

    def limits(self, row, alpha=0.05, df=None):
        t, error = stats.t.isf(alpha / 2, df or self.df(row)), self.error(row)
        steps = row @ self.bias_correction / error + np.array([-t, t])
        return [row @ self.theta + error * skewed(u, self.skewness(row)) for u in steps]

    def statistic(self, row, null=0.0):
        error = self.error(row)
        return row @ self.bias_correction / error - unskewed(
            (null - row @ self.theta) / error, self.skewness(row)
        )

    def pvalue(self, row, null=0.0):
        return 2 * stats.t.sf(abs(self.statistic(row, null)), self.df(row))

    def joint(self, rows, null):
        """F, its denominator's degrees of freedom, and the p-value."""
        q, df = len(rows), self.df(rows)
        y = np.linalg.solve(
            rows @ self.cov @ rows.T, rows @ (self.theta + self.bias_correction) - null
        )
        ratio = self.statistic(rows.T @ y, y @ null) ** 2 * (df - q + 1) / (df * q)
        return ratio, df - q + 1, stats.f.sf(ratio, q, df - q + 1)
