"""Quantiles and tails of t. Infinite degrees of freedom give the normal ones."""

from numbers import Real
from typing import Any

import numpy as np
from scipy import special

from gee3._errors import show
from gee3._types import FloatArray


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
