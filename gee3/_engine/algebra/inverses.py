"""Inverses of the correlation matrices of a batch that cost time linear in a cluster's size."""

from typing import NamedTuple

import numpy as np

from gee3._engine.algebra.linalg import inner, squares
from gee3._engine.algebra.segments import Segments
from gee3._engine.algebra.signals import Indefinite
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


class Tree:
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

    def __init__(self, tree: Tree, rho: FloatArray, floor: float = 0.0) -> None:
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


class ChainInverse(Inverse):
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


class WorkingCorrelation(NamedTuple):
    """A fixed correlation for the second or third equation: exchangeable, or AR(1) by position."""

    rho: float
    chain: bool

    def inverse(self, groups: Segments) -> Inverse:
        if not self.chain:
            return NestedInverse(Tree([groups]), np.full((1, groups.n), self.rho))
        links = np.full(groups.total, self.rho)
        links[groups.starts - 1] = 0.0
        return ChainInverse(groups, links)
