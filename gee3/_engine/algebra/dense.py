"""Dense correlation matrices of clusters of one size: how they are filled in and factored.

Matrices are (size, size, clusters), with a last axis of 1 if the clusters all have the same.
"""

from functools import lru_cache

import numpy as np
from scipy.linalg import lapack

from gee3._engine.algebra.linalg import SINGULAR, Indefinite
from gee3._engine.algebra.segments import pair_positions
from gee3._types import FloatArray, IntArray

# From this many clusters for each row of a matrix, array operations across the clusters are
# quicker than one call of LAPACK for each.
_CLUSTERS_PER_ROW = 6
# A larger matrix is filled row by row, which is quicker than numbering its entries.
_LARGEST_NUMBERED = 256
# NumPy inverts a stack without knowing that it is triangular, which pays only up to this size.
_LARGEST_STACKED = 12


@lru_cache(maxsize=32)
def _small_pair_numbers(size: int) -> IntArray:
    first, second = pair_positions(size)
    numbers = np.zeros((size, size), dtype=np.intp)
    numbers[first, second] = numbers[second, first] = np.arange(len(first))
    return numbers


def pair_matrices(values: FloatArray, size: int, diagonal: float) -> FloatArray:
    """Symmetric matrices (..., size, size, clusters) from their entries (..., pairs, clusters)."""
    lead, n = values.shape[:-2], values.shape[-1]
    if size == 1:
        return np.full((*lead, 1, 1, n), diagonal)
    if size <= _LARGEST_NUMBERED:
        matrices = values.take(_small_pair_numbers(size), axis=-2)
    else:
        matrices, stop = np.empty((*lead, size, size, n)), 0
        for j in range(1, size):
            row = values[..., stop : (stop := stop + size - j), :]
            matrices[..., j - 1, j:, :] = matrices[..., j:, j - 1, :] = row
    matrices.reshape(*lead, size * size, n)[..., :: size + 1, :] = diagonal
    return matrices


def correlation_matrices(rho: FloatArray, size: int) -> FloatArray:
    """Matrices with a unit diagonal, from the correlations (pairs, clusters)."""
    return pair_matrices(rho, size, 1.0)


def block_matrices(blocks: FloatArray, size: int) -> FloatArray:
    """As `correlation_matrices`, where a row has several residuals and a pair has a block.

    `blocks` is (width, width, pairs, clusters).
    """
    width, _, _, n = blocks.shape
    if width == 1:
        return correlation_matrices(blocks[0, 0], size)
    (first, second), places = pair_positions(size), np.arange(size)
    matrices = np.empty((size, width, size, width, n))
    matrices[first, :, second] = blocks.transpose(2, 0, 1, 3)
    matrices[second, :, first] = blocks.transpose(2, 1, 0, 3)
    matrices[places, :, places] = np.eye(width)[..., None]
    return matrices.reshape(size * width, size * width, n)


def _with_identity_blocks(matrices: FloatArray, width: int) -> FloatArray:
    """Rescale (clusters, size, size) by the symmetric inverse roots of the diagonal blocks."""
    if width == 1:
        scale = np.einsum("cjj->cj", matrices) ** -0.5
        return matrices * scale[:, None] * scale[:, :, None]
    blocks = matrices.reshape(len(matrices), -1, width, matrices.shape[1] // width, width)
    values, vectors = np.linalg.eigh(np.einsum("cjajb->cjab", blocks))
    roots = (vectors / np.sqrt(values[..., None, :])) @ vectors.mT
    blocks = roots[:, :, None] @ blocks.swapaxes(2, 3) @ roots[:, None]
    return blocks.swapaxes(2, 3).reshape(matrices.shape)


def lift(matrices: FloatArray, floor: float, width: int) -> tuple[FloatArray, FloatArray]:
    """Repair matrices in place: raise their eigenvalues to the floor, and restore the unit
    diagonal.

    Returns the matrices, and the least eigenvalue that each had. A row has `width` residuals.
    """
    stack = matrices.clip(-1, 1, out=matrices).transpose(2, 0, 1)
    least = np.linalg.eigvalsh(stack)[:, 0]
    low = least < floor
    if low.any():
        values, vectors = np.linalg.eigh(stack[low])
        lifted = (vectors * np.maximum(values, floor)[:, None]) @ vectors.transpose(0, 2, 1)
        stack[low] = _with_identity_blocks(lifted, width)
    return matrices, least


class _InverseRoots:
    """inv(L) from LAPACK, for one matrix that the clusters have in common, or for a few."""

    def __init__(self, matrices: FloatArray) -> None:
        self.shared = matrices.shape[2] == 1
        if self.shared:
            root, failed = lapack.dpotrf(matrices[:, :, 0], lower=1)
            roots = root[None]
        else:
            try:
                roots, failed = np.linalg.cholesky(matrices.transpose(2, 0, 1)), False
            except np.linalg.LinAlgError:
                raise Indefinite from None
        self.pivots = roots.diagonal(axis1=1, axis2=2)
        if failed or not self.pivots.min() ** 2 > SINGULAR:
            raise Indefinite
        if self.shared:
            self.roots = lapack.dtrtri(root, lower=1)[0]
        elif len(matrices) > _LARGEST_STACKED:
            self.roots = np.array([lapack.dtrtri(each.T)[0].T for each in roots])
        else:
            self.roots = np.linalg.inv(roots)

    def _times(self, values: FloatArray, matrices: FloatArray) -> FloatArray:
        if self.shared:
            return values @ matrices
        return (values.transpose(1, 0, 2) @ matrices).transpose(1, 0, 2)

    def whiten(self, values: FloatArray) -> FloatArray:
        """inv(L) times (columns, clusters, size), as (columns, rows) in no particular order."""
        return self._times(values, self.roots.mT).reshape(len(values), -1)

    def solve(self, values: FloatArray) -> FloatArray:
        if self.shared and values.shape[1] > values.shape[2]:
            return values @ (self.roots.T @ self.roots)
        return self._times(self._times(values, self.roots.mT), self.roots)


class _StackedRoots:
    """L for many small matrices, from Cholesky's algorithm run on all of them at once."""

    def __init__(self, matrices: FloatArray) -> None:
        size = len(matrices)
        for j in range(size):
            column = matrices[j:, j]
            if j:
                column -= np.einsum("ikc,kc->ic", matrices[j:, :j], matrices[j, :j])
            if not column[0].min() > SINGULAR:
                raise Indefinite
            column /= np.sqrt(column[0])
        self.roots = matrices
        self.pivots = matrices.diagonal()

    def _forward(self, values: FloatArray) -> FloatArray:
        solved = values.transpose(0, 2, 1).copy()
        for j in range(1, len(self.roots)):
            solved[:, j] -= np.einsum("kc,pkc->pc", self.roots[j, :j], solved[:, :j])
            solved[:, j] /= self.roots[j, j]
        return solved

    def whiten(self, values: FloatArray) -> FloatArray:
        return self._forward(values).reshape(len(values), -1)

    def solve(self, values: FloatArray) -> FloatArray:
        solved = self._forward(values)
        for j in reversed(range(len(self.roots))):
            solved[:, j] -= np.einsum("kc,pkc->pc", self.roots[j + 1 :, j], solved[:, j + 1 :])
            solved[:, j] /= self.roots[j, j]
        return solved.transpose(0, 2, 1)


Cholesky = _InverseRoots | _StackedRoots


def cholesky(matrices: FloatArray) -> Cholesky:
    """The factors L of R = L L', in the form that is quicker; raises `Indefinite`.

    Both forms have the `pivots` (the diagonal of L), `solve`, and `whiten`, which applies inv(L).
    """
    many = matrices.shape[-1] >= _CLUSTERS_PER_ROW * len(matrices)
    return _StackedRoots(matrices) if many else _InverseRoots(matrices)
