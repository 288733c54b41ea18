"""Settles how a column is read, where a partition alone might read it otherwise than the whole."""

import pandas as pd
from pandas.api.types import infer_dtype

from gee3._data.columns import Column, plain
from gee3._data.dates import has_clock_times, read_dates
from gee3._data.dtypes import native
from gee3._data.table import Table
from gee3._errors import DataError, show
from gee3._formula.expressions import Expression, Value, values_of
from gee3.distributed._pieces import Pieces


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
