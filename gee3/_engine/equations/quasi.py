"""Quasi-likelihoods: the integral from y to mu of (y - t) / v(t)."""

from typing import Any, NamedTuple

import numpy as np
from scipy.integrate import tanhsinh
from scipy.special import xlogy

from gee3 import varfuncs
from gee3._engine.algebra.weights import weighted
from gee3._engine.equations.batch import Batch
from gee3._engine.equations.categories import likelihood_and_information
from gee3._engine.equations.state import State
from gee3._engine.equations.terms import mean_rows, scale_rows, standard_resid
from gee3._engine.responses.response import (
    VarianceFunction,
    binomial_size,
    negative_binomial_alpha,
    variance_power,
)
from gee3._types import Equation, FloatArray
from gee3.varfuncs import normal_product


def _antiderivative(variance: Any, y: FloatArray, t: FloatArray) -> FloatArray | None:
    """An antiderivative of (y - t) / v(t) at t, or None where no closed form is known."""
    power = variance_power(variance)
    if power == 0:
        return -((y - t) ** 2) / 2
    if power == 1:
        return xlogy(y, t) - t
    if power == 2:
        return -y / t - np.log(t)
    if power is not None:
        first = np.where(y == 0, 0.0, y * t ** (1 - power))
        return first / (1 - power) - t ** (2 - power) / (2 - power)
    if n := binomial_size(variance):
        return xlogy(y, t) + xlogy(n - y, n - t)
    if alpha := negative_binomial_alpha(variance):
        size = 1 / alpha
        return xlogy(y, t / (t + size)) - size * np.log1p(t / size)
    if variance is normal_product:
        return y * np.arctan(t) - np.log1p(t * t) / 2
    return None


def _quadrature(variance: VarianceFunction, y: FloatArray, mu: FloatArray) -> FloatArray:
    def integrand(share: FloatArray, y: FloatArray, gap: FloatArray) -> FloatArray:
        t = y + share * gap
        return share / np.broadcast_to(variance(t.ravel()), t.size).reshape(t.shape)

    # The tanh-sinh rule copes with a variance that vanishes at, or just beyond, y.
    gap = np.where(mu == y, 0.0, mu - y)
    result = tanhsinh(integrand, 0.0, 1.0, args=(y, gap), rtol=1e-11, minlevel=3, maxlevel=8)
    settled = result.error <= 1e-5 * np.abs(result.integral)
    return np.where(gap == 0, 0.0, np.where(settled, -gap * gap * result.integral, np.nan))


def quasi_likelihood(
    variance: VarianceFunction, y: FloatArray, mu: FloatArray, saturated_term: bool = True
) -> FloatArray:
    """Each row's quasi-likelihood at unit scale; not finite where the integral diverges.

    Without `saturated_term`, the part that depends on y alone is left out.
    """
    with np.errstate(all="ignore"):
        at_mean = _antiderivative(variance, y, mu)
        if at_mean is not None:
            at_response = _antiderivative(variance, y, y) if saturated_term else None
            return at_mean if at_response is None else at_mean - at_response
        if not saturated_term:
            raise ValueError(
                "saturated_term=False needs a variance function whose quasi-likelihood has a "
                "closed form. With a custom varfunc, leave it at True."
            )
        return _quadrature(variance, y, np.broadcast_to(mu, y.shape))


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
        jacobian = batch.mean.jacobian(state.mean) * rows.derivative
    elif equation == "scale":
        phi, _, slope, _ = scale_rows(batch, state)
        factor = weighted(np.full(1, 0.5), weights.scale)
        quasi = quasi_likelihood(varfuncs.mu_squared, rows.resid**2, phi, saturated_term)
        jacobian = batch.scale.jacobian(state["scale"]) * (slope / phi)
    else:
        assert batch.pairs
        rho, jacobian = batch.estimator.correlations(batch, state)
        factor = batch.pairs.weight_sums
        products = batch.pairs.product_sums(standard_resid(batch, state)) / factor
        quasi = quasi_likelihood(varfuncs.normal_product, products, rho, saturated_term)
        jacobian = jacobian / np.sqrt(varfuncs.normal_product(rho))
    total = float(np.where(factor > 0, quasi * factor, 0.0).sum())
    return Information(total, (jacobian * factor) @ jacobian.T)
