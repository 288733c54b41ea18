"""Coefficients as a reader names them: a term, and under it a level."""

import ast
import re
from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

import numpy as np

from gee3._design.outline import Outline
from gee3._formula.coding import Coding, Term
from gee3._reporting.categories import outcome_names
from gee3._types import Equation

TIMES = " \N{MULTIPLICATION SIGN} "


class Line(NamedTuple):
    """`column` is None for a reference level. `names` are those by which a user may pick it."""

    term: str
    level: str
    column: int | None
    names: tuple[str, ...]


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


class Labeller:
    """Applies the user's `labels`. One dict may serve many tables, so some may go unused."""

    def __init__(self, labels: Mapping[Any, Any]) -> None:
        self.labels = {str(key): str(text) for key, text in labels.items()}

    def text(self, *names: str) -> str:
        """The label of the first name that has one, and else the last name."""
        return next((self.labels[name] for name in names if name in self.labels), names[-1])

    def _level(self, name: str, term: Term, coding: Coding | None) -> str | None:
        """From a coefficient's name; None if that is not made of the term's factors."""
        codes = "|".join(map(re.escape, sorted(term.factors, key=len, reverse=True)))
        found = list(re.finditer(rf"({codes})(?:\[(.*?)\])?(?::(?={codes})|$)", name))
        if "".join(part[0] for part in found) != name or "][" in name:
            return None
        levels = {part[1]: part[2].removeprefix("T.") for part in found if part[2] is not None}
        for code, level in levels.items():
            if (
                coding
                and level.isdigit()
                and code in coding.factors
                and not coding.factors[code].levels
            ):
                levels[code] = f"basis {int(level) + 1}"  # a spline's columns are no levels
        return ", ".join(self.text(levels[code]) for code in term.factors if code in levels)

    def _reference(self, coding: Coding | None, term: Term, count: int) -> tuple[int, str] | None:
        """The place and the label of a treatment-coded main effect's reference level."""
        if coding is None or coding.kept is not None or len(term.factors) != 1:
            return None
        for block in coding.blocks:
            if (
                len(block) == 1
                and block[0][0] == term.factors[0]
                and (matrix := block[0][1]) is not None
            ):
                place, levels = (
                    int(np.abs(matrix).sum(axis=1).argmin()),
                    coding.factors[block[0][0]].levels,
                )
                if levels and np.array_equal(np.delete(matrix, place, 0), np.eye(count)):
                    return place, self.text(str(levels[place]))
        return None

    def _term_lines(self, names: list[str], coding: Coding | None, term: Term) -> list[Line]:
        bare = [_bare(code) for code in term.factors]
        joined = TIMES.join(map(self.text, term.factors, bare))
        label, picks = self.text(term.name, joined or term.name), (term.name, ":".join(bare))
        lines = []
        for column in term.places:
            name = names[column]
            level = self._level(name, term, coding) if term.factors else None
            if level is None:
                lines.append(Line(self.text(name), "", column, (*picks, name)))
            elif level:
                lines.append(Line(label, self.text(name, level), column, (*picks, name)))
            else:
                lines.append(Line(self.text(name, label), "", column, (*picks, name)))
        if all(line.level for line in lines) and (
            reference := self._reference(coding, term, len(lines))
        ):
            everyone = tuple(name for line in lines for name in line.names)
            lines.insert(reference[0], Line(label, reference[1], None, everyone))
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
