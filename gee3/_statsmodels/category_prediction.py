"""Predicted probabilities of an ordinal or nominal response, with their intervals."""

from typing import Any

import numpy as np
import pandas as pd
from scipy.special import expit
from statsmodels.base._prediction_inference import PredictionResultsBase

from gee3._design.outline import Outline
from gee3._errors import NotApplicableError
from gee3._fitted.categories import category_index, gradients, log_odds, probabilities
from gee3._fitted.new_rows import NewRows
from gee3._inference.estimates import Contrasts, Estimates
from gee3._types import FloatArray


class CategoryPrediction(PredictionResultsBase):
    """The probabilities of an ordinal or nominal response, as ``get_prediction`` returns them.

    The limits of a probability are those of its log odds, so they stay between 0 and 1.
    """

    def __init__(
        self, found: Contrasts, values: FloatArray, rows: Any, columns: pd.Index, is_linear: bool
    ) -> None:
        se = found.se.reshape(values.shape)
        if not is_linear:
            se = (
                se
                * expit(found.estimate).reshape(se.shape)
                * expit(-found.estimate).reshape(se.shape)
            )
        dist = "norm" if np.isinf(found.df).all() else "t"
        super().__init__(values, se**2, df=found.df.reshape(se.shape), dist=dist, row_labels=rows)
        self._found, self._columns, self._is_linear = found, columns, is_linear

    @property
    def predicted_mean(self) -> FloatArray:
        """The probabilities: a row for each row, and a column for each category."""
        return self.predicted

    @property
    def se_mean(self) -> FloatArray:
        """The standard errors of `predicted_mean`."""
        return self.se

    def conf_int(self, alpha: float = 0.05, *, obs: bool = False, **ignored: Any) -> FloatArray:
        """(rows, categories, 2): the lower and upper limits."""
        if obs:
            raise NotApplicableError("A new observation is a category, which has no interval.")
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


def category_prediction(
    outline: Outline,
    estimates: Estimates,
    rows: NewRows,
    which: str | None,
    average: bool,
    weights: Any,
    row_labels: Any,
) -> CategoryPrediction:
    columns, params = category_index(outline, which or "mean"), estimates.params
    if is_linear := which == "linear":
        values, slopes = rows.value(params), rows.predictor.jacobian(params)
    else:
        values, slopes = probabilities(outline, rows, params), gradients(outline, rows, params)
    labels = rows.index if row_labels is None else row_labels
    if average:
        values, slopes = (np.average(v, -1, weights, keepdims=True) for v in (values, slopes))
        labels = None
    elif labels is None:
        labels = pd.RangeIndex(rows.n_rows)
    linked, slopes = (values, slopes) if is_linear else log_odds(values, slopes)
    found = estimates.each(slopes.T.reshape(-1, len(params)), value=linked.T.ravel())
    return CategoryPrediction(found, values.T, labels, columns, is_linear)
