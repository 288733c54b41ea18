"""Records of results. Nothing is estimated again when they are loaded."""

from dataclasses import replace
from typing import Any

import numpy as np
from statsmodels.genmod import cov_struct as sm_struct

from gee3._engine.algebra.basis import Basis
from gee3._engine.covariance.leverages import Leverages
from gee3._engine.covariance.small_sample import SmallSample
from gee3._engine.equations.design import Design
from gee3._engine.equations.reference_lag import ReferenceLag
from gee3._engine.equations.state import State
from gee3._engine.equations.sums import Separation
from gee3._engine.estimators import statsmodels as statsmodels_estimator
from gee3._engine.problem import Problem
from gee3._engine.responses.response import inverse_link
from gee3._engine.solve.fit import Fit, Iterate
from gee3._engine.solve.penalties import Firth
from gee3._engine.solve.scad import Scad
from gee3._engine.solve.solver import Options
from gee3._engine.structures.base import Repairs
from gee3._errors import Caveat, DataError
from gee3._fitted.bands import Band, LinkLimits, MixedLimits, PowerLimits, TakenLimits
from gee3._fitted.binary_pairs import bounds_caveats
from gee3._fitted.covariance import Covariance, Request
from gee3._fitted.fitted import Fitted
from gee3._fitted.model import Model
from gee3._inference.estimates import Contrasts, DfRule, Estimates, LimitRule
from gee3._inference.reference_lag import _Profile, _ProfiledContrasts
from gee3._inference.small_sample import BellMcCaffreyDf, SmallSampleDf, SmallSampleLimits
from gee3._saving.options import struct_attributes
from gee3._saving.rowless import LEARNED
from gee3._saving.tree import Record, by_keywords
from gee3._types import FloatArray

# The correlations of this many clusters are checked on loading, each of at most this size.
_CHECKED_CLUSTERS, _CHECKED_SIZE = 20, 100


def _checksums(design: Design, fit: Fit) -> dict[str, list[float]]:
    """Two sums of each vector that the user's functions help to compute.

    The first has a different weight for each row, so that it notices a change of order. The second
    adds absolute values, and sets the tolerance of a comparison.
    """
    parts = {"response": design.endog, "mean": design.mean.value(fit.params("mean")).ravel()}
    response = design.settings.response
    if response.variance is not response.family.variance:
        mu = inverse_link(response.link, parts["mean"])[0]
        parts["variance"] = np.broadcast_to(response.variance(mu), mu.shape)
    if fit.state.scale is not None:
        parts["scale"] = design.scale.value(fit.params("scale"))
    sizes = design.layout.clusters.sizes
    some = ((sizes > 1) & (sizes <= _CHECKED_SIZE)).nonzero()[0][:_CHECKED_CLUSTERS]
    if "corr" in fit.free and design.correlation and len(some):
        layout, correlation = design.layout.take(some), design.correlation.take(some)
        parts["correlation"] = correlation.of_pairs(layout, fit.params("corr"))
    return {
        name: [float(values @ np.linspace(1, 2, len(values))), float(np.abs(values).sum())]
        for name, values in parts.items()
    }


def _require_same(model: Model, fit: Fit, saved: dict[str, list[float]]) -> None:
    """The user's functions are saved by name, and may have changed since."""
    names = model.specification.names
    changed: list[str] = [
        name for name, basis in fit.bases.items() if len(basis.shift) != len(names[name])
    ]
    if not changed:
        found = _checksums(model.design, fit)
        changed = [
            name
            for name, (total, size) in saved.items()
            if not abs(found[name][0] - total) <= 1e-6 * size
        ]
    if changed:
        raise DataError(
            f"The saved rows no longer give the fit's {changed[0]}: a function of yours has "
            "changed since it was saved, or is random. Restore it, and load again."
        )


def _learned(struct: Any) -> dict[str, Any] | None:
    if struct is None:
        return None
    is_own = type(struct).__module__ != sm_struct.__name__
    return {k: value for k, value in struct_attributes(struct).items() if is_own or k in LEARNED}


def fitted_fields(fitted: Fitted) -> dict[str, Any]:
    """The saved fields of a fit, apart from its model."""
    model, fit, request = fitted.model, fitted.fit, fitted.request
    return {
        "fit": replace(fit, state=replace(fit.state, cov_struct=None)),
        "dependence": _learned(fit.state.cov_struct),
        "checksums": _checksums(model.design, fit) if model.rows else None,
        "kept": fitted.kept,
        "cov_type": str(request.cov_type),
        "use_t": bool(request.use_t),
        "cov_kwds": dict(request.keywords),
        "notes": fitted.own_caveats,
        "scaling_factor": request.scaling_factor,
        "covariance": fitted.covariance.matrix,
        "sample": fitted.covariance.sample,
        "df": request.df,
        "leverages": fitted.covariance.leverages,
        "covariance_caveats": fitted.covariance.caveats,
    }


def _same_bases(one: dict[Any, Basis], other: dict[Any, Basis]) -> bool:
    return all(
        np.array_equal(one[name].matrix, basis.matrix)
        and np.array_equal(one[name].shift, basis.shift)
        for name, basis in other.items()
    )


def _fitted_struct(model: Model, fit: Fit, learned: dict[str, Any]) -> Any:
    if model.rows:
        ddof = fit.options.ddof(model.problem)
        struct = statsmodels_estimator.attach(
            model.design, fit.params("mean"), ddof, fit.options.scale
        )
    else:
        struct = statsmodels_estimator.detached(model.specification.choices.statsmodels_struct)
        struct.model = None
    vars(struct).update(learned)
    return struct


def restored_fitted(
    model: Model,
    fit: Fit,
    dependence: dict[str, Any] | None,
    checksums: dict[str, list[float]] | None,
    kept: dict[str, Any],
    cov_type: str,
    use_t: bool,
    cov_kwds: dict[str, Any],
    notes: tuple[Caveat, ...],
    scaling_factor: float,
    covariance: FloatArray,
    sample: SmallSample | None = None,
    df: Any = None,
    covariance_caveats: tuple[Caveat, ...] = (),
    leverages: tuple[Leverages, ...] | None = None,
) -> Fitted:
    if checksums is not None:
        _require_same(model, fit, checksums)
        # Another release or machine may choose other coordinates than those of the saved fit.
        if not _same_bases(model.problem.bases, fit.bases):
            model = replace(model, held=Problem(model.design, fit.bases))
    if dependence is not None:
        struct = _fitted_struct(model, fit, dependence)
        fit = replace(fit, state=replace(fit.state, cov_struct=struct))
    request = Request(cov_type, cov_kwds, scaling_factor, use_t, df)
    known = Covariance(covariance, sample, covariance_caveats, leverages)
    fitted = Fitted(model, fit, request, tuple(notes), kept, known)
    bounds_caveats(fitted)  # a fit now keeps this caveat, which gee3 0.2 left to the summary
    return fitted


def _profiled_contrasts(contrasts: Contrasts, profiles: dict[int, _Profile]) -> Contrasts:
    profiled = _ProfiledContrasts(*contrasts)
    profiled.profiles = profiles
    return profiled


RECORDS = [
    by_keywords(
        "fit",
        Fit,
        "state free bases options slope bread meat n_clusters average_scale repairs history "
        "trouble separation diverging held cluster_effects",
        remoteness="residual_ratio",
    ),
    by_keywords("state", State, "mean scale corr constant floor cov_struct"),
    by_keywords("basis", Basis, "matrix inverse shift"),
    by_keywords(
        "options",
        Options,
        "maxiter ctol params_niter first_dep_update ddof_scale scale pearson_scale penalty",
    ),
    by_keywords("firth", Firth),
    by_keywords("scad", Scad, "pen_wt scad_param units"),
    by_keywords("separation", Separation, "columns complete"),
    by_keywords("repairs", Repairs, "lifted indefinite"),
    by_keywords("iteration", Iterate, "state score size", share="step_length"),
    by_keywords(
        "small sample",
        SmallSample,
        "leverages least_df",
        changes="influence",
        shift="bias_correction",
        spread="normal_cov",
        spread_slopes="normal_cov_derivatives",
    ),
    by_keywords("leverages", Leverages, "start whitener roots values ranks absorbed"),
    by_keywords(
        "estimates",
        Estimates,
        "names params matrix inner df_rule limit_rule at excluded negligible",
    ),
    by_keywords("contrasts", Contrasts, "estimate se df bias_correction skewness_correction null"),
    by_keywords("Bell-McCaffrey df", BellMcCaffreyDf, "leverages"),
    by_keywords("constant df", DfRule, "df"),
    by_keywords("small-sample df", SmallSampleDf, "sample"),
    by_keywords("Wald limits", LimitRule),
    by_keywords("small-sample limits", SmallSampleLimits, "sample"),
    by_keywords("reference lag", ReferenceLag, "lag groups link"),
    by_keywords("profile", _Profile, "reference weights centre root"),
    Record(
        "profiled contrasts",
        _ProfiledContrasts,
        lambda found: {"contrasts": Contrasts(*found), "profiles": found.profiles},
        _profiled_contrasts,
    ),
    by_keywords("band", Band, "value se df limits"),
    by_keywords("link limits", LinkLimits, "link bounds", contrasts="found"),
    by_keywords("taken limits", TakenLimits, "limits places"),
    by_keywords("power limits", PowerLimits, "base lags reference"),
    by_keywords("mixed limits", MixedLimits, "linked direct", contrasts="found"),
]
