"""The rows that a model is fitted to, and the values of its terms and arguments in them.

All three equations use the same rows: one that lacks any value is dropped from them all.
"""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from gee3._data.alignment import per_row, subset_positions
from gee3._data.columns import Column, as_float, missing, require_finite, take
from gee3._data.table import Table
from gee3._errors import Caveat, DataError, show
from gee3._formula.expressions import Expression, Value, take_value, values_of
from gee3._formula.missing import differing
from gee3._formula.model_frame import ModelFrame, fill_frame, guess_caveats, some_rows
from gee3._types import BoolArray, FloatArray, IntArray

# A term that learns from the rows is evaluated on every copy of a row, up to this many in all.
_MOST_EXPANDED = 50_000_000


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
    """The fitted rows.

    whole : the arguments that have a value for each row, on all rows of the input.
    arguments : the same, on the fitted rows.
    labels : what a message calls each of those arguments.
    expressions, values : by their code, the terms' expressions and their values on the fitted rows.
    source : under `ungroup`, each fitted row's place among ``choice.used``. Otherwise the fitted
        rows are the used ones, and it is None.
    """

    table: Table
    choice: RowChoice
    whole: dict[str, Column]
    arguments: dict[str, Column]
    labels: dict[str, str]
    expressions: dict[str, Expression]
    values: dict[str, Value]
    source: IntArray | None = None

    def __len__(self) -> int:
        return len(self.table)

    @property
    def index(self) -> pd.Index:
        return self.table.index

    @property
    def positions(self) -> IntArray:
        """Where the rows lie in the input."""
        return np.arange(len(self)) if self.table.rows is None else self.table.rows

    def without(self, unwanted: BoolArray) -> "Rows":
        """These rows, less some that then count as dropped."""
        if not unwanted.any():
            return self
        kept, positions = (~unwanted).nonzero()[0], self.positions
        dropped = np.union1d(self.choice.dropped, positions[unwanted])
        choice = RowChoice(self.choice.evaluated, positions[kept], dropped)
        return replace(self._take(kept), choice=choice)

    def split(self, source: IntArray | None) -> "Rows":
        """These rows, each as often as `source` names it."""
        return self if source is None else replace(self._take(source), source=source)

    def _take(self, places: IntArray) -> "Rows":
        return replace(
            self,
            table=self.table.take(self.positions[places]),
            arguments={name: take(values, places) for name, values in self.arguments.items()},
            values={code: take_value(value, places) for code, value in self.values.items()},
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


def _refuse_missing(absent: Mapping[str, BoolArray], index: pd.Index) -> None:
    for label, rows in absent.items():
        if rows.any():
            raise DataError(
                f"{label} is missing in row {show(index[rows.argmax()])}. Pass missing='drop' to "
                "leave such rows out."
            )


class NoRowsError(DataError):
    """`causes` are the labels of the inputs whose missing values left no row."""

    causes: Sequence[str] = ()

    def __reduce__(self) -> tuple[type, tuple[Any, ...]]:
        """It pickles as the public error that it is to a user."""
        return DataError, self.args


def no_rows(causes: Iterable[str]) -> NoRowsError:
    listed = list(causes)
    cause = f"every row has a missing value in {', '.join(listed)}"
    error = NoRowsError(
        f"There are no rows to fit: {cause if listed else 'the data or subset is empty'}."
    )
    error.causes = listed
    return error


def gather(
    table: Table,
    arguments: Mapping[str, Any],
    expressions: Iterable[Expression],
    caveats: list[Caveat],
    *,
    subset: Any = None,
    drop: bool = True,
    within: RowChoice | None = None,
    copies: IntArray | None = None,
) -> Rows:
    """Evaluate the expressions, and drop every row in which one or an argument has no value.

    Each argument is a column's name, an array or None. `within` restricts the rows to another
    model's. `copies` says how many rows each row of the input stands for; one that stands for none
    is left out, as a row outside `subset` is.
    """
    wanted = {expression.code: expression for expression in expressions}
    chosen = subset_positions(subset, table.index)
    given = {name: value for name, value in arguments.items() if value is not None}
    whole = {name: per_row(name, value, table, chosen, caveats) for name, value in given.items()}
    labels = {
        name: f"{name} (column {show(value)})" if isinstance(value, str) else name
        for name, value in given.items()
    }
    if copies is not None and not copies.all():
        chosen = copies.nonzero()[0] if chosen is None else chosen[copies[chosen] > 0]
    seen, eligible = _seen_rows(table, chosen, within)
    if not len(seen):
        raise no_rows([])
    inputs = {labels[name]: values for name, values in whole.items()}
    frame = _model_frame(wanted.values(), inputs, seen, eligible)
    unlearned = (code for code in frame.expressions if wanted[code].transforms is None)
    if copies is not None and any(learns(frame.expressions[code]) for code in unlearned):
        frame = _frame_of_copies(wanted.values(), inputs, seen, eligible, copies)
    kept = _rows_left(frame, eligible, seen.index, caveats, drop)

    dropped = within.dropped if within else np.empty(0, int)
    evaluated = used = seen.rows
    values = frame.values
    if not kept.all():
        positions = np.arange(len(seen)) if seen.rows is None else seen.rows
        dropped = np.union1d(dropped, positions[~kept if eligible is None else eligible & ~kept])
        evaluated, used = take(positions, frame.learned_from), positions[kept]
        values = {code: take_value(value, kept) for code, value in values.items()}
    rows = Rows(
        seen if used is seen.rows else table.take(used),
        RowChoice(evaluated, used, dropped),
        whole,
        {name: take(values, used) for name, values in whole.items()},
        labels,
        frame.expressions,
        values,
    )
    if within and within.used is not None:
        rows = rows.without(~np.isin(rows.positions, within.used))
    return rows


def _model_frame(
    expressions: Iterable[Expression],
    inputs: Mapping[str, Column],
    table: Table,
    eligible: BoolArray | None,
) -> ModelFrame:
    """The terms' values. They learn only from rows that have all the other `inputs` too."""
    frame = ModelFrame(eligible)
    for label, values in inputs.items():
        absent = missing(values)
        frame.add_missing(label, None if absent is None else take(absent, table.rows))
    return fill_frame(expressions, table, frame)


def learns(expression: Expression) -> bool:
    """Whether its values depend on which rows there are, as those of center(x) and bs(x) do."""
    return bool(expression.transforms or expression.summaries or expression.across_rows)


def expand(table: Table, counts: IntArray) -> Table:
    """A table with each row as often as its count says, for the terms that learn from rows."""
    if counts.sum() > _MOST_EXPANDED:
        raise DataError(
            "A term that learns from the rows, such as center(x) or a spline, is evaluated on all "
            f"{counts.sum():,} rows that the counts stand for, and the limit is "
            f"{_MOST_EXPANDED:,}. Add its values to the data as columns."
        )
    return table.take((np.arange(len(table)) if table.rows is None else table.rows).repeat(counts))


def _frame_of_copies(
    expressions: Iterable[Expression],
    inputs: Mapping[str, Column],
    table: Table,
    eligible: BoolArray | None,
    copies: IntArray,
) -> ModelFrame:
    """As `_model_frame`, when means, knots and the like must be those of the expanded rows.

    A term may be any code, so the only sure way is to evaluate it on those rows.
    """
    counts = take(copies, table.rows)
    expanded, first = expand(table, counts), counts.cumsum() - counts
    source = np.arange(len(table)).repeat(counts)
    found = _model_frame(
        expressions, inputs, expanded, None if eligible is None else eligible[source]
    )
    for code, value in found.values.items():
        values = values_of(value)
        if (
            found.expressions[code].across_rows
            and differing(values, take(values, first[source])).any()
        ):
            raise DataError(
                f"{show(code)} gives the copies of a row different values, so counts cannot stand "
                "for them. Add its value to the data as a column."
            )
    return found.take(first)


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
    frame: ModelFrame,
    eligible: BoolArray | None,
    index: pd.Index,
    caveats: list[Caveat],
    drop: bool,
) -> BoolArray:
    """The rows in which everything has a value. Warns of rows that a term, not the data, lost."""
    kept = np.ones(len(index), dtype=bool) if eligible is None else eligible
    absent = {label: rows & kept for label, rows in frame.missing.items() if (rows & kept).any()}
    if not drop:
        _refuse_missing(absent, index)
    if absent:
        everywhere = [label for label in absent if absent[label].sum() == kept.sum()]
        kept = kept & ~np.logical_or.reduce(list(absent.values()))
        if not kept.any():
            raise no_rows(everywhere or absent)
    for code, rows in frame.invalid.items():
        if not (lost := rows & kept).any():
            continue
        if not drop:
            _refuse_missing({show(code): lost}, index)
        kept = kept & ~lost
        if not kept.any():
            raise no_rows([show(code)])
        advice = "" if frame.expressions[code].across_rows else " Check the range of its inputs."
        is_numeric = values_of(frame.values[code]).dtype.kind in "fiu"
        fault = f"{'is not a number' if is_numeric else 'has no value'} in {some_rows(lost, index)}"
        caveats.append(Caveat(f"{show(code)} {fault}, which were dropped.{advice}"))
    if not kept.any():
        raise no_rows([])
    caveats += guess_caveats(frame.guesses, kept, index)
    return kept
