"""Products with the matrices of unlisted AR(1) series, as small-sample inference needs them."""

import numpy as np

from gee3._engine.equations.later import Later
from gee3._engine.equations.series.chain import Chain, chain_of
from gee3._engine.equations.state import State
from gee3._engine.equations.terms import Terms
from gee3._types import FloatArray


class ChainLater(Later):
    """Products with R and its derivatives, from the recurrences."""

    def correlation_times(self, moved: State, vectors: FloatArray) -> FloatArray:
        fitted, other = (chain_of(self.batch, at)[0].times(vectors) for at in (self.state, moved))
        return 2 * other - fitted

    def derivative_times(self, vector: FloatArray) -> FloatArray:
        chain, design = chain_of(self.batch, self.state)
        sums = Chain(chain.links, chain.slopes).partner_sums(vector)
        return self.batch.clusters.spread(design) * sums

    def partner_sums(self, moved: State, terms: Terms) -> tuple[FloatArray, FloatArray]:
        chain, design = chain_of(self.batch, moved)
        design, ones = self.batch.clusters.spread(design), np.ones(len(self.resid))
        return design * chain.partner_sums(self.resid), design * chain.squared().partner_sums(ones)
