"""`compare` and `select_structure`: criteria of fits that need not be nested."""

import warnings
from collections.abc import Iterable, Mapping
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from statsmodels.genmod.cov_struct import CovStruct
from statsmodels.tools.sm_exceptions import ConvergenceWarning

from gee3._errors import DataError, FitError, NotApplicableError, Note, show
from gee3._progress import progress
from gee3._selection.candidates import FAILURES
from gee3._selection.criteria import CRITERIA, Evidence, criterion_name, criterion_names
from gee3._selection.result import Selection, ranked
from gee3._selection.rows import as_fit, model_of, require_fit, require_same_rows
from gee3._selection.space import CORRELATION_ARGUMENTS, terms_in_order
from gee3._types import EQUATIONS

if TYPE_CHECKING:
    from gee3._statsmodels.model import GEE3
    from gee3._statsmodels.results import GEE3Results

_STRUCTURES = ("independence", "exchangeable", "ar1", "toeplitz", "unstructured")
# QICu ignores the structure, and LIC needs one model that contains all the others.
_FOR_STRUCTURES = [name for name in CRITERIA if name not in ("QICu", "LIC")]


def _labelled_fits(fits: Any) -> dict[Any, "GEE3Results"]:
    if not isinstance(fits, Iterable) or isinstance(fits, str):
        raise TypeError(f"fits must be a dict or a list of fits, not a {type(fits).__name__}.")
    labelled = dict(fits if isinstance(fits, Mapping) else enumerate(fits))
    if not labelled:
        raise ValueError("fits is empty.")
    for label, results in labelled.items():
        require_fit(results, f"fits[{show(label)}]")
    first_label, first = next(iter(labelled.items()))
    for label, results in labelled.items():
        try:
            require_same_rows(model_of(first), model_of(results))
        except DataError as error:
            raise DataError(f"Fits {show(first_label)} and {show(label)}: {error}") from None
        if not results._fit.converged:
            message = f"Fit {show(label)} did not converge, so its criteria are not reliable."
            Note(message, ConvergenceWarning).warn()
    return labelled


def compare(
    fits: "Mapping[Any, GEE3Results] | Iterable[GEE3Results]",
    names: str | Iterable[str] | None = None,
    saturated_term: bool = True,
) -> pd.DataFrame:
    """Criteria of several fits of the same rows, side by side. Smaller is better for each.

    The largest fit is the one with the most mean coefficients, and among those the most
    coefficients in all. Its scale serves every QIC, QICu, CIC and QICm2, and LIC is measured
    against it.

    Parameters
    ----------
    fits : dict or list of GEE3Results
    names : str or list of str, optional
        As in ``GEE3Results.criteria``. By default, the usual criteria that apply to every fit:
        LIC only if all are nested in the largest, and the QIC family only if all have the same
        variance function.
    saturated_term : bool
        As in ``GEE3Results.qic``.

    Returns
    -------
    pandas.DataFrame
        A row for each fit, in the order given. Its ``attrs["not_applicable"]`` says why each
        missing criterion was left out.

    Raises
    ------
    DataError
        If the fits differ in their rows, responses, clusters or weights.
    """
    labelled = _labelled_fits(fits)
    largest = max(
        labelled.values(),
        key=lambda results: (results._fit.bases["mean"].size, Evidence.of(results).n_params),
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


def _fit_structure(model: "GEE3", like: "GEE3Results | None", structure: Any) -> "GEE3Results":
    changes: dict[str, Any] = dict.fromkeys(CORRELATION_ARGUMENTS)
    if isinstance(structure, str) and "~" in structure:
        changes["corr_formula"] = structure
        del changes["pair_data"]
    else:
        changes["cov_struct"] = structure
    if not isinstance(structure, CovStruct):
        changes |= {"dep_data": None, "update_dep": True}
        if model._design.settings.estimator == "statsmodels":  # it too estimates by moments
            changes["estimator"] = "moments"
    other = model._same_rows(**changes)
    return like._refit(other) if like else other.fit()


def select_structure(
    model: "GEE3 | GEE3Results", candidates: Any = None, criterion: str = "cic"
) -> Selection:
    """Choose a working correlation, with the mean and scale models held as they are.

    Parameters
    ----------
    model : GEE3 or GEE3Results
        Each candidate replaces its ``cov_struct`` and ``corr_formula``, on the same rows. A fit
        lends its options, such as a fixed scale, to the candidates.
    candidates : list or dict, optional
        Structures, their names, or correlation formulas such as ``"~ lag(visit)"``. By default
        independence, exchangeable, AR(1), Toeplitz and unstructured.
    criterion : str
        "cic", "qic", "qicm2", "ghyc", "pac", "rjc", "agpc", "sgpc", "eaic" or "ebic". Each
        candidate is judged under its own scale.

    Returns
    -------
    Selection
        A candidate that fails, or to which the criterion does not apply, has the reason in the
        table's ``note``.
    """
    name = criterion_name(criterion, _FOR_STRUCTURES)
    labelled = _labelled_structures(_STRUCTURES if candidates is None else candidates)
    like = None if hasattr(model, "_same_rows") else as_fit(model)
    base: Any = model_of(like) if like else model
    rows, best, lowest = [], None, np.inf
    for label, structure in progress(labelled.items(), "Fitting structures"):
        row = {"structure": label, "n_params": np.nan, "value": np.nan}
        try:
            with warnings.catch_warnings():
                warnings.simplefilter("ignore")  # they are in the fit's notes
                results = _fit_structure(base, like, structure)
            if not results._fit.converged:
                raise FitError(f"It did not converge: {results._fit.trouble}.")
            evidence = Evidence.of(results)
            row["n_params"] = evidence.n_corr
            row["value"] = value = CRITERIA[name](evidence)
            note = " ".join(note.message for note in results._notes)
            if best is None or value < lowest:
                best, lowest = results, value
        except (*FAILURES, NotApplicableError) as error:
            note = str(error)
        rows.append(row | {"note": note})
    table = ranked(rows).reset_index(drop=True).astype({"n_params": "Int64"})
    assert best is not None
    for kept in best._notes:
        kept.warn()
    method = f"{name} over {len(rows)} working correlations. Each was fitted."
    terms: dict[str, list[str]] = {
        equation: [term.name for term in terms_in_order(best, equation) if term.factors]
        for equation in EQUATIONS
    }
    return Selection(best, terms, table, name, "exhaustive", method)
