"""The three estimating equations on one batch."""

from collections.abc import Callable
from functools import cached_property
from math import isfinite
from typing import NamedTuple

import numpy as np

from gee3._engine.algebra.linalg import ONE, OutOfRange, inner, times
from gee3._engine.algebra.segments import Segments
from gee3._engine.algebra.weights import weighted
from gee3._engine.equations.batch import Batch
from gee3._engine.equations.categories import contrast_stack, contrast_weights, distribution_of
from gee3._engine.equations.state import State
from gee3._engine.equations.sums import Sums
from gee3._engine.responses.predictor import Intercept
from gee3._engine.responses.response import inverse_link, root_variance, variance_power
from gee3._engine.structures.base import IDENTITY, Inverse
from gee3._errors import NotApplicableError
from gee3._types import Equation, FloatArray

_ROOT_TWO = 2**0.5

_ROOT_HALF = ONE / _ROOT_TWO


class MeanRows(NamedTuple):
    """At unit scale: sd = sqrt(v / precision), derivative = (dmu/deta) / sd, resid = (y - mu) / sd.

    A constant `sd` or `derivative` has length 1.
    """

    sd: FloatArray
    derivative: FloatArray
    resid: FloatArray

    def mu(self, endog: FloatArray) -> FloatArray:
        return endog - self.resid * self.sd


class ScaleRows(NamedTuple):
    """phi, its root, dphi/deta and 1 / root; each has length 1 if it is constant."""

    phi: FloatArray
    root: FloatArray
    slope: FloatArray
    inverse_root: FloatArray


class EquationTerms:
    """One equation on one batch, standardised by the roots `sd` of its working variances.

    design, derivative : the Jacobian D is their product, which a score does without. A constant derivative
        has length 1.
    resid : observed - model.
    inverse : of the working correlation.
    weights : multiply the residuals.
    """

    def __init__(
        self,
        design: FloatArray,
        derivative: FloatArray,
        resid: FloatArray,
        sd: FloatArray,
        inverse: Inverse = IDENTITY,
        weights: FloatArray | None = None,
    ) -> None:
        self.design, self.derivative, self.resid, self.sd = design, derivative, resid, sd
        self.inverse, self.weights = inverse, weights

    @classmethod
    def of_stack(
        cls, stack: FloatArray, inverse: Inverse, weights: FloatArray | None
    ) -> "EquationTerms":
        """The terms whose `stack` is known."""
        terms = cls(stack[:-1], ONE, stack[-1], ONE, inverse, weights)
        terms.stack = stack
        return terms

    @cached_property
    def stack(self) -> FloatArray:
        """(k + 1, m): D and, as the last row, `resid`."""
        stack = np.empty((len(self.design) + 1, len(self.resid)))
        np.multiply(self.design, self.derivative, out=stack[:-1])
        stack[-1] = self.resid
        return stack

    @cached_property
    def jacobian(self) -> FloatArray:
        return times(self.design, self.derivative)

    @cached_property
    def solved(self) -> FloatArray:
        """``D' inv(V)``."""
        return self.inverse.solve(self.jacobian)

    def score_weights(self) -> FloatArray:
        """``D' inv(V) W``, which turns residuals into the score."""
        return weighted(self.solved, self.weights)

    def _pulls(self) -> FloatArray:
        """Times the design, each row's share of the score."""
        pulls = self.inverse.solve(weighted(self.resid, self.weights)[None])[0]
        return times(pulls, self.derivative)

    @property
    def _spares_levers(self) -> bool:
        return self.weights is None and (self.inverse is IDENTITY or self.inverse.has_quick_gram)

    def score(self) -> FloatArray:
        return self.design @ self._pulls()

    def scores(self, clusters: Segments) -> FloatArray:
        """(k, clusters)."""
        if self._spares_levers:
            return clusters.dot(self.design, self._pulls())
        return clusters.dot(self.solved, weighted(self.resid, self.weights))

    def slope(self) -> FloatArray:
        if not self._spares_levers:
            return inner(self.score_weights(), self.jacobian)
        if len(self.derivative) == 1:
            return self.inverse.gram(self.design) * self.derivative**2
        return self.inverse.gram(self.jacobian)

    def products(self) -> FloatArray:
        """(k, k + 1): the slope, and the score as the last column."""
        if self.inverse is IDENTITY:
            return np.concatenate([self.slope(), self.score()[:, None]], axis=1)
        if self.weights is None:
            return self.inverse.gram(self.stack)[:-1]
        return inner(self.inverse.solve(self.stack[:-1]) * self.weights, self.stack)


def mean_rows(batch: Batch, params: FloatArray) -> MeanRows:
    def evaluate() -> MeanRows:
        if batch.settings.categories:
            raise NotApplicableError(
                "This needs one mean and one residual for each row, and an ordinal or nominal "
                "fit has one for each category."
            )
        mu, sd, derivative = batch.settings.response.moments(batch.mean.value(params))
        if batch.weights.precision is not None:
            root = np.sqrt(batch.weights.precision)
            sd, derivative = sd / root, derivative * root
        resid = batch.endog - mu
        if sd is not ONE:
            resid /= sd
        return MeanRows(sd, derivative, resid)

    return batch.remembered("mean", params.tobytes(), evaluate)


def scale_rows(batch: Batch, state: State) -> ScaleRows:
    params = state.scale
    if params is None:
        constant = np.array([state.constant])
        root = ONE if state.constant == 1 else np.sqrt(constant)
        return ScaleRows(constant, root, np.zeros(1), ONE if root is ONE else 1 / root)

    def evaluate() -> ScaleRows:
        phi, slope = inverse_link(batch.settings.scale_link, batch.scale.value(params))
        root = np.sqrt(phi)
        inverse_root = 1 / root
        if not isfinite(root.dot(inverse_root)):  # as it is if every phi is positive and finite
            raise OutOfRange
        return ScaleRows(phi, root, slope, inverse_root)

    return batch.remembered("scale", params.tobytes(), evaluate)


def standard_resid(batch: Batch, state: State) -> FloatArray:
    """r = (y - mu) / sqrt(phi v)."""
    return mean_rows(batch, state.mean).resid * scale_rows(batch, state).inverse_root


def correlation_inverse(batch: Batch, state: State) -> Inverse:
    """The inverse of the mean equation's R."""
    return batch.estimator.inverse(batch, state)


def standardised(
    design: FloatArray,
    derivative: FloatArray,
    resid: FloatArray,
    sd: FloatArray,
    inverse: Inverse = IDENTITY,
    weights: FloatArray | None = None,
) -> EquationTerms:
    """The `EquationTerms` of a derivative and residuals that are yet to be divided by `sd`."""
    if sd is ONE:
        return EquationTerms(design, derivative, resid, sd, inverse, weights)
    factor = 1 / sd  # products are faster than divisions
    return EquationTerms(design, times(derivative, factor), resid * factor, sd, inverse, weights)


def mean_terms(batch: Batch, state: State) -> EquationTerms:
    if batch.settings.categories:
        stack, inverse = contrast_stack(batch, state.mean), correlation_inverse(batch, state)
        return EquationTerms.of_stack(stack, inverse, contrast_weights(batch))
    rows, scale = mean_rows(batch, state.mean), scale_rows(batch, state)
    sd, factor = times(rows.sd, scale.root), scale.inverse_root
    if batch.weights.mean_precision is not None:
        root = np.sqrt(batch.weights.mean_precision)
        sd, factor = sd / root, factor * root
    return EquationTerms(
        batch.mean.jacobian(state.mean),
        times(rows.derivative, factor),
        times(rows.resid, factor),
        sd,
        correlation_inverse(batch, state),
        batch.weights.mean,
    )


def scale_terms(batch: Batch, state: State, pooled: bool = False) -> EquationTerms:
    """With `pooled`, a constant scale has one column, which has the totals of all the rows."""
    settings, rows = batch.settings, scale_rows(batch, state)
    working, weights = settings.scale_working, batch.weights.scale
    inverse = working.inverse(batch.clusters) if working else IDENTITY
    resid = mean_rows(batch, state.mean).resid
    if pooled and isinstance(batch.scale, Intercept) and not working:
        total = float(len(resid) if weights is None else weights.sum())
        resid = np.array([weighted(resid, weights) @ resid / (total or 1.0)])
        design, weights = ONE[None], np.array([total])
    else:
        design, resid = batch.scale.jacobian(state["scale"]), np.square(resid)
    resid -= rows.phi
    if rows.slope is rows.phi and variance_power(settings.scale_varfunc) == 2:
        # The default, under which phi cancels from the derivative.
        sd = _ROOT_TWO * rows.phi
        resid /= sd
        return EquationTerms(design, _ROOT_HALF, resid, sd, inverse, weights)
    sd = _ROOT_TWO * root_variance(settings.scale_varfunc, rows.phi)
    return standardised(design, rows.slope, resid, sd, inverse, weights)


def corr_terms(batch: Batch, state: State) -> EquationTerms:
    return batch.estimator.terms(batch, state)


TERMS: dict[Equation, Callable[[Batch, State], EquationTerms]] = {
    "mean": mean_terms,
    "scale": scale_terms,
    "corr": corr_terms,
}


def _validate(batch: Batch, state: State, equation: Equation) -> int:
    if equation == "mean":
        (distribution_of if batch.settings.categories else mean_rows)(batch, state.mean)
    elif equation == "scale":
        scale_rows(batch, state)
    else:
        batch.estimator.correlations(batch, state)
    return 0


def is_valid(problem: Sums, state: State, equation: Equation) -> bool:
    """Whether every fitted value of one equation is in its range."""
    try:
        problem.total(_validate, state, equation)
    except OutOfRange:
        return False
    return True
