"""Terms as gee3 0.1 read them, so that what it saved opens as the fit that it made.

It went by the names of functions: to tell which terms take gaps, and which parts are summaries.
"""

import ast
from typing import Any

import numpy as np
import pandas as pd

from gee3._data.columns import are_periods, as_float
from gee3._data.table import Table
from gee3._formula.evaluation import Evaluation
from gee3._formula.syntax import Part, Syntax

# Among the names of a model or a term, it asks for this reading. No formula can spell it.
AS_RELEASED = "read as by gee3 0.1"

_TAKE_GAPS = {"isna", "isnull", "notna", "notnull", "fillna", "isnan", "isfinite", "nan_to_num"}
_SUMMARIES = {"mean", "median", "std", "var", "min", "max", "sum", "quantile", "percentile"}
_LOOPS = (ast.Lambda, ast.comprehension, ast.IfExp, ast.BoolOp)


class ReleasedSummary:
    """Keeps a number such as ``x.mean()``, in its place among the transforms."""

    def memorize_chunk(self, value: Any) -> None:
        self.value = value if np.ndim(value) == 0 else None

    def memorize_finish(self) -> None:
        pass

    def transform(self, value: Any) -> Any:
        return value if self.value is None else self.value


def _nodes(parts: dict[str, Part]) -> list[ast.AST]:
    return [node for part in parts.values() for node in ast.walk(part.node)]


def takes_gaps(syntax: Syntax) -> bool:
    """Whether a term kept the rows in which one of its columns is missing."""
    attributes = [getattr(node, "attr", None) for node in _nodes(syntax.parts)]
    return not _TAKE_GAPS.isdisjoint([*attributes, *syntax.called])


def released_column(table: Table, name: str, syntax: Syntax) -> Any:
    """A column without its zone; whole numbers are floats if the term multiplies."""
    values = table.column(name)
    if table.is_text(name) or are_periods(values):
        return pd.Series(np.asarray(values), table.index, dtype=object, name=name)
    if values.ndim == 2:
        return pd.DataFrame(values, table.index)
    multiplies = any(isinstance(node, ast.Mult | ast.Pow) for node in _nodes(syntax.parts))
    floats = multiplies and "C" not in syntax.called and values.dtype.kind in "iu"
    if floats or not isinstance(values, np.ndarray | pd.Categorical):
        values = as_float(values, name)
    return pd.Series(values, table.index, name=name)


class ReleasedEvaluation(Evaluation):
    """Python's own operations, with no guards."""

    def transformed(self, kind: type, *args: Any, **kwargs: Any) -> Any:
        if self.calls == len(self.transforms):
            self.transforms.append(self.learn(kind, args, kwargs))
        self.calls += 1
        return self.transforms[self.calls - 1].restore().transform(*args, **kwargs)

    def _value(self, part: Part) -> Any:
        value = eval(part.compiled, self.scope)
        method = getattr(getattr(part.node, "func", None), "attr", "")
        is_summary = method.removeprefix("nan") in _SUMMARIES
        if is_summary and not any(isinstance(node, _LOOPS) for node in _nodes(self.parts)):
            return self.transformed(ReleasedSummary, value)
        return value
