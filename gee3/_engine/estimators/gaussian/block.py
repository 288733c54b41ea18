"""The score and the slope of the scale and the correlation together, on one batch.

With v(mu) held, the score is the gradient of the normal log likelihood in their coefficients.
"""

from functools import cached_property
from typing import NamedTuple

import numpy as np

from gee3._engine.algebra.linalg import inner
from gee3._engine.algebra.weights import weighted
from gee3._engine.equations.batch import Batch
from gee3._engine.equations.state import State
from gee3._engine.equations.terms import correlation_inverse, scale_rows, standard_resid
from gee3._engine.responses.predictor import Intercept
from gee3._engine.responses.response import is_log
from gee3._engine.structures.base import Inverse
from gee3._engine.structures.correlation import derivatives_of
from gee3._types import Equation, FloatArray


class Likelihood(NamedTuple):
    """The log likelihood but for a constant, and the sum of its terms' sizes, for its rounding."""

    value: float
    magnitude: float


def _cluster_weights(batch: Batch) -> FloatArray | None:
    weights = batch.weights.scale
    return None if weights is None else weights[batch.clusters.starts]


def weight_total(batch: Batch) -> float:
    weights = batch.weights.scale
    return float(batch.clusters.total if weights is None else weights.sum())


def _likelihood(batch: Batch, state: State, inverse: Inverse, quadratic: float) -> Likelihood:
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
    """A batch's share; raises `Indefinite` and `OutOfRange`."""
    inverse, resid = correlation_inverse(batch, state), standard_resid(batch, state)
    if batch.weights.scale is not None:
        resid *= np.sqrt(batch.weights.scale)
    return _likelihood(batch, state, inverse, inverse.gram(resid[None])[0, 0])


class GaussianBlock:
    """The scale's and the correlation's rows of the joint equations, for those in `free`.

    `resid` replaces the state's standardised residuals.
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
        self.weights, self.cluster_weights = batch.weights.scale, _cluster_weights(batch)
        self.inverse, self.derivatives = correlation_inverse(batch, state), None
        if state.corr is not None and batch.pairs is not None:
            self.derivatives = derivatives_of(
                batch.pairs, self.inverse, *batch.estimator.correlations(batch, state)
            )
        self.solved = self.inverse.solve(self.resid[None])[0]
        self.moving = self.derivatives if "corr" in free else None
        self.log_slopes = np.empty((0, len(self.resid)))
        if "scale" in free:
            self.log_slopes = batch.scale.jacobian(state["scale"])
            if not is_log(batch.settings.scale_link):
                rows = scale_rows(batch, state)
                self.log_slopes = self.log_slopes * (rows.slope / rows.phi)
        split = len(self.log_slopes)
        self.size = split + (len(state["corr"]) if self.moving else 0)
        self.scale, self.corr = slice(split), slice(split, self.size)
        # A constant commutes with R, which saves every product with a matrix.
        self.is_constant = isinstance(batch.scale, Intercept) or not split

    def likelihood(self) -> Likelihood:
        quadratic = float(weighted(self.resid, self.weights) @ self.solved)
        return _likelihood(self.batch, self.state, self.inverse, quadratic)

    @cached_property
    def by_resid(self) -> FloatArray:
        """(size, rows): G, the derivative of the score in the standardised residuals."""
        scale = self.log_slopes * self.solved
        if not self.is_constant:
            scale = (scale + self.inverse.solve(self.log_slopes * self.resid)) / 2
        scale = weighted(scale, self.weights)
        if not self.moving:
            return scale
        return np.concatenate([scale, self.moving.by_resid(self.resid, self.solved)])

    def score(self) -> FloatArray:
        """(size,): the batch's share of U."""
        score = np.empty(self.size)
        score[self.scale] = self.log_slopes @ weighted(self.resid * self.solved - 1, self.weights)
        if self.moving:
            traces = weighted(self.moving.traces, self.cluster_weights).sum(axis=1)
            score[self.corr] = self.moving.quadratic(self.resid, self.solved) - traces
        return score / 2

    def scores(self) -> FloatArray:
        """(size, clusters): each cluster's U."""
        traces = [
            self.clusters.sum(self.log_slopes),
            *([self.moving.traces] if self.moving else []),
        ]
        observed = self.clusters.dot(self.by_resid, self.resid)
        return (observed - weighted(np.concatenate(traces), self.cluster_weights)) / 2

    def slope(self) -> FloatArray:
        """(size, size): the batch's share of the slope among these coefficients."""
        slope, scale, corr = np.empty((self.size, self.size)), self.scale, self.corr
        log_slopes = weighted(self.log_slopes, self.weights)
        slope[scale, scale] = inner(log_slopes, self.log_slopes)
        if self.derivatives and not self.is_constant:
            slope[scale, scale] += inner(log_slopes, self.derivatives.entrywise(self.log_slopes))
            slope[scale, scale] /= 2
        if self.moving:
            slope[corr, corr] = self.moving.products(self.cluster_weights)
            if self.is_constant:
                slope[scale, corr] = log_slopes[:, self.clusters.starts] @ self.moving.traces.T
            else:
                slope[scale, corr] = self.moving.diagonal_sums(log_slopes)
            slope[corr, scale] = slope[scale, corr].T
        return slope / 2

    def cluster_slopes(self) -> FloatArray:
        """(clusters, size, size): each cluster's share."""
        clusters, scale, corr = self.clusters, self.scale, self.corr
        slopes = np.empty((clusters.n, self.size, self.size))
        levers = self.log_slopes
        if self.derivatives and not self.is_constant:
            levers = (levers + self.derivatives.entrywise(levers)) / 2
        slopes[:, scale, scale] = clusters.cross(self.log_slopes, levers)
        if self.moving:
            slopes[:, corr, corr] = self.moving.cluster_products()
            slopes[:, scale, corr] = clusters.cross(self.log_slopes, self.moving.diagonals)
            slopes[:, corr, scale] = slopes[:, scale, corr].mT
        return weighted(slopes.T, self.cluster_weights).T / 2
