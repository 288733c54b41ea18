"""A summary in statsmodels' second style."""

import pandas as pd
from statsmodels.iolib import summary2

from gee3._fitted.fitted import Fitted
from gee3._reporting.tables import Report, TextTable, coefficient_frame, escape_latex


class _SecondSummary(summary2.Summary):
    """statsmodels' own HTML and LaTeX would not escape names."""

    def _report(self) -> Report:
        """From the tables and text as they are now, with whatever the user added."""
        tables: list[TextTable] = []
        for frame, settings in zip(self.tables, self.settings, strict=True):
            form = settings["float_format"]
            rows = [
                [str(label)] * settings["index"]
                + [form % cell if isinstance(cell, float) else str(cell) for cell in row]
                for label, *row in frame.itertuples()
            ]
            header = [""] * settings["index"] + list(map(str, frame.columns))
            labels = (0,) if settings["index"] else tuple(range(0, frame.shape[1], 2))
            title = "" if tables else self.title or ""
            tables.append(TextTable(rows, header if settings["header"] else None, title, labels))
        return Report(tables, self.extra_txt)

    def as_html(self) -> str:
        return self._report().as_html()

    def as_latex(self, label: str = "") -> str:
        text = self._report().as_latex()
        if not label:
            return text
        caption = rf"\caption{{{escape_latex(self.title or '')}}}\label{{{label}}}"
        return "\n".join([r"\begin{table}", caption, text, r"\end{table}"])


def second_summary(
    fitted: Fitted, report: Report, xname: list[str] | None, alpha: float, float_format: str
) -> summary2.Summary:
    second = _SecondSummary()
    second.add_title(report.tables[0].title)
    second.add_df(pd.DataFrame(report.tables[0].texts), index=False, header=False, align="l")
    for equation in fitted.fit.free:
        estimates = fitted.estimates(equation)
        names = [f"{equation}.{name}" for name in estimates.names]
        if equation == "mean":
            names = xname or estimates.names
        frame = coefficient_frame(estimates, alpha, names, "Coef.", "Std.Err.")
        second.add_df(frame, float_format=float_format)
    for note in report._notes():
        second.add_text(note)
    return second
