"""The client's side of preparing a model: passes over the partitions that settle one design.

Factor levels, visits and what transforms learn must be the same in every partition, so the client
collects them from all before any partition builds its design matrices.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import dask.dataframe as dd
import numpy as np

from gee3._data.table import Table
from gee3._design.arguments import Arguments
from gee3._design.checks import Tally, fixed_caveats
from gee3._design.clusters import find_clusters
from gee3._design.conflicts import DASK, refuse_conflicts
from gee3._design.endog import Endog, two_levels
from gee3._design.pairs.times import (
    absent_pair_caveats,
    learn_grid,
    require_usable_time,
    with_times_that_never_meet,
)
from gee3._design.prepare import Preparation
from gee3._design.rows import Rows, gather, no_rows
from gee3._design.specification import Counts
from gee3._errors import Caveat, DataError, show
from gee3._formula.coding import Coding, Factor
from gee3._formula.expressions import Expression, Value, values_of
from gee3._formula.transforms import Marked, stand_in
from gee3._types import EQUATION_WORDS, Equation
from gee3.cov_struct import Nested, Stationary, Unstructured
from gee3.cov_struct._base import Grid
from gee3.distributed._columns import (
    find_floats,
    find_instants,
    is_categorical,
    learn_meanings,
    merge,
    share_categories,
    with_floats,
)
from gee3.distributed._grouping import regroup, require_whole_clusters
from gee3.distributed._partition import (
    Agreement,
    Census,
    distinct_lags,
    distinct_visits,
    look_at_pairs,
    look_at_rows,
    specimen_of,
    take_census,
)
from gee3.distributed._pieces import Pieces
from gee3.distributed._terms import count_transforms, learn, summarise


def with_groups_column(arguments: Arguments) -> Arguments:
    """Check what needs no look at the columns. Ids that are the frame's index become a column."""
    frame, groups = arguments.data, arguments.groups
    if not isinstance(frame, dd.DataFrame):
        raise DataError(
            f"data must be a Dask data frame, not {type(frame).__name__}. For data in memory, use "
            "gee3.gee."
        )
    refuse_conflicts(arguments.given(), {DASK})
    if not isinstance(arguments.shuffle, bool | np.bool_):
        raise TypeError(f"shuffle must be True or False, not {show(arguments.shuffle)}.")
    if isinstance(groups, str) and groups == frame.index.name and groups not in frame.columns:
        return replace(arguments, data=frame.reset_index())
    return arguments


def argument_columns(preparation: Preparation) -> dict[str, str]:
    """The column behind each argument that names one. Raises a DataError for an array."""
    columns = {}
    for name, value in preparation.per_row_arguments().items():
        is_number = isinstance(value, int | float | np.number) and name != "groups"
        if isinstance(value, str):
            preparation.table.whole_column(value, name)
            columns[name] = value
        elif value is not None and not is_number:
            raise DataError(
                f"With a Dask frame, {name} must be a column's name, not {type(value).__name__}. "
                "Add it to the frame with assign()."
            )
    return columns


def partitions(
    arguments: Arguments, preparation: Preparation, expressions: list[Expression]
) -> Pieces:
    """The columns that the model reads, with shared categories, and shuffled if that is asked."""
    plan, named = preparation.plan, argument_columns(preparation)
    groups, nested = named.pop("groups"), isinstance(plan.structure, Nested)
    # Only the other columns have levels that may name coefficients, or order rows.
    ids = {groups, *(plan.variables if nested else ())}
    coded = expressions[len(plan.inputs) :] if nested else expressions
    others = {name for part in coded for name in part.variables} | set(named.values())
    frame = arguments.data[[name for name in arguments.data.columns if name in ids | others]]
    frames = share_categories(Pieces.of(frame), frame._meta[sorted(others)])
    return regroup(frames, groups, ids - others) if arguments.shuffle else frames


_PARTIAL = " Other partitions have the same fault; this describes one of them."


def _fault(caveat: Caveat) -> tuple[str, str]:
    """A warning's subject and advice, without the counts and examples that stand between."""
    subject, found, _ = caveat.message.partition(" is ")
    return subject if found else "", caveat.message.rpartition(". ")[2]


def merge_caveats(caveats: list[list[Caveat]]) -> list[Caveat]:
    """One warning for each fault, however many partitions found it."""
    faults: dict[tuple[str, str], dict[Caveat, None]] = {}
    for caveat in (caveat for own in caveats for caveat in own):
        faults.setdefault(_fault(caveat), {})[caveat] = None
    return [
        first._replace(message=first.message + _PARTIAL) if others else first
        for first, *others in faults.values()
    ]


# Each partition rounds lags by its own largest time, so one lag may come in two versions.
_ROUNDING = 1e-6


def _made_up_rows(n_rows: int, **arguments: Any) -> Rows:
    return gather(Table.of_columns({}, n_rows), arguments, [], [])


def _refuse_near_levels(code: str, value: Value) -> None:
    values = values_of(value)
    are_numbers = values.dtype.kind == "f" and values.ndim == 1
    if are_numbers and (np.diff(np.sort(values)) < _ROUNDING * np.abs(values).max(initial=0)).any():
        raise DataError(
            f"{show(code)} has levels that differ only by rounding. Round its argument, as in "
            "C(np.round(lag(t), 6))."
        )


class Agreeing:
    """Runs the passes. `agreement` is what has been settled so far.

    whole : the preparation of the model on a frame without rows, which is given the levels.
    frames : the partitions; after the census, those with rows to fit.
    source : the same, but not held in memory.
    """

    counts: Counts

    def __init__(self, arguments: Arguments) -> None:
        self.arguments = arguments
        self.whole = whole = Preparation(replace(arguments, data=arguments.data._meta))
        expressions = whole.expressions()
        self.expressions = {part.code: part for part in expressions}
        self.row_calls = {part.code: count_transforms(part) for part in expressions}
        self.pair_calls = {code: count_transforms(part) for code, part in whole.plan.outer.items()}
        self.frames = self.source = partitions(arguments, whole, expressions)
        self.caveats = whole.caveats
        self.codings: dict[Equation, Coding] = {}
        self.outcome: Endog | None = None
        self.instants: frozenset[str] = frozenset()

    @property
    def agreement(self) -> Agreement:
        whole = self.whole
        return Agreement(
            replace(whole.arguments, data=None, scope={}),
            whole.choices,
            whole.formulas,
            whole.plan,
            self.expressions,
            self.codings,
            self.outcome,
            self.instants,
        )

    def _learn_transforms(
        self,
        frames: Pieces,
        look_at: Callable[..., Any],
        calls: dict[str, int],
        into: dict[str, Expression],
    ) -> None:
        """Update `into`. Each transform of a term takes a pass, because they may be nested."""
        into |= {code: replace(part, transforms=()) for code, part in into.items()}
        for done in range(max(calls.values(), default=0)):
            codes = [code for code, count in calls.items() if count > done]
            found = frames.map(look_at, self.agreement, codes, summarise).collect()
            if not any(found):
                return  # the census will say why there are no rows
            for code in codes:
                earlier = into[code].transforms or ()
                parts = [seen[code] for seen in found if seen.get(code)]
                learned = learn(parts, code) if parts else stand_in()
                into[code] = replace(into[code], transforms=(*earlier, learned))

    def _take_census(self, id_notes: list[list[Caveat]]) -> list[Census]:
        """Count, warn, and keep only the partitions that have rows."""
        found = self.frames.map(take_census, self.agreement).collect()
        places = [place for place, report in enumerate(found) if isinstance(report, Census)]
        filled = [found[place] for place in places]
        vacant = [report for report in found if not isinstance(report, Census)]
        causes = list(dict.fromkeys(cause for report in vacant for cause in report.causes))
        if not filled:
            if not causes and any(report.dropped for report in vacant):
                raise DataError("There are no rows to fit: each has zero weight, or no trials.")
            if not causes and self.arguments.has_frequencies:
                raise DataError("There are no rows to fit: the data is empty, or every count is 0.")
            raise no_rows(causes)
        self.frames, self.source = self.frames.take(places), self.source.take(places)
        self.caveats += merge_caveats(id_notes + [report.caveats for report in filled])
        self.caveats += [
            Caveat(f"{show(code)} is not a number in a whole partition, whose rows were dropped.")
            for code, part in self.expressions.items()
            if show(code) in causes and not part.syntax.bare
        ]
        rows, dropped, clusters, smallest, largest, _ = zip(
            *(r.counts for r in filled), strict=True
        )
        lost = sum(dropped) + sum(report.dropped for report in vacant)
        self.counts = Counts(sum(rows), lost, sum(clusters), min(smallest), max(largest))
        tally = Tally.total([report.tally for report in filled])
        self.whole.check_whole(tally, f"groups (column {show(self.arguments.groups)})")
        return filled

    def _code_rows(self, filled: list[Census]) -> None:
        whole = self.whole
        values = {
            code: merge([report.factors[code] for report in filled], code)
            for code in filled[0].factors
        }
        whole.rows = replace(
            _made_up_rows(self.counts.rows), expressions=self.expressions, values=values
        )
        response, *others = (values[code] for code in whole.formulas["mean"].responses)
        if is_categorical(response) and not others:
            family = whole.choices.settings.response.family
            self.outcome = two_levels(response, f"The response {show(whole.endog_name)}", family)
        for equation in ("mean", "scale"):
            if equation in whole.formulas:
                self.codings[equation] = whole.coding(equation)
                whole.check_width(self.codings[equation], EQUATION_WORDS[equation])

    def _grid(self, filled: list[Census], paired: Pieces) -> Grid | None:
        structure = self.whole.plan.structure
        if isinstance(structure, Stationary):
            lags = np.concatenate(paired.map(distinct_lags, self.agreement).collect())
            return Grid(lags=tuple(np.unique(lags).tolist()))
        if not structure or structure._indexed_by != "visits":
            return None
        # One cluster that has every visit.
        found = [report.times for report in filled if report.times is not None]
        times = merge(list(found), self.arguments.time) if found else None
        size = self.counts.largest if times is None else len(times)
        clusters = find_clusters(_made_up_rows(size, groups=np.zeros(size), time=times))
        require_usable_time(structure, clusters)
        grid = learn_grid(structure, clusters)
        if not (isinstance(structure, Unstructured) and len(paired)):
            return grid
        met = np.hstack(paired.map(distinct_visits, self.agreement, grid).collect())
        return with_times_that_never_meet(grid, *met)

    def _code_pairs(self, paired: Pieces) -> Coding:
        plan = self.whole.plan
        assert plan.formula
        self._learn_transforms(paired, look_at_pairs, self.pair_calls, plan.outer)
        codes, found = list(plan.outer), []
        if codes:
            looked = paired.map(look_at_pairs, self.agreement, codes, specimen_of)
            found = looked.collect()
        values = {code: merge([seen[code] for seen in found], code) for code in codes}
        for code, value in values.items():
            _refuse_near_levels(code, value)
        return Coding.learn(plan.formula, plan.outer, values)

    def _plan_correlation(self, filled: list[Census]) -> None:
        whole = self.whole
        levels = {
            code: Factor.learn(
                self.expressions[code], Marked(merge([r.paired[code] for r in filled], code))
            )
            for code in filled[0].paired
        }
        inputs = {code: self.expressions[code] for code in whole.plan.inputs}
        whole.plan = replace(whole.plan, inputs=inputs, levels=levels)
        paired = self.frames.take(k for k, report in enumerate(filled) if report.counts.largest > 1)
        if not len(paired) and (whole.plan.formula or isinstance(whole.plan.structure, Stationary)):
            raise DataError(
                "The correlation model has no pairs of rows behind it: every cluster has one row. "
                "Check `groups`."
            )
        whole.plan = replace(whole.plan, grid=self._grid(filled, paired))
        self.caveats += fixed_caveats(whole.plan) + absent_pair_caveats(whole.plan)
        if whole.plan.formula:
            coding = self._code_pairs(paired)
            whole.plan = replace(whole.plan, coding=coding)

    def run(self) -> None:
        self.frames = self.frames.persist()
        groups, shuffled = self.arguments.groups, self.arguments.shuffle
        id_notes = [] if shuffled else require_whole_clusters(self.frames, groups)
        meta = self.whole.table.frame
        read = {self.arguments.time}.union(*(part.variables for part in self.expressions.values()))
        learn_meanings(self.frames, meta, self.expressions, self.whole.plan.outer)
        meta = meta[[name for name in meta if name in read]]
        self.instants, floats = find_instants(self.frames, meta), find_floats(self.frames, meta)
        self.frames = with_floats(self.frames, floats)
        self.source = with_floats(self.source, floats)
        self._learn_transforms(self.frames, look_at_rows, self.row_calls, self.expressions)
        filled = self._take_census(id_notes)
        self._code_rows(filled)
        self._plan_correlation(filled)
