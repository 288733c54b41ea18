"""The caller's names in an updated model: today's for a new formula, the old for the others."""

import re
from collections import ChainMap
from collections.abc import Iterable, Mapping
from contextlib import suppress
from typing import Any

import numpy as np
import pandas as pd

from gee3._design.arguments import Arguments
from gee3._errors import DataError, show
from gee3._formula.first_release import AS_RELEASED
from gee3._stack import caller_names

_FORMULAS = ("formula", "scale_formula", "corr_formula", "dropout_formula")


def _words(formulas: Iterable[Any]) -> set[str]:
    return {word for text in formulas if text for word in re.findall(r"\w+", str(text))}


def _is_same(old: Any, new: Any) -> bool:
    with suppress(Exception):
        one, other = (pd.DataFrame(np.atleast_1d(np.asarray(v, dtype=object))) for v in (old, new))
        return bool(old is new or one.equals(other))
    return False


def names_for_update(old: Arguments, changes: Mapping[str, Any]) -> Mapping[str, Any]:
    """Raises a DataError if one name would have to stand for two values."""
    today, names = caller_names(), dict(old.scope)
    if changes.keys() & {*_FORMULAS, "data"}:
        names.pop(AS_RELEASED, None)
    new = _words(changes.get(name) for name in _FORMULAS)
    for name in sorted(new & names.keys() & today.keys()):
        for kept in _FORMULAS:
            is_shared = kept not in changes and name in _words([getattr(old, kept)])
            if is_shared and not _is_same(names[name], today[name]):
                raise DataError(
                    f"{show(name)} has changed since {kept} read it, and the new formula reads it "
                    f"too. Pass {kept} again as well, or use another name."
                )
        del names[name]
    return ChainMap(names, today)  # type: ignore[arg-type]
