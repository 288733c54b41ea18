"""Odds ratios, as small-sample inference asks for them.

How the variance of the estimates moves with them is taken from the correlations that they imply,
as if the standardised responses were normal and the coefficients were fitted to their products.
"""

import numpy as np

from gee3._engine.categorical.fitted_pairs import pair_correlations, pairs_of
from gee3._engine.equations.batch import Batch
from gee3._engine.equations.later import Later
from gee3._engine.equations.state import State
from gee3._engine.equations.terms import Terms, mean_terms
from gee3._engine.equations.weights import weighted
from gee3._types import Equation, FloatArray

# Of a log odds ratio. It is long, because the result is differenced again.
_DIFFERENCE_STEP = 1e-3


class OddsLater(Later):
    def __init__(self, batch: Batch, state: State, free: tuple[Equation, ...]) -> None:
        self.batch, self.state, self.free = batch, state, free
        self.pairs = pairs_of(batch)
        self.design = self.pairs.on_pairs(self.pairs.cells.design)

    def _slopes(self, state: State) -> FloatArray:
        """The derivative of each pair's block of R in its log odds ratio."""
        above, below = (
            pair_correlations(self.batch, state, sign * _DIFFERENCE_STEP) for sign in (1, -1)
        )
        return (above - below) / (2 * _DIFFERENCE_STEP)

    def _each_times(self, slopes: FloatArray, vector: FloatArray) -> FloatArray:
        parts = [self.pairs.blocks_times(slopes * column, vector[None]) for column in self.design]
        return np.concatenate(parts)

    def correlation_times(self, moved: State, vectors: FloatArray) -> FloatArray:
        fitted, blocks = (pair_correlations(self.batch, at) for at in (self.state, moved))
        return vectors + self.pairs.blocks_times(2 * blocks - fitted, vectors)

    def sensitivity(self) -> FloatArray:
        return np.einsum("kp,kp->k", self.design, self.design) / max(self.design.shape[1], 1)

    def weights_slope(self, mean: Terms, levers: FloatArray) -> FloatArray:
        solved = mean.inverse.solve(weighted(mean.resid, mean.weights)[None])[0]
        if mean.inverse.repairs.lifted:  # a repaired matrix does not follow the coefficients
            sizes = self.batch.clusters.sizes * self.batch.settings.width
            solved = solved * np.repeat(~mean.inverse.repaired, sizes)
        return levers @ self._each_times(self._slopes(self.state), solved).T

    def at(self, moved: State) -> tuple[FloatArray, FloatArray]:
        resid, slopes = mean_terms(self.batch, State(self.state.mean)).resid, self._slopes(moved)
        counted = self.pairs.weighted(slopes)
        levers = self.design * np.einsum("cdp,cdp->p", counted, slopes)
        return self._each_times(counted, resid), levers @ self.design.T
