"""How a batch's R moves with the correlation's coefficients, as the Gaussian equations need it.

P is inv(R), and R_l is the derivative of R in coefficient l.
"""

from abc import ABC, abstractmethod
from collections.abc import Iterator
from functools import cached_property

import numpy as np

from gee3._engine.algebra.dense import DenseInverse, correlation_matrices
from gee3._engine.algebra.inverses import Inverse, NestedInverse
from gee3._engine.algebra.layout import pair_positions
from gee3._engine.algebra.segments import Run
from gee3._engine.equations.pairs import ListedPairs, NestedPairs, Pairs
from gee3._engine.equations.weights import weighted
from gee3._types import FloatArray


class Tangents(ABC):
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


class _Nested(Tangents):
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


def _with_previous(own: FloatArray, passed_on: FloatArray) -> FloatArray:
    """Add what each link gives to its second row to what it gives to its first."""
    total = own.copy()
    total[..., 1:] += passed_on[..., :-1]
    return total


class _Chain(Tangents):
    """P is tridiagonal, and each link between neighbours has a term of its own in everything."""

    def __init__(
        self, pairs: Pairs, inverse: Inverse, rho: FloatArray, jacobian: FloatArray
    ) -> None:
        super().__init__(pairs, inverse, rho, jacobian)
        self.links, self.slopes = pairs.on_neighbours(rho), pairs.on_neighbours(jacobian)
        self.gain = 1 / (1 - self.links**2)

    def by_resid(self, resid: FloatArray, solved: FloatArray) -> FloatArray:
        links, following = self.links, np.roll(resid, -1)
        slopes = weighted(
            weighted(self.slopes * self.gain**2, self.pairs.earlier), self.pairs.later
        )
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


class _Dense(Tangents):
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


def tangents_of(pairs: Pairs, inverse: Inverse, rho: FloatArray, jacobian: FloatArray) -> Tangents:
    """The tangents that suit the pairs."""
    if isinstance(pairs, NestedPairs):
        return _Nested(pairs, inverse, rho, jacobian)
    return (_Chain if pairs.chain else _Dense)(pairs, inverse, rho, jacobian)
