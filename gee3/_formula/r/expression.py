"""A variable of an R formula, which is named by its text and computed by its translation."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from gee3._data.table import Table
from gee3._errors import DataError
from gee3._formula.evaluation import Evaluation, Learn
from gee3._formula.expressions import Expression
from gee3._formula.gaps import with_gaps
from gee3._formula.r.factors import Remembering
from gee3._formula.r.functions import BY_PYTHON_NAME
from gee3._formula.rowwise import TransformCall
from gee3._formula.syntax import Part, Syntax, syntax_of
from gee3._types import BoolArray


def is_remembering(function: Any) -> bool:
    return isinstance(function, type) and issubclass(function, Remembering)


def _called(part: Part) -> str:
    return str(getattr(getattr(part.node, "func", None), "id", "")).removesuffix("()")


class _REvaluation(Evaluation):
    """R's functions deal with gaps themselves, so only Python's need the guards."""

    failure: Callable[[Exception], Exception] = DataError

    def transformed(self, kind: type, *args: Any, **kwargs: Any) -> Any:
        if not is_remembering(kind):
            return super().transformed(kind, *args, **kwargs)
        if self.calls == len(self.transforms):
            self.transforms.append(self.learn(kind, args, kwargs))
        self.calls += 1
        return self.transforms[self.calls - 1].restore().transform(*args, **kwargs)

    def _value(self, part: Part) -> Any:
        if _called(part) not in BY_PYTHON_NAME:
            value = super()._value(part)
            while self.doubts:  # where Python would guess at a gap, R has NA
                value = with_gaps(value, self.doubts.pop().rows, self.index)
            return value
        try:
            return eval(part.compiled, self.scope)
        except NameError:  # an operand failed, and that is reported
            raise
        except Exception as error:  # final, so that it is not tried again on fewer rows
            raise self.failure(error) from error


@dataclass(frozen=True)
class RExpression(Expression):
    """`code` is the name in the results, and `source` the Python that computes it."""

    source: str = ""

    evaluation_class = _REvaluation

    @property
    def syntax(self) -> Syntax:
        return syntax_of(self.source)

    def _evaluation(self, table: Table, used: BoolArray | None, learn: Learn) -> Evaluation:
        evaluation = super()._evaluation(table, used, learn)
        assert isinstance(evaluation, _REvaluation)
        evaluation.failure = self.failure
        return evaluation

    def _is_rowwise(self, calls: list[TransformCall]) -> bool:
        """Each of R's functions works row by row, or remembers what it learned from all rows."""
        known = {*BY_PYTHON_NAME, "C", "I"}
        is_rs = all(_called(part) in known for part in self.syntax.parts.values())
        has_arrays = not all(callable(item) or np.isscalar(item) for item in self.names.values())
        return (is_rs and not has_arrays) or super()._is_rowwise(calls)

    @property
    def is_elementwise(self) -> bool:
        return not self.computes
