"""A fit as a tree of builtins and arrays, which docs/saving.md describes.

Every name in the tree is part of the format. A file has the lowest format that holds it: what
format 1 lacks is marked `Later`.
"""

from typing import Any

from gee3._errors import DataError
from gee3._saving import columns, first_release, fits, formulas, models, options, plans, scalars
from gee3._saving.tree import Tree, format_of
from gee3._version import __version__

FORMAT = 2

# The top layer adds the records of its own classes.
TREE = Tree(
    scalars.RECORDS
    + columns.RECORDS
    + options.RECORDS
    + formulas.RECORDS
    + models.RECORDS
    + fits.RECORDS
    + plans.RECORDS
)


def saved_state(value: Any) -> dict[str, Any]:
    """The tree of a model, of results or of a plan."""
    content = TREE.encode(value)
    return {"format": format_of(content), "gee3": __version__, "content": content}


def restore(state: dict[str, Any]) -> Any:
    """The object of a tree. Saved files call this by name, so it can never move."""
    if state["format"] > FORMAT:
        raise DataError(
            f"This was saved by gee3 {state['gee3']} in format {state['format']}, and gee3 "
            f"{__version__} reads formats up to {FORMAT}. Upgrade gee3."
        )
    content = state["content"]
    if state["gee3"].startswith("0.1."):
        content = first_release.converted(content)
    return TREE.decode(content)
