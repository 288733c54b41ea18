"""One column of any dtype, as a plain NumPy array or a pandas Categorical."""

import re
from typing import Any, TypeAlias

import numpy as np
import pandas as pd
from numpy.typing import NDArray
from pandas.api.types import infer_dtype

from gee3._data.dtypes import is_other_data, readable, to_pandas
from gee3._data.lookalikes import missing_mark
from gee3._errors import DataError, show, show_some
from gee3._types import BoolArray, FloatArray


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
    """Datetimes without a zone.

    A column of midnights holds calendar dates, which stay whole days apart when the clocks change.
    Any other holds instants, in UTC. `instants` forces that for a partition of such a column.
    """
    series = as_datetimes(series)
    if series.dt.tz is not None and (instants or has_clock_times(series)):
        return series.dt.tz_convert(None).to_numpy()
    return series.dt.tz_localize(None).to_numpy()


def read_periods(series: pd.Series) -> pd.Categorical:
    """Periods, as ordered categories. As a `time`, they count in periods."""
    try:
        return pd.Categorical(pd.PeriodIndex(series), ordered=True)
    except (ValueError, TypeError):
        raise DataError(
            f"Column {show(series.name)} holds periods of several lengths. Give them one."
        ) from None


def are_periods(values: Any) -> bool:
    return isinstance(values, pd.Categorical) and isinstance(values.categories, pd.PeriodIndex)


# An array, a Categorical, or a nullable array for whole numbers with missing values.
Column: TypeAlias = Any

_FEW = 200  # for fewer values than this, calling pandas costs more than the work
_NUMBER = re.compile(r"\s*[<>]?\s*[-+\u2212]?[$€£]?(\d[\d,.'\s]*|[.,]\d+)([eE][-+]?\d+)?\s*%?\s*")
_KINDS = {
    "i": "integer",
    "u": "integer",
    "b": "boolean",
    "f": "floating",
    "M": "datetime",
    "m": "timedelta",
}
_FLOAT_KINDS = {"floating", "mixed-integer-float", "empty"}


def _is_numpy(dtype: Any) -> bool:
    return isinstance(dtype, np.dtype) and dtype.kind in "biufmM"


def _widened(values: NDArray[Any]) -> NDArray[Any]:
    """Numbers of 64 bits. Narrower ones would overflow, or lose digits, in a formula."""
    if values.dtype.kind == "f":
        return values.astype(float, copy=False)
    if values.dtype.kind in "iu" and (values.dtype != np.uint64 or values.max(initial=0) < 2**63):
        return values.astype(np.int64, copy=False)
    return values.astype(values.dtype.newbyteorder("="), copy=False)


def _text(series: pd.Series) -> pd.Categorical:
    values = series.to_numpy() if series.dtype == object else series.array
    try:
        codes, levels = pd.factorize(values, sort=True)
    except TypeError:  # labels of several types
        try:
            codes, levels = pd.factorize(values)
        except TypeError as error:
            raise DataError(
                f"Column {show(series.name)} must hold one value in each row: {error}."
            ) from None
    labels = pd.Index(np.asarray(levels, dtype=object), dtype=object)
    return _without_blanks(pd.Categorical.from_codes(codes, labels, validate=False))


def _without_blanks(values: pd.Categorical) -> pd.Categorical:
    if values.categories.dtype.kind not in "OU":
        return values
    levels = values.categories.tolist()
    if all(map(str.strip, map(str, levels))):
        return values
    return values.remove_categories([level for level in levels if not str(level).strip()])


def _decimals(series: pd.Series) -> Column:
    """Decimals as floats. Whole numbers that floats would round are ids, and stay exact."""
    floats = series.to_numpy(dtype=float, na_value=np.nan)
    known = ~np.isnan(floats)
    if np.isinf(floats).any() or np.abs(floats[known]).max(initial=0) < 2**53:
        return floats
    given = series.to_numpy()[known].tolist()
    whole = list(map(int, given))
    fits = max(map(abs, whole)) < 2**63
    if whole != given or (not fits and len(set(whole)) == len(np.unique(floats[known]))):
        return floats
    exact = np.full(len(series), None, dtype=object)
    exact[known] = whole
    return _whole_numbers(pd.Series(exact, dtype=object))


def _whole_numbers(series: pd.Series) -> Column:
    """Integers or booleans. With missing values they form a nullable array, and so stay exact."""
    absent = series.isna().to_numpy()
    if series.dtype.kind == "O":
        known = pd.Series(series[~absent].tolist()).to_numpy()
        if known.dtype.kind not in "biu":  # beyond 64 bits, they can only be labels
            return _text(series)
    else:
        known = series[~absent].to_numpy(series.dtype.numpy_dtype)
    if not absent.any():
        return _widened(known)
    values = np.zeros(len(series), _widened(known).dtype)
    values[~absent] = known
    kind = pd.arrays.BooleanArray if values.dtype.kind == "b" else pd.arrays.IntegerArray
    return kind(values, absent)


def _from_pandas(series: pd.Series) -> Column:
    series = readable(series)
    if _is_numpy(series.dtype):
        return _widened(series.to_numpy())
    if isinstance(series.dtype, pd.CategoricalDtype):
        return _without_blanks(series.array)
    kind = _KINDS.get(series.dtype.kind) or infer_dtype(series, skipna=True)
    if kind in ("mixed", "mixed-integer") and series.hasnans:  # NaT among numbers, say
        kind = infer_dtype(series.dropna())
    if kind in ("datetime", "datetime64", "date"):
        return read_dates(series)
    if kind == "period":
        return read_periods(series)
    if kind == "decimal":
        return _decimals(series)
    if kind in ("timedelta", "timedelta64"):
        return pd.to_timedelta(series.astype(object)).to_numpy()
    if kind == "complex":
        raise DataError(f"Column {show(series.name)} holds complex numbers.")
    if kind in _FLOAT_KINDS:
        return series.to_numpy(dtype=float, na_value=np.nan)
    if kind in ("integer", "integer-na", "boolean"):
        return _whole_numbers(series)
    return _text(series)


def plain(values: Any) -> Column:
    """Any array-like as numbers, booleans, dates or categories. Blank text counts as missing."""
    if isinstance(values, pd.Series) and _is_numpy(values.dtype):
        return _widened(values.to_numpy())
    if is_other_data(values):
        values = to_pandas(values)
    if isinstance(values, pd.DataFrame):
        columns = [
            as_float(plain(values.iloc[:, k]), f"Column {show(name)}")
            for k, name in enumerate(values)
        ]
        return np.array(columns).reshape(len(columns), len(values)).T
    if isinstance(values, pd.MultiIndex):
        values = values.to_flat_index()
    if np.ma.isMaskedArray(values):
        values = np.ma.filled(values.astype(float), np.nan)
    if isinstance(values, list | tuple | range):
        values = np.asarray(values, dtype=object)  # beside a NaN, NumPy would round long ids
    if _is_numpy(getattr(values, "dtype", None)):
        return _widened(np.asarray(values))
    if np.ndim(values) == 2:
        return plain(pd.DataFrame(np.asarray(values)))
    if isinstance(values, np.ndarray):
        values = pd.Series(values, dtype=object)
    return _from_pandas(values if isinstance(values, pd.Series) else pd.Series(values))


def as_fitted(series: pd.Series) -> pd.Series:
    """A column in the dtype that a model reads it as: objects may become numbers, or dates."""
    series = readable(series)
    if series.dtype.kind == "f" and series.dtype.itemsize < 8:  # their mean would lose digits
        return pd.Series(plain(series), series.index, name=series.name)
    if series.dtype != object:
        return series
    values = plain(series)
    if are_periods(values):
        values = values.astype(values.categories.dtype)
    elif isinstance(values, pd.Categorical):
        return series
    elif values.dtype.kind == "M":
        return as_datetimes(series).set_axis(series.index)
    return pd.Series(values, series.index, name=series.name)


def take(values: Column, rows: Any) -> Column:
    """Some rows; all of them if `rows` is None."""
    if rows is None:
        return values
    taken = values[rows]
    return taken if isinstance(taken, np.ndarray | pd.Categorical) else plain(taken)


def missing(values: Column) -> BoolArray | None:
    """Which rows have a missing value, or None if none has."""
    if isinstance(values, np.ndarray) and values.dtype.kind in "biu":
        return None
    is_float = isinstance(values, np.ndarray) and values.dtype.kind == "f"
    absent = np.isnan(values) if is_float else np.asarray(pd.isna(values))
    if not absent.any():
        return None
    return np.asarray(absent.any(axis=1)) if absent.ndim == 2 else absent


def looks_numeric(level: Any) -> bool:
    return isinstance(level, int | float) or bool(_NUMBER.fullmatch(str(level)))


def is_clean_number(level: Any) -> bool:
    try:
        return bool(np.isfinite(float(level))) and str(level) == str(level).strip()
    except (TypeError, ValueError):
        return False


def is_mostly_numbers(values: pd.Categorical) -> bool:
    """Whether text would be numbers, but for some entries or some formatting."""
    levels = values.categories
    if levels.dtype.kind not in "OU" or are_periods(values):
        return False
    numeric = np.array([looks_numeric(level) for level in levels.tolist()] + [False])
    return bool(numeric.any() and numeric[values.codes].mean() > 0.5)


def text_examples(values: pd.Categorical) -> str:
    """A few levels, led by those that stop the text from being read as numbers."""
    levels = values.remove_unused_categories().categories.tolist()
    return show_some(sorted(levels, key=is_clean_number), 4)


def to_numeric_advice(values: pd.Categorical) -> str:
    """The call that turns such text into numbers. The plain one stops at a mark such as "."."""
    levels = values.categories.tolist()
    others = [level for level in levels if not is_clean_number(level)]
    if all(missing_mark([level]) for level in others):
        return "pandas.to_numeric" + "(column, errors='coerce')" * bool(others)
    return "pandas.to_numeric, after mending the entries that are not plain numbers"


def as_float(values: Column, what: str, dates: bool = False) -> FloatArray:
    """Numbers, with NaN if missing. With `dates`, dates count in days, and periods in periods."""
    if isinstance(values, pd.Categorical):
        if are_periods(values):
            if not dates:
                raise DataError(
                    f"{what} holds periods. Convert it to a number, for example with "
                    "astype('int64')."
                )
            steps = values.categories.asi8 / values.categories.freq.n
            return np.append(steps, np.nan)[values.codes]
        if values.categories.dtype.kind not in "biufmM":
            raise DataError(
                f"{what} must be numeric, but holds text such as {text_examples(values)}. "
                f"Convert it with {to_numeric_advice(values)}."
            )
        return np.append(as_float(plain(values.categories), what, dates), np.nan)[values.codes]
    if not isinstance(values, np.ndarray):
        return values.to_numpy(dtype=float, na_value=np.nan)
    if values.dtype.kind in "mM":
        if not dates:
            raise DataError(
                f"{what} holds dates or durations. Convert it to a number, for example "
                "(date - start).dt.days."
            )
        spans: Any = values - np.datetime64(0, "D") if values.dtype.kind == "M" else values
        return spans / np.timedelta64(1, "D")
    return values.astype(float, copy=False)


def factorize(values: Column) -> tuple[NDArray[Any], list[Any]]:
    """The codes and levels that `as_categorical` gives, but faster on small arrays of numbers."""
    if isinstance(values, np.ndarray) and values.dtype.kind in "biuf":
        if len(values) < _FEW and values.dtype.kind != "f":
            levels = np.array(sorted(set(values.tolist())), dtype=values.dtype)
            return levels.searchsorted(values), levels.tolist()
        codes, levels = pd.factorize(values, sort=True)
        return codes, levels.tolist()
    coded = as_categorical(values)
    return coded.codes, coded.categories.tolist()


def as_categorical(values: Column) -> pd.Categorical:
    """The values as categories, sorted unless they have an order already, all of them in use."""
    if not isinstance(values, pd.Categorical):
        codes, levels = pd.factorize(values, sort=True)
        return pd.Categorical.from_codes(codes, levels, validate=False)
    used = np.bincount(values.codes + np.intp(1), minlength=len(values.categories) + 1)[1:]
    return values if used.all() else values.remove_unused_categories()


def require_finite(values: FloatArray, what: str, index: pd.Index | None) -> None:
    """Raise a DataError for an infinite or missing value."""
    if np.isfinite(values).all():
        return
    place = np.argwhere(~np.isfinite(values))[0]
    where = "" if index is None else f" in row {show(index[place[0]])}"
    kind = "not a number" if np.isnan(values[tuple(place)]) else "infinite"
    raise DataError(
        f"{what} is {kind} ({show(values[tuple(place)])}){where}. Correct the value, or change "
        "the transformation that produced it."
    )
