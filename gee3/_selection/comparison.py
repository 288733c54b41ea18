"""`compare`: criteria of fits that need not be nested."""

from collections.abc import Iterable, Mapping
from typing import Any

import pandas as pd
from statsmodels.tools.sm_exceptions import ConvergenceWarning

from gee3._errors import DataError, NotApplicableError, Note, show
from gee3._fitted.fitted import Fitted
from gee3._selection.criteria import CRITERIA, Evidence, criterion_names
from gee3._selection.rows import require_same_rows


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
