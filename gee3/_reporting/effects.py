"""Frames of standardised means, and of their differences, ratios and slopes."""

from collections.abc import Callable
from typing import Any, Literal, get_args

import numpy as np
import pandas as pd
from scipy.special import logit

from gee3._errors import DataError, check_choice, show
from gee3._fitted.bands import value_range
from gee3._fitted.fitted import Fitted, mean_influence
from gee3._fitted.pooled import fits_with_rows, require_same
from gee3._fitted.values import category_index
from gee3._fitted.wording import capitalised, mean_name, ratio_name
from gee3._inference.estimates import Contrasts
from gee3._inference.intervals import check_alpha, confidence
from gee3._progress import progress
from gee3._reporting.frames import (
    Estimand,
    EstimatesFrame,
    NamePart,
    difference_name,
    logged_response,
    ratio_caveats,
)
from gee3._reporting.grid import Variable
from gee3._reporting.standardising import Averages, Population
from gee3._reporting.tied_columns import tie_caveats
from gee3._types import as_list

Kind = Literal["difference", "ratio", "odds_ratio", "slope"]

# Every estimate's gradient, and its clusters' contributions, are held at once: 800 MB at most.
_MOST_NUMBERS = 100_000_000


def _with_errors(fitted: Fitted, averages: list[Averages]) -> Contrasts:
    """In the order of groups, then entries of `averages`, then categories.

    The unconditional variance is ``sum_i (u_i + c_i) ** 2``. Here u_i is cluster i's influence on
    the estimate through the coefficients, and c_i is its contribution through its covariates.
    """
    value, gradient, contributions = (np.stack(parts, 1) for parts in zip(*averages, strict=True))
    estimates, gradient = fitted.estimates("mean"), gradient.reshape(value.size, -1)
    found = estimates.each(gradient, value=value.ravel())
    if not contributions.size:
        return found
    influence = gradient @ estimates.matrix @ mean_influence(fitted).T
    # Scaled so that their squares add up to the variance under the fit's own covariance.
    lengths = np.linalg.norm(influence, axis=1)
    influence *= (found.se / np.where(lengths > 0, lengths, 1.0))[:, None]
    total = influence + contributions.reshape(value.size, -1)
    return found._replace(se=np.linalg.norm(total, axis=1))


class _Request:
    """The arguments that averages and effects both take. Each imputation has a population."""

    def __init__(
        self, fitted: Fitted, name: Any, by: Any, unconditional: Any, alpha: float
    ) -> None:
        check_alpha(alpha)
        fits = fits_with_rows(fitted)
        self.fitted, self.model, self.name, self.alpha = fitted, fits[0].model, name, alpha
        if not isinstance(name, str):
            raise TypeError(f"variable must be the name of one column, not {show(name)}.")
        if isinstance(by, pd.Series | np.ndarray) and len(by) >= len(self.model.input_index):
            raise TypeError("by takes the names of columns, and not their values.")
        if not isinstance(unconditional, bool | np.bool_):
            raise TypeError(f"unconditional must be True or False, not {show(unconditional)}.")
        by, self.unconditional = list(dict.fromkeys(as_list(by))), bool(unconditional)
        self.populations = [Population(fit, name, by, self.unconditional) for fit in fits]
        groups = [population.groups for population in self.populations]
        require_same(groups, "groups of `by`", "Use groups that all of them have.")
        self.variable = Variable.stacked([population.variable for population in self.populations])

    def values(self, given: Any) -> list[Any]:
        """By default the levels, with the formula's own reference first."""
        variable = self.variable
        if given is not None:
            return variable.given(given)
        if not variable.is_factor and variable.n_levels != 2:
            slope = ", or for an effect use kind='slope'" * _has_slope(variable)
            raise DataError(
                f"{show(self.name)} is numeric, with {variable.n_levels:,} values. Say where to "
                f"set it, as in values={variable.example()}{slope}."
            )
        first = variable.reference
        return sorted(variable.levels, key=lambda level: first is None or level != first)

    def estimate(self, count: int, averages: Callable[[Population], list[Averages]]) -> Contrasts:
        """`averages` gives `count` quantities of one fit, on the scale on which they are tested."""
        first, categories = self.populations[0], self.fitted.specification.categories
        count *= len(first.groups) * (len(categories.levels) if categories else 1)
        most = _MOST_NUMBERS // (len(first.params) + first.n_clusters)
        if count > most:
            raise DataError(
                f"These would be {count:,} estimates, and the limit for this fit is {most:,}. Use "
                "fewer values, or fewer groups in `by`."
            )
        populations = progress(self.populations, "Imputations")
        return self.fitted.pool([_with_errors(own.fitted, averages(own)) for own in populations])

    def estimand(self, title: str, measure: str) -> Estimand:
        estimand = Estimand.of(self.fitted, title, measure, self.alpha)
        return estimand.with_caveats(tie_caveats(self.model, [self.name]))

    def index(self, name: str, labels: list[Any]) -> pd.Index:
        """The groups, crossed with `labels` under this name, and then with any categories."""
        specification, keys = self.fitted.specification, self.populations[0].groups
        parts = [(name, pd.Index(labels, tupleize_cols=False))]
        if specification.categories:
            parts.append(("category", category_index(specification)))
        for key, index in parts:
            while key in keys:  # `by` may name the variable itself
                key += "_"
            keys = keys.merge(index.to_frame(False, key), how="cross")
        return keys.set_index(list(keys)).index

    def note(self, words: str) -> str:
        pooling = "; pooled by Rubin's rules" * (len(self.populations) > 1)
        errors = "allow for the sampling of" if self.unconditional else "are conditional on"
        return f"{words}; {confidence(self.alpha)}{pooling}. Errors {errors} the covariates."

    @property
    def mean_name(self) -> str:
        return "Probability" if self.fitted.specification.categories else mean_name(self.model)


def average_predictions(
    fitted: Fitted, variable: str, values: Any, by: Any, unconditional: bool, alpha: float
) -> EstimatesFrame:
    request = _Request(fitted, variable, by, unconditional, alpha)
    values = request.values(values)
    found = request.estimate(
        len(values), lambda population: [population.at(v) for v in progress(values, "Values")]
    )
    # The limits are cut to the family's range, unless the average itself has left it.
    least, most = value_range(fitted.specification, "mean")
    low, high = found.limits(alpha).clip(
        np.minimum(found.estimate, least), np.maximum(found.estimate, most)
    )
    columns = {"estimate": found.estimate, "std_error": found.se, "df": found.df}
    table = pd.DataFrame(
        columns | {"conf_low": low, "conf_high": high}, request.index(variable, values)
    )
    estimand = request.estimand("Average predictions", request.mean_name)
    return EstimatesFrame._described(table, request.note("Averages over the fitted rows"), estimand)


def _has_slope(variable: Variable) -> bool:
    return variable.is_numeric and not variable.has_steps


def _slopes(request: _Request, given: Any) -> tuple[dict[str, tuple[NamePart, ...]], Contrasts]:
    """The names of the slopes, whole and in pieces, and their estimates."""
    name, variable = request.name, request.variable
    if not _has_slope(variable):
        values = "" if variable.is_discrete else f", with values such as {variable.example()}"
        raise DataError(
            f"kind='slope' needs a column that the model takes as a number, and {show(name)} is "
            f"not one. Use kind='difference'{values}."
        )
    points: list[Any] = [None] if given is None else variable.given(given)
    names: dict[str, tuple[NamePart, ...]] = {f"slope in {name}": ("slope in ", (name, None))}
    if given is not None:
        names = {f"slope at {_text(x, points)}": ("slope at ", _text(x, points)) for x in points}
    return names, request.estimate(
        len(points),
        lambda population: [population.derivative(x) for x in progress(points, "Values")],
    )


def _text(value: Any, values: list[Any]) -> str:
    """One of some values as text, with all its digits only if it needs them to be distinct."""
    if not isinstance(value, float | np.floating):
        return str(value)
    return show(value) if len(set(map(show, values))) == len(values) else repr(float(value))


def _on_scale(request: _Request, averages: Averages, kind: Kind, value: Any) -> Averages:
    """The averages on the scale on which the effect is a difference."""
    mean = averages.value
    if kind == "difference":
        return averages
    if kind == "ratio" and (logged := logged_response(request.fitted)):
        # The mean of a logarithm is the logarithm of a geometric mean.
        return averages.through(logged[1] * mean, np.full_like(mean, logged[1]))
    if (mean <= 0).any() or (kind == "odds_ratio" and (mean >= 1).any()):
        needed = "positive means" if kind == "ratio" else "means between 0 and 1"
        raise DataError(
            f"kind={kind!r} needs {needed}, and that at {request.name} = {show(value)} is not. Use "
            "kind='difference'."
        )
    if kind == "ratio":
        return averages.through(np.log(mean), 1 / mean)
    return averages.through(logit(mean), 1 / (mean * (1 - mean)))


def _comparisons(
    request: _Request, given: Any, kind: Kind
) -> tuple[dict[str, tuple[NamePart, ...]], Contrasts]:
    """As `_slopes`, for the comparison of each further value with the first."""
    values = request.values(given)
    if len(values) < 2:
        raise ValueError("An effect compares values, so `values` needs at least two.")

    def effects(population: Population) -> list[Averages]:
        base, *others = (
            _on_scale(request, population.at(value), kind, value)
            for value in progress(values, "Values")
        )
        return [other.less(base) for other in others]

    def named(value: Any) -> tuple[str, tuple[NamePart, ...]]:
        text, piece = _text(value, values), (request.name, value)
        return (f"({text})", ("(", piece, ")")) if text.startswith("-") else (text, (piece,))

    found, sign = (
        request.estimate(len(values) - 1, effects),
        " - " if kind == "difference" else " / ",
    )
    (base, base_parts), *others = map(named, values)
    return {f"{text}{sign}{base}": (*parts, sign, *base_parts) for text, parts in others}, found


def _measure(request: _Request, kind: Kind) -> str:
    """The name of an effect in a table."""
    if kind == "difference":
        is_category = request.fitted.specification.categories
        return "Difference in probability" if is_category else difference_name(request.mean_name)
    if kind != "ratio":
        return capitalised(kind.replace("_", " "))
    if logged_response(request.fitted):
        return "Ratio of geometric means"
    if request.mean_name.startswith("Probability"):
        return "Ratio of probabilities" if request.fitted.specification.categories else "Risk ratio"
    ratio = ratio_name(request.fitted, "mean")
    return capitalised(ratio) if ratio in ("rate ratio", "risk ratio") else "Ratio of means"


def average_effects(
    fitted: Fitted,
    variable: str,
    values: Any,
    by: Any,
    kind: Kind,
    unconditional: bool,
    alpha: float,
) -> EstimatesFrame:
    check_choice("kind", kind, get_args(Kind))
    request, is_ratio = _Request(fitted, variable, by, unconditional, alpha), "ratio" in kind
    names, found = (
        _slopes(request, values) if kind == "slope" else _comparisons(request, values, kind)
    )
    table = pd.DataFrame(found.columns(alpha), request.index("contrast", list(names)))
    estimand = request.estimand("Average effects", _measure(request, kind))._replace(
        null=float(is_ratio),
        contrast_level=table.index.names[len(request.populations[0].groups.columns)],
        contrast_parts=names,
    )
    words = f"{capitalised(kind.replace('_', ' '))} of averages over the fitted rows"
    if kind == "ratio" and (logged := logged_response(fitted)):
        words = f"Ratio of geometric means of {logged[0]} over the fitted rows"
    elif is_ratio and not request.mean_name.startswith("Probability"):
        estimand = estimand.with_caveats(ratio_caveats(estimand.response))
    if is_ratio:
        ratios = ["estimate", "conf_low", "conf_high"]
        table[ratios] = np.exp(table[ratios].to_numpy())
        words += " (std_error: of its logarithm)"
    return EstimatesFrame._described(table, request.note(words), estimand)
