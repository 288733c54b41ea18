"""Predictions for some rows with their errors, from one fit or pooled over several.

Each function takes the rows as each of ``fitted.fits`` codes them. ``get_prediction`` and the bands
of every curve are made here, so they have the same limits.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np
from statsmodels.genmod.families import links

from gee3._engine.responses.response import inverse_link
from gee3._fitted.bands import Band, through_link, value_range
from gee3._fitted.fitted import Fitted
from gee3._fitted.new_rows import NewRows
from gee3._fitted.values import gradients, log_odds, probabilities
from gee3._inference.estimates import Contrasts
from gee3._types import Equation, FloatArray


def _with_gradients(
    fit: Fitted, equation: Equation, rows: NewRows, which: str
) -> tuple[FloatArray, FloatArray]:
    """The values, with the rows on the last axis; and their gradients, on a further first axis."""
    params, response = fit.fit.params(equation), fit.model.response
    if which == "mean" and fit.specification.categories:
        return probabilities(fit.specification, rows, params), gradients(
            fit.specification, rows, params
        )
    eta, jacobian = rows.value(params), rows.predictor.jacobian(params)
    jacobian = np.broadcast_to(jacobian, (len(params), *eta.shape))
    if which == "linear":
        return eta, jacobian
    mu, derivative = inverse_link(response.link, eta)
    if which == "mean":
        return mu, jacobian * derivative
    variance = np.broadcast_to(response.variance(mu), mu.shape).copy()
    return variance, jacobian * (variance * response.log_variance_derivative(mu) * derivative)


def _weights(rows: NewRows, weights: Any) -> Any:
    """The user's weights of an average, times the frequencies if the rows are the fitted ones."""
    model = rows.fitted_by
    if model is None or model.frequencies is None:
        return weights
    return model.frequencies * (1.0 if weights is None else model.from_input_rows(weights))


def predictions(
    fitted: Fitted,
    equation: Equation,
    rows: Sequence[NewRows],
    which: str = "linear",
    average: bool = False,
    weights: Any = None,
) -> Contrasts:
    """The linear predictor, the mean or the variance function, by the delta method.

    Categories vary fastest, and in the place of their probabilities stand their log odds.
    """
    found = []
    for fit, own in zip(fitted.fits, rows, strict=True):
        parts: Any = _with_gradients(fit, equation, own, which)
        if average:
            parts = [np.average(part, -1, _weights(own, weights), keepdims=True) for part in parts]
        elif own.fitted_by:
            parts = [own.fitted_by.to_input_rows(part.T).T for part in parts]
        values, jacobian = (
            log_odds(*parts) if which == "mean" and fit.specification.categories else parts
        )
        left = jacobian.T.reshape(-1, len(jacobian))
        found.append(fit.estimates(equation).each(left, value=values.T.ravel()))
    return fitted.pool(found)


def row_band(fitted: Fitted, equation: Equation, rows: Sequence[NewRows]) -> Band:
    """The mean or the scale, with the linear predictor's limits through the inverse link."""
    specification, found = fitted.specification, predictions(fitted, equation, rows)
    return through_link(
        found, specification.choices.link(equation), value_range(specification, equation)
    )


def category_bands(fitted: Fitted, rows: Sequence[NewRows]) -> list[Band]:
    """Each category's probability, with the limits of its log odds."""
    band = through_link(predictions(fitted, "mean", rows, "mean"), links.Logit(), (0.0, 1.0))
    return [
        band.take(places) for places in np.arange(len(band.value)).reshape(rows[0].n_rows, -1).T
    ]
