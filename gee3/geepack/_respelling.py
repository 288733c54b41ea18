"""patsy's formulas with R's spellings, such as ``^`` and ``TRUE``, and the functions for them.

A ``corr_formula`` that is given to a geepack model is read this way, since the pair helpers are not
R. So is every formula of a fit that gee3 0.1 saved.
"""

import ast
import math
import re
from collections.abc import Collection
from typing import Any

import numpy as np

from gee3._data.columns import as_categorical, plain
from gee3._errors import DataError, show, show_some
from gee3._formula.r.functions import Scale
from gee3._formula.transforms import Marked, categorical
from gee3._types import FloatArray

# Text in quotes is a token of its own, so that nothing inside it is translated.
_TOKEN = re.compile(
    r""""[^"]*"|'[^']*'|`[^`]*`"""
    r"|(?<![\w.])[^\W\d][\w.]*"  # a name, perhaps with dots
    r"|\^|%%|%/%|%in%|!(?!=)|\$|(?<![\w.])\.(?![\w.])"
)
_REFUSED = {
    ".": "List the terms.",
    "%in%": "Write x.isin(c(1, 2)).",
    "!": "Write ~(x > 1) inside I().",
    "$": "Name the column alone.",
}
_WORDS = {
    "^": "**",
    "%%": "%",
    "%/%": "//",
    "TRUE": "True",
    "FALSE": "False",
    "as.factor": "factor",
    "as.numeric": "as_numeric",
}


def to_python(text: str, columns: Collection[Any]) -> str:
    """The same formula for patsy. `columns` tells a name with a dot from an attribute."""

    def translate(match: re.Match[str]) -> str:
        token = match[0]
        if token in _REFUSED:
            raise DataError(
                f"R's {show(token)} is not supported in {show(text)}. {_REFUSED[token]}"
            )
        if token.startswith("`") or ("." in token and token in columns):
            return f"Q({token.strip('`')!r})"
        return _WORDS.get(token, token)

    return _TOKEN.sub(translate, text)


def refuse_bare_comparisons(tree: ast.AST, code: str) -> None:
    """R reads ``a & x > 1`` as ``a & (x > 1)``, and Python as ``(a & x) > 1``."""
    for node in ast.walk(tree):
        sides = [node.left, *node.comparators] if isinstance(node, ast.Compare) else []
        if any(isinstance(getattr(side, "op", None), ast.BitAnd | ast.BitOr) for side in sides):
            raise DataError(
                f"In {show(code)}, & and | bind more tightly than a comparison, unlike in R. Put "
                "each comparison in parentheses, as in (x > 1) & (z < 2)."
            )


def _factor(x: Any, levels: Any = None) -> Marked:
    return categorical(x, levels=levels)


def _as_numeric(x: Any) -> FloatArray:
    values = plain(x.values if isinstance(x, Marked) else x)
    if isinstance(x, Marked) or values.dtype.kind not in "biuf":
        raise TypeError("as.numeric takes numbers and conditions here. Recode a factor in the data")
    return np.asarray(values, dtype=float)


def _log(x: Any, base: float = math.e) -> FloatArray:
    return np.log(np.asarray(x, dtype=float)) / np.log(base)


def _cbind(*columns: Any) -> FloatArray:
    return np.column_stack(columns)


def _c(*values: Any) -> list[Any]:
    return list(values)


class _Relevel:
    """Moves one level to the front: the one of that name, or for a number, in that position."""

    def memorize_chunk(self, x: Any, ref: str | int) -> None:
        marked = categorical(x)
        levels = marked.levels or as_categorical(plain(marked.values)).categories.tolist()
        names = [level if isinstance(level, str) else show(level) for level in levels]
        choices: list[Any] = names if isinstance(ref, str) else list(range(1, len(levels) + 1))
        if ref not in choices:
            raise ValueError(f"ref must be a position from 1, or one of {show_some(names, 8)}")
        first = levels[choices.index(ref)]
        self.levels = [first, *(level for level in levels if level != first)]

    def memorize_finish(self) -> None:
        pass

    def transform(self, x: Any, ref: str | int) -> Marked:
        return categorical(x, levels=self.levels)


# The class marks itself as stateful, because patsy's wrapper of a class cannot be pickled.
_Relevel.__patsy_stateful_transform__ = _Relevel  # type: ignore[attr-defined]

FUNCTIONS: dict[str, Any] = {
    **{name: getattr(np, name) for name in ("exp", "sqrt", "log2", "log10", "log1p", "sin", "cos")},
    "as_numeric": _as_numeric,
    "c": _c,
    "cbind": _cbind,
    "factor": _factor,
    "ifelse": np.where,
    "log": _log,
    "pmax": np.maximum,
    "pmin": np.minimum,
    "relevel": _Relevel,
    "scale": Scale,
}


def functions_in(text: str) -> dict[str, Any]:
    """Only those that the text calls, so that the user's own `c` or `scale` stays visible."""
    return {name: FUNCTIONS[name] for name in re.findall(r"(\w+)\s*\(", text) if name in FUNCTIONS}
