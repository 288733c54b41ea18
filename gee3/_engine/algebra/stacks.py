"""Algebra on many small matrices at once, with the matrices numbered by the last axis.

A stack of matrices is (..., K, K, n), and a stack of vectors (..., K, n). The commonest models have
K = 1, so each function does plain arithmetic there, which is several times as fast.
"""

import numpy as np

from gee3._types import FloatArray


def _to_front(matrices: FloatArray) -> FloatArray:
    """The layout that NumPy's linear algebra expects: (..., n, K, K)."""
    return np.ascontiguousarray(np.moveaxis(matrices, -1, -3))


def _to_back(matrices: FloatArray) -> FloatArray:
    return np.moveaxis(matrices, -3, -1)


def _identity(size: int) -> FloatArray:
    return np.eye(size)[..., None]


def transposed(matrices: FloatArray) -> FloatArray:
    return matrices.swapaxes(-2, -3)


def diagonal(matrices: FloatArray) -> FloatArray:
    return matrices.diagonal(axis1=-3, axis2=-2).swapaxes(-1, -2)


def as_diagonal(vectors: FloatArray) -> FloatArray:
    """The diagonal matrices that have these vectors on their diagonals."""
    size = vectors.shape[-2]
    return vectors[..., None, :] if size == 1 else vectors[..., None, :] * _identity(size)


def plus_identity(matrices: FloatArray) -> FloatArray:
    return matrices + (1 if len(matrices) == 1 else _identity(len(matrices)))


def product(left: FloatArray, right: FloatArray) -> FloatArray:
    return left * right if left.shape[-2] == 1 else _to_back(_to_front(left) @ _to_front(right))


def congruence(outer: FloatArray, middle: FloatArray) -> FloatArray:
    """``outer @ middle @ outer.T``."""
    return product(product(outer, middle), transposed(outer))


def times(matrices: FloatArray, vectors: FloatArray, transpose: bool = False) -> FloatArray:
    """``matrix @ vector``, or ``matrix.T @ vector``."""
    if vectors.shape[-2] == 1:
        return matrices[..., 0, :] * vectors
    return np.einsum(f"...{'lk' if transpose else 'kl'}n,...ln->...kn", matrices, vectors)


def inverse(matrices: FloatArray) -> FloatArray:
    return 1 / matrices if len(matrices) == 1 else _to_back(np.linalg.inv(_to_front(matrices)))


def log_abs_det(matrices: FloatArray) -> FloatArray:
    if len(matrices) == 1:
        return np.log(np.abs(matrices[0, 0]))
    return np.linalg.slogdet(_to_front(matrices))[1]


def _in_units_of(before: FloatArray, matrices: FloatArray) -> FloatArray:
    """Rescale as would give `before` a diagonal of 1 or -1. An empty row gets a diagonal of 1."""
    sizes = np.abs(diagonal(before))
    factors = np.where(sizes > 0, sizes, 1.0) ** -0.5
    scaled = matrices * factors * factors[:, None] + as_diagonal(1.0 * (sizes == 0))
    return _to_front(np.nan_to_num(scaled, nan=0.0, posinf=0.0, neginf=0.0))


def stays_definite(before: FloatArray, factor: FloatArray, least: float) -> bool:
    """Whether every ``before @ factor`` is positive definite, given that `before` is.

    The product must be symmetric. Eigenvalues up to `least` count as 0, and empty rows not at all.
    """
    if len(before) == 1:
        return bool(factor.min() > least)
    after = _in_units_of(before, product(before, factor))
    try:
        np.linalg.cholesky(after - least * np.eye(len(before)))
    except np.linalg.LinAlgError:
        return False
    return True


def new_negatives(before: FloatArray, factor: FloatArray, least: float) -> FloatArray:
    """How many more eigenvalues at or below `least` each ``before @ factor`` has than `before`."""
    if len(before) == 1:
        return np.where(factor > least, 0.0, np.where(before < 0, -1.0, 1.0))[0, 0]
    old, new = (
        np.count_nonzero(np.linalg.eigvalsh(_in_units_of(before, matrices)) <= least, axis=-1)
        for matrices in (before, product(before, factor))
    )
    return 1.0 * new - old
