"""The user's data as named columns, converted only when a formula or argument needs them."""

import re
from collections.abc import Mapping
from contextlib import suppress
from functools import lru_cache
from typing import Any

import numpy as np
import pandas as pd
import patsy
from pandas.api.types import infer_dtype
from scipy import sparse

from gee3._data.columns import Column, are_periods, plain, take
from gee3._data.dtypes import is_other_data, package_of, readable, to_pandas, workable
from gee3._errors import Caveat, DataError, did_you_mean, show, show_some
from gee3._types import IntArray

_SEPARATORS = {";": "';'", "\t": "'\\t'", ",": "','", "|": "'|'"}
_FIRST_ROWS = 10
# Byte-order marks, as they look under the wrong encoding.
_MARKS = ("\ufeff", "\u00ef\u00bb\u00bf", "\u00ff\u00fe", "\u00fe\u00ff")


def _fields(text: str, separator: str | None) -> list[str]:
    return [field.strip().strip("\"'").casefold() for field in text.split(separator)]


def _separator(name: str, text: str, by_spaces: bool) -> str | None:
    """The ``sep`` that would split `name` from a line of text."""
    spaces = [(None, r"r'\s+'")] if by_spaces else []
    for separator, written in [*_SEPARATORS.items(), *spaces]:
        fields = _fields(text, separator)
        if len(fields) > 1 and name.casefold() in fields:
            return written
    return None


def _recoded(text: str) -> str:
    """What text would be if UTF-8 or UTF-16 was mistaken for a Western code page."""
    for mark in _MARKS:
        text = text.removeprefix(mark)
    with suppress(UnicodeError):
        text = text.encode("cp1252").decode("utf-8")
    return text.replace("\0", "")


def _first_lines(frame: pd.DataFrame) -> list[list[str]]:
    head = frame.iloc[:_FIRST_ROWS]
    # When lines are longer than the header, pandas makes an index of their first fields.
    labels = [label if isinstance(label, tuple) else (label,) for label in head.index]
    return [
        [cell for cell in (*label, *row) if isinstance(cell, str)]
        for label, row in zip(labels, head.itertuples(index=False, name=None), strict=False)
    ]


def misread_hint(name: str, frame: pd.DataFrame) -> str:
    """Why a frame lacks a column, if the cause is the way that its file was read; or nothing."""
    name, headers = str(name), [header for header in frame.columns if isinstance(header, str)]
    is_narrow = frame.shape[1] <= 2  # in a wide frame, "weight, kg" is just a name
    for header in headers:
        separator = _separator(name, header, frame.shape[1] == 1)
        if separator and (is_narrow or header.count(";") + header.count("\t") > 1):
            return (
                f" The data has the column {show(header[:60])}, so its file was probably read "
                f"with the wrong separator. Pass sep={separator} to read_csv."
            )
        if header != name and _recoded(header) == name:
            return (
                f" The data has the column {show(header)}, so its file was probably read with the "
                "wrong encoding. Pass encoding= to read_csv."
            )
    for place, cells in enumerate(_first_lines(frame)):
        is_split = name in map(str.strip, cells) and len(cells) >= max(frame.shape[1], 2)
        if is_split or (is_narrow and any(_separator(name, cell, False) for cell in cells)):
            return (
                f" It stands in row {place + 1} of the data, so the file's header was probably "
                "read as data. Pass header= or skiprows= to read_csv."
            )
    # A comma inside brackets belongs to a name, such as "distance(east, north)".
    outside = re.sub(r"\(.*\)", "", headers[0]) if frame.shape[1] == 1 and headers else ""
    if any(mark in outside for mark in _SEPARATORS):
        return f" The only column is {show(headers[0][:60])}. Check the separator of its file."
    return ""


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
    """Cached, because to make even an empty frame takes a tenth of the time of a small fit."""
    return pd.DataFrame(index=pd.RangeIndex(length))


def _stored_numbers(frame: pd.DataFrame, name: str) -> np.ndarray | None:
    """A shortcut to a plain column of numbers; None for any other, which takes pandas' own path.

    Making a Series for each column takes a twentieth of a small fit. The method that avoids it is
    private to pandas, so it is used only where it exists and returns what is expected.
    """
    read = getattr(frame, "_get_column_array", None)
    if read is None or type(frame) is not pd.DataFrame or frame.columns.dtype.kind != "O":
        return None
    try:
        place = frame.columns.get_loc(name)
    except KeyError:
        return None
    values = read(place) if type(place) is int else None
    return values if type(values) is np.ndarray and values.dtype in (np.float64, np.int64) else None


class Table:
    """Named columns of one length: those of `frame`, and `extra` ones that are converted already.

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
        """A column of the frame with all its rows, in its own dtype."""
        return readable(self._stored(name, where))

    def whole_column(self, name: str, where: str = "A formula") -> Column:
        """A column with all the frame's rows."""
        if name not in self.whole:
            numbers = _stored_numbers(self.frame, name)
            values = plain(self._stored(name, where) if numbers is None else numbers)
            if isinstance(values, np.ndarray):  # it may be the frame's own memory
                values = values.view()
                values.flags.writeable = False
            self.whole[name] = values
        return self.whole[name]

    def column(self, name: str, where: str = "A formula") -> Column:
        return take(self.whole_column(name, where), self.rows)

    def is_text(self, name: str) -> bool:
        """Whether a column holds text that the user has not declared as categories."""
        if isinstance(self.whole.get(name), np.ndarray) or name not in self.frame.columns:
            return False
        try:
            values = self.whole_column(name)
        except DataError:  # lists, say, which only a term can read
            return False
        if not isinstance(values, pd.Categorical) or values.categories.dtype.kind != "O":
            return False
        return not (are_periods(values) or isinstance(self.frame[name].dtype, pd.CategoricalDtype))


_AS_GIVEN = (pd.DatetimeTZDtype, pd.PeriodDtype, pd.IntervalDtype)
_COLLECTIONS = (list, dict, set, np.ndarray)


def _as_given(given: pd.Series) -> pd.Series | None:
    """A column itself, if it needs no conversion or would lose its meaning by one; else None."""
    if isinstance(given.dtype, np.dtype) and given.dtype.kind != "O":
        return given if given.dtype in (np.float64, np.int64, np.bool_) else None
    if given.dtype == object:
        kind = infer_dtype(given)
        if kind == "mixed" and any(isinstance(value, _COLLECTIONS) for value in given):
            return given
        if kind in ("datetime", "period", "interval"):
            given = given.infer_objects()
    return given if isinstance(given.dtype, _AS_GIVEN) else None


def own_column(table: Table, name: str) -> Any:
    """A column as a term's code sees it: a Series with 64-bit numbers, and blank text missing."""
    dtype = None
    if name in table.frame.columns:
        given = table.given(name)
        dtype, found = given.dtype, _as_given(given)
        if found is not None:  # a copy, since the code may write to it
            return (found if table.rows is None else found.iloc[table.rows]).copy()
    values = table.column(name)
    if values.ndim == 2:
        return pd.DataFrame(values, table.index, copy=True)
    if table.is_text(name):
        text = dtype if isinstance(dtype, pd.StringDtype) else object
        return pd.Series(np.asarray(values, dtype=object), table.index, dtype=text, name=name)
    if getattr(dtype, "na_value", None) is pd.NA and isinstance(values, np.ndarray):
        values = pd.array(values)
    return pd.Series(values, table.index, name=name, copy=True)


def meaning_of(column: Any, with_unordered: bool) -> Any:
    """The part of a dtype that can change a term's value: a time zone, or ordered categories."""
    dtype = getattr(column, "dtype", None)
    if isinstance(dtype, pd.CategoricalDtype) and (dtype.ordered or with_unordered):
        return tuple(dtype.categories.tolist()), bool(dtype.ordered)
    return str(dtype.tz) if isinstance(dtype, pd.DatetimeTZDtype) else None


def with_meaning(column: Any, meaning: Any) -> Any:
    """A column of new data, with the categories that `meaning_of` found in the fitted one."""
    if meaning is None or meaning_of(column, True) == meaning or column.isna().all():
        return column
    if isinstance(meaning, str):
        zone = meaning_of(column, False)
        Caveat(
            f"Column {show(column.name)} was fitted in the time zone {meaning}, and the new data "
            f"has {zone if isinstance(zone, str) else 'none'}. Terms see its own clock times."
        ).warn()
        return column
    levels, ordered = meaning
    codes = pd.Index(levels).get_indexer(column.astype(object))
    if not (unknown := (codes < 0) & column.notna()).any():
        values = pd.Categorical.from_codes(codes, pd.Index(levels), ordered)
        return pd.Series(values, column.index, name=column.name)
    if column.dtype.kind != "O":  # numbers have an order of their own, also between the levels
        return column
    raise DataError(
        f"Column {show(column.name)} has the value {show(column[unknown].iloc[0])}, which is not "
        f"among its fitted categories: {show_some(levels, 8)}."
    )
