"""The first estimating equation: that of the mean."""

import numpy as np

from gee3._engine.algebra.linalg import times
from gee3._engine.equations.batch import Batch
from gee3._engine.equations.categories import contrast_stack, contrast_weights
from gee3._engine.equations.fitted import correlation_inverse, mean_rows, scale_rows
from gee3._engine.equations.state import State
from gee3._engine.equations.terms import EquationTerms


def mean_equation(batch: Batch, state: State) -> EquationTerms:
    """The estimating equation for the mean (Xu et al. 2024, equation 3; Liang and Zeger 1986).

        U1 = sum_i D1' inv(V1) (y - mu),        D1 = d mu / d beta

        V1 = Delta^(1/2) R Delta^(1/2),         Delta = diag(phi v(mu))

    R has the fitted correlations rho. Case weights multiply y - mu. An ordinal or nominal response
    has K - 1 residuals in each row, which `categories` describes.
    """
    weights = batch.weights
    if batch.settings.categories:
        stack, inverse = contrast_stack(batch, state.mean), correlation_inverse(batch, state)
        return EquationTerms.of_stack(stack, inverse, contrast_weights(batch))

    # `rows` has dmu / deta and y - mu over sqrt(v). They remain to be divided by sqrt(phi).
    rows, scale = mean_rows(batch, state.mean), scale_rows(batch, state)
    sd, factor = times(rows.sd, scale.root), weights.scaled(scale.inverse_root)
    if weights.mean_precision is not None:
        root = np.sqrt(weights.mean_precision)
        sd, factor = sd / root, factor * root
    return EquationTerms(
        design=batch.mean.jacobian(state.mean),
        derivative=times(rows.derivative, factor),
        resid=times(rows.resid, factor),
        sd=sd,
        inverse=correlation_inverse(batch, state),
        weights=weights.case,
    )
