"""A fit from its starting values to its sandwich. Start reading at `solve`."""

from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np

from gee3._engine.algebra.linalg import OutOfRange, Singular, invert
from gee3._engine.algebra.threads import one_thread
from gee3._engine.equations.fitted import is_valid
from gee3._engine.equations.reference_lag import RescaledSums, design_lag
from gee3._engine.equations.state import State
from gee3._engine.equations.sums import Separation, Sums
from gee3._engine.solve import diagnosis, start
from gee3._engine.solve.fit import (
    Fit,
    Iterate,
    complete_start,
    free_equations,
    repaired_totals,
    resolve_scale,
)
from gee3._engine.solve.solver import (
    Options,
    Solution,
    fisher_scoring,
    solve_equations,
    solve_plainly,
)
from gee3._engine.structures.base import Repairs
from gee3._errors import FitError
from gee3._types import Equation, FloatArray

_SEPARATED_SWEEPS = 14
# A fit that took more sweeps than this is checked for having wandered to a spurious root.
_LONG_WAY = 12


class SeparatedFitError(FitError):
    """A fit of separated data broke down."""

    def __init__(self, message: str, separation: Separation | None = None) -> None:
        super().__init__(message)
        self.separation = separation


@np.errstate(all="ignore")  # the solver checks its own ranges
def solve(
    sums: Sums,
    options: Options,
    given: State | dict[Equation, FloatArray] | None = None,
    free: tuple[Equation, ...] | None = None,
) -> Fit:
    """The one way to a `Fit`. Raises a FitError if there is not even an unconverged one.

    1. Start the mean at its independence fit, and look for separation if that does not settle.
    2. Start the scale and the correlation at constants.
    3. Solve the equations by Fisher scoring. If that fails, try once more in a plainer way.
    4. Add up the slope matrix and the squares of the scores at the solution, for the sandwich.

    For a first fit, `given` has any starting coefficients of the user's. For a refit it is a
    related problem's solution, which replaces step 1, and equations outside `free` stay as they
    are in it.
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


def _first_fit(sums: Sums, options: Options, given: dict[Equation, FloatArray]) -> Fit:
    parts: dict[str, Any] = {
        equation: sums.bases[equation].to_engine(values) for equation, values in given.items()
    }
    # 1. The independence fit.
    response, penalty = sums.settings.response, options.penalty
    guess = start.first_mean(sums, parts.get("mean"))
    state, unsettled = start.independence_fit(sums, guess, penalty)
    if unsettled and not penalty and sums.shape.linear_mean and response.has_free_link:
        if separation := sums.separation(state):
            return _fit_separated(sums, options, separation)
        if response.always_valid and (searched := start.by_line_searches(sums, guess)):
            state, unsettled = searched, False
    fit = _fit_from(sums, replace(state, **parts), options)
    if unsettled:
        return fit
    # A settled independence fit is a yardstick for the result.
    if fit.converged and len(fit.history) > _LONG_WAY:
        return replace(fit, residual_ratio=diagnosis.spurious_root_ratio(sums, state, fit.state))
    if fit.trouble and diagnosis.has_impossible_responses(sums, state):
        cause = "even under independence some responses are all but impossible: check any offset"
        return replace(fit, trouble=f"{fit.trouble}, and {cause}")
    return fit


def _fit_from(
    sums: Sums, state: State, options: Options, free: tuple[Equation, ...] | None = None
) -> Fit:
    """Steps 2 to 4 of `solve`, from a state with a valid mean."""
    free = free or free_equations(sums, options)
    try:
        fit = _fit_in_own_unit(sums, state, options, free)
    except FitError:
        if found := _fit_by_usual_lag(sums, state, options, free, None):
            return found
        raise
    return fit if fit.converged else _fit_by_usual_lag(sums, state, options, free, fit) or fit


def _fit_by_usual_lag(
    sums: Sums, state: State, options: Options, free: tuple[Equation, ...], failed: Fit | None
) -> Fit | None:
    """Another attempt at AR(1), from the solution with the usual lag as the unit of time.

    If visits are a small part of a unit apart, the correlation over one unit may have to move by
    many powers of ten, and a scoring step moves it by about one. The result is None if the unit is
    not to blame. If it is, and this fails too, the `failed` fit or an error says so.
    """
    if not (reference := design_lag(sums, free)):
        return None
    rescaled = RescaledSums(sums, reference.lag)
    try:
        at_lag = _fit_in_own_unit(rescaled, replace(state, corr=None), options, free)
    except FitError:
        return None
    if not at_lag.converged:
        return None
    if reference.groups is not None:
        start = at_lag.state.moved("corr", reference.params_back(at_lag.state["corr"]))
        with suppress(FitError):
            if (fit := _fit_in_own_unit(sums, start, options, free)).converged:
                return fit
    cause = f"{diagnosis.UNIT_OF_TIME}, since visits are usually {reference.lag:.4g} apart"
    if failed:
        return replace(failed, trouble=cause)
    raise FitError(f"The fit broke down: {cause}. {diagnosis.RESCALING}")


def _fit_in_own_unit(sums: Sums, state: State, options: Options, free: tuple[Equation, ...]) -> Fit:
    solution = None
    try:
        # 2. The other starting values.
        state = complete_start(sums, state, options)
        # 3. Fisher scoring.
        solution = solve_equations(sums, state, free, options)
        if not solution.converged and (fit := _second_attempt(sums, state, free, options)):
            return fit
        # 4. The sandwich.
        return _last_usable(sums, solution, free, options)
    except (OutOfRange, Singular):
        cause = (
            diagnosis.trouble(sums, solution, options) if solution else "it could not be started"
        )
        raise FitError(
            f"The fit broke down: {cause or 'the slope matrix is singular at the solution'}, and "
            "no covariance can be computed. The data may say too little about some coefficient. "
            "Try fewer terms, a simpler correlation model or another link."
        ) from None


def _fit_separated(sums: Sums, options: Options, separation: Separation) -> Fit:
    """A few sweeps without extrapolation, for data whose mean has no finite solution.

    Each drives the separated rows further out. Stopping early leaves the slope matrix invertible,
    and the other coefficients usable.
    """
    free, few = free_equations(sums, options), replace(options, maxiter=_SEPARATED_SWEEPS)
    try:
        state = complete_start(sums, start.first_mean(sums), options)
        solution = fisher_scoring(sums, state, free, few, extrapolate_below=0.0)
        fit = _last_usable(sums, solution, free, options)
    except (OutOfRange, Singular):
        message = "The fit broke down, and no covariance can be computed."
        raise SeparatedFitError(message, separation) from None
    except FitError as error:
        raise SeparatedFitError(str(error), separation) from None
    return replace(fit, trouble=diagnosis.SEPARATED, separation=separation)


def _second_attempt(
    sums: Sums, state: State, free: tuple[Equation, ...], options: Options
) -> Fit | None:
    """The root of the textbook iteration, if it reaches one that fits and needs no repair."""
    if sums.settings.odds_ratios:
        return _second_attempt_at_odds_ratios(sums, state, free, options)
    if options.skips_updates or not sums.shape.estimator.retries_plainly:
        return None
    solution = solve_plainly(sums, state, free, options)
    try:
        if not solution.converged or diagnosis.spurious_root_ratio(sums, state, solution.state):
            return None
        fit = _record(sums, solution, free, options)
    except (OutOfRange, Singular):
        return None
    return None if fit.repairs.lifted else fit


def _second_attempt_at_odds_ratios(
    sums: Sums, state: State, free: tuple[Equation, ...], options: Options
) -> Fit | None:
    """The fit without extrapolation, if it converges or shows a log odds ratio to be infinite.

    Such a log odds ratio may step back and forth across its limit while all else has settled.
    """
    solution = fisher_scoring(sums, state, free, options, extrapolate_below=0.0)
    with suppress(OutOfRange, Singular):
        if solution.converged:
            return _record(sums, solution, free, options)
        for sweep in reversed(solution.sweeps[-diagnosis.RECENT :]):
            fit = _record(sums, replace(solution, state=sweep.state), free, options)
            if fit.diverging:
                is_settled = "mean" not in free or sweep.steps["mean"].size <= options.ctol
                return replace(fit, trouble=diagnosis.DIVERGED) if is_settled else fit
    return None


def _last_usable(
    sums: Sums, solution: Solution, free: tuple[Equation, ...], options: Options
) -> Fit:
    """The fit at a solution, or after a failure at the last sweep with an invertible slope matrix.

    Next to a singular one, rounding would decide whether a covariance exists.
    """
    if not solution.converged:
        ended = solution
        for state in (solution.state, *(sweep.state for sweep in solution.sweeps[-2::-1])):
            with suppress(OutOfRange, Singular):
                fit = _record(sums, replace(ended, state=state), free, options)
                if diagnosis.is_well_conditioned(fit.slope):
                    return fit
            ended = replace(solution, breakdown=Singular)
    return _record(sums, solution, free, options)


def _held_rows(sums: Sums, solution: Solution) -> tuple[tuple[float, ...], ...]:
    """The held components as combinations of the user's coefficients, free of rounding."""
    if solution.held is None:
        return ()
    rows = (solution.held @ sums.bases["corr"].inverse).round(9) + 0.0
    return tuple(map(tuple, rows.tolist()))


def _without_structure(state: State) -> State:
    """A history keeps the parameters of a statsmodels structure, and not the structure."""
    if state.cov_struct is None:
        return state
    return replace(state, cov_struct=getattr(state.cov_struct, "dep_params", None))


def _record(sums: Sums, solution: Solution, free: tuple[Equation, ...], options: Options) -> Fit:
    """The `Fit` at the solution's state. Raises `Singular` if it has no sandwich."""
    state, estimator = solution.state, sums.shape.estimator
    diagnosis.refuse_crossing(sums, state)
    # A statsmodels structure keeps the parameters of its last update, as it does there.
    ddof, update_corr = options.ddof(sums, state), state.cov_struct is None
    state = estimator.update(sums, state, ddof, options.scale, update_corr)
    state, totals = repaired_totals(sums, state, free)
    history = tuple(
        Iterate(
            _without_structure(sweep.state),
            sweep.steps[free[0]].score,
            sweep.size,
            min(step.length for step in sweep.steps.values()),
        )
        for sweep in solution.sweeps
    )
    fit = Fit(
        state,
        free,
        sums.bases,
        options,
        totals.slope,
        invert(totals.slope),
        totals.meat,
        sums.n_clusters,
        totals.scale / sums.shape.n_rows,
        Repairs(totals.lifted, totals.indefinite),
        history,
        diagnosis.trouble(sums, solution, options),
        held=_held_rows(sums, solution),
    )
    if not np.isfinite(fit.sandwich).all():
        raise Singular
    if "corr" in free:
        at = fit.slices["corr"]
        if diverging := estimator.diverging(sums, state, fit.slope[at, at], fit.converged):
            trouble = fit.trouble or diagnosis.DIVERGED
            return replace(fit, trouble=trouble, diverging=tuple(diverging))
        if fit.converged and diagnosis.has_corr_on_edge(sums, state):
            return replace(fit, trouble=diagnosis.CORR_ON_EDGE)
    return fit
