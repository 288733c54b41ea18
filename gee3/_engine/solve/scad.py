"""The SCAD and lasso penalties for the mean (Wang, Zhou and Qu 2012), and their path.

With n clusters and phi the average scale, put u = phi U / n and H = phi S / n, for the mean's
score U and slope matrix S. For a weight lambda and a shape a, the penalty's derivative is

    q(t) = clip(lambda - (t - lambda) / (a - 1), 0, lambda),

which is the lasso's lambda if a is infinite. The penalised equations are

    u_j = s_j q(s_j |beta_j|) sign(beta_j)   where beta_j is not 0,
    |u_j| <= s_j lambda                      where it is.

The unit s_j is 0 for a column that is kept. Everything here works in the coordinates of
`sparse_basis`, in which a penalised coefficient is 0 exactly when its coordinate is.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from gee3._engine.algebra.basis import Basis
from gee3._engine.algebra.linalg import OutOfRange, Singular
from gee3._engine.equations.state import State
from gee3._engine.equations.sums import Sums
from gee3._engine.solve.diagnosis import trouble
from gee3._engine.solve.fit import complete_start, free_equations, repaired_totals
from gee3._engine.solve.penalties import Penalty, average_scale
from gee3._engine.solve.solver import Options, solve_equations
from gee3._errors import FitError
from gee3._types import BoolArray, FloatArray

# The default path has this many weights, from the largest useful one down to a hundredth of it.
_PATH_LENGTH, _PATH_RANGE = 30, 100.0
# No score reaches this weight, so it leaves only the kept columns.
_OVERWHELMING = 1e100
# On the way to a requested weight, this many of those weights are passed in each iteration.
_PASSED = 4
# A step renews SCAD's thresholds this often, or until that moves it by less than this fraction.
_REWEIGHTINGS, _SETTLED = 25, 1e-3
# The last iterations, in which a column that enters and leaves in turn is looked for.
_CYCLE = 50
_ROUNDING = 1e-10


def sparse_basis(basis: Basis, kept: BoolArray) -> Basis:
    """Coordinates for the kept columns, and then one for each penalised column alone.

    Each penalised column is centred on the kept ones and scaled to a mean square of 1. That
    changes only the kept coefficients, and makes the slope matrix well conditioned. `basis` is the
    design's orthonormal one, whose inverse is a factor of the columns' mean cross-products.
    """
    k, factor = int(kept.sum()), basis.inverse
    orthonormal, triangle = np.linalg.qr(factor[:, kept])
    along = orthonormal.T @ factor[:, ~kept]
    lengths = np.linalg.norm(factor[:, ~kept] - orthonormal @ along, axis=0)
    inverse, matrix = np.zeros((2, *factor.shape))
    inverse[:k, kept], inverse[:k, ~kept], inverse[k:, ~kept] = triangle, along, np.diag(lengths)
    matrix[kept] = np.linalg.solve(triangle, np.hstack([np.eye(k), -along / lengths]))
    matrix[~kept, k:] = np.diag(1 / lengths)
    return Basis(matrix, inverse, basis.shift)


def _weighted_lasso(
    slope: FloatArray, target: FloatArray, thresholds: FloatArray, start: FloatArray
) -> FloatArray:
    """The b that minimises b' H b / 2 - target' b + sum(thresholds |b|), for H = `slope`.

    Given the signs of the non-zero coefficients, the minimum solves a linear system. So this
    alternates between that solution and coordinate descent on the zeros, until no zero moves.
    """
    params = start.copy()
    for _ in range(100 + 10 * len(params)):
        at = np.flatnonzero((params != 0) | (thresholds == 0))
        old, pull = params[at], thresholds[at] * np.sign(params[at])
        try:
            new = np.linalg.solve(slope[at[:, None], at], target[at] - pull)
        except np.linalg.LinAlgError:
            raise Singular from None
        crossing = np.flatnonzero(new * pull < 0)
        if len(crossing):  # go only as far as the first change of sign, and leave a 0 there
            fractions = old[crossing] / (old - new)[crossing]
            params[at] = old + fractions.min() * (new - old)
            params[at[crossing[fractions.argmin()]]] = 0.0
            continue
        params[at] = new
        score = target - slope @ params
        is_pushed = (np.abs(score) > thresholds * (1 + _ROUNDING)) & (thresholds > 0)
        entering = np.flatnonzero(is_pushed & (params == 0))
        if not len(entering):
            return params
        for j in entering:
            params[j] = np.sign(score[j]) * max(abs(score[j]) - thresholds[j], 0.0) / slope[j, j]
            score -= slope[:, j] * params[j]
    raise Singular


@dataclass(frozen=True, eq=False)
class Scad(Penalty):
    """The penalty of weight `pen_wt` and shape `scad_param`. `units` has s for each coordinate."""

    pen_wt: float
    scad_param: float
    units: FloatArray

    @property
    def name(self) -> str:
        return "lasso" if np.isinf(self.scad_param) else "SCAD"

    @property
    def description(self) -> str:
        """The penalty with its settings, for a summary."""
        shape = "" if np.isinf(self.scad_param) else f" (a = {self.scad_param:g})"
        return f"{self.name}{shape}, weight {self.pen_wt:.4g}"

    def thresholds(self, params: FloatArray) -> FloatArray:
        """s q(s |beta|)."""
        relief = (self.units * np.abs(params) - self.pen_wt) / (self.scad_param - 1)
        return self.units * (self.pen_wt - relief).clip(0, self.pen_wt)

    def score_term(self, sums: Sums, state: State, slope: FloatArray) -> FloatArray:
        """The term of the coefficients that are not 0. `step` decides which those are."""
        return -self.thresholds(state.mean) * np.sign(state.mean) / _per_cluster(sums, state)

    def step(self, sums: Sums, state: State, slope: FloatArray, score: FloatArray) -> FloatArray:
        """Solve the penalised equations with u taken as linear in beta.

        With its thresholds held, SCAD is a weighted lasso. So that is solved repeatedly, each time
        with the thresholds of the last solution.
        """
        factor, params = _per_cluster(sums, state), state.mean
        slope = factor * slope
        target = factor * score + slope @ params
        for _ in range(1 if np.isinf(self.scad_param) else _REWEIGHTINGS):
            previous = params
            params = _weighted_lasso(slope, target, self.thresholds(params), params)
            if np.abs(params - previous).sum() <= _SETTLED * np.abs(params - state.mean).sum():
                break
        return params - state.mean

    def n_coefficients(self, sums: Sums, state: State) -> int:
        return int(self.chosen(state).sum())

    def chosen(self, state: State) -> BoolArray:
        """The coordinates that are kept or not 0."""
        return (state.mean != 0) | (self.units == 0)


@dataclass(frozen=True, eq=False)
class _Passing(Scad):
    """A step that goes through several falling `weights` with one slope matrix, to save time."""

    weights: FloatArray

    def step(self, sums: Sums, state: State, slope: FloatArray, score: FloatArray) -> FloatArray:
        change = np.zeros(len(score))
        for pen_wt in self.weights:
            at, penalty = (
                state.moved("mean", state.mean + change),
                Scad(pen_wt, self.scad_param, self.units),
            )
            change = at.mean + penalty.step(sums, at, slope, score - slope @ change) - state.mean
        return change


def _per_cluster(sums: Sums, state: State) -> float:
    """phi / n, which turns U into u and S into H."""
    return average_scale(sums, state) / sums.n_clusters


class Root(NamedTuple):
    """A solution on the path, and the degrees of freedom that its moment estimates lost."""

    state: State
    ddof_scale: float | None


class Path:
    """The roots of one data set's penalised equations, as the weight falls.

    SCAD's equations may have several roots. The one taken is reached from the fit of the kept
    columns alone, by lowering the weight in small steps and starting each fit from the last.

    `options.penalty` gives the shape and the units; with `standardize`, only which units are 0.
    `start` has a valid mean, and is 0 in the penalised coordinates.
    """

    def __init__(self, sums: Sums, options: Options, start: State, standardize: bool) -> None:
        assert isinstance(options.penalty, Scad)
        self.sums, self.options, self.penalty = sums, options, options.penalty
        self.ending = ""
        try:
            first = self._solved(complete_start(sums, start, options), _OVERWHELMING)
            if first is None:
                raise FitError(f"The fit of the kept columns alone failed: {self.ending}.")
            self.first, totals = repaired_totals(sums, first.state, ("mean",))
            factor, kept = _per_cluster(sums, self.first), self.penalty.units == 0
            if standardize:
                self.penalty = replace(self.penalty, units=_units(factor * totals.slope, kept))
        except (OutOfRange, Singular, np.linalg.LinAlgError):
            raise FitError(
                "The kept columns alone give no valid fit, so the path has no start. Give the "
                "model an intercept, and keep only terms that every fold can estimate."
            ) from None
        # At this weight and above, every penalised coefficient is 0.
        self.largest = factor * float(np.abs(totals.score[~kept] / self.penalty.units[~kept]).max())

    def default_weights(self) -> FloatArray:
        return self.largest * np.geomspace(1, 1 / _PATH_RANGE, _PATH_LENGTH)

    def _passed(self, state: State, weights: FloatArray) -> State:
        """Follow the root roughly through some weights, as a start for a smaller one."""
        shape, units = self.penalty.scad_param, self.penalty.units
        for k in range(0, len(weights), _PASSED):
            penalty = _Passing(weights[k], shape, units, weights[k : k + _PASSED])
            options = replace(self.options, penalty=penalty, maxiter=1)
            free = free_equations(self.sums, options)
            state = solve_equations(self.sums, state, free, options).state
            if self._is_too_wide(state):
                break
        return state

    def _is_too_wide(self, state: State) -> bool:
        return 2 * self.penalty.n_coefficients(self.sums, state) >= self.sums.shape.n_rows

    def _solved(self, state: State, pen_wt: float) -> Root | None:
        """The root near a state, or None with the reason in `ending`."""
        penalty = replace(self.penalty, pen_wt=pen_wt)
        options = replace(self.options, penalty=penalty)
        free = free_equations(self.sums, options)
        solution = solve_equations(self.sums, state, free, options)
        counts = {penalty.n_coefficients(self.sums, s.state) for s in solution.sweeps[-_CYCLE:]}
        if not solution.converged and len(counts) > 1 and self.sums.settings.by_moments:
            # Moments count the non-zero coefficients, so they jump when a column enters, and the
            # jump can push it out again. Then there is no root until that count is held.
            ddof = max(counts) if options.ddof_scale is None else options.ddof_scale
            options = replace(options, ddof_scale=ddof)
            solution = solve_equations(self.sums, solution.state, free, options)
        if self._is_too_wide(solution.state):
            self.ending = "half as many coefficients as there are rows are not 0"
        elif cause := trouble(self.sums, solution, options):
            self.ending = cause
        else:
            return Root(solution.state, options.ddof_scale)
        return None

    def follow(self, weights: Sequence[float]) -> Iterator[Root]:
        """The root at each of some falling weights. It stops early at a failure; see `ending`."""
        root: Root | None = Root(self.first, self.options.ddof_scale)
        between = self.default_weights()[1:]
        for pen_wt in weights:
            if root and pen_wt < self.largest:
                start = self._passed(root.state, between[between > pen_wt * (1 + _ROUNDING)])
                between = between[between < pen_wt * (1 - _ROUNDING)]
                root = self._solved(start, pen_wt)
            if root is None:
                return
            yield root


def _units(slope: FloatArray, kept: BoolArray) -> FloatArray:
    """s_j^2 = H_jj - H_jK inv(H_KK) H_Kj: the information on beta_j beside the kept columns K.

    With plain standard deviations in their place, SCAD would turn into a lasso as clusters grow.
    """
    explained = np.linalg.solve(slope[np.ix_(kept, kept)], slope[kept])
    squares = slope.diagonal() - np.einsum("jk,kj->j", slope[:, kept], explained)
    # In a fold a rare column may be constant. Its score is then 0, so any unit leaves it out.
    typical = slope.diagonal().max()
    return np.where(kept, 0.0, np.sqrt(np.where(squares > _ROUNDING * typical, squares, typical)))
