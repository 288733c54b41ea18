"""The labels of estimates in tables and figures: a term, and under it a level.

They come from the formula's coding and the user's `labels`, and hold none of patsy's notation.
"""

import re
from collections import Counter
from collections.abc import Iterable, Iterator, Mapping, Sequence
from itertools import permutations
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from gee3._design.specification import Specification
from gee3._errors import DataError, show
from gee3._fitted.wording import unwrapped
from gee3._formula.coding import Coding, Pick, Term
from gee3._types import Equation

TIMES = " \N{MULTIPLICATION SIGN} "
# Under the heading of an odds ratio, the name of its logarithm would mislead.
_DEFAULT_LABELS = {"log_or": "Within cluster"}
_MODULES = ("np", "numpy", "pd", "math")
# Only an interaction of so few factors is recognised in every order.
_MOST_PERMUTED = 4
# The names in a factor's code. Other strings, keywords and functions are matched to be passed over.
_NAME = re.compile(
    r"""Q\((?P<mark>['"])(?P<quoted>.*?)(?P=mark)\) | `(?P<ticked>[^`]*)` | '[^']*' | "[^"]*"
    | \d[\w.]* | (?P<name>[^\W\d][\w.]*)(?P<follows>\s*(?:\(|=(?!=)))?""",
    re.VERBOSE,
)


class Label(NamedTuple):
    """The name of one row of a table or a forest plot.

    names : those by which the argument `terms` may pick it.
    place : of its estimate among the coefficients, or None for a reference level.
    reference : the level that this one is compared with, under treatment coding.
    heading : of the table's column that it goes in, such as the categories of a nominal model.
    is_baseline : it is the value of a group, as an intercept is, and no comparison.
    is_contrast : it belongs to a coding other than treatment coding, such as ``Sum``.
    """

    term: str
    level: str = ""
    names: tuple[str, ...] = ()
    place: int | None = None
    reference: str = ""
    heading: str = ""
    is_baseline: bool = False
    is_contrast: bool = False
    is_intercept: bool = False

    def text(self) -> str:
        """The whole label in one line, as in "Treatment: drug vs placebo"."""
        level = f"{self.level} vs {self.reference}" if self.reference else self.level
        return f"{self.term}: {level}" if self.term and level else self.term or level


class _Part(NamedTuple):
    """What one factor adds to a coefficient: its `name` in patsy's notation, and its level."""

    code: str
    name: str
    level: str = ""
    reference: str = ""
    is_contrast: bool = False


def value_text(value: Any) -> str:
    """A level as a reader expects it: 4 for 4.0, and a day without its midnight."""
    if isinstance(value, pd.Timestamp) and value == value.normalize():
        return str(value.date())
    return f"{value:.10g}" if isinstance(value, float | np.floating) else str(value)


def _is_indicators(matrix: Any) -> bool:
    return matrix is not None and np.array_equal(matrix, np.eye(len(matrix)))


def is_baseline(picks: tuple[Pick, ...]) -> bool:
    """Whether a column is the intercept, or stands in for it as those of ``0 + factor`` do."""
    return all(_is_indicators(matrix) for _, matrix, _ in picks)


def _column_of(found: re.Match[str]) -> str | None:
    """The column that a match of `_NAME` may stand for."""
    name, follows = found["name"], found["follows"] or ""
    if name is None:
        return found["quoted"] or found["ticked"]
    if follows.endswith("("):  # in age.clip(0), the column is age
        name = name.rpartition(".")[0]
    return None if "=" in follows or name.partition(".")[0] in _MODULES else name or None


def _columns(code: str) -> list[str]:
    """The columns that a factor may read, with the first part of each dotted name."""
    if (inner := unwrapped(code)) != code and code.startswith("Q("):
        return [inner]
    names = [name for found in _NAME.finditer(inner) if (name := _column_of(found))]
    return list(dict.fromkeys([*names, *(name.partition(".")[0] for name in names)]))


def _orders(names: Sequence[str]) -> list[str]:
    """The ways to write an interaction."""
    orders = permutations(names) if len(names) <= _MOST_PERMUTED else [names]
    return [":".join(order) for order in orders]


class Labeller:
    """Applies the user's `labels`. One dict may serve many tables, so some may go unused.

    An entry is a text, or a dict of a column's levels, where the key None is the column itself.
    """

    def __init__(self, labels: Mapping[Any, Any] | None) -> None:
        if labels is not None and not isinstance(labels, Mapping):
            raise TypeError(f"labels must be a dict such as {{'age': 'Age'}}, not {show(labels)}.")
        self._texts = dict(_DEFAULT_LABELS)
        self._levels: dict[str, dict[Any, str]] = {}
        # Each interaction keeps the order in which its factors were first met, in any fit.
        self._first_orders: dict[frozenset[str], list[str]] = {}
        for key, entry in (labels or {}).items():
            levels = dict(entry) if isinstance(entry, Mapping) else {None: entry}
            if not all(text is None or np.isscalar(text) for text in levels.values()):
                raise TypeError(
                    f"labels[{show(key)}] must be a text, or a dict from levels to texts, and not "
                    f"{show(entry)}."
                )
            if (text := levels.pop(None, None)) is not None:
                self._texts[str(key)] = str(text)
            if levels:
                self._levels[str(key)] = {level: str(text) for level, text in levels.items()}

    def text(self, *names: str) -> str:
        """The label of the first name that has one, and else the last name."""
        return next((self._texts[name] for name in names if name in self._texts), names[-1])

    def _relabelled(self, found: re.Match[str]) -> str:
        column = _column_of(found) or ""
        if found["name"] is None:
            return self.text(column) if column else found[0]
        for name in column, column.partition(".")[0]:
            if name and name in self._texts:
                return self._texts[name] + found[0].removeprefix(name)
        return found[0]

    def factor(self, code: str) -> str:
        """A column or a formula's factor. A column is relabelled inside any call."""
        inner = unwrapped(code)
        if code in self._texts or inner in self._texts or code.startswith("Q("):
            return self.text(code, inner)
        text = _NAME.sub(self._relabelled, inner)
        return text if text == inner else re.sub(r"\b(np|numpy)\.", "", text)

    def _own_levels(self, code: str) -> dict[Any, str]:
        return self._levels.get(code) or self._levels.get(unwrapped(code), {})

    def level(self, code: str | None, level: Any) -> str:
        """A level of a column or factor. The keys 1, 1.0 and "1" all stand for the level 1."""
        own, spellings = self._own_levels(code or ""), (str(level), value_text(level))
        for key in level, *spellings:
            if key in own:
                return own[key]
        texts = (text for key, text in own.items() if str(key) in spellings)
        return next(texts, None) or self.text(*spellings)

    def levels(
        self, column: str | None, values: Iterable[Any], alone: bool = False
    ) -> dict[Any, str]:
        """The label of each distinct value, as `level` gives it, or `setting` if it is `alone`."""
        texts = {
            value: self.setting(column, value) if alone and column else self.level(column, value)
            for value in dict.fromkeys(values)
        }
        for text, count in Counter(texts.values()).most_common(1):
            if count > 1:
                raise DataError(f"labels gives two levels of {show(column)} the name {show(text)}.")
        return texts

    def setting(self, column: str, level: Any) -> str:
        """A level that stands without its term. One that is no word says whose it is."""
        text = self.level(column, level)
        is_word = re.search(r"[^\W\d]", text) and text not in ("True", "False")
        return text if is_word else f"{self.factor(column)} {text}"

    def measure(self, text: str, response: str) -> str:
        """A heading such as "Mean of weight", with the response relabelled."""
        name = unwrapped(response)
        relabelled = re.sub(
            rf"(?<= of ){re.escape(name)}(?!\w)", lambda _: self.factor(response), text, count=1
        )
        return self.text(text, relabelled)

    def _part(self, coding: Coding, pick: Pick, name: str) -> _Part:
        (code, matrix, k), part = pick, _Part(pick[0], name)
        levels, reference = coding.factors[code].levels, coding.reference(code)
        if levels is None or matrix is None:
            if name != code:
                return part._replace(level=self.text(f"basis {k + 1}"))
            if {str(key) for key in self._own_levels(code)} != {"0", "1"}:
                return part
            # The user's labels say that this number is an indicator.
            return part._replace(level=self.level(code, 1), reference=self.level(code, 0))
        if _is_indicators(matrix):
            return part._replace(level=self.level(code, levels[k]))
        if reference is None:
            suffix = name.removeprefix(code)[1:].removesuffix("]")
            kind, dot, level = suffix.partition(".")
            text = f"{kind}{dot}{self.level(code, level)}" if level else suffix
            return part._replace(level=self.text(suffix, text), is_contrast=True)
        level, base = levels[k + (k >= reference)], levels[reference]
        return part._replace(level=self.level(code, level), reference=self.level(code, base))

    def _parts(self, coding: Coding, picks: tuple[Pick, ...], name: str) -> list[_Part]:
        """The factors of the coefficient `name`, in their first order."""
        parts = []
        for pick, following in zip(picks, [*picks[1:], None], strict=True):
            end = name.find(f":{following[0]}", len(pick[0])) if following else len(name)
            parts.append(self._part(coding, pick, name[:end]))
            name = name[end + 1 :]
        factors = [unwrapped(part.code) for part in parts]
        order = self._first_orders.setdefault(frozenset(factors), factors)
        return sorted(parts, key=lambda part: order.index(unwrapped(part.code)))

    def _label(self, coding: Coding, picks: tuple[Pick, ...], name: str) -> Label:
        parts = self._parts(coding, picks, name)
        codes, names = [part.code for part in parts], _orders([part.name for part in parts])
        terms = _orders(codes) + _orders([unwrapped(code) for code in codes])
        term = self.text(*terms, TIMES.join(map(self.factor, codes)))
        level = ", ".join(part.level for part in parts if part.level)
        if len(codes) == 1:
            columns = _columns(codes[0])
        else:
            columns = _orders([next(iter(_columns(code)), code) for code in codes])
        # A number's coefficient has the name of its term, whose label is then not its level's.
        own = [name for name in names if name not in terms]
        return Label(
            term if level else self.text(*names, term),
            level and self.text(*own, level),
            (*terms, *names, *columns),
            reference=parts[0].reference if len(parts) == 1 else "",
            is_baseline=is_baseline(picks),
            is_contrast=any(part.is_contrast for part in parts),
        )

    def _term_labels(self, names: list[str], coding: Coding | None, term: Term) -> list[Label]:
        recipes = dict(zip(coding.names, coding.recipes(), strict=True)) if coding else {}
        labels, is_intercept = [], not term.factors or term.name in ("Intercept", "const")
        for place in term.places:
            name = names[place]
            if coding and (picks := recipes.get(name)):
                label = self._label(coding, picks, name)
            else:
                label = Label(self.text(name), is_baseline=is_intercept, is_intercept=is_intercept)
            labels.append(label._replace(names=(term.name, name, *label.names), place=place))
        # If a search has removed some levels, the others are compared with all of those.
        if coding and coding.kept is not None:
            return [label._replace(reference="") for label in labels]
        if coding and labels and labels[0].reference:
            everyone = tuple(name for label in labels for name in label.names)
            reference = Label(labels[0].term, labels[0].reference, everyone)
            labels.insert(coding.reference(term.name) or 0, reference)
        return labels

    def _outcomes(self, specification: Specification) -> list[str]:
        """What each of the K - 1 linear predictors of an ordinal or nominal model compares."""
        categories = specification.categories
        assert categories
        names = [self.level(str(specification.endog_name), level) for level in categories.levels]
        if categories.is_ordinal:
            return [f"{'up to' if categories.reverse else 'above'} {name}" for name in names[:-1]]
        reference = names.pop(categories.reference)
        return [f"{name} vs {reference}" for name in names]

    def _category_labels(self, specification: Specification, term: Term) -> Iterator[Label]:
        """A term with coefficients for each cut or category is labelled once for each."""
        names, coding = specification.names["mean"], specification.codings.get("mean")
        categories, outcomes = specification.categories, self._outcomes(specification)
        assert categories
        if categories.is_ordinal and not term.factors:
            labels = self._term_labels(names, None, term)
            for label, outcome in zip(labels, outcomes, strict=True):
                level = self.text(label.names[1], outcome)
                yield label._replace(term=self.text("Intercept"), level=level)
            return
        if not coding or (categories.is_ordinal and term.name not in categories.nonparallel):
            yield from self._term_labels(names, coding, term)
            return
        (shared,) = (own for own in coding.terms if own.name == term.name)
        for slots, outcome in zip(categories.slots, outcomes, strict=True):
            for label in self._term_labels(coding.names, coding, shared):
                if categories.is_ordinal:
                    label = label._replace(term=f"{label.term} ({outcome})")
                else:
                    label = label._replace(heading=outcome)
                if label.place is not None:
                    name = names[place := int(slots[label.place])]
                    field = "level" if label.level else "term"
                    own: dict[str, Any] = {field: self.text(name, getattr(label, field))}
                    label = label._replace(place=place, names=(*label.names, name), **own)
                yield label

    def coefficients(self, specification: Specification, equation: Equation) -> Iterator[Label]:
        """The labels of an equation, in the order in which its terms were written."""
        names, coding = specification.names[equation], specification.codings.get(equation)
        written = list(coding.formula.terms) if coding else []
        for term in sorted(
            specification.terms[equation],
            key=lambda term: written.index(term.factors) if term.factors in written else -1,
        ):
            if equation == "mean" and specification.categories:
                yield from self._category_labels(specification, term)
            else:
                yield from self._term_labels(names, coding, term)
