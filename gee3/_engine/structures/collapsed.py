"""R collapsed to one row and one column for each set of interchangeable rows.

Rows are interchangeable if swapping them leaves R as it is. Let set k have n_k rows, and let B_kl
be the correlation of a row of set k with another row of set l. Then R acts on the sets' means and
on the deviations from those means separately:

    between the sets    A_kl = sqrt(n_k n_l) B_kl,      A_kk = 1 + (n_k - 1) B_kk
    within set k        Psi_k = 1 - B_kk

So the cost is linear in the rows, and cubic only in a cluster's number of sets. A row of an ordinal
or nominal response has `width` residuals. Each B_kl is then a matrix, and 1 is the identity.

Two things use this form. Under odds ratios a pair's correlation depends on its two means, so only
rows with the same covariates are interchangeable. And `kinds` repairs an indefinite R in it.
"""

from functools import cached_property

import numpy as np

from gee3._engine.algebra.linalg import SINGULAR, Indefinite
from gee3._engine.algebra.segments import Segments
from gee3._engine.algebra.weights import Weights, weighted
from gee3._engine.structures.base import Inverse, Pairs, Repairs
from gee3._engine.structures.cells import Cells
from gee3._types import FloatArray, IntArray

# A matrix in collapsed form: Psi (sets, width, width), and A for each of `RowSets.stacks`.
Collapsed = tuple[FloatArray, list[FloatArray]]


class RowSets:
    """Sets of consecutive rows inside a batch's clusters.

    stacks : (clusters, sets) numbers of the sets, for the clusters that have equally many.
    pairs : the two sets k <= l of each entry, stack after stack.
    """

    def __init__(self, clusters: Segments, sets: Segments, weights: Weights) -> None:
        self.sets, frequency = sets, weighted(np.ones(sets.total), weights.frequency)
        self.counts = sets.sum(frequency)
        self.unit = np.sqrt(frequency / sets.spread(self.counts))  # of length 1 on each set
        self.cluster = clusters.owners()[sets.starts]
        own = Segments(np.bincount(self.cluster))
        self.n_clusters = own.n
        self.stacks = [
            own.starts[own.sizes == size, None] + np.arange(size) for size in np.unique(own.sizes)
        ]
        sides = [stack[:, np.triu_indices(stack.shape[1])].swapaxes(0, 1) for stack in self.stacks]
        self.pairs = np.concatenate([side.reshape(2, -1) for side in sides], axis=1)

    @cached_property
    def pair_counts(self) -> FloatArray:
        one, other = self.counts[self.pairs]
        return np.where(self.pairs[0] == self.pairs[1], one * (one - 1) / 2, one * other)

    def collapsed(self, blocks: FloatArray, diagonal: float) -> Collapsed:
        """The matrix that has the entries' `blocks` (width, width, entries) and this diagonal."""
        width, blocks = len(blocks), blocks.transpose(2, 0, 1)
        own = np.empty((self.sets.n, width, width))
        is_own = self.pairs[0] == self.pairs[1]
        own[self.pairs[0, is_own]] = blocks[is_own]
        own[self.counts == 1] = 0.0  # a lone row has no pair in its own set
        within, between, stop = diagonal * np.eye(width) - own, [], 0
        for stack in self.stacks:
            n, size, root = len(stack), stack.shape[1], np.sqrt(self.counts[stack])
            first, second = np.triu_indices(size)
            places = np.arange(size)
            part = blocks[stop : (stop := stop + n * len(first))].reshape(n, -1, width, width)
            part = part * (root[:, first] * root[:, second])[..., None, None]
            matrices = np.empty((n, size, size, width, width))
            matrices[:, second, first], matrices[:, first, second] = part.mT, part
            matrices[:, places, places] = within[stack] + (root**2)[..., None, None] * own[stack]
            between.append(matrices.swapaxes(2, 3).reshape(n, size * width, size * width))
        return within, between

    def means(self, vectors: FloatArray, width: int) -> FloatArray:
        """(vectors, width, sets): each set's mean, times the root of its number of rows."""
        return self.sets.sum(vectors.reshape(len(vectors), -1, width).mT * self.unit)

    def times(self, matrix: Collapsed, vectors: FloatArray) -> FloatArray:
        """Vectors times a matrix: Psi v, plus (A - Psi) times the means, on the rows."""
        (within, between), width = matrix, matrix[0].shape[1]
        means = self.means(vectors, width)
        product = -np.einsum("sab,vbs->vas", within, means)
        for stack, matrices in zip(self.stacks, between, strict=True):
            part = means[..., stack].transpose(2, 3, 1, 0)
            part = (matrices @ part.reshape(len(stack), -1, len(vectors))).reshape(part.shape)
            product[..., stack] += part.transpose(3, 2, 0, 1)
        product = self.sets.spread(product) * self.unit
        parts = vectors.reshape(len(vectors), -1, width).mT
        for place, column in enumerate(within.T):
            product += self.sets.spread(column) * parts[:, place, None]
        return product.mT.reshape(vectors.shape)


def _with_eigenvalues(values: FloatArray, vectors: FloatArray) -> FloatArray:
    return (vectors * values[..., None, :]) @ vectors.mT


def _own_blocks(matrices: FloatArray, width: int) -> FloatArray:
    """(clusters, sets, width, width): the blocks A_kk."""
    size = matrices.shape[1] // width
    return np.einsum("ckakb->ckab", matrices.reshape(-1, size, width, size, width))


class CollapsedInverse(Inverse):
    """inv(R) has the same form as R, with the inverses of Psi and of A."""

    has_quick_gram = True

    def __init__(self, sets: RowSets, blocks: FloatArray, floor: float) -> None:
        self.sets, self.width = sets, len(blocks)
        within, between = sets.collapsed(blocks.clip(-1, 1) if floor else blocks, 1.0)
        if floor > 0:
            self._lift(within, between, floor)
        try:
            roots = [np.linalg.cholesky(part) for part in (within, *between)]
        except np.linalg.LinAlgError:
            raise Indefinite from None
        self.pivots = [root.diagonal(axis1=1, axis2=2) ** 2 for root in roots]
        if not all(pivots.min() > SINGULAR for pivots in self.pivots):
            raise Indefinite
        self.matrix = np.linalg.inv(within), [np.linalg.inv(part) for part in between]

    def _lift(self, within: FloatArray, between: list[FloatArray], floor: float) -> None:
        """Lift the eigenvalues that are below the floor, and restore the unit diagonal, in place.

        The eigenvalues of R are those of A and of each Psi, so this is the repair of listed
        pairs.
        """
        sets, width, least = self.sets, self.width, np.empty(self.sets.n_clusters)
        for stack, matrices in zip(sets.stacks, between, strict=True):
            inner, outer = np.linalg.eigh(within[stack]), np.linalg.eigh(matrices)
            lowest = np.minimum(inner[0].min(axis=(1, 2)), outer[0][:, 0])
            least[sets.cluster[stack[:, 0]]], low = lowest, lowest < floor
            if not low.any():
                continue
            psi, lifted = (
                _with_eigenvalues(np.maximum(values[low], floor), vectors[low])
                for values, vectors in (inner, outer)
            )
            counts = sets.counts[stack[low], None, None]
            values, vectors = np.linalg.eigh(psi + (_own_blocks(lifted, width) - psi) / counts)
            roots = _with_eigenvalues(values**-0.5, vectors)
            within[stack[low]] = roots @ psi @ roots
            blocks = lifted.reshape(len(roots), -1, width, stack.shape[1], width).swapaxes(2, 3)
            blocks = roots[:, :, None] @ blocks @ roots[:, None]
            matrices[low] = blocks.swapaxes(2, 3).reshape(lifted.shape)
        self.repaired = least < floor
        self.repairs = Repairs(int(self.repaired.sum()), int((least <= SINGULAR).sum()))

    def solve(self, values: FloatArray) -> FloatArray:
        return self.sets.times(self.matrix, values)

    def diagonal(self) -> FloatArray:
        within = self.matrix[0].diagonal(axis1=1, axis2=2)
        between = np.empty(within.shape)
        for stack, matrices in zip(self.sets.stacks, self.matrix[1], strict=True):
            between[stack] = matrices.diagonal(axis1=1, axis2=2).reshape(*stack.shape, -1)
        diagonal = within + (between - within) / self.sets.counts[:, None]
        return self.sets.sets.spread(diagonal.T).T.ravel()

    def log_dets(self) -> FloatArray:
        sets, (within, *between) = self.sets, (np.log(part).sum(axis=1) for part in self.pivots)
        logs = np.bincount(sets.cluster, (sets.counts - 1) * within)
        for stack, values in zip(sets.stacks, between, strict=True):
            logs[sets.cluster[stack[:, 0]]] += values
        return logs


class SetPairs(Pairs):
    """An entry is all the pairs between two sets of identical rows, or inside one such set.

    Under odds ratios it serves as `SinglePairs` does, with one pair standing for the entry's all.
    """

    cell: IntArray

    def __init__(
        self, clusters: Segments, cells: Cells, cell: IntArray, weights: Weights, sets: RowSets
    ) -> None:
        super().__init__(clusters, cells, cell, weights)
        self.sets = sets
        first, second = sets.sets.starts[sets.pairs]
        self.rows = first, second

    def weighted(self, values: FloatArray) -> FloatArray:
        """Values of the entries, times the weight of one of their pairs."""
        if self.second is None:
            return values
        return values * self.second[self.rows[0]] * self.second[self.rows[1]]

    def summed(self, values: FloatArray) -> FloatArray:
        """Values of the entries, times the weight of all their pairs."""
        return self.weighted(values) * self.sets.pair_counts

    def on_pairs(self, values: FloatArray) -> FloatArray:
        return self._on_entries(values)

    def sum_by_cell(self, values: FloatArray) -> FloatArray:
        return self._by_cell(self.summed(values))

    def sum_by_cluster(self, values: FloatArray) -> FloatArray:
        cluster = self.sets.cluster[self.sets.pairs[0]]
        sums = [np.bincount(cluster, row, self.clusters.n) for row in self.summed(values)]
        return np.array(sums).reshape(len(values), self.clusters.n)

    def block_inverse(self, blocks: FloatArray, floor: float) -> Inverse:
        return CollapsedInverse(self.sets, blocks, floor)

    def blocks_times(self, blocks: FloatArray, vectors: FloatArray) -> FloatArray:
        return self.sets.times(self.sets.collapsed(blocks, 0.0), vectors)

    @cached_property
    def _entry_weights(self) -> FloatArray:
        return self.weighted(self.sets.pair_counts)

    def _entry_sums(self, resid: FloatArray) -> FloatArray:
        sets, (first, second) = self.sets.sets, self.sets.pairs
        totals, squares = sets.sum(self.weights.scaled(resid)), sets.sum(resid * resid)
        products = totals[first] * totals[second]
        return self.weighted(np.where(first == second, (products - squares[first]) / 2, products))

    def partner_sums(self, values: FloatArray, resid: FloatArray) -> FloatArray:
        entries = self.weighted(self.on_pairs(values))
        return np.concatenate([self.blocks_times(row[None, None], resid[None]) for row in entries])

    def cluster_sums(self, values: FloatArray) -> FloatArray:
        return self.sum_by_cluster(self.on_pairs(values))

    def inverse(self, rho: FloatArray, floor: float) -> Inverse:
        return self.block_inverse(self.on_pairs(rho)[None, None], floor)
