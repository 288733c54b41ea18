"""Finds labels that a person would read as one, and labels that stand for a gap."""

import unicodedata
from collections.abc import Sequence
from functools import partial
from typing import Any

import pandas as pd

from gee3._errors import show

# What ``astype(str)`` makes of a missing value.
_WRITTEN_GAPS = frozenset({"nan", "NaN", "<NA>", "NaT"})
# Up to this length, case is often meant, as in the genotypes AA, Aa and aa.
_CODE_LENGTH = 3

_one_spelling = partial(unicodedata.normalize, "NFKC")


def _twins(labels: Sequence[Any], keys: list[str]) -> str:
    if len(set(keys)) == len(keys):
        return ""
    second = pd.Index(keys).duplicated().argmax()
    return f"{show(labels[keys.index(keys[second])])} and {show(labels[second])}"


def twin_ids(labels: Sequence[Any]) -> str:
    """Two ids that differ only in case or surrounding spaces, for a message; or nothing."""
    stripped = map(str.strip, map(_one_spelling, map(str, labels)))
    return _twins(labels, list(map(str.casefold, stripped)))


def twin_levels(levels: Sequence[Any]) -> str:
    """As `twin_ids`, for a factor's few levels; inner spaces and a final stop count too."""
    texts = (" ".join(_one_spelling(str(level)).split()).removesuffix(".") for level in levels)
    return _twins(levels, [text.casefold() if len(text) > _CODE_LENGTH else text for text in texts])


def written_gap(labels: Sequence[Any]) -> str:
    """A label that is a missing value turned into text, for a message; or nothing."""
    found = _WRITTEN_GAPS.intersection(labels)
    return show(min(found)) if found else ""
