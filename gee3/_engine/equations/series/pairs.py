"""The pairs of a long series that lie a few rows apart, which are all that its R depends on."""

from collections.abc import Iterator

import numpy as np

from gee3._engine.algebra.banded import BandInverse, UnrepairedBandInverse, shrunk_inverse
from gee3._engine.algebra.dense import DenseInverse
from gee3._engine.algebra.inverses import UNREPAIRED, ChainInverse, Inverse
from gee3._engine.algebra.layout import pair_positions
from gee3._engine.algebra.segments import Segments
from gee3._engine.equations.correlation import Correlation, Series
from gee3._engine.equations.curves import Cells
from gee3._engine.equations.pairs import Pairs
from gee3._engine.equations.weights import Weights, weighted
from gee3._types import FloatArray, Index, IntArray


class BandPairs(Pairs):
    """Entry (k - 1, j) is the pair of the rows j and j + k, and is absent across clusters.

    The sums leave out pairs that are further apart. In a band those are uncorrelated; for a
    chain, `AlongChains` adds them.
    """

    def __init__(
        self,
        correlation: Correlation,
        clusters: Segments,
        ids: IntArray,
        rows: Index,
        weights: Weights,
    ) -> None:
        series = correlation.pairing
        assert isinstance(series, Series)
        times = series.times[rows]
        lags = np.ones((series.width, clusters.total), dtype=times.dtype)
        for step, row in enumerate(lags, 1):
            np.subtract(times[step:], times[:-step], out=row[:-step])
        self.present = np.ones(lags.shape)
        ends = clusters.starts + clusters.sizes
        for step in range(1, series.width + 1):
            last = (ends - step)[clusters.sizes >= step]
            self.present[step - 1 :, last], lags[step - 1 :, last] = 0.0, 1
        owners = None if series.cell is None else clusters.spread(ids)
        super().__init__(clusters, *correlation.at_lags(lags.ravel(), owners), weights)
        self.chain, self.lifts = correlation.chain, series.lifts
        self.spans = times[ends - 1] - times[clusters.starts]

    def _band(self, values: FloatArray) -> FloatArray:
        return (
            self._on_entries(values).reshape(*values.shape[:-1], *self.present.shape) * self.present
        )

    def _diagonals(self, values: FloatArray) -> Iterator[tuple[int, FloatArray]]:
        """Each step between two rows, and the values of those pairs on their first rows."""
        width, n_rows = len(self.present), self.clusters.total
        for step in range(1, min(width + 1, n_rows)):
            at = slice((step - 1) * n_rows, step * n_rows - step)
            entries = values[:, at] if self.cell is None else values.take(self.cell[at], axis=1)
            yield step, entries * self.present[step - 1, :-step]

    def _entry_sums(self, resid: FloatArray) -> FloatArray:
        earlier, later = weighted(resid, self.earlier), weighted(resid, self.later)
        products = self.present * earlier
        for step, row in enumerate(products, 1):
            row[:-step] *= later[step:]
        return products.ravel()

    def partner_sums(self, values: FloatArray, resid: FloatArray) -> FloatArray:
        earlier, later = weighted(resid, self.earlier), weighted(resid, self.later)
        as_first, as_second = np.zeros((2, len(values), self.clusters.total))
        for step, entries in self._diagonals(values):
            as_first[:, :-step] += entries * later[step:]
            as_second[:, step:] += entries * earlier[:-step]
        return weighted(as_first, self.earlier) + weighted(as_second, self.later)

    def cluster_sums(self, values: FloatArray) -> FloatArray:
        sums = np.zeros((len(values), self.clusters.total))
        weights = self._entry_weights.reshape(self.present.shape)
        for step, entries in self._diagonals(values):
            sums[:, :-step] += entries * weights[step - 1, :-step]
        return self.clusters.sum(sums)

    def on_neighbours(self, values: FloatArray) -> FloatArray:
        return self._band(values)[..., 0, :]

    def leading_cells(self) -> Cells:
        """The cell of each cluster's first two rows."""
        starts = self.clusters.starts
        return self.cells.take(starts if self.cell is None else self.cell[starts])

    def _lifted(self, band: FloatArray, floor: float) -> Inverse:
        """The repair of listed pairs, which fills the matrices in."""
        rhos = []
        for run in self.clusters.runs:
            bands = run.stack(band)
            bands = bands[:, :1] if (bands == bands[:, :1]).all() else bands
            first, second = pair_positions(run.size)
            near = second - first <= len(band)
            rhos.append(np.zeros((len(first), bands.shape[1])))
            rhos[-1][near] = bands[(second - first - 1)[near], :, first[near]]
        return DenseInverse(self.clusters.runs, rhos, floor)

    def inverse(self, rho: FloatArray, floor: float) -> Inverse:
        band = self._band(rho)
        if self.chain:
            return ChainInverse(self.clusters, band[0], floor)
        if floor == UNREPAIRED:
            return UnrepairedBandInverse(band)
        if not floor:
            return BandInverse(self.clusters, band)
        if self.lifts:
            return self._lifted(band, floor)
        return shrunk_inverse(self.clusters, band, rho, floor)
