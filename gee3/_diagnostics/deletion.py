"""Leverage, and the change in the coefficients when a cluster or a row is left out.

A change is the estimate less its one-step value without the unit, in the engine's coordinates.
It is NaN where the remaining data do not determine the coefficients.
"""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace

import numpy as np

from gee3._engine.algebra.linalg import OutOfRange, Singular, block_diagonal, solve
from gee3._engine.algebra.shares import diagonals
from gee3._engine.algebra.weights import weighted
from gee3._engine.covariance.estimators import Source, deletion_changes
from gee3._engine.equations.batch import Batch
from gee3._engine.equations.design import Design, keep_rows
from gee3._engine.equations.slope import stacked_equations
from gee3._engine.equations.state import State
from gee3._engine.equations.terms import mean_terms
from gee3._engine.problem import Problem, require_pairs
from gee3._engine.solve.fit import Fit, complete_start, repaired_totals
from gee3._engine.solve.solver import solve_equations
from gee3._errors import DataError, FitError
from gee3._progress import progress
from gee3._types import FloatArray

# A row that leaves less than this share of the information in its direction decides it alone.
_LEAST_REMAINDER = 1e-9


def _mean_bread(fit: Fit) -> FloatArray:
    at = fit.slices["mean"]
    return fit.bread[at, at]


def row_leverage(batch: Batch, fit: Fit) -> FloatArray:
    """The diagonal of ``D inv(B) D' inv(V) W``."""
    terms = mean_terms(batch, fit.state)
    return np.einsum("pr,pr->r", terms.jacobian, _mean_bread(fit) @ terms.score_weights())


def cluster_leverage(batch: Batch, fit: Fit) -> FloatArray:
    """(clusters, equations): the trace of each diagonal block of ``S_i inv(S)``."""
    joint = stacked_equations(batch, fit.state, fit.free)
    bread = block_diagonal([fit.bread[at, at] for at in fit.blocks])
    diagonal = diagonals(joint.columns(), joint.clusters, None, bread)
    return np.column_stack([diagonal[:, at].sum(axis=1) for at in fit.slices.values()])


def row_changes(batch: Batch, fit: Fit) -> FloatArray:
    """(rows, p), with the scale and the correlation held.

    Striking row j from R takes ``q q' / q[j]`` from its inverse, where q is the inverse's column
    j. So the slope loses a matrix of rank one, and Sherman and Morrison's formula applies.
    """
    terms = mean_terms(batch, fit.state)
    directions = _mean_bread(fit) @ terms.inverse.solve(terms.jacobian)
    solved = terms.inverse.solve(weighted(terms.stack, terms.weights))
    diagonal = terms.inverse.diagonal()
    remainder = diagonal - np.einsum("pr,pr->r", solved[:-1], directions)
    exists = np.abs(remainder) > _LEAST_REMAINDER * diagonal
    return (directions * np.where(exists, solved[-1] / remainder, np.nan)).T


def cluster_changes(problem: Problem, fit: Fit) -> FloatArray:
    """(clusters, parameters): ``inv(S - S_i) U_i``, whose mean part holds the correlation."""
    changes = deletion_changes(Source(fit, lambda: problem))
    # S is block triangular, so a cluster that a later equation needs still has the earlier changes.
    for count in range(len(fit.blocks) - 1, 0, -1):
        at = slice(fit.slices[fit.free[count]].start)
        if np.isnan(changes[:, at]).any():
            leading = replace(
                fit, free=fit.free[:count], slope=fit.slope[at, at], bread=fit.bread[at, at]
            )
            changes[:, at] = deletion_changes(Source(leading, lambda: problem))
    return changes


def _reestimate_dependence(problem: Problem, fit: Fit) -> State:
    """The fit's mean, with the scale and the correlation that this problem gives at it."""
    require_pairs(problem)
    state, options = complete_start(problem, fit.state, fit.options), fit.options
    if problem.shape.estimator.by_moments:
        return problem.shape.estimator.update(problem, state, options.ddof(problem), options.scale)
    if len(fit.free) == 1:
        return state
    solution = solve_equations(problem, state, fit.free[1:], options)
    if not solution.converged:
        raise FitError("The scale and the correlation could not be re-estimated.")
    return solution.state


def _updated_change(design: Design, fit: Fit) -> FloatArray:
    if design.statsmodels_structure:  # some structures update from their previous parameters
        design = replace(
            design,
            statsmodels_structure=replace(
                design.statsmodels_structure, cov_struct=fit.state.cov_struct
            ),
        )
    problem = Problem(design, fit.bases)
    state = _reestimate_dependence(problem, fit)
    _, sums = repaired_totals(problem, state, fit.free)
    if penalty := fit.options.penalty:
        at = fit.slices["mean"]
        sums.score[at] = penalty.adjust(problem, state, sums.slope[at, at], sums.score[at])
    # The joint step moves the mean, and carries that move on to the scale and the correlation.
    return fit.state.vector(fit.free) - state.vector(fit.free) - solve(sums.slope, sums.score)


def _updated_changes(without: Callable[[int], Design], fit: Fit, held: FloatArray) -> FloatArray:
    changes = np.full(held.shape, np.nan)
    for unit in progress(np.flatnonzero(~np.isnan(held).any(axis=1)).tolist(), "Deletions"):
        with suppress(DataError, FitError, OutOfRange, Singular):
            changes[unit] = _updated_change(without(unit), fit)[: held.shape[1]]
    return changes


def updated_cluster_changes(problem: Problem, fit: Fit) -> FloatArray:
    """As `cluster_changes`, after re-estimating the scale and the correlation each time."""
    everyone = np.arange(problem.n_clusters)
    return _updated_changes(
        lambda cluster: problem.design.resample(np.delete(everyone, cluster)),
        fit,
        cluster_changes(problem, fit),
    )


def updated_row_changes(problem: Problem, fit: Fit) -> FloatArray:
    """As `row_changes`, after re-estimating the scale and the correlation each time."""
    rows = np.arange(len(problem.design.endog))
    return _updated_changes(
        lambda row: keep_rows(problem.design, rows != row)[0],
        fit,
        problem.per_row(row_changes, fit),
    )
