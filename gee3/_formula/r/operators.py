"""R's operators: logicals count in arithmetic, and NA is unknown rather than false."""

import operator
from typing import Any

import numpy as np
import pandas as pd

from gee3._formula.r.vectors import Vector, numeric_result, recoded, result, vector, vectors
from gee3._types import BoolArray

_ARITHMETIC = {
    "+": operator.add,
    "-": operator.sub,
    "*": operator.mul,
    "/": operator.truediv,
    "^": operator.pow,
    "%%": operator.mod,
    "%/%": operator.floordiv,
}
_COMPARISONS = {
    "<": operator.lt,
    "<=": operator.le,
    ">": operator.gt,
    ">=": operator.ge,
    "==": operator.eq,
    "!=": operator.ne,
}
_LONGEST_SEQUENCE = 10**7


def _is_time(value: Any) -> bool:
    """Dates, durations and periods are left to pandas."""
    dtype = getattr(value, "dtype", None)
    kinds = (pd.Timestamp, pd.Timedelta, pd.Period, pd.DateOffset)
    return (
        isinstance(value, kinds)
        or isinstance(dtype, pd.PeriodDtype)
        or getattr(dtype, "kind", "") in ("m", "M")
    )


def _arithmetic(symbol: str, left: Any, right: Any) -> Any:
    if _is_time(left) or _is_time(right):
        return _ARITHMETIC[symbol](left, right)
    if symbol in "+*" and type(left) is list and isinstance(right, list | int):
        return _ARITHMETIC[symbol](left, right)  # Python's own lists are joined and repeated
    (a, b), index = vectors(left, right)
    if symbol == "+" and a.kind == b.kind == "O":  # an error in R, and in pandas a join
        return result(a.values + b.values, a.na | b.na, index)
    if a.kind in "mM" or b.kind in "mM":
        return result(_ARITHMETIC[symbol](a.values, b.values), a.na | b.na, index)
    if a.kind == b.kind == "i" and symbol in ("%%", "%/%") and b.values.all():
        return result(_ARITHMETIC[symbol](a.values, b.values), a.na | b.na, index)  # long ids
    numbers = np.asarray(_ARITHMETIC[symbol](a.numbers, b.numbers))
    if (
        symbol == "%/%"
        and a.kind in "bi"
        and b.kind in "bi"
        and int not in (type(left), type(right))
    ):
        numbers = np.where(np.isinf(numbers), np.nan, numbers)  # R's integers have no infinity
    if symbol == "/":
        return result(numbers, np.isnan(numbers), index)
    return numeric_result(numbers, (a, b), index)


def _by_level(symbol: str, a: Vector, b: Vector) -> tuple[Any, Any]:
    """The places of both sides among the levels of the ordered one."""
    factors = [part for part in (a, b) if part.levels is not None]
    levels = factors[0].levels or []
    if not all(part.ordered and part.levels == levels for part in factors):
        raise TypeError(f"{symbol} needs a factor that is ordered. See ordered()")
    places = [recoded(*part.distinct, levels) for part in (a, b)]
    if any(((codes < 0) & ~part.na).any() for codes, part in zip(places, (a, b), strict=True)):
        raise ValueError("an ordered factor is compared with a value that is not one of its levels")
    return places[0], places[1]


def _compare(symbol: str, left: Any, right: Any) -> Any:
    compare = _COMPARISONS[symbol]
    if _is_time(left) or _is_time(right):
        found = compare(left, right)
        return result(found, pd.isna(left) | pd.isna(right), getattr(found, "index", None))
    (a, b), index = vectors(left, right)
    kinds = {a.kind, b.kind}
    if "F" in kinds and symbol not in ("==", "!="):
        sides = _by_level(symbol, a, b)
    elif "O" in kinds and kinds & set("bif") and symbol not in ("==", "!="):
        raise TypeError(f"{symbol} compares text with a number, which R would do alphabetically")
    else:
        sides = (a.text, b.text) if kinds & set("FO") else (a.values, b.values)
    return result(np.asarray(compare(*sides), bool), a.na | b.na, index)


def truth(part: Vector) -> BoolArray:
    """Where a logical or a number is known to be true."""
    return np.asarray((part.numbers != 0) & ~part.na)


def _logic(symbol: str, left: Any, right: Any) -> Any:
    (a, b), index = vectors(left, right)
    if symbol == "|":
        true = truth(a) | truth(b)
        return result(true, (a.na | b.na) & ~true, index)
    possible = (truth(a) | a.na) & (truth(b) | b.na)
    return result(possible, (a.na | b.na) & possible, index)


def _within(left: Any, right: Any) -> Any:
    """Never NA: a missing value is found only among values that include NA."""
    ([a], index), b = vectors(left), vector(right)
    if "M" in (a.kind, b.kind) or {a.kind, b.kind} & set("FO"):
        values, table = a.text, b.text
    else:
        values, table = (part.values + 0 if part.kind == "b" else part.values for part in (a, b))
    found = pd.Index(np.ravel(values)).isin(table[~b.na]).reshape(values.shape)
    return result(np.where(a.na, b.na.any(), found), False, index)


class Combined(list[Any]):
    """What ``c()`` gives: a list to Python's functions, and a vector in arithmetic."""


def _sequence(left: Any, right: Any) -> Combined:
    first, last = (vector(end).numbers for end in (left, right))
    if first.size != 1 or last.size != 1:
        raise ValueError("inside a function, : makes a sequence between two single numbers")
    start, span = first.item(), (last - first).item()
    if not abs(span) < _LONGEST_SEQUENCE:
        raise ValueError("the sequence is too long, or an end of it is missing")
    steps = np.arange(int(abs(span) + 1e-10) + 1) * (1 if span >= 0 else -1)
    return Combined(((int(start) if start.is_integer() else start) + steps).tolist())


def chain(value: Any, *rest: Any) -> Any:
    """``chain(a, "+", b, "-", c)`` is ``a + b - c``, from left to right."""
    for symbol, right in zip(rest[::2], rest[1::2], strict=True):
        if symbol in _ARITHMETIC:
            value = _arithmetic(symbol, value, right)
        elif symbol in _COMPARISONS:
            value = _compare(symbol, value, right)
        elif symbol in ("&", "|"):
            value = _logic(symbol, value, right)
        else:
            value = (_sequence if symbol == ":" else _within)(value, right)
    return value


def prefix(symbol: str, value: Any) -> Any:
    if symbol != "!" and _is_time(value):
        return -value if symbol == "-" else value
    [part], index = vectors(value)
    if symbol == "!":
        return result(~truth(part), part.na, index)
    return numeric_result(-part.numbers if symbol == "-" else part.numbers, [part], index)
