"""The steps of preparing a model, on one partition and under what all partitions agreed."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd

from gee3._data.columns import Column, as_float, missing
from gee3._data.table import Table
from gee3._design.arguments import Arguments
from gee3._design.doubts import factor_notes
from gee3._design.endog import Endog, read_endog
from gee3._design.pairs.binding import Binding, GivenDesign
from gee3._design.pairs.language import helper_values
from gee3._design.pairs.plan import CorrelationPlan
from gee3._design.prepare import Preparation
from gee3._design.rows import no_rows
from gee3._design.settings import Choices
from gee3._engine.equations.correlation import Correlation, Nesting
from gee3._formula.coding import Coding
from gee3._formula.expressions import Evaluated, Expression, Value, values_of
from gee3._formula.formula import Formula
from gee3._formula.transforms import stand_in
from gee3._types import BoolArray, Equation, FloatArray, IntArray
from gee3.distributed._levels import is_categorical
from gee3.distributed._reading import partition_table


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
    """Takes an expression's place, to look at the very pairs that it is evaluated on."""

    look: Callable[[Table], None] | None = None

    def evaluate(self, table: Table) -> tuple[Expression, Value]:
        if self.look:
            self.look(table)
        return self, np.zeros(len(table))


@dataclass(frozen=True)
class Unlearned(Expression):
    """Takes the place of an expression on rows whose transforms have yet to learn from them all."""

    def run(self, table: Table, used: BoolArray | None = None, learn: Any = None) -> Evaluated:
        """Zeros, with the gaps that no transform is the cause of."""
        value, evaluation = super().run(table, used, stand_in)
        gaps = missing(values_of(value))
        if evaluation is None or gaps is None:
            return Evaluated(value, evaluation)
        return Evaluated(np.where(gaps & evaluation.input_gaps(True), np.nan, 0.0), evaluation)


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
    """A partition may lack some kinds of pair, or have no pairs at all."""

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
    """What would be too little for a whole data set is left for the client to judge."""

    def __init__(self, frame: pd.DataFrame, agreement: Agreement) -> None:
        self.agreement, self.notes = agreement, []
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
        self.notes += factor_notes(coding, self.rows)
        if not isinstance(correlation.pairing, Nesting):
            return correlation
        # A covariate that happens to be 1 throughout this partition is no intercept.
        return replace(correlation, regression=bool(coding.factors))
