"""Penalties, which add a term to the mean's estimating equation: U + a = 0.

Only the mean is penalised. The scale and the correlation keep their equations, or their moments,
and every sandwich uses the scores and the slope matrix without the penalty.
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import ClassVar

import numpy as np
from statsmodels.genmod import families

from gee3._engine.algebra.linalg import invert, solve_balanced
from gee3._engine.equations.batch import Batch
from gee3._engine.equations.design import Settings
from gee3._engine.equations.fitted import scale_rows
from gee3._engine.equations.mean import mean_equation
from gee3._engine.equations.state import State
from gee3._engine.equations.sums import Shape, Sums
from gee3._engine.responses.response import Response, inverse_link, is_identity, is_log
from gee3._types import FloatArray

_DIFFERENCE_STEP = 6e-6


class Penalty(ABC):
    """A term a in the mean's equation. A subclass needs a `name` and a `score_term`.

    Everything is in the engine's coordinates, which ``sums.bases["mean"]`` maps to the user's.
    The arguments `slope` and `score` are the mean's S and U at the state, without the penalty.
    """

    @property
    @abstractmethod
    def name(self) -> str:
        """What summaries and tables call it."""

    @abstractmethod
    def score_term(self, sums: Sums, state: State, slope: FloatArray) -> FloatArray:
        """a, which is added to the score."""

    def slope_term(self, sums: Sums, state: State, slope: FloatArray) -> FloatArray:
        """-da/dbeta, which a step adds to the slope matrix. It may be 0 if it is small beside S."""
        return np.zeros_like(slope)

    def step(self, sums: Sums, state: State, slope: FloatArray, score: FloatArray) -> FloatArray:
        """The change of beta in one scoring step: inv(S - da/dbeta) (U + a)."""
        return solve_balanced(
            slope + self.slope_term(sums, state, slope), score + self.score_term(sums, state, slope)
        )

    def adjust(self, sums: Sums, state: State, slope: FloatArray, score: FloatArray) -> FloatArray:
        """The score that gives the penalised `step` under the plain slope. It is 0 at the root."""
        return slope @ self.step(sums, state, slope, score)

    def applies_at_start(self, settings: Settings) -> bool:
        """Whether the independence fit that starts the solver, at a scale of 1, is penalised."""
        return True

    def holds_scale(self, shape: Shape) -> bool:
        """Whether the scale is held at 1 unless the user says otherwise."""
        return False

    def n_coefficients(self, sums: Sums, state: State) -> int:
        """The degrees of freedom that moment estimates lose to the mean."""
        return sums.bases["mean"].size


def scale_total(batch: Batch, state: State) -> float:
    """The sum of phi over a batch's rows, each counted by its frequency."""
    phi, frequency = scale_rows(batch, state).phi, batch.weights.frequency
    if frequency is None:
        return float(phi.mean()) * len(batch.endog)
    return float((phi * frequency).sum())


def average_scale(sums: Sums, state: State) -> float:
    """The mean of phi over the rows."""
    return sums.total(scale_total, state) / sums.shape.n_rows


@dataclass(frozen=True)
class Firth(Penalty):
    """Firth's penalty for estimating equations (Mondol and Rahman 2019).

    a is the gradient in beta of log det(S) / 2, with the scale and the correlation held:

        a = sum_j h_j x_j (mu'' / mu' - v' mu' / (2 v))_j,    h = diag(D inv(S) D' inv(V) W)

    Here j runs over the rows, and mu' and mu'' are the derivatives of the inverse link.
    """

    name: ClassVar[str] = "Firth"

    def score_term(self, sums: Sums, state: State, slope: FloatArray) -> FloatArray:
        return sums.total(_firth_term, state, invert(slope))

    def applies_at_start(self, settings: Settings) -> bool:
        """Other responses cannot be separated, and a scale of 1 means nothing in their units."""
        discrete = families.Binomial | families.Poisson | families.NegativeBinomial
        return isinstance(settings.response.family, discrete | families.Tweedie)

    def holds_scale(self, shape: Shape) -> bool:
        """Under separation a binomial's scale would fall to 0, and take the penalty with it."""
        family = shape.settings.response.family
        return isinstance(family, families.Binomial) and shape.constant_scale


def _firth_term(batch: Batch, state: State, inverse_slope: FloatArray) -> FloatArray:
    """A batch's contribution to a."""
    terms = mean_equation(batch, state)
    leverage = np.einsum("kj,kj->j", inverse_slope.T @ terms.jacobian, terms.score_weights())
    if terms.weights is not None:
        # Weights that vary inside a cluster make S asymmetric, so its two sides are averaged.
        other = terms.inverse.solve(terms.jacobian * terms.weights)
        leverage = (leverage + np.einsum("kj,kj->j", inverse_slope @ terms.jacobian, other)) / 2
    factor = _firth_factor(batch.settings.response, batch.mean.value(state.mean))
    return batch.mean.jacobian(state.mean) @ (leverage * factor)


def _firth_factor(response: Response, eta: FloatArray) -> FloatArray:
    """mu'' / mu' - v' mu' / (2 v), the derivative in eta of log(mu' / sqrt(v))."""
    mu, derivative = response.mean(eta)
    if response.is_logistic:
        return 0.5 - mu
    return _link_curvature(response, eta) - response.log_variance_derivative(mu) * derivative / 2


def _link_curvature(response: Response, eta: FloatArray) -> FloatArray | float:
    """mu'' / mu'."""
    link = response.link
    if is_identity(link) or is_log(link):
        return float(is_log(link))
    # By differences, since a user's link may inherit a second derivative that is not its own.
    size = np.abs(eta)
    step = _DIFFERENCE_STEP * (
        1.0 if response.has_free_link else np.maximum(size, 1e-2 * size.mean() or 1.0)
    )
    above, below = inverse_link(link, eta + step)[1], inverse_link(link, eta - step)[1]
    return np.log(above / below) / (2 * step)
