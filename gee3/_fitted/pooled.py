"""The record of one model's fits to several imputed data sets."""

from collections.abc import Mapping
from dataclasses import dataclass, fields, is_dataclass, replace
from typing import Any

import numpy as np

from gee3._engine.covariance.estimators import residual_clusters
from gee3._errors import DataError, FitError, Note, is_number, show, show_some
from gee3._fitted.fitted import Fitted
from gee3._fitted.model import Model
from gee3._inference.estimates import Estimates
from gee3._inference.pooling import pool_estimates
from gee3._types import EQUATION_WORDS, Equation

_CHANGE_THE_MEANING = {"offset", "exposure", "scale_offset", "weights", "var_weights"}


@dataclass(frozen=True, eq=False, kw_only=True)
class Pooled(Fitted):
    """Only `estimates` is pooled. The outline and the solution are the first fit's."""

    pooled: dict[Equation | None, Estimates]
    sources: list[Fitted]

    def estimates(self, equation: Equation | None = None) -> Estimates:
        return self.pooled[equation]


def _marks(fitted: Fitted) -> dict[str, Any]:
    """What must be the same for coefficients to mean the same."""
    outline, free = fitted.outline, fitted.fit.free
    links = [outline.choices.link(equation) for equation in free]
    return {
        "coefficients": fitted.estimates().names,
        "responses": [outline.endog_name, outline.event, outline.odds_ratios],
        "categories": list(outline.categories.levels) if outline.categories else [],
        "families": [type(fitted.model.response.family).__name__],
        "links": [f"{type(link).__name__}{getattr(link, 'power', '')}" for link in links],
        "working structures": [type(outline.choices.structure).__name__],
        "estimators": [outline.choices.settings.estimator, fitted.fit.options.penalty is None],
        "offsets and weights": [
            *sorted(outline.given.keys() & _CHANGE_THE_MEANING),
            *(code for coding in outline.codings.values() for code in coding.formula.offsets),
            *["dropout"] * bool(outline.dropout),
        ],
        "curves": ["".join(outline.formulas["mean"].split())] if outline.nonlinear else [],
        "numbers of constraints": [outline.counts.constraints],
        "covariance types": [fitted.request.cov_type],
    }


def _is_same(one: Any, other: Any) -> bool:
    if is_dataclass(one) and type(one) is type(other):
        return all(_is_same(getattr(one, f.name), getattr(other, f.name)) for f in fields(one))
    if isinstance(one, dict) and isinstance(other, dict):
        return _is_same(list(one.items()), list(other.items()))
    if isinstance(one, tuple | list) and isinstance(other, tuple | list):
        return len(one) == len(other) and all(map(_is_same, one, other))
    if np.asarray(one).dtype.kind == "f" and np.shape(one) == np.shape(other):
        return bool(np.allclose(one, other, rtol=1e-9, atol=0, equal_nan=True))
    return bool(np.array_equal(one, other))


def _learned(fitted: Fitted) -> dict[tuple[Equation, str], Any]:
    """By equation and code, what each term took from the data."""
    codings = dict(fitted.outline.codings)
    if curve := fitted.outline.nonlinear:
        codings["mean"] = curve.covariates
    return {
        (equation, code): (factor.levels, factor.expression.transforms, factor.expression.summaries)
        for equation, coding in codings.items()
        for code, factor in coding.factors.items()
    }


def _notes(fits: list[Fitted]) -> list[Note]:
    """A term that learns from imputed values has other columns in each data set."""
    first, *others = map(_learned, fits)
    notes = [
        Note(
            f"The {EQUATION_WORDS[equation]} model's {show(code)} learned other knots, centres or "
            "levels from each imputed data set, so its coefficients, and those that depend on it, "
            "do not mean quite the same in each. Give it fixed ones."
        )
        for (equation, code), state in first.items()
        if not all(_is_same(state, other.get((equation, code), state)) for other in others)
    ]
    rows = [fitted.outline.counts.rows for fitted in fits]
    if min(rows) < max(rows):
        notes.append(
            Note(
                f"The fits have from {min(rows):,} to {max(rows):,} rows, and the counts shown are "
                "the first one's. Unless a subset depends on imputed values, check the imputations."
            )
        )
    return notes


def _complete_df(fits: list[Fitted]) -> float:
    """A protocol's come first. NaN stands for those of ``"small_sample"``, which vary."""
    if fixed := [fitted.request.df for fitted in fits if fitted.request.df]:
        return min(fixed)
    if fits[0].covariance.sample:
        return np.nan
    return min(residual_clusters(fitted.fit, "Pooling") for fitted in fits)


def pool(labelled: Mapping[Any, Fitted], df_complete: Any) -> Pooled:
    if len(labelled) < 2:
        raise ValueError("Pooling needs the fits of at least two imputed data sets.")
    if df_complete is not None and not (is_number(df_complete) and df_complete > 0):
        raise ValueError(
            f"df_complete must be a positive number or np.inf, not {show(df_complete)}."
        )
    (first_label, first), fits = next(iter(labelled.items())), list(labelled.values())
    expected = _marks(first)
    for label, fitted in labelled.items():
        if not fitted.fit.converged:
            raise FitError(f"Fit {show(label)} did not converge, so it cannot be pooled.")
        for what, found in _marks(fitted).items():
            if found != expected[what]:
                only = [
                    name
                    for name in [*expected[what], *found]
                    if (name in found) != (name in expected[what])
                ]
                raise DataError(
                    f"Fits {show(first_label)} and {show(label)} have different {what} "
                    f"({show_some(only) or 'in their order'}). Fit one model to every data set."
                )
    notes = _notes(fits)
    for note in notes:
        note.warn()
    if df_complete is None:
        df_complete = _complete_df(fits)
    equations: list[Equation | None] = [*first.fit.free, None]
    pooled = {
        equation: pool_estimates([fitted.estimates(equation) for fitted in fits], df_complete)
        for equation in equations
    }
    # Warnings with figures of their own would repeat for every fit.
    earlier = next((fitted.notes for fitted in fits if fitted.notes), ())
    return Pooled(
        Model(replace(first.outline, notes=()), first.model.dialect),
        first.fit,
        first.request,
        (*notes, *earlier),
        pooled=pooled,
        sources=fits,
    )
