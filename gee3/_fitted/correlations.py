"""The fitted correlations of pairs of rows: those that were fitted, and new ones."""

from typing import Any

import numpy as np
import pandas as pd

from gee3._data.table import as_frame
from gee3._design.pairs.new_pairs import correlate_described, correlate_pairs, describes_pairs
from gee3._engine.equations.correlation import MAX_PAIRS, check_pair_count
from gee3._engine.equations.response import inverse_link
from gee3._errors import DataError, show, show_some
from gee3._fitted.fitted import Fitted
from gee3._fitted.model import Model
from gee3._fitted.new_rows import new_rows


def fitted_correlations(fitted: Fitted) -> Any:
    model = fitted.model
    design = model.design
    assert design.correlation
    check_pair_count(design.layout.clusters, design.max_pairs)
    rho = design.correlation.of_pairs(design.layout, fitted.fit.params("corr"))
    if not model.outline.labelled:
        return rho
    return pd.Series(rho, model.clusters.pair_index(model.index), name=model.outline.plan.measure)


def _require_design(model: Model, exog: Any) -> None:
    """The user built the design of the pairs, so it cannot be built from new rows of data."""
    outline, columns = model.outline, set(map(str, getattr(exog, "columns", ())))
    names, mean = outline.names["corr"], outline.codings.get("mean")
    of_data = {outline.given["groups"], *(mean.variables if mean else ())}
    if columns and not set(names) <= columns and (columns & of_data or len(columns) != len(names)):
        argument = "zcor" if model.dialect == "geepack" else "exog_corr"
        raise DataError(
            f"The correlation's design was given as {argument}, so it cannot be built from rows of "
            f"data. Pass rows of {argument}, with its columns {show_some(names, 6)}, or nothing "
            "for the pairs that were fitted."
        )


def predict_correlations(fitted: Fitted, exog: Any, groups: Any, time: Any, pair_data: Any) -> Any:
    if exog is None:
        return fitted_correlations(fitted)
    model, params = fitted.model, fitted.fit.params("corr")
    outline = model.outline
    plan, given = outline.plan, outline.given
    if "exog_corr" in given:
        _require_design(model, exog)
        rows = new_rows(model, "corr", exog, transform=False)
        return rows.label(inverse_link(plan.link, rows.value(params))[0])
    frame = as_frame(exog, "exog")
    if groups is None and given["groups"] in frame:
        groups = given["groups"]
    if groups is None and describes_pairs(plan, frame):
        return correlate_described(plan, params, frame)
    if groups is None and any(str(name).startswith("lag(") for name in frame):
        raise DataError(
            "A frame of lags needs a corr_formula, and all its columns. For a named structure, "
            "give the times of one cluster's rows, or use working_correlation()."
        )
    if time is None and "time" in given:
        if given["time"] in frame:
            time = given["time"]
        elif plan.structure and plan.structure._indexed_by:
            column = f"the column {show(given['time'])}" if given["time"] else "time="
            raise DataError(f"The correlation depends on time, so new rows need {column}.")
    if groups is None and any(
        name in frame and frame[name].nunique() > 1 for name in plan.cluster_columns
    ):
        raise DataError(
            "The new rows have no column of groups, so they form one cluster, but a "
            "cluster-level column varies among them. Add the column, or pass groups=."
        )
    groups = np.zeros(len(frame), dtype=int) if groups is None else groups
    if pair_data is None and plan.pair_columns and frame.equals(model.arguments.data):
        pair_data = model.arguments.pair_data
    limit = model.given.max_pairs if model.given else MAX_PAIRS
    return correlate_pairs(plan, params, frame, groups, time, limit, pair_data)
