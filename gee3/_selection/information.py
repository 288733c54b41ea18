"""QIC, QICu, CIC, LIC and the Wald criterion. Each is a misfit plus a penalty k times a size.

    QIC  = -2 Q + k CIC                                        Pan (2001)
    QICu = -2 Q + k p                                          Pan (2001)
    CIC  = trace(Omega cov)                                    Hin and Wang (2009)
    LIC  = (t - theta)' S (t - theta) + k trace(S_c cov_c)     Xu et al. (2024, equation 8)
    Wald = (L theta)' inv(L cov L') (L theta) + k p            Wang and Leng (2007)

The function that computes each defines its symbols. The traces and quadratic forms are the same in
any coordinates, so all of them are computed in the engine's.
"""

from collections.abc import Iterable, Iterator
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from gee3._design.conflicts import CORR_QIC
from gee3._engine.algebra.linalg import block_diagonal
from gee3._engine.algebra.segments import paired_parts
from gee3._engine.equations.design import Design
from gee3._engine.equations.quasi import Information, information
from gee3._engine.equations.state import State
from gee3._engine.equations.sums import Sums, add_contributions
from gee3._engine.problem import Problem
from gee3._engine.solve.fit import Fit
from gee3._engine.structures.correlation import check_pair_count
from gee3._engine.structures.series import LongSeries
from gee3._errors import (
    Caveat,
    DataError,
    FitError,
    NotApplicableError,
    check_choice,
    is_number,
    show,
)
from gee3._fitted.fitted import Fitted
from gee3._fitted.values import row_scales
from gee3._inference.estimates import DfRule, LimitRule
from gee3._progress import progress
from gee3._selection.nesting import embed, require_same_rows, same_variance
from gee3._types import EQUATION_WORDS, Equation, FloatArray

# LIC weights each equation by its slope matrix. That balances the equations if the trace of the
# slope matrix times the covariance is about the same for each coefficient. In simulated trials, LIC
# kept twice as many noise terms as it should once one equation's was this many times another's.
_UNBALANCED = 6.0

Penalty = str | float
Scale = float | FloatArray | None


class QIC(NamedTuple):
    """Pan's criterion, and its approximation that counts the coefficients."""

    qic: float
    qicu: float


class Parts(NamedTuple):
    """A criterion before its penalty is chosen.

    misfit : -2 Q for QIC, and the quadratic form for LIC and the Wald criterion.
    trace : CIC for QIC, its counterpart for LIC, and the `size` for the Wald criterion.
    size : the number of coefficients.
    """

    misfit: float
    trace: float
    size: int

    def penalised(self, trace_weight: float, size_weight: float = 0.0) -> float:
        if not np.isfinite(self.misfit):
            raise NotApplicableError(
                "QIC does not apply: the quasi-likelihood is infinite, because the variance "
                "function vanishes too fast at some observed value (such as a zero). Unless the "
                "variance function is your own, saturated_term=False leaves that part out."
            )
        return self.misfit + trace_weight * self.trace + size_weight * self.size

    def qic(self, weight: float) -> QIC:
        """``QIC = -2 Q + k CIC`` and ``QICu = -2 Q + k p`` (Pan 2001), where k is `weight`."""
        return QIC(self.penalised(weight), self.penalised(0.0, weight))


def penalty_weight(penalty: Penalty, n_clusters: int) -> float:
    """2 for "aic", the log of the number of clusters for "bic", or the number given."""
    if isinstance(penalty, str):
        check_choice("penalty", penalty.lower(), ("aic", "bic"))
        return 2.0 if penalty.lower() == "aic" else float(np.log(n_clusters))
    if not (is_number(penalty) and 0 <= penalty < np.inf):
        raise ValueError(
            f"penalty must be 'aic', 'bic' or a number that is not negative, not {show(penalty)}."
        )
    return float(penalty)


def fitted_scale(fitted: Fitted) -> float | FloatArray:
    """A fit's scale: a number, or one for each stored row."""
    phi = row_scales(fitted)
    return float(phi[0]) if len(phi) == 1 else phi


def given_scale(fitted: Fitted, scale: Any) -> Scale:
    """The argument `scale` as a number, or as one for each stored row."""
    if scale is None:
        return None
    if isinstance(scale, Fitted):
        require_same_rows(fitted.model, scale.model)
        if not same_variance(fitted, scale.problem.design):
            raise DataError(
                "The fit given as scale has another variance function, so its scale means "
                "something else. Without case weights, AGPC and SGPC can compare the two."
            )
        return fitted_scale(scale)
    if isinstance(scale, pd.Series) and not scale.index.equals(fitted.model.input_index):
        scale = scale.reindex(fitted.model.input_index)
    try:
        values = np.asarray(scale, dtype=float)
    except (TypeError, ValueError):
        raise TypeError(
            f"scale must be a number, an array or a larger fit, not {show(scale)}."
        ) from None
    if values.ndim and values.shape != (n_rows := len(fitted.model.input_index),):
        raise DataError(f"scale has shape {values.shape}, but the fit uses {n_rows:,} rows.")
    invalid = ~(np.isfinite(values) & (values > 0))
    if invalid.any():
        raise DataError(f"scale must be positive and finite, not {show(values[invalid][0])}.")
    return fitted.model.from_input_rows(values) if values.ndim else float(values)


def parts_of(fit: Fit, equation: Equation, totals: Information, cov: FloatArray) -> Parts:
    """-2 Q, and ``CIC = trace(Omega cov)`` (Hin and Wang 2009), for one equation.

    Q is its quasi-likelihood and Omega its information, both under independence and at the fit.
    The formula's cov is the equation's block of the joint covariance `cov`.
    """
    at = fit.slices[equation]
    trace = float(np.trace(totals.matrix @ cov[at, at]))
    return Parts(-2 * float(totals.quasi_likelihood), trace, fit.bases[equation].size)


def over_all_pairs(sums: Sums) -> Iterator[Sums]:
    """The sums, with cells that cover every pair. A long series needs its pairs listed for that."""
    if not isinstance(sums, Problem):
        yield sums.by_single_pairs()
        return
    design, clusters = sums.design, sums.design.layout.clusters
    assert design.correlation
    if not isinstance(design.correlation.pairing, LongSeries):
        yield sums
        return
    check_pair_count(clusters, design.max_pairs)
    for some in progress(paired_parts(clusters.pair_counts), "Pairs"):
        yield Problem(design.take(some), sums.bases, own_cells=True)


def can_visit_pairs(design: Design) -> bool:
    return bool(design.layout.clusters.pair_counts.sum() <= design.max_pairs)


def _require_few_pairs(sums: Sums) -> None:
    """Of the correlation's Q, only the saturated term costs time for every pair."""
    if isinstance(sums, Problem) and not can_visit_pairs(design := sums.design):
        assert design.correlation
        if not isinstance(design.correlation.pairing, LongSeries):
            raise DataError(
                "The saturated term of the correlation's QIC visits every pair of rows, and there "
                f"are more than max_pairs={design.max_pairs:,.0f}. Pass saturated_term=False, "
                "which changes no comparison between correlation models."
            )


def qic_parts(
    fitted: Fitted,
    equation: Equation = "mean",
    scale: Any = None,
    cov_type: str = "yf",
    saturated_term: bool = True,
    keep: bool = False,
) -> Parts:
    """QIC's parts for a fit. With `keep`, those under its own scale outlive ``remove_data``."""
    fit = fitted.fit
    require_equation(fitted, equation)
    if equation == "corr":
        fitted.model.require(CORR_QIC)
    cov = fitted.plain_cov(cov_type)

    def totals(phi: Scale) -> Information:
        whole = fitted.model.sums
        if equation == "corr" and saturated_term:
            _require_few_pairs(whole)
        parts = over_all_pairs(whole) if equation == "corr" else [whole]
        return add_contributions(
            sums.total(information, fit.state, equation, saturated_term, phi) for sums in parts
        )

    if scale is not None:
        phi = given_scale(fitted, scale)
        if fitted.specification.categories and np.any(phi != 1):
            raise DataError(
                "An ordinal or nominal fit has a scale of 1, and is judged at no other."
            )
        return parts_of(fit, equation, totals(phi), cov)
    key = f"{equation} information" + ("" if saturated_term else ", unsaturated")
    own = Information(*fitted.kept[key]) if key in fitted.kept else totals(None)
    if keep:
        fitted.kept[key] = tuple(own)
    return parts_of(fit, equation, own, cov)


def qic(
    fitted: Fitted,
    equation: Equation,
    scale: Any,
    penalty: Penalty,
    cov_type: str,
    saturated_term: bool,
) -> QIC:
    weight = penalty_weight(penalty, fitted.fit.n_clusters)
    return qic_parts(fitted, equation, scale, cov_type, saturated_term).qic(weight)


def require_equation(fitted: Fitted, equation: Any) -> None:
    """Raise unless `equation` is one that the fit solved."""
    check_choice("equation", equation, list(EQUATION_WORDS))
    if equation in fitted.fit.free:
        return
    specification = fitted.specification
    estimator = specification.choices.settings.estimator
    if equation == "scale" and specification.odds_ratios:
        cause = "under odds ratios the scale is 1"
    elif estimator == "statsmodels":
        cause = "a statsmodels CovStruct has none. Name a structure, as in cov_struct='ar1'"
    elif estimator == "moments":
        cause = "estimator='moments' has none. Use estimator='equations'"
    elif equation == "scale":
        cause = "its scale is fixed. Leave scale out of fit()"
    else:
        cause = (
            "its correlation has no coefficients. Give a corr_formula, or a cov_struct such as "
            "'exchangeable' without a value of its own"
        )
    raise NotApplicableError(f"This fit has no {EQUATION_WORDS[equation]} equation: {cause}.")


def lic_difference(full: Fitted, state: State, solved: tuple[Equation, ...]) -> FloatArray:
    """t - theta, for a candidate's `state` in the full model's coordinates.

    AR(1) correlations are compared at the usual lag between visits, as Wald tests compare them,
    so that LIC does not depend on the unit of time.
    """
    theta, reference = full.fit.state, full.reference_lag
    if reference and reference.groups is not None:
        state = state.moved("corr", reference.linearised(theta["corr"], state["corr"][None])[0])
    return state.vector(solved) - theta.vector(solved)


def lic_parts(
    difference: FloatArray, full_slope: FloatArray, slope: FloatArray, cov: FloatArray
) -> Parts:
    """``LIC = (t - theta)' S (t - theta) + k trace(S_c cov_c)`` (Xu et al. 2024, equation 8).

    theta and S are the full fit's estimate and slope matrix, and t is the candidate's estimate in
    the full model's coordinates. S_c and cov_c are the candidate's own slope matrix and sandwich.
    Both slope matrices include their blocks below the diagonal.
    """
    return Parts(
        float(difference @ full_slope @ difference), float(np.trace(slope @ cov)), len(slope)
    )


def lic(fitted: Fitted, full: Fitted | None, penalty: Penalty) -> float:
    """Joint LIC against a fit that contains this one."""
    fitted.require("lic")
    fit = outer = fitted.fit
    difference, weight = np.zeros(len(fit.slope)), penalty_weight(penalty, fit.n_clusters)
    if full is not None and full is not fitted:
        full.require("lic")
        outer = full.fit
        state, directions = embed(fitted, full.model, outer)
        warn_if_unbalanced(
            outer, [name for name, kept in directions.items() if len(kept) > len(kept.T)]
        )
        difference = lic_difference(full, state, outer.free)
    return lic_parts(difference, outer.slope, fit.slope, fit.sandwich).penalised(weight)


def warn_if_unbalanced(full: Fit, chosen: Iterable[Equation]) -> None:
    """Warn if another equation outweighs one of the `chosen` in joint LIC. The rule is gee3's."""
    weights = {
        equation: np.trace(full.slope[at, at] @ full.sandwich[at, at]) / (at.stop - at.start)
        for equation, at in full.slices.items()
    }
    heavy = max(weights, key=weights.__getitem__)
    light = min(
        (name for name in chosen if name in weights), key=weights.__getitem__, default=heavy
    )
    if weights[heavy] > _UNBALANCED * weights[light] > 0:
        Caveat(
            f"Joint LIC gives a coefficient of the {EQUATION_WORDS[heavy]} "
            f"{weights[heavy] / weights[light]:.0f} times the weight of one of the "
            f"{EQUATION_WORDS[light]}, so its choice among the {EQUATION_WORDS[light]}'s terms is "
            "largely chance. Use the Wald criterion, as in gee3.select(full, 'wald')."
        ).warn()


def vanishing_rows(
    state: State, free: tuple[Equation, ...], subspace: dict[Equation, FloatArray]
) -> FloatArray:
    """L, on the larger model's joint coefficients, with ``L theta = 0`` on the subspace."""
    blocks = []
    for equation in free:
        directions = subspace.get(equation, np.eye(len(state[equation])))
        blocks.append(np.linalg.qr(directions, "complete")[0][:, directions.shape[1] :].T)
    return block_diagonal(blocks)


def wald_misfit(full: Fitted, rows: FloatArray, difference: FloatArray) -> float:
    """``d' inv(L cov L') d``, for the `rows` L and the `difference` d from the smaller model.

    cov is the full fit's own covariance. AR(1) is tested at a lag that the unit of time does not
    change, as it is in every Wald test.
    """
    if not len(rows):
        return 0.0
    plain = replace(full.estimates(), df_rule=DfRule(), limit_rule=LimitRule())
    statistic, rank, *_ = plain.joint_inner(rows, difference)
    if rank < len(rows):
        raise FitError(
            f"The covariance of the {len(rows)} coefficients that may leave has rank {rank}: the "
            f"{full.fit.n_clusters} clusters say too little about them. Offer fewer terms."
        )
    return statistic


def wald_parts(
    full: Fitted, subspace: dict[Equation, FloatArray], counted: tuple[Equation, ...]
) -> Parts:
    """The Wald criterion (Wang and Leng 2007) of a subspace, without refitting it.

    It is the Wald statistic of the coefficients that leave, plus k for each one that the `counted`
    equations keep.
    """
    fit = full.fit
    rows = vanishing_rows(fit.state, fit.free, subspace)
    size = sum(fit.bases[equation].size for equation in counted) - len(rows)
    return Parts(wald_misfit(full, rows, rows @ fit.state.vector(fit.free)), size, size)


def wald_criterion(fitted: Fitted, full: Fitted | None) -> float:
    """The Wald criterion with k = log n, against a fit that contains this one."""
    misfit, fit = 0.0, fitted.fit
    if full is not None and full is not fitted:
        outer = full.fit
        state, directions = embed(fitted, full.model, outer)
        rows = vanishing_rows(outer.state, outer.free, directions)
        difference = outer.state.vector(outer.free) - state.vector(outer.free)
        misfit = wald_misfit(full, rows, rows @ difference)
    return misfit + float(np.log(fit.n_clusters)) * len(fit.slope)
