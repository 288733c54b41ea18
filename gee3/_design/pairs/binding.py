"""Applies a correlation model to clusters of rows, and chooses how the engine stores it.

On its first data a `CorrelationPlan` learns its levels, knots and times. On any other data it uses
what it has learned.
"""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from gee3._data.columns import Column, as_categorical, missing, require_finite, take
from gee3._data.table import Table
from gee3._design.clusters import Clusters, refuse_tied_times
from gee3._design.pairs.kinds import PAIRS_PER_ENTRY, Grouping
from gee3._design.pairs.language import (
    Inputs,
    cluster_level_input,
    helper_inputs,
    helper_values,
    match_pair_data,
)
from gee3._design.pairs.patterns import Patterns, find_patterns
from gee3._design.pairs.plan import CorrelationPlan
from gee3._design.pairs.times import (
    band_width,
    learn_grid,
    require_usable_time,
    series_correlation,
    shares_little,
    too_long_to_list,
    visit_numbers,
    with_times_that_never_meet,
)
from gee3._design.rows import Rows
from gee3._engine.algebra.segments import Layout
from gee3._engine.equations.design import Settings
from gee3._engine.structures.cells import Cells, CorrelationFunction
from gee3._engine.structures.correlation import Correlation, check_pair_count
from gee3._engine.structures.kinds import Kinds
from gee3._engine.structures.listed import PairTable
from gee3._errors import DataError, show
from gee3._formula.coding import Coding, Factor
from gee3._formula.expressions import column_code, take_value, values_of
from gee3._formula.transforms import Marked
from gee3._types import FloatArray, IntArray
from gee3.cov_struct import (
    Autoregressive,
    Exchangeable,
    Independence,
    Nested,
    Stationary,
    Unstructured,
)
from gee3.cov_struct._base import Structure, TimedPairs, lags_between

# Names, and a design with one column for each pair or for each cluster.
GivenDesign = tuple[list[str], FloatArray]


class Binding:
    """One plan on one set of clusters. After `correlation`, `plan` holds what was learned.

    Given the `settings` of a fit, it avoids listing the pairs of long series and large clusters.
    """

    def __init__(
        self,
        plan: CorrelationPlan,
        rows: Rows,
        clusters: Clusters,
        max_pairs: float,
        pair_data: pd.DataFrame | None = None,
        given: GivenDesign | None = None,
        settings: Settings | None = None,
    ) -> None:
        self.plan = replace(plan, inputs={code: rows.expressions[code] for code in plan.inputs})
        self.rows, self.clusters, self.layout = rows, clusters, clusters.layout
        self.max_pairs, self.pair_data, self.given = max_pairs, pair_data, given
        self.settings = settings

    def correlation(self) -> Correlation | None:
        """The engine's model; None for independence."""
        found, components = self._correlation(), self.plan.components
        return replace(found, components=components) if found and components else found

    def _correlation(self) -> Correlation | None:
        plan, structure = self.plan, self.plan.structure
        if isinstance(structure, Independence):
            return None
        if isinstance(structure, Nested):
            return self._nested(structure)
        if isinstance(structure, Exchangeable) or (
            structure is None and not self.given and plan.is_cluster_level and plan.is_elementwise
        ):
            return self._exchangeable(getattr(structure, "rho", None))
        if structure is not None:
            return self._timed(structure)
        if self.given:
            check_pair_count(self.layout.clusters, self.max_pairs)
            names, design = self.given
            table = PairTable.of_all_pairs(self.layout.clusters)
            return Correlation(
                names, CorrelationFunction(plan.link), Cells(design), table, regression=True
            )
        return self._of_pairs()

    def coded(
        self, columns: dict[str, Column], length: int, kept: IntArray | None = None
    ) -> GivenDesign:
        """Evaluate the formula on a table of pairs or clusters, and code the `kept` ones."""
        plan, table = self.plan, Table.of_columns(columns, length)
        assert plan.formula
        if not length and plan.coding is None:
            raise DataError(
                "The correlation model has no pairs of rows behind it: every cluster has one row. "
                "Check `groups`."
            )
        evaluated = {code: part.evaluate(table) for code, part in plan.outer.items()}
        outer = {code: expression for code, (expression, _) in evaluated.items()}
        values = {code: take_value(value, kept) for code, (_, value) in evaluated.items()}
        for code, value in values.items():
            if missing(values_of(value)) is not None:
                raise DataError(
                    f"{show(code)} of corr_formula is not a number for some pair of rows."
                )
        coding = plan.coding or Coding.learn(plan.formula, outer, values)
        if plan.coding is None and plan.kept_columns is not None:
            coding = coding.keeping(plan.kept_columns)
        self.plan = replace(plan, outer=outer, coding=coding)
        design = coding.fill(values, length if kept is None else len(kept))
        for name, column in zip(coding.names, design, strict=True):
            require_finite(column, f"Column {show(name)} of corr_formula", None)
        return coding.names, design

    def _cluster_columns(self) -> dict[str, Column]:
        return {
            name: values_of(self.rows.values[column_code(name)])
            for name in self.plan.cluster_columns
        }

    def _cluster_design(self) -> tuple[list[str], FloatArray, IntArray] | None:
        """The design of the clusters that have pairs, and each cluster's column in it."""
        segments = self.layout.clusters
        if self.given:
            return *self.given, np.arange(segments.n)
        if self.plan.formula is None:
            return None
        columns = self._cluster_columns()
        for name, values in columns.items():
            cluster_level_input(name, values, self.clusters)
        paired = self.clusters.sizes > 1
        leaders = self.layout.rows()[segments.starts[paired]]
        table = {name: take(values, leaders) for name, values in columns.items()}
        return *self.coded(table, len(leaders)), (paired.cumsum() - 1).clip(0)

    def _exchangeable(self, rho: float | None) -> Correlation:
        """One correlation for each cluster: given, common to all, or from its covariates."""
        function, covariates = CorrelationFunction(self.plan.link), self._cluster_design()
        if rho is not None:
            return Correlation([], function, Cells.fixed(np.array([rho])), Kinds.nested())
        if covariates is None or (len(covariates[0]) == 1 and (covariates[1] == 1).all()):
            own = "log_or" if self.plan.odds_ratios else "rho"
            names = [own] if covariates is None else covariates[0]
            return Correlation(names, function, Cells.indicators(1), Kinds.nested())
        names, design, cell = covariates
        sizes, shape = self.clusters.sizes, (1, 1, 1, -1)
        pairing = Kinds(cell.reshape(shape), pair_counts=(sizes * (sizes - 1.0) / 2).reshape(shape))
        return Correlation(names, function, Cells(design), pairing, regression=True)

    def _nested(self, structure: Nested) -> Correlation:
        groups: list[IntArray] = []
        for place, name in enumerate(structure.columns):
            values = as_categorical(values_of(self.rows.values[column_code(name)]))
            codes = values.codes.astype(np.intp)
            if groups:
                inner, distinct = pd.factorize(
                    self.clusters.owners * len(values.categories) + codes
                )
                outer = np.empty(len(distinct), dtype=np.intp)
                outer[inner] = groups[-1]
                crossed = outer[inner] != groups[-1]
                if crossed.any():
                    row, outside = int(crossed.argmax()), structure.columns[place - 1]
                    raise DataError(
                        f"{show(name)} is not nested in {show(outside)}: in cluster "
                        f"{self.clusters.label_of(row)}, its level {show(values[row])} occurs in "
                        "several groups. If labels are reused, make them unique, and list the "
                        "outermost column first. If the two are crossed, use "
                        f"corr_formula='~ same({outside}) + same({name})'."
                    )
            groups.append(codes)
        depths = len(groups) + 1
        names = ["Intercept", *(f"same({column_code(name)})" for name in structure.columns)]
        cells = Cells(np.triu(np.ones((depths, depths))), moment=np.arange(depths))
        return Correlation(
            names, CorrelationFunction(self.plan.link), cells, Kinds.nested(tuple(groups))
        )

    def _timed(self, structure: Structure) -> Correlation:
        """A structure that is indexed by time: as long series where they pay, and else listed."""
        clusters, segments = self.clusters, self.layout.clusters
        settings = None if self.plan.odds_ratios else self.settings
        width = band_width(structure, settings, segments) if settings else 0
        if not width:
            check_pair_count(segments, self.max_pairs)
        covariates = self._cluster_design()
        require_usable_time(structure, clusters)
        refuse_tied_times(clusters, repr(structure))
        grid = self.plan.grid or learn_grid(structure, clusters)
        inputs = [clusters.times]
        if covariates:
            inputs += list(covariates[1][:, covariates[2][clusters.owners]])
        is_long = width and too_long_to_list(segments, self.max_pairs)
        patterns = None if is_long else find_patterns(self.layout, inputs)
        if patterns is None or (width and shares_little(patterns)):
            self.plan = replace(self.plan, grid=grid)
            return series_correlation(self.plan, clusters, width, covariates, self.max_pairs)
        first, second = patterns.pairs()
        lags = lags_between(clusters.times[first], clusters.times[second])
        if not len(lags) and self.plan.grid is None and getattr(structure, "max_lag", 0) is None:
            raise DataError(f"{structure!r} has no pairs of rows behind it. Check `groups`.")
        if isinstance(structure, Stationary) and self.plan.grid is None:
            grid = grid._replace(lags=tuple(np.sort(pd.unique(lags)).tolist()))
        visits = visit_numbers(grid, clusters)
        if isinstance(structure, Unstructured) and self.plan.grid is None:
            grid = with_times_that_never_meet(grid, visits[first], visits[second])
        self.plan = plan = replace(self.plan, grid=grid)
        pairs = TimedPairs(lags, visits[first], visits[second], grid, plan.by_moments)
        names, function, cells, cell = plan.describe(pairs)
        if covariates:
            names, design, column = covariates
            cells, cell = Cells(design[:, column[clusters.owners[first]]], lags.astype(float)), None
        is_ar1 = isinstance(structure, Autoregressive) and structure.order == 1
        return Correlation(names, function, cells, patterns.table(cell, is_ar1), bool(covariates))

    def _of_pairs(self) -> Correlation:
        """A regression on pairs: by kinds of row where that is quicker, and else by a list."""
        rows, helpers = self.rows, self.plan.helpers
        levels = self.plan.levels or {
            code: Factor.learn(rows.expressions[code], Marked(values_of(rows.values[code])))
            for helper in helpers.values()
            if helper.name == "pair"
            for code in helper.arguments
        }
        self.plan = plan = replace(self.plan, levels=levels) if levels else self.plan
        inputs = {text: helper_inputs(helper, rows, levels) for text, helper in helpers.items()}
        bare = self._cluster_columns()
        constant = [(name, cluster_level_input(name, v, self.clusters)) for name, v in bare.items()]
        keys = [values for _, values in constant] + [v for part in inputs.values() for v in part]

        def columns_of(first: IntArray, second: IntArray) -> dict[str, Column]:
            columns = {name: take(values, first) for name, values in bare.items()}
            for text, helper in helpers.items():
                columns[text] = helper_values(helper, inputs[text], first, second, levels)
            return columns

        function, grouping = CorrelationFunction(plan.link), self._grouping(inputs, constant, keys)
        if grouping:
            pairing, (first, second, depth) = grouping.pairing(self.max_pairs)
            columns = columns_of(first, second)
            for text, helper in helpers.items():
                if helper.arguments[0] in grouping.nested:
                    columns[text] = 1.0 * (depth > grouping.nested.index(helper.arguments[0]))
            names, design = self.coded(columns, len(depth))
            return Correlation(names, function, Cells(design), pairing, regression=True)

        if plan.pair_columns:
            if self.pair_data is None:
                raise DataError(f"corr_formula reads {show(plan.pair_columns[0])}: pass pair_data.")
            patterns = Patterns.distinct(self.layout)
            columns = match_pair_data(self.pair_data, list(plan.pair_columns), rows, self.clusters)
        else:
            patterns, columns = find_patterns(self.layout, keys), {}
        # A spline's knots, say, depend on how often each value occurs, so they need all pairs.
        first, second = patterns.pairs() if plan.is_elementwise else self.layout.pairs()
        kept = None if plan.is_elementwise else patterns.places()
        names, design = self.coded(columns | columns_of(first, second), len(first), kept)
        return Correlation(names, function, Cells(design), patterns.table(), regression=True)

    def _grouping(
        self, inputs: dict[str, Inputs], constant: list[tuple[str, Any]], keys: Inputs
    ) -> Grouping | None:
        """The kinds of row, or None if the pairs are to be listed. Refuses if neither can be done.

        `inputs` are the helpers' arguments, and `constant` the cluster-level columns.
        """
        segments, has_counts = self.layout.clusters, self.clusters.frequencies is not None
        cannot_list = has_counts or segments.pair_counts.sum() > self.max_pairs
        only_same, others = _variables(self.plan, inputs, constant)
        if not cannot_list and _is_quicker_listed(self.layout, others):
            return None
        obstacle = self._obstacle_to_kinds()
        if obstacle is None:
            grouping = Grouping(self.clusters, only_same, others)
            squares = segments.sizes**2.0
            cost = PAIRS_PER_ENTRY * (segments.total + grouping.entries)
            # Clusters with the same visits have one listed matrix. Finding them takes a pass over
            # the rows, which is spared if even one matrix of each size costs more than the kinds.
            if grouping.entries <= self.max_pairs and (
                cannot_list
                or np.unique(squares).sum() > cost
                or squares[find_patterns(self.layout, keys).examples].sum() > cost
            ):
                return grouping
            if not cannot_list:
                return None
            name, count = grouping.most_varied()
            obstacle = (
                f"corr_formula needs no list of pairs if the rows of a cluster are of few kinds, "
                f"but {show(name)} takes up to {count:,} values in a cluster. Round or group it, "
                "or leave it out."
            )
        if has_counts:
            raise DataError(
                "freq_weights and ungroup need a correlation model that does not list the pairs of "
                f"rows. {obstacle}"
            )
        check_pair_count(segments, self.max_pairs, obstacle)
        return None

    def _obstacle_to_kinds(self) -> str | None:
        """Why this model must list its pairs whatever the data are, if it must."""
        plan, settings = self.plan, self.settings
        if settings is None:
            return "Predictions have a row for each pair."
        if plan.pair_columns:
            return (
                f"The column {show(plan.pair_columns[0])} of pair_data has a value for each pair."
            )
        if settings.corr_working:
            return "corr_working_corr needs them in their order."
        for code, part in plan.outer.items():
            if not part.is_elementwise:
                return (
                    f"{show(code)} of corr_formula may depend on all the pairs, as a spline's "
                    "knots do. Terms such as C(), I() and np.log() need no list of pairs."
                )
        return None


def _is_quicker_listed(layout: Layout, others: list[tuple[str, Any]]) -> bool:
    """A shortcut: whether listing costs less than even the fewest kinds that there can be.

    There are at least as many kinds as any one variable has values in the largest cluster.
    """
    clusters = layout.clusters
    spare = clusters.sizes @ (1.0 * clusters.sizes) / PAIRS_PER_ENTRY - clusters.total
    if spare <= 0:
        return True
    rows = layout.rows_of(clusters.sizes.argmax(axis=0, keepdims=True))[1]
    fewest = max((len(np.unique(values[rows])) for _, values in others), default=1)
    return bool(spare <= clusters.n * fewest**2)


def _variables(
    plan: CorrelationPlan, inputs: dict[str, Inputs], constant: list[tuple[str, Any]]
) -> tuple[dict[str, Any], list[tuple[str, Any]]]:
    """The variables that only ``same()`` reads, and the others."""
    read = [
        (helper.name, code, values)
        for text, helper in plan.helpers.items()
        for code, values in zip(helper.arguments, inputs[text], strict=True)
    ]
    others = {code: values for name, code, values in read if name != "same"}
    only_same = {code: values for _, code, values in read if code not in others}
    return only_same, [*constant, *others.items()]
