"""What a fit's summary says, in both of statsmodels' styles."""

from contextlib import suppress

import pandas as pd
from statsmodels.iolib import summary2

from gee3._design.fit_caveats import _reml_advice, unequal_size_caveats
from gee3._design.specification import Dropout, NonlinearMean
from gee3._engine.responses.response import inverse_link
from gee3._errors import DataError, FitError, NotApplicableError, show
from gee3._fitted.covariance import Request, checked_request
from gee3._fitted.dependence import describe
from gee3._fitted.fitted import Fitted
from gee3._fitted.wording import (
    ESTIMATOR_NAMES,
    caveats_of,
    equation_link,
    equation_notes,
    family_name,
    penalty_name,
)
from gee3._markup import latex_text
from gee3._reporting.tables import (
    Report,
    TextTable,
    coefficient_frame,
    coefficient_table,
    facts_table,
    number,
)
from gee3._selection.criteria import Evidence, criteria
from gee3._types import EQUATION_WORDS, Equation

_FEW_CLUSTERS = 100
_UNCORRECTED = ("robust", "yf", "lp", "naive")
_CRITERIA_NOTE = (
    "QIC and LIC rest on this fit's own scale, so they cannot be compared with another summary's. "
    "Use gee3.compare."
)
_LIC_NOTE = "LIC needs a common full model, so to compare it between fits use gee3.compare."


def equation_title(fitted: Fitted, equation: Equation) -> str:
    specification = fitted.specification
    link = equation_link(specification, equation)
    return f"{specification.word(equation).capitalize()} model ({link} link)"


def _facts(fitted: Fitted, yname: str | None, title: str | None) -> TextTable:
    specification, fit = fitted.specification, fitted.fit
    counts, response = specification.counts, specification.choices.settings.response
    family = family_name(specification)
    scale = (
        "Scale (fixed)"
        if fit.options.scale
        else "Scale"
        if specification.constant_scale
        else "Scale (average)"
    )
    left = [
        ("Dep. Variable", str(yname or specification.endog_name)),
        (
            "Family",
            family if response.variance is response.family.variance else f"{family}, own variance",
        ),
        ("Dependence", describe(fitted).name),
        ("Method", ESTIMATOR_NAMES[specification.choices.settings.estimator][0]),
        *([("Penalty", penalty)] if (penalty := penalty_name(fitted)) else []),
        ("Covariance type", fitted.request.cov_type),
        (scale, number(fitted.scale)),
        ("Converged", f"{'yes' if fit.converged else 'NO'}, {len(fit.history)} iterations"),
    ]
    right = [
        ("No. Observations", f"{counts.rows}"),
        ("Rows dropped", f"{counts.dropped}"),
        ("No. clusters", f"{counts.clusters}"),
        ("Min. cluster size", f"{counts.smallest}"),
        ("Max. cluster size", f"{counts.largest}"),
        ("Mean cluster size", f"{counts.rows / counts.clusters:.1f}"),
    ]
    if (rule := fitted.estimates("mean").df_rule).uses_t and rule.is_constant:
        right.append(("Df of t tests", f"{rule.df:.10g}"))
    return facts_table(left, right, title or "GEE3 Regression Results")


def _criteria(fitted: Fitted) -> tuple[list[TextTable], list[str]]:
    is_penalised = fitted.fit.options.penalty is not None
    if is_penalised and penalty_name(fitted) != "Firth":
        return [], []  # the criteria do not allow for the selection that such a penalty makes
    names = ["QIC", "QICu", "CIC"] + ["LIC"] * (not is_penalised)
    try:
        values = criteria(Evidence.of(fitted), names).to_dict()
    except (DataError, FitError, NotApplicableError) as error:
        return [], [f"There are no criteria. {error}"]
    table = TextTable([[f"{value:.3f}" for value in values.values()]], list(values), "Criteria", ())
    if is_penalised:
        return [table], ["QIC rests on this fit's own scale. To compare fits, use gee3.compare."]
    return [table], [_LIC_NOTE if fitted.specification.odds_ratios else _CRITERIA_NOTE]


def _lag_note(fitted: Fitted) -> str:
    estimates = fitted.estimates("corr")
    note = (
        "The AR(1) coefficients are for a lag of 1. Their tests and limits are computed at the "
        f"usual lag between visits, {estimates.lag:.4g}"
    )
    if len(estimates.names) > 1:
        return f"{note}."
    rho, _ = inverse_link(fitted.specification.choices.link("corr"), estimates.tested.params)
    return f"{note}, where the correlation is {rho[0]:.4f}."


def error_notes(fitted: Fitted) -> list[str]:
    """Where the standard errors and limits come from, and whether others would be safer."""
    notes = [f"Standard errors come from {fitted.cov_description}."]
    if fitted.request.scaling_factor != 1:
        notes.append(f"The covariance is multiplied by {fitted.request.scaling_factor:g}.")
    if fitted.request.cov_type == "small_sample" and len(fitted.fit.free) > 1:
        notes.append(
            "Limits outside the mean model are asymmetric, to allow for bias and skewness."
        )
    if "corr" in fitted.fit.free and fitted.estimates("corr").lag != 1:
        notes.append(_lag_note(fitted))
    if str(fitted.request.df) == "bell_mccaffrey":
        notes.append("The degrees of freedom are Bell and McCaffrey's.")
    is_few = fitted.fit.n_clusters < _FEW_CLUSTERS and not fitted.fit.options.penalty
    if is_few and fitted.request.cov_type in _UNCORRECTED:
        with suppress(DataError, NotApplicableError):
            checked_request(fitted.model, Request("small_sample"))
            advice = _reml_advice(fitted.specification, in_memory=True) or "cov_type='small_sample'"
            notes.append(
                f"With fewer than {_FEW_CLUSTERS} clusters, {advice} gives safer intervals."
            )
    return notes


def covariance_notes(fitted: Fitted) -> list[str]:
    return error_notes(fitted) + [f"Warning: {message}" for message in caveats_of(fitted)]


def _pattern_table(pattern: tuple[int, ...]) -> TextTable:
    planned, total = len(pattern), sum(pattern)
    rows = [
        [f"{seen} of {planned}", str(count), f"{100 * count / total:.1f}"]
        for seen, count in enumerate(pattern, 1)
        if count
    ]
    return TextTable(rows, ["visits attended", "clusters", "%"], "Dropout pattern")


def _dropout_note(dropout: Dropout) -> str:
    weights = dropout.weight_range
    note = (
        f"The dropout weights of the {dropout.level} range from {weights.least:.3g} to "
        f"{weights.most:.3g} (median {weights.median:.3g})."
    )
    if weights.capped:
        note += f" {weights.capped} weights were cut to max_weight, which leaves some bias."
    return f"{note} Standard errors allow for their estimation."


def _nonlinear_notes(mean: NonlinearMean, formula: str) -> list[str]:
    notes = [f"The mean is nonlinear: {' '.join(formula.split())}"]
    if constants := mean.expression.constants:
        values = ", ".join(f"{name} = {show(value)}" for name, value in constants.items())
        notes.append(f"Held at the values of your variables, and not estimated: {values}.")
    return notes


def summarise(
    fitted: Fitted,
    yname: str | None,
    xname: list[str] | None,
    title: str | None,
    alpha: float,
) -> Report:
    specification = fitted.specification
    tables = [_facts(fitted, yname, title)]
    for equation in fitted.fit.free:
        names = xname if equation == "mean" else None
        estimates = fitted.estimates(equation)
        tables.append(coefficient_table(estimates, alpha, equation_title(fitted, equation), names))
    if "corr" not in fitted.fit.free and (values := describe(fitted).values):
        rows = [[name, number(value)] for name, value in values.items()]
        tables.append(TextTable(rows, ["", "value"], "Working correlation (no standard errors)"))
    judged, notes = _criteria(fitted)
    for equation, coding in specification.codings.items():
        if coding.kept is not None:
            word = EQUATION_WORDS[equation]
            notes.append(f"The {word} model has only some of the columns of its formula.")
    notes += equation_notes(specification, yname or specification.endog_name)
    if specification.event is not None:
        notes.append(f"The event is {specification.endog_name} = {show(specification.event)}.")
    if specification.counts.dropped:
        notes.append(
            f"{specification.counts.dropped} rows with missing values or no information were "
            "dropped."
        )
    tables += judged
    if not fitted.fit.options.penalty:  # the advice is REML, which suits no penalised fit
        notes += unequal_size_caveats(specification, in_memory=fitted.model.front_end != "dask")
    if specification.nonlinear:
        notes += _nonlinear_notes(specification.nonlinear, specification.formulas["mean"])
    if specification.dropout:
        estimates, title = (
            fitted.dropout_fit.estimates("mean"),
            "Dropout model (log odds of staying)",
        )
        tables += [
            _pattern_table(specification.dropout.pattern),
            coefficient_table(estimates, alpha, title),
        ]
        notes.append(_dropout_note(specification.dropout))
    return Report(tables, notes + covariance_notes(fitted))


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
        caption = rf"\caption{{{latex_text(self.title or '')}}}\label{{{label}}}"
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
