"""Normal variables for clusters whose correlations are listed pair by pair."""

from typing import NamedTuple, Protocol

import numpy as np
from scipy import linalg

from gee3._engine.algebra.segments import pair_positions
from gee3._planning.copula.latent import Series
from gee3._types import FloatArray, IntArray

NOTABLE_MISS = 1e-3


class Miss(NamedTuple):
    """The pair of rows whose correlation is furthest from what was asked."""

    size: float = 0.0
    wanted: float = 0.0
    reached: float = 0.0
    row: int = 0

    @classmethod
    def largest(cls, wanted: FloatArray, reached: FloatArray, rows: IntArray) -> "Miss":
        """`rows` has one row of each pair."""
        if not wanted.size:
            return cls()
        at = np.unravel_index(np.abs(wanted - reached).argmax(), wanted.shape)
        asked, got = float(wanted[at]), float(reached[at])
        return cls(abs(asked - got), asked, got, int(rows[at]))


class Block(Protocol):
    """Whole clusters. `rows` says which rows these are, in the order of `correlate`."""

    rows: IntArray
    miss: Miss

    def correlate(self, noise: FloatArray) -> FloatArray:
        """A linear map from independent standard normal variables, (draws, rows), to z."""


def _roots(matrices: FloatArray) -> tuple[FloatArray, IntArray]:
    """L with L L' near each matrix and a unit diagonal, and the matrices that had to change."""
    try:
        return np.linalg.cholesky(matrices), np.empty(0, dtype=np.intp)
    except np.linalg.LinAlgError:
        values, vectors = np.linalg.eigh(matrices)
    # The symmetric root does not depend on the signs that LAPACK gives to the vectors.
    roots = (vectors * np.sqrt(values.clip(0))[:, None]) @ vectors.mT
    roots /= np.linalg.norm(roots, axis=2, keepdims=True)
    return roots, (values[:, 0] < -1e-10).nonzero()[0]


class DenseBlock:
    """Clusters of one size. `rows` is (clusters, size), and `rho` is (clusters, pairs)."""

    def __init__(self, series: Series, rows: IntArray, rho: FloatArray) -> None:
        n, size = rows.shape
        self.rows, (first, second) = rows.ravel(), pair_positions(size)
        kinds = series.margins.kind[rows]
        left, right = kinds[:, first], kinds[:, second]
        delta, reached = (
            part.reshape(n, -1) for part in series.latent(left.ravel(), right.ravel(), rho.ravel())
        )
        matrices = np.ones((n, size, size))
        matrices[:, first, second] = matrices[:, second, first] = delta
        self.roots, changed = _roots(matrices)
        if len(changed):
            delta = (self.roots[changed] @ self.roots[changed].mT)[:, first, second]
            reached[changed] = series.pearson(
                left[changed].ravel(), right[changed].ravel(), delta.ravel()
            ).reshape(delta.shape)
        self.miss = Miss.largest(rho, reached, np.broadcast_to(rows[:, :1], rho.shape))

    def correlate(self, noise: FloatArray) -> FloatArray:
        stack = noise.reshape(len(noise), *self.roots.shape[:2]).transpose(1, 2, 0)
        return (self.roots @ stack).transpose(2, 0, 1).reshape(noise.shape)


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
