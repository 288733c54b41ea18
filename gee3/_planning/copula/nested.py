"""Normal variables for clusters of kinds in nested groups, at a cost linear in their size.

The method is gee3's own. A pair's rho depends only on its two kinds and on the depth of its deepest
common group. Its delta also depends on the two rows' margins, but smoothly. So a few features f of
each row describe it:

    delta_jk = f_j' S_d f_k,    for rows j and k whose deepest common group has the depth d

The matrix of all delta is then a diagonal, plus ``F' (S_d - S_(d-1)) F`` for every group, with F
the features of the group's rows. Its root is built one group at a time, from the inside out.
Exchangeable and nested correlations are the case of one kind.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from scipy import linalg

from gee3._engine.algebra.nesting import NestedGroups
from gee3._planning.copula.latent import LatentCorrelation
from gee3._planning.copula.listed import Miss
from gee3._planning.copula.margins import chunks
from gee3._progress import progress
from gee3._types import FloatArray, IntArray

# delta is computed exactly among this many margins, which are divided among the kinds.
_LANDMARKS = 64
_FEWEST_LANDMARKS = 16
_MOST_FEATURES = 24  # for each kind
_TOLERANCE = 2e-5  # of delta; just above the error of the Hermite series
# The least variance that is left in any direction when the matrix is not positive definite.
_FLOOR = 1e-6
_CHECKED_ROWS = 5000

# From the model's values for some pairs, and the codes of their two margins, to their rho.
ToPearson = Callable[[FloatArray, IntArray, IntArray], FloatArray]


def _landmarks(latent: LatentCorrelation, codes: IntArray, count: int) -> IntArray:
    """Up to `count` of some margins, spread out: each is the furthest from the earlier ones."""
    if len(codes) <= count:
        return codes
    points = latent.head[:4, codes] / latent.head[0, codes]
    points[0] = np.log(latent.head[0, codes])
    chosen, distance = [int(points[0].argmin())], np.full(len(codes), np.inf)
    while len(chosen) < count:
        distance = np.minimum(distance, np.square(points - points[:, chosen[-1:]]).sum(axis=0))
        chosen.append(int(distance.argmax()))
    return codes[np.unique(chosen)]


class Kernel:
    """The features f and the matrices S_d, which are its `forms`, for the rows of some clusters.

    A row's features combine its delta with a few landmarks, as in Nystrom's method. A QR
    decomposition with pivoting picks those. Each kind has features of its own, which are 0 in the
    rows of the other kinds.

    tables : (depths, kinds, kinds), the model's correlations or odds ratios.
    kinds, codes : the kind and the margin of each row.
    is_accurate : whether the features that are allowed reach the tolerance.
    """

    def __init__(
        self,
        latent: LatentCorrelation,
        tables: FloatArray,
        kinds: IntArray,
        codes: IntArray,
        to_pearson: ToPearson = lambda values, first, second: values,
    ) -> None:
        self.latent, self.tables, self.to_pearson = latent, tables, to_pearson
        self.present = np.unique(kinds)
        count = max(_LANDMARKS // len(self.present), _FEWEST_LANDMARKS)
        marks = [_landmarks(latent, np.unique(codes[kinds == k]), count) for k in self.present]
        kind, code = self.present.repeat([len(own) for own in marks]), np.concatenate(marks)
        depth, left, right = np.indices((len(tables), len(code), len(code))).reshape(3, -1)
        delta = self._delta(depth, kind[left], kind[right], code[left], code[right])
        delta = delta.reshape(len(tables), len(code), len(code))

        self.is_accurate, bases, columns = True, [], np.hstack(list(delta))
        self._pivots: list[tuple[FloatArray, list[tuple[int, int, int]]]] = []
        for k in self.present:
            basis, factor, order = linalg.qr(columns[kind == k], mode="economic", pivoting=True)
            rank = int((np.abs(factor.diagonal()) > _TOLERANCE).sum())
            self.is_accurate &= rank <= _MOST_FEATURES
            rank = min(rank, _MOST_FEATURES)
            depths, places = np.divmod(order[:rank], len(code))
            partners = list(zip(depths, kind[places], code[places], strict=True))
            self._pivots.append((factor[:rank, :rank], partners))
            bases.append(basis[:, :rank])
        basis = linalg.block_diag(*bases)
        self.forms = basis.T @ delta @ basis

    def wanted(self, depth: Any, kind: Any, other: Any, first: Any, second: Any) -> FloatArray:
        """The rho of some pairs, from their depths, their two kinds and their two margins."""
        return self.to_pearson(self.tables[depth, kind, other], first, second)

    def _delta(self, *pairs: Any) -> FloatArray:
        """Takes the arguments of `wanted`, or anything that broadcasts to them."""
        *_, first, second = arrays = np.broadcast_arrays(*pairs)
        return self.latent.of_pearson(first, second, self.wanted(*arrays))[0]

    def features(self, kinds: IntArray, codes: IntArray) -> FloatArray:
        """(features, rows)."""
        features, done = np.zeros((self.forms.shape[1], len(codes))), 0
        for k, (factor, partners) in zip(self.present, self._pivots, strict=True):
            if not partners:
                continue
            margins, places = np.unique(codes[kinds == k], return_inverse=True)
            deltas = [
                self._delta(depth, k, kind, margins, code)
                for depth, kind, code in progress(partners, "Preparing to simulate")
            ]
            own = linalg.solve_triangular(factor, np.array(deltas), trans="T")
            features[done : (done := done + len(own)), kinds == k] = own[:, places]
        return features


class _Level(NamedTuple):
    """How the groups at one depth add their term. Each field is (groups, features, features).

    Let a group's rows x have the covariance M so far, and let ``s = F inv(M) x``. Adding
    ``F' update s`` to x adds ``F' added F`` to M. The s of the new x and M is ``onward @ s``.
    """

    update: FloatArray
    onward: FloatArray
    added: FloatArray


def _level(information: FloatArray, rise: FloatArray) -> tuple[_Level, FloatArray]:
    """The level that adds `rise`, which is ``S_d - S_(d-1)``; and the covariance of the new s.

    `information` is ``F inv(M) F'``, the covariance of s. In coordinates where that is the identity
    and `rise` is diagonal, each direction's variance is multiplied by its `growth`. One that would
    turn negative stays at the floor, and some correlations are then missed.
    """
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
    """Clusters that have one `Kernel`. `rows` and their `kinds` are in the order of `nesting`."""

    def __init__(
        self, kernel: Kernel, rows: IntArray, kinds: IntArray, nesting: NestedGroups
    ) -> None:
        self.rows, self.kinds, self.nesting = rows, kinds, nesting
        self.codes = kernel.latent.margins.code[rows]
        self.features = features = kernel.features(kinds, self.codes)
        shared = np.einsum("fr,fr->r", kernel.forms[-1] @ features, features)
        # Each row's own variance, which is the diagonal of the matrix.
        self.own = np.maximum(1 - shared, _FLOOR)
        self.groups = [
            nesting.per_row(k, np.arange(level.n)) for k, level in enumerate(nesting.levels)
        ]
        self.levels: list[_Level] = []
        if len(features):
            self._build(np.diff(kernel.forms, axis=0, prepend=0.0))
        everyone = np.arange(len(rows))
        self.sd = np.sqrt(self.own + self._covariance(everyone, everyone))
        self.miss = self._check(kernel)

    def _build(self, rises: FloatArray) -> None:
        levels, features = self.nesting.levels, self.features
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

        At each depth, a sample of rows is paired with the most and the least skewed row of the
        group, with the next most skewed, and with a neighbour and a random partner.
        """
        latent, n_rows = kernel.latent, len(self.rows)
        skew = latent.head[min(1, len(latent.head) - 1), self.codes]
        sample = np.linspace(0, n_rows - 1, min(n_rows, _CHECKED_ROWS)).astype(np.intp)
        following, rng, pairs = (sample + 1) % n_rows, np.random.default_rng(0), []
        for group in self.groups:
            order, counts = np.lexsort((skew, group)), np.bincount(group)
            starts, own = counts.cumsum() - counts, group[sample]
            least, most = order[starts], order[starts + counts - 1]
            partners = least[own], most[own], following, starts[own] + rng.integers(counts[own])
            pairs += [(least, most), (order[sample], order[following])]
            pairs += [(sample, partner) for partner in partners]
        first, second = np.hstack(pairs)
        depth = np.sum([group[first] == group[second] for group in self.groups], axis=0) - 1
        paired = (depth >= 0) & (first != second)
        first, second, depth = first[paired], second[paired], depth[paired]
        codes = self.codes[first], self.codes[second]
        delta = self._covariance(first, second) / (self.sd[first] * self.sd[second])
        wanted = kernel.wanted(depth, self.kinds[first], self.kinds[second], *codes)
        return Miss.largest(wanted, latent.to_pearson(*codes, delta), self.rows[first])

    def correlate(self, noise: FloatArray) -> FloatArray:
        root, segments = np.sqrt(self.own), self.nesting.levels
        values = noise * root
        if not self.levels:
            return values / self.sd
        # Going outwards, each level computes its update from s, which is (draws, features, groups).
        score = np.stack([segments[-1].sum(noise * (row / root)) for row in self.features], axis=1)
        updates = []
        for depth in reversed(range(len(segments))):
            level, by_group = self.levels[depth], score.transpose(2, 1, 0)
            updates.append((level.update @ by_group).transpose(2, 1, 0))
            if depth:
                score = segments[depth - 1].sum((level.onward @ by_group).transpose(2, 1, 0))
        # Going inwards, each group gathers the updates of those that contain it.
        total = updates.pop()
        for outer in segments[:-1]:
            total = outer.spread(total) + updates.pop()
        for place, row in enumerate(self.features):
            values += row * segments[-1].spread(total[:, place])
        return values / self.sd
