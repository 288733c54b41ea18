"""The one progress bar."""

import warnings
from collections.abc import Iterable
from typing import TypeVar

_Item = TypeVar("_Item")

QUIET_SECONDS = 2.0


def progress(items: Iterable[_Item], label: str, total: int | None = None) -> Iterable[_Item]:
    """Iterate, with a bar in a terminal or in Jupyter once the loop has run long."""
    with warnings.catch_warnings():
        # Without ipywidgets tqdm warns, and then draws a text bar that works well.
        warnings.simplefilter("ignore")
        from tqdm.auto import tqdm

    return tqdm(items, desc=label, total=total, delay=QUIET_SECONDS, leave=False)
