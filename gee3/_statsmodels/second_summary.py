"""A summary in statsmodels' second style."""

from typing import Any

import pandas as pd
from statsmodels.iolib import summary2

from gee3._fitted.fitted import Fitted
from gee3._reporting.tables import Report, coefficient_frame


class _SecondSummary(summary2.Summary):
    """statsmodels' own HTML and LaTeX would not escape names."""

    report: Any

    def as_html(self) -> str:
        return self.report.as_html()

    def as_latex(self, label: str = "") -> str:
        return self.report.as_latex()


def second_summary(
    fitted: Fitted, report: Report, xname: list[str] | None, alpha: float, float_format: str
) -> summary2.Summary:
    second = _SecondSummary()
    second.report = report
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
