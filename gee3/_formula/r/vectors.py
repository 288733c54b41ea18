"""R's vectors: their types, their NA, and how one type is coerced to another."""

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
    """What pandas would hold. Logicals and whole numbers keep their type beside NA."""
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
