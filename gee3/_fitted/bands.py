"""Fitted means, scales and correlations, with limits that stay inside the quantity's range."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from statsmodels.genmod.families import links

from gee3._design.outline import Outline
from gee3._engine.responses.response import inverse_link, is_identity
from gee3._engine.structures.cells import AR1Function, ARFunction, Cells, CorrelationFunction
from gee3._errors import Note
from gee3._fitted.categories import gradients, log_odds, probabilities
from gee3._fitted.fitted import Fitted
from gee3._fitted.new_rows import NewRows
from gee3._inference.estimates import Contrasts
from gee3._types import Equation, FloatArray, IntArray


class Band(NamedTuple):
    """`limits` takes alpha, and gives (2, values)."""

    value: FloatArray
    se: FloatArray
    df: FloatArray
    limits: Callable[[float], FloatArray]

    def take(self, places: IntArray | None) -> "Band":
        if places is None:
            return self
        value, se, df = (part[places] for part in (self.value, self.se, self.df))
        return Band(value, se, df, lambda alpha: self.limits(alpha)[:, places])


def value_range(outline: Outline, equation: Equation) -> tuple[float, float]:
    if equation == "mean":
        response = outline.choices.settings.response
        return response.low, response.high
    return (-1.0, 1.0) if equation == "corr" and not outline.odds_ratios else (0.0, np.inf)


def through_link(found: Contrasts, link: Any, bounds: tuple[float, float]) -> Band:
    """From linear predictors. The limits are theirs, through the inverse link."""
    with np.errstate(all="ignore"):
        value, slope = inverse_link(link, found.estimate)

    def limits(alpha: float) -> FloatArray:
        linear = found.limits(alpha)
        with np.errstate(all="ignore"):
            if isinstance(link, links.Power) and not is_identity(link):  # it turns, or ends, at 0
                linear = np.where((found.estimate > 0) & (linear < 0), 0.0, linear)
            ends = np.array([inverse_link(link, limit)[0] for limit in linear])
        # A link may decrease. An end on the wrong side has passed a pole or a turning point.
        low, high = np.where(slope < 0, ends[::-1], ends)
        ends = np.array(
            [np.where(low <= value, low, -np.inf), np.where(high >= value, high, np.inf)]
        )
        return np.where(np.isnan(linear) | np.isnan(value), np.nan, ends.clip(*bounds))

    return Band(value, np.abs(slope) * found.se, found.df, limits)


def checked(band: Band, outline: Outline, equation: Equation) -> Band:
    """Warns of values that the link lets out of their range."""
    low, high = value_range(outline, equation)
    if count := int(((band.value < low) | (band.value > high)).sum()):
        word = outline.word(equation)
        Note(
            f"{count} of {len(band.value)} predictions of the {word} lie outside [{low:g}, "
            f"{high:g}], so the model does not hold there. Their limits are cut to that range."
        ).warn()
    return band


def linear_predictors(fitted: Fitted, equation: Equation, rows: NewRows) -> Contrasts:
    estimates = fitted.estimates(equation)
    value, jacobian = rows.value(estimates.params), rows.predictor.jacobian(estimates.params)
    return estimates.each(np.broadcast_to(jacobian, (len(jacobian), rows.n_rows)).T, value=value)


def row_band(fitted: Fitted, equation: Equation, rows: NewRows) -> Band:
    """The mean or the scale of some rows."""
    outline, found = fitted.outline, linear_predictors(fitted, equation, rows)
    return through_link(found, outline.choices.link(equation), value_range(outline, equation))


def category_bands(fitted: Fitted, rows: NewRows) -> list[Band]:
    """Each category's probability, with the limits of its log odds."""
    outline, estimates = fitted.outline, fitted.estimates("mean")
    values, slopes = log_odds(
        probabilities(outline, rows, estimates.params), gradients(outline, rows, estimates.params)
    )
    return [
        through_link(estimates.each(slopes[:, k].T, value=value), links.Logit(), (0.0, 1.0))
        for k, value in enumerate(values)
    ]


def _raised(limits: FloatArray, lags: FloatArray) -> FloatArray:
    """The range of ``base ** lag`` over an interval of bases. A fractional lag has none below 0."""
    limits = np.where(lags == lags.round(), limits, limits.clip(0))
    low, high = np.sort(limits**lags, axis=0)
    return np.array([np.where((limits[0] < 0) & (limits[1] > 0), low.clip(None, 0), low), high])


def pair_band(fitted: Fitted, curve: CorrelationFunction, cells: Cells) -> Band:
    """The correlation or the odds ratio of each cell."""
    estimates, bounds = fitted.estimates("corr"), value_range(fitted.outline, "corr")
    value, jacobian = curve.evaluate(cells, estimates.params)
    design, lags = cells.design, cells.lag
    if isinstance(curve, ARFunction):
        assert lags is not None
        design = 1.0 * (np.arange(1, len(design) + 1)[:, None] == lags)
    linked = through_link(estimates.each(design.T), curve.link, bounds)
    if isinstance(curve, AR1Function):
        assert lags is not None
        powers, se = lags, linked.se * np.abs(lags * linked.value ** (lags - 1))
        return Band(value, se, linked.df, lambda alpha: _raised(linked.limits(alpha), powers))
    # A known cell, and a lag beyond an autoregression's order, have no linear predictor.
    direct = ~design.any(axis=0)
    if not direct.any():
        return linked
    found = estimates.each(jacobian[:, direct].T, value=value[direct])
    se, df = linked.se.copy(), linked.df.copy()
    se[direct], df[direct] = found.se, found.df

    def limits(alpha: float) -> FloatArray:
        ends = linked.limits(alpha)
        ends[:, direct] = found.limits(alpha).clip(*bounds)
        return ends

    return Band(value, se, df, limits)
