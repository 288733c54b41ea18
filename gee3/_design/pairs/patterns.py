"""Finds the clusters that have the same visits, so that their pairs are described only once."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from gee3._engine.algebra.segments import Layout, Segments
from gee3._engine.structures.listed import PairTable
from gee3._types import IntArray

_MULTIPLIER = np.uint64(0x9E3779B97F4A7C15)


class Patterns(NamedTuple):
    """`examples` holds one cluster for each pattern, and `pattern` each cluster's place in it."""

    layout: Layout
    examples: IntArray
    pattern: IntArray

    @classmethod
    def distinct(cls, layout: Layout) -> "Patterns":
        everyone = np.arange(layout.clusters.n)
        return cls(layout, everyone, everyone)

    def pairs(self) -> tuple[IntArray, IntArray]:
        """The two stored rows of each of the examples' pairs."""
        return self.layout.take(self.examples).pairs()

    def places(self) -> IntArray:
        """Where the examples' pairs lie among those of all clusters."""
        counts = self.layout.clusters.pair_counts
        return Segments(counts[self.examples]).ranges((counts.cumsum() - counts)[self.examples])

    def table(self, cell: IntArray | None = None, is_ar1: bool = False) -> PairTable:
        """The table whose entries are the examples' pairs."""
        counts = self.layout.clusters.pair_counts[self.examples]
        return PairTable((counts.cumsum() - counts)[self.pattern], cell, is_ar1)


def _mix(values: NDArray[np.uint64]) -> NDArray[np.uint64]:
    """Scramble the bits, so that similar values get unrelated hashes."""
    values = (values ^ (values >> np.uint64(32))) * _MULTIPLIER
    return (values ^ (values >> np.uint64(29))) * _MULTIPLIER


def find_patterns(layout: Layout, inputs: list[NDArray[Any]]) -> Patterns:
    """Group the clusters whose rows have the same `inputs`, in the same order."""
    clusters = layout.clusters
    columns = [layout.sort(values) for values in inputs]
    size = clusters.largest
    if clusters.balanced and all((v.reshape(-1, size) == v[:size]).all() for v in columns):
        return Patterns(layout, np.zeros(1, dtype=np.intp), np.zeros(clusters.n, dtype=np.intp))
    # A cluster's hash is the sum of its rows' hashes, which depend on their places and values.
    hashes = _mix(clusters.positions().astype(np.uint64) + np.uint64(1))
    for values in columns:
        hashes = _mix(hashes ^ values.astype(float, copy=False).view(np.uint64))
    pattern, distinct = pd.factorize(np.add.reduceat(hashes, clusters.starts))
    if len(distinct) == clusters.n:
        return Patterns.distinct(layout)
    examples = np.empty(len(distinct), dtype=np.intp)
    examples[pattern] = np.arange(clusters.n)
    # Equal hashes prove nothing, so compare every cluster with its example.
    if (clusters.sizes == clusters.sizes[examples[pattern]]).all():
        twins = clusters.ranges(clusters.starts[examples[pattern]])
        if all((values == values[twins]).all() for values in columns):
            return Patterns(layout, examples, pattern)
    return Patterns.distinct(layout)
