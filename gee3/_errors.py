"""The package's errors and warnings, helpers that word them, and checks of single arguments."""

import difflib
import warnings
from collections.abc import Collection, Iterable
from numbers import Real
from typing import Any, NamedTuple

import numpy as np

from gee3._stack import frames_inside


class DataError(ValueError):
    """The input cannot be fitted. The message names the column, term or cluster."""

    __module__ = "gee3"


class FitError(RuntimeError):
    """A fit broke down on valid input."""

    __module__ = "gee3"


class DataWarning(UserWarning):
    """The input can be fitted, but may not mean what was intended."""

    __module__ = "gee3"


class IndefiniteWarning(UserWarning):
    """A fitted correlation matrix was not positive definite, and was repaired."""

    __module__ = "gee3"


class NotApplicableError(NotImplementedError, AttributeError):
    """A method or attribute has no meaning for this model or fit. The message says what to use.

    It is also an AttributeError, so that ``hasattr`` and tab completion pass over the member.
    """

    __module__ = "gee3"


class Caveat(NamedTuple):
    """A warning that is kept, so that the summary can repeat it."""

    message: str
    category: type[Warning] = DataWarning

    def warn(self) -> None:
        warnings.warn(self.message, self.category, stacklevel=frames_inside() + 1)


def show(value: Any) -> str:
    """A label or number as the user would type it."""
    if isinstance(value, np.generic):
        value = value.item()
    if isinstance(value, float):
        return f"{value:.10g}"
    return repr(value) if isinstance(value, str) else str(value)


def show_some(values: Iterable[Any], most: int = 5) -> str:
    """The first few values, separated by commas."""
    listed = list(values)
    return ", ".join(map(show, listed[:most])) + (", ..." if len(listed) > most else "")


def did_you_mean(word: Any, known: Iterable[Any]) -> str:
    """A sentence that offers the nearest spelling, or nothing."""
    folded = {str(name).strip().lower(): name for name in known}
    close = difflib.get_close_matches(str(word).lower(), folded, n=1)
    return f" Did you mean {show(folded[close[0]])}?" if close else ""


def check_choice(name: str, value: Any, choices: Collection[str]) -> None:
    """Raise a ValueError unless the option `name` has one of its allowed values."""
    if not isinstance(value, str) or value not in choices:
        raise ValueError(
            f"{name} must be one of {show_some(choices, len(choices))}, not {show(value)}."
            + did_you_mean(value, choices)
        )


def is_number(value: Any) -> bool:
    return isinstance(value, Real) and not isinstance(value, bool)


def check_positive(name: str, value: Any) -> None:
    if not (is_number(value) and 0 < value < np.inf):
        raise ValueError(f"{name} must be a positive number, not {show(value)}.")


def check_count(name: str, value: Any, least: int = 1) -> None:
    if isinstance(value, bool) or not isinstance(value, int | np.integer) or value < least:
        raise ValueError(f"{name} must be a whole number of at least {least}, not {show(value)}.")


def check_keywords(given: Iterable[str], known: Collection[str]) -> None:
    """Raise a TypeError for an unknown keyword."""
    for name in given:
        if name not in known:
            public = [word for word in known if not word.startswith("_")]
            raise TypeError(f"Unknown keyword {name!r}." + did_you_mean(name, public))
