"""Products with the matrices of AR(1) series whose pairs are not listed."""

import numpy as np

from gee3._engine.equations.batch import Batch
from gee3._engine.equations.covariance_equations import CovarianceEquations
from gee3._engine.equations.state import State
from gee3._engine.equations.terms import EquationTerms
from gee3._engine.structures.ar1 import AR1Series
from gee3._engine.structures.series import BandPairs
from gee3._types import FloatArray


def chain_of(batch: Batch, state: State) -> tuple[AR1Series, FloatArray]:
    """The chain, with slopes in each cluster's predictor, and the design (q, clusters) of that."""
    pairs = batch.pairs
    assert isinstance(pairs, BandPairs)
    rho, jacobian = batch.estimator.correlations(batch, state)
    design = pairs.cells.design
    lengths = (design * design).sum(axis=0)
    slopes = (design * jacobian).sum(axis=0) / np.where(lengths > 0, lengths, 1.0)
    links, slopes = pairs.on_neighbours(rho), pairs.on_neighbours(slopes)
    return AR1Series(links, slopes, (pairs.first, pairs.second)), pairs.leading_cells().design


class SeriesCovarianceEquations(CovarianceEquations):
    """Products with R and its derivatives, from the recurrences."""

    def correlation_times(self, moved: State, vectors: FloatArray) -> FloatArray:
        fitted, other = (chain_of(self.batch, at)[0].times(vectors) for at in (self.state, moved))
        return 2 * other - fitted

    def derivative_times(self, vector: FloatArray) -> FloatArray:
        chain, design = chain_of(self.batch, self.state)
        sums = AR1Series(chain.links, chain.slopes).partner_sums(vector)
        return self.batch.clusters.spread(design) * sums

    def partner_sums(self, moved: State, terms: EquationTerms) -> tuple[FloatArray, FloatArray]:
        chain, design = chain_of(self.batch, moved)
        design, ones = self.batch.clusters.spread(design), np.ones(len(self.resid))
        return design * chain.partner_sums(self.resid), design * chain.squared().partner_sums(ones)
