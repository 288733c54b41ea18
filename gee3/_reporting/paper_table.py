"""A table for a paper, in each format. Users' names stay text in all of them."""

import re
import textwrap
from collections.abc import Iterator
from typing import Literal, NamedTuple

import pandas as pd

from gee3._reporting.paper import Paper
from gee3._reporting.tables import (
    CELL_STYLE,
    TABLE_STYLE,
    THIN_RULE,
    csv_text,
    escape_latex,
    html_block,
    html_text,
)


class _Row(NamedTuple):
    """`cells` starts with the label. A level is indented under its term."""

    kind: Literal["models", "section", "term", "level"]
    cells: list[str]

    @property
    def is_heading(self) -> bool:
        return self.kind in ("models", "section")


def _markdown(text: str) -> str:
    if re.fullmatch(r"<[\d.]+", text):
        return text
    return re.sub(r"([\\`*_\[\]<>|$~#&])", r"\\\1", " ".join(text.splitlines()))


class PaperTable:
    """Estimates, intervals and p-values of one or more fits, as ``gee3.table`` returns them.

    It prints as text, and shows as HTML in Jupyter.

    Attributes
    ----------
    notes : list of str
        The footnotes, which you may change.
    """

    def __init__(self, paper: Paper) -> None:
        self._paper, self.notes = paper, paper.notes

    @property
    def frame(self) -> pd.DataFrame:
        """The cells as text, indexed by section, term and level."""
        models, sections, _ = self._paper
        rows = {
            (section.title, *key): [text for pair in cells for text in pair]
            for section in sections
            for key, cells in section.rows.items()
        }
        columns = pd.MultiIndex.from_product([models, ["estimate", "p"]], names=["model", None])
        index = pd.MultiIndex.from_tuples(rows, names=["section", "term", "level"])
        return pd.DataFrame(
            list(rows.values()), index, columns if any(models) else columns.droplevel()
        )

    def _rows(self) -> Iterator[_Row]:
        models, sections, _ = self._paper
        if any(models):
            yield _Row("models", ["", *(text for name in models for text in (name, ""))])
        for title, measures, rows, _ in sections:
            tested = [any(row[k][1] for row in rows.values()) for k in range(len(measures))]
            headings = (
                text
                for name, has in zip(measures, tested, strict=True)
                for text in (name, "p" * has)
            )
            yield _Row("section", [title, *headings])
            last = None
            for (term, level), pairs in rows.items():
                cells = [text for pair in pairs for text in pair]
                if level and term != last:
                    yield _Row("term", [term, *[""] * len(cells)])
                yield _Row("level", [level, *cells]) if level else _Row("term", [term, *cells])
                last = term

    def as_text(self) -> str:
        """The table as plain text."""
        rows = list(self._rows())
        texts = [["  " * (row.kind == "level") + row.cells[0], *row.cells[1:]] for row in rows]
        widths = [max(map(len, column)) for column in zip(*texts, strict=True)]
        width = sum(widths) + 2 * (len(widths) - 1)
        lines: list[str] = []
        for row, (label, *cells) in zip(rows, texts, strict=True):
            line = "  ".join([label.ljust(widths[0]), *map(str.rjust, cells, widths[1:])]).rstrip()
            lines += ["-" * width] * (row.kind == "section" and bool(lines)) + [line]
        notes = [textwrap.fill(note, max(width, 60), subsequent_indent="  ") for note in self.notes]
        return "\n".join(["=" * width, *lines, "=" * width, *notes])

    def as_html(self) -> str:
        """The table as HTML, with inline styles that suit light and dark pages."""
        lines = [f'<table style="{TABLE_STYLE}; margin-bottom: 0.4em">']
        for row in self._rows():
            style = CELL_STYLE + f"; border-top: {THIN_RULE}" * (row.kind == "section")
            style += "; font-weight: bold" if row.is_heading else "; font-weight: normal"
            label, *cells = map(html_text, row.cells)
            indent = "; padding-left: 2em" * (row.kind == "level")
            line = f'<th style="{style}; text-align: left{indent}">{label}</th>'
            if row.kind == "models":
                line += "".join(
                    f'<th colspan="2" style="{style}; text-align: center">{name}</th>'
                    for name in cells[::2]
                )
            else:
                tag = "th" if row.is_heading else "td"
                line += "".join(
                    f'<{tag} style="{style}; text-align: right">{text}</{tag}>' for text in cells
                )
            lines.append(f'<tr style="background: none; border: none">{line}</tr>')
        return html_block([*lines, "</table>"], self.notes)

    def as_latex(self) -> str:
        """The table as a LaTeX ``tabular``, with its notes. It needs the booktabs package."""
        count = 2 * len(self._paper.models)
        lines: list[str] = []
        for row in self._rows():
            cells = [escape_latex(text) for text in row.cells]
            if row.kind == "models":
                cells[1:] = [rf"\multicolumn{{2}}{{c}}{{{name}}}" for name in cells[1::2]]
            elif row.kind == "section":
                lines += [r"\midrule"] * bool(lines)
                cells = [rf"\textbf{{{text}}}" if text else "" for text in cells]
            else:
                cells[1:] = [re.sub(r"(?<!e)-", "$-$", text) for text in cells[1:]]
            # The braces keep a leading * from joining the line break before it.
            start = r"\quad " if row.kind == "level" else "{}" * cells[0].startswith("*")
            lines.append(start + " & ".join(cells) + r" \\")
        table = [
            rf"\begin{{tabular}}{{l{'r' * count}}}",
            r"\toprule",
            *lines,
            r"\bottomrule",
            r"\end{tabular}",
        ]
        notes = rf"{{\footnotesize {escape_latex(' '.join(self.notes))}}}"
        return "\n".join([*table, "", notes])

    def as_markdown(self) -> str:
        """The table as Markdown, with pipes."""
        lines: list[str] = []
        for row in self._rows():
            cells = [_markdown(text) for text in row.cells]
            if row.kind == "section" and lines:
                cells = [f"**{text}**" if text else "" for text in cells]
            lines.append(f"| {'&emsp;' * (row.kind == 'level')}{' | '.join(cells)} |")
        lines.insert(1, "|:---|" + "---:|" * 2 * len(self._paper.models))
        return "\n".join([*lines, "", " ".join(map(_markdown, self.notes))])

    def as_csv(self) -> str:
        """The table as comma-separated values. No cell is a spreadsheet's formula."""
        return csv_text([*(row.cells for row in self._rows()), *([note] for note in self.notes)])

    def __repr__(self) -> str:
        return self.as_text()

    def _repr_html_(self) -> str:
        return self.as_html()

    def _repr_latex_(self) -> str:
        return self.as_latex()
