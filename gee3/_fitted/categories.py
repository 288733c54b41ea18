"""The probabilities of an ordinal or nominal response, for any rows."""

from typing import Any

import numpy as np
import pandas as pd

from gee3._design.categories import predictor_names
from gee3._design.outline import Outline
from gee3._errors import Note, check_choice, show_some
from gee3._fitted.fitted import Fitted
from gee3._fitted.new_rows import NewRows, new_rows
from gee3._types import FloatArray


def category_index(outline: Outline, which: str = "mean") -> pd.Index:
    """The labels of the K probabilities, or of the K - 1 predictors."""
    assert outline.categories
    check_choice("which", which, ("mean", "linear"))
    labels = outline.categories.levels if which == "mean" else predictor_names(outline.categories)
    return pd.Index(list(labels), tupleize_cols=False)


def probabilities(outline: Outline, rows: NewRows, params: FloatArray) -> FloatArray:
    """(K, rows). A row whose curves cross is NaN, with a warning."""
    categories, eta = outline.categories, rows.value(params)
    assert categories
    crossed = np.flatnonzero((categories.gaps(eta) < 0).any(axis=0))
    if len(crossed):
        labels = crossed if rows.index is None else rows.index[crossed]
        Note(
            f"The curves of the nonparallel terms cross in {len(crossed)} of {rows.n_rows} rows "
            f"({show_some(labels[:4], 3)}). Some category would have a negative probability "
            "there, so the predictions are NaN."
        ).warn()
    return categories.probabilities(eta)


def gradients(outline: Outline, rows: NewRows, params: FloatArray) -> FloatArray:
    """(params, K, rows): the derivatives of `probabilities`."""
    assert outline.categories
    return outline.categories.gradients(rows.value(params), rows.predictor.jacobian(params))


def log_odds(values: FloatArray, slopes: FloatArray) -> tuple[FloatArray, FloatArray]:
    """Each category's log odds and their gradients, from K probabilities on the first axis."""
    rest = np.tensordot(1 - np.eye(len(values)), values, 1)  # 1 - p would round to 0
    return np.log(values / rest), slopes / (values * rest)


def predicted_categories(outline: Outline, rows: NewRows, params: FloatArray, which: str) -> Any:
    """A frame with a column for each category, or for each predictor."""
    columns = category_index(outline, which)
    values = rows.value(params) if which == "linear" else probabilities(outline, rows, params)
    return pd.DataFrame(values.T, rows.index, columns)


def fitted_probabilities(fitted: Fitted) -> pd.DataFrame:
    rows = new_rows(fitted.model, "mean", None)
    return predicted_categories(fitted.outline, rows, fitted.fit.params("mean"), "mean")


def category_resid(fitted: Fitted) -> pd.DataFrame:
    """The K indicators less their probabilities."""
    frame, codes = fitted_probabilities(fitted), fitted.model.design.endog
    return (codes[:, None] == np.arange(frame.shape[1])) - frame
