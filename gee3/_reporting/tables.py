"""statsmodels' tables and summaries, with every name escaped in HTML and LaTeX."""

import csv
import html
import io
import re
import textwrap
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
import pandas as pd
from statsmodels.iolib.summary import Summary
from statsmodels.iolib.table import SimpleTable

from gee3._inference.estimates import Estimates

WIDTH = 78
THIN_RULE = "1px solid currentColor"
TABLE_STYLE = (
    "border-collapse: collapse; table-layout: auto; width: 100%; margin: 0 0 1.1em; border: none; "
    "border-top: 2px solid currentColor; border-bottom: 2px solid currentColor; "
    "color: inherit; font-variant-numeric: tabular-nums"
)
_CAPTION_STYLE = (
    "caption-side: top; text-align: left; font-weight: bold; color: inherit; padding: 0.3em 0"
)
CELL_STYLE = "padding: 0.25em 0.7em; white-space: nowrap; border: none"
_FORMULA = re.compile(r"\s*[-=+@\t\r]")
_NUMBER = re.compile(r"[-+]?(\d+\.?\d*|\.\d+)(e[-+]?\d+)?")
_LATEX = str.maketrans(
    {
        **{symbol: "\\" + symbol for symbol in "&%$#_{}"},
        **{symbol: f"${symbol}$" for symbol in "<>|"},
        "\\": r"\textbackslash{}",
        "~": r"\textasciitilde{}",
        "^": r"\textasciicircum{}",
        "[": "{[}",  # after a line break it would open an argument
        "]": "{]}",
    }
)


def escape_latex(text: str) -> str:
    return text.translate(_LATEX)


def number(value: float) -> str:
    """Four decimals, or three digits where that would say too little or too much."""
    return f"{value:.4f}" if value == 0 or 1e-3 <= abs(value) < 1e5 else f"{value:.3g}"


class TextTable(SimpleTable):
    """Rows of text. The columns in `labels` hold names, and are set to the left."""

    def __init__(
        self,
        rows: Sequence[Sequence[str]],
        header: Sequence[str] | None = None,
        title: str = "",
        labels: tuple[int, ...] = (0,),
    ) -> None:
        self.texts = [list(row) for row in ([header] if header else []) + list(rows)]
        self.has_header, self.labels = bool(header), labels
        self.width = WIDTH
        super().__init__(self.texts, title=title)

    def column_widths(self) -> list[int]:
        return [
            max(map(len, column)) + 2 * bool(k)
            for k, column in enumerate(zip(*self.texts, strict=True))
        ]

    def as_text(self, **ignored: Any) -> str:
        widths = self.column_widths()
        spare, figures = self.width - sum(widths), len(widths) - len(self.labels)
        if spare > 0:
            widths = [w + (spare // figures) * (k not in self.labels) for k, w in enumerate(widths)]
            widths[0] += spare % figures
        lines = [
            "".join(
                ("  " * bool(k) + text).ljust(width) if k in self.labels else text.rjust(width)
                for k, (text, width) in enumerate(zip(row, widths, strict=True))
            ).rstrip()
            for row in self.texts
        ]
        if self.has_header:
            lines.insert(1, "-" * sum(widths))
        title = [self.title.center(sum(widths)).rstrip()] if self.title else []
        return "\n".join([*title, "=" * sum(widths), *lines, "=" * sum(widths)])

    def _is_bold(self, row: int, column: int) -> bool:
        return column in self.labels or (self.has_header and row == 0)

    def as_html(self, **ignored: Any) -> str:
        """Styles are inline and take the text's colour, so they suit any notebook and theme."""
        lines = [f'<table class="simpletable" style="{TABLE_STYLE}">']
        if self.title:
            lines.append(f'<caption style="{_CAPTION_STYLE}">{html_text(self.title)}</caption>')
        for i, row in enumerate(self.texts):
            cells, is_header = "", self.has_header and i == 0
            for k, text in enumerate(row):
                tag, style = "th" if self._is_bold(i, k) else "td", CELL_STYLE
                if k in self.labels:
                    style += "; text-align: left" + "; font-weight: normal" * (not is_header)
                else:  # equal widths line up the columns of tables that stand above each other
                    style += "; text-align: right" + "; width: 8ch" * bool(self.labels)
                style += f"; border-bottom: {THIN_RULE}" * is_header
                cells += f'<{tag} style="{style}">{html_text(text)}</{tag}>'
            lines.append(f'<tr style="background: none; border: none">{cells}</tr>')
        return "\n".join([*lines, "</table>"])

    def as_csv(self, **ignored: Any) -> str:
        return csv_text([[self.title]] * bool(self.title) + self.texts)

    def as_latex_tabular(self, center: bool = True, **ignored: Any) -> str:
        count = len(self.texts[0])
        lines = [
            " & ".join(
                rf"\textbf{{{escape_latex(text)}}}"
                if text and self._is_bold(i, k)
                else escape_latex(text)
                for k, text in enumerate(row)
            )
            + r" \\"
            for i, row in enumerate(self.texts)
        ]
        if self.has_header:
            lines.insert(1, r"\midrule")
        title = (
            [rf"\multicolumn{{{count}}}{{c}}{{{escape_latex(self.title)}}} \\"]
            if self.title
            else []
        )
        sides = "".join("l" if k in self.labels else "r" for k in range(count))
        lines = [
            rf"\begin{{tabular}}{{{sides}}}",
            *title,
            r"\toprule",
            *lines,
            r"\bottomrule",
            r"\end{tabular}",
        ]
        return "\n".join([r"\begin{center}", *lines, r"\end{center}"] if center else lines)

    def _repr_html_(self, **ignored: Any) -> str:
        return self.as_html()

    def _repr_latex_(self, center: bool = True, **ignored: Any) -> str:
        return self.as_latex_tabular(center)


def html_text(text: str) -> str:
    # A notebook would typeset whatever lies between two dollar signs of one element.
    return html.escape(text).replace("$", "<span>$</span>")


def html_block(tables: Iterable[str], notes: Iterable[str]) -> str:
    """Tables of one width, and notes that wrap to it."""
    style = "margin: 0.3em 0; width: 0; min-width: 100%; font-size: 0.9em; text-align: left"
    lines = [f'<p style="{style}">{html_text(note)}</p>' for note in notes]
    return "\n".join(
        ['<div style="display: inline-block; min-width: 28em">', *tables, *lines, "</div>"]
    )


def csv_text(rows: Iterable[Iterable[Any]]) -> str:
    """A cell that a spreadsheet would run as a formula gets the apostrophe that marks text."""
    text = io.StringIO()
    csv.writer(text, lineterminator="\n").writerows(
        [
            "'" * bool(_FORMULA.match(cell) and not _NUMBER.fullmatch(cell)) + cell
            for cell in map(str, row)
        ]
        for row in rows
    )
    return text.getvalue()


def facts_table(
    left: list[tuple[str, str]], right: list[tuple[str, str]], title: str = ""
) -> TextTable:
    """Two columns of labelled values, side by side."""
    height = max(len(left), len(right))
    sides = [
        [(f"{label}:", value) for label, value in side] + [("", "")] * (height - len(side))
        for side in (left, right)
    ]
    return TextTable(
        [[*one, *other] for one, other in zip(*sides, strict=True)], None, title, (0, 2)
    )


def coefficient_frame(
    estimates: Estimates,
    alpha: float,
    names: list[str],
    first: str = "coef",
    second: str = "std err",
) -> pd.DataFrame:
    found, letter = estimates.each(), "t" if estimates.df_rule.uses_t else "z"
    header = [first, second, letter, f"P>|{letter}|", f"[{alpha / 2:g}", f"{1 - alpha / 2:g}]"]
    columns = (found.estimate, found.se, found.statistic, found.pvalue, *found.limits(alpha))
    frame = pd.DataFrame(np.column_stack(columns), names, header)
    if not estimates.df_rule.is_constant:
        frame.insert(2, "df", found.df)
    return frame


def coefficient_table(
    estimates: Estimates,
    alpha: float,
    title: str = "",
    names: list[str] | None = None,
    first: str = "coef",
) -> TextTable:
    names = list(names) if names is not None else estimates.names
    if len(names) != len(estimates.names):
        raise ValueError(f"xname has {len(names)} names for {len(estimates.names)} coefficients.")
    frame = coefficient_frame(estimates, alpha, names, first)
    rows = [
        [
            str(name),
            number(coef),
            number(se),
            *(f"{value:.1f}" if se else "" for value in df),
            *([f"{t:.3f}" if abs(t) < 1e5 else f"{t:.3g}", f"{p:.3f}"] if se else ["", ""]),
            number(low),
            number(high),
        ]
        for name, coef, se, *df, t, p, low, high in frame.itertuples()
    ]
    return TextTable(rows, ["", *frame.columns], title)


class Report(Summary):
    """Tables, and notes below them."""

    def __init__(self, tables: list[TextTable], notes: Sequence[str] = ()) -> None:
        super().__init__()
        self.tables = tables
        self.add_extra_txt(list(notes))

    def add_extra_txt(self, etext: list[str]) -> None:
        """Add notes below the tables."""
        self.extra_txt = "\n".join([*self._notes(), *etext]) or None

    def _notes(self) -> list[str]:
        return self.extra_txt.split("\n") if self.extra_txt else []

    def as_text(self) -> str:
        """The summary as plain text."""
        ours = [table for table in self.tables if isinstance(table, TextTable)]
        width = max([WIDTH, *(sum(table.column_widths()) for table in ours)])
        for table in ours:
            table.width = width
        notes = [
            textwrap.fill(note, width, subsequent_indent="  ", break_on_hyphens=False)
            for note in self._notes()
        ]
        return "\n\n".join([table.as_text() for table in self.tables] + ["\n".join(notes)]).rstrip()

    def as_html(self) -> str:
        """The summary as HTML."""
        return html_block((table.as_html() for table in self.tables), self._notes())

    def as_latex(self) -> str:
        """The summary as LaTeX. It needs the booktabs package."""
        notes = [escape_latex(note) for note in self._notes()]
        return "\n\n".join([table.as_latex_tabular() for table in self.tables] + notes)

    def as_csv(self) -> str:
        """The tables as comma-separated values."""
        titled = ([[table.title]] * bool(table.title) + table.data for table in self.tables)
        return "".join(map(csv_text, [*titled, [[note] for note in self._notes()]]))

    def __repr__(self) -> str:
        return self.as_text()
