"""The cells of a table for a paper: fits side by side, with a section for each equation."""

from collections.abc import Collection, Iterable, Iterator, Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from gee3._engine.responses.response import inverse_link, is_identity
from gee3._errors import DataError, check_choice, check_count, did_you_mean, show
from gee3._fitted.dependence import describe
from gee3._fitted.fitted import Fitted
from gee3._fitted.pooled import Pooled
from gee3._inference.intervals import check_alpha, confidence
from gee3._reporting.categories import family_name, link_title
from gee3._reporting.labels import Labeller, Line, is_level
from gee3._reporting.pair_curves import kinds_of_pair
from gee3._reporting.summary import link_name
from gee3._reporting.tidy import ratio_name, warn_unless_ratio
from gee3._types import EQUATION_WORDS, EQUATIONS, Equation, FloatArray, as_list
from gee3.cov_struct import Nested

# An estimate with its interval, and a p-value.
Cells = tuple[str, str]
_EMPTY: Cells = ("", "")
# Under the heading of an odds ratio, the name of its logarithm would mislead.
_OWN_LABELS = {"log_or": "Within cluster"}


class Section(NamedTuple):
    """`measures` and each of `rows`, by term and level, have an entry for each fit.

    baselines : the terms that stand under the heading of a ratio, and are none.
    """

    title: str
    measures: list[str]
    rows: dict[tuple[str, str], list[Cells]]
    baselines: tuple[str, ...] = ()


class Paper(NamedTuple):
    models: list[str]
    sections: list[Section]
    notes: list[str]


def _number(value: float, digits: int) -> str:
    """A value that would round to 0, or fill the column, keeps its leading digits."""
    if value and not 0.5 * 10.0**-digits <= abs(value) < 1e7:
        return f"{value:.{max(digits, 1) if abs(value) > 1 else 1}g}"
    return f"{value:z.{digits}f}"


def _decimals(low: float, high: float, digits: int) -> int:
    """At least `digits`, and enough to tell the two limits apart."""
    more = range(digits, digits + 5)
    return next((count for count in more if _number(low, count) != _number(high, count)), digits)


def _intervals(values: FloatArray, errors: FloatArray, digits: int) -> Iterator[str]:
    """`values` has the estimates, and below them their two limits."""
    for (estimate, low, high), error in zip(values.T, errors, strict=True):
        count = _decimals(low, high, digits)
        limits = f"{_number(low, count)}, {_number(high, count)}" if error else "fixed"
        yield f"{_number(estimate, count)} ({limits})"


def _pvalue(pvalue: float) -> str:
    return "" if np.isnan(pvalue) else "<0.001" if pvalue < 0.001 else f"{pvalue:.3f}"


def _are_correlations(fitted: Fitted) -> bool:
    """Whether each coefficient is some pairs' whole linear predictor."""
    outline = fitted.outline
    if outline.odds_ratios or "exog_corr" in outline.given:
        return False
    coding = outline.plan.coding
    if coding is None:
        return not isinstance(outline.plan.structure, Nested)
    return len(coding.blocks) == 1 and not coding.offsets and all(map(is_level, coding.recipes()))


def _cells(
    fitted: Fitted, equation: Equation, exponentiate: bool, digits: int, alpha: float
) -> tuple[str, list[Cells]]:
    """The name of the measure, and each coefficient's cells."""
    found, link = fitted.estimates(equation).each(), fitted.outline.choices.link(equation)
    values, pvalues = np.vstack([found.estimate, found.limits(alpha)]), found.pvalue
    ratio = ratio_name(fitted, equation)
    measure = "Estimate" if is_identity(link) else f"Estimate, {link_name(link)} link"
    with np.errstate(all="ignore"):
        if exponentiate and (ratio or equation == "mean"):
            measure, values = (ratio or "exp(estimate)").capitalize(), np.exp(values)
        elif equation == "corr" and _are_correlations(fitted):
            measure, values = "Correlation", inverse_link(link, values)[0].clip(-1, 1)
            values[1:].sort(axis=0)
            if inverse_link(link, np.zeros(1))[0].any():  # the test would not be of no correlation
                pvalues = np.full(len(pvalues), np.nan)
    texts = _intervals(values, found.se, digits)
    return f"{measure} ({confidence(alpha)})", list(zip(texts, map(_pvalue, pvalues), strict=True))


def _title(fits: list[Fitted], equation: Equation) -> str:
    if equation == "corr" and any(fitted.outline.odds_ratios for fitted in fits):
        return "Association"
    return EQUATION_WORDS[equation].capitalize()


def _default_equations(fits: list[Fitted]) -> list[Equation]:
    """A constant scale is seldom reported."""
    shown = {"mean"}
    for fitted in fits:
        shown |= {"scale"} if not fitted.outline.constant_scale else set()
        shown |= {"corr"} if describe(fitted).values else set()
    return [equation for equation in EQUATIONS if equation in shown]


def _clauses(fitted: Fitted) -> list[str]:
    """What a reader must know of one fit."""
    outline, request, rule = fitted.outline, fitted.request, fitted.estimates("mean").df_rule
    errors = f"standard errors from {fitted.cov_description}"
    if request.scaling_factor != 1:
        errors += f", times {request.scaling_factor:g}"
    if rule.uses_t and rule.is_constant:
        errors += f", with t on {rule.df:g} degrees of freedom"
    formula, structure = outline.formulas.get("corr"), describe(fitted).name
    response, categories = outline.choices.settings.response, outline.categories
    family = family_name(outline).partition(",")[0]
    family += " family" if not categories else " model"
    family += " with its own variance" * (response.variance is not response.family.variance)
    link = link_title(categories) if categories else link_name(response.link)
    clauses = [
        f"response {outline.endog_name}",
        f"{family}, {link} link",
        f"{'association' if outline.odds_ratios else 'correlation'} {formula}"
        if formula and not outline.plan.structure
        else f"working structure {structure}",
        errors,
    ]
    if isinstance(fitted, Pooled):
        clauses.append(f"pooled over {len(fitted.sources)} imputations")
    if outline.event is not None:
        clauses.append(f"the event is {outline.endog_name} = {outline.event}")
    if categories and categories.is_ordinal:
        clauses.append(f"effects are on {'lower' if categories.reverse else 'higher'} categories")
    if outline.dropout:
        clauses.append("weighted for dropout")
    if fitted.fit.options.penalty:
        clauses.append("with Firth's penalty")
    return clauses + ["NOT CONVERGED"] * (not fitted.fit.converged)


def _notes(named: Mapping[str, Fitted], baselines: list[str]) -> list[str]:
    """What all fits share is said once."""
    said = {name: _clauses(fitted) for name, fitted in named.items()}
    first, *others = said.values()
    shared = [clause for clause in first if all(clause in other for other in others)]
    own = {name: [clause for clause in said[name] if clause not in shared] for name in said}
    notes = [f"{name}: {'; '.join(clauses)}." for name, clauses in own.items() if clauses]
    if text := "; ".join(shared):
        notes.insert(0, f"{text[0].upper()}{text[1:]}.")
    return notes + [f"Baseline levels, not ratios: {', '.join(baselines)}."] * bool(baselines)


@dataclass(frozen=True)
class _Style:
    """The arguments that every section shares. `terms` is None for all."""

    exponentiate: bool
    terms: list[Any] | None
    labeller: Labeller
    digits: int
    alpha: float

    def _entries(self, fitted: Fitted, equation: Equation) -> tuple[str, list[tuple[Line, Cells]]]:
        if equation in fitted.fit.free:
            measure, cells = _cells(fitted, equation, self.exponentiate, self.digits, self.alpha)
            return measure, [
                (line, ("Reference", "") if line.column is None else cells[line.column])
                for line in self.labeller.lines(fitted.outline, equation)
            ]
        is_working = equation == "corr" and not isinstance(fitted, Pooled)
        entries = [
            (Line(self.labeller.text(name), "", None, (name,)), (_number(value, self.digits), ""))
            for name, value in (describe(fitted).values.items() if is_working else ())
        ]
        return "Working value" * bool(entries), entries

    def section(self, fits: list[Fitted], equation: Equation, known: dict[str, None]) -> Section:
        """Also enters in `known` every name by which a row could be picked."""
        rows: dict[tuple[str, str], list[Cells]] = {}
        places: dict[str, tuple[int, int]] = {}
        measures, baselines = [], []
        for k, fitted in enumerate(fits):
            measure, entries = self._entries(fitted, equation)
            measures.append(measure)
            for line, cells in entries:
                known |= dict.fromkeys(line.names)
                picks = [j for j, name in enumerate(self.terms or ()) if name in line.names]
                if picks or self.terms is None:
                    places.setdefault(line.term, (min(picks, default=0), len(places)))
                    row = rows.setdefault((line.term, line.level), [_EMPTY] * len(fits))
                    if row[k] != _EMPTY:
                        name = f"{line.term} {line.level}".strip()
                        raise DataError(f"labels gives two coefficients the name {show(name)}.")
                    row[k] = cells
                    if line.is_level and "ratio" in measure and equation != "corr":
                        baselines.append(line.term)
        # A level that only a later fit has joins its term.
        rows = {key: rows[key] for key in sorted(rows, key=lambda key: places[key[0]])}
        return Section(_title(fits, equation), measures, rows, tuple(baselines))

    def kinds(self, fits: list[Fitted]) -> Section:
        """Under nesting, the correlations that a paper reports are sums of coefficients."""
        rows: dict[tuple[str, str], list[Cells]] = {}
        measures = [""] * len(fits)
        for k, fitted in enumerate(fits):
            if not _are_correlations(fitted) and (trace := kinds_of_pair(fitted)):
                band, word = trace.band, fitted.outline.word("corr").capitalize()
                measures[k] = f"{word} ({confidence(self.alpha)})"
                values = np.vstack([band.value, band.limits(self.alpha)])
                texts = _intervals(values, band.se, self.digits)
                for name, text in zip(trace.x, texts, strict=True):
                    key = self.labeller.text(name), ""
                    rows.setdefault(key, [_EMPTY] * len(fits))[k] = text, ""
        return Section("Pairs of rows", measures, rows)


def _require_known(argument: str, names: Iterable[Any], known: Collection[str]) -> None:
    for name in names:
        if name not in known:
            raise DataError(
                f"{argument} names {show(name)}, which the table does not have."
                + did_you_mean(name, known)
            )


def paper(
    named: Mapping[str, Fitted],
    exponentiate: bool,
    equations: Any,
    terms: Any,
    labels: Mapping[Any, Any] | None,
    digits: int,
    alpha: float,
) -> Paper:
    check_alpha(alpha)
    check_count("digits", digits, 0)
    if labels is not None and not isinstance(labels, Mapping):
        raise TypeError(f"labels must be a dict such as {{'age': 'Age'}}, not {show(labels)}.")
    fits, labeller = list(named.values()), Labeller(_OWN_LABELS | dict(labels or {}))
    for fitted in fits if exponentiate else ():
        warn_unless_ratio(fitted)
    style = _Style(exponentiate, None if terms is None else as_list(terms), labeller, digits, alpha)
    known: dict[str, None] = {}
    sections = []
    for equation in _default_equations(fits) if equations is None else as_list(equations) or [None]:
        check_choice("equations", equation, EQUATIONS)
        section = style.section(fits, equation, known)
        if equations is not None and not any(section.measures):
            raise DataError(f"No fit has a {EQUATION_WORDS[equation]} equation to show.")
        parts = [section, style.kinds(fits)] if equation == "corr" and section.rows else [section]
        sections += [part for part in parts if part.rows]
    _require_known("terms", style.terms or (), known)
    baselines = list(dict.fromkeys(term for part in sections for term in part.baselines))
    counts = {
        (labeller.text(title), ""): [
            (f"{getattr(fitted.outline.counts, name):,}", "") for fitted in fits
        ]
        for title, name in (("Clusters", "clusters"), ("Observations", "rows"))
    }
    sections.append(Section("Sample", [""] * len(fits), counts))
    return Paper(list(named), sections, _notes(named, baselines))
