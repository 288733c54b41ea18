"""One Fisher scoring step of one equation, shortened until it can be trusted."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np

from gee3._engine.algebra.linalg import OutOfRange, solve_balanced
from gee3._engine.algebra.weights import weighted
from gee3._engine.equations.batch import Batch
from gee3._engine.equations.categories import contrast_linearisation
from gee3._engine.equations.state import HALVINGS, REFERENCE_ROWS, State, Step
from gee3._engine.equations.sums import Sums
from gee3._engine.equations.terms import TERMS, EquationTerms, mean_rows, scale_rows, scale_terms
from gee3._engine.responses.response import is_identity, is_log
from gee3._engine.solve.penalties import Penalty
from gee3._engine.structures.base import UNREPAIRED
from gee3._types import Equation, FloatArray

# A step this small beside the coefficients themselves is rounding error.
_ROUNDING = 4e-15
# The fitted values may stray this far from their linearisation, as a share of its length.
_TRUSTED_DEPARTURE = 0.75
# No link bends enough to matter while no row's predictor moves further than this.
_GENTLE = 0.5
# Rows this far out in a design are too few to spoil a step that is gentle for the others.
_OUTLYING = 100.0
# A step needs totals only, and no cluster's share.
_TOTAL_TERMS: dict[Equation, Callable[[Batch, State], EquationTerms]] = {
    **TERMS,
    "scale": partial(scale_terms, pooled=True),
}


class _Linearisation(NamedTuple):
    products: FloatArray
    reference: float
    indefinite: int


class _Departure(NamedTuple):
    error: float
    length: float
    overreach: int


def _linearise(batch: Batch, state: State, equation: Equation) -> _Linearisation:
    terms = _TOTAL_TERMS[equation](batch, state)
    products = terms.products()
    if equation == "mean":
        reference = float(weighted(terms.resid, terms.weights) @ terms.resid)
    else:
        unit = scale_rows(batch, state).phi if equation == "scale" else 1.0
        squares = weighted((unit / terms.sd) ** 2, terms.weights)
        reference = squares.sum() * (len(terms.resid) / max(len(squares), 1))
    return _Linearisation(products, reference, terms.inverse.repairs.indefinite)


def _score(batch: Batch, state: State, equation: Equation) -> FloatArray:
    return _TOTAL_TERMS[equation](batch, state).score()


def _departure(
    batch: Batch, state: State, trial: State, equation: Equation, at_edge: bool
) -> _Departure:
    """Compare the change in the fitted values with its linearisation; raises `OutOfRange`."""
    step, overreach = trial[equation] - state[equation], 0
    if equation == "mean" and batch.settings.categories:
        linear, actual, overreach = contrast_linearisation(batch, state.mean, trial.mean)
    elif equation == "mean":
        before, after = mean_rows(batch, state.mean), mean_rows(batch, trial.mean)
        linear = before.derivative * (step @ batch.mean.jacobian(state.mean))
        actual = before.resid - after.resid * (after.sd / before.sd)
        if at_edge:
            response = batch.settings.response
            on_edge = (batch.endog == response.low) | (batch.endog == response.high)
            overreach = int(np.count_nonzero(on_edge & (linear / before.resid > 0.9)))
    elif equation == "scale":
        old, new = scale_rows(batch, state), scale_rows(batch, trial)
        linear = old.slope / old.phi * (step @ batch.scale.jacobian(state["scale"]))
        actual = new.phi / old.phi - 1
    else:
        linear, actual = batch.estimator.linearisation(batch, state, trial)
    error = actual - linear
    return _Departure(float(error @ error), float(linear @ linear), overreach)


def _needs_trial(problem: Sums, equation: Equation, furthest: float) -> bool:
    """Whether a step could leave the range, or is long enough for curvature to matter."""
    settings = problem.settings
    if equation == "mean":
        link = settings.response.link
        safe = settings.response.always_valid and problem.shape.linear_mean
        safe &= not (settings.categories and settings.categories.is_ordinal)  # curves may cross
    elif equation == "scale":
        link = settings.scale_link
        safe = is_log(link)
    else:
        curve = problem.shape.function
        assert curve
        link, safe = curve.link, problem.shape.estimator.is_always_valid(curve)
    return not safe or (not is_identity(link) and furthest > _GENTLE)


def scoring_step(
    problem: Sums,
    state: State,
    equation: Equation,
    penalty: Penalty | None = None,
    at_edge: bool = False,
    like: Step | None = None,
) -> Step:
    """Step one equation with the others held. With `at_edge`, count the `overreach` too.

    `like` is an earlier step from close by, whose slope then serves again.
    """
    params = state[equation]
    if like:
        slope, per_unit, indefinite = like.slope, like.per_unit, 0
        score = problem.total(_score, state, equation)
    else:
        products, reference, indefinite = problem.total(_linearise, state, equation)
        slope, score = products[:, :-1], products[:, -1]
        per_unit = min(problem.shape.n_rows, REFERENCE_ROWS) / max(reference, 1e-300)
    if penalty and equation == "mean":
        direction = penalty.step(problem, state, slope, score)
        score = slope @ direction
    else:
        direction = solve_balanced(slope, score)
    length = abs(float(direction.dot(score)))
    # The engine's coordinates are orthonormal, so this is the typical change of a predictor.
    shift = float(direction.dot(direction)) ** 0.5
    is_tiny = shift**2 <= _ROUNDING * params.dot(params)
    if is_tiny and length <= _ROUNDING**2 * abs(params @ slope @ params):
        return Step(state, 0.0, slope, per_unit, score, indefinite)
    size = (length * per_unit) ** 0.5
    if equation == "mean" and problem.shape.linear_mean and problem.settings.response.has_free_link:
        size = max(size, shift)  # a runaway fit has such residuals that any step looks small
    elif equation == "corr" and problem.settings.odds_ratios:
        size = max(size, shift)
    trial = state.moved(equation, params + direction)
    furthest = shift * min(problem.shape.n_rows**0.5, _OUTLYING)  # that a row's predictor moves
    if not (at_edge or _needs_trial(problem, equation, furthest)):
        return Step(trial, size, slope, per_unit, score, indefinite)

    share, blocked, overreach = 1.0, False, 0
    for _ in range(HALVINGS):
        try:
            departure = problem.total(_departure, state, trial, equation, at_edge)
        except OutOfRange:
            blocked = True
        else:
            overreach += departure.overreach
            trusted = departure.error <= _TRUSTED_DEPARTURE**2 * departure.length
            if (
                trusted
                or state.floor == UNREPAIRED
                or (size < 1e-6 and np.isfinite(departure.error))
            ):
                return Step(
                    trial, size, slope, per_unit, score, indefinite, share, blocked, overreach
                )
        share /= 2
        trial = state.moved(equation, params + share * direction)
    return Step(state, size, slope, per_unit, score, indefinite, 0.0, blocked, overreach)
