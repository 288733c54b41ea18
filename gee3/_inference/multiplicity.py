"""Tests and limits that hold for a family of contrasts at once."""

from typing import Literal

import numpy as np
from statsmodels.stats.multitest import multipletests

from gee3._inference.estimates import Contrasts
from gee3._inference.intervals import check_alpha
from gee3._inference.studentized_range import StudentizedRange
from gee3._types import FloatArray

Adjustment = Literal["tukey", "sidak", "bonferroni", "holm", "none"]


def adjusted(
    contrasts: Contrasts, n_means: int, adjust: Adjustment, alpha: float
) -> tuple[FloatArray, FloatArray]:
    """The p-values and the (2, contrasts) limits of contrasts between `n_means` means."""
    check_alpha(alpha)
    pvalues, count = contrasts.pvalue, len(contrasts.estimate)
    if adjust == "none" or count == 1:
        return pvalues, contrasts.limits(alpha)
    if adjust == "tukey":
        law = StudentizedRange(n_means)
        tails = law.tail(abs(contrasts.statistic) * 2**0.5, contrasts.df)
        # The integral has an absolute error, which these exact bounds remove far in the tail.
        tails = np.where(count * pvalues < 1e-10, count * pvalues, tails)
        critical = law.critical(alpha, contrasts.df) / 2**0.5
        return tails.clip(pvalues, count * pvalues), contrasts.limits_at(critical)
    with np.errstate(divide="ignore"):
        tails = multipletests(np.nan_to_num(pvalues, nan=1.0), method=adjust)[1]
    # Holm's steps have no intervals of their own, and take Bonferroni's.
    each = 1 - (1 - alpha) ** (1 / count) if adjust == "sidak" else alpha / count
    return np.where(np.isnan(pvalues), np.nan, tails), contrasts.limits(each)
