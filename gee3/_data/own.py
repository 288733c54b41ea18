"""A column as a term's code sees it: the user's own, in a type that pandas can compute with."""

from typing import Any

import numpy as np
import pandas as pd
from pandas.api.types import infer_dtype

from gee3._data.table import Table
from gee3._errors import DataError, Note, show, show_some

_AS_GIVEN = (pd.DatetimeTZDtype, pd.PeriodDtype, pd.IntervalDtype)
_COLLECTIONS = (list, dict, set, np.ndarray)


def _as_given(given: pd.Series) -> pd.Series | None:
    """The columns that need no tidying, and those that would lose their meaning by it."""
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
    """A Series of the table's rows. Numbers are 64 bits wide, and blank text is missing."""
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
    """What code may read from a dtype: a zone's name, or categories and whether ordered."""
    dtype = getattr(column, "dtype", None)
    if isinstance(dtype, pd.CategoricalDtype) and (dtype.ordered or with_unordered):
        return tuple(dtype.categories.tolist()), bool(dtype.ordered)
    return str(dtype.tz) if isinstance(dtype, pd.DatetimeTZDtype) else None


def with_meaning(column: Any, meaning: Any) -> Any:
    """A column of new data as `meaning_of` found the fitted one."""
    if meaning is None or meaning_of(column, True) == meaning or column.isna().all():
        return column
    if isinstance(meaning, str):
        zone = meaning_of(column, False)
        Note(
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
