"""A variable's name in the results: its text as patsy would write it in Python."""

import tokenize
from collections.abc import Collection, Iterable
from typing import Any

from patsy.tokens import pretty_untokenize

from gee3._formula.expressions import column_code
from gee3._formula.r.parser import LEVELS, PRODUCT, Node
from gee3._formula.r.tokens import Token

_SPELLINGS = {
    "^": "**",
    "TRUE": "True",
    "FALSE": "False",
    "as.factor": "factor",
    "as.numeric": "as_numeric",
}
_DIVISIONS = {"%%": "%", "%/%": "//"}
_KINDS = {"number": tokenize.NUMBER, "string": tokenize.STRING, "symbol": tokenize.OP}
_SPACED = ("%%", "%/%", "%in%")


def _divides_late(node: Node) -> bool:
    """Whether ``%%`` or ``%/%`` would group otherwise under Python's spelling."""
    return any(
        (set(part.operators) & set(_DIVISIONS) and "%in%" in part.operators)
        or (
            part.operators
            and LEVELS[part.operators[0]] == PRODUCT
            and any(set(right.operators) & set(_DIVISIONS) for right in part.parts[1:])
        )
        for part in node.walk()
    )


def _spelled(token: Token, columns: Collection[Any], words: dict[str, str]) -> str:
    if token.kind == "quoted":
        return f"Q({token.text[1:-1]!r})"
    if token.kind == "name" and token.text in columns and token.text not in words:
        return column_code(token.text)
    return words.get(token.text, token.text)


def _typed(node: Node, columns: Collection[Any]) -> Iterable[tuple[int, str]]:
    words = _SPELLINGS | ({} if _divides_late(node) else _DIVISIONS)
    for before, token in zip((None, *node.tokens), node.tokens, strict=False):
        text = _spelled(token, columns, words)
        if text in _SPACED:
            yield tokenize.OP, f" {text} "
        elif token.kind == "name" and before and before.stop == token.start and text[0] == ".":
            yield from ((tokenize.OP, "."), (tokenize.NAME, text[1:]))
        elif before and before.stop == token.start and "symbol" not in (before.kind, token.kind):
            yield tokenize.OP, text  # one word of Python's, such as r"\d" or 1_000
        elif text.startswith("Q("):
            yield from ((tokenize.NAME, "Q"), (tokenize.OP, text[1:-1]), (tokenize.OP, ")"))
        else:
            yield _KINDS.get(token.kind, tokenize.NAME), text


def label(node: Node, columns: Collection[Any]) -> str:
    """Read as R again, it has the same meaning."""
    return str(pretty_untokenize(_typed(node, columns)))
