"""Normal variables for exchangeable and nested clusters, in memory linear in their size.

delta differs from pair to pair, but is a smooth function of the two rows' codes. So at each depth
it is ``f_j' S f_k`` for a few features f of the rows. The whole matrix is then a diagonal plus a
term of low rank for every group, and its root is built from the inside out.
"""

from typing import NamedTuple

import numpy as np
from scipy import linalg

from gee3._engine.algebra.nesting import NestedGroups
from gee3._planning.copula.latent import LatentCorrelation
from gee3._planning.copula.listed import Miss
from gee3._planning.copula.margins import chunks
from gee3._progress import progress
from gee3._types import FloatArray, IntArray

_LANDMARKS = 64
_MOST_FEATURES = 24
_TOLERANCE = 2e-5  # of delta; just above the error of the series
_FLOOR = 1e-6
_CHECKED_ROWS = 5000


def _landmarks(latent: LatentCorrelation, codes: IntArray) -> IntArray:
    """Kinds that are spread over all of them: each is the furthest from the earlier ones."""
    if len(codes) <= _LANDMARKS:
        return codes
    points = latent.head[:4, codes] / latent.head[0, codes]
    points[0] = np.log(latent.head[0, codes])
    chosen, distance = [int(points[0].argmin())], np.full(len(codes), np.inf)
    while len(chosen) < _LANDMARKS:
        distance = np.minimum(distance, np.square(points - points[:, chosen[-1:]]).sum(axis=0))
        chosen.append(int(distance.argmax()))
    return codes[np.unique(chosen)]


class Kernel:
    """delta at each depth for some codes, as ``features.T @ forms[depth] @ features``.

    The features are combinations of a few columns of the matrices of delta (Nystrom's method).
    """

    def __init__(self, latent: LatentCorrelation, codes: IntArray, rho: FloatArray) -> None:
        self.latent, self.rho = latent, rho
        marks = _landmarks(latent, codes)
        values, left, right = np.meshgrid(rho, marks, marks, indexing="ij")
        delta = latent.of_pearson(left.ravel(), right.ravel(), values.ravel())[0].reshape(
            values.shape
        )
        basis, factor, order = linalg.qr(np.hstack(list(delta)), mode="economic", pivoting=True)
        rank = int((np.abs(factor.diagonal()) > _TOLERANCE).sum())
        self.is_accurate = rank <= _MOST_FEATURES
        rank = min(rank, _MOST_FEATURES)
        self.forms = basis[:, :rank].T @ delta @ basis[:, :rank]
        self.factor = factor[:rank, :rank]
        self.columns = [
            (rho[place // len(marks)], marks[place % len(marks)]) for place in order[:rank]
        ]

    def features(self, codes: IntArray) -> FloatArray:
        """(features, len(codes))."""
        if not self.columns:
            return np.zeros((0, len(codes)))
        present, places = np.unique(codes, return_inverse=True)
        columns = [
            self.latent.of_pearson(
                present, np.full(len(present), mark), np.full(len(present), rho)
            )[0]
            for rho, mark in progress(self.columns, "Preparing to simulate")
        ]
        return linalg.solve_triangular(self.factor, np.array(columns), trans="T")[:, places]


class _Level(NamedTuple):
    """Matrices for each group, (groups, features, features).

    Let x have covariance M inside a group, and the score ``s = F inv(M) x``. Adding
    ``F' shift s`` to x adds ``F' added F`` to M, and the new score is ``onward @ s``.
    """

    shift: FloatArray
    onward: FloatArray
    added: FloatArray


def _level(information: FloatArray, rise: FloatArray) -> tuple[_Level, FloatArray]:
    """The level that adds `rise`, or as much as is valid; and the score's new covariance."""
    values, vectors = np.linalg.eigh(information)
    seen = values > 1e-13 * values[:, -1:]
    lengths = np.sqrt(np.where(seen, values, 1.0))
    root, inverse = vectors * (seen * lengths)[:, None], vectors * (seen / lengths)[:, None]
    growth, axes = np.linalg.eigh(root.mT @ rise @ root)
    growth = np.maximum(1 + growth, _FLOOR)[:, None]
    root, inverse = root @ axes, inverse @ axes
    level = _Level(
        (inverse * (np.sqrt(growth) - 1)) @ inverse.mT,
        (root / np.sqrt(growth)) @ inverse.mT,
        (inverse * (growth - 1)) @ inverse.mT,
    )
    return level, (root / growth) @ root.mT


class NestedBlock:
    """Clusters that fraction their correlation at each depth. `rows` is in the order of `tree`."""

    def __init__(self, kernel: Kernel, rows: IntArray, tree: NestedGroups) -> None:
        self.rows, self.tree = rows, tree
        self.codes = kernel.latent.margins.code[rows]
        self.features = features = kernel.features(self.codes)
        shared = np.einsum("fr,fr->r", kernel.forms[-1] @ features, features)
        self.own = np.maximum(1 - shared, _FLOOR)
        self.groups = [tree.per_row(k, np.arange(level.n)) for k, level in enumerate(tree.levels)]
        self.levels: list[_Level] = []
        if len(features):
            self._build(np.diff(kernel.forms, axis=0, prepend=0.0))
        everyone = np.arange(len(rows))
        self.sd = np.sqrt(self.own + self._covariance(everyone, everyone))
        self.miss = self._check(kernel)

    def _build(self, rises: FloatArray) -> None:
        levels, features = self.tree.levels, self.features
        information = np.array([levels[-1].sum(features * (row / self.own)) for row in features])
        for depth in reversed(range(len(levels))):
            level, onward = _level(information.transpose(2, 0, 1), rises[depth])
            self.levels.insert(0, level)
            if depth:
                information = levels[depth - 1].sum(np.ascontiguousarray(onward.transpose(1, 2, 0)))

    def _covariance(self, first: IntArray, second: IntArray) -> FloatArray:
        """What the levels add to the covariance of pairs of rows."""
        total = np.zeros(len(first))
        for part in chunks(len(first), len(self.features) ** 2):
            j, k = first[part], second[part]
            for level, group in zip(self.levels, self.groups, strict=False):
                pushed = np.einsum("pfg,gp->fp", level.added[group[j]], self.features[:, k])
                total[part] += (group[j] == group[k]) * (self.features[:, j] * pushed).sum(axis=0)
        return total

    def _check(self, kernel: Kernel) -> Miss:
        """The largest miss among pairs that are likely to have it, since all would be too many.

        Rows are paired with the most, the least and the next most skewed row of their groups.
        """
        latent, n_rows = kernel.latent, len(self.rows)
        skew = latent.head[min(1, len(latent.head) - 1), self.codes]
        spread = np.linspace(0, n_rows - 1, min(n_rows, _CHECKED_ROWS)).astype(np.intp)
        following = (spread + 1) % n_rows
        firsts, seconds = [], []
        for group in self.groups:
            order, counts = np.lexsort((skew, group)), np.bincount(group)
            least, most = order[counts.cumsum() - counts], order[counts.cumsum() - 1]
            firsts += [least, order[spread], spread, spread, spread]
            seconds += [
                most,
                order[following],
                least[group[spread]],
                most[group[spread]],
                following,
            ]
        first, second = np.concatenate(firsts), np.concatenate(seconds)
        depth = np.sum([group[first] == group[second] for group in self.groups], axis=0) - 1
        paired = (depth >= 0) & (first != second)
        first, second = first[paired], second[paired]
        delta = self._covariance(first, second) / (self.sd[first] * self.sd[second])
        reached = latent.to_pearson(self.codes[first], self.codes[second], delta)
        return Miss.largest(kernel.rho[depth[paired]], reached, self.rows[first])

    def correlate(self, noise: FloatArray) -> FloatArray:
        root, segments = np.sqrt(self.own), self.tree.levels
        values = noise * root
        if not self.levels:
            return values / self.sd
        # (draws, features, groups), here and below.
        score = np.stack([segments[-1].sum(noise * (row / root)) for row in self.features], axis=1)
        shifts = []
        for depth in reversed(range(len(segments))):
            level, by_group = self.levels[depth], score.transpose(2, 1, 0)
            shifts.append((level.shift @ by_group).transpose(2, 1, 0))
            if depth:
                score = segments[depth - 1].sum((level.onward @ by_group).transpose(2, 1, 0))
        total = shifts.pop()
        for outer in segments[:-1]:
            total = outer.spread(total) + shifts.pop()
        for place, row in enumerate(self.features):
            values += row * segments[-1].spread(total[:, place])
        return values / self.sd
