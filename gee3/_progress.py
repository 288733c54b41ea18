"""The one progress bar."""

import time
import warnings
from collections.abc import Iterable, Iterator, Sized
from typing import Any, TypeVar

_Item = TypeVar("_Item")

QUIET_SECONDS = 2.0


def _bar(label: str, done: int, total: int | None) -> Any:
    with warnings.catch_warnings():
        # Without ipywidgets tqdm warns, and then draws a text bar that works well.
        warnings.simplefilter("ignore")
        from tqdm.auto import tqdm

    return tqdm(desc=label, initial=done, total=total, leave=False)


def progress(items: Iterable[_Item], label: str, total: int | None = None) -> Iterator[_Item]:
    """Iterate, with a bar in a terminal or in Jupyter once the loop has run long.

    Until then it only reads the clock, so a loop that is mostly quick can afford it.
    """
    due, bar = time.monotonic() + QUIET_SECONDS, None
    total = len(items) if isinstance(items, Sized) else total
    try:
        for done, item in enumerate(items, 1):
            yield item
            if bar is not None:
                bar.update()
            elif time.monotonic() >= due and done != total:
                bar = _bar(label, done, total)
    finally:
        if bar is not None:
            bar.close()
