"""Coefficients as a reader names them: a term, and under it a level."""

import ast
from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

import numpy as np

from gee3._design.outline import Outline
from gee3._formula.coding import Coding, Pick, Term
from gee3._reporting.categories import outcome_names
from gee3._types import Equation

TIMES = " \N{MULTIPLICATION SIGN} "


class Line(NamedTuple):
    """`column` is None for a reference level. `names` are those by which a user may pick it.

    is_level : it is the whole predictor of some rows, or a baseline for it, and compares nothing.
    """

    term: str
    level: str
    column: int | None
    names: tuple[str, ...]
    is_level: bool = False


def _bare(code: str) -> str:
    """A factor without the calls that only steer patsy."""
    try:
        node: Any = ast.parse(code.strip(), mode="eval").body
    except SyntaxError:
        return code
    if (
        getattr(getattr(node, "func", None), "id", None) not in ("C", "I", "Q", "factor")
        or not node.args
    ):
        return code
    inner = node.args[0]
    if isinstance(inner, ast.Constant):
        return str(inner.value)
    return _bare(ast.get_source_segment(code.strip(), inner) or code)


def _is_indicators(matrix: Any) -> bool:
    return matrix is not None and np.array_equal(matrix, np.eye(len(matrix)))


def is_level(picks: tuple[Pick, ...]) -> bool:
    """Whether a column is the intercept, or stands in for it as those of ``0 + factor`` do."""
    return all(_is_indicators(matrix) for _, matrix, _ in picks)


class Labeller:
    """Applies the user's `labels`. One dict may serve many tables, so some may go unused."""

    def __init__(self, labels: Mapping[Any, Any]) -> None:
        self.labels = {str(key): str(text) for key, text in labels.items()}

    def text(self, *names: str) -> str:
        """The label of the first name that has one, and else the last name."""
        return next((self.labels[name] for name in names if name in self.labels), names[-1])

    def _levels(self, name: str, picks: tuple[Pick, ...], coding: Coding) -> Iterator[str]:
        """What a column takes of each factor that has several columns."""
        for j, (code, matrix, k) in enumerate(picks):
            suffix = name.removeprefix(code)
            if j + 1 < len(picks):
                end = suffix.find(f":{picks[j + 1][0]}")
                suffix, name = suffix[:end], suffix[end + 1 :]
            levels, reference = coding.factors[code].levels, coding.reference(code)
            if levels is None:
                yield from [f"basis {k + 1}"] * bool(suffix)
            elif _is_indicators(matrix):
                yield str(levels[k])
            elif reference is not None and matrix.shape[1] < len(levels):  # type: ignore[union-attr]
                yield str(levels[k + (k >= reference)])
            else:
                yield suffix[1:].removesuffix("]")

    def _title(self, codes: tuple[str, ...]) -> str:
        return self.text(":".join(codes), TIMES.join(self.text(c, _bare(c)) for c in codes))

    def _term_lines(self, names: list[str], coding: Coding | None, term: Term) -> list[Line]:
        keys = (term.name, ":".join(map(_bare, term.factors)))
        recipes = dict(zip(coding.names, coding.recipes(), strict=True)) if coding else {}
        lines = []
        for column in term.places:
            name, picks = names[column], recipes.get(names[column])
            line = Line(self.text(name), "", column, (*keys, name), not term.factors)
            if coding and picks:
                title = self._title(tuple(code for code, _, _ in picks))
                level = ", ".join(map(self.text, self._levels(name, picks, coding)))
                line = line._replace(
                    term=title if level else self.text(name, title),
                    level=level and self.text(name, level),
                    is_level=is_level(picks),
                )
            lines.append(line)
        if coding and coding.kept is None and len(term.factors) == 1 and lines:
            place, levels = coding.reference(term.name), coding.factors[term.name].levels or ()
            if place is not None and len(lines) < len(levels):
                everyone = tuple(name for line in lines for name in line.names)
                level = self.text(str(levels[place]))
                lines.insert(place, Line(lines[0].term, level, None, everyone))
        return lines

    def _category_lines(self, outline: Outline, term: Term) -> Iterator[Line]:
        """A term with coefficients for each cut or category is shown once for each."""
        categories, names, coding = (
            outline.categories,
            outline.names["mean"],
            outline.codings["mean"],
        )
        assert categories
        is_shared = (
            term.factors and term.name not in categories.nonparallel and categories.is_ordinal
        )
        if is_shared or (categories.is_ordinal and not term.factors):
            yield from self._term_lines(names, coding, term)
            return
        (plain,) = (own for own in coding.terms if own.name == term.name)
        for slots, outcome in zip(
            categories.slots, outcome_names(categories, self.text), strict=True
        ):
            for line in self._term_lines(coding.names, coding, plain):
                line = line._replace(term=f"{line.term} ({outcome})")
                if line.column is not None:
                    name = names[column := int(slots[line.column])]
                    part = "level" if line.level else "term"
                    label: dict[str, Any] = {part: self.text(name, getattr(line, part))}
                    line = line._replace(column=column, names=(*line.names, name), **label)
                yield line

    def lines(self, outline: Outline, equation: Equation) -> Iterator[Line]:
        """In the order in which the terms were written."""
        names, coding = outline.names[equation], outline.codings.get(equation)
        written = list(coding.formula.terms) if coding else []
        for term in sorted(
            outline.terms[equation],
            key=lambda term: written.index(term.factors) if term.factors in written else -1,
        ):
            if equation == "mean" and outline.categories:
                yield from self._category_lines(outline, term)
            else:
                yield from self._term_lines(names, coding, term)
