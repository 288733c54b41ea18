"""The model frame: the values of all terms, and the rows in which they all have one."""

from collections.abc import Iterable
from contextlib import suppress
from dataclasses import dataclass, field

import numpy as np
import pandas as pd

from gee3._data.columns import missing
from gee3._data.table import Table
from gee3._errors import Caveat, DataError, show, show_some
from gee3._formula.evaluation import Guess
from gee3._formula.expressions import Evaluated, Expression, Value, take_value, values_of
from gee3._formula.missing import missing_in
from gee3._formula.transforms import stand_in
from gee3._types import BoolArray, IntArray


@dataclass
class ModelFrame:
    """The terms' values, and what they show about the rows. All masks cover the table's rows.

    learned_from : the rows from which transforms and summaries learned. None stands for all.
    expressions, values : by its code, each term with what it learned, and its value.
    missing : by an input's label, the rows that were lost because it is missing.
    invalid : by a term's code, the rows in which it has no value although its columns have, as
        ``np.log(x)`` has none for a negative x.
    guesses : the rows in which a term gave an ordinary value for a missing input.
    """

    learned_from: BoolArray | None
    expressions: dict[str, Expression] = field(default_factory=dict)
    values: dict[str, Value] = field(default_factory=dict)
    missing: dict[str, BoolArray] = field(default_factory=dict)
    invalid: dict[str, BoolArray] = field(default_factory=dict)
    guesses: list[Guess] = field(default_factory=list)

    @property
    def is_empty(self) -> bool:
        """Whether no row is left. The values are then incomplete."""
        return self.learned_from is not None and not self.learned_from.any()

    def take(self, places: IntArray) -> "ModelFrame":
        """The frame of some of the rows."""
        return ModelFrame(
            None if self.learned_from is None else self.learned_from[places],
            self.expressions,
            {code: take_value(value, places) for code, value in self.values.items()},
            {label: rows[places] for label, rows in self.missing.items()},
            {code: rows[places] for code, rows in self.invalid.items()},
            [guess._replace(rows=guess.rows[places]) for guess in self.guesses],
        )

    def exclude(self, rows: BoolArray) -> None:
        if rows.any():
            self.learned_from = ~rows if self.learned_from is None else self.learned_from & ~rows

    def add_missing(self, label: str, rows: BoolArray | None) -> None:
        if rows is not None and rows.any():
            self.missing[label] = self.missing.get(label, False) | rows
            self.exclude(rows)


def _record(frame: ModelFrame, code: str, outcome: Evaluated) -> None:
    """Enters in the frame the rows in which a term has no value, and why."""
    absent, evaluation = missing(values_of(outcome.value)), outcome.evaluation
    assert evaluation
    if absent is None:
        if code not in frame.invalid:
            return
        absent = np.zeros(len(evaluation.index), dtype=bool)
    for name in evaluation.variables:
        frame.add_missing(show(name), absent & missing_in(evaluation.scope[name]))
    absent = absent & ~evaluation.missing_inputs()
    excluded = frame.invalid.get(code, False) & ~evaluation.used  # in an earlier evaluation
    frame.invalid[code] = absent = (absent & evaluation.used) | excluded
    # A term may lose rows through what it learned, as np.sqrt(x - x.mean()) does. It must still
    # learn from those rows, or the mean would move and lose more.
    frame.exclude(absent & evaluation.missing_inputs(stateless=True))


def _on_complete_rows(expressions: list[Expression], table: Table, frame: ModelFrame) -> ModelFrame:
    """For terms that are shown only the rows that have all their `required_columns`."""
    for expression in expressions:
        for name in expression.required_columns():
            frame.add_missing(show(name), missing(table.column(name)))
    kept = kept_rows(frame, len(table))
    complete = table.take(kept.nonzero()[0] if table.rows is None else table.rows[kept])
    for expression in () if frame.is_empty else expressions:
        code = expression.code
        frame.expressions[code], value = expression.evaluate(complete)
        frame.values[code] = value = take_value(value, kept.cumsum() - 1)
        if (absent := missing(values_of(value))) is not None:
            frame.invalid[code] = absent & kept
    return frame


def fill_frame(expressions: Iterable[Expression], table: Table, frame: ModelFrame) -> ModelFrame:
    """Evaluates terms on all rows. They learn only from the rows in which all have a value.

    `frame` comes with the rows that are lost already. A first pass finds the rows that the terms
    lose. A second evaluates again each term that learned from any of those.
    """
    computed = []
    for expression in expressions:
        code = expression.code
        frame.expressions[code] = expression
        if not expression.computes:
            frame.expressions[code], frame.values[code] = expression.evaluate(table)
            absent = missing(values_of(frame.values[code]))
            frame.add_missing(show(expression.variables[0]), absent)
        else:
            computed.append(expression)

    if computed and all(expression.needs_complete_rows for expression in computed):
        return _on_complete_rows(computed, table, frame)

    outcomes: dict[str, Evaluated] = {}
    for expression in computed:
        if frame.is_empty:
            return frame
        try:
            outcome = outcomes[expression.code] = expression.run(table, frame.learned_from)
            _record(frame, expression.code, outcome)
        except DataError:  # perhaps because of a row that a later term will drop
            with suppress(DataError):
                outcome = expression.unlearned().run(table, frame.learned_from, stand_in)
                _record(frame, expression.code, outcome)

    used = frame.learned_from
    for expression in () if frame.is_empty else computed:
        code = expression.code
        if code not in outcomes or (
            expression.transforms is None and outcomes[code].is_stale(used)
        ):
            outcomes[code] = expression.run(table, used)
            _record(frame, code, outcomes[code])
        outcome = outcomes[code]
        frame.expressions[code] = expression.after(outcome, table, used)
        frame.values[code] = outcome.value
        frame.guesses += outcome.evaluation.guesses if outcome.evaluation else []
    return frame


def kept_rows(frame: ModelFrame, length: int) -> BoolArray:
    """The rows in which every term has a value."""
    kept = np.ones(length, dtype=bool) if frame.learned_from is None else frame.learned_from
    for rows in frame.invalid.values():
        kept = kept & ~rows
    return kept


def some_rows(rows: BoolArray, index: pd.Index) -> str:
    """A count of rows with a few of their labels, for a message."""
    count = int(rows.sum())
    return f"{count} row{'s' * (count > 1)} ({show_some(index[rows][:4], 3)})"


def guess_caveats(guesses: Iterable[Guess], kept: BoolArray, index: pd.Index) -> list[Caveat]:
    """The warnings for guessed values in rows that are kept."""
    return [
        Caveat(message.replace("{rows}", some_rows(rows & kept, index)))
        for _, message, rows in guesses
        if (rows & kept).any()
    ]
