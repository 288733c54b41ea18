"""The steps of preparing a model in which geepack's formulas are read."""

import ast
from collections import ChainMap
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

from statsmodels.genmod import families

from gee3._data.columns import Column
from gee3._data.table import Table
from gee3._design.prepare import Preparation
from gee3._design.reading import FORMULA_NAMES
from gee3._errors import DataError, show
from gee3._fitted.model import Model
from gee3._formula.coding import Coding
from gee3._formula.expressions import SAVED_READING, Expression, names_used
from gee3._formula.formula import Formula, parse
from gee3._formula.r.margins import require_rs_columns
from gee3._formula.r.parser import parse_expression
from gee3._formula.r.reader import Reader, evaluated, with_dots_filled
from gee3._types import Equation
from gee3.geepack._respelling import functions_in, refuse_bare_comparisons, to_python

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


def updated_formulas(model: Model, changes: Mapping[str, Any]) -> Mapping[str, Any]:
    """The arguments of ``update``, with each dot in a formula replaced as R replaces it."""
    codings = model.outline.codings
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
    """The mean's and the scale's formulas are R.

    The correlation's is patsy's with R's spellings, as are all in a fit that gee3 0.1 saved.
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
