"""Arguments that take one name or several."""

from collections.abc import Iterable
from typing import Any


def as_list(names: Any) -> list[Any]:
    """None is no name, and a string is one."""
    if isinstance(names, Iterable) and not isinstance(names, str):
        return list(names)
    return [] if names is None else [names]
