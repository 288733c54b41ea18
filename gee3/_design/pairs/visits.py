"""The distinct times of a data set, for the structures that are indexed by time."""

import numpy as np
import pandas as pd

from gee3._data.columns import are_periods, is_mostly_numbers, text_examples
from gee3._design.clusters import Clusters
from gee3._errors import DataError, show, show_some
from gee3._types import IntArray
from gee3.cov_struct import Fixed
from gee3.cov_struct._base import Grid, Structure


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
    if structure._indexed_by != "visits":
        return Grid()
    rows = first_rows_of_times(clusters)
    return Grid(tuple(clusters.times[rows].tolist()), tuple(clusters.time_labels(rows)))


def visit_numbers(grid: Grid, clusters: Clusters) -> IntArray:
    """Each stored row's place in the grid; zeros if the grid has no times."""
    if not grid.times:
        return np.broadcast_to(np.intp(0), clusters.times.shape)
    if clusters.time_is_text or are_periods(clusters.given_time):  # labels outlast their codes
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
