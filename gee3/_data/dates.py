"""Dates, times in a zone, and periods."""

from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from gee3._errors import DataError, show


def as_datetimes(series: pd.Series) -> pd.Series:
    """Objects as datetimes: in their zone if they share one, and else in UTC."""
    if series.dtype.kind == "M":
        return series
    # pytz gives summer and winter an object each, under one name.
    zones = {str(getattr(value, "tzinfo", None)) for value in series.dropna().unique()}
    try:
        return pd.to_datetime(series, utc=len(zones) > 1)
    except pd.errors.OutOfBoundsDatetime:  # pandas 2 tries nanoseconds, which end in 2262
        return pd.Series(np.array(series.where(series.notna(), None), dtype="M8[us]"))


def has_clock_times(series: pd.Series) -> bool:
    """Whether a column of dates is in a zone, and has a time other than midnight."""
    series = as_datetimes(series)
    if series.dt.tz is None:
        return False
    local = series.dt.tz_localize(None)
    return not local.equals(local.dt.normalize())


def read_dates(series: pd.Series, instants: bool = False) -> NDArray[Any]:
    """Calendar dates stay whole days apart when the clocks change; other times are instants.

    `instants` is for a part of a column that has other times elsewhere.
    """
    series = as_datetimes(series)
    if series.dt.tz is not None and (instants or has_clock_times(series)):
        return series.dt.tz_convert(None).to_numpy()
    return series.dt.tz_localize(None).to_numpy()


def read_periods(series: pd.Series) -> pd.Categorical:
    """Periods are ordered levels in a formula, and count in periods as a time."""
    try:
        return pd.Categorical(pd.PeriodIndex(series), ordered=True)
    except (ValueError, TypeError):
        raise DataError(
            f"Column {show(series.name)} holds periods of several lengths. Give them one."
        ) from None


def are_periods(values: Any) -> bool:
    return isinstance(values, pd.Categorical) and isinstance(values.categories, pd.PeriodIndex)
