"""Criteria that judge how well the working covariance fits the residuals.

Vanegas, Rondon and Paula (2023) set out GHYC, PAC, RJC, AGPC and SGPC, and Nyabwanga et al. (2024)
the empirical likelihood behind EAIC and EBIC.
"""

from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from statsmodels.genmod import cov_struct as sm_struct

from gee3._engine.algebra.linalg import Singular, solve
from gee3._engine.algebra.segments import Run
from gee3._engine.algebra.weights import weighted
from gee3._engine.equations.batch import Batch
from gee3._engine.equations.mean import mean_equation
from gee3._engine.equations.slope import stacked_equations
from gee3._engine.equations.state import State
from gee3._engine.equations.terms import EquationTerms
from gee3._engine.problem import Problem
from gee3._engine.solve.fit import Fit
from gee3._errors import NotApplicableError
from gee3._fitted.model import Model
from gee3._types import FloatArray, IntArray

# Matrices over all times are built and inverted whole.
_MOST_TIMES = 300


class Visits(NamedTuple):
    """The sorted distinct times, and each stored row's place among them."""

    times: FloatArray
    codes: IntArray

    @classmethod
    def of(cls, model: Model) -> "Visits":
        """Without a `time`, a row's place in its cluster is its time."""
        layout, time = model.design.layout, model.clusters.time
        if time is not None:
            return cls(*np.unique(time, return_inverse=True))
        times = np.arange(float(model.specification.counts.largest))
        return cls(times, layout.unsort(layout.clusters.positions()))

    def of_run(self, batch: Batch, run: Run) -> IntArray:
        """(clusters, size): the codes of a run's rows."""
        return self.codes[batch.rows][run.rows].reshape(run.n, run.size)

    def require_grid(self, problem: Problem, names: str) -> None:
        """Raise unless a cluster's rows are at distinct points of a modest grid of times."""
        layout, size = problem.design.layout, len(self.times)
        frequencies = problem.design.freq_weights
        if frequencies is not None and frequencies.max() > 1:
            raise NotApplicableError(
                f"{names} do not apply: they need one row for each time, and the copies of a "
                "counted row step_length theirs."
            )
        if size > _MOST_TIMES:
            raise NotApplicableError(
                f"{names} do not apply: they need visits shared by the clusters, and there are "
                f"{size:,} distinct times (at most {_MOST_TIMES} are allowed)."
            )
        visits = layout.clusters.owners() * size + layout.sort(self.codes)
        if len(np.unique(visits)) < len(visits):
            raise NotApplicableError(f"{names} do not apply: some cluster has a time twice.")


def require_unweighted(problem: Problem, names: str) -> None:
    weights = problem.design.weights.mean
    if weights is not None and (weights != 1).any():
        raise NotApplicableError(
            f"{names} do not apply to a fit with case weights or dropout weights. They allow "
            "var_weights."
        )


def correlation_count(problem: Problem, fit: Fit) -> int:
    """q, the number of estimated correlation parameters."""
    structure, given = fit.state.cov_struct, problem.design.statsmodels_structure
    if given is None:
        return fit.bases["corr"].size
    params = structure.dep_params
    if params is None or not given.update:
        return 0
    if isinstance(structure, sm_struct.Stationary):
        return int(structure.max_lag)
    if isinstance(structure, sm_struct.Equivalence):  # some of its classes are variances
        return len(params) - len(structure._var_classes)
    if np.ndim(params) == 2:
        return len(params) * (len(params) - 1) // 2
    return int(np.size(params))


def working_matrices(batch: Batch, terms: EquationTerms) -> Iterator[tuple[Run, FloatArray]]:
    """Each run's correlation matrices, as the mean equation used them.

    They are (clusters, size, size), or (1, size, size) if the clusters step_length one.
    """
    clusters = batch.clusters
    units = np.arange(clusters.largest)[:, None] == clusters.positions()
    inverses = terms.inverse.solve(units.astype(float))
    for run in clusters.runs:
        stack = run.stack(inverses[: run.size]).transpose(1, 0, 2)
        yield run, np.linalg.inv(stack[:1] if (stack == stack[:1]).all() else stack)


def _covariance_sums(batch: Batch, state: State, visits: Visits) -> FloatArray:
    """(3, times, times): sums of weights, of products of residuals and of working covariances."""
    terms, size = mean_equation(batch, state), len(visits.times)
    ones = np.ones(len(batch.endog))
    root = ones if terms.weights is None else np.sqrt(terms.weights)
    factors = np.array([root, root * terms.sd * terms.resid, root * terms.sd])
    sums = np.zeros((3, size * size))
    for run, matrices in working_matrices(batch, terms):
        codes, stacked = visits.of_run(batch, run), run.stack(factors)
        if len(matrices) == 1 and (codes == codes[:1]).all():
            codes, products = codes[:1], (stacked.mT @ stacked)[:, None]
        else:
            products = stacked[..., None] * stacked[..., None, :]
        products[2] *= matrices
        places = (codes[:, :, None] * size + codes[:, None]).ravel()
        sums += [np.bincount(places, values.ravel(), size * size) for values in products]
    return sums.reshape(3, size, size)


def covariance_ratio(problem: Problem, fit: Fit, visits: Visits) -> FloatArray:
    """``M = inv(average of V_i) (average of e_i e_i')``, which is near I if V fits.

    V_i is the working covariance and e_i is y - mu. Both are matrices over the times, and each
    entry is averaged over the clusters that were seen at its two times.
    """
    names = "GHYC and PAC"
    visits.require_grid(problem, names)
    counts, observed, working = problem.total(_covariance_sums, fit.state, visits)
    if not counts.all():
        first, second = visits.times[np.argwhere(counts == 0)[0]]
        raise NotApplicableError(
            f"{names} do not apply: they average over clusters seen at each two times, and none "
            f"was seen at both {first:g} and {second:g}."
        )
    try:
        return solve(working / counts, observed / counts)
    except Singular:
        raise NotApplicableError(
            f"{names} do not apply: the average working covariance is singular."
        ) from None


def rotnitzky_jewell(fit: Fit) -> float:
    """``RJC = sqrt((1 - trace(C) / p)^2 + (1 - trace(C^2) / p)^2)`` (Hin et al. 2007).

    C is the mean's sandwich times the inverse of its model-based covariance.
    """
    at = fit.slices["mean"]
    ratio = fit.sandwich[at, at] @ fit.slope[at, at]
    traces = np.array([np.trace(ratio), np.trace(ratio @ ratio)])
    return float(np.linalg.norm(1 - traces / len(ratio)))


def _gaussian_contribution(batch: Batch, state: State) -> float:
    terms = mean_equation(batch, state)
    copies = weighted(np.ones(len(batch.endog)), batch.weights.frequency)
    log_variances = (copies * np.log(2 * np.pi * terms.sd**2)).sum()
    squares = terms.inverse.gram(terms.stack[-1:])[0, 0]
    return float(log_variances + squares + terms.inverse.log_det())


def gaussian_deviance(problem: Problem, fit: Fit) -> float:
    """-2 log of the Gaussian pseudo-likelihood, ``sum_i log det(2 pi V_i) + e_i' inv(V_i) e_i``."""
    require_unweighted(problem, "AGPC and SGPC")
    return problem.total(_gaussian_contribution, fit.state)


_NAMES = "EAIC and EBIC"
_NEWTON_STEPS = 100


def likelihood_ratio(functions: FloatArray) -> float:
    """-2 log of the empirical likelihood ratio for a zero mean of (clusters, functions).

    With g_i the rows, that is the maximum over t of ``2 sum_i log(1 + t' g_i)``, which Newton's
    method finds. It is infinite when zero lies outside the rows' convex hull.
    """
    lengths = np.linalg.norm(functions, axis=0)
    left, singular, _ = np.linalg.svd(functions[:, lengths > 0] / lengths[lengths > 0], False)
    points = left[:, singular > 1e-10]
    denominators = np.ones(len(points))
    for _ in range(_NEWTON_STEPS):
        scaled = points / denominators[:, None]
        change = scaled @ np.linalg.lstsq(scaled, np.ones(len(points)))[0]
        decrement = float(np.linalg.norm(change))
        if decrement < 1e-8:
            return max(2 * float(np.log(denominators).sum()), 0.0)
        if change.min() >= 0 or denominators.max() > 1e12:
            break
        # Halve the step until it gains enough. The objective is self-concordant, so the length
        # `damped` always does, and keeps every denominator positive.
        damped, step_length = 1 / (1 + decrement), 1.0
        while step_length > damped and not (
            step_length * change.min() > -1
            and np.log1p(step_length * change).sum() > step_length * decrement**2 / 4
        ):
            step_length /= 2
        denominators = denominators * (1 + max(step_length, damped) * change)
    return np.inf


def _lag_sums(batch: Batch, state: State, visits: Visits, lags: IntArray) -> FloatArray:
    """(clusters, 4, lags): for each lag, the sums over pairs of 1, z, rho and rho squared."""
    terms, size = mean_equation(batch, state), int(lags.max()) + 1
    sums = np.zeros((batch.clusters.n, 4, size))
    for run, matrices in working_matrices(batch, terms):
        first, second = np.triu_indices(run.size, 1)
        codes, resid = visits.of_run(batch, run), run.stack(terms.resid)
        places = lags[codes[:, first], codes[:, second]] + size * np.arange(run.n)[:, None]
        rho = np.broadcast_to(matrices[:, first, second], places.shape)
        products = resid[:, first] * resid[:, second]
        for k, values in enumerate((np.ones_like(rho), products, rho, rho * rho)):
            totals = np.bincount(places.ravel(), values.ravel(), run.n * size)
            sums[run.groups, k] = totals.reshape(run.n, size)
    return sums


def toeplitz_misfit(problem: Problem, fit: Fit, visits: Visits) -> float:
    """-2 log of the empirical likelihood ratio of the Toeplitz model (Chen and Lazar 2012).

    It is taken at a fit that is nested in that model. A cluster's estimating functions are the
    mean's score and, for each lag, ``sum(r_j r_k - rho) + rho p / n`` over its pairs at that lag.
    """
    require_unweighted(problem, _NAMES)
    visits.require_grid(problem, _NAMES)
    times, n, p = visits.times, problem.n_clusters, fit.bases["mean"].size
    distances = (np.abs(times[:, None] - times) / (np.ptp(times) or 1.0)).round(9)
    lags = np.unique(distances, return_inverse=True)[1].reshape(distances.shape)
    if lags.max() + p >= n:
        raise NotApplicableError(
            f"{_NAMES} do not apply: {lags.max()} lags and {p} coefficients need more than "
            f"{n} clusters."
        )
    state = fit.state
    if problem.shape.estimator.by_moments:
        # Moment estimates of correlations divide by Pearson's scale, even beside a fixed one.
        pearson = problem.shape.estimator.update(
            problem, state, fit.options.ddof(problem), None, False
        )
        state = replace(state, constant=pearson.constant)
    sums = problem.per_cluster(_lag_sums, state, visits, lags)
    counts, products, rhos, squares = sums[..., sums[:, 0].any(axis=0)].transpose(1, 0, 2)
    rho, mean_square = (values.sum(axis=0) / counts.sum(axis=0) for values in (rhos, squares))
    if (mean_square - rho * rho > 1e-12).any():
        raise NotApplicableError(
            f"{_NAMES} do not apply: they compare structures nested in the Toeplitz model, and "
            "this fit's correlations depend on more than the lag."
        )
    scores = problem.per_cluster(lambda batch: stacked_equations(batch, state, ("mean",)).scores())
    return likelihood_ratio(np.hstack([scores, products - rhos + rho * p / n]))
