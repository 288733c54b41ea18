"""The self-starting curves, in R's parameterisations, each with a grid of plausible shapes."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from scipy.special import expit

from gee3._types import FloatArray

Shapes = dict[str, FloatArray]


def _logistic(x: Any, Asym: Any, xmid: Any, scal: Any) -> Any:
    return Asym * expit((x - xmid) / scal)


def _four_parameter_logistic(x: Any, A: Any, B: Any, xmid: Any, scal: Any) -> Any:
    return A + (B - A) * expit((x - xmid) / scal)


def _asymptotic(x: Any, Asym: Any, R0: Any, lrc: Any) -> Any:
    return Asym + (R0 - Asym) * np.exp(-np.exp(lrc) * x)


def _asymptotic_with_offset(x: Any, Asym: Any, lrc: Any, c0: Any) -> Any:
    return -Asym * np.expm1(-np.exp(lrc) * (x - c0))


def _asymptotic_through_origin(x: Any, Asym: Any, lrc: Any) -> Any:
    return -Asym * np.expm1(-np.exp(lrc) * x)


def _biexponential(x: Any, A1: Any, lrc1: Any, A2: Any, lrc2: Any) -> Any:
    return A1 * np.exp(-np.exp(lrc1) * x) + A2 * np.exp(-np.exp(lrc2) * x)


def _first_order(Dose: Any, x: Any, lKe: Any, lKa: Any, lCl: Any) -> Any:
    elimination, absorption = np.exp(lKe), np.exp(lKa)
    difference = np.exp(-elimination * x) - np.exp(-absorption * x)
    return Dose * np.exp(lKe + lKa - lCl) * difference / (absorption - elimination)


def _gompertz(x: Any, Asym: Any, b2: Any, b3: Any) -> Any:
    return Asym * np.exp(-b2 * b3**x)


def _michaelis_menten(x: Any, Vm: Any, K: Any) -> Any:
    return Vm * x / (K + x)


def _weibull(x: Any, Asym: Any, Drop: Any, lrc: Any, pwr: Any) -> Any:
    return Asym - Drop * np.exp(-np.exp(lrc) * x**pwr)


def _crossed(*axes: Any) -> list[FloatArray]:
    return [values.ravel() for values in np.meshgrid(*axes)]


def _lengths(x: FloatArray, count: int) -> FloatArray:
    """Distances over which a curve may bend, from the data's finest spacing to beyond its range."""
    distinct = np.unique(x)
    span = distinct[-1] - distinct[0]
    finest = np.clip(np.quantile(np.diff(distinct), 0.1) / 2, span * 1e-6, span / 30)
    return np.geomspace(finest, 3 * span, count)


def _places(x: FloatArray) -> FloatArray:
    """Points at which a curve may turn: among the data, and a little outside."""
    even = x.min() + np.ptp(x) * np.linspace(-0.25, 1.25, 7)
    return np.unique(np.append(even, np.quantile(x, np.linspace(0.05, 0.95, 10))))


def _sigmoids(x: FloatArray, signs: tuple[int, ...] = (1, -1)) -> Shapes:
    xmid, length, sign = _crossed(_places(x), _lengths(x, 12), signs)
    return {"xmid": xmid, "scal": sign * length}


def _rates(x: FloatArray) -> Shapes:
    return {"lrc": -np.log(_lengths(np.append(x, 0.0), 40))}


def _rates_and_zeros(x: FloatArray) -> Shapes:
    length, lead = _crossed(_lengths(x, 20), [-4, -2, -1, -0.5, -0.2, 0, 0.2, 0.5, 1, 2, 4])
    return {"lrc": -np.log(length), "c0": x.min() + lead * length}


def _two_rates(x: FloatArray, faster: str, slower: str) -> Shapes:
    rates = -np.log(_lengths(x, 24))
    first, second = np.triu_indices(len(rates), 1)
    return {faster: rates[first], slower: rates[second]}


def _gompertz_shapes(x: FloatArray) -> Shapes:
    turn, length, direction, sign = _crossed(_places(x), _lengths(x, 10), (1, -1), (1, -1))
    return {"b2": sign * np.exp(direction * turn / length), "b3": np.exp(-direction / length)}


def _weibull_shapes(x: FloatArray) -> Shapes:
    turns = _places(x)
    turn, power = _crossed(turns[turns > 0], np.geomspace(0.3, 20, 14))
    return {"lrc": -power * np.log(turn), "pwr": power}


def _positive_scal(A: float, B: float, xmid: float, scal: float) -> tuple[float, ...]:
    return (A, B, xmid, scal) if scal > 0 else (B, A, xmid, -scal)


def _fast_phase_first(A1: float, lrc1: float, A2: float, lrc2: float) -> tuple[float, ...]:
    return (A1, lrc1, A2, lrc2) if lrc1 > lrc2 else (A2, lrc2, A1, lrc1)


def _fast_absorption(lKe: float, lKa: float, lCl: float) -> tuple[float, ...]:
    return min(lKe, lKa), max(lKe, lKa), lCl


class SelfStarting(NamedTuple):
    """A curve that finds its own starting values.

    shapes : gives a grid of values for some parameters. With those fixed, the others enter
        linearly, and least squares gives them.
    convention : chooses among sets of parameters that give one and the same curve.
    inputs : how many of the function's arguments are data. `shapes` takes the last of them.
    divisor : a parameter that enters as the linear factor ``exp(-parameter)``.
    """

    function: Callable[..., Any]
    shapes: Callable[[FloatArray], Shapes]
    convention: Callable[..., tuple[float, ...]] = lambda *params: params
    inputs: int = 1
    divisor: str | None = None

    @property
    def arguments(self) -> tuple[str, ...]:
        code = self.function.__code__
        return code.co_varnames[: code.co_argcount]


CURVES = {
    "SSlogis": SelfStarting(_logistic, _sigmoids),
    "SSfpl": SelfStarting(_four_parameter_logistic, lambda x: _sigmoids(x, (1,)), _positive_scal),
    "SSasymp": SelfStarting(_asymptotic, _rates),
    "SSasympOff": SelfStarting(_asymptotic_with_offset, _rates_and_zeros),
    "SSasympOrig": SelfStarting(_asymptotic_through_origin, _rates),
    "SSbiexp": SelfStarting(
        _biexponential, lambda x: _two_rates(x, "lrc1", "lrc2"), _fast_phase_first
    ),
    "SSfol": SelfStarting(
        _first_order, lambda x: _two_rates(x, "lKa", "lKe"), _fast_absorption, 2, "lCl"
    ),
    "SSgompertz": SelfStarting(_gompertz, _gompertz_shapes),
    "SSmicmen": SelfStarting(_michaelis_menten, lambda x: {"K": _lengths(np.append(x, 0.0), 40)}),
    "SSweibull": SelfStarting(_weibull, _weibull_shapes),
}
