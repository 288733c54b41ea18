"""Residuals that are standardised by the whole model, scale and correlation included."""

import numpy as np

from gee3._engine.batch import Batch
from gee3._engine.equations import correlation_inverse, mean_rows, scale_rows, standard_resid
from gee3._engine.quasi import quasi_likelihood
from gee3._engine.state import State
from gee3._engine.weights import weighted
from gee3._types import FloatArray


def deviance_resid(batch: Batch, state: State) -> FloatArray:
    """sign(y - mu) sqrt(d / phi), with the deviance d of the model's variance function."""
    response = batch.settings.response
    mu = response.mean(batch.mean.value(state.mean))[0]
    quasi = quasi_likelihood(response.variance, batch.endog, mu)
    deviance = weighted(np.maximum(-2 * quasi, 0.0), batch.weights.precision)
    sign = np.sign(mean_rows(batch, state.mean).resid)
    return sign * np.sqrt(deviance / scale_rows(batch, state).phi)


def mahalanobis_resid(batch: Batch, state: State) -> FloatArray:
    """r' inv(R) r / size, for each cluster."""
    resid = standard_resid(batch, state)
    solved = correlation_inverse(batch, state).solve(resid[None])[0]
    return batch.clusters.sum(resid * solved) / batch.clusters.sizes
