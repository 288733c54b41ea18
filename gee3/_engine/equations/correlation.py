"""The third estimating equation: that of the correlation."""

import numpy as np

from gee3._engine.algebra.linalg import ONE
from gee3._engine.algebra.segments import Segments
from gee3._engine.equations.batch import Batch
from gee3._engine.equations.fitted import standard_resid
from gee3._engine.equations.state import State
from gee3._engine.equations.terms import EquationTerms, standardised
from gee3._engine.responses.response import root_variance
from gee3._engine.structures.base import IDENTITY, Inverse
from gee3._engine.structures.listed import ListedPairs
from gee3._types import FloatArray, IntArray


def correlation_equation(batch: Batch, state: State) -> EquationTerms:
    """The estimating equation for the correlation (Xu et al. 2024, equation 5; Yan and Fine 2004).

        U3 = sum_i D3' inv(V3) (z - rho),       z_jk = r_j r_k,     D3 = d rho / d gamma

    for the standardised residuals r = (y - mu) / sqrt(phi v) of every pair of rows j < k of a
    cluster. V3 is the identity. `corr_varfunc` gives it other variances, and `corr_working_corr` a
    correlation (their equation 7). Case weights multiply z_jk - rho_jk by sqrt(w_j w_k).

    The pairs of one cell have the same rho and the same row of D3. So the sum is taken over cells,
    each with the mean of its pairs' z and with their total weight. Where V3 has a correlation,
    every pair is a cell of its own.
    """
    pairs = batch.pairs
    assert pairs
    rho, jacobian = batch.estimator.correlations(batch, state)
    z, weights = pairs.product_sums(standard_resid(batch, state)), None
    if not pairs.unit_weights:
        z /= pairs.divisors
        weights = pairs.weight_sums
    if not len(rho):  # no cluster of this batch has a pair
        return EquationTerms(jacobian, ONE, z, ONE, IDENTITY, weights)
    sd = root_variance(batch.settings.corr_varfunc, rho)
    resid = np.subtract(z, rho, out=z)
    return standardised(jacobian, ONE, resid, sd, _working_inverse(batch), weights)


def _working_inverse(batch: Batch) -> Inverse:
    """The inverse of the correlation in V3, which runs over a cluster's pairs in their order."""
    working, clusters = batch.settings.corr_working, batch.clusters
    if not working:
        return IDENTITY
    assert isinstance(batch.pairs, ListedPairs)
    paired = Segments(clusters.pair_counts[clusters.sizes > 1])
    return _Reordered(working.inverse(paired), batch.pairs.cluster_order())


class _Reordered(Inverse):
    """An inverse whose blocks are consecutive only after a permutation."""

    def __init__(self, inner: Inverse, order: IntArray) -> None:
        self.inner, self.order = inner, order

    def solve(self, values: FloatArray) -> FloatArray:
        solved = np.empty_like(values)
        solved[:, self.order] = self.inner.solve(values.take(self.order, axis=1))
        return solved
