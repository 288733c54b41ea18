"""The caller's surroundings: the names that its formulas may use, and its warnings."""

import functools
import os
import sys
import threading
import warnings
from collections import ChainMap
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from types import FrameType
from typing import Any, cast

import patsy

_PACKAGE = os.path.dirname(__file__) + os.sep


def _is_inside(frame: FrameType) -> bool:
    """A cached property of functools sits between two of our frames, and counts as ours."""
    names = frame.f_globals
    return str(names.get("__file__")).startswith(_PACKAGE) or names is vars(functools)


def _outside(frame: FrameType) -> tuple[FrameType, int]:
    """The nearest frame of the user's code, and how many frames up it lies."""
    depth = 0
    while frame.f_back and _is_inside(frame):
        frame, depth = frame.f_back, depth + 1
    return frame, depth


def frames_inside() -> int:
    """How many of the package's frames lie between the user's code and this call."""
    return _outside(sys._getframe(1))[1]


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


class _OneThread:
    """Stands for a warning filter's pattern, and matches any message of the thread that made it."""

    def __init__(self) -> None:
        self.thread: int | None = threading.get_ident()

    def match(self, message: str) -> bool:
        return self.thread == threading.get_ident()


@contextmanager
def ignoring_warnings(category: type[Warning] = Warning) -> Iterator[None]:
    """Ignore the warnings of this thread only.

    ``warnings.catch_warnings`` saves and restores the filters of the whole process. When two
    threads overlap, one restores the other's "ignore", which then stays for good. This adds one
    filter that applies to no other thread, and takes that filter out again.
    """
    if getattr(sys.flags, "context_aware_warnings", False):  # each thread has its own filters
        with warnings.catch_warnings(action="ignore", category=category):
            yield
        return
    pattern, filters = _OneThread(), cast(list[Any], warnings.filters)
    entry = ("ignore", pattern, category, None, 0)
    filters.insert(0, entry)
    try:
        yield
    finally:
        pattern.thread = None  # other code may have copied the list
        with suppress(ValueError):  # or emptied it
            filters.remove(entry)
