"""The three estimating equations on one batch, each as ``D' inv(V) W (observed - model)``."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from gee3._engine.algebra.inverses import IDENTITY, Inverse
from gee3._engine.algebra.signals import OutOfRange
from gee3._engine.categorical.mean import contrast_stack, contrast_weights, margins_of
from gee3._engine.equations.batch import Batch
from gee3._engine.equations.response import inverse_link, root_variance
from gee3._engine.equations.state import State
from gee3._engine.equations.sums import Sums
from gee3._engine.equations.weights import weighted
from gee3._errors import NotApplicableError
from gee3._types import Equation, FloatArray

_ROOT_TWO = 2**0.5


class MeanRows(NamedTuple):
    """At unit scale: sd = sqrt(v / precision), gain = (dmu/deta) / sd, resid = (y - mu) / sd.

    A constant `sd` or `gain` has length 1.
    """

    sd: FloatArray
    gain: FloatArray
    resid: FloatArray

    def mu(self, endog: FloatArray) -> FloatArray:
        return endog - self.resid * self.sd


class ScaleRows(NamedTuple):
    """phi, its root and dphi/deta; each has length 1 if it is constant."""

    phi: FloatArray
    root: FloatArray
    slope: FloatArray


class Terms(NamedTuple):
    """One equation on one batch, standardised by the roots of its working variances.

    stack : (k + 1, m), the Jacobian D and, as the last row, observed - model.
    inverse : of the working correlation.
    weights : multiply the residuals.
    """

    stack: FloatArray
    inverse: Inverse
    weights: FloatArray | None
    sd: FloatArray

    @property
    def jacobian(self) -> FloatArray:
        return self.stack[:-1]

    @property
    def resid(self) -> FloatArray:
        return self.stack[-1]

    def levers(self) -> FloatArray:
        """``D' inv(V) W``, which turns residuals into the score."""
        return weighted(self.inverse.solve(self.jacobian), self.weights)

    def products(self) -> FloatArray:
        """(k, k + 1): the slope, and the score as the last column."""
        if self.weights is None:
            return self.inverse.gram(self.stack)[:-1]
        return self.levers() @ self.stack.T


def mean_rows(batch: Batch, params: FloatArray) -> MeanRows:
    def evaluate() -> MeanRows:
        if batch.settings.categories:
            raise NotApplicableError(
                "This needs one mean and one residual for each row, and an ordinal or nominal "
                "fit has one for each category."
            )
        mu, sd, gain = batch.settings.response.moments(batch.mean.value(params))
        if batch.weights.precision is not None:
            root = np.sqrt(batch.weights.precision)
            sd, gain = sd / root, gain * root
        resid = batch.endog - mu
        resid /= sd
        return MeanRows(sd, gain, resid)

    return batch.remembered("mean", params.tobytes(), evaluate)


def scale_rows(batch: Batch, state: State) -> ScaleRows:
    params = state.scale
    if params is None:
        constant = np.array([state.constant])
        return ScaleRows(constant, np.sqrt(constant), np.zeros(1))

    def evaluate() -> ScaleRows:
        phi, slope = inverse_link(batch.settings.scale_link, batch.scale.value(params))
        if not (phi.min() > 0 and phi.max() < np.inf):
            raise OutOfRange
        return ScaleRows(phi, np.sqrt(phi), slope)

    return batch.remembered("scale", params.tobytes(), evaluate)


def standard_resid(batch: Batch, state: State) -> FloatArray:
    """r = (y - mu) / sqrt(phi v)."""
    return mean_rows(batch, state.mean).resid * (1 / scale_rows(batch, state).root)


def correlation_inverse(batch: Batch, state: State) -> Inverse:
    """The inverse of the mean equation's R."""
    return batch.association.inverse(batch, state)


def stacked(design: FloatArray, gain: FloatArray, resid: FloatArray, sd: FloatArray) -> FloatArray:
    """The `stack` of some `Terms`."""
    stack = np.empty((len(design) + 1, len(resid)))
    factor = 1 / sd  # products are faster than divisions
    np.multiply(design, gain * factor, out=stack[:-1])
    np.multiply(resid, factor, out=stack[-1])
    return stack


def mean_terms(batch: Batch, state: State) -> Terms:
    if batch.settings.categories:
        stack, inverse = contrast_stack(batch, state.mean), correlation_inverse(batch, state)
        return Terms(stack, inverse, contrast_weights(batch), np.ones(1))
    rows, root = mean_rows(batch, state.mean), scale_rows(batch, state).root
    if batch.weights.mean_precision is not None:
        root = root / np.sqrt(batch.weights.mean_precision)
    stack = stacked(batch.mean.jacobian(state.mean), rows.gain, rows.resid, root)
    return Terms(stack, correlation_inverse(batch, state), batch.weights.mean, rows.sd * root)


def scale_terms(batch: Batch, state: State) -> Terms:
    settings, rows = batch.settings, scale_rows(batch, state)
    sd = _ROOT_TWO * root_variance(settings.scale_varfunc, rows.phi)
    resid = mean_rows(batch, state.mean).resid ** 2 - rows.phi
    stack = stacked(batch.scale.jacobian(state["scale"]), rows.slope, resid, sd)
    working = settings.scale_working
    inverse = working.inverse(batch.clusters) if working else IDENTITY
    return Terms(stack, inverse, batch.weights.scale, sd)


def corr_terms(batch: Batch, state: State) -> Terms:
    return batch.association.terms(batch, state)


TERMS: dict[Equation, Callable[[Batch, State], Terms]] = {
    "mean": mean_terms,
    "scale": scale_terms,
    "corr": corr_terms,
}


def _validate(batch: Batch, state: State, equation: Equation) -> int:
    if equation == "mean":
        (margins_of if batch.settings.categories else mean_rows)(batch, state.mean)
    elif equation == "scale":
        scale_rows(batch, state)
    else:
        batch.association.correlations(batch, state)
    return 0


def is_valid(problem: Sums, state: State, equation: Equation) -> bool:
    """Whether every fitted value of one equation is in its range."""
    try:
        problem.total(_validate, state, equation)
    except OutOfRange:
        return False
    return True
