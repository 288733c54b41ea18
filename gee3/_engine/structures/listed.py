"""R stored as a list of its pairs. This serves any model, at a cost cubic in a cluster's size.

A batch holds its clusters in runs of one size, so that their matrices stack. Clusters with the same
visits have the same matrix, which is then stored and factored once.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np

from gee3._engine.algebra.dense import (
    Cholesky,
    block_matrices,
    cholesky,
    correlation_matrices,
    lift,
    pair_matrices,
)
from gee3._engine.algebra.linalg import SINGULAR, Singular, squares
from gee3._engine.algebra.segments import Layout, Run, Segments, pair_positions
from gee3._engine.algebra.weights import Weights, weighted
from gee3._engine.structures.ar1 import AR1Derivatives, AR1Inverse
from gee3._engine.structures.base import (
    PAIR_VALUES_PER_ROW,
    UNREPAIRED,
    ClusterEntries,
    Derivatives,
    Inverse,
    Pairing,
    Pairs,
    Repairs,
)
from gee3._engine.structures.cells import Cells
from gee3._types import FloatArray, Index, IntArray

# Clusters with the same visits get a run of their own when there are this many.
_COMMON = 32
# The key of a cluster that has a matrix of its own, and that of a cluster of one row.
_ALONE, _NO_PAIRS = -1, -2


@dataclass(frozen=True)
class PairTable(Pairing):
    """Cluster i's pairs are the table's entries ``start[i], start[i] + 1, ...``.

    Clusters with the same visits have the same `start`, and so have one matrix.

    cell : each entry's cell; None if every entry is a cell of its own.
    own_cells : a batch gives every pair a cell of its own.
    uses_mean : a pair's correlation depends on its means, so every cluster has its own matrix.
    """

    start: IntArray
    cell: IntArray | None = None
    is_ar1: bool = False
    own_cells: bool = False
    uses_mean: bool = False

    @classmethod
    def of_all_pairs(
        cls, clusters: Segments, cell: IntArray | None = None, is_ar1: bool = False
    ) -> Self:
        """The table in which every cluster has entries of its own."""
        counts = clusters.pair_counts
        return cls(counts.cumsum() - counts, cell, is_ar1)

    def take(self, clusters: IntArray) -> Self:
        return replace(self, start=self.start[clusters])

    def pair_cells(self, cells: Cells, layout: Layout) -> tuple[Cells, IntArray]:
        entries = Segments(layout.clusters.pair_counts).ranges(self.start)
        return cells, entries if self.cell is None else self.cell[entries]

    def cell_counts(self, n_cells: int, layout: Layout) -> FloatArray:
        # Each cluster covers a stretch of the table, so count the stretches that are open.
        opened = np.bincount(self.start, minlength=n_cells + 1)
        opened -= np.bincount(self.start + layout.clusters.pair_counts, minlength=n_cells + 1)
        return opened.cumsum()[:n_cells]

    def _keys(self, clusters: Segments) -> IntArray:
        """A cluster's `start` if it will have one matrix with others, and else `_ALONE`."""
        if self.own_cells or self.uses_mean:
            return np.full(clusters.n, _ALONE)
        start = np.where(clusters.sizes > 1, self.start, _NO_PAIRS)
        if start.min() == start.max():
            return start
        _, pattern, counts = np.unique(start, return_inverse=True, return_counts=True)
        same_size = np.bincount(clusters.sizes)[clusters.sizes]
        return np.where(counts[pattern] >= np.minimum(_COMMON, same_size), start, _ALONE)

    def batching(self, clusters: Segments, n_params: int) -> tuple[IntArray, IntArray]:
        keys = self._keys(clusters)
        values = clusters.pair_counts * (n_params + 2) * (keys == _ALONE)
        return np.maximum(clusters.sizes, values // PAIR_VALUES_PER_ROW), keys

    def pairs(
        self, cells: Cells, layout: Layout, ids: IntArray, keys: IntArray, weights: Weights
    ) -> tuple[Index, "ListedPairs"]:
        clusters, rows = layout.rows_of(ids)
        runs, parts = [], []
        for run in clusters.split_runs(keys):
            starts = self.start[ids[run.groups]]
            is_shared = bool(keys[run.groups.start] != _ALONE)
            offsets = np.arange(run.size * (run.size - 1) // 2)[:, None]
            parts.append((offsets + (starts[:1] if is_shared else starts)).ravel())
            runs.append((run, is_shared))
        entries = np.concatenate(parts)
        cell = entries if self.cell is None else self.cell[entries]
        pairs, weights = SinglePairs if self.uses_mean else ListedPairs, weights.take(rows)
        if self.own_cells or cells.n >= len(cell):
            return rows, pairs(clusters, cells.take(cell), None, weights, runs, self.is_ar1)
        return rows, pairs(clusters, cells, cell, weights, runs, self.is_ar1)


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
    """The inverse from Cholesky factors. Each run's `rho` is (pairs, clusters), or (pairs, 1).

    Where a row has several uncorrelated residuals, `rho` is (width, width, pairs, clusters).
    """

    has_quick_gram = True

    def __init__(self, runs: list[Run], rhos: list[FloatArray], floor: float = 0.0) -> None:
        self.parts: list[tuple[Run, Cholesky]] = []
        lifted = indefinite = 0
        self.repaired = np.zeros(runs[-1].groups.stop, dtype=bool)
        for run, rho in zip(runs, rhos, strict=True):
            blocks = rho if rho.ndim == 4 else rho[None, None]
            matrices, run = block_matrices(blocks, run.size), run.widened(len(blocks))
            if floor:
                matrices, least = lift(matrices, floor, len(blocks))
                copies, self.repaired[run.groups] = run.n // len(least), least < floor
                lifted += copies * int((least < floor).sum())
                indefinite += copies * int((least <= SINGULAR).sum())
            self.parts.append((run, cholesky(matrices)))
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
    """An entry is one pair of one cluster, or that pair of all clusters of a run with one matrix.

    `runs` says for each run whether it has one matrix. Its entries are then (pairs, 1), and else
    (pairs, clusters).
    """

    def __init__(
        self,
        clusters: Segments,
        cells: Cells,
        cell: IntArray | None,
        weights: Weights,
        runs: list[tuple[Run, bool]],
        is_ar1: bool,
    ) -> None:
        super().__init__(clusters, cells, cell, weights)
        self.runs = runs
        self.is_ar1 = is_ar1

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
        """Each run, and the values of its entries, from those of the cells."""
        entries, start = self._on_entries(values), 0
        for run, shared in self.runs:
            shape = (run.size * (run.size - 1) // 2, 1 if shared else run.n)
            stop = start + shape[0] * shape[1]
            yield run, entries[..., start:stop].reshape(*values.shape[:-1], *shape)
            start = stop

    def _sides(self, resid: FloatArray) -> tuple[FloatArray, FloatArray]:
        return weighted(resid, self.first), weighted(resid, self.second)

    @staticmethod
    def _products(run: Run, left: FloatArray, right: FloatArray) -> FloatArray:
        first, second = pair_positions(run.size)
        by_place = run.stack(left).T.copy()
        products = by_place.take(first, axis=0)
        products *= (by_place if right is left else run.stack(right).T).take(second, axis=0)
        return products

    def _entry_sums(self, resid: FloatArray) -> FloatArray:
        left, right = self._sides(resid)
        parts = [
            (run.stack(left).T @ run.stack(right))[pair_positions(run.size)]
            if shared
            else self._products(run, left, right).ravel()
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
        """`partner_sums` where a pair's weight depends on which of its rows comes first."""
        left, right = self._sides(resid)
        as_first, as_second = np.empty((2, len(values), self.clusters.total))
        for run, entries in self.by_run(values):
            upper = np.zeros((len(values), run.size, run.size, entries.shape[-1]))
            upper[:, *pair_positions(run.size)] = entries
            if entries.shape[-1] == 1:
                matrices = upper[..., 0]
                np.matmul(run.stack(right), matrices.mT, out=run.stack(as_first))
                np.matmul(run.stack(left), matrices, out=run.stack(as_second))
            else:
                after, before = run.stack(right).T.copy(), run.stack(left).T.copy()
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
        left, right = self._sides(np.ones(self.clusters.total))
        for run, entries in self.by_run(values):
            if self.first is None and self.second is None:
                sums[:, run.groups] = entries.sum(axis=1)
            else:
                weights = self._products(run, left, right)
                sums[:, run.groups] = np.einsum("pec,ec->pc", entries, weights)
        return sums

    def on_neighbours(self, values: FloatArray) -> FloatArray:
        neighbours = np.zeros((*values.shape[:-1], self.clusters.total))
        for run, entries in self.by_run(values):
            first, second = pair_positions(run.size)
            run.stack(neighbours)[..., :-1] = entries[..., second == first + 1, :].mT
        return neighbours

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

    def derivatives(self, inverse: Inverse, rho: FloatArray, jacobian: FloatArray) -> Derivatives:
        return (AR1Derivatives if self.is_ar1 else _DenseDerivatives)(self, inverse, rho, jacobian)


class _DenseDerivatives(Derivatives):
    """The products and traces as their formulas read, on each run's matrices."""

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
    def _ratios(self) -> list[tuple[Run, FloatArray]]:
        """``P R_l`` as (q, matrices, size, size)."""
        parts = []
        for run, entries, precision in self._runs(self.jacobian):
            gradients = np.zeros((len(entries), *precision.shape))
            first, second = pair_positions(run.size)
            gradients[..., first, second] = gradients[..., second, first] = entries.mT
            parts.append((run, precision @ gradients))
        return parts

    @cached_property
    def diagonals(self) -> FloatArray:
        diagonals = np.empty((len(self.jacobian), self.clusters.total))
        for run, ratios in self._ratios:
            run.stack(diagonals)[:] = ratios.diagonal(axis1=2, axis2=3)
        return diagonals

    @cached_property
    def traces(self) -> FloatArray:
        traces = np.empty((len(self.jacobian), self.clusters.n))
        for run, ratios in self._ratios:
            traces[:, run.groups] = np.einsum("lcjj->lc", ratios)
        return traces

    def diagonal_sums(self, values: FloatArray) -> FloatArray:
        sums = np.zeros((len(values), len(self.jacobian)))
        for run, ratios in self._ratios:
            stack = run.stack(values)
            if ratios.shape[1] == 1:
                stack = np.ones((1, run.n)) @ stack
            sums += np.tensordot(stack, ratios.diagonal(axis1=2, axis2=3), ((1, 2), (1, 2)))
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
        for run, ratios in self._ratios:
            left, right = (
                part.swapaxes(0, 1).reshape(-1, size, run.size**2) for part in (ratios, ratios.mT)
            )
            products[run.groups] = left @ right.mT
        return products

    def products(self, weights: FloatArray | None) -> FloatArray:
        size = len(self.jacobian)
        total = np.zeros((size, size))
        for run, ratios in self._ratios:
            counts = np.ones(run.n) if weights is None else weights[run.groups]
            counts = counts.reshape(ratios.shape[1], -1).sum(axis=1)
            left = (ratios * counts[:, None, None]).reshape(size, -1)
            total += left @ ratios.mT.reshape(size, -1).T
        return total


class SinglePairs(ListedPairs):
    """Pairs under odds ratios, whose correlations depend on their means: an entry is one pair.

    `blocks` are the pairs' correlations (width, width, pairs), for rows of `width` residuals.
    """

    @cached_property
    def rows(self) -> tuple[IntArray, IntArray]:
        """Each pair's first and second row."""
        sides = [
            (np.array(pair_positions(run.size))[..., None] + self.clusters.starts[run.groups])
            for run, _ in self.runs
        ]
        first, second = np.concatenate([side.reshape(2, -1) for side in sides], axis=1)
        return first, second

    def weighted(self, values: FloatArray) -> FloatArray:
        """Values of the pairs, times their weights."""
        return weighted(values, None if self.second is None else self._entry_weights)

    def summed(self, values: FloatArray) -> FloatArray:
        """Values of the entries, times the weight of all their pairs. Here each has one."""
        return self.weighted(values)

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
        """As `times`: for the matrices that have these blocks, and 0 on the diagonal."""
        products = np.empty(vectors.shape)
        for (run, _), part in zip(self.runs, self._split(blocks), strict=True):
            matrices, run = block_matrices(part, run.size), run.widened(len(blocks))
            stack = run.stack(vectors).swapaxes(0, 1)
            run.stack(products)[:] = (stack @ matrices.transpose(2, 0, 1).copy()).swapaxes(0, 1)
        return products - vectors
