"""Runs a page's Python blocks as a notebook would, and collects what each one shows."""

import ast
import contextlib
import io
import re
import tempfile
import textwrap
from collections.abc import Iterable
from pathlib import Path
from typing import Any, NamedTuple

import matplotlib
import matplotlib.pyplot as plt
import pandas as pd
from matplotlib.figure import Figure

DOCS = Path(__file__).resolve().parents[1]
README = DOCS.parent / "README.md"
PAGES = sorted([*DOCS.glob("*.md"), *DOCS.glob("analyses/*.md")])

# A block may be followed by a copy of its output and of its figure, for readers of the source.
BLOCK = re.compile(
    r"^```python\n(?P<code>(?s:.*?))^```\n"
    r"(?:\n```text\n(?P<text>(?s:.*?))^```\n)?"
    r"(?:\n!\[[^]]*\]\((?P<figure>[^)]*)\)\n)?",
    re.MULTILINE,
)
_DISPLAY = ("display.width", 100, "display.max_columns", 20, "display.precision", 3)


class Output(NamedTuple):
    """What a block printed, the value of its last line as text and as HTML, and its PNGs."""

    printed: str
    value: str
    html: str | None
    figures: list[bytes]

    @property
    def text(self) -> str:
        lines = (self.printed + self.value).splitlines()
        # A sentence is wrapped. The row of a table, known by its padding, is not.
        lines = [line if "  " in line else textwrap.fill(line, 100) for line in lines]
        return "".join(line.rstrip() + "\n" for line in lines)


def run(blocks: Iterable[str], page: str, dpi: int | None = None) -> list[Output]:
    """Run blocks in one namespace and an empty folder. Figures are drawn only with a `dpi`."""
    matplotlib.use("agg")
    names = {"__name__": "__main__"}
    with (
        tempfile.TemporaryDirectory() as folder,
        contextlib.chdir(folder),
        pd.option_context(*_DISPLAY),
    ):
        return [
            _run_block(block, f"{page}, block {number}", names, dpi)
            for number, block in enumerate(blocks, 1)
        ]


def blocks_of(page: Path) -> list[re.Match[str]]:
    return list(BLOCK.finditer(page.read_text("utf-8")))


def _run_block(code: str, name: str, names: dict[str, Any], dpi: int | None) -> Output:
    tree = ast.parse(code, name)
    last = tree.body.pop() if isinstance(tree.body[-1], ast.Expr) else None
    try:
        with contextlib.redirect_stdout(io.StringIO()) as printed:
            exec(compile(tree, name, "exec"), names)
            value = last and eval(compile(ast.Expression(last.value), name, "eval"), names)
        figures = [plt.figure(number) for number in plt.get_fignums()]
        if isinstance(value, Figure):
            value = None
        return Output(
            printed.getvalue(),
            "" if value is None else repr(value),
            value._repr_html_() if hasattr(value, "_repr_html_") else None,
            [_png(figure, dpi) for figure in figures] if dpi else [],
        )
    finally:
        plt.close("all")


def _png(figure: Figure, dpi: int) -> bytes:
    image = io.BytesIO()
    figure.savefig(image, format="png", dpi=dpi)
    return image.getvalue()
