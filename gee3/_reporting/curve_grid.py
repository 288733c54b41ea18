"""The values over which a fitted curve runs, and those at which other columns are held."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from gee3._fitted.bands import Band
from gee3._formula.coding import Coding
from gee3._reporting.dates import is_dated
from gee3._reporting.grid import given_values, has_levels, levels_of, reference_level

POINTS = 200
_MOST_GROUPS = 5

# For some columns, the one value at which a curve has them.
Setting = Mapping[str, Any]


class Trace(NamedTuple):
    """One curve. `group` is its place among those of `by`, or None if it holds for all."""

    group: int | None
    x: list[Any]
    band: Band


class Panel(NamedTuple):
    """With `levels`, the curves' `x` are among them, and are drawn as points.

    held : the values at which each other column was set.
    unrelated : the value of independent rows, which is 1 for odds ratios.
    """

    title: str
    x_label: str
    y_label: str
    levels: list[Any] | None
    traces: list[Trace]
    held: dict[str, list[Any]]
    unrelated: float | None = None


class Variable(NamedTuple):
    """A column, and the formulas that may read it."""

    column: pd.Series
    codings: list[Coding]

    @property
    def is_factor(self) -> bool:
        """Whether only the values of the data will do."""
        readers = (coding for coding in self.codings if self.column.name in coding.variables)
        if any(has_levels(coding, self.column) for coding in readers):
            return True
        return not (is_dated(self.column) or pd.api.types.is_any_real_numeric_dtype(self.column))

    @property
    def is_discrete(self) -> bool:
        return self.is_factor or self.column.nunique() <= 2

    def given(self, values: Any) -> list[Any]:
        return given_values(str(self.column.name), values, self.column, self.is_factor)

    def typical(self) -> Any:
        """A factor's reference level, the lower of two values, a middle date, or the mean."""
        if self.is_discrete:
            references = (reference_level(coding, self.column) for coding in self.codings)
            levels = levels_of(self.column)
            return next((level for level in references if level in levels), levels[0])
        known = self.column.dropna()
        return known.sort_values().iloc[len(known) // 2] if is_dated(known) else float(known.mean())

    def groups(self) -> list[Any]:
        """The levels, or for a column of many numbers its quartiles."""
        if self.is_factor or self.column.nunique() <= _MOST_GROUPS:
            return levels_of(self.column)
        known = self.column.dropna().sort_values()
        return levels_of(known.iloc[len(known) * np.arange(1, 4) // 4])

    def axis(self, given: Any = None) -> tuple[list[Any], bool]:
        """The values of an axis, and whether they are levels. Given numbers set its range."""
        if given is None:
            values = levels_of(self.column)
            if self.is_discrete:
                return values, True
        elif len(values := self.given(given)) == 1 or self.is_factor:
            return values, True
        if is_dated(self.column):
            inside = self.column[self.column.between(min(values), max(values))]
            values = sorted({*values, *inside})
            places = np.linspace(0, len(values) - 1, min(len(values), POINTS)).round().astype(int)
            return [values[place] for place in places], False
        # A term such as I(lag == 1) has nothing to say between the values of the data.
        factors = (factor for coding in self.codings for factor in coding.factors.values())
        has_steps = any(f.levels and self.column.name in f.variables for f in factors)
        if has_steps and given is None and len(values) <= POINTS:
            return values, False
        return np.linspace(float(min(values)), float(max(values)), POINTS).tolist(), False


def frame_of(values: Mapping[str, Any], size: int, variables: Mapping[str, Variable]) -> Any:
    """`size` rows, from a list or one value for each column. Factors keep their dtype."""
    columns = {}
    for name, value in values.items():
        column = pd.Series(value if isinstance(value, list) else [value] * size)
        own = variables[name]
        columns[name] = column.astype(own.column.dtype) if own.is_factor else column
    return pd.DataFrame(columns, pd.RangeIndex(size))


def note_held(held: dict[str, list[Any]], name: str, value: Any) -> None:
    if value not in held.setdefault(name, []):
        held[name].append(value)
