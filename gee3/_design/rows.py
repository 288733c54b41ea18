"""One mask for every formula and argument: which rows are used, and their values."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from gee3._data.columns import Column, as_float, missing, require_finite, take
from gee3._data.per_row import per_row
from gee3._data.subset import subset_positions
from gee3._data.table import Table
from gee3._errors import DataError, Note, show, show_some
from gee3._formula.expressions import Expression, Value, take_value, values_of
from gee3._types import BoolArray, FloatArray, IntArray


@dataclass(frozen=True)
class RowChoice:
    """Positions in the input; None stands for all of them.

    evaluated : the rows on which formulas were evaluated, and transforms learned.
    used : those of them that the model is fitted to.
    dropped : the rows that were lost, apart from those outside `subset`.
    """

    evaluated: IntArray | None
    used: IntArray | None
    dropped: IntArray


@dataclass(frozen=True)
class Rows:
    """The rows that are used. `arguments` and `values` (by code) hold only those."""

    table: Table
    choice: RowChoice
    whole: dict[str, Column]
    arguments: dict[str, Column]
    labels: dict[str, str]
    expressions: dict[str, Expression]
    values: dict[str, Value]

    def __len__(self) -> int:
        return len(self.table)

    @property
    def index(self) -> pd.Index:
        return self.table.index

    @property
    def positions(self) -> IntArray:
        """Where the rows lie in the input."""
        return np.arange(len(self)) if self.choice.used is None else self.choice.used

    def without(self, unwanted: BoolArray) -> "Rows":
        """These rows, less some that then count as dropped."""
        if not unwanted.any():
            return self
        kept, positions = (~unwanted).nonzero()[0], self.positions
        dropped = np.union1d(self.choice.dropped, positions[unwanted])
        return replace(
            self,
            table=self.table.take(positions[kept]),
            choice=RowChoice(self.choice.evaluated, positions[kept], dropped),
            arguments={name: take(values, kept) for name, values in self.arguments.items()},
            values={code: take_value(value, kept) for code, value in self.values.items()},
        )

    def numbers(self, name: str) -> FloatArray | None:
        """A numeric argument as a new array, checked to be finite; None if it was not given."""
        if name not in self.arguments:
            return None
        values = np.array(as_float(self.arguments[name], self.labels[name]))
        require_finite(values, self.labels[name], self.index)
        return values

    def refuse(self, bad: BoolArray, values: FloatArray, what: str, rule: str) -> None:
        """Raise a DataError that shows the first bad value, if there is one."""
        if bad.any():
            first = bad.argmax()
            raise DataError(
                f"{what} is {show(values[first])} in row {show(self.index[first])}, but {rule}."
            )


def _refuse_gaps(gaps: Mapping[str, BoolArray], index: pd.Index) -> None:
    for label, rows in gaps.items():
        if rows.any():
            raise DataError(
                f"{label} is missing in row {show(index[rows.argmax()])}. Pass missing='drop' to "
                "leave such rows out."
            )


class NoRowsError(DataError):
    """`causes` are the labels of the inputs whose missing values left no row."""

    causes: Sequence[str] = ()


def no_rows(causes: Iterable[str]) -> NoRowsError:
    listed = list(causes)
    gaps = f"every row has a missing value in {', '.join(listed)}"
    error = NoRowsError(
        f"There are no rows to fit: {gaps if listed else 'the data or subset is empty'}."
    )
    error.causes = listed
    return error


def gather(
    table: Table,
    arguments: Mapping[str, Any],
    expressions: Iterable[Expression],
    notes: list[Note],
    *,
    subset: Any = None,
    drop: bool = True,
    within: RowChoice | None = None,
) -> Rows:
    """Drop every row with a missing value in any input, and evaluate the expressions.

    Each argument is a column's name, an array or None. `within` keeps to another model's rows.
    """
    wanted = {expression.code: expression for expression in expressions}
    chosen = subset_positions(subset, table.index)
    given = {name: value for name, value in arguments.items() if value is not None}
    whole = {name: per_row(name, value, table, chosen, notes) for name, value in given.items()}
    labels = {
        name: f"{name} (column {show(value)})" if isinstance(value, str) else name
        for name, value in given.items()
    }
    columns = {labels[name]: values for name, values in whole.items()}
    for expression in wanted.values():
        if not expression.syntax.handles_gaps:
            columns |= {show(name): table.whole_column(name) for name in expression.variables}

    positions, dropped = (
        (within.evaluated, within.dropped) if within else (chosen, np.empty(0, int))
    )
    found = {label: missing(values) for label, values in columns.items()}
    gaps = {label: take(rows, positions) for label, rows in found.items() if rows is not None}
    gaps = {label: rows for label, rows in gaps.items() if rows.any()}
    if gaps:
        if not drop:
            _refuse_gaps(gaps, table.take(positions).index)
        lost = np.logical_or.reduce(list(gaps.values()))
        positions = np.arange(len(table)) if positions is None else positions
        positions, dropped = positions[~lost], np.union1d(dropped, positions[lost])
    table = table.take(positions)
    if not len(table):
        raise no_rows([label for label in gaps if gaps[label].all()] or gaps)

    evaluated = {code: expression.evaluate(table) for code, expression in wanted.items()}
    rows = Rows(
        table,
        RowChoice(positions, positions, dropped),
        whole,
        {name: take(values, positions) for name, values in whole.items()},
        labels,
        {code: expression for code, (expression, _) in evaluated.items()},
        {code: value for code, (_, value) in evaluated.items()},
    )
    if within and within.used is not None:
        rows = rows.without(~np.isin(rows.positions, within.used))
    return _without_new_gaps(rows, notes, drop)


def _without_new_gaps(rows: Rows, notes: list[Note], drop: bool) -> Rows:
    """Drop the rows for which a transformation gave NaN, and say so."""
    for code, expression in rows.expressions.items():
        gaps = (
            None
            if expression.syntax.bare in expression.variables
            else missing(values_of(rows.values[code]))
        )
        if gaps is None:
            continue
        if not drop:
            _refuse_gaps({show(code): gaps}, rows.index)
        if gaps.all():
            raise no_rows([show(code)])
        notes.append(
            Note(
                f"{show(code)} is not a number in {gaps.sum()} rows "
                f"({show_some(rows.index[gaps][:4], 3)}), which were dropped. Check the range of "
                "its inputs."
            )
        )
        rows = rows.without(gaps)
    return rows
