"""The independence fit by exact line searches, from a start that scoring cannot leave.

A large offset can put many rows so far into a link's tail that their weights say nothing of the
length of a step. But under independence the score is a gradient, so its sign along a line still
says where to stop.
"""

import numpy as np
from scipy.optimize import brentq

from gee3._engine.algebra.linalg import OutOfRange, Singular, solve_balanced
from gee3._engine.equations.batch import Batch
from gee3._engine.equations.state import State
from gee3._engine.equations.sums import Sums
from gee3._engine.equations.terms import mean_terms
from gee3._types import FloatArray

_SEARCHES = 30
# Lengths are typical changes of the predictor.
_LONGEST = 1024.0
_ARRIVED = 1e-2


def _products(batch: Batch, params: FloatArray) -> FloatArray:
    return mean_terms(batch, State(params)).products()


def _summit(sums: Sums, params: FloatArray, direction: FloatArray, length: float) -> FloatArray:
    """Where the quasi-likelihood stops rising, along a unit direction."""

    def rise(distance: float) -> float:
        try:
            value = sums.total(_products, params + distance * direction)[:, -1] @ direction
        except OutOfRange:
            return -1.0
        return float(value) if np.isfinite(value) else -1.0

    near, far = 0.0, min(length, 1.0)
    while rise(far) > 0:
        near, far = far, 2 * far
        if far > _LONGEST:
            raise OutOfRange
    return params + brentq(rise, near, far, xtol=1e-2 * _ARRIVED, disp=False) * direction


def climb(sums: Sums, state: State) -> State | None:
    """A state near the independence fit, or None if none is found."""
    params = state.mean
    try:
        for _ in range(_SEARCHES):
            products = sums.total(_products, params)
            step = solve_balanced(products[:, :-1], products[:, -1])
            length = float(np.linalg.norm(step))
            if length < _ARRIVED:
                return State(params)
            if not step @ products[:, -1] > 0:
                break
            params = _summit(sums, params, step / length, length)
    except (OutOfRange, Singular):
        pass
    return None
