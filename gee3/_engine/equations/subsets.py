"""A design without some of its rows."""

from dataclasses import replace

import numpy as np

from gee3._engine.algebra.layout import Layout
from gee3._engine.algebra.segments import Segments
from gee3._engine.equations.correlation import PairTable
from gee3._engine.equations.design import Design
from gee3._types import BoolArray, IntArray


def keep_rows(design: Design, kept: BoolArray) -> tuple[Design, IntArray]:
    """The design of the stored rows that are `kept`, and the clusters that still have some.

    The remaining pairs keep their lags and covariates.
    """
    counts = design.layout.clusters.sum(design.layout.sort(kept).astype(float)).astype(np.intp)
    clusters = np.flatnonzero(counts)
    design = design.take(clusters)
    layout, correlation, rows = design.layout, design.correlation, design.layout.rows()
    remaining = Segments(counts[clusters])
    if correlation and isinstance(correlation.pairing, PairTable):
        first, second = layout.pairs()
        cells = correlation.pairing.pair_cells(layout)[kept[first] & kept[second]]
        correlation = replace(correlation, pairing=PairTable.of_all_pairs(remaining, cells))
    layout = Layout(remaining, rows[kept[rows]])
    return replace(design, layout=layout, correlation=correlation), clusters
