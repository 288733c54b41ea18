"""Columns in the storage of Arrow and polars, and sparse and big-endian ones, as pandas' own."""

import graphlib
from collections.abc import Collection
from contextlib import suppress
from itertools import pairwise
from typing import Any

import numpy as np
import pandas as pd

from gee3._errors import DataError, show

_ARROW_TEXT = ("string", "large_string")


class Unreadable:
    """Fills a column that could not be converted, so that it is an error only if it is used."""

    def __init__(self, kind: Any, error: BaseException) -> None:
        self.reason = f"holds values of type {kind}, which could not be read: {error}"

    def column(self, length: int) -> np.ndarray:
        return np.full(length, self, dtype=object)


def _nullable_type(kind: Any) -> Any:
    """The pandas type that keeps an Arrow type's missing values; None lets Arrow choose."""
    import pyarrow as pa

    if pa.types.is_integer(kind):
        return pd.array(np.empty(0, kind.to_pandas_dtype())).dtype
    if pa.types.is_floating(kind):
        return pd.Float32Dtype() if kind.bit_width == 32 else pd.Float64Dtype()
    if pa.types.is_boolean(kind):
        return pd.BooleanDtype()
    return pd.StringDtype() if str(kind) in _ARROW_TEXT else None


def _decoded(column: Any) -> Any:
    """An Arrow column in a layout that Arrow can pick rows from, and pandas can take."""
    import pyarrow as pa
    import pyarrow.compute

    kind = column.type
    if pa.types.is_run_end_encoded(kind):
        return _decoded(pyarrow.compute.run_end_decode(column))
    wider = {
        "string_view": pa.large_string(),
        "binary_view": pa.large_binary(),
        "halffloat": pa.float64(),
    }.get(str(kind))
    return column if wider is None else column.cast(wider)


def _categories(column: Any) -> pd.Categorical:
    """An Arrow dictionary, in its order. Arrow's conversion fails on null or repeated levels."""
    import pyarrow as pa

    chunks = column.chunks if isinstance(column, pa.ChunkedArray) else [column]
    lists = [pd.Index(_decoded(chunk.dictionary).to_pandas()) for chunk in chunks]
    levels = merged_levels([part.dropna().unique() for part in lists] or [pd.Index([])])
    codes = [
        np.append(levels.get_indexer(part), -1)[
            chunk.indices.cast(pa.int64()).fill_null(-1).to_numpy()
        ]
        for chunk, part in zip(chunks, lists, strict=True)
    ]
    joined = np.concatenate([np.empty(0, np.intp), *codes])
    return pd.Categorical.from_codes(joined, levels, ordered=column.type.ordered)


def merged_levels(lists: Collection[pd.Index]) -> pd.Index:
    """One order of categories that agrees with each list, as far as the lists agree.

    If every list is sorted, so is the result.
    """
    longest, *others = sorted(lists, key=len, reverse=True)
    union = longest.append([other for other in others if len(other)]).unique()
    if len(union) == len(longest):
        return longest
    if all(part.is_monotonic_increasing for part in lists):
        return union.sort_values()
    sorter = graphlib.TopologicalSorter({place: () for place in range(len(union))})
    for part in lists:
        for earlier, following in pairwise(union.get_indexer(part).tolist()):
            sorter.add(following, earlier)
    try:
        return union[list(sorter.static_order())]
    except graphlib.CycleError:
        return union


def from_arrow(column: Any) -> Any:
    """An Arrow column as an array of pandas or NumPy."""
    import pyarrow as pa

    try:
        column = _decoded(column)
        if pa.types.is_dictionary(column.type):
            return _categories(column)
        if pa.types.is_nested(column.type):
            return np.fromiter(column.to_pylist(), object, len(column))
        series = column.to_pandas(date_as_object=False, types_mapper=_nullable_type)
    except (pa.ArrowException, ValueError, TypeError, LookupError, OverflowError) as error:
        return Unreadable(column.type, error).column(len(column))
    return series.to_numpy() if isinstance(series.dtype, np.dtype) else series.array


def _relabelled(values: Any, series: pd.Series) -> pd.Series:
    return pd.Series(values, series.index, values.dtype, series.name, copy=False)


def native(series: pd.Series) -> pd.Series:
    """The same values, time zone and order of categories, in a type of pandas' own."""
    dtype = series.dtype
    if isinstance(dtype, np.dtype):
        return series if dtype.isnative else series.astype(dtype.newbyteorder("="))
    if isinstance(dtype, pd.SparseDtype):
        return _relabelled(np.asarray(series.array), series)
    if isinstance(dtype, pd.ArrowDtype):
        return _relabelled(from_arrow(series.array.__arrow_array__()), series)
    if isinstance(dtype, pd.CategoricalDtype) and _needs_conversion(dtype.categories.dtype):
        levels = pd.Index(native(pd.Series(dtype.categories)).to_numpy())
        values = pd.Categorical.from_codes(series.array.codes, levels, ordered=dtype.ordered)
        return _relabelled(values, series)
    return series


def readable(series: pd.Series) -> pd.Series:
    """As `native`, but a column that could not be converted is an error."""
    series = native(series)
    if series.dtype == object and len(series) and isinstance(series.iloc[0], Unreadable):
        raise DataError(f"Column {show(series.name)} {series.iloc[0].reason}. Convert it.")
    return series


def _needs_conversion(dtype: Any) -> bool:
    return isinstance(dtype, pd.ArrowDtype) or not getattr(dtype, "isnative", True)


def _is_awkward(dtype: Any) -> bool:
    if isinstance(dtype, pd.ArrowDtype):
        return dtype.kind not in "biufmM" and str(dtype.pyarrow_dtype) not in _ARROW_TEXT
    return not getattr(dtype, "isnative", True)


def workable(frame: pd.DataFrame) -> pd.DataFrame:
    """A frame from which pandas can pick rows, whatever columns it has.

    pandas cannot do that for big-endian numbers or Arrow's views, and takes Arrow's dictionaries
    for text.
    """
    awkward = [place for place, dtype in enumerate(frame.dtypes.tolist()) if _is_awkward(dtype)]
    if awkward:
        frame = frame.copy(deep=False)
    for place in awkward:
        frame.isetitem(place, native(frame.iloc[:, place]))
    if frame.index.nlevels == 1 and _is_awkward(frame.index.dtype):
        frame = frame.set_axis(pd.Index(native(pd.Series(frame.index))))
    return frame


def package_of(value: Any) -> str:
    return type(value).__module__.partition(".")[0]


def is_other_data(value: Any) -> bool:
    return package_of(value) in ("polars", "pyarrow") and hasattr(value, "__len__")


def _polars_values(column: Any) -> Any:
    """polars' own conversion needs pyarrow, and rounds long ids beside a missing one."""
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
