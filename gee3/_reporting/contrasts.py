"""Contrasts between means, and their adjustment for multiplicity."""

from collections.abc import Mapping, Sequence
from typing import Literal

import numpy as np
from scipy import stats
from statsmodels.stats.multitest import multipletests

from gee3._errors import check_choice, show
from gee3._inference.intervals import critical_value, two_sided_pvalues
from gee3._types import FloatArray

Adjustment = Literal["tukey", "sidak", "bonferroni", "holm", "none"]
Method = Literal["pairwise", "reference", "consecutive"] | Mapping[str, Sequence[float]]


def contrast_matrix(method: Method, labels: list[str], sign: str) -> tuple[list[str], FloatArray]:
    """The contrasts' names and (contrasts, means) coefficients. `sign` joins two labels."""
    size = len(labels)
    if isinstance(method, Mapping):
        if not method:
            raise ValueError("method holds no contrast.")
        for name, row in method.items():
            if np.shape(row) != (size,) or not np.isfinite(row).all():
                raise ValueError(
                    f"Contrast {show(name)} needs one finite coefficient for each of the {size} "
                    f"means that it compares, and has {show(row)}."
                )
        return list(method), np.array(list(method.values()), dtype=float)
    later = np.arange(1, size)
    choices = {
        "pairwise": np.triu_indices(size, 1),
        "reference": (later, np.zeros_like(later)),
        "consecutive": (later, later - 1),
    }
    check_choice("method", method, choices)
    if size < 2:
        raise ValueError(
            "A contrast needs two means, and there is one in each group. Name a factor with more "
            "levels, or leave it out of `by`."
        )
    first, second = choices[method]
    names = [f"{labels[j]} {sign} {labels[k]}" for j, k in zip(first, second, strict=True)]
    return names, np.eye(size)[first] - np.eye(size)[second]


def adjusted(
    statistics: FloatArray, n_means: int, adjust: Adjustment, alpha: float, df: float
) -> tuple[FloatArray, float]:
    """The p-values of one family of contrasts, and the critical value of its intervals."""
    pvalues, count = two_sided_pvalues(statistics, df), len(statistics)
    if adjust == "none" or count == 1:
        return pvalues, critical_value(alpha, df)
    if adjust == "tukey":
        ranges = stats.studentized_range(n_means, df)
        tails = ranges.sf(np.abs(statistics) * 2**0.5)
        # The integral has an absolute error, which these exact bounds remove far in the tail.
        tails = np.where(count * pvalues < 1e-10, count * pvalues, tails)
        return tails.clip(pvalues, count * pvalues), float(ranges.isf(alpha)) / 2**0.5
    with np.errstate(divide="ignore"):
        tails = multipletests(np.nan_to_num(pvalues, nan=1.0), method=adjust)[1]
    # Holm's steps have no intervals of their own, and take Bonferroni's.
    each = 1 - (1 - alpha) ** (1 / count) if adjust == "sidak" else alpha / count
    return np.where(np.isnan(pvalues), np.nan, tails), critical_value(each, df)
