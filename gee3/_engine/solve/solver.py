"""Fisher scoring, one equation after another, until no step is larger than the tolerance."""

from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np

from gee3._engine.algebra.linalg import Indefinite, OutOfRange, Singular
from gee3._engine.equations.state import State, Step
from gee3._engine.equations.sums import Sums
from gee3._engine.solve.acceleration import Accelerator
from gee3._engine.solve.penalties import Penalty
from gee3._engine.solve.stepper import Stepper
from gee3._engine.structures.base import UNREPAIRED
from gee3._progress import progress
from gee3._types import Equation

# Once some R is indefinite, every eigenvalue below this is lifted to it. Lifting only the
# negative ones would leave nearly singular neighbours with enormous weights.
EIGENVALUE_FLOOR = 0.05
SINGULAR_SLOPE = "a slope matrix became singular"
# Repairs are switched off again at most this often, which ends a cycle across the boundary.
_RELEASES = 4
# Sweeps whose steps shrink more slowly than this are accelerated.
_SLOW = 0.3
# Faster ones are too, if they are this small and yet shrink no faster than this.
_NEAR, _STEADY = 0.1, 0.02


@dataclass(frozen=True)
class Options:
    """How to solve; the names are those of ``GEE3.fit``."""

    maxiter: int = 60
    ctol: float = 1e-6
    params_niter: int = 1
    first_dep_update: int = 0
    ddof_scale: float | None = None
    scale: float | None = None
    pearson_scale: bool = False  # scale="X2": estimate it even where statsmodels would not
    penalty: Penalty | None = None

    def ddof(self, problem: Sums, state: State | None = None) -> float:
        """The degrees of freedom that moment estimates lose to the mean."""
        if self.ddof_scale is not None:
            return self.ddof_scale
        if self.penalty and state:
            return self.penalty.n_coefficients(problem, state)
        return problem.bases["mean"].size


class Sweep(NamedTuple):
    """One step of each equation."""

    state: State
    steps: dict[Equation, Step]

    @property
    def size(self) -> float:
        return max([step.size for step in self.steps.values()])

    @property
    def shortened(self) -> bool:
        return any(step.share < 1 for step in self.steps.values())


@dataclass
class Solution:
    """Where the solver ended, and how it got there. `breakdown` is why it could not go on."""

    state: State
    converged: bool = False
    sweeps: list[Sweep] = field(default_factory=list)
    breakdown: str | None = None


def sweep(
    problem: Sums,
    state: State,
    order: tuple[Equation, ...],
    options: Options,
    update_corr: bool = True,
    previous: dict[Equation, Step] | None = None,
    stepper: Stepper | None = None,
) -> Sweep:
    """Update the moment estimates, if any, and then step the equations in the given order.

    Given the `previous` steps, it stops as soon as every equation's latest one is below `ctol`.
    """
    association, stepper = problem.shape.estimator, stepper or Stepper(problem, options.penalty)
    ddof = options.ddof(problem, state)
    state = association.update(problem, state, ddof, options.scale, update_corr)
    order = tuple(equation for equation in order if update_corr or equation != "corr")
    steps: dict[Equation, Step] = {}
    for equation in order:
        if equation in steps:
            continue
        if association.steps_together and equation != "mean":
            steps |= association.step(problem, state, tuple(e for e in order if e != "mean"))
            stepper.moved(steps[equation])
        else:
            try:
                steps[equation] = stepper.step(state, equation)
            except Indefinite:
                repairing = replace(state, floor=EIGENVALUE_FLOOR)
                steps[equation] = stepper.step(repairing, equation)
        state = steps[equation].state
        if previous and all(step.size <= options.ctol for step in (previous | steps).values()):
            return Sweep(state, previous | steps)
    return Sweep(state, steps)


def _order(free: tuple[Equation, ...]) -> tuple[Equation, ...]:
    # The start is the mean's best fit so far, so the other equations move first.
    return (*free[1:], free[0]) if free[0] == "mean" else free


def _sweeps(options: Options) -> Iterator[int]:
    # The bar has no total, since few fits come near `maxiter`.
    return progress(iter(range(options.maxiter)), "Fitting")


class _Iteration:
    """The solver's memory between sweeps."""

    def __init__(
        self, problem: Sums, free: tuple[Equation, ...], options: Options, accelerate: bool
    ) -> None:
        self.problem, self.free, self.options = problem, free, options
        self.order = _order(free)
        self.accelerator = Accelerator()
        lags = options.params_niter > 1 or options.first_dep_update > 0
        self.stepper = Stepper(problem, options.penalty, not lags, options.ctol)
        self.accelerate, self.slow = accelerate, False
        self.releases = 0
        self.last: Sweep | None = None
        self.extrapolated = False

    def sweep_from(self, state: State, update_corr: bool) -> tuple[State, Sweep]:
        """Sweep, or go back to the last plain point if an extrapolation made things worse."""
        if self.extrapolated and self.last:
            try:
                stepper = None if self.slow else self.stepper
                self.stepper.begin_sweep(None if self.slow else self.last.size)
                result = sweep(
                    self.problem, state, self.order, self.options, update_corr, None, stepper
                )
                if result.size < 2 * self.last.size:
                    return state, result
            except (OutOfRange, Singular):
                pass
            self.accelerator.forget()
            state = self.last.state
        last, previous = self.last, None
        if last and state is last.state and len(last.steps) == len(self.free) and not state.floor:
            previous = last.steps
        self.stepper.begin_sweep(last.size if last and not self.slow else None)
        return state, sweep(
            self.problem, state, self.order, self.options, update_corr, previous, self.stepper
        )

    def can_release(self, result: Sweep) -> bool:
        """Whether repairs are on although no matrix is indefinite any more."""
        needless = "mean" not in result.steps or not result.steps["mean"].indefinite
        return bool(result.state.floor) and needless and self.releases < _RELEASES

    def next_state(self, start: State, result: Sweep, count: int) -> State:
        previous, self.last, self.extrapolated = self.last, result, False
        state = result.state
        if self.can_release(result):
            self.releases += 1
            self.accelerator.forget()
            self.last = None
            return replace(state, floor=0.0)
        if len(result.steps) < len(self.free) or result.shortened or start.floor != state.floor:
            self.accelerator.forget()
            return state
        self.accelerator.record(start.vector(self.free), state.vector(self.free))
        size, before = result.size, previous.size if previous else 0.0
        rate = size / before if before else 0.0
        self.slow |= count >= 3 and rate > _SLOW
        is_steady = count >= 2 and rate > _STEADY and self.options.ctol / rate < size < _NEAR
        if self.accelerate and (self.slow or (is_steady and not state.floor)):
            metric = np.concatenate([result.steps[equation].metric for equation in self.free])
            proposal = self.accelerator.propose(metric)
            if proposal is not None:
                self.extrapolated = True
                return state.with_vector(self.free, proposal)
        return state


def solve_equations(
    problem: Sums,
    state: State,
    free: tuple[Equation, ...],
    options: Options,
    accelerate: bool = True,
) -> Solution:
    """Solve the equations in `free` from a valid state; the others stay where they are."""
    solution, iteration = Solution(state), _Iteration(problem, free, options, accelerate)
    for count in _sweeps(options):
        update_corr = "mean" not in free or (
            count >= options.first_dep_update and count % options.params_niter == 0
        )
        try:
            start, result = iteration.sweep_from(state, update_corr)
        except (OutOfRange, Singular) as signal:
            solution.breakdown = (
                SINGULAR_SLOPE
                if isinstance(signal, Singular)
                else "the fitted values left their valid range"
            )
            if len(solution.sweeps) > 1:
                solution.state = solution.sweeps[-2].state
            break
        solution.sweeps.append(result)
        solution.state = result.state
        if update_corr and result.size <= options.ctol and not iteration.can_release(result):
            solution.converged = True
            break
        state = iteration.next_state(start, result, count)
    return solution


def solve_plainly(
    problem: Sums, state: State, free: tuple[Equation, ...], options: Options
) -> Solution:
    """The textbook iteration: full steps, through indefinite matrices if need be.

    Repairs can trap the solver where this passes on to a root that needs none.
    """
    solution, state = Solution(state), replace(state, floor=UNREPAIRED)
    for _ in _sweeps(options):
        try:
            result = sweep(problem, state, _order(free), options)
        except (OutOfRange, Singular):
            break
        solution.sweeps.append(result)
        state = result.state
        if result.size <= options.ctol:
            solution.state, solution.converged = replace(state, floor=0.0), True
            break
    return solution
