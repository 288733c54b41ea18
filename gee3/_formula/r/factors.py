"""R's functions that make factors. Each remembers its levels for new rows."""

from itertools import pairwise, product
from typing import Any

import numpy as np
import pandas as pd
import patsy

from gee3._errors import show, show_some
from gee3._formula.r.vectors import Vector, as_text, recoded, result, vector, vectors
from gee3._formula.transforms import Marked, categorical

_MOST_LEVELS = 100_000


class Remembering:
    """A stateful transform that learns from one chunk."""

    def __init_subclass__(cls) -> None:
        # patsy's own wrapper of a class cannot be pickled.
        cls.__patsy_stateful_transform__ = cls  # type: ignore[attr-defined]

    def memorize_finish(self) -> None:
        pass


def listed(values: Any) -> list[Any]:
    if isinstance(values, Marked):
        return list(vector(values).text)
    return np.atleast_1d(np.asarray(values, object)).tolist()


def flag(name: str, value: Any) -> bool:
    if not isinstance(value, bool | np.bool_):
        raise TypeError(f"{name} must be TRUE or FALSE")
    return bool(value)


def _factor(codes: Any, labels: list[Any], ordered: bool = False) -> Marked:
    """Levels with one label are merged. R gives an ordered factor polynomial contrasts."""
    levels = list({as_text(label): label for label in labels}.values())
    places = recoded(np.atleast_1d(codes), labels, levels)
    values = pd.Categorical.from_codes(places, pd.Index(levels, tupleize_cols=False), ordered)
    return categorical(values, patsy.Poly if ordered else None, levels)


def _in_use(x: Vector) -> list[Any]:
    codes, levels = x.distinct
    return [levels[code] for code in np.unique(codes[codes >= 0])]


def _known_codes(x: Vector, levels: list[Any]) -> Any:
    """The places among learned levels. A new value is an error, and does not become missing."""
    codes = recoded(*x.distinct, levels)
    if (new := (codes < 0) & ~x.na).any():
        raise ValueError(
            f"the value {show(x.text[new][0])} is not among the model's levels: "
            f"{show_some(levels, 8)}"
        )
    return codes


class MakeFactor(Remembering):
    is_ordered = False

    def memorize_chunk(
        self,
        x: Any,
        levels: Any = None,
        labels: Any = None,
        exclude: Any = pd.NA,
        ordered: Any = None,
    ) -> None:
        has_na = vector(x if levels is None else levels).na.any()
        if has_na and (exclude is None or not vector(exclude).na.any()):
            raise ValueError(
                "R would make NA a level. Exclude NA too, or write ifelse(is.na(x), 'none', x)"
            )
        self.closed = levels is not None
        self.excluded = [level for level in listed(exclude) if not pd.isna(level)]
        unwanted = set(map(as_text, self.excluded))
        self.levels = [
            level
            for level in (listed(levels) if self.closed else _in_use(vector(x)))
            if not pd.isna(level) and as_text(level) not in unwanted
        ]
        if self.closed and len(set(map(as_text, self.levels))) < len(self.levels):
            raise ValueError("a level is listed twice")
        self.labels = self.levels if labels is None else listed(labels)
        if len(self.labels) == 1 < len(self.levels):
            self.labels = [f"{as_text(self.labels[0])}{k + 1}" for k in range(len(self.levels))]
        if len(self.labels) != len(self.levels) or any(map(pd.isna, self.labels)):
            raise ValueError(f"labels must name each of the levels {show_some(self.levels, 8)}")
        was_ordered = isinstance(x, Marked) and vector(x).ordered
        self.ordered = (
            self.is_ordered or was_ordered if ordered is None else flag("ordered", ordered)
        )

    def transform(self, x: Any, *args: Any, **keywords: Any) -> Marked:
        values = vector(x)
        if not self.closed:
            _known_codes(values, self.levels + self.excluded)
        return _factor(recoded(*values.distinct, self.levels), self.labels, self.ordered)


class Ordered(MakeFactor):
    is_ordered = True


class AsFactor(Remembering):
    """Unlike ``factor``, it keeps the levels that have no rows."""

    def memorize_chunk(self, x: Any) -> None:
        self.levels = vector(x).distinct[1]
        self.ordered = isinstance(x, Marked) and vector(x).ordered

    def transform(self, x: Any) -> Marked:
        return _factor(_known_codes(vector(x), self.levels), self.levels, self.ordered)


class Relevel(Remembering):
    """Moves one level to the front: the one of that name, or for a number, in that position."""

    def memorize_chunk(self, x: Any, ref: Any) -> None:
        levels = vector(x).distinct[1]
        names = [as_text(level) for level in levels]
        choices: list[Any] = names if isinstance(ref, str) else list(range(1, len(levels) + 1))
        if isinstance(ref, str) and ref not in names:
            choices = [str(level) for level in levels]  # as Python writes True and 1.0
        if np.ndim(ref) or ref not in choices:
            raise ValueError(f"ref must be a position from 1, or one of {show_some(names, 8)}")
        first = choices.index(ref)
        self.levels = [levels[first], *levels[:first], *levels[first + 1 :]]

    def transform(self, x: Any, ref: Any) -> Marked:
        return _factor(_known_codes(vector(x), self.levels), self.levels)


class Interaction(Remembering):
    def memorize_chunk(self, *parts: Any, sep: str = ".", drop: bool = False) -> None:
        self.levels = [vector(part).distinct[1] for part in parts]
        if not parts or np.prod([float(len(levels)) for levels in self.levels]) > _MOST_LEVELS:
            raise ValueError(f"it takes factors with at most {_MOST_LEVELS:,} combinations")

    def transform(self, *parts: Any, sep: str = ".", drop: bool = False) -> Marked:
        found = vectors(*parts)[0]
        codes = [_known_codes(x, levels) for x, levels in zip(found, self.levels, strict=True)]
        shape = [len(levels) for levels in self.levels]
        places = np.ravel_multi_index(codes, shape, mode="clip", order="F")
        labels = [sep.join(map(as_text, row[::-1])) for row in product(*self.levels[::-1])]
        return _factor(np.where(np.min(codes, axis=0) < 0, -1, places), labels)


def _even_breaks(x: Vector, count: float) -> Any:
    """Intervals of one length, with the outer ends moved out by a thousandth of the range."""
    if not 2 <= count <= _MOST_LEVELS:
        raise ValueError("breaks must be at least two cut points, or a number of intervals from 2")
    low, high = x.numbers[~x.na].min(), x.numbers[~x.na].max()
    if not 0 < high - low < np.inf:
        raise ValueError("a number of intervals needs values that vary and are finite")
    breaks = np.linspace(low, high, int(count) + 1)
    breaks[[0, -1]] = low - (high - low) / 1000, high + (high - low) / 1000
    return breaks


def _interval_labels(breaks: Any, digits: int, right: bool, both_ends: bool) -> list[str]:
    for shown in range(digits, max(digits, 12) + 1):
        ends = [f"{end + 0:.{shown}g}".replace("inf", "Inf") for end in breaks]
        if len(set(ends)) == len(ends):
            break
    else:
        return [f"Range_{k + 1}" for k in range(len(breaks) - 1)]
    ends = [" Inf" if end == "Inf" else end for end in ends]  # R leaves room for a sign
    opening, closing = "(]" if right else "[)"
    labels = [f"{opening}{a},{b}{closing}" for a, b in pairwise(ends)]
    if both_ends:
        outer = 0 if right else -1
        labels[outer] = f"[{labels[outer][1:-1]}]"
    return labels


class Cut(Remembering):
    def memorize_chunk(
        self,
        x: Any,
        breaks: Any,
        labels: Any = None,
        include_lowest: bool = False,
        right: bool = True,
        dig_lab: int = 3,
        ordered_result: bool = False,
    ) -> None:
        given = np.atleast_1d(vector(breaks).numbers)
        self.breaks = _even_breaks(vector(x), given[0]) if len(given) == 1 else np.sort(given)
        if len(self.breaks) < 2 or not (self.breaks[1:] > self.breaks[:-1]).all():
            raise ValueError(f"the breaks must be distinct numbers: {show_some(self.breaks, 8)}")
        self.right, self.both_ends = flag("right", right), flag("include.lowest", include_lowest)
        self.ordered = flag("ordered_result", ordered_result)
        if labels is None:
            labels = _interval_labels(self.breaks, min(int(dig_lab), 17), right, include_lowest)
        self.labels = None if labels is False else listed(labels)
        if self.labels is not None and len(self.labels) != len(self.breaks) - 1:
            raise ValueError(f"there are {len(self.breaks) - 1} intervals, and each needs a label")

    def transform(self, x: Any, *args: Any, **keywords: Any) -> Any:
        [values], index = vectors(x)
        numbers, count = values.numbers, len(self.breaks) - 1
        codes = np.searchsorted(self.breaks, numbers, "left" if self.right else "right") - 1
        if self.both_ends:
            codes = np.where(numbers == self.breaks[0], 0, codes)
            codes = np.where(numbers == self.breaks[-1], count - 1, codes)
        codes = np.where(codes < count, codes, -1)  # NaN sorts last
        if self.labels is None:
            return result(codes + 1, codes < 0, index)
        return _factor(codes, self.labels, self.ordered)
