"""Escaping: a user's names stay text in HTML, LaTeX, Markdown, CSV and a terminal."""

import csv
import html
import io
import re
import unicodedata
from collections.abc import Iterable
from typing import Any

_BREAKS = re.compile(r"\s*[\x00-\x1f\x7f-\x9f\u2028\u2029]\s*")
_SPREADSHEET_FORMULA = re.compile(r"\s*[-=+@\t\r]")
_NUMBER = re.compile(r"[-+]?(\d+\.?\d*|\.\d+)(e[-+]?\d+)?")

# Characters by their Unicode names, and the commands that set them without any package.
_MATHEMATICS = {
    "GREATER-THAN OR EQUAL TO": r"\geq",
    "GREATER-THAN OR SLANTED EQUAL TO": r"\geq",
    "GREATER-THAN OVER EQUAL TO": r"\geq",
    "LESS-THAN OR EQUAL TO": r"\leq",
    "LESS-THAN OR SLANTED EQUAL TO": r"\leq",
    "LESS-THAN OVER EQUAL TO": r"\leq",
    "NOT EQUAL TO": r"\neq",
    "ALMOST EQUAL TO": r"\approx",
    "TILDE OPERATOR": r"\sim",
    "MINUS SIGN": "-",
    "PLUS-MINUS SIGN": r"\pm",
    "MULTIPLICATION SIGN": r"\times",
    "DIVISION SIGN": r"\div",
    "MIDDLE DOT": r"\cdot",
    "INFINITY": r"\infty",
    "SQUARE ROOT": r"\surd",
    "INCREMENT": r"\Delta",
    "DEGREE SIGN": r"^\circ",
    "PRIME": "'",
    "LEFTWARDS ARROW": r"\leftarrow",
    "RIGHTWARDS ARROW": r"\rightarrow",
    "UPWARDS ARROW": r"\uparrow",
    "DOWNWARDS ARROW": r"\downarrow",
    "LEFT RIGHT ARROW": r"\leftrightarrow",
    "GREEK SMALL LETTER FINAL SIGMA": r"\varsigma",
}
_TEXT = {
    "EN DASH": "--",
    "EM DASH": "---",
    "HYPHEN": "-",
    "LEFT SINGLE QUOTATION MARK": "`",
    "RIGHT SINGLE QUOTATION MARK": "'",
    "LEFT DOUBLE QUOTATION MARK": "``",
    "RIGHT DOUBLE QUOTATION MARK": "''",
    "FRACTION SLASH": "/",
}
# LaTeX knows these, but stops at them in its default font encoding, which has no such glyphs.
_NEEDS_T1 = "«»‹›‚„ÐðÞþĐđŊŋ"  # noqa: RUF001
_GREEK = [
    "alpha", "beta", "gamma", "delta", "epsilon", "zeta", "eta", "theta", "iota", "kappa", "lambda",
    "mu", "nu", "xi", "omicron", "pi", "rho", "sigma", "tau", "upsilon", "phi", "chi", "psi",
    "omega",
]  # fmt: skip
# LaTeX has no commands for the capitals that look like Latin ones. A dot stands for the others.
_GREEK_CAPITALS = dict(zip(_GREEK, "AB..EZH.IK.MN.O.P.T..X..", strict=True))
_ACCENTS = {
    "GRAVE ACCENT": "`",
    "ACUTE ACCENT": "'",
    "CIRCUMFLEX ACCENT": "^",
    "TILDE": "~",
    "MACRON": "=",
    "BREVE": "u",
    "DOT ABOVE": ".",
    "DIAERESIS": '"',
    "RING ABOVE": "r",
    "DOUBLE ACUTE ACCENT": "H",
    "CARON": "v",
    "DOT BELOW": "d",
    "CEDILLA": "c",
    "OGONEK": "k",
}
_LATEX = {
    **{symbol: "\\" + symbol for symbol in "&%$#_{}"},
    **{symbol: f"${symbol}$" for symbol in "<>|"},
    "\\": r"\textbackslash{}",
    "~": r"\textasciitilde{}",
    "^": r"\textasciicircum{}",
    "[": "{[}",  # after a line break it would open an argument
    "]": "{]}",
    **{unicodedata.lookup(name): f"${command}$" for name, command in _MATHEMATICS.items()},
    **{unicodedata.lookup(name): command for name, command in _TEXT.items()},
    **{letter: rf"{{\fontencoding{{T1}}\selectfont {letter}}}" for letter in _NEEDS_T1},
}


def one_line(text: str) -> str:
    """The text with a space in the place of each line break, tab or other control character."""
    return _BREAKS.sub(" ", text)


def printed_width(text: str) -> int:
    """The columns that a terminal gives the text: none for an accent, and two for an ideograph."""
    if text.isascii():
        return len(text)
    return sum(
        0 if unicodedata.combining(c) else 2 if unicodedata.east_asian_width(c) in "WF" else 1
        for c in text
    )


def html_text(text: Any) -> str:
    """Text for an HTML page or a notebook."""
    # A notebook would typeset whatever lies between two dollar signs of one element.
    return html.escape(str(text)).replace("$", "<span>$</span>")


def html_block(parts: Iterable[str], caveats: Iterable[str] = ()) -> str:
    """Pieces of HTML, such as tables, and below them notes in plain text that wrap to their width.

    The block's classes tell a notebook that nothing in it is mathematics.
    """
    opening = (
        '<div class="tex2jax_ignore mathjax_ignore" style="display: inline-block; min-width: 28em">'
    )
    style = "margin: 0.3em 0; width: 0; min-width: 100%; font-size: 0.9em; text-align: left"
    paragraphs = [f'<p style="{style}">{html_text(caveat)}</p>' for caveat in caveats]
    return "\n".join([opening, *parts, *paragraphs, "</div>"])


def _greek(character: str) -> str | None:
    found = re.fullmatch(r"GREEK (SMALL|CAPITAL) LETTER (\w+)", unicodedata.name(character, ""))
    name = found[2].lower().replace("lamda", "lambda") if found else ""
    if not found or name not in _GREEK:
        return None
    if found[1] == "SMALL":
        return "$o$" if name == "omicron" else f"$\\{name}$"
    return f"$\\{name.capitalize()}$" if _GREEK_CAPITALS[name] == "." else _GREEK_CAPITALS[name]


def _accented(letter: str, marks: str) -> str | None:
    text = _latex_character(letter)
    for mark in marks:
        accent = _ACCENTS.get(unicodedata.name(mark, "").removeprefix("COMBINING "))
        if accent is None or not text.isascii():
            return None
        text = f"\\{accent}{{{text}}}"
        if accent == "k":
            text = rf"{{\fontencoding{{T1}}\selectfont{text}}}"
    return text


def _latex_character(character: str) -> str:
    if command := _LATEX.get(character) or _greek(character):
        return command
    # Unicode says of many characters that they are variants or compounds of simpler ones.
    relation, parts = unicodedata.decomposition(character), unicodedata.normalize("NFKD", character)
    if not relation or parts[0] == " " != parts:
        return character
    if not relation.startswith("<"):
        return _accented(parts[0], parts[1:]) or character
    text = latex_text(parts)
    raised = {"<super>": "superscript", "<sub>": "subscript"}.get(relation.split()[0])
    return f"\\text{raised}{{{text}}}" if raised else text


def latex_text(text: str) -> str:
    """Text for LaTeX. Symbols, Greek and accents become commands, so that pdflatex can set them."""
    return "".join(map(_latex_character, unicodedata.normalize("NFC", one_line(text))))


def with_latex_fallbacks(latex: str) -> str:
    """LaTeX that pdflatex can finish, although it has characters such as Chinese ones.

    Where the document has not declared a character, its code is printed in its place. XeLaTeX and
    LuaLaTeX pass over these definitions, and print the character itself.
    """
    lines = []
    for character in sorted({c for c in latex if not c.isascii()} - set(_NEEDS_T1)):
        name = rf"u8:\detokenize{{{character}}}\endcsname"
        lines.append(
            rf"\ifcsname {name}\else\expandafter\def\csname {name}{{(U+{ord(character):04X})}}\fi"
        )
    comment = r"% pdflatex prints a character's code, unless \DeclareUnicodeCharacter defined it."
    return "\n".join([comment, *lines, latex]) if lines else latex


def markdown_text(text: str) -> str:
    """Text for a cell of a Markdown table. A p-value such as ``<0.001`` needs no escape."""
    if re.fullmatch(r"<[\d.]+", text):
        return text
    return re.sub(r"([\\`*_\[\]<>|$~#&])", r"\\\1", one_line(text))


def csv_text(rows: Iterable[Iterable[Any]]) -> str:
    """A cell that a spreadsheet would run as a formula gets the apostrophe that marks text."""
    text = io.StringIO()
    csv.writer(text, lineterminator="\n").writerows(
        [
            "'" * bool(_SPREADSHEET_FORMULA.match(cell) and not _NUMBER.fullmatch(cell)) + cell
            for cell in map(str, row)
        ]
        for row in rows
    )
    return text.getvalue()
