"""An expression recorded as a list of steps, and differentiated by running them backwards."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NoReturn

import numpy as np
from numpy.lib.mixins import NDArrayOperatorsMixin

from gee3._engine.algebra.basis import Basis
from gee3._engine.algebra.weights import take_rows
from gee3._formula.nonlinear.rules import RULES, SYNONYMS
from gee3._types import FloatArray, Index

# ("parameter", k), ("covariate", k), ("number", value), or a rule's name and the places of its
# arguments among the earlier steps. The last step is the result.
Tape = tuple[tuple[Any, ...], ...]


class Symbol(NDArrayOperatorsMixin):
    """Stands for the result of one step, and records whatever NumPy is asked to do with it."""

    def __init__(self, steps: list[tuple[Any, ...]], *step: Any) -> None:
        self.steps, self.place = steps, len(steps)
        steps.append(step)

    def _place_of(self, value: Any) -> int:
        if isinstance(value, Symbol):
            return value.place
        if np.ndim(value):
            raise TypeError("an array must be named in the formula, not inside a function")
        return Symbol(self.steps, "number", float(value)).place

    def _apply(self, name: str, arguments: tuple[Any, ...], options: dict[str, Any]) -> "Symbol":
        name = SYNONYMS.get(name, name)
        if name not in RULES or options or len(arguments) != len(RULES[name][1]):
            raise TypeError(f"no derivative is known for this use of {name}()")
        return Symbol(self.steps, name, *map(self._place_of, arguments))

    def __array_ufunc__(self, ufunc: np.ufunc, method: str, *inputs: Any, **options: Any) -> Any:
        options.pop("out", None)  # from ``a += b``, which then rebinds the name
        name = ufunc.__name__ if method == "__call__" else f"{ufunc.__name__}.{method}"
        return self._apply(name, inputs, options)

    def __array_function__(self, function: Any, types: Any, inputs: Any, options: Any) -> Any:
        if function is np.clip and len(inputs) == 3 and not options:
            value, low, high = inputs
            value = value if low is None else np.maximum(value, low)
            return value if high is None else np.minimum(value, high)
        return self._apply(function.__name__, inputs, options)

    def _has_no_value(self, *_: Any, **__: Any) -> NoReturn:
        raise TypeError("a parameter cannot pass through `if`, `math` or a conversion to an array")

    __bool__ = __float__ = __array__ = _has_no_value


def record(
    function: Callable[[list[Symbol], list[Symbol]], Any], n_parameters: int, n_covariates: int
) -> Tape:
    """The steps of ``function(parameters, covariates)``."""
    steps: list[tuple[Any, ...]] = []
    parameters = [Symbol(steps, "parameter", k) for k in range(n_parameters)]
    covariates = [Symbol(steps, "covariate", k) for k in range(n_covariates)]
    result = function(parameters, covariates)
    if not isinstance(result, Symbol):
        raise TypeError("it does not give one number for each row")
    return tuple(steps[: result.place + 1])


def run(tape: Tape, params: FloatArray, covariates: FloatArray) -> list[Any]:
    """The value of every step."""
    values: list[Any] = []
    for name, *arguments in tape:
        if name == "number":
            values.append(np.float64(arguments[0]))
        elif name in ("parameter", "covariate"):
            values.append((params if name == "parameter" else covariates)[arguments[0]])
        else:
            result = RULES[name][0](*(values[place] for place in arguments))
            values.append(result.astype(float, copy=False))
    return values


def _chain(outer: Any, inner: Any) -> Any:
    """A product in which zero beats infinity: at a dose of 0, or far in a curve's flat tail."""
    product = outer * inner
    if np.isnan(product).any():
        product = np.where((outer == 0) | (inner == 0), 0.0, product)
    return product


def _backward(tape: Tape, values: list[Any], jacobian: FloatArray) -> None:
    varies: list[bool] = []
    for name, *arguments in tape:
        varies.append(any(varies[k] for k in arguments) if name in RULES else name == "parameter")
    slopes: dict[int, Any] = {len(tape) - 1: 1.0}
    for place in reversed(range(len(tape))):
        if place not in slopes or not varies[place]:
            continue
        slope, (name, *arguments) = slopes.pop(place), tape[place]
        if name == "parameter":
            jacobian[arguments[0]] = slope
            continue
        for source, partial in zip(arguments, RULES[name][1], strict=True):
            if partial and varies[source]:
                share = _chain(slope, partial(values[place], *(values[k] for k in arguments)))
                slopes[source] = slopes[source] + share if source in slopes else share


@dataclass(frozen=True)
class Nonlinear:
    """The engine's predictor for a tape.

    covariates : (k, rows), the parts of the expression that hold no parameter.
    basis : leads from the coefficients that the engine passes to the tape's, if they differ.
    """

    tape: Tape
    covariates: FloatArray
    offset: FloatArray | None = None
    basis: Basis | None = None

    def _parameters(self, params: FloatArray) -> FloatArray:
        return self.basis.to_user(params) if self.basis else params

    def value(self, params: FloatArray) -> FloatArray:
        eta = np.zeros(self.covariates.shape[1]) if self.offset is None else self.offset
        with np.errstate(all="ignore"):
            return eta + run(self.tape, self._parameters(params), self.covariates)[-1]

    def jacobian(self, params: FloatArray) -> FloatArray:
        params = self._parameters(params)
        jacobian = np.zeros((len(params), self.covariates.shape[1]))
        with np.errstate(all="ignore"):
            _backward(self.tape, run(self.tape, params, self.covariates), jacobian)
            return self.basis.matrix.T @ jacobian if self.basis else jacobian

    def take(self, rows: Index, basis: Basis) -> "Nonlinear":
        if outer := self.basis:
            matrix, inverse = outer.matrix @ basis.matrix, basis.inverse @ outer.inverse
            basis = Basis(matrix, inverse, outer.to_user(basis.shift))
        covariates = np.ascontiguousarray(self.covariates[:, rows])
        return Nonlinear(self.tape, covariates, take_rows(self.offset, rows), basis)
