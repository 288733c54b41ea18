"""Finds the user's frame, for the names in formulas and the place of warnings."""

import sys
from collections import ChainMap
from collections.abc import Mapping
from types import FrameType
from typing import Any

import patsy


def _outside(frame: FrameType) -> tuple[FrameType, int]:
    depth = 0
    while frame.f_back and frame.f_globals.get("__name__", "").partition(".")[0] in {
        "gee3",
        "functools",  # a cached property sits between two of our frames
    }:
        frame, depth = frame.f_back, depth + 1
    return frame, depth


def frames_inside() -> int:
    """How many of the package's frames lie between the user's code and this call."""
    return _outside(sys._getframe(1))[1]


def calling_module() -> str:
    """The name of the module whose code called the package."""
    return str(_outside(sys._getframe(1))[0].f_globals.get("__name__", ""))


def caller_names(eval_env: Any = None) -> Mapping[str, Any]:
    """The names that formulas may use.

    By default they are those of the code that called the package. `eval_env` may be a
    mapping, a patsy environment, or statsmodels' stack depth, where 2 is that caller.
    """
    if isinstance(eval_env, Mapping):
        return eval_env
    if isinstance(eval_env, patsy.EvalEnvironment):
        return ChainMap(*eval_env._namespaces)
    if eval_env == -1:
        return {}
    frame = _outside(sys._getframe(1))[0]
    for _ in range(2, eval_env or 2):
        frame = frame.f_back or frame
    return ChainMap(dict(frame.f_locals), frame.f_globals)
