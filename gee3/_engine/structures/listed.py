"""Listed pairs."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property, lru_cache

import numpy as np
from scipy.linalg import lapack

from gee3._engine.algebra.linalg import Indefinite, Singular, squares
from gee3._engine.algebra.segments import Layout, Run, Segments, pair_positions
from gee3._engine.algebra.weights import Weights, weighted
from gee3._engine.structures.ar1 import AR1Inverse
from gee3._engine.structures.base import (
    SINGULAR,
    UNREPAIRED,
    ClusterEntries,
    Derivatives,
    Inverse,
    Pairs,
    Repairs,
)
from gee3._engine.structures.cells import Cells
from gee3._types import FloatArray, IntArray


@dataclass(frozen=True)
class PairTable:
    """Cluster i's pairs are the table's entries ``start[i], start[i] + 1, ...``.

    Clusters with the same visits have the same `start`, and so share one matrix. `cell` gives
    each entry's cell; without it every entry is its own.
    """

    start: IntArray
    cell: IntArray | None = None

    @classmethod
    def of_all_pairs(cls, clusters: Segments, cell: IntArray | None = None) -> "PairTable":
        counts = clusters.pair_counts
        return cls(counts.cumsum() - counts, cell)

    def take(self, clusters: IntArray) -> "PairTable":
        return replace(self, start=self.start[clusters])

    def pair_cells(self, layout: Layout) -> IntArray:
        entries = Segments(layout.clusters.pair_counts).ranges(self.start)
        return entries if self.cell is None else self.cell[entries]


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


class ListedPairs(Pairs):
    """Each run has entries (pairs, clusters), or (pairs, 1) if its clusters share one matrix."""

    def __init__(
        self,
        clusters: Segments,
        cells: Cells,
        cell: IntArray | None,
        weights: Weights,
        runs: list[tuple[Run, bool]],
        chain: bool,
    ) -> None:
        super().__init__(clusters, cells, cell, weights)
        self.runs = runs
        self.is_ar1 = chain

    @cached_property
    def _entry_weights(self) -> FloatArray:
        if self.first is not None or self.second is not None:
            return self._entry_sums(np.ones(self.clusters.total))
        counts = [float(run.n if shared else 1) for run, shared in self.runs]
        entries = [
            run.size * (run.size - 1) // 2 * (1 if shared else run.n) for run, shared in self.runs
        ]
        return np.repeat(counts, entries)

    def by_run(self, values: FloatArray) -> Iterator[tuple[Run, FloatArray]]:
        entries, start = self._on_entries(values), 0
        for run, shared in self.runs:
            shape = (run.size * (run.size - 1) // 2, 1 if shared else run.n)
            stop = start + shape[0] * shape[1]
            yield run, entries[..., start:stop].reshape(*values.shape[:-1], *shape)
            start = stop

    def _sides(self, resid: FloatArray) -> tuple[FloatArray, FloatArray]:
        return weighted(resid, self.first), weighted(resid, self.second)

    @staticmethod
    def _products(run: Run, earlier: FloatArray, later: FloatArray) -> FloatArray:
        first, second = pair_positions(run.size)
        by_place = run.stack(earlier).T.copy()
        products = by_place.take(first, axis=0)
        products *= (by_place if later is earlier else run.stack(later).T).take(second, axis=0)
        return products

    def _entry_sums(self, resid: FloatArray) -> FloatArray:
        earlier, later = self._sides(resid)
        parts = [
            (run.stack(earlier).T @ run.stack(later))[pair_positions(run.size)]
            if shared
            else self._products(run, earlier, later).ravel()
            for run, shared in self.runs
        ]
        return parts[0] if len(parts) == 1 else np.concatenate(parts)

    def partner_sums(self, values: FloatArray, resid: FloatArray) -> FloatArray:
        if self.first is not self.second:
            return self._uneven_partner_sums(values, resid)
        sums, own = np.empty((len(values), self.clusters.total)), weighted(resid, self.second)
        for run, entries in self.by_run(values):
            matrices = pair_matrices(entries, run.size, 0.0)
            if entries.shape[-1] == 1:
                np.matmul(run.stack(own), matrices[..., 0], out=run.stack(sums))
            else:
                partners = run.stack(own).T.copy()
                run.stack(sums)[:] = np.einsum("pjkc,kc->pjc", matrices, partners).mT
        return weighted(sums, self.second)

    def _uneven_partner_sums(self, values: FloatArray, resid: FloatArray) -> FloatArray:
        earlier, later = self._sides(resid)
        as_first, as_second = np.empty((2, len(values), self.clusters.total))
        for run, entries in self.by_run(values):
            upper = np.zeros((len(values), run.size, run.size, entries.shape[-1]))
            upper[:, *pair_positions(run.size)] = entries
            if entries.shape[-1] == 1:
                matrices = upper[..., 0]
                np.matmul(run.stack(later), matrices.mT, out=run.stack(as_first))
                np.matmul(run.stack(earlier), matrices, out=run.stack(as_second))
            else:
                after, before = run.stack(later).T.copy(), run.stack(earlier).T.copy()
                run.stack(as_first)[:] = np.einsum("pjkc,kc->pjc", upper, after).mT
                run.stack(as_second)[:] = np.einsum("pjkc,jc->pkc", upper, before).mT
        return weighted(as_first, self.first) + weighted(as_second, self.second)

    def times(self, values: FloatArray, vectors: FloatArray) -> FloatArray:
        products = np.empty(vectors.shape)
        for run, entries in self.by_run(values):
            matrices = correlation_matrices(entries, run.size).transpose(2, 0, 1)
            stack = run.stack(vectors).swapaxes(0, 1)
            run.stack(products)[:] = (stack @ np.ascontiguousarray(matrices)).swapaxes(0, 1)
        return products - vectors

    def cluster_sums(self, values: FloatArray) -> FloatArray:
        sums = np.empty((len(values), self.clusters.n))
        earlier, later = self._sides(np.ones(self.clusters.total))
        for run, entries in self.by_run(values):
            if self.first is None and self.second is None:
                sums[:, run.groups] = entries.sum(axis=1)
            else:
                weights = self._products(run, earlier, later)
                sums[:, run.groups] = np.einsum("pec,ec->pc", entries, weights)
        return sums

    def on_neighbours(self, values: FloatArray) -> FloatArray:
        links = np.zeros((*values.shape[:-1], self.clusters.total))
        for run, entries in self.by_run(values):
            first, second = pair_positions(run.size)
            run.stack(links)[..., :-1] = entries[..., second == first + 1, :].mT
        return links

    def by_cluster(self, most: int) -> ClusterEntries | None:
        counts = np.maximum(self.clusters.pair_counts, 1)
        if counts.sum() > most or not self.cells.n:
            return None
        clusters = Segments(counts)
        cell, weight = np.zeros(clusters.total, dtype=np.intp), np.zeros(clusters.total)
        sides = self._sides(np.ones(self.clusters.total))
        for run, cells in self.by_run(np.arange(self.cells.n)):
            first = clusters.starts[run.groups.start]
            at, shape = slice(first, first + run.n * len(cells)), (run.n, len(cells))
            cell[at].reshape(shape)[:] = cells.T
            weight[at].reshape(shape)[:] = self._products(run, *sides).T
        return ClusterEntries(cell, weight, clusters)

    def cluster_order(self) -> IntArray:
        """The cells cluster by cluster, when every pair is its own cell."""
        numbers = np.arange(self.cells.n)
        return np.concatenate([part.T.ravel() for _, part in self.by_run(numbers)])

    def inverse(self, rho: FloatArray, floor: float) -> Inverse:
        if self.is_ar1:
            return AR1Inverse(self.clusters, self.on_neighbours(rho), floor)
        runs, rhos = zip(*self.by_run(rho), strict=True)
        if floor == UNREPAIRED:
            return UnrepairedInverse(list(runs), list(rhos))
        return DenseInverse(list(runs), list(rhos), floor)


class _Dense(Derivatives):
    """Matrices for each run: one that its clusters share, or one for each."""

    pairs: ListedPairs
    inverse: DenseInverse

    @cached_property
    def _precisions(self) -> list[FloatArray]:
        return self.inverse.matrices()

    def _runs(self, values: FloatArray) -> Iterator[tuple[Run, FloatArray, FloatArray]]:
        for (run, entries), precision in zip(
            self.pairs.by_run(values), self._precisions, strict=True
        ):
            yield run, entries, precision

    @cached_property
    def _whitened(self) -> list[tuple[Run, FloatArray]]:
        """``P R_l`` as (q, matrices, size, size)."""
        parts = []
        for run, entries, precision in self._runs(self.jacobian):
            slopes = np.zeros((len(entries), *precision.shape))
            first, second = pair_positions(run.size)
            slopes[..., first, second] = slopes[..., second, first] = entries.mT
            parts.append((run, precision @ slopes))
        return parts

    @cached_property
    def diagonals(self) -> FloatArray:
        diagonals = np.empty((len(self.jacobian), self.clusters.total))
        for run, whitened in self._whitened:
            run.stack(diagonals)[:] = whitened.diagonal(axis1=2, axis2=3)
        return diagonals

    @cached_property
    def traces(self) -> FloatArray:
        traces = np.empty((len(self.jacobian), self.clusters.n))
        for run, whitened in self._whitened:
            traces[:, run.groups] = np.einsum("lcjj->lc", whitened)
        return traces

    def diagonal_sums(self, values: FloatArray) -> FloatArray:
        sums = np.zeros((len(values), len(self.jacobian)))
        for run, whitened in self._whitened:
            stack = run.stack(values)
            if whitened.shape[1] == 1:
                stack = np.ones((1, run.n)) @ stack
            sums += np.tensordot(stack, whitened.diagonal(axis1=2, axis2=3), ((1, 2), (1, 2)))
        return sums

    def entrywise(self, values: FloatArray) -> FloatArray:
        product = np.empty(values.shape)
        for run, entries, precision in self._runs(self.rho):
            matrices = precision * correlation_matrices(entries, run.size).transpose(2, 0, 1)
            if len(matrices) == 1:
                np.matmul(run.stack(values), matrices[0], out=run.stack(product))
            else:
                run.stack(product)[:] = (run.stack(values).swapaxes(0, 1) @ matrices).swapaxes(0, 1)
        return product

    def cluster_products(self) -> FloatArray:
        size = len(self.jacobian)
        products = np.empty((self.clusters.n, size, size))
        for run, whitened in self._whitened:
            left, right = (
                part.swapaxes(0, 1).reshape(-1, size, run.size**2)
                for part in (whitened, whitened.mT)
            )
            products[run.groups] = left @ right.mT
        return products

    def products(self, weights: FloatArray | None) -> FloatArray:
        size = len(self.jacobian)
        total = np.zeros((size, size))
        for run, whitened in self._whitened:
            counts = np.ones(run.n) if weights is None else weights[run.groups]
            counts = counts.reshape(whitened.shape[1], -1).sum(axis=1)
            left = (whitened * counts[:, None, None]).reshape(size, -1)
            total += left @ whitened.mT.reshape(size, -1).T
        return total


class SinglePairs(ListedPairs):
    """No run is shared, so an entry is one pair. `blocks` are (parts, parts, pairs)."""

    @cached_property
    def rows(self) -> tuple[IntArray, IntArray]:
        """Each pair's earlier and later row."""
        sides = [
            (np.array(pair_positions(run.size))[..., None] + self.clusters.starts[run.groups])
            for run, _ in self.runs
        ]
        first, second = np.concatenate([side.reshape(2, -1) for side in sides], axis=1)
        return first, second

    def weighted(self, values: FloatArray) -> FloatArray:
        """Values of the pairs, times their weights."""
        return weighted(values, None if self.second is None else self._entry_weights)

    def on_pairs(self, values: FloatArray) -> FloatArray:
        """Values of the cells, on their pairs."""
        return self._on_entries(values)

    def sum_by_cell(self, values: FloatArray) -> FloatArray:
        return self._by_cell(self.weighted(values))

    def _split(self, values: FloatArray) -> list[FloatArray]:
        """Values of the pairs as (..., pairs, clusters), for each run."""
        shapes = [(run.size * (run.size - 1) // 2, run.n) for run, _ in self.runs]
        parts = np.split(values, np.prod(shapes, axis=1).cumsum()[:-1], axis=-1)
        return [
            part.reshape(*part.shape[:-1], *shape)
            for part, shape in zip(parts, shapes, strict=True)
        ]

    def sum_by_cluster(self, values: FloatArray) -> FloatArray:
        parts = self._split(self.weighted(values))
        return np.concatenate([part.sum(axis=-2) for part in parts], axis=-1)

    def block_inverse(self, blocks: FloatArray, floor: float) -> DenseInverse:
        return DenseInverse([run for run, _ in self.runs], self._split(blocks), floor)

    def blocks_times(self, blocks: FloatArray, vectors: FloatArray) -> FloatArray:
        """As `times`: the matrices have these blocks, and 0 on the diagonal."""
        products = np.empty(vectors.shape)
        for (run, _), part in zip(self.runs, self._split(blocks), strict=True):
            matrices, run = block_matrices(part, run.size), run.widened(len(blocks))
            stack = run.stack(vectors).swapaxes(0, 1)
            run.stack(products)[:] = (stack @ matrices.transpose(2, 0, 1).copy()).swapaxes(0, 1)
        return products - vectors
