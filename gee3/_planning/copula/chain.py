"""Normal variables for long series, in memory linear in their length.

In a first-order autoregression, `links` has each row's correlation with the next, and 0 on a
cluster's last row.
"""

import numpy as np
from scipy import linalg

from gee3._planning.copula.dense import Miss
from gee3._planning.copula.series import Series
from gee3._types import FloatArray, IntArray

_NEGLIGIBLE = 1e-5


class MarkovBlock:
    """For normal responses, whose z is the same autoregression. That of others is only banded."""

    def __init__(self, rows: IntArray, links: FloatArray) -> None:
        self.rows, self.links = rows, links.clip(-1, 1)
        self.miss = Miss.largest(links, self.links, rows)

    def correlate(self, noise: FloatArray) -> FloatArray:
        innovations = noise * np.sqrt(1 - np.roll(self.links, 1) ** 2)
        bands = np.array([np.ones(len(self.links)), -self.links])
        return linalg.solve_banded((1, 0), bands, innovations.T).T


def reach(links: FloatArray) -> int:
    """The number of rows over which some correlation is still worth drawing."""
    decay = np.append(0.0, -np.log(np.abs(links).clip(_NEGLIGIBLE / 2, 1)).cumsum())
    return int((decay.searchsorted(decay - np.log(_NEGLIGIBLE)) - np.arange(len(decay))).max()) - 1


def _banded_root(bands: FloatArray) -> FloatArray | None:
    try:
        return linalg.cholesky_banded(bands, lower=True, check_finite=False)
    except linalg.LinAlgError:
        return None


def chain_bands(links: FloatArray) -> FloatArray:
    """The correlations of a chain, as `BandedBlock` takes them."""
    bands = np.zeros((reach(links) + 1, len(links)))
    bands[0] = 1.0
    for lag in range(1, len(bands)):
        bands[lag, :-lag] = bands[lag - 1, :-lag] * links[lag - 1 : -1]
    return bands


class BandedBlock:
    """``wanted[lag, j]`` is the correlation of rows j and j + lag, and later lags have none.

    An indefinite matrix is moved towards the identity.
    """

    def __init__(self, series: Series, rows: IntArray, wanted: FloatArray) -> None:
        self.rows, kinds = rows, series.margins.kind[rows]
        lags, bands, misses = range(1, len(wanted)), wanted.copy(), [Miss()]
        for lag in lags:
            rho = wanted[lag, :-lag]
            bands[lag, :-lag], reached = series.latent(kinds[:-lag], kinds[lag:], rho)
            misses.append(Miss.largest(rho, reached, rows))
        root = _banded_root(bands)
        if root is None:
            root, share = self._shrunk(bands)
            for lag in lags:
                reached = series.pearson(kinds[:-lag], kinds[lag:], share * bands[lag, :-lag])
                misses.append(Miss.largest(wanted[lag, :-lag], reached, rows))
        self.root, self.miss = root, max(misses)

    @staticmethod
    def _shrunk(bands: FloatArray) -> tuple[FloatArray, float]:
        root, share = bands[:1], 0.0
        for step in 0.5 ** np.arange(1, 15):
            trial = _banded_root(np.vstack([bands[:1], (share + step) * bands[1:]]))
            if trial is not None:
                root, share = trial, share + step
        return root, share

    def correlate(self, noise: FloatArray) -> FloatArray:
        values = noise * self.root[0]
        for lag in range(1, len(self.root)):
            values[:, lag:] += noise[:, :-lag] * self.root[lag, :-lag]
        return values
