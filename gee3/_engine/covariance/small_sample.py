"""The passes over the rows behind ``cov_type="small_sample"``; docs/methods.md has the formulas.

Alpha stands for the coefficients of the scale and the correlation, as far as they are solved.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.linalg import lapack

from gee3._engine.algebra.linalg import Indefinite, OutOfRange, Singular, invert, symmetric
from gee3._engine.algebra.shares import FULL_LEVERAGE, leverage_roots, pieces, undo_leverage
from gee3._engine.equations.batch import Batch
from gee3._engine.equations.slope import stacked_equations
from gee3._engine.equations.state import State
from gee3._engine.equations.terms import mean_terms
from gee3._engine.estimators.moments import cluster_moments
from gee3._engine.problem import Problem
from gee3._engine.solve.fit import Fit
from gee3._errors import FitError, NotApplicableError
from gee3._progress import progress
from gee3._types import FloatArray, IntArray

# The typical change of a log scale or a correlation over one step of a central difference.
_DIFFERENCE_STEP = 1e-5
_CLUSTERS_PER_FOREIGN = 8


@dataclass(frozen=True, eq=False)
class Leverages:
    """Each cluster's symmetric leverage H_i on the block of coefficients that begins at `start`.

    whitener : takes a contrast to the coordinates in which the H_i add up to the identity.
    roots : (directions, width). A cluster has `ranks` rows B, and H_i is B'B.
    values : the rows' squared lengths, which are the eigenvalues of H_i.
    """

    start: int
    whitener: FloatArray
    roots: FloatArray
    values: FloatArray
    ranks: IntArray

    @property
    def at(self) -> slice:
        return slice(self.start, self.start + len(self.whitener))


@dataclass(frozen=True, eq=False)
class SmallSample:
    """All that a contrast's interval needs, in the engine's coordinates. Alpha comes last.

    changes : (clusters, parameters), whose squares add up to the covariance.
    shift : what to add to the estimates to undo their bias.
    spread : the covariance of alpha under normal theory.
    spread_slopes : its derivative in each coefficient of alpha, which is the first axis.
    """

    changes: FloatArray
    shift: FloatArray
    spread: FloatArray
    spread_slopes: FloatArray
    leverages: tuple[Leverages, ...]


class _Totals(NamedTuple):
    """Sums over the batches."""

    observed_slope: FloatArray
    weights_slope: FloatArray
    sensitivity: FloatArray
    not_binary: int


def _totals(batch: Batch, fit: Fit) -> _Totals:
    joint, first = stacked_equations(batch, fit.state, fit.free), fit.slices["mean"].stop
    slope = np.zeros((joint.size, joint.size - first))
    for column in joint.columns(observed=True)[1:]:
        slope[column.rows, column.at.start - first : column.at.stop - first] = column.total()
    weights, later = (
        batch.weights.scale,
        batch.estimator.covariance_equations(batch, fit.state, fit.free),
    )
    endog = batch.endog if weights is None else batch.endog[weights > 0]
    not_binary = int(((endog != 0) & (endog != 1)).any())
    weights_slope = later.weights_slope(joint.terms["mean"], joint.levers["mean"])
    return _Totals(slope, weights_slope, later.sensitivity(), not_binary)


def _whitener(slope: FloatArray) -> FloatArray:
    """inv(K), for the symmetric part K K' of a block of the slope."""
    root, failed = lapack.dpotrf(symmetric(slope), lower=1)
    if failed:
        raise Singular
    return lapack.dtrtri(root, lower=1)[0]


def _dropout_scores(problem: Problem, fit: Fit) -> FloatArray:
    """The scores' residuals from those of the weights' model, as if each were left out of it."""
    assert problem.design.nuisance_scores is not None
    axes = np.linalg.qr(problem.design.nuisance_scores)[0]
    leverage = np.einsum("ck,ck->c", axes, axes)[:, None]
    return problem.cluster_scores(fit.state, fit.free) / np.maximum(1 - leverage, FULL_LEVERAGE)


def _adjusted_scores(
    problem: Problem, fit: Fit, bread: FloatArray
) -> tuple[FloatArray, tuple[Leverages, ...]]:
    """Kauermann and Carroll's scores under S*, and the leverages under the usual slope."""
    corrected = None
    if problem.design.nuisance_scores is not None:
        corrected = _dropout_scores(problem, fit)
    whiteners: dict[int, FloatArray] = {}
    found: dict[int, list[tuple[FloatArray, FloatArray]]] = {}

    def adjusted(batch: Batch) -> FloatArray:
        joint = stacked_equations(batch, fit.state, fit.free)
        for _, factors in pieces(joint.columns(), joint.clusters):
            for part in (part for part in factors if part.left.size):
                if (start := part.at.start) not in whiteners:
                    whiteners[start], found[start] = _whitener(fit.slope[part.at, part.at]), []
                found[start].append(leverage_roots(part, whiteners[start]))
        scores = joint.scores() if corrected is None else corrected[batch.ids]
        columns = joint.columns(observed=True)
        return undo_leverage(columns, joint.clusters, scores, bread, 0.5, lenient=True)

    scores = problem.per_cluster(adjusted)
    return scores, tuple(
        Leverages(
            start,
            whiteners[start],
            np.concatenate([roots.reshape(values.size, -1) for roots, values in parts]),
            np.concatenate([values.ravel() for _, values in parts]),
            np.concatenate([np.full(*values.shape) for _, values in parts]),
        )
        for start, parts in found.items()
    )


def _normal_theory(batch: Batch, fit: Fit, moved: State) -> tuple[FloatArray, FloatArray]:
    """A and M at other values of alpha, with the standardised residuals held."""
    return batch.estimator.covariance_equations(batch, fit.state, fit.free).normal_theory(moved)


def _spread(
    problem: Problem, fit: Fit, sensitivity: FloatArray, errors: FloatArray
) -> tuple[FloatArray, FloatArray]:
    """Omega, as the mean of its values on both sides of the fit, and its derivatives."""
    later = fit.free[1:]
    alpha = fit.state.vector(later)
    usual = _DIFFERENCE_STEP / np.sqrt(sensitivity / len(problem.batches))
    # A correlation next to 1 has a tiny standard error, and Omega changes on that scale.
    steps = np.diag(np.fmin(usual, np.fmax(errors / 100, _DIFFERENCE_STEP * usual)))

    def at(params: FloatArray) -> FloatArray:
        slope, meat = problem.total(_normal_theory, fit, fit.state.with_vector(later, params))
        bread = invert(slope)
        return symmetric(bread @ meat @ bread.T)

    spread, slopes = np.zeros(steps.shape), np.empty((len(alpha), *steps.shape))
    for k in progress(range(len(alpha)), "Small-sample limits"):
        above, below = alpha + steps[k], alpha - steps[k]
        high, low = at(above), at(below)
        spread += (high + low) / (2 * len(alpha))
        slopes[k] = (high - low) / (above[k] - below[k])
    return spread, slopes


def _moments_weights_slope(batch: Batch, state: State) -> FloatArray:
    terms = mean_terms(batch, state)
    later = batch.estimator.covariance_equations(batch, state, ("mean", "corr"))
    return later.weights_slope(terms, terms.inverse.solve(terms.jacobian))


def _moments_feedback(problem: Problem, fit: Fit) -> FloatArray:
    """(clusters, p): N times what each cluster adds to the correlations that moments estimate."""
    shape, rho = problem.shape, fit.state["corr"]
    sums, counts = problem.per_cluster(cluster_moments, fit.state.mean, len(rho)).swapaxes(0, 1)
    shares, means = counts / counts.sum(axis=0), sums.sum(axis=0) / counts.sum(axis=0)
    moves = sums / counts.sum(axis=0) - shares * means
    moves /= np.sqrt(np.maximum(1 - shares, FULL_LEVERAGE)) * means[0]
    # Each correlation is a ratio of two means, times a factor for lost degrees of freedom.
    ratios, rho = means[1:] / means[0], rho.cumsum() if shape.corr_adds_up else rho
    factors = np.divide(rho, ratios, out=np.ones(len(rho)), where=ratios != 0)
    changes = (moves[:, 1:] - moves[:, :1] * ratios) * factors
    if shape.corr_adds_up:
        changes = np.diff(changes, prepend=0.0)
    return changes @ problem.total(_moments_weights_slope, fit.state).T


def _small_sample(problem: Problem, fit: Fit) -> SmallSample:
    mean, size = fit.slices["mean"], len(fit.slope)
    alpha, shift = slice(mean.stop, size), np.zeros(size)
    if mean.stop == size:
        scores, leverages = _adjusted_scores(problem, fit, fit.bread)
        if problem.shape.estimator.by_moments and problem.shape.corr_names:
            scores -= _moments_feedback(problem, fit)
        changes = scores @ fit.bread.T
        return SmallSample(changes, shift, np.empty((0, 0)), np.empty((0, 0, 0)), leverages)
    totals = problem.total(_totals, fit)
    bread = invert(np.hstack([fit.slope[:, mean], totals.observed_slope]))
    scores, leverages = _adjusted_scores(problem, fit, bread)
    changes = scores @ bread.T
    changes[:, mean] -= changes[:, alpha] @ (fit.bread[mean, mean] @ totals.weights_slope).T
    shift[alpha] = changes[:, alpha].sum(axis=0)
    if "scale" in fit.free and not totals.not_binary:  # fitted means cost such a scale nothing
        shift[fit.slices["scale"]] = 0.0
    spread = _spread(problem, fit, totals.sensitivity, np.linalg.norm(changes[:, alpha], axis=0))
    return SmallSample(changes, shift, *spread, leverages)


def _require_plain_structure(problem: Problem, fit: Fit) -> None:
    """A statsmodels structure has no derivatives, so the mean cannot feel its estimation."""
    if not (problem.design.statsmodels_structure and problem.design.statsmodels_structure.update):
        return
    params = fit.state.cov_struct.dep_params
    values = np.ravel(list(params.values()) if isinstance(params, dict) else params)
    count = len(np.setdiff1d(values.round(12), [0, 1])) if values.dtype.kind == "f" else 0
    if count > 1 and fit.n_clusters < _CLUSTERS_PER_FOREIGN * count:
        raise NotApplicableError(
            f"cov_type='small_sample' cannot allow for the {count} parameters that a statsmodels "
            f"CovStruct estimates, and with fewer than {_CLUSTERS_PER_FOREIGN} clusters for each "
            "its intervals would be too short. Use the like structure from gee3.cov_struct, such "
            "as cov_struct='unstructured'."
        )


def small_sample(problem: Problem, fit: Fit) -> SmallSample:
    """A cluster that the mean cannot do without has NaN for its changes."""
    _require_plain_structure(problem, fit)
    try:
        return _small_sample(problem, fit)
    except (Indefinite, OutOfRange, Singular):
        raise FitError(
            "cov_type='small_sample' does not exist for this fit: the data say too little about "
            "some coefficient, or the weights of a cluster's rows are too uneven for its "
            "correlation. Simplify the model."
        ) from None
