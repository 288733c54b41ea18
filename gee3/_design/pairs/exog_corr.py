"""The correlation's design when it comes as an array."""

from dataclasses import replace
from typing import Any

import numpy as np

from gee3._data.columns import missing, plain, take
from gee3._design.clusters import Clusters, find_clusters
from gee3._design.pairs.binding import GivenDesign
from gee3._design.pairs.plan import CorrelationPlan
from gee3._design.regressions import array_design
from gee3._design.rows import Rows
from gee3._errors import DataError


def _before_dropping(rows: Rows) -> tuple[Clusters, Any]:
    """The clusters that `pairs` finds in the whole input, and which of their rows are used."""
    whole = {name: rows.whole[name] for name in ("groups", "time") if name in rows.whole}
    known = np.ones(len(whole["groups"]), dtype=bool)
    for gaps in map(missing, whole.values()):
        if gaps is not None:
            known &= ~gaps
    places = known.nonzero()[0]
    arguments: dict[str, Any] = {name: take(values, places) for name, values in whole.items()}
    clusters = find_clusters(replace(rows, table=rows.table.take(places), arguments=arguments))
    return clusters, np.isin(places, rows.positions)


def read_exog_corr(
    given: Any, plan: CorrelationPlan, rows: Rows, clusters: Clusters
) -> GivenDesign | None:
    """One column per pair, or per cluster under a named structure.

    The array may still have the pairs or clusters of rows that were dropped.
    """
    if given is None:
        return None
    values, by_pair = plain(given), plan.structure is None
    segments = clusters.layout.clusters
    wanted = int(segments.pair_counts.sum()) if by_pair else segments.n
    if len(values) != wanted:
        before, used = _before_dropping(rows)
        if by_pair and len(values) == before.layout.clusters.pair_counts.sum():
            first, second = before.layout.pairs()
            values = values[used[first] & used[second]]
        elif not by_pair and len(values) == len(before.labels):
            values = values[before.labels.isin(clusters.labels)]
        else:
            unit = "pair of gee3.pairs(groups, time)" if by_pair else "cluster, in sorted order"
            raise DataError(
                f"exog_corr has {len(values)} rows, but needs {wanted}: one for each {unit}."
            )
    return array_design(given, values, "correlation", None, plan.kept_columns)
