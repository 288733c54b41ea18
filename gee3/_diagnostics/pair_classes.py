"""Sums over the pairs of large clusters whose rows fall in a few classes, without listing them."""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from gee3._engine.algebra.segments import Layout, Segments
from gee3._types import FloatArray, IntArray


@dataclass(frozen=True)
class PairSums:
    """An entry stands for `counts` pairs of one cluster, among them the rows `first` and `second`.

    moments : (3, entries), the weighted means of ``r_j r_k``, ``r_j ** 2`` and ``r_k ** 2``.
    """

    first: IntArray
    second: IntArray
    clusters: IntArray
    counts: IntArray
    weights: FloatArray
    moments: FloatArray


def row_classes(layout: Layout, keys: Iterable[Any]) -> IntArray:
    """Numbers from 0 in each cluster, which stored rows share if they share all keys."""
    codes = layout.clusters.owners()
    for key in keys:
        own, distinct = pd.factorize(layout.sort(np.asarray(key)), use_na_sentinel=False)
        codes = pd.factorize(codes * len(distinct) + own)[0]
    return layout.unsort(codes - layout.clusters.spread(codes[layout.clusters.starts]))


def listed_sums(layout: Layout, sides: FloatArray, resid: FloatArray) -> PairSums:
    """An entry for each pair. `sides` are the rows' weights as the earlier and as the later one."""
    first, second = layout.pairs()
    owners = np.arange(layout.clusters.n).repeat(layout.clusters.pair_counts)
    left, right = resid[first], resid[second]
    weights, moments = (
        sides[0, first] * sides[1, second],
        np.array([left * right, left**2, right**2]),
    )
    return PairSums(first, second, owners, np.ones_like(first), weights, moments)


def class_sums(layout: Layout, sides: FloatArray, resid: FloatArray, classes: IntArray) -> PairSums:
    """An entry for each class of the earlier row and class of the later one."""
    clusters, rows = layout.clusters, layout.rows()
    (earlier, later), r, own = sides[:, rows], resid[rows], classes[rows]
    present = Segments(np.maximum.reduceat(own, clusters.starts) + 1)
    codes, ends = own + clusters.spread(present.starts), clusters.starts + clusters.sizes - 1
    left = np.array([np.ones(len(r)), earlier, earlier * r, earlier * r * r, earlier])
    right = np.array([np.ones(len(r)), later, later * r, later, later * r * r])
    sums = np.empty((len(left), present.largest, present.total))
    for code in range(present.largest):
        running = (right * (own == code)).cumsum(axis=1)
        products = left * (clusters.spread(running[:, ends]) - running)
        sums[:, code] = [np.bincount(codes, row, present.total) for row in products]
    partner, leader = np.nonzero(sums[0])
    owners, places = present.owners()[leader], np.arange(len(r))
    # If two classes have any pair in this order, the first and the last of their rows are one.
    first, last = np.full(present.total, len(r)), np.zeros(present.total, dtype=np.intp)
    np.minimum.at(first, codes, places)
    np.maximum.at(last, codes, places)
    counts, weights, *moments = sums[:, partner, leader]
    return PairSums(
        rows[first[leader]], rows[last[present.starts[owners] + partner]], owners,
        counts.astype(np.intp), weights, np.array(moments) / np.where(weights > 0, weights, 1.0),
    )  # fmt: skip
