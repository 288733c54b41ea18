"""Links and variance functions, evaluated quickly and safely in the tails."""

from collections.abc import Callable
from functools import cached_property, lru_cache
from typing import Any

import numpy as np
from scipy.stats import cauchy, norm
from statsmodels.genmod import families
from statsmodels.genmod.families import links, varfuncs

from gee3._engine.algebra.linalg import ONE, OutOfRange, all_finite
from gee3._types import FloatArray
from gee3.links import FisherZ

VarianceFunction = Callable[[FloatArray], FloatArray]

_EPSILON = float(np.finfo(float).eps)
_LOGIT_LIMIT = -float(np.log(16 * _EPSILON))  # keeps the mean below 1 after rounding
_DIFFERENCE_STEP = _EPSILON ** (1 / 3)
_POWERS = (links.Identity, links.Power)
# statsmodels' deprecated names in lower case, such as ``links.logit``.
_ALIASES = {
    kind: kind.__base__
    for name, kind in vars(links).items()
    if name.islower() and isinstance(kind, type) and issubclass(kind, links.Link)
}


@lru_cache(maxsize=256)
def _code_of(kind: type) -> tuple[Any, frozenset[str]]:
    methods = frozenset(name for name in dir(kind) if callable(getattr(kind, name, None)))
    return _ALIASES.get(kind, kind), methods


def exact_class(value: Any) -> type | None:
    """The class whose code a link, variance or structure runs; None if a method was replaced."""
    kind, methods = _code_of(type(value))  # type: ignore[arg-type]
    return kind if methods.isdisjoint(getattr(value, "__dict__", ())) else None


def is_identity(link: Any) -> bool:
    return exact_class(link) in _POWERS and link.power == 1


def is_log(link: Any) -> bool:
    return exact_class(link) is links.Log


def _is_distribution(link: Any) -> bool:
    """Whether the inverse link rises from 0 to 1, and reaches them only at infinity."""
    kind = exact_class(link)
    if kind in (links.Logit, links.CLogLog, links.LogLog):
        return True
    if kind in (links.CDFLink, links.Probit, links.Cauchy) and link.dbn in (norm, cauchy):
        return True
    if not isinstance(link, links.Logit):
        return False
    # A user's subclass of the logit link is judged by its values.
    try:
        with np.errstate(all="ignore"):
            lowest, low, high, highest = link.inverse(np.array([-1e9, -2.0, 2.0, 1e9]))
    except (ValueError, ArithmeticError):  # it need not take such predictors
        return False
    return bool(0 <= lowest < min(1e-6, low) and low < high and max(1 - 1e-6, high) < highest <= 1)


def apply_link(link: Any, value: FloatArray) -> FloatArray:
    """The link. statsmodels' log would take every value below 2e-16 as that."""
    return np.log(value) if is_log(link) else link(value)


def inverse_link(link: Any, eta: FloatArray) -> tuple[FloatArray, FloatArray]:
    """The inverse link and its derivative. A constant derivative has length 1."""
    kind = exact_class(link)
    if kind in _POWERS and link.power == 1:
        return eta, ONE
    if kind is links.Log:
        value = np.exp(eta)
        return value, value
    if kind is links.Logit:
        odds = np.exp(eta.clip(-_LOGIT_LIMIT, _LOGIT_LIMIT))
        complement = 1 / (1 + odds)
        odds *= complement
        complement *= odds
        return odds, complement
    if kind is FisherZ:
        value = 0.5 * eta
        derivative = np.square(np.tanh(value, out=value))
        derivative *= -0.5
        derivative += 0.5
        return value, derivative
    if not _is_distribution(link):
        return link.inverse(eta), link.inverse_deriv(eta)
    with np.errstate(over="ignore", invalid="ignore"):  # far out, on the way to 0 or 1
        value, derivative = link.inverse(eta), link.inverse_deriv(eta)
    return value.clip(_EPSILON, 1 - _EPSILON), np.fmax(derivative, _EPSILON)  # never at the edge


def _parameter(function: Any, kind: type, name: str) -> float | None:
    value = getattr(function, name) if exact_class(function) is kind else None
    return float(value) if isinstance(value, int | float | np.number) else None


def variance_power(function: Any) -> float | None:
    """p if the function is known to be ``mu ** p``."""
    if exact_class(function) is varfuncs.VarianceFunction:
        return 0.0
    return _parameter(function, varfuncs.Power, "power")


def binomial_size(function: Any) -> float | None:
    """n if the function is known to be ``mu (1 - mu / n)``."""
    return _parameter(function, varfuncs.Binomial, "n")


def negative_binomial_alpha(function: Any) -> float | None:
    """alpha if the function is known to be ``mu + alpha mu ** 2``, with alpha above 0."""
    alpha = _parameter(function, varfuncs.NegativeBinomial, "alpha")
    return alpha if alpha is not None and alpha > 0 else None


def root_variance(function: VarianceFunction, value: FloatArray) -> FloatArray:
    """The root of a variance function. A constant one has length 1."""
    power = variance_power(function)
    if power == 0:
        return ONE
    if power == 2:
        return np.abs(value)
    variance = value * (1 - value) if binomial_size(function) == 1 else function(value)
    root = np.sqrt(np.asarray(variance, dtype=float))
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
    def has_probability_link(self) -> bool:
        """Whether the mean rises from 0 to 1 as the predictor runs over all numbers."""
        return _is_distribution(self.link)

    @cached_property
    def has_free_link(self) -> bool:
        """Whether the predictor has no unit, and reaches the range's edge only at infinity."""
        return is_log(self.link) or self.has_probability_link

    @cached_property
    def is_logistic(self) -> bool:
        return exact_class(self.link) is links.Logit and binomial_size(self.variance) == 1

    @cached_property
    def is_linear(self) -> bool:
        """Whether the mean is the predictor, with a constant variance and no bounds."""
        return is_identity(self.link) and self.always_valid

    @cached_property
    def always_valid(self) -> bool:
        """Whether every finite predictor gives a mean in range with a positive variance."""
        power = variance_power(self.variance)
        if is_identity(self.link):
            return power == 0 and self.low == -np.inf
        is_positive = power is not None or negative_binomial_alpha(self.variance) is not None
        if is_log(self.link):
            return is_positive and self.high == np.inf
        return self.has_probability_link and (is_positive or binomial_size(self.variance) == 1)

    def mean(self, eta: FloatArray) -> tuple[FloatArray, FloatArray]:
        """mu and dmu/deta; raises `OutOfRange`."""
        mu, derivative = inverse_link(self.link, eta)
        if not (mu.min() > self.low and mu.max() < self.high):
            raise OutOfRange
        return mu, derivative

    def moments(self, eta: FloatArray) -> tuple[FloatArray, FloatArray, FloatArray]:
        """mu, sd = sqrt(v), and (dmu/deta) / sd; raises `OutOfRange`."""
        if self.is_linear:
            if not all_finite(eta):
                raise OutOfRange
            return eta, ONE, ONE
        if not self.is_logistic:
            mu, derivative = self.mean(eta)
            sd = root_variance(self.variance, mu)
            return mu, sd, derivative / sd
        # A shortcut for the logistic model. With the root of the odds o, sd = o / (1 + o^2) and
        # mu = o sd, and dmu / deta is sd^2.
        root = eta.clip(-_LOGIT_LIMIT, _LOGIT_LIMIT)
        root *= 0.5
        sd = np.square(np.exp(root, out=root))
        sd += 1
        np.divide(root, sd, out=sd)
        mu = np.multiply(root, sd, out=root)
        if not mu.min() > 0:
            raise OutOfRange
        return mu, sd, sd

    def log_variance_derivative(self, mu: FloatArray) -> FloatArray:
        """v'(mu) / v(mu). A constant variance gives a zero of length 1."""
        function: Any = self.variance
        power = variance_power(function)
        if power is not None:
            return power / mu if power else np.zeros(1)
        if binomial_size(function) == 1:
            return (1 - 2 * mu) / np.maximum(mu * (1 - mu), _EPSILON)
        if negative_binomial_alpha(function):
            return function.deriv(mu) / function(mu)
        # A central difference that stays inside the range and does not vanish where mu does.
        room = np.minimum(mu - self.low, self.high - mu)
        size = np.maximum(np.abs(mu), 1e-2 * np.abs(mu).mean() or 1.0)
        step = _DIFFERENCE_STEP * np.minimum(room, size)
        return np.atleast_1d(
            (function(mu + step) - function(mu - step)) / (2 * step * function(mu))
        )
