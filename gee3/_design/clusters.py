"""From `groups` and `time` to clusters of rows in time order."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from gee3._data.columns import (
    Column,
    are_periods,
    as_categorical,
    as_float,
    missing,
    plain,
    require_finite,
    take,
)
from gee3._data.lookalikes import missing_code, missing_mark, twin_ids
from gee3._data.table import Table
from gee3._design.rows import Rows, gather
from gee3._engine.algebra.segments import Layout, Segments
from gee3._engine.structures.correlation import MAX_PAIRS, check_pair_count
from gee3._errors import Caveat, DataError, show
from gee3._types import FloatArray, IntArray


@dataclass(frozen=True)
class Clusters:
    """Clusters in the order of their sorted labels.

    time : one number per stored row, or None if no time was given.
    given_time : the same times as the user has them, which may be dates or text.
    frequencies : how many rows each stored row stands for, or None for one each.
    """

    layout: Layout
    labels: pd.Index
    time: FloatArray | None = None
    given_time: Column | None = None
    frequencies: FloatArray | None = None

    @property
    def sizes(self) -> IntArray:
        """Each cluster's number of rows, with their copies."""
        if self.frequencies is None:
            return self.layout.clusters.sizes
        return self.layout.clusters.sum(self.layout.sort(self.frequencies)).astype(np.int64)

    @cached_property
    def owners(self) -> IntArray:
        """Each stored row's cluster."""
        return self.layout.unsort(self.layout.clusters.owners())

    @cached_property
    def times(self) -> FloatArray:
        """Each stored row's time, or else its position in the cluster."""
        if self.time is None:
            return self.layout.unsort(self.layout.clusters.positions()).astype(float)
        return self.time

    @property
    def time_is_text(self) -> bool:
        return is_text_time(self.given_time)

    def lags(self) -> FloatArray:
        """The lag from each row to the next of its cluster."""
        steps = np.diff(self.layout.sort(self.times))
        return np.delete(steps, self.layout.clusters.starts[1:] - 1)

    def first_varying(self, values: FloatArray) -> str | None:
        """A cluster whose stored rows differ in `values` beyond rounding, for a message."""
        leading = self.layout.sort(values)[self.layout.clusters.starts]
        differs = ~np.isclose(values, leading[self.owners], rtol=1e-12, atol=0)
        return self.label_of(int(differs.argmax())) if differs.any() else None

    def time_labels(self, rows: IntArray) -> list[Any]:
        """The times of some stored rows, for names and messages."""
        if self.given_time is None:
            return self.times[rows].astype(int).tolist()
        labels = pd.Index(take(self.given_time, rows))
        if labels.dtype.kind == "M":
            return labels.astype(str).tolist()
        whole = labels.dtype.kind == "f" and (labels == np.round(labels)).all()
        return (labels.astype(int) if whole else labels).tolist()

    def label_of(self, row: int) -> str:
        """The cluster of a stored row, for a message."""
        return show(self.labels[self.owners[row]])

    def pair_index(self, index: pd.Index) -> pd.MultiIndex:
        """The cluster and the two index labels of every pair."""
        first, second = self.layout.pairs()
        labels = index.to_flat_index()
        return pd.MultiIndex.from_arrays(
            [self.labels[self.owners[first]], labels[first], labels[second]],
            names=["group", "first", "second"],
        )


def is_text_time(time: Column | None) -> bool:
    if not isinstance(time, pd.Categorical) or are_periods(time):
        return False
    return time.categories.dtype.kind not in "iufmM"


def _stable_order(keys: NDArray[Any]) -> IntArray:
    """A stable argsort of whole numbers from 0.

    NumPy sorts values far faster than it finds their order, so each key is packed into one integer
    with its position, and those are sorted.
    """
    bits = len(keys).bit_length()
    if int(keys.max()).bit_length() + bits > 63:
        return keys.argsort(kind="stable")
    packed = keys.astype(np.int64)
    packed <<= bits
    packed |= np.arange(len(keys))
    packed.sort()
    packed &= (1 << bits) - 1
    return packed


def _layout(groups: Column) -> tuple[Layout, pd.Index]:
    if isinstance(groups, np.ndarray) and (groups[1:] >= groups[:-1]).all():
        clusters = Segments.of_sorted(groups)
        return Layout(clusters), pd.Index(groups[clusters.starts])
    coded = as_categorical(groups)
    codes = coded.codes
    order = None if (codes[1:] >= codes[:-1]).all() else _stable_order(codes)
    return Layout(Segments(np.bincount(codes)), order), coded.categories


def _in_time_order(layout: Layout, time: FloatArray) -> Layout:
    clusters, times = layout.clusters, layout.sort(time)
    falls = times[1:] < times[:-1]
    falls[clusters.starts[1:] - 1] = False
    if not falls.any():
        return layout
    ranks, distinct = pd.factorize(times, sort=True)
    ranks += clusters.owners() * len(distinct)
    return Layout(clusters, layout.rows()[_stable_order(ranks)])


def find_clusters(rows: Rows, by_time: bool = True) -> Clusters:
    """The clusters of the arguments `groups` and `time`. Without `by_time`, rows stay as given."""
    layout, labels = _layout(rows.arguments["groups"])
    given = rows.arguments.get("time")
    if given is None:
        return Clusters(layout, labels)
    # statsmodels' structures, which leave the rows as given, take periods as visit numbers.
    if is_text_time(given) or (are_periods(given) and not by_time):
        time = as_categorical(given).codes.astype(float)
    else:
        time = np.array(as_float(given, rows.labels["time"], dates=True))
        require_finite(time, rows.labels["time"], rows.index)
    return Clusters(_in_time_order(layout, time) if by_time else layout, labels, time, given)


def refuse_tied_times(clusters: Clusters, structure: str) -> None:
    layout = clusters.layout
    times = layout.sort(clusters.times)
    tied = times[1:] == times[:-1]
    tied[layout.clusters.starts[1:] - 1] = False
    if tied.any():
        row = layout.rows()[tied.argmax()]
        raise DataError(
            f"Cluster {clusters.label_of(row)} has two rows at time "
            f"{show(clusters.time_labels(np.array([row]))[0])}, and {structure} needs distinct "
            "times in a cluster. Remove duplicates, or give a corr_formula in its place, such as "
            "'~ lag(t)', which takes ties."
        )


def label_caveats(labels: pd.Index, what: str) -> list[Caveat]:
    """Warnings about ids that may split or merge clusters by accident."""
    if labels.dtype.kind == "f" and np.abs(labels.to_numpy()).max() >= 2**53:
        return [
            Caveat(
                f"{what} holds floating-point ids above 2**53, where neighbouring ids round to one "
                "value and their clusters merge. Read the ids as text or as Int64."
            )
        ]
    caveats, mark = [], None
    if labels.dtype.kind in "iuf":
        mark = missing_code(labels.to_numpy())
    elif labels.dtype.kind in "OU":
        ids = labels.tolist()
        mark = missing_mark(ids)
        if twins := twin_ids(ids):
            caveats.append(
                f"{what} has ids that differ only in case, in spaces or invisibly, such as "
                f"{twins}. They are separate clusters; clean the ids if they are meant to be one."
            )
    if mark is not None:
        caveats.append(
            f"{what} has {'the text ' * isinstance(mark, str)}{show(mark)} as an id, and its rows "
            "form one cluster. If their ids are missing, make them missing values."
        )
    return list(map(Caveat, caveats))


def shift_caveats(
    rows: Rows, clusters: Clusters, from_first_row: bool, remedy: str
) -> list[Caveat]:
    """A warning if a dropped row moved later rows to other positions.

    To lose the first row leaves all lags as they were, so it counts only with `from_first_row`.
    """
    dropped, groups = rows.choice.dropped, rows.whole["groups"]
    unlabelled = missing(take(groups, dropped))
    dropped = dropped if unlabelled is None else dropped[~unlabelled]
    if not len(dropped):
        return []
    owner = clusters.labels.get_indexer(pd.Index(np.asarray(take(groups, dropped))))
    dropped, owner = dropped[owner >= 0], owner[owner >= 0]
    places, segments = clusters.layout.sort(rows.positions), clusters.layout.clusters
    first, last = places[segments.starts], places[segments.starts + segments.sizes - 1]
    inside = (dropped < last[owner]) & (from_first_row | (dropped > first[owner]))
    moved = np.unique(owner[inside])
    if not len(moved):
        return []
    return [
        Caveat(
            f"A row was dropped from the middle of cluster {show(clusters.labels[moved[0]])} "
            f"(clusters affected: {len(moved)}). The correlation structure "
            f"depends on position, so the later rows moved up. {remedy}"
        )
    ]


def pairs(groups: Any, time: Any = None) -> pd.DataFrame:
    """List the pairs of rows inside clusters, in the order that ``exog_corr`` must follow.

    Parameters
    ----------
    groups : array_like
        Each row's cluster. Clusters come in the order of their sorted labels.
    time : array_like, optional
        Orders the rows of a cluster. Without it they stay as given.

    Returns
    -------
    DataFrame
        One row per pair, with columns ``group``, ``first`` and ``second``. The last two hold
        index labels if `groups` is a Series, and row positions otherwise. Rows with a missing
        group or time are left out.

    Examples
    --------
    >>> pairs(["a", "a", "a"])[["first", "second"]].values.tolist()
    [[0, 1], [0, 2], [1, 2]]
    """
    if isinstance(groups, str) or isinstance(time, str):
        raise TypeError("pairs takes the columns themselves, as in pairs(data['id'], data['t']).")
    index = groups.index if isinstance(groups, pd.Series) else pd.RangeIndex(len(plain(groups)))
    caveats: list[Caveat] = []
    rows = gather(Table(pd.DataFrame(index=index)), {"groups": groups, "time": time}, [], caveats)
    for caveat in caveats:
        caveat.warn()
    clusters = find_clusters(rows)
    check_pair_count(clusters.layout.clusters, MAX_PAIRS)
    return clusters.pair_index(rows.index).to_frame(index=False)
