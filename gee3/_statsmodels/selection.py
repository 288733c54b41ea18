"""The result of a search, and its display."""

import html
import textwrap
from dataclasses import dataclass

import pandas as pd

from gee3._statsmodels.results import GEE3Results

_SHOWN = 10
_SHOWN_PER_EQUATION = 5


@dataclass(frozen=True, repr=False, eq=False)
class Selection:
    """The outcome of `select`, `stepwise` or `select_structure`.

    Attributes
    ----------
    best : GEE3Results
        The chosen model, fitted to the same rows as every candidate, and with the options and
        covariance of the fit that was searched.
    terms : dict
        For "mean", "scale" and "corr", the terms that were kept, without the intercept.
    table : pandas.DataFrame
        One row for each candidate that was judged, best first, with the criterion in ``value``.
        A candidate that failed has NaN there, and its reason in ``note``. After `stepwise` the
        rows are the steps.
    criterion : str
        The name of what ``value`` holds.
    search : {"exhaustive", "screened", "stepwise"}
        Only an exhaustive search is sure to find the criterion's minimum.
    method : str
        How the choice was made, in words.
    equations : tuple of str
        Those whose terms were searched.
    """

    __module__ = "gee3"

    best: GEE3Results
    terms: dict[str, list[str]]
    table: pd.DataFrame
    criterion: str
    search: str
    method: str
    equations: tuple[str, ...] = ()

    def _shown(self) -> pd.DataFrame:
        table = self.table
        if self.search != "stepwise":
            marginal = "equation" in table
            table = (
                table.groupby("equation").head(_SHOWN_PER_EQUATION) if marginal else table[:_SHOWN]
            )
        digits = "{:.3g}" if self.criterion == "p-value" else "{:.3f}"
        shown = table.drop(columns="note").rename(columns={"value": self.criterion})
        for name, values in shown.select_dtypes("float").items():
            form = digits if name == self.criterion else "{:.0f}" if "df" in name else "{:.3f}"
            shown[name] = values.map(form.format).where(values.notna(), "")
        return shown

    def _kept(self) -> list[str]:
        if "structure" in self.table:
            return [f"Chosen: {self.table['structure'].iloc[0]}"]
        return [
            f"Kept in {name}: {', '.join(terms) or 'no term'}"
            if name in self.equations
            else f"The {name} terms were not searched: {', '.join(terms)}"
            for name, terms in self.terms.items()
            if name in self.equations or terms
        ]

    def _footnotes(self, shown: pd.DataFrame) -> list[str]:
        notes = self.table["note"]
        lines = [f"[{row}] {note}" for row, note in notes[shown.index].items() if note]
        hidden = self.table.drop(shown.index)
        if len(hidden):
            failed = int(hidden["value"].isna().sum())
            remark = f", {failed:,} of them failures" if failed else ""
            lines.append(f"{len(hidden):,} more rows are in .table{remark}.")
        return lines

    def __repr__(self) -> str:
        shown = self._shown()
        above, below = (
            [textwrap.fill(line, 100) for line in lines]
            for lines in ([self.method, *self._kept()], self._footnotes(shown))
        )
        return "\n".join([*above, "", shown.to_string(), *below])

    def _repr_html_(self) -> str:
        shown = self._shown()
        above, below = (
            "<br>".join(map(html.escape, lines))
            for lines in ([self.method, *self._kept()], self._footnotes(shown))
        )
        # The classes keep MathJax away from dollar signs in names.
        return (
            f'<div class="tex2jax_ignore mathjax_ignore"><p>{above}</p>'
            f"{shown.to_html(escape=True, border=0)}<p>{below}</p></div>"
        )
