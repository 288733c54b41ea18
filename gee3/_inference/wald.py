"""Wald's statistic, safe in any units."""

import numpy as np

from gee3._types import FloatArray

_DEPENDENT = 1e-13
_SINGULAR = 1e-11


def standardised(
    contrasts: FloatArray, gap: FloatArray, cov: FloatArray
) -> tuple[FloatArray, FloatArray, int]:
    """The same hypothesis as uncorrelated contrasts of variance 1, and their gap from it.

    Directions without a variance are left out. The count is that of the independent contrasts.
    They are made orthonormal first, since nearly parallel ones would hide the rank.
    """
    sd = np.sqrt(np.maximum(cov.diagonal(), 0.0))
    sd = np.where(sd > 0, sd, 1.0)
    rows = contrasts * sd
    norms = np.linalg.norm(rows, axis=1)
    norms[norms == 0] = 1.0
    left, singular, right = np.linalg.svd(rows / norms[:, None], full_matrices=False)
    kept = singular > _DEPENDENT
    gap = left[:, kept].T @ (gap / norms) / singular[kept]
    variances, axes = np.linalg.eigh(right[kept] @ (cov / sd / sd[:, None]) @ right[kept].T)
    usable = variances > _SINGULAR
    axes = axes[:, usable] / np.sqrt(variances[usable])
    # Rounding must not bring in coefficients that the hypothesis does not mention.
    return axes.T @ right[kept] / sd * contrasts.any(axis=0), gap @ axes, int(kept.sum())


def wald_statistic(contrasts: FloatArray, gap: FloatArray, cov: FloatArray) -> tuple[float, int]:
    """``gap' inv(contrasts cov contrasts') gap``, and the rank of that matrix."""
    gap = standardised(contrasts, gap, cov)[1]
    return float(gap @ gap), len(gap)
