"""Degrees of freedom from the design: Bell and McCaffrey's (2002), and their joint form.

H_i is cluster i's leverage, as `Leverages` defines it, and Q is an orthonormal basis of q whitened
contrasts. Put ``F_i = H_i (I - H_i) ** -0.5 Q``, ``P_ii = Q' H_i Q``, and ``P_ij = F_i' F_j`` for
two different clusters. Then (Pustejovsky and Tipton 2018)

    nu = q (q + 1) / sum_ij (tr(P_ij) ** 2 + tr(P_ij P_ij)).

`planned_df` computes this as it stands. `DesignFreedom` gives the same number for many contrasts
and clusters, without a matrix for each cluster. The terms with i != j cost most, and are mostly
small. So if a caller wants only the lesser of nu and a `ceiling`, they are skipped wherever a bound
shows that nu is the greater.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from gee3._engine.algebra.leverage import FULL_LEVERAGE
from gee3._engine.algebra.linalg import block_diagonal
from gee3._engine.algebra.segments import Segments
from gee3._engine.covariance.leverages import Leverages, diagonal_blocks, whitener_of
from gee3._engine.equations.state import State
from gee3._engine.problem import Problem
from gee3._progress import progress
from gee3._types import BoolArray, Equation, FloatArray

_CHUNK_VALUES = 1 << 20
# The fast sums add the terms with i == j and subtract them again. Above this leverage those terms
# are so large that this would lose the rest, so such a cluster is paired with the others directly.
_HEAVY = 0.999
# Up to this many coefficients, a sum of fourth powers may be held as a matrix of their products.
_WIDEST_FORM = 40


def chunks(count: int, values_each: int) -> list[slice]:
    """Slices of `count` items, each of bounded memory."""
    step = max(1, _CHUNK_VALUES // values_each)
    return [slice(start, min(start + step, count)) for start in range(0, count, step)]


def _squares(rows: FloatArray) -> FloatArray:
    return (rows[:, :, None] * rows[:, None]).reshape(len(rows), -1)


def _quartic(form: FloatArray, rows: FloatArray) -> FloatArray:
    parts = (_squares(rows[at]) for at in chunks(len(rows), len(form)))
    return np.concatenate([np.einsum("ks,ks->k", part @ form, part) for part in parts])


def _form_is_cheaper(count: int, n: int, width: int, direct_cost: int) -> bool:
    """Whether to sum over the clusters once, for all contrasts, and not once for each."""
    return width <= _WIDEST_FORM and (count + 3 * n) * width**4 < count * direct_cost


def power_sums(influence: FloatArray, rows: FloatArray, power: int) -> FloatArray:
    """For each row, the sum of the third or fourth powers of ``influence @ row`` at unit length."""
    n, width = influence.shape
    by_form = _form_is_cheaper(len(rows), n, width, n * (width + 20))
    if by_form:  # orthonormal columns keep the sums from cancelling
        influence, triangle = np.linalg.qr(influence)
        rows = unit_rows(rows @ triangle.T)
        form = np.zeros((width**2, width ** (power - 2)))
        for at in chunks(n, width**2):
            squares = _squares(influence[at])
            form += squares.T @ (squares if power == 4 else influence[at])
        if power == 4:
            return _quartic(form, rows)
        cubes = (_squares(rows[at]) @ form * rows[at] for at in chunks(len(rows), width**2))
        return np.concatenate([part.sum(axis=1) for part in cubes])
    sums = np.empty(len(rows))
    for at in chunks(len(rows), n):
        units = unit_rows(rows[at] @ influence.T)
        squares = units * units
        sums[at] = np.einsum("kn,kn->k", squares, squares if power == 4 else units)
    return sums


def unit_rows(rows: FloatArray) -> FloatArray:
    """Each row at length 1, or 0."""
    lengths = np.sqrt(np.einsum("kp,kp->k", rows, rows))
    return rows / np.where(lengths > 0, lengths, 1.0)[:, None]


def _traces(matrices: FloatArray) -> FloatArray:
    """``tr(P) ** 2 + tr(P P)`` for each matrix."""
    return np.einsum("ijj->i", matrices) ** 2 + np.einsum("ijk,ikj->i", matrices, matrices)


def planned_df(
    problem: Problem, state: State, free: tuple[Equation, ...], rows: FloatArray, copies: FloatArray
) -> float:
    """nu for a study that has `copies` of each of the problem's clusters, which need not be whole.

    `rows` are the contrasts, in the engine's coordinates. It is 0 if a cluster has full leverage.
    """
    blocks, copies = problem.per_cluster(diagonal_blocks, state, free), np.asarray(copies, float)
    whitener = whitener_of(np.tensordot(copies, blocks, 1))
    leverages = whitener @ blocks[copies > 0] @ whitener.T
    values, vectors = np.linalg.eigh(leverages)
    if values.max() > 1 - FULL_LEVERAGE:
        return 0.0
    axes, lengths, _ = np.linalg.svd(unit_rows(rows @ whitener.T).T, full_matrices=False)
    basis, copies = axes[:, lengths > FULL_LEVERAGE], copies[copies > 0]
    inflated = (vectors * (values / np.sqrt(1 - values))[:, None]) @ vectors.mT @ basis  # F_i
    moments = np.einsum("i,ija,ikb->jakb", copies, inflated, inflated, optimize=True)
    every_pair = (moments * (moments + moments.swapaxes(1, 3))).sum()
    # A cluster's pair with itself has P_ii in the place of F_i' F_i. With less than one copy of a
    # cluster, the pairs that remain could add up to less than 0.
    between = max(every_pair - copies @ _traces(inflated.mT @ inflated), 0.0)
    q = basis.shape[1]
    return float(q * (q + 1) / (between + copies @ _traces(basis.T @ leverages @ basis)))


@dataclass(frozen=True, eq=False)
class DesignFreedom:
    """The leverages of the coefficients that some contrasts involve.

    roots : (width, directions), with H_i the product of cluster i's columns and their transpose.
    """

    whitener: FloatArray
    roots: FloatArray
    values: FloatArray
    clusters: Segments

    @classmethod
    def of(cls, blocks: list[Leverages]) -> "DesignFreedom":
        if len(blocks) == 1:
            block = blocks[0]
            return cls(block.whitener, block.roots.T, block.values, Segments(block.ranks))
        whitener = block_diagonal([block.whitener for block in blocks])
        clusters = Segments(np.sum([block.ranks for block in blocks], axis=0))
        roots, values = np.zeros((clusters.total, len(whitener))), np.empty(clusters.total)
        starts, column = clusters.starts, 0
        for block in blocks:
            places = Segments(block.ranks).ranges(starts)
            roots[places, column : (column := column + len(block.whitener))] = block.roots
            values[places], starts = block.values, starts + block.ranks
        return cls(whitener, roots.T, values, clusters)

    @cached_property
    def _inflation(self) -> FloatArray:
        return 1 / (1 - self.values)

    @cached_property
    def _heavy(self) -> BoolArray:
        return np.maximum.reduceat(self.values, self.clusters.starts) > _HEAVY

    @cached_property
    def _total_leverage(self) -> float:
        """The largest eigenvalue of the sum of H_i, which only clipping moves from 1."""
        return float(np.linalg.eigvalsh(self.roots @ self.roots.T)[-1])

    def _bound_between(self, squares: FloatArray) -> FloatArray:
        """Cauchy and Schwarz's bound on half the terms with i != j, given ``(Q' roots) ** 2``."""
        inflated = squares * self._inflation
        largest = self.clusters.sum(inflated).max(axis=-1)
        return self._total_leverage * largest * (inflated @ self.values)

    def _parts(self, values_each: int) -> Iterator[tuple[slice, Segments]]:
        """Some clusters at a time: their directions, and how those are grouped."""
        for at in chunks(self.clusters.n, values_each):
            part, start = Segments(self.clusters.sizes[at]), self.clusters.starts[at.start]
            yield slice(start, start + part.total), part

    def _form(self) -> FloatArray:
        """Half the whole sum for one contrast c, as a quadratic form in ``c c'``."""
        width = len(self.roots)
        form, between = np.zeros((2, width**2, width**2))
        for at, part in self._parts(width**2):
            roots, inflation = self.roots[:, at], self._inflation[at]
            own, adjusted, square = (
                part.cross(roots * factor, roots).reshape(part.n, -1)
                for factor in (1.0, np.sqrt(inflation), inflation * self.values[at])
            )
            form += own.T @ own - square.T @ square
            between += adjusted.T @ adjusted
        between = between.reshape((width,) * 4).swapaxes(1, 2).reshape(form.shape)
        return form + between.T @ between

    def _between_each(self, projected: FloatArray) -> FloatArray:
        """The sum of ``P_ij ** 2`` over i != j, for each row of ``Q' roots``."""
        n, width = self.clusters.n, len(self.roots)
        paired = self._heavy | (n <= width)
        sums, first = np.empty(len(projected)), np.flatnonzero(paired)
        for at in chunks(len(projected), n * width):
            inflated = projected[at] * np.sqrt(self._inflation)
            vectors = self.clusters.cross(inflated, self.roots).swapaxes(0, 1)
            products = vectors[:, first] @ vectors.mT
            products[:, np.arange(len(first)), first] = 0.0
            sums[at] = (products**2).sum(axis=1) @ (2.0 - paired)
            if len(first) < n:
                vectors[:, first] = 0.0
                sums[at] += ((vectors.mT @ vectors) ** 2).sum(axis=(1, 2))
                sums[at] -= (np.einsum("knp,knp->kn", vectors, vectors) ** 2).sum(axis=1)
        return sums

    def each(self, rows: FloatArray, ceiling: FloatArray) -> FloatArray:
        """For each contrast, which is not 0, the lesser of its degrees of freedom and a ceiling."""
        rows, (width, directions) = unit_rows(rows @ self.whitener.T), self.roots.shape
        cost = directions * (width + 20)
        if _form_is_cheaper(len(rows), self.clusters.n, width, cost) and not self._heavy.any():
            return np.minimum(ceiling, 1 / _quartic(self._form(), rows))
        df = ceiling.copy()
        for at in progress(chunks(len(rows), directions), "Degrees of freedom"):
            projected = rows[at] @ self.roots
            squares = projected * projected
            own = (self.clusters.sum(squares) ** 2).sum(axis=1)
            open_ = np.flatnonzero(own + self._bound_between(squares) > 1 / ceiling[at])
            exact = 1 / (own[open_] + self._between_each(projected[open_]))
            df[at][open_] = np.minimum(df[at][open_], exact)
        return df

    def _between_paired(self, inflated: FloatArray, paired: BoolArray) -> float:
        """The terms with i != j of which at least one is `paired`, one cluster i at a time."""
        total, clusters = 0.0, self.clusters
        for i in progress(np.flatnonzero(paired).tolist(), "Degrees of freedom"):
            own = slice(clusters.starts[i], clusters.starts[i] + clusters.sizes[i])
            overlaps = self.roots[:, own].T @ self.roots, inflated[:, own].T @ inflated
            terms = _traces(clusters.cross(*overlaps))
            terms[i] = 0.0
            total += terms @ (2.0 - paired)
        return total

    def _between_summed(self, inflated: FloatArray) -> float:
        """The terms with i != j, from the sum of ``vec(F_i) vec(F_i)'``, some rows at a time."""
        total, width, q = 0.0, len(self.roots), len(inflated)
        for some in chunks(width, width * q * q):
            moments = np.zeros(((some.stop - some.start) * q, width * q))
            for at, part in self._parts(width * q):
                vectors = part.cross(self.roots[:, at], inflated[:, at])
                moments += vectors[:, some].reshape(part.n, -1).T @ vectors.reshape(part.n, -1)
                if not some.start:
                    total -= _traces(vectors.mT @ vectors).sum()
            entries = moments.reshape(-1, q, width, q)
            total += (entries * (entries + entries.swapaxes(1, 3))).sum()
        return total

    def _own_joint(self, projected: FloatArray) -> float:
        """The terms with i == j, in the smaller of a cluster's rank and the contrasts."""
        total = 0.0
        for run in self.clusters.runs:
            stack = run.stack(projected).swapaxes(0, 1)
            total += _traces(
                stack.mT @ stack if run.size < len(projected) else stack @ stack.mT
            ).sum()
        return total

    def joint(self, rows: FloatArray, ceiling: float) -> float:
        """As `each`, for one test of independent contrasts."""
        q, (width, directions), n = len(rows), self.roots.shape, self.clusters.n
        projected = np.linalg.qr(self.whitener @ rows.T)[0].T @ self.roots
        own = self._own_joint(projected)
        bound = 2 * self._bound_between(np.einsum("qr,qr->r", projected, projected))
        if own + bound <= q * (q + 1) / ceiling:
            return ceiling
        inflated = projected * np.sqrt(self._inflation)
        pairs_are_cheaper = directions**2 * (width + q) + 1e6 * n < n * (width * q) ** 2
        paired = self._heavy | pairs_are_cheaper
        between = self._between_paired(inflated, paired)
        if not paired.all():
            between += self._between_summed(inflated * self.clusters.spread(~paired))
        return min(ceiling, q * (q + 1) / (own + between))
