"""Fitting from start to sandwich, and the frozen record of the result."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from statsmodels.genmod import families

from gee3._engine.algebra.basis import Basis
from gee3._engine.algebra.inverses import Repairs
from gee3._engine.algebra.linalg import invert, symmetric
from gee3._engine.algebra.signals import Indefinite, OutOfRange, Singular
from gee3._engine.equations import foreign
from gee3._engine.equations.batch import Batch
from gee3._engine.equations.joint import Joint
from gee3._engine.equations.moments import update_by_moments
from gee3._engine.equations.problem import Problem, Sums
from gee3._engine.equations.state import State
from gee3._engine.equations.terms import correlation_inverse, scale_rows
from gee3._engine.solve import start
from gee3._engine.solve.solver import (
    EIGENVALUE_FLOOR,
    Options,
    Solution,
    solve_equations,
    solve_plainly,
)
from gee3._errors import FitError
from gee3._types import EQUATION_WORDS, Equation, FloatArray

_UNIT_SCALE_FAMILIES = (families.Binomial, families.Poisson, families.NegativeBinomial)
_SEPARATED_SWEEPS = 14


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
    joint = Joint(batch, state, free)
    scores = joint.scores()
    inverse = joint.terms["mean"].inverse if "mean" in free else correlation_inverse(batch, state)
    scale = float(scale_rows(batch, state).phi.mean()) * len(batch.endog)
    return Totals(joint.slope(), scores.T @ scores, scores.sum(axis=0), scale, *inverse.repairs)


def totals(problem: Sums, state: State, free: tuple[Equation, ...]) -> Totals:
    """The joint slope, meat and score at any state, as a score test needs them."""
    sums = problem.total(_totals, state, free)
    if isinstance(problem, Problem) and problem.design.nuisance_scores is not None:
        scores = cluster_scores(problem, state, free)
        sums = sums._replace(meat=scores.T @ scores)
    return sums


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
    """(clusters, parameters): the scores, less their regression on those of a weights model."""

    def scores_of(part: Problem) -> FloatArray:
        return part.per_cluster(lambda batch: Joint(batch, state, free).scores())

    scores, design = scores_of(problem), problem.design
    if design.nuisance_scores is None:
        return scores
    slope = design.nuisance_slope(scores, lambda other: scores_of(Problem(other, problem.bases)))
    return scores - design.nuisance_scores @ slope


def resolve_scale(problem: Sums, options: Options) -> Options:
    """Under statsmodels' conventions, some families have a fixed scale of 1."""
    settings = problem.settings
    unit = isinstance(settings.response.family, _UNIT_SCALE_FAMILIES)
    is_default = options.scale is None and not options.pearson_scale
    if is_default and settings.estimator == "statsmodels" and unit:
        return replace(options, scale=1.0)
    return options


def free_equations(problem: Sums, options: Options) -> tuple[Equation, ...]:
    """The equations that have coefficients to solve for."""
    if problem.settings.estimator != "equations":
        return ("mean",)
    scale: tuple[Equation, ...] = ("scale",) if options.scale is None else ()
    corr: tuple[Equation, ...] = ("corr",) if problem.bases["corr"].size else ()
    return ("mean", *scale, *corr)


def complete_start(problem: Sums, state: State, options: Options) -> State:
    """Fill in whatever a starting state lacks beyond the mean."""
    free = free_equations(problem, options)
    if options.scale is not None:
        state = replace(state, scale=None, constant=options.scale)
    if "scale" in free and (state.scale is None or not start.is_valid(problem, state, "scale")):
        state = start.first_scale(problem, state)
    if "corr" in free and (state.corr is None or not start.is_valid(problem, state, "corr")):
        state = start.first_corr(problem, state)
    if state.corr is None and problem.curve:
        state = replace(state, corr=np.zeros(problem.bases["corr"].size))
    if isinstance(problem, Problem) and problem.design.foreign:
        params, ddof = problem.bases["mean"].to_user(state.mean), options.ddof(problem)
        attached = foreign.attach(problem.design, params, ddof, options.scale)
        state = replace(state, cov_struct=attached)
    return state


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
    state = solution.state
    if problem.settings.estimator != "equations":
        state = update_by_moments(
            problem, state, options.ddof(problem), options.scale, state.cov_struct is None
        )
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
        sums.scale / problem.n_rows,
        Repairs(sums.lifted, sums.indefinite),
        history,
        _trouble(solution, options),
    )
    if not np.isfinite(fit.sandwich).all():
        raise Singular
    return fit


def _second_attempt(
    problem: Sums, state: State, free: tuple[Equation, ...], options: Options
) -> Fit | None:
    """The root of the textbook iteration, if it reaches one whose matrices need no repair."""
    if state.cov_struct is not None or options.params_niter > 1 or options.first_dep_update:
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
def first_state(problem: Sums, mean: FloatArray | None = None) -> tuple[State, bool]:
    """The start of a fresh fit, and whether its mean seems to run off to infinity.

    `mean`, in the engine's coordinates, replaces the search for a first valid point.
    """
    if mean is None and problem.mean_start is not None:
        mean = problem.bases["mean"].to_engine(problem.mean_start)
    if mean is None:
        return start.independence_fit(problem, start.first_mean(problem))
    if not start.is_valid(problem, State(mean), "mean"):
        raise FitError(
            "The starting values give some row a mean outside the family's range, or no finite "
            "mean. Pass others, or leave start_params out."
        )
    return start.independence_fit(problem, State(mean))


def refit(
    problem: Sums, state: State, options: Options, free: tuple[Equation, ...] | None = None
) -> Fit:
    """Fit a related problem from another's solution, or afresh if that is not valid here."""
    state = replace(state, floor=0.0)
    if not start.is_valid(problem, state, "mean"):
        state = replace(state, mean=first_state(problem)[0].mean)
    return fit_from(problem, state, options, free)
