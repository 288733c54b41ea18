"""Parses R's expressions, with the precedence that ``?Syntax`` lists, and names them for results.

Python's own spellings, such as ``//``, ``and``, ``[1, 2]`` and ``x.abs()``, keep Python's
precedence. An argument that only Python's grammar allows, such as a lambda, stays as it is.
"""

import ast
import re
import token as python_tokens
from collections.abc import Collection, Iterable, Iterator
from functools import lru_cache
from typing import Any, NamedTuple

from patsy.tokens import pretty_untokenize

from gee3._errors import DataError, show
from gee3._formula.expressions import column_code

_TOKEN = re.compile(
    r"""(?P<space>\s+|\#[^\n]*)
    |(?P<string>"(?:[^"\\]|\\.)*"|'(?:[^'\\]|\\.)*')
    |(?P<quoted>`[^`]+`)
    |(?P<number>(?:0[xX][0-9a-fA-F]+|(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][-+]?[0-9]+)?)L?)
    |(?P<name>[\w.]+)
    |(?P<symbol>%(?:[/*]?|[A-Za-z.]+)%|\*\*|//|::|<-|&&|\|\||[<>=!]=|[-+*/^%:~!&|<>=,$@()\[\]{}])
    """,
    re.VERBOSE | re.DOTALL,
)


class Token(NamedTuple):
    """`kind` is string, quoted (in backticks), number, name, symbol or end."""

    kind: str
    text: str
    start: int

    @property
    def stop(self) -> int:
        return self.start + len(self.text)


def tokenize(text: str) -> list[Token]:
    """The tokens, closed by one of the kind "end"."""
    if re.search("[\0\ud800-\udfff]", text):
        raise DataError(f"{text!a} has a character that is not text. Check its encoding.")
    tokens, place = [], 0
    while place < len(text):
        match = _TOKEN.match(text, place)
        if not (match and match.lastgroup):
            fault = "is not closed" if text[place] in "\"'`" else "has no meaning"
            raise DataError(
                f"In {show(text)}, {show(text[place])} {fault}. Put a column whose name has spaces "
                "or symbols in backticks."
            )
        if match.lastgroup != "space":
            tokens.append(Token(match.lastgroup, match[0], place))
        place = match.end()
    return [*tokens, Token("end", "", len(text))]


OR, AND, NOT, COMPARISON, SUM, PRODUCT, SPECIAL, COLON, SIGN, POWER = range(10)
LEVELS = {
    **dict.fromkeys(("|", "or"), OR),
    **dict.fromkeys(("&", "and"), AND),
    **dict.fromkeys(("<", "<=", ">", ">=", "==", "!=", "in", "not in"), COMPARISON),
    **dict.fromkeys(("+", "-"), SUM),
    **dict.fromkeys(("*", "/", "//", "%"), PRODUCT),
    **dict.fromkeys(("%%", "%/%", "%in%"), SPECIAL),
    ":": COLON,
    **dict.fromkeys(("^", "**"), POWER),
}
_PREFIXES = {"!": NOT, "not": NOT, "-": SIGN, "+": SIGN, "~": SIGN}
_ADVICE = {
    "$": "Name the column alone.",
    "&&": "It takes one value, and & takes a column.",
    "||": "It takes one value, and | takes a column.",
    "<-": "It assigns. To compare with a negative number, write x < -1.",
    "=": "To compare, write ==.",
}
_PACKAGES = ("base", "stats", "splines")
_DEEPEST = 50


class Node(NamedTuple):
    """A piece of an expression, and its tokens.

    kind : a token's kind, or group, prefix, chain, call, keyword, list, attribute, index, python.
    text : the token, operator, keyword or attribute.
    operators : those between the parts of a chain, which all have one precedence.
    """

    kind: str
    text: str
    parts: tuple["Node", ...]
    tokens: tuple[Token, ...]
    operators: tuple[str, ...] = ()

    def walk(self) -> Iterator["Node"]:
        yield self
        for part in self.parts:
            yield from part.walk()

    @property
    def ungrouped(self) -> "Node":
        return self.parts[0].ungrouped if self.kind == "group" else self

    @property
    def called(self) -> str | None:
        """The name of the function, if this is a call of one by name."""
        is_named = self.kind == "call" and self.parts[0].kind == "name"
        return self.parts[0].text if is_named else None


class _Parser:
    def __init__(self, text: str) -> None:
        self.text, self.tokens = text, tokenize(text)
        self.place = self.depth = 0

    @property
    def next(self) -> Token:
        return self.tokens[self.place]

    @property
    def after(self) -> Token:
        return self.tokens[min(self.place + 1, len(self.tokens) - 1)]

    def take(self, text: str) -> bool:
        found = self.next.text == text
        self.place += found
        return found

    def unexpected(self) -> DataError:
        if self.next.kind == "end":
            return DataError(f"{show(self.text)} ends too early.")
        advice = _ADVICE.get(self.next.text, "Put a name that has spaces or symbols in backticks.")
        return DataError(
            f"{show(self.text)} could not be parsed at {show(self.next.text)}. {advice}"
        )

    def expect(self, text: str) -> None:
        if self.next.text != text:
            raise self.unexpected()
        self.place += bool(text)

    def node(self, kind: str, text: str, start: int, *parts: Node) -> Node:
        return Node(kind, text, parts, tuple(self.tokens[start : self.place]))

    def deepen(self) -> None:
        self.depth += 1
        if self.depth > _DEEPEST:
            raise DataError(f"{show(self.text)} is nested more than {_DEEPEST} deep.")

    def operator(self) -> str:
        return "not in" if (self.next.text, self.after.text) == ("not", "in") else self.next.text

    def expression(self, lowest: int = OR) -> Node:
        start, depth = self.place, self.depth
        self.deepen()
        left = self.operand()
        while (level := LEVELS.get(self.operator(), -1)) >= lowest:
            parts, operators = [left], []
            while LEVELS.get(operator := self.operator()) == level:
                self.place += len(operator.split())
                operators.append(operator)
                parts.append(self.expression(min(level + 1, POWER)))  # a power binds rightwards
            left = self.node("chain", "", start, *parts)._replace(operators=tuple(operators))
        self.depth = depth
        return left

    def operand(self) -> Node:
        start, text = self.place, self.next.text
        if text in _PREFIXES:
            self.place += 1
            return self.node("prefix", text, start, self.expression(_PREFIXES[text]))
        node = self.atom()
        while True:
            if self.take("("):
                node = self.node("call", "", start, node, *self.arguments(")"))
            elif self.take("["):
                node = self.node("index", "", start, node, *self.arguments("]"))
            elif self.next.kind == "name" and self.next.text.startswith("."):
                self.place += 1
                node = self.node("attribute", self.tokens[self.place - 1].text[1:], start, node)
            else:
                return node
            self.deepen()

    def atom(self) -> Node:
        start = self.place
        if self.take("("):
            inner = self.expression()
            if self.take(","):  # a tuple of Python's
                return self.node("list", "", start, inner, *self.arguments(")"))
            self.expect(")")
            return self.node("group", "", start, inner)
        if self.take("["):
            return self.node("list", "", start, *self.arguments("]"))
        if self.next.text in _PACKAGES and self.after.text == "::":
            self.place += 2
        token = self.next
        if token.kind in ("symbol", "end"):
            raise self.unexpected()
        self.place += 1
        return self.node(token.kind, token.text, start)

    def arguments(self, closer: str) -> list[Node]:
        found = []
        while not self.take(closer):
            start, name = self.place, self.next.text
            if self.next.kind in ("name", "string", "quoted") and self.after.text == "=":
                self.place += 2
                found.append(self.node("keyword", name, start, self.argument(closer)))
            else:
                found.append(self.argument(closer))
            if self.next.text != closer:
                self.expect(",")
        return found

    def argument(self, closer: str) -> Node:
        start, depth = self.place, self.depth
        try:
            found = self.expression()
            if self.next.text not in (",", closer):
                raise self.unexpected()
        except DataError:
            self.place, self.depth = start, depth
            if not self.skip_python(closer):
                raise
            return self.node("python", "", start)
        return found

    def skip_python(self, closer: str) -> bool:
        """Move past an argument, and say whether it is Python and none of it R's alone."""
        start, open_brackets = self.place, 0
        while self.next.kind != "end" and (open_brackets or self.next.text not in (",", closer)):
            open_brackets += self.next.text in ("(", "[", "{")
            open_brackets -= self.next.text in (")", "]", "}")
            if open_brackets > _DEEPEST or self.next.text in ("<-", "%%", "%/%"):
                return False
            self.place += 1
        code = self.text[self.tokens[start].start : self.next.start].replace("`", "'")
        try:
            tree = ast.parse(f"f[{code}]" if closer == "]" else f"f({code})", mode="eval")
        except (SyntaxError, ValueError, RecursionError, MemoryError):
            return False
        # What is merely nested too deeply must not be handed to Python's operators.
        is_pythons = (ast.Lambda, ast.IfExp, ast.comprehension, ast.Dict, ast.Set)
        return any(
            isinstance(node, (*is_pythons, ast.Slice, ast.Starred, ast.Is, ast.IsNot, ast.MatMult))
            or (isinstance(node, ast.keyword) and node.arg is None)
            for node in ast.walk(tree)
        ) or any(
            before.stop == token.start and {before.kind, token.kind} <= {"name", "number", "string"}
            for before, token in zip(
                self.tokens[start : self.place], self.tokens[start + 1 : self.place], strict=False
            )
        )


def parse_expression(text: str) -> Node:
    parser = _Parser(text)
    node = parser.expression()
    parser.expect("")
    return node


@lru_cache(maxsize=256)
def parse_sides(text: str) -> tuple[Node | None, Node]:
    """The left side of a formula, if it has one, and the right."""
    parser = _Parser(text)
    has_tilde = parser.take("~")
    left, right = None, parser.expression()
    if not has_tilde and parser.take("~"):
        left, right = right, parser.expression()
    parser.expect("")
    return left, right


_SPELLINGS = {
    "^": "**",
    "TRUE": "True",
    "FALSE": "False",
    "as.factor": "factor",
    "as.numeric": "as_numeric",
}
_DIVISIONS = {"%%": "%", "%/%": "//"}
_KINDS = {
    "number": python_tokens.NUMBER,
    "string": python_tokens.STRING,
    "symbol": python_tokens.OP,
}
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
            yield python_tokens.OP, f" {text} "
        elif token.kind == "name" and before and before.stop == token.start and text[0] == ".":
            yield from ((python_tokens.OP, "."), (python_tokens.NAME, text[1:]))
        elif before and before.stop == token.start and "symbol" not in (before.kind, token.kind):
            yield python_tokens.OP, text  # one word of Python's, such as r"\d" or 1_000
        elif text.startswith("Q("):
            yield from (
                (python_tokens.NAME, "Q"),
                (python_tokens.OP, text[1:-1]),
                (python_tokens.OP, ")"),
            )
        else:
            yield _KINDS.get(token.kind, python_tokens.NAME), text


def label(node: Node, columns: Collection[Any]) -> str:
    """A variable's name in the results: its text as patsy would write it in Python.

    Read as R again, the name has the same meaning.
    """
    return str(pretty_untokenize(_typed(node, columns)))
