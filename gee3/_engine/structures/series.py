"""R of long series, stored as a band of pairs that lie few rows apart, at a cost linear in the
rows.

This serves AR(1), which neighbouring rows decide, and a stationary model with a greatest lag. A
band is (width, rows): ``band[k - 1, j]`` is the entry (j, j + k) of R, and 0 across clusters.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray
from scipy.linalg import lapack

from gee3._engine.algebra.linalg import SINGULAR, Indefinite, Singular
from gee3._engine.algebra.segments import Layout, Segments, pair_positions
from gee3._engine.algebra.weights import Weights, weighted
from gee3._engine.structures.ar1 import AR1Derivatives, AR1Inverse, AR1Series
from gee3._engine.structures.base import (
    PAIR_VALUES_PER_ROW,
    UNREPAIRED,
    Derivatives,
    Inverse,
    Pairing,
    Pairs,
    Repairs,
)
from gee3._engine.structures.cells import MOST_LAG_CELLS, Cells
from gee3._engine.structures.listed import DenseInverse
from gee3._types import FloatArray, Index, IntArray

# The least value of a spectrum is searched for at this many frequencies for each lag.
_FREQUENCIES = 2048


@dataclass(frozen=True)
class LongSeries(Pairing):
    """A pair's lag decides its cell, and only rows up to `width` apart decide R.

    For a band, the model's cells are those of the lags 1, 2, ..., and a last one for all greater
    lags. For AR(1) they are those of lag 1, and `cell` gives each cluster's if they differ.

    times : of each stored row, since the first of its cluster; integers if they all are whole.
    lifts : an indefinite band may be filled in, to be repaired as listed pairs are.
    """

    times: NDArray[Any]
    width: int
    cell: IntArray | None = None
    lifts: bool = False
    is_ar1: bool = False

    def take(self, clusters: IntArray) -> Self:
        return self if self.cell is None else replace(self, cell=self.cell[clusters])

    def on_rows(self, rows: IntArray) -> Self:
        return replace(self, times=self.times[rows])

    def at_lags(
        self, cells: Cells, lags: NDArray[Any], owners: IntArray | None
    ) -> tuple[Cells, IntArray | None]:
        """Cells for some pairs, made from the model's, and each pair's (None: a cell for each).

        `owners` are the pairs' clusters, which only a series with a `cell` needs.
        """
        if not self.is_ar1:
            return cells, np.minimum(lags, cells.n).astype(np.intp) - 1
        if self.cell is not None:
            return replace(cells.take(self.cell[owners]), lag=lags.astype(float)), None
        cell = None
        if lags.dtype.kind == "i" and (longest := lags.max(initial=1)) <= MOST_LAG_CELLS:
            lags, cell = np.arange(1, longest + 1), lags - 1
        cells = cells.take(np.zeros(len(lags), dtype=np.intp))
        return replace(cells, lag=lags.astype(float), moment=np.where(lags == 1, 0, -1)), cell

    def pair_cells(self, cells: Cells, layout: Layout) -> tuple[Cells, IntArray]:
        first, second = layout.pairs()
        owners = np.arange(layout.clusters.n).repeat(layout.clusters.pair_counts)
        cells, cell = self.at_lags(cells, self.times[second] - self.times[first], owners)
        return cells, np.arange(len(first)) if cell is None else cell

    def cell_counts(self, n_cells: int, layout: Layout) -> FloatArray:
        counts = layout.clusters.pair_counts
        return np.bincount(counts * 0 if self.cell is None else self.cell, counts, n_cells)

    def batching(self, clusters: Segments, n_params: int) -> tuple[IntArray, IntArray]:
        cost, keys = super().batching(clusters, n_params)
        return cost * (1 + 4 * self.width // PAIR_VALUES_PER_ROW), keys

    def pairs(
        self, cells: Cells, layout: Layout, ids: IntArray, keys: IntArray, weights: Weights
    ) -> tuple[Index, "BandPairs"]:
        clusters, rows = layout.rows_of(ids)
        pairs = AR1Pairs if self.is_ar1 else BandPairs
        return rows, pairs(self, cells, clusters, ids, rows, weights.take(rows))


def _lower(band: FloatArray) -> FloatArray:
    """The band under a unit diagonal, as LAPACK stores a symmetric banded matrix."""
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
        """Take a window of rows as wide as the band. Given it, the rows before and after it are
        uncorrelated. So its block of inv(R) is the inverse of the sum of its two Schur complements,
        less its own block of R. The complements come from the Cholesky factors of R, taken from the
        first row down and from the last row up.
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

    The least value of the spectrum is a lower bound for the eigenvalues, and a close one for a
    long series.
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

    The sums leave out pairs that are further apart. In a band those are uncorrelated.
    """

    def __init__(
        self,
        series: LongSeries,
        cells: Cells,
        clusters: Segments,
        ids: IntArray,
        rows: Index,
        weights: Weights,
    ) -> None:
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
        super().__init__(clusters, *series.at_lags(cells, lags.ravel(), owners), weights)
        self.lifts = series.lifts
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
        left, right = weighted(resid, self.first), weighted(resid, self.second)
        products = self.present * left
        for step, row in enumerate(products, 1):
            row[:-step] *= right[step:]
        return products.ravel()

    def partner_sums(self, values: FloatArray, resid: FloatArray) -> FloatArray:
        left, right = weighted(resid, self.first), weighted(resid, self.second)
        as_first, as_second = np.zeros((2, len(values), self.clusters.total))
        for step, entries in self._diagonals(values):
            as_first[:, :-step] += entries * right[step:]
            as_second[:, step:] += entries * left[:-step]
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
        if floor == UNREPAIRED:
            return UnrepairedBandInverse(band)
        if not floor:
            return BandInverse(self.clusters, band)
        if self.lifts:
            return self._lifted(band, floor)
        return shrunk_inverse(self.clusters, band, rho, floor)


class AR1Pairs(BandPairs):
    """A band of neighbouring rows. Sums over all the pairs come from `series`."""

    is_ar1 = True

    def series(self, rho: FloatArray, jacobian: FloatArray) -> tuple[AR1Series, FloatArray]:
        """The series with its derivatives in each cluster's linear predictor, and that one's
        design.

        A cluster has one AR(1) parameter, so each cell's gradient is a multiple of its design. The
        design is (q, clusters).
        """
        design = self.cells.design
        lengths = (design * design).sum(axis=0)
        multiples = (design * jacobian).sum(axis=0) / np.where(lengths > 0, lengths, 1.0)
        neighbours, derivatives = self.on_neighbours(rho), self.on_neighbours(multiples)
        series = AR1Series(neighbours, derivatives, (self.first, self.second))
        return series, self.leading_cells().design

    def correlation_times(self, rho: FloatArray, vectors: FloatArray) -> FloatArray:
        neighbours = self.on_neighbours(rho)
        return AR1Series(neighbours, neighbours).times(vectors)

    def derivative_times(
        self, rho: FloatArray, jacobian: FloatArray, vector: FloatArray
    ) -> FloatArray:
        series, design = self.unweighted().series(rho, jacobian)
        return self.clusters.spread(design) * series.partner_sums(vector)

    def inverse(self, rho: FloatArray, floor: float) -> Inverse:
        return AR1Inverse(self.clusters, self.on_neighbours(rho), floor)

    def derivatives(self, inverse: Inverse, rho: FloatArray, jacobian: FloatArray) -> Derivatives:
        return AR1Derivatives(self, inverse, rho, jacobian)
