"""The empirical likelihood ratio behind Chen and Lazar's EAIC and EBIC."""

from dataclasses import replace

import numpy as np

from gee3._engine.equations.batch import Batch
from gee3._engine.equations.joint import joint_of
from gee3._engine.equations.problem import Problem
from gee3._engine.equations.state import State
from gee3._engine.equations.terms import mean_terms
from gee3._engine.solve.fit import Fit
from gee3._errors import NotApplicableError
from gee3._selection.covariance_fit import Visits, require_unweighted, working_matrices
from gee3._types import FloatArray, IntArray

_NAMES = "EAIC and EBIC"
_NEWTON_STEPS = 100


def likelihood_ratio(functions: FloatArray) -> float:
    """-2 log of the empirical likelihood ratio for a zero mean of (clusters, functions).

    It is infinite when zero lies outside the rows' convex hull.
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
        # The dual is self-concordant, so the damped step is always feasible and an ascent.
        damped, share = 1 / (1 + decrement), 1.0
        while share > damped and not (
            share * change.min() > -1 and np.log1p(share * change).sum() > share * decrement**2 / 4
        ):
            share /= 2
        denominators = denominators * (1 + max(share, damped) * change)
    return np.inf


def _lag_sums(batch: Batch, state: State, visits: Visits, lags: IntArray) -> FloatArray:
    """(clusters, 4, lags): for each lag, the sums over pairs of 1, z, rho and rho squared."""
    terms, size = mean_terms(batch, state), int(lags.max()) + 1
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
    """-2 log ELR of the Toeplitz model's estimating functions, at a fit nested in that model."""
    require_unweighted(problem, _NAMES)
    visits.require_grid(problem, _NAMES)
    times, n, p = visits.times, problem.n_clusters, fit.bases["mean"].size
    gaps = (np.abs(times[:, None] - times) / (np.ptp(times) or 1.0)).round(9)
    lags = np.unique(gaps, return_inverse=True)[1].reshape(gaps.shape)
    if lags.max() + p >= n:
        raise NotApplicableError(
            f"{_NAMES} do not apply: {lags.max()} lags and {p} coefficients need more than "
            f"{n} clusters."
        )
    state = fit.state
    if problem.shape.association.by_moments:
        # Moment estimates of correlations divide by Pearson's scale, even beside a fixed one.
        pearson = problem.shape.association.update(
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
    scores = problem.per_cluster(lambda batch: joint_of(batch, state, ("mean",)).scores())
    return likelihood_ratio(np.hstack([scores, products - rhos + rho * p / n]))
