"""Clusters as consecutive groups of rows, and the order of their pairs."""

from dataclasses import dataclass
from functools import cached_property, lru_cache
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from gee3._types import FloatArray, Index, IntArray

# From this size on, one call of BLAS for each group beats an array of products.
_LONG = 100


class Run(NamedTuple):
    """`n` neighbouring groups of one `size`, which therefore stack in one array.

    `rows` and `groups` say where they lie among all elements and among all groups.
    """

    size: int
    n: int
    rows: slice
    groups: slice

    def stack(self, values: FloatArray) -> FloatArray:
        """The run's part of ``values``, viewed as (..., n, size)."""
        return values[..., self.rows].reshape(*values.shape[:-1], self.n, self.size)

    def widened(self, width: int) -> "Run":
        """The run in which each element has become `width` neighbouring ones."""
        if width == 1:
            return self
        rows = slice(self.rows.start * width, self.rows.stop * width)
        return Run(self.size * width, self.n, rows, self.groups)


class Segments:
    """A partition of ``0, ..., total - 1`` into `n` consecutive, non-empty groups."""

    def __init__(self, sizes: IntArray) -> None:
        self.sizes = sizes
        self.n = len(sizes)
        self.total = int(sizes.sum())
        self.largest = int(sizes.max(initial=0))
        self.balanced = self.largest * self.n == self.total

    @classmethod
    def of_sorted(cls, *keys: NDArray[Any]) -> "Segments":
        """The stretches over which no key changes."""
        changes = keys[0][1:] != keys[0][:-1]
        for key in keys[1:]:
            changes |= key[1:] != key[:-1]
        bounds = np.concatenate([[0], changes.nonzero()[0] + 1, [len(keys[0])]])
        return cls(bounds[1:] - bounds[:-1])

    @cached_property
    def starts(self) -> IntArray:
        return self.sizes.cumsum() - self.sizes

    @property
    def pair_counts(self) -> IntArray:
        return self.sizes * (self.sizes - 1) // 2

    @cached_property
    def runs(self) -> list[Run]:
        return self.split_runs()

    def split_runs(self, *keys: IntArray) -> list[Run]:
        """Runs that also end wherever one of the groups' keys changes."""
        if self.balanced and not keys:
            return [Run(self.largest, self.n, slice(0, self.total), slice(0, self.n))]
        stretches = Segments.of_sorted(self.sizes, *keys)
        runs = []
        for first, n in zip(stretches.starts.tolist(), stretches.sizes.tolist(), strict=True):
            size, row = int(self.sizes[first]), int(self.starts[first])
            runs.append(Run(size, n, slice(row, row + n * size), slice(first, first + n)))
        return runs

    def owners(self) -> IntArray:
        """Each element's group."""
        return self.spread(np.arange(self.n))

    def positions(self) -> IntArray:
        """Each element's place in its group, from 0."""
        return np.arange(self.total) - self.spread(self.starts)

    def ranges(self, starts: IntArray) -> IntArray:
        """``starts[g], starts[g] + 1, ...`` for as long as each group g lasts."""
        return np.arange(self.total) + self.spread(starts - self.starts)

    def sum(self, values: FloatArray) -> FloatArray:
        """Sums by group: (..., total) to (..., n)."""
        if self.balanced:  # a product with ones beats ``reduceat``
            sums = values.reshape(-1, self.largest) @ np.ones(self.largest)
            return sums.reshape(*values.shape[:-1], self.n)
        return np.add.reduceat(values, self.starts, axis=-1)

    def dot(self, values: FloatArray, vector: FloatArray) -> FloatArray:
        """``sum(values * vector)`` for (k, total) and (total,)."""
        if self.total < _LONG * self.n or not self.balanced:
            return self.sum(values * vector)
        return self.cross(values, vector[None])[..., 0].T

    def spread(self, values: NDArray[Any]) -> NDArray[Any]:
        """Each group's value on all its elements: (..., n) to (..., total)."""
        return values.repeat(self.largest if self.balanced else self.sizes, axis=-1)

    def cross(self, left: FloatArray, right: FloatArray) -> FloatArray:
        """``left @ right.T`` by group: (k, total) and (l, total) to (n, k, l)."""
        return np.concatenate(
            [
                run.stack(left).transpose(1, 0, 2) @ run.stack(right).transpose(1, 2, 0)
                for run in self.runs
            ]
        )


# Where pairs are visited once, about this many are listed at a time.
_PAIRS_AT_ONCE = 1 << 19


@lru_cache(maxsize=64)
def _small_pair_positions(size: int) -> tuple[IntArray, IntArray]:
    first, second = np.triu_indices(size, 1)
    return first, second


def pair_positions(size: int) -> tuple[IntArray, IntArray]:
    """The two positions of each pair of a cluster: (0, 1), (0, 2), ..., (1, 2), ..."""
    return (_small_pair_positions if size <= 256 else _small_pair_positions.__wrapped__)(size)


def paired_parts(counts: IntArray) -> list[IntArray]:
    """The clusters whose count of pairs is not 0, in parts of bounded memory."""
    paired = np.flatnonzero(counts)
    parts = (counts[paired].cumsum() - 1) // _PAIRS_AT_ONCE
    return np.split(paired, np.flatnonzero(np.diff(parts)) + 1)


@dataclass(frozen=True)
class Layout:
    """The rows of every cluster, in time order.

    `order` lists row numbers cluster by cluster; None means that the rows are stored that way.
    """

    clusters: Segments
    order: IntArray | None = None

    def rows(self) -> IntArray:
        return np.arange(self.clusters.total) if self.order is None else self.order

    def sort(self, values: NDArray[Any]) -> NDArray[Any]:
        """Values per row, cluster by cluster."""
        return values if self.order is None else values.take(self.order, axis=-1)

    def unsort(self, values: NDArray[Any]) -> NDArray[Any]:
        """The inverse of `sort`."""
        if self.order is None:
            return values
        stored = np.empty_like(values)
        stored[..., self.order] = values
        return stored

    def rows_of(self, clusters: IntArray) -> tuple[Segments, Index]:
        """The sizes and rows of some clusters; a slice where that saves a copy."""
        segments = Segments(self.clusters.sizes[clusters])
        starts = self.clusters.starts[clusters]
        places: Index
        if (starts - segments.starts == starts[0]).all():
            places = slice(int(starts[0]), int(starts[0]) + segments.total)
        else:
            places = segments.ranges(starts)
        return segments, places if self.order is None else self.order[places]

    def take(self, clusters: IntArray) -> "Layout":
        """The layout of some clusters. One that is named twice counts as two."""
        segments, rows = self.rows_of(clusters)
        return Layout(segments, np.r_[rows] if isinstance(rows, slice) else rows)

    def pairs(self) -> tuple[IntArray, IntArray]:
        """The first and the second row of every pair, cluster by cluster."""
        clusters = self.clusters
        places = np.arange(clusters.total)
        partners = clusters.spread(clusters.starts + clusters.sizes) - places - 1
        first = places.repeat(partners)
        second = np.arange(len(first)) + (places + 1 + partners - partners.cumsum()).repeat(
            partners
        )
        return (first, second) if self.order is None else (self.order[first], self.order[second])
