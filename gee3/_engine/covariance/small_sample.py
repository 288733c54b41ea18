"""The passes over the rows behind ``cov_type="small_sample"``, which is gee3's own recipe.

Beta stands for the mean's coefficients, and alpha for the covariance parameters: the coefficients
of the scale and the correlation, as far as they are solved. docs/methods.md has the same formulas.

1. S* is the slope matrix with an observed, not an expected, block for the scale. Kauermann and
   Carroll's influence values under it are ``e_i = inv(S*) (I - S*_i inv(S*)) ** -0.5 U_i``.
2. The mean's equation is weighted by an estimated covariance. With ``N = -dU_beta / d alpha``,
   ``d_i,beta = e_i,beta - inv(S_beta,beta) N e_i,alpha``, and ``d_i,alpha = e_i,alpha``.
3. The bias correction of alpha is the sum of its d_i. REML has already removed that bias, by a
   step that also adds variance, so there the d_i,alpha are enlarged instead.
4. Omega is the covariance that alpha's estimate would have under normal errors. Its derivatives
   say how a standard error grows with the estimate, which skews the limits.

``_inference/small_sample.py`` turns these into degrees of freedom and limits.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.linalg import eigh

from gee3._engine.algebra.leverage import FULL_LEVERAGE, undo_leverage
from gee3._engine.algebra.linalg import Indefinite, OutOfRange, Singular, invert, symmetric
from gee3._engine.covariance.leverages import LeverageCollector, Leverages, corrected_influence
from gee3._engine.equations.batch import Batch
from gee3._engine.equations.mean import mean_equation
from gee3._engine.equations.reference_lag import design_lag
from gee3._engine.equations.slope import stacked_equations
from gee3._engine.equations.state import State
from gee3._engine.estimators.moments import cluster_moments
from gee3._engine.estimators.reml import restricted_information
from gee3._engine.problem import Problem
from gee3._engine.solve.fit import Fit
from gee3._errors import FitError, NotApplicableError
from gee3._progress import progress
from gee3._types import FloatArray

# The typical change of a log scale or a correlation over one step of a central difference.
_DIFFERENCE_STEP = 1e-5
# A statsmodels structure needs this many clusters for each of its parameters.
_CLUSTERS_PER_PARAMETER = 8
# Under REML or at the boundary, alpha has at least these degrees of freedom. Simulation chose it.
_LEAST_DF = 4.0
# REML enlarges an influence value by at most this factor, which has no bound near a singular R.
_MOST_ENLARGEMENT = 2.0


@dataclass(frozen=True, eq=False)
class SmallSample:
    """All that a contrast's interval needs, in the engine's coordinates. Alpha comes last.

    influence : (clusters, parameters), the d_i.
    bias_correction : what to add to the estimates to undo their bias.
    normal_cov : Omega.
    normal_cov_derivatives : its derivative in each coefficient of alpha, which is the first axis.
    least_df : the fewest degrees of freedom of a contrast that involves alpha alone.
    """

    influence: FloatArray
    bias_correction: FloatArray
    normal_cov: FloatArray
    normal_cov_derivatives: FloatArray
    leverages: tuple[Leverages, ...]
    least_df: float = 0.0


class _Totals(NamedTuple):
    """Sums over the batches.

    observed_slope : the columns of alpha in S*.
    weights_derivative : N.
    sensitivity : sets the steps of the central differences.
    not_binary : counts the batches that have a response other than 0 and 1.
    """

    observed_slope: FloatArray
    weights_derivative: FloatArray
    sensitivity: FloatArray
    not_binary: int


def _totals(batch: Batch, fit: Fit) -> _Totals:
    stacked, first = stacked_equations(batch, fit.state, fit.free), fit.slices["mean"].stop
    slope = np.zeros((stacked.size, stacked.size - first))
    for column in stacked.columns(observed=True)[1:]:
        slope[column.rows, column.at.start - first : column.at.stop - first] = column.total()
    equations = batch.estimator.covariance_equations(batch, fit.state, fit.free)
    weights, mean = batch.weights.scale, stacked.terms["mean"]
    endog = batch.endog if weights is None else batch.endog[weights > 0]
    not_binary = int(((endog != 0) & (endog != 1)).any())
    derivative = equations.weights_derivative(mean, mean.solved)
    return _Totals(slope, derivative, equations.sensitivity(), not_binary)


def _dropout_scores(problem: Problem, fit: Fit) -> FloatArray:
    """Each score's residual from its regression on the dropout model's, with the cluster left out.

    That is the usual residual over 1 less the cluster's leverage in the regression.
    """
    assert problem.design.nuisance_scores is not None
    axes = np.linalg.qr(problem.design.nuisance_scores)[0]
    leverage = np.einsum("ck,ck->c", axes, axes)[:, None]
    return problem.cluster_scores(fit.state, fit.free) / np.maximum(1 - leverage, FULL_LEVERAGE)


def _kauermann_carroll(
    problem: Problem, fit: Fit, bread: FloatArray
) -> tuple[FloatArray, tuple[Leverages, ...]]:
    """Step 1: the e_i, given inv(S*). The same pass finds the leverages under the usual S."""
    given = None if problem.design.nuisance_scores is None else _dropout_scores(problem, fit)
    collector = LeverageCollector(fit.slope)

    def of_batch(batch: Batch, n_regular: int) -> FloatArray:
        stacked = stacked_equations(batch, fit.state, fit.free)
        if n_regular:  # the first pass; a second is made only beside fixed effects
            collector.add(stacked.columns(), stacked.clusters)
        scores = stacked.scores() if given is None else given[batch.ids]
        columns = stacked.columns(observed=True)
        return undo_leverage(columns, stacked.clusters, scores, bread, 0.5, n_regular) @ bread.T

    influence, absorbs = corrected_influence(
        problem, fit, lambda n_regular: problem.per_cluster(of_batch, n_regular)
    )
    return influence, collector.leverages(absorbs)


def _normal_theory(batch: Batch, fit: Fit, moved: State) -> tuple[FloatArray, FloatArray]:
    return batch.estimator.covariance_equations(batch, fit.state, fit.free).normal_theory(moved)


def _normal_cov(
    problem: Problem, fit: Fit, sensitivity: FloatArray, errors: FloatArray
) -> tuple[FloatArray, FloatArray]:
    """Step 4: ``Omega = inv(A) M inv(A)'`` and its derivatives, by central differences.

    A and M are the slope matrix and the meat of alpha's equations under normal errors. Omega at
    the fit is taken as the average of its values on both sides, which saves a pass.
    """
    equations = fit.free[1:]
    alpha = fit.state.vector(equations)
    usual = _DIFFERENCE_STEP / np.sqrt(sensitivity / len(problem.batches))
    if reference := design_lag(problem, fit.free):
        # AR(1)'s correlation over one unit changes 1 / lag times as fast as that of neighbours.
        usual[-len(fit.state["corr"]) :] *= min(reference.lag, 1.0)
    # A correlation next to 1 has a tiny standard error, and Omega changes on that scale.
    steps = np.diag(np.fmin(usual, np.fmax(errors / 100, _DIFFERENCE_STEP * usual)))

    def at(params: FloatArray) -> FloatArray:
        slope, meat = problem.total(_normal_theory, fit, fit.state.with_vector(equations, params))
        bread = invert(slope)
        return symmetric(bread @ meat @ bread.T)

    omega, derivatives = np.zeros(steps.shape), np.empty((len(alpha), *steps.shape))
    for k in progress(range(len(alpha)), "Small-sample limits"):
        above, below = alpha + steps[k], alpha - steps[k]
        high, low = at(above), at(below)
        omega += (high + low) / (2 * len(alpha))
        derivatives[k] = (high - low) / (above[k] - below[k])
    return omega, derivatives


def _moments_weights_derivative(batch: Batch, state: State) -> FloatArray:
    terms = mean_equation(batch, state)
    equations = batch.estimator.covariance_equations(batch, state, ("mean", "corr"))
    return equations.weights_derivative(terms, terms.solved)


def _through_moments(problem: Problem, fit: Fit) -> FloatArray:
    """(clusters, p): step 2's ``N e_i,alpha``, for correlations that are estimated by moments.

    Each correlation is a mean of products over the mean of squares, times a factor for the lost
    degrees of freedom. A cluster's influence on each mean is its centred sum, over the root of 1
    less its fraction of the terms. The delta method carries that to the ratio.
    """
    shape, rho = problem.shape, fit.state["corr"]
    sums, counts = problem.per_cluster(cluster_moments, fit.state.mean, len(rho)).swapaxes(0, 1)
    fractions, means = counts / counts.sum(axis=0), sums.sum(axis=0) / counts.sum(axis=0)
    on_means = sums / counts.sum(axis=0) - fractions * means
    on_means /= np.sqrt(np.maximum(1 - fractions, FULL_LEVERAGE)) * means[0]
    ratios, rho = means[1:] / means[0], rho.cumsum() if shape.corr_adds_up else rho
    factors = np.divide(rho, ratios, out=np.ones(len(rho)), where=ratios != 0)
    influence = (on_means[:, 1:] - on_means[:, :1] * ratios) * factors
    if shape.corr_adds_up:
        influence = np.diff(influence, prepend=0.0)
    return influence @ problem.total(_moments_weights_derivative, fit.state).T


def _mean_alone(problem: Problem, fit: Fit) -> SmallSample:
    """Steps 1 and 2, where the scale and the correlation have no equations."""
    influence, leverages = _kauermann_carroll(problem, fit, fit.bread)
    if problem.shape.estimator.by_moments and problem.shape.corr_names:
        influence -= _through_moments(problem, fit) @ fit.bread.T
    no_bias = np.zeros(len(fit.slope))
    return SmallSample(influence, no_bias, np.empty((0, 0)), np.empty((0, 0, 0)), leverages)


def _reml_enlargement(problem: Problem, fit: Fit) -> FloatArray:
    """``inv(J) S`` for alpha, with its eigenvalues capped. J is the restricted information."""
    restricted, slope = map(symmetric, restricted_information(problem, fit.state, fit.free))
    try:
        fractions, vectors = eigh(restricted, slope)
    except np.linalg.LinAlgError:
        raise Singular from None
    return (vectors / np.maximum(fractions, 1 / _MOST_ENLARGEMENT)) @ vectors.T @ slope


def _bias_correction(
    problem: Problem, fit: Fit, influence: FloatArray, is_binary: bool
) -> FloatArray:
    """Step 3. Fitting the means does not bias the scale of a response that is always 0 or 1."""
    correction, is_reml = np.zeros(len(fit.slope)), problem.settings.estimator == "reml"
    if not (is_reml or fit.held):  # at the boundary alpha's equations are not solved
        alpha = slice(fit.slices["mean"].stop, None)
        correction[alpha] = influence[:, alpha].sum(axis=0)
    if is_binary and (scale := fit.slices.get("scale")):
        correction[scale] = 0.0
        if is_reml:  # one scoring step, back to the estimate without REML's adjustment
            scores = problem.cluster_scores(fit.state, fit.free)
            correction[scale] = fit.bread[scale] @ scores.sum(axis=0)
    return correction


def _all_equations(problem: Problem, fit: Fit) -> SmallSample:
    mean, size = fit.slices["mean"], len(fit.slope)
    alpha, totals = slice(mean.stop, size), problem.total(_totals, fit)
    # 1. Kauermann and Carroll's influence values under S*.
    bread = invert(np.hstack([fit.slope[:, mean], totals.observed_slope]))
    influence, leverages = _kauermann_carroll(problem, fit, bread)
    # 2. The error of alpha reaches beta.
    through_alpha = fit.bread[mean, mean] @ totals.weights_derivative
    influence[:, mean] -= influence[:, alpha] @ through_alpha.T
    # 3. The bias, or the cost of having removed it.
    if is_reml := problem.settings.estimator == "reml":
        influence[:, alpha] = influence[:, alpha] @ _reml_enlargement(problem, fit).T
    bias_correction = _bias_correction(problem, fit, influence, not totals.not_binary)
    # 4. How the variance of alpha moves with it.
    errors = np.linalg.norm(influence[:, alpha], axis=0)
    omega, derivatives = _normal_cov(problem, fit, totals.sensitivity, errors)
    least_df = min(_LEAST_DF, fit.n_clusters - 1.0) if is_reml or fit.held else 0.0
    return SmallSample(influence, bias_correction, omega, derivatives, leverages, least_df)


def _require_plain_structure(problem: Problem, fit: Fit) -> None:
    """A statsmodels structure has no derivatives, so step 2 cannot allow for its estimation."""
    structure = problem.design.statsmodels_structure
    if not (structure and structure.update):
        return
    params = fit.state.cov_struct.dep_params
    values = np.ravel(list(params.values()) if isinstance(params, dict) else params)
    count = len(np.setdiff1d(values.round(12), [0, 1])) if values.dtype.kind == "f" else 0
    if count > 1 and fit.n_clusters < _CLUSTERS_PER_PARAMETER * count:
        raise NotApplicableError(
            f"cov_type='small_sample' cannot allow for the {count} parameters that a statsmodels "
            f"CovStruct estimates, and with fewer than {_CLUSTERS_PER_PARAMETER} clusters for each "
            "its intervals would be too short. Use the like structure from gee3.cov_struct, such "
            "as cov_struct='unstructured'."
        )


def small_sample(problem: Problem, fit: Fit) -> SmallSample:
    _require_plain_structure(problem, fit)
    try:
        has_alpha = fit.slices["mean"].stop < len(fit.slope)
        return _all_equations(problem, fit) if has_alpha else _mean_alone(problem, fit)
    except (Indefinite, OutOfRange, Singular):
        raise FitError(
            "cov_type='small_sample' does not exist for this fit: the data say too little about "
            "some coefficient, or the weights of a cluster's rows are too uneven for its "
            "correlation. Simplify the model."
        ) from None
