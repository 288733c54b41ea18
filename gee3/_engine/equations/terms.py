"""The form that all three estimating equations have, on one batch of clusters.

    U = sum_i D_i' inv(V_i) W_i (observed_i - model_i),        V = Delta^(1/2) R Delta^(1/2)

D is the derivative of the model in the equation's own coefficients, Delta has the working variances
on its diagonal, R is the working correlation, and W has the weights. The equation's diagonal block
of the slope matrix is ``sum_i D_i' inv(V_i) W_i D_i``. The modules `mean`, `scale` and
`correlation` each say what these are, and `slope` puts the three together.
"""

from functools import cached_property

import numpy as np

from gee3._engine.algebra.linalg import ONE, inner, is_one, times
from gee3._engine.algebra.segments import Segments
from gee3._engine.algebra.weights import weighted
from gee3._engine.structures.base import IDENTITY, Inverse
from gee3._types import FloatArray


class EquationTerms:
    """D and the residuals of one equation, both divided by `sd`, the roots of the working
    variances.

    That leaves R in the place of V. Arrays have their rows (or cells) on the last axis, so D is
    stored transposed. A value that is the same on all rows has length 1.

    design : the derivative of the linear predictor in the coefficients.
    derivative : that of the model in the linear predictor, over `sd`. D is this times `design`.
    resid : observed - model, over `sd`.
    inverse : that of the working correlation R.
    weights : the diagonal of W.
    """

    def __init__(
        self,
        design: FloatArray,
        derivative: FloatArray,
        resid: FloatArray,
        sd: FloatArray,
        inverse: Inverse = IDENTITY,
        weights: FloatArray | None = None,
    ) -> None:
        self.design, self.derivative, self.resid, self.sd = design, derivative, resid, sd
        self.inverse, self.weights = inverse, weights

    @classmethod
    def of_stack(
        cls, stack: FloatArray, inverse: Inverse, weights: FloatArray | None
    ) -> "EquationTerms":
        """The terms whose `stack` is known."""
        terms = cls(stack[:-1], ONE, stack[-1], ONE, inverse, weights)
        terms.stack = stack
        return terms

    @cached_property
    def jacobian(self) -> FloatArray:
        """D', standardised."""
        return times(self.design, self.derivative)

    @cached_property
    def solved(self) -> FloatArray:
        """D' inv(V) diag(sd), which acts on standardised residuals."""
        return self.inverse.solve(self.jacobian)

    def score_weights(self) -> FloatArray:
        """`solved` times W, which turns standardised residuals into the score."""
        return weighted(self.solved, self.weights)

    def score(self) -> FloatArray:
        """U, summed over the batch."""
        return self.design @ self._solved_resid()

    def scores(self, clusters: Segments) -> FloatArray:
        """(coefficients, clusters): each cluster's U_i."""
        if self._has_quick_slope:
            return clusters.dot(self.design, self._solved_resid())
        return clusters.dot(self.solved, weighted(self.resid, self.weights))

    def slope(self) -> FloatArray:
        """D' inv(V) W D, summed over the batch."""
        if not self._has_quick_slope:
            return inner(self.score_weights(), self.jacobian)
        if len(self.derivative) == 1:
            return self.inverse.gram(self.design) * self.derivative**2
        return self.inverse.gram(self.jacobian)

    # Shortcuts. They give the same products in a cheaper order.

    def _solved_resid(self) -> FloatArray:
        """inv(V) W (observed - model), times `derivative`. It takes one solve, and not one for
        each coefficient.
        """
        solved = self.inverse.solve(weighted(self.resid, self.weights)[None])[0]
        return times(solved, self.derivative)

    @property
    def _has_quick_slope(self) -> bool:
        """Whether D' inv(V) D is quicker without D' inv(V)."""
        return self.weights is None and (self.inverse is IDENTITY or self.inverse.has_quick_gram)

    @cached_property
    def stack(self) -> FloatArray:
        """`jacobian`, with `resid` as one more row."""
        stack = np.empty((len(self.design) + 1, len(self.resid)))
        np.multiply(self.design, self.derivative, out=stack[:-1])
        stack[-1] = self.resid
        return stack

    def products(self) -> FloatArray:
        """`slope`, with `score` as one more column, from one pass over the rows."""
        if self.inverse is IDENTITY:
            return np.concatenate([self.slope(), self.score()[:, None]], axis=1)
        if self.weights is None:
            return self.inverse.gram(self.stack)[:-1]
        return inner(self.inverse.solve(self.stack[:-1]) * self.weights, self.stack)


def standardised(
    design: FloatArray,
    derivative: FloatArray,
    resid: FloatArray,
    sd: FloatArray,
    inverse: Inverse = IDENTITY,
    weights: FloatArray | None = None,
) -> EquationTerms:
    """The `EquationTerms` of a derivative and residuals that are yet to be divided by `sd`."""
    if is_one(sd):
        return EquationTerms(design, derivative, resid, sd, inverse, weights)
    factor = 1 / sd  # products are faster than divisions
    return EquationTerms(design, times(derivative, factor), resid * factor, sd, inverse, weights)
