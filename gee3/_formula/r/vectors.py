"""R's vectors and the operators on them.

As in R, logicals count as 0 and 1 in arithmetic, and NA is unknown rather than false.
"""

import operator
from collections.abc import Iterable
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import patsy
from numpy.typing import NDArray

from gee3._data.columns import as_float, plain
from gee3._formula.transforms import Marked
from gee3._types import BoolArray, FloatArray

_EXACT = 2.0**53


class Vector(NamedTuple):
    """Logicals, numbers, dates or text. Where `na` is true, the value means nothing.

    A factor has `levels`, and its values are places among them. One value has no dimensions.
    """

    values: NDArray[Any]
    na: BoolArray
    levels: list[Any] | None = None
    ordered: bool = False

    @property
    def kind(self) -> str:
        """NumPy's letter for the type: O is text, and F a factor."""
        return "F" if self.levels is not None else self.values.dtype.kind.replace("u", "i")

    @property
    def numbers(self) -> FloatArray:
        if self.kind not in "bif":
            what = {"F": "a factor", "O": "text"}.get(self.kind, "a date or duration")
            raise TypeError(f"{what} stands where a number is needed")
        return np.where(self.na, np.nan, self.values.astype(float))

    @property
    def distinct(self) -> tuple[NDArray[np.intp], list[Any]]:
        """Each value's place (-1 for NA) among the levels, or among the sorted values."""
        if self.levels is not None:
            return np.where(self.na, -1, self.values), self.levels
        places, found = pd.factorize(self.values[~self.na], sort=True)
        codes = np.full(self.values.shape, -1, dtype=np.intp)
        codes[~self.na] = places
        return codes, pd.Index(found).tolist()

    @property
    def text(self) -> NDArray[Any]:
        """As ``as.character`` gives it, with "NA" for NA."""
        codes, levels = self.distinct
        return np.asarray(np.array([*map(as_text, levels), "NA"], object)[codes], object)


def as_text(value: Any) -> str:
    if isinstance(value, bool | np.bool_):
        return str(value).upper()
    if isinstance(value, float) and np.isinf(value):
        return "Inf" if value > 0 else "-Inf"
    if isinstance(value, float):
        return str(int(value)) if value.is_integer() and abs(value) < _EXACT else f"{value:.15g}"
    if isinstance(value, pd.Timestamp):
        return str(value).removesuffix(" 00:00:00")
    return str(value)


def _of_marked(marked: Marked) -> Vector:
    codes, levels = vector(marked.values).distinct
    if marked.levels is not None:
        codes, levels = recoded(codes, levels, list(marked.levels)), list(marked.levels)
    return Vector(codes, codes < 0, levels, marked.contrast is patsy.Poly)


def recoded(codes: NDArray[np.intp], old: list[Any], new: list[Any]) -> NDArray[np.intp]:
    """Places among `old` as places among `new`, or -1. R matches levels by their text."""
    places = {as_text(level): place for place, level in reversed(list(enumerate(new)))}
    return np.array([*(places.get(as_text(level), -1) for level in old), -1])[codes]


def vector(value: Any) -> Vector:
    """Whatever a formula's code can give, as a vector."""
    if isinstance(value, Vector):
        return value
    if isinstance(value, Marked):
        return _of_marked(value)
    if value is pd.NA:
        return Vector(np.array(False), np.array(True))
    if isinstance(value, str):
        return Vector(np.array(value, object), np.array(False))
    if isinstance(value, bool | float) or (isinstance(value, int) and abs(value) < _EXACT):
        return Vector(np.array(value), np.array(np.isnan(value)))
    if value is None or callable(value):
        raise TypeError("NULL or a function stands where a value is needed")
    if isinstance(value, set | frozenset | dict):
        value = list(value)
    if np.ndim(value) == 0:
        found = vector(pd.Series([value.item() if isinstance(value, np.ndarray) else value]))
        return found._replace(values=found.values.reshape(()), na=found.na.reshape(()))
    if isinstance(value, list | tuple) and any(isinstance(item, str) for item in value):
        na = np.array([bool(pd.isna(item)) for item in value])
        return Vector(np.array([as_text(item) for item in value], object), na)
    column = plain(value)
    na = np.asarray(pd.isna(column))
    if isinstance(column, pd.Categorical):
        if isinstance(getattr(value, "dtype", None), pd.CategoricalDtype):
            return Vector(column.codes, na, column.categories.tolist(), column.ordered)
        return Vector(np.where(na, "", np.asarray(column, object)), na)
    if not isinstance(column, np.ndarray):
        column = column.to_numpy(column.dtype.numpy_dtype, na_value=column.dtype.type(0))
    return Vector(column, na)


def vectors(*values: Any) -> tuple[list[Vector], pd.Index | None]:
    """Vectors of one shape, and the index of their rows. Series are matched by label."""
    indexes = [value.index for value in values if isinstance(value, pd.Series)]
    index = min(indexes, key=len, default=None)
    found = [
        vector(value.loc[index])
        if isinstance(value, pd.Series) and not value.index.equals(index)
        else vector(value)
        for value in values
    ]
    shapes = {part.values.shape for part in found} - {(), (1,)}
    if len(shapes) > 1:
        sizes = " and ".join(" by ".join(map(str, shape)) for shape in sorted(shapes))
        raise ValueError(f"it combines {sizes} values. To compare with several, write %in%")
    shape = shapes.pop() if shapes else max(part.values.shape for part in found)
    return [
        part._replace(
            values=np.broadcast_to(part.values, shape), na=np.broadcast_to(part.na, shape)
        )
        for part in found
    ], index


def result(values: Any, na: Any, index: pd.Index | None) -> Any:
    """Values and their NA as pandas would hold them. Logicals and whole numbers keep their type."""
    values, na = np.array(values), np.array(na)
    kind = values.dtype.kind
    if values.ndim == 0:
        return (np.nan if kind in "if" else pd.NA) if na else values[()]
    if na.any() and kind in "biu" and values.ndim == 1:
        values = (pd.arrays.BooleanArray if kind == "b" else pd.arrays.IntegerArray)(values, na)
    elif na.any():
        values = values.astype(float) if kind in "biu" else values
        values[na] = None
    if values.ndim == 2:
        return values
    same_rows = index is not None and len(index) == len(values)
    if not same_rows:
        return values
    return pd.Series(values, index, dtype=values.dtype)


def numeric_result(numbers: FloatArray, inputs: Iterable[Vector], index: pd.Index | None) -> Any:
    """Whole numbers if the inputs were, so that the levels of a factor read 1 and not 1.0."""
    na = np.isnan(numbers)
    known = np.where(na, 0.0, numbers)
    were_whole = all(part.kind in "bi" for part in inputs)
    if were_whole and (np.abs(known) < _EXACT).all() and (known == np.floor(known)).all():
        return result(known.astype(np.int64), na, index)
    return result(numbers, na, index)


def floats(value: Any) -> Any:
    """A column of whole numbers as floats; anything else as it is."""
    if isinstance(value, pd.Series) and value.dtype.kind in "iu":
        return pd.Series(as_float(plain(value), "A column"), value.index)
    return value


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
    """R's ``%in%``. It is never NA: a missing value is found only among values that include NA."""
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
