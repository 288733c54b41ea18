"""Sums over groups that are nested inside clusters, and over the kinds of row inside those."""

from collections.abc import Iterable, Iterator, Sequence
from functools import cached_property

import numpy as np

from gee3._engine.algebra.segments import Segments
from gee3._engine.algebra.weights import Weights, weighted
from gee3._types import FloatArray, Index, IntArray

# Up to this many possible codes for each value, counting them is quicker than sorting them.
_CODES_PER_VALUE = 8


def _renumbered(codes: IntArray, bound: int) -> tuple[IntArray, int]:
    if bound > _CODES_PER_VALUE * len(codes):
        distinct, codes = np.unique(codes, return_inverse=True)
        return codes, len(distinct)
    numbers = (np.bincount(codes) > 0).cumsum() - 1
    return numbers[codes], int(numbers[-1]) + 1


def subgroups(groups: IntArray, keys: Iterable[IntArray]) -> IntArray:
    """Split groups by some keys, all given as codes from 0.

    The subgroups are numbered 0, 1, ... in the order of their groups, and then of their keys.
    """
    bound = int(groups.max()) + 1
    for key in keys:
        levels = int(key.max()) + 1
        if bound * levels > _CODES_PER_VALUE * len(groups):
            groups, bound = _renumbered(groups, bound)
        groups, bound = groups * levels + key, bound * levels
    return _renumbered(groups, bound)[0]


def examples(groups: IntArray) -> IntArray:
    """One element of each of the groups 0, 1, ..."""
    found = np.empty(int(groups.max()) + 1, dtype=np.intp)
    found[groups] = np.arange(len(groups))
    return found


def sorted_rows(
    clusters: Segments, rows: Index, codes: Sequence[IntArray]
) -> tuple[Index, list[Segments]]:
    """Sort the stored `rows` of each cluster by some codes of the stored rows.

    Returns them, and the levels of the `NestedGroups` that the clusters and the codes make.
    """
    if not codes:
        return rows, [clusters]
    keys = [clusters.owners(), *(values[rows] for values in codes)]
    key = keys[0]
    for values in keys[1:]:
        key = key * (int(values.max()) + 1) + values
        if key.max() > 1 << 31:  # keep the next product from overflowing
            key = np.unique(key, return_inverse=True)[1]
    if (key[1:] < key[:-1]).any():
        order = key.argsort(kind="stable")
        rows = (np.r_[rows] if isinstance(rows, slice) else rows)[order]
        keys = [values[order] for values in keys]
    levels: list[Segments] = []
    while keys:
        levels.insert(0, Segments.of_sorted(*keys))
        keys = [values[levels[0].starts] for values in keys[:-1]]
    return rows, levels


class NestedGroups:
    """Nested groups of consecutive rows. The clusters have depth 0, and -1 is the greatest depth.

    ``levels[d]`` says how many groups of the next depth each group of depth d holds. The last level
    counts rows. Values of groups are on an array's last axis.
    """

    def __init__(self, levels: list[Segments]) -> None:
        self.levels = levels
        self.owners: list[IntArray] = [np.arange(levels[0].n)]  # each group's cluster, by depth
        for level in levels[:-1]:
            self.owners.append(level.spread(self.owners[-1]))

    def up(self, depth: int, values: FloatArray) -> FloatArray:
        """Sum the values of the groups at one depth over each group just outside them."""
        return self.levels[depth - 1].sum(values)

    def down(self, depth: int, values: FloatArray) -> FloatArray:
        """Give each group at one depth the value of the group just outside it."""
        return self.levels[depth - 1].spread(values)

    def outwards(self, values: FloatArray, last: int = 0) -> Iterator[tuple[int, FloatArray]]:
        """Each depth from the greatest to `last`, with its sums of the innermost groups' values."""
        for depth in range(len(self.levels) - 1, last - 1, -1):
            yield depth, values
            if depth > last:
                values = self.up(depth, values)

    def per_cluster(self, depth: int, values: FloatArray) -> FloatArray:
        """Sum the values of the groups at one depth over each cluster."""
        for inside in range(depth % len(self.levels), 0, -1):
            values = self.up(inside, values)
        return values

    def per_group(self, depth: int, values: FloatArray) -> FloatArray:
        """Values of the clusters, on their groups at one depth. One value for all stays one."""
        if depth % len(self.levels) == 0 or values.shape[-1] == 1:
            return values
        return values.take(self.owners[depth], axis=-1)

    def per_innermost(self, depth: int, values: FloatArray) -> FloatArray:
        """Values of the groups at one depth, on the innermost groups that they hold."""
        for level in self.levels[depth:-1]:
            values = level.spread(values)
        return values

    def per_row(self, depth: int, values: FloatArray) -> FloatArray:
        """Values of the groups at one depth, on their rows."""
        return self.levels[-1].spread(self.per_innermost(depth, values))

    def on_every_group(self, by_depth: list[FloatArray]) -> list[FloatArray]:
        """See `DistinctGroups`. Here every group is present already."""
        return by_depth


class DistinctGroups(NestedGroups):
    """Nested groups in which one innermost group stands for all that are like it.

    Two people of one cluster who came to the same visits have the same matrices, which then are
    computed once. `number` gives each innermost group's place among the distinct ones.
    """

    def __init__(self, groups: NestedGroups, number: IntArray) -> None:
        self.number, self.examples, self.repeats = number, examples(number), np.bincount(number)
        outside = groups.levels[-2].owners()[self.examples]
        sizes = groups.levels[-1].sizes[self.examples]
        super().__init__([*groups.levels[:-2], Segments(np.bincount(outside)), Segments(sizes)])

    def up(self, depth: int, values: FloatArray) -> FloatArray:
        return super().up(depth, values * self.repeats if depth == len(self.levels) - 1 else values)

    def on_every_group(self, by_depth: list[FloatArray]) -> list[FloatArray]:
        """Values of the groups at each depth, with those of the innermost ones repeated."""
        return [*by_depth[:-1], by_depth[-1].take(self.number, axis=-1)]


class KindRows:
    """Rows that are sorted by their nested groups, and inside the innermost ones by their kinds.

    `levels` are those of `sorted_rows`. With `kind`, the last of them groups the rows by kind.
    Values by kind are (..., K, innermost groups), and are 0 for a kind that a group lacks.

    sets : the stretches of rows that have one innermost group and one kind.
    counts : the number of rows of each kind in each innermost group, copies included.
    """

    def __init__(
        self, levels: list[Segments], kind: IntArray | None, n_kinds: int, weights: Weights
    ) -> None:
        self.sets, self.n_kinds, self.weights, self._kind = levels[-1], n_kinds, weights, kind
        if kind is not None:
            group = levels[-2].owners()
            self._set_places = kind[self.sets.starts] * levels[-2].n + group
            levels = [*levels[:-2], Segments(np.add.reduceat(self.sets.sizes, levels[-2].starts))]
        self.groups = NestedGroups(levels)
        frequency = weights.frequency
        sizes = self.sets.sizes.astype(float) if frequency is None else self.sets.sum(frequency)
        self.counts = self._placed(sizes)
        self.distinct, self.distinct_counts = self.groups, self.counts
        if kind is not None and len(levels) > 1:
            number = subgroups(levels[-2].owners(), self.counts.astype(np.intp))
            self.distinct = DistinctGroups(self.groups, number)
            self.distinct_counts = self.counts[:, self.distinct.examples]

    @property
    def kind(self) -> IntArray:
        return np.zeros(self.sets.total, dtype=np.intp) if self._kind is None else self._kind

    @cached_property
    def cluster_counts(self) -> FloatArray:
        return self.groups.per_cluster(-1, self.counts)

    def _placed(self, of_sets: FloatArray) -> FloatArray:
        if self._kind is None:
            return of_sets[..., None, :]
        lead = of_sets.shape[:-1]
        placed = np.zeros((*lead, self.n_kinds * self.groups.levels[-1].n))
        placed[..., self._set_places] = of_sets
        return placed.reshape(*lead, self.n_kinds, -1)

    def sum(self, values: FloatArray) -> FloatArray:
        """Sums of the stored rows by kind."""
        return self._placed(self.sets.sum(values))

    def totals(self, vectors: FloatArray) -> FloatArray:
        """Z'v: the sums over all copies, of vectors that are stored as `Weights.scaled` says."""
        return self.sum(weighted(vectors, self.weights.root_frequency))

    def on_rows(self, values: FloatArray) -> FloatArray:
        """Give each row the value of its kind in its innermost group."""
        if self._kind is None:
            return self.sets.spread(values[..., 0, :])
        flat = values.reshape(*values.shape[:-2], -1)
        return self.sets.spread(flat.take(self._set_places, axis=-1))

    def of_clusters(self, values: FloatArray) -> FloatArray:
        """Give each row the value of its kind in its cluster. One value for all stays one."""
        if values.shape[-2:] == (1, 1):
            return values[..., 0]
        shape = (*values.shape[:-2], *self.counts.shape)
        return self.on_rows(np.broadcast_to(self.groups.per_group(-1, values), shape))
