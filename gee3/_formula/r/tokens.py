"""The words of R, and those of Python that may be mixed with them."""

import re
from typing import NamedTuple

from gee3._errors import DataError, show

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
