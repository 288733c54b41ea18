"""Inverses of general correlation matrices, factored a run of equal-sized clusters at a time."""

from functools import lru_cache

import numpy as np
from scipy.linalg import lapack

from gee3._engine.algebra.inverses import SINGULAR, Inverse, Repairs
from gee3._engine.algebra.layout import pair_positions
from gee3._engine.algebra.linalg import squares
from gee3._engine.algebra.segments import Run
from gee3._engine.algebra.signals import Indefinite, Singular
from gee3._types import FloatArray, IntArray

# With this many clusters per row of a matrix, array operations across the clusters beat
# one LAPACK call for each.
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
    """(..., pairs, clusters) to symmetric (..., size, size, clusters)."""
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
    """(pairs, clusters) to (size, size, clusters)."""
    return pair_matrices(rho, size, 1.0)


def block_matrices(blocks: FloatArray, size: int) -> FloatArray:
    """As `correlation_matrices`, for rows of several parts: (parts, parts, pairs, clusters)."""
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


def _lift(matrices: FloatArray, floor: float, width: int) -> tuple[FloatArray, FloatArray]:
    """Lift eigenvalues below the floor in place. Returns the matrices and their old least ones."""
    stack = matrices.clip(-1, 1, out=matrices).transpose(2, 0, 1)
    least = np.linalg.eigvalsh(stack)[:, 0]
    low = least < floor
    if low.any():
        values, vectors = np.linalg.eigh(stack[low])
        lifted = (vectors * np.maximum(values, floor)[:, None]) @ vectors.transpose(0, 2, 1)
        stack[low] = _with_identity_blocks(lifted, width)
    return matrices, least


class _InverseRoots:
    """inv(L) with R = L L', from LAPACK: for one shared matrix, or for a few."""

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
        """(columns, clusters, size) to (columns, rows), in an order of its own."""
        return self._times(values, self.roots.mT).reshape(len(values), -1)

    def solve(self, values: FloatArray) -> FloatArray:
        if self.shared and values.shape[1] > values.shape[2]:
            return values @ (self.roots.T @ self.roots)
        return self._times(self._times(values, self.roots.mT), self.roots)


class _StackedRoots:
    """L with R = L L' for many small matrices, with the clusters on the last axis."""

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


class UnrepairedInverse(Inverse):
    """R with its entries held in [-1, 1], inverted even if it is indefinite."""

    def __init__(self, runs: list[Run], rhos: list[FloatArray]) -> None:
        self.parts = []
        for run, rho in zip(runs, rhos, strict=True):
            matrices = correlation_matrices(rho.clip(-1, 1), run.size).transpose(2, 0, 1)
            try:
                self.parts.append((run, np.linalg.inv(matrices)))
            except np.linalg.LinAlgError:
                raise Singular from None

    def solve(self, values: FloatArray) -> FloatArray:
        solved = np.empty(values.shape)
        for run, inverses in self.parts:
            run.stack(solved)[:] = (run.stack(values).swapaxes(0, 1) @ inverses).swapaxes(0, 1)
        return solved


class DenseInverse(Inverse):
    """R given pair by pair. Each run's `rho` is (pairs, clusters), or (pairs, 1) if shared.

    Where a row has several uncorrelated parts, `rho` begins with an axis for those of each row.
    """

    has_quick_gram = True

    def __init__(self, runs: list[Run], rhos: list[FloatArray], floor: float = 0.0) -> None:
        self.parts: list[tuple[Run, _InverseRoots | _StackedRoots]] = []
        lifted = indefinite = 0
        self.repaired = np.zeros(runs[-1].groups.stop, dtype=bool)
        for run, rho in zip(runs, rhos, strict=True):
            blocks = rho if rho.ndim == 4 else rho[None, None]
            matrices, run = block_matrices(blocks, run.size), run.widened(len(blocks))
            if floor:
                matrices, least = _lift(matrices, floor, len(blocks))
                copies, self.repaired[run.groups] = run.n // len(least), least < floor
                lifted += copies * int((least < floor).sum())
                indefinite += copies * int((least <= SINGULAR).sum())
            many = rho.shape[-1] >= _CLUSTERS_PER_ROW * run.size
            self.parts.append((run, (_StackedRoots if many else _InverseRoots)(matrices)))
        self.repairs = Repairs(lifted, indefinite)

    def solve(self, values: FloatArray) -> FloatArray:
        solved = np.empty(values.shape)
        for run, roots in self.parts:
            run.stack(solved)[:] = roots.solve(run.stack(values))
        return solved

    def gram(self, values: FloatArray) -> FloatArray:
        whitened = (roots.whiten(run.stack(values)) for run, roots in self.parts)
        grams = [squares(part) for part in whitened]
        return sum(grams[1:], grams[0])

    def diagonal(self) -> FloatArray:
        parts = []
        for run, roots in self.parts:
            units = np.broadcast_to(np.eye(run.size)[:, None], (run.size, run.n, run.size))
            parts.append(np.einsum("jcj->cj", roots.solve(units)).ravel())
        return np.concatenate(parts)

    def matrices(self) -> list[FloatArray]:
        """Each run's inverses as (clusters, size, size), or (1, size, size) if they are shared."""
        parts = []
        for run, roots in self.parts:
            shape = (run.size, len(roots.pivots), run.size)
            units = np.broadcast_to(np.eye(run.size)[:, None], shape)
            parts.append(np.ascontiguousarray(roots.solve(units).swapaxes(0, 1)))
        return parts

    def log_dets(self) -> FloatArray:
        logs = [(run, 2 * np.log(roots.pivots).sum(axis=1)) for run, roots in self.parts]
        return np.concatenate([np.broadcast_to(values, run.n) for run, values in logs])
