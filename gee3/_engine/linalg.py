"""Small dense systems, solved so that the units of the parameters do not matter."""

import numpy as np
from scipy.linalg import lapack

from gee3._engine.signals import Singular
from gee3._types import FloatArray


def unit_scale(matrix: FloatArray) -> FloatArray:
    """The factors that give ``matrix`` a unit diagonal when applied on both sides."""
    diagonal = np.abs(matrix.diagonal())
    if not (diagonal.all() and np.isfinite(matrix).all()):
        raise Singular
    return diagonal**-0.5


def solve(matrix: FloatArray, right: FloatArray) -> FloatArray:
    """``inv(matrix) @ right`` for a vector or a matrix; raises `Singular`."""
    if not matrix.size:
        return right
    scale = unit_scale(matrix)
    _, _, solution, failed = lapack.dgesv(matrix * scale * scale[:, None], (right.T * scale).T)
    if failed or not np.isfinite(solution).all():
        raise Singular
    return (solution.T * scale).T


def invert(matrix: FloatArray) -> FloatArray:
    """The inverse; raises `Singular`."""
    return solve(matrix, np.eye(len(matrix)))


def symmetric(matrix: FloatArray) -> FloatArray:
    """The symmetric part."""
    return (matrix + matrix.T) / 2
