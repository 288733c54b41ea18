"""The dialect that reads formulas, weights and correlation design as geepack does."""

import ast
from collections import ChainMap
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from gee3._data.table import as_frame
from gee3._design.arguments import Arguments
from gee3._design.pairs.binding import Binding
from gee3._design.prepare import FORMULA_NAMES, Preparation
from gee3._design.regressions import array_design
from gee3._engine.equations.correlation import Correlation, PairTable
from gee3._engine.equations.curves import Cells, Curve
from gee3._engine.equations.response import inverse_link
from gee3._engine.equations.weights import Weights, weighted
from gee3._errors import DataError, show
from gee3._fitted.model import DIALECTS, Dialect, in_memory
from gee3._formula.expressions import Expression
from gee3._formula.formula import Formula
from gee3._saving import TREE
from gee3._saving.tree import Record, attributes
from gee3._types import Equation, FloatArray
from gee3.cov_struct._base import Described, Structure, TimedPairs
from gee3.geepack._jackknives import JACKKNIVES
from gee3.geepack._r_formula import FUNCTIONS, functions_in, refuse_bare_comparisons, to_python
from gee3.geepack._zcor import in_engine_order

# Stands for 0: geepack keeps such a row in its cluster's matrix, its counts and its QIC.
_LEAST_WEIGHT = 1e-200


@dataclass(frozen=True)
class FixedByPair(Structure):
    """``corstr="fixed"``: the correlations are those of the argument ``fixed_zcor``."""

    def _describe(self, pairs: TimedPairs, link: Any) -> Described:
        raise DataError(
            "corstr='fixed' gives correlations only to the pairs of rows that were fitted. For one "
            "cluster's matrix, name the cluster in working_correlation()."
        )


def _as_r_orders(formula: Formula) -> Formula:
    """R lists the factors of an interaction in the order of their first mention."""
    terms = tuple(tuple(sorted(term, key=formula.factors.index)) for term in formula.terms)
    return formula._replace(terms=terms, by_degree=True)


class _Preparation(Preparation):
    def __init__(self, arguments: Arguments) -> None:
        columns = as_frame(arguments.data).columns
        texts: dict[str, Any] = {
            name: to_python(text, columns)
            for name in FORMULA_NAMES.values()
            if isinstance(text := getattr(arguments, name), str)
        }
        scope = ChainMap(functions_in(" ".join(texts.values())), arguments.scope)  # type: ignore[arg-type]
        super().__init__(replace(arguments, **texts, scope=scope))

    def parse_formulas(self) -> dict[Equation, Formula]:
        return {name: _as_r_orders(formula) for name, formula in super().parse_formulas().items()}

    def expressions(self) -> list[Expression]:
        expressions = super().expressions()
        for expression in expressions:
            refuse_bare_comparisons(ast.parse(expression.code.strip()), expression.code)
        return expressions

    def weight(self, name: str) -> FloatArray | None:
        values = super().weight(name)
        return values.clip(_LEAST_WEIGHT) if name == "weights" and values is not None else values

    def precision(self) -> FloatArray | None:
        return self.weight("var_weights")

    def weights(self) -> Weights:
        """The trials of a ``cbind`` response are weights too."""
        given, trials = self.weight("weights"), self.endog.trials
        values = trials if given is None else weighted(given, trials)
        if values is None:
            return Weights(self.precision())
        return Weights(self.precision(), values.clip(_LEAST_WEIGHT), None, values, values, values)

    def correlation(self) -> Correlation | None:
        structure, zcor = self.plan.structure, self.arguments.exog_corr
        if isinstance(structure, FixedByPair):
            return self._fixed(self.arguments.fixed_zcor)
        if zcor is None:
            return super().correlation()
        values = in_engine_order(np.asarray(zcor), self.rows, self.clusters, structure is None)
        given = array_design(
            pd.DataFrame(zcor), values, "correlation", None, self.plan.kept_columns
        )
        binding = Binding(
            self.plan, self.rows, self.clusters, self.arguments.max_pairs, None, given
        )
        correlation, self.plan = binding.correlation(), binding.plan
        return correlation

    def _fixed(self, zcor: FloatArray) -> Correlation:
        values = in_engine_order(zcor, self.rows, self.clusters, by_pair=True)
        rho = inverse_link(self.plan.link, values)[0]
        if not (valid := np.abs(rho) < 1).all():
            raise DataError(f"zcor holds {show(rho[~valid][0])}, which is not between -1 and 1.")
        table = PairTable.of_all_pairs(self.clusters.layout.clusters)
        return Correlation([], Curve(self.plan.link), Cells.fixed(rho), table)


DIALECTS["geepack"] = Dialect(partial(in_memory, _Preparation), JACKKNIVES, FUNCTIONS)
TREE.add(Record("geepack.fixed", FixedByPair, attributes(), FixedByPair))
