"""How models and results are pickled and copied."""

import copy
from functools import cached_property
from typing import Any, Self

from gee3._saving import reduced


class Saved:
    """Pickles as plain data. Copies share what never changes, such as the rows."""

    def __reduce__(self) -> tuple[Any, ...]:
        return reduced(self)

    def _forget(self) -> None:
        """Drop what is made again when it is asked for."""
        for name in list(vars(self)):
            if isinstance(getattr(type(self), name, None), cached_property):
                del vars(self)[name]

    def __copy__(self) -> Self:
        other = object.__new__(type(self))
        vars(other).update(vars(self))
        return other

    def __deepcopy__(self, memo: dict[int, Any]) -> Self:
        other = memo[id(self)] = copy.copy(self)
        other._forget()
        for name, value in vars(other).items():
            if isinstance(value, Saved | dict | list):
                vars(other)[name] = copy.deepcopy(value, memo)
        return other
