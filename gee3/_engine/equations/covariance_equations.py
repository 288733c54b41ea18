"""The derivatives of the scale's and the correlation's equations that ``"small_sample"`` needs.

Their coefficients together are alpha, the covariance parameters. G is the derivative of their
score in the standardised residuals r. ``covariance/small_sample.py`` says how the parts are used.
Another estimator of alpha overrides the methods that differ.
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

    def log_scale_derivative(self, state: State) -> FloatArray:
        """(scale's coefficients, rows): the derivative of log phi."""
        rows = scale_rows(self.batch, state)
        return self.batch.scale.jacobian(state["scale"]) * (rows.derivative / rows.phi)

    def correlation_times(self, moved: State, vectors: FloatArray) -> FloatArray:
        """``vectors @ (2 R(moved) - R(fit))``, without weights or repairs."""
        batch = self.batch
        if batch.pairs is None:
            return vectors
        fitted, rho = (batch.estimator.correlations(batch, at)[0] for at in (self.state, moved))
        times = batch.pairs.correlation_times
        return 2 * times(rho, vectors) - times(fitted, vectors)

    def derivative_times(self, vector: FloatArray) -> FloatArray:
        """(correlation's coefficients, rows): each derivative of R times a vector."""
        batch = self.batch
        assert batch.pairs
        rho, jacobian = batch.estimator.correlations(batch, self.state)
        return batch.pairs.derivative_times(rho, jacobian, vector)

    def sensitivity(self) -> FloatArray:
        """For each coefficient, the mean square of the derivative of log phi, or of rho."""
        parts = [self.log_scale_derivative(self.state)] if "scale" in self.free else []
        if "corr" in self.free:
            parts.append(self.batch.estimator.correlations(self.batch, self.state)[1])
        return np.concatenate([np.einsum("kr,kr->k", s, s) / max(s.shape[1], 1) for s in parts])

    def weights_derivative(self, mean: EquationTerms, solved_jacobian: FloatArray) -> FloatArray:
        """``N = -dU_beta / d alpha``: how the mean's score moves with its working covariance.

        D is the mean's standardised Jacobian, ``L = inv(R) D`` is `solved_jacobian`, and
        ``u = inv(R) W r``. With z_j the derivative of log phi_j, the columns are

            for the scale:          sum over rows of (u_j D_j + w_j r_j L_j) z_j' / 2
            for the correlation:    L' (dR / d gamma_l) u
        """
        resid = weighted(mean.resid, mean.weights)
        solved, parts = mean.inverse.solve(resid[None])[0], []
        if "scale" in self.free:
            half = self.log_scale_derivative(self.state) / 2
            parts.append(mean.jacobian @ (half * solved).T + solved_jacobian @ (half * resid).T)
        if "corr" in self.free:
            if mean.inverse.repairs.lifted:  # a repaired matrix does not follow the coefficients
                solved = solved * self.batch.clusters.spread(~mean.inverse.repaired)
            parts.append(solved_jacobian @ self.derivative_times(solved).T)
        return np.hstack(parts)

    def partner_sums(self, moved: State, terms: EquationTerms) -> tuple[FloatArray, FloatArray]:
        """The correlation's rows of G, and the expectation of each entry times its row's r."""
        batch, score_weights = self.batch, terms.inverse.solve(terms.jacobian) / terms.sd
        assert batch.pairs
        ones = batch.weights.scaled(np.ones(len(self.resid)))
        expected = score_weights * batch.estimator.correlations(batch, moved)[0]
        return (
            batch.pairs.partner_sums(score_weights, self.resid),
            ones * batch.pairs.partner_sums(expected, ones),
        )

    def at(self, moved: State) -> tuple[FloatArray, FloatArray]:
        """G with r held, and A: alpha's slope matrix with each r_j r_k at its expectation."""
        batch, slices = self.batch, moved.slices(self.free[1:])
        size = slices[self.free[-1]].stop
        du_dr, slope = np.empty((size, len(self.resid))), np.zeros((size, size))
        if scale := slices.get("scale"):
            terms = scale_equation(batch, moved)
            score_weights = terms.score_weights()
            factor = 2 * scale_rows(batch, moved).phi / terms.sd * self.resid
            du_dr[scale] = score_weights * batch.weights.per_copy(factor)
            slope[scale, scale] = score_weights @ terms.jacobian.T
        if corr := slices.get("corr"):
            terms = batch.estimator.terms(batch, moved)
            du_dr[corr], by_row = self.partner_sums(moved, terms)
            slope[corr, corr] = terms.score_weights() @ terms.jacobian.T
            if scale:
                slope[corr, scale] = by_row @ self.log_scale_derivative(moved).T / 2
        return du_dr, slope

    def normal_theory(self, moved: State) -> tuple[FloatArray, FloatArray]:
        """A, and the variance M of the score, as normal errors would have them at `moved`.

        The score is quadratic in r, so ``M = G R G' / 2`` in expectation over r. The residuals stay
        at the fit's, so ``2 R(moved) - R(fit)`` takes R's place: to first order, it also allows
        for the change in their own correlation.
        """
        du_dr, slope = self.at(moved)
        return slope, self.correlation_times(moved, du_dr) @ du_dr.T / 2
