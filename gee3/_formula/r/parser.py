"""R's grammar, with the precedence that ``?Syntax`` lists.

Python's own spellings, such as ``//``, ``and``, ``[1, 2]`` and ``x.abs()``, keep Python's
precedence. An argument that only Python's grammar allows, such as a lambda, stays as it is.
"""

import ast
from collections.abc import Iterator
from functools import lru_cache
from typing import NamedTuple

from gee3._errors import DataError, show
from gee3._formula.r.tokens import Token, tokenize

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
