"""Several terms on one table: the rows that they leave, and their values."""

from collections.abc import Iterable
from contextlib import suppress
from dataclasses import dataclass, field

import numpy as np
import pandas as pd

from gee3._data.columns import missing
from gee3._data.table import Table
from gee3._errors import DataError, Note, show, show_some
from gee3._formula.expressions import Evaluated, Expression, Value, take_value, values_of
from gee3._formula.gaps import gaps_of
from gee3._formula.operations import Doubt
from gee3._formula.transforms import stand_in
from gee3._types import BoolArray


@dataclass
class Settled:
    """All masks and values cover the table's rows; the dicts of terms go by their code.

    learned_from : the rows that transforms and summaries learned from; None stands for all.
    gaps : by an input's label, the rows that were lost to its missing values.
    invalid : the rows in which a term has no value, although its columns have.
    """

    learned_from: BoolArray | None
    expressions: dict[str, Expression] = field(default_factory=dict)
    values: dict[str, Value] = field(default_factory=dict)
    gaps: dict[str, BoolArray] = field(default_factory=dict)
    invalid: dict[str, BoolArray] = field(default_factory=dict)
    doubts: list[Doubt] = field(default_factory=list)

    @property
    def is_empty(self) -> bool:
        """Whether no row is left. The values are then incomplete."""
        return self.learned_from is not None and not self.learned_from.any()

    def exclude(self, rows: BoolArray) -> None:
        if rows.any():
            self.learned_from = ~rows if self.learned_from is None else self.learned_from & ~rows

    def add_gaps(self, label: str, rows: BoolArray | None) -> None:
        if rows is not None and rows.any():
            self.gaps[label] = self.gaps.get(label, False) | rows
            self.exclude(rows)


def _record(settled: Settled, code: str, outcome: Evaluated) -> None:
    """Note the rows in which a term has no value."""
    gaps, evaluation = missing(values_of(outcome.value)), outcome.evaluation
    assert evaluation
    if gaps is None:
        if code not in settled.invalid:
            return
        gaps = np.zeros(len(evaluation.index), dtype=bool)
    for name in evaluation.variables:
        settled.add_gaps(show(name), gaps & gaps_of(evaluation.scope[name]))
    gaps = gaps & ~evaluation.input_gaps()
    excluded = settled.invalid.get(code, False) & ~evaluation.used  # in an earlier evaluation
    settled.invalid[code] = gaps = (gaps & evaluation.used) | excluded
    # Rows that a term loses by what it learned, as np.sqrt(x - x.mean()) does, must still teach it.
    settled.exclude(gaps & evaluation.input_gaps(stateless=True))


def _on_complete_rows(expressions: list[Expression], table: Table, settled: Settled) -> Settled:
    """For terms that are shown only the rows that have all their `required_columns`."""
    for expression in expressions:
        for name in expression.required_columns():
            settled.add_gaps(show(name), missing(table.column(name)))
    kept = kept_rows(settled, len(table))
    complete = table.take(kept.nonzero()[0] if table.rows is None else table.rows[kept])
    for expression in () if settled.is_empty else expressions:
        code = expression.code
        settled.expressions[code], value = expression.evaluate(complete)
        settled.values[code] = value = take_value(value, kept.cumsum() - 1)
        if (gaps := missing(values_of(value))) is not None:
            settled.invalid[code] = gaps & kept
    return settled


def settle(expressions: Iterable[Expression], table: Table, settled: Settled) -> Settled:
    """Evaluate terms on all rows, and have them learn from those in which all have a value.

    `settled` comes with the rows that are lost already, and is filled in.
    """
    computed = []
    for expression in expressions:
        code = expression.code
        settled.expressions[code] = expression
        if not expression.computes:
            settled.expressions[code], settled.values[code] = expression.evaluate(table)
            gaps = missing(values_of(settled.values[code]))
            settled.add_gaps(show(expression.variables[0]), gaps)
        else:
            computed.append(expression)

    if computed and all(expression.needs_complete_rows for expression in computed):
        return _on_complete_rows(computed, table, settled)

    outcomes: dict[str, Evaluated] = {}
    for expression in computed:
        if settled.is_empty:
            return settled
        try:
            outcome = outcomes[expression.code] = expression.run(table, settled.learned_from)
            _record(settled, expression.code, outcome)
        except DataError:  # perhaps because of a row that a later term will drop
            with suppress(DataError):
                outcome = expression.unlearned().run(table, settled.learned_from, stand_in)
                _record(settled, expression.code, outcome)

    used = settled.learned_from
    for expression in () if settled.is_empty else computed:
        code = expression.code
        if code not in outcomes or (
            expression.transforms is None and outcomes[code].is_stale(used)
        ):
            outcomes[code] = expression.run(table, used)
            _record(settled, code, outcomes[code])
        outcome = outcomes[code]
        settled.expressions[code] = expression.after(outcome, table, used)
        settled.values[code] = outcome.value
        settled.doubts += outcome.evaluation.doubts if outcome.evaluation else []
    return settled


def kept_rows(settled: Settled, length: int) -> BoolArray:
    """The rows in which every term has a value."""
    kept = np.ones(length, dtype=bool) if settled.learned_from is None else settled.learned_from
    for rows in settled.invalid.values():
        kept = kept & ~rows
    return kept


def some_rows(rows: BoolArray, index: pd.Index) -> str:
    """A count of rows with a few of their labels, for a message."""
    count = int(rows.sum())
    return f"{count} row{'s' * (count > 1)} ({show_some(index[rows][:4], 3)})"


def doubt_notes(doubts: Iterable[Doubt], kept: BoolArray, index: pd.Index) -> list[Note]:
    return [
        Note(message.replace("{rows}", some_rows(rows & kept, index)))
        for _, message, rows in doubts
        if (rows & kept).any()
    ]
