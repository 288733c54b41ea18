"""A variable of an R formula, which is named by its text and computed by its translation."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from gee3._data.own import own_column
from gee3._data.table import Table
from gee3._errors import DataError
from gee3._formula.evaluation import Evaluation, Learn
from gee3._formula.expressions import Evaluated, Expression
from gee3._formula.gaps import with_gaps
from gee3._formula.r.factors import Remembering
from gee3._formula.r.functions import BY_PYTHON_NAME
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

    @property
    def syntax(self) -> Syntax:
        return syntax_of(self.source)

    def _evaluation(self, table: Table, used: BoolArray | None, learn: Learn) -> Evaluation:
        scope = self.scope() | self._columns(table, own_column)
        known = (self.transforms or (), None if self.transforms is None else dict(self.summaries))
        found = _REvaluation(self.syntax, scope, self.variables, table.index, used, *known, learn)
        found.failure = self.failure
        return found

    def after(self, outcome: Evaluated, table: Table, used: BoolArray | None = None) -> Expression:
        """R's functions go row by row or remember, so a variable of those alone needs no trial."""
        known = {*BY_PYTHON_NAME, "C", "I"}
        is_rs = all(_called(part) in known for part in self.syntax.parts.values())
        has_arrays = not all(callable(item) or np.isscalar(item) for item in self.names.values())
        if has_arrays or not is_rs or self.transforms is not None or not outcome.evaluation:
            return super().after(outcome, table, used)
        return self._having_learned(outcome.evaluation)
