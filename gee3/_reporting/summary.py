"""What a fit's summary says."""

from contextlib import suppress

from gee3._design.gaussian import unequal_size_notes
from gee3._design.outline import Dropout, NonlinearMean
from gee3._errors import DataError, FitError, NotApplicableError, show
from gee3._fitted.binary_pairs import bounds_notes
from gee3._fitted.covariance import Request, checked_request
from gee3._fitted.dependence import describe
from gee3._fitted.fitted import Fitted
from gee3._reporting.categories import equation_notes, family_name, link_title
from gee3._reporting.tables import Report, TextTable, coefficient_table, facts_table, number
from gee3._selection.criteria import Evidence, criteria
from gee3._types import EQUATION_WORDS, Equation

_FEW_CLUSTERS = 100
_UNCORRECTED = ("robust", "yf", "lp", "naive")
_CRITERIA_NOTE = (
    "QIC and LIC rest on this fit's own scale, so they cannot be compared with another summary's. "
    "Use gee3.compare."
)
_LIC_NOTE = "LIC needs a common full model, so to compare it between fits use gee3.compare."
_LINK_NAMES = {
    "FisherZ": "Fisher's z",
    "InversePower": "inverse",
    "InverseSquared": "inverse squared",
}
_METHODS = {
    "equations": "Estimating equations",
    "gaussian": "Gaussian equations",
    "moments": "Moments",
    "statsmodels": "As statsmodels",
}


def link_name(link: object) -> str:
    name = type(link).__name__
    return (
        f"power {getattr(link, 'power', '')}"
        if name == "Power"
        else _LINK_NAMES.get(name, name.lower())
    )


def equation_title(fitted: Fitted, equation: Equation) -> str:
    outline = fitted.outline
    link = link_name(outline.choices.link(equation))
    if equation == "mean" and outline.categories:
        link = link_title(outline.categories)
    return f"{outline.word(equation).capitalize()} model ({link} link)"


def _facts(fitted: Fitted, yname: str | None, title: str | None) -> TextTable:
    outline, fit = fitted.outline, fitted.fit
    counts, response = outline.counts, outline.choices.settings.response
    family = family_name(outline)
    scale = (
        "Scale (fixed)"
        if fit.options.scale
        else "Scale"
        if outline.constant_scale
        else "Scale (average)"
    )
    left = [
        ("Dep. Variable", str(yname or outline.endog_name)),
        (
            "Family",
            family if response.variance is response.family.variance else f"{family}, own variance",
        ),
        ("Dependence", describe(fitted).name),
        ("Method", _METHODS[outline.choices.settings.estimator]),
        *[("Penalty", "Firth")] * (fit.options.penalty is not None),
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
    names = ["QIC", "QICu", "CIC"] + ["LIC"] * (not is_penalised)
    try:
        values = criteria(Evidence.of(fitted), names).to_dict()
    except (DataError, FitError, NotApplicableError) as error:
        return [], [f"There are no criteria. {error}"]
    table = TextTable([[f"{value:.3f}" for value in values.values()]], list(values), "Criteria", ())
    if is_penalised:
        return [table], ["QIC rests on this fit's own scale. To compare fits, use gee3.compare."]
    return [table], [_LIC_NOTE if fitted.outline.odds_ratios else _CRITERIA_NOTE]


def error_notes(fitted: Fitted) -> list[str]:
    """Where the standard errors come from, and when they mislead."""
    notes = [f"Standard errors come from {fitted.cov_description}."]
    if fitted.request.cov_type == "naive" and "weights" in fitted.outline.given:
        notes.append(
            "They read the case weights as frequencies. For sampling weights, use the sandwich."
        )
    if fitted.fit.options.penalty and fitted.request.cov_type not in ("bounded", "naive"):
        notes.append(
            "Beside a group without events these are far too small. cov_type='bounded' is not."
        )
    if fitted.request.scaling_factor != 1:
        notes.append(f"The covariance is multiplied by {fitted.request.scaling_factor:g}.")
    if fitted.request.cov_type == "small_sample" and len(fitted.fit.free) > 1:
        notes.append(
            "Limits outside the mean model are asymmetric, to allow for bias and skewness."
        )
    is_few = fitted.fit.n_clusters < _FEW_CLUSTERS and not fitted.fit.options.penalty
    if is_few and fitted.request.cov_type in _UNCORRECTED:
        with suppress(DataError, NotApplicableError):
            checked_request(fitted.model, Request("small_sample"))
            notes.append(
                f"With fewer than {_FEW_CLUSTERS} clusters, cov_type='small_sample' gives safer "
                "intervals."
            )
    return notes


def covariance_notes(fitted: Fitted) -> list[str]:
    return error_notes(fitted) + [f"Warning: {note.message}" for note in fitted.notes]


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
    outline = fitted.outline
    tables = [_facts(fitted, yname, title)]
    for equation in fitted.fit.free:
        names = xname if equation == "mean" else None
        estimates = fitted.estimates(equation)
        tables.append(coefficient_table(estimates, alpha, equation_title(fitted, equation), names))
    if "corr" not in fitted.fit.free and (values := describe(fitted).values):
        rows = [[name, number(value)] for name, value in values.items()]
        tables.append(TextTable(rows, ["", "value"], "Working correlation (no standard errors)"))
    judged, notes = _criteria(fitted)
    for equation, coding in outline.codings.items():
        if coding.kept is not None:
            word = EQUATION_WORDS[equation]
            notes.append(f"The {word} model has only some of the columns of its formula.")
    notes += equation_notes(outline, yname or outline.endog_name)
    notes += bounds_notes(fitted)
    if outline.event is not None:
        notes.append(f"The event is {outline.endog_name} = {show(outline.event)}.")
    if outline.counts.dropped:
        notes.append(
            f"{outline.counts.dropped} rows with missing values or no information were dropped."
        )
    tables += judged
    notes += unequal_size_notes(outline)
    if outline.nonlinear:
        notes += _nonlinear_notes(outline.nonlinear, outline.formulas["mean"])
    if outline.dropout:
        staying, title = fitted.staying.estimates("mean"), "Dropout model (log odds of staying)"
        tables += [
            _pattern_table(outline.dropout.pattern),
            coefficient_table(staying, alpha, title),
        ]
        notes.append(_dropout_note(outline.dropout))
    return Report(tables, notes + covariance_notes(fitted))
