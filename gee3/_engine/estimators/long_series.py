"""The third equation of AR(1), fitted to all pairs of series that are too long to list them."""

from dataclasses import replace

import numpy as np

from gee3._engine.algebra.linalg import ONE
from gee3._engine.algebra.shares import Column
from gee3._engine.algebra.weights import weighted
from gee3._engine.equations.batch import Batch
from gee3._engine.equations.long_series import chain_of
from gee3._engine.equations.slope import StackedEquations
from gee3._engine.equations.state import State
from gee3._engine.equations.terms import EquationTerms, standard_resid
from gee3._engine.estimators.base import Estimator
from gee3._engine.structures.base import IDENTITY
from gee3._engine.structures.series import BandPairs
from gee3._types import Equation, FloatArray


class _SeriesStackedEquations(StackedEquations):
    def _corr_by_resid(self) -> FloatArray:
        chain, design = chain_of(self.batch, self.state)
        return self.batch.clusters.spread(design) * chain.partner_sums(self.resid)

    def _corr_scores(self) -> FloatArray:
        terms = self.terms["corr"]
        return terms.score_weights() * terms.resid

    def _corr_column(self) -> Column:
        terms, at = self.terms["corr"], self.slices["corr"]
        return Column(at, at, np.einsum("lc,mc->clm", terms.score_weights(), terms.jacobian))


class LongSeriesEstimator(Estimator):
    """The same equation as on listed pairs. The batch's cells are those of neighbouring rows."""

    def terms(self, batch: Batch, state: State) -> EquationTerms:
        """A cluster has one predictor, so one term has the score and the slope of all its pairs."""
        (chain, design), clusters = chain_of(batch, state), batch.clusters
        assert batch.pairs
        expected, information = map(clusters.sum, chain.expected_terms())
        score = clusters.sum(chain.product_terms(standard_resid(batch, state))) - expected
        # These weights cancel, and only give the size of a step its usual unit.
        weights = clusters.sum(weighted(np.ones(clusters.total), batch.weights.scale))
        weights = np.where(weights > 0, weights, information)
        gain = np.sqrt(information / np.where(information > 0, weights, 1.0))
        resid = score / np.where(information > 0, gain * weights, 1.0)
        return EquationTerms(design, gain, resid, ONE, IDENTITY, weights)

    def stacked_equations(
        self, batch: Batch, state: State, free: tuple[Equation, ...]
    ) -> StackedEquations:
        return _SeriesStackedEquations(batch, state, free)

    def linearisation(
        self, batch: Batch, state: State, trial: State
    ) -> tuple[FloatArray, FloatArray]:
        """A power bends most at long lags, so some of each series' stand beside the neighbours'."""
        pairs, curve = batch.pairs, batch.function
        assert isinstance(pairs, BandPairs) and curve
        shares = 0.25 ** np.arange((batch.clusters.largest.bit_length() + 1) // 2)
        paired = np.flatnonzero(batch.clusters.sizes > 2)
        lags = np.outer(pairs.spans[paired], shares).ravel()
        cells = replace(pairs.leading_cells().take(paired.repeat(len(shares))), lag=np.ceil(lags))
        rho, jacobian = curve.checked(cells, state["corr"])
        far = (
            (trial["corr"] - state["corr"]) @ jacobian,
            curve.checked(cells, trial["corr"])[0] - rho,
        )
        near = super().linearisation(batch, state, trial)
        return np.r_[near[0], far[0]], np.r_[near[1], far[1]]
