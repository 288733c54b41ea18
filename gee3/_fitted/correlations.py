"""The fitted correlations of pairs of rows: those that were fitted, and new ones."""

from contextlib import suppress
from typing import Any

import numpy as np
import pandas as pd

from gee3._data.table import as_frame
from gee3._design.pairs.new_pairs import (
    NewPairs,
    described_pairs,
    describes_pairs,
    lag_name,
    pairs_of_rows,
)
from gee3._engine.structures.cells import Cells, CorrelationFunction
from gee3._engine.structures.correlation import check_pair_count
from gee3._errors import DataError, show, show_some
from gee3._fitted.fitted import Fitted
from gee3._fitted.model import Model
from gee3._fitted.new_rows import new_rows
from gee3._fitted.pair_variables import named_helper


def _fitted_pairs(model: Model) -> NewPairs:
    model.require("fitted_pairs")
    design = model.design
    assert design.correlation
    check_pair_count(design.layout.clusters, design.max_pairs)
    index = model.clusters.pair_index(model.index) if model.specification.labelled else None
    return NewPairs(
        design.correlation.function, *design.correlation.pair_cells(design.layout), index
    )


def _require_design(model: Model, exog: Any) -> None:
    """The user built the design of the pairs, so it cannot be built from new rows of data."""
    specification, columns = model.specification, set(map(str, getattr(exog, "columns", ())))
    names, mean = specification.names["corr"], specification.codings.get("mean")
    of_data = {specification.given["groups"], *(mean.variables if mean else ())}
    if columns and not set(names) <= columns and (columns & of_data or len(columns) != len(names)):
        argument = "zcor" if model.front_end == "geepack" else "exog_corr"
        raise DataError(
            f"The correlation's design was given as {argument}, so it cannot be built from rows of "
            f"data. Pass rows of {argument}, with its columns {show_some(names, 6)}, or nothing "
            "for the pairs that were fitted."
        )


def _usual_spelling(column: Any) -> Any:
    """A helper's column may be spelt with any spaces and quotes, as in a formula."""
    with suppress(DataError):
        if named := named_helper(column):
            return named[0]
    return column


def new_pairs(model: Model, exog: Any, groups: Any, time: Any, pair_data: Any) -> NewPairs:
    """The pairs to predict for: the fitted ones, those of new rows, or one for each row."""
    if exog is None:
        if not (groups is None and time is None and pair_data is None):
            raise DataError("groups, time and pair_data describe new rows, so pass the rows too.")
        return _fitted_pairs(model)
    specification = model.specification
    plan, given = specification.plan, specification.given
    if "exog_corr" in given:
        _require_design(model, exog)
        rows = new_rows(model, "corr", exog, transform=False)
        design = rows.predictor.jacobian(np.zeros(len(specification.names["corr"])))
        return NewPairs(CorrelationFunction(plan.link), Cells(design), None, rows.index)
    frame = as_frame(exog, "exog").rename(columns=_usual_spelling)
    if groups is None and given["groups"] in frame:
        groups = given["groups"]
    lag = lag_name(plan, given.get("time"))
    if groups is None and describes_pairs(plan, frame, lag):
        return described_pairs(plan, frame, lag)
    if groups is None and any(str(name).startswith("lag(") for name in frame):
        wanted = [*([lag] if lag else []), *(plan.coding.variables if plan.coding else ())]
        raise DataError(
            f"A frame of lags needs the columns {show_some(wanted, 12)}."
            if wanted
            else "A frame of lags needs a corr_formula, or a structure that the lag decides. Give "
            "the times of one cluster's rows, or use working_correlation()."
        )
    if time is None and "time" in given:
        if given["time"] in frame:
            time = given["time"]
        elif plan.structure and plan.structure._indexed_by:
            column = f"the column {show(given['time'])}" if given["time"] else "time="
            ranks = " geeglm takes the ranks of waves as times." * (model.front_end == "geepack")
            raise DataError(f"The correlation depends on time, so new rows need {column}.{ranks}")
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
    limit = model.given.max_pairs if model.given else specification.max_pairs
    return pairs_of_rows(
        plan, len(specification.names["corr"]), frame, groups, time, limit, pair_data
    )


def predict_correlations(fitted: Fitted, exog: Any, groups: Any, time: Any, pair_data: Any) -> Any:
    pairs, specification = (
        new_pairs(fitted.model, exog, groups, time, pair_data),
        fitted.specification,
    )
    rho = pairs.value(fitted.fit.params("corr"))
    is_design = exog is not None and "exog_corr" in specification.given
    name = None if is_design else specification.plan.measure
    return rho if pairs.index is None else pd.Series(rho, pairs.index, name=name)


def fitted_correlations(fitted: Fitted) -> Any:
    return predict_correlations(fitted, None, None, None, None)
