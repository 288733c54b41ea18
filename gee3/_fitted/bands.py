"""Fitted means, scales and correlations, with limits that stay inside the quantity's range."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from statsmodels.genmod.families import links

from gee3._design.specification import Specification
from gee3._engine.algebra.basis import SAME
from gee3._engine.equations.reference_lag import signed_power
from gee3._engine.responses.response import inverse_link, is_identity
from gee3._engine.structures.cells import AR1Function, ARFunction, Cells, CorrelationFunction
from gee3._errors import Caveat
from gee3._fitted.fitted import Fitted
from gee3._inference.estimates import Contrasts
from gee3._types import BoolArray, Equation, FloatArray, IntArray


class Band(NamedTuple):
    """Fitted values with their errors. `limits` takes alpha, and gives (2, values).

    Each kind of limits is a class of plain data, so that a prediction can be saved.
    """

    value: FloatArray
    se: FloatArray
    df: FloatArray
    limits: Callable[[float], FloatArray]

    def take(self, places: IntArray | None) -> "Band":
        if places is None:
            return self
        value, se, df = (part[places] for part in (self.value, self.se, self.df))
        return Band(value, se, df, TakenLimits(self.limits, places))


@dataclass(frozen=True, eq=False)
class TakenLimits:
    """Some of a band's limits, with repeats."""

    limits: Callable[[float], FloatArray]
    places: IntArray

    def __call__(self, alpha: float) -> FloatArray:
        return self.limits(alpha)[:, self.places]


@dataclass(frozen=True, eq=False)
class LinkLimits:
    """The limits of linear predictors, through the inverse link, and cut to `bounds`."""

    found: Contrasts
    link: Any
    bounds: tuple[float, float]

    @np.errstate(all="ignore")
    def __call__(self, alpha: float) -> FloatArray:
        link, estimate, linear = self.link, self.found.estimate, self.found.limits(alpha)
        value, derivative = inverse_link(link, estimate)
        if isinstance(link, links.Power) and not is_identity(link):  # it turns, or ends, at 0
            linear = np.where((estimate > 0) & (linear < 0), 0.0, linear)
        ends = np.array([inverse_link(link, limit)[0] for limit in linear])
        # A link may decrease. An end on the wrong side has passed a pole or a turning point.
        low, high = np.where(derivative < 0, ends[::-1], ends)
        ends = np.array(
            [np.where(low <= value, low, -np.inf), np.where(high >= value, high, np.inf)]
        )
        return np.where(np.isnan(linear) | np.isnan(value), np.nan, ends.clip(*self.bounds))


def _raised(limits: FloatArray, powers: FloatArray) -> FloatArray:
    """The range of ``x ** power`` over an interval of x. A fractional power needs x >= 0."""
    limits = np.where(powers == powers.round(), limits, limits.clip(0))
    low, high = np.sort(limits**powers, axis=0)
    return np.array([np.where((limits[0] < 0) & (limits[1] > 0), low.clip(None, 0), low), high])


@dataclass(frozen=True, eq=False)
class PowerLimits:
    """The limits of AR(1) correlations at `lags`, from those of `base` at the reference lag."""

    base: LinkLimits
    lags: FloatArray
    reference: float

    @property
    def powers(self) -> FloatArray:
        powers = self.lags / self.reference
        return np.where(np.abs(powers - powers.round()) < SAME * powers, powers.round(), powers)

    def __call__(self, alpha: float) -> FloatArray:
        ends = self.base(alpha)
        # A negative correlation changes its sign with each unit of time.
        is_negative = inverse_link(self.base.link, self.base.found.estimate)[0] < 0
        alternating = _raised(signed_power(ends, 1 / self.reference), self.lags)
        return np.where(is_negative, alternating, _raised(ends, self.powers))


@dataclass(frozen=True, eq=False)
class MixedLimits:
    """As `linked`, but the values that are `direct` have the delta method's limits in `found`."""

    linked: LinkLimits
    direct: BoolArray
    found: Contrasts

    def __call__(self, alpha: float) -> FloatArray:
        ends = self.linked(alpha)
        ends[:, self.direct] = self.found.limits(alpha).clip(*self.linked.bounds)
        return ends


def value_range(specification: Specification, equation: Equation) -> tuple[float, float]:
    if equation == "mean":
        response = specification.choices.settings.response
        return response.low, response.high
    return (-1.0, 1.0) if equation == "corr" and not specification.odds_ratios else (0.0, np.inf)


def through_link(found: Contrasts, link: Any, bounds: tuple[float, float]) -> Band:
    """From linear predictors. The limits are theirs, through the inverse link."""
    with np.errstate(all="ignore"):
        value, derivative = inverse_link(link, found.estimate)
    return Band(value, np.abs(derivative) * found.se, found.df, LinkLimits(found, link, bounds))


def checked(band: Band, specification: Specification, equation: Equation) -> Band:
    """Warns of values that the link lets out of their range."""
    low, high = value_range(specification, equation)
    if count := int(((band.value < low) | (band.value > high)).sum()):
        word = specification.word(equation)
        Caveat(
            f"{count} of {len(band.value)} predictions of the {word} lie outside [{low:g}, "
            f"{high:g}], so the model does not hold there. Their limits are cut to that range."
        ).warn()
    return band


def pair_band(fitted: Fitted, function: CorrelationFunction, cells: Cells) -> Band:
    """The correlation or the odds ratio of each cell."""
    estimates, bounds = fitted.estimates("corr"), value_range(fitted.specification, "corr")
    value, jacobian = function.evaluate(cells, estimates.params)
    design, lags = cells.design, cells.lag
    if isinstance(function, ARFunction):
        assert lags is not None
        design = 1.0 * (np.arange(1, len(design) + 1)[:, None] == lags)
    predictors = estimates.predictor_at_lag(design.T)
    base = through_link(predictors, function.link, bounds)
    linked = LinkLimits(predictors, function.link, bounds)
    if isinstance(function, AR1Function):
        assert lags is not None
        limits = PowerLimits(linked, lags, estimates.lag)
        se = base.se * limits.powers * np.abs(base.value) ** (limits.powers - 1)
        return Band(value, se, base.df, limits)
    # A known cell, and a lag beyond an autoregression's order, have no linear predictor.
    direct = np.asarray(~design.any(axis=0))
    if not direct.any():
        return base
    found = estimates.each(jacobian[:, direct].T, value=value[direct])
    se, df = base.se.copy(), base.df.copy()
    se[direct], df[direct] = found.se, found.df
    return Band(value, se, df, MixedLimits(linked, direct, found))
