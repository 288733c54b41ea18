"""The third equation of AR(1), for series that are too long to list their pairs.

It is the same equation as `correlation_equation`, over all pairs. The batch's cells are only those
of neighbouring rows, so the sums come from the recurrences of `AR1Series`.
"""

from dataclasses import replace

import numpy as np

from gee3._engine.algebra.leverage import SlopeColumns
from gee3._engine.algebra.linalg import ONE
from gee3._engine.algebra.weights import weighted
from gee3._engine.equations.batch import Batch
from gee3._engine.equations.covariance_equations import CovarianceEquations
from gee3._engine.equations.fitted import standard_resid
from gee3._engine.equations.slope import StackedEquations
from gee3._engine.equations.state import State
from gee3._engine.equations.terms import EquationTerms
from gee3._engine.estimators.base import Estimator
from gee3._engine.structures.ar1 import AR1Series
from gee3._engine.structures.base import IDENTITY
from gee3._engine.structures.series import AR1Pairs
from gee3._types import Equation, FloatArray


def _series(batch: Batch, state: State) -> tuple[AR1Series, FloatArray]:
    assert isinstance(batch.pairs, AR1Pairs)
    return batch.pairs.series(*batch.estimator.correlations(batch, state))


class _SeriesStackedEquations(StackedEquations):
    def _corr_du_dr(self) -> FloatArray:
        series, design = _series(self.batch, self.state)
        return self.batch.clusters.spread(design) * series.partner_sums(self.resid)

    def _corr_scores(self) -> FloatArray:
        terms = self.terms["corr"]
        return terms.score_weights() * terms.resid

    def _corr_column(self) -> SlopeColumns:
        terms, at = self.terms["corr"], self.slices["corr"]
        return SlopeColumns(at, at, np.einsum("lc,mc->clm", terms.score_weights(), terms.jacobian))


class _SeriesCovarianceEquations(CovarianceEquations):
    def partner_sums(self, moved: State, terms: EquationTerms) -> tuple[FloatArray, FloatArray]:
        series, design = _series(self.batch, moved)
        design, ones = self.batch.clusters.spread(design), np.ones(len(self.resid))
        return design * series.partner_sums(self.resid), design * series.squared().partner_sums(
            ones
        )


class LongSeriesEstimator(Estimator):
    """Yan and Fine's estimator, with the sums over pairs taken along the rows."""

    def terms(self, batch: Batch, state: State) -> EquationTerms:
        """The third equation with one term for each cluster.

        A cluster has one linear predictor. So a term whose derivative is the root of the sum of
        drho^2, and whose residual is the sum of drho (z - rho) over that root, has the score and
        the slope of all its pairs.
        """
        (series, design), clusters = _series(batch, state), batch.clusters
        expected, information = map(clusters.sum, series.expected_terms())
        score = clusters.sum(series.product_terms(standard_resid(batch, state))) - expected
        # These weights cancel, and only give the size of a step its usual unit.
        weights = clusters.sum(weighted(np.ones(clusters.total), batch.weights.scale))
        weights = np.where(weights > 0, weights, information)
        derivative = np.sqrt(information / np.where(information > 0, weights, 1.0))
        resid = score / np.where(information > 0, derivative * weights, 1.0)
        return EquationTerms(design, derivative, resid, ONE, IDENTITY, weights)

    def stacked_equations(
        self, batch: Batch, state: State, free: tuple[Equation, ...]
    ) -> StackedEquations:
        return _SeriesStackedEquations(batch, state, free)

    def covariance_equations(
        self, batch: Batch, state: State, free: tuple[Equation, ...]
    ) -> CovarianceEquations:
        return _SeriesCovarianceEquations(batch, state, free)

    def linearisation(
        self, batch: Batch, state: State, trial: State
    ) -> tuple[FloatArray, FloatArray]:
        """rho ** lag is least linear at long lags, which the neighbours' cells do not have.

        So the step is also judged at each series' whole length, a quarter of it, and so on.
        """
        pairs, function = batch.pairs, batch.function
        assert isinstance(pairs, AR1Pairs) and function
        fractions = 0.25 ** np.arange((batch.clusters.largest.bit_length() + 1) // 2)
        paired = np.flatnonzero(batch.clusters.sizes > 2)
        lags = np.ceil(np.outer(pairs.spans[paired], fractions).ravel())
        cells = replace(pairs.leading_cells().take(paired.repeat(len(fractions))), lag=lags)
        rho, jacobian = function.checked(cells, state["corr"])
        linear = (trial["corr"] - state["corr"]) @ jacobian
        actual = function.checked(cells, trial["corr"])[0] - rho
        near = super().linearisation(batch, state, trial)
        return np.r_[near[0], linear], np.r_[near[1], actual]
