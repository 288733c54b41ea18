"""Records of frames, indexes and columns."""

from typing import Any

import numpy as np
import pandas as pd
import patsy

from gee3._data.dtypes import native
from gee3._data.other_frames import is_other_data, to_pandas
from gee3._saving.scalars import zone_name, zone_of
from gee3._saving.tree import IfPlain, Record, attributes

_Array = pd.api.extensions.ExtensionArray


def _values(column: pd.Series | pd.Index) -> Any:
    series = native(pd.Series(column, copy=False, dtype=column.dtype))
    return series.to_numpy() if isinstance(series.dtype, np.dtype) else series.array


def _is_foreign(value: Any) -> bool:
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
    zone = zone_name(getattr(times, "tz", None))
    return {"values": (times if zone is None else times.tz_convert(None)).to_numpy(), "zone": zone}


def _times(values: Any, zone: Any) -> Any:
    times = pd.Index(values)
    return (times if zone is None else times.tz_localize("UTC").tz_convert(zone_of(zone))).array


def _objects_fields(values: Any) -> dict[str, Any]:
    """Each distinct value once. A code of -1 is a gap."""
    try:
        codes, distinct = pd.factorize(values.ravel())
    except (TypeError, NotImplementedError):  # lists, say, have no hash
        codes, distinct = np.arange(values.size), values.ravel()
    narrow = codes.astype(np.min_scalar_type(-len(distinct) - 1)).reshape(values.shape)
    # Text whose gaps are pandas.NA compares differently, so that is listed to mark it.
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
    """A model's data. A column of arbitrary objects is saved only if it is `needed`."""

    def __init__(self, frame: pd.DataFrame, needed: set[str]) -> None:
        self.frame, self.needed = frame, needed


RECORDS = [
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
        lambda value: is_other_data(value) or _is_foreign(value),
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
