"""Firth's penalty: half the log determinant of the mean's slope (Mondol and Rahman 2019)."""

from dataclasses import dataclass

import numpy as np
from statsmodels.genmod import families

from gee3._engine.algebra.linalg import invert
from gee3._engine.equations.batch import Batch
from gee3._engine.equations.design import Settings
from gee3._engine.equations.state import State
from gee3._engine.equations.sums import Sums
from gee3._engine.equations.terms import mean_terms
from gee3._engine.responses.response import Response, inverse_link, is_identity, is_log
from gee3._types import FloatArray

_DIFFERENCE_STEP = 6e-6


def _log_link_slope(response: Response, eta: FloatArray) -> FloatArray | float:
    """mu'' / mu', with derivatives in eta."""
    link = response.link
    if is_identity(link) or is_log(link):
        return float(is_log(link))
    # A user's link may inherit a second derivative that is not its own.
    size = np.abs(eta)
    step = _DIFFERENCE_STEP * (
        1.0 if response.has_free_link else np.maximum(size, 1e-2 * size.mean() or 1.0)
    )
    return np.log(inverse_link(link, eta + step)[1] / inverse_link(link, eta - step)[1]) / (
        2 * step
    )


def _log_gain_slope(response: Response, eta: FloatArray) -> FloatArray:
    """The derivative in eta of log(mu' / sqrt(v))."""
    mu, slope = response.mean(eta)
    if response.is_logistic:
        return 0.5 - mu
    return _log_link_slope(response, eta) - response.log_variance_derivative(mu) * slope / 2


def _gradient(batch: Batch, state: State, bread: FloatArray) -> FloatArray:
    terms = mean_terms(batch, state)
    leverage = np.einsum("kj,kj->j", bread.T @ terms.jacobian, terms.score_weights())
    if terms.weights is not None:  # the slope need not be symmetric, so its two sides differ
        other = terms.inverse.solve(terms.jacobian * terms.weights)
        leverage = (leverage + np.einsum("kj,kj->j", bread @ terms.jacobian, other)) / 2
    bend = _log_gain_slope(batch.settings.response, batch.mean.value(state.mean))
    return batch.mean.jacobian(state.mean) @ (leverage * bend)


@dataclass(frozen=True)
class Firth:
    """Adds the penalty's gradient to the score, with the scale and correlation held."""

    def adjust(self, sums: Sums, state: State, slope: FloatArray, score: FloatArray) -> FloatArray:
        return score + sums.total(_gradient, state, invert(slope))

    def applies_at_start(self, settings: Settings) -> bool:
        """Other responses cannot be separated, and a scale of 1 means nothing in their units."""
        discrete = families.Binomial | families.Poisson | families.NegativeBinomial
        return isinstance(settings.response.family, discrete | families.Tweedie)
