"""The response: numbers, a two-level outcome, or successes and failures."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import patsy
from statsmodels.genmod import families

from gee3._data.columns import (
    as_categorical,
    as_float,
    looks_numeric,
    require_finite,
    text_examples,
    to_numeric_advice,
)
from gee3._data.lookalikes import missing_mark
from gee3._design.rows import Rows
from gee3._engine.responses.response import family_range
from gee3._errors import Caveat, DataError, show, show_some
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
    """Whether text levels are misread numbers.

    Two levels such as "<50" and ">=50" name an outcome, but among many "<5" is a censored number.
    """
    bounds = ("<", ">") if len(levels) == 2 else ()
    return any(looks_numeric(level) and not str(level).startswith(bounds) for level in levels)


def mark_advice(levels: Sequence[Any]) -> str:
    """A sentence for a refusal, if a mark for a missing value may be its cause."""
    mark = missing_mark(levels)
    return f"If {show(mark)} marks a missing value, make it one. " if mark else ""


def in_listed_levels(value: Marked, what: str) -> pd.Categorical:
    """The response ``C(y, levels=[...])``, with its categories in that order."""
    listed, values = pd.Index(list(value.levels)), np.asarray(value.values)
    codes = listed.get_indexer(values)
    if (codes < 0).any():
        outside = pd.unique(values[codes < 0])
        raise DataError(
            f"{what} has values outside its levels: {show_some(outside)}. Its levels are "
            f"{show_some(listed, 12)}. Add the others to them, or make them missing values."
        )
    return pd.Categorical.from_codes(codes, listed)


def contrast_of(value: Value) -> Any:
    """The contrast in a response ``C(y, contrast)``, or None. R marks an ordered factor by Poly."""
    contrast = getattr(value, "contrast", None)
    if contrast is patsy.Poly:
        return None
    return contrast() if isinstance(contrast, type) else contrast


def treatment_reference(value: Value, levels: Sequence[Any]) -> Any:
    """The level that a response ``C(y, Treatment(...))`` makes the reference; else None."""
    contrast = contrast_of(value)
    if not isinstance(contrast, patsy.Treatment):
        return None
    reference = contrast.reference
    if reference is None:
        return levels[0]
    if reference in levels:
        return reference
    is_position = isinstance(reference, int) and not any(map(looks_numeric, levels))
    return levels[reference] if is_position and -len(levels) <= reference < len(levels) else None


def idle_contrast(code: str, meaning: str) -> Caveat:
    return Caveat(f"The contrast in the response {show(code)} has no effect. {meaning}")


def contrast_caveats(value: Value, code: str, event: Any) -> list[Caveat]:
    """A warning if a contrast on a response of numbers, or of two levels, is not followed."""
    if contrast_of(value) is None:
        return []
    if event is None:
        return [idle_contrast(code, "The response is fitted as a number.")]
    # On Dask, a partition may hold only one of the two levels.
    others = [level for level in as_categorical(values_of(value)).categories if level != event]
    if not others or treatment_reference(value, [*others, event]) == others[0]:
        return []
    return [
        idle_contrast(
            code,
            f"The model is for the probability of {show(event)}, the second level. For that of "
            f"{show(others[0])}, write C(y, levels=[{show(event)}, {show(others[0])}]).",
        )
    ]


def two_levels(value: Value, what: str, family: Any) -> Endog:
    """A categorical response as 0 and 1, or as its numbers if its levels are numbers."""
    values = values_of(value)
    if isinstance(value, Marked) and value.levels is not None:
        values = in_listed_levels(value, what)
    if not isinstance(values, pd.Categorical) or len(values.categories) != 2:
        values = as_categorical(values)
    levels = values.categories.tolist()
    is_text = any(isinstance(level, str) for level in levels)
    is_binomial = isinstance(family, families.Binomial)
    if is_text and _are_numbers(levels) and not (is_binomial and levels == ["0", "1"]):
        raise DataError(
            f"{what} holds numbers that were read as text, such as {text_examples(values)}. Read "
            "its file with read_csv's decimal= and na_values=, or convert it with "
            f"{to_numeric_advice(values)}."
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
            f"exactly two. {mark_advice(levels)}{_MORE_CATEGORIES}"
        )
    return Endog(values.codes.astype(float), levels[1])


def _proportions(counts: FloatArray, what: str, family: Any, rows: Rows) -> Endog:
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
        bad = (values < low) | (values > high)
        rule = "from 0 to 1. Give counts as 'successes + failures ~ ...'"
        if bad.any() and (values == values.round()).all():
            rule += f". {_MORE_CATEGORIES[:-1]}"
        else:
            rule += (
                ", and divide percentages by 100. For pseudo-values, use gee3.gee with "
                "family='gaussian(logit)' or another link, and varfunc=sm.families.varfuncs.binary"
            )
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
            return _proportions(columns, what, family, rows)
        endog = Endog(columns[:, 0], True if values_of(parts[0]).dtype.kind == "b" else None)
    _check_range(endog.values, what, family, rows)
    return endog
