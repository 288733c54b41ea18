"""Links and variance functions, evaluated quickly and safely in the tails."""

from collections.abc import Callable
from functools import cached_property
from typing import Any

import numpy as np
from statsmodels.genmod import families
from statsmodels.genmod.families import links, varfuncs

from gee3._engine.algebra.signals import OutOfRange
from gee3._types import FloatArray
from gee3.links import FisherZ

VarianceFunction = Callable[[FloatArray], FloatArray]

_EPSILON = float(np.finfo(float).eps)
_LOGIT_LIMIT = -float(np.log(16 * _EPSILON))  # keeps the mean below 1 after rounding
_DIFFERENCE_STEP = _EPSILON ** (1 / 3)


def is_identity(link: Any) -> bool:
    return isinstance(link, links.Power) and link.power == 1


def is_log(link: Any) -> bool:
    return type(link) is links.Log or type(link).__name__ == "log"


def apply_link(link: Any, value: FloatArray) -> FloatArray:
    """The link. statsmodels' log would take every value below 2e-16 as that."""
    return np.log(value) if is_log(link) else link(value)


def inverse_link(link: Any, eta: FloatArray) -> tuple[FloatArray, FloatArray]:
    """The inverse link and its derivative. A constant derivative has length 1."""
    if is_identity(link):
        return eta, np.ones(1)
    if is_log(link):
        value = np.exp(eta)
        return value, value
    if type(link) is links.Logit:
        odds = np.exp(eta.clip(-_LOGIT_LIMIT, _LOGIT_LIMIT))
        complement = 1 / (1 + odds)
        odds *= complement
        complement *= odds
        return odds, complement
    if type(link) is FisherZ:
        value = link.inverse(eta)
        return value, 0.5 - 0.5 * value * value
    if isinstance(link, links.Logit):  # probit, cloglog and the other links onto (0, 1)
        value = link.inverse(eta).clip(_EPSILON, 1 - _EPSILON)
        return value, np.fmax(link.inverse_deriv(eta), _EPSILON)
    return link.inverse(eta), link.inverse_deriv(eta)


def variance_power(function: Any) -> float | None:
    """p if the function is known to be ``mu ** p``."""
    if type(function) is varfuncs.VarianceFunction:
        return 0.0
    return float(function.power) if type(function) is varfuncs.Power else None


def root_variance(function: VarianceFunction, value: FloatArray) -> FloatArray:
    """The root of a variance function. A constant one has length 1."""
    power = variance_power(function)
    if power == 0:
        return np.ones(1)
    if power == 2:
        return np.abs(value)
    if type(function) is varfuncs.Binomial:
        return np.sqrt(value * (1 - value))
    root = np.sqrt(np.asarray(function(value), dtype=float))
    if not root.min() > 0:
        raise OutOfRange
    return np.atleast_1d(root)


def family_range(family: Any) -> tuple[float, float]:
    """The ends of the range of a family's mean."""
    if isinstance(family, families.Binomial):
        return 0.0, 1.0
    positive = (families.Poisson, families.NegativeBinomial, families.Gamma)
    if isinstance(family, (*positive, families.InverseGaussian)) or (
        isinstance(family, families.Tweedie) and family.var_power > 0
    ):
        return 0.0, np.inf
    return -np.inf, np.inf


class Response:
    """The link, variance function and range of the mean."""

    def __init__(self, family: Any, varfunc: VarianceFunction | None = None) -> None:
        self.family = family
        self.link = family.link
        self.variance = family.variance if varfunc is None else varfunc
        self.low, self.high = family_range(family)

    @cached_property
    def has_free_link(self) -> bool:
        """Whether the predictor has no unit, and reaches the range's edge only at infinity."""
        return is_log(self.link) or isinstance(self.link, links.Logit)

    @cached_property
    def _is_logistic(self) -> bool:
        return type(self.link) is links.Logit and type(self.variance) is varfuncs.Binomial

    @cached_property
    def always_valid(self) -> bool:
        """Whether every finite predictor gives a mean in range with a positive variance."""
        if self.variance is not self.family.variance:
            return False
        return (
            isinstance(self.link, links.Logit)
            or (is_log(self.link) and self.high == np.inf)
            or (is_identity(self.link) and self.low == -np.inf)
        )

    def mean(self, eta: FloatArray) -> tuple[FloatArray, FloatArray]:
        """mu and dmu/deta; raises `OutOfRange`."""
        mu, slope = inverse_link(self.link, eta)
        if not (mu.min() > self.low and mu.max() < self.high):
            raise OutOfRange
        return mu, slope

    def moments(self, eta: FloatArray) -> tuple[FloatArray, FloatArray, FloatArray]:
        """mu, sd = sqrt(v), and (dmu/deta) / sd; raises `OutOfRange`."""
        if not self._is_logistic:
            mu, slope = self.mean(eta)
            sd = root_variance(self.variance, mu)
            return mu, sd, slope / sd
        # The commonest model, from the root of the odds: no other root, and no needless array.
        root = eta.clip(-_LOGIT_LIMIT, _LOGIT_LIMIT)
        root *= 0.5
        sd = np.square(np.exp(root, out=root))
        sd += 1
        np.divide(root, sd, out=sd)
        mu = np.multiply(root, sd, out=root)
        if not mu.min() > 0:
            raise OutOfRange
        return mu, sd, sd

    def log_variance_slope(self, mu: FloatArray) -> FloatArray:
        """v'(mu) / v(mu). A constant variance gives a zero of length 1."""
        function: Any = self.variance
        power = variance_power(function)
        if power is not None:
            return power / mu if power else np.zeros(1)
        if type(function) is varfuncs.Binomial:
            return (1 - 2 * mu) / np.maximum(mu * (1 - mu), _EPSILON)
        if type(function) is varfuncs.NegativeBinomial:
            return function.deriv(mu) / function(mu)
        # A central difference that stays inside the range and does not vanish where mu does.
        room = np.minimum(mu - self.low, self.high - mu)
        size = np.maximum(np.abs(mu), 1e-2 * np.abs(mu).mean() or 1.0)
        step = _DIFFERENCE_STEP * np.minimum(room, size)
        return np.atleast_1d(
            (function(mu + step) - function(mu - step)) / (2 * step * function(mu))
        )
