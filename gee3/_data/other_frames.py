"""Frames and columns of polars and pyarrow, as those of pandas."""

from contextlib import suppress
from typing import Any

import numpy as np
import pandas as pd

from gee3._data.dtypes import Unreadable, from_arrow


def package_of(value: Any) -> str:
    return type(value).__module__.partition(".")[0]


def is_other_data(value: Any) -> bool:
    return package_of(value) in ("polars", "pyarrow") and hasattr(value, "__len__")


def _polars_values(column: Any) -> Any:
    """polars' own conversion needs pyarrow, and rounds large ids that have gaps."""
    dtype, name = column.dtype, type(column.dtype).__name__
    if name == "Enum":
        codes = column.to_physical().cast(int).fill_null(-1).to_numpy()
        return pd.Categorical.from_codes(codes, dtype.categories.to_list(), ordered=True)
    if zone := getattr(dtype, "time_zone", None):
        instants = column.dt.convert_time_zone("UTC").dt.replace_time_zone(None).to_numpy()
        return pd.DatetimeIndex(instants, tz="UTC").tz_convert(zone).array
    if dtype.is_nested() or name in ("Int128", "UInt128", "Decimal", "Null"):
        return np.fromiter(column.to_list(), object, len(column))
    if (dtype.is_integer() or name == "Boolean") and column.null_count():
        kind = pd.arrays.IntegerArray if dtype.is_integer() else pd.arrays.BooleanArray
        filled = column.fill_null(strategy="zero").to_numpy(writable=True)
        return kind(filled, column.is_null().to_numpy(writable=True))
    return column.to_numpy()


def _polars_column(column: Any) -> pd.Series:
    from polars.exceptions import PanicException

    try:
        values = _polars_values(column)
    except (Exception, PanicException) as error:  # polars has many kinds of error, and adds more
        values = Unreadable(column.dtype, error).column(len(column))
    return pd.Series(values, name=column.name or None)


def _arrow_table(table: Any) -> pd.DataFrame:
    # Only Arrow's own conversion restores the index of a table that came from pandas.
    with suppress(Exception):
        return table.to_pandas(integer_object_nulls=True)
    frame = pd.DataFrame(dict(enumerate(map(from_arrow, table.columns))))
    return frame.set_axis(table.column_names, axis=1)


def to_pandas(value: Any) -> pd.Series | pd.DataFrame:
    """A column that cannot be converted is an error only when it is used."""
    if package_of(value) == "pyarrow":
        return _arrow_table(value) if hasattr(value, "columns") else pd.Series(from_arrow(value))
    if not hasattr(value, "iter_columns"):
        return _polars_column(value)
    return pd.DataFrame({column.name: _polars_column(column) for column in value.iter_columns()})
