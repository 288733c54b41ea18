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
        Note(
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
