"""The record of one model's fits to several imputed data sets."""

import re
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, fields, is_dataclass
from itertools import groupby
from typing import Any

import numpy as np

from gee3._engine.covariance.sandwiches import residual_clusters
from gee3._errors import Caveat, DataError, FitError, NotApplicableError, is_number, show, show_some
from gee3._fitted.fitted import Fitted
from gee3._fitted.model import Model
from gee3._inference.estimates import Contrasts, Estimates
from gee3._inference.pooling import pool_estimates, rubins_rules
from gee3._types import EQUATION_WORDS, Equation

# The arguments that change what coefficients mean.
_CHANGE_THE_MEANING = {"offset", "exposure", "scale_offset", "weights", "var_weights"}


@dataclass(frozen=True, eq=False, kw_only=True)
class Pooled(Fitted):
    """Its `model`, which has no rows, and its `fit` are those of the first of the `sources`.

    pooled : the coefficients of each equation, and under None of all together.
    df_complete : the degrees of freedom of complete data. None takes each fit's own.
    """

    pooled: dict[Equation | None, Estimates]
    sources: list[Fitted]
    df_complete: float | None

    @property
    def fits(self) -> Sequence[Fitted]:
        return self.sources

    def pool(self, found: Sequence[Contrasts]) -> Contrasts:
        return rubins_rules(found, self.df_complete)

    def estimates(self, equation: Equation | None = None) -> Estimates:
        return self.pooled[equation]

    @property
    def caveats(self) -> tuple[Caveat, ...]:
        """The caveats of the pooling, and then those of the fits.

        Caveats that differ only in their figures are given once, with the first fit's figures.
        """
        alike: dict[str, list[list[Caveat]]] = {}
        for fit in self.sources:
            for wording, own in groupby(sorted(fit.caveats, key=_wording), _wording):
                alike.setdefault(wording, []).append(list(own))
        caveats, total = list(self.own_caveats), len(self.sources)
        for each_fit in alike.values():
            first, count = each_fit[0], len(each_fit)
            where = f"In {count} of the {total} fits: "
            if count == total and all(own == first for own in each_fit):
                where = ""
            caveats += [caveat._replace(message=where + caveat.message) for caveat in first]
        return tuple(caveats)


def _wording(caveat: Caveat) -> str:
    """A caveat's message without its figures."""
    return re.sub(r"-?\d[\d.,e+-]*", "", caveat.message)


def fits_with_rows(fitted: Fitted) -> Sequence[Fitted]:
    """The fits in which a quantity is computed, if it needs their rows."""
    if len(fitted.fits) > 1 and any(fit.model.held is None for fit in fitted.fits):
        raise NotApplicableError(
            "This needs the rows of every fit. A pooled result is saved without them, and "
            "remove_data takes them away. Pool fits that have their rows."
        )
    for fit in fitted.fits:
        fit.model.require_rows()
    return fitted.fits


def require_same(labels: Sequence[Any], what: str, advice: str) -> None:
    """Refuses to pool rows that stand for different things. Each fit has a pandas object."""
    if not all(own.equals(labels[0]) for own in labels[1:]):
        raise DataError(f"The imputed data sets have different {what}. {advice}")


def _defining_traits(fitted: Fitted) -> dict[str, Any]:
    """What must be the same in all fits for their coefficients to mean the same."""
    specification, free = fitted.specification, fitted.fit.free
    links = [specification.choices.link(equation) for equation in free]
    return {
        "coefficients": fitted.estimates().names,
        "responses": [specification.endog_name, specification.event, specification.odds_ratios],
        "categories": list(specification.categories.levels) if specification.categories else [],
        "families": [type(fitted.model.response.family).__name__],
        "links": [f"{type(link).__name__}{getattr(link, 'power', '')}" for link in links],
        "working structures": [type(specification.choices.structure).__name__],
        "estimators": [
            specification.choices.settings.estimator,
            fitted.fit.options.penalty is None,
        ],
        "offsets and weights": [
            *sorted(specification.given.keys() & _CHANGE_THE_MEANING),
            *(code for coding in specification.codings.values() for code in coding.formula.offsets),
            *["dropout"] * bool(specification.dropout),
        ],
        "curves": ["".join(specification.formulas["mean"].split())]
        if specification.nonlinear
        else [],
        "numbers of constraints": [specification.counts.constraints],
        "covariance types": [fitted.request.cov_type],
    }


def _is_same(one: Any, other: Any) -> bool:
    """Whether two values, or records of values, are equal but for rounding."""
    if is_dataclass(one) and type(one) is type(other):
        return all(_is_same(getattr(one, f.name), getattr(other, f.name)) for f in fields(one))
    if isinstance(one, dict) and isinstance(other, dict):
        return _is_same(list(one.items()), list(other.items()))
    if isinstance(one, tuple | list) and isinstance(other, tuple | list):
        return len(one) == len(other) and all(map(_is_same, one, other))
    if np.asarray(one).dtype.kind == np.asarray(other).dtype.kind == "f" and np.shape(
        one
    ) == np.shape(other):
        return bool(np.allclose(one, other, rtol=1e-9, atol=0, equal_nan=True))
    return bool(np.array_equal(one, other))


def _learned(fitted: Fitted) -> dict[tuple[Equation, str], Any]:
    """By equation and code, what each term took from the data."""
    codings = dict(fitted.specification.codings)
    if curve := fitted.specification.nonlinear:
        codings["mean"] = curve.covariates
    return {
        (equation, code): (factor.levels, factor.expression.transforms, factor.expression.summaries)
        for equation, coding in codings.items()
        for code, factor in coding.factors.items()
    }


def _other_traits(fitted: Fitted) -> dict[str, Any]:
    """What should be the same too. A difference is only a caveat, so that saved results open."""
    specification, request, options = fitted.specification, fitted.request, fitted.fit.options
    response, categories = specification.choices.settings.response, specification.categories
    variance = response.variance
    return {
        "columns of groups": specification.given.get("groups"),
        "numbers of clusters": specification.counts.clusters,
        "columns of times": specification.given.get("time"),
        "columns of offsets or weights": [
            specification.given.get(k) for k in sorted(_CHANGE_THE_MEANING)
        ],
        "variance functions": [
            getattr(variance, "__name__", type(variance).__name__),
            getattr(variance, "power", None),
        ],
        "fixed scales": options.scale,
        "fixed correlations": getattr(specification.plan.structure, "rho", None),
        "links or orders of the categories": categories and [categories.link, categories.reverse],
        "constraints": specification.counts.constraints
        and (fitted.estimates("mean").bse == 0).tolist(),
        "dropout models": specification.dropout
        and [specification.dropout.level, *specification.dropout.specification.names["mean"]],
        "scaling factors": request.scaling_factor,
        "values of df": request.df,
    }


def _unlike_caveats(fits: list[Fitted]) -> Iterator[Caveat]:
    """Signs that these are not the fits of one model to the same subjects."""
    first, *others = map(_learned, fits)
    for (equation, code), state in first.items():
        if not all(_is_same(state, other.get((equation, code), state)) for other in others):
            yield Caveat(
                f"The {EQUATION_WORDS[equation]} model's {show(code)} learned other knots, centres "
                "or levels from each imputed data set, so its coefficients, and those that depend "
                "on it, do not mean quite the same in each. Give it fixed ones."
            )
    rows = [fitted.specification.counts.rows for fitted in fits]
    if min(rows) < max(rows):
        yield Caveat(
            f"The fits have from {min(rows):,} to {max(rows):,} rows, and the counts shown are "
            "the first one's. Unless a subset depends on imputed values, check the imputations."
        )
    expected, *traits = map(_other_traits, fits)
    if unlike := [k for k, own in expected.items() if not all(_is_same(own, t[k]) for t in traits)]:
        yield Caveat(
            f"The fits have different {' and '.join(unlike)}. Rubin's rules are for one model, "
            "fitted to imputed copies of one data set."
        )


def _identical_caveats(fits: list[Fitted]) -> Iterator[Caveat]:
    """A few imputations of a few discrete values may agree by chance, but hardly most of them."""
    estimates = [fitted.estimates() for fitted in fits]
    values = np.array([own.params for own in estimates])
    tolerance = 1e-8 * np.fmax(estimates[0].bse, 1e-4 * np.abs(values[0]))
    is_repeat = [
        (np.abs(values[:k] - values[k]) <= tolerance).all(axis=1).any() for k in range(len(fits))
    ]
    repeats, is_listed_twice = sum(is_repeat), len({id(own.fit) for own in fits}) < len(fits)
    if repeats == len(fits) - 1:
        yield Caveat(
            "The fits are all the same, so the errors do not allow for the imputation. Unless the "
            "model uses no imputed value, check that each data set is a copy of its own: "
            "statsmodels' MICEData returns the same frame each time."
        )
    elif is_listed_twice or repeats >= len(fits) / 2:
        yield Caveat(
            f"{repeats} of the {len(fits)} fits are the same as an earlier one. Unless few values "
            "were imputed, check that each imputed data set was fitted once."
        )


def _complete_df(fits: list[Fitted]) -> float | None:
    """The fits' `df`, or else None if they vary by contrast, or the clusters less coefficients."""
    given = (fitted.request.df for fitted in fits)
    if fixed := [df for df in given if df and not isinstance(df, str)]:
        return min(fixed)
    if not fits[0].estimates("mean").df_rule.is_constant:
        return None
    return min(residual_clusters(fitted.fit, "Pooling") for fitted in fits)


def pool(labelled: Mapping[Any, Fitted], df_complete: Any) -> Pooled:
    if len(labelled) < 2:
        raise ValueError("Pooling needs the fits of at least two imputed data sets.")
    if df_complete is not None and not (is_number(df_complete) and df_complete > 0):
        raise ValueError(
            f"df_complete must be a positive number or np.inf, not {show(df_complete)}."
        )
    (first_label, first), fits = next(iter(labelled.items())), list(labelled.values())
    expected = _defining_traits(first)
    for label, fitted in labelled.items():
        if not fitted.fit.converged:
            raise FitError(f"Fit {show(label)} did not converge, so it cannot be pooled.")
        for what, found in _defining_traits(fitted).items():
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
    caveats = (*_unlike_caveats(fits), *_identical_caveats(fits))
    for caveat in caveats:
        caveat.warn()
    if df_complete is None:
        df_complete = _complete_df(fits)
    equations: list[Equation | None] = [*first.fit.free, None]
    pooled = {
        equation: pool_estimates([fitted.estimates(equation) for fitted in fits], df_complete)
        for equation in equations
    }
    return Pooled(
        Model(first.specification, first.model.front_end),
        first.fit,
        first.request,
        caveats,
        dict(first.kept),
        pooled=pooled,
        sources=fits,
        df_complete=df_complete,
    )
