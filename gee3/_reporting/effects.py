"""Tables of standardised means, and of their differences and ratios."""

from typing import Any, Literal, get_args

import numpy as np
import pandas as pd
from scipy.special import logit

from gee3._errors import DataError, check_choice, show
from gee3._fitted.categories import category_index
from gee3._fitted.fitted import Fitted
from gee3._fitted.influence import mean_changes
from gee3._inference.estimates import Contrasts
from gee3._inference.intervals import check_alpha, confidence
from gee3._progress import progress
from gee3._reporting.grid import given_values, has_levels, levels_of, reference_level
from gee3._reporting.means import AnnotatedFrame
from gee3._reporting.standardising import Averages, Population
from gee3._types import as_list

Kind = Literal["difference", "ratio", "odds_ratio", "slope"]


def _population(
    fitted: Fitted, variable: Any, by: Any, unconditional: Any, alpha: float
) -> Population:
    check_alpha(alpha)
    if not isinstance(variable, str):
        raise TypeError(f"variable must be the name of one column, not {show(variable)}.")
    if isinstance(by, pd.Series | np.ndarray) and len(by) >= fitted.outline.counts.rows:
        raise TypeError("by takes the names of columns, and not their values.")
    if not isinstance(unconditional, bool | np.bool_):
        raise TypeError(f"unconditional must be True or False, not {show(unconditional)}.")
    return Population(fitted, variable, list(dict.fromkeys(as_list(by))), bool(unconditional))


def _is_factor(population: Population) -> bool:
    return population.coding is not None and has_levels(population.coding, population.column)


def _values(population: Population, values: Any) -> list[Any]:
    """By default the levels, with the formula's own reference first."""
    name, column, coding = population.variable, population.column, population.coding
    if values is not None:
        return given_values(name, values, column, _is_factor(population))
    levels = levels_of(column)
    if not _is_factor(population) and len(levels) != 2:
        raise DataError(
            f"{show(name)} is numeric, with {len(levels):,} values. Say where to set it, as in "
            "values=[10, 20], or for an effect use kind='slope'."
        )
    first = reference_level(coding, column) if coding else None
    return sorted(levels, key=lambda level: first is None or level != first)


def _contrasts(fitted: Fitted, averages: list[Averages]) -> Contrasts:
    """In the order of groups, then entries of `averages`, then categories."""
    value, gradient, shares = (np.stack(parts, axis=1) for parts in zip(*averages, strict=True))
    estimates, gradient = fitted.estimates("mean"), gradient.reshape(value.size, -1)
    found = estimates.each(gradient, value=value.ravel())
    if not shares.size:
        return found
    # Scaled so that their squares add up to the variance under the fit's own covariance.
    changes = gradient @ estimates.matrix @ mean_changes(fitted).T
    lengths = np.linalg.norm(changes, axis=1)
    changes *= (found.se / np.where(lengths > 0, lengths, 1.0))[:, None]
    return found._replace(se=np.linalg.norm(changes + shares.reshape(value.size, -1), axis=1))


def _frame(
    population: Population, name: str, labels: list[Any], columns: dict[str, Any], note: str
) -> pd.DataFrame:
    outline, keys = population.fitted.outline, population.groups
    parts = [(name, pd.Index(labels, tupleize_cols=False))]
    if outline.categories:
        parts.append(("category", category_index(outline)))
    for key, index in parts:
        while key in keys:  # `by` may name the variable itself
            key += "_"
        keys = keys.merge(index.to_frame(False, key), how="cross")
    table = AnnotatedFrame(columns, keys.set_index(list(keys)).index)
    sampled = "allow for the sampling of" if population.n_clusters else "are conditional on"
    table.note = f"{note}. Errors {sampled} the covariates."
    return table


def average_predictions(
    fitted: Fitted, variable: str, values: Any, by: Any, unconditional: bool, alpha: float
) -> pd.DataFrame:
    population = _population(fitted, variable, by, unconditional, alpha)
    values = _values(population, values)
    columns = _contrasts(
        fitted, [population.at(value) for value in progress(values, "Values")]
    ).columns(alpha)
    del columns["statistic"], columns["pvalue"]
    response = fitted.model.response
    for limit in ("conf_low", "conf_high"):
        # A mean that left the family's range keeps limits around it.
        low, high = (
            bound(columns["estimate"], end)
            for bound, end in ((np.minimum, response.low), (np.maximum, response.high))
        )
        columns[limit] = columns[limit].clip(low, high)
    note = f"Averages over the fitted rows; {confidence(alpha)}"
    return _frame(population, variable, values, columns, note)


def _named(value: Any) -> str:
    """A value inside the name of a contrast."""
    text = show(value) if isinstance(value, float | np.floating) else str(value)
    return f"({text})" if text.startswith("-") else text


def _on_scale(averages: Averages, kind: Kind, variable: str, value: Any) -> Averages:
    """The averages on the scale on which the effect is a difference."""
    mean = averages.value
    if kind == "difference":
        return averages
    if (mean <= 0).any() or (kind == "odds_ratio" and (mean >= 1).any()):
        needed = "positive means" if kind == "ratio" else "means between 0 and 1"
        raise DataError(
            f"kind={kind!r} needs {needed}, and that at {variable} = {show(value)} is not. Use "
            "kind='difference'."
        )
    if kind == "ratio":
        return averages.through(np.log(mean), 1 / mean)
    return averages.through(logit(mean), 1 / (mean * (1 - mean)))


def _slopes(population: Population, values: Any) -> tuple[list[str], list[Averages]]:
    name, column, coding = population.variable, population.column, population.coding
    factors = coding.factors.values() if coding else ()
    if not pd.api.types.is_any_real_numeric_dtype(column) or any(
        factor.levels and name in factor.variables for factor in factors
    ):
        raise DataError(
            f"kind='slope' needs a column that the model takes as a number, and {show(name)} is "
            "not one. Use kind='difference'."
        )
    if values is None:
        return [f"slope in {name}"], [population.slope(None)]
    values = given_values(name, values, column, False)
    return [f"slope at {show(value)}" for value in values], [
        population.slope(value) for value in progress(values, "Values")
    ]


def average_effects(
    fitted: Fitted,
    variable: str,
    values: Any,
    by: Any,
    kind: Kind,
    unconditional: bool,
    alpha: float,
) -> pd.DataFrame:
    check_choice("kind", kind, get_args(Kind))
    population = _population(fitted, variable, by, unconditional, alpha)
    is_ratio = kind.endswith("ratio")
    if kind == "slope":
        labels, effects = _slopes(population, values)
    else:
        first, *later = values = _values(population, values)
        if not later:
            raise ValueError("An effect compares values, so `values` needs at least two.")
        base, *others = (
            _on_scale(population.at(value), kind, variable, value)
            for value in progress(values, "Values")
        )
        labels = [f"{_named(value)} {'/' if is_ratio else '-'} {_named(first)}" for value in later]
        effects = [other.less(base) for other in others]
    columns = _contrasts(fitted, effects).columns(alpha)
    note = f"{kind.replace('_', ' ').capitalize()} of averages over the fitted rows"
    if is_ratio:
        columns |= {name: np.exp(columns[name]) for name in ("estimate", "conf_low", "conf_high")}
        note += " (std_error: of its logarithm)"
    return _frame(population, "contrast", labels, columns, f"{note}; {confidence(alpha)}")
