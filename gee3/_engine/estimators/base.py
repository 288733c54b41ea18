"""The default estimator of the scale and the correlation, and the base class of the others."""

from collections.abc import Callable
from dataclasses import replace
from typing import TypeVar

import numpy as np

from gee3._engine.algebra.linalg import normal_equations, solve_normal
from gee3._engine.equations.batch import Batch
from gee3._engine.equations.correlation import correlation_equation
from gee3._engine.equations.covariance_equations import CovarianceEquations
from gee3._engine.equations.fitted import is_valid, standard_resid
from gee3._engine.equations.slope import StackedEquations
from gee3._engine.equations.state import State, Step
from gee3._engine.equations.sums import Shape, Sums
from gee3._engine.equations.terms import EquationTerms
from gee3._engine.responses.response import exact_class, inverse_link, is_identity, is_log
from gee3._engine.structures.base import IDENTITY, Inverse
from gee3._engine.structures.cells import AR1Function, CorrelationFunction
from gee3._errors import FitError
from gee3._types import Equation, FloatArray
from gee3.links import FisherZ

_Value = TypeVar("_Value")


class Estimator:
    """Yan and Fine's (2004) estimator: the second and third estimating equations.

    Another estimator is a subclass in a module of its own, which `problem.estimator_of` chooses.
    It overrides the methods and the flags below in which it differs.
    """

    # A pair's correlation depends on its two means, as it does under odds ratios.
    uses_mean = False
    # The scale and the correlation have no estimating equations, and come from `update`.
    by_moments = False
    # The scale and the correlation move together in `step`, and not by a scoring step each.
    steps_together = False
    # A fit that fails may be tried again with full steps, even through indefinite matrices.
    retries_plainly = True

    def remembered(
        self, batch: Batch, state: State, name: str, evaluate: Callable[[], _Value]
    ) -> _Value:
        """``evaluate()``, or its last value if no coefficient that matters has moved since."""
        key = state["corr"].tobytes()
        return batch.remembered(
            name, key + state.mean.tobytes() if self.uses_mean else key, evaluate
        )

    def evaluate(self, batch: Batch, state: State) -> tuple[FloatArray, FloatArray]:
        """Each cell's correlation, and its Jacobian; raises `OutOfRange`."""
        assert batch.function and batch.pairs
        return batch.function.checked(batch.pairs.cells, state["corr"])

    def correlations(self, batch: Batch, state: State) -> tuple[FloatArray, FloatArray]:
        """`evaluate`, remembered."""
        return self.remembered(batch, state, "corr", lambda: self.evaluate(batch, state))

    def inverse(self, batch: Batch, state: State) -> Inverse:
        """The inverse of the mean equation's R."""
        if state.corr is None or batch.pairs is None:
            return IDENTITY
        return batch.pairs.inverse(self.correlations(batch, state)[0], state.floor)

    def terms(self, batch: Batch, state: State) -> EquationTerms:
        """The third estimating equation."""
        return correlation_equation(batch, state)

    def stacked_equations(
        self, batch: Batch, state: State, free: tuple[Equation, ...]
    ) -> StackedEquations:
        """The clusters' scores and the slope matrix, of the equations in `free` together."""
        return StackedEquations(batch, state, free)

    def covariance_equations(
        self, batch: Batch, state: State, free: tuple[Equation, ...]
    ) -> CovarianceEquations:
        """What small-sample inference needs of the equations of the scale and the correlation."""
        return CovarianceEquations(batch, state, free)

    def linearisation(
        self, batch: Batch, state: State, trial: State
    ) -> tuple[FloatArray, FloatArray]:
        """How a step changes the correlations: by their derivatives, and in fact.

        The solver shortens a step for which the two differ much. Raises `OutOfRange`.
        """
        rho, jacobian = self.correlations(batch, state)
        return (trial["corr"] - state["corr"]) @ jacobian, self.correlations(batch, trial)[0] - rho

    def is_always_valid(self, function: CorrelationFunction) -> bool:
        """Whether no step of the coefficients can leave the range."""
        return type(function) is CorrelationFunction and (
            is_identity(function.link) or exact_class(function.link) is FisherZ
        )

    def equations(self, shape: Shape, fixed_scale: bool) -> tuple[Equation, ...]:
        """The equations that have coefficients to solve for."""
        scale: tuple[Equation, ...] = () if fixed_scale else ("scale",)
        corr: tuple[Equation, ...] = ("corr",) if shape.bases["corr"].size else ()
        return ("mean", *scale, *corr)

    def start(self, sums: Sums, state: State, ddof: float, scale: float | None) -> State:
        """Give starting values for the correlation to a state whose mean and scale are valid."""
        if not sums.bases["corr"].size:
            return state.moved("corr", np.zeros(0)) if sums.shape.function else state
        if state.corr is not None and is_valid(sums, state, "corr"):
            return state
        return constant_start(sums, state, _guesses(sums, state))

    def update(
        self, sums: Sums, state: State, ddof: float, scale: float | None, update_corr: bool = True
    ) -> State:
        """Re-estimate, at the state's mean, whatever has no equation."""
        return state

    def diverging(self, sums: Sums, state: State, slope: FloatArray, settled: bool) -> list[int]:
        """The third equation's coefficients that have no finite solution, given its slope."""
        return []

    def step(
        self, sums: Sums, state: State, equations: tuple[Equation, ...], exact: bool = True
    ) -> dict[Equation, Step]:
        """If `steps_together`: one step of the scale and the correlation, and each one's part.

        Unless `exact`, the step may use a cheaper approximation of the information.
        """
        raise NotImplementedError


def _neighbour_sums(batch: Batch, state: State) -> FloatArray:
    """Over neighbouring rows: the sum of their products, the sum of their lags, their number."""
    pairs, resid = batch.pairs, standard_resid(batch, state)
    assert pairs and pairs.cells.lag is not None
    lags = pairs.on_neighbours(pairs.cells.lag)
    products = (resid[:-1] * resid[1:]) @ np.sign(lags[:-1])
    return np.array([products, lags.sum(), np.count_nonzero(lags)])


def _guesses(sums: Sums, state: State) -> list[float]:
    """Constant correlations to start from, the best first."""
    if not isinstance(sums.shape.function, AR1Function):
        return [0.0, 0.1]
    # rho ** lag has no derivative to follow at rho = 0, so start from the correlation of
    # neighbours.
    products, lags, count = sums.total(_neighbour_sums, state)
    near, lag = products / count, lags / count
    guesses = [float(np.clip(abs(near), 0.05, 0.9) ** (1 / lag)), float(0.05 ** (1 / lag))]
    if not 1e-150 < guesses[0] < 1 - 1e-9:
        raise FitError(
            f"Neighbouring rows are {lag:.3g} units of time apart, so the AR(1) correlation over "
            "one unit cannot be told from 0 or 1. "
            f"Rescale `time` so that lags are nearer to 1: divide it by {lag:.3g}."
        )
    return guesses if near >= 0 else [-guesses[0], guesses[1]]


def _constant_corr(batch: Batch, eta: float) -> FloatArray:
    assert batch.pairs
    cells = batch.pairs.cells
    return normal_equations(cells.design, np.full(cells.n, eta), batch.pairs.weight_sums)


def constant_start(sums: Sums, state: State, guesses: list[float]) -> State:
    """The correlation's coefficients that come closest to the first usable constant."""
    assert sums.shape.function
    link = sums.shape.function.link
    for rho in guesses:
        with np.errstate(all="ignore"):
            # statsmodels clips a link's argument, but AR(1) may need the logarithm of a tiny one.
            eta = np.atleast_1d((np.log if is_log(link) else link)(np.array(rho)))
            is_far = abs(eta[0]) > (np.inf if is_log(link) and rho else 30)
            if is_far or not abs(inverse_link(link, eta)[0][0] - rho) < 1e-9:
                continue  # the link does not reach this value
        params = np.zeros(sums.bases["corr"].size)
        if eta[0]:
            params = solve_normal(sums.total(_constant_corr, eta[0]))
        if is_valid(sums, replace(state, corr=params), "corr"):
            return replace(state, corr=params)
    raise FitError(
        "No starting values were found for the correlation. Give corr_formula an intercept, or "
        "pass start_params for all three equations."
    )
