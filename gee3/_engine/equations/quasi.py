"""What QIC needs of each equation: its quasi-likelihood and its information, under independence.

An observation y with mean mu and variance ``phi v(mu)`` has the quasi-likelihood (Wedderburn 1974)

    Q = integral from y to mu of (y - t) / (phi v(t)) dt

Its *saturated term* is the part that depends on y alone. Pan (2001) sums Q over the responses. Luo
and Pan (2022) do the same for the observations of the scale and correlation equations.
"""

from typing import Any, NamedTuple

import numpy as np
from scipy.integrate import tanhsinh
from scipy.special import xlogy

from gee3 import varfuncs
from gee3._engine.algebra.weights import weighted
from gee3._engine.equations.batch import Batch
from gee3._engine.equations.categories import likelihood_and_information
from gee3._engine.equations.fitted import mean_rows, scale_rows, standard_resid
from gee3._engine.equations.state import State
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
    """Q by numerical integration, with t a `fraction` of the way from y to mu."""

    def integrand(fraction: FloatArray, y: FloatArray, length: FloatArray) -> FloatArray:
        t = y + fraction * length
        return fraction / np.broadcast_to(variance(t.ravel()), t.size).reshape(t.shape)

    # The tanh-sinh rule copes with a variance that vanishes at, or just beyond, y.
    length = np.where(mu == y, 0.0, mu - y)
    result = tanhsinh(integrand, 0.0, 1.0, args=(y, length), rtol=1e-11, minlevel=3, maxlevel=8)
    settled = result.error <= 1e-5 * np.abs(result.integral)
    return np.where(length == 0, 0.0, np.where(settled, -length * length * result.integral, np.nan))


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
    """Q, and the information ``Omega = D' diag(w / variance) D`` in the engine's coordinates.

    Omega is the expected information. Xu et al. (2024, Appendix C) write the observed one, which
    differs for the scale, for the correlation, and for a mean whose link is not canonical.
    """

    quasi_likelihood: float
    matrix: FloatArray

    @classmethod
    def of(cls, quasi: FloatArray, jacobian: FloatArray, factor: FloatArray) -> "Information":
        """From each observation's Q and ``D / sqrt(v)``, and its weight over its scale."""
        total = float(np.where(factor > 0, quasi * factor, 0.0).sum())
        return cls(total, (jacobian * factor) @ jacobian.T)


def _of_mean(
    batch: Batch, state: State, saturated_term: bool, scale: float | FloatArray | None
) -> Information:
    """The observations are y, with the variance ``phi v(mu)``."""
    if batch.settings.categories:
        return Information(*likelihood_and_information(batch, state.mean))
    weights, response = batch.weights, batch.settings.response
    phi = scale_rows(batch, state).phi if scale is None else np.asarray(scale)
    if scale is not None and phi.ndim:
        phi = phi[batch.rows]
    jacobian = batch.mean.jacobian(state.mean) * mean_rows(batch, state.mean).derivative
    mu = response.mean(batch.mean.value(state.mean))[0]
    quasi = quasi_likelihood(response.variance, batch.endog, mu, saturated_term)
    factor = weighted(weighted(1 / phi, weights.mean), weights.mean_precision)
    return Information.of(weighted(quasi, weights.precision), jacobian, factor)


def _of_scale(batch: Batch, state: State, saturated_term: bool) -> Information:
    """The observations are ``s = (y - mu)^2 / v(mu)``, with the variance ``2 phi^2``."""
    phi, _, derivative, _ = scale_rows(batch, state)
    squares = mean_rows(batch, state.mean).resid ** 2
    quasi = quasi_likelihood(varfuncs.mu_squared, squares, phi, saturated_term)
    jacobian = batch.scale.jacobian(state["scale"]) * (derivative / phi)
    return Information.of(quasi, jacobian, weighted(np.full(1, 0.5), batch.weights.scale))


def _of_correlation(batch: Batch, state: State, saturated_term: bool) -> Information:
    """The observations are the products ``z = r_j r_k``, with the variance ``1 + rho^2``.

    Without its saturated term, Q is ``z arctan(rho) - log(1 + rho^2) / 2``. That is linear in z,
    so the pairs of a cell count through their average.
    """
    assert batch.pairs
    rho, jacobian = batch.estimator.correlations(batch, state)
    counts = batch.pairs.weight_sums
    averages = batch.pairs.product_sums(standard_resid(batch, state)) / counts
    quasi = quasi_likelihood(normal_product, averages, rho, saturated_term=False)
    total, matrix = Information.of(quasi, jacobian / np.sqrt(normal_product(rho)), counts)
    return Information(total - (saturated_pairs(batch, state) if saturated_term else 0.0), matrix)


def saturated_pairs(batch: Batch, state: State) -> float:
    """The sum over pairs of ``z arctan(z) - log(1 + z^2) / 2``, which must visit every pair."""
    resid = mean_rows(batch, state.mean).resid * scale_rows(batch, state).inverse_root
    weights, ones = batch.weights, np.ones(len(resid))
    first, second = weighted(ones, weights.first), weighted(ones, weights.second)

    def term(z: FloatArray) -> FloatArray:
        return z * np.arctan(z) - np.log1p(z * z) / 2

    total = 0.0
    if (copies := weights.frequency) is not None:  # the pairs among a row's own copies
        total += (copies * (copies - 1) / 2 * first * second) @ term(resid * resid)
        first, second = first * copies, second * copies
    for run in batch.clusters.runs:
        r, before, after = run.stack(resid), run.stack(first), run.stack(second)
        for lag in range(1, run.size):
            total += np.vdot(before[:, :-lag] * after[:, lag:], term(r[:, :-lag] * r[:, lag:]))
    return float(total)


def information(
    batch: Batch,
    state: State,
    equation: Equation = "mean",
    saturated_term: bool = True,
    scale: float | FloatArray | None = None,
) -> Information:
    """A batch's contribution to one equation's Q and Omega.

    For the mean, `scale` replaces the fit's own: a number, or one for each stored row. For the
    correlation, the batch's cells must cover all its pairs, as those of a long series do not.
    """
    if equation == "mean":
        return _of_mean(batch, state, saturated_term, scale)
    return (_of_scale if equation == "scale" else _of_correlation)(batch, state, saturated_term)
