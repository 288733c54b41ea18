"""From a nonlinear formula to a design. The data pass through the same steps as any model's."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from gee3._data.columns import as_float, require_finite
from gee3._design.arguments import Arguments
from gee3._design.outline import Outline
from gee3._design.prepare import FORMULA_NAMES, Preparation
from gee3._design.regressions import Regression
from gee3._engine.equations.correlation import Correlation
from gee3._engine.equations.design import Design
from gee3._errors import DataError, show
from gee3._formula.coding import Coding, terms_of_columns
from gee3._formula.expressions import values_of
from gee3._formula.formula import Formula, parse
from gee3._formula.nonlinear.expression import (
    FUNCTIONS,
    Expression,
    names_in,
    read_expression,
    split_formula,
    with_numpy,
)
from gee3._formula.nonlinear.tape import Nonlinear
from gee3._nonlinear.start import find_start
from gee3._types import Equation, FloatArray


@dataclass(frozen=True)
class NonlinearArguments(Arguments):
    start: Any = None


@dataclass(frozen=True, kw_only=True)
class NonlinearOutline(Outline):
    """`covariates` evaluates the expression's covariates on new data."""

    expression: Expression
    covariates: Coding


def _read_start(start: Any) -> dict[str, float] | None:
    if start is None:
        return None
    if not isinstance(start, Mapping | pd.Series):
        raise TypeError(
            "start must give each parameter's name and value, as in {'a': 1.0, 'b': 0.1}, not "
            f"{show(start)}."
        )
    if not len(start):
        return None
    for name, value in start.items():
        if not (isinstance(value, Real) and np.isfinite(float(value))):
            raise DataError(
                f"The start of {show(name)} must be a finite number, not {show(value)}."
            )
    return {name: float(value) for name, value in start.items()}


class NonlinearPreparation(Preparation):
    """The mean's formula becomes one whose terms are the expression's covariates."""

    arguments: NonlinearArguments

    def parse_formulas(self) -> dict[Equation, Formula]:
        arguments = self.arguments
        if not isinstance(arguments.formula, str):
            raise TypeError(f"formula must be a string, not {type(arguments.formula).__name__}.")
        if arguments.drop_cols is not None:
            raise DataError("drop_cols cannot be used with a nonlinear mean. Use constraint.")
        self.start = _read_start(arguments.start)
        self.arguments = replace(arguments, start=self.start)
        response, self.tree = split_formula(arguments.formula)
        started = None if self.start is None else list(self.start)
        columns = set(self.table.frame.columns)
        self.expression = read_expression(self.tree, started, columns, arguments.scope)
        mean = parse(f"{with_numpy(response)} ~ 1", "formula", response=True)
        formulas: dict[Equation, Formula] = {
            equation: parse(getattr(arguments, name), name)
            for equation, name in FORMULA_NAMES.items()
            if equation != "mean" and getattr(arguments, name) is not None
        }
        formulas["mean"] = mean._replace(terms=tuple((c,) for c in self.expression.covariates))
        return formulas

    def _covariate(self, code: str) -> FloatArray:
        values = values_of(self.rows.values[code])
        if values.ndim > 1:
            raise DataError(f"{show(code)} has several columns. Give each its own parameter.")
        try:
            numbers = as_float(values, show(code))
        except DataError as error:
            if not isinstance(values, pd.Categorical):
                raise
            raise DataError(
                f"{error} If it holds levels, compare it, as in b * ({code} == {show(values[-1])})."
            ) from None
        require_finite(numbers, show(code), self.rows.index)
        return numbers

    def mean(self) -> Regression:
        expression, rows = self.expression, self.rows
        numbers = {code: self._covariate(code) for code in expression.covariates}
        self.covariates = Coding.learn(self.formulas["mean"], rows.expressions, numbers)
        matrix, names = self.covariates.fill(numbers, len(rows)), list(expression.parameters)
        predictor = Nonlinear(expression.tape, matrix, self.mean_offset())
        return Regression(predictor, names, terms_of_columns(names))

    def design(
        self, mean: Regression, scale: Regression, correlation: Correlation | None
    ) -> Design:
        design = super().design(mean, scale, correlation)
        given = None if self.start is None else np.array(list(self.start.values()))
        start = find_start(design, self.expression, given, self.rows.index)
        return replace(design, mean_start=start)

    def outline(self, mean: Regression, scale: Regression, design: Design) -> Outline:
        plain = vars(super().outline(mean, scale, design))
        return NonlinearOutline(**plain, expression=self.expression, covariates=self.covariates)

    def used_scope(self) -> dict[str, Any]:
        (values, called), scope = names_in(self.tree), self.arguments.scope
        ours = {*self.expression.parameters, *self.table.frame.columns, *FUNCTIONS}
        outer = [name for name in values if name not in ours] + called
        return {name: scope[name] for name in outer if name in scope} | super().used_scope()
