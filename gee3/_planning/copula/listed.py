"""Normal variables whose correlations are listed: for every pair, or within a band of lags."""

from typing import NamedTuple, Protocol

import numpy as np
from scipy import linalg

from gee3._engine.algebra.segments import pair_positions
from gee3._planning.copula.latent import LatentCorrelation
from gee3._types import FloatArray, IntArray

# An error in a correlation that is worth a warning.
NOTABLE_MISS = 1e-3


class Miss(NamedTuple):
    """The largest error in a correlation: its size, the two values, and a row of that pair."""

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
    """A way to draw z for some whole clusters. `rows` has their rows, in its order."""

    rows: IntArray
    miss: Miss

    def correlate(self, noise: FloatArray) -> FloatArray:
        """A linear map from independent standard normal variables, (draws, rows), to z."""


def _roots(matrices: FloatArray) -> tuple[FloatArray, IntArray]:
    """For each matrix an L with L L' equal to it; and the places of those that had no such L.

    An indefinite matrix loses its negative eigenvalues, and is scaled back to a unit diagonal.
    """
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

    def __init__(self, latent: LatentCorrelation, rows: IntArray, rho: FloatArray) -> None:
        n, size = rows.shape
        self.rows, (first, second) = rows.ravel(), pair_positions(size)
        codes = latent.margins.code[rows]
        left, right = codes[:, first], codes[:, second]
        delta, reached = (
            part.reshape(n, -1)
            for part in latent.of_pearson(left.ravel(), right.ravel(), rho.ravel())
        )
        matrices = np.ones((n, size, size))
        matrices[:, first, second] = matrices[:, second, first] = delta
        self.roots, changed = _roots(matrices)
        if len(changed):
            delta = (self.roots[changed] @ self.roots[changed].mT)[:, first, second]
            reached[changed] = latent.to_pearson(
                left[changed].ravel(), right[changed].ravel(), delta.ravel()
            ).reshape(delta.shape)
        self.miss = Miss.largest(rho, reached, np.broadcast_to(rows[:, :1], rho.shape))

    def correlate(self, noise: FloatArray) -> FloatArray:
        stack = noise.reshape(len(noise), *self.roots.shape[:2]).transpose(1, 2, 0)
        return (self.roots @ stack).transpose(2, 0, 1).reshape(noise.shape)


# A correlation below this is drawn as 0.
_NEGLIGIBLE = 1e-5


class MarkovBlock:
    """AR(1) for normal responses, whose z is AR(1) too. Other margins need a `BandedBlock`.

    neighbours : each row's correlation with the next, and 0 on a cluster's last row.
    """

    def __init__(self, rows: IntArray, neighbours: FloatArray) -> None:
        self.rows, self.neighbours = rows, neighbours.clip(-1, 1)
        self.miss = Miss.largest(neighbours, self.neighbours, rows)

    def correlate(self, noise: FloatArray) -> FloatArray:
        innovations = noise * np.sqrt(1 - np.roll(self.neighbours, 1) ** 2)
        bands = np.array([np.ones(len(self.neighbours)), -self.neighbours])
        return linalg.solve_banded((1, 0), bands, innovations.T).T


def reach(neighbours: FloatArray) -> int:
    """The longest lag, in rows, at which some correlation of AR(1) is not negligible."""
    decay = np.append(0.0, -np.log(np.abs(neighbours).clip(_NEGLIGIBLE / 2, 1)).cumsum())
    return int((decay.searchsorted(decay - np.log(_NEGLIGIBLE)) - np.arange(len(decay))).max()) - 1


def _banded_root(bands: FloatArray) -> FloatArray | None:
    try:
        return linalg.cholesky_banded(bands, lower=True, check_finite=False)
    except linalg.LinAlgError:
        return None


def ar1_bands(neighbours: FloatArray) -> FloatArray:
    """The correlations of AR(1), as `BandedBlock` takes them."""
    bands = np.zeros((reach(neighbours) + 1, len(neighbours)))
    bands[0] = 1.0
    for lag in range(1, len(bands)):
        bands[lag, :-lag] = bands[lag - 1, :-lag] * neighbours[lag - 1 : -1]
    return bands


class BandedBlock:
    """``wanted[lag, j]`` is the correlation of rows j and j + lag, and longer lags have none.

    An indefinite matrix is moved towards the identity.
    """

    def __init__(self, latent: LatentCorrelation, rows: IntArray, wanted: FloatArray) -> None:
        self.rows, codes = rows, latent.margins.code[rows]
        lags, bands, misses = range(1, len(wanted)), wanted.copy(), [Miss()]
        for lag in lags:
            rho = wanted[lag, :-lag]
            bands[lag, :-lag], reached = latent.of_pearson(codes[:-lag], codes[lag:], rho)
            misses.append(Miss.largest(rho, reached, rows))
        root = _banded_root(bands)
        if root is None:
            root, fraction = self._shrunk(bands)
            for lag in lags:
                reached = latent.to_pearson(codes[:-lag], codes[lag:], fraction * bands[lag, :-lag])
                misses.append(Miss.largest(wanted[lag, :-lag], reached, rows))
        self.root, self.miss = root, max(misses)

    @staticmethod
    def _shrunk(bands: FloatArray) -> tuple[FloatArray, float]:
        """The root for the largest fraction of the correlations that has one, by bisection."""
        root, fraction = bands[:1], 0.0
        for step in 0.5 ** np.arange(1, 15):
            trial = _banded_root(np.vstack([bands[:1], (fraction + step) * bands[1:]]))
            if trial is not None:
                root, fraction = trial, fraction + step
        return root, fraction

    def correlate(self, noise: FloatArray) -> FloatArray:
        values = noise * self.root[0]
        for lag in range(1, len(self.root)):
            values[:, lag:] += noise[:, :-lag] * self.root[lag, :-lag]
        return values
