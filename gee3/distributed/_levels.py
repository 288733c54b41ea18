"""Makes partitions agree on the levels of categorical values, and on their order."""

import dask.dataframe as dd
import numpy as np
import pandas as pd

from gee3._data.columns import Column, as_categorical, plain
from gee3._data.dtypes import merged_levels, workable
from gee3._errors import DataError, show
from gee3._formula.expressions import Value, take_value, values_of
from gee3._formula.transforms import Marked
from gee3.distributed._pieces import Pieces

# More than any factor or grid of visits may have, so a list that is cut here is refused anyway.
_MOST_LISTED = 10_000


def is_categorical(value: Value) -> bool:
    return isinstance(value, Marked | pd.Categorical)


def distinct(values: Column) -> Column:
    """Each value once. Categories keep their order, and those that are not in use."""
    if values.ndim > 1:
        return values[:0]
    found = pd.unique(values)
    if len(found) <= _MOST_LISTED:
        return found
    found = found[:_MOST_LISTED]
    return as_categorical(found) if isinstance(found, pd.Categorical) else found


def specimen(value: Value) -> Value:
    """All that decides how a value is coded: its levels, or for numbers its dtype and width."""
    if isinstance(value, Marked):
        return value._replace(values=distinct(value.values))
    return distinct(value) if is_categorical(value) else take_value(value, np.empty(0, np.intp))


def _kind(values: Column) -> str:
    if isinstance(values, pd.Categorical):
        return "text or categories"
    return {"b": "booleans", "M": "dates", "m": "durations"}.get(values.dtype.kind, "numbers")


def merge(specimens: list[Value], what: str) -> Value:
    """The specimen of all partitions, from that of each."""
    parts = [values_of(part) for part in specimens]
    first, kinds = parts[0], sorted(set(map(_kind, parts)))
    if len(kinds) > 1:
        raise DataError(
            f"{show(what)} holds {kinds[0]} in some partitions and {kinds[1]} in others. Give the "
            "column one dtype."
        )
    if not isinstance(first, pd.Categorical):
        values = np.concatenate(parts)
    elif all(part.categories.equals(first.categories) for part in parts):
        codes = np.concatenate([part.codes for part in parts])
        values = pd.Categorical.from_codes(codes, dtype=first.dtype)
    else:  # each partition sorted the levels that it happened to have
        values = as_categorical(plain([level for part in parts for level in part.tolist()]))
    values = distinct(values)
    return specimens[0]._replace(values=values) if isinstance(specimens[0], Marked) else values


def _categories(frame: pd.DataFrame, names: list[str]) -> list[pd.Index]:
    return [frame[name].astype("category").cat.categories for name in names]


def _with_categories(frame: pd.DataFrame, categories: dict[str, pd.Index]) -> pd.DataFrame:
    return frame.assign(
        **{
            name: frame[name].astype("category").cat.set_categories(levels)
            for name, levels in categories.items()
        }
    )


def share_categories(frames: Pieces, meta: pd.DataFrame) -> Pieces:
    """Give the partitions one list of categories for each column of `meta` that lacks it."""
    names = [
        name
        for name, column in workable(meta).items()
        if column.dtype == "category"
        and not (meta[name].dtype == "category" and dd.utils.has_known_categories(meta[name]))
    ]
    frames = frames.map(workable)
    if not names:
        return frames
    found = zip(*frames.map(_categories, names).collect(), strict=True)
    return frames.map(_with_categories, dict(zip(names, map(merged_levels, found), strict=True)))
