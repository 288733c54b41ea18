"""Banded matrices of a batch, at a cost linear in the rows.

A band is (width, rows): ``band[k - 1, j]`` is the entry (j, j + k), and 0 across clusters.
"""

import numpy as np
from scipy.linalg import lapack

from gee3._engine.algebra.inverses import SINGULAR, Inverse, Repairs
from gee3._engine.algebra.segments import Segments
from gee3._engine.algebra.signals import Indefinite, Singular
from gee3._types import FloatArray

# The spectrum is searched at this many frequencies for each lag.
_FREQUENCIES = 2048


class Recurrence:
    """Sums along a chain, in which a value is multiplied by each link that it crosses."""

    def __init__(self, links: FloatArray) -> None:
        self.matrix = np.empty((2, len(links)), order="F")  # LAPACK skips the unit diagonal
        np.negative(links, out=self.matrix[1])

    def _solve(self, values: FloatArray, trans: str) -> FloatArray:
        columns = np.atleast_2d(values).T
        solved = lapack.dtbtrs(self.matrix, columns, uplo="L", trans=trans, diag="U")[0]
        return solved.T.reshape(values.shape)

    def forward(self, values: FloatArray) -> FloatArray:
        """Each row's own value, and what reaches it from earlier rows."""
        return self._solve(values, "N")

    def backward(self, values: FloatArray) -> FloatArray:
        """Each row's own value, and what reaches it from later rows."""
        return self._solve(values, "T")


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
