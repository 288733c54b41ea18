"""Records of containers, of single values such as dates, and of frames and their columns."""

import datetime
import decimal
import importlib
from collections import defaultdict
from types import ModuleType
from typing import Any

import numpy as np
import pandas as pd
import patsy

from gee3._data.dtypes import is_other_data, native, to_pandas
from gee3._errors import DataError
from gee3._saving.tree import IfPlain, Record, attributes

_Array = pd.api.extensions.ExtensionArray


def _zone_name(zone: Any) -> Any:
    """A time zone's name; else its offset in seconds, if that is fixed; else the zone itself."""
    if zone is None:
        return None
    file = str(getattr(zone, "_filename", ""))  # dateutil keeps no other name
    name = getattr(zone, "key", None) or getattr(zone, "zone", None)
    if name or "zoneinfo/" in file:
        return name or file.rpartition("zoneinfo/")[2]
    offset = zone.utcoffset(None)
    return zone if offset is None else int(offset.total_seconds())


def _zone_of(name: Any) -> Any:
    return datetime.timezone(datetime.timedelta(seconds=name)) if isinstance(name, int) else name


def _timestamp(value: Any) -> dict[str, Any]:
    stamp = pd.Timestamp(value)
    return {"text": stamp.isoformat(), "zone": _zone_name(stamp.tz)}


def _module(name: str) -> ModuleType:
    try:
        return importlib.import_module(name)
    except ImportError as error:
        raise DataError(f"A saved formula uses the module {name!r}. Install it.") from error


def _generator(state: dict[str, Any]) -> np.random.Generator:
    bits = getattr(np.random, state["bit_generator"])()
    bits.state = state
    return np.random.Generator(bits)


def _items(value: Any) -> dict[str, Any]:
    return {"items": list(value)}


def _text(value: Any) -> dict[str, Any]:
    return {"text": str(value)}


_SINGLE_VALUES = [
    Record("tuple", tuple, _items, lambda items: tuple(items)),
    Record("set", set, _items, lambda items: set(items)),
    Record(
        "dict",
        lambda value: type(value) in (dict, defaultdict),
        lambda value: _items(map(list, value.items())),
        lambda items: dict(items),
    ),
    Record(
        "range",
        range,
        attributes("start", "stop", "step"),
        lambda start, stop, step: range(start, stop, step),
    ),
    Record(
        "slice",
        slice,
        attributes("start", "stop", "step"),
        lambda start, stop, step: slice(start, stop, step),
    ),
    Record("missing", type(pd.NA), lambda value: {}, lambda: pd.NA),
    Record("missing_time", type(pd.NaT), lambda value: {}, lambda: pd.NaT),
    Record("decimal", decimal.Decimal, _text, lambda text: decimal.Decimal(text)),
    Record("date", datetime.date, _text, lambda text: datetime.date.fromisoformat(text)),
    Record("clock", datetime.time, _text, lambda text: datetime.time.fromisoformat(text)),
    Record(
        "timestamp",
        lambda value: isinstance(value, datetime.datetime | np.datetime64),
        _timestamp,
        lambda text, zone: pd.Timestamp(text, tz=_zone_of(zone)),
    ),
    Record(
        "duration",
        lambda value: isinstance(value, datetime.timedelta | np.timedelta64),
        lambda value: _text(pd.Timedelta(value)),
        lambda text: pd.Timedelta(text),
    ),
    Record(
        "period",
        pd.Period,
        attributes("ordinal", frequency="freqstr"),
        lambda ordinal, frequency: pd.Period(ordinal=ordinal, freq=frequency),
    ),
    Record("interval", pd.Interval, attributes("left", "right", "closed"), pd.Interval),
    Record("module", ModuleType, attributes(name="__name__"), _module),
    Record(
        "generator",
        np.random.Generator,
        lambda value: {"state": value.bit_generator.state},
        _generator,
    ),
]


def _values(column: pd.Series | pd.Index) -> Any:
    series = native(pd.Series(column, copy=False, dtype=column.dtype))
    return series.to_numpy() if isinstance(series.dtype, np.dtype) else series.array


def _is_arrow_or_sparse(value: Any) -> bool:
    return isinstance(value, _Array) and isinstance(value.dtype, pd.ArrowDtype | pd.SparseDtype)


def _converted_fields(data: Any) -> dict[str, Any]:
    return {"value": to_pandas(data) if is_other_data(data) else _values(pd.Series(data))}


def _is_array(value: Any, kinds: str) -> bool:
    return isinstance(value, _Array) and value.dtype.kind in kinds


def _nullable_fields(values: Any) -> dict[str, Any]:
    dtype = getattr(values.dtype, "numpy_dtype", None) or np.asarray(values).dtype
    return {"values": values.to_numpy(dtype, na_value=dtype.type(0)), "gaps": values.isna()}


def _nullable(values: Any, gaps: Any) -> Any:
    array = pd.array(values)
    array[gaps] = pd.NA
    return array


def _times_fields(values: Any) -> dict[str, Any]:
    times = pd.Index(values)
    zone = _zone_name(getattr(times, "tz", None))
    return {"values": (times if zone is None else times.tz_convert(None)).to_numpy(), "zone": zone}


def _times(values: Any, zone: Any) -> Any:
    times = pd.Index(values)
    return (times if zone is None else times.tz_localize("UTC").tz_convert(_zone_of(zone))).array


def _objects_fields(values: Any) -> dict[str, Any]:
    """Each distinct value once, and a code for each row. The code of a missing value is -1."""
    try:
        codes, distinct = pd.factorize(values.ravel())
    except (TypeError, NotImplementedError):  # lists, say, have no hash
        codes, distinct = np.arange(values.size), values.ravel()
    narrow = codes.astype(np.min_scalar_type(-len(distinct) - 1)).reshape(values.shape)
    # The dtype "string" compares missing values otherwise than other text does. It is marked by
    # pandas.NA at the end of the list.
    mark = (
        [pd.NA]
        if isinstance(values.dtype, pd.StringDtype) and values.dtype.na_value is pd.NA
        else []
    )
    listed = distinct.tolist() + mark
    return {"distinct": listed, "codes": narrow, "typed": isinstance(values, _Array)}


def _objects(distinct: list[Any], codes: Any, typed: bool) -> Any:
    values = np.fromiter([*distinct, None], object, len(distinct) + 1)[codes]
    if typed and distinct and distinct[-1] is pd.NA and set(map(type, distinct[:-1])) <= {str}:
        return pd.array(values, dtype="string")
    return _values(pd.Series(values).infer_objects()) if typed else values


def _index_fields(index: pd.Index) -> dict[str, Any]:
    levels = [index.get_level_values(k) for k in range(index.nlevels)]
    return {
        "levels": [
            range(level.start, level.stop, level.step)
            if isinstance(level, pd.RangeIndex)
            else _values(level)
            for level in levels
        ],
        "names": list(index.names),
    }


def _index(levels: list[Any], names: list[Any]) -> pd.Index:
    if len(levels) > 1:
        return pd.MultiIndex.from_arrays(levels, names=names)
    dtype = getattr(levels[0], "dtype", None)
    return pd.Index(levels[0], dtype, name=names[0], tupleize_cols=False)


def _frame_fields(frame: pd.DataFrame, needed: Any = None) -> dict[str, Any]:
    columns = [
        _values(column) if needed is None or name in needed else IfPlain(_values(column))
        for name, column in frame.items()
    ]
    return {"names": frame.columns, "columns": columns, "index": frame.index}


def _frame(names: pd.Index, columns: list[Any], index: pd.Index) -> pd.DataFrame:
    kept = {
        k: pd.Series(values, dtype=values.dtype, copy=False)
        for k, values in enumerate(columns)
        if values is not None
    }
    frame = pd.DataFrame(kept, pd.RangeIndex(len(index)), copy=False)
    frame.index, frame.columns = index, names[list(kept)]
    return frame


class Data:
    """A model's data frame. A column of arbitrary objects is saved only if it is `needed`."""

    def __init__(self, frame: pd.DataFrame, needed: set[str]) -> None:
        self.frame, self.needed = frame, needed


RECORDS = [
    *_SINGLE_VALUES,
    Record("frame", lambda value: isinstance(value, pd.DataFrame), _frame_fields, _frame),
    Record("data", Data, lambda data: _frame_fields(data.frame, data.needed), _frame),
    Record(
        "series",
        lambda value: isinstance(value, pd.Series),
        lambda series: {"values": _values(series), "index": series.index, "name": series.name},
        lambda values, index, name: pd.Series(values, index, values.dtype, name),
    ),
    Record(
        "converted",
        lambda value: is_other_data(value) or _is_arrow_or_sparse(value),
        _converted_fields,
        lambda value: value,
    ),
    Record("index", lambda value: isinstance(value, pd.Index), _index_fields, _index),
    Record(
        "categorical",
        pd.Categorical,
        attributes("codes", "categories", "ordered"),
        pd.Categorical.from_codes,
    ),
    Record(
        "design",
        patsy.DesignMatrix,
        lambda design: {"values": np.asarray(design), "names": design.design_info.column_names},
        lambda values, names: patsy.DesignMatrix(values, patsy.DesignInfo(names)),
    ),
    Record(
        "masked",
        np.ma.MaskedArray,
        lambda array: {"values": array.data, "gaps": np.ma.getmaskarray(array)},
        lambda values, gaps: np.ma.MaskedArray(values, gaps),
    ),
    Record("nullable", lambda value: _is_array(value, "biuf"), _nullable_fields, _nullable),
    Record("times", lambda value: _is_array(value, "mM"), _times_fields, _times),
    Record(
        "objects",
        lambda value: type(value) is np.ndarray or isinstance(value, _Array),
        _objects_fields,
        _objects,
    ),
]
