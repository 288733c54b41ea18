"""Nested."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from gee3._engine.algebra.linalg import Indefinite, squares
from gee3._engine.algebra.segments import Layout, Segments
from gee3._engine.algebra.weights import Weights, weighted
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
from gee3._types import BoolArray, FloatArray, Index, IntArray


@dataclass(frozen=True)
class Kinds:
    """A pair's cell is the depth to which its two rows share groups, so no pair is listed.

    groups : one code per row for each level inside the cluster, outermost first.
    cell : each cluster's own cell, for an exchangeable model with covariates.
    """

    groups: tuple[IntArray, ...] = ()
    cell: IntArray | None = None

    def take(self, clusters: IntArray) -> "Kinds":
        return self if self.cell is None else replace(self, cell=self.cell[clusters])

    def pair_cells(self, layout: Layout) -> IntArray:
        if self.cell is not None:
            return self.cell.repeat(layout.clusters.pair_counts)
        first, second = layout.pairs()
        depth = np.zeros(len(first), dtype=np.intp)
        for codes in self.groups:
            depth += codes[first] == codes[second]
        return depth


class NestedGroups:
    """Nested groups of rows. Level 0 is the clusters; each level groups the next, the last rows."""

    def __init__(self, levels: list[Segments]) -> None:
        self.levels = levels
        self.owners: list[IntArray] = [np.arange(levels[0].n)]
        for level in levels[:-1]:
            self.owners.append(level.spread(self.owners[-1]))

    def per_cluster(self, depth: int, values: FloatArray) -> FloatArray:
        """Sum values of the groups at one depth over each cluster."""
        for level in reversed(self.levels[:depth]):
            values = level.sum(values)
        return values

    def per_group(self, depth: int, values: FloatArray) -> FloatArray:
        """Values of the clusters, on their groups at one depth."""
        return values[..., self.owners[depth]] if depth else values

    def per_row(self, depth: int, values: FloatArray) -> FloatArray:
        """Values of the groups at one depth, on their rows."""
        for level in self.levels[depth:]:
            values = level.spread(values)
        return values


class NestedInverse(Inverse):
    """R whose entry is ``rho[l]`` for rows that share groups down to level l.

    With one level it is exchangeable. R is (1 - rho[-1]) times the identity plus a multiple of
    11' for every group, so the Sherman-Morrison formula inverts it from the inside out.

    rho : (levels, clusters).
    """

    has_quick_gram = True

    def __init__(self, tree: NestedGroups, rho: FloatArray, floor: float = 0.0) -> None:
        self.tree = tree
        if floor > 0:
            rho = self._shrunk(rho, floor)
        if not self._factor(rho).all() and floor != UNREPAIRED:
            raise Indefinite

    def _factor(self, rho: FloatArray) -> BoolArray:
        """Set the pivots, and say which clusters' matrices are positive definite."""
        tree = self.tree
        self.within = 1 - rho[-1]
        self.steps: list[FloatArray] = []
        self.pivots: list[FloatArray] = []
        valid = self.within > SINGULAR
        negative_eigenvalues = np.zeros(rho.shape[1])
        sizes: FloatArray = tree.levels[-1].sizes.astype(float)
        for depth in reversed(range(len(rho))):
            rise = rho[depth] - rho[depth - 1] if depth else rho[0]
            step = tree.per_group(depth, rise / self.within)
            pivot = 1 + step * sizes
            self.steps.insert(0, step)
            self.pivots.insert(0, pivot)
            if not pivot.min() > SINGULAR:
                crossings = np.where(pivot > SINGULAR, 0.0, -np.sign(step))
                negative_eigenvalues += tree.per_cluster(depth, crossings)
            if depth:
                sizes = tree.levels[depth - 1].sum(sizes / pivot)
        return valid & (negative_eigenvalues == 0)

    def _shrunk(self, rho: FloatArray, floor: float) -> FloatArray:
        """Move each matrix towards the identity until its least eigenvalue reaches the floor."""
        stretched = rho / (1 - floor)
        fine = self._factor(stretched)
        if fine.all():
            return rho
        self.repairs = Repairs(int((~fine).sum()), int((~self._factor(rho)).sum()))
        self.repaired = ~fine
        share = fine.astype(float)
        for width in 0.5 ** np.arange(1, 48):
            share += width * (self._factor((share + width) * stretched) & ~fine)
        return share * rho

    def _totals(self, values: FloatArray) -> list[FloatArray]:
        levels = self.tree.levels
        totals = [levels[-1].sum(values)]
        for depth in range(len(levels) - 1, 0, -1):
            totals.insert(0, levels[depth - 1].sum(totals[0] / self.pivots[depth]))
        return totals

    def _over_within(self, values: FloatArray) -> FloatArray:
        """Divides in place."""
        if self.within.min() == self.within.max():
            values *= 1 / self.within[0]
        else:
            values /= self.tree.per_row(0, self.within)
        return values

    def solve(self, values: FloatArray) -> FloatArray:
        inherited = np.zeros(1)
        for level, step, pivot, total in zip(
            self.tree.levels, self.steps, self.pivots, self._totals(values), strict=True
        ):
            inherited = level.spread((step * total + inherited) / pivot)
        return self._over_within(np.subtract(values, inherited, out=inherited))

    def gram(self, values: FloatArray) -> FloatArray:
        if self.within.min() != self.within.max():
            return super().gram(values)
        product = squares(values)
        for step, pivot, total in zip(self.steps, self.pivots, self._totals(values), strict=True):
            product -= (total * (step / pivot)) @ total.T
        return product / self.within[0]

    def diagonal(self) -> FloatArray:
        inherited = np.zeros(1)
        for level, step, pivot in zip(self.tree.levels, self.steps, self.pivots, strict=True):
            inherited = level.spread((step + inherited / pivot) / pivot)
        return self._over_within(1 - inherited)

    def log_dets(self) -> FloatArray:
        tree = self.tree
        sizes = tree.per_cluster(len(tree.levels) - 1, tree.levels[-1].sizes.astype(float))
        logs = sizes * np.log(self.within)
        for depth, pivot in enumerate(self.pivots):
            logs += tree.per_cluster(depth, np.log(np.abs(pivot)))
        return logs


class NestedPairs(Pairs):
    """An entry is a cluster's pairs at one depth. Their sums come from sums over groups."""

    def __init__(
        self,
        clusters: Segments,
        cells: Cells,
        cell: IntArray | None,
        weights: Weights,
        tree: NestedGroups,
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
        values = weighted(resid, self.second)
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
        values, sums = weighted(resid, self.second), np.zeros(self.cells.n)
        inner = values @ values
        for depth, totals in self._group_sums(values):
            outer = totals @ totals
            sums[depth], inner = (outer - inner) / 2, outer
        return sums

    def partner_sums(self, values: FloatArray, resid: FloatArray) -> FloatArray:
        by_depth, own = self.by_depth(values), weighted(resid, self.second)
        inner, terms = own, []
        for depth, totals in self._group_sums(own):
            outer = self.tree.per_row(depth, totals)
            terms.append(self.clusters.spread(by_depth[:, depth]))
            terms[-1] *= outer - inner
            inner = outer
        return weighted(sum(terms[1:], terms[0]), self.second)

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
        before = self._preceding(weighted(resid, self.first))
        return self.clusters.sum(before * weighted(resid, self.second))

    def product_sums(self, resid: FloatArray) -> FloatArray:
        return self._by_cell(self._entry_sums(resid))

    def partner_sums(self, values: FloatArray, resid: FloatArray) -> FloatArray:
        as_first = weighted(self._preceding(weighted(resid, self.second), -1), self.first)
        as_second = weighted(self._preceding(weighted(resid, self.first)), self.second)
        return self.clusters.spread(self.by_depth(values)[:, 0]) * (as_first + as_second)


class _Nested(Derivatives):
    """R is `within` times I, plus ``rise[d]`` times K_d, which is 11' on each group of depth d."""

    pairs: NestedPairs
    inverse: NestedInverse

    @cached_property
    def _slopes(self) -> FloatArray:
        """(q, depths, clusters)."""
        return self.pairs.by_depth(self.jacobian)

    @cached_property
    def _log_det_slopes(self) -> tuple[FloatArray, FloatArray]:
        """The first two derivatives of each log det R in the correlations of the depths.

        They follow the inverse's own recursion from the inside out, on each group's ``1' P 1``.
        """
        tree, inverse = self.pairs.tree, self.inverse
        depths = len(tree.levels)
        directions = np.diff(np.eye(depths), axis=0, prepend=0.0)[:, :, None]
        first, second = (
            np.zeros((depths, self.clusters.n)),
            np.zeros((depths, *self._slopes.shape[1:])),
        )
        first[-1] = -self.clusters.sizes / inverse.within
        second[-1, -1] = first[-1] / inverse.within
        within = tree.per_group(depths - 1, inverse.within)
        mass = tree.levels[-1].sizes / within
        mass_1, mass_2 = np.zeros((depths, len(mass))), np.zeros((depths, depths, len(mass)))
        mass_1[-1] = mass / within
        mass_2[-1, -1] = 2 * mass_1[-1] / within
        for depth in reversed(range(depths)):
            rise = inverse.steps[depth] * tree.per_group(depth, inverse.within)
            pivot, direction = inverse.pivots[depth], directions[depth]
            log_1 = (direction * mass + rise * mass_1) / pivot
            ratio_2 = (_both_ways(direction, mass_1) + rise * mass_2) / pivot
            first += tree.per_cluster(depth, log_1)
            second += tree.per_cluster(depth, ratio_2 - log_1 * log_1[:, None])
            if depth:
                share = mass / pivot
                share_1 = mass_1 / pivot - share * log_1
                share_2 = mass_2 / pivot - _both_ways(share_1, log_1) - share * ratio_2
                mass, mass_1, mass_2 = map(tree.levels[depth - 1].sum, (share, share_1, share_2))
        return first, second

    @cached_property
    def _rank_ones(self) -> list[tuple[FloatArray, FloatArray]]:
        """For each depth, c and v on the rows: `within` P is I less every group's ``c v v'``."""
        tree, inverse = self.pairs.tree, self.inverse
        parts, vector = [], np.ones(self.clusters.total)
        for depth in reversed(range(len(tree.levels))):
            pivot = inverse.pivots[depth]
            parts.append((tree.per_row(depth, inverse.steps[depth] / pivot), vector))
            if depth:
                vector = vector / tree.per_row(depth, pivot)
        return parts[::-1]

    def _off_diagonal(self, values: FloatArray, by_depth: FloatArray) -> FloatArray:
        """``values @ (P * M)``, where M has a zero diagonal and `by_depth` elsewhere."""
        tree, product = self.pairs.tree, np.zeros(1)
        by_depth = by_depth / self.inverse.within
        for outer, (factor, vector) in enumerate(self._rank_ones):
            inner = own = values * vector
            for depth in reversed(range(outer, len(tree.levels))):
                own = tree.levels[depth].sum(own)
                totals = tree.per_row(depth, own)
                entry = self.clusters.spread(by_depth[..., depth, :])
                product = product - entry * ((totals - inner) * (factor * vector))
                inner = totals
        return product

    @cached_property
    def diagonals(self) -> FloatArray:
        return self._off_diagonal(np.ones(self.clusters.total), self._slopes)

    @cached_property
    def traces(self) -> FloatArray:
        return (self._slopes * self._log_det_slopes[0]).sum(axis=1)

    def entrywise(self, values: FloatArray) -> FloatArray:
        rho = self.pairs.by_depth(self.rho)
        return values * self.inverse.diagonal() + self._off_diagonal(values, rho)

    def _curved(self) -> FloatArray:
        return -np.einsum("ldc,dec->lec", self._slopes, self._log_det_slopes[1])

    def cluster_products(self) -> FloatArray:
        return np.einsum("ldc,mdc->clm", self._curved(), self._slopes)

    def products(self, weights: FloatArray | None) -> FloatArray:
        return np.tensordot(weighted(self._curved(), weights), self._slopes, ((1, 2), (1, 2)))


def _both_ways(left: FloatArray, right: FloatArray) -> FloatArray:
    product = left * right[:, None]
    return product + product.swapaxes(0, 1)


def nest_rows(nesting: Kinds, clusters: Segments, rows: Index) -> tuple[Index, NestedGroups]:
    """Sort the rows of each cluster by their groups, and describe the groups."""
    if not nesting.groups:
        return rows, NestedGroups([clusters])
    keys = [clusters.owners(), *(codes[rows] for codes in nesting.groups)]
    key = keys[0]
    for codes in keys[1:]:
        key = key * (int(codes.max()) + 1) + codes
        if key.max() > 1 << 31:  # keep the next product from overflowing
            key = np.unique(key, return_inverse=True)[1]
    if (key[1:] < key[:-1]).any():
        order = key.argsort(kind="stable")
        rows = (np.r_[rows] if isinstance(rows, slice) else rows)[order]
        keys = [values[order] for values in keys]
    levels: list[Segments] = []
    while keys:
        levels.insert(0, Segments.of_sorted(*keys))
        keys = [values[levels[0].starts] for values in keys[:-1]]
    return rows, NestedGroups(levels)
