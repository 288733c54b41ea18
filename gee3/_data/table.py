"""The user's data as named columns, converted only when a formula or argument needs them."""

from collections.abc import Mapping
from functools import lru_cache
from typing import Any

import numpy as np
import pandas as pd
import patsy
from scipy import sparse

from gee3._data.columns import Column, plain, take
from gee3._data.dates import are_periods
from gee3._data.dtypes import readable, workable
from gee3._data.misread import misread_hint
from gee3._data.other_frames import is_other_data, package_of, to_pandas
from gee3._errors import DataError, did_you_mean, show
from gee3._types import IntArray

_PANDAS_3 = not pd.__version__.startswith("2.")


def snapshot(value: Any) -> Any:
    """A value that later edits of the caller's object do not reach."""
    if value is None:
        return None
    if isinstance(value, pd.Series | pd.DataFrame):
        copies_on_write = _PANDAS_3 or pd.options.mode.copy_on_write is True
        return value.copy(deep=not copies_on_write)
    if sparse.issparse(value):
        return value.toarray(order="F")
    if isinstance(value, np.ndarray):
        # A design is stored by column, and so needs no second copy.
        copy = np.array(value, order="F", subok=np.ma.isMaskedArray(value))
        info = getattr(value, "design_info", None)
        return patsy.DesignMatrix(copy, patsy.DesignInfo(info.column_names)) if info else copy
    return value.copy() if isinstance(value, list | pd.api.extensions.ExtensionArray) else value


def as_frame(data: Any, what: str = "data") -> pd.DataFrame:
    """A pandas frame that later edits of the original do not reach."""
    return workable(_frame_of(data, what))


def _frame_of(data: Any, what: str) -> pd.DataFrame:
    if isinstance(data, pd.DataFrame):
        return snapshot(data)
    if package_of(data) == "polars" and hasattr(data, "collect"):
        data = data.collect()
    if is_other_data(data):
        return pd.DataFrame(to_pandas(data))
    if package_of(data).startswith("dask"):
        raise DataError(f"{what} is a Dask frame. Use gee3.distributed.gee, or call .compute().")
    if hasattr(data, "to_pandas"):
        return data.to_pandas()
    if isinstance(data, pd.Series):
        return data.to_frame().T.infer_objects()
    if isinstance(data, Mapping):
        try:
            return pd.DataFrame(data, index=[0] if all(map(np.isscalar, data.values())) else None)
        except ValueError as error:
            raise DataError(f"The columns of {what} do not form a table: {error}.") from None
    if getattr(getattr(data, "dtype", None), "names", None):
        return pd.DataFrame(data, copy=True)
    raise DataError(f"{what} must be a data frame or a dict of columns, not {type(data).__name__}.")


@lru_cache(maxsize=16)
def _no_columns(length: int) -> pd.DataFrame:
    """Even an empty frame takes a tenth of the time of a small fit."""
    return pd.DataFrame(index=pd.RangeIndex(length))


def _stored_numbers(frame: pd.DataFrame, name: str) -> np.ndarray | None:
    """A plain column of numbers, without its Series: those take a twentieth of a small fit."""
    read = getattr(frame, "_get_column_array", None)
    if read is None or type(frame) is not pd.DataFrame or frame.columns.dtype.kind != "O":
        return None
    try:
        place = frame.columns.get_loc(name)
    except KeyError:
        return None
    values = read(place) if type(place) is int else None
    if type(values) is not np.ndarray or values.dtype not in (np.float64, np.int64):
        return None
    values = values.view()
    values.flags.writeable = False
    return values


class Table:
    """Named columns of one length: those of `frame`, and `extra` ones that are plain already.

    `rows` picks rows of them all; None stands for every row.
    """

    def __init__(
        self,
        frame: pd.DataFrame,
        extra: dict[str, Column] | None = None,
        rows: IntArray | None = None,
    ) -> None:
        self.frame, self.rows = frame, rows
        self.whole: dict[str, Column] = {} if extra is None else extra
        self.index = frame.index if rows is None else frame.index[rows]

    @classmethod
    def of_columns(cls, columns: dict[str, Column], length: int) -> "Table":
        return cls(_no_columns(length), columns)

    def __len__(self) -> int:
        return len(self.index)

    def __contains__(self, name: str) -> bool:
        return name in self.whole or name in self.frame.columns

    def take(self, rows: IntArray | None) -> "Table":
        """The table of some of the frame's rows."""
        return Table(self.frame, self.whole, rows)

    def is_shuffled(self, index: pd.Index) -> bool:
        """Whether an index has the labels of these rows, in another order."""
        if len(index) != len(self) or index.equals(self.index):
            return False
        comparable = index.nlevels == self.index.nlevels and index.is_unique
        return comparable and bool(index.isin(self.index).all())

    def unknown(self, name: str, where: str) -> DataError:
        hint = misread_hint(name, self.frame) or did_you_mean(name, self.frame.columns)
        if name in self.index.names:
            hint = " It is in the index: call reset_index()."
        return DataError(f"{where} names {show(name)}, which is not a column of the data.{hint}")

    def _stored(self, name: str, where: str) -> pd.Series:
        if name not in self.frame.columns:
            raise self.unknown(name, where)
        series = self.frame[name]
        if series.ndim > 1:
            raise DataError(f"The data has several columns named {show(name)}. Rename them.")
        return series

    def given(self, name: str, where: str = "A formula") -> pd.Series:
        """A column of the frame with all its rows, and its zone, periods, gaps and order."""
        return readable(self._stored(name, where))

    def whole_column(self, name: str, where: str = "A formula") -> Column:
        """A column with all the frame's rows."""
        if name not in self.whole:
            numbers = _stored_numbers(self.frame, name)
            self.whole[name] = plain(self._stored(name, where) if numbers is None else numbers)
        return self.whole[name]

    def column(self, name: str, where: str = "A formula") -> Column:
        return take(self.whole_column(name, where), self.rows)

    def is_text(self, name: str) -> bool:
        """Whether a column holds text that the user has not declared as categories."""
        if name not in self.frame.columns:
            return False
        try:
            values = self.whole_column(name)
        except DataError:  # lists, say, which only a term can read
            return False
        if not isinstance(values, pd.Categorical) or values.categories.dtype.kind != "O":
            return False
        return not (are_periods(values) or isinstance(self.frame[name].dtype, pd.CategoricalDtype))
