"""Predictions with their intervals, in statsmodels' classes."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import expit, logit
from statsmodels.base._prediction_inference import PredictionResultsBase, PredictionResultsMean

from gee3._data.alignment import position_caveats
from gee3._engine.responses.response import inverse_link
from gee3._errors import Caveat, DataError, NotApplicableError, check_choice, show_some
from gee3._fitted.bands import Band, checked, pair_band, through_link, value_range
from gee3._fitted.correlations import new_pairs
from gee3._fitted.fitted import Fitted
from gee3._fitted.new_rows import NewRows, new_rows, offset_for, predicted
from gee3._fitted.pooled import fits_with_rows, require_same
from gee3._fitted.values import category_index, predicted_categories
from gee3._inference.estimates import Contrasts
from gee3._inference.intervals import critical_value
from gee3._reporting.predictions import predictions, row_band
from gee3._types import Equation, FloatArray


def _distribution(found: Contrasts | Band) -> dict[str, Any]:
    """The arguments with which statsmodels' classes choose between t and the normal."""
    is_common = len(found.df) and (found.df == found.df[0]).all()
    is_normal = np.isinf(found.df).all()
    return {"df": found.df[0] if is_common else found.df, "dist": "norm" if is_normal else "t"}


def _check_interval(obs: bool, others: dict[str, Any]) -> None:
    """statsmodels' ``conf_int`` ignores the keywords that it does not know."""
    if obs:
        raise NotApplicableError(
            "obs=True asks for the interval of a new observation, but GEE does not model its "
            "distribution. Leave it out for the interval of the prediction."
        )
    if others:
        Caveat(f"conf_int ignores {show_some(others)}.").warn()


class _WithMeanNames(PredictionResultsBase):
    """statsmodels has two sets of names for a prediction, and this adds the older one."""

    @property
    def predicted_mean(self) -> FloatArray:
        """The predictions. For categories, a row for each row and a column for each category."""
        return self.predicted

    @property
    def se_mean(self) -> FloatArray:
        """The standard errors of `predicted_mean`."""
        return self.se


class _Prediction(_WithMeanNames):
    """Quantities whose limits need no transformation."""

    def __init__(self, found: Contrasts, row_labels: Any = None) -> None:
        super().__init__(found.estimate, found.se**2, row_labels=row_labels, **_distribution(found))
        self._found = found

    def conf_int(self, *, alpha: float = 0.05, obs: bool = False, **others: Any) -> FloatArray:
        _check_interval(obs, others)
        return self._found.limits(alpha).T


class BandPrediction(PredictionResultsMean):
    """Scales, correlations or odds ratios, whose limits stay inside their range."""

    def __init__(self, band: Band, row_labels: Any) -> None:
        super().__init__(band.value, band.se**2, row_labels=row_labels, **_distribution(band))
        self._band = band

    def conf_int(
        self, method: str = "endpoint", alpha: float = 0.05, *, obs: bool = False
    ) -> FloatArray:
        _check_interval(obs, {})
        check_choice("method", method, ("endpoint",))
        return self._band.limits(alpha).T


class _MeanPrediction(BandPrediction):
    """Means. As in statsmodels, they also have `linpred` and the delta method's limits."""

    def __init__(
        self, found: Contrasts, link: Any, bounds: tuple[float, float], row_labels: Any
    ) -> None:
        super().__init__(through_link(found, link, bounds), row_labels)
        self._found, self._bounds = found, bounds
        self.link, self.linpred = link, _Prediction(found, row_labels)

    def conf_int(
        self, method: str = "endpoint", alpha: float = 0.05, *, obs: bool = False, **others: Any
    ) -> FloatArray:
        _check_interval(obs, others)
        check_choice("method", method, ("endpoint", "delta"))
        if method == "endpoint":
            return super().conf_int(method, alpha)
        reach = critical_value(alpha, self._band.df) * self._band.se
        return np.column_stack([self.predicted - reach, self.predicted + reach])


class _Endpoints(PredictionResultsBase):
    """Means, under the names that statsmodels uses when `which` is given."""

    def __init__(self, mean: _MeanPrediction) -> None:
        distribution = _distribution(mean._found)
        super().__init__(mean.predicted, mean.var_pred, row_labels=mean.row_labels, **distribution)
        self._mean = mean

    def conf_int(self, method: str = "endpoint", alpha: float = 0.05, **others: Any) -> FloatArray:
        return self._mean.conf_int(method, alpha, **others)


class CategoryPrediction(_WithMeanNames):
    """The probabilities of an ordinal or nominal response, as ``get_prediction`` returns them.

    The limits of a probability are those of its log odds, so they stay between 0 and 1.
    """

    def __init__(
        self, found: Contrasts, values: FloatArray, rows: Any, columns: pd.Index, is_linear: bool
    ) -> None:
        se = found.se.reshape(values.shape)
        if not is_linear:
            se = se * (expit(found.estimate) * expit(-found.estimate)).reshape(se.shape)
        dist = "norm" if np.isinf(found.df).all() else "t"
        super().__init__(values, se**2, df=found.df.reshape(se.shape), dist=dist, row_labels=rows)
        self._found, self._columns, self._is_linear = found, columns, is_linear

    def conf_int(self, alpha: float = 0.05, *, obs: bool = False, **others: Any) -> FloatArray:
        """(rows, categories, 2): the lower and upper limits."""
        if obs:
            raise NotApplicableError(
                "obs=True asks for a new observation, which is a category and has no interval."
            )
        _check_interval(obs, others)
        limits = self._found.limits(alpha).T.reshape(*self.predicted.shape, 2)
        return limits if self._is_linear else expit(limits)

    def summary_frame(self, alpha: float = 0.05) -> pd.DataFrame:
        """One row for each row and category; for an average, one for each category."""
        index = self._columns.rename("predictor" if self._is_linear else "category")
        if self.row_labels is not None:
            rows = pd.Index(self.row_labels).to_flat_index()
            index = pd.MultiIndex.from_arrays(
                [rows.repeat(len(index)), index[np.tile(np.arange(len(index)), len(rows))]]
            )
        names = ["mean", "mean_se", "mean_ci_lower", "mean_ci_upper"]
        if self._is_linear:
            names = ["predicted", "se", "ci_lower", "ci_upper"]
        columns = [self.predicted.ravel(), self.se.ravel(), *self.conf_int(alpha).reshape(-1, 2).T]
        return pd.DataFrame(dict(zip(names, columns, strict=True)), index)


def _rows(
    fitted: Fitted,
    equation: Equation,
    exog: Any,
    transform: bool,
    offset: Any,
    exposure: Any = None,
) -> list[NewRows]:
    """The rows to predict for, as each fit codes them. By default, each fit's own."""
    if equation == "mean":
        offset = offset_for(fitted.model, exog, transform, offset)
    if exog is None and len(fitted.fits) > 1:
        # Copies that were cut from one long frame have other labels, so those are not compared.
        clusters = [fit.model.clusters for fit in fits_with_rows(fitted)]
        rows = [pd.DataFrame({"cluster": c.labels[c.owners], "time": c.times}) for c in clusters]
        require_same(rows, "rows, or orders of rows", "Give the rows to predict for as new data.")
    return [new_rows(fit.model, equation, exog, transform, offset, exposure) for fit in fitted.fits]


def _labels(rows: NewRows) -> pd.Index | None:
    return rows.fitted_by.input_index if rows.fitted_by and rows.index is not None else rows.index


def _mean_of(values: list[FloatArray]) -> FloatArray:
    return values[0] if len(values) == 1 else np.mean(values, axis=0)


def _linear(fitted: Fitted, equation: Equation, rows: Sequence[NewRows]) -> list[FloatArray]:
    """Each fit's linear predictors."""
    return [own.value(fit.fit.params(equation)) for fit, own in zip(fitted.fits, rows, strict=True)]


def predict_mean(
    fitted: Fitted, exog: Any, transform: bool, exposure: Any, offset: Any, which: str
) -> Any:
    """The estimates of `mean_prediction`, without the cost of their errors."""
    rows, response = _rows(fitted, "mean", exog, transform, offset, exposure), fitted.model.response
    if fitted.specification.categories:
        frames = [
            predicted_categories(fit.specification, own, fit.fit.params("mean"), which)
            for fit, own in zip(fitted.fits, rows, strict=True)
        ]
        if len(frames) == 1:
            return frames[0]
        if which == "linear":
            values = np.mean(frames, axis=0)
        else:
            values = expit(np.mean(logit(np.array(frames)), axis=0))
        return pd.DataFrame(values, frames[0].index, frames[0].columns)
    etas = _linear(fitted, "mean", rows)
    if which == "var_unscaled":
        return rows[0].label(_mean_of([predicted(response, eta, which) for eta in etas]))
    return rows[0].label(predicted(response, _mean_of(etas), which))


def mean_prediction(
    fitted: Fitted,
    exog: Any,
    exposure: Any,
    offset: Any,
    transform: bool,
    which: str | None,
    average: bool,
    weights: Any,
    row_labels: Any,
) -> PredictionResultsBase:
    """The arguments are those of ``get_prediction``."""
    specification, rows = (
        fitted.specification,
        _rows(fitted, "mean", exog, transform, offset, exposure),
    )
    labels = _labels(rows[0])
    if labels is not None:
        for caveat in position_caveats("agg_weights", weights, labels, advice="Reindex it."):
            caveat.warn()
    if weights is not None and not average:
        Caveat("agg_weights is ignored without average=True.").warn()
    labels = None if average else labels if row_labels is None else row_labels
    quantity = which or "mean"
    if specification.categories:
        columns, is_linear = category_index(specification, quantity), quantity == "linear"
        found = predictions(fitted, "mean", rows, quantity, average, weights)
        values = (found.estimate if is_linear else expit(found.estimate)).reshape(-1, len(columns))
        if labels is None and not average:
            labels = pd.RangeIndex(len(values))
        return CategoryPrediction(found, values, labels, columns, is_linear)
    check_choice("which", quantity, ("mean", "linear", "var_unscaled"))
    if average or quantity != "mean":
        return _Prediction(predictions(fitted, "mean", rows, quantity, average, weights), labels)
    link, bounds = fitted.model.response.link, value_range(specification, "mean")
    mean = _MeanPrediction(predictions(fitted, "mean", rows), link, bounds, labels)
    checked(mean._band, specification, "mean")
    return mean if which is None else _Endpoints(mean)


def predict_scale(fitted: Fitted, exog: Any, transform: bool, offset: Any, which: str) -> Any:
    check_choice("which", which, ("mean", "linear"))
    rows, link = (
        _rows(fitted, "scale", exog, transform, offset),
        fitted.specification.choices.link("scale"),
    )
    eta = _mean_of(_linear(fitted, "scale", rows))
    return rows[0].label(eta if which == "linear" else inverse_link(link, eta)[0])


def scale_prediction(
    fitted: Fitted, new: Any, transform: bool, offset: Any, which: str
) -> PredictionResultsBase:
    check_choice("which", which, ("mean", "linear"))
    rows = _rows(fitted, "scale", new, transform, offset)
    if which == "linear":
        return _Prediction(predictions(fitted, "scale", rows), _labels(rows[0]))
    band = checked(row_band(fitted, "scale", rows), fitted.specification, "scale")
    return BandPrediction(band, _labels(rows[0]))


def pair_prediction(
    fitted: Fitted, new: Any, groups: Any, time: Any, pair_data: Any
) -> BandPrediction:
    """Where the pairs' design is the same in each fit, the pooled coefficients pool its rows."""
    fits = fitted.fits if new is not None else fits_with_rows(fitted)
    each_fit = (new_pairs(fit.model, new, groups, time, pair_data) for fit in fits)
    pairs = next(each_fit)
    if len(fits) > 1:
        # Two designs are the same if they give the same values for the same coefficients.
        params = fitted.estimates("corr").params
        values = pairs.value(params)
        for own in (other.value(params) for other in each_fit):
            if own.shape != values.shape or not np.allclose(own, values, 1e-9, 1e-12, True):
                raise DataError(
                    "The imputed data sets give these pairs different designs. Give new pairs, "
                    "and fix any knots or centres that corr_formula learns from imputed values."
                )
    band = pair_band(fitted, pairs.function, pairs.cells).take(pairs.cell)
    return BandPrediction(checked(band, fitted.specification, "corr"), pairs.index)
