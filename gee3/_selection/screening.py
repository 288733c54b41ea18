"""A search of spaces too large to refit: rank by a quadratic approximation, then refit the best.

The method is gee3's own. Near the full fit theta, the estimating equations are linear with the
slope matrix S. A candidate with the orthonormal directions A then has the estimate

    t = P theta,    P = A inv(A'SA) A'S

and the covariance ``P cov P'``. Neither needs the rows.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from gee3._engine.algebra.linalg import OutOfRange, block_diagonal, unit_scale
from gee3._engine.solve.fit import Fit
from gee3._progress import progress
from gee3._selection.candidates import Parent, span_of
from gee3._selection.space import Choice, Space, Unit
from gee3._types import Equation, FloatArray

# The ranking keeps this many candidates as it decides on one unit after another.
_BEAM = 512
_FEWEST_REFITS = 16
_MOST_REFITS = 256
# Refits go on while a candidate's approximate value is within this many times the largest error
# seen so far of the best exact value.
_SAFETY = 2.0
_DIFFERENCE_STEP = 0.01


@dataclass(frozen=True)
class Approximation:
    """A criterion near the full fit, as a function of a candidate's t and P.

        d' metric d - 2 gradient' d + weight trace(metric P cov P'),    d = t - theta

    For LIC the metric is the slope matrix, and the gradient is 0. For QIC they are the information
    and the gradient of Q.
    """

    space: Space
    fit: Fit
    solved: tuple[Equation, ...]
    metric: FloatArray
    gradient: FloatArray
    cov: FloatArray
    weight: float

    @classmethod
    def of(
        cls,
        parent: Parent,
        space: Space,
        solved: tuple[Equation, ...],
        qic_of: Equation | None,
        weight: float,
    ) -> "Approximation":
        """Of LIC, or of the QIC of one equation, when the equations `solved` are refitted."""
        fit = parent.fit
        if qic_of:
            solved = (qic_of,)
        at = span_of(fit, solved)
        metric, gradient = fit.slope[at, at], np.zeros(at.stop - at.start)
        if qic_of:
            metric = parent.information(qic_of, fit.state).matrix
            gradient = _quasi_score(parent, qic_of, _DIFFERENCE_STEP * unit_scale(metric))
        return cls(space, fit, solved, metric, gradient, parent.full_cov[at, at], weight)

    def __call__(self, choice: Choice) -> float:
        fit, at = self.fit, span_of(self.fit, self.solved)
        basis = block_diagonal([self.space.directions(name, choice) for name in self.solved])
        reduced = basis.T @ fit.slope[at, at]
        # The candidate's estimate is this linear map of the full model's.
        projection = basis @ np.linalg.solve(reduced @ basis, reduced)
        estimate = fit.state.vector(self.solved)
        difference = projection @ estimate - estimate
        trace = ((self.metric @ projection @ self.cov) * projection).sum()
        return float(
            (difference @ self.metric - 2 * self.gradient) @ difference + self.weight * trace
        )


def _quasi_score(parent: Parent, equation: Equation, steps: FloatArray) -> FloatArray:
    """The gradient of Q at the full fit, which is zero only under working independence."""
    state = parent.fit.state

    def quasi(change: FloatArray) -> float:
        return parent.information(equation, state.moved(equation, state[equation] + change))[0]

    try:
        return np.array([quasi(step) - quasi(-step) for step in np.diag(steps)]) / (2 * steps)
    except OutOfRange:  # the fit is at the edge of its range; refits make up for the ranking
        return np.zeros(len(steps))


def _rank(space: Space, units: list[Unit], approximate: Approximation) -> dict[Choice, float]:
    """Approximate values, by a beam search that decides on one unit at a time."""
    values = {space.everything: approximate(space.everything)}
    beam = [space.everything]
    # Interactions come first, since their main effects cannot leave before them. Then the units
    # that clearly matter come before the doubtful ones, which need the room in the beam.
    without = {unit: approximate(space.everything - {unit}) for unit in units}
    order = sorted(units, key=lambda unit: (-len(space.term[unit].factors), -without[unit]))
    for unit in progress(order, "Ranking"):
        smaller = [choice - {unit} for choice in beam if space.can_drop(unit, choice)]
        values.update({choice: approximate(choice) for choice in smaller})
        beam = sorted(beam + smaller, key=values.__getitem__)[:_BEAM]
    return values


def _neighbours(space: Space, units: list[Unit], choice: Choice) -> list[Choice]:
    movable = (u for u in units if space.can_add(u, choice) or space.can_drop(u, choice))
    return [choice ^ {unit} for unit in movable]


def screen(
    space: Space, units: list[Unit], approximate: Approximation, judge: Callable[[Choice], float]
) -> int:
    """Call `judge`, which gives the exact value or NaN, once for each promising choice.

    Returns the number of choices that were ranked.
    """
    rough = _rank(space, units, approximate)
    exact: dict[Choice, float] = {}
    errors: list[float] = []
    for choice in progress(sorted(rough, key=rough.__getitem__)[:_MOST_REFITS], "Refitting"):
        if len(errors) >= _FEWEST_REFITS:
            # The approximation is exact only up to a constant, which its median error estimates.
            constant = np.median(errors)
            margin = _SAFETY * np.abs(np.subtract(errors, constant)).max()
            if rough[choice] + constant - margin > np.nanmin(list(exact.values())):
                break
        exact[choice] = judge(choice)
        if np.isfinite(exact[choice]):
            errors.append(exact[choice] - rough[choice])
    if space.everything not in exact:
        exact[space.everything] = judge(space.everything)
    # Finish where no single unit's entry or exit improves the exact criterion.
    while True:
        best = min(exact, key=lambda choice: np.nan_to_num(exact[choice], nan=np.inf))
        unseen = [choice for choice in _neighbours(space, units, best) if choice not in exact]
        if not unseen:
            return len(rough)
        exact.update({choice: judge(choice) for choice in progress(unseen, "Checking")})
