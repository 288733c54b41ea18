"""The parts of Wald's limits and tests: quantiles and tails of t, and his statistic.

Infinite degrees of freedom give the normal distribution.
"""

from numbers import Real
from typing import Any

import numpy as np
from scipy import special

from gee3._errors import show
from gee3._types import FloatArray

# With coefficients and contrasts scaled to 1: a singular value below this makes contrasts
# dependent, and a variance below the next is rounding error.
_DEPENDENT = 1e-13
_SINGULAR = 1e-11


def check_alpha(alpha: float) -> None:
    if not (isinstance(alpha, Real) and 0 < alpha < 1):
        raise ValueError(f"alpha must lie between 0 and 1, as in 0.05, not {show(alpha)}.")


def confidence(alpha: float) -> str:
    """The level in words: ``95% CI``."""
    return f"{100 * (1 - alpha):.6g}% CI"


def critical_value(alpha: float, df: Any) -> Any:
    """The half-width of a two-sided interval, in standard errors, for each of `df`."""
    check_alpha(alpha)
    distinct, places = np.unique(df, return_inverse=True)  # t's quantile is slow
    with np.errstate(invalid="ignore"):
        exact = special.stdtrit(distinct, alpha / 2)
    return -np.where(np.isinf(distinct), special.ndtri(alpha / 2), exact)[
        places.reshape(np.shape(df))
    ]


def two_sided_pvalues(statistics: FloatArray, df: Any) -> FloatArray:
    low = -np.abs(statistics)
    return 2 * np.where(np.isinf(df), special.ndtr(low), special.stdtr(df, low))


def variances(gradients: FloatArray, covariance: FloatArray) -> FloatArray:
    """The variance of each row of `gradients` times the coefficients."""
    return np.maximum(np.einsum("kp,kp->k", gradients @ covariance, gradients), 0.0)


def standardised(
    contrasts: FloatArray, difference: FloatArray, cov: FloatArray
) -> tuple[FloatArray, FloatArray, int]:
    """A hypothesis, restated in uncorrelated contrasts of variance 1.

    `difference` is each contrast's estimate less its null value. Returns the new contrasts, their
    differences, and the number of independent contrasts. Directions without a variance are left
    out. The contrasts are first made orthonormal, since nearly parallel ones would hide the rank.
    """
    sd = np.sqrt(np.maximum(cov.diagonal(), 0.0))
    sd = np.where(sd > 0, sd, 1.0)
    rows = contrasts * sd
    norms = np.linalg.norm(rows, axis=1)
    norms[norms == 0] = 1.0
    left, singular, right = np.linalg.svd(rows / norms[:, None], full_matrices=False)
    kept = singular > _DEPENDENT
    difference = left[:, kept].T @ (difference / norms) / singular[kept]
    sizes, axes = np.linalg.eigh(right[kept] @ (cov / sd / sd[:, None]) @ right[kept].T)
    usable = sizes > _SINGULAR
    axes = axes[:, usable] / np.sqrt(sizes[usable])
    # Rounding must not bring in coefficients that the hypothesis does not mention.
    return axes.T @ right[kept] / sd * contrasts.any(axis=0), difference @ axes, int(kept.sum())


def wald_statistic(
    contrasts: FloatArray, difference: FloatArray, cov: FloatArray
) -> tuple[float, int]:
    """``d' inv(C cov C') d`` for contrasts C and their differences d, and that matrix's rank."""
    difference = standardised(contrasts, difference, cov)[1]
    return float(difference @ difference), len(difference)
