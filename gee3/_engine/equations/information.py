"""The two halves of QIC for each equation: its quasi-likelihood, and its information."""

from typing import NamedTuple

import numpy as np

from gee3 import varfuncs
from gee3._engine.categorical.mean import likelihood_and_information
from gee3._engine.equations.batch import Batch
from gee3._engine.equations.quasi import quasi_likelihood
from gee3._engine.equations.state import State
from gee3._engine.equations.terms import mean_rows, scale_rows, standard_resid
from gee3._engine.equations.weights import weighted
from gee3._types import Equation, FloatArray


class Information(NamedTuple):
    """Q, and ``D' diag(w / variance) D`` in the engine's coordinates; both under independence."""

    quasi_likelihood: float
    matrix: FloatArray


def information(
    batch: Batch,
    state: State,
    equation: Equation = "mean",
    saturated_term: bool = True,
    scale: float | FloatArray | None = None,
) -> Information:
    """A batch's share.

    For the mean, `scale` replaces the fit's own: a number, or one for each stored row. For the
    correlation, every pair of the batch must be its own cell.
    """
    if equation == "mean" and batch.settings.categories:
        return Information(*likelihood_and_information(batch, state.mean))
    weights, rows = batch.weights, mean_rows(batch, state.mean)
    if equation == "mean":
        response = batch.settings.response
        phi = scale_rows(batch, state).phi if scale is None else np.asarray(scale)
        if scale is not None and phi.ndim:
            phi = phi[batch.rows]
        factor = weighted(weighted(1 / phi, weights.mean), weights.mean_precision)
        mu = response.mean(batch.mean.value(state.mean))[0]
        quasi = quasi_likelihood(response.variance, batch.endog, mu, saturated_term)
        quasi = weighted(quasi, weights.precision)
        jacobian = batch.mean.jacobian(state.mean) * rows.gain
    elif equation == "scale":
        phi, _, slope, _ = scale_rows(batch, state)
        factor = weighted(np.full(1, 0.5), weights.scale)
        quasi = quasi_likelihood(varfuncs.mu_squared, rows.resid**2, phi, saturated_term)
        jacobian = batch.scale.jacobian(state["scale"]) * (slope / phi)
    else:
        assert batch.pairs
        rho, jacobian = batch.association.correlations(batch, state)
        factor = batch.pairs.weight_sums
        products = batch.pairs.product_sums(standard_resid(batch, state)) / factor
        quasi = quasi_likelihood(varfuncs.normal_product, products, rho, saturated_term)
        jacobian = jacobian / np.sqrt(varfuncs.normal_product(rho))
    total = float(np.where(factor > 0, quasi * factor, 0.0).sum())
    return Information(total, (jacobian * factor) @ jacobian.T)
