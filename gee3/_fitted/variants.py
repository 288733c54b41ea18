"""Models that differ from a given one in some arguments, terms or columns."""

import re
from collections import ChainMap
from collections.abc import Iterable, Mapping
from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from gee3._design.arguments import Arguments
from gee3._design.reading import FORMULA_NAMES
from gee3._errors import DataError, show
from gee3._fitted.model import FRONT_ENDS, Model, build_model
from gee3._fitted.new_response import with_new_response
from gee3._formula.expressions import SAVED_READING
from gee3._stack import caller_names
from gee3._types import Equation

_FORMULAS = ("formula", "scale_formula", "corr_formula", "dropout_formula")


def _words(formulas: Iterable[Any]) -> set[str]:
    return {word for text in formulas if text for word in re.findall(r"\w+", str(text))}


def _is_same(old: Any, new: Any) -> bool:
    with suppress(Exception):
        one, other = (pd.DataFrame(np.atleast_1d(np.asarray(v, dtype=object))) for v in (old, new))
        return bool(old is new or one.equals(other))
    return False


def names_for_update(old: Arguments, changes: Mapping[str, Any]) -> Mapping[str, Any]:
    """The caller's names in an updated model: today's for a new formula, the old for the others.

    Raises a DataError if one name would have to stand for two values.
    """
    today, names = caller_names(), dict(old.scope)
    if changes.keys() & {*_FORMULAS, "data"}:
        names.pop(SAVED_READING, None)
    new = _words(changes.get(name) for name in _FORMULAS)
    for name in sorted(new & names.keys() & today.keys()):
        for kept in _FORMULAS:
            is_shared = kept not in changes and name in _words([getattr(old, kept)])
            if is_shared and not _is_same(names[name], today[name]):
                raise DataError(
                    f"{show(name)} has changed since {kept} read it, and the new formula reads it "
                    f"too. Pass {kept} again as well, or use another name."
                )
        del names[name]
    return ChainMap(names, today)  # type: ignore[arg-type]


# Without these, a model has working independence.
CORRELATION_ARGUMENTS = ("cov_struct", "corr_formula", "exog_corr", "pair_data")
_DESIGN_NAMES: dict[Equation, tuple[str, ...]] = {
    "mean": ("formula", "exog", "drop_cols"),
    "scale": ("scale_formula", "exog_scale"),
    "corr": ("corr_formula", "exog_corr", "cov_struct"),
}


def _changed(old: Arguments, changes: Mapping[str, Any]) -> Arguments:
    old.check(changes)
    columns = {
        name: kept
        for name, kept in old.columns.items()
        if not changes.keys() & set(_DESIGN_NAMES[name])
    }
    within = None if changes.keys() & {"data", "subset", "endog"} else old.within
    scope = ChainMap(dict(old.scope), caller_names())  # type: ignore[arg-type]
    return replace(old, **changes, columns=columns, within=within, scope=scope)


def updated(model: Model, changes: Mapping[str, Any]) -> Model:
    """The model with some arguments replaced, on whatever rows those leave."""
    changes = FRONT_ENDS[model.front_end].read_changes(model, changes)
    if reused := with_new_response(model, changes):
        return reused
    reorders = changes.keys() & {"groups", "time"} and "exog_corr" not in changes
    if reorders and model.arguments.exog_corr is not None:
        raise DataError("The rows of exog_corr follow groups and time, so pass it again too.")
    arguments = _changed(model.arguments, changes)
    return build_model(replace(arguments, scope=names_for_update(model.arguments, changes)))


def variant(
    model: Model, columns: Mapping[Equation, list[str]] | None = None, **changes: Any
) -> Model:
    """The model with some arguments replaced, or only some columns kept, on the same rows."""
    arguments, within = _changed(model.arguments, changes), model.require_rows().rows.choice
    kept = arguments.columns | dict(columns or {})
    return build_model(replace(arguments, columns=kept, within=within), warn=False)


def with_terms(model: Model, terms: Mapping[Equation, list[str]]) -> Model:
    """The model of some terms, on the same rows. Intercepts stay."""
    specification, changes, columns = model.specification, {}, {}
    for equation, names in terms.items():
        present, coding = specification.terms[equation], specification.codings.get(equation)
        kept = [term for term in present if term.name in names or not term.factors]
        if coding and coding.kept is None:
            factors = {term.factors for term in kept}
            remaining = tuple(term for term in coding.formula.terms if term in factors)
            changes[FORMULA_NAMES[equation]] = coding.formula._replace(terms=remaining).text
            if (
                equation == "mean"
                and specification.categories
                and specification.categories.nonparallel
            ):
                varying = [
                    term.name for term in kept if term.name in specification.categories.nonparallel
                ]
                changes["nonparallel"] = f"~ {' + '.join(varying) or 1}"
        elif len(kept) < len(present):
            columns[equation] = [
                name for term in kept for name in specification.names[equation][term.columns]
            ]
    return variant(model, columns, **changes)


def with_columns(model: Model, columns: Mapping[Equation, list[str]]) -> Model:
    """The model of some columns, on the same rows. Its formulas lose the terms that have none."""
    specification = model.specification
    for equation, kept in columns.items():
        names = specification.names[equation]
        terms = [
            term.name
            for term in specification.terms[equation]
            if set(names[term.columns]) & set(kept)
        ]
        smaller = with_terms(model, {equation: terms})
        left = set(smaller.specification.names[equation])
        if left == set(kept):
            model = smaller
        else:  # patsy may have recoded what remains, and then the formula has to stay whole
            model = variant(smaller if left > set(kept) else model, {equation: kept})
    return model
