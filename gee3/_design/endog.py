"""The response: numbers, a two-level outcome, or successes and failures."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from statsmodels.genmod import families

from gee3._data.columns import (
    as_categorical,
    as_float,
    looks_numeric,
    require_finite,
    text_examples,
)
from gee3._design.rows import Rows
from gee3._engine.responses.response import family_range
from gee3._errors import DataError, show, show_some
from gee3._formula.expressions import Value, values_of
from gee3._formula.transforms import Marked
from gee3._types import FloatArray

_MORE_CATEGORIES = "For more categories, use gee3.ordinal_gee or gee3.nominal_gee."


class Endog(NamedTuple):
    """`event` is the level that counts as 1. With `trials`, the values are proportions."""

    values: FloatArray
    event: Any = None
    trials: FloatArray | None = None


def _are_numbers(levels: list[Any]) -> bool:
    """Two levels such as "<50" and ">=50" name an outcome. Among more, "<5" is a number."""
    bounds = ("<", ">") if len(levels) == 2 else ()
    return any(looks_numeric(level) and not str(level).startswith(bounds) for level in levels)


def two_levels(value: Value, what: str, family: Any) -> Endog:
    """A categorical response as 0 and 1, or as its numbers if its levels are numbers."""
    values = values_of(value)
    if isinstance(value, Marked) and value.levels is not None:
        listed = pd.Index(list(value.levels))
        values = pd.Categorical.from_codes(listed.get_indexer(np.asarray(values)), listed)
        if (values.codes < 0).any():
            raise DataError(f"{what} has values outside its levels, {show_some(listed)}.")
    if not isinstance(values, pd.Categorical) or len(values.categories) != 2:
        values = as_categorical(values)
    levels = values.categories.tolist()
    is_text = any(isinstance(level, str) for level in levels)
    is_binomial = isinstance(family, families.Binomial)
    if is_text and _are_numbers(levels) and not (is_binomial and levels == ["0", "1"]):
        raise DataError(
            f"{what} holds numbers that were read as text, such as {text_examples(values)}. Clean "
            "it, for example with pandas.to_numeric, or read_csv's decimal= and na_values=."
        )
    if (
        not is_text
        and not (is_binomial and len(levels) == 2)
        and values.categories.dtype.kind != "b"
    ):
        return Endog(as_float(values, what))
    if len(levels) != 2:
        raise DataError(
            f"{what} is categorical with {len(levels)} levels ({text_examples(values)}), and needs "
            f"exactly two. {_MORE_CATEGORIES}"
        )
    return Endog(values.codes.astype(float), levels[1])


def _counts(counts: FloatArray, what: str, family: Any, rows: Rows) -> Endog:
    if counts.shape[1] != 2 or not isinstance(family, families.Binomial):
        raise DataError(
            f"{what} has {counts.shape[1]} columns. Only the binomial family takes more than one: "
            "successes and failures."
        )
    least = counts.min(axis=1)
    rows.refuse(least < 0, least, what, "successes and failures cannot be negative")
    trials = counts.sum(axis=1)
    return Endog(counts[:, 0] / np.where(trials > 0, trials, 1.0), trials=trials)


def _check_range(values: FloatArray, what: str, family: Any, rows: Rows) -> None:
    (low, high), name = family_range(family), type(family).__name__
    excludes_zero = isinstance(family, families.Gamma | families.InverseGaussian) or (
        isinstance(family, families.Tweedie) and family.var_power >= 2
    )
    if high < np.inf:
        rule = "from 0 to 1. Give counts as 'successes + failures ~ ...'"
        bad = (values < low) | (values > high)
        if bad.any() and (values == values.round()).all():
            rule += f". {_MORE_CATEGORIES[:-1]}"
    elif excludes_zero:
        bad, rule = values <= 0, "above 0"
    else:
        bad, rule = values < low, "of at least 0"
    rows.refuse(bad, values, what, f"the {name} family needs values in its range, {rule}")


def read_endog(parts: list[Value], name: str, family: Any, rows: Rows) -> Endog:
    """The response of `rows`, from one value or from two of counts."""
    what = f"The response {show(name)}"
    if len(parts) == 1 and isinstance(parts[0], Marked | pd.Categorical):
        endog = two_levels(parts[0], what, family)
    else:
        columns = np.column_stack([as_float(values_of(part), what) for part in parts])
        require_finite(columns, what, rows.index)
        if columns.shape[1] > 1:
            return _counts(columns, what, family, rows)
        endog = Endog(columns[:, 0], True if values_of(parts[0]).dtype.kind == "b" else None)
    _check_range(endog.values, what, family, rows)
    return endog
