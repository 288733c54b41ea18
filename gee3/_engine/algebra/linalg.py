"""Small dense systems, and the conditions that the algebra raises.

Systems are solved so that the units of the parameters do not matter. The solver handles the three
conditions, and they never reach the user.
"""

from math import isfinite

import numpy as np
from scipy.linalg import lapack

from gee3._types import FloatArray


class OutOfRange(Exception):
    """A fitted mean, scale or correlation has left its valid range."""


class Indefinite(Exception):
    """A correlation matrix is not positive definite, and repairs are switched off."""


class Singular(Exception):
    """A slope matrix cannot be inverted."""


# A pivot or an eigenvalue at or below this makes a correlation matrix singular.
SINGULAR = 1e-10
# BLAS copies both factors of a matrix product, and neither of a product with a vector. That
# decides the time when the rows are this long, and this few.
_LONG = 4000
_FEW = 3
_FEW_SQUARED = 7

# Whatever is the same on all rows is kept as an array of length 1. This is the commonest.
ONE = np.ones(1)
ONE.flags.writeable = False


def is_one(factor: FloatArray) -> bool:
    """Whether a factor is the constant 1."""
    return factor.shape == (1,) and factor[0] == 1


def times(values: FloatArray, factor: FloatArray) -> FloatArray:
    """The product. If one argument is the constant 1, it is the other and not a copy."""
    return values if is_one(factor) else factor if is_one(values) else values * factor


def all_finite(values: FloatArray) -> bool:
    """``np.isfinite(values).all()``. A sum of squares settles it sooner, unless it overflows."""
    return isfinite(np.vdot(values, values)) or bool(np.isfinite(values).all())


def inner(left: FloatArray, right: FloatArray) -> FloatArray:
    """``left @ right.T``."""
    if left.shape[1] < _LONG or not 0 < min(len(left), len(right)) <= _FEW:
        return left @ right.T
    if len(left) > len(right):
        return inner(right, left).T
    return np.array([right @ row for row in left])


def weighted_inner(left: FloatArray, weights: FloatArray, right: FloatArray) -> FloatArray:
    """``left @ diag(weights) @ right.T``."""
    if len(left) > len(right):
        return inner(left, right * weights)
    return inner(left * weights, right)


def squares(values: FloatArray) -> FloatArray:
    """``values @ values.T``."""
    if values.shape[1] < _LONG or len(values) > _FEW_SQUARED:
        return values @ values.T
    product = np.empty((len(values), len(values)))
    for k, row in enumerate(values):
        product[k, : k + 1] = product[: k + 1, k] = values[: k + 1] @ row
    return product


def unit_scale(matrix: FloatArray) -> FloatArray:
    """The factors that give ``matrix`` a unit diagonal when applied on both sides."""
    diagonal = np.abs(matrix.diagonal())
    if not (diagonal.all() and all_finite(matrix)):
        raise Singular
    return diagonal**-0.5


def solve(matrix: FloatArray, right: FloatArray) -> FloatArray:
    """``inv(matrix) @ right`` for a vector or a matrix; raises `Singular`."""
    if not matrix.size:
        return right
    scale = unit_scale(matrix)
    _, _, solution, failed = lapack.dgesv(matrix * scale * scale[:, None], (right.T * scale).T)
    if failed or not all_finite(solution.T):
        raise Singular
    return (solution.T * scale).T


def solve_balanced(matrix: FloatArray, right: FloatArray) -> FloatArray:
    """As `solve`, for a vector and one equation's slope matrix, whose coordinates have like
    units.
    """
    if not matrix.size:
        return right
    _, _, solution, failed = lapack.dgesv(matrix, right)
    if failed or not isfinite(solution.dot(right)):
        raise Singular
    return solution


def block_diagonal(blocks: list[FloatArray]) -> FloatArray:
    """As SciPy's ``block_diag``, which takes a noticeable part of a small fit."""
    matrix = np.zeros([sum(block.shape[axis] for block in blocks) for axis in (0, 1)])
    row = column = 0
    for block in blocks:
        matrix[row : row + block.shape[0], column : column + block.shape[1]] = block
        row, column = row + block.shape[0], column + block.shape[1]
    return matrix


def invert(matrix: FloatArray) -> FloatArray:
    """The inverse; raises `Singular`."""
    return solve(matrix, np.eye(len(matrix)))


def symmetric(matrix: FloatArray) -> FloatArray:
    """The symmetric part."""
    return (matrix + matrix.T) / 2


def normal_equations(
    design: FloatArray, target: FloatArray, weights: FloatArray | None
) -> FloatArray:
    """X'WX of weighted least squares, with X'Wy as its last column. Both add up over rows."""
    products = np.empty((len(design), len(design) + 1))
    if weights is None or len(weights) == 1:
        products[:, :-1], products[:, -1] = squares(design), design @ target
        return products if weights is None else products * weights
    rooted = design * (root := np.sqrt(weights))
    products[:, :-1], products[:, -1] = squares(rooted), rooted @ (root * target)
    return products


def solve_normal(products: FloatArray) -> FloatArray:
    """The solution of `normal_equations`; raises `Singular`."""
    return solve(products[:, :-1], products[:, -1])
