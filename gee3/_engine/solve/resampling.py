"""Refits on resampled clusters."""

from typing import Any

import numpy as np
from statsmodels.tools.sm_exceptions import ConvergenceWarning

from gee3._engine.algebra.linalg import unit_scale
from gee3._engine.equations.problem import Problem, require_pairs
from gee3._engine.solve.fit import Fit, solve
from gee3._errors import DataError, FitError, Note, show
from gee3._progress import progress
from gee3._types import FloatArray, IntArray

# With more failures than this, the resamples that remain no longer stand for the data.
_MOST_FAILURES = 0.25
_ILL_CONDITIONED = 1e12


def resampled(problem: Problem, clusters: IntArray) -> Problem:
    """The problem of some clusters, with repeats, in the coordinates of the whole."""
    return Problem(problem.design.resample(clusters), problem.bases)


def refit_on(problem: Problem, fit: Fit, clusters: IntArray) -> Fit:
    """Fit the same model to some clusters. Raises a FitError if that does not converge."""
    try:
        part = resampled(problem, clusters)
        require_pairs(part)
        again = solve(part, fit.options, fit.state)
    except DataError as error:
        raise FitError(str(error)) from None
    if not again.converged:
        raise FitError(f"It did not converge: {again.trouble}.")
    # A level that has lost all its rows leaves a slope that is singular but for rounding.
    scale = unit_scale(fit.slope)
    if np.linalg.cond(again.slope * scale * scale[:, None]) > _ILL_CONDITIONED:
        raise FitError("The remaining clusters do not determine every coefficient.")
    return again


def deletion_refits(problem: Problem, fit: Fit) -> FloatArray:
    """(clusters, parameters): the estimates without each cluster in turn."""
    everyone = np.arange(problem.n_clusters)
    estimates = []
    for cluster in progress(everyone, "Jackknife"):
        try:
            estimates.append(
                refit_on(problem, fit, np.delete(everyone, cluster)).state.vector(fit.free)
            )
        except FitError as error:
            raise FitError(
                f"The fit without cluster {show(problem.design.labels[cluster])} failed, so there "
                f"is no full jackknife. {error}"
            ) from None
    return np.array(estimates)


def bootstrap_refits(problem: Problem, fit: Fit, n_boot: int, rng: Any) -> FloatArray:
    """(resamples, parameters): the estimates on clusters drawn with replacement."""
    if not isinstance(n_boot, int | np.integer) or n_boot < 2:
        raise ValueError(f"n_boot must be a whole number of at least 2, not {show(n_boot)}.")
    generator, n = np.random.default_rng(rng), problem.n_clusters
    estimates, failures = [], []
    for _ in progress(range(n_boot), "Bootstrap"):
        try:
            estimates.append(
                refit_on(problem, fit, generator.integers(n, size=n)).state.vector(fit.free)
            )
        except FitError as error:
            failures.append(str(error))
    if failures:
        message = f"{len(failures)} of {n_boot} bootstrap resamples could not be fitted"
        if len(failures) > _MOST_FAILURES * n_boot:
            raise FitError(f"{message}. Use cov_type='bias_reduced'. The first: {failures[0]}")
        Note(f"{message}, and were left out. The first: {failures[0]}", ConvergenceWarning).warn()
    return np.array(estimates)
