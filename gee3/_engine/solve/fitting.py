"""Fitting from start to sandwich."""

from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np

from gee3._engine.algebra.linalg import OutOfRange, Singular, invert, unit_scale
from gee3._engine.algebra.threads import one_thread
from gee3._engine.algebra.weights import weighted
from gee3._engine.equations.batch import Batch
from gee3._engine.equations.state import State
from gee3._engine.equations.sums import Separation, Sums
from gee3._engine.equations.terms import is_valid, mean_terms
from gee3._engine.estimators.gaussian.association import is_nearly_singular
from gee3._engine.estimators.moments import moment_share
from gee3._engine.solve import start
from gee3._engine.solve.climbing import climb
from gee3._engine.solve.crossing import refuse_crossing
from gee3._engine.solve.fit import (
    Fit,
    Iterate,
    complete_start,
    free_equations,
    repaired_totals,
    resolve_scale,
)
from gee3._engine.solve.solver import (
    SINGULAR_SLOPE,
    Options,
    Solution,
    solve_equations,
    solve_plainly,
)
from gee3._engine.structures.base import Repairs
from gee3._errors import FitError
from gee3._types import EQUATION_WORDS, Equation, FloatArray, replaced

TOWARDS_SINGULAR = "the normal likelihood grows towards a singular correlation matrix"
MEAN_ON_EDGE = "the fitted mean is pressed against the edge of its valid range"
DIVERGED = "an odds ratio has no finite solution"
SEPARATED = "under separation there is no finite solution"
_SEPARATED_SWEEPS = 14
# A fit that took more sweeps than this is checked for having wandered off.
_LONG_WAY = 12
_REMOTE = 5.0
# The mean squared Pearson residual of a proportion is at most 1 if the model holds.
_IMPOSSIBLE = 1e4
_ILL_CONDITIONED = 1e11
_RECENT = 4
_EDGE = 1e-6


class Breakdown(FitError):
    """A fit of separated data broke down."""

    def __init__(self, message: str, separation: Separation | None = None) -> None:
        super().__init__(message)
        self.separation = separation


def _risks_on_edge(batch: Batch, params: FloatArray) -> int:
    mu = batch.settings.response.mean(batch.mean.value(params))[0]
    return int(np.count_nonzero(mu > 1 - _EDGE))


def _has_mean_on_edge(problem: Sums, state: State) -> bool:
    """Whether some fitted probability has run to 1."""
    settings = problem.settings
    if settings.categories or settings.response.high != 1:
        return False
    return bool(problem.total(_risks_on_edge, state.mean))


def _trouble(problem: Sums, solution: Solution, options: Options) -> str | None:
    """Why the solver did not converge, or None if it did."""
    if solution.converged:
        return None
    recent = solution.sweeps[-_RECENT:]
    states = [result.state for result in recent]
    is_stuck = solution.breakdown or any(result.shortened for result in recent)
    if is_stuck and any(_has_mean_on_edge(problem, state) for state in states):
        return MEAN_ON_EDGE
    if problem.shape.estimator.steps_together and any(
        is_nearly_singular(problem, state) for state in states
    ):
        return TOWARDS_SINGULAR
    if solution.breakdown:
        return f"{solution.breakdown} after {len(solution.sweeps)} iterations"
    if not solution.sweeps:
        return "maxiter allows no iteration"
    equation, step = max(solution.sweeps[-1].steps.items(), key=lambda item: item[1].size)
    word = EQUATION_WORDS[equation]
    cause = (
        f"after {options.maxiter} iterations the {word} equation's step was {step.size:.2g}, "
        f"against ctol={options.ctol:g}"
    )
    if step.blocked:
        cause += f", and the fitted {word} is pressed against the edge of its valid range"
    return cause


def _finish(problem: Sums, solution: Solution, free: tuple[Equation, ...], options: Options) -> Fit:
    state, association = solution.state, problem.shape.estimator
    refuse_crossing(problem, state)
    # A statsmodels structure keeps the parameters of its last update, as it does there.
    ddof, update_corr = options.ddof(problem, state), state.cov_struct is None
    state = association.update(problem, state, ddof, options.scale, update_corr)
    state, sums = repaired_totals(problem, state, free)
    history = tuple(
        Iterate(
            replaced(result.state, cov_struct=getattr(result.state.cov_struct, "dep_params", None)),
            result.steps[free[0]].score,
            result.size,
            min(step.share for step in result.steps.values()),
        )
        for result in solution.sweeps
    )
    fit = Fit(
        state,
        free,
        problem.bases,
        options,
        sums.slope,
        invert(sums.slope),
        sums.meat,
        problem.n_clusters,
        sums.scale / problem.shape.n_rows,
        Repairs(sums.lifted, sums.indefinite),
        history,
        _trouble(problem, solution, options),
    )
    if not np.isfinite(fit.sandwich).all():
        raise Singular
    if "corr" in free:
        at = fit.slices["corr"]
        if diverging := association.diverging(problem, state, fit.slope[at, at], fit.converged):
            trouble = fit.trouble or DIVERGED
            return replace(fit, trouble=trouble, diverging=tuple(diverging))
    return fit


def _last_usable(
    problem: Sums, solution: Solution, free: tuple[Equation, ...], options: Options
) -> Fit:
    """The fit at the solution, or else at the last iterate whose slope is clearly invertible.

    Next to a singular matrix, rounding would decide whether a covariance exists.
    """
    if solution.converged:
        return _finish(problem, solution, free, options)
    at = solution
    for state in (solution.state, *(result.state for result in solution.sweeps[-2::-1])):
        with suppress(OutOfRange, Singular):
            fit = _finish(problem, replace(at, state=state), free, options)
            scale = unit_scale(fit.slope)
            if np.linalg.cond(fit.slope * scale * scale[:, None]) < _ILL_CONDITIONED:
                return fit
        at = replace(solution, breakdown=SINGULAR_SLOPE)
    return _finish(problem, solution, free, options)


def _pearson_squares(batch: Batch, params: FloatArray) -> float:
    if batch.settings.categories:
        terms = mean_terms(batch, State(params))
        return float(weighted(terms.resid, terms.weights) @ terms.resid)
    return moment_share(batch, params).squares


def _remoteness(problem: Sums, begun: State, root: State) -> float | None:
    """The equations can have roots that describe the data far worse than the start did."""
    before, after = (problem.total(_pearson_squares, state.mean) for state in (begun, root))
    return after / before if after > _REMOTE * before > 0 else None


def _is_contradicted(problem: Sums, state: State) -> bool:
    """Whether binary residuals are so large that any correlation lets them rule the equations."""
    settings = problem.settings
    if settings.categories or settings.response.high != 1:
        return False
    moments = problem.total(moment_share, state.mean)
    return moments.squares > _IMPOSSIBLE * moments.rows


def _plain_odds_ratios(
    problem: Sums, state: State, free: tuple[Equation, ...], options: Options
) -> Fit | None:
    """The fit without extrapolation, if it converges or shows a log odds ratio to be infinite.

    Such a log odds ratio may step back and forth across its limit while all else has settled.
    """
    solution = solve_equations(problem, state, free, options, accelerate=False)
    with suppress(OutOfRange, Singular):
        if solution.converged:
            return _finish(problem, solution, free, options)
        for result in solution.sweeps[: -_RECENT - 1 : -1]:
            fit = _finish(problem, replace(solution, state=result.state), free, options)
            if fit.diverging:
                is_settled = "mean" not in free or result.steps["mean"].size <= options.ctol
                return replace(fit, trouble=DIVERGED) if is_settled else fit
    return None


def _second_attempt(
    problem: Sums, state: State, free: tuple[Equation, ...], options: Options
) -> Fit | None:
    """The root of the textbook iteration, if it reaches one that is near and needs no repair."""
    lags = options.params_niter > 1 or options.first_dep_update
    if problem.settings.odds_ratios:
        return _plain_odds_ratios(problem, state, free, options)
    if lags or not problem.shape.estimator.retries_plainly:
        return None
    solution = solve_plainly(problem, state, free, options)
    try:
        if not solution.converged or _remoteness(problem, state, solution.state):
            return None
        fit = _finish(problem, solution, free, options)
    except (OutOfRange, Singular):
        return None
    return None if fit.repairs.lifted else fit


def _fit_from(
    problem: Sums, state: State, options: Options, free: tuple[Equation, ...] | None = None
) -> Fit:
    """Solve from a state with a valid mean."""
    free = free or free_equations(problem, options)
    solution = None
    try:
        state = complete_start(problem, state, options)
        solution = solve_equations(problem, state, free, options)
        if not solution.converged and (fit := _second_attempt(problem, state, free, options)):
            return fit
        return _last_usable(problem, solution, free, options)
    except (OutOfRange, Singular):
        cause = _trouble(problem, solution, options) if solution else "it could not be started"
        raise FitError(
            f"The fit broke down: {cause or 'the slope matrix is singular at the solution'}, and "
            "no covariance can be computed. The data may say too little about some coefficient. "
            "Try fewer terms, a simpler correlation model or another link."
        ) from None


def _fit_separated(problem: Sums, options: Options, separation: Separation) -> Fit:
    """A few plain sweeps, for data whose mean has no finite solution.

    Each drives the separated rows further out. Stopping early leaves the slope invertible, and
    the other coefficients usable.
    """
    free, few = free_equations(problem, options), replace(options, maxiter=_SEPARATED_SWEEPS)
    try:
        state = complete_start(problem, start.first_mean(problem), options)
        solution = solve_equations(problem, state, free, few, accelerate=False)
        fit = _last_usable(problem, solution, free, options)
    except (OutOfRange, Singular):
        message = "The fit broke down, and no covariance can be computed."
        raise Breakdown(message, separation) from None
    except FitError as error:
        raise Breakdown(str(error), separation) from None
    return replace(fit, trouble=SEPARATED, separation=separation)


def _first_fit(problem: Sums, options: Options, given: dict[Equation, FloatArray]) -> Fit:
    parts: dict[str, Any] = {
        equation: problem.bases[equation].to_engine(values) for equation, values in given.items()
    }
    response, penalty = problem.settings.response, options.penalty
    begun = start.first_mean(problem, parts.get("mean"))
    state, unsettled = start.independence_fit(problem, begun, penalty)
    if unsettled and not penalty and problem.shape.linear_mean and response.has_free_link:
        if separation := problem.separation(state):
            return _fit_separated(problem, options, separation)
        if response.always_valid and (summit := climb(problem, begun)):
            state, unsettled = summit, False
    fit = _fit_from(problem, replace(state, **parts), options)
    if fit.converged and not unsettled and len(fit.history) > _LONG_WAY:
        return replace(fit, remoteness=_remoteness(problem, state, fit.state))
    if fit.trouble and not unsettled and _is_contradicted(problem, state):
        cause = "even under independence some responses are all but impossible: check any offset"
        return replace(fit, trouble=f"{fit.trouble}, and {cause}")
    return fit


@np.errstate(all="ignore")  # the solver checks its own ranges
def solve(
    sums: Sums,
    options: Options,
    given: State | dict[Equation, FloatArray] | None = None,
    free: tuple[Equation, ...] | None = None,
) -> Fit:
    """The one way to a `Fit`. Raises a FitError if there is not even an unconverged one.

    For a first fit, `given` has any starting coefficients of the user's. For a refit it is a
    related problem's solution, and equations outside `free` stay as they are in it.
    """
    options = resolve_scale(sums, options)
    with one_thread(sums.shape.single_threaded):
        if not isinstance(given, State):
            return _first_fit(sums, options, given or {})
        state = replace(given, floor=0.0)
        if not is_valid(sums, state, "mean"):
            afresh, _ = start.independence_fit(sums, start.first_mean(sums), options.penalty)
            state = replace(state, mean=afresh.mean)
        return _fit_from(sums, state, options, free)
