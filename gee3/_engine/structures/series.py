"""Long series."""

from collections.abc import Iterator

import numpy as np
from scipy.linalg import lapack

from gee3._engine.algebra.linalg import Indefinite, Singular
from gee3._engine.algebra.segments import Segments, pair_positions
from gee3._engine.algebra.weights import Weights, weighted
from gee3._engine.structures.ar1 import AR1Inverse
from gee3._engine.structures.base import SINGULAR, UNREPAIRED, Inverse, Pairs, Repairs
from gee3._engine.structures.cells import Cells
from gee3._engine.structures.correlation import Correlation, LongSeries
from gee3._engine.structures.listed import DenseInverse
from gee3._types import FloatArray, Index, IntArray

# The spectrum is searched at this many frequencies for each lag.
_FREQUENCIES = 2048


def _lower(band: FloatArray) -> FloatArray:
    lower = np.empty((len(band) + 1, band.shape[1]), order="F")
    lower[0], lower[1:] = 1.0, band
    return lower


def _cholesky(band: FloatArray) -> FloatArray:
    root, failed = lapack.dpbtrf(_lower(band), lower=1, overwrite_ab=1)
    if failed or not root[0].min() ** 2 > SINGULAR:
        raise Indefinite
    return root


def _is_indefinite(band: FloatArray) -> bool:
    try:
        _cholesky(band)
    except Indefinite:
        return True
    return False


def _windows(lower: FloatArray, width: int) -> FloatArray:
    """The lower triangles of the consecutive blocks of `width` rows on the diagonal."""
    rows, columns = np.tril_indices(width)
    starts = np.arange(0, lower.shape[1], width)[:, None]
    blocks = np.zeros((len(starts), width, width))
    blocks[:, rows, columns] = lower[rows - columns, starts + columns]
    return blocks


class BandInverse(Inverse):
    """A positive definite banded R; raises `Indefinite` for any other."""

    def __init__(self, clusters: Segments, band: FloatArray) -> None:
        self.clusters, self.band, self.root = clusters, band, _cholesky(band)

    def solve(self, values: FloatArray) -> FloatArray:
        return lapack.dpbtrs(self.root, values.T, lower=1)[0].T

    def gram(self, values: FloatArray) -> FloatArray:
        whitened = lapack.dtbtrs(self.root, values.T, uplo="L")[0]
        return whitened.T @ whitened

    def diagonal(self) -> FloatArray:
        """A window as wide as the band separates the rows before it from those after it.

        So its block of the inverse follows from the Cholesky factors of the two directions.
        """
        width, n_rows = self.band.shape
        band = np.pad(self.band, ((0, 0), (0, -n_rows % width)))
        mirrored = np.array([np.roll(row, lag)[::-1] for lag, row in enumerate(band, 1)])
        before = _windows(_cholesky(band), width)
        after = _windows(_cholesky(mirrored), width)[::-1, ::-1, ::-1]
        own = _windows(_lower(band), width)
        blocks = before @ before.mT + after @ after.mT - (own + own.mT - np.eye(width))
        return np.linalg.inv(blocks).diagonal(axis1=1, axis2=2).ravel()[:n_rows]

    def log_dets(self) -> FloatArray:
        return 2 * self.clusters.sum(np.log(self.root[0]))


class UnrepairedBandInverse(Inverse):
    """A banded R with its entries held in [-1, 1], inverted even if it is indefinite."""

    def __init__(self, band: FloatArray) -> None:
        self.width = width = len(band)
        matrix = np.zeros((3 * width + 1, band.shape[1]), order="F")
        matrix[2 * width] = 1.0
        for lag, row in enumerate(band.clip(-1, 1), 1):
            matrix[2 * width + lag], matrix[2 * width - lag] = row, np.roll(row, lag)
        self.factors, self.pivots, failed = lapack.dgbtrf(matrix, width, width, overwrite_ab=1)
        if failed:
            raise Singular

    def solve(self, values: FloatArray) -> FloatArray:
        return lapack.dgbtrs(self.factors, self.width, self.width, values.T, self.pivots)[0].T


def shrunk_inverse(
    clusters: Segments, band: FloatArray, by_lag: FloatArray, floor: float
) -> BandInverse:
    """Move a stationary R towards the identity until no eigenvalue can be below the floor.

    None is below the least value of the spectrum, and those of a long series come close to it.
    """
    spectrum = np.fft.rfft(np.r_[1.0, 2 * by_lag], _FREQUENCIES * len(by_lag)).real
    least = float(spectrum.min())
    if least >= floor:
        return BandInverse(clusters, band)
    inverse = BandInverse(clusters, band * ((1 - floor) / (1 - least)))
    parts = np.split(band, clusters.starts[1:], axis=1)
    inverse.repaired = np.array([part.any() for part in parts])
    inverse.repairs = Repairs(int(inverse.repaired.sum()), sum(map(_is_indefinite, parts)))
    return inverse


class BandPairs(Pairs):
    """Entry (k - 1, j) is the pair of the rows j and j + k, and is absent across clusters.

    The sums leave out pairs that are further apart. In a band those are uncorrelated; for a
    chain, `LongSeriesEstimator` adds them.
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
        assert isinstance(series, LongSeries)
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
        self.is_ar1, self.lifts = correlation.is_ar1, series.lifts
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
        earlier, later = weighted(resid, self.first), weighted(resid, self.second)
        products = self.present * earlier
        for step, row in enumerate(products, 1):
            row[:-step] *= later[step:]
        return products.ravel()

    def partner_sums(self, values: FloatArray, resid: FloatArray) -> FloatArray:
        earlier, later = weighted(resid, self.first), weighted(resid, self.second)
        as_first, as_second = np.zeros((2, len(values), self.clusters.total))
        for step, entries in self._diagonals(values):
            as_first[:, :-step] += entries * later[step:]
            as_second[:, step:] += entries * earlier[:-step]
        return weighted(as_first, self.first) + weighted(as_second, self.second)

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
        if self.is_ar1:
            return AR1Inverse(self.clusters, band[0], floor)
        if floor == UNREPAIRED:
            return UnrepairedBandInverse(band)
        if not floor:
            return BandInverse(self.clusters, band)
        if self.lifts:
            return self._lifted(band, floor)
        return shrunk_inverse(self.clusters, band, rho, floor)
