"""Scoring steps that spare the slope, the dear part of a step, once it has stopped changing.

The root is the same. The sandwich never uses a slope from here.
"""

from collections.abc import Iterator

from gee3._engine.equations.batch import BATCH_ROWS
from gee3._engine.equations.state import State, Step
from gee3._engine.equations.sums import Shape, Sums
from gee3._engine.responses.response import is_identity, is_log, variance_power
from gee3._engine.solve.penalties import Penalty
from gee3._engine.solve.step import scoring_step
from gee3._engine.structures.cells import CorrelationFunction
from gee3._types import Equation

# A slope serves until the sizes of all steps since add up to this. The later equations' slopes
# are cheap beside the extra sweep that a stale one can cost.
_NEAR = {"mean": 0.3, "scale": 0.03, "corr": 0.03}
# Steps with an old slope must shrink by this factor from sweep to sweep, or none is used again.
_QUICK = 0.15
# On many rows, a last step below this share of the tolerance is not worth new fitted values.
_NEGLIGIBLE = 0.1


def _constant_slopes(shape: Shape) -> Iterator[Equation]:
    """The equations whose slope is the same at all coefficients, as it is by default."""
    settings, curve = shape.settings, shape.function
    if is_log(settings.scale_link) and variance_power(settings.scale_varfunc) == 2:
        yield "scale"
    is_linear = type(curve) is CorrelationFunction and is_identity(curve.link)
    if is_linear and variance_power(settings.corr_varfunc) == 0:
        yield "corr"


class Stepper:
    """Takes the steps of one solution. With `reuses`, slopes may serve more than once."""

    def __init__(
        self, problem: Sums, penalty: Penalty | None, reuses: bool = False, ctol: float = 0.0
    ) -> None:
        self.problem, self.penalty, shape = problem, penalty, problem.shape
        # A mean that depends on no other equation can converge quadratically, with fresh slopes.
        is_coupled = bool(shape.corr_names) or not shape.constant_scale
        self.reuses = reuses and is_coupled and not penalty
        self.negligible = _NEGLIGIBLE * ctol if shape.n_rows > BATCH_ROWS else 0.0
        self.steady: dict[Equation, Step | None] = dict.fromkeys(_constant_slopes(shape))
        self.kept: dict[Equation, tuple[Step, float]] = {}
        self.travelled = self.longest = 0.0

    def begin_sweep(self, last_size: float | None) -> None:
        """`last_size` is that of the sweep before, or None if this one does not follow on."""
        if last_size is None:
            self.kept.clear()
        else:
            self.longest = _QUICK * last_size

    def moved(self, step: Step) -> Step:
        """Count a step, which may have been taken elsewhere."""
        self.travelled += step.size
        return step

    def step(self, state: State, equation: Equation) -> Step:
        if equation in self.steady:
            step = scoring_step(self.problem, state, equation, like=self.steady[equation])
            self.steady[equation] = step
            return self.moved(step)
        may_reuse = self.reuses and not state.floor and state.cov_struct is None
        if may_reuse and equation in self.kept:
            like, travelled = self.kept[equation]
            if self.travelled - travelled < _NEAR[equation]:
                step = scoring_step(self.problem, state, equation, like=like)
                if step.size < self.negligible:
                    return step._replace(state=state)
                if step.size <= self.longest:
                    return self.moved(step)
                self.reuses = False
        step = scoring_step(self.problem, state, equation, self.penalty)
        if may_reuse:
            self.kept[equation] = step, self.travelled
        return self.moved(step)
