"""Each cluster's share of the error in the mean's coefficients."""

import numpy as np

from gee3._engine.covariance.estimators import Source, deletion_changes
from gee3._fitted.fitted import Fitted
from gee3._types import FloatArray

# The power of (I - H) by which a covariance type corrects each cluster's score.
_POWERS = {"bias_reduced": 1.0, "jackknife": 1.0, "jack": 1.0, "kauermann_carroll": 0.5}


def mean_changes(fitted: Fitted) -> FloatArray:
    """(clusters, coefficients), in the engine's coordinates.

    They are the terms of the fit's own covariance if that is a sum over clusters with a correction
    for leverage, and else those of the sandwich.
    """
    fit, problem, cov_type = fitted.fit, fitted.problem, fitted.request.cov_type
    if fitted.covariance.sample:
        changes = fitted.covariance.sample.changes
    elif cov_type in _POWERS:
        changes = deletion_changes(Source(fit, lambda: problem), _POWERS[cov_type], lenient=True)
    else:
        changes = problem.cluster_scores(fit.state, fit.free) @ fit.bread.T
    changes = changes[:, fit.slices["mean"]]
    return changes - np.mean(changes, axis=0) if cov_type == "jackknife" else changes
