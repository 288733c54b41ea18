"""Binds a correlation plan to clusters. A plan learns on its first data, and replays on others."""

from dataclasses import replace

import numpy as np
import pandas as pd

from gee3._data.columns import Column, as_categorical, missing, require_finite, take
from gee3._data.table import Table
from gee3._design.clusters import Clusters, refuse_tied_times
from gee3._design.pairs import series
from gee3._design.pairs.language import (
    cluster_level_input,
    helper_inputs,
    helper_values,
    match_pair_data,
)
from gee3._design.pairs.patterns import Patterns, find_patterns
from gee3._design.pairs.plan import CorrelationPlan
from gee3._design.pairs.visits import learn_grid, require_usable_time, visit_numbers
from gee3._design.rows import Rows
from gee3._engine.equations.design import Settings
from gee3._engine.structures.cells import Cells, CorrelationFunction
from gee3._engine.structures.correlation import Correlation, check_pair_count
from gee3._engine.structures.kinds import Kinds
from gee3._engine.structures.listed import PairTable
from gee3._errors import DataError, show
from gee3._formula.coding import Coding, Factor
from gee3._formula.expressions import column_code, take_value, values_of
from gee3._formula.transforms import Marked
from gee3._types import FloatArray, IntArray, replaced
from gee3.cov_struct import Autoregressive, Exchangeable, Independence, Nested, Stationary
from gee3.cov_struct._base import Structure, TimedPairs
from gee3.cov_struct._lags import lags_between

# Names, and a design with one column for each pair or for each cluster.
GivenDesign = tuple[list[str], FloatArray]


class Binding:
    """One plan on one set of clusters. After `correlation`, `plan` holds what was learned.

    Given the `settings` of a fit, it leaves the pairs of long series unlisted where they allow.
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
        self.plan = replaced(plan, inputs={code: rows.expressions[code] for code in plan.inputs})
        self.rows, self.clusters, self.layout = rows, clusters, clusters.layout
        self.max_pairs, self.pair_data, self.given = max_pairs, pair_data, given
        self.settings = settings

    def correlation(self) -> Correlation | None:
        """The engine's model; None for independence."""
        found = self._correlation()
        return found and replace(found, components=self.plan.components)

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
        check_pair_count(self.layout.clusters, self.max_pairs)
        if self.given:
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
        self.plan = replaced(plan, outer=outer, coding=coding)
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
        paired = segments.sizes > 1
        leaders = self.layout.rows()[segments.starts[paired]]
        table = {name: take(values, leaders) for name, values in columns.items()}
        return *self.coded(table, len(leaders)), (paired.cumsum() - 1).clip(0)

    def _exchangeable(self, rho: float | None) -> Correlation:
        curve, covariates = CorrelationFunction(self.plan.link), self._cluster_design()
        if rho is not None:
            return Correlation([], curve, Cells.fixed(np.array([rho])), Kinds())
        if covariates is None or (len(covariates[0]) == 1 and (covariates[1] == 1).all()):
            own = "log_or" if self.plan.odds_ratios else "rho"
            names = [own] if covariates is None else covariates[0]
            return Correlation(names, curve, Cells.indicators(1), Kinds())
        names, design, cell = covariates
        return Correlation(names, curve, Cells(design), Kinds(cell=cell), regression=True)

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
        return Correlation(names, CorrelationFunction(self.plan.link), cells, Kinds(tuple(groups)))

    def _timed(self, structure: Structure) -> Correlation:
        clusters, segments = self.clusters, self.layout.clusters
        settings = None if self.plan.odds_ratios else self.settings
        width = series.band_width(structure, settings, segments) if settings else 0
        if not width:
            check_pair_count(segments, self.max_pairs)
        covariates = self._cluster_design()
        require_usable_time(structure, clusters)
        refuse_tied_times(clusters, repr(structure))
        grid = self.plan.grid or learn_grid(structure, clusters)
        inputs = [clusters.times]
        if covariates:
            inputs += list(covariates[1][:, covariates[2][clusters.owners]])
        is_long = width and series.too_long_to_list(segments, self.max_pairs)
        patterns = None if is_long else find_patterns(self.layout, inputs)
        if patterns is None or (width and series.shares_little(patterns)):
            self.plan = replaced(self.plan, grid=grid)
            return series.correlation(self.plan, clusters, width, covariates, self.max_pairs)
        first, second = patterns.pairs()
        lags = lags_between(clusters.times[first], clusters.times[second])
        if not len(lags) and self.plan.grid is None and getattr(structure, "max_lag", 0) is None:
            raise DataError(f"{structure!r} has no pairs of rows behind it. Check `groups`.")
        if isinstance(structure, Stationary) and self.plan.grid is None:
            grid = grid._replace(lags=tuple(np.sort(pd.unique(lags)).tolist()))
        visits = visit_numbers(grid, clusters)
        self.plan = plan = replaced(self.plan, grid=grid)
        pairs = TimedPairs(lags, visits[first], visits[second], grid, plan.by_moments)
        names, curve, cells, cell = plan.describe(pairs)
        if covariates:
            names, design, column = covariates
            cells, cell = Cells(design[:, column[clusters.owners[first]]], lags.astype(float)), None
        chain = isinstance(structure, Autoregressive) and structure.order == 1
        return Correlation(names, curve, cells, patterns.table(cell), chain, bool(covariates))

    def _of_pairs(self) -> Correlation:
        rows, helpers = self.rows, self.plan.helpers
        levels = self.plan.levels or {
            code: Factor.learn(rows.expressions[code], Marked(values_of(rows.values[code])))
            for helper in helpers.values()
            if helper.name == "pair"
            for code in helper.arguments
        }
        self.plan = plan = replaced(self.plan, levels=levels)
        inputs = {text: helper_inputs(helper, rows, levels) for text, helper in helpers.items()}
        bare = self._cluster_columns()
        keys = [cluster_level_input(name, values, self.clusters) for name, values in bare.items()]
        columns: dict[str, Column] = {}
        if plan.pair_columns:
            if self.pair_data is None:
                raise DataError(f"corr_formula reads {show(plan.pair_columns[0])}: pass pair_data.")
            patterns = Patterns.distinct(self.layout)
            columns = match_pair_data(self.pair_data, list(plan.pair_columns), rows, self.clusters)
        else:
            patterns = find_patterns(
                self.layout, keys + [v for part in inputs.values() for v in part]
            )
        # A spline's knots, say, depend on how often each value occurs, so they need all pairs.
        first, second = patterns.pairs() if plan.is_elementwise else self.layout.pairs()
        columns |= {name: take(values, first) for name, values in bare.items()}
        for text, helper in helpers.items():
            columns[text] = helper_values(helper, inputs[text], first, second, levels)
        names, design = self.coded(
            columns, len(first), None if plan.is_elementwise else patterns.places()
        )
        return Correlation(
            names, CorrelationFunction(plan.link), Cells(design), patterns.table(), regression=True
        )
