"""One Fisher scoring step of one equation, and the reuse of slope matrices between steps."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from gee3._engine.algebra.linalg import OutOfRange, solve_balanced
from gee3._engine.algebra.weights import weighted
from gee3._engine.equations.batch import BATCH_ROWS, Batch
from gee3._engine.equations.categories import contrast_linearisation
from gee3._engine.equations.fitted import mean_rows, scale_rows
from gee3._engine.equations.scale import pooled_scale_equation
from gee3._engine.equations.slope import equation_terms
from gee3._engine.equations.state import HALVINGS, REFERENCE_ROWS, State, Step
from gee3._engine.equations.sums import Shape, Sums
from gee3._engine.equations.terms import EquationTerms
from gee3._engine.responses.response import is_identity, is_log, variance_power
from gee3._engine.solve.penalties import Penalty
from gee3._engine.structures.base import UNREPAIRED
from gee3._engine.structures.cells import CorrelationFunction
from gee3._types import Equation, FloatArray

# A step this small beside the coefficients themselves is rounding error.
_ROUNDING = 4e-15
# The change of the fitted values may differ from its linearisation by this fraction of the latter.
_TRUSTED_ERROR = 0.75
# No link curves enough to matter while no row's predictor moves further than this.
_NEARLY_LINEAR = 0.5
# Rows that move this many times as far as the typical row are too few to spoil a step.
_OUTLYING = 100.0


def _total_terms(batch: Batch, state: State, equation: Equation) -> EquationTerms:
    """A step needs only totals, so the rows of a constant scale may be pooled."""
    if equation == "scale":
        return pooled_scale_equation(batch, state)
    return equation_terms(batch, state, equation)


def scoring_step(
    sums: Sums,
    state: State,
    equation: Equation,
    penalty: Penalty | None = None,
    at_edge: bool = False,
    like: Step | None = None,
) -> Step:
    """Move one equation's coefficients by inv(S) U, with those of the others held.

    1. Add up the score U = D' inv(V) (observed - model), and the slope matrix S = D' inv(V) D.
    2. Solve S d = U for the full step d. A penalty changes this for the mean.
    3. Measure d in standard errors, for the test of convergence.
    4. Halve d until the fitted values stay in range and close to their linearisation.

    `like` is an earlier step from close by, whose S is used again. With `at_edge`, the step also
    counts the responses on the edge of the range that it aims at.
    """
    params = state[equation]
    # 1. The score and the slope matrix.
    if like:
        slope, per_unit, indefinite = like.slope, like.per_unit, 0
        score = sums.total(_score, state, equation)
    else:
        products, unit, indefinite = sums.total(_slope_and_score, state, equation)
        slope, score = products[:, :-1], products[:, -1]
        per_unit = min(sums.shape.n_rows, REFERENCE_ROWS) / max(unit, 1e-300)
    # 2. The full step.
    if penalty and equation == "mean":
        direction = penalty.step(sums, state, slope, score)
        score = slope @ direction
    else:
        direction = solve_balanced(slope, score)
    # 3. Its size. In the engine's coordinates the design's columns are orthogonal and have a
    # mean square of 1, so the length of d is also the typical change of a row's predictor.
    quadratic, change = abs(float(direction.dot(score))), float(direction.dot(direction)) ** 0.5
    is_tiny = change**2 <= _ROUNDING * params.dot(params)
    if is_tiny and quadratic <= _ROUNDING**2 * abs(params @ slope @ params):
        return Step(state, 0.0, slope, per_unit, score, indefinite)
    size = (quadratic * per_unit) ** 0.5
    if _may_run_away(sums.shape, equation):
        size = max(size, change)
    trial = state.moved(equation, params + direction)
    step = Step(trial, size, slope, per_unit, score, indefinite)
    # 4. Step halving.
    furthest = change * min(sums.shape.n_rows**0.5, _OUTLYING)
    if at_edge or _needs_check(sums.shape, equation, furthest):
        return _shortened(sums, state, equation, direction, step, at_edge)
    return step


def _slope_and_score(
    batch: Batch, state: State, equation: Equation
) -> tuple[FloatArray, float, int]:
    """S beside U, the batch's contribution to the unit of a step's size, and its indefinite R."""
    terms = _total_terms(batch, state, equation)
    products = terms.products()
    if equation == "mean":
        unit = float(weighted(terms.resid, terms.weights) @ terms.resid)
    else:
        natural = scale_rows(batch, state).phi if equation == "scale" else 1.0
        squares = weighted((natural / terms.sd) ** 2, terms.weights)
        unit = squares.sum() * (len(terms.resid) / max(len(squares), 1))
    return products, unit, terms.inverse.repairs.indefinite


def _score(batch: Batch, state: State, equation: Equation) -> FloatArray:
    return _total_terms(batch, state, equation).score()


def _may_run_away(shape: Shape, equation: Equation) -> bool:
    """Whether a predictor can run to infinity by steps that are small in standard errors."""
    if equation == "mean":
        return shape.linear_mean and shape.settings.response.has_free_link
    return equation == "corr" and shape.settings.odds_ratios


def _needs_check(shape: Shape, equation: Equation, furthest: float) -> bool:
    """Whether a step could leave the range, or moves a predictor so far that its link curves."""
    settings = shape.settings
    if equation == "mean":
        link = settings.response.link
        safe = settings.response.always_valid and shape.linear_mean
        safe &= not (settings.categories and settings.categories.is_ordinal)  # curves may cross
    elif equation == "scale":
        link = settings.scale_link
        safe = is_log(link)
    else:
        assert shape.function
        link, safe = shape.function.link, shape.estimator.is_always_valid(shape.function)
    return not safe or (not is_identity(link) and furthest > _NEARLY_LINEAR)


class _LinearisationError(NamedTuple):
    """The sums of squares of the error and of the linearised change, and `Step.aimed_at_edge`."""

    error: float
    change: float
    aimed_at_edge: int


def _linearisation_error(
    batch: Batch, state: State, trial: State, equation: Equation, at_edge: bool
) -> _LinearisationError:
    """Compare the change in the fitted values with its linearisation; raises `OutOfRange`."""
    step, aimed = trial[equation] - state[equation], 0
    if equation == "mean" and batch.settings.categories:
        linear, actual, aimed = contrast_linearisation(batch, state.mean, trial.mean)
    elif equation == "mean":
        before, after = mean_rows(batch, state.mean), mean_rows(batch, trial.mean)
        linear = before.derivative * (step @ batch.mean.jacobian(state.mean))
        actual = before.resid - after.resid * (after.sd / before.sd)
        if at_edge:
            response = batch.settings.response
            on_edge = (batch.endog == response.low) | (batch.endog == response.high)
            aimed = int(np.count_nonzero(on_edge & (linear / before.resid > 0.9)))
    elif equation == "scale":
        old, new = scale_rows(batch, state), scale_rows(batch, trial)
        linear = old.derivative / old.phi * (step @ batch.scale.jacobian(state["scale"]))
        actual = new.phi / old.phi - 1
    else:
        linear, actual = batch.estimator.linearisation(batch, state, trial)
    if equation == "scale" or (equation == "mean" and not batch.settings.categories):
        linear, actual = batch.weights.scaled(linear), batch.weights.scaled(actual)
    error = actual - linear
    return _LinearisationError(float(error @ error), float(linear @ linear), aimed)


def _shortened(
    sums: Sums, state: State, equation: Equation, direction: FloatArray, full: Step, at_edge: bool
) -> Step:
    """The longest of the `full` step, its half, its quarter, ... that can be trusted."""
    trial, length, blocked, aimed = full.state, 1.0, False, 0
    for _ in range(HALVINGS):
        try:
            found = sums.total(_linearisation_error, state, trial, equation, at_edge)
        except OutOfRange:
            blocked = True
        else:
            aimed += found.aimed_at_edge
            if (
                found.error <= _TRUSTED_ERROR**2 * found.change
                or state.floor == UNREPAIRED  # the textbook iteration asks only for the range
                or (full.size < 1e-6 and np.isfinite(found.error))  # the error is rounding
            ):
                break
        length /= 2
        trial = state.moved(equation, state[equation] + length * direction)
    else:
        trial, length = state, 0.0
    return full._replace(state=trial, length=length, blocked=blocked, aimed_at_edge=aimed)


# A slope matrix is reused until the sizes of all steps since add up to this. Those of the scale
# and the correlation cost little beside the extra sweep that a stale one can cause.
_REUSE_WITHIN = {"mean": 0.3, "scale": 0.03, "corr": 0.03}
# Steps with an old slope matrix must shrink by this factor in each sweep, or reuse ends.
_QUICK = 0.15
# Likewise for steps with an approximate information.
_SLOW = 0.3
# On many rows, a last step below this fraction of the tolerance is not worth new fitted values.
_NEGLIGIBLE = 0.1


def _constant_slopes(shape: Shape) -> Iterator[Equation]:
    """The equations whose slope matrix is the same at all coefficients, as it is by default."""
    settings, function = shape.settings, shape.function
    if is_log(settings.scale_link) and variance_power(settings.scale_varfunc) == 2:
        yield "scale"
    is_linear = type(function) is CorrelationFunction and is_identity(function.link)
    if is_linear and variance_power(settings.corr_varfunc) == 0:
        yield "corr"


class Stepper:
    """Takes the steps of one solution, and spares the slope matrix, which costs the most.

    A slope matrix that cannot change is computed once. With `reuses`, any other serves again
    while the coefficients have hardly moved. The root is the same, since it depends on the score
    alone, and the sandwich never uses a slope matrix from here.
    """

    def __init__(
        self, sums: Sums, penalty: Penalty | None, reuses: bool = False, ctol: float = 0.0
    ) -> None:
        self.sums, self.penalty, shape = sums, penalty, sums.shape
        # A mean that depends on no other equation converges quadratically, given fresh slopes.
        is_coupled = bool(shape.corr_names) or not shape.constant_scale
        self.reuses = reuses and is_coupled and not penalty
        self.negligible = _NEGLIGIBLE * ctol if shape.n_rows > BATCH_ROWS else 0.0
        self.constant: dict[Equation, Step | None] = dict.fromkeys(_constant_slopes(shape))
        # Each equation's last step with a fresh slope matrix, and the distance travelled by then.
        self.kept: dict[Equation, tuple[Step, float]] = {}
        self.travelled = self.longest = 0.0
        self.last_together: Step | None = None
        self.is_exact = False

    def begin_sweep(self, last_size: float | None) -> None:
        """`last_size` is that of the sweep before, or None if this one does not follow on."""
        if last_size is None:
            self.kept.clear()
        else:
            self.longest = _QUICK * last_size

    def step_together(self, state: State, equations: tuple[Equation, ...]) -> dict[Equation, Step]:
        """The estimator's own step of the covariance parameters.

        It may use an approximate information for as long as steps shrink quickly.
        """
        last = self.last_together
        steps = self.sums.shape.estimator.step(self.sums, state, equations, self.is_exact)
        step = self.last_together = self._moved(steps[equations[0]])
        self.is_exact |= last is not None and (step.length < 1 or step.size > _SLOW * last.size)
        return steps

    def _moved(self, step: Step) -> Step:
        self.travelled += step.size
        return step

    def step(self, state: State, equation: Equation) -> Step:
        if equation in self.constant:
            step = scoring_step(self.sums, state, equation, like=self.constant[equation])
            self.constant[equation] = step
            return self._moved(step)
        may_reuse = self.reuses and not state.floor and state.cov_struct is None
        if may_reuse and equation in self.kept:
            like, travelled = self.kept[equation]
            if self.travelled - travelled < _REUSE_WITHIN[equation]:
                step = scoring_step(self.sums, state, equation, like=like)
                if step.size < self.negligible:
                    return step._replace(state=state)
                if step.size <= self.longest:
                    return self._moved(step)
                self.reuses = False
        step = scoring_step(self.sums, state, equation, self.penalty)
        if may_reuse:
            self.kept[equation] = step, self.travelled
        return self._moved(step)
