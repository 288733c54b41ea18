"""Starting values: the independence fit, a constant scale and a constant correlation."""

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace

import numpy as np

from gee3._engine.algebra.linalg import ONE, OutOfRange, Singular, normal_equations, solve_normal
from gee3._engine.algebra.weights import weighted
from gee3._engine.equations.batch import Batch
from gee3._engine.equations.categories import first_categories
from gee3._engine.equations.state import State
from gee3._engine.equations.sums import Sums
from gee3._engine.equations.terms import is_valid, mean_rows
from gee3._engine.estimators.moments import moment_share
from gee3._engine.responses.response import apply_link, is_identity, variance_power
from gee3._engine.solve.penalties import Penalty
from gee3._engine.solve.step import scoring_step
from gee3._engine.solve.stepper import Stepper
from gee3._errors import FitError
from gee3._types import FloatArray

# The sweeps finish the job, so the independence fit need only come close.
_CLOSE = 5.0
# Under separation, the residuals shrink until the very end, and with them the first scale.
_CLOSE_IF_PENALISED = 0.2
# A step from a constant risk overshoots a group's own only if the constant is nearer 0 or 1.
_CENTRAL = 0.25
_INDEPENDENCE_STEPS = 14
_SCALE_STEPS = 3
# Residuals this small beside the responses are rounding error.
_ROUNDING = 1e-14


def _endog_sums(batch: Batch) -> tuple[float, float]:
    weights = batch.weights.mean
    if weights is None:
        return float(batch.endog.sum()), len(batch.endog)
    return float(weights @ batch.endog), float(weights.sum())


def _working_regression(batch: Batch, size: int, average: float, pull: float) -> FloatArray:
    """A step of weighted least squares from means that lie `pull` of the way to the responses."""
    response, zeros = batch.settings.response, np.zeros(size)
    eta = apply_link(response.link, average + pull * (batch.endog - average))
    if not np.isfinite(eta).all():
        eta = np.where(np.isfinite(eta), eta, apply_link(response.link, np.array([average])))
    mu, sd, gain = response.moments(eta)
    target = eta - batch.mean.value(zeros) if _has_offset(batch) else eta.copy()
    if pull:
        target += (batch.endog - mu) / (gain * sd)
    weights = weighted(gain**2, batch.weights.mean)
    return normal_equations(
        batch.mean.jacobian(zeros), target, weighted(weights, batch.weights.precision)
    )


def _from_constant(batch: Batch, size: int, average: float) -> FloatArray:
    """A scoring step from one mean for all rows, which needs no link to be taken row by row."""
    response = batch.settings.response
    eta = apply_link(response.link, np.array([average]))
    mu, sd, gain = response.moments(eta)
    target = batch.endog * (1 / (gain * sd))
    target += eta - mu / (gain * sd)
    weights = weighted(weighted(ONE, batch.weights.mean), batch.weights.precision)
    return normal_equations(batch.mean.jacobian(np.zeros(size)), target, weights)


def _has_offset(batch: Batch) -> bool:
    return getattr(batch.mean, "offset", None) is not None


def _mean_guesses(problem: Sums) -> Iterator[FloatArray]:
    if problem.settings.categories:
        yield first_categories(problem)
        return
    total, count = problem.total(_endog_sums)
    response, size = problem.settings.response, problem.bases["mean"].size
    average = total / count
    if not response.low < average < response.high:  # every response is on one edge
        average = response.low + 0.01 if average <= response.low else response.high - 0.01
    is_central = response.has_probability_link and _CENTRAL < average < 1 - _CENTRAL
    if is_central and not problem.total(_has_offset):
        with suppress(OutOfRange, Singular):
            yield solve_normal(problem.total(_from_constant, size, average))
    guesses = []
    for pull in (0.5, 0.0):
        try:
            guesses.append(solve_normal(problem.total(_working_regression, size, average, pull)))
        except (OutOfRange, Singular):
            continue
        if pull:
            yield guesses[0]
    if guesses:
        # Retreat towards a constant mean, which is in range whenever there is an intercept.
        for share in (0.5, 0.25, 0.0):
            yield guesses[-1] + share * (guesses[0] - guesses[-1])
        # An offset can still push rows over the edge, so aim lower or higher.
        for shrink in (0.3, 3.0, 0.03, 30.0):
            if response.low < average * shrink < response.high:
                yield solve_normal(problem.total(_working_regression, size, average * shrink, 0))


def first_mean(problem: Sums, given: FloatArray | None = None) -> State:
    """Coefficients that give every row a valid mean: those that are `given`, or a guess."""
    remedy = "Give others in `start`." if given is None else "Pass others, or omit start_params."
    if given is None and problem.shape.mean_start is not None:
        given = problem.bases["mean"].to_engine(problem.shape.mean_start)
    if given is not None:
        if is_valid(problem, State(given), "mean"):
            return State(given)
        raise FitError(
            "The starting values give some row a mean outside the family's range, or no finite "
            f"mean. {remedy}"
        )
    try:
        for guess in _mean_guesses(problem):
            if is_valid(problem, State(guess), "mean"):
                return State(guess)
    except (OutOfRange, Singular):
        pass
    raise FitError(
        "No starting values were found that give every row a mean in the family's range and a "
        "positive variance. Pass start_params, or choose a link that keeps the mean in range."
    )


def independence_fit(
    problem: Sums, state: State, penalty: Penalty | None = None
) -> tuple[State, bool]:
    """Approach the independence fit. Also says whether that failed, as it does under separation.

    A step that aims no row at the edge of its range proves that there is no separation.
    """
    response = problem.settings.response
    if (
        problem.shape.linear_mean
        and is_identity(response.link)
        and variance_power(response.variance) == 0
    ):
        return state, False
    penalty = penalty if penalty and penalty.applies_at_start(problem.settings) else None
    finite = response.low == -np.inf or penalty is not None
    for _ in range(_INDEPENDENCE_STEPS):
        try:
            step = scoring_step(problem, state, "mean", penalty, at_edge=not finite)
        except Singular:
            break
        state = step.state
        finite = finite or (step.share == 1 and not step.overreach)
        if finite and step.size < (_CLOSE_IF_PENALISED if penalty else _CLOSE):
            return state, False
    return state, not finite or (response.has_free_link and not penalty)


def _constant_scale(batch: Batch, size: int, eta: float, centre_offset: bool) -> FloatArray:
    zeros = np.zeros(size)
    design = batch.scale.jacobian(zeros)
    target = np.full(design.shape[1], eta)
    return normal_equations(design, target - batch.scale.value(zeros) * centre_offset, None)


def _response_squares(batch: Batch, params: FloatArray) -> float:
    values = batch.endog / mean_rows(batch, params).sd
    return float(weighted(values, batch.weights.scale) @ values)


def _approach_scale(problem: Sums, state: State) -> State:
    """A regression's first steps from a constant, before dearer equations follow each of them."""
    stepper = Stepper(problem, None)
    for _ in range(0 if problem.shape.constant_scale else _SCALE_STEPS):
        try:
            step = stepper.step(state, "scale")
        except (OutOfRange, Singular):
            break
        state = step.state
        if step.size < _CLOSE:
            break
    return state


def first_scale(problem: Sums, state: State) -> State:
    """The scale's coefficients, a few steps on from the constant Pearson estimate."""
    moments = problem.total(moment_share, state.mean)
    if not moments.squares > _ROUNDING**2 * problem.total(_response_squares, state.mean):
        raise FitError(
            "The mean model fits every response exactly, so there is no variance to estimate."
        )
    eta = float(apply_link(problem.settings.scale_link, np.array(moments.squares / moments.rows)))
    for centre_offset in (True, False):
        products = problem.total(_constant_scale, problem.bases["scale"].size, eta, centre_offset)
        trial = replace(state, scale=solve_normal(products))
        if is_valid(problem, trial, "scale"):
            return _approach_scale(problem, trial)
    raise FitError(
        "No starting values were found that give every row a positive scale. Give scale_formula "
        "an intercept, or use scale_link='log'."
    )
