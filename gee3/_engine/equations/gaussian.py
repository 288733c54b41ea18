"""The Gaussian equations for the scale and the correlation.

They take the place of Yan and Fine's second and third equations; the mean's stays as it is. With
v(mu) held, they are the gradient of the normal log likelihood in the covariance parameters
alpha = (lambda, gamma). For one cluster with the standardised residuals r, and P = inv(R):

    log likelihood    -(sum log phi + log det R + r' P r) / 2
    score             U_a = (r' A_a r - tr(A_a R)) / 2,    A_a = P B_a P
    slope matrix      S_ab = tr(A_a B_b) / 2

B_a is the derivative in alpha_a of the cluster's covariance, standardised:

    for the scale          B_a = (Z_a R + R Z_a) / 2,    Z_a = diag(d log phi / d lambda_a)
    for the correlation    B_a = dR / d gamma_a

Case weights are constant inside a cluster, and multiply its contribution to all of these. A row
with a frequency counts that often in every trace; `Weights` explains why vectors need no more.
"""

from functools import cached_property
from typing import NamedTuple

import numpy as np

from gee3._engine.algebra.leverage import SlopeColumns
from gee3._engine.algebra.linalg import inner
from gee3._engine.algebra.weights import weighted
from gee3._engine.equations.batch import Batch
from gee3._engine.equations.covariance_equations import CovarianceEquations
from gee3._engine.equations.fitted import correlation_inverse, scale_rows, standard_resid
from gee3._engine.equations.slope import StackedEquations
from gee3._engine.equations.state import State
from gee3._engine.responses.predictor import Intercept
from gee3._engine.responses.response import is_log
from gee3._engine.structures.base import Inverse
from gee3._types import Equation, FloatArray


class Likelihood(NamedTuple):
    """A log likelihood, but for a constant.

    magnitude : the sum of its terms' absolute values, which says how large its rounding error is.
    """

    value: float
    magnitude: float


def _cluster_weights(batch: Batch) -> FloatArray | None:
    weights = batch.weights.case
    return None if weights is None else weights[batch.clusters.starts]


def weight_total(batch: Batch) -> float:
    """The number of rows, counted by weight."""
    weights = batch.weights.scale
    return float(batch.clusters.total if weights is None else weights.sum())


def _likelihood(batch: Batch, state: State, inverse: Inverse, quadratic: float) -> Likelihood:
    """`quadratic` is the sum of w r' P r."""
    phi, total = scale_rows(batch, state).phi, weight_total(batch)
    if len(phi) == 1:
        log_scale = np.log(phi[0]) * total
    else:
        log_scale = batch.remembered(
            "log scale",
            state["scale"].tobytes(),
            lambda: weighted(np.log(phi), batch.weights.scale).sum(),
        )
    log_det = weighted(inverse.log_dets(), _cluster_weights(batch)).sum()
    terms = np.array([log_scale, log_det, quadratic])
    return Likelihood(-terms.sum() / 2, np.abs(terms).sum() + total)


def likelihood(batch: Batch, state: State) -> Likelihood:
    """A batch's contribution to the log likelihood; raises `Indefinite` and `OutOfRange`."""
    inverse, resid = correlation_inverse(batch, state), standard_resid(batch, state)
    if (weights := batch.weights.case) is not None:
        resid = resid * np.sqrt(weights)
    return _likelihood(batch, state, inverse, inverse.gram(resid[None])[0, 0])


class GaussianEquations:
    """The equations of the covariance parameters in `free`, on one batch.

    `resid` replaces the state's standardised residuals.

    solved : P r.
    log_scale_derivatives : (the scale's coefficients, rows), the diagonals of the Z_a.
    derivatives : those of R, or None under independence.
    scale, corr : where each equation's coefficients lie among the `size` of alpha.
    """

    def __init__(
        self,
        batch: Batch,
        state: State,
        free: tuple[Equation, ...],
        resid: FloatArray | None = None,
    ) -> None:
        self.batch, self.state, self.clusters = batch, state, batch.clusters
        self.resid = standard_resid(batch, state) if resid is None else resid
        self.weights, self.cluster_weights = batch.weights.case, _cluster_weights(batch)
        self.inverse, self.derivatives = correlation_inverse(batch, state), None
        if state.corr is not None and batch.pairs is not None:
            self.derivatives = batch.pairs.derivatives(
                self.inverse, *batch.estimator.correlations(batch, state)
            )
        self.solved = self.inverse.solve(self.resid[None])[0]
        self.free_derivatives = self.derivatives if "corr" in free else None
        self.log_scale_derivatives = np.empty((0, len(self.resid)))
        if "scale" in free:
            self.log_scale_derivatives = batch.scale.jacobian(state["scale"])
            if not is_log(batch.settings.scale_link):
                rows = scale_rows(batch, state)
                self.log_scale_derivatives = self.log_scale_derivatives * (
                    rows.derivative / rows.phi
                )
        split = len(self.log_scale_derivatives)
        self.size = split + (len(state["corr"]) if self.free_derivatives else 0)
        self.scale, self.corr = slice(split), slice(split, self.size)
        # Under a constant scale Z commutes with R, which saves every product with a matrix.
        self.has_constant_scale = isinstance(batch.scale, Intercept) or not split

    def likelihood(self) -> Likelihood:
        quadratic = float(weighted(self.resid, self.weights) @ self.solved)
        return _likelihood(self.batch, self.state, self.inverse, quadratic)

    def times_a(self, vector: FloatArray, solved: FloatArray) -> FloatArray:
        """(size, rows): w A_a y for a vector y, given ``solved = P y``.

        For the scale, A_a = (Z_a P + P Z_a) / 2.
        """
        scale = self.log_scale_derivatives * solved
        if not self.has_constant_scale:
            scale = (scale + self.inverse.solve(self.log_scale_derivatives * vector)) / 2
        scale = weighted(scale, self.weights)
        if not self.free_derivatives:
            return scale
        return np.concatenate([scale, self.free_derivatives.du_dr(vector, solved)])

    def quadratic_forms(self, vectors: FloatArray, solved: FloatArray) -> FloatArray:
        """(size,): the sum of w y' A_a y over the vectors y, given ``solved = P y`` for each."""
        forms = np.zeros(self.size)
        products = np.einsum("kj,kj->j", vectors, solved)
        forms[self.scale] = self.log_scale_derivatives @ weighted(products, self.weights)
        if self.free_derivatives:
            forms[self.corr] = self.free_derivatives.quadratic(vectors, solved)
        return forms

    @cached_property
    def du_dr(self) -> FloatArray:
        """(size, rows): G = dU / dr, whose row a is w A_a r."""
        return self.times_a(self.resid, self.solved)

    def score(self) -> FloatArray:
        """(size,): the batch's contribution to U."""
        traces = np.empty(self.size)
        traces[self.scale] = weighted(self.log_scale_derivatives, self.batch.weights.scale).sum(1)
        if self.free_derivatives:
            traces[self.corr] = weighted(self.free_derivatives.traces, self.cluster_weights).sum(1)
        return (self.quadratic_forms(self.resid[None], self.solved[None]) - traces) / 2

    def scores(self) -> FloatArray:
        """(size, clusters): each cluster's U."""
        traces = [self.clusters.sum(weighted(self.log_scale_derivatives, self.batch.weights.scale))]
        if self.free_derivatives:
            traces.append(weighted(self.free_derivatives.traces, self.cluster_weights))
        return (self.clusters.dot(self.du_dr, self.resid) - np.concatenate(traces)) / 2

    def slope(self) -> FloatArray:
        """(size, size): the batch's contribution to S. With * for the product entry by entry,

        2 S_ab = z_a' (I + P * R) z_b / 2    for two coefficients of the scale,
                 z_a' diag(P B_b)            for one of the scale and one of the correlation,
                 tr(P B_a P B_b)             for two of the correlation.
        """
        slope, scale, corr = np.empty((self.size, self.size)), self.scale, self.corr
        z = self.log_scale_derivatives
        weighted_z = weighted(z, self.batch.weights.scale)
        slope[scale, scale] = inner(weighted_z, z)
        if self.derivatives and not self.has_constant_scale:
            slope[scale, scale] += inner(weighted_z, self.derivatives.entrywise(z))
            slope[scale, scale] /= 2
        if derivatives := self.free_derivatives:
            slope[corr, corr] = derivatives.products(self.cluster_weights)
            if self.has_constant_scale:
                leading = weighted(z[:, self.clusters.starts], self.cluster_weights)
                slope[scale, corr] = leading @ derivatives.traces.T
            else:
                slope[scale, corr] = derivatives.diagonal_sums(weighted_z)
            slope[corr, scale] = slope[scale, corr].T
        return slope / 2

    def cluster_slopes(self) -> FloatArray:
        """(clusters, size, size): each cluster's contribution to `slope`."""
        clusters, scale, corr = self.clusters, self.scale, self.corr
        slopes = np.empty((clusters.n, self.size, self.size))
        z = right = self.log_scale_derivatives
        if self.derivatives and not self.has_constant_scale:
            right = (z + self.derivatives.entrywise(z)) / 2
        left = weighted(z, self.batch.weights.frequency)
        slopes[:, scale, scale] = clusters.cross(left, right)
        if derivatives := self.free_derivatives:
            slopes[:, corr, corr] = derivatives.cluster_products()
            slopes[:, scale, corr] = clusters.cross(left, derivatives.diagonals)
            slopes[:, corr, scale] = slopes[:, scale, corr].mT
        return weighted(slopes.T, self.cluster_weights).T / 2


class GaussianStackedEquations(StackedEquations):
    """The mean's equation above the Gaussian equations, as the sandwiches need them.

    The slope matrix has two diagonal blocks, the mean's and alpha's. The block below them is
    G (-dr / dbeta). `free` must include the scale or the correlation.
    """

    def __init__(self, batch: Batch, state: State, free: tuple[Equation, ...]) -> None:
        self.batch, self.clusters, self.state, self.free = batch, batch.clusters, state, free
        self.slices = state.slices(free)
        self.size = self.slices[free[-1]].stop
        self.gaussian = GaussianEquations(batch, state, free)
        self.alpha = slice(self.size - self.gaussian.size, self.size)
        self.mean = StackedEquations(batch, state, ("mean",)) if "mean" in free else None
        self.terms = self.mean.terms if self.mean else {}
        self.resid = self.gaussian.resid

    def _below_mean(self) -> FloatArray:
        """What the mean's standardised Jacobian multiplies to give G (-dr / dbeta)."""
        return self.gaussian.du_dr * self._resid_factor("mean")

    def scores(self) -> FloatArray:
        scores = self.gaussian.scores().T
        return np.hstack([self.mean.scores(), scores]) if self.mean else scores

    def slope(self) -> FloatArray:
        slope = np.zeros((self.size, self.size))
        slope[self.alpha, self.alpha] = self.gaussian.slope()
        if self.mean:
            at = self.slices["mean"]
            slope[at, at] = self.mean.slope()
            slope[self.alpha, at] = self._below_mean() @ self.terms["mean"].jacobian.T
        return slope

    def columns(self, observed: bool = False) -> list[SlopeColumns]:
        """With `observed`, the scale's columns are G (-dr / dlambda) in all of alpha's rows."""
        gaussian, slopes = self.gaussian, self.gaussian.cluster_slopes()
        if observed:
            by_scale = gaussian.log_scale_derivatives * (self.resid / 2)
            slopes[:, :, gaussian.scale] = self.clusters.cross(gaussian.du_dr, by_scale)
        alpha = SlopeColumns(self.alpha, self.alpha, slopes)
        if not self.mean:
            return [alpha]
        (own,) = self.mean.columns()
        left = np.concatenate([own.left, self._below_mean()])
        return [own._replace(rows=slice(0, self.size), left=left), alpha]


class GaussianCovarianceEquations(CovarianceEquations):
    """G and S near the fit, as small-sample inference needs them."""

    def at(self, moved: State) -> tuple[FloatArray, FloatArray]:
        equations = GaussianEquations(self.batch, moved, self.free, self.resid)
        return equations.du_dr, equations.slope()
