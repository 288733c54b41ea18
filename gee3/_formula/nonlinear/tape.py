"""Exact derivatives of a nonlinear mean, by reverse-mode automatic differentiation.

The expression is recorded once as a tape, which is a list of elementary steps. Running the tape
forwards gives the mean, and the chain rule, applied backwards, gives its derivatives.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NoReturn

import numpy as np
from numpy.lib.mixins import NDArrayOperatorsMixin
from scipy import special

from gee3._engine.algebra.basis import Basis
from gee3._engine.algebra.weights import take_rows
from gee3._types import FloatArray, Index

# A partial derivative is a function of the result and then of the arguments.
_Partial = Callable[..., Any]

_ROOT_PI = np.sqrt(np.pi)

_SMOOTH: dict[Callable[..., Any], tuple[_Partial | None, ...]] = {
    np.add: (lambda *_: 1.0, lambda *_: 1.0),
    np.subtract: (lambda *_: 1.0, lambda *_: -1.0),
    np.multiply: (lambda _, a, b: b, lambda _, a, b: a),
    np.divide: (lambda _, a, b: 1 / b, lambda out, a, b: -out / b),
    np.power: (lambda _, a, b: b * a ** (b - 1), lambda out, a, b: special.xlogy(out, a)),
    np.maximum: (lambda _, a, b: a >= b, lambda _, a, b: a < b),
    np.minimum: (lambda _, a, b: a <= b, lambda _, a, b: a > b),
    np.hypot: (lambda out, a, b: a / out, lambda out, a, b: b / out),
    np.logaddexp: (lambda _, a, b: special.expit(a - b), lambda _, a, b: special.expit(b - a)),
    np.where: (None, lambda _, test, a, b: test != 0, lambda _, test, a, b: test == 0),
    np.positive: (lambda *_: 1.0,),
    np.negative: (lambda *_: -1.0,),
    np.absolute: (lambda _, a: np.sign(a),),
    np.square: (lambda _, a: 2 * a,),
    np.sqrt: (lambda out, a: 0.5 / out,),
    np.cbrt: (lambda out, a: 1 / (3 * out * out),),
    np.reciprocal: (lambda out, a: -out * out,),
    np.exp: (lambda out, a: out,),
    np.exp2: (lambda out, a: out * np.log(2),),
    np.expm1: (lambda _, a: np.exp(a),),
    np.log: (lambda _, a: 1 / a,),
    np.log2: (lambda _, a: 1 / (a * np.log(2)),),
    np.log10: (lambda _, a: 1 / (a * np.log(10)),),
    np.log1p: (lambda _, a: 1 / (1 + a),),
    np.sin: (lambda _, a: np.cos(a),),
    np.cos: (lambda _, a: -np.sin(a),),
    np.tan: (lambda out, a: 1 + out * out,),
    np.arcsin: (lambda _, a: ((1 - a) * (1 + a)) ** -0.5,),
    np.arccos: (lambda _, a: -(((1 - a) * (1 + a)) ** -0.5),),
    np.arctan: (lambda _, a: 1 / (1 + a * a),),
    np.sinh: (lambda _, a: np.cosh(a),),
    np.cosh: (lambda _, a: np.sinh(a),),
    np.tanh: (lambda _, a: np.cosh(a) ** -2,),
    np.arcsinh: (lambda _, a: 1 / np.hypot(1, a),),
    np.arccosh: (lambda _, a: ((a - 1) * (a + 1)) ** -0.5,),
    np.arctanh: (lambda _, a: 1 / ((1 - a) * (1 + a)),),
    special.expit: (lambda out, a: out * special.expit(-a),),
    special.logit: (lambda _, a: 1 / (a * (1 - a)),),
    special.erf: (lambda _, a: 2 / _ROOT_PI * np.exp(-a * a),),
    special.ndtr: (lambda _, a: np.exp(-a * a / 2) / (np.sqrt(2) * _ROOT_PI),),
    special.gamma: (lambda out, a: out * special.digamma(a),),
    special.gammaln: (lambda _, a: special.digamma(a),),
}

_STEPS: tuple[np.ufunc, ...] = (
    *(np.less, np.less_equal, np.greater, np.greater_equal, np.equal, np.not_equal),
    *(np.logical_and, np.logical_or, np.logical_not, np.sign, np.heaviside),
)

# By name, because a saved expression is plain data. None is a derivative of zero.
RULES: dict[str, tuple[Callable[..., Any], tuple[_Partial | None, ...]]] = {
    **{function.__name__: (function, partials) for function, partials in _SMOOTH.items()},
    **{function.__name__: (function, (None,) * function.nin) for function in _STEPS},
}

SYNONYMS = {
    "bitwise_and": "logical_and",
    "bitwise_or": "logical_or",
    "invert": "logical_not",
    "fabs": "absolute",
    "float_power": "power",
}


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
    """A product for the chain rule, in which 0 times infinity is 0.

    That case arises at a dose of 0, and far out in a curve's flat tail.
    """
    product = outer * inner
    if np.isnan(product).any():
        product = np.where((outer == 0) | (inner == 0), 0.0, product)
    return product


def _backward(tape: Tape, values: list[Any], jacobian: FloatArray) -> None:
    """Fills `jacobian` with the derivatives of the last step, from there back to the parameters."""
    varies: list[bool] = []
    for name, *arguments in tape:
        varies.append(any(varies[k] for k in arguments) if name in RULES else name == "parameter")
    derivatives: dict[int, Any] = {len(tape) - 1: 1.0}
    for place in reversed(range(len(tape))):
        if place not in derivatives or not varies[place]:
            continue
        outer, (name, *arguments) = derivatives.pop(place), tape[place]
        if name == "parameter":
            jacobian[arguments[0]] = outer
            continue
        for source, partial in zip(arguments, RULES[name][1], strict=True):
            if partial and varies[source]:
                term = _chain(outer, partial(values[place], *(values[k] for k in arguments)))
                derivatives[source] = derivatives[source] + term if source in derivatives else term


@dataclass(frozen=True)
class Nonlinear:
    """A nonlinear mean, as the engine's predictor.

    covariates : (k, rows), the parts of the expression that hold no parameter.
    basis : turns the engine's coefficients into the tape's parameters, if they differ.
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
