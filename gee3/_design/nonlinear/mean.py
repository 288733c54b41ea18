"""The steps that a nonlinear mean adds to the preparation of a model, and its starting values.

A self-starting curve is tried on a grid of shapes. Its best points, or the user's start, are then
improved by weighted least squares, which ignores the correlation.
"""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd
from scipy.optimize import least_squares

from gee3._data.columns import as_float, require_finite
from gee3._data.table import Table, misread_hint
from gee3._design.arguments import Arguments
from gee3._design.regressions import Regression
from gee3._design.rows import Rows
from gee3._design.specification import NonlinearMean
from gee3._engine.algebra.basis import (
    Basis,
    constrained_basis,
    orthonormal_basis,
    triangular_factor,
)
from gee3._engine.algebra.linalg import OutOfRange
from gee3._engine.algebra.weights import take_rows, weighted
from gee3._engine.equations.design import Design
from gee3._engine.responses.response import Response, inverse_link, is_identity, root_variance
from gee3._errors import DataError, FitError, show
from gee3._formula.coding import Coding, terms_of_columns
from gee3._formula.expressions import values_of
from gee3._formula.formula import parse
from gee3._formula.nonlinear.curves import CURVES
from gee3._formula.nonlinear.expression import (
    FUNCTIONS,
    NonlinearExpression,
    names_in,
    read_expression,
    split_formula,
    with_numpy,
)
from gee3._formula.nonlinear.tape import Nonlinear, run
from gee3._types import BoolArray, FloatArray

# A curve's grid of shapes is tried on this many rows, and its best few points are improved.
_GRID_ROWS = 600
_CANDIDATES = 4
# A sample of this many rows brings a start close enough for scoring.
_SAMPLE_ROWS = 20_000
_EVALUATIONS = 100


@dataclass(frozen=True)
class _LeastSquares:
    """The weighted least-squares problem of the mean on some rows."""

    response: Response
    mean: Nonlinear
    endog: FloatArray
    weights: FloatArray
    constrained: Basis | None = None

    def invalid(self, params: FloatArray) -> BoolArray:
        eta = self.mean.value(params)
        mu = inverse_link(self.response.link, eta)[0]
        return ~(np.isfinite(eta) & (mu > self.response.low) & (mu < self.response.high))

    @property
    def centre(self) -> float:
        return float(np.average(self.endog, weights=self.weights))

    @cached_property
    def sample(self) -> "_LeastSquares":
        counted = np.flatnonzero(self.weights)
        if len(counted) <= _SAMPLE_ROWS:
            return self
        rows = np.random.default_rng(0).choice(counted, _SAMPLE_ROWS, replace=False)
        mean = replace(
            self.mean,
            covariates=self.mean.covariates[:, rows],
            offset=take_rows(self.mean.offset, rows),
        )
        return replace(self, mean=mean, endog=self.endog[rows], weights=self.weights[rows])

    def improved(self, params: FloatArray) -> tuple[float, FloatArray]:
        """The least weighted sum of squares near `params`, and where it lies.

        A trust region gets there from much further away than scoring steps do.
        """
        response, centre = self.response, self.centre
        basis = self.constrained or Basis.identity(len(params))
        mean = self.mean.take(slice(None), basis)
        root = np.sqrt(self.weights) / root_variance(response.variance, (self.endog + centre) / 2)
        root = root / (np.linalg.norm((self.endog - centre) * root) or 1.0)

        def resid(params: FloatArray) -> FloatArray:
            try:
                return (response.mean(mean.value(params))[0] - self.endog) * root
            except OutOfRange:
                return np.full(len(root), np.inf)

        def jacobian(params: FloatArray) -> FloatArray:
            derivative = response.mean(mean.value(params))[1]
            return np.nan_to_num(mean.jacobian(params) * (derivative * root), posinf=0, neginf=0).T

        found = least_squares(
            resid,
            basis.to_engine(params),
            jacobian,
            x_scale="jac",
            ftol=1e-6,
            xtol=1e-14,
            max_nfev=_EVALUATIONS,
        )
        return found.cost, basis.to_user(found.x)

    def flaw(self, params: FloatArray, names: tuple[str, ...]) -> str | None:
        """Why scoring cannot set out from `params`, if it cannot."""
        if self.invalid(params).any():
            return "some rows have no valid mean"
        if self.constrained:  # the engine checks the directions that are free
            return None
        jacobian = self.mean.jacobian(params)
        for name, derivatives in zip(names, jacobian, strict=True):
            if not np.isfinite(derivatives @ derivatives):
                return f"the derivative in {show(name)} is not finite"
            if not derivatives @ derivatives:
                return f"the predictor does not change with {show(name)}"
        factor = triangular_factor(jacobian)
        for k, name in enumerate(names, 1):
            try:
                orthonormal_basis(factor[:k, :k], len(self.endog), list(names), "mean")
            except DataError:
                return f"{show(name)} is aliased with the parameters before it"
        return None


def _grid_points(expression: NonlinearExpression, rows: _LeastSquares) -> Iterator[FloatArray]:
    """A curve's shapes, each with its best linear parameters, from the closest fit on."""
    assert expression.curve
    curve, link, tape = CURVES[expression.curve], rows.response.link, expression.tape
    x, arguments = rows.mean.covariates[-1], curve.arguments[curve.inputs :]
    order = np.lexsort((rows.endog, x))
    some = order[np.linspace(0, len(x) - 1, min(len(x), _GRID_ROWS)).round().astype(int)]
    mu = 0.9 * rows.endog[some] + 0.1 * rows.centre  # a rough mean that is inside its range
    target = rows.endog[some] if is_identity(link) else link(mu)
    if rows.mean.offset is not None:
        target = target - rows.mean.offset[some]
    root = np.sqrt(rows.weights[some]) / link.deriv(mu) / root_variance(rows.response.variance, mu)

    shapes = curve.shapes(x)
    size = len(next(iter(shapes.values())))
    points = np.array([shapes.get(name, np.zeros(size)) for name in arguments])
    linear = [k for k, name in enumerate(arguments) if name not in shapes]
    units = np.eye(len(arguments))[linear, :, None] * (curve.divisor is None)
    columns = np.stack(
        [
            run(tape, (points + unit)[..., None], rows.mean.covariates[:, some])[-1]
            for unit in units
        ],
        axis=-1,
    )
    columns = np.nan_to_num(columns * root[:, None], posinf=0, neginf=0)
    lengths = np.abs(columns).max(axis=1) + np.finfo(float).tiny
    columns /= lengths[:, None]
    factors = np.linalg.pinv(columns, 1e-8) @ (target * root)
    errors = np.linalg.norm((columns @ factors[..., None])[..., 0] - target * root, axis=1)
    factors /= lengths
    points[linear] = factors.T if curve.divisor is None else -np.log(factors.T)
    yield from points.T[errors.argsort()]


def _self_start(expression: NonlinearExpression, rows: _LeastSquares) -> FloatArray:
    name, size = expression.curve, len(expression.parameters)
    assert name
    covariates = rows.mean.covariates
    if not len(covariates) or len(np.unique(covariates[-1])) < size:
        raise DataError(f"{name} needs at least {size} distinct values of its input.")
    if not np.ptp(rows.endog):
        raise DataError(f"The response is {show(rows.endog[0])} in every row, so it has no curve.")
    found = []
    for point in _grid_points(expression, rows.sample):
        if np.isfinite(point).all() and not rows.invalid(point).any():
            found.append((*rows.sample.improved(point), point))
            if len(found) == _CANDIDATES:
                break
    for _, *points in sorted(found, key=lambda entry: entry[0]):
        for point in points:
            if not rows.flaw(point, expression.parameters):
                return np.array(CURVES[name].convention(*point))
    raise FitError(
        f"{name} found no starting values that give every row a valid mean in the family's range. "
        "Plot the data against the curve, and pass start."
    )


def _from_user(
    expression: NonlinearExpression, rows: _LeastSquares, start: FloatArray, labels: Any
) -> FloatArray:
    names = expression.parameters
    place = ", ".join(f"{name}={show(value)}" for name, value in zip(names, start, strict=True))
    if (invalid := rows.invalid(start)).any():
        eta = rows.mean.value(start)
        first = np.argmin(np.isfinite(eta)) if not np.isfinite(eta).all() else invalid.argmax()
        fault = "is not finite"
        if np.isfinite(eta[first]):
            family = type(rows.response.family).__name__
            fault = f"gives a mean outside the range of the {family} family"
        raise DataError(
            f"At the start ({place}) the predictor {fault}: it is {show(eta[first])} in row "
            f"{show(labels[first])}, and {invalid.sum()} of {len(eta)} rows have no valid mean. "
            "Choose another start."
        )
    better = rows.sample.improved(start)[1]
    if not (flaw := rows.flaw(better, names)):
        return better
    if not rows.flaw(start, names):
        return start
    raise DataError(
        f"Near the start ({place}) {flaw}, so it cannot be estimated. Choose a start at which "
        "the curve follows the data, or remove a parameter that the others already express."
    )


def find_start(
    design: Design, expression: NonlinearExpression, start: FloatArray | None, labels: Any
) -> FloatArray:
    """Parameters near the independence fit. `labels` names the rows in messages."""
    assert isinstance(design.mean, Nonlinear)
    weights = weighted(np.ones(len(design.endog)), design.weights.mean)
    weights = weighted(weighted(weights, design.weights.precision), design.freq_weights)
    rows = _LeastSquares(design.settings.response, design.mean, design.endog, weights)
    with np.errstate(all="ignore"):
        if start is None:
            start = _self_start(expression, rows)
            if not design.constraint:
                return start
        if design.constraint:
            derivatives = np.nan_to_num(design.mean.jacobian(start), posinf=0, neginf=0)
            basis = constrained_basis(
                triangular_factor(derivatives), len(weights), *design.constraint
            )
            rows, start = replace(rows, constrained=basis), basis.to_user(basis.to_engine(start))
        return _from_user(expression, rows, start, labels)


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
    """Its `formula` lists the expression's covariates as terms, so they are read as any others."""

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
        self.specification = NonlinearMean(expression, covariates)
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
