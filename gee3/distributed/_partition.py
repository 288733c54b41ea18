"""The workers' side of preparing a model.

A partition first reports its counts, levels and times. Once the client has settled one model from
all the reports, each partition prepares its own rows under that agreement.
"""

from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from gee3._data.columns import Column, as_float, missing
from gee3._data.table import Table
from gee3._design.arguments import Arguments
from gee3._design.checks import Tally
from gee3._design.endog import Endog, read_endog
from gee3._design.pairs.binding import Binding, GivenDesign
from gee3._design.pairs.language import helper_values
from gee3._design.pairs.patterns import find_patterns
from gee3._design.pairs.plan import CorrelationPlan
from gee3._design.pairs.times import visit_numbers
from gee3._design.prepare import Preparation
from gee3._design.rows import NoRowsError, expand, no_rows
from gee3._design.settings import Choices
from gee3._design.specification import Counts
from gee3._design.text import factor_caveats
from gee3._engine.structures.correlation import Correlation, check_pair_count
from gee3._engine.structures.kinds import Kinds
from gee3._errors import Caveat
from gee3._formula.coding import Coding
from gee3._formula.expressions import Evaluated, Expression, Value, values_of
from gee3._formula.formula import Formula
from gee3._formula.transforms import stand_in
from gee3._types import BoolArray, Equation, FloatArray, IntArray
from gee3.cov_struct._base import Grid
from gee3.distributed._columns import (
    distinct,
    is_categorical,
    partition_table,
    require_settled,
    specimen,
)


@dataclass(frozen=True)
class Agreement:
    """A model without data, and what has been learned so far from all partitions together.

    expressions : those that are evaluated on rows, by code.
    outcome : for a categorical response, what its levels mean.
    instants : the columns of zoned times that some partitions alone would take for dates.
    """

    arguments: Arguments
    choices: Choices
    formulas: dict[Equation, Formula]
    plan: CorrelationPlan
    expressions: dict[str, Expression]
    codings: dict[Equation, Coding] = field(default_factory=dict)
    outcome: Endog | None = None
    instants: frozenset[str] = frozenset()


Look = Callable[[Expression, Table], Any]


@dataclass(frozen=True)
class Probe(Expression):
    """Stands in for a term of corr_formula, to get the table of pairs that it would be given."""

    look: Callable[[Table], None] | None = None

    def evaluate(self, table: Table) -> tuple[Expression, Value]:
        if self.look:
            self.look(table)
        return self, np.zeros(len(table))


@dataclass(frozen=True)
class Unlearned(Expression):
    """Stands in for a term whose transforms have yet to learn, to show which rows are complete."""

    def run(self, table: Table, used: BoolArray | None = None, learn: Any = None) -> Evaluated:
        """Zeros, and NaN in the rows that are missing whatever the transforms learn."""
        value, evaluation = super().run(table, used, stand_in)
        absent = missing(values_of(value))
        if evaluation is None or absent is None:
            return Evaluated(value, evaluation)
        return Evaluated(
            np.where(absent & evaluation.missing_inputs(True), np.nan, 0.0), evaluation
        )


def probes(
    expressions: dict[str, Expression], codes: list[str], look: Look, seen: dict[str, Any]
) -> dict[str, Expression]:
    """A probe for each expression. Those in `codes` put ``look(expression, table)`` in `seen`."""

    def recorder(code: str) -> Callable[[Table], None]:
        return lambda table: seen.update({code: look(expressions[code], table)})

    return {
        code: Probe(**vars(expression), look=recorder(code) if code in codes else None)
        for code, expression in expressions.items()
    }


class _PartBinding(Binding):
    """A partition may lack some cells, or have no pairs at all."""

    def coded(
        self, columns: dict[str, Column], length: int, kept: IntArray | None = None
    ) -> GivenDesign:
        coding, levels = self.plan.coding, self.plan.levels
        if coding and not length:
            return coding.names, np.empty((len(coding.names), 0))
        for text, helper in self.plan.helpers.items():
            if helper.name == "pair" and not coding:
                # List every possible pair, so that all partitions put theirs in one order.
                size = len(levels[helper.arguments[0]].levels or ())
                every = helper_values(helper, [np.arange(size)], *np.triu_indices(size), levels)
                columns[text] = pd.Categorical(columns[text]).set_categories(every.categories)
        return super().coded(columns, length, kept)

    def _cluster_design(self) -> tuple[list[str], FloatArray, IntArray] | None:
        found = super()._cluster_design()
        if found is None or found[1].size:
            return found
        names, _, column = found
        return names, np.ones((len(names), 1)), column  # clusters of one row point at a column too


class Partition(Preparation):
    """Prepares one partition's rows.

    A partition may have one cluster, one level of a factor or no weight at all. Only the client can
    tell whether that is true of the whole frame, so those checks are left to it.
    """

    def __init__(self, frame: pd.DataFrame, agreement: Agreement) -> None:
        self.agreement, self.caveats = agreement, []
        self.table = partition_table(frame, agreement.instants)
        self.arguments, self.choices = agreement.arguments, agreement.choices
        self.formulas, self.plan = dict(agreement.formulas), agreement.plan

    def expressions(self) -> list[Expression]:
        return list(self.agreement.expressions.values())

    def read_endog(self) -> Endog:
        value, *others = (self.rows.values[code] for code in self.formulas["mean"].responses)
        if others or not is_categorical(value):
            return super().read_endog()
        outcome, values = self.agreement.outcome, values_of(value)
        if outcome is None:  # its levels are still being collected
            return Endog(np.empty(0))
        if outcome.event is None:
            numbers = as_float(values, self.endog_name)
        else:
            numbers = np.asarray(values == outcome.event, dtype=float)
        family = self.choices.settings.response.family
        endog = read_endog([numbers], self.endog_name, family, self.rows)
        return endog._replace(event=outcome.event)

    def weight(self, name: str) -> FloatArray | None:
        values = self.rows.numbers(name)
        if values is not None and not values.any():
            raise no_rows([])
        return super().weight(name)

    def precision(self) -> FloatArray | None:
        precision = super().precision()
        if precision is not None and not precision.any():
            raise no_rows([])
        return precision

    def coding(self, equation: Equation) -> Coding:
        return self.agreement.codings.get(equation) or super().coding(equation)

    def check_width(self, coding: Coding, word: str) -> None:
        """The client has compared the columns with the rows of all partitions."""

    def binding(self) -> Binding:
        return _PartBinding(
            self.plan,
            self.rows,
            self.clusters,
            self.arguments.max_pairs,
            settings=self.choices.settings,
        )

    def correlation(self) -> Correlation | None:
        correlation, coding = self.binding().correlation(), self.plan.coding
        if correlation is None or coding is None:
            return correlation
        self.caveats += factor_caveats(coding, self.rows)
        if correlation.regression or not coding.factors:
            return correlation
        # A covariate that happens to be 1 throughout this partition is no intercept.
        sizes = self.clusters.sizes.reshape(1, 1, 1, -1)
        pairing = replace(Kinds.nested(), pair_counts=sizes * (sizes - 1.0) / 2)
        return replace(correlation, pairing=pairing, regression=True)


class Census(NamedTuple):
    """A partition that has rows to fit.

    factors : by code, the `specimen` of the response, and of the mean's and scale's factors.
    paired : by code, the distinct values of each argument of ``pair()``.
    times : the distinct times, for a structure of visits.
    """

    counts: Counts
    caveats: list[Caveat]
    factors: dict[str, Value]
    paired: dict[str, Column]
    times: Column | None
    tally: Tally


class Vacancy(NamedTuple):
    """A partition with no row to fit, and the inputs whose missing values are the cause."""

    dropped: int
    causes: Sequence[str]


def take_census(frame: pd.DataFrame, agreement: Agreement) -> Census | Vacancy:
    if not len(frame):
        return Vacancy(0, ())
    part = Partition(frame, agreement)
    try:
        part.read_rows()
    except NoRowsError as error:
        return Vacancy(len(frame) if part.copies is None else int(part.copies.sum()), error.causes)
    part.check_part()
    rows, clusters, plan = part.rows, part.clusters, part.plan
    for code, expression in rows.expressions.items():
        require_settled(expression, rows.values[code], agreement.instants)
    formulas = [formula for equation, formula in part.formulas.items() if equation != "corr"]
    codes = [code for formula in formulas for code in formula.responses + formula.factors]
    paired = [helper.arguments[0] for helper in plan.helpers.values() if helper.name == "pair"]
    has_visits = plan.structure and plan.structure._indexed_by == "visits"
    return Census(
        part.counts(),
        part.caveats,
        {code: specimen(rows.values[code]) for code in codes},
        {code: distinct(values_of(rows.values[code])) for code in paired},
        distinct(clusters.given_time) if has_visits and clusters.given_time is not None else None,
        Tally.of(clusters, plan),
    )


def look_at_rows(
    frame: pd.DataFrame, agreement: Agreement, codes: list[str], look: Look
) -> dict[str, Any]:
    """``look(expression, table)`` for some of the expressions on rows; empty if there is no row."""
    expressions = agreement.expressions
    unlearned: dict[str, Expression] = {
        code: Unlearned(**vars(replace(part, transforms=()))) for code, part in expressions.items()
    }
    if len(frame):
        with suppress(NoRowsError):
            part = Partition(frame, replace(agreement, expressions=unlearned))
            rows = part.gather()
            table = rows.table
            if part.copies is not None:
                table = expand(table, part.copies[rows.positions])
            return {code: look(expressions[code], table) for code in codes}
    return {}


def look_at_pairs(
    frame: pd.DataFrame, agreement: Agreement, codes: list[str], look: Look
) -> dict[str, Any]:
    """As `look_at_rows`, for the factors of corr_formula, on a partition that has pairs."""
    seen: dict[str, Any] = {}
    part = Partition(frame, agreement)
    part.read_rows()
    part.plan = replace(part.plan, outer=probes(part.plan.outer, codes, look, seen))
    part.binding().correlation()
    return seen


def specimen_of(expression: Expression, table: Table) -> Value:
    return specimen(expression.evaluate(table)[1])


def distinct_visits(frame: pd.DataFrame, agreement: Agreement, grid: Grid) -> IntArray:
    """(2, pairs): the places in the grid of the two times of each pair that a partition has."""
    part = Partition(frame, agreement)
    part.read_rows()
    layout, visits = part.clusters.layout, visit_numbers(grid, part.clusters)
    check_pair_count(layout.clusters, part.arguments.max_pairs)
    first, second = find_patterns(layout, [visits]).pairs()
    return np.unique([visits[first], visits[second]], axis=1)


def distinct_lags(frame: pd.DataFrame, agreement: Agreement) -> np.ndarray:
    """The lags of a partition that has pairs, under a stationary structure."""
    part = Partition(frame, agreement)
    part.read_rows()
    binding = part.binding()
    binding.correlation()
    assert binding.plan.grid
    return np.array(binding.plan.grid.lags)
