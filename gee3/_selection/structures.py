"""`select_structure`: the working correlation that a criterion prefers.

A structure is *sound* if its matrix needed no repair and the clusters can bear its parameters.
Sound structures rank before the others, whatever the criterion says.
"""

from collections.abc import Iterable, Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from statsmodels.genmod.cov_struct import CovStruct

from gee3._engine.solve.solver import Options
from gee3._errors import FitError, NotApplicableError, show_some
from gee3._fitted.covariance import Request
from gee3._fitted.fitted import Fitted
from gee3._fitted.fitting import fit_model, refit
from gee3._fitted.model import Model
from gee3._fitted.variants import CORRELATION_ARGUMENTS, variant
from gee3._progress import progress
from gee3._selection.candidates import FAILURES, Outcome
from gee3._selection.criteria import CRITERIA, Evidence, criterion_name
from gee3._selection.space import terms_in_order
from gee3._stack import ignoring_warnings
from gee3._types import EQUATIONS

_UNTIMED = ("independence", "exchangeable")
_TIMED = ("ar1", "toeplitz", "unstructured")
# QICu ignores the structure. LIC and Wald need one model that contains all the others.
_CRITERIA = [name for name in CRITERIA if name not in ("QICu", "LIC", "Wald")]
# With fewer clusters than this for each parameter, a structure mostly fits noise.
_CLUSTERS_PER_PARAMETER = 2


class _Tried(NamedTuple):
    """`fitted` is None for a structure that could not be judged."""

    structure: Any
    n_params: float
    value: float
    note: str
    fitted: Fitted | None = None
    is_sound: bool = False


def _labelled_structures(candidates: Any) -> dict[Any, Any]:
    if isinstance(candidates, Mapping):
        labelled = dict(candidates)
    else:
        if isinstance(candidates, str) or not isinstance(candidates, Iterable):
            candidates = [candidates]
        labelled = {}
        for place, structure in enumerate(candidates):
            label = str(structure)
            if " at 0x" in label or "\n" in label or len(label) > 60:
                label = type(structure).__name__
            labelled[f"{label} ({place})" if label in labelled else label] = structure
    if not labelled:
        raise ValueError("candidates is empty.")
    return labelled


def _fit_structure(model: Model, like: Fitted | None, structure: Any) -> Fitted:
    changes: dict[str, Any] = dict.fromkeys(CORRELATION_ARGUMENTS)
    if isinstance(structure, str) and "~" in structure:
        changes["corr_formula"] = structure
        del changes["pair_data"]
    else:
        changes["cov_struct"] = structure
    if not isinstance(structure, CovStruct):
        changes |= {"dep_data": None, "update_dep": True}
        if model.design.settings.estimator == "statsmodels":  # it too estimates by moments
            changes["estimator"] = "moments"
    other = variant(model, **changes)
    return refit(like, other) if like else fit_model(other, Options(), Request())


def _least_parameters(model: Model, structure: str) -> int:
    """The fewest parameters that a default candidate can have, found without building it."""
    times = len(np.unique(model.clusters.times))
    return {"toeplitz": times - 1, "unstructured": times * (times - 1) // 2}.get(structure, 0)


def _try(model: Model, like: Fitted | None, label: Any, structure: Any, name: str) -> _Tried:
    count: float = np.nan
    try:
        with ignoring_warnings():
            fitted = _fit_structure(model, like, structure)
        fit, evidence = fitted.fit, Evidence.of(fitted)
        if not fit.converged:
            raise FitError(f"It did not converge: {fit.trouble}.")
        count, caveats = evidence.n_corr, [caveat.message for caveat in fitted.caveats]
        is_large = count > 1 and count * _CLUSTERS_PER_PARAMETER > fit.n_clusters
        if is_large:
            caveats.insert(
                0, f"It has {count:,} parameters, too many for {fit.n_clusters} clusters."
            )
        is_sound = not (is_large or fit.repairs.lifted)
        return _Tried(label, count, CRITERIA[name](evidence), " ".join(caveats), fitted, is_sound)
    except (*FAILURES, NotApplicableError) as error:
        return _Tried(label, count, np.nan, str(error))


def _in_order(tried: list[_Tried]) -> tuple[list[_Tried], list[Any]]:
    """The chosen one first, and the labels of those that tie with it."""
    judged = sorted(
        (one for one in tried if one.fitted), key=lambda one: (not one.is_sound, one.value)
    )
    if not judged:
        raise FitError(f"None of the {len(tried)} candidates could be judged. {tried[0].note}")
    # Values tie if they differ by no more than the solver's tolerance could explain.
    lowest = judged[0]
    is_tied = [
        one.is_sound == lowest.is_sound and bool(np.isclose(one.value, lowest.value, 1e-8, 1e-5))
        for one in judged
    ]
    tied = sorted(
        judged[: sum(is_tied)],
        key=lambda one: (one.n_params, [other.structure for other in tried].index(one.structure)),
    )
    failed = [one for one in tried if not one.fitted]
    return tied + judged[len(tied) :] + failed, [one.structure for one in tied[1:]]


def select_structure(
    model: Model, like: Fitted | None, candidates: Any, criterion: str
) -> Outcome[Fitted]:
    """`like` lends its options to the candidates."""
    name, n = criterion_name(criterion, _CRITERIA), model.specification.counts.clusters
    is_timed = model.clusters.time is not None
    if is_default := candidates is None:
        lacking = "ar1" if model.specification.odds_ratios else None
        candidates = [name for name in _UNTIMED + _TIMED * is_timed if name != lacking]
    labelled = _labelled_structures(candidates)
    tried = []
    for label, structure in progress(labelled.items(), "Fitting structures"):
        if is_default and (count := _least_parameters(model, structure)) > n:
            caveat = f"Not fitted: it has {count:,} parameters or more, for {n} clusters."
            tried.append(_Tried(label, np.nan, np.nan, caveat))
        else:
            tried.append(_try(model, like, label, structure, name))
    tried, ties = _in_order(tried)
    best = tried[0].fitted
    assert best
    for kept in best.caveats:
        kept.warn()
    method = f"{name} over {len(tried)} working correlations."
    if is_default and not is_timed:
        method += " The model has no `time`, so structures over the order of rows were not tried."
    if any(one.value < tried[0].value and not one.is_sound for one in tried) and tried[0].is_sound:
        method += " Those that were repaired, or have too many parameters, rank last."
    if ties:
        method += f" The simplest of a tie was chosen, over {show_some(ties)}."
    table = pd.DataFrame([one[:4] for one in tried], columns=_Tried._fields[:4])
    terms: dict[str, list[str]] = {
        equation: [term.name for term in terms_in_order(best, equation) if term.factors]
        for equation in EQUATIONS
    }
    return Outcome(best, terms, table.astype({"n_params": "Int64"}), name, "exhaustive", method)
