"""Makes all partitions read a column alike: its levels and their order, its type and its zone."""

from typing import Any

import dask.dataframe as dd
import numpy as np
import pandas as pd
from pandas.api.types import infer_dtype

from gee3._data.columns import Column, as_categorical, has_clock_times, plain, read_dates
from gee3._data.dtypes import merged_levels, native, workable
from gee3._data.table import Table
from gee3._errors import DataError, show
from gee3._formula.expressions import Expression, Value, take_value, values_of
from gee3._formula.transforms import Marked
from gee3.distributed._pieces import Pieces

# No factor may have this many levels, so a list that is cut here will be refused anyway.
_MOST_LISTED = 10_000


def is_categorical(value: Value) -> bool:
    return isinstance(value, Marked | pd.Categorical)


def distinct(values: Column) -> Column:
    """Each value once. Categories keep their order, and those that are not in use."""
    if values.ndim > 1:
        return values[:0]
    found = pd.unique(values)
    if len(found) <= _MOST_LISTED:
        return found
    found = found[:_MOST_LISTED]
    return as_categorical(found) if isinstance(found, pd.Categorical) else found


def specimen(value: Value) -> Value:
    """A small stand-in that is coded as the value is: its levels, or no rows of its numbers."""
    if isinstance(value, Marked):
        return value._replace(values=distinct(value.values))
    return distinct(value) if is_categorical(value) else take_value(value, np.empty(0, np.intp))


def _kind(values: Column) -> str:
    if isinstance(values, pd.Categorical):
        return "text or categories"
    return {"b": "booleans", "M": "dates", "m": "durations"}.get(values.dtype.kind, "numbers")


def merge(specimens: list[Value], what: str) -> Value:
    """The specimen of all partitions, from that of each."""
    parts = [values_of(part) for part in specimens]
    first, kinds = parts[0], sorted(set(map(_kind, parts)))
    if len(kinds) > 1:
        raise DataError(
            f"{show(what)} holds {kinds[0]} in some partitions and {kinds[1]} in others. Give the "
            "column one dtype."
        )
    if not isinstance(first, pd.Categorical):
        values = np.concatenate(parts)
    elif all(part.categories.equals(first.categories) for part in parts):
        codes = np.concatenate([part.codes for part in parts])
        values = pd.Categorical.from_codes(codes, dtype=first.dtype)
    else:  # each partition sorted the levels that it happened to have
        values = as_categorical(plain([level for part in parts for level in part.tolist()]))
    values = distinct(values)
    return specimens[0]._replace(values=values) if isinstance(specimens[0], Marked) else values


def _categories(frame: pd.DataFrame, names: list[str]) -> list[pd.Index]:
    return [frame[name].astype("category").cat.categories for name in names]


def _with_categories(frame: pd.DataFrame, categories: dict[str, pd.Index]) -> pd.DataFrame:
    return frame.assign(
        **{
            name: frame[name].astype("category").cat.set_categories(levels)
            for name, levels in categories.items()
        }
    )


def share_categories(frames: Pieces, meta: pd.DataFrame) -> Pieces:
    """Give the partitions one list of categories for each column of `meta` that lacks it."""
    names = [
        name
        for name, column in workable(meta).items()
        if column.dtype == "category"
        and not (meta[name].dtype == "category" and dd.utils.has_known_categories(meta[name]))
    ]
    frames = frames.map(workable)
    if not names:
        return frames
    found = zip(*frames.map(_categories, names).collect(), strict=True)
    return frames.map(_with_categories, dict(zip(names, map(merged_levels, found), strict=True)))


_WHOLE, _FLOATS = {"integer"}, {"floating", "mixed-integer-float"}


def _is_zoned(series: pd.Series) -> bool:
    is_object = series.dtype == object and infer_dtype(series) == "datetime"
    return is_object or isinstance(series.dtype, pd.DatetimeTZDtype)


def _clock_times(frame: pd.DataFrame, names: list[str]) -> dict[str, bool]:
    columns = {name: native(frame[name]) for name in names if name in frame}
    return {
        name: has_clock_times(column)
        for name, column in columns.items()
        if _is_zoned(column) and column.notna().any()
    }


def find_instants(frames: Pieces, meta: pd.DataFrame) -> frozenset[str]:
    """The columns of zoned times that have only midnights in some partitions, but not in all."""
    names = [name for name in meta if meta[name].dtype == object or _is_zoned(native(meta[name]))]
    found = frames.map(_clock_times, names).collect() if names else []
    return frozenset(
        name for name in names if len({seen[name] for seen in found if name in seen}) > 1
    )


def _kinds(frame: pd.DataFrame, names: list[str]) -> dict[str, str]:
    return {name: infer_dtype(frame[name].dropna()) for name in names if name in frame}


def _with_floats(frame: pd.DataFrame, names: list[str]) -> pd.DataFrame:
    return frame.assign(
        **{name: frame[name].to_numpy(float, na_value=np.nan) for name in names if name in frame}
    )


def find_floats(frames: Pieces, meta: pd.DataFrame) -> list[str]:
    """The columns of objects that are whole numbers in some partitions, and floats in others."""
    names = [name for name in meta if meta[name].dtype == object]
    found = frames.map(_kinds, names).collect() if names else []
    kinds = {name: {seen.get(name, "empty") for seen in found} - {"empty"} for name in names}
    return [name for name in names if kinds[name] & _FLOATS and kinds[name] <= _FLOATS | _WHOLE]


def with_floats(frames: Pieces, names: list[str]) -> Pieces:
    return frames.map(_with_floats, names) if names else frames


def read_instants(series: pd.Series) -> Column:
    """As `plain`, but zoned times are instants whatever the other rows hold."""
    series = native(series)
    return read_dates(series, instants=True) if _is_zoned(series) else plain(series)


def partition_table(frame: pd.DataFrame, instants: frozenset[str]) -> Table:
    return Table(frame, {name: read_instants(frame[name]) for name in instants})


def require_settled(expression: Expression, value: Value, instants: frozenset[str]) -> None:
    """Refuse a term that computes times from one of the `instants`: partitions would differ."""
    names = instants.intersection(expression.variables)
    if names and not expression.syntax.bare and values_of(value).dtype.kind == "M":
        raise DataError(
            f"{show(expression.code)} gives times, and column {show(min(names))} has only "
            "midnights in some partitions, where they would count as calendar dates. Add the "
            "times to the frame as a column without a zone."
        )


def _without_rows(frame: pd.DataFrame) -> dict[str, pd.Series]:
    return {name: column.iloc[:0].copy() for name, column in frame.items()}


def learn_meanings(frames: Pieces, meta: pd.DataFrame, *parts: dict[str, Expression]) -> None:
    """Have expressions remember their columns' categories and zones, which `meta` may not know."""
    if any(each.with_meanings(meta).meanings for part in parts for each in part.values()):
        columns: dict[str, Any] = next(filter(None, frames.map(_without_rows).collect()), {})
        for part in parts:
            part |= {code: each.with_meanings(columns) for code, each in part.items()}
