"""Which rows make up each cluster, and the order of their pairs."""

from dataclasses import dataclass
from functools import lru_cache
from typing import Any

import numpy as np
from numpy.typing import NDArray

from gee3._engine.algebra.segments import Segments
from gee3._types import Index, IntArray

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
        """The earlier and the later row of every pair, cluster by cluster."""
        clusters = self.clusters
        places = np.arange(clusters.total)
        partners = clusters.spread(clusters.starts + clusters.sizes) - places - 1
        first = places.repeat(partners)
        second = np.arange(len(first)) + (places + 1 + partners - partners.cumsum()).repeat(
            partners
        )
        return (first, second) if self.order is None else (self.order[first], self.order[second])
