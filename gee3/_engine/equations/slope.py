"""The stacked scores and the block lower triangular slope of several equations, on one batch."""

from functools import cached_property

import numpy as np

from gee3._engine.algebra.linalg import ONE, times, weighted_inner
from gee3._engine.algebra.shares import Column
from gee3._engine.algebra.weights import weighted
from gee3._engine.equations.batch import Batch
from gee3._engine.equations.state import State
from gee3._engine.equations.terms import TERMS, mean_rows, scale_rows, standard_resid
from gee3._types import Equation, FloatArray

# Up to this many coefficients of the correlation, each cluster may hold their square.
_FEW_COEFFICIENTS = 12


class StackedEquations:
    """The equations in `free` at one state. Get it from `stacked_equations`.

    The second and third depend on the earlier coefficients only through the standardised
    residuals r. So each block below the diagonal is (dU/dr) (-dr/dparams), summed over rows.
    """

    def __init__(self, batch: Batch, state: State, free: tuple[Equation, ...]) -> None:
        self.batch, self.state, self.free = batch, state, free
        self.slices = state.slices(free)
        self.size = self.slices[free[-1]].stop
        self.clusters = batch.clusters  # of the columns of the first two equations' terms
        self.terms = {equation: TERMS[equation](batch, state) for equation in free}
        self.by_resid: dict[Equation, FloatArray] = {}
        if "scale" in free and "mean" in free:
            terms, phi = self.terms["scale"], scale_rows(batch, state).phi
            factor = weighted(2 * phi / terms.sd * self.resid, terms.weights)
            self.by_resid["scale"] = terms.solved * factor
        if "corr" in free and (by_resid := self._corr_by_resid()) is not None:
            self.by_resid["corr"] = by_resid

    @cached_property
    def levers(self) -> dict[Equation, FloatArray]:
        """Without weights, because the pairs apply their own."""
        return {equation: terms.solved for equation, terms in self.terms.items()}

    @cached_property
    def _per_product(self) -> FloatArray:
        """(coefficients, cells): the third equation's U for each unit of a pair's product."""
        terms = self.terms["corr"]
        return terms.solved if terms.sd is ONE else terms.solved / terms.sd

    @cached_property
    def resid(self) -> FloatArray:
        return standard_resid(self.batch, self.state)

    def _corr_by_resid(self) -> FloatArray | None:
        """(coefficients, rows): the third equation's dU/dr, or None if it has no such blocks."""
        assert self.batch.pairs
        return self.batch.pairs.partner_sums(self._per_product, self.resid)

    def _corr_scores(self) -> FloatArray:
        """(coefficients, clusters): the third equation's U."""
        batch = self.batch
        assert batch.pairs
        rho = batch.estimator.correlations(batch, self.state)[0]
        observed = batch.clusters.dot(self.by_resid["corr"], self.resid) / 2
        return observed - batch.pairs.cluster_sums(self._per_product * rho)

    def _resid_slope(self, equation: Equation) -> FloatArray:
        """-dr/dparams is this times the equation's standardised Jacobian."""
        batch, sd = self.batch, self.terms[equation].sd
        scale = scale_rows(batch, self.state)
        if equation == "scale":
            return self.resid * (sd / (2 * scale.phi))
        rows = mean_rows(batch, self.state.mean)
        log_slope = batch.settings.response.log_variance_derivative(rows.mu(batch.endog))
        # The equation's sd is that of the response, but for weights that enter its V alone.
        precision = batch.weights.mean_precision
        own = 1.0 if precision is None else precision**-0.5
        if len(log_slope) == 1 and not log_slope[0]:
            return ONE if precision is None else log_slope + own
        slope = self.resid * (log_slope / 2)
        slope *= sd
        slope += own
        return slope

    def _dependents(self, earlier: Equation) -> list[Equation]:
        """The equations that have a block below the diagonal in the columns of another."""
        after = self.free[self.free.index(earlier) + 1 :]
        return [later for later in after if later in self.by_resid]

    def scores(self) -> FloatArray:
        """(clusters, size): each cluster's U."""
        parts = [
            self._corr_scores() if equation == "corr" else terms.scores(self.clusters)
            for equation, terms in self.terms.items()
        ]
        return (np.concatenate(parts) if len(parts) > 1 else parts[0]).T

    def slope(self) -> FloatArray:
        """(size, size): the batch's share of S."""
        slope = np.zeros((self.size, self.size))
        for equation, at in self.slices.items():
            terms = self.terms[equation]
            slope[at, at] = terms.slope()
            if dependents := self._dependents(equation):
                factor = times(self._resid_slope(equation), terms.derivative)
                for later in dependents:
                    block = weighted_inner(self.by_resid[later], factor, terms.design)
                    slope[self.slices[later], at] = block
        return slope

    def _corr_column(self) -> Column:
        """The columns of S_i for the third equation's coefficients."""
        pairs, at, jacobian = self.batch.pairs, self.slices["corr"], self.terms["corr"].jacobian
        assert pairs
        if entries := pairs.by_cluster(self.clusters.n * len(jacobian) // 2):
            left, right = self.levers["corr"][:, entries.cell], jacobian[:, entries.cell]
            return Column(at, at, left * entries.weight, right, entries.clusters)
        if len(jacobian) > _FEW_COEFFICIENTS and pairs.cells.n <= 2 * len(jacobian):
            weights = pairs.cluster_sums(np.eye(pairs.cells.n)).T
            return Column(at, at, weights, cells=(self.levers["corr"], jacobian))
        rows = [pairs.cluster_sums(lever * jacobian).T for lever in self.levers["corr"]]
        return Column(at, at, np.stack(rows, axis=1))

    def columns(self, observed: bool = False) -> list[Column]:
        """Each cluster's S_i, by blocks of columns.

        With `observed`, the scale's diagonal block is made like those below the diagonal.
        """
        columns = []
        for equation, at in self.slices.items():
            if equation == "corr":
                columns.append(self._corr_column())
                continue
            lefts = [self.terms[equation].score_weights()]
            if observed and equation == "scale":
                lefts = [self.by_resid["scale"] * self._resid_slope("scale")]
            if dependents := self._dependents(equation):
                factor = self._resid_slope(equation)
                lefts += [self.by_resid[later] * factor for later in dependents]
            left = np.concatenate(lefts) if len(lefts) > 1 else lefts[0]
            rows = slice(at.start, at.start + len(left))
            columns.append(Column(rows, at, left, self.terms[equation].jacobian))
        return columns


def stacked_equations(batch: Batch, state: State, free: tuple[Equation, ...]) -> StackedEquations:
    """The `StackedEquations` of the batch's kind of association."""
    return batch.estimator.stacked_equations(batch, state, free)
