"""Refits to resampled clusters, for the full jackknife and the bootstrap."""

from collections.abc import Callable
from typing import Any

import numpy as np
from statsmodels.tools.sm_exceptions import ConvergenceWarning

from gee3._engine.algebra.linalg import unit_scale
from gee3._engine.covariance.leverages import design_squares
from gee3._engine.equations.state import State
from gee3._engine.problem import Problem, require_pairs
from gee3._engine.solve.fit import Fit
from gee3._engine.solve.fitting import solve
from gee3._engine.structures.cells import AR1Function, CorrelationFunction
from gee3._errors import Caveat, DataError, FitError, show
from gee3._progress import progress
from gee3._types import Equation, FloatArray, IntArray

# With more failures than this, the resamples that remain no longer stand for the data.
_MOST_FAILURES = 0.25
_ILL_CONDITIONED = 1e12


def resampled(problem: Problem, clusters: IntArray) -> Problem:
    """The problem of some clusters, with repeats, in the coordinates of the whole."""
    return Problem(problem.design.resample(clusters), problem.bases)


def _converged(part: Problem, fit: Fit, start: State) -> Fit:
    again = solve(part, fit.options, start)
    if not again.converged:
        raise FitError(f"It did not converge: {again.trouble}.")
    # A level that has lost all its rows leaves a slope matrix that is nearly singular.
    scale = unit_scale(fit.slope if len(again.slope) == len(fit.slope) else again.slope)
    if isinstance(part.shape.function, AR1Function) and (at := again.slices.get("corr")):
        # A correlation over one unit of time may differ from the fit's by many powers of ten.
        scale[at] = unit_scale(again.slope[at, at])
    if np.linalg.cond(again.slope * scale * scale[:, None]) > _ILL_CONDITIONED:
        raise FitError("The remaining clusters do not determine every coefficient.")
    return again


def refit_on(problem: Problem, fit: Fit, clusters: IntArray) -> Fit:
    """Fit the same model to some clusters. Raises a FitError if that does not converge."""
    try:
        part = resampled(problem, clusters)
        require_pairs(part)
        return _converged(part, fit, fit.state)
    except DataError as error:
        raise FitError(str(error)) from None


def _determined(part: Problem, fit: Fit) -> dict[Equation, FloatArray]:
    """For a scale or correlation that some clusters do not determine: the part that they do."""
    directions = {}
    for equation in fit.free[1:]:
        if equation == "scale" or type(part.shape.function) is CorrelationFunction:
            values, vectors = np.linalg.eigh(part.total(design_squares, fit.state, equation))
            if not (kept := values > values.max() / _ILL_CONDITIONED).all():
                directions[equation] = vectors[:, kept]
    return directions


def _estimates_on(problem: Problem, fit: Fit, clusters: IntArray) -> tuple[FloatArray, bool]:
    """The joint estimates from some clusters, and whether any were held at the fit's.

    A scale or correlation that has lost its data is held, since no other coefficient needs it.
    """
    try:
        return refit_on(problem, fit, clusters).state.vector(fit.free), False
    except FitError as error:
        try:
            part = resampled(problem, clusters)
        except (DataError, FitError):
            raise error from None
        if not (directions := _determined(part, fit)):
            raise
    start = fit.state
    for equation, matrix in directions.items():
        start = start.moved(equation, fit.state[equation] @ matrix)
    state = _converged(part.restricted(directions), fit, start).state
    for equation, matrix in directions.items():
        change = matrix @ (state[equation] - start[equation])
        state = state.moved(equation, fit.state[equation] + change)
    return state.vector(fit.free), True


def deletion_refits(problem: Problem, fit: Fit) -> FloatArray:
    """(clusters, parameters): the estimates without each cluster in turn."""
    everyone = np.arange(problem.n_clusters)
    estimates = []
    for cluster in progress(everyone, "Jackknife"):
        try:
            estimates.append(_estimates_on(problem, fit, np.delete(everyone, cluster))[0])
        except FitError as error:
            raise FitError(
                f"The fit without cluster {show(problem.design.labels[cluster])} failed, so there "
                f"is no full jackknife. {error}"
            ) from None
    return np.array(estimates)


def bootstrap_refits(
    problem: Problem,
    fit: Fit,
    n_boot: int,
    rng: Any,
    report: Callable[[Caveat], None] = Caveat.warn,
) -> FloatArray:
    """(resamples, parameters): the estimates on clusters drawn with replacement."""
    if not isinstance(n_boot, int | np.integer) or n_boot < 2:
        raise ValueError(f"n_boot must be a whole number of at least 2, not {show(n_boot)}.")
    generator, n = np.random.default_rng(rng), problem.n_clusters
    estimates, failures, held = [], [], 0
    for _ in progress(range(n_boot), "Bootstrap"):
        try:
            vector, is_held = _estimates_on(problem, fit, generator.integers(n, size=n))
            estimates.append(vector)
            held += is_held
        except FitError as error:
            failures.append(str(error))
    if failures:
        message = f"{len(failures)} of {n_boot} bootstrap resamples could not be fitted"
        if len(failures) > _MOST_FAILURES * n_boot:
            raise FitError(f"{message}. The first: {failures[0]}")
        report(
            Caveat(f"{message}, and were left out. The first: {failures[0]}", ConvergenceWarning)
        )
    if held:
        message = (
            f"In {held} of {n_boot} bootstrap resamples, a coefficient of the scale or correlation "
            "had no data, and was held at its estimate. So its standard error is too small; those "
            "of the mean are not affected."
        )
        report(Caveat(message))
    return np.array(estimates)
