"""Predictions with their intervals, in statsmodels' classes."""

from typing import Any

import numpy as np
from statsmodels.base._prediction_inference import PredictionResultsBase, PredictionResultsMean

from gee3._engine.responses.response import Response, inverse_link
from gee3._errors import NotApplicableError, check_choice
from gee3._fitted.bands import Band
from gee3._fitted.new_rows import NewRows
from gee3._inference.estimates import Contrasts, Estimates
from gee3._inference.intervals import check_alpha
from gee3._types import FloatArray


def _distribution(found: Contrasts | Band) -> dict[str, Any]:
    is_common = len(found.df) and (found.df == found.df[0]).all()
    is_normal = np.isinf(found.df).all()
    return {"df": found.df[0] if is_common else found.df, "dist": "norm" if is_normal else "t"}


class _Prediction(PredictionResultsBase):
    """Quantities whose limits need no transformation."""

    def __init__(self, found: Contrasts, row_labels: Any = None) -> None:
        super().__init__(found.estimate, found.se**2, row_labels=row_labels, **_distribution(found))
        self._found = found

    def conf_int(self, *, alpha: float = 0.05, obs: bool = False, **ignored: Any) -> FloatArray:
        if obs:
            raise NotApplicableError(
                "GEE has no distribution for a new observation, so no interval for one."
            )
        return self._found.limits(alpha).T

    @property
    def predicted_mean(self) -> FloatArray:
        return self.predicted

    @property
    def se_mean(self) -> FloatArray:
        return self.se


class _MeanPrediction(PredictionResultsMean):
    def conf_int(self, method: str = "endpoint", alpha: float = 0.05, **kwds: Any) -> FloatArray:
        check_alpha(alpha)
        with np.errstate(all="ignore"):
            return np.sort(super().conf_int(method, alpha, **kwds))  # a link may decrease


class BandPrediction(PredictionResultsMean):
    """Scales, correlations or odds ratios, whose limits stay inside their range."""

    def __init__(self, band: Band, row_labels: Any) -> None:
        super().__init__(band.value, band.se**2, row_labels=row_labels, **_distribution(band))
        self._band = band

    def conf_int(self, method: str = "endpoint", alpha: float = 0.05) -> FloatArray:
        check_choice("method", method, ("endpoint",))
        return self._band.limits(alpha).T


class _Endpoints(PredictionResultsBase):
    """The mean, under the names that statsmodels uses when `which` is given."""

    def __init__(self, mean: _MeanPrediction, **common: Any) -> None:
        super().__init__(mean.predicted, mean.var_pred, **common)
        self._mean = mean

    def conf_int(self, method: str = "endpoint", alpha: float = 0.05, **ignored: Any) -> FloatArray:
        return self._mean.conf_int(method, alpha)


def prediction(
    estimates: Estimates, rows: NewRows, link: Any, which: str | None, row_labels: Any
) -> PredictionResultsBase:
    """For each row. The limits are the linear predictor's, through the inverse link."""
    check_choice("which", which or "mean", ("mean", "linear"))
    labels, eta = rows.index if row_labels is None else row_labels, rows.value(estimates.params)
    found = estimates.each(rows.predictor.jacobian(estimates.params).T, value=eta)
    linear = _Prediction(found, labels)
    if which == "linear":
        return linear
    (mu, slope), common = inverse_link(link, eta), _distribution(found) | {"row_labels": labels}
    mean = _MeanPrediction(mu, (found.se * slope) ** 2, linpred=linear, link=link, **common)
    return mean if which is None else _Endpoints(mean, **common)


def average_prediction(
    estimates: Estimates, rows: NewRows, link: Any, which: str | None, weights: Any
) -> PredictionResultsBase:
    """Over the rows, by the delta method."""
    check_choice("which", which or "mean", ("mean", "linear"))
    eta, jacobian = rows.value(estimates.params), rows.predictor.jacobian(estimates.params).T
    mu, slope = (eta, np.ones(1)) if which == "linear" else inverse_link(link, eta)
    gradient = np.average(jacobian * slope[:, None], 0, weights, keepdims=True)
    return _Prediction(estimates.each(gradient, value=np.average(mu, None, weights, keepdims=True)))


def variance_prediction(
    estimates: Estimates,
    rows: NewRows,
    response: Response,
    average: bool,
    weights: Any,
    row_labels: Any,
) -> PredictionResultsBase:
    """The variance function without the scale, by the delta method."""
    mu, slope = inverse_link(response.link, rows.value(estimates.params))
    variance = np.broadcast_to(response.variance(mu), mu.shape)
    rise = variance * response.log_variance_derivative(mu) * slope
    gradient = (rows.predictor.jacobian(estimates.params) * rise).T
    if average:
        variance, gradient = (
            np.average(v, 0, weights, keepdims=True) for v in (variance, gradient)
        )
    labels = None if average else rows.index if row_labels is None else row_labels
    return _Prediction(estimates.each(gradient, value=variance.copy()), labels)
