"""From a nonlinear formula to a design. The data pass through the same steps as any model's."""

from collections.abc import Mapping
from dataclasses import replace
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from gee3._data.columns import as_float, require_finite
from gee3._data.misread import misread_hint
from gee3._data.table import Table
from gee3._design.arguments import Arguments
from gee3._design.nonlinear.start import find_start
from gee3._design.outline import NonlinearMean
from gee3._design.regressions import Regression
from gee3._design.rows import Rows
from gee3._engine.equations.design import Design
from gee3._errors import DataError, show
from gee3._formula.coding import Coding, terms_of_columns
from gee3._formula.expressions import values_of
from gee3._formula.formula import parse
from gee3._formula.nonlinear.expression import (
    FUNCTIONS,
    names_in,
    read_expression,
    split_formula,
    with_numpy,
)
from gee3._formula.nonlinear.tape import Nonlinear
from gee3._types import FloatArray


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


def _covariate(rows: Rows, code: str) -> FloatArray:
    values = values_of(rows.values[code])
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
    require_finite(numbers, show(code), rows.index)
    return numbers


class NonlinearSteps:
    """The mean's `formula` becomes one whose terms are the expression's covariates."""

    def __init__(self, arguments: Arguments, table: Table) -> None:
        if not isinstance(arguments.formula, str):
            raise TypeError(f"formula must be a string, not {type(arguments.formula).__name__}.")
        self.start, self.scope = _read_start(arguments.start), arguments.scope
        response, self.tree = split_formula(arguments.formula)
        started = None if self.start is None else list(self.start)
        self.columns = set(table.frame.columns)
        for name in names_in(self.tree)[0]:
            is_known = name in self.columns or name in self.scope or name in (started or [name])
            if not is_known and misread_hint(name, table.frame):
                raise table.unknown(name, "formula")
        self.expression = read_expression(self.tree, started, self.columns, self.scope)
        mean = parse(f"{with_numpy(response)} ~ 1", "formula", response=True)
        self.formula = mean._replace(terms=tuple((code,) for code in self.expression.covariates))

    def mean(self, rows: Rows, offset: FloatArray | None) -> Regression:
        expression = self.expression
        numbers = {code: _covariate(rows, code) for code in expression.covariates}
        covariates = Coding.learn(self.formula, rows.expressions, numbers)
        self.outline = NonlinearMean(expression, covariates)
        matrix, names = covariates.fill(numbers, len(rows)), list(expression.parameters)
        return Regression(
            Nonlinear(expression.tape, matrix, offset), names, terms_of_columns(names)
        )

    def started(self, design: Design, rows: Rows) -> Design:
        given = None if self.start is None else np.array(list(self.start.values()))
        return replace(design, mean_start=find_start(design, self.expression, given, rows.index))

    def used_scope(self) -> dict[str, Any]:
        values, called = names_in(self.tree)
        ours = {*self.expression.parameters, *self.columns, *FUNCTIONS}
        outer = [name for name in values if name not in ours] + called
        return {name: self.scope[name] for name in outer if name in self.scope}
