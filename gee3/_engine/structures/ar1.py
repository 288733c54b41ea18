"""The algebra of a first-order autoregression, at a cost linear in the rows.

Under AR(1), the correlation of two rows is the product of the correlations of all neighbouring
rows between them. So everything follows from `neighbours`: each row's correlation a_j with the
next row, which is 0 on a cluster's last row. Listed pairs and long series both use this module.
"""

from functools import cached_property

import numpy as np
from scipy.linalg import lapack

from gee3._engine.algebra.linalg import SINGULAR, Indefinite
from gee3._engine.algebra.segments import Segments
from gee3._engine.algebra.weights import weighted
from gee3._engine.structures.base import UNREPAIRED, Derivatives, Inverse, Pairs, Repairs
from gee3._types import FloatArray

# The weights of a pair's first and of its second row.
PairWeights = tuple[FloatArray | None, FloatArray | None]


class AR1Inverse(Inverse):
    """inv(R) is tridiagonal, and det R is the product of the innovation variances 1 - a_j^2.

    Beside the diagonal, inv(R) has -a_j / (1 - a_j^2). On it, it has 1 / (1 - a_(j-1)^2) plus
    a_j^2 / (1 - a_j^2).
    """

    def __init__(self, clusters: Segments, neighbours: FloatArray, floor: float = 0.0) -> None:
        indefinite = np.abs(neighbours) >= 1 - SINGULAR
        if floor > 0:
            # No eigenvalue is below (1 - a) / (1 + a), with a the largest |a_j|. So the repair
            # caps the correlations at the value for which that bound is the floor.
            limit = (1 - floor) / (1 + floor)
            counts = clusters.sum(np.array([np.abs(neighbours) > limit, indefinite], dtype=float))
            self.repairs = Repairs(*np.count_nonzero(counts, axis=1).tolist())
            self.repaired = counts[0] > 0
            neighbours = neighbours.clip(-limit, limit)
        elif indefinite.any() and floor != UNREPAIRED:
            raise Indefinite
        self.clusters, self.innovations = clusters, 1 - neighbours[:-1] ** 2
        self.beside = neighbours[:-1] / self.innovations
        self.own = np.ones(len(neighbours))
        self.own[1:] /= self.innovations
        self.own[:-1] += neighbours[:-1] * self.beside

    def solve(self, values: FloatArray) -> FloatArray:
        solved = values * self.own
        solved[:, 1:] -= values[:, :-1] * self.beside
        solved[:, :-1] -= values[:, 1:] * self.beside
        return solved

    def diagonal(self) -> FloatArray:
        return self.own

    def log_dets(self) -> FloatArray:
        return self.clusters.sum(np.append(np.log(self.innovations), 0.0))


def _on_both_rows(first: FloatArray, second: FloatArray) -> FloatArray:
    """Add what each pair of neighbours gives to its first row and what it gives to its second."""
    total = first.copy()
    total[..., 1:] += second[..., :-1]
    return total


class AR1Derivatives(Derivatives):
    """inv(R) is tridiagonal, so every trace is a sum of one term for each pair of neighbours."""

    def __init__(
        self, pairs: Pairs, inverse: Inverse, rho: FloatArray, jacobian: FloatArray
    ) -> None:
        super().__init__(pairs, inverse, rho, jacobian)
        self.neighbours, self.gradients = pairs.on_neighbours(rho), pairs.on_neighbours(jacobian)
        self.precision = 1 / (1 - self.neighbours**2)  # of each innovation

    def du_dr(self, resid: FloatArray, solved: FloatArray) -> FloatArray:
        # P R_l P is minus the derivative of P, whose entries `AR1Inverse` gives.
        following = np.roll(resid, -1)
        factors = weighted(
            weighted(self.gradients * self.precision**2, self.pairs.first), self.pairs.second
        )
        own, other = 2 * self.neighbours, 1 + self.neighbours**2
        return _on_both_rows(
            factors * (other * following - own * resid), factors * (other * resid - own * following)
        )

    def quadratic(self, resid: FloatArray, solved: FloatArray) -> FloatArray:
        # This is `du_dr` times r, with the vectors of a stack added up first.
        vectors, a = np.atleast_2d(resid), self.neighbours[:-1]
        squares = np.einsum("kj,kj->j", vectors, vectors)
        products = np.einsum("kj,kj->j", vectors[:, :-1], vectors[:, 1:])
        terms = np.append((1 + a**2) * products - a * (squares[:-1] + squares[1:]), 0.0)
        weights = weighted(weighted(self.precision**2, self.pairs.first), self.pairs.second)
        return 2 * self.gradients @ (weights * terms)

    @cached_property
    def diagonals(self) -> FloatArray:
        terms = self.gradients * (-self.neighbours * self.precision)
        return _on_both_rows(terms, terms)

    def entrywise(self, values: FloatArray) -> FloatArray:
        terms = (values - np.roll(values, -1, axis=-1)) * (self.precision - 1)
        return values + _on_both_rows(terms, -terms)

    def _information(self) -> FloatArray:
        """The gradients of a_j, times tr(P R_j P R_j) = 2 (1 + a_j^2) / (1 - a_j^2)^2."""
        return self.gradients * (2 * (1 + self.neighbours**2) * self.precision**2)

    def cluster_products(self) -> FloatArray:
        return self.clusters.cross(self._information(), self.gradients)

    def products(self, weights: FloatArray | None) -> FloatArray:
        by_row = None if weights is None else self.clusters.spread(weights)
        return weighted(self._information(), by_row) @ self.gradients.T


def _of_previous_row(values: FloatArray) -> FloatArray:
    return np.roll(values, 1, axis=-1)


class AR1Series:
    """Sums over all pairs of rows of AR(1) series, from recurrences along the rows.

    `derivatives` are those of the `neighbours` in one direction. By the product rule, the
    derivative of a pair's correlation has a term for each two neighbours between its rows. So a
    sum over all pairs has one term for each two neighbours: their derivative, times a sum over the
    rows up to the first of them, times a sum over the rows from the second on.
    """

    def __init__(
        self, neighbours: FloatArray, derivatives: FloatArray, weights: PairWeights = (None, None)
    ) -> None:
        self.neighbours, self.derivatives, self.weights = neighbours, derivatives, weights
        # The recurrence s_j = v_j + a_(j-1) s_(j-1) is a triangular system with one band.
        self._system = np.empty((2, len(neighbours)), order="F")  # LAPACK skips the unit diagonal
        np.negative(neighbours, out=self._system[1])

    def _recurrence(self, values: FloatArray, trans: str) -> FloatArray:
        columns = np.atleast_2d(values).T
        solved = lapack.dtbtrs(self._system, columns, uplo="L", trans=trans, diag="U")[0]
        return solved.T.reshape(values.shape)

    def forward(self, values: FloatArray) -> FloatArray:
        """For each row j, the sum over k <= j of ``rho_jk values[k]``."""
        return self._recurrence(values, "N")

    def backward(self, values: FloatArray) -> FloatArray:
        """For each row j, the sum over k >= j of ``rho_jk values[k]``."""
        return self._recurrence(values, "T")

    def squared(self) -> "AR1Series":
        """The series of the squared correlations, with half their derivatives: rho times drho."""
        return AR1Series(self.neighbours**2, self.neighbours * self.derivatives, self.weights)

    def times(self, values: FloatArray) -> FloatArray:
        """``values @ R``, without weights."""
        return self.forward(values) + self.backward(values) - values

    def _both_sides(self, values: FloatArray) -> tuple[FloatArray, FloatArray]:
        """For each row, the weighted `forward` sum up to it and the `backward` sum beyond it."""
        first, second = (weighted(values, side) for side in self.weights)
        return self.forward(first), np.roll(self.backward(second), -1)

    def partner_sums(self, values: FloatArray) -> FloatArray:
        """For each row j, the sum over the other rows k of ``w_jk drho_jk values[k]``."""
        before, after = self._both_sides(values)
        as_first = self.backward(self.derivatives * after)
        as_second = self.forward(_of_previous_row(self.derivatives * before))
        return weighted(as_first, self.weights[0]) + weighted(as_second, self.weights[1])

    def product_terms(self, values: FloatArray) -> FloatArray:
        """Terms for each row that add up to the sum of ``w_jk drho_jk values[j] values[k]``."""
        before, after = self._both_sides(values)
        return self.derivatives * before * after

    def expected_terms(self) -> tuple[FloatArray, FloatArray]:
        """Likewise for the sums of ``w_jk drho_jk rho_jk`` and of ``w_jk drho_jk ** 2``."""
        squared = self.squared()
        before, after = squared._both_sides(np.ones(len(self.neighbours)))
        own = squared.derivatives * before
        # The square of a sum has the square of each term, and twice the product of any two.
        earlier = squared.forward(_of_previous_row(own))
        squares = self.derivatives**2 * before + 2 * squared.derivatives * earlier
        return own * after, squares * after
