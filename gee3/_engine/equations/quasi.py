"""Quasi-likelihoods: the integral from y to mu of (y - t) / v(t)."""

from typing import Any

import numpy as np
from scipy.integrate import tanhsinh
from scipy.special import xlogy

from gee3._engine.equations.response import (
    VarianceFunction,
    binomial_size,
    negative_binomial_alpha,
    variance_power,
)
from gee3._types import FloatArray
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
