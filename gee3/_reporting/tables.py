"""The one renderer of tables, and statsmodels' table and summary classes on top of it."""

import re
import textwrap
from collections.abc import Iterable, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from statsmodels.iolib.summary import Summary
from statsmodels.iolib.table import SimpleTable

from gee3._inference.estimates import Estimates
from gee3._markup import (
    csv_text,
    html_block,
    html_text,
    latex_text,
    markdown_text,
    one_line,
    printed_width,
    with_latex_fallbacks,
)

_SUMMARY_WIDTH = 78
# Styles are inline and take the text's colour, so they suit any notebook and theme.
_TABLE_STYLE = (
    "border-collapse: collapse; table-layout: auto; width: 100%; margin: 0 0 0.8em; border: none; "
    "border-top: 2px solid currentColor; border-bottom: 2px solid currentColor; "
    "color: inherit; font-variant-numeric: tabular-nums"
)
_CAPTION_STYLE = (
    "caption-side: top; text-align: left; font-weight: bold; color: inherit; padding: 0.3em 0"
)
_CELL_STYLE = "padding: 0.25em 0.7em; white-space: nowrap; border: none"
_MINUS = re.compile(r"(?<![\w)])-(?=\d|inf)")


class Row(NamedTuple):
    """One row of text.

    has_rule : a line is drawn above it.
    is_spanning : each cell after the first extends over the empty cells that follow it.
    """

    cells: list[str]
    is_heading: bool = False
    has_rule: bool = False
    is_indented: bool = False
    is_spanning: bool = False

    def spans(self) -> Iterator[tuple[int, str, int]]:
        """Each cell's first column, its text, and its number of columns."""
        starts = [k for k, text in enumerate(self.cells) if text or k < 2 or not self.is_spanning]
        for start, end in zip(starts, [*starts[1:], len(self.cells)], strict=True):
            yield start, self.cells[start], end - start


class Renderer(NamedTuple):
    """Rows in each format. The columns in `labels` hold names, and the others numbers."""

    rows: list[Row]
    title: str = ""
    labels: tuple[int, ...] = (0,)

    def _plain_rows(self) -> list[list[str]]:
        return [
            ["  " * row.is_indented + one_line(row.cells[0]), *map(one_line, row.cells[1:])]
            for row in self.rows
        ]

    def widths(self) -> list[int]:
        """Of the columns in plain text, with the two spaces that stand between them."""
        columns = zip(*self._plain_rows(), strict=True)
        return [max(map(printed_width, column)) + 2 * bool(k) for k, column in enumerate(columns)]

    def text(self, least_width: int = 0) -> str:
        widths = self.widths()
        spare, n_numbers = least_width - sum(widths), max(len(widths) - len(self.labels), 1)
        if spare > 0:
            widths = [w + spare // n_numbers * (k not in self.labels) for k, w in enumerate(widths)]
            widths[0] += spare % n_numbers
        total = sum(widths)
        lines = [one_line(self.title).center(total)] * bool(self.title) + ["=" * total]
        for row, cells in zip(self.rows, self._plain_rows(), strict=True):
            line = ""
            for k, (cell, width) in enumerate(zip(cells, widths, strict=True)):
                text = "  " * bool(k) + cell
                padding = " " * (width - printed_width(text))
                line += text + padding if k in self.labels else padding + text
            lines += ["-" * total] * row.has_rule + [line]
        return "\n".join(line.rstrip() for line in [*lines, "=" * total])

    def _html_cell(self, row: Row, column: int, text: str, span: int) -> str:
        is_label = column in self.labels
        side = "left" if is_label else "center" if span > 1 else "right"
        styles = [_CELL_STYLE, f"text-align: {side}"]
        styles.append(f"font-weight: {'bold' if row.is_heading else 'normal'}")
        if row.has_rule:
            styles.append("border-top: 1px solid currentColor")
        if row.is_indented and not column:
            styles.append("padding-left: 2em")
        if self.labels and not is_label:  # equal widths line up tables that stand above each other
            styles.append("width: 8ch")
        tag, columns = "th" if is_label or row.is_heading else "td", f' colspan="{span}"'
        return f'<{tag}{columns * (span > 1)} style="{"; ".join(styles)}">{html_text(text)}</{tag}>'

    def html(self) -> str:
        lines = [f'<table class="simpletable" style="{_TABLE_STYLE}">']
        if self.title:
            lines.append(f'<caption style="{_CAPTION_STYLE}">{html_text(self.title)}</caption>')
        for row in self.rows:
            cells = "".join(self._html_cell(row, *cell) for cell in row.spans())
            lines.append(f'<tr style="background: none; border: none">{cells}</tr>')
        return "\n".join([*lines, "</table>"])

    def _latex_cell(self, row: Row, column: int, text: str, span: int) -> str:
        text = latex_text(text)
        if row.is_heading and text:
            text = rf"\textbf{{{text}}}"
        elif column not in self.labels:
            text = _MINUS.sub("$-$", text)
        return rf"\multicolumn{{{span}}}{{c}}{{{text}}}" if span > 1 else text

    def latex(self) -> str:
        """A ``tabular`` with booktabs' rules."""
        count = len(self.rows[0].cells)
        sides = "".join("l" if k in self.labels else "r" for k in range(count))
        lines = [rf"\begin{{tabular}}{{{sides}}}"]
        if self.title:
            lines.append(rf"\multicolumn{{{count}}}{{c}}{{{latex_text(self.title)}}} \\")
        lines.append(r"\toprule")
        for row in self.rows:
            line = " & ".join(self._latex_cell(row, *cell) for cell in row.spans())
            # The braces keep a leading * from joining the line break before it.
            start = r"\quad " if row.is_indented else "{}" * line.lstrip().startswith(("*", "("))
            lines += [r"\midrule"] * row.has_rule + [rf"{start}{line} \\"]
        return "\n".join([*lines, r"\bottomrule", r"\end{tabular}"])

    def markdown(self) -> str:
        lines: list[str] = []
        for row in self.rows:
            cells = [markdown_text(text) for text in row.cells]
            if row.is_heading and lines:  # the first row is bold already
                cells = [f"**{text}**" if text else "" for text in cells]
            lines.append(f"| {'&emsp;' * row.is_indented}{' | '.join(cells)} |")
        sides = [":---" if k in self.labels else "---:" for k in range(len(self.rows[0].cells))]
        return "\n".join([lines[0], f"|{'|'.join(sides)}|", *lines[1:]])


def wrapped_notes(notes: Iterable[str], width: int) -> list[str]:
    """Footnotes as plain text."""
    return [
        textwrap.fill(note, width, subsequent_indent="  ", break_on_hyphens=False) for note in notes
    ]


class TextTable(SimpleTable):
    """statsmodels' table for rows of text. The columns in `labels` hold names."""

    def __init__(
        self,
        rows: Sequence[Sequence[str]],
        header: Sequence[str] | None = None,
        title: str = "",
        labels: tuple[int, ...] = (0,),
    ) -> None:
        self.texts = [list(row) for row in ([header] if header else []) + list(rows)]
        self.has_header, self.labels = bool(header), labels
        super().__init__(self.texts, title=title)

    @property
    def renderer(self) -> Renderer:
        rows = [
            Row(cells, is_heading=self.has_header and k == 0, has_rule=self.has_header and k == 1)
            for k, cells in enumerate(self.texts)
        ]
        return Renderer(rows, self.title or "", self.labels)

    def as_text(self, **ignored: Any) -> str:
        return self.renderer.text(_SUMMARY_WIDTH)

    def as_html(self, **ignored: Any) -> str:
        return self.renderer.html()

    def as_csv(self, **ignored: Any) -> str:
        return csv_text([[self.title]] * bool(self.title) + self.texts)

    def as_latex_tabular(self, center: bool = True, **ignored: Any) -> str:
        table = with_latex_fallbacks(self.renderer.latex())
        return f"\\begin{{center}}\n{table}\n\\end{{center}}" if center else table

    def _repr_html_(self, **ignored: Any) -> str:
        return self.as_html()

    def _repr_latex_(self, center: bool = True, **ignored: Any) -> str:
        return self.as_latex_tabular(center)


class Report(Summary):
    """Tables, and notes below them."""

    def __init__(self, tables: list[TextTable], notes: Sequence[str] = ()) -> None:
        super().__init__()
        self.tables = tables
        self.add_extra_txt([one_line(note) for note in notes])

    def add_extra_txt(self, etext: list[str]) -> None:
        """Add notes below the tables."""
        self.extra_txt = "\n".join([*self._notes(), *etext]) or None

    def _notes(self) -> list[str]:
        return self.extra_txt.split("\n") if self.extra_txt else []

    def as_text(self) -> str:
        """The summary as plain text."""
        # A user may have added tables of statsmodels' own class, which keep their widths.
        renderers = [getattr(table, "renderer", None) for table in self.tables]
        width = max([_SUMMARY_WIDTH, *(sum(each.widths()) for each in renderers if each)])
        texts = [
            renderer.text(width) if renderer else table.as_text()
            for table, renderer in zip(self.tables, renderers, strict=True)
        ]
        return "\n\n".join([*texts, "\n".join(wrapped_notes(self._notes(), width))]).rstrip()

    def as_html(self) -> str:
        """The summary as HTML."""
        return html_block((table.as_html() for table in self.tables), self._notes())

    def as_latex(self) -> str:
        """The summary as LaTeX. It needs the booktabs package."""
        notes = [with_latex_fallbacks(latex_text(note)) for note in self._notes()]
        return "\n\n".join([table.as_latex_tabular() for table in self.tables] + notes)

    def as_csv(self) -> str:
        """The tables as comma-separated values."""
        titled = ([[table.title]] * bool(table.title) + table.data for table in self.tables)
        return "".join(map(csv_text, [*titled, [[note] for note in self._notes()]]))

    def __repr__(self) -> str:
        return self.as_text()


def number(value: float) -> str:
    """Four decimals, or three significant digits for a very small or a very large value."""
    return f"{value:.4f}" if value == 0 or 1e-3 <= abs(value) < 1e5 else f"{value:.3g}"


def facts_table(
    left: list[tuple[str, str]], right: list[tuple[str, str]], title: str = ""
) -> TextTable:
    """Two columns of labelled values, side by side."""
    height = max(len(left), len(right))
    sides = [
        [(f"{label}:", str(value)) for label, value in side] + [("", "")] * (height - len(side))
        for side in (left, right)
    ]
    rows = [[*one, *other] for one, other in zip(*sides, strict=True)]
    return TextTable(rows, None, title, labels=(0, 2))


def coefficient_frame(
    estimates: Estimates,
    alpha: float,
    names: list[str],
    first: str = "coef",
    second: str = "std err",
) -> pd.DataFrame:
    """statsmodels' columns, of which `first` and `second` head the estimates and their errors."""
    found, letter = estimates.each(), "t" if estimates.df_rule.uses_t else "z"
    header = [first, second, letter, f"P>|{letter}|", f"[{alpha / 2:g}", f"{1 - alpha / 2:g}]"]
    columns = (found.estimate, found.se, found.statistic, found.pvalue, *found.limits(alpha))
    frame = pd.DataFrame(np.column_stack(columns), names, header)
    if not estimates.df_rule.is_constant:
        frame.insert(2, "df", found.df)
    return frame


def _coefficient_cells(coef: float, se: float, *others: float) -> list[str]:
    *df, statistic, pvalue, low, high = others
    if coef == 0 and np.isnan(se):  # a penalty has removed it from the model
        return ["0", *[""] * (1 + len(others))]
    test = [f"{value:.1f}" for value in df]
    test += [f"{statistic:.3f}" if abs(statistic) < 1e5 else f"{statistic:.3g}", f"{pvalue:.3f}"]
    if not se:  # a constraint fixes it
        test = [""] * len(test)
    cells = [number(coef), number(se), *test, number(low), number(high)]
    return ["" if text == "nan" else text for text in cells]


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
    rows = [[str(name), *_coefficient_cells(*values)] for name, *values in frame.itertuples()]
    return TextTable(rows, ["", *frame.columns], title)
