"""What a fit's summary says."""

from typing import TYPE_CHECKING

from gee3._engine.solve.covariance import CovarianceType
from gee3._errors import DataError, FitError, NotApplicableError, show
from gee3._statsmodels.dependence import describe
from gee3._statsmodels.tables import Report, Table, coefficient_table, facts_table, number
from gee3._types import EQUATION_WORDS, Equation

if TYPE_CHECKING:
    from gee3._statsmodels.results import GEE3Results

_FEW_CLUSTERS = 40
_UNCORRECTED = ("robust", "yf", "lp", "naive")
_LINK_NAMES = {
    "FisherZ": "Fisher's z",
    "InversePower": "inverse",
    "InverseSquared": "inverse squared",
}
_METHODS = {
    "equations": "Estimating equations",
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


def equation_title(results: "GEE3Results", equation: Equation) -> str:
    link = results.model._outline.choices.link(equation)
    return f"{EQUATION_WORDS[equation].capitalize()} model ({link_name(link)} link)"


def _facts(results: "GEE3Results", yname: str | None, title: str | None) -> Table:
    outline, fit = results.model._outline, results._fit
    counts, response = outline.counts, outline.choices.settings.response
    family = type(response.family).__name__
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
        ("Dependence", describe(results).name),
        ("Method", _METHODS[outline.choices.settings.estimator]),
        ("Covariance type", results.cov_type),
        (scale, number(results.scale)),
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
    if results.use_t:
        right.append(("Df of t tests", f"{results._df:.0f}"))
    return facts_table(left, right, title or "GEE3 Regression Results")


def _criteria(results: "GEE3Results") -> tuple[list[Table], list[str]]:
    try:
        qic = results.qic()
        values = {"QIC": qic.qic, "QICu": qic.qicu, "CIC": results.cic(), "LIC": results.lic()}
    except (DataError, FitError, NotApplicableError) as error:
        return [], [f"There are no criteria. {error}"]
    return [
        Table([[f"{value:.3f}" for value in values.values()]], list(values), "Criteria", ())
    ], []


def covariance_notes(results: "GEE3Results") -> list[str]:
    estimator: CovarianceType = results._estimators[results.cov_type]
    notes = [f"Standard errors come from {estimator.description}."]
    if results.cov_type == "naive" and "weights" in results.model._outline.given:
        notes.append(
            "They read the case weights as frequencies. For sampling weights, use the sandwich."
        )
    if results._scaling_factor != 1:
        notes.append(f"The covariance is multiplied by {results._scaling_factor:g}.")
    if results._fit.n_clusters < _FEW_CLUSTERS and results.cov_type in _UNCORRECTED:
        notes.append(
            f"With fewer than {_FEW_CLUSTERS} clusters these tend to be too small. Consider a "
            "small-sample correction: cov_type='bias_reduced', 'kauermann_carroll' or "
            "'fay_graubard', with use_t=True."
        )
    return notes + [f"Warning: {note.message}" for note in results._notes]


def summarise(
    results: "GEE3Results",
    yname: str | None,
    xname: list[str] | None,
    title: str | None,
    alpha: float,
) -> Report:
    outline = results.model._outline
    tables = [_facts(results, yname, title)]
    for equation in results._fit.free:
        names = xname if equation == "mean" else None
        estimates = results._estimates_of(equation)
        tables.append(coefficient_table(estimates, alpha, equation_title(results, equation), names))
    if "corr" not in results._fit.free and (values := describe(results).values):
        rows = [[name, number(value)] for name, value in values.items()]
        tables.append(Table(rows, ["", "value"], "Working correlation (no standard errors)"))
    criteria, notes = _criteria(results)
    if outline.event is not None:
        notes.append(f"The event is {outline.endog_name} = {show(outline.event)}.")
    if outline.counts.dropped:
        notes.append(
            f"{outline.counts.dropped} rows with missing values or no information were dropped."
        )
    more_tables, more_notes = results._summary_additions(alpha)
    return Report(tables + criteria + more_tables, notes + more_notes + covariance_notes(results))
