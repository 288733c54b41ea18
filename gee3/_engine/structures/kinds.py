"""R stored by kinds of row inside nested groups, at a cost linear in the rows.

Rows of a cluster are of one *kind* if they agree on every variable of the correlation model, apart
from those that only define nested groups, such as wards and the rooms inside them. The cluster
itself is the group of depth 0. Two rows of the kinds k and l then have the correlation B_d[k, l],
where d is the depth of the innermost group that holds both. With Z the rows' indicators of the K
kinds in one group,

    R = Psi + (the sum over all groups of Z C_d Z'),      C_d = B_d - B_(d-1),      C_0 = B_0,

where Psi is diagonal, with 1 - B[k, k] of the greatest depth. Everything that follows needs only
totals by kind and K x K matrices. Exchangeable and nested models have K = 1.

Arrays have the groups on their last axis: totals are (..., K, groups), matrices (..., K, K,
groups).
"""

from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Self

import numpy as np

from gee3._engine.algebra import stacks
from gee3._engine.algebra.linalg import SINGULAR, Indefinite, Singular, inner, squares
from gee3._engine.algebra.nesting import KindRows, sorted_rows
from gee3._engine.algebra.segments import Layout, Segments
from gee3._engine.algebra.weights import Weights, weighted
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
from gee3._engine.structures.cells import COMPLEX_STEP, Cells
from gee3._engine.structures.collapsed import CollapsedInverse, RowSets, SetPairs
from gee3._types import BoolArray, FloatArray, Index, IntArray


@dataclass(frozen=True)
class Kinds(Pairing):
    """A pair's cell follows from its two kinds and the depth of its common group.

    cell : (depths, K, K, clusters), or with a last axis of 1 if all clusters have the same. It is
        -1 where a cluster has no such pair. B is then 0, and its value cancels in R.
    groups : for each depth inside the cluster, outermost first, a code for each stored row.
    kind : each stored row's kind, numbered within its cluster; None if K = 1.
    pair_counts : the number of pairs behind each entry of `cell`, which a regression needs.
    lifts : how an indefinite R is repaired: by raising its low eigenvalues, as for listed pairs
        (True), or by shrinking it towards the identity (False).
    """

    cell: IntArray
    groups: tuple[IntArray, ...] = ()
    kind: IntArray | None = None
    pair_counts: FloatArray | None = None
    lifts: bool = False

    @classmethod
    def nested(cls, groups: tuple[IntArray, ...] = ()) -> Self:
        """One kind, and one cell for each depth. Without groups that is exchangeable."""
        return cls(np.arange(len(groups) + 1).reshape(-1, 1, 1, 1), groups)

    @property
    def n_kinds(self) -> int:
        return self.cell.shape[1]

    def _cell_of(self, clusters: IntArray) -> IntArray:
        return self.cell if self.cell.shape[-1] == 1 else self.cell.take(clusters, axis=-1)

    def take(self, clusters: IntArray) -> Self:
        counts = None if self.pair_counts is None else self.pair_counts[..., clusters]
        return replace(self, cell=self._cell_of(clusters), pair_counts=counts)

    def on_rows(self, rows: IntArray) -> Self:
        kind = None if self.kind is None else self.kind[rows]
        return replace(self, groups=tuple(codes[rows] for codes in self.groups), kind=kind)

    def cell_of_pairs(self, first: IntArray, second: IntArray, clusters: IntArray) -> IntArray:
        """The cell of each of some pairs, given their stored rows and their clusters."""
        depth = np.zeros(len(first), dtype=np.intp)
        for codes in self.groups:
            depth += codes[first] == codes[second]
        one, other = (0, 0) if self.kind is None else (self.kind[first], self.kind[second])
        return self.cell[depth, one, other, clusters if self.cell.shape[-1] > 1 else 0]

    def pair_cells(self, cells: Cells, layout: Layout) -> tuple[Cells, IntArray]:
        clusters = np.arange(layout.clusters.n).repeat(layout.clusters.pair_counts)
        return cells, self.cell_of_pairs(*layout.pairs(), clusters)

    def cell_counts(self, n_cells: int, layout: Layout) -> FloatArray:
        assert self.pair_counts is not None
        cell = np.broadcast_to(self.cell, self.pair_counts.shape)
        return np.bincount(cell.ravel() + 1, self.pair_counts.ravel(), n_cells + 1)[1:]

    def batching(self, clusters: Segments, n_params: int) -> tuple[IntArray, IntArray]:
        cost, keys = super().batching(clusters, n_params)
        return cost + self.cell[..., 0].size * (n_params + 2) // PAIR_VALUES_PER_ROW, keys

    def pairs(
        self, cells: Cells, layout: Layout, ids: IntArray, keys: IntArray, weights: Weights
    ) -> tuple[Index, Pairs]:
        clusters, rows = layout.rows_of(ids)
        codes = self.groups if self.kind is None else (*self.groups, self.kind)
        rows, levels = sorted_rows(clusters, rows, codes)
        weights, cell = weights.take(rows), self._cell_of(ids)
        kind = None if self.kind is None else self.kind[rows]
        by_kind = KindRows(levels, kind, self.n_kinds, weights)
        if cells.n > cell.size:  # most cells belong to other batches
            used, cell = np.unique(np.append(-1, cell), return_inverse=True)
            cells, cell = cells.take(used[1:]), cell[1:].reshape(self._cell_of(ids).shape) - 1
        pairs = KindPairs if weights.pairs_are_symmetric else OrderedPairs
        return rows, pairs(clusters, cells, cell, weights, by_kind, self.lifts)


@dataclass(frozen=True)
class IdenticalRows(Kinds):
    """The same pairs under odds ratios, where only identical rows are interchangeable.

    code : for each stored row; it is equal for rows of a cluster that agree in everything.
    n_sets : each cluster's number of distinct codes.
    """

    code: IntArray = field(kw_only=True)
    n_sets: IntArray = field(kw_only=True)

    def batching(self, clusters: Segments, n_params: int) -> tuple[IntArray, IntArray]:
        cost, keys = Pairing.batching(self, clusters, n_params)
        return np.maximum(cost, self.n_sets**2 * (n_params + 2) // PAIR_VALUES_PER_ROW), keys

    def pairs(
        self, cells: Cells, layout: Layout, ids: IntArray, keys: IntArray, weights: Weights
    ) -> tuple[Index, Pairs]:
        clusters, rows = layout.rows_of(ids)
        rows, levels = sorted_rows(clusters, rows, [self.code])
        weights = weights.take(rows)
        sets = RowSets(clusters, levels[-1], weights)
        first, second = np.arange(len(self.code))[rows][levels[-1].starts[sets.pairs]]
        # Inside a set of one row there is no pair, so any cell will do.
        cell = self.cell_of_pairs(first, second, ids[sets.cluster[sets.pairs[0]]]).clip(0)
        return rows, SetPairs(clusters, cells, cell, weights, sets)


def _rises(tables: FloatArray) -> FloatArray:
    """C_d = B_d - B_(d-1), from tables (..., depths, K, K, clusters)."""
    if tables.shape[-4] == 1:
        return tables
    rises = tables.copy()
    rises[..., 1:, :, :, :] -= tables[..., :-1, :, :, :]
    return rises


class _Factors:
    """Woodbury's formula, applied to one group after another from the inside out.

    Let M be Z' inv(R) Z for a group's rows, with R made of Psi and the groups inside it. Adding
    the group's own term Z C Z' gives

        F = inv(I + C M),       T = F C,       X = M F,

    where X is the new Z' inv(R) Z. The M of a group is the sum of the X of the groups inside it,
    and an innermost group has M = diag(counts / Psi). Each is a list by depth. R need not be
    definite, and its entries may be complex.
    """

    def __init__(self, rows: KindRows, tables: FloatArray) -> None:
        self.rows, groups = rows, rows.distinct
        self.psi = 1 - stacks.diagonal(tables[-1])
        rises = _rises(tables)
        self.M = [stacks.as_diagonal(rows.distinct_counts / groups.per_group(-1, self.psi))]
        self.pivots: list[FloatArray] = []
        self.F: list[FloatArray] = []
        self.T: list[FloatArray] = []
        for depth in reversed(range(len(tables))):
            rise = groups.per_group(depth, rises[depth])
            self.pivots.insert(0, stacks.plus_identity(stacks.product(rise, self.M[0])))
            self.F.insert(0, stacks.inverse(self.pivots[0]))
            self.T.insert(0, stacks.product(self.F[0], rise))
            if depth:
                self.M.insert(0, groups.up(depth, stacks.product(self.M[0], self.F[0])))

    def is_definite(self) -> BoolArray:
        """For each cluster, whether R is positive definite; of length 1 if all clusters agree.

        Adding a group's term changes the number of negative eigenvalues of R as it changes that of
        M to that of M + M C M. An inner group may be indefinite although the cluster's R is not,
        so the changes are added up over all depths.
        """
        valid = self.psi.min(axis=0) > SINGULAR
        steps = list(zip(self.M, self.pivots, strict=True))
        if all(stacks.stays_definite(before, pivot, SINGULAR) for before, pivot in steps):
            return valid
        negative = sum(
            self.rows.distinct.per_cluster(depth, stacks.new_negatives(before, pivot, SINGULAR))
            for depth, (before, pivot) in enumerate(steps)
        )
        return valid & (negative == 0)

    def inverse_sums(self) -> tuple[FloatArray, FloatArray]:
        """The sums of the entries of P = inv(R) over the pairs of each depth and two kinds.

        Also P's diagonal, for the kinds of each innermost group. Going inwards, with H of the
        group outside, a group has Z' P Z = X - X H X and passes on T + F H F' as its own H.
        """
        rows, groups = self.rows, self.rows.distinct
        sums, inherited = [stacks.product(self.M[0], self.F[0])], self.T[0]
        for depth in range(1, len(self.M)):
            outside, own = (
                groups.down(depth, inherited),
                stacks.product(self.M[depth], self.F[depth]),
            )
            sums.append(groups.per_cluster(depth, own - stacks.congruence(own, outside)))
            inherited = self.T[depth] + stacks.congruence(self.F[depth], outside)
        psi = groups.per_group(-1, self.psi)
        diagonal = (1 - stacks.diagonal(inherited) / psi) / psi
        sums.append(stacks.as_diagonal(groups.per_cluster(-1, rows.distinct_counts * diagonal)))
        return -np.diff(sums, axis=0), diagonal


@np.errstate(divide="ignore", invalid="ignore")  # such a matrix is reported as not definite
def _factors(rows: KindRows, tables: FloatArray) -> tuple[_Factors | None, BoolArray]:
    """The factors, if they exist, and which clusters have a positive definite R."""
    try:
        factors = _Factors(rows, tables)
        return factors, factors.is_definite()
    except np.linalg.LinAlgError:
        return None, np.zeros(1, dtype=bool)


class KindInverse(Inverse):
    """``inv(R) v = (v - Z h) / Psi``, where h comes from two passes over the groups.

    Outwards, an innermost group has t = Z'v / Psi, and a group's t is the sum of F't over the
    groups inside it. Inwards, a group has h = T t + F h, with the second h that of the group
    outside.
    """

    has_quick_gram = True

    def __init__(self, factors: _Factors) -> None:
        self.factors, self.rows, self.groups = factors, factors.rows, factors.rows.groups
        every = self.rows.distinct.on_every_group
        self.F, self.T = every(factors.F), every(factors.T)
        psi = factors.psi
        self.reciprocal = 1 / (psi[:1, :1] if psi.min() == psi.max() else psi)

    def _over_psi(self) -> FloatArray:
        """1 / Psi on the rows; of length 1 if it is constant."""
        return self.rows.of_clusters(self.reciprocal)

    def _totals(self, values: FloatArray) -> list[FloatArray]:
        totals = [self.rows.totals(values) * self.groups.per_group(-1, self.reciprocal)]
        for depth in range(len(self.F) - 1, 0, -1):
            totals.insert(0, self.groups.up(depth, stacks.times(self.F[depth], totals[0], True)))
        return totals

    def solve(self, values: FloatArray) -> FloatArray:
        totals = self._totals(values)
        h = stacks.times(self.T[0], totals[0])
        for depth in range(1, len(totals)):
            h = stacks.times(self.F[depth], self.groups.down(depth, h))
            h += stacks.times(self.T[depth], totals[depth])
        solved = self.rows.weights.scaled(self.rows.on_rows(h))
        np.subtract(values, solved, out=solved)
        solved *= self._over_psi()
        return solved

    def gram(self, values: FloatArray) -> FloatArray:
        """``v' inv(R) v`` is v'v / Psi less the sum over all groups of t'T t."""
        factor = self._over_psi()
        product = squares(values) * factor if len(factor) == 1 else inner(values * factor, values)
        for matrices, totals in zip(self.T, self._totals(values), strict=True):
            left = stacks.times(matrices, totals).reshape(len(values), -1)
            product -= left @ totals.reshape(len(values), -1).T
        return product

    def diagonal(self) -> FloatArray:
        (diagonal,) = self.rows.distinct.on_every_group([self.factors.inverse_sums()[1]])
        return self.rows.on_rows(diagonal)

    def log_dets(self) -> FloatArray:
        """log det R is the sum of log Psi over the rows, and of log det(I + C M) over groups."""
        logs = (self.rows.cluster_counts * np.log(self.factors.psi)).sum(axis=0)
        for depth, pivot in enumerate(self.factors.pivots):
            logs += self.rows.distinct.per_cluster(depth, stacks.log_abs_det(pivot))
        return logs


class KindPairs(Pairs):
    """Each element of `cell` stands for a cluster's pairs of one depth and two kinds.

    A pair occurs in both its orders, so each order counts as a half.
    """

    cell: IntArray

    def __init__(
        self,
        clusters: Segments,
        cells: Cells,
        cell: IntArray,
        weights: Weights,
        rows: KindRows,
        lifts: bool = False,
    ) -> None:
        super().__init__(clusters, cells, cell, weights)
        self.rows, self.groups, self.lifts = rows, rows.groups, lifts

    def tables(self, values: FloatArray) -> FloatArray:
        """Values of the cells as (..., depths, K, K, clusters or 1); 0 where there is no pair."""
        padded = np.zeros((*values.shape[:-1], values.shape[-1] + 1), dtype=values.dtype)
        padded[..., :-1] = values
        return padded.take(self.cell, axis=-1)

    def _by_cell(self, sums: FloatArray) -> FloatArray:
        if self.cell.shape[-1] == 1:
            sums = sums.sum(axis=-1)
        return np.bincount(self.cell.ravel() + 1, sums.ravel(), self.cells.n + 1)[1:]

    def _entry_sums(self, resid: FloatArray) -> FloatArray:
        """With s a group's totals of r by kind, s s' sums r_j r_k over all its ordered pairs.

        Those of one depth are left when the sums of the groups inside are taken away, or at the
        greatest depth the squares of the rows.
        """
        rows, groups, values = self.rows, self.groups, weighted(resid, self.second)
        sums = np.empty((*self.cell.shape[:-1], self.clusters.n))
        inside = stacks.as_diagonal(groups.per_cluster(-1, rows.sum(values * values)))
        for depth, totals in groups.outwards(rows.totals(values)):
            own = groups.per_cluster(depth, totals * totals[:, None])
            sums[depth], inside = (own - inside) / 2, own
        return sums

    def product_sums(self, resid: FloatArray) -> FloatArray:
        if self.cell[0].size > 1:
            return super().product_sums(resid)
        # A shortcut for one kind and the same cells in all clusters: no sum by cluster is needed.
        values, sums = weighted(resid, self.second), np.empty(self.cell.shape)
        inside = values @ values
        for depth, totals in self.groups.outwards(self.rows.totals(values)):
            own = totals[0] @ totals[0]
            sums[depth], inside = (own - inside) / 2, own
        return self._by_cell(sums)

    def _times(self, tables: FloatArray, vectors: FloatArray) -> FloatArray:
        """The sum over a row's groups of C_d Z'v, less what that gives to the row with itself."""
        rows, groups, rises = self.rows, self.groups, _rises(tables)
        product = np.zeros(1)
        for depth, totals in list(groups.outwards(rows.totals(vectors)))[::-1]:
            own = stacks.times(groups.per_group(depth, rises[..., depth, :, :, :]), totals)
            product = own + groups.down(depth, product) if depth else own
        product = self.weights.scaled(rows.on_rows(product))
        product -= rows.of_clusters(stacks.diagonal(tables[..., -1, :, :, :])) * vectors
        return product

    def partner_sums(self, values: FloatArray, resid: FloatArray) -> FloatArray:
        return weighted(self._times(self.tables(values), weighted(resid, self.second)), self.second)

    def times(self, values: FloatArray, vectors: FloatArray) -> FloatArray:
        return self._times(self.tables(values), vectors)

    def cluster_sums(self, values: FloatArray) -> FloatArray:
        weights = self._entry_weights.reshape(-1, self.clusters.n)
        return (self.tables(values).reshape(len(values), len(weights), -1) * weights).sum(axis=1)

    def by_cluster(self, most: int) -> ClusterEntries | None:
        weights = self._entry_weights * (self.cell >= 0)
        if weights.size > most or not self.cells.n:
            return None
        cell, n = np.broadcast_to(self.cell.clip(0), weights.shape), self.clusters.n
        sizes = Segments(np.full(n, weights.size // n))
        return ClusterEntries(
            cell.reshape(-1, n).T.ravel(), weights.reshape(-1, n).T.ravel(), sizes
        )

    def inverse(self, rho: FloatArray, floor: float) -> Inverse:
        tables = self.tables(rho.clip(-1, 1) if floor and self.lifts else rho)
        if not tables.max() < 1 - abs(floor):  # a lone row has no pair that could be invalid
            tables = tables * (self.rows.cluster_counts.sum(axis=0) > 1)
        # No eigenvalue of R is below the floor if R - floor I is positive definite.
        if floor > 0 and not (fine := _factors(self.rows, tables / (1 - floor))[1]).all():
            return self._lifted(tables, floor) if self.lifts else self._shrunk(tables, floor, fine)
        factors, definite = _factors(self.rows, tables)
        if floor != UNREPAIRED and not definite.all():
            raise Indefinite
        if factors is None:
            raise Singular
        return KindInverse(factors)

    def _shrunk(self, tables: FloatArray, floor: float, fine: BoolArray) -> Inverse:
        """Move each R towards the identity, by bisection, until it has no eigenvalue too low."""
        fine = np.broadcast_to(fine, self.clusters.n)
        fraction, stretched = fine.astype(float), tables / (1 - floor)
        for width in 0.5 ** np.arange(1, 48):
            fraction += width * (_factors(self.rows, (fraction + width) * stretched)[1] & ~fine)
        inverse = KindInverse(_Factors(self.rows, fraction * tables))
        indefinite = ~np.broadcast_to(_factors(self.rows, tables)[1], self.clusters.n)
        inverse.repairs, inverse.repaired = (
            Repairs(int((~fine).sum()), int(indefinite.sum())),
            ~fine,
        )
        return inverse

    def _lifted(self, tables: FloatArray, floor: float) -> Inverse:
        """The repair of listed pairs. It does not keep the form of nested groups."""
        rows, groups = self.rows, self.groups
        sets = RowSets(self.clusters, rows.sets, self.weights)
        first, second = (rows.sets.starts[side] for side in sets.pairs)
        depth = np.zeros(len(first), dtype=np.intp)
        for inside in range(1, len(tables)):
            codes = groups.per_row(inside, np.arange(groups.levels[inside].n))
            depth += codes[first] == codes[second]
        cluster = self.clusters.owners()[first] if tables.shape[-1] > 1 else 0
        values = tables[depth, rows.kind[first], rows.kind[second], cluster]
        return CollapsedInverse(sets, values[None, None], floor)

    def derivatives(self, inverse: Inverse, rho: FloatArray, jacobian: FloatArray) -> Derivatives:
        return _KindDerivatives(self, inverse, rho, jacobian)


class OrderedPairs(KindPairs):
    """Exchangeable pairs whose first and second rows have different weights, as under dropout."""

    def _preceding(self, values: FloatArray, step: int = 1) -> FloatArray:
        """Each row's sum over the earlier rows of its cluster; for a step of -1, the later ones."""
        sums = np.zeros(len(values))
        for run in self.clusters.runs:
            run.stack(sums)[:, ::step][:, 1:] = run.stack(values)[:, ::step][:, :-1].cumsum(axis=1)
        return sums

    def _entry_sums(self, resid: FloatArray) -> FloatArray:
        before = self._preceding(weighted(resid, self.first))
        return self.clusters.sum(before * weighted(resid, self.second)).reshape(1, 1, 1, -1)

    def product_sums(self, resid: FloatArray) -> FloatArray:
        return self._by_cell(self._entry_sums(resid))

    def partner_sums(self, values: FloatArray, resid: FloatArray) -> FloatArray:
        as_first = weighted(self._preceding(weighted(resid, self.second), -1), self.first)
        as_second = weighted(self._preceding(weighted(resid, self.first)), self.second)
        return self.rows.of_clusters(self.tables(values)[:, 0, 0]) * (as_first + as_second)


class _KindDerivatives(Derivatives):
    """tr(P R_l) is the sum over the pairs of P_jk times the derivative of their correlation."""

    pairs: KindPairs
    inverse: KindInverse

    @cached_property
    def _gradients(self) -> FloatArray:
        return self.pairs.tables(self.jacobian)

    def _traces(self, inverse_sums: FloatArray) -> FloatArray:
        sums = inverse_sums.reshape(-1, self.clusters.n)
        return (self._gradients.reshape(len(self.jacobian), len(sums), -1) * sums).sum(axis=1)

    @cached_property
    def traces(self) -> FloatArray:
        return self._traces(self.inverse.factors.inverse_sums()[0])

    def cluster_products(self) -> FloatArray:
        """R is linear in its entries, so tr(P R_l P R_m) is minus the derivative of tr(P R_l)
        along R_m. That derivative is the imaginary part after a complex step, over its length.
        """
        rows, tables = self.pairs.rows, self.pairs.tables(self.rho)
        moved = (_Factors(rows, tables + 1j * COMPLEX_STEP * along) for along in self._gradients)
        traces = [self._traces(factors.inverse_sums()[0].imag) for factors in moved]
        return np.array(traces).T / -COMPLEX_STEP

    def products(self, weights: FloatArray | None) -> FloatArray:
        return weighted(self.cluster_products().T, weights).sum(axis=-1)

    def _off_diagonal(self, tables: FloatArray, values: FloatArray) -> FloatArray:
        """``values @ (P * V)``, where V has the `tables` and 0 on its diagonal.

        For two different rows, P_jk is minus the sum of u_j T u_k' over the groups that hold both.
        A row's u is its kind's row of U, which starts as inv(Psi) and is multiplied by the F of
        each group on the way out.
        """
        rows, groups, inverse = self.pairs.rows, self.pairs.groups, self.inverse
        totals, rises = rows.totals(rows.weights.scaled(values)), _rises(tables)
        u = stacks.as_diagonal(groups.per_group(-1, 1 / inverse.factors.psi))
        product, with_itself = np.zeros(1), np.zeros(1)
        for depth in reversed(range(len(inverse.T))):
            left = stacks.product(u, groups.per_innermost(depth, inverse.T[depth]))
            with_itself = with_itself + (left * u).sum(axis=-2)
            for common, right in groups.outwards(u * totals[..., None, :], depth):
                table = (tables if common == depth else rises)[..., common, :, :, :]
                both = stacks.product(left, stacks.transposed(groups.per_innermost(common, right)))
                product = product - (both * groups.per_group(-1, table)).sum(axis=-2)
            u = stacks.product(u, groups.per_innermost(depth, inverse.F[depth]))
        with_itself = with_itself * groups.per_group(-1, stacks.diagonal(tables[..., -1, :, :, :]))
        return rows.on_rows(product) + rows.on_rows(with_itself) * values

    @cached_property
    def diagonals(self) -> FloatArray:
        return self._off_diagonal(self._gradients, np.ones(self.clusters.total))

    def entrywise(self, values: FloatArray) -> FloatArray:
        off_diagonal = self._off_diagonal(self.pairs.tables(self.rho), values)
        return values * self.inverse.diagonal() + off_diagonal


def exchangeable_inverse(groups: Segments, rho: float) -> Inverse:
    """The inverse of an exchangeable matrix for each of some groups; raises `Indefinite`."""
    pairing, layout = Kinds.nested(), Layout(groups)
    ids = np.arange(groups.n)
    _, pairs = pairing.pairs(Cells.indicators(1), layout, ids, ids, Weights())
    return pairs.inverse(np.array([rho]), 0.0)
