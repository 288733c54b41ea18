"""Fitting from start to sandwich, and the frozen record of the result."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from statsmodels.genmod import families

from gee3._engine.algebra.basis import Basis
from gee3._engine.algebra.inverses import Repairs
from gee3._engine.algebra.linalg import invert, symmetric
from gee3._engine.algebra.signals import Indefinite, OutOfRange, Singular
from gee3._engine.algebra.threads import one_thread
from gee3._engine.equations.batch import Batch
from gee3._engine.equations.joint import joint_of
from gee3._engine.equations.moments import moment_share
from gee3._engine.equations.problem import Problem
from gee3._engine.equations.state import State
from gee3._engine.equations.sums import Separation, Sums
from gee3._engine.equations.terms import correlation_inverse, is_valid, mean_terms, scale_rows
from gee3._engine.equations.weights import weighted
from gee3._engine.solve import start
from gee3._engine.solve.crossing import refuse_crossing
from gee3._engine.solve.solver import (
    EIGENVALUE_FLOOR,
    Options,
    Solution,
    solve_equations,
    solve_plainly,
)
from gee3._engine.solve.step import Penalty
from gee3._errors import FitError
from gee3._types import EQUATION_WORDS, Equation, FloatArray

_UNIT_SCALE_FAMILIES = (families.Binomial, families.Poisson, families.NegativeBinomial)
_SEPARATED_SWEEPS = 14
# A fit that took more sweeps than this is checked for having wandered off.
_LONG_WAY = 12
_REMOTE = 5.0


class Breakdown(FitError):
    """A fit of separated data broke down."""

    def __init__(self, message: str, separation: Separation | None = None) -> None:
        super().__init__(message)
        self.separation = separation


class Iterate(NamedTuple):
    """One sweep: the coefficients after it, the mean's score before it, and its largest step."""

    state: State
    score: FloatArray
    size: float
    share: float


@dataclass(frozen=True)
class Fit:
    """A solved problem. It holds no rows.

    free : the equations that were solved, and that `slope`, `bread` and `meat` stack.
    trouble : why the solver did not converge, or None if it did.
    separation : what keeps the mean from having a finite solution.
    remoteness : if the root may be spurious, its squared Pearson residuals over the start's.
    diverging : the third equation's coefficients that have no finite solution.
    """

    state: State
    free: tuple[Equation, ...]
    bases: dict[Equation, Basis]
    options: Options
    slope: FloatArray
    bread: FloatArray
    meat: FloatArray
    n_clusters: int
    average_scale: float
    repairs: Repairs
    history: tuple[Iterate, ...]
    trouble: str | None
    separation: Separation | None = None
    remoteness: float | None = None
    diverging: tuple[int, ...] = ()

    @property
    def converged(self) -> bool:
        return self.trouble is None

    @cached_property
    def slices(self) -> dict[Equation, slice]:
        """Where each free equation lies in the engine's joint coefficients."""
        return self.state.slices(self.free)

    @cached_property
    def basis(self) -> Basis:
        """From the engine's joint coefficients to the user's."""
        return Basis.joint([self.bases[equation] for equation in self.free])

    @cached_property
    def sandwich(self) -> FloatArray:
        """Yan and Fine's covariance, in the engine's coordinates."""
        return symmetric(self.bread @ self.meat @ self.bread.T)

    def params(self, equation: Equation) -> FloatArray:
        """One equation's coefficients, in the user's coordinates."""
        return self.bases[equation].to_user(self.state[equation])


class Totals(NamedTuple):
    slope: FloatArray
    meat: FloatArray
    score: FloatArray
    scale: float
    lifted: int
    indefinite: int


def _totals(batch: Batch, state: State, free: tuple[Equation, ...]) -> Totals:
    joint = joint_of(batch, state, free)
    scores = joint.scores()
    inverse = joint.terms["mean"].inverse if "mean" in free else correlation_inverse(batch, state)
    scale = float(scale_rows(batch, state).phi.mean()) * len(batch.endog)
    return Totals(joint.slope(), scores.T @ scores, scores.sum(axis=0), scale, *inverse.repairs)


def totals(problem: Sums, state: State, free: tuple[Equation, ...]) -> Totals:
    """The joint slope, meat and score at any state, as a score test needs them."""
    sums = problem.total(_totals, state, free)
    meat = problem.adjusted_meat(state, free)
    return sums if meat is None else sums._replace(meat=meat)


def repaired_totals(
    problem: Sums, state: State, free: tuple[Equation, ...]
) -> tuple[State, Totals]:
    """As `totals`, with repairs switched on in the state if some matrix is indefinite."""
    try:
        return state, totals(problem, state, free)
    except Indefinite:
        state = replace(state, floor=EIGENVALUE_FLOOR)
        return state, totals(problem, state, free)


def cluster_scores(problem: Problem, state: State, free: tuple[Equation, ...]) -> FloatArray:
    return problem.cluster_scores(state, free)


def resolve_scale(problem: Sums, options: Options) -> Options:
    """Under statsmodels' conventions, some families have a fixed scale of 1."""
    settings = problem.settings
    unit = isinstance(settings.response.family, _UNIT_SCALE_FAMILIES)
    is_default = options.scale is None and not options.pearson_scale
    if settings.odds_ratios or (is_default and settings.estimator == "statsmodels" and unit):
        return replace(options, scale=1.0)
    return options


def free_equations(problem: Sums, options: Options) -> tuple[Equation, ...]:
    """The equations that have coefficients to solve for."""
    return problem.shape.association.equations(problem.shape, options.scale is not None)


def complete_start(problem: Sums, state: State, options: Options) -> State:
    """Fill in whatever a starting state lacks beyond the mean."""
    free = free_equations(problem, options)
    if options.scale is not None:
        state = replace(state, scale=None, constant=options.scale)
    if "scale" in free and (state.scale is None or not is_valid(problem, state, "scale")):
        state = start.first_scale(problem, state)
    return problem.shape.association.start(problem, state, options.ddof(problem), options.scale)


def _trouble(solution: Solution, options: Options) -> str | None:
    if solution.converged:
        return None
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
    state, association = solution.state, problem.shape.association
    refuse_crossing(problem, state)
    # A statsmodels structure keeps the parameters of its last update, as it does there.
    ddof, update_corr = options.ddof(problem), state.cov_struct is None
    state = association.update(problem, state, ddof, options.scale, update_corr)
    state, sums = repaired_totals(problem, state, free)
    history = tuple(
        Iterate(
            replace(result.state, cov_struct=getattr(result.state.cov_struct, "dep_params", None)),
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
        _trouble(solution, options),
    )
    if not np.isfinite(fit.sandwich).all():
        raise Singular
    if "corr" in free:
        at = fit.slices["corr"]
        if diverging := association.diverging(problem, state, fit.slope[at, at], fit.converged):
            trouble = fit.trouble or "an odds ratio has no finite solution"
            return replace(fit, trouble=trouble, diverging=tuple(diverging))
    return fit


def _second_attempt(
    problem: Sums, state: State, free: tuple[Equation, ...], options: Options
) -> Fit | None:
    """The root of the textbook iteration, if it reaches one whose matrices need no repair."""
    lags = options.params_niter > 1 or options.first_dep_update
    if lags or not problem.shape.association.retries_plainly:
        return None
    solution = solve_plainly(problem, state, free, options)
    if not solution.converged:
        return None
    try:
        fit = _finish(problem, solution, free, options)
    except (OutOfRange, Singular):
        return None
    return None if fit.repairs.lifted else fit


@np.errstate(all="ignore")  # the solver checks its own ranges
def fit_from(
    problem: Sums, state: State, options: Options, free: tuple[Equation, ...] | None = None
) -> Fit:
    """Solve from a state with a valid mean. Equations outside `free` stay as they are in it."""
    options = resolve_scale(problem, options)
    free = free or free_equations(problem, options)
    solution = None
    try:
        state = complete_start(problem, state, options)
        solution = solve_equations(problem, state, free, options)
        # Moments are the textbook method, so they take its root wherever that needs no repair.
        is_repaired = solution.state.floor and problem.settings.estimator == "moments"
        if (is_repaired or not solution.converged) and (
            fit := _second_attempt(problem, state, free, options)
        ):
            return fit
        return _finish(problem, solution, free, options)
    except (OutOfRange, Singular):
        cause = _trouble(solution, options) if solution else "it could not be started"
        raise FitError(
            f"The fit broke down: {cause or 'the slope matrix is singular at the solution'}, and "
            "no covariance can be computed. The data may say too little about some coefficient. "
            "Try fewer terms, a simpler correlation model or another link."
        ) from None


@np.errstate(all="ignore")
def fit_separated(problem: Sums, options: Options) -> Fit:
    """A few plain sweeps, for data whose mean has no finite solution.

    Each drives the separated rows further out. Stopping early leaves the slope invertible, and
    the other coefficients usable.
    """
    options = resolve_scale(problem, options)
    free, few = free_equations(problem, options), replace(options, maxiter=_SEPARATED_SWEEPS)
    try:
        state = complete_start(problem, start.first_mean(problem), options)
        solution = solve_equations(problem, state, free, few, accelerate=False)
        fit = _finish(problem, solution, free, options)
    except (OutOfRange, Singular):
        raise FitError("The fit broke down, and no covariance can be computed.") from None
    return replace(fit, trouble="under separation there is no finite solution")


@np.errstate(all="ignore")
def first_state(
    problem: Sums, mean: FloatArray | None = None, penalty: Penalty | None = None
) -> tuple[State, bool]:
    """The start of a fresh fit, and whether its mean seems to run off to infinity.

    `mean`, in the engine's coordinates, replaces the search for a first valid point.
    """
    if mean is None and problem.shape.mean_start is not None:
        mean = problem.bases["mean"].to_engine(problem.shape.mean_start)
    if mean is None:
        return start.independence_fit(problem, start.first_mean(problem), penalty)
    if not is_valid(problem, State(mean), "mean"):
        raise FitError(
            "The starting values give some row a mean outside the family's range, or no finite "
            "mean. Pass others, or leave start_params out."
        )
    return start.independence_fit(problem, State(mean), penalty)


def _pearson_squares(batch: Batch, params: FloatArray) -> float:
    if batch.settings.categories:
        terms = mean_terms(batch, State(params))
        return float(weighted(terms.resid, terms.weights) @ terms.resid)
    return moment_share(batch, params).squares


def _first_fit(problem: Sums, options: Options, given: dict[Equation, FloatArray]) -> Fit:
    parts: dict[str, Any] = {
        equation: problem.bases[equation].to_engine(values) for equation, values in given.items()
    }
    state, unsettled = first_state(problem, parts.get("mean"), options.penalty)
    can_separate = problem.shape.linear_mean and problem.settings.response.has_free_link
    if unsettled and can_separate and (separation := problem.separation(state)):
        try:
            return replace(fit_separated(problem, options), separation=separation)
        except FitError as error:
            raise Breakdown(str(error), separation) from None
    fit = fit_from(problem, replace(state, **parts), options)
    if fit.converged and not unsettled and len(fit.history) > _LONG_WAY:
        # The equations can have roots that describe the data far worse than the start did.
        before, after = (problem.total(_pearson_squares, at.mean) for at in (state, fit.state))
        if after > _REMOTE * before:
            return replace(fit, remoteness=after / before)
    return fit


@np.errstate(all="ignore")  # the solver checks its own ranges
def solve(
    sums: Sums,
    options: Options,
    start: State | dict[Equation, FloatArray] | None = None,
    free: tuple[Equation, ...] | None = None,
) -> Fit:
    """The one way to a `Fit`. Raises a FitError if there is not even an unconverged one.

    For a first fit, `start` has any coefficients that the user gave. For a refit it is a related
    problem's solution, and equations outside `free` stay as they are in it.
    """
    with one_thread(sums.shape.single_threaded):
        if not isinstance(start, State):
            return _first_fit(sums, options, start or {})
        state = replace(start, floor=0.0)
        if not is_valid(sums, state, "mean"):
            state = replace(state, mean=first_state(sums, None, options.penalty)[0].mean)
        return fit_from(sums, state, options, free)


def refit(
    problem: Sums, state: State, options: Options, free: tuple[Equation, ...] | None = None
) -> Fit:
    return solve(problem, options, state, free)
