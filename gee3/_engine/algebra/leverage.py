"""Each cluster's contribution S_i to the slope matrix, and its leverage ``H_i = S_i inv(S)``.

The S_i of a cluster of m rows has a rank of about m. So it is held as a product of two factors,
and everything here works with matrices whose size is the lesser of m and the number of
coefficients.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from gee3._engine.algebra.linalg import unit_scale
from gee3._engine.algebra.segments import Run, Segments
from gee3._types import BoolArray, FloatArray

# A cluster with an eigenvalue of its leverage this close to 1 decides some coefficient alone.
FULL_LEVERAGE = 1e-9
# Below this norm of the leverage, a power series is cheaper than inverting.
_SMALL_LEVERAGE = 0.1
# Up to this many coefficients, or this many operations, whole blocks are faster than factors.
_NARROW, _LITTLE_WORK = 12, 1 << 21
# The clusters are taken in pieces whose factors hold about this many numbers.
_PIECE_VALUES = 1 << 19


class SlopeColumns(NamedTuple):
    """The block ``[rows, at]`` of each cluster's S_i. Above and below it, those columns are 0.

    It is held in one of three ways.

    1. With `right`: it is the sum over the cluster's rows of `left` (height, rows) times `right`
       (width, rows). If `units` is given, the sum is over its segments, such as a cluster's pairs,
       and not over rows. Clusters of one size must have equally many units.
    2. With `cells` (P, Q): it is ``P diag(w_i) Q'``, and `left` (clusters, cells) holds the w_i.
    3. With neither: `left` is the block itself, (clusters, height, width).
    """

    rows: slice
    at: slice
    left: FloatArray
    right: FloatArray | None = None
    units: Segments | None = None
    cells: tuple[FloatArray, FloatArray] | None = None

    @property
    def width(self) -> int:
        return self.at.stop - self.at.start

    def blocks(self, left: FloatArray) -> FloatArray:
        """Without `right`: (clusters, height, width), from some clusters' part of `left`."""
        if self.cells is None:
            return left
        return stacked_product(self.cells[0] * left[:, None], self.cells[1].T)

    def dense(self, clusters: Segments) -> "SlopeColumns":
        """The same column without `right`."""
        if self.right is None:
            return self
        return SlopeColumns(
            self.rows, self.at, (self.units or clusters).cross(self.left, self.right)
        )

    def summed(self, run: Run) -> Run:
        """The rows, or else the units, of a run of clusters of one size."""
        if self.units is None:
            return run
        size, first = self.units.sizes[run.groups.start], self.units.starts[run.groups.start]
        return Run(size, run.n, slice(first, first + size * run.n), run.groups)

    def rank(self, run: Run) -> int:
        return self.width if self.right is None else min(self.width, self.summed(run).size)

    def total(self) -> FloatArray:
        """The sum over the clusters."""
        if self.right is None:
            return self.blocks(self.left.sum(axis=0, keepdims=True))[0]
        return self.left @ self.right.T


class SlopeFactors(NamedTuple):
    """A `SlopeColumns` of some clusters as ``left.mT @ right``, both (clusters, rank, ...).

    Without `right`, the rank is the width and `right` the identity.
    """

    rows: slice
    at: slice
    left: FloatArray
    right: FloatArray | None

    @property
    def diagonal_left(self) -> FloatArray:
        """The part of `left` that makes the block ``[at, at]``."""
        return self.left[..., self.at.start - self.rows.start : self.at.stop - self.rows.start]


def _factors(column: SlopeColumns, run: Run) -> SlopeFactors:
    rows, at = column.rows, column.at
    if column.right is None:
        return SlopeFactors(rows, at, column.blocks(column.left[run.groups]).mT, None)
    run = column.summed(run)
    left, right = (run.stack(side).transpose(1, 2, 0) for side in (column.left, column.right))
    if run.size < column.width:
        return SlopeFactors(rows, at, left, right)
    return SlopeFactors(rows, at, right.mT @ left, None)


def _split(run: Run, most: int) -> Iterator[Run]:
    for first in range(0, run.n, most):
        n = min(most, run.n - first)
        row, group = run.rows.start + first * run.size, run.groups.start + first
        yield Run(run.size, n, slice(row, row + n * run.size), slice(group, group + n))


def pieces(
    columns: list[SlopeColumns], clusters: Segments
) -> Iterator[tuple[slice, list[SlopeFactors]]]:
    """Consecutive clusters of one rank, few enough to bound the memory, and their factors."""
    size = columns[-1].at.stop
    widest = max((column.width for column in columns if column.right is not None), default=0)
    if widest <= _NARROW or clusters.n * size**3 <= _LITTLE_WORK:
        columns = [column.dense(clusters) for column in columns]
        clusters = Segments(np.ones(clusters.n, dtype=np.intp))
    for run in clusters.runs:
        rank = sum(column.rank(run) for column in columns)
        for part in _split(run, max(1, _PIECE_VALUES // max(rank * size, 1))):
            yield part.groups, [_factors(column, part) for column in columns]


def stacked_product(stack: FloatArray, matrix: FloatArray) -> FloatArray:
    """``stack @ matrix`` in one call of BLAS, where NumPy would make one for each cluster."""
    n, rank, width = stack.shape
    return (stack.reshape(n * rank, width) @ matrix).reshape(n, rank, matrix.shape[1])


def _times(matrices: FloatArray, vectors: FloatArray) -> FloatArray:
    return (matrices @ vectors[..., None])[..., 0]


def _inverse_root(matrices: FloatArray) -> FloatArray:
    """Principal inverse square roots, by the product form of Denman and Beavers' iteration.

    The matrices are not symmetric and may be defective, which rules out eigenvectors.
    """
    identity = np.eye(matrices.shape[-1])
    product, root = matrices, np.broadcast_to(identity, matrices.shape)
    for _ in range(60):
        inverse = np.linalg.inv(product)
        root = root @ (identity + inverse) / 2
        product = (identity + (product + inverse) / 2) / 2
        unsettled = ~(np.abs(product - identity).max(axis=(1, 2)) < 1e-13)
        if not unsettled.any():
            break
    return np.where(unsettled[:, None, None], np.nan, root)


def _is_regular(rests: FloatArray) -> BoolArray:
    return np.abs(np.linalg.eigvals(rests)).min(axis=-1, initial=1.0) > FULL_LEVERAGE


def _null_projector(rest: FloatArray) -> FloatArray:
    """Onto the eigenvectors of a singular I - H whose eigenvalue is 0, along the others."""
    left, values, right = np.linalg.svd(rest)
    null = max(int((np.abs(np.linalg.eigvals(rest)) <= FULL_LEVERAGE).sum()), 1)
    left, right = left[:, len(values) - null :].T, right[len(values) - null :].T
    return right @ np.linalg.pinv(left @ right) @ left


def _large_excess(rest: FloatArray, vectors: FloatArray, power: float, needed: slice) -> FloatArray:
    """`_excess` for ``rest = I - H``, by solving. Its block `needed` must be regular."""
    identity, exists = np.eye(rest.shape[1]), _is_regular(rest)
    for k in np.flatnonzero(~exists):
        if _is_regular(rest[k, needed, needed]):  # the generalised inverse
            projector = _null_projector(rest[k])
            rest[k] += projector
            vectors[k] -= projector @ vectors[k]
            exists[k] = _is_regular(rest[k])
    rest[~exists] = identity
    if power != 1:
        root = _inverse_root(rest)
        exists &= ~np.isnan(root[:, 0, 0])
        root[~exists] = identity
        rest, vectors = identity + root, _times(root, _times(root, vectors))
    return np.where(exists[:, None], np.linalg.solve(rest, vectors[..., None])[..., 0], np.nan)


def _excess(leverage: FloatArray, vectors: FloatArray, power: float, needed: slice) -> FloatArray:
    """``g(H) @ vectors``, where g is defined by ``(1 - h) ** -power = 1 + h g(h)``.

    For a small H, g is summed as the binomial series.
    """
    norms = np.abs(leverage).sum(axis=2).max(axis=1)
    large = norms > _SMALL_LEVERAGE
    term = vectors * (power * ~large[:, None])
    excess = term.copy()
    largest_small = max(norms[~large].max(initial=0.0), 1e-16)
    for k in range(1, int(np.log(1e-16) / np.log(largest_small)) + 1):
        term = _times(leverage, term) * ((k + power) / (k + 1))
        excess += term
    if large.any():
        rest = np.eye(leverage.shape[1]) - leverage[large]
        excess[large] = _large_excess(rest, vectors[large], power, needed)
    return excess


def _undo_piece(
    factors: list[SlopeFactors],
    scores: FloatArray,
    bread: FloatArray,
    power: float,
    n_regular: int | None,
) -> FloatArray:
    """With ``H_i = A B``, the result is ``U + A g(B A) B U``, where B A is a small matrix."""
    units = unit_scale(bread)
    rank = sum(part.left.shape[1] for part in factors)
    lefts, rights = np.zeros((2, len(scores), rank, len(bread)))
    first = 0
    for part in factors:
        among = slice(first, first := first + part.left.shape[1])
        if part.right is None:  # these axes are coefficients, whose units would spoil the norms
            lefts[:, among, part.rows] = part.left / units[part.at, None]
            rights[:, among] = bread[part.at] * units[part.at, None]
        else:
            lefts[:, among, part.rows] = part.left
            rights[:, among] = stacked_product(part.right, bread[part.at])
    needed = slice(sum(part.left.shape[1] for part in factors[:n_regular]))
    excess = _excess(rights @ lefts.mT, _times(rights, scores), power, needed)
    return scores + _times(lefts.mT, excess)


def undo_leverage(
    columns: list[SlopeColumns],
    clusters: Segments,
    scores: FloatArray,
    bread: FloatArray,
    power: float,
    n_regular: int | None = None,
) -> FloatArray:
    """``(I - S_i bread) ** -power @ U_i``, for a power of 1 or 1/2; NaN if that does not exist.

    I - H_i must be regular in the first `n_regular` blocks of coefficients; by default, in all.
    In the others, a direction of leverage 1 stays uncorrected: the generalised inverse.
    """
    parts = pieces(columns, clusters)
    return np.concatenate(
        [_undo_piece(of, scores[at], bread, power, n_regular) for at, of in parts]
    )


def diagonals(
    columns: list[SlopeColumns], clusters: Segments, before: FloatArray | None, after: FloatArray
) -> FloatArray:
    """(clusters, size): the diagonal of ``before @ S_i @ after``. None stands for the identity."""
    diagonal = np.zeros((clusters.n, after.shape[1]))
    for groups, factors in pieces(columns, clusters):
        for rows, at, left, right in factors:
            if before is not None:
                left, rows = stacked_product(left, before[:, rows].T), slice(None)
            far = after[at, rows] if right is None else stacked_product(right, after[at, rows])
            diagonal[groups, rows] += (left * far).sum(axis=1)
    return diagonal


def leverage_roots(part: SlopeFactors, whitener: FloatArray) -> tuple[FloatArray, FloatArray]:
    """The symmetric part of a diagonal block, whitened on both sides, as ``roots.mT @ roots``.

    Returns the roots (clusters, rank, width), whose rows are orthogonal, and their squared
    lengths: the eigenvalues, clipped to [0, 1).
    """
    left, rank = stacked_product(part.diagonal_left, whitener.T), part.left.shape[1]
    if part.right is None:
        axes, core = None, whitener @ left
    else:
        both = np.concatenate([left, stacked_product(part.right, whitener.T)], axis=1)
        axes, triangle = np.linalg.qr(both.mT)
        core = triangle[..., :rank] @ triangle[..., rank:].mT
    values, vectors = np.linalg.eigh((core + core.mT) / 2)
    # The symmetric part of a matrix has no more positive eigenvalues than the matrix has rank.
    values, roots = values[:, -rank:].clip(0, 1 - FULL_LEVERAGE), vectors.mT[:, -rank:]
    roots = roots * np.sqrt(values)[..., None]
    return roots if axes is None else roots @ axes.mT, values
