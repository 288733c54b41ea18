"""QIC, LIC and the Wald criterion: a measure of misfit plus a penalty times a trace."""

from collections.abc import Iterable, Iterator
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from gee3._design.options import CORR_QIC
from gee3._engine.algebra.linalg import block_diagonal
from gee3._engine.algebra.segments import paired_parts
from gee3._engine.equations.quasi import Information, information
from gee3._engine.equations.state import State
from gee3._engine.equations.sums import Sums, add_contributions
from gee3._engine.problem import Problem
from gee3._engine.solve.fit import Fit
from gee3._engine.structures.correlation import check_pair_count
from gee3._errors import (
    DataError,
    FitError,
    NotApplicableError,
    Note,
    check_choice,
    is_number,
    show,
)
from gee3._fitted.fitted import Fitted
from gee3._fitted.values import row_scales
from gee3._inference.wald import wald_statistic
from gee3._progress import progress
from gee3._selection.nesting import embed, require_same_rows, same_variance
from gee3._types import EQUATION_WORDS, Equation, FloatArray

# LIC weights an equation by its slope, which is right if the trace of the slope times the
# covariance is near 1 for each coefficient. In simulated trials it keeps twice the noise that it
# should once one equation's trace is this many times another's.
_SWAMPED = 6.0

Penalty = str | float
Scale = float | FloatArray | None


class QIC(NamedTuple):
    """Pan's criterion, and its approximation that counts the coefficients."""

    qic: float
    qicu: float


class Parts(NamedTuple):
    """What QIC and LIC are made of. For QIC the `misfit` is -2 Q, and the `trace` is CIC."""

    misfit: float
    trace: float
    size: int

    def penalised(self, trace_weight: float, size_weight: float = 0.0) -> float:
        if not np.isfinite(self.misfit):
            raise NotApplicableError(
                "QIC does not apply: the quasi-likelihood is infinite, because the variance "
                "function vanishes too fast at some observed value (such as a zero). With a "
                "closed form, saturated_term=False leaves that part out; LIC needs none."
            )
        return self.misfit + trace_weight * self.trace + size_weight * self.size

    def qic(self, weight: float) -> QIC:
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
                "something else. Compare the two by AGPC or SGPC."
            )
        return fitted_scale(scale)
    if isinstance(scale, pd.Series) and not scale.index.equals(fitted.model.index):
        scale = scale.reindex(fitted.model.index)
    try:
        values = np.asarray(scale, dtype=float)
    except (TypeError, ValueError):
        raise TypeError(
            f"scale must be a number, an array or a larger fit, not {show(scale)}."
        ) from None
    if values.ndim and values.shape != (n_rows := fitted.problem.shape.n_rows,):
        raise DataError(f"scale has shape {values.shape}, but the fit uses {n_rows:,} rows.")
    invalid = ~(np.isfinite(values) & (values > 0))
    if invalid.any():
        raise DataError(f"scale must be positive and finite, not {show(values[invalid][0])}.")
    return values if values.ndim else float(values)


def parts_of(fit: Fit, equation: Equation, totals: Information, cov: FloatArray) -> Parts:
    """QIC's parts, from an equation's information and the joint covariance."""
    at = fit.slices[equation]
    trace = float(np.trace(totals.matrix @ cov[at, at]))
    return Parts(-2 * float(totals.quasi_likelihood), trace, fit.bases[equation].size)


def _single_pairs(sums: Sums) -> Iterator[Sums]:
    """The sums by single pairs, in parts of bounded memory."""
    if not isinstance(sums, Problem):
        yield sums.by_single_pairs()
        return
    design, counts = sums.design, sums.design.layout.clusters.pair_counts
    check_pair_count(design.layout.clusters, design.max_pairs)
    for clusters in progress(paired_parts(counts), "Pairs"):
        yield Problem(design.take(clusters), sums.bases, own_cells=True)


def qic_parts(
    fitted: Fitted,
    equation: Equation = "mean",
    scale: Any = None,
    cov_type: str = "yf",
    saturated_term: bool = True,
) -> Parts:
    """QIC's parts for a fit. Those under its own scale are kept, and outlive its rows."""
    fit = fitted.fit
    require_equation(fit, equation)
    if equation == "corr":
        fitted.model.require(CORR_QIC)
    cov = fitted.plain_cov(cov_type)

    def totals(phi: Scale) -> Information:
        parts = _single_pairs(fitted.model.sums) if equation == "corr" else [fitted.model.sums]
        return add_contributions(
            sums.total(information, fit.state, equation, saturated_term, phi) for sums in parts
        )

    if scale is not None:
        phi = given_scale(fitted, scale)
        if fitted.outline.categories and np.any(phi != 1):
            raise DataError(
                "An ordinal or nominal fit has a scale of 1, and is judged at no other."
            )
        return parts_of(fit, equation, totals(phi), cov)
    key = f"{equation} information" + ("" if saturated_term else ", unsaturated")
    if key not in fitted.kept:
        fitted.kept[key] = tuple(totals(None))
    return parts_of(fit, equation, Information(*fitted.kept[key]), cov)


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


def require_equation(fit: Fit, equation: Any) -> None:
    """Raise unless `equation` is one that the fit solved."""
    check_choice("equation", equation, list(EQUATION_WORDS))
    if equation not in fit.free:
        raise NotApplicableError(
            f"This fit has no {EQUATION_WORDS[equation]} equation: that part of the model is "
            "absent, fixed or estimated by moments. Use estimator='equations' and give "
            f"{equation}_formula."
        )


def lic_parts(gap: FloatArray, full_slope: FloatArray, slope: FloatArray, cov: FloatArray) -> Parts:
    """LIC's parts, from a candidate's distance to the full fit and its own slope and covariance."""
    return Parts(float(gap @ full_slope @ gap), float(np.trace(slope @ cov)), len(slope))


def lic(fitted: Fitted, full: Fitted | None, penalty: Penalty) -> float:
    """Joint LIC against a fit that contains this one."""
    fitted.require("lic")
    fit = outer = fitted.fit
    state, weight = fit.state, penalty_weight(penalty, fit.n_clusters)
    if full is not None and full is not fitted:
        full.require("lic")
        outer = full.fit
        state, directions = embed(fitted, full.model, outer)
        warn_if_swamped(
            outer, [name for name, kept in directions.items() if len(kept) > len(kept.T)]
        )
    gap = state.vector(outer.free) - outer.state.vector(outer.free)
    return lic_parts(gap, outer.slope, fit.slope, fit.sandwich).penalised(weight)


def warn_if_swamped(full: Fit, chosen: Iterable[Equation]) -> None:
    """Whether another equation decides joint LIC's choice among the terms of these."""
    weights = {
        equation: np.trace(full.slope[at, at] @ full.sandwich[at, at]) / (at.stop - at.start)
        for equation, at in full.slices.items()
    }
    heavy = max(weights, key=weights.__getitem__)
    light = min(
        (name for name in chosen if name in weights), key=weights.__getitem__, default=heavy
    )
    if weights[heavy] > _SWAMPED * weights[light] > 0:
        Note(
            f"Joint LIC gives a coefficient of the {EQUATION_WORDS[heavy]} "
            f"{weights[heavy] / weights[light]:.0f} times the weight of one of the "
            f"{EQUATION_WORDS[light]}, so its choice among the {EQUATION_WORDS[light]}'s terms is "
            "largely chance. Use criterion='wald'."
        ).warn()


def vanishing_rows(
    state: State, free: tuple[Equation, ...], subspace: dict[Equation, FloatArray]
) -> FloatArray:
    """Rows that vanish on the subspace, in the joint coefficients of the larger model."""
    blocks = []
    for equation in free:
        directions = subspace.get(equation, np.eye(len(state[equation])))
        blocks.append(np.linalg.qr(directions, "complete")[0][:, directions.shape[1] :].T)
    return block_diagonal(blocks)


def wald_misfit(full: Fitted, rows: FloatArray, gap: FloatArray) -> float:
    """Of rows in the engine's joint coordinates, under the full fit's own covariance."""
    if not len(rows):
        return 0.0
    statistic, rank = wald_statistic(rows, gap, full.covariance.matrix)
    if rank < len(rows):
        raise FitError(
            f"The covariance of the {len(rows)} coefficients that may leave has rank {rank}: the "
            f"{full.fit.n_clusters} clusters say too little about them. Offer fewer terms."
        )
    return statistic


def wald_parts(
    full: Fitted, subspace: dict[Equation, FloatArray], counted: tuple[Equation, ...]
) -> Parts:
    """The trace is the number of coefficients that the `counted` equations keep."""
    fit = full.fit
    rows = vanishing_rows(fit.state, fit.free, subspace)
    size = sum(fit.bases[equation].size for equation in counted) - len(rows)
    return Parts(wald_misfit(full, rows, rows @ fit.state.vector(fit.free)), size, size)


def wald_criterion(fitted: Fitted, full: Fitted | None) -> float:
    """Wang and Leng's, with the penalty log n, against a fit that contains this one."""
    misfit, fit = 0.0, fitted.fit
    if full is not None and full is not fitted:
        outer = full.fit
        state, directions = embed(fitted, full.model, outer)
        rows = vanishing_rows(outer.state, outer.free, directions)
        gap = outer.state.vector(outer.free) - state.vector(outer.free)
        misfit = wald_misfit(full, rows, rows @ gap)
    return misfit + float(np.log(fit.n_clusters)) * len(fit.slope)
