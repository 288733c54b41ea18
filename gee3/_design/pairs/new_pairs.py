"""A fitted correlation model on new rows."""

from typing import Any

import numpy as np
import pandas as pd

from gee3._data.columns import missing
from gee3._data.table import Table, as_frame
from gee3._design.clusters import find_clusters
from gee3._design.pairs.binding import Binding
from gee3._design.pairs.plan import CorrelationPlan
from gee3._design.rows import gather
from gee3._engine.equations.correlation import check_pair_count
from gee3._engine.equations.response import inverse_link
from gee3._errors import DataError, Note, show, show_some
from gee3._formula.expressions import column_code, warn_across_rows
from gee3._types import FloatArray
from gee3.cov_struct import Nested


def correlate_pairs(
    plan: CorrelationPlan,
    params: FloatArray,
    frame: pd.DataFrame,
    groups: Any,
    time: Any,
    max_pairs: float,
    pair_data: Any = None,
) -> pd.Series:
    """The correlation of every pair of rows in a cluster, indexed as by ``gee3.pairs``."""
    notes: list[Note] = []
    rows = gather(Table(frame), {"groups": groups, "time": time}, plan.inputs.values(), notes)
    for note in notes:
        note.warn()
    warn_across_rows([*plan.inputs.values(), *plan.outer.values()])
    clusters = find_clusters(rows)
    check_pair_count(clusters.layout.clusters, max_pairs)
    index = clusters.pair_index(rows.index)
    rho = np.zeros(len(index))
    if len(index):
        pair_frame = None if pair_data is None else as_frame(pair_data, "pair_data")
        correlation = Binding(plan, rows, clusters, max_pairs, pair_frame).correlation()
        rho = correlation.of_pairs(clusters.layout, params) if correlation else rho
    return pd.Series(rho, index, name=plan.measure)


def _shared_levels(structure: Nested) -> list[str]:
    return [f"same({column_code(name)})" for name in structure.columns]


def _nested_design(structure: Nested, frame: pd.DataFrame) -> FloatArray:
    """(coefficients, pairs), from columns that say which groups each pair shares."""
    names = _shared_levels(structure)
    if not all(name in frame and frame[name].isin([0, 1, False, True]).all() for name in names):
        raise DataError(
            f"A frame of pairs for {structure!r} needs the columns {show_some(names, len(names))}, "
            "each of 0 and 1."
        )
    design = np.vstack([np.ones(len(frame)), frame[names].to_numpy(float).T])
    if (np.diff(design, axis=0) > 0).any():
        raise DataError(f"Under {structure!r}, rows that share a group share those outside it.")
    return design


def describes_pairs(plan: CorrelationPlan, frame: pd.DataFrame) -> bool:
    """Whether a frame has the formula's own columns, such as ``"lag(t)"``, with a pair per row."""
    if isinstance(plan.structure, Nested):
        return any(name in frame for name in _shared_levels(plan.structure)) and not all(
            name in frame for name in plan.structure.columns
        )
    return plan.coding is not None and all(name in frame for name in plan.coding.variables)


def correlate_described(
    plan: CorrelationPlan, params: FloatArray, frame: pd.DataFrame
) -> pd.Series:
    """The correlation at each row of such a frame; under AR(1), at a lag of 1."""
    if isinstance(plan.structure, Nested):
        rho = inverse_link(plan.link, params @ _nested_design(plan.structure, frame))[0]
        return pd.Series(rho, frame.index, name=plan.measure)
    assert plan.coding
    spans = frame.select_dtypes("timedelta")
    frame = frame.assign(**{name: spans[name] / pd.Timedelta(days=1) for name in spans})
    table = Table(frame)
    for name in plan.coding.variables:
        if missing(table.column(name)) is not None:
            raise DataError(f"Column {show(name)} of the new data has missing values.")
    rho = inverse_link(plan.link, params @ plan.coding.matrix(frame))[0]
    return pd.Series(rho, frame.index, name=plan.measure)
