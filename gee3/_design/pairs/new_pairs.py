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
from gee3._engine.equations.correlation import MAX_PAIRS, check_pair_count
from gee3._engine.equations.response import inverse_link
from gee3._errors import DataError, Note, show
from gee3._formula.expressions import warn_across_rows
from gee3._types import FloatArray


def correlate_pairs(
    plan: CorrelationPlan,
    params: FloatArray,
    frame: pd.DataFrame,
    groups: Any,
    time: Any,
    pair_data: Any = None,
    max_pairs: float = MAX_PAIRS,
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
    return pd.Series(rho, index, name="correlation")


def describes_pairs(plan: CorrelationPlan, frame: pd.DataFrame) -> bool:
    """Whether a frame has the formula's own columns, such as ``"lag(t)"``, with a pair per row."""
    return plan.coding is not None and all(name in frame for name in plan.coding.variables)


def correlate_described(
    plan: CorrelationPlan, params: FloatArray, frame: pd.DataFrame
) -> pd.Series:
    """The correlation at each row of such a frame; under AR(1), at a lag of 1."""
    assert plan.coding
    spans = frame.select_dtypes("timedelta")
    frame = frame.assign(**{name: spans[name] / pd.Timedelta(days=1) for name in spans})
    table = Table(frame)
    for name in plan.coding.variables:
        if missing(table.column(name)) is not None:
            raise DataError(f"Column {show(name)} of the new data has missing values.")
    rho = inverse_link(plan.link, params @ plan.coding.matrix(frame))[0]
    return pd.Series(rho, frame.index, name="correlation")
