"""Normal variables for clusters whose correlations are listed pair by pair."""

from typing import NamedTuple, Protocol

import numpy as np

from gee3._engine.algebra.layout import pair_positions
from gee3._planning.copula.series import Series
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
