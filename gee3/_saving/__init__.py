"""Saves models and results as a tree of builtins and arrays, which every later release reads.

A pickle of ours is one call of `restore`, and names no class of gee3. So classes may move and
change, but the names of records and their keys never do. docs/contributing.md has the rules.
"""

import copy
import copyreg
from functools import cached_property
from typing import Any, Self

from gee3._errors import DataError
from gee3._saving import fits, formulas, models, old_formats, options, values
from gee3._saving.tree import Record, Tree
from gee3._version import __version__

FORMAT = 3

# The layers above add the records of their own classes.
TREE = Tree(values.RECORDS + options.RECORDS + formulas.RECORDS + models.RECORDS + fits.RECORDS)


def saved_state(value: Any) -> dict[str, Any]:
    """The tree of a value, with the format and the release that wrote it."""
    return {"format": FORMAT, "gee3": __version__, "content": TREE.encode(value)}


def restore(state: dict[str, Any]) -> Any:
    """The object of a saved state. Saved files call this by name, so it can never move."""
    if state["format"] > FORMAT:
        raise DataError(
            f"This was saved by gee3 {state['gee3']} in format {state['format']}, and gee3 "
            f"{__version__} reads formats up to {FORMAT}. Upgrade gee3."
        )
    return TREE.decode(old_formats.upgraded(state))


def reduced(value: Any) -> tuple[Any, ...]:
    """What ``__reduce__`` returns for a value that pickles as a tree."""
    return restore, (saved_state(value),)


def add_result(record: Record) -> None:
    """Add the record of a class that users hold, and make pickle use it."""
    assert isinstance(record.matches, type)
    TREE.add(record)
    copyreg.pickle(record.matches, reduced)


def _drop_cached(value: Any) -> None:
    """Drop the cached attributes, which are computed again when they are asked for."""
    for name in list(vars(value)):
        if isinstance(getattr(type(value), name, None), cached_property):
            del vars(value)[name]


class Saved:
    """The base of models, fits and plans. They pickle as trees, and their copies share the rows."""

    def __reduce__(self) -> tuple[Any, ...]:
        return reduced(self)

    def _forget(self) -> None:
        _drop_cached(self)

    def __copy__(self) -> Self:
        other = object.__new__(type(self))
        vars(other).update(vars(self))
        return other

    def __deepcopy__(self, memo: dict[int, Any]) -> Self:
        other = memo[id(self)] = copy.copy(self)
        _drop_cached(other)
        for name, value in vars(other).items():
            if isinstance(value, Saved | dict | list):
                vars(other)[name] = copy.deepcopy(value, memo)
        return other
