"""A table for a paper: labelled estimates side by side, with footnotes on their methods."""

import re
from collections.abc import Iterator, Mapping
from typing import TYPE_CHECKING, Any, Literal, NamedTuple

import numpy as np
import pandas as pd

from gee3._errors import DataError, check_choice, show
from gee3._fitted.dependence import describe
from gee3._fitted.fitted import Fitted
from gee3._fitted.wording import Methods, capitalised, methods_of
from gee3._inference.intervals import confidence
from gee3._markup import csv_text, html_block, latex_text, markdown_text, with_latex_fallbacks
from gee3._reporting.labelled import (
    FrameLabels,
    LabelledEstimates,
    check_terms,
    exponentiated,
    of_equation,
    of_nested_pairs,
)
from gee3._reporting.labels import Label, Labeller
from gee3._reporting.tables import Renderer, Row, wrapped_notes
from gee3._types import EQUATION_WORDS, EQUATIONS, Equation, as_list

if TYPE_CHECKING:
    from gee3._reporting.frames import EstimatesFrame

Uncertainty = Literal["ci", "se"]
# An estimate with its interval, and a p-value.
Cells = tuple[str, str]
_EMPTY: Cells = ("", "")
_MOST_EXTRA_DIGITS = 8
_MOST_LEADING_ZEROS = 4
# An estimate below this fraction of its standard error is 0 but for rounding.
_ROUNDING = 1e-10
# Beside other columns, a longer heading takes two lines, so that the table fits on a page.
_WIDEST_HEADING = 22


class Section(NamedTuple):
    """`measures`, and each of `rows` by term and level, have an entry for each column."""

    title: str
    measures: list[str]
    rows: dict[tuple[str, str], list[Cells]]


class Paper(NamedTuple):
    """A table's text. Each of `models` heads a column of estimates and one of p-values."""

    models: list[str]
    sections: list[Section]
    notes: list[str]


class Style(NamedTuple):
    """The arguments of ``gee3.table`` that hold for all cells. `terms` is None for all."""

    labeller: Labeller
    terms: list[Any] | None
    digits: int
    uncertainty: Uncertainty


def _number(value: float, digits: int, extra: int = 0) -> str:
    """A value that would round to 0, or fill the column, keeps its leading digits."""
    smallest = 0.5 * 10.0 ** -min(digits + extra, max(digits, _MOST_LEADING_ZEROS))
    if value and not smallest <= abs(value) < 1e7:
        return f"{value:.{extra + (max(digits, 1) if abs(value) > 1 else 1)}g}"
    return f"{value:z.{digits + extra}f}"


def interval_text(estimate: float, low: float, high: float, digits: int) -> str:
    """With at least `digits` decimals, and enough to tell the estimate and its limits apart."""
    values = (estimate, low, high)
    choices = [
        [_number(value, digits, extra) for value in values] for extra in range(_MOST_EXTRA_DIGITS)
    ]
    return "{} ({}, {})".format(*max(choices, key=lambda texts: len(set(map(float, texts)))))


def _error_text(estimate: float, se: float, digits: int) -> str:
    """With at least `digits` decimals, and enough for rounding to be small beside the error."""
    for extra in range(_MOST_EXTRA_DIGITS):
        texts = [_number(value, digits, extra) for value in (estimate, se)]
        if np.allclose(list(map(float, texts)), [estimate, se], rtol=0, atol=se / 10):
            break
    return "{} ({})".format(*texts)


def _cells(part: LabelledEstimates, place: int | None, style: Style) -> Cells:
    if place is None:
        return "Reference", ""
    estimate, digits = part.estimate[place], style.digits
    if part.se is None or part.limits is None:
        return _number(estimate, digits), ""
    if np.isnan(se := part.se[place]) and estimate == part.null:  # a penalty has removed it
        return f"{estimate:g}", ""
    if abs(estimate) < _ROUNDING * se < np.inf and not part.is_ratio:
        estimate = 0.0
    if not se:
        text = f"{_number(estimate, digits)} (fixed)"
    elif style.uncertainty == "se":
        text = _error_text(estimate, se, digits)
    elif np.isnan(part.limits[:, place]).any():
        text = f"{_number(estimate, digits)} (no interval)"
    else:
        text = interval_text(estimate, part.limits[0, place], part.limits[1, place], digits)
    if part.pvalue is None or np.isnan(pvalue := part.pvalue[place]):
        return text, ""
    return text, "<0.001" if pvalue < 0.001 else f"{pvalue:.3f}"


def _measure(part: LabelledEstimates, style: Style) -> str:
    if part.se is None:
        return part.measure
    if style.uncertainty == "se":
        return f"{part.measure} ({'SE of its log' if part.is_ratio else 'SE'})"
    return f"{part.measure} ({confidence(part.alpha)})"


class _Columns:
    """A table's columns: one for each fit or frame, or for each heading among its labels."""

    def __init__(self, parts: Mapping[str, list[LabelledEstimates]]) -> None:
        self.keys: list[tuple[str, str]] = []
        for name, own in parts.items():
            headings = (label.heading for part in own for label in part.labels if label.heading)
            self.keys += [(name, heading) for heading in dict.fromkeys(headings) or [""]]

    def titles(self) -> list[str]:
        return [": ".join(filter(None, key)) for key in self.keys]

    def place(self, name: str, heading: str = "") -> int:
        """What has no heading of its own goes in the first column of its fit."""
        return next(
            k for k, key in enumerate(self.keys) if key[0] == name and heading in ("", key[1])
        )

    def section(self, title: str, parts: Mapping[str, LabelledEstimates], style: Style) -> Section:
        """Estimates with the same label share a row."""
        rows: dict[tuple[str, str], list[Cells]] = {}
        ranks: dict[str, tuple[int, int]] = {}
        measures = [""] * len(self.keys)
        for name, part in parts.items():
            for label in part.labels:
                k = self.place(name, label.heading)
                row = rows.setdefault((label.term, label.level), [_EMPTY] * len(self.keys))
                if row[k] != _EMPTY:
                    text = f"{label.term} {label.level}".strip()
                    raise DataError(f"labels gives two coefficients the name {show(text)}.")
                row[k], measures[k] = _cells(part, label.place, style), _measure(part, style)
                picks = [j for j, term in enumerate(style.terms or ()) if term in label.names]
                ranks.setdefault(label.term, (min(picks, default=0), len(ranks)))
        # A level that only a later fit has joins its term.
        order = sorted(rows, key=lambda key: ranks[key[0]])
        return Section(title, measures, {key: rows[key] for key in order})


def _shared_and_own(said: Mapping[str, list[str]]) -> Iterator[tuple[str, list[str]]]:
    """What holds for all fits, under no name; and then what is left for each."""
    first, *others = said.values()
    shared = [text for text in first if all(text in other for other in others)]
    yield "", shared
    for name, texts in said.items():
        yield name, [text for text in texts if text not in shared]


def _methods_notes(methods: Mapping[str, Methods]) -> list[str]:
    clauses = _shared_and_own({name: list(own.clauses) for name, own in methods.items()})
    return [
        f"{name}: {'; '.join(own)}." if name else capitalised(f"{'; '.join(own)}.")
        for name, own in clauses
        if own
    ]


def _caveat_notes(methods: Mapping[str, Methods]) -> list[str]:
    caveats = _shared_and_own({name: list(own.caveats) for name, own in methods.items()})
    return [
        f"Warning{f' for {name}' if name else ''}: {text}" for name, own in caveats for text in own
    ]


def _relabelled(methods: Methods, response: str, labeller: Labeller) -> Methods:
    clause = f"response {labeller.factor(response)}"
    clauses = (clause if text.startswith("response ") else text for text in methods.clauses)
    return methods._replace(clauses=tuple(clauses))


def baseline_note(parts: list[LabelledEstimates]) -> list[str]:
    """An intercept stands under the heading of a ratio, and is none. An association's is one."""
    ratios = [part for part in parts if part.is_ratio and part.title in ("Mean", "Scale")]
    terms = [label.term for part in ratios for label in part.labels if label.is_baseline]
    return [f"Baseline levels, not ratios: {', '.join(dict.fromkeys(terms))}."] * bool(terms)


def _coding_note(parts: list[LabelledEstimates]) -> list[str]:
    terms = [label.term for part in parts for label in part.labels if label.is_contrast]
    return [
        "Contrasts of the formula's own coding, not comparisons with a reference level: "
        f"{', '.join(dict.fromkeys(terms))}."
    ] * bool(terms)


def _shown_equations(fits: list[Fitted], equations: Any) -> list[Equation]:
    """By default, all but a constant scale, which is seldom reported."""
    if equations is not None:
        for equation in as_list(equations) or [None]:
            check_choice("equations", equation, EQUATIONS)
        return list(dict.fromkeys(as_list(equations)))
    has_scale = any(not fitted.specification.constant_scale for fitted in fits)
    has_correlation = any(describe(fitted).values for fitted in fits)
    shown = (True, has_scale, has_correlation)
    return [equation for equation, is_shown in zip(EQUATIONS, shown, strict=True) if is_shown]


def _sample_section(columns: _Columns, methods: Mapping[str, Methods], style: Style) -> Section:
    rows = {}
    for title, field in ("Clusters", "clusters"), ("Observations", "rows"):
        row = rows[style.labeller.text(title), ""] = [_EMPTY] * len(columns.keys)
        for name, own in methods.items():
            row[columns.place(name)] = f"{getattr(own, field):,}", ""
    return Section("Sample", [""] * len(columns.keys), rows)


def paper_of_fits(
    fits: Mapping[str, Fitted], exponentiate: list[Any], equations: Any, alpha: float, style: Style
) -> Paper:
    """A section for each equation. `exponentiate` has an entry for each fit."""
    labeller, shown = style.labeller, _shown_equations(list(fits.values()), equations)
    chosen = {
        name: exponentiated(fitted, choice, shown)
        for (name, fitted), choice in zip(fits.items(), exponentiate, strict=True)
    }
    everything: list[LabelledEstimates] = []
    groups: list[dict[str, LabelledEstimates]] = []
    for equation in shown:
        group = {
            name: of_equation(fitted, equation, labeller, equation in chosen[name], alpha)
            for name, fitted in fits.items()
        }
        if equations is not None and not any(part.labels for part in group.values()):
            raise DataError(f"No fit has a {EQUATION_WORDS[equation]} equation to show.")
        everything += group.values()
        groups.append({name: part.picked(style.terms) for name, part in group.items()})
        if equation == "corr" and any(part.labels for part in groups[-1].values()):
            groups.append({name: of_nested_pairs(fits[name], labeller, alpha) for name in fits})
    check_terms(style.terms, everything, "table")

    columns = _Columns({name: [group[name] for group in groups] for name in fits})
    # Beside an odds ratio, a correlation too goes under "Association".
    titles = [min(part.title for part in group.values()) for group in groups]
    sections = [columns.section(*each, style) for each in zip(titles, groups, strict=True)]
    methods = {
        name: _relabelled(methods_of(fitted), str(fitted.specification.endog_name), labeller)
        for name, fitted in fits.items()
    }
    parts = [part for group in groups for part in group.values()]
    return Paper(
        columns.titles(),
        [*(each for each in sections if each.rows), _sample_section(columns, methods, style)],
        _methods_notes(methods)
        + baseline_note(parts)
        + _coding_note(parts)
        + _caveat_notes(methods),
    )


def frame_note(frame: "EstimatesFrame", labeller: Labeller) -> str:
    """A frame's note with its columns relabelled, and without what the headings already say."""

    def relabelled(item: str) -> str:
        column, equals, value = item.partition(" = ")
        return labeller.factor(column) + (f" = {labeller.level(column, value)}" if equals else "")

    note = frame.note.replace(" (std_error: of its logarithm)", "")
    note = re.sub(rf"(^|; ){re.escape(confidence(frame._estimand.alpha))}", "", note)
    note = re.sub(
        r"(?<=; )(averaged over |at )(.*?)(?=; |\.$)",
        lambda found: found[1] + ", ".join(map(relabelled, found[2].split(", "))),
        note,
    )
    return capitalised(note.lstrip(";. "))


def _frame_notes(frames: Mapping[str, "EstimatesFrame"], labeller: Labeller) -> list[str]:
    methods = {}
    for name, frame in frames.items():
        if own := frame._estimand.methods:
            counts = [
                f"{count:,} {word.lower() if word.istitle() else word}"
                for word, count in (
                    (labeller.text("Clusters"), own.clusters),
                    (labeller.text("Observations"), own.rows),
                )
            ]
            own = own._replace(clauses=(*own.clauses, ", ".join(counts)))
            methods[name] = _relabelled(own, frame._estimand.response, labeller)
    sentences = {
        name: re.split(r"(?<=\.) (?=[A-Z])", frame_note(frame, labeller))
        for name, frame in frames.items()
    }
    notes = [
        f"{name}: " * bool(name) + " ".join(own)
        for name, own in _shared_and_own(sentences)
        if any(own)
    ]
    return notes + (_methods_notes(methods) + _caveat_notes(methods) if methods else [])


def _rows_of(labels: list[Label]) -> set[tuple[str, str]]:
    return {(label.term, label.level) for label in labels}


def paper_of_frames(frames: Mapping[str, "EstimatesFrame"], style: Style) -> Paper:
    """Frames that share rows stand side by side. Others stand above each other."""
    whole = {
        name: FrameLabels(frame, style.labeller).estimates(in_columns=True)
        for name, frame in frames.items()
    }
    check_terms(style.terms, whole.values(), "table")
    parts = {name: part.picked(style.terms) for name, part in whole.items()}
    rows = [_rows_of(part.labels) for part in whole.values()]
    if len(parts) == 1 or set.intersection(*rows):
        titles = {part.title for part in parts.values()}
        columns = _Columns({name: [part] for name, part in parts.items()})
        sections = [
            columns.section(titles.pop() if len(titles) == 1 else "Estimates", parts, style)
        ]
    else:
        parts = {
            name: FrameLabels(frame, style.labeller).estimates(in_columns=False).picked(style.terms)
            for name, frame in frames.items()
        }
        columns = _Columns({"": []})
        sections = [columns.section(name, {"": part}, style) for name, part in parts.items()]
    return Paper(
        columns.titles(),
        [each for each in sections if each.rows],
        _frame_notes(frames, style.labeller),
    )


class PaperTable:
    """Estimates, intervals and p-values, as ``gee3.table`` returns them.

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

    def _rows(self, wraps: bool = False) -> Iterator[Row]:
        models, sections, _ = self._paper
        if any(models):
            cells = ["", *(text for name in models for text in (name, ""))]
            yield Row(cells, is_heading=True, is_spanning=True)
        for k, section in enumerate(sections):
            cells = [section.title]
            for column, measure in enumerate(section.measures):
                cells += [measure, "p" * any(row[column][1] for row in section.rows.values())]
            heading = Row(cells, is_heading=True, has_rule=k > 0 or any(models))
            if wraps and len(models) > 1 and max(map(len, section.measures)) > _WIDEST_HEADING:
                parts = [[*re.split(r" (?=\([^(]*$)", text), ""] for text in cells[1:]]
                yield heading._replace(cells=[section.title, *(part[0] for part in parts)])
                heading = Row(["", *(part[1] for part in parts)], is_heading=True)
            yield heading
            last = None
            for (term, level), pairs in section.rows.items():
                cells = [text for pair in pairs for text in pair]
                if level and term != last:
                    yield Row([term, *[""] * len(cells)])
                yield Row([level or term, *cells], is_indented=bool(level))
                last = term

    def _renderer(self) -> Renderer:
        """Without any column of p-values that is empty."""
        rows = list(self._rows(wraps=True))
        columns = zip(*(row.cells for row in rows), strict=True)
        kept = [k for k, column in enumerate(columns) if k % 2 or any(column)]
        return Renderer([row._replace(cells=[row.cells[k] for k in kept]) for row in rows])

    def as_text(self) -> str:
        """The table as plain text."""
        renderer = self._renderer()
        notes = wrapped_notes(self.notes, max(sum(renderer.widths()), 60))
        return "\n".join([renderer.text(), *notes])

    def as_html(self) -> str:
        """The table as HTML, with inline styles that suit light and dark pages."""
        return html_block([self._renderer().html()], self.notes)

    def as_latex(self) -> str:
        """The table as a LaTeX ``tabular``, with its notes. It needs the booktabs package."""
        notes = rf"\smallskip{{\footnotesize {latex_text(' '.join(self.notes))}\par}}"
        return with_latex_fallbacks(f"{self._renderer().latex()}\n\n{notes}")

    def as_markdown(self) -> str:
        """The table as Markdown, with pipes."""
        return f"{self._renderer().markdown()}\n\n{' '.join(map(markdown_text, self.notes))}"

    def as_csv(self) -> str:
        """The table as comma-separated values. No cell is a spreadsheet's formula."""
        return csv_text([*(row.cells for row in self._rows()), *([note] for note in self.notes)])

    def __repr__(self) -> str:
        return self.as_text()

    def _repr_html_(self) -> str:
        return self.as_html()

    def _repr_latex_(self) -> str:
        return self.as_latex()
