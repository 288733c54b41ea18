"""Saves models and results as a tree of builtins and arrays, which every later release reads.

A pickle of ours is one call of `restore`, and names no class of gee3. So classes may move and
change, but the names of records and their keys never do. docs/contributing.md has the rules.
"""

import copyreg
from typing import Any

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
