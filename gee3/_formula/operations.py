"""One part of a term on given operands, with the guards that Python's own operations lack.

Whole numbers do not overflow. A comparison with a missing value is unknown, where NumPy would call
it false. Whatever quietly makes a gap look like a value is reported.
"""

import ast
from collections.abc import Callable
from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from pandas.api.types import infer_dtype

from gee3._errors import DataError, show
from gee3._formula.gaps import (
    any_gaps,
    as_condition,
    as_nullable,
    differing,
    gaps_of,
    is_nullable,
    kind_of,
    unmasked,
    with_gaps,
)
from gee3._formula.syntax import Part
from gee3._types import BoolArray

Operands = dict[str, Any]

_COLUMNS = (np.ndarray, pd.api.extensions.ExtensionArray, pd.Index, list)
_HIDDEN = (
    "has a value in {rows} where its input is missing, and these rows were kept. Fill the gaps in "
    "the term, as in x.fillna(0), or drop these rows"
)


class Doubt(NamedTuple):
    """What is worth a warning if any of `rows` is used. The message has a ``{rows}`` to fill."""

    slot: str
    message: str
    rows: BoolArray


def is_on_rows(value: Any, index: pd.Index) -> bool:
    """Whether it holds one value for each of these rows, in their order."""
    if isinstance(value, pd.Series | pd.DataFrame):
        return value.index is index or value.index.equals(index)
    return (
        isinstance(value, _COLUMNS) and getattr(value, "ndim", 1) > 0 and len(value) == len(index)
    )


def called_function(part: Part, scope: Operands) -> Any:
    """What a part calls, if that is a named function or one of NumPy's."""
    function = getattr(part.node, "func", None)
    if isinstance(function, ast.Attribute):
        is_numpys = scope.get(getattr(function.value, "id", "")) is np
        return getattr(np, function.attr, None) if is_numpys else None
    return scope.get(getattr(function, "id", ""))


def _as_floats(value: Any) -> Any:
    return unmasked(value).astype(float) if kind_of(value) in "iu" else unmasked(value)


def _convert(operands: Operands, conversion: Callable[[Any], Any]) -> Operands:
    return {name: conversion(value) for name, value in operands.items()}


class Operation:
    """`columns` names the operands that come from the data, and have a value for each row."""

    def __init__(
        self, part: Part, scope: Operands, columns: list[str], index: pd.Index, doubts: list[Doubt]
    ) -> None:
        self.part, self.scope, self.index, self.doubts = part, scope, index, doubts
        self.columns = {name: scope[name] for name in columns}
        self.function = called_function(part, scope)

    def _run(self, changed: Operands | None = None) -> Any:
        return eval(self.part.compiled, self.scope | changed if changed else self.scope)

    def _in_any_type(self, changed: Operands) -> Any:
        """NumPy cannot take some nullable columns, nor a whole number to a negative power."""
        try:
            return self._run(changed)
        except DataError:
            raise
        except Exception:
            for conversion in (unmasked, _as_floats):
                with suppress(Exception):
                    return self._run(_convert(self.columns | changed, conversion))
            raise

    def _unknown_conditions(self) -> Operands:
        unknown = {n: v for n, v in self.columns.items() if kind_of(v) == "b" and is_nullable(v)}
        if self.function is np.where:  # it takes numbers for a condition too, and NaN as true
            first = getattr(next(iter(self.part.node.args), None), "id", "")  # type: ignore[attr-defined]
            if kind_of(numbers := self.columns.get(first)) in "iuf":
                unknown[first] = with_gaps(unmasked(numbers) != 0, gaps_of(numbers), self.index)
        return {name: value for name, value in unknown.items() if gaps_of(value).any()}

    def _both_ways(self, unknown: Operands) -> Any:
        """The value of an operation that needs to know whether its conditions hold."""
        no, yes = (
            self._in_any_type({n: unmasked(v.fillna(guess)) for n, v in unknown.items()})
            for guess in (False, True)
        )
        if not (is_on_rows(no, self.index) and is_on_rows(yes, self.index)):
            return no
        undecided = differing(no, yes)
        if self.columns.keys() == unknown.keys():  # it only gives the condition other labels
            return with_gaps(no, undecided, self.index)
        self._doubt(
            "has a condition that is unknown in {rows}, because a value is missing. It was taken "
            "as false. Fill the gaps in the term, as in x.fillna(0), or drop these rows",
            undecided,
        )
        return no

    def _doubt(self, message: str, rows: BoolArray) -> None:
        if rows.any():
            self.doubts.append(Doubt(self.part.slot, f"{show(self.part.text)} {message}.", rows))

    def _computed(self) -> Any:
        unknown, receiver = self._unknown_conditions(), self.part.receiver
        if not unknown:
            # On a nullable column, pandas would answer NA for np.isnan and np.fmax too.
            is_ufunc = isinstance(self.function, np.ufunc)
            return self._in_any_type(_convert(self.columns, unmasked) if is_ufunc else {})
        arguments = {name: value for name, value in unknown.items() if name != receiver}
        if arguments and receiver in self.columns:  # x.where(condition) would decide unasked
            return self._both_ways(arguments)
        if self.function is not np.where or not self.part.node.args:  # type: ignore[attr-defined]
            with suppress(Exception):
                return self._run()
        return self._both_ways(unknown)

    def _without_overflow(self, value: Any) -> Any:
        operands = {n: self.scope[n] for n in self.part.operands if n in self.scope}
        whole = {name: item for name, item in operands.items() if kind_of(item) in "iu"}
        if whole and not any(value is item for item in whole.values()):
            with suppress(Exception):
                floats = self._run(_convert(whole, _as_floats))
                numbers = np.asarray(unmasked(floats))
                limits = np.iinfo(getattr(value.dtype, "numpy_dtype", value.dtype))
                beyond = (numbers < limits.min) | (numbers >= limits.max + 1.0)
                if numbers.dtype.kind == "f" and (beyond & np.isfinite(numbers)).any():
                    return floats
        return value

    def _compared(self, value: Any) -> Any:
        node: Any = self.part.node
        if ast.dump(node.left) == ast.dump(node.comparators[0]):  # x == x asks for the gaps
            return value
        return with_gaps(value, any_gaps(list(self.columns.values()), len(value)), self.index)

    def _classified(self, value: Any) -> Any:
        """Booleans or whole numbers that were made from another type have no way to show a gap."""
        kind = kind_of(value)
        sources = [item for item in self.columns.values() if kind_of(item) not in ("b", kind)]
        hidden = any_gaps(sources, len(value))
        if not hidden.any() or self.function in (np.isnan, np.isfinite):
            return value
        if isinstance(self.part.node, ast.Attribute):  # pandas gives -1 as a missing period's month
            return with_gaps(value, hidden, self.index)
        hidden &= ~gaps_of(value)
        with suppress(Exception):
            careful = self._run(_convert(self.columns, as_nullable))
            if is_nullable(careful) and is_on_rows(careful, self.index):
                return with_gaps(value, hidden & gaps_of(careful), self.index)
        at_gaps, elsewhere = (set(pd.unique(value[rows]).tolist()) for rows in (hidden, ~hidden))
        if len(elsewhere) > 1 or at_gaps & elsewhere:  # or else it only marks the gaps
            self._doubt(_HIDDEN, hidden)
        return value

    def _doubt_labels(self, value: Any, source: Any) -> None:
        """A rule such as ``"high" if v > 3 else "low"`` takes a gap for one of its cases."""
        if kind_of(source) in "iuf" and np.ndim(value) == 1 and (gaps := gaps_of(source)).any():
            labels = pd.Series(np.asarray(value, dtype=object))
            if infer_dtype(labels) in ("string", "boolean"):
                self._doubt(_HIDDEN, gaps & labels.isin(labels[~gaps].dropna()).to_numpy())

    def value(self) -> Any:
        value = as_condition(self._computed())
        if kind_of(value) in "iu":
            value = self._without_overflow(value)
        if isinstance(value, pd.DataFrame) and all(dtype.kind == "b" for dtype in value.dtypes):
            self._doubt(_HIDDEN, any_gaps(list(self.columns.values()), len(self.index)))  # dummies
        if kind_of(value) in "OU" and len(self.columns) == 1 and is_on_rows(value, self.index):
            self._doubt_labels(value, *self.columns.values())
        if not self.columns or kind_of(value) not in "biu" or value.ndim != 1:
            return value
        if not is_on_rows(value, self.index):
            return value
        if isinstance(self.part.node, ast.Compare):
            return self._compared(value)
        return self._classified(value)
