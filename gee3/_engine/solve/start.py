"""Starting values for the mean and the scale. The estimator starts the correlation.

1. `first_mean` guesses coefficients that give every row a mean in the family's range.
2. `independence_fit` takes scoring steps from there, as a generalised linear model does.
3. `first_scale` starts from the mean of the squared Pearson residuals.
"""

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace

import numpy as np
from scipy.optimize import brentq

from gee3._engine.algebra.linalg import (
    ONE,
    OutOfRange,
    Singular,
    normal_equations,
    solve_balanced,
    solve_normal,
)
from gee3._engine.algebra.weights import weighted
from gee3._engine.equations.batch import Batch
from gee3._engine.equations.categories import first_categories
from gee3._engine.equations.fitted import is_valid, mean_rows
from gee3._engine.equations.mean import mean_equation
from gee3._engine.equations.state import State
from gee3._engine.equations.sums import Sums
from gee3._engine.estimators.moments import moment_totals
from gee3._engine.responses.response import apply_link, is_identity, variance_power
from gee3._engine.solve.penalties import Penalty
from gee3._engine.solve.step import Stepper, scoring_step
from gee3._errors import FitError
from gee3._types import FloatArray

# The solver finishes the job, so a start may stop at a step of this many standard errors.
_CLOSE = 5.0
# Under separation the residuals shrink until the very end, and the first scale with them.
_CLOSE_IF_PENALISED = 0.2
# One step from a constant risk is a safe guess if that risk is at least this far from 0 and 1.
_CENTRAL = 0.25
_INDEPENDENCE_STEPS = 14
_SCALE_STEPS = 3
# Residuals this small beside the responses are rounding error.
_ROUNDING = 1e-14
_LINE_SEARCHES = 30
# The longest line search, and the step that ends the searches, as typical changes of a predictor.
_LONGEST, _ARRIVED = 1024.0, 1e-2


def _endog_sums(batch: Batch) -> tuple[float, float]:
    weights = batch.weights.mean
    if weights is None:
        return float(batch.endog.sum()), len(batch.endog)
    return float(weights @ batch.endog), float(weights.sum())


def _working_regression(batch: Batch, size: int, average: float, fraction: float) -> FloatArray:
    """The normal equations of one step of iteratively reweighted least squares.

    It starts from means that lie `fraction` of the way from the `average` to the responses.
    """
    response, zeros = batch.settings.response, np.zeros(size)
    eta = apply_link(response.link, average + fraction * (batch.endog - average))
    if not np.isfinite(eta).all():
        eta = np.where(np.isfinite(eta), eta, apply_link(response.link, np.array([average])))
    mu, sd, derivative = response.moments(eta)
    target = eta - batch.mean.value(zeros) if _has_offset(batch) else eta.copy()
    if fraction:
        target += (batch.endog - mu) / (derivative * sd)
    weights = weighted(derivative**2, batch.weights.mean)
    return normal_equations(
        batch.mean.jacobian(zeros), target, weighted(weights, batch.weights.precision)
    )


def _from_constant(batch: Batch, size: int, average: float) -> FloatArray:
    """As `_working_regression` from one mean for all rows, which evaluates the link only once."""
    response = batch.settings.response
    eta = apply_link(response.link, np.array([average]))
    mu, sd, derivative = response.moments(eta)
    target = batch.endog * (1 / (derivative * sd))
    target += eta - mu / (derivative * sd)
    weights = weighted(weighted(ONE, batch.weights.mean), batch.weights.precision)
    return normal_equations(batch.mean.jacobian(np.zeros(size)), target, weights)


def _has_offset(batch: Batch) -> bool:
    return getattr(batch.mean, "offset", None) is not None


def _mean_guesses(sums: Sums) -> Iterator[FloatArray]:
    """Coefficients to try in turn, from the most promising to the safest."""
    if sums.settings.categories:
        yield first_categories(sums)
        return
    total, count = sums.total(_endog_sums)
    response, size = sums.settings.response, sums.bases["mean"].size
    average = total / count
    if not response.low < average < response.high:  # every response is on one edge
        average = response.low + 0.01 if average <= response.low else response.high - 0.01
    is_central = response.has_probability_link and _CENTRAL < average < 1 - _CENTRAL
    if is_central and not sums.total(_has_offset):
        with suppress(OutOfRange, Singular):
            yield solve_normal(sums.total(_from_constant, size, average))
    guesses = []
    for fraction in (0.5, 0.0):
        try:
            guesses.append(solve_normal(sums.total(_working_regression, size, average, fraction)))
        except (OutOfRange, Singular):
            continue
        if fraction:
            yield guesses[0]
    if guesses:
        # Retreat towards a constant mean, which is in range whenever there is an intercept.
        for fraction in (0.5, 0.25, 0.0):
            yield guesses[-1] + fraction * (guesses[0] - guesses[-1])
        # An offset can still push rows over the edge, so aim lower or higher.
        for shrink in (0.3, 3.0, 0.03, 30.0):
            if response.low < average * shrink < response.high:
                yield solve_normal(sums.total(_working_regression, size, average * shrink, 0))


def first_mean(sums: Sums, given: FloatArray | None = None) -> State:
    """Coefficients that give every row a valid mean: those that are `given`, or a guess."""
    remedy = "Give others in `start`." if given is None else "Pass others, or omit start_params."
    if given is None and sums.shape.mean_start is not None:
        given = sums.bases["mean"].to_engine(sums.shape.mean_start)
    if given is not None:
        if is_valid(sums, State(given), "mean"):
            return State(given)
        raise FitError(
            "The starting values give some row a mean outside the family's range, or no finite "
            f"mean. {remedy}"
        )
    try:
        for guess in _mean_guesses(sums):
            if is_valid(sums, State(guess), "mean"):
                return State(guess)
    except (OutOfRange, Singular):
        pass
    raise FitError(
        "No starting values were found that give every row a mean in the family's range and a "
        "positive variance. Pass start_params, or choose a link that keeps the mean in range."
    )


def independence_fit(
    sums: Sums, state: State, penalty: Penalty | None = None
) -> tuple[State, bool]:
    """A state near the independence fit, and whether the steps failed to settle there.

    They never settle under separation. A full step that aims no row at the edge of its range
    proves that the estimates are finite.
    """
    response = sums.settings.response
    if (
        sums.shape.linear_mean
        and is_identity(response.link)
        and variance_power(response.variance) == 0
    ):
        return state, False
    penalty = penalty if penalty and penalty.applies_at_start(sums.settings) else None
    finite = response.low == -np.inf or penalty is not None
    for _ in range(_INDEPENDENCE_STEPS):
        try:
            step = scoring_step(sums, state, "mean", penalty, at_edge=not finite)
        except Singular:
            break
        state = step.state
        finite = finite or (step.length == 1 and not step.aimed_at_edge)
        if finite and step.size < (_CLOSE_IF_PENALISED if penalty else _CLOSE):
            return state, False
    return state, not finite or (response.has_free_link and not penalty)


def _independence_products(batch: Batch, params: FloatArray) -> FloatArray:
    return mean_equation(batch, State(params)).products()


def _line_search(
    sums: Sums, params: FloatArray, direction: FloatArray, length: float
) -> FloatArray:
    """Where the quasi-likelihood stops rising, along a direction of length 1."""

    def gradient(distance: float) -> float:
        try:
            score = sums.total(_independence_products, params + distance * direction)[:, -1]
        except OutOfRange:
            return -1.0
        value = float(score @ direction)
        return value if np.isfinite(value) else -1.0

    near, far = 0.0, min(length, 1.0)
    while gradient(far) > 0:
        near, far = far, 2 * far
        if far > _LONGEST:
            raise OutOfRange
    return params + brentq(gradient, near, far, xtol=1e-2 * _ARRIVED, disp=False) * direction


def by_line_searches(sums: Sums, state: State) -> State | None:
    """A state near the independence fit where plain scoring finds none, or else None.

    A large offset can put many rows so far into a link's tail that their weights say nothing
    about the length of a step. But under independence the score is the gradient of the
    quasi-likelihood, so its sign along a line still says where to stop.
    """
    params = state.mean
    with suppress(OutOfRange, Singular):
        for _ in range(_LINE_SEARCHES):
            products = sums.total(_independence_products, params)
            step = solve_balanced(products[:, :-1], products[:, -1])
            length = float(np.linalg.norm(step))
            if length < _ARRIVED:
                return State(params)
            if not step @ products[:, -1] > 0:
                break
            params = _line_search(sums, params, step / length, length)
    return None


def _constant_scale(batch: Batch, size: int, eta: float, centre_offset: bool) -> FloatArray:
    """The normal equations for a predictor as near to `eta` as the design allows."""
    zeros = np.zeros(size)
    design = batch.scale.jacobian(zeros)
    target = np.full(design.shape[1], eta)
    target -= batch.scale.value(zeros) * centre_offset
    return normal_equations(design, target, batch.weights.frequency)


def _response_squares(batch: Batch, params: FloatArray) -> float:
    values = batch.endog / mean_rows(batch, params).sd
    return float(weighted(values, batch.weights.scale) @ values)


def _approach_scale(sums: Sums, state: State) -> State:
    """The first steps of a scale regression. They cost less alone than inside whole sweeps."""
    stepper = Stepper(sums, None)
    for _ in range(0 if sums.shape.constant_scale else _SCALE_STEPS):
        try:
            step = stepper.step(state, "scale")
        except (OutOfRange, Singular):
            break
        state = step.state
        if step.size < _CLOSE:
            break
    return state


def first_scale(sums: Sums, state: State) -> State:
    """The state with coefficients for the scale, a few steps from the constant Pearson estimate."""
    moments = sums.total(moment_totals, state.mean)
    if not moments.squares > _ROUNDING**2 * sums.total(_response_squares, state.mean):
        raise FitError(
            "The mean model fits every response exactly, so there is no variance to estimate."
        )
    eta = float(apply_link(sums.settings.scale_link, np.array(moments.squares / moments.rows)))
    for centre_offset in (True, False):
        products = sums.total(_constant_scale, sums.bases["scale"].size, eta, centre_offset)
        trial = replace(state, scale=solve_normal(products))
        if is_valid(sums, trial, "scale"):
            return _approach_scale(sums, trial)
    raise FitError(
        "No starting values were found that give every row a positive scale. Give scale_formula "
        "an intercept, or use scale_link='log'."
    )
