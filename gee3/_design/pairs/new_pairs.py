"""A fitted correlation model on new rows."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from gee3._data.columns import as_float, missing
from gee3._data.table import Table, as_frame
from gee3._design.clusters import find_clusters
from gee3._design.pairs.binding import Binding
from gee3._design.pairs.plan import CorrelationPlan
from gee3._design.rows import gather
from gee3._engine.structures.cells import Cells, CorrelationFunction
from gee3._engine.structures.correlation import check_pair_count
from gee3._errors import Caveat, DataError, show, show_some
from gee3._formula.expressions import column_code, warn_across_rows
from gee3._types import FloatArray, IntArray
from gee3.cov_struct import Nested
from gee3.cov_struct._base import Grid, TimedPairs, lags_between


@dataclass(frozen=True)
class NewPairs:
    """Pairs whose correlations are to be predicted.

    `cell` gives each pair's cell, and is None if each has its own. `index` has their labels.
    """

    function: CorrelationFunction
    cells: Cells
    cell: IntArray | None
    index: pd.Index | None

    def value(self, params: FloatArray) -> FloatArray:
        rho = self.function.evaluate(self.cells, params)[0]
        return rho if self.cell is None else rho[self.cell]


def pairs_of_rows(
    plan: CorrelationPlan,
    n_params: int,
    frame: pd.DataFrame,
    groups: Any,
    time: Any,
    max_pairs: float,
    pair_data: Any = None,
) -> NewPairs:
    """Every pair of rows in a cluster, indexed as by ``gee3.pairs``."""
    caveats: list[Caveat] = []
    rows = gather(Table(frame), {"groups": groups, "time": time}, plan.inputs.values(), caveats)
    for caveat in caveats:
        caveat.warn()
    warn_across_rows([*plan.inputs.values(), *plan.outer.values()])
    clusters = find_clusters(rows)
    check_pair_count(clusters.layout.clusters, max_pairs)
    index = clusters.pair_index(rows.index)
    if len(index):
        pair_frame = None if pair_data is None else as_frame(pair_data, "pair_data")
        correlation = Binding(plan, rows, clusters, max_pairs, pair_frame).correlation()
        if correlation:
            return NewPairs(correlation.function, *correlation.pair_cells(clusters.layout), index)
    unrelated = Cells(np.zeros((n_params, 1)), known=np.zeros(1))
    return NewPairs(
        CorrelationFunction(plan.link), unrelated, np.zeros(len(index), dtype=np.intp), index
    )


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


def lag_name(plan: CorrelationPlan, time: str | None) -> str | None:
    """What a frame of pairs calls the lag, under a structure that the lag decides."""
    if plan.structure is None or plan.structure._indexed_by != "lags":
        return None
    return "lag" if time is None else f"lag({column_code(time)})"


def describes_pairs(plan: CorrelationPlan, frame: pd.DataFrame, lag: str | None) -> bool:
    """Whether a frame has the formula's own columns, such as ``"lag(t)"``, with a pair per row."""
    if isinstance(plan.structure, Nested):
        return any(name in frame for name in _shared_levels(plan.structure)) and not all(
            name in frame for name in plan.structure.columns
        )
    if plan.coding is None:
        return lag is not None and lag in frame
    return all(name in frame for name in plan.coding.variables)


def _at_lags(plan: CorrelationPlan, frame: pd.DataFrame, name: str) -> NewPairs:
    lags = as_float(Table(frame).column(name), f"Column {show(name)}")
    if not (usable := np.isfinite(lags) & (lags > 0)).all():
        raise DataError(f"Column {show(name)} must be above 0, but holds {show(lags[~usable][0])}.")
    visits = np.zeros(len(lags), dtype=np.intp)
    lags = lags_between(0 * lags, lags)
    pairs = TimedPairs(lags, visits, visits, plan.grid or Grid(), plan.by_moments)
    _, curve, cells, cell = plan.describe(pairs)
    if plan.coding:
        cells, cell = Cells(plan.coding.matrix(frame), lags.astype(float)), None
    return NewPairs(curve, cells, cell, frame.index)


def described_pairs(plan: CorrelationPlan, frame: pd.DataFrame, lag: str | None) -> NewPairs:
    """A pair for each row of such a frame. Under AR(1), one without a lag is at a lag of 1."""
    if isinstance(plan.structure, Nested):
        design = _nested_design(plan.structure, frame)
        return NewPairs(CorrelationFunction(plan.link), Cells(design), None, frame.index)
    spans = frame.select_dtypes("timedelta")
    frame = frame.assign(**{name: spans[name] / pd.Timedelta(days=1) for name in spans})
    table, variables = Table(frame), plan.coding.variables if plan.coding else ()
    for name in variables:
        if missing(table.column(name)) is not None:
            raise DataError(f"Column {show(name)} of the new data has missing values.")
    if lag is not None and lag in frame and lag not in variables:
        return _at_lags(plan, frame, lag)
    design = plan.coding.matrix(frame) if plan.coding else np.ones((1, len(frame)))
    return NewPairs(CorrelationFunction(plan.link), Cells(design), None, frame.index)
