"""An argument that has a value for each row: a column's name, an array or one number."""

from typing import Any

import numpy as np
import pandas as pd

from gee3._data.columns import Column, plain
from gee3._data.labelled import position_notes
from gee3._data.other_frames import is_other_data
from gee3._data.table import Table
from gee3._errors import DataError, Note, show
from gee3._types import IntArray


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
    name: str, value: Any, table: Table, subset: IntArray | None, notes: list[Note]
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
        notes += position_notes(name, value, table.index[subset])
        places = np.zeros(n_rows, dtype=np.intp)
        places[subset] = np.arange(len(subset))
        return values[places]
    if len(values) != n_rows:
        are_names = isinstance(value, list | tuple) and all(str(item) in table for item in value)
        hint = " It takes one column: combine these first." if are_names else ""
        raise DataError(f"{name} has {len(values)} values, but the data has {n_rows} rows.{hint}")
    notes += position_notes(name, value, table.index)
    return values
