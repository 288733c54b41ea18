"""The functions that may be applied to a parameter, each with its exact partial derivatives."""

from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import special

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
