"""The correlation model of a whole data set."""

from dataclasses import dataclass, replace
from typing import Any, Literal, NamedTuple

import numpy as np
from numpy.typing import NDArray

from gee3._engine.algebra.segments import Layout, Segments
from gee3._engine.structures.ar1 import AR1Inverse, _Chain
from gee3._engine.structures.base import (
    Derivatives,
    Inverse,
    Pairs,
)
from gee3._engine.structures.cells import Cells, CorrelationFunction
from gee3._engine.structures.kinds import Kinds, NestedGroups, NestedInverse, NestedPairs, _Nested
from gee3._engine.structures.listed import (
    PairTable,
    _Dense,
)
from gee3._errors import DataError
from gee3._types import FloatArray, IntArray

# What stands for a mixed model's variance components: each coefficient, as in a nested model, or
# each cell's correlation, as in an exchangeable model with a correlation for each arm.
Components = Literal["coefficients", "cells"]

MAX_PAIRS = 100_000_000

# Whole lags up to this many get a cell each, whether they occur or not.
MOST_LAG_CELLS = 1000


def check_pair_count(clusters: Segments, max_pairs: float) -> None:
    """Refuse to list more pairs than the limit, before anything is allocated."""
    count = int(clusters.pair_counts.sum())
    if count > max_pairs:
        raise DataError(
            f"This needs the pairs of rows one by one, and there are {count:,} (the largest "
            f"cluster has {clusters.largest:,} rows): more than max_pairs={max_pairs:,.0f}, so "
            "they may not fit in memory. Fits with cov_struct='exchangeable', 'ar1', Nested(...) "
            "or Stationary(max_lag) cost time and memory linear in the cluster's size. "
            "With memory to spare, raise max_pairs."
        )


@dataclass(frozen=True)
class LongSeries:
    """A pair's lag decides its cell, and only rows up to `width` apart decide R: none is listed.

    The model's cells are those of the lags 1, 2, ... and a last one for all further lags. For a
    chain they are those of lag 1, and `cell` gives each cluster's if they differ.

    times : of each stored row, since the first of its cluster; integers if they all are whole.
    lifts : an indefinite band may be filled in, to be repaired as listed pairs are.
    """

    times: NDArray[Any]
    width: int
    cell: IntArray | None = None
    lifts: bool = False

    def take(self, clusters: IntArray) -> "LongSeries":
        return self if self.cell is None else replace(self, cell=self.cell[clusters])


@dataclass(frozen=True)
class Correlation:
    """A correlation model, bound to the clusters of one layout.

    chain : R is a first-order autoregression, so neighbouring rows decide it.
    regression : the design holds covariates, not indicators, and needs orthonormalising.
    """

    names: list[str]
    function: CorrelationFunction
    cells: Cells
    pairing: PairTable | Kinds | LongSeries
    is_ar1: bool = False
    regression: bool = False
    components: Components | None = None

    def take(self, clusters: IntArray) -> "Correlation":
        return replace(self, pairing=self.pairing.take(clusters))

    def listed(self, layout: Layout, max_pairs: float) -> "Correlation":
        """The same model with every pair in a table."""
        if isinstance(self.pairing, PairTable):
            return self
        check_pair_count(layout.clusters, max_pairs)
        cells, cell = self.pair_cells(layout)
        return replace(self, cells=cells, pairing=PairTable.of_all_pairs(layout.clusters, cell))

    def at_lags(self, lags: NDArray[Any], owners: IntArray | None) -> tuple[Cells, IntArray | None]:
        """The cells of some pairs of a `LongSeries`, and each pair's (None: a cell for each pair).

        `owners` are the pairs' clusters, which only a series with a `cell` needs.
        """
        series, cell = self.pairing, None
        assert isinstance(series, LongSeries)
        if not self.is_ar1:
            return self.cells, np.minimum(lags, self.cells.n).astype(np.intp) - 1
        if series.cell is not None:
            return replace(self.cells.take(series.cell[owners]), lag=lags.astype(float)), None
        if lags.dtype.kind == "i" and (longest := lags.max(initial=1)) <= MOST_LAG_CELLS:
            lags, cell = np.arange(1, longest + 1), lags - 1
        cells = self.cells.take(np.zeros(len(lags), dtype=np.intp))
        return replace(cells, lag=lags.astype(float), moment=np.where(lags == 1, 0, -1)), cell

    def pair_cells(self, layout: Layout) -> tuple[Cells, IntArray]:
        """Some cells, and the cell of every pair of ``layout.pairs()``."""
        if not isinstance(self.pairing, LongSeries):
            return self.cells, self.pairing.pair_cells(layout)
        (first, second), times = layout.pairs(), self.pairing.times
        owners = np.arange(layout.clusters.n).repeat(layout.clusters.pair_counts)
        cells, cell = self.at_lags(times[second] - times[first], owners)
        return cells, np.arange(len(first)) if cell is None else cell

    def of_pairs(self, layout: Layout, params: FloatArray) -> FloatArray:
        """The correlation of every pair of ``layout.pairs()``, at the user's coefficients."""
        cells, cell = self.pair_cells(layout)
        return self.function.evaluate(cells, params)[0][cell]

    def cell_counts(self, layout: Layout) -> FloatArray:
        """The number of pairs in each cell of a regression."""
        pairing, counts, n = self.pairing, layout.clusters.pair_counts, self.cells.n
        if not isinstance(pairing, PairTable):
            return np.bincount(counts * 0 if pairing.cell is None else pairing.cell, counts, n)
        # Each cluster covers a stretch of the table, so count the stretches that are open.
        opened = np.bincount(pairing.start, minlength=n + 1)
        opened -= np.bincount(pairing.start + counts, minlength=n + 1)
        return opened.cumsum()[:n]


class WorkingCorrelation(NamedTuple):
    """A fixed correlation for the second or third equation: exchangeable, or AR(1) by position."""

    rho: float
    is_ar1: bool

    def inverse(self, groups: Segments) -> Inverse:
        if not self.is_ar1:
            return NestedInverse(NestedGroups([groups]), np.full((1, groups.n), self.rho))
        links = np.full(groups.total, self.rho)
        links[groups.starts - 1] = 0.0
        return AR1Inverse(groups, links)


def derivatives_of(
    pairs: Pairs, inverse: Inverse, rho: FloatArray, jacobian: FloatArray
) -> Derivatives:
    """The tangents that suit the pairs."""
    if isinstance(pairs, NestedPairs):
        return _Nested(pairs, inverse, rho, jacobian)
    return (_Chain if pairs.is_ar1 else _Dense)(pairs, inverse, rho, jacobian)
