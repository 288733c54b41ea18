"""The three equations stacked: each cluster's score U_i, and the slope matrix S.

They are the two ingredients of the sandwich (Xu et al. 2024, Appendix A), whose Sigma_1n is S and
whose Sigma_2n is the sum of U_i U_i'. S is block lower triangular:

        |  A   0   0 |      A = sum D1' inv(V1) D1      B = sum D2' inv(V2) ds / dbeta
    S = | -B   C   0 |      C = sum D2' inv(V2) D2      D = sum D3' inv(V3) dz / dbeta
        | -D  -E   F |      F = sum D3' inv(V3) D3      E = sum D3' inv(V3) dz / dlambda

A, C and F are each equation's own `EquationTerms.slope`. For the other blocks, write s and z in the
standardised residuals r = (y - mu) / sqrt(phi v). Then s_j = phi_j r_j^2 and z_jk = r_j r_k, so by
the chain rule each block is a sum over rows of (dU / dr_j) (-dr_j / dcoefficients), where

    dU2 / dr_j = (D2' inv(V2))_j 2 phi_j r_j
    dU3 / dr_j = the sum over the other rows k of (D3' inv(V3))_jk r_k

    -dr_j / dbeta = D1_j (1 / sqrt(phi_j v_j) + r_j v'_j / (2 v_j))
    -dr_j / dlambda = D2_j r_j / (2 phi_j)

Multiplied out, these are the Appendix's derivatives of s and z, and no pair need be listed.
"""

from functools import cached_property

import numpy as np

from gee3._engine.algebra.leverage import SlopeColumns
from gee3._engine.algebra.linalg import ONE, is_one, times, weighted_inner
from gee3._engine.algebra.weights import weighted
from gee3._engine.equations.batch import Batch
from gee3._engine.equations.fitted import mean_rows, scale_rows, standard_resid
from gee3._engine.equations.mean import mean_equation
from gee3._engine.equations.scale import scale_equation
from gee3._engine.equations.state import State
from gee3._engine.equations.terms import EquationTerms
from gee3._types import Equation, FloatArray

# Up to this many coefficients of the correlation, each cluster may hold their square.
_FEW_COEFFICIENTS = 12


def equation_terms(batch: Batch, state: State, equation: Equation) -> EquationTerms:
    """One of the three equations. The third is the estimator's: by default
    `correlation_equation`.
    """
    if equation == "corr":
        return batch.estimator.terms(batch, state)
    return (mean_equation if equation == "mean" else scale_equation)(batch, state)


class StackedEquations:
    """The equations in `free`, on one batch and at one state. Get it from `stacked_equations`.

    du_dr : dU / dr as (coefficients, rows), for each equation with blocks below the diagonal.
    """

    def __init__(self, batch: Batch, state: State, free: tuple[Equation, ...]) -> None:
        self.batch, self.state, self.free = batch, state, free
        self.slices = state.slices(free)
        self.size = self.slices[free[-1]].stop
        self.clusters = batch.clusters  # how the residuals of the first two equations are grouped
        self.terms = {equation: equation_terms(batch, state, equation) for equation in free}
        self.du_dr: dict[Equation, FloatArray] = {}
        if "scale" in free and "mean" in free:
            self.du_dr["scale"] = self._scale_du_dr()
        if "corr" in free and (du_dr := self._corr_du_dr()) is not None:
            self.du_dr["corr"] = du_dr

    def scores(self) -> FloatArray:
        """(clusters, coefficients): each cluster's U_i = (U1_i, U2_i, U3_i)."""
        parts = [
            self._corr_scores() if equation == "corr" else terms.scores(self.clusters)
            for equation, terms in self.terms.items()
        ]
        return (np.concatenate(parts) if len(parts) > 1 else parts[0]).T

    def slope(self) -> FloatArray:
        """The batch's contribution to the slope matrix S."""
        slope = np.zeros((self.size, self.size))
        for equation, at in self.slices.items():
            terms = self.terms[equation]
            slope[at, at] = terms.slope()  # A, C or F
            if dependents := self._dependents(equation):
                # -dr / dcoefficients is this factor times the equation's design.
                factor = times(self._resid_factor(equation), terms.derivative)
                for other in dependents:  # -B and -D under the mean, and -E under the scale
                    block = weighted_inner(self.du_dr[other], factor, terms.design)
                    slope[self.slices[other], at] = block
        return slope

    @cached_property
    def resid(self) -> FloatArray:
        return standard_resid(self.batch, self.state)

    def _dependents(self, equation: Equation) -> list[Equation]:
        """The equations that have a block below the diagonal in the columns of this one."""
        after = self.free[self.free.index(equation) + 1 :]
        return [other for other in after if other in self.du_dr]

    def _scale_du_dr(self) -> FloatArray:
        """dU2 / dr."""
        terms, phi = self.terms["scale"], scale_rows(self.batch, self.state).phi
        factor = weighted(2 * phi / terms.sd * self.resid, terms.weights)
        return terms.solved * self.batch.weights.per_copy(factor)

    @cached_property
    def _corr_weights(self) -> FloatArray:
        """(coefficients, cells): D3' inv(V3), without the weights, which the pairs apply."""
        terms = self.terms["corr"]
        return terms.solved if is_one(terms.sd) else terms.solved / terms.sd

    def _corr_du_dr(self) -> FloatArray | None:
        """dU3 / dr, or None for a third equation that has no blocks below the diagonal."""
        assert self.batch.pairs
        return self.batch.pairs.partner_sums(self._corr_weights, self.resid)

    def _corr_scores(self) -> FloatArray:
        """(coefficients, clusters): each cluster's U3.

        A cell may hold pairs of many clusters, so the cells' residuals do not give these. But the
        sum over a cluster's rows of r_j dU3 / dr_j has each pair's D3' inv(V3) z twice.
        """
        batch = self.batch
        assert batch.pairs
        rho = batch.estimator.correlations(batch, self.state)[0]
        observed = batch.clusters.dot(self.du_dr["corr"], self.resid) / 2
        return observed - batch.pairs.cluster_sums(self._corr_weights * rho)

    def _resid_factor(self, equation: Equation) -> FloatArray:
        """-dr / dcoefficients is this times the equation's `jacobian`, which is its D over sd."""
        batch, sd = self.batch, self.terms[equation].sd
        if equation == "scale":
            return self.resid * (sd / (2 * scale_rows(batch, self.state).phi))
        # For the mean, sd is sqrt(phi v), so the factor is 1 + sd r v' / (2 v). Only geepack's
        # weights make sd other than that, since they enter V1 and not r.
        precision = batch.weights.mean_precision
        first = ONE if precision is None else precision**-0.5
        rows = mean_rows(batch, self.state.mean)
        dlogv_dmu = batch.settings.response.log_variance_derivative(rows.mu(batch.endog))
        if len(dlogv_dmu) == 1 and not dlogv_dmu[0]:  # a constant variance function
            return first
        factor = rows.resid * scale_rows(batch, self.state).inverse_root
        factor *= dlogv_dmu / 2
        factor *= sd
        factor += first
        return factor

    # Each cluster's own contribution S_i, which the small-sample corrections need.

    def columns(self, observed: bool = False) -> list[SlopeColumns]:
        """Each cluster's S_i, as one block of columns for each equation.

        With `observed`, the block C is the observed derivative through r, like those below the
        diagonal, and not its expectation.
        """
        columns = []
        for equation, at in self.slices.items():
            if equation == "corr":
                columns.append(self._corr_column())
                continue
            lefts = [self.terms[equation].score_weights()]
            if observed and equation == "scale":
                lefts = [self.du_dr["scale"] * self._resid_factor("scale")]
            if dependents := self._dependents(equation):
                factor = self._resid_factor(equation)
                lefts += [self.du_dr[other] * factor for other in dependents]
            left = np.concatenate(lefts) if len(lefts) > 1 else lefts[0]
            rows = slice(at.start, at.start + len(left))
            columns.append(SlopeColumns(rows, at, left, self.terms[equation].jacobian))
        return columns

    def _corr_column(self) -> SlopeColumns:
        """Each cluster's block F_i, in whichever of three forms needs the least memory."""
        pairs, at, terms = self.batch.pairs, self.slices["corr"], self.terms["corr"]
        solved, jacobian = terms.solved, terms.jacobian
        assert pairs
        if entries := pairs.by_cluster(self.clusters.n * len(jacobian) // 2):
            left, right = solved[:, entries.cell], jacobian[:, entries.cell]
            return SlopeColumns(at, at, left * entries.weight, right, entries.clusters)
        if len(jacobian) > _FEW_COEFFICIENTS and pairs.cells.n <= 2 * len(jacobian):
            weights = pairs.cluster_sums(np.eye(pairs.cells.n)).T
            return SlopeColumns(at, at, weights, cells=(solved, jacobian))
        rows = [pairs.cluster_sums(row * jacobian).T for row in solved]
        return SlopeColumns(at, at, np.stack(rows, axis=1))


def stacked_equations(batch: Batch, state: State, free: tuple[Equation, ...]) -> StackedEquations:
    """The `StackedEquations` of the batch's estimator."""
    return batch.estimator.stacked_equations(batch, state, free)
