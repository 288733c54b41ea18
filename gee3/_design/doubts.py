"""Warnings about text that is probably not what the user meant, wherever it serves as labels."""

from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
import pandas as pd

from gee3._data.columns import as_categorical, is_mostly_numbers, text_examples
from gee3._data.lookalikes import level_keys, show_twins, twin_levels, written_gap
from gee3._design.rows import Rows
from gee3._errors import Note, show
from gee3._formula.coding import Coding
from gee3._formula.expressions import Expression, column_code, values_of

_DECLARE = "or make it a Categorical if these levels are meant"


def _odd_levels(levels: Sequence[Any]) -> str | None:
    if twins := twin_levels(levels):
        return f"has separate levels that look alike, such as {twins}. Clean it"
    if gap := written_gap(levels):
        return f"has the text {gap} as a level. Make it a missing value"
    return None


def _doubt(values: pd.Categorical, levels: Sequence[Any]) -> str | None:
    """What is probably wrong with a column of text that is a factor."""
    if is_mostly_numbers(values):
        return (
            "is text, so each value became a level, but it is mostly numbers "
            f"({text_examples(values)}). Convert it with pandas.to_numeric"
        )
    return _odd_levels(levels)


def _text_read(expression: Expression, rows: Rows) -> list[str]:
    """The columns of text that an expression reads, unless it says that their levels are meant."""
    return [
        name
        for name in expression.variables
        if rows.table.is_text(name)
        and expression.code.replace('"', "'") != f"C({column_code(name)})"
    ]


def _subject(expression: Expression) -> str:
    name = expression.syntax.bare
    return f"Column {show(name)}" if name else show(expression.code)


def factor_notes(coding: Coding, rows: Rows) -> list[Note]:
    """Warnings about the factors of a formula."""
    notes = []
    for code, factor in coding.factors.items():
        if not (factor.levels and (names := _text_read(factor.expression, rows))):
            continue
        if factor.expression.syntax.bare:
            doubt = _doubt(rows.table.column(names[0]), factor.levels)
            advice = f"or write C({code}) if these levels are meant"
        else:
            doubt, advice = _odd_levels(factor.levels), _DECLARE
        if doubt:
            notes.append(Note(f"{_subject(factor.expression)} {doubt}, {advice}."))
    notes += [
        Note(f"The term {show(term.name)} has no columns, because a factor has only one level.")
        for term in coding.terms
        if term.columns.start == term.columns.stop
    ]
    return notes


def _level_notes(subject: str, values: pd.Categorical) -> list[Note]:
    doubt = _odd_levels(as_categorical(values).categories.tolist())
    return [Note(f"{subject} {doubt}, {_DECLARE}.")] if doubt else []


def _parted_twins(code: str, name: str, rows: Rows, values: Any) -> list[Note]:
    """A warning if a function of one column, such as a comparison, tells look-alikes apart."""
    column = as_categorical(rows.table.column(name))
    levels = column.categories.tolist()
    keys = level_keys(levels)
    if len(set(keys)) == len(keys):
        return []
    codes, places = np.unique(column.codes, return_index=True)
    first: dict[str, tuple[Any, Any]] = {}
    for level, place in zip(codes[codes >= 0], places[codes >= 0], strict=True):
        label, value = first.setdefault(keys[level], (levels[level], values[place]))
        if np.any(value != values[place]):
            return [
                Note(
                    f"Column {show(name)} has values that look alike, such as "
                    f"{show_twins(label, levels[level])}, and {show(code)} tells them apart. "
                    f"Clean it, {_DECLARE}."
                )
            ]
    return []


def text_notes(rows: Rows, factors: Iterable[str], time: Any) -> list[Note]:
    """Warnings about all other uses of text: the response, `time`, helpers, nesting, comparisons.

    factors : the codes whose levels `factor_notes` looks at.
    time : the argument, as it was given.
    """
    notes, coded = [], set(factors)
    for code, expression in rows.expressions.items():
        if not (names := _text_read(expression, rows)):
            continue
        values = values_of(rows.values[code])
        if isinstance(values, pd.Categorical):
            notes += [] if code in coded else _level_notes(_subject(expression), values)
        elif len(expression.variables) == 1:
            notes += _parted_twins(code, names[0], rows, values)
    times = rows.arguments.get("time")
    if isinstance(times, pd.Categorical):
        given = rows.table.given(time) if isinstance(time, str) else time
        if not isinstance(getattr(given, "dtype", None), pd.CategoricalDtype):
            notes += _level_notes(rows.labels["time"], times)
    return notes
