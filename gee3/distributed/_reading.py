"""Settles how a column is read, where a partition alone might read it otherwise than the whole."""

from typing import Any

import numpy as np
import pandas as pd
from pandas.api.types import infer_dtype

from gee3._data.columns import Column, plain
from gee3._data.dates import has_clock_times, read_dates
from gee3._data.dtypes import native
from gee3._data.table import Table
from gee3._errors import DataError, show
from gee3._formula.expressions import Expression, Value, values_of
from gee3.distributed._pieces import Pieces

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
    """Refuse times that code has made of such a column: each partition read them its own way."""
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
