"""Hausman's test of the difference between a fit and its independence fit."""

from dataclasses import replace

import numpy as np
import pandas as pd

from gee3._engine.algebra.basis import Basis
from gee3._engine.problem import Problem
from gee3._engine.solve.fit import Fit
from gee3._engine.solve.fitting import solve
from gee3._errors import FitError, NotApplicableError
from gee3._fitted.fitted import Fitted
from gee3._inference.intervals import two_sided_pvalues
from gee3._types import FloatArray

# Where the design makes two estimates equal, their difference is the solver's error. It is taken
# as 0 if its standard error is below this fraction of the estimate's.
_NEGLIGIBLE = 1e-4


def _influence_values(problem: Problem, fit: Fit) -> FloatArray:
    """(clusters, coefficients): inv(S) U_i for the mean, in the user's coordinates."""
    joint = problem.cluster_scores(fit.state, fit.free) @ fit.bread.T
    return joint[:, fit.slices["mean"]] @ fit.bases["mean"].matrix.T


def _independence_fit(fitted: Fitted) -> tuple[Problem, Fit]:
    """The fit of the same rows, weights and scale model without a working correlation."""
    problem, fit = fitted.problem, fitted.fit
    design = replace(problem.design, correlation=None, statsmodels_structure=None)
    independent = Problem(design, problem.bases | {"corr": Basis.identity(0)})
    start = replace(fit.state, corr=None, cov_struct=None)
    other = solve(independent, replace(fit.options, maxiter=max(fit.options.maxiter, 60)), start)
    if not other.converged:
        raise FitError(f"The independence fit did not converge: {other.trouble}.")
    return independent, other


def hausman_test(fitted: Fitted) -> pd.DataFrame:
    """For each coefficient, (b - b_independence) / sqrt(n / (n - p) sum_i (a_i - b_i)^2).

    Here a_i and b_i are cluster i's influence values in the two fits.
    """
    fitted.require("hausman_test")
    fit, design = fitted.fit, fitted.model.design
    if design.correlation is None and design.statsmodels_structure is None:
        raise NotApplicableError(
            "hausman_test compares a fit with its independence fit, and this fit has no working "
            "correlation. Give the model a cov_struct or a corr_formula."
        )
    if not fit.converged:
        raise FitError(f"hausman_test needs a fit that converged, but {fit.trouble}.")
    n, p = fit.n_clusters, fit.bases["mean"].size
    if n <= p:
        raise NotApplicableError(
            f"hausman_test needs more clusters ({n}) than coefficients of the mean ({p})."
        )
    problem, other = _independence_fit(fitted)
    own = _influence_values(fitted.problem, fit)
    differences = own - _influence_values(problem, other)
    errors = np.sqrt(n / (n - p) * (differences**2).sum(axis=0))
    errors[errors <= _NEGLIGIBLE * np.linalg.norm(own, axis=0)] = 0.0
    estimate, independence = fit.params("mean"), other.params("mean")
    statistic = (estimate - independence) / np.where(errors > 0, errors, np.nan)
    df = n - p if fitted.estimates("mean").df_rule.uses_t else np.inf
    if isinstance(fitted.request.df, float):
        df = fitted.request.df
    columns = {"estimate": estimate, "independence": independence, "std_error": errors}
    columns |= {
        "statistic": statistic,
        "pvalue": two_sided_pvalues(statistic, np.full(len(errors), df)),
    }
    return pd.DataFrame(columns, fitted.specification.names["mean"])
