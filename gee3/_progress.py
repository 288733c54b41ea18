"""The one progress bar."""

import math
import sys
import time
from collections.abc import Iterable, Iterator, Sized
from importlib.util import find_spec
from typing import Any, TypeVar

_Item = TypeVar("_Item")

QUIET_SECONDS = 2.0


def _is_terminal(stream: Any) -> bool:
    try:
        return bool(stream.isatty())
    except (AttributeError, ValueError):  # there is no stream, as under pythonw, or it is closed
        return False


def _bar(label: str, done: int, total: int | None) -> Any:
    """A bar, or None if nobody is watching: in a log, every update would stay for good."""
    is_notebook = type(sys.stderr).__module__.startswith("ipykernel")
    if not (is_notebook or _is_terminal(sys.stderr)):
        return None
    if is_notebook and find_spec("ipywidgets"):
        from tqdm.notebook import tqdm as widget

        return widget(desc=label, initial=done, total=total, leave=False)
    from tqdm import tqdm

    return tqdm(desc=label, initial=done, total=total, leave=False)


def progress(items: Iterable[_Item], label: str, total: int | None = None) -> Iterator[_Item]:
    """Iterate, with a bar in a terminal or in Jupyter once the loop has run long.

    Until then it only reads the clock, so it costs a quick loop almost nothing.
    """
    due, bar = time.monotonic() + QUIET_SECONDS, None
    total = len(items) if isinstance(items, Sized) else total
    try:
        for done, item in enumerate(items, 1):
            yield item
            if bar is not None:
                bar.update()
            elif time.monotonic() >= due and done != total:
                due, bar = math.inf, _bar(label, done, total)
    finally:
        if bar is not None:
            bar.close()
