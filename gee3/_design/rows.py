"""One mask for every formula and argument: which rows are used, and their values."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from gee3._data.alignment import per_row, subset_positions
from gee3._data.columns import Column, as_float, missing, require_finite, take
from gee3._data.table import Table
from gee3._errors import DataError, Note, show
from gee3._formula.expressions import Expression, Value, take_value, values_of
from gee3._formula.settling import Settled, doubt_notes, settle, some_rows
from gee3._types import BoolArray, FloatArray, IntArray


@dataclass(frozen=True)
class RowChoice:
    """Positions in the input; None stands for all of them.

    evaluated : the rows from which transforms and summaries learned.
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
    """Evaluate the expressions, and drop every row in which one or an argument has no value.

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
    seen, eligible = _seen_rows(table, chosen, within)
    if not len(seen):
        raise no_rows([])
    settled = Settled(eligible)
    for name, values in whole.items():
        gaps = missing(values)
        settled.add_gaps(labels[name], None if gaps is None else take(gaps, seen.rows))
    settle(wanted.values(), seen, settled)
    kept = _rows_left(settled, eligible, seen.index, notes, drop)

    dropped = within.dropped if within else np.empty(0, int)
    evaluated = used = seen.rows
    values = settled.values
    if not kept.all():
        positions = np.arange(len(seen)) if seen.rows is None else seen.rows
        dropped = np.union1d(dropped, positions[~kept if eligible is None else eligible & ~kept])
        evaluated, used = take(positions, settled.learned_from), positions[kept]
        values = {code: take_value(value, kept) for code, value in values.items()}
    rows = Rows(
        seen if used is seen.rows else table.take(used),
        RowChoice(evaluated, used, dropped),
        whole,
        {name: take(values, used) for name, values in whole.items()},
        labels,
        settled.expressions,
        values,
    )
    if within and within.used is not None:
        rows = rows.without(~np.isin(rows.positions, within.used))
    return rows


def _seen_rows(
    table: Table, chosen: IntArray | None, within: RowChoice | None
) -> tuple[Table, BoolArray | None]:
    """The rows that terms see, and those of them that may be used."""
    if within is None or within.evaluated is None:
        return table.take(chosen), None
    positions = np.arange(len(table)) if chosen is None else chosen
    eligible = np.isin(positions, within.evaluated)
    if np.array_equal(positions[eligible], within.evaluated):
        return table.take(chosen), eligible
    return table.take(within.evaluated), None


def _rows_left(
    settled: Settled, eligible: BoolArray | None, index: pd.Index, notes: list[Note], drop: bool
) -> BoolArray:
    """The rows in which everything has a value. Notes those lost to more than a gap in the data."""
    kept = np.ones(len(index), dtype=bool) if eligible is None else eligible
    gaps = {label: rows & kept for label, rows in settled.gaps.items() if (rows & kept).any()}
    if not drop:
        _refuse_gaps(gaps, index)
    if gaps:
        everywhere = [label for label in gaps if gaps[label].sum() == kept.sum()]
        kept = kept & ~np.logical_or.reduce(list(gaps.values()))
        if not kept.any():
            raise no_rows(everywhere or gaps)
    for code, rows in settled.invalid.items():
        if not (lost := rows & kept).any():
            continue
        if not drop:
            _refuse_gaps({show(code): lost}, index)
        kept = kept & ~lost
        if not kept.any():
            raise no_rows([show(code)])
        advice = "" if settled.expressions[code].across_rows else " Check the range of its inputs."
        is_numeric = values_of(settled.values[code]).dtype.kind in "fiu"
        fault = f"{'is not a number' if is_numeric else 'has no value'} in {some_rows(lost, index)}"
        notes.append(Note(f"{show(code)} {fault}, which were dropped.{advice}"))
    if not kept.any():
        raise no_rows([])
    notes += doubt_notes(settled.doubts, kept, index)
    return kept
