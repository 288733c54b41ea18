"""Products of a few long rows, in pieces that BLAS multiplies on one thread and without repacking.

A fit makes hundreds of such products. Waking a second thread for each costs more than the product,
and on a busy machine many times more.
"""

import numpy as np

from gee3._types import FloatArray

# OpenBLAS changes its method above 10,000 terms in a dot product, and a million in a matrix one.
_SHORT_DOT = 10_000
_SMALL_PRODUCT = 900_000
_LEAST_WIDTH = 1000


def _pieces(length: int, cost: int) -> list[slice]:
    width = _SMALL_PRODUCT // cost if cost > 1 else _SHORT_DOT
    if width < _LEAST_WIDTH:  # so many rows that threads pay
        return [slice(None)]
    return [slice(start, start + width) for start in range(0, length, width)]


def dot(left: FloatArray, right: FloatArray) -> float:
    """``left @ right`` for vectors."""
    if len(left) <= _SHORT_DOT:
        return float(left.dot(right))
    return sum(float(left[at].dot(right[at])) for at in _pieces(len(left), 1))


def cross(left: FloatArray, right: FloatArray) -> FloatArray:
    """``left @ right.T``."""
    length, cost = left.shape[1], len(left) * len(right)
    if length <= _SHORT_DOT and length * cost <= _SMALL_PRODUCT:
        return left @ right.T
    first, *others = (left[:, at] @ right[:, at].T for at in _pieces(length, cost))
    return sum(others, first)


def gram(values: FloatArray) -> FloatArray:
    """``values @ values.T``. BLAS's routine for that is several times slower on a few rows."""
    if len(values) < 2 or len(values) ** 2 * _LEAST_WIDTH > _SMALL_PRODUCT:
        return cross(values, values)
    product = np.empty((len(values), len(values)))
    product[:-1] = cross(values[:-1], values)
    product[-1, :-1], product[-1, -1] = product[:-1, -1], dot(values[-1], values[-1])
    return product


def mix_rows(matrix: FloatArray, values: FloatArray, out: FloatArray | None = None) -> FloatArray:
    """``matrix @ values``, in `out` if that is given."""
    matrix = np.ascontiguousarray(matrix)
    mixed = np.empty((len(matrix), values.shape[1])) if out is None else out
    for at in _pieces(values.shape[1], matrix.size):
        np.matmul(matrix, values[:, at], out=mixed[:, at])
    return mixed
