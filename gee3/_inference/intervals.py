"""Wald intervals and p-values. Infinite degrees of freedom give the normal ones."""

from numbers import Real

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


def critical_value(alpha: float, df: float) -> float:
    """The half-width of a two-sided interval, in standard errors."""
    check_alpha(alpha)
    return -float(special.ndtri(alpha / 2) if np.isinf(df) else special.stdtrit(df, alpha / 2))


def two_sided_pvalues(statistics: FloatArray, df: float) -> FloatArray:
    low = -np.abs(statistics)
    return 2 * (special.ndtr(low) if np.isinf(df) else special.stdtr(df, low))


def variances(gradients: FloatArray, covariance: FloatArray) -> FloatArray:
    """The variance of each row of `gradients` times the coefficients."""
    return np.maximum(np.einsum("kp,kp->k", gradients @ covariance, gradients), 0.0)


def standard_errors(gradients: FloatArray, covariance: FloatArray) -> FloatArray:
    """By the delta method, for each row of `gradients`."""
    return np.sqrt(variances(gradients, covariance))
