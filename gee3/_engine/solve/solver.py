"""Fisher scoring for the three estimating equations. Start reading at `fisher_scoring`."""

from collections.abc import Iterator
from copy import copy
from dataclasses import dataclass, field, replace
from itertools import combinations
from typing import NamedTuple

import numpy as np
from scipy.linalg import lapack

from gee3._engine.algebra.linalg import Indefinite, OutOfRange, Singular, all_finite
from gee3._engine.equations.state import State, Step
from gee3._engine.equations.sums import Sums
from gee3._engine.estimators.gaussian import variance_components
from gee3._engine.solve.penalties import Penalty
from gee3._engine.solve.step import Stepper
from gee3._engine.structures.base import UNREPAIRED
from gee3._progress import progress
from gee3._types import Equation, FloatArray

# Once some R is indefinite, every eigenvalue below this is lifted to it. Lifting only the
# negative ones would leave nearly singular neighbours with enormous weights.
EIGENVALUE_FLOOR = 0.05
# Repairs are switched off again at most this often, which ends a cycle across the boundary.
_RELEASES = 4
# Sweeps are extrapolated if each one's size is more than this fraction of the last.
_SLOW = 0.3
# So are those that are smaller than the first number, and shrink no faster than the second.
_NEAR, _STEADY = 0.1, 0.02
# An extrapolation uses this many earlier sweeps, and goes at most so many times as far as one.
_MEMORY, _REACH = 4, 30.0
# Each set of components costs a fit, so models with more than this many are not held.
_MOST_COMPONENTS = 6
# A held component's score may be this many of its standard deviations above 0.
_HELD_SCORE = 1e-3
# With components held, only sweeps this small are extrapolated, lest a jump pass the maximum.
_HELD_NEAR = 1e-2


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

    @property
    def skips_updates(self) -> bool:
        """Whether some sweeps leave the correlation as it is."""
        return self.params_niter > 1 or self.first_dep_update > 0

    def ddof(self, sums: Sums, state: State | None = None) -> float:
        """The degrees of freedom that moment estimates lose to the mean."""
        if self.ddof_scale is not None:
            return self.ddof_scale
        if self.penalty and state:
            return self.penalty.n_coefficients(sums, state)
        return sums.bases["mean"].size


class Sweep(NamedTuple):
    """One step of each equation, and the state after them."""

    state: State
    steps: dict[Equation, Step]

    @property
    def size(self) -> float:
        return max([step.size for step in self.steps.values()])

    @property
    def shortened(self) -> bool:
        return any(step.length < 1 for step in self.steps.values())


@dataclass
class Solution:
    """Where the solver ended, and how it got there.

    breakdown : the class of the exception that kept it from going on, if any did.
    held : the variance components held at 0, as rows in the engine's coordinates.
    """

    state: State
    converged: bool = False
    sweeps: list[Sweep] = field(default_factory=list)
    breakdown: type[Exception] | None = None
    held: FloatArray | None = None


def fisher_scoring(
    sums: Sums,
    state: State,
    free: tuple[Equation, ...],
    options: Options,
    extrapolate_below: float = np.inf,
) -> Solution:
    """Solve the equations in `free` from a valid state. The others stay where they are.

    This is the algorithm of Yan and Fine (2004), as Xu et al. (2024) give it after equation 5, but
    with the mean last. Each equation has its score U, and its diagonal block D' inv(V) D of the
    slope matrix: A, C and F in their Appendix A. A sweep is:

    1. Update whatever is estimated by moments, at the current mean.
    2. Step the scale: lambda += inv(C) U2.
    3. Step the correlation: gamma += inv(F) U3. The Gaussian estimators take 2 and 3 together.
    4. Step the mean: beta += inv(A) U1. An indefinite R is repaired for this step.

    The mean comes last because the start is its independence fit. Every step is halved until it
    can be trusted (`scoring_step`). After each sweep:

    5. Stop if no step was larger than `ctol`, in standard errors.
    6. If the sweeps shrink slowly, extrapolate from the last few, once they are smaller than
       `extrapolate_below`.

    The halving, the repairs and the extrapolation are gee3's own additions.
    """
    solution, iteration = Solution(state), _Iteration(sums, free, options, extrapolate_below)
    for count in _counts(options):
        update_corr = "mean" not in free or (
            count >= options.first_dep_update and count % options.params_niter == 0
        )
        # 1 to 4. The sweep.
        try:
            start, result = iteration.sweep_from(state, update_corr)
        except (OutOfRange, Singular) as signal:
            solution.breakdown = type(signal)
            if len(solution.sweeps) > 1:
                solution.state = solution.sweeps[-2].state
            break
        solution.sweeps.append(result)
        solution.state = result.state
        # 5. The test of convergence.
        if update_corr and result.size <= options.ctol and not iteration.can_release(result):
            solution.converged = True
            break
        # 6. Extrapolation.
        state = iteration.next_state(start, result, count)
    return solution


def sweep(
    sums: Sums,
    state: State,
    order: tuple[Equation, ...],
    options: Options,
    update_corr: bool = True,
    previous: dict[Equation, Step] | None = None,
    stepper: Stepper | None = None,
) -> Sweep:
    """Steps 1 to 4 of `fisher_scoring`, with the equations in the given order.

    Given the `previous` steps, it stops as soon as every equation's latest one is below `ctol`.
    """
    estimator, stepper = sums.shape.estimator, stepper or Stepper(sums, options.penalty)
    # 1. Moment estimates.
    state = estimator.update(sums, state, options.ddof(sums, state), options.scale, update_corr)
    order = tuple(equation for equation in order if update_corr or equation != "corr")
    steps: dict[Equation, Step] = {}
    for equation in order:
        if equation in steps:
            continue
        if estimator.steps_together and equation != "mean":
            # 2 and 3 in one step.
            steps |= stepper.step_together(state, tuple(name for name in order if name != "mean"))
        else:
            # 2, 3 or 4.
            try:
                steps[equation] = stepper.step(state, equation)
            except Indefinite:
                repairing = replace(state, floor=EIGENVALUE_FLOOR)
                steps[equation] = stepper.step(repairing, equation)
        state = steps[equation].state
        if previous and all(step.size <= options.ctol for step in (previous | steps).values()):
            return Sweep(state, previous | steps)
    return Sweep(state, steps)


def _mean_last(free: tuple[Equation, ...]) -> tuple[Equation, ...]:
    return (*free[1:], free[0]) if free[0] == "mean" else free


def _counts(options: Options) -> Iterator[int]:
    # The progress bar has no total, since few fits come near `maxiter`.
    return progress(iter(range(options.maxiter)), "Fitting")


class _Extrapolation:
    """Anderson's acceleration of a fixed-point iteration, for sweeps that crawl or cycle."""

    def __init__(self) -> None:
        self.starts: list[FloatArray] = []
        self.ends: list[FloatArray] = []

    def record(self, start: FloatArray, end: FloatArray) -> None:
        self.starts = [*self.starts[-_MEMORY:], start]
        self.ends = [*self.ends[-_MEMORY:], end]

    def forget(self) -> None:
        self.starts, self.ends = [], []

    def propose(self, metric: FloatArray) -> FloatArray | None:
        """The combination of recent sweeps' ends whose moves cancel best, by least squares.

        `metric` frees the moves of units.
        """
        if len(self.starts) < 2:
            return None
        depth = min(len(metric) + 1, len(self.starts))
        ends = np.array(self.ends[-depth:])
        moves = (ends - self.starts[-depth:]) * metric
        if not all_finite(moves):
            return None
        last = moves[-1]
        # As np.linalg.lstsq, whose checks would cost more than a small sweep saves.
        mix = lapack.dgelss((moves[1:] - moves[:-1]).T, last, cond=1e-8)[1][: depth - 1]
        jump = mix @ (ends[:-1] - ends[1:])
        length, limit = float(np.square(jump) @ np.square(metric)), _REACH**2 * float(last @ last)
        return ends[-1] + (jump if length <= limit else jump * (limit / length) ** 0.5)


class _Iteration:
    """What the solver remembers between sweeps."""

    def __init__(
        self, sums: Sums, free: tuple[Equation, ...], options: Options, extrapolate_below: float
    ) -> None:
        self.sums, self.free, self.options = sums, free, options
        self.order = _mean_last(free)
        self.extrapolation = _Extrapolation()
        self.stepper = Stepper(sums, options.penalty, not options.skips_updates, options.ctol)
        self.extrapolate_below, self.slow = extrapolate_below, False
        self.releases = 0
        self.last: Sweep | None = None
        self.extrapolated = False

    def sweep_from(self, state: State, update_corr: bool) -> tuple[State, Sweep]:
        """A sweep and its start. An extrapolation that made things worse is taken back."""
        if self.extrapolated and self.last:
            try:
                stepper = None if self.slow else self.stepper
                self.stepper.begin_sweep(None if self.slow else self.last.size)
                result = sweep(
                    self.sums, state, self.order, self.options, update_corr, None, stepper
                )
                if result.size < 2 * self.last.size:
                    return state, result
            except (OutOfRange, Singular):
                pass
            self.extrapolation.forget()
            state = self.last.state
        last, previous = self.last, None
        if last and state is last.state and len(last.steps) == len(self.free) and not state.floor:
            previous = last.steps
        self.stepper.begin_sweep(last.size if last and not self.slow else None)
        return state, sweep(
            self.sums, state, self.order, self.options, update_corr, previous, self.stepper
        )

    def can_release(self, result: Sweep) -> bool:
        """Whether repairs are on although no matrix is indefinite any more."""
        needless = "mean" not in result.steps or not result.steps["mean"].indefinite
        return bool(result.state.floor) and needless and self.releases < _RELEASES

    def next_state(self, start: State, result: Sweep, count: int) -> State:
        """Where the next sweep starts: at the end of this one, or at an extrapolation."""
        previous, self.last, self.extrapolated = self.last, result, False
        state = result.state
        if self.can_release(result):
            self.releases += 1
            self.extrapolation.forget()
            self.last = None
            return replace(state, floor=0.0)
        # Only whole, unshortened sweeps under the same repairs are steps of one iteration.
        if len(result.steps) < len(self.free) or result.shortened or start.floor != state.floor:
            self.extrapolation.forget()
            return state
        self.extrapolation.record(start.vector(self.free), state.vector(self.free))
        size, before = result.size, previous.size if previous else 0.0
        rate = size / before if before else 0.0
        self.slow |= count >= 3 and rate > _SLOW
        is_steady = count >= 2 and rate > _STEADY and self.options.ctol / rate < size < _NEAR
        if size < self.extrapolate_below and (self.slow or (is_steady and not state.floor)):
            metric = np.concatenate([result.steps[equation].metric for equation in self.free])
            proposal = self.extrapolation.propose(metric)
            if proposal is not None:
                self.extrapolated = True
                return state.with_vector(self.free, proposal)
        return state


def solve_equations(
    sums: Sums, state: State, free: tuple[Equation, ...], options: Options
) -> Solution:
    """`fisher_scoring`, and if that fails, a solution with variance components held at 0."""
    solution = fisher_scoring(sums, state, free, options)
    if solution.converged or "corr" not in free:
        return solution
    return _on_boundary(sums, state, free, options) or solution


def _on_boundary(
    sums: Sums, state: State, free: tuple[Equation, ...], options: Options
) -> Solution | None:
    """The maximum of a Gaussian or restricted likelihood over components of at least 0.

    With unequal clusters the likelihood can grow without limit as a negative correlation makes
    the largest cluster's R singular. A mixed model has no negative components, and so has a fit.

    1. Take each set of components, from the largest set to the empty one.
    2. Hold it at 0, and solve for the rest from independence.
    3. Accept the first solution in which no component is negative, and no held one would rise.
    """
    components = variance_components(sums)
    if components is None or (count := len(components)) > _MOST_COMPONENTS:
        return None
    directions = np.linalg.inv(components)  # column k changes component k alone
    state = state.moved("corr", np.zeros(count))
    # 1. The sets.
    for n_held in range(count, -1, -1):
        for held in map(list, combinations(range(count), n_held)):
            # 2. The solution with this set held.
            holding, estimator = copy(sums), copy(sums.shape.estimator)
            estimator.directions = np.delete(directions, held, axis=1)
            holding.shape = replace(sums.shape, estimator=estimator)
            solution = fisher_scoring(holding, state, free, options, extrapolate_below=_HELD_NEAR)
            if not solution.converged:
                continue
            # 3. The conditions of Karush, Kuhn and Tucker.
            step, along = solution.sweeps[-1].steps["corr"], directions[:, held]
            sd = np.sqrt(np.einsum("ak,ab,bk->k", along, step.slope, along))
            values = np.delete(components, held, axis=0) @ solution.state["corr"]
            if (values >= 0).all() and (step.score @ along <= _HELD_SCORE * sd).all():
                return replace(solution, held=components[held])
    return None


def solve_plainly(
    sums: Sums, state: State, free: tuple[Equation, ...], options: Options
) -> Solution:
    """The textbook iteration: full steps, through indefinite matrices if need be.

    Repairs can trap `fisher_scoring` where this passes on to a root that needs none.
    """
    solution, state = Solution(state), replace(state, floor=UNREPAIRED)
    for _ in _counts(options):
        try:
            result = sweep(sums, state, _mean_last(free), options)
        except (OutOfRange, Singular):
            break
        solution.sweeps.append(result)
        state = result.state
        if result.size <= options.ctol:
            solution.state, solution.converged = replace(state, floor=0.0), True
            break
    return solution
