"""The level that a contrast singles out. patsy takes a number that is no level as a position."""

from typing import Any

import pandas as pd
import patsy

from gee3._data.columns import looks_numeric
from gee3._errors import DataError, show, show_some
from gee3._formula.transforms import Marked


def check_reference(value: Marked, levels: tuple[Any, ...], code: str) -> None:
    """Raise a DataError if a position could pick a level that is not meant."""
    contrast = value.contrast
    is_known = isinstance(contrast, patsy.Treatment | patsy.Sum)
    given = getattr(contrast, "reference", getattr(contrast, "omit", None)) if is_known else None
    if not isinstance(given, int) or given in levels:
        return
    declared = list(levels)
    if value.levels is not None:
        declared = list(value.levels)
    elif isinstance(value.values, pd.Categorical):
        declared = value.values.categories.tolist()
    start = f"{show(code)} refers to {given}, which is not among the levels in use"
    numbers = [level for level in declared if looks_numeric(level) and not isinstance(level, bool)]
    # Counting from the end is plain enough, unless a level could be negative too.
    if numbers and (given >= 0 or any(str(level).startswith("-") for level in numbers)):
        raise DataError(
            f"{start}: {show_some(levels, 8)}. Where levels are numbers, it is not read as a "
            "position. Name a level that has complete rows."
        )
    if -len(levels) <= given < len(levels) and declared[given] != levels[given]:
        raise DataError(
            f"{start}: {show_some(levels, 8)}. As a position it is unclear, because some levels "
            "have no complete row. Name the level."
        )
