"""What the equations ask of every way to store R."""

from abc import ABC, abstractmethod
from copy import copy
from functools import cached_property
from typing import NamedTuple

import numpy as np

from gee3._engine.algebra.basis import Basis
from gee3._engine.algebra.linalg import inner, squares
from gee3._engine.algebra.segments import Segments
from gee3._engine.algebra.weights import Weights
from gee3._engine.structures.cells import Cells
from gee3._types import BoolArray, FloatArray, IntArray

# A pivot or eigenvalue at or below this makes a matrix singular for our purposes.
SINGULAR = 1e-10

UNREPAIRED = -1.0


class Repairs(NamedTuple):
    """Counts of the clusters whose matrix was changed, and of those that were indefinite."""

    lifted: int = 0
    indefinite: int = 0


class Inverse:
    """The inverse of a block diagonal R. This base class is the identity.

    Subclasses take a `floor`. At 0 they raise `Indefinite` for a matrix that is not positive
    definite; above 0 they lift eigenvalues below it and keep the unit diagonal; at `UNREPAIRED`
    they invert the matrix as it is.
    """

    has_quick_gram = False  # `gram` costs less than `solve`
    repairs = Repairs()
    repaired: BoolArray  # for each cluster; set wherever `repairs` counts any

    def solve(self, values: FloatArray) -> FloatArray:
        """``values @ inv(R)`` for (columns, rows). It may return its argument."""
        return values

    def gram(self, values: FloatArray) -> FloatArray:
        """``values @ inv(R) @ values.T``."""
        solved = self.solve(values)
        return squares(values) if solved is values else inner(solved, values)

    def diagonal(self) -> FloatArray:
        """The diagonal of inv(R); length 1 if it is constant."""
        return np.ones(1)

    def log_det(self) -> float:
        """The sum of the clusters' log determinants."""
        return float(self.log_dets().sum())

    def log_dets(self) -> FloatArray:
        """Each cluster's log determinant; length 1 for the identity."""
        return np.zeros(1)


IDENTITY = Inverse()


class ClusterEntries(NamedTuple):
    """Each entry's cell and the weight of its pairs. A lone row has one entry, of weight 0."""

    cell: IntArray
    weight: FloatArray
    clusters: Segments


class Pairs(ABC):
    """The pairs of a batch, grouped in entries. `cell` maps entries to cells, if they differ."""

    is_ar1 = False  # R is a first-order autoregression, so neighbouring rows decide it

    def __init__(
        self, clusters: Segments, cells: Cells, cell: IntArray | None, weights: Weights
    ) -> None:
        self.clusters = clusters
        self.cells = cells
        self.cell = cell
        self.first, self.second = weights.first, weights.second

    def rebased(self, basis: Basis) -> "Pairs":
        pairs = copy(self)
        pairs.cells = self.cells.rebased(basis)
        return pairs

    def unweighted(self) -> "Pairs":
        """The same pairs, for `partner_sums` in which each counts once."""
        pairs = copy(self)
        pairs.first = pairs.second = None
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


class Derivatives(ABC):
    """`rho` and `jacobian` are on the cells. Weights must be constant inside a cluster."""

    def __init__(
        self, pairs: Pairs, inverse: Inverse, rho: FloatArray, jacobian: FloatArray
    ) -> None:
        self.pairs, self.clusters, self.rho, self.jacobian = pairs, pairs.clusters, rho, jacobian
        self.inverse = inverse

    def by_resid(self, resid: FloatArray, solved: FloatArray) -> FloatArray:
        """(q, rows): ``w P R_l P r``, given ``solved = P r``."""
        return self.inverse.solve(self.pairs.partner_sums(self.jacobian, solved))

    def quadratic(self, resid: FloatArray, solved: FloatArray) -> FloatArray:
        """(q,): the sum of ``w r' P R_l P r``."""
        return 2 * self.jacobian @ self.pairs.product_sums(solved)

    @property
    @abstractmethod
    def diagonals(self) -> FloatArray:
        """(q, rows): the diagonal of ``P R_l``."""

    @property
    def traces(self) -> FloatArray:
        """(q, clusters): ``tr(P R_l)``."""
        return self.clusters.sum(self.diagonals)

    def diagonal_sums(self, values: FloatArray) -> FloatArray:
        """(k, q): ``values @ diagonals.T``."""
        return values @ self.diagonals.T

    @abstractmethod
    def entrywise(self, values: FloatArray) -> FloatArray:
        """``values @ (P * R)``, with the product in brackets taken entry by entry."""

    @abstractmethod
    def cluster_products(self) -> FloatArray:
        """(clusters, q, q): ``tr(P R_l P R_m)``."""

    @abstractmethod
    def products(self, weights: FloatArray | None) -> FloatArray:
        """The sum of `cluster_products`, with a weight for each cluster."""
