"""Frames and columns of polars and pyarrow, as those of pandas."""

from typing import Any

import pandas as pd


def package_of(value: Any) -> str:
    return type(value).__module__.partition(".")[0]


def is_other_data(value: Any) -> bool:
    return package_of(value) in ("polars", "pyarrow") and hasattr(value, "__len__")


def _polars_column(column: Any) -> pd.Series:
    """polars' own conversion needs pyarrow, and rounds large ids that have gaps."""
    dtype = column.dtype
    if type(dtype).__name__ == "Enum":
        values = pd.Categorical(column.to_list(), dtype.categories.to_list())
    elif dtype.is_integer() and column.null_count():
        values = pd.arrays.IntegerArray(
            column.fill_null(0).to_numpy(writable=True), column.is_null().to_numpy()
        )
    elif dtype.is_nested() or getattr(dtype, "time_zone", None):
        values = column.to_list()
    else:
        values = column.to_numpy()
    return pd.Series(values, name=column.name or None)


def to_pandas(value: Any) -> pd.Series | pd.DataFrame:
    if package_of(value) == "pyarrow":
        return value.to_pandas(integer_object_nulls=True)
    if not hasattr(value, "iter_columns"):
        return _polars_column(value)
    return pd.DataFrame({column.name: _polars_column(column) for column in value.iter_columns()})
