"""Which planned visits took place, checked to be a pattern of dropout."""

from collections.abc import Iterable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray

from gee3._data.columns import missing, take, text_examples
from gee3._design.clusters import Clusters, find_clusters
from gee3._design.rows import RowChoice, Rows
from gee3._errors import DataError, show
from gee3._formula.expressions import Expression
from gee3._formula.model_frame import ModelFrame, fill_frame
from gee3._types import BoolArray, IntArray

_ADD_ROWS = "Add a row, with its covariates and a missing response, for"


@dataclass(frozen=True)
class Attendance:
    """Every row that has a cluster, and whether its response was observed."""

    rows: Rows
    clusters: Clusters
    observed: BoolArray

    @cached_property
    def visit(self) -> IntArray:
        """Each row's place in its cluster, from 0."""
        layout = self.clusters.layout
        return layout.unsort(layout.clusters.positions())

    @cached_property
    def attended(self) -> IntArray:
        """Each cluster's number of observed visits."""
        return np.bincount(self.clusters.owners[self.observed], minlength=len(self.clusters.labels))

    @property
    def planned(self) -> int:
        return self.clusters.layout.clusters.largest

    @cached_property
    def at_risk(self) -> BoolArray:
        """The visits from the second to the first missed one."""
        return (self.visit > 0) & (self.visit <= self.attended[self.clusters.owners])

    @cached_property
    def before(self) -> IntArray:
        """The row before each; a cluster's first row stands for itself."""
        layout, own = self.clusters.layout, np.arange(len(self.observed))
        return np.where(self.visit > 0, layout.unsort(np.roll(layout.rows(), 1)), own)

    def place(self, row: int) -> str:
        """A row, as a message names it."""
        when = f"visit {self.visit[row] + 1}"
        if self.clusters.time is not None:
            when = f"time {show(self.clusters.time_labels(np.array([row]))[0])}"
        return f"{when} (row {show(self.rows.index[row])})"

    def _refuse(self, bad: BoolArray, fault: str, remedy: str) -> None:
        """Name the first bad row's cluster. ``{place}`` in `fault` stands for the row."""
        if bad.any():
            layout = self.clusters.layout
            row = layout.rows()[layout.sort(bad).argmax()]
            count = len(np.unique(self.clusters.owners[bad]))
            raise DataError(
                f"Cluster {self.clusters.label_of(row)} {fault.replace('{place}', self.place(row))}"
                f"{f'; {count} clusters are affected' if count > 1 else ''}. {remedy}"
            )

    def _check_times(self) -> None:
        clusters, is_follow_up = self.clusters, self.visit > 0
        if clusters.time_is_text and not getattr(clusters.given_time, "ordered", False):
            raise DataError(
                f"`time` holds text such as {text_examples(clusters.given_time)}, so the order of "
                "the visits is not known. Use numbers, dates or an ordered Categorical."
            )
        tied = is_follow_up & (clusters.times == clusters.times[self.before])
        self._refuse(tied, "has two rows at {place}", "Give each visit one row.")
        distinct, rank = np.unique(clusters.times, return_inverse=True)
        if len(distinct) == self.planned:  # all share one schedule, so a lacking row shows
            self._refuse(
                (rank != self.visit) & (self.at_risk | ~is_follow_up),
                "has no row for the visit before {place}",
                f"{_ADD_ROWS} each missed visit.",
            )

    def check(self, all_visits: bool) -> None:
        """Raise a DataError unless clusters start complete and leave for good.

        With `all_visits`, each needs a row for every visit; otherwise up to the first missed one.
        """
        self._check_times()
        observed, first = self.observed, self.visit == 0
        self._refuse(
            first & ~observed,
            "has no response at its first visit, {place}",
            "The weights assume that everyone is seen once. Leave such clusters out.",
        )
        self._refuse(
            observed & ~observed[self.before],
            "returns at {place} after a missed visit",
            "The weights are for dropout without return. For visits missed now and then, fit "
            "gee3.gee to multiply imputed data and combine the fits with gee3.pool. Or set the "
            "responses after the missed visit to missing.",
        )
        sizes = self.clusters.layout.clusters.sizes[self.clusters.owners]
        short = (self.visit == sizes - 1) & (sizes < self.planned)
        self._refuse(
            short & (observed | all_visits),
            f"ends at {{place}}, and others have {self.planned} visits",
            f"{_ADD_ROWS} every planned visit. level='clusters' needs only the first missed one."
            if all_visits
            else f"{_ADD_ROWS} the first missed visit.",
        )
        if observed.all():
            raise DataError(
                "No response is missing, so there is no dropout to weight for. Use gee3.gee."
            )

    def require(self, wanted: BoolArray, rows: Rows, remedy: str) -> None:
        """Raise a DataError if a `wanted` row was dropped from `rows` for a missing value.

        To drop it, as other models do, would change the pattern that the weights rest on.
        """
        if len(rows) == wanted.sum():
            return
        lost = wanted & ~np.isin(self.rows.positions, rows.positions)
        columns = {rows.labels[name]: values for name, values in rows.whole.items()}
        for expression in rows.expressions.values():
            columns |= {show(name): rows.table.whole_column(name) for name in expression.variables}
        for label, values in columns.items():
            if (absent := missing(take(values, self.rows.positions))) is not None:
                self._refuse(absent & lost, f"has no value of {label} at {{place}}", remedy)
        self._refuse(
            lost,
            "has a row at {place} for which a formula gives no number",
            "Check the range of the inputs to its transformations.",
        )

    def on_input(self, values: NDArray[Any]) -> NDArray[Any]:
        """Values of these rows among zeros, with one entry for each row of the input."""
        spread = np.zeros(len(self.rows.table.frame), dtype=values.dtype)
        spread[self.rows.positions] = values
        return spread

    @property
    def subset(self) -> BoolArray:
        """These rows, as a mask over the input."""
        return self.on_input(np.ones(len(self.rows), dtype=bool))

    def choice(self, wanted: BoolArray) -> RowChoice:
        """Some rows, as `gather` takes them. The others count as dropped."""
        positions = self.rows.positions
        dropped = np.union1d(self.rows.choice.dropped, positions[~wanted])
        return RowChoice(positions[wanted], None, dropped)


def read_attendance(rows: Rows, responses: Iterable[Expression]) -> Attendance:
    """From the rows that have `groups` and `time`, and the expressions of the response."""
    dropped = rows.choice.dropped
    groups = take(rows.whole["groups"], dropped)
    blank = missing(groups)
    if len(dropped) and (blank is None or not blank.all()):
        first = 0 if blank is None else blank.argmin()
        label = show(np.asarray(groups, dtype=object)[first])
        raise DataError(
            f"Cluster {label} has no value of {rows.labels['time']} in row "
            f"{show(rows.table.frame.index[dropped[first]])}, so its visits cannot be put in "
            "order. Give a missed visit its planned time."
        )
    observed, frame = np.ones(len(rows), dtype=bool), ModelFrame(None)
    for response in responses:
        if response.needs_complete_rows:
            for name in response.variables:
                frame.add_missing(name, missing(rows.table.column(name)))
        else:
            fill_frame([response], rows.table, frame)
    for absent in frame.missing.values():
        observed &= ~absent
    return Attendance(rows, find_clusters(rows), observed)
