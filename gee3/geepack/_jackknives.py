"""geepack's three jackknives. Each is centred at the estimate, and has geepack's own factor."""

from collections.abc import Callable
from functools import partial

import numpy as np

from gee3._engine.algebra.linalg import OutOfRange, Singular
from gee3._engine.covariance.resampling import deletion_refits, resampled
from gee3._engine.covariance.sandwiches import CovarianceType, Source, mancl_derouen
from gee3._engine.solve.fit import Fit
from gee3._engine.solve.solver import sweep
from gee3._errors import FitError, show
from gee3._progress import progress
from gee3._types import FloatArray


def correlation_count(fit: Fit) -> int:
    """geepack counts a fixed correlation as one parameter."""
    return 0 if fit.state.corr is None else max(fit.bases["corr"].size, 1)


def _about_estimate(fit: Fit, estimates: FloatArray) -> FloatArray:
    """sum_i (theta_(-i) - theta)(theta_(-i) - theta)', for the estimates without each cluster."""
    differences = estimates - fit.state.vector(fit.free)
    return differences.T @ differences


def _one_sweep(source: Source) -> FloatArray:
    """``j1s``: without each cluster, one update of each equation, starting from the estimate."""
    fit, problem = source.fit, source.problem()
    everyone, estimates = np.arange(problem.n_clusters), []
    for cluster in progress(everyone, "Jackknife"):
        others = resampled(problem, np.delete(everyone, cluster))
        try:
            estimates.append(sweep(others, fit.state, fit.free, fit.options).state.vector(fit.free))
        except (OutOfRange, Singular):
            raise FitError(
                f"No step can be taken without cluster {show(problem.design.labels[cluster])}, so "
                "there is no jackknife. Some coefficient may rest on that cluster alone."
            ) from None
    return _about_estimate(fit, np.array(estimates))


def _iterated(source: Source) -> FloatArray:
    """``fij``: without each cluster, a fit to convergence."""
    return _about_estimate(source.fit, deletion_refits(source.problem(), source.fit))


def _with_factor(squares: Callable[[Source], FloatArray], source: Source) -> FloatArray:
    """The sum of squares times (n - k) / n, for n clusters and k parameters in all."""
    fit = source.fit
    n, count = fit.n_clusters, fit.bases["mean"].size + fit.bases["scale"].size
    count += correlation_count(fit)
    if n <= count:
        raise FitError(
            f"geepack's jackknives need more clusters than parameters, and there are {n} clusters "
            f"and {count} parameters. Drop some terms."
        )
    return squares(source) * (n - count) / n


JACKKNIVES = {
    name: CovarianceType(partial(_with_factor, squares), f"geepack's {kind} jackknife of clusters")
    for name, squares, kind in (
        ("jack", mancl_derouen, "approximate"),
        ("j1s", _one_sweep, "one-step"),
        ("fij", _iterated, "fully iterated"),
    )
}
