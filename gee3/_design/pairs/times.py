"""The structures that are indexed by time: the distinct times, and series too long to list."""

from dataclasses import replace

import numpy as np
import pandas as pd
from statsmodels.genmod.families.links import Identity

from gee3._data.columns import are_periods, is_mostly_numbers, text_examples
from gee3._design.clusters import Clusters
from gee3._design.pairs.patterns import Patterns
from gee3._design.pairs.plan import CorrelationPlan
from gee3._engine.algebra.segments import Segments
from gee3._engine.equations.design import Settings
from gee3._engine.responses.response import variance_power
from gee3._engine.structures.cells import AR1Function, Cells
from gee3._engine.structures.correlation import Correlation
from gee3._engine.structures.series import LongSeries
from gee3._errors import Caveat, DataError, show, show_some
from gee3._types import FloatArray, IntArray
from gee3.cov_struct import Autoregressive, Fixed, Stationary
from gee3.cov_struct._base import Grid, Structure, TimedPairs, lags_between


def require_usable_time(structure: Structure, clusters: Clusters) -> None:
    """Text has no distances, and numbers read as text sort wrongly."""
    time = clusters.given_time
    if clusters.time_is_text and (structure._needs_distances or is_mostly_numbers(time)):
        raise DataError(
            f"{structure!r} needs numbers or dates as `time`, but it holds text such as "
            f"{text_examples(time)}. Convert it, for example with pandas.to_numeric or to_datetime."
        )
    if isinstance(structure, Fixed):
        require_ordered_time(clusters, "A Fixed matrix")


def require_ordered_time(clusters: Clusters, what: str) -> None:
    """Plain text sorts by the alphabet, which puts "week 10" before "week 2"."""
    time = clusters.given_time
    if clusters.time_is_text and not getattr(time, "ordered", False):
        raise DataError(
            f"{what} follows the order of `time`, and text such as {text_examples(time)} has "
            "none. Use numbers, dates or an ordered Categorical."
        )


def first_rows_of_times(clusters: Clusters) -> IntArray:
    """One stored row for each distinct time, in the order of the times."""
    rows = (~pd.Index(clusters.times).duplicated()).nonzero()[0]
    return rows[clusters.times[rows].argsort()]


def learn_grid(structure: Structure, clusters: Clusters) -> Grid:
    """The distinct times, for a structure that is indexed by visits."""
    if structure._indexed_by != "visits":
        return Grid()
    rows = first_rows_of_times(clusters)
    return Grid(tuple(clusters.times[rows].tolist()), tuple(clusters.time_labels(rows)))


def with_times_that_never_meet(grid: Grid, first: IntArray, second: IntArray) -> Grid:
    """Record the pairs of times that no cluster has, given the places of the pairs that occur.

    If most pairs are absent, `time` is probably not a schedule of visits. Nothing is recorded then,
    and the fit is refused.
    """
    size = len(grid.times)
    if 2 * len(first) < size * (size - 1) // 2:
        return grid
    absent = np.triu(np.ones((size, size), dtype=bool), 1)
    absent[first, second] = False
    if 2 * absent.sum() > size * (size - 1) // 2:
        return grid
    return grid._replace(absent=tuple(map(tuple, np.argwhere(absent).tolist())))


def absent_pair_caveats(plan: CorrelationPlan) -> list[Caveat]:
    if not (plan.grid and plan.grid.absent):
        return []
    labels = plan.grid.labels
    names = [f"pair[{labels[first]}, {labels[second]}]" for first, second in plan.grid.absent]
    return [
        Caveat(
            f"No cluster has both times of {show_some(names)}, so the unstructured model leaves "
            "out what it cannot estimate. No cluster's matrix needs it. Where a matrix or a "
            "prediction covers such times, their correlation shows as 0."
        )
    ]


def visit_numbers(grid: Grid, clusters: Clusters) -> IntArray:
    """Each stored row's place in the grid; zeros if the grid has no times."""
    if not grid.times:
        return np.broadcast_to(np.intp(0), clusters.times.shape)
    if clusters.time_is_text or are_periods(clusters.given_time):  # their codes vary with the data
        places = pd.Index(grid.labels).get_indexer(np.asarray(clusters.given_time))
    else:
        places = pd.Index(grid.times).get_indexer(clusters.times)
    if (places < 0).any():
        unknown = clusters.time_labels((places < 0).nonzero()[0][:1])[0]
        raise DataError(
            f"The model has no correlation for time {show(unknown)}. Its times are "
            f"{show_some(grid.labels, 8)}."
        )
    return places


# Up to this size, a matrix that the clusters share is as quick as sums along their rows.
_LONGEST_LISTED = 128
_LISTED_PER_ROW = 4


def band_width(structure: Structure, settings: Settings, clusters: Segments) -> int:
    """How many rows apart two rows can be and still decide R; 0 if a fit needs all the pairs."""
    needs_all = settings.corr_working or settings.odds_ratios or settings.categories
    if needs_all or clusters.largest < 2:
        return 0
    if isinstance(structure, Autoregressive) and structure.order == 1:
        return int(variance_power(settings.corr_varfunc) == 0 or structure.rho is not None)
    if isinstance(structure, Stationary) and not settings.is_gaussian:
        width = structure.max_lag or clusters.largest
        return width if 2 * width < clusters.largest else 0
    return 0


def too_long_to_list(clusters: Segments, max_pairs: float) -> bool:
    return clusters.largest > _LONGEST_LISTED or clusters.pair_counts.sum() > max_pairs


def shares_little(patterns: Patterns) -> bool:
    """Whether the distinct sets of visits have many pairs beside the rows."""
    clusters = patterns.layout.clusters
    return clusters.pair_counts[patterns.examples].sum() > _LISTED_PER_ROW * clusters.total


def series_correlation(
    plan: CorrelationPlan,
    clusters: Clusters,
    width: int,
    covariates: tuple[list[str], FloatArray, IntArray] | None,
    max_pairs: float,
) -> Correlation:
    """The model as `LongSeries`.

    `covariates` are a cluster-level formula's names and design, and each cluster's column.
    """
    layout, segments, structure = clusters.layout, clusters.layout.clusters, plan.structure
    assert structure
    times = layout.sort(clusters.times)
    elapsed = lags_between(segments.spread(times[segments.starts]), times)
    series = LongSeries(layout.unsort(elapsed), width, is_ar1=isinstance(structure, Autoregressive))
    # The structure is shown a single lag, from which it names its parameters. The lag is one that
    # is not whole if there is any, so that a structure that needs whole lags can refuse.
    lags, visits = np.ones(1, dtype=np.intp), np.zeros(1, dtype=np.intp)
    if elapsed.dtype.kind == "f":
        lags = elapsed[[(elapsed != elapsed.round()).argmax()]]
    pairs = TimedPairs(lags, visits, visits, Grid(), plan.by_moments)
    names, function, cells, _ = plan.describe(pairs)
    if not isinstance(structure, Autoregressive):
        series = replace(series, lifts=segments.pair_counts.sum() <= max_pairs)
        return Correlation(names, function, cells, series)
    if structure.rho is not None:
        function, cells = AR1Function(Identity()), Cells.fixed(np.atleast_1d(structure.rho))
    elif covariates:
        names, design, column = covariates
        cells, series = Cells(design), replace(series, cell=column)
    else:
        cells = Cells.indicators(1)
    cells = replace(cells, lag=np.ones(cells.n))
    return Correlation(names, function, cells, series, regression=bool(covariates))
