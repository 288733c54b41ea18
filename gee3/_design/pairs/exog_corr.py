"""The correlation's design when it comes as an array."""

from dataclasses import replace
from typing import Any

import numpy as np

from gee3._data.alignment import position_caveats
from gee3._data.columns import missing, plain, take
from gee3._design.clusters import Clusters, find_clusters
from gee3._design.pairs.binding import GivenDesign
from gee3._design.pairs.plan import CorrelationPlan
from gee3._design.regressions import array_design
from gee3._design.rows import Rows
from gee3._errors import Caveat, DataError


def _before_dropping(rows: Rows) -> tuple[Rows, Clusters, Any]:
    """The rows and clusters that `pairs` finds in the whole input, and which rows are used."""
    whole = {name: rows.whole[name] for name in ("groups", "time") if name in rows.whole}
    known = np.ones(len(whole["groups"]), dtype=bool)
    for is_missing in map(missing, whole.values()):
        if is_missing is not None:
            known &= ~is_missing
    places = known.nonzero()[0]
    arguments: dict[str, Any] = {name: take(values, places) for name, values in whole.items()}
    before = replace(rows, table=rows.table.take(places), arguments=arguments)
    return before, find_clusters(before), np.isin(places, rows.positions)


def _order_caveats(given: Any, by_pair: bool, rows: Rows, clusters: Clusters) -> list[Caveat]:
    if not by_pair:
        advice = "Put it in the order of the sorted clusters."
        return position_caveats("exog_corr", given, clusters.labels, "the clusters' labels", advice)
    if getattr(getattr(given, "index", None), "nlevels", 1) != 3:
        return []
    pairs, advice = clusters.pair_index(rows.index), "Put it in the order of gee3.pairs."
    return position_caveats("exog_corr", given, pairs, "the pairs' labels", advice)


def read_exog_corr(
    given: Any, plan: CorrelationPlan, rows: Rows, clusters: Clusters, caveats: list[Caveat]
) -> GivenDesign | None:
    """One column per pair, or per cluster under a named structure.

    The array may still have the pairs or clusters of rows that were dropped.
    """
    if given is None:
        return None
    values, by_pair = plain(given), plan.structure is None
    segments = clusters.layout.clusters
    wanted = int(segments.pair_counts.sum()) if by_pair else segments.n
    caveats += _order_caveats(given, by_pair, rows, clusters) if len(values) == wanted else []
    if len(values) != wanted:
        whole, before, used = _before_dropping(rows)
        caveats += _order_caveats(given, by_pair, whole, before)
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
