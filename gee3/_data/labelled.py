"""Input that carries labels of its own: it is matched by them, or else draws a warning."""

from collections.abc import Sequence
from typing import Any

import pandas as pd

from gee3._errors import Note, show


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


def position_notes(
    name: str,
    value: Any,
    index: pd.Index,
    whose: str = "the data's index",
    advice: str = "To match by label, make it a column of the data.",
) -> list[Note]:
    """A warning if `value` is taken by position, and its labels say otherwise."""
    if not isinstance(value, pd.Series | pd.DataFrame) or not _conflict(value.index, index):
        return []
    part = "" if is_reordering(value.index, index) else "part of "
    return [
        Note(f"{name} has {part}{whose} in another order, and was matched by position. {advice}")
    ]


def by_name(value: Any, names: Sequence[str], what: str) -> Any:
    """A Series, or a frame's columns, in the order of `names`, if it has them all.

    Otherwise it is left to go by position, with a warning if one of the names is out of place.
    """
    if not isinstance(value, pd.Series | pd.DataFrame):
        return value
    labels = [str(label) for label in value.axes[-1]]
    places = {label: place for place, label in enumerate(labels)}
    if all(name in places for name in names):
        return value.take([places[name] for name in names], axis=value.ndim - 1)
    if len(labels) == len(names):
        for name, label in zip(names, labels, strict=True):
            if label != name and label in names:
                lacking = next(name for name in names if name not in places)
                Note(
                    f"{what} has no {show(lacking)}, so it was matched by position, and its "
                    f"{show(label)} stands for {show(name)}. Give it the names {list(names)}."
                ).warn()
                break
    return value
