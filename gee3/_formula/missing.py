"""Finds and inserts missing values in whatever code can give: arrays, Series, frames and lists."""

from typing import Any

import numpy as np
import pandas as pd
from pandas.api.types import infer_dtype

from gee3._formula.transforms import Marked
from gee3._types import BoolArray

PANDAS = (pd.Series, pd.DataFrame)
_NULLABLE = {"b": "boolean", "i": "Int64", "u": "UInt64", "f": "Float64"}


def kind_of(value: Any) -> str:
    """NumPy's letter for the dtype; "O" for whatever has none."""
    kind = getattr(getattr(value, "dtype", None), "kind", None)
    return kind if isinstance(kind, str) else "O"


def is_nullable(value: Any) -> bool:
    """Whether these are numbers or booleans in one of pandas' types that hold ``pd.NA``."""
    return kind_of(value) in _NULLABLE and getattr(value.dtype, "na_value", None) is pd.NA


def length_of(value: Any) -> int | None:
    """How many rows it has, if it has any."""
    value = value.values if isinstance(value, Marked) else value
    return len(value) if getattr(value, "ndim", isinstance(value, list)) else None


def missing_in(value: Any) -> BoolArray:
    """Which rows have a missing value."""
    value = value.values if isinstance(value, Marked) else value
    if kind_of(value) == "f":
        absent = np.isnan(np.asarray(unmasked(value)))  # pandas 2 can hold NaN beside NA
    else:
        absent = np.asarray(pd.isna(pd.Series(value) if isinstance(value, list) else value))
    return np.asarray(absent.any(axis=tuple(range(1, absent.ndim)))) if absent.ndim > 1 else absent


def any_missing(values: list[Any], length: int) -> BoolArray:
    """The rows in which any of several values is missing."""
    absent = np.zeros(length, dtype=bool)
    for value in values:
        absent |= missing_in(value)
    return absent


def unmasked(value: Any) -> Any:
    """A nullable column in NumPy's types. It becomes floats if it has missing values."""
    if not is_nullable(value):
        return value
    if kind_of(value) == "f" or pd.isna(value).any():
        numbers = value.to_numpy(dtype=float, na_value=np.nan)
    else:
        numbers = value.to_numpy(dtype=value.dtype.numpy_dtype)
    return pd.Series(numbers, value.index) if isinstance(value, pd.Series) else numbers


def as_nullable(value: Any) -> Any:
    """Floats or text in a nullable type, with which pandas' comparisons stay unknown."""
    if not isinstance(value, pd.Series):
        return value
    if kind_of(value) == "f":
        return value.astype("Float64")
    return value.astype("string") if infer_dtype(value) == "string" else value


def as_condition(value: Any) -> Any:
    """Booleans that are stored as objects, as a nullable column.

    As objects, ``~True`` would be -2, and NaN would count as true.
    """
    if isinstance(value, pd.Series) and value.dtype == object and infer_dtype(value) == "boolean":
        return value.astype("boolean")
    return value


def of_rows(value: Any, rows: BoolArray) -> Any:
    """The entries of some rows."""
    if isinstance(value, Marked):
        return value._replace(values=of_rows(value.values, rows))
    if isinstance(value, list):
        return [item for item, kept in zip(value, rows, strict=True) if kept]
    return value[rows]


def spread(value: Any, rows: BoolArray, index: pd.Index) -> Any:
    """Values for the true `rows` alone, as a column of all of `index` with the others missing."""
    if isinstance(value, Marked):
        return value._replace(values=spread(value.values, rows, index))
    if np.ndim(value) > 1 or (isinstance(value, np.ndarray) and kind_of(value) == "f"):
        numbers = np.full((len(index), *np.shape(value)[1:]), np.nan)
        numbers[rows] = value
        is_frame = isinstance(value, pd.DataFrame)
        return pd.DataFrame(numbers, index, value.columns) if is_frame else numbers
    column = as_condition(pd.Series(value))
    if kind_of(column) in "biu":
        column = column.astype(_NULLABLE[kind_of(column)])
    places = np.where(rows, rows.cumsum() - 1, -1)
    filled = column.array.take(places, allow_fill=True)
    return pd.Series(filled, index, dtype=column.dtype)


def with_missing(value: Any, absent: BoolArray, index: pd.Index) -> Any:
    """A value with the rows that are `absent` made missing."""
    return spread(of_rows(value, ~absent), ~absent, index) if absent.any() else value


def differing(one: Any, other: Any) -> BoolArray:
    """The rows in which two values differ by more than rounding. Two missing values are equal."""
    absent, others = missing_in(one), missing_in(other)
    differs, both = absent != others, ~(absent | others)
    one, other = (np.asarray(unmasked(of_rows(value, both))) for value in (one, other))
    if one.dtype.kind in "fiu" and other.dtype.kind in "fiu":
        size = np.abs(one[np.isfinite(one)]).max(initial=0)
        unequal = ~np.isclose(one, other, rtol=1e-9, atol=1e-12 * size)
    else:
        unequal = one.astype(object) != other.astype(object)
    differs[both] = unequal.any(axis=1) if unequal.ndim > 1 else unequal
    return differs
