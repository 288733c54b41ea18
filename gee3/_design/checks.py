"""The checks that need all clusters at once. They read totals, which Dask's partitions add up."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from gee3._design.clusters import Clusters
from gee3._design.pairs.plan import CorrelationPlan
from gee3._errors import Caveat, DataError, show, show_some
from gee3.cov_struct import Autoregressive, Fixed

_FEW_UNIT_LAGS = 0.25


def _order_by_moments(plan: CorrelationPlan) -> int:
    """The order of an autoregression that is estimated by moments; else 0."""
    structure = plan.structure
    if isinstance(structure, Autoregressive) and structure.rho is None and plan.by_moments:
        return structure.order
    return 0


class Tally(NamedTuple):
    """The totals that the checks read. Those of time serve only an autoregression by moments.

    label : the cluster's label, if there is only one.
    neighbours : pairs of rows that follow each other; `unit_lags` of them are 1 apart in time.
    """

    clusters: int
    label: Any
    earliest: float = 0.0
    latest: float = 0.0
    neighbours: int = 0
    unit_lags: int = 0

    @classmethod
    def of(cls, clusters: Clusters, plan: CorrelationPlan) -> "Tally":
        labels = clusters.labels
        label = labels[0] if len(labels) == 1 else None
        if not _order_by_moments(plan):
            return cls(len(labels), label)
        times, lags = clusters.times, clusters.lags()
        unit_lags = int(np.isclose(lags, 1).sum())
        return cls(len(labels), label, times.min(), times.max(), len(lags), unit_lags)

    @classmethod
    def total(cls, parts: Sequence["Tally"]) -> "Tally":
        clusters, labels, earliest, latest, neighbours, unit_lags = zip(*parts, strict=True)
        span = min(earliest), max(latest)
        return cls(sum(clusters), labels[0], *span, sum(neighbours), sum(unit_lags))


def require_several_clusters(tally: Tally, what: str) -> None:
    if tally.clusters == 1:
        raise DataError(
            f"{what} has the single cluster {show(tally.label)}. Standard errors come from the "
            "variation between clusters, so there must be several."
        )


def check_lags(tally: Tally, plan: CorrelationPlan, caveats: list[Caveat]) -> CorrelationPlan:
    """By moments, an autoregression needs neighbours 1 apart, and a lag for each parameter."""
    order, longest = _order_by_moments(plan), int(tally.latest - tally.earliest)
    if 1 <= longest < order:
        caveats.append(
            Caveat(f"The longest lag is {longest}, so the autoregression was cut to that order.")
        )
        plan = replace(plan, structure=Autoregressive(longest))
    if 0 < tally.unit_lags < _FEW_UNIT_LAGS * tally.neighbours:
        caveats.append(
            Caveat(
                "By moments, the first autocorrelation comes from rows that are 1 apart in `time`: "
                f"only {tally.unit_lags} of {tally.neighbours} neighbours. Use visit numbers, or "
                "estimator='equations'."
            )
        )
    return plan


def fixed_caveats(plan: CorrelationPlan) -> list[Caveat]:
    """A warning if a Fixed matrix is labelled with the times, in another order than theirs."""
    if not (isinstance(plan.structure, Fixed) and plan.grid):
        return []
    labels, times = plan.structure._labels, tuple(map(str, plan.grid.labels))
    if not set(times) <= set(labels) or labels[: len(times)] == times:
        return []
    return [
        Caveat(
            f"The Fixed matrix has the times in another order ({show_some(labels)}), and was "
            f"matched by position to {show_some(times)}. Put its rows and columns in that order."
        )
    ]
