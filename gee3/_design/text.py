"""Warnings about labels that are probably not what the user meant.

These are labels that look alike, marks for a missing value, and numbers that were read as text.
"""

import ast
from collections.abc import Iterable, Sequence
from contextlib import suppress
from typing import Any

import numpy as np
import pandas as pd

from gee3._data.columns import (
    as_categorical,
    is_mostly_numbers,
    looks_numeric,
    text_examples,
    to_numeric_advice,
)
from gee3._data.lookalikes import level_keys, missing_code, missing_mark, show_twins, twin_levels
from gee3._data.table import Table
from gee3._design.rows import Rows
from gee3._errors import Caveat, DataError, show
from gee3._formula.coding import Coding
from gee3._formula.expressions import Expression, column_code, values_of
from gee3._formula.missing import differing

_OF_NUMBERS = (ast.Add, ast.Mult, ast.Lt, ast.LtE, ast.Gt, ast.GtE)
_MOST_TRIED = 20
_DECLARE = "or make it a Categorical if these levels are meant"


def _odd_levels(levels: Sequence[Any]) -> str | None:
    if twins := twin_levels(levels):
        return f"has separate levels that look alike, such as {twins}. Clean it"
    if mark := missing_mark(levels):
        return f"has the text {show(mark)} as a level. Make it a missing value"
    return None


def _advice(fault: str, levels: Sequence[Any], declare: str) -> str:
    """To declare the levels ends a warning, unless one is a symbol for a missing value."""
    return f"{fault}." if missing_mark(levels, words=False) else f"{fault}, {declare}."


def _text_fault(values: pd.Categorical, levels: Sequence[Any]) -> str | None:
    """What is probably wrong with a column of text that is a factor."""
    if is_mostly_numbers(values):
        return (
            "is text, so each value became a level, but it is mostly numbers "
            f"({text_examples(values)}). Convert it with {to_numeric_advice(values)}"
        )
    return _odd_levels(levels)


def stray_level_caveats(subject: str, levels: Sequence[Any]) -> list[Caveat]:
    """A warning of a mark for a missing value, among levels that the user has declared.

    To write C(x) says that numbers are codes, and not that a stray "." or 999 among them is one.
    """
    mark = missing_mark(levels, words=False)
    if all(type(level) in (int, float) for level in levels):
        mark = missing_code(np.sort(levels))
    if mark is None:
        return []
    return [
        Caveat(
            f"{subject} has the level {show(mark)}, which looks like a mark for a missing value, "
            "and it was fitted as a category. Make it a missing value, or recode it if it is meant."
        )
    ]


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


def factor_caveats(coding: Coding, rows: Rows) -> list[Caveat]:
    """Warnings about the factors of a formula."""
    caveats = []
    for code, factor in coding.factors.items():
        if not factor.levels:
            continue
        subject, fault = _subject(factor.expression), None
        if (names := _text_read(factor.expression, rows)) and factor.expression.syntax.bare:
            fault = _text_fault(rows.table.column(names[0]), factor.levels)
            advice = f"or write C({code}) if these levels are meant"
        elif names:
            fault, advice = _odd_levels(factor.levels), _DECLARE
        if fault:
            caveats.append(Caveat(f"{subject} {_advice(fault, factor.levels, advice)}"))
        elif not factor.expression.pairwise:
            caveats += stray_level_caveats(subject, factor.levels)
    caveats += [
        Caveat(f"The term {show(term.name)} has no columns, because a factor has only one level.")
        for term in coding.terms
        if term.columns.start == term.columns.stop
    ]
    return caveats


def response_caveats(rows: Rows, code: str, levels: Sequence[Any]) -> list[Caveat]:
    """Warnings about the categories of an ordinal or nominal response, beyond `text_caveats`."""
    subject, values = f"The response {show(code)}", values_of(rows.values[code])
    if not _text_read(rows.expressions[code], rows) or not isinstance(values, pd.Categorical):
        return stray_level_caveats(subject, levels)
    words = [level for level in levels if not looks_numeric(level)]
    if _odd_levels(levels) or not (words and is_mostly_numbers(values)):
        return []
    return [
        Caveat(
            f"{subject} is mostly numbers, but has the text {show(words[0])}, which was fitted as "
            f"a category. Make it a missing value, {_DECLARE}."
        )
    ]


def _level_caveats(subject: str, values: pd.Categorical) -> list[Caveat]:
    levels = as_categorical(values).categories.tolist()
    fault = _odd_levels(levels)
    return [Caveat(f"{subject} {_advice(fault, levels, _DECLARE)}")] if fault else []


def _numeral_caveats(expression: Expression, table: Table) -> list[Caveat]:
    """Python repeats text that is multiplied, joins text that is added, and puts "10" below "9"."""
    for part in expression.syntax.parts.values():
        symbol = next(iter(getattr(part.node, "ops", ())), getattr(part.node, "op", None))
        names = [
            name
            for name in part.operands
            if isinstance(symbol, _OF_NUMBERS)
            and table.is_text(name)
            and is_mostly_numbers(table.whole_column(name))
        ]
        if len(names) > isinstance(symbol, ast.Add):  # a label may be joined to a number
            return [
                Caveat(
                    f"Column {show(names[0])} is text, and {show(part.text)} treats it as text, "
                    "but it is mostly numbers. Convert it with "
                    f"{to_numeric_advice(table.whole_column(names[0]))}."
                )
            ]
    return []


def parted_twins(expression: Expression, table: Table) -> list[Caveat]:
    """A warning if a function of text, such as a comparison, tells look-alikes apart."""
    for name in filter(table.is_text, expression.variables):
        column = table.whole_column(name)
        levels = column.categories.to_numpy()
        keys = pd.Index(level_keys(levels.tolist()))
        firsts = (~keys.duplicated()).nonzero()[0][pd.factorize(keys)[0]]
        # Merge one label at a time with its look-alike, and see whether the term's value changes.
        for place in (firsts != np.arange(len(keys))).nonzero()[0][:_MOST_TRIED]:
            codes = np.where(column.codes == place, firsts[place], column.codes)
            merged = table.whole | {name: pd.Categorical.from_codes(codes, dtype=column.dtype)}
            with suppress(DataError):
                one, other = (
                    values_of(expression.run(each).value)
                    for each in (table, Table(table.frame, merged, table.rows))
                )
                if differing(one, other).any():
                    twins = show_twins(levels[firsts[place]], levels[place])
                    return [
                        Caveat(
                            f"Column {show(name)} has values that look alike, such as {twins}, and "
                            f"{show(expression.code)} tells them apart. Clean it, {_DECLARE}."
                        )
                    ]
    return []


def text_caveats(rows: Rows, factors: Iterable[str], time: Any) -> list[Caveat]:
    """Warnings about all other uses of text: the response, `time`, helpers, nesting, comparisons.

    factors : the codes whose levels `factor_caveats` looks at.
    time : the argument, as it was given.
    """
    caveats, coded = [], set(factors)
    for code, expression in rows.expressions.items():
        if not _text_read(expression, rows):
            continue
        values = values_of(rows.values[code])
        caveats += _numeral_caveats(expression, rows.table)
        if isinstance(values, pd.Categorical):
            caveats += [] if code in coded else _level_caveats(_subject(expression), values)
            if not expression.computes or _odd_levels(values.categories.tolist()):
                continue  # any look-alikes are levels, which have their own warning
        caveats += parted_twins(expression, rows.table)
    times = rows.arguments.get("time")
    if isinstance(times, pd.Categorical):
        given = rows.table.given(time) if isinstance(time, str) else time
        if not isinstance(getattr(given, "dtype", None), pd.CategoricalDtype):
            caveats += _level_caveats(rows.labels["time"], times)
    return caveats
