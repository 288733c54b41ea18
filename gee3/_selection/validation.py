"""`cross_validate`: the error of predictions for clusters that the fit has not seen."""

from typing import Any

import numpy as np
import pandas as pd

from gee3._engine.equations.quasi import quasi_likelihood
from gee3._engine.equations.response import inverse_link
from gee3._engine.equations.weights import weighted
from gee3._engine.solve.resampling import refit_on
from gee3._errors import FitError, show, show_some
from gee3._fitted.fitted import Fitted
from gee3._progress import progress


def cross_validate(fitted: Fitted, folds: int, rng: Any) -> pd.DataFrame:
    problem, fit = fitted.problem, fitted.fit
    design, n = problem.design, problem.n_clusters
    if not isinstance(folds, int | np.integer) or not 2 <= folds <= n:
        raise ValueError(
            f"folds must be a whole number from 2 to the {n} clusters, not {show(folds)}."
        )
    response, weights = design.settings.response, design.weights
    fold_of = np.random.default_rng(rng).permutation(n) % folds
    records = []
    for fold in progress(range(folds), "Cross-validation"):
        held_out = np.flatnonzero(fold_of == fold)
        try:
            trained = refit_on(problem, fit, np.flatnonzero(fold_of != fold))
        except FitError as error:
            raise FitError(
                f"The fit without fold {fold} (clusters {show_some(design.labels[held_out])}) "
                f"failed. {error} Merge rare levels, or use more folds."
            ) from None
        rows = design.layout.rows_of(held_out)[1]
        predictor = design.mean.take(rows, fit.bases["mean"])
        endog, own = design.endog[rows], weights.take(rows)
        with np.errstate(all="ignore"):
            mu = inverse_link(response.link, predictor.value(trained.state.mean))[0]
            quasi = weighted(quasi_likelihood(response.variance, endog, mu), own.precision)
            losses = {"mse": (endog - mu) ** 2, "mae": np.abs(endog - mu), "deviance": -2 * quasi}
            case = weighted(np.ones(len(endog)), own.mean)
            counted = case > 0
            averages = {
                name: loss[counted] @ case[counted] / case.sum() for name, loss in losses.items()
            }
        records.append({"n_clusters": len(held_out), "n_rows": int(counted.sum())} | averages)
    return pd.DataFrame(records).rename_axis("fold")
