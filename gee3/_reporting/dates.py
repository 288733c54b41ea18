"""Where the grid of marginal means holds dates, durations and periods that act as numbers."""

import math
from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from gee3._errors import DataError, show, show_some
from gee3._formula.coding import Coding

_DAY = pd.Timedelta(days=1)


class Between(NamedTuple):
    """A mean that lies between two whole days or periods, `share` of the way to the later."""

    ends: list[Any]
    share: float


def is_dated(column: pd.Series) -> bool:
    return column.dtype.kind in "mM" or isinstance(column.dtype, pd.PeriodDtype)


def _days(count: float) -> pd.Timedelta:
    """In microseconds, which reach dates that nanoseconds do not."""
    return pd.Timedelta(np.timedelta64(round(count * 86_400e6), "us"))


def mean_date(coding: Coding, frame: pd.DataFrame, name: str) -> Any:
    """The column's mean. For terms that count whole days or periods, it is a `Between`."""
    column = frame[name].dropna()
    first = column.min()
    if isinstance(first, pd.Period):
        steps = float((column.array.asi8 - first.ordinal).mean()) / first.freq.n
        return Between([first + math.floor(steps) + k for k in (0, 1)], steps % 1)
    days = float(((column - first) / _DAY).mean())
    mean, ends = first + _days(days), [first + _days(math.floor(days) + k) for k in (0, 1)]
    tried = frame.loc[column.index[[0, 0, 0]]].assign(**{name: [mean, *ends]})
    at_mean, before, after = coding.matrix(tried).T
    counts_days = ((at_mean == before) & (after != before)).any()
    return Between(ends, days % 1) if counts_days and days % 1 else mean


def given_dates(name: str, values: list[Any], column: pd.Series) -> list[Any]:
    """The values of `at` in the column's own type; text such as "2020-03-01" will do."""
    if not pd.api.types.is_numeric_dtype(pd.Index(values)):
        with suppress(ValueError, TypeError):
            return list(pd.array(values, dtype=column.dtype))
    raise DataError(
        f"{show(name)} is of type {column.dtype}, and `at` gives it {show_some(values)}."
    )
