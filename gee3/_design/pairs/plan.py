"""A correlation model apart from any rows: what it reads, and what it has learned."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd

from gee3._data.table import Table
from gee3._engine.structures.correlation import Components
from gee3._errors import DataError, show
from gee3._formula.coding import Coding, Factor
from gee3._formula.expressions import Expression, column_code
from gee3._formula.formula import Formula
from gee3._formula.syntax import Helper
from gee3.cov_struct import Autoregressive, Exchangeable, Nested
from gee3.cov_struct._base import Described, Grid, Structure, TimedPairs


@dataclass(frozen=True)
class CorrelationPlan:
    """A correlation model as the arguments give it, with what it has learned from its first data.

    `coding`, `levels` and `grid` are None or empty until they are learned.

    structure : None for a regression on pairs.
    outer : the formula's factors, such as ``C(lag(t))``, which are evaluated on pairs.
    inputs : what is evaluated on rows: helpers' arguments, cluster-level and nesting columns.
    pair_columns : the columns of ``pair_data`` that the formula reads.
    odds_ratios : the pairs have odds ratios, on the log link, in the place of correlations.
    levels : the levels of each argument of ``pair()``.
    """

    structure: Structure | None
    link: Any
    by_moments: bool = False
    formula: Formula | None = None
    outer: dict[str, Expression] = field(default_factory=dict)
    inputs: dict[str, Expression] = field(default_factory=dict)
    pair_columns: tuple[str, ...] = ()
    kept_columns: list[str] | None = None
    coding: Coding | None = None
    levels: dict[str, Factor] = field(default_factory=dict)
    grid: Grid | None = None
    odds_ratios: bool = False

    @property
    def measure(self) -> str:
        """The name of what a pair is given."""
        return "odds_ratio" if self.odds_ratios else "correlation"

    @property
    def helpers(self) -> dict[str, Helper]:
        return {
            text: helper
            for expression in self.outer.values()
            for text, helper in expression.syntax.helpers.items()
        }

    @property
    def cluster_columns(self) -> list[str]:
        """The formula's bare columns."""
        names = dict.fromkeys(name for part in self.outer.values() for name in part.variables)
        return [name for name in names if name not in (*self.helpers, *self.pair_columns)]

    @property
    def variables(self) -> set[str]:
        """Every column of the data that the model reads, apart from `groups` and `time`."""
        return {name for expression in self.inputs.values() for name in expression.variables}

    @property
    def is_cluster_level(self) -> bool:
        return not (self.helpers or self.pair_columns)

    @property
    def components(self) -> Components | None:
        """What in this model stands for the variance components of a mixed model, if anything."""
        if isinstance(self.structure, Nested):
            return "coefficients"
        if isinstance(self.structure, Exchangeable):
            return "cells"
        if self.structure is not None or self.formula is None or self.pair_columns:
            return None
        if self.is_cluster_level:
            return "cells"
        same = {text for text, helper in self.helpers.items() if helper.name == "same"}
        return "coefficients" if same.issuperset(self.outer) else None

    @property
    def is_elementwise(self) -> bool:
        """Whether a pair's value does not depend on which other pairs are evaluated with it."""
        return all(part.is_elementwise for part in self.outer.values())

    def describe(self, pairs: TimedPairs) -> Described:
        """The model of some pairs, under a structure that is indexed by time."""
        assert self.structure
        found = self.structure._describe(pairs, self.link)
        if self.odds_ratios and found.cells.known is not None:  # unrelated rows have a ratio of 1
            return found._replace(cells=replace(found.cells, known=np.exp(found.cells.known)))
        return found


def takes_covariates(structure: Structure | None) -> bool:
    """Whether a structure has one estimated parameter, which a formula can then describe."""
    is_ar1 = isinstance(structure, Autoregressive) and structure.order == 1
    return structure is None or (
        (is_ar1 or isinstance(structure, Exchangeable)) and getattr(structure, "rho", None) is None
    )


def resolve_names(
    plan: CorrelationPlan, table: Table, scope: Mapping[str, Any], pair_data: pd.DataFrame | None
) -> CorrelationPlan:
    """The plan with its `outer`, `inputs` and `pair_columns`."""
    where, structure = "corr_formula", plan.structure
    if isinstance(structure, Nested):
        codes, where = [column_code(name) for name in structure.columns], repr(structure)
        return replace(
            plan, inputs={code: Expression.resolve(code, table, {}, where) for code in codes}
        )
    if plan.formula is None:
        return plan
    if plan.formula.offsets:
        raise DataError("corr_formula does not take offset().")
    offered = [] if pair_data is None else list(pair_data.columns)
    outer = {
        code: Expression.resolve(code, table, scope, where, offered)
        for code in plan.formula.factors
    }
    used = dict.fromkeys(
        name for part in outer.values() for name in part.variables if name in offered
    )
    for name in used:
        if name in table:
            raise DataError(f"{show(name)} is a column of both data and pair_data. Rename one.")
    plan = replace(plan, outer=outer, pair_columns=tuple(used))
    if structure is not None and not plan.is_cluster_level:
        raise DataError(
            f"With cov_struct={structure!r}, corr_formula takes cluster-level columns only, not "
            f"{show([*plan.helpers, *plan.pair_columns][0])}. Leave cov_struct out to model pairs."
        )
    codes = [code for helper in plan.helpers.values() for code in helper.arguments]
    codes += map(column_code, plan.cluster_columns)
    return replace(
        plan, inputs={code: Expression.resolve(code, table, scope, where) for code in codes}
    )
