"""`compare` and `select_structure`: criteria of fits that need not be nested."""

import warnings
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
import pandas as pd
from statsmodels.genmod.cov_struct import CovStruct
from statsmodels.tools.sm_exceptions import ConvergenceWarning

from gee3._engine.solve.solver import Options
from gee3._errors import DataError, FitError, NotApplicableError, Note, show
from gee3._fitted.covariance import Request
from gee3._fitted.fitted import Fitted
from gee3._fitted.fitting import fit_model, refit
from gee3._fitted.model import Model
from gee3._fitted.variants import CORRELATION_ARGUMENTS, variant
from gee3._progress import progress
from gee3._selection.candidates import FAILURES
from gee3._selection.criteria import CRITERIA, Evidence, criterion_name, criterion_names
from gee3._selection.outcome import Outcome, ranked
from gee3._selection.rows import require_same_rows
from gee3._selection.space import terms_in_order
from gee3._types import EQUATIONS

_STRUCTURES = ("independence", "exchangeable", "ar1", "toeplitz", "unstructured")
# QICu ignores the structure, and LIC needs one model that contains all the others.
_FOR_STRUCTURES = [name for name in CRITERIA if name not in ("QICu", "LIC")]


def _check_comparable(labelled: Mapping[Any, Fitted]) -> None:
    first_label, first = next(iter(labelled.items()))
    for label, fitted in labelled.items():
        try:
            require_same_rows(first.model, fitted.model)
        except DataError as error:
            raise DataError(f"Fits {show(first_label)} and {show(label)}: {error}") from None
        if not fitted.fit.converged:
            message = f"Fit {show(label)} did not converge, so its criteria are not reliable."
            Note(message, ConvergenceWarning).warn()


def compare(
    labelled: Mapping[Any, Fitted], names: str | Iterable[str] | None, saturated_term: bool
) -> pd.DataFrame:
    _check_comparable(labelled)
    largest = max(
        labelled.values(),
        key=lambda fitted: (fitted.fit.bases["mean"].size, Evidence.of(fitted).n_params),
    )
    evidence = [Evidence.of(fit, largest, saturated_term, largest) for fit in labelled.values()]
    columns, reasons = {}, {}
    for name in criterion_names(names):
        try:
            columns[name] = [CRITERIA[name](each) for each in evidence]
        except (NotApplicableError, DataError) as error:
            if names is not None:
                raise
            reasons[name] = str(error)
    table = pd.DataFrame(columns, pd.Index(list(labelled), name="model", tupleize_cols=False))
    table.attrs["not_applicable"] = reasons
    return table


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


def select_structure(model: Model, like: Fitted | None, candidates: Any, criterion: str) -> Outcome:
    """`like` lends its options to the candidates."""
    name = criterion_name(criterion, _FOR_STRUCTURES)
    labelled = _labelled_structures(_STRUCTURES if candidates is None else candidates)
    model.require_rows()
    rows, best, lowest = [], None, np.inf
    for label, structure in progress(labelled.items(), "Fitting structures"):
        row = {"structure": label, "n_params": np.nan, "value": np.nan}
        try:
            with warnings.catch_warnings():
                warnings.simplefilter("ignore")  # they are in the fit's notes
                fitted = _fit_structure(model, like, structure)
            if not fitted.fit.converged:
                raise FitError(f"It did not converge: {fitted.fit.trouble}.")
            evidence = Evidence.of(fitted)
            row["n_params"] = evidence.n_corr
            row["value"] = value = CRITERIA[name](evidence)
            note = " ".join(note.message for note in fitted.notes)
            if best is None or value < lowest:
                best, lowest = fitted, value
        except (*FAILURES, NotApplicableError) as error:
            note = str(error)
        rows.append(row | {"note": note})
    table = ranked(rows).reset_index(drop=True).astype({"n_params": "Int64"})
    assert best is not None
    for kept in best.notes:
        kept.warn()
    method = f"{name} over {len(rows)} working correlations. Each was fitted."
    terms: dict[str, list[str]] = {
        equation: [term.name for term in terms_in_order(best, equation) if term.factors]
        for equation in EQUATIONS
    }
    return Outcome(best, terms, table, name, "exhaustive", method)
