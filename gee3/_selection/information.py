"""QIC for each equation, and LIC: a measure of misfit plus a penalty times a trace."""

from numbers import Real
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import pandas as pd

from gee3._engine.equations.information import Information, information
from gee3._engine.solve.covariance import ESTIMATORS, Source
from gee3._engine.solve.fit import Fit
from gee3._errors import DataError, NotApplicableError, check_choice, show
from gee3._selection.nesting import embed
from gee3._selection.rows import model_of, require_fit, require_same_rows, same_variance
from gee3._types import EQUATION_WORDS, Equation, FloatArray

if TYPE_CHECKING:
    from gee3._statsmodels.results import GEE3Results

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
    if isinstance(penalty, bool) or not isinstance(penalty, Real) or not 0 <= penalty < np.inf:
        raise ValueError(
            f"penalty must be 'aic', 'bic' or a number that is not negative, not {show(penalty)}."
        )
    return float(penalty)


def fitted_scale(results: "GEE3Results") -> float | FloatArray:
    """A fit's scale: a number, or one for each stored row."""
    phi = results._row_scales()
    return float(phi[0]) if len(phi) == 1 else phi


def given_scale(results: "GEE3Results", scale: Any) -> Scale:
    """The argument `scale` as a number, or as one for each stored row."""
    if scale is None:
        return None
    if hasattr(scale, "params"):
        require_fit(scale, "scale")
        require_same_rows(model_of(results), model_of(scale))
        if not same_variance(results, scale._problem.design):
            raise DataError(
                "The fit given as scale has another variance function, so its scale means "
                "something else. Compare the two by AGPC or SGPC."
            )
        return fitted_scale(scale)
    if isinstance(scale, pd.Series) and not scale.index.equals(model_of(results)._index):
        scale = scale.reindex(results.model._index)
    try:
        values = np.asarray(scale, dtype=float)
    except (TypeError, ValueError):
        raise TypeError(
            f"scale must be a number, an array or a larger fit, not {show(scale)}."
        ) from None
    if values.ndim and values.shape != (results._problem.n_rows,):
        raise DataError(
            f"scale has shape {values.shape}, but the fit uses {results._problem.n_rows:,} rows."
        )
    invalid = ~(np.isfinite(values) & (values > 0))
    if invalid.any():
        raise DataError(f"scale must be positive and finite, not {show(values[invalid][0])}.")
    return values if values.ndim else float(values)


def covariance(source: Source, cov_type: str) -> FloatArray:
    """The joint covariance of one type, in the engine's coordinates."""
    check_choice("cov_type", cov_type, ESTIMATORS)
    return ESTIMATORS[cov_type].estimate(source)


def parts_of(fit: Fit, equation: Equation, totals: Information, cov: FloatArray) -> Parts:
    """QIC's parts, from an equation's information and the joint covariance."""
    at = fit.slices[equation]
    trace = float(np.trace(totals.matrix @ cov[at, at]))
    return Parts(-2 * float(totals.quasi_likelihood), trace, fit.bases[equation].size)


def qic_parts(
    results: "GEE3Results",
    equation: Equation = "mean",
    scale: Any = None,
    cov_type: str = "yf",
    saturated_term: bool = True,
) -> Parts:
    """QIC's parts for a fit. Those under its own scale are kept, and outlive its rows."""
    fit = results._fit
    require_equation(fit, equation)
    cov = covariance(Source(fit, lambda: results._problem), cov_type)

    def totals(phi: Scale) -> Information:
        sums = results._sums.by_single_pairs() if equation == "corr" else results._sums
        return sums.total(information, fit.state, equation, saturated_term, phi)

    if scale is not None:
        return parts_of(fit, equation, totals(given_scale(results, scale)), cov)
    key = f"{equation} information" + ("" if saturated_term else ", unsaturated")
    if key not in results._kept:
        results._kept[key] = tuple(totals(None))
    return parts_of(fit, equation, Information(*results._kept[key]), cov)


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


def lic(results: "GEE3Results", full: "GEE3Results | None", penalty: Penalty) -> float:
    """Joint LIC against a fit that contains this one."""
    fit = outer = results._fit
    state, weight = fit.state, penalty_weight(penalty, fit.n_clusters)
    if full is not None and full is not results:
        require_fit(full, "full")
        outer = full._fit
        state = embed(results, model_of(full), outer).state
    gap = state.vector(outer.free) - outer.state.vector(outer.free)
    return lic_parts(gap, outer.slope, fit.slope, fit.sandwich).penalised(weight)
