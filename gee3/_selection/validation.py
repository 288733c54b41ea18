"""`cross_validate`: the error of predictions for clusters that the fit has not seen."""

from typing import Any

import numpy as np
import pandas as pd

from gee3._engine.algebra.weights import Weights, weighted
from gee3._engine.covariance.resampling import refit_on
from gee3._engine.equations.design import Settings
from gee3._engine.equations.quasi import quasi_likelihood
from gee3._engine.responses.response import inverse_link
from gee3._errors import FitError, show, show_some
from gee3._fitted.fitted import Fitted
from gee3._progress import progress
from gee3._types import FloatArray


def _losses(
    settings: Settings, eta: FloatArray, endog: FloatArray, weights: Weights
) -> dict[str, FloatArray]:
    """Each row's squared error, absolute error and deviance."""
    if settings.categories:
        # Halved, so that two categories give the errors of a binary response.
        fitted = settings.categories.probabilities(eta)
        seen = endog == np.arange(len(fitted))[:, None]
        return {
            "mse": ((seen - fitted) ** 2).sum(axis=0) / 2,
            "mae": np.abs(seen - fitted).sum(axis=0) / 2,
            "deviance": -2 * np.log((seen * fitted).sum(axis=0)),
        }
    mu = inverse_link(settings.response.link, eta)[0]
    quasi = weighted(quasi_likelihood(settings.response.variance, endog, mu), weights.precision)
    return {"mse": (endog - mu) ** 2, "mae": np.abs(endog - mu), "deviance": -2 * quasi}


def cross_validate(fitted: Fitted, folds: int, rng: Any) -> pd.DataFrame:
    problem, fit = fitted.problem, fitted.fit
    design, n = problem.design, problem.n_clusters
    if not isinstance(folds, int | np.integer) or not 2 <= folds <= n:
        raise ValueError(
            f"folds must be a whole number from 2 to the {n} clusters, not {show(folds)}."
        )
    fold_of = np.random.default_rng(rng).permutation(n) % folds
    records, copies = [], weighted(np.ones(len(design.endog)), design.freq_weights)
    for fold in progress(range(folds), "Cross-validation"):
        held_out = np.flatnonzero(fold_of == fold)
        try:
            trained = refit_on(problem, fit, np.flatnonzero(fold_of != fold))
        except FitError as error:
            remedy = "Merge rare levels, or use more folds." if folds < n else "Simplify the model."
            raise FitError(
                f"The fit without fold {fold} (clusters {show_some(design.labels[held_out])}) "
                f"failed. {error} {remedy}"
            ) from None
        rows = design.layout.rows_of(held_out)[1]
        predictor = design.mean.take(rows, fit.bases["mean"])
        endog, own = design.endog[rows], design.weights.take(rows)
        with np.errstate(all="ignore"):
            losses = _losses(design.settings, predictor.value(trained.state.mean), endog, own)
            case = weighted(copies[rows], own.mean)
            counted = case > 0
            averages = {
                name: loss[counted] @ case[counted] / case.sum() for name, loss in losses.items()
            }
        n_rows = int(copies[rows] @ counted)
        records.append({"n_clusters": len(held_out), "n_rows": n_rows} | averages)
    return pd.DataFrame(records).rename_axis("fold")
