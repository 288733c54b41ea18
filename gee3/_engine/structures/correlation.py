"""The correlation model of a whole data set: a function, its cells, and each pair's cell."""

from dataclasses import dataclass, replace
from typing import Any, Literal, NamedTuple

import numpy as np
from numpy.typing import NDArray

from gee3._engine.algebra.segments import Layout, Segments
from gee3._engine.structures.ar1 import AR1Inverse
from gee3._engine.structures.base import Inverse, Pairing
from gee3._engine.structures.cells import Cells, CorrelationFunction
from gee3._engine.structures.kinds import exchangeable_inverse
from gee3._engine.structures.listed import PairTable
from gee3._engine.structures.series import LongSeries
from gee3._errors import DataError
from gee3._types import FloatArray, IntArray

# What stands for a mixed model's variance components: each coefficient, as in a nested model, or
# each cell's correlation, as in an exchangeable model with a correlation for each arm.
Components = Literal["coefficients", "cells"]

MAX_PAIRS = 100_000_000
_LINEAR_MODELS = (
    "Fits with cov_struct='exchangeable', 'ar1', Nested(...) or Stationary(max_lag), or with a "
    "corr_formula of variables that have few values, cost time and memory linear in the cluster's "
    "size."
)


def check_pair_count(clusters: Segments, max_pairs: float, advice: str = _LINEAR_MODELS) -> None:
    """Refuse to list more pairs than the limit, before anything is allocated."""
    count = int(clusters.pair_counts.sum())
    if count > max_pairs:
        raise DataError(
            f"This needs the pairs of rows one by one, and there are {count:,} (the largest "
            f"cluster has {clusters.largest:,} rows): more than max_pairs={max_pairs:,.0f}, so "
            f"they may not fit in memory. {advice} With memory to spare, raise max_pairs."
        )


@dataclass(frozen=True)
class Correlation:
    """A correlation model, bound to the clusters of one layout.

    names : those of its coefficients.
    regression : the cells' design holds covariates, not indicators, so the engine gives it
        orthonormal coordinates.
    """

    names: list[str]
    function: CorrelationFunction
    cells: Cells
    pairing: Pairing
    regression: bool = False
    components: Components | None = None

    @property
    def is_ar1(self) -> bool:
        return self.pairing.is_ar1

    def take(self, clusters: IntArray) -> "Correlation":
        """The model of some clusters. One that is named twice counts as two."""
        return replace(self, pairing=self.pairing.take(clusters))

    def listed(self, layout: Layout, max_pairs: float) -> "Correlation":
        """The same model with every pair in a table."""
        if isinstance(self.pairing, PairTable):
            return self
        check_pair_count(layout.clusters, max_pairs)
        cells, cell = self.pair_cells(layout)
        table = PairTable.of_all_pairs(layout.clusters, cell, self.is_ar1)
        return replace(self, cells=cells, pairing=table)

    def at_lags(self, lags: NDArray[Any], owners: IntArray | None) -> tuple[Cells, IntArray | None]:
        """`LongSeries.at_lags`, for a model that is stored as long series."""
        assert isinstance(self.pairing, LongSeries)
        return self.pairing.at_lags(self.cells, lags, owners)

    def pair_cells(self, layout: Layout) -> tuple[Cells, IntArray]:
        """Some cells, and the cell of every pair of ``layout.pairs()``."""
        return self.pairing.pair_cells(self.cells, layout)

    def of_pairs(self, layout: Layout, params: FloatArray) -> FloatArray:
        """The correlation of every pair of ``layout.pairs()``, at the user's coefficients."""
        cells, cell = self.pair_cells(layout)
        return self.function.evaluate(cells, params)[0][cell]

    def cell_counts(self, layout: Layout) -> FloatArray:
        """The number of pairs in each cell of a regression."""
        return self.pairing.cell_counts(self.cells.n, layout)


class WorkingCorrelation(NamedTuple):
    """A fixed correlation in V2 or V3 (Xu et al. 2024, equations 6 and 7).

    It is exchangeable, or AR(1) in the order of a cluster's rows or pairs.
    """

    rho: float
    is_ar1: bool

    def inverse(self, groups: Segments) -> Inverse:
        if not self.is_ar1:
            return exchangeable_inverse(groups, self.rho)
        neighbours = np.full(groups.total, self.rho)
        neighbours[groups.starts - 1] = 0.0
        return AR1Inverse(groups, neighbours)
