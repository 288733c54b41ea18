"""Wald's statistic, safe in any units."""

import numpy as np

from gee3._types import FloatArray

_DEPENDENT = 1e-13
_SINGULAR = 1e-11


def wald_statistic(contrasts: FloatArray, gap: FloatArray, cov: FloatArray) -> tuple[float, int]:
    """``gap' inv(contrasts cov contrasts') gap``, and the rank of that matrix.

    The contrasts are made orthonormal first, since nearly parallel ones would hide the rank.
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
    return float(((axes.T @ gap)[usable] ** 2 / variances[usable]).sum()), int(usable.sum())
