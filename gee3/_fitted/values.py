"""Fitted values and residuals of the fitted rows, and the probabilities of their categories.

Precision weights enter a residual itself. Case weights and frequencies enter only sums of
residuals. A visit that was missed through dropout has no residual.
"""

from typing import Any

import numpy as np
import pandas as pd

from gee3._design.categories import predictor_names
from gee3._design.conflicts import ONE_MEAN
from gee3._design.specification import Specification
from gee3._engine.algebra.weights import weighted
from gee3._engine.equations.batch import Batch
from gee3._engine.equations.categories import contrast_stack
from gee3._engine.equations.design import keep_rows
from gee3._engine.equations.fitted import correlation_inverse, standard_resid
from gee3._engine.equations.quasi import quasi_likelihood
from gee3._engine.equations.state import State
from gee3._engine.problem import Problem
from gee3._engine.responses.response import inverse_link
from gee3._errors import Caveat, NotApplicableError, check_choice, show_some
from gee3._fitted.fitted import Fitted
from gee3._fitted.model import Model
from gee3._fitted.new_rows import NewRows, new_rows
from gee3._types import FloatArray


def _labelled(model: Model, values: Any, index: pd.Index) -> Any:
    if not model.specification.labelled:
        return values
    return (pd.Series if np.ndim(values) == 1 else pd.DataFrame)(values, index)


def by_row(model: Model, values: Any) -> Any:
    """Values of the fitted rows as the user gets them: one for each row of the input.

    They have the rows' labels if the model was made from pandas objects.
    """
    return _labelled(model, model.to_input_rows(values), model.input_index)


def by_cluster(model: Model, values: Any) -> Any:
    return _labelled(model, values, model.clusters.labels)


def observed_only(model: Model, values: FloatArray) -> FloatArray:
    return values if model.observed is None else np.where(model.observed, values, np.nan)


def mean_and_derivative(fitted: Fitted) -> tuple[FloatArray, FloatArray]:
    """The fitted means, and their derivatives in the linear predictor."""
    model = fitted.model
    model.require(ONE_MEAN)
    return inverse_link(model.response.link, model.design.mean.value(fitted.fit.params("mean")))


def means(fitted: Fitted) -> FloatArray:
    return mean_and_derivative(fitted)[0]


def row_scales(fitted: Fitted) -> FloatArray:
    """Each row's scale; length 1 if it is constant."""
    fit, design = fitted.fit, fitted.model.design
    if fit.state.scale is None:
        return np.array([fit.state.constant])
    return inverse_link(design.settings.scale_link, design.scale.value(fit.params("scale")))[0]


def response_resid(fitted: Fitted) -> FloatArray:
    return observed_only(fitted.model, fitted.model.design.endog - means(fitted))


def working_resid(fitted: Fitted) -> FloatArray:
    return response_resid(fitted) / mean_and_derivative(fitted)[1]


def centred_resid(fitted: Fitted) -> FloatArray:
    """y - mu, less its mean in the cluster."""
    resid, owners = response_resid(fitted), fitted.model.clusters.owners
    seen = np.full(len(resid), True) if fitted.model.observed is None else fitted.model.observed
    counts = weighted(1.0 * seen, fitted.model.frequencies)
    return (
        resid
        - (np.bincount(owners, np.where(seen, counts * resid, 0)) / np.bincount(owners, counts))[
            owners
        ]
    )


def _standardised(fitted: Fitted, resid: FloatArray, scaled: bool) -> FloatArray:
    precision = fitted.model.design.weights.precision
    resid = resid if precision is None else resid * np.sqrt(precision)
    return observed_only(fitted.model, resid / np.sqrt(row_scales(fitted)) if scaled else resid)


def pearson_resid(fitted: Fitted, scaled: bool = False) -> FloatArray:
    """(y - mu) / sqrt(v(mu) / w), for precision weights w; if `scaled`, over sqrt(phi) too."""
    model, mu = fitted.model, means(fitted)
    resid = (model.design.endog - mu) / np.sqrt(model.response.variance(mu))
    return _standardised(fitted, resid, scaled)


def deviance_resid(fitted: Fitted, scaled: bool = False) -> FloatArray:
    """sign(y - mu) sqrt(2 w (Q(y; y) - Q(mu; y))), for the quasi-likelihood Q."""
    endog, mu = fitted.model.design.endog, means(fitted)
    quasi = quasi_likelihood(fitted.model.response.variance, endog, mu, True)
    return _standardised(fitted, np.sign(endog - mu) * np.sqrt(np.maximum(-2 * quasi, 0)), scaled)


def anscombe_resid(fitted: Fitted, scaled: bool = False) -> FloatArray:
    response = fitted.model.response
    if response.variance is not response.family.variance:
        raise NotApplicableError(
            "Anscombe residuals belong to the family's variance, not to a varfunc."
        )
    resid = response.family.resid_anscombe(fitted.model.design.endog, means(fitted))
    return _standardised(fitted, resid, scaled)


def sum_of_squares(model: Model, resid: FloatArray) -> float:
    squares = resid**2 if model.observed is None else np.where(model.observed, resid**2, 0.0)
    return float(weighted(weighted(squares, model.design.weights.mean), model.frequencies).sum())


def mahalanobis_of_clusters(batch: Batch, state: State) -> FloatArray:
    """r' inv(R) r / size, for each cluster."""
    clusters, is_categorical = batch.clusters, batch.settings.categories is not None
    resid = (
        contrast_stack(batch, state.mean)[-1] if is_categorical else standard_resid(batch, state)
    )
    solved = correlation_inverse(batch, state).solve(resid[None])[0]
    sizes = clusters.sum(weighted(np.ones(clusters.total), batch.weights.frequency))
    return clusters.sum((resid * solved).reshape(clusters.total, -1).mean(axis=1)) / sizes


def mahalanobis_resid(fitted: Fitted) -> FloatArray:
    """Each cluster's mean squared Mahalanobis residual, over its observed rows."""
    problem, observed = fitted.problem, fitted.model.observed
    if observed is not None:
        problem = Problem(keep_rows(problem.design, observed)[0], fitted.fit.bases)
    return problem.per_cluster(mahalanobis_of_clusters, fitted.fit.state)


def category_index(specification: Specification, which: str = "mean") -> pd.Index:
    """The labels of the K probabilities, or of the K - 1 predictors."""
    assert specification.categories
    check_choice("which", which, ("mean", "linear"))
    labels = (
        specification.categories.levels
        if which == "mean"
        else predictor_names(specification.categories)
    )
    return pd.Index(list(labels), tupleize_cols=False)


def probabilities(specification: Specification, rows: NewRows, params: FloatArray) -> FloatArray:
    """(K, rows). A row whose curves cross is NaN, with a warning."""
    categories, eta = specification.categories, rows.value(params)
    assert categories
    crossed = np.flatnonzero((categories.spacing(eta) < 0).any(axis=0))
    if len(crossed):
        labels = crossed if rows.index is None else rows.index[crossed]
        Caveat(
            f"The curves of the nonparallel terms cross in {len(crossed)} of {rows.n_rows} rows "
            f"({show_some(labels[:4], 3)}). Some category would have a negative probability "
            "there, so the predictions are NaN."
        ).warn()
    return categories.probabilities(eta)


def gradients(specification: Specification, rows: NewRows, params: FloatArray) -> FloatArray:
    """(params, K, rows): the derivatives of `probabilities`."""
    assert specification.categories
    return specification.categories.gradients(rows.value(params), rows.predictor.jacobian(params))


def log_odds(values: FloatArray, derivatives: FloatArray) -> tuple[FloatArray, FloatArray]:
    """Each category's log odds and their gradients, from K probabilities on the first axis."""
    rest = np.tensordot(1 - np.eye(len(values)), values, 1)  # 1 - p would round to 0
    return np.log(values / rest), derivatives / (values * rest)


def predicted_categories(
    specification: Specification, rows: NewRows, params: FloatArray, which: str
) -> Any:
    """A frame with a column for each category, or for each predictor."""
    columns = category_index(specification, which)
    values = rows.value(params) if which == "linear" else probabilities(specification, rows, params)
    return pd.DataFrame(values.T, rows.index, columns)


def fitted_probabilities(fitted: Fitted) -> pd.DataFrame:
    rows = new_rows(fitted.model, "mean", None)
    return predicted_categories(fitted.specification, rows, fitted.fit.params("mean"), "mean")


def category_resid(fitted: Fitted) -> pd.DataFrame:
    """The K indicators less their probabilities."""
    frame, codes = fitted_probabilities(fitted), fitted.model.design.endog
    return (codes[:, None] == np.arange(frame.shape[1])) - frame
