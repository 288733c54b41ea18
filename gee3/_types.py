"""Types that the whole package shares."""

from collections.abc import Iterable
from typing import Any, Literal

import numpy as np
from numpy.typing import NDArray

FloatArray = NDArray[Any]  # of float64; NumPy's stubs lose that type in most operations
IntArray = NDArray[np.integer[Any]]
BoolArray = NDArray[np.bool_]
Index = IntArray | slice

Equation = Literal["mean", "scale", "corr"]
EQUATIONS: tuple[Equation, ...] = ("mean", "scale", "corr")
EQUATION_WORDS: dict[Equation, str] = {"mean": "mean", "scale": "scale", "corr": "correlation"}


def as_list(names: Any) -> list[Any]:
    """None is no name, and a string is one."""
    if isinstance(names, Iterable) and not isinstance(names, str):
        return list(names)
    return [] if names is None else [names]
