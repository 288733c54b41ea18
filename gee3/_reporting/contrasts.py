"""Contrasts between marginal means."""

import math
from collections.abc import Mapping, Sequence
from functools import reduce
from itertools import chain, product
from typing import Any, Literal, NamedTuple, get_args

import numpy as np
import pandas as pd
from scipy.sparse import csr_array, eye_array, kron

from gee3._data.alignment import by_name
from gee3._engine.responses.response import inverse_link, is_identity, is_log
from gee3._errors import DataError, check_choice, show
from gee3._fitted.wording import capitalised, link_name
from gee3._inference.estimates import Contrasts, Estimates
from gee3._inference.intervals import check_alpha, confidence, variances
from gee3._inference.multiplicity import Adjustment, adjusted, adjustment_name
from gee3._inference.pooling import rubins_rules
from gee3._reporting.frames import (
    Estimand,
    EstimatesFrame,
    NamePart,
    difference_name,
    ratio_caveats,
)
from gee3._types import FloatArray

Method = Literal["pairwise", "reference", "consecutive"] | Mapping[str, Sequence[float]]

_MOST_CONTRASTS = 2_000_000
# A sum is taken as 0 if it is this small beside its terms.
_ROUNDING = 1e-12
# No table holds more contrasts than this, so beyond it their names are not kept in pieces.
_MOST_RELABELLED = 10_000


class FitMeans(NamedTuple):
    """In one fit: the means on the link's scale, their rows of the design, and the coefficients."""

    linear: FloatArray
    design: FloatArray
    estimates: Estimates


class LinkedMeans(NamedTuple):
    """All that contrasts need of some marginal means.

    cells : the levels of the factors, with a row for each mean.
    fits : one entry, or one for each imputation.
    ratio : what the exponential of a difference on the link's scale is, if it is a ratio.
    references : for some factors, the level with which the formula compares the others.
    df_complete : as in ``gee3.pool``; None takes each fit's own.
    log_base : turns a difference into the natural logarithm of `ratio`: log(10) for log10(y).
    """

    cells: pd.DataFrame
    fits: tuple[FitMeans, ...]
    link: Any
    ratio: str | None
    references: Mapping[str, Any] = {}
    df_complete: float | None = None
    log_base: float = 1.0

    def combined(self, matrix: csr_array, places: pd.Index, which: str) -> Contrasts:
        """Linear combinations of the means at `places`, on the link's scale or the response's."""
        found = []
        for linear, design, estimates in self.fits:
            values, gradients = linear[places], design[places]
            if which == "mean":
                values, derivatives = inverse_link(self.link, values)
                gradients = gradients * derivatives[:, None]
            own = estimates.combined(matrix, gradients, values)
            # The model may make a contrast 0, as it does an interaction that it lacks. Rounding
            # must not give that an estimate and an error, and so a p-value.
            errors = np.sqrt(variances(gradients @ estimates.matrix, estimates.inner))
            is_fixed = own.se <= _ROUNDING * (abs(matrix) @ errors)
            is_zero = is_fixed & (abs(own.estimate) <= _ROUNDING * (abs(matrix) @ abs(values)))
            estimate, se = np.where(is_zero, 0.0, own.estimate), np.where(is_fixed, 0.0, own.se)
            found.append(own._replace(estimate=estimate, se=se))
        return rubins_rules(found, self.df_complete) if len(found) > 1 else found[0]


class _Family(NamedTuple):
    """Contrasts that are adjusted together: their names, and (contrasts, means) coefficients.

    `parts` has each name in pieces, and is empty for the user's own names.
    """

    names: list[str]
    parts: list[tuple[NamePart, ...]]
    matrix: csr_array


def _count(method: Method, n_means: int) -> int:
    if isinstance(method, Mapping):
        return len(method)
    return math.comb(n_means, 2) if method == "pairwise" else n_means - 1


def _joined(groups: Sequence[tuple[NamePart, ...]], separator: str) -> tuple[NamePart, ...]:
    return tuple(chain.from_iterable((separator, *group) for group in groups))[1:]


def _mean_names(levels: pd.DataFrame) -> tuple[list[str], list[tuple[NamePart, ...]]]:
    """Each mean's name, whole and in pieces. Brackets keep a sign in it from the contrast's."""
    names, parts = [], []
    texts = map(" ".join, levels.astype(str).to_numpy())
    for text, row in zip(texts, levels.astype(object).to_numpy(), strict=True):
        pieces = _joined([(piece,) for piece in zip(levels.columns, row, strict=True)], " ")
        has_sign = "-" in text or "/" in text
        names.append(f"({text})" if has_sign else text)
        parts.append(("(", *pieces, ")") if has_sign else pieces)
    return names, parts


def _reference_place(levels: pd.DataFrame, references: Mapping[str, Any]) -> int:
    """The mean at which each factor has its reference level, or else its first."""
    is_reference = np.ones(len(levels), dtype=bool)
    for name, column in levels.items():
        has_own = name in references and (column == references[name]).any()
        is_reference &= (column == (references[name] if has_own else column.iloc[0])).to_numpy(bool)
    return int(is_reference.argmax())


def _given_family(method: Mapping[str, Sequence[float]], labels: list[str]) -> _Family:
    if not method:
        raise ValueError("method holds no contrast.")
    for name, row in method.items():
        if np.shape(row) != (len(labels),) or not np.isfinite(row).all():
            raise ValueError(
                f"Contrast {show(name)} needs one finite coefficient for each of the {len(labels)} "
                f"means that it compares, and has {show(row)}."
            )
    rows = [by_name(row, labels, f"Contrast {show(name)}") for name, row in method.items()]
    return _Family(list(method), [], csr_array(np.array(rows, dtype=float)))


def _family(means: LinkedMeans, levels: pd.DataFrame, method: Method, sign: str) -> _Family:
    """The contrasts between the means that have these levels. `sign` joins two names."""
    labels, pieces = _mean_names(levels)
    if isinstance(method, Mapping):
        return _given_family(method, labels)
    size = len(labels)
    if size < 2:
        raise ValueError(
            "A contrast needs two means, and there is one in each group. Name a factor with more "
            "levels, or leave it out of `by`."
        )
    if method == "pairwise":
        first, second = np.triu_indices(size, 1)
    elif method == "reference":
        reference = _reference_place(levels, means.references)
        first, second = np.delete(np.arange(size), reference), np.full(size - 1, reference)
    else:
        first, second = np.arange(1, size), np.arange(size - 1)
    pairs = list(zip(first.tolist(), second.tolist(), strict=True))
    names = [f"{labels[j]} {sign} {labels[k]}" for j, k in pairs]
    relabelled = pairs if len(pairs) <= _MOST_RELABELLED else []
    parts = [(*pieces[j], f" {sign} ", *pieces[k]) for j, k in relabelled]
    units = eye_array(size, format="csr")
    return _Family(names, parts, units[first] - units[second])


def _interaction(families: list[_Family]) -> _Family:
    """Contrasts of contrasts, from each factor's own. The last factor varies fastest."""
    names = [
        " : ".join(f"({name})" for name in own) for own in product(*(f.names for f in families))
    ]
    relabelled = product(*(f.parts for f in families)) if len(names) <= _MOST_RELABELLED else ()
    parts = [("(", *_joined(own, ") : ("), ")") for own in relabelled]
    return _Family(names, parts, csr_array(reduce(kron, (f.matrix for f in families))))


def _check_options(
    means: LinkedMeans, method: Method, by: list[str], adjust: str, which: str, exponentiate: bool
) -> None:
    if not isinstance(method, Mapping):
        check_choice("method", method, ("pairwise", "reference", "consecutive"))
    check_choice("adjust", adjust, get_args(Adjustment))
    check_choice("which", which, ("linear", "mean"))
    for name in by:
        check_choice("by", name, list(means.cells.columns))
    if adjust == "tukey" and method != "pairwise":
        raise ValueError("adjust='tukey' is for method='pairwise'. Use 'sidak' or 'holm'.")
    if exponentiate and means.ratio is None:
        raise ValueError(
            f"exponentiate=True gives no ratio under the {type(means.link).__name__} link. Leave "
            "it out for differences, or use average_effects with kind='ratio'."
        )
    if exponentiate and which == "mean":
        raise ValueError("exponentiate=True applies to differences with which='linear'.")


def _check_interaction(factors: list[str], method: Method, adjust: str) -> None:
    if len(factors) < 2:
        raise ValueError("interaction=True needs the means of two factors that are not in `by`.")
    if isinstance(method, Mapping):
        raise ValueError("interaction=True takes a method by name. Coefficients need no such help.")
    if adjust == "tukey":
        raise ValueError("adjust='tukey' is for pairs of means. Use 'sidak' or 'holm'.")


def _check_count(sizes: list[int], n_means: int, method: Method) -> None:
    """`sizes` are the numbers of means that `method` is applied to, in each level of `by`."""
    count = n_means // math.prod(sizes) * math.prod(_count(method, size) for size in sizes)
    if count > _MOST_CONTRASTS:
        raise DataError(
            f"These would be {count:,} contrasts, and the limit is {_MOST_CONTRASTS:,}. Use "
            "method='reference' or 'consecutive', or take fewer means."
        )


def _measure(means: LinkedMeans, of_means: str, which: str, is_ratio: bool, twice: bool) -> str:
    """The name of a contrast in a table. `twice` says that it is a contrast of contrasts."""
    if is_ratio:
        ratio = str(means.ratio)
        return f"Ratio of {ratio.replace('ratio', 'ratios', 1)}" if twice else capitalised(ratio)
    name = "Difference in differences" if twice else "Difference"
    if which == "mean" or is_identity(means.link):
        return name if twice else difference_name(of_means)
    scale = "log odds" if means.ratio == "odds ratio" else link_name(means.link)
    return f"{name}, {'log' if is_log(means.link) else scale} scale"


def contrasts_of(
    means: LinkedMeans,
    estimand: Estimand,
    method: Method,
    by: list[str],
    adjust: Adjustment | None,
    which: str,
    exponentiate: bool,
    interaction: bool,
) -> EstimatesFrame:
    """`estimand` is that of the means. The other arguments are those of their ``contrasts``."""
    alpha, sign = estimand.alpha, "/" if exponentiate else "-"
    adjust = adjust or ("tukey" if method == "pairwise" and not interaction else "sidak")
    check_alpha(alpha)
    _check_options(means, method, by, adjust, which, exponentiate)
    factors = [name for name in means.cells if name not in by]
    sizes = [means.cells[name].nunique() for name in factors]
    if interaction:
        _check_interaction(factors, method, adjust)
    _check_count(sizes if interaction else [math.prod(sizes)], len(means.cells), method)

    groups = [cells for _, cells in means.cells.groupby(by, sort=False)] if by else [means.cells]
    levels = groups[0][factors]  # every group has the same ones
    if interaction:
        own = (levels[[name]].drop_duplicates() for name in factors)
        family = _interaction([_family(means, one, method, sign) for one in own])
    else:
        family = _family(means, levels, method, sign)
    tables, key = [], "contrast"
    while key in by:  # a factor may have that name
        key += "_"
    for cells in groups:
        found = means.combined(family.matrix, cells.index, which)
        pvalues, (low, high) = adjusted(found, len(cells), adjust, alpha)
        keys = {name: cells[name].iloc[0] for name in by} | {key: family.names}
        columns = found.columns(alpha) | {"pvalue": pvalues, "conf_low": low, "conf_high": high}
        tables.append(pd.DataFrame(columns, pd.DataFrame(keys).set_index(list(keys)).index))
    table = pd.concat(tables)

    words = f"difference on the {'link' if which == 'linear' else 'response'} scale"
    if exponentiate:
        ratios = ["estimate", "conf_low", "conf_high"]
        table[ratios] = np.exp(means.log_base * table[ratios].to_numpy())
        table["std_error"] *= means.log_base
        words = f"{means.ratio} (std_error: of its logarithm)"
        if is_log(means.link):
            estimand = estimand.with_caveats(ratio_caveats(estimand.response))
    if interaction:
        words = f"interaction contrast of the {words}"
    note = (
        f"{capitalised(words)}; {confidence(alpha)}; {adjustment_name(adjust, len(family.names))}"
    )
    note += "; pooled by Rubin's rules." if len(means.fits) > 1 else "."
    estimand = estimand._replace(
        title="Contrasts",
        measure=_measure(means, estimand.measure, which, exponentiate, interaction),
        null=float(exponentiate),
        contrast_level=key,
        contrast_parts=dict(zip(family.names, family.parts, strict=False)),
    )
    return EstimatesFrame._described(table, note, estimand)
