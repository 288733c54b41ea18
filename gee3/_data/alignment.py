"""Matches arguments to the data's rows, and to the coefficients' names.

As in statsmodels, an array or Series is matched to rows by position. If its own labels say
otherwise, it draws a warning.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from gee3._data.columns import Column, as_float, plain
from gee3._data.dtypes import is_other_data
from gee3._data.table import Table
from gee3._errors import Caveat, DataError, show
from gee3._types import IntArray


def _is_default(index: pd.Index) -> bool:
    return index.equals(pd.RangeIndex(len(index)))


def is_reordering(labels: pd.Index, index: pd.Index) -> bool:
    """Whether two indexes have the same labels, which may repeat, in different orders."""
    if len(labels) != len(index) or labels.nlevels != index.nlevels or labels.equals(index):
        return False
    return bool(labels.isin(index).all() and index.isin(labels).all())


def _conflict(labels: pd.Index, index: pd.Index) -> bool:
    """Whether some label stands at different places. A default index may be no labels at all."""
    if len(labels) != len(index) or labels.nlevels != index.nlevels or labels.equals(index):
        return False
    if is_reordering(labels, index):
        return True
    if _is_default(labels) or _is_default(index):
        return False
    labels, index = labels.to_flat_index().astype(object), index.to_flat_index().astype(object)
    shared = labels.isin(index)
    return not labels[shared].equals(index[shared])


def position_caveats(
    name: str,
    value: Any,
    index: pd.Index,
    whose: str = "the data's index",
    advice: str = "To match by label, make it a column of the data.",
) -> list[Caveat]:
    """A warning if `value` is taken by position, and its labels say otherwise."""
    if not isinstance(value, pd.Series | pd.DataFrame) or not _conflict(value.index, index):
        return []
    part = "" if is_reordering(value.index, index) else "part of "
    return [
        Caveat(f"{name} has {part}{whose} in another order, and was matched by position. {advice}")
    ]


def _names_of(value: Any) -> list[str]:
    return list(map(str, value.axes[-1])) if isinstance(value, pd.Series | pd.DataFrame) else []


def warn_of_misplaced(value: Any, names: Sequence[str], what: str) -> None:
    """Warn if a Series, or a frame's columns, will go by position with a name out of place."""
    labels = _names_of(value)
    if len(labels) != len(names):
        return
    misplaced = [k for k, label in enumerate(labels) if label != names[k] and label in names]
    lacking = [name for name in names if name not in labels]
    if misplaced and lacking:
        Caveat(
            f"{what} has no {show(lacking[0])}, so it was matched by position, and its "
            f"{show(labels[misplaced[0]])} stands for {show(names[misplaced[0]])}. Give it the "
            f"names {list(names)}."
        ).warn()


def by_name(value: Any, names: Sequence[str], what: str) -> Any:
    """A Series, or a frame's columns, in the order of `names` if it has them all."""
    places = {label: place for place, label in enumerate(_names_of(value))}
    if places and all(name in places for name in names):
        return value.take([places[name] for name in names], axis=value.ndim - 1)
    warn_of_misplaced(value, names, what)
    return value


def _one_column(name: str, value: Any) -> Any:
    """A table of one column as that column, unless the argument is a design."""
    shape = np.shape(value)
    if len(shape) == 1 or (len(shape) == 2 and name.startswith(("exog", "dep_data"))):
        return value
    if shape[1:] == (1,):
        return value.iloc[:, 0] if isinstance(value, pd.DataFrame) else np.asarray(value)[:, 0]
    if len(shape) == 2 and name == "endog":
        return value
    raise DataError(f"{name} must have one value for each row, but has shape {shape}.")


def per_row(
    name: str, value: Any, table: Table, subset: IntArray | None, caveats: list[Caveat]
) -> Column:
    """An argument with one value for each row of the input."""
    n_rows = len(table)
    if isinstance(value, str):
        return table.whole_column(value, name)
    if is_other_data(value):
        value = plain(value)
    if name == "groups" and isinstance(value, list | tuple) and tuple in map(type, value):
        value = np.fromiter(value, object, len(value))  # each tuple is one id
    if np.ndim(value) == 0:
        if name == "groups" or not isinstance(value, int | float | np.number):
            raise DataError(f"{name} must be a column's name or an array, not {show(value)}.")
        return np.full(n_rows, float(value))
    values = plain(_one_column(name, value))
    if subset is not None and len(values) == len(subset) != n_rows:
        caveats += position_caveats(name, value, table.index[subset])
        places = np.zeros(n_rows, dtype=np.intp)
        places[subset] = np.arange(len(subset))
        return values[places]
    if len(values) != n_rows:
        are_names = isinstance(value, list | tuple) and all(str(item) in table for item in value)
        hint = " It takes one column: combine these first." if are_names else ""
        raise DataError(f"{name} has {len(values)} values, but the data has {n_rows} rows.{hint}")
    caveats += position_caveats(name, value, table.index)
    return values


def subset_positions(subset: Any, index: pd.Index) -> IntArray | None:
    """A mask or index labels, as ``DataFrame.loc`` reads them."""
    if subset is None:
        return None
    if pd.api.types.is_list_like(subset) and not isinstance(subset, set):
        values = plain(subset)
        is_numeric = values.dtype.kind in "iuf" and len(values) == len(index) > 2
        if is_numeric and np.isin(as_float(values, "subset"), (0, 1)).all():
            raise DataError(
                "subset holds 0 and 1, which would be read as labels. Pass subset == 1."
            )
        if values.dtype.kind == "b":
            mask = as_float(values, "subset") == 1
            aligned = not isinstance(subset, pd.Series) or subset.index.equals(index)
            subset = mask if aligned else pd.Series(mask, subset.index)
    try:
        return pd.Series(np.arange(len(index)), index).loc[subset].to_numpy().reshape(-1)
    except (KeyError, IndexError, TypeError, AttributeError, pd.errors.IndexingError) as error:
        raise DataError(
            f"subset must be a boolean mask over the rows, or labels of the index: {error}"
        ) from None
