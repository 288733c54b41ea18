"""The equations of the scale and the correlation, as small-sample inference asks for them.

Their coefficients together are alpha, and G is the derivative of their score in the standardised
residuals r. Other equations for alpha override the methods that differ.
"""

import numpy as np

from gee3._engine.algebra.weights import weighted
from gee3._engine.equations.batch import Batch
from gee3._engine.equations.fitted import scale_rows, standard_resid
from gee3._engine.equations.scale import scale_equation
from gee3._engine.equations.state import State
from gee3._engine.equations.terms import EquationTerms
from gee3._types import Equation, FloatArray


class CovarianceEquations:
    """Yan and Fine's second and third equations on one batch, near the fitted `state`."""

    def __init__(self, batch: Batch, state: State, free: tuple[Equation, ...]) -> None:
        self.batch, self.state, self.free = batch, state, free
        self.resid = standard_resid(batch, state)

    def log_scale_slope(self, state: State) -> FloatArray:
        """(scale's coefficients, rows): the derivative of log phi."""
        rows = scale_rows(self.batch, state)
        return self.batch.scale.jacobian(state["scale"]) * (rows.derivative / rows.phi)

    def correlation_times(self, moved: State, vectors: FloatArray) -> FloatArray:
        """``vectors @ (2 R(moved) - R(fit))``, without weights or repairs."""
        batch = self.batch
        if batch.pairs is None:
            return vectors
        fitted, rho = (batch.estimator.correlations(batch, at)[0] for at in (self.state, moved))
        return 2 * batch.pairs.correlation_times(rho, vectors) - batch.pairs.correlation_times(
            fitted, vectors
        )

    def derivative_times(self, vector: FloatArray) -> FloatArray:
        """(correlation's coefficients, rows): each derivative of R times a vector."""
        batch = self.batch
        assert batch.pairs
        rho, jacobian = batch.estimator.correlations(batch, self.state)
        return batch.pairs.derivative_times(rho, jacobian, vector)

    def sensitivity(self) -> FloatArray:
        """For each coefficient, the mean square of the derivative of log phi, or of rho."""
        slopes = [self.log_scale_slope(self.state)] if "scale" in self.free else []
        if "corr" in self.free:
            slopes.append(self.batch.estimator.correlations(self.batch, self.state)[1])
        return np.concatenate([np.einsum("kr,kr->k", s, s) / max(s.shape[1], 1) for s in slopes])

    def weights_slope(self, mean: EquationTerms, levers: FloatArray) -> FloatArray:
        """N: minus the derivative in alpha of the mean's score. `levers` are inv(R) D."""
        resid = weighted(mean.resid, mean.weights)
        solved, parts = mean.inverse.solve(resid[None])[0], []
        if "scale" in self.free:
            slope = self.log_scale_slope(self.state) / 2
            parts.append(mean.jacobian @ (slope * solved).T + levers @ (slope * resid).T)
        if "corr" in self.free:
            if mean.inverse.repairs.lifted:  # a repaired matrix does not follow the coefficients
                solved = solved * self.batch.clusters.spread(~mean.inverse.repaired)
            parts.append(levers @ self.derivative_times(solved).T)
        return np.hstack(parts)

    def partner_sums(self, moved: State, terms: EquationTerms) -> tuple[FloatArray, FloatArray]:
        """The correlation's rows of G, and the expectation of each entry times its row's r."""
        batch, levers = self.batch, terms.inverse.solve(terms.jacobian) / terms.sd
        assert batch.pairs
        ones = batch.weights.scaled(np.ones(len(self.resid)))
        expected = levers * batch.estimator.correlations(batch, moved)[0]
        return (
            batch.pairs.partner_sums(levers, self.resid),
            ones * batch.pairs.partner_sums(expected, ones),
        )

    def at(self, moved: State) -> tuple[FloatArray, FloatArray]:
        """G with r held, and A: the slope among alpha, with each r_j r_k at its expectation."""
        batch, slices = self.batch, moved.slices(self.free[1:])
        size = slices[self.free[-1]].stop
        by_resid, slope = np.empty((size, len(self.resid))), np.zeros((size, size))
        if scale := slices.get("scale"):
            terms = scale_equation(batch, moved)
            levers = terms.score_weights()
            factor = 2 * scale_rows(batch, moved).phi / terms.sd * self.resid
            by_resid[scale] = levers * batch.weights.per_copy(factor)
            slope[scale, scale] = levers @ terms.jacobian.T
        if corr := slices.get("corr"):
            terms = batch.estimator.terms(batch, moved)
            by_resid[corr], by_row = self.partner_sums(moved, terms)
            slope[corr, corr] = terms.score_weights() @ terms.jacobian.T
            if scale:
                slope[corr, scale] = by_row @ self.log_scale_slope(moved).T / 2
        return by_resid, slope

    def normal_theory(self, moved: State) -> tuple[FloatArray, FloatArray]:
        """A, and the variance M of the score, as normal errors would have them at `moved`."""
        by_resid, slope = self.at(moved)
        return slope, self.correlation_times(moved, by_resid) @ by_resid.T / 2
