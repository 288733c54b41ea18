"""Every ``cov_type``, for the joint coefficients in the engine's coordinates.

U_i is cluster i's stacked score, S_i is its contribution to the slope matrix S, and
``H_i = S_i inv(S)`` is its leverage. A sandwich is the sum of ``d_i d_i'`` over the n clusters,
where the influence value d_i estimates what cluster i adds to the error of the estimates.

A new type is one function of a `Source`, and one entry of `COVARIANCE_TYPES`.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from scipy.linalg import eigh

from gee3._engine.algebra.leverage import SlopeColumns, diagonals, undo_leverage
from gee3._engine.algebra.linalg import block_diagonal, invert, symmetric
from gee3._engine.algebra.segments import Segments
from gee3._engine.covariance.leverages import Leverages, corrected_influence, leverages_of
from gee3._engine.covariance.resampling import bootstrap_refits, deletion_refits
from gee3._engine.covariance.small_sample import SmallSample, small_sample
from gee3._engine.equations.batch import Batch
from gee3._engine.equations.reference_lag import ReferenceLag
from gee3._engine.equations.slope import stacked_equations
from gee3._engine.problem import Problem
from gee3._engine.solve.fit import Fit
from gee3._engine.solve.penalties import Firth
from gee3._errors import Caveat, FitError
from gee3._types import FloatArray

_FAY_GRAUBARD_CAP = 0.75
# Where the sandwich's ratio to the naive covariance is below this fraction of its largest ratio,
# the sandwich is rounding error.
_NO_VARIANCE = 1e-12


class Source(NamedTuple):
    """A fit, and a function that gives its problem to the types that need rows.

    reference : the lag at which an AR(1) correlation is tested, if that is not 1.
    report : is given each caveat of the covariance.
    """

    fit: Fit
    problem: Callable[[], Problem]
    reference: ReferenceLag | None = None
    report: Callable[[Caveat], None] = Caveat.warn


def yan_fine(source: Source) -> FloatArray:
    """Yan and Fine's sandwich (Xu et al. 2024, Appendix A).

        V = inv(S) M inv(S)',    M = sum_i U_i U_i'

            |  A   0   0 |
        S = | -B   C   0 |
            | -D  -E   F |

    The paper's Sigma_1n is S, and its Sigma_2n is the meat M. A, C and F are ``sum D' inv(V) D``
    of the mean, the scale and the correlation. B, D and E carry the error of each equation's
    estimates into the equations after it. ``equations/slope.py`` computes the blocks, and
    ``solve/fit.py`` adds up S and M. The bread inv(S) is not symmetric, hence the transpose.
    """
    fit = source.fit
    return symmetric(fit.bread @ fit.meat @ fit.bread.T)


def luo_pan(source: Source) -> FloatArray:
    """Luo and Pan's (2022) sandwich, as Xu et al. (2024, Appendix B) state it.

        V = inv(S0) M inv(S0)',    S0 = diag(A, C, F)

    It is `yan_fine` without the blocks B, D and E, so it is consistent for the scale and the
    correlation only if those have expectation 0. Under the Gaussian equations the scale and the
    correlation form one block.
    """
    fit = source.fit
    bread = block_diagonal([invert(fit.slope[at, at]) for at in fit.blocks])
    return symmetric(bread @ fit.meat @ bread.T)


def _compared(covariance: FloatArray, base: FloatArray) -> tuple[FloatArray, ...]:
    """(e, L, W), with ``base = L L'``, ``covariance = L diag(e) L'`` and ``W' L = I``."""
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
    """The model-based covariance inv(A) for the mean, and the sandwich for the other equations.

    The linear map that takes the mean's sandwich to inv(A) is also applied to the blocks between
    the mean and the rest. So the whole matrix stays positive semidefinite.
    """
    fit = source.fit
    covariance, at = yan_fine(source), fit.slices["mean"]
    if len(fit.free) > 1:
        try:
            ratios, root, vectors = _compared(covariance[at, at], fit.bread[at, at])
            kept = ratios > _NO_VARIANCE * ratios.max()
            to_naive = (root[:, kept] / np.sqrt(ratios[kept])) @ vectors[:, kept].T
        except FitError:
            to_naive = np.zeros_like(covariance[at, at])
        covariance[at] = to_naive @ covariance[at]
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
    """For the mean, ``L max(e, 1) L'``, where inv(A) is L L' and the sandwich ``L diag(e) L'``."""
    return _at_least(yan_fine(source), source.fit.bread, source.fit.slices["mean"])


def residual_clusters(fit: Fit, purpose: str) -> int:
    """n - p, for p coefficients of the mean. It must be positive."""
    n, p = fit.n_clusters, fit.bases["mean"].size
    if n <= p:
        raise FitError(
            f"{purpose} needs more clusters than mean coefficients, and there are {n} clusters "
            f"and {p} coefficients. Drop some terms."
        )
    return n - p


def _df_adjusted(source: Source) -> FloatArray:
    """The sandwich times n / (n - p)."""
    fit = source.fit
    return yan_fine(source) * (fit.n_clusters / residual_clusters(fit, "cov_type='df_adjusted'"))


def _squares(influence: FloatArray, centred: bool = False) -> FloatArray:
    """The sum of ``d_i d_i'`` over the rows d_i."""
    if centred:
        influence = influence - influence.mean(axis=0)
    return influence.T @ influence


def _adjusted_influence(
    source: Source, adjust: Callable[[list[SlopeColumns], Segments, FloatArray], FloatArray]
) -> FloatArray:
    """(clusters, parameters): ``d_i = inv(S) adjust(S_i, U_i)``."""
    fit, problem = source.fit, source.problem()
    given = None
    if problem.design.nuisance_scores is not None:  # the scores allow for estimated weights
        given = problem.cluster_scores(fit.state, fit.free)

    def of_batch(batch: Batch) -> FloatArray:
        equations = stacked_equations(batch, fit.state, fit.free)
        scores = equations.scores() if given is None else given[batch.ids]
        return adjust(equations.columns(), equations.clusters, scores) @ fit.bread.T

    return problem.per_cluster(of_batch)


def deletion_influence(
    source: Source, power: float = 1.0, n_regular: int | None = None
) -> FloatArray:
    """(clusters, parameters): ``d_i = inv(S) (I - H_i) ** -power U_i``.

    With a power of 1 this is ``inv(S - S_i) U_i``: the estimate less its one-step value without
    cluster i. `undo_leverage` says when a row is NaN, and what `n_regular` means.
    """
    undo = partial(undo_leverage, bread=source.fit.bread, power=power, n_regular=n_regular)
    return _adjusted_influence(source, undo)


def leverage_corrected(source: Source, power: float) -> FloatArray:
    """As `deletion_influence`, but it raises a FitError where the correction does not exist."""
    influence = partial(deletion_influence, source, power)
    return corrected_influence(source.problem(), source.fit, influence)[0]


def mancl_derouen(source: Source) -> FloatArray:
    """Mancl and DeRouen (2001): ``d_i = inv(S) inv(I - H_i) U_i``."""
    return _squares(leverage_corrected(source, 1.0))


def _kauermann_carroll(source: Source) -> FloatArray:
    """Kauermann and Carroll (2001): ``d_i = inv(S) (I - H_i) ** -0.5 U_i``.

    The root is the principal one. For least squares this is Bell and McCaffrey's (2002) CR2.
    """
    return _squares(leverage_corrected(source, 0.5))


def _fay_graubard(source: Source) -> FloatArray:
    """Fay and Graubard (2001): ``d_i = inv(S) F_i U_i``, where F_i is diagonal.

        F_i[j, j] = (1 - min(0.75, H_i[j, j])) ** -0.5

    A diagonal depends on the coordinates, so the scores are taken to those of the user's
    coefficients, and back. Those of AR(1) are the coefficients at the reference lag.
    """
    fit = source.fit
    to_user, back = fit.basis.inverse.T.copy(), fit.basis.matrix.T.copy()
    if source.reference:
        at, jacobian = fit.slices["corr"], source.reference.jacobian(fit.state["corr"])
        to_user[:, at] = to_user[:, at] @ np.linalg.inv(jacobian).T
        back[at] = jacobian.T @ back[at]
    after = fit.bread @ back

    def adjust(columns: list[SlopeColumns], clusters: Segments, scores: FloatArray) -> FloatArray:
        leverage = np.minimum(_FAY_GRAUBARD_CAP, diagonals(columns, clusters, to_user, after))
        return (scores @ to_user.T / np.sqrt(1 - leverage)) @ back.T

    return _squares(_adjusted_influence(source, adjust))


def _small_sample(source: Source) -> SmallSample:
    return small_sample(source.problem(), source.fit)


def small_sample_covariance(source: Source, sample: SmallSample) -> FloatArray:
    """The sum of ``d_i d_i'``; under Firth's penalty, no less than ``"bounded"``.

    The clusters of a group without events all have the same residuals, so every sandwich
    collapses there, however it is corrected.
    """
    covariance, fit = _squares(sample.influence), source.fit
    if not isinstance(fit.options.penalty, Firth):
        return covariance
    return _at_least(covariance, _bounded(source), fit.slices["mean"])


def design_leverages(source: Source) -> tuple[Leverages, ...]:
    """What Bell and McCaffrey's degrees of freedom need. They exist where CR2 does."""
    problem, fit = source.problem(), source.fit
    absorbs = corrected_influence(problem, fit, partial(deletion_influence, source, 0.5))[1]
    return leverages_of(problem, fit, absorbs)


def _jackknife(source: Source) -> FloatArray:
    """The one-step jackknife: Mancl and DeRouen's d_i, less their average."""
    return _squares(leverage_corrected(source, 1.0), centred=True)


def at_reference_lag(source: Source, refits: FloatArray) -> FloatArray:
    """Refits whose covariance, by the delta method, is that of the refits at the reference lag."""
    if source.reference:
        at = source.fit.slices["corr"]
        refits[:, at] = source.reference.linearised(source.fit.state["corr"], refits[:, at])
    return refits


def _full_jackknife(source: Source) -> FloatArray:
    """``(n - 1) / n sum_i (t_i - mean t) (t_i - mean t)'``, for the refits t_i without i."""
    refits = at_reference_lag(source, deletion_refits(source.problem(), source.fit))
    return _squares(refits, centred=True) * (1 - 1 / len(refits))


def _bootstrap(source: Source, n_boot: int = 1000, rng: Any = 0) -> FloatArray:
    """The sample covariance of refits to n clusters that are drawn with replacement."""
    refits = bootstrap_refits(source.problem(), source.fit, n_boot, rng, source.report)
    return _squares(at_reference_lag(source, refits), centred=True) / (len(refits) - 1)


class CovarianceType(NamedTuple):
    """`keywords` may be given in ``cov_kwds``. `needs_rows` is false if S and M suffice."""

    estimate: Callable[..., FloatArray | SmallSample]
    description: str
    keywords: tuple[str, ...] = ()
    needs_rows: bool = True


COVARIANCE_TYPES = {
    "robust": CovarianceType(yan_fine, "Yan and Fine's sandwich", needs_rows=False),
    "yf": CovarianceType(yan_fine, "Yan and Fine's sandwich", needs_rows=False),
    "lp": CovarianceType(luo_pan, "Luo and Pan's sandwich", needs_rows=False),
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
