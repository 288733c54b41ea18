"""An ordinal or nominal response: its categories, and the coefficients that each one gets."""

from typing import Any

import numpy as np
import pandas as pd
import patsy

from gee3._data.columns import as_categorical, plain, require_finite, text_examples
from gee3._design.arguments import Arguments
from gee3._design.endog import (
    Endog,
    contrast_of,
    idle_contrast,
    in_listed_levels,
    mark_advice,
    treatment_reference,
)
from gee3._design.regressions import Regression
from gee3._design.rows import Rows
from gee3._design.text import response_caveats
from gee3._engine.responses.categories import LINK_OBJECTS, Categories
from gee3._engine.responses.predictor import Linear
from gee3._engine.responses.response import exact_class
from gee3._errors import Caveat, DataError, check_choice, did_you_mean, show, show_some
from gee3._formula.coding import Term
from gee3._formula.expressions import Value, values_of
from gee3._formula.formula import Factors, Formula, parse
from gee3._formula.transforms import Marked
from gee3._types import FloatArray, IntArray

_MOST_CATEGORIES = 50


def link_name(link: Any) -> str:
    """The name of a cumulative link, from a name or from statsmodels' link."""
    for name, known in LINK_OBJECTS.items():
        same_distribution = type(getattr(link, "dbn", None)) is type(getattr(known, "dbn", None))
        if link is type(known) or (exact_class(link) is type(known) and same_distribution):
            return name
    check_choice("link", link.lower() if isinstance(link, str) else link, LINK_OBJECTS)
    return link.lower()


def level_name(level: Any) -> str:
    if isinstance(level, float) and level.is_integer():
        return str(int(level))
    return str(level)


def _whole_if_all(levels: list[Any]) -> tuple[Any, ...]:
    """A missing value turns whole numbers into floats, which should not rename the categories."""
    are_whole = all(isinstance(level, float) and level.is_integer() for level in levels)
    return tuple(map(int, levels) if are_whole else levels)


def predictor_names(categories: Categories) -> list[str]:
    """What each of the K - 1 linear predictors describes: a threshold, or a category."""
    names = list(map(level_name, categories.levels))
    if categories.is_ordinal:
        return [f"I(y{'<=' if categories.reverse else '>'}{name})" for name in names[:-1]]
    del names[categories.reference]
    return names


def _declared(value: Value, what: str, rows: Rows, in_r: bool) -> tuple[pd.Categorical, bool]:
    """The response with all its declared categories, and whether they have an order."""
    values = plain(values_of(value))
    if values.ndim > 1:
        raise DataError(f"{what} has several columns. Give one, with each row's category.")
    if isinstance(value, Marked) and value.levels is not None:
        coded = in_listed_levels(value, what)
        # R lists the levels of every factor, and marks those that have an order.
        return (
            coded,
            not in_r or value.contrast is patsy.Poly or coded.categories.dtype.kind in "biuf",
        )
    if isinstance(values, pd.Categorical):
        return values, bool(values.ordered)
    if values.dtype.kind == "f":
        require_finite(values, what, rows.index)
    return as_categorical(values), values.dtype.kind in "biuf"


class CategoricalSteps:
    """The steps that a response in K categories adds to the preparation of a model.

    `formula` adds the nonparallel terms to the mean's, `endog` finds the `levels`, and `mean` turns
    the formula's columns into the coefficients of K - 1 linear predictors and sets `categories`.
    """

    levels: tuple[Any, ...]
    categories: Categories

    def __init__(self, arguments: Arguments) -> None:
        self.arguments, self.is_ordinal = arguments, arguments.response == "ordinal"
        self.reference = arguments.reference
        self.nonparallel: tuple[Factors, ...] = ()
        if arguments.nonparallel is not None:
            formula = parse(arguments.nonparallel, "nonparallel")
            if formula.offsets:
                raise DataError("nonparallel does not take offset(). Put it in the formula.")
            self.nonparallel = tuple(term for term in formula.terms if term)

    def _is_nonparallel(self, term: Factors) -> bool:
        return set(term) in map(set, self.nonparallel)

    def formula(self, given: Formula) -> Formula:
        if not self.is_ordinal:
            return given
        parallel = [term for term in given.terms if term and not self._is_nonparallel(term)]
        return given._replace(terms=((), *parallel, *self.nonparallel))

    def endog(
        self,
        parts: list[Value],
        name: str,
        rows: Rows,
        weights: FloatArray | None,
        caveats: list[Caveat],
    ) -> Endog:
        what = f"The response {show(name)}"
        if len(parts) > 1:
            raise DataError(f"{what} has several columns. Give one, with each row's category.")
        declared, is_ordered = _declared(
            parts[0], what, rows, self.arguments.front_end == "geepack"
        )
        values = as_categorical(declared)
        self.levels = levels = _whole_if_all(values.categories.tolist())
        if self.is_ordinal and not is_ordered:
            raise DataError(
                f"{what} has no order ({text_examples(values)}). {mark_advice(levels)}An ordinal "
                "response must be numeric, boolean or an ordered Categorical: use "
                "pd.Categorical(values, categories=[lowest, ..., highest], ordered=True), or "
                "gee3.nominal_gee."
            )
        if not 2 <= len(levels) <= _MOST_CATEGORIES:
            advice = " Group its values, or fit it as a number with gee3.gee." * (len(levels) > 2)
            raise DataError(
                f"{what} needs from 2 to {_MOST_CATEGORIES} categories, and has {len(levels):,} "
                f"({show_some(levels)}).{advice}"
            )
        if len(set(map(level_name, levels))) < len(levels):
            raise DataError(f"{what} has categories that read alike: {show_some(levels, 12)}.")
        if weights is not None and not (totals := np.bincount(values.codes, weights)).all():
            raise DataError(
                f"Every row of the category {show(levels[totals.argmin()])} of {show(name)} has a "
                "weight of 0, so it cannot be fitted. Leave those rows out with subset."
            )
        if empty := [level for level in declared.categories.tolist() if level not in levels]:
            which = "category" if len(empty) == 1 else "categories"
            named = f"{which} {show_some(empty, 8)}"
            caveats.append(
                Caveat(f"{what} has no rows in the {named}, which the model leaves out.")
            )
        caveats += response_caveats(rows, name, levels) + self._read_contrast(parts[0], name)
        return Endog(values.codes.astype(float))

    def _read_contrast(self, value: Value, name: str) -> list[Caveat]:
        """``C(y, Treatment(level))`` gives a nominal model its reference. Others get a warning."""
        if contrast_of(value) is None:
            return []
        if self.is_ordinal:
            return [idle_contrast(name, "To order the categories, write C(y, levels=[...]).")]
        reference = treatment_reference(value, self.levels)
        if reference is None:
            meaning = "Only Treatment() of a category with rows sets the reference, as reference="
            return [idle_contrast(name, f"{meaning} does.")]
        if self.reference is None:
            self.reference = reference
        elif not np.array_equal(self.reference, reference):
            return [idle_contrast(name, f"The argument reference={show(self.reference)} holds.")]
        return []

    def _reference(self) -> int:
        reference, levels = self.reference, self.levels
        if reference is None:
            return len(levels) - 1
        if np.ndim(reference) or reference not in levels:
            raise DataError(
                f"reference is {show(reference)}, which is not a category with rows: "
                f"{show_some(levels, 12)}.{did_you_mean(reference, levels)}"
            )
        return levels.index(reference)

    def _nominal(self, plain: Regression) -> tuple[list[str], list[Term]]:
        slots = np.arange((len(self.levels) - 1) * len(plain.names)).reshape(-1, len(plain.names))
        self.categories = Categories(self.levels, slots, reference=self._reference())
        others = predictor_names(self.categories)
        return [f"{name}[{level}]" for level in others for name in plain.names], [
            term._replace(columns=slots[:, term.columns].ravel().tolist()) for term in plain.terms
        ]

    def _ordinal(self, plain: Regression) -> tuple[list[str], list[Term]]:
        width, arguments = len(self.levels) - 1, self.arguments
        slots: IntArray = np.empty((width, len(plain.names)), dtype=np.intp)
        varying = [term for term in plain.terms if self._is_nonparallel(term.factors)]
        self.categories = Categories(
            self.levels,
            slots,
            link_name(arguments.link),
            reverse=arguments.reverse,
            nonparallel=tuple(term.name for term in varying),
        )
        thresholds = predictor_names(self.categories)
        names: list[str] = []
        terms = []
        for term in sorted(plain.terms, key=lambda term: (bool(term.factors), term in varying)):
            start = len(names)
            for column in term.places:
                if not term.factors:
                    own = thresholds
                elif term in varying:
                    own = [f"{threshold}:{plain.names[column]}" for threshold in thresholds]
                else:
                    own = [plain.names[column]]
                slots[:, column] = np.arange(len(names), len(names) + len(own))
                names += own
            terms.append(term._replace(columns=slice(start, len(names))))
        return names, terms

    def mean(self, plain: Regression) -> Regression:
        """The regression of all K - 1 predictors, from that on the formula's own columns."""
        assert isinstance(plain.predictor, Linear)
        names, terms = self._ordinal(plain) if self.is_ordinal else self._nominal(plain)
        return Regression(self.categories.predictor(plain.predictor), names, terms, plain.coding)
