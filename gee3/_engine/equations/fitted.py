"""The fitted means and scales of a batch's rows, of which the three equations are made.

The model is that of Xu et al. (2024, equations 1 and 2):

    g1(mu) = X1 beta,        g2(phi) = X2 lambda,        var(y) = phi v(mu)

A batch remembers its latest fitted values, because the next pass usually needs them again.
"""

from math import isfinite
from typing import NamedTuple

import numpy as np

from gee3._engine.algebra.linalg import OutOfRange, is_one
from gee3._engine.equations.batch import Batch
from gee3._engine.equations.categories import distribution_of
from gee3._engine.equations.state import State
from gee3._engine.equations.sums import Sums
from gee3._engine.responses.response import inverse_link
from gee3._engine.structures.base import Inverse
from gee3._errors import NotApplicableError
from gee3._types import Equation, FloatArray


class MeanRows(NamedTuple):
    """What the mean gives each row, at a scale of 1. A constant has length 1.

    sd : sqrt(v(mu)), with v divided by any precision weight.
    derivative : (dmu / deta) / sd.
    resid : the Pearson residual (y - mu) / sd.
    """

    sd: FloatArray
    derivative: FloatArray
    resid: FloatArray

    def mu(self, endog: FloatArray) -> FloatArray:
        return endog - self.resid * self.sd


class ScaleRows(NamedTuple):
    """phi, sqrt(phi), dphi / deta and 1 / sqrt(phi). Each has length 1 if it is constant."""

    phi: FloatArray
    root: FloatArray
    derivative: FloatArray
    inverse_root: FloatArray


def mean_rows(batch: Batch, params: FloatArray) -> MeanRows:
    """The rows' values at the mean's coefficients `params`; raises `OutOfRange`."""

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
        if not is_one(sd):
            resid /= sd
        return MeanRows(sd, derivative, resid)

    return batch.remembered("mean", params.tobytes(), evaluate)


def scale_rows(batch: Batch, state: State) -> ScaleRows:
    """The rows' scales at a state; raises `OutOfRange`."""
    params = state.scale
    if params is None:
        constant = np.array([state.constant])
        root = np.sqrt(constant)
        return ScaleRows(constant, root, np.zeros(1), 1 / root)

    def evaluate() -> ScaleRows:
        phi, derivative = inverse_link(batch.settings.scale_link, batch.scale.value(params))
        root = np.sqrt(phi)
        inverse_root = 1 / root
        if not isfinite(root.dot(inverse_root)):  # it is finite if every phi is positive and finite
            raise OutOfRange
        return ScaleRows(phi, root, derivative, inverse_root)

    return batch.remembered("scale", params.tobytes(), evaluate)


def standard_resid(batch: Batch, state: State) -> FloatArray:
    """r = (y - mu) / sqrt(phi v), as a vector that R acts on (see `Weights.scaled`)."""
    resid = mean_rows(batch, state.mean).resid * scale_rows(batch, state).inverse_root
    return batch.weights.scaled(resid)


def correlation_inverse(batch: Batch, state: State) -> Inverse:
    """The inverse of the correlation matrix R in the mean's working covariance V1."""
    return batch.estimator.inverse(batch, state)


def _evaluate(batch: Batch, state: State, equation: Equation) -> int:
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
        problem.total(_evaluate, state, equation)
    except OutOfRange:
        return False
    return True
