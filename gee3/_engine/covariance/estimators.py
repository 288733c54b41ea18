"""Covariance estimators for the joint coefficients, in the engine's coordinates.

A new estimator is one function of a `Source` and one entry of `ESTIMATORS`.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from scipy.linalg import eigh

from gee3._engine.algebra.linalg import block_diagonal, invert, symmetric
from gee3._engine.algebra.segments import Segments
from gee3._engine.algebra.shares import Column, diagonals, undo_leverage
from gee3._engine.covariance.reference_lag import ReferenceLag
from gee3._engine.covariance.resampling import bootstrap_refits, deletion_refits
from gee3._engine.covariance.small_sample import SmallSample, small_sample
from gee3._engine.equations.batch import Batch
from gee3._engine.equations.slope import stacked_equations
from gee3._engine.problem import Problem
from gee3._engine.solve.firth import Firth
from gee3._engine.solve.fit import Fit
from gee3._errors import FitError, Note, show
from gee3._types import FloatArray

_FAY_GRAUBARD_CAP = 0.75
# Below this share of its largest ratio to the naive covariance, the sandwich is rounding error.
_NO_VARIANCE = 1e-12


class Source(NamedTuple):
    """A fit, and a function that gives its problem to the estimators that need rows.

    reference : the lag at which an AR(1) correlation is tested, if its coefficients can be moved.
    report : is given each caveat of the covariance.
    """

    fit: Fit
    problem: Callable[[], Problem]
    reference: ReferenceLag | None = None
    report: Callable[[Note], None] = Note.warn


def _adjusted_changes(
    source: Source, adjust: Callable[[list[Column], Segments, FloatArray], FloatArray]
) -> FloatArray:
    """``inv(S) adjust(S_i, U_i)`` for each cluster."""
    fit, problem = source.fit, source.problem()
    corrected = None
    if problem.design.nuisance_scores is not None:
        corrected = problem.cluster_scores(fit.state, fit.free)

    def changes(batch: Batch) -> FloatArray:
        joint = stacked_equations(batch, fit.state, fit.free)
        scores = joint.scores() if corrected is None else corrected[batch.ids]
        return adjust(joint.columns(), joint.clusters, scores) @ fit.bread.T

    return problem.per_cluster(changes)


def deletion_changes(source: Source, power: float = 1.0, lenient: bool = False) -> FloatArray:
    """(clusters, parameters): the estimate less its one-step value without each cluster.

    That is ``inv(S - S_i) U_i``, and NaN for a cluster without which S is singular. The other
    arguments are those of `undo_leverage`.
    """
    undo = partial(undo_leverage, bread=source.fit.bread, power=power, lenient=lenient)
    return _adjusted_changes(source, undo)


def _complete(source: Source, changes: FloatArray) -> FloatArray:
    lost = np.isnan(changes).any(axis=1)
    if lost.any():
        label = source.problem().design.labels[lost.argmax()]
        raise FitError(
            f"Cluster {show(label)} has full leverage: some coefficient of the mean rests on it "
            "alone, so this small-sample correction does not exist. Merge rare levels or drop a "
            "term."
        )
    return changes


def _corrected_changes(source: Source, power: float = 1.0) -> FloatArray:
    """As `deletion_changes`, but only a cluster that the mean cannot do without is refused.

    S is block triangular, so the mean's correction does not need those of the later equations.
    """
    return _complete(source, deletion_changes(source, power, lenient=True))


def _small_sample(source: Source) -> SmallSample:
    sample = small_sample(source.problem(), source.fit)
    _complete(source, sample.changes)
    return sample


def _squares(changes: FloatArray, centred: bool = False) -> FloatArray:
    if centred:
        changes = changes - changes.mean(axis=0)
    return changes.T @ changes


def _yan_fine(source: Source) -> FloatArray:
    return source.fit.sandwich


def _luo_pan(source: Source) -> FloatArray:
    fit = source.fit
    bread = block_diagonal([invert(fit.slope[at, at]) for at in fit.blocks])
    return symmetric(bread @ fit.meat @ bread.T)


def _compared(covariance: FloatArray, base: FloatArray) -> tuple[FloatArray, ...]:
    """(e, L, V), with ``base = L L'``, ``covariance = L diag(e) L'`` and ``V' L = I``."""
    base = symmetric(base)
    try:
        ratios, vectors = eigh(covariance, base)
    except np.linalg.LinAlgError:
        raise FitError(
            "The working model's covariance of the mean is not positive definite. The weights may "
            "differ too much inside clusters, or the fit may have diverged."
        ) from None
    return ratios, base @ vectors, vectors


def _naive(source: Source) -> FloatArray:
    """The mean's covariances with the rest are stretched as its own are.

    That keeps the sandwich's canonical correlations, and so the whole positive semidefinite.
    """
    fit = source.fit
    covariance, at = fit.sandwich.copy(), fit.slices["mean"]
    if len(fit.free) > 1:
        try:
            ratios, root, vectors = _compared(fit.sandwich[at, at], fit.bread[at, at])
            kept = ratios > _NO_VARIANCE * ratios.max()
            stretch = (root[:, kept] / np.sqrt(ratios[kept])) @ vectors[:, kept].T
        except FitError:
            stretch = np.zeros_like(covariance[at, at])
        covariance[at] = stretch @ covariance[at]
        covariance[:, at] = covariance[at].T.copy()
    covariance[at, at] = symmetric(fit.bread[at, at])
    return covariance


def _at_least(covariance: FloatArray, least: FloatArray, at: slice) -> FloatArray:
    """The covariance, with its block `at` raised to `least` in each direction where it is less."""
    ratios, root, _ = _compared(covariance[at, at], least[at, at])
    covariance = covariance.copy()
    covariance[at, at] = symmetric((root * np.maximum(ratios, 1.0)) @ root.T)
    return covariance


def _bounded(source: Source) -> FloatArray:
    fit = source.fit
    return _at_least(fit.sandwich, fit.bread, fit.slices["mean"])


def small_sample_covariance(source: Source, sample: SmallSample) -> FloatArray:
    """The sum of the influence values' squares; under Firth's penalty, at least ``"bounded"``.

    The clusters of a group without events all have the same residuals, so every sandwich
    collapses there, however it is corrected.
    """
    covariance, fit = _squares(sample.changes), source.fit
    if not isinstance(fit.options.penalty, Firth):
        return covariance
    return _at_least(covariance, _bounded(source), fit.slices["mean"])


def residual_clusters(fit: Fit, purpose: str) -> int:
    """n - p, which must be positive."""
    n, p = fit.n_clusters, fit.bases["mean"].size
    if n <= p:
        raise FitError(
            f"{purpose} needs more clusters than mean coefficients, and there are {n} clusters "
            f"and {p} coefficients. Drop some terms."
        )
    return n - p


def _df_adjusted(source: Source) -> FloatArray:
    fit = source.fit
    return fit.sandwich * (fit.n_clusters / residual_clusters(fit, "cov_type='df_adjusted'"))


def mancl_derouen(source: Source) -> FloatArray:
    return _squares(_corrected_changes(source))


def _kauermann_carroll(source: Source) -> FloatArray:
    return _squares(_corrected_changes(source, power=0.5))


def _fay_graubard(source: Source) -> FloatArray:
    # Alone among these, it depends on the coordinates, and is defined in the user's.
    fit = source.fit
    there, back = fit.basis.inverse.T.copy(), fit.basis.matrix.T.copy()
    if source.reference:
        at, jacobian = fit.slices["corr"], source.reference.jacobian(fit.state["corr"])
        there[:, at], back[at] = there[:, at] @ np.linalg.inv(jacobian).T, jacobian.T @ back[at]
    after = fit.bread @ back

    def adjust(columns: list[Column], clusters: Segments, scores: FloatArray) -> FloatArray:
        leverage = np.minimum(_FAY_GRAUBARD_CAP, diagonals(columns, clusters, there, after))
        return (scores @ there.T / np.sqrt(1 - leverage)) @ back.T

    return _squares(_adjusted_changes(source, adjust))


def _jackknife(source: Source) -> FloatArray:
    return _squares(_corrected_changes(source), centred=True)


def at_reference_lag(source: Source, refits: FloatArray) -> FloatArray:
    """Refits whose covariance, by the delta method, is that of the refits at the reference lag."""
    if source.reference:
        at = source.fit.slices["corr"]
        refits[:, at] = source.reference.linearised(source.fit.state["corr"], refits[:, at])
    return refits


def _full_jackknife(source: Source) -> FloatArray:
    refits = at_reference_lag(source, deletion_refits(source.problem(), source.fit))
    return _squares(refits, centred=True) * (1 - 1 / len(refits))


def _bootstrap(source: Source, n_boot: int = 1000, rng: Any = 0) -> FloatArray:
    refits = bootstrap_refits(source.problem(), source.fit, n_boot, rng, source.report)
    refits = at_reference_lag(source, refits)
    return _squares(refits, centred=True) / (len(refits) - 1)


class CovarianceType(NamedTuple):
    """`needs_rows` is false if the fit's totals suffice."""

    estimate: Callable[..., FloatArray | SmallSample]
    description: str
    keywords: tuple[str, ...] = ()
    needs_rows: bool = True


ESTIMATORS = {
    "robust": CovarianceType(_yan_fine, "Yan and Fine's sandwich", needs_rows=False),
    "yf": CovarianceType(_yan_fine, "Yan and Fine's sandwich", needs_rows=False),
    "lp": CovarianceType(_luo_pan, "Luo and Pan's sandwich", needs_rows=False),
    "naive": CovarianceType(
        _naive, "the working model (mean), and the sandwich (others)", needs_rows=False
    ),
    "bounded": CovarianceType(
        _bounded, "the sandwich, but for the mean no less than the working model", needs_rows=False
    ),
    "small_sample": CovarianceType(_small_sample, "gee3's sandwich for small samples"),
    "df_adjusted": CovarianceType(_df_adjusted, "the sandwich times n / (n - p)", needs_rows=False),
    "bias_reduced": CovarianceType(mancl_derouen, "Mancl and DeRouen's corrected sandwich"),
    "kauermann_carroll": CovarianceType(
        _kauermann_carroll, "Kauermann and Carroll's corrected sandwich"
    ),
    "fay_graubard": CovarianceType(_fay_graubard, "Fay and Graubard's corrected sandwich"),
    "jackknife": CovarianceType(_jackknife, "the one-step jackknife of clusters"),
    "jackknife_full": CovarianceType(_full_jackknife, "the refitted jackknife of clusters"),
    "bootstrap": CovarianceType(_bootstrap, "the bootstrap of clusters", ("n_boot", "rng")),
}
