"""Records of results. Nothing is estimated again when they are loaded."""

from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np
from statsmodels.genmod import cov_struct as sm_struct
from statsmodels.genmod.generalized_estimating_equations import GEEResults

from gee3._engine.algebra.basis import Basis
from gee3._engine.algebra.inverses import Repairs
from gee3._engine.equations import foreign
from gee3._engine.equations.design import Design
from gee3._engine.equations.problem import Problem
from gee3._engine.equations.response import inverse_link
from gee3._engine.equations.state import State
from gee3._engine.solve.fit import Fit, Iterate
from gee3._engine.solve.solver import Options
from gee3._errors import DataError
from gee3._saving.options import struct_attributes
from gee3._saving.rowless import LEARNED
from gee3._saving.tree import Record, attributes
from gee3._types import FloatArray

if TYPE_CHECKING:
    from gee3._statsmodels.model import GEE3
    from gee3._statsmodels.results import GEE3Results

_CHECKED_CLUSTERS, _CHECKED_SIZE = 20, 100


def _checksums(design: Design, fit: Fit) -> dict[str, list[float]]:
    """For what the user's code computes, a sum that depends on the order, and the sum of sizes."""
    parts = {"response": design.endog, "mean": design.mean.value(fit.params("mean"))}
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


def _require_same(model: "GEE3", fit: Fit, saved: dict[str, list[float]]) -> None:
    """The user's functions are saved by name, and may have changed since."""
    names = model._outline.names
    changed: list[str] = [
        name for name, basis in fit.bases.items() if len(basis.shift) != len(names[name])
    ]
    if not changed:
        found = _checksums(model._design, fit)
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


def _results_fields(results: "GEE3Results") -> dict[str, Any]:
    model, fit = results.model, results._fit
    return {
        "model": model,
        "fit": replace(fit, state=replace(fit.state, cov_struct=None)),
        "dependence": _learned(fit.state.cov_struct),
        "checksums": _checksums(model._design, fit) if model._has_rows else None,
        "kept": results._kept,
        **attributes("cov_type", "use_t", cov_kwds="_cov_keywords", notes="_own_notes")(results),
        **attributes(scaling_factor="_scaling_factor", covariance="_engine_cov")(results),
    }


def _same_bases(one: dict[Any, Basis], other: dict[Any, Basis]) -> bool:
    return all(
        np.array_equal(one[name].matrix, basis.matrix)
        and np.array_equal(one[name].shift, basis.shift)
        for name, basis in other.items()
    )


def _fitted_struct(model: "GEE3", fit: Fit, learned: dict[str, Any]) -> Any:
    if model._has_rows:
        ddof = fit.options.ddof(model._problem)
        struct = foreign.attach(model._design, fit.params("mean"), ddof, fit.options.scale)
    else:
        struct = foreign.detached(model._outline.choices.statsmodels_struct)
        struct.model = None
    vars(struct).update(learned)
    return struct


def _results(
    model: "GEE3",
    fit: Fit,
    dependence: dict[str, Any] | None,
    checksums: dict[str, list[float]] | None,
    kept: dict[str, Any],
    covariance: FloatArray,
    **options: Any,
) -> "GEE3Results":
    if checksums is not None:
        _require_same(model, fit, checksums)
        # Another release or machine may choose other coordinates than those of the saved fit.
        if not _same_bases(model._problem.bases, fit.bases):
            model._problem = Problem(model._design, fit.bases)
    if dependence is not None:
        struct = _fitted_struct(model, fit, dependence)
        fit = replace(fit, state=replace(fit.state, cov_struct=struct))
    results = model._results_class(model, fit, engine_cov=covariance, **options)
    results._kept = kept
    model._latest, model.scaling_factor = fit, options["scaling_factor"]
    return results


RECORDS = [
    Record("results", lambda value: isinstance(value, GEEResults), _results_fields, _results),
    Record(
        "fit",
        Fit,
        attributes(
            *("state", "free", "bases", "options", "slope", "bread", "meat", "n_clusters"),
            *("average_scale", "repairs", "history", "trouble"),
        ),
        Fit,
    ),
    Record(
        "state",
        State,
        attributes("mean", "scale", "corr", "constant", "floor", "cov_struct"),
        State,
    ),
    Record("basis", Basis, attributes("matrix", "inverse", "shift"), Basis),
    Record(
        "options",
        Options,
        attributes(
            *("maxiter", "ctol", "params_niter", "first_dep_update"),
            *("ddof_scale", "scale", "pearson_scale"),
        ),
        Options,
    ),
    Record("repairs", Repairs, attributes("lifted", "indefinite"), Repairs),
    Record("iteration", Iterate, attributes("state", "score", "size", "share"), Iterate),
]
