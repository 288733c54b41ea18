"""What the equations ask of every way to store a correlation matrix R.

A `Pairing` says, for a whole data set, which pairs of rows have which correlation. For one batch
of clusters it makes a `Pairs`, which sums over the pairs and gives the `Inverse` of R and its
`Derivatives`. The modules `listed`, `kinds` and `series` each implement these four in their own
way.

Throughout, a batch's R is block diagonal with a block for each cluster, w_jk is the weight of the
pair of rows j and k, and an array of vectors is (vectors, rows).
"""

from abc import ABC, abstractmethod
from copy import copy
from functools import cached_property
from typing import NamedTuple, Self

import numpy as np

from gee3._engine.algebra.basis import Basis
from gee3._engine.algebra.linalg import inner, squares
from gee3._engine.algebra.segments import Layout, Segments
from gee3._engine.algebra.weights import Weights
from gee3._engine.structures.cells import Cells
from gee3._types import BoolArray, FloatArray, Index, IntArray

# As the `floor` of an inverse, this asks for R to be inverted even if it is indefinite.
UNREPAIRED = -1.0
# In the size of a batch, this many stored values of pairs count as much as one row.
PAIR_VALUES_PER_ROW = 32


class Repairs(NamedTuple):
    """The number of clusters whose matrix was changed, and of those whose matrix was indefinite."""

    lifted: int = 0
    indefinite: int = 0


class Inverse:
    """The inverse of a batch's R. This base class is the identity.

    Subclasses take a `floor` for the eigenvalues of R. At 0 they raise `Indefinite` for a matrix
    that is not positive definite. Above 0 they repair a matrix that has a lower eigenvalue, and
    keep its unit diagonal. At `UNREPAIRED` they invert the matrix as it is.
    """

    has_quick_gram = False  # whether `gram` costs less than `solve`
    repairs = Repairs()
    repaired: BoolArray  # for each cluster; set wherever `repairs` counts any

    def solve(self, values: FloatArray) -> FloatArray:
        """``values @ inv(R)``. It may return its argument."""
        return values

    def gram(self, values: FloatArray) -> FloatArray:
        """``values @ inv(R) @ values.T``."""
        solved = self.solve(values)
        return squares(values) if solved is values else inner(solved, values)

    def diagonal(self) -> FloatArray:
        """The diagonal of inv(R); of length 1 if it is constant."""
        return np.ones(1)

    def log_det(self) -> float:
        """The sum of the clusters' log determinants."""
        return float(self.log_dets().sum())

    def log_dets(self) -> FloatArray:
        """Each cluster's log determinant of R; of length 1 for the identity."""
        return np.zeros(1)


IDENTITY = Inverse()


class ClusterEntries(NamedTuple):
    """The entries of one cluster after another: each one's cell, and the weight of its pairs.

    A cluster of one row has one entry, of weight 0.
    """

    cell: IntArray
    weight: FloatArray
    clusters: Segments


class Pairs(ABC):
    """The pairs of rows of a batch.

    A *cell* is a set of pairs that have one correlation, and the equations work on cells. An
    *entry* is what a structure stores: one pair, or several that it only ever sums together. `cell`
    gives each entry's cell, and is None if the entries are the cells.
    """

    is_ar1 = False  # whether R is AR(1), which the correlations of neighbouring rows decide

    def __init__(
        self, clusters: Segments, cells: Cells, cell: IntArray | None, weights: Weights
    ) -> None:
        self.clusters = clusters
        self.cells = cells
        self.cell = cell
        self.weights = weights
        self.first, self.second = weights.first, weights.second

    def rebased(self, basis: Basis) -> Self:
        """The same pairs, with the design of their cells in other coordinates."""
        pairs = copy(self)
        pairs.cells = self.cells.rebased(basis)
        return pairs

    def unweighted(self) -> Self:
        """The same pairs, for `partner_sums` in which each has a weight of 1."""
        pairs = copy(self)
        pairs.first = pairs.second = None
        return pairs

    # Sums over pairs

    def _on_entries(self, values: FloatArray) -> FloatArray:
        return values if self.cell is None else values.take(self.cell, axis=-1)

    def _by_cell(self, sums: FloatArray) -> FloatArray:
        return sums if self.cell is None else np.bincount(self.cell, sums, self.cells.n)

    @abstractmethod
    def _entry_sums(self, resid: FloatArray) -> FloatArray:
        """The sum of ``w_jk r_j r_k`` over each entry's pairs."""

    @cached_property
    def _entry_weights(self) -> FloatArray:
        return self._entry_sums(self.weights.scaled(np.ones(self.clusters.total)))

    def product_sums(self, resid: FloatArray) -> FloatArray:
        """The sum of ``w_jk r_j r_k`` over each cell's pairs."""
        return self._by_cell(self._entry_sums(resid))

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
    def partner_sums(self, values: FloatArray, resid: FloatArray) -> FloatArray:
        """For each row j, the sum over the other rows k of its cluster of ``w_jk values_jk r_k``.

        `values` is (q, cells), and the result is (q, rows).
        """

    @abstractmethod
    def cluster_sums(self, values: FloatArray) -> FloatArray:
        """(q, clusters): the sum of ``w_jk values_jk`` over each cluster's pairs."""

    def by_cluster(self, most: int) -> ClusterEntries | None:
        """The entries of one cluster after another, unless there are more than `most` in all."""
        return None

    def on_neighbours(self, values: FloatArray) -> FloatArray:
        """For each row, the value of its pair with the next row; 0 on a cluster's last row."""
        raise NotImplementedError

    # Products with R and its derivatives, without weights

    def times(self, values: FloatArray, vectors: FloatArray) -> FloatArray:
        """Vectors times the matrix that has each cell's value, and 0 on its diagonal."""
        plain = self.unweighted()
        return np.concatenate([plain.partner_sums(values[None], vector) for vector in vectors])

    def correlation_times(self, rho: FloatArray, vectors: FloatArray) -> FloatArray:
        """``vectors @ R``, given each cell's correlation."""
        return vectors + self.times(rho, vectors)

    def derivative_times(
        self, rho: FloatArray, jacobian: FloatArray, vector: FloatArray
    ) -> FloatArray:
        """(q, rows): the derivative of R in each coefficient, times one vector."""
        return self.unweighted().partner_sums(jacobian, vector)

    @abstractmethod
    def inverse(self, rho: FloatArray, floor: float) -> Inverse:
        """The inverse of R, given each cell's correlation. `Inverse` explains the `floor`."""

    def derivatives(self, inverse: Inverse, rho: FloatArray, jacobian: FloatArray) -> "Derivatives":
        """The traces that the Gaussian equations need, given R's `inverse` without repairs."""
        raise NotImplementedError


class Derivatives(ABC):
    """Products of P = inv(R) with R_l, the derivative of R in the correlation's coefficient l.

    The Gaussian equations are made of these. `rho` and its `jacobian` (q, cells) are on the cells.
    Weights must be constant inside a cluster.
    """

    def __init__(
        self, pairs: Pairs, inverse: Inverse, rho: FloatArray, jacobian: FloatArray
    ) -> None:
        self.pairs, self.clusters, self.rho, self.jacobian = pairs, pairs.clusters, rho, jacobian
        self.inverse = inverse

    def du_dr(self, resid: FloatArray, solved: FloatArray) -> FloatArray:
        """(q, rows): ``w P R_l P r``, given ``solved = P r``."""
        return self.inverse.solve(self.pairs.partner_sums(self.jacobian, solved))

    def quadratic(self, resid: FloatArray, solved: FloatArray) -> FloatArray:
        """(q,): the sum over the clusters of ``w r' P R_l P r``, given ``solved = P r``.

        `resid` may be a stack of vectors, whose sums are added.
        """
        return 2 * self.jacobian @ sum(map(self.pairs.product_sums, np.atleast_2d(solved)))

    @property
    @abstractmethod
    def diagonals(self) -> FloatArray:
        """(q, rows): the diagonal of ``P R_l``; under frequencies, for one copy of each row."""

    @property
    def traces(self) -> FloatArray:
        """(q, clusters): ``tr(P R_l)``."""
        return self.clusters.sum(self.diagonals)

    def diagonal_sums(self, values: FloatArray) -> FloatArray:
        """(k, q): ``values @ diagonals.T``."""
        return values @ self.diagonals.T

    @abstractmethod
    def entrywise(self, values: FloatArray) -> FloatArray:
        """``values @ (P * R)``, with the product in brackets taken entry by entry.

        Under frequencies, `values` and the result are those of one copy of each row.
        """

    @abstractmethod
    def cluster_products(self) -> FloatArray:
        """(clusters, q, q): ``tr(P R_l P R_m)``."""

    @abstractmethod
    def products(self, weights: FloatArray | None) -> FloatArray:
        """The sum of `cluster_products`, with a weight for each cluster."""


class Pairing(ABC):
    """Which cell each pair of rows of a whole data set belongs to."""

    is_ar1: bool = False

    @abstractmethod
    def take(self, clusters: IntArray) -> Self:
        """The pairing of some clusters. One that is named twice counts as two."""

    def on_rows(self, rows: IntArray) -> Self:
        """The pairing of the same clusters, after the stored rows have been replaced by `rows`."""
        return self

    @abstractmethod
    def pair_cells(self, cells: Cells, layout: Layout) -> tuple[Cells, IntArray]:
        """Some cells made from the model's, and the cell of every pair of ``layout.pairs()``."""

    @abstractmethod
    def cell_counts(self, n_cells: int, layout: Layout) -> FloatArray:
        """The number of pairs in each cell of a regression."""

    def batching(self, clusters: Segments, n_params: int) -> tuple[IntArray, IntArray]:
        """How to cut the clusters into batches.

        Returns the memory that each cluster needs, counted in rows, and a key. Clusters of one
        size and one key are put side by side.
        """
        return clusters.sizes, np.full(clusters.n, -1)

    @abstractmethod
    def pairs(
        self, cells: Cells, layout: Layout, ids: IntArray, keys: IntArray, weights: Weights
    ) -> tuple[Index, Pairs]:
        """The batch of the clusters `ids`: its stored rows, in the order of its pairs, and those.

        `keys` are those that `batching` gave these clusters. `weights` are of all stored rows.
        """
