"""The front end that reads formulas, weights and the correlation's design as geepack does."""

import ast
import re
from collections import ChainMap
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
from statsmodels.genmod import families

from gee3._data.columns import Column
from gee3._data.table import Table
from gee3._design.arguments import Arguments
from gee3._design.odds_ratios import with_association
from gee3._design.pairs.binding import Binding
from gee3._design.prepare import Preparation
from gee3._design.reading import FORMULA_NAMES
from gee3._design.regressions import array_design
from gee3._design.settings import choose
from gee3._engine.algebra.weights import Weights, weighted
from gee3._engine.responses.response import inverse_link
from gee3._engine.structures.cells import Cells, CorrelationFunction
from gee3._engine.structures.correlation import Correlation
from gee3._engine.structures.listed import PairTable
from gee3._errors import Caveat, DataError, show
from gee3._fitted.model import FRONT_ENDS, FrontEnd, Model, in_memory
from gee3._formula.coding import Coding
from gee3._formula.expressions import SAVED_READING, Expression, names_used
from gee3._formula.formula import Formula, parse
from gee3._formula.r.functions import BY_PYTHON_NAME
from gee3._formula.r.parser import parse_expression
from gee3._formula.r.reader import Reader, RExpression, RFormula, evaluated, with_dots_filled
from gee3._formula.r.terms import require_rs_columns
from gee3._saving import TREE
from gee3._saving.formulas import EXPRESSION_KEYS
from gee3._saving.tree import by_keywords
from gee3._types import Equation, FloatArray
from gee3.cov_struct._base import Described, Structure, TimedPairs
from gee3.geepack._jackknives import JACKKNIVES
from gee3.geepack._respelling import FUNCTIONS, functions_in, refuse_bare_comparisons, to_python
from gee3.geepack._zcor import in_engine_order, one_for_each_pair

# geepack's names for the arguments that may be R expressions.
_PER_ROW = {"groups": "id", "time": "waves", "weights": "weights"}


def per_row_value(
    text: str, table: Table, scope: Mapping[str, Any], where: str
) -> tuple[Column, Expression]:
    """The value of an argument such as ``id="interaction(site, child)"``, in every row."""
    try:
        node = parse_expression(text)
    except DataError as error:
        if not any(symbol in text for symbol in "()$"):  # more likely a misspelt name
            raise table.unknown(text, where) from None
        raise DataError(f"{where}: {error}") from None
    if node.kind == "name":  # a variable of the caller's is passed without quotes
        raise table.unknown(text, where)
    values, expression = evaluated(text, table, scope, where)
    if values.ndim != 1:
        raise DataError(f"{where} {show(text)} must give one value for each row.")
    return values, expression


def _updated_formulas(model: Model, changes: Mapping[str, Any]) -> Mapping[str, Any]:
    """The arguments of ``update``, with each dot in a formula replaced as R replaces it."""
    codings = model.specification.codings
    return {
        **changes,
        **{
            name: with_dots_filled(changes[name], codings[equation].formula)
            for equation, name in FORMULA_NAMES.items()
            if equation != "corr" and equation in codings and isinstance(changes.get(name), str)
        },
    }


def _as_r_orders(formula: Formula) -> Formula:
    """R lists the factors of an interaction in the order of their first mention."""
    terms = tuple(tuple(sorted(term, key=formula.factors.index)) for term in formula.terms)
    return formula._replace(terms=terms, by_degree=True)


class RPreparation(Preparation):
    """Reads the formulas of the mean and the scale as R.

    A ``corr_formula`` is patsy's with R's spellings, and so is every formula that gee3 0.1 saved.
    """

    def read_expressions(self) -> None:
        """Adds to the table each of `id`, `waves` and `weights` that is an R expression.

        The new column is named by its text, so the model keeps the text and not the values.
        """
        self.per_row_expressions: list[Expression] = []
        for name, in_r in _PER_ROW.items():
            text = getattr(self.arguments, name)
            if isinstance(text, str) and text not in self.table:
                values, expression = per_row_value(text, self.table, self.arguments.scope, in_r)
                self.table.whole[text] = values
                self.per_row_expressions.append(expression)

    def parse_formulas(self) -> dict[Equation, Formula]:
        self.read_expressions()
        self.reader = Reader(self.table, self.arguments.scope)
        self.in_r: set[Equation] = set()
        formulas = {}
        for equation, name in FORMULA_NAMES.items():
            text = getattr(self.arguments, name)
            is_r = equation != "corr" and SAVED_READING not in self.arguments.scope
            if is_r and isinstance(text, str):
                self.in_r.add(equation)
                formulas[equation] = self._read_r(text, name)
            elif text is not None:
                formulas[equation] = self._read_respelled(text, name)
        return formulas

    def _read_respelled(self, text: str, name: str) -> Formula:
        if isinstance(text, str):
            text = to_python(text, self.table.frame.columns)
            scope = ChainMap(functions_in(text), self.arguments.scope)  # type: ignore[arg-type]
            self.arguments = replace(self.arguments, **{name: text}, scope=scope)  # type: ignore[arg-type]
        return _as_r_orders(parse(text, name, response=name == "formula"))

    def _read_r(self, text: str, name: str) -> Formula:
        counts = isinstance(self.choices.settings.response.family, families.Binomial)
        return self.reader.formula(text, name, name == "formula", counts)

    def expressions(self) -> list[Expression]:
        formulas = self.formulas
        self.formulas = {name: item for name, item in formulas.items() if name not in self.in_r}
        others, self.formulas = super().expressions(), formulas
        for expression in others:
            refuse_bare_comparisons(ast.parse(expression.code.strip()), expression.code)
        return others + self.reader.expressions()

    def coding(self, equation: Equation) -> Coding:
        coding = super().coding(equation)
        if equation in self.in_r and coding.kept is None:
            require_rs_columns(coding, FORMULA_NAMES[equation])
        return coding

    def used_scope(self) -> dict[str, Any]:
        """A saved reading also decides how formulas are parsed, even those without any term."""
        scope = self.arguments.scope
        mark = {SAVED_READING: scope[SAVED_READING]} if SAVED_READING in scope else {}
        return names_used(self.per_row_expressions) | super().used_scope() | mark


# A weight of 0 is replaced by this. geepack keeps such a row in its cluster's correlation matrix,
# in its counts and in its QIC, whereas the engine would drop it.
_LEAST_WEIGHT = 1e-200
# What the messages of gee3.gee say, and what a caller of geeglm or geese has to write.
_WORDS = {
    r"^groups\b": "id",
    r"^time\b": "waves",
    r"\btime=": "waves=",
    r"`time`": "`waves`",
    r"\bcov_struct=(?='(ar1|exchangeable|unstructured|independence)')": "corstr=",
    r"\bmissing='drop'": "na_action='na.omit'",
    r"(give )?a corr_formula( in its place)?": "call gee3.gee with a corr_formula",
}


@dataclass(frozen=True)
class FixedByPair(Structure):
    """``corstr="fixed"``: the correlations are those of the argument ``fixed_zcor``."""

    def _describe(self, pairs: TimedPairs, link: Any) -> Described:
        raise DataError(
            "corstr='fixed' gives correlations only to the pairs of rows that were fitted. For one "
            "cluster's matrix, name the cluster in working_correlation()."
        )


class _Preparation(RPreparation):
    """Adds geepack's weights, and its design `zcor` for the correlation."""

    def weight(self, name: str) -> FloatArray | None:
        values = super().weight(name)
        is_kept = name == "weights" and not self.categorical
        return values.clip(_LEAST_WEIGHT) if is_kept and values is not None else values

    def precision(self) -> FloatArray | None:
        return self.weight("var_weights")

    def weights(self) -> Weights:
        """geepack's weights w are precision weights in the mean's equation.

        They multiply the unweighted residual in the scale's equation, and enter the correlation's
        as w_j w_k. The trials of a ``cbind`` response multiply them. ``ordgee`` has case weights.
        """
        if self.categorical:
            return super().weights()
        given, trials = self.weight("weights"), self.endog.trials
        values = trials if given is None else weighted(given, trials)
        if values is None:
            return Weights(self.precision())
        return Weights(self.precision(), values.clip(_LEAST_WEIGHT), None, values, values, values)

    def correlation(self) -> Correlation | None:
        if self.clusters.layout.clusters.largest == 1 and SAVED_READING not in self.arguments.scope:
            # With no pairs, every structure is independence, and geepack fits it as that.
            self.arguments = replace(
                self.arguments, cov_struct="independence", exog_corr=None, fixed_zcor=None
            )
            self.choices = with_association(choose(self.arguments), self.arguments)
            self.plan = replace(self.plan, structure=self.choices.structure)
        structure, zcor = self.plan.structure, self.arguments.exog_corr
        if isinstance(structure, FixedByPair):
            return self._fixed(self.arguments.fixed_zcor)
        if zcor is None:
            return super().correlation()
        values, name = np.asarray(zcor), "zcor"
        if self.categorical:
            values, name = one_for_each_pair(values, len(self.categorical.levels)), "z, by pairs,"
        values = in_engine_order(values, self.rows, self.clusters, structure is None, name)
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
        return Correlation([], CorrelationFunction(self.plan.link), Cells.fixed(rho), table)


def _in_geepacks_words(message: str) -> str:
    for pattern, words in _WORDS.items():
        message = re.sub(pattern, words, message)
    return message


def _reworded(caveat: Caveat) -> Caveat:
    return caveat._replace(message=_in_geepacks_words(caveat.message))


def _build(arguments: Arguments, caveats: list[Caveat]) -> Model:
    """Builds the model, with errors and warnings that name geepack's arguments."""
    try:
        model = in_memory(_Preparation, arguments, caveats)
    except DataError as error:
        error.args = (_in_geepacks_words(str(error)),)
        raise
    finally:
        caveats[:] = map(_reworded, caveats)
    kept = map(_reworded, model.specification.caveats)
    return replace(model, specification=replace(model.specification, caveats=tuple(kept)))


FRONT_ENDS["geepack"] = FrontEnd(
    _build, JACKKNIVES, FUNCTIONS | BY_PYTHON_NAME, read_changes=_updated_formulas
)
TREE.add(by_keywords("geepack.fixed", FixedByPair))
TREE.add(by_keywords("r.formula", RFormula, "responses terms offsets by_degree"))
TREE.add(by_keywords("r.expression", RExpression, f"{EXPRESSION_KEYS} source"))
