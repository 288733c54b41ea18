"""Weighted sums over the pairs of a batch, without forming a product for each where possible."""

from abc import ABC, abstractmethod
from collections.abc import Iterator
from copy import copy
from functools import cached_property
from typing import NamedTuple

import numpy as np

from gee3._engine.algebra.basis import Basis
from gee3._engine.algebra.dense import (
    DenseInverse,
    UnrepairedInverse,
    correlation_matrices,
    pair_matrices,
)
from gee3._engine.algebra.inverses import UNREPAIRED, ChainInverse, Inverse, NestedInverse, Tree
from gee3._engine.algebra.layout import pair_positions
from gee3._engine.algebra.segments import Run, Segments
from gee3._engine.equations.curves import Cells
from gee3._engine.equations.weights import Weights, weighted
from gee3._types import FloatArray, IntArray


class ClusterEntries(NamedTuple):
    """Each entry's cell and the weight of its pairs. A lone row has one entry, of weight 0."""

    cell: IntArray
    weight: FloatArray
    clusters: Segments


class Pairs(ABC):
    """The pairs of a batch, grouped in entries. `cell` maps entries to cells, if they differ."""

    chain = False  # R is a first-order autoregression, so neighbouring rows decide it

    def __init__(
        self, clusters: Segments, cells: Cells, cell: IntArray | None, weights: Weights
    ) -> None:
        self.clusters = clusters
        self.cells = cells
        self.cell = cell
        self.earlier, self.later = weights.earlier, weights.later

    def rebased(self, basis: Basis) -> "Pairs":
        pairs = copy(self)
        pairs.cells = self.cells.rebased(basis)
        return pairs

    def unweighted(self) -> "Pairs":
        """The same pairs, for `partner_sums` in which each counts once."""
        pairs = copy(self)
        pairs.earlier = pairs.later = None
        return pairs

    def times(self, values: FloatArray, vectors: FloatArray) -> FloatArray:
        """Several vectors times the matrices that have each cell's value, and 0 on the diagonal."""
        plain = self.unweighted()
        return np.concatenate([plain.partner_sums(values[None], vector) for vector in vectors])

    def by_cluster(self, most: int) -> ClusterEntries | None:
        """The entries of one cluster after another, unless there are more than `most` in all."""
        return None

    def _on_entries(self, values: FloatArray) -> FloatArray:
        return values if self.cell is None else values.take(self.cell, axis=-1)

    def product_sums(self, resid: FloatArray) -> FloatArray:
        """The sum of ``w_jk r_j r_k`` over each cell's pairs."""
        return self._by_cell(self._entry_sums(resid))

    def _by_cell(self, sums: FloatArray) -> FloatArray:
        return sums if self.cell is None else np.bincount(self.cell, sums, self.cells.n)

    @cached_property
    def _entry_weights(self) -> FloatArray:
        return self._entry_sums(np.ones(self.clusters.total))

    @cached_property
    def weight_sums(self) -> FloatArray:
        """The sum of ``w_jk`` over each cell's pairs."""
        return self._by_cell(self._entry_weights)

    @cached_property
    def divisors(self) -> FloatArray:
        """`weight_sums`, with 1 for a cell that has no weight."""
        return np.where(self.weight_sums > 0, self.weight_sums, 1.0)

    @cached_property
    def unit_weights(self) -> bool:
        """Whether every cell is one pair of weight 1."""
        return bool((self.weight_sums == 1).all())

    @abstractmethod
    def _entry_sums(self, resid: FloatArray) -> FloatArray: ...

    @abstractmethod
    def partner_sums(self, values: FloatArray, resid: FloatArray) -> FloatArray:
        """For each row j, the sum over its partners k of ``w_jk values[:, cell] r_k``."""

    @abstractmethod
    def cluster_sums(self, values: FloatArray) -> FloatArray:
        """For each cluster, the sum over its pairs of ``w_jk values[:, cell]``."""

    def on_neighbours(self, values: FloatArray) -> FloatArray:
        """For each row, the value of its pair with the next row; 0 on a cluster's last row."""
        raise NotImplementedError

    @abstractmethod
    def inverse(self, rho: FloatArray, floor: float) -> Inverse:
        """The inverse of the matrices made of each cell's correlation."""


class NestedPairs(Pairs):
    """An entry is a cluster's pairs at one depth. Their sums come from sums over groups."""

    def __init__(
        self, clusters: Segments, cells: Cells, cell: IntArray | None, weights: Weights, tree: Tree
    ) -> None:
        super().__init__(clusters, cells, cell, weights)
        self.tree = tree

    def by_depth(self, values: FloatArray) -> FloatArray:
        """Values of the cells as (..., depths, clusters)."""
        shape = (*values.shape[:-1], len(self.tree.levels), self.clusters.n)
        return self._on_entries(values).reshape(shape)

    def _group_sums(self, values: FloatArray) -> Iterator[tuple[int, FloatArray]]:
        for depth in reversed(range(len(self.tree.levels))):
            values = self.tree.levels[depth].sum(values)
            yield depth, values

    def _entry_sums(self, resid: FloatArray) -> FloatArray:
        values = weighted(resid, self.later)
        sums = np.empty((len(self.tree.levels), self.clusters.n))
        inner = self.clusters.dot(values[None], values)[0]
        for depth, totals in self._group_sums(values):
            outer = self.tree.per_cluster(depth, totals * totals)
            sums[depth], inner = (outer - inner) / 2, outer
        return sums.ravel()

    def product_sums(self, resid: FloatArray) -> FloatArray:
        if self.cell is None:
            return self._entry_sums(resid)
        # A cell is a depth of all clusters.
        values, sums = weighted(resid, self.later), np.zeros(self.cells.n)
        inner = values @ values
        for depth, totals in self._group_sums(values):
            outer = totals @ totals
            sums[depth], inner = (outer - inner) / 2, outer
        return sums

    def partner_sums(self, values: FloatArray, resid: FloatArray) -> FloatArray:
        by_depth, own = self.by_depth(values), weighted(resid, self.later)
        inner, terms = own, []
        for depth, totals in self._group_sums(own):
            outer = self.tree.per_row(depth, totals)
            terms.append(self.clusters.spread(by_depth[:, depth]))
            terms[-1] *= outer - inner
            inner = outer
        return weighted(sum(terms[1:], terms[0]), self.later)

    def cluster_sums(self, values: FloatArray) -> FloatArray:
        counts = self._entry_weights.reshape(-1, self.clusters.n)
        return (self.by_depth(values) * counts).sum(axis=1)

    def by_cluster(self, most: int) -> ClusterEntries | None:
        n, levels = self.clusters.n, len(self.tree.levels)
        if n * levels > most:
            return None
        cell, weight = self.by_depth(np.arange(self.cells.n)), self._entry_weights.reshape(-1, n)
        return ClusterEntries(cell.T.ravel(), weight.T.ravel(), Segments(np.full(n, levels)))

    def inverse(self, rho: FloatArray, floor: float) -> Inverse:
        by_depth = self.by_depth(rho)
        if not by_depth.max() < 1 - abs(
            floor
        ):  # a cluster of one has no pair that could be invalid
            by_depth = by_depth * (self.clusters.sizes > 1)
        return NestedInverse(self.tree, by_depth, floor)


class OrderedPairs(NestedPairs):
    """Exchangeable pairs whose earlier and later rows have different weights, as under dropout."""

    def _preceding(self, values: FloatArray, step: int = 1) -> FloatArray:
        """Each row's sum over the earlier rows of its cluster; for a step of -1, the later ones."""
        sums = np.zeros(len(values))
        for run in self.clusters.runs:
            run.stack(sums)[:, ::step][:, 1:] = run.stack(values)[:, ::step][:, :-1].cumsum(axis=1)
        return sums

    def _entry_sums(self, resid: FloatArray) -> FloatArray:
        before = self._preceding(weighted(resid, self.earlier))
        return self.clusters.sum(before * weighted(resid, self.later))

    def product_sums(self, resid: FloatArray) -> FloatArray:
        return self._by_cell(self._entry_sums(resid))

    def partner_sums(self, values: FloatArray, resid: FloatArray) -> FloatArray:
        as_first = weighted(self._preceding(weighted(resid, self.later), -1), self.earlier)
        as_second = weighted(self._preceding(weighted(resid, self.earlier)), self.later)
        return self.clusters.spread(self.by_depth(values)[:, 0]) * (as_first + as_second)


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
        self.chain = chain

    @cached_property
    def _entry_weights(self) -> FloatArray:
        if self.earlier is not None or self.later is not None:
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
        return weighted(resid, self.earlier), weighted(resid, self.later)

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
        if self.earlier is not self.later:
            return self._uneven_partner_sums(values, resid)
        sums, own = np.empty((len(values), self.clusters.total)), weighted(resid, self.later)
        for run, entries in self.by_run(values):
            matrices = pair_matrices(entries, run.size, 0.0)
            if entries.shape[-1] == 1:
                np.matmul(run.stack(own), matrices[..., 0], out=run.stack(sums))
            else:
                partners = run.stack(own).T.copy()
                run.stack(sums)[:] = np.einsum("pjkc,kc->pjc", matrices, partners).mT
        return weighted(sums, self.later)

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
        return weighted(as_first, self.earlier) + weighted(as_second, self.later)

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
            if self.earlier is None and self.later is None:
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
        if self.chain:
            return ChainInverse(self.clusters, self.on_neighbours(rho), floor)
        runs, rhos = zip(*self.by_run(rho), strict=True)
        if floor == UNREPAIRED:
            return UnrepairedInverse(list(runs), list(rhos))
        return DenseInverse(list(runs), list(rhos), floor)
