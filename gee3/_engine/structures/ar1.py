"""AR(1)."""

from functools import cached_property

import numpy as np
from scipy.linalg import lapack

from gee3._engine.algebra.linalg import Indefinite
from gee3._engine.algebra.segments import Segments
from gee3._engine.algebra.weights import weighted
from gee3._engine.structures.base import SINGULAR, UNREPAIRED, Derivatives, Inverse, Pairs, Repairs
from gee3._types import FloatArray


class AR1Inverse(Inverse):
    """R of a first-order autoregression, whose inverse is tridiagonal.

    links : (rows,), each row's correlation with the next, and 0 on a cluster's last row.
    """

    def __init__(self, clusters: Segments, links: FloatArray, floor: float = 0.0) -> None:
        indefinite = np.abs(links) >= 1 - SINGULAR
        if floor > 0:
            # No eigenvalue is below (1 - a) / (1 + a), with a the largest link.
            limit = (1 - floor) / (1 + floor)
            counts = clusters.sum(np.array([np.abs(links) > limit, indefinite], dtype=float))
            self.repairs = Repairs(*np.count_nonzero(counts, axis=1).tolist())
            self.repaired = counts[0] > 0
            links = links.clip(-limit, limit)
        elif indefinite.any() and floor != UNREPAIRED:
            raise Indefinite
        self.clusters, self.innovations = clusters, 1 - links[:-1] ** 2
        self.neighbour = links[:-1] / self.innovations
        self.own = np.ones(len(links))
        self.own[1:] /= self.innovations
        self.own[:-1] += links[:-1] * self.neighbour

    def solve(self, values: FloatArray) -> FloatArray:
        solved = values * self.own
        solved[:, 1:] -= values[:, :-1] * self.neighbour
        solved[:, :-1] -= values[:, 1:] * self.neighbour
        return solved

    def diagonal(self) -> FloatArray:
        return self.own

    def log_dets(self) -> FloatArray:
        return self.clusters.sum(np.append(np.log(self.innovations), 0.0))


def _with_previous(own: FloatArray, passed_on: FloatArray) -> FloatArray:
    """Add what each link gives to its second row to what it gives to its first."""
    total = own.copy()
    total[..., 1:] += passed_on[..., :-1]
    return total


class _Chain(Derivatives):
    """P is tridiagonal, and each link between neighbours has a term of its own in everything."""

    def __init__(
        self, pairs: Pairs, inverse: Inverse, rho: FloatArray, jacobian: FloatArray
    ) -> None:
        super().__init__(pairs, inverse, rho, jacobian)
        self.links, self.slopes = pairs.on_neighbours(rho), pairs.on_neighbours(jacobian)
        self.gain = 1 / (1 - self.links**2)

    def by_resid(self, resid: FloatArray, solved: FloatArray) -> FloatArray:
        links, following = self.links, np.roll(resid, -1)
        slopes = weighted(weighted(self.slopes * self.gain**2, self.pairs.first), self.pairs.second)
        near, far = 2 * links, 1 + links**2
        return _with_previous(
            slopes * (far * following - near * resid), slopes * (far * resid - near * following)
        )

    def quadratic(self, resid: FloatArray, solved: FloatArray) -> FloatArray:
        return self.by_resid(resid, solved) @ resid

    @cached_property
    def diagonals(self) -> FloatArray:
        terms = self.slopes * (-self.links * self.gain)
        return _with_previous(terms, terms)

    def entrywise(self, values: FloatArray) -> FloatArray:
        flow = (values - np.roll(values, -1, axis=-1)) * (self.gain - 1)
        return values + _with_previous(flow, -flow)

    def _curved(self) -> FloatArray:
        return self.slopes * (2 * (1 + self.links**2) * self.gain**2)

    def cluster_products(self) -> FloatArray:
        return self.clusters.cross(self._curved(), self.slopes)

    def products(self, weights: FloatArray | None) -> FloatArray:
        by_row = None if weights is None else self.clusters.spread(weights)
        return weighted(self._curved(), by_row) @ self.slopes.T


class Recurrence:
    """Sums along a chain, in which a value is multiplied by each link that it crosses."""

    def __init__(self, links: FloatArray) -> None:
        self.matrix = np.empty((2, len(links)), order="F")  # LAPACK skips the unit diagonal
        np.negative(links, out=self.matrix[1])

    def _solve(self, values: FloatArray, trans: str) -> FloatArray:
        columns = np.atleast_2d(values).T
        solved = lapack.dtbtrs(self.matrix, columns, uplo="L", trans=trans, diag="U")[0]
        return solved.T.reshape(values.shape)

    def forward(self, values: FloatArray) -> FloatArray:
        """Each row's own value, and what reaches it from earlier rows."""
        return self._solve(values, "N")

    def backward(self, values: FloatArray) -> FloatArray:
        """Each row's own value, and what reaches it from later rows."""
        return self._solve(values, "T")


Sides = tuple[FloatArray | None, FloatArray | None]


def _preceding(values: FloatArray) -> FloatArray:
    return np.roll(values, 1, axis=-1)


class AR1Series:
    """`links` are 0 on a cluster's last row. `slopes` are their derivatives in one direction.

    `sides` are the weights of a pair's earlier and later row.
    """

    def __init__(self, links: FloatArray, slopes: FloatArray, sides: Sides = (None, None)) -> None:
        self.links, self.slopes, self.sides = links, slopes, sides
        self.recurrence = Recurrence(links)

    def squared(self) -> "AR1Series":
        """The chain of the squared correlations, with half its true slopes: rho times drho."""
        return AR1Series(self.links**2, self.links * self.slopes, self.sides)

    def times(self, values: FloatArray) -> FloatArray:
        """``values @ R``, without weights."""
        return self.recurrence.forward(values) + self.recurrence.backward(values) - values

    def reach(self, values: FloatArray) -> tuple[FloatArray, FloatArray]:
        """The weighted values that reach each link from the left, and from the right."""
        earlier, later = (weighted(values, side) for side in self.sides)
        return self.recurrence.forward(earlier), np.roll(self.recurrence.backward(later), -1)

    def partner_sums(self, values: FloatArray) -> FloatArray:
        """For each row j, the sum over its partners k of ``w_jk drho_jk values[k]``."""
        left, right = self.reach(values)
        as_first = self.recurrence.backward(self.slopes * right)
        as_second = self.recurrence.forward(_preceding(self.slopes * left))
        return weighted(as_first, self.sides[0]) + weighted(as_second, self.sides[1])

    def product_terms(self, values: FloatArray) -> FloatArray:
        """Each link's term of the sum of ``w_jk drho_jk values[j] values[k]``."""
        left, right = self.reach(values)
        return self.slopes * left * right

    def expected_terms(self) -> tuple[FloatArray, FloatArray]:
        """Each link's terms of the sums of ``w_jk drho_jk rho_jk`` and of ``w_jk drho_jk ** 2``."""
        squared = self.squared()
        left, right = squared.reach(np.ones(len(self.links)))
        own = squared.slopes * left
        # The square of a derivative has a term for each link, and two for each two links.
        earlier = squared.recurrence.forward(_preceding(own))
        return own * right, (self.slopes**2 * left + 2 * squared.slopes * earlier) * right
