"""The grid of covariate values on which marginal means and curves are computed.

A `Variable` says at which values a column can be set, and `combinations` crosses those values.
The variables of pairs of rows take their values from `sample_pairs`.
"""

import math
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple, Self

import numpy as np
import pandas as pd

from gee3._data.columns import as_fitted
from gee3._data.table import Table
from gee3._errors import DataError, did_you_mean, show, show_some
from gee3._fitted.model import Model
from gee3._fitted.pair_variables import PairVariable
from gee3._formula.coding import Coding
from gee3._formula.missing import missing_in
from gee3._types import FloatArray, IntArray, as_list

# The number of points on a smooth curve.
POINTS = 200
# A numeric column with more values than this is grouped at its quartiles.
_MOST_GROUPS = 5
# Beyond this many pairs of rows, a curve sees a sample of them.
_SAMPLED_PAIRS = 1 << 17
_DAY = pd.Timedelta(days=1)


class Between(NamedTuple):
    """A mean date that lies between two whole days or periods, a `fraction` past the first."""

    ends: list[Any]
    fraction: float


def quantiles(values: Any, frequencies: FloatArray | None, fractions: Any) -> IntArray:
    """The places of the values that stand a fraction of the way along the sorted, repeated rows."""
    order = np.asarray(values.argsort())
    counts = np.arange(1, len(order) + 1) if frequencies is None else frequencies[order].cumsum()
    return order[np.searchsorted(counts, np.floor(counts[-1] * np.asarray(fractions)), "right")]


@dataclass(frozen=True, eq=False)
class Variable:
    """A column of the fitted rows, and the codings of the formulas that may read it.

    frequencies : how many rows each entry stands for, unless that is one.
    """

    column: pd.Series
    codings: Sequence[Coding]
    frequencies: FloatArray | None = None

    @classmethod
    def of(cls, model: Model, column: pd.Series, codings: Sequence[Coding]) -> Self:
        return cls(as_fitted(column).reset_index(drop=True), codings, model.frequencies)

    @classmethod
    def stacked(cls, variables: Sequence[Self]) -> Self:
        """One column over all the imputed data sets."""
        if len(variables) == 1:
            return variables[0]
        column = pd.concat([each.column for each in variables], ignore_index=True)
        return cls(column, variables[0].codings, np.concatenate([v.counts for v in variables]))

    @property
    def name(self) -> str:
        return str(self.column.name)

    @property
    def counts(self) -> FloatArray:
        return np.ones(len(self.column)) if self.frequencies is None else self.frequencies

    @cached_property
    def levels(self) -> list[Any]:
        """The distinct values, in order."""
        return list(pd.factorize(self.column, sort=True)[1])

    @cached_property
    def n_levels(self) -> int:
        return int(self.column.nunique())

    @property
    def is_dated(self) -> bool:
        """Whether it holds dates, durations or periods."""
        return self.column.dtype.kind in "mM" or isinstance(self.column.dtype, pd.PeriodDtype)

    @property
    def is_numeric(self) -> bool:
        return bool(pd.api.types.is_any_real_numeric_dtype(self.column))

    @cached_property
    def _factors(self) -> list[Any]:
        """The formulas' factors that read the column."""
        factors = (factor for coding in self.codings for factor in coding.factors.values())
        return [factor for factor in factors if self.column.name in factor.variables]

    @property
    def has_steps(self) -> bool:
        """Whether a term makes categories of it, as ``C(visit)`` and ``I(age > 50)`` do."""
        return any(factor.levels for factor in self._factors)

    @cached_property
    def is_factor(self) -> bool:
        """Whether it can be set only to values that the data have."""
        if not (self.is_numeric or self.is_dated):
            return True
        if self.is_dated and self._factors and all(factor.levels for factor in self._factors):
            return True
        return any(
            len(factor.variables) == 1 and len(factor.levels) == self.n_levels
            for factor in self._factors
            if factor.levels
        )

    @property
    def is_discrete(self) -> bool:
        """As in emmeans, a numeric column with two values is treated like a factor."""
        # A few rows mostly settle it, without counting the values of all.
        return self.is_factor or (self.column.iloc[:50].nunique() <= 2 and self.n_levels <= 2)

    @cached_property
    def reference(self) -> Any:
        """The value with which a treatment coding compares the others; None if there is none."""
        for coding in self.codings:
            for code, factor in coding.factors.items():
                if factor.variables != (self.column.name,) or factor.expression.across_rows:
                    continue
                # A term may rename the column's values, or merge them as C(age > 50) does.
                place = coding.reference(code)
                if place is not None and self.n_levels == len(factor.levels or ()):
                    values = self.column.dropna().drop_duplicates()
                    value = factor.expression.run(Table(values.to_frame())).value
                    found = values[(factor.codes(value) == place) & ~missing_in(value)]
                    return found.iloc[0] if len(found) == 1 else None
        return None

    def given(self, given: Any) -> list[Any]:
        """The values at which the user sets the column, checked and in the column's own type."""
        values, name = as_list(given), show(self.name)
        if not values or len(set(values)) < len(values):
            raise ValueError(f"Give {name} one or more values, each once.")
        if self.is_dated:
            values = self._as_dates(values)
        if self.is_factor:
            levels = self.levels
            for value in values:
                if value not in levels:
                    raise DataError(
                        f"{show(value)} is no level of {name}, which has "
                        f"{show_some(levels, 10)}.{did_you_mean(value, levels)}"
                    )
            return [levels[levels.index(value)] for value in values]  # 1 may stand for True
        values = [int(value) if isinstance(value, bool | np.bool_) else value for value in values]
        if not (self.is_dated or pd.api.types.is_any_real_numeric_dtype(pd.Index(values))):
            raise DataError(f"{name} is numeric, and was given {show_some(values)}.")
        return values

    def _as_dates(self, values: list[Any]) -> list[Any]:
        """Text such as "2020-03-01" will do."""
        if not pd.api.types.is_numeric_dtype(pd.Index(values)):
            with suppress(ValueError, TypeError):
                return list(pd.array(values, dtype=self.column.dtype))
        raise DataError(
            f"{show(self.name)} is of type {self.column.dtype}, and `at` gives it "
            f"{show_some(values)}."
        )

    def _average(self, values: Any) -> float:
        """Of values that stand for the column's, over the rows in which it is not missing."""
        known = self.column.notna().to_numpy()
        weights = None if self.frequencies is None else self.frequencies[known]
        return float(np.average(np.asarray(values[known], dtype=float), weights=weights))

    def mean(self) -> float:
        return self._average(self.column)

    def mean_date(self, row: pd.DataFrame) -> Any:
        """The mean of a dated column. For terms that count whole days or periods, a `Between`.

        `row` is a fitted row in which the column is known.
        """
        first = self.column.min()
        if isinstance(first, pd.Period):
            steps = self._average(self.column.array.asi8 - first.ordinal) / first.freq.n
            return Between([first + math.floor(steps) + k for k in (0, 1)], steps % 1)
        days = self._average((self.column - first) / _DAY)
        # Microseconds reach dates that nanoseconds do not.
        mean, *ends = (
            first + pd.Timedelta(np.timedelta64(round(count * 86_400e6), "us"))
            for count in (days, math.floor(days), math.floor(days) + 1)
        )
        probes = row.iloc[[0, 0, 0]].assign(**{self.name: [mean, *ends]})
        at_mean, before, after = self.codings[0].matrix(probes).T
        counts_days = ((at_mean == before) & (after != before)).any()
        return Between(ends, days % 1) if counts_days and days % 1 else mean

    def _quantiles(self, *fractions: float) -> list[Any]:
        known = self.column.notna().to_numpy()
        values = self.column[known]
        return list(values.iloc[quantiles(values, self.counts[known], fractions)])

    def typical(self) -> Any:
        """A factor's reference level, the lower of two values, the median date, or the mean."""
        if self.is_discrete:
            return self.levels[0] if self.reference is None else self.reference
        return self._quantiles(0.5)[0] if self.is_dated else self.mean()

    def groups(self) -> list[Any]:
        """The levels, or for a column of many numbers its quartiles."""
        if self.is_factor or self.n_levels <= _MOST_GROUPS:
            return self.levels
        return list(dict.fromkeys(self._quantiles(0.25, 0.5, 0.75)))

    def example(self) -> str:
        """Two values of the data as the user would type them, for a message."""
        ends = self._quantiles(0.25, 0.75)
        ends = ends if ends[0] != ends[1] else [self.levels[0], self.levels[-1]]
        return f"[{show_some(map(str, ends) if self.is_dated else ends)}]"

    def axis(self, given: Any = None) -> tuple[list[Any], bool]:
        """The values along an axis, and whether they are levels. Given numbers set its range."""
        if given is None:
            values = self.levels
            if self.is_discrete:
                return values, True
        elif len(values := self.given(given)) == 1 or self.is_factor:
            return values, True
        if self.is_dated:
            inside = self.column[self.column.between(min(values), max(values))]
            values = sorted({*values, *inside})
            places = np.linspace(0, len(values) - 1, min(len(values), POINTS)).round().astype(int)
            return [values[place] for place in places], False
        # A term such as I(lag == 1) has nothing to say between the values of the data.
        if self.has_steps and given is None and len(values) <= POINTS:
            return values, False
        return np.linspace(float(min(values)), float(max(values)), POINTS).tolist(), False

    def as_column(self, values: Any) -> pd.Series:
        """Some values as a column of new data. A factor keeps its type."""
        column = pd.Series(values)
        return column.astype(self.column.dtype) if self.is_factor else column


def combinations(
    values: Mapping[str, list[Any]], variables: Mapping[str, Variable], rows: slice = slice(None)
) -> pd.DataFrame:
    """Some `rows` of the grid of all combinations of the values. The last column varies fastest."""
    count = math.prod(map(len, values.values()))
    places, columns = np.arange(*rows.indices(count)), {}
    for name, own in values.items():
        count //= len(own)
        columns[name] = variables[name].as_column(own).array.take(places // count % len(own))
    return pd.DataFrame(columns, pd.RangeIndex(len(places)))


class PairSample(NamedTuple):
    """The two rows of some pairs, and how many pairs of the data each stands for.

    The first `n_fair` are all the pairs or a random sample of them, and so give averages.
    """

    first: IntArray
    second: IntArray
    frequencies: FloatArray
    n_fair: int


def sample_pairs(model: Model, variables: list[PairVariable]) -> PairSample:
    """All pairs if they are few. A row with a frequency above 1 is paired with itself too.

    Of many pairs, a random sample comes first. The nearest and the farthest pairs in each input of
    a helper follow, so that rare cells and the ends of a range are not missed.
    """
    layout, owners = model.clusters.layout, model.clusters.owners
    copies = np.ones(len(owners)) if model.frequencies is None else model.frequencies
    clusters, repeated = layout.clusters, np.flatnonzero(copies > 1)
    if clusters.pair_counts.sum() <= _SAMPLED_PAIRS:
        first, second = (np.r_[rows, repeated] for rows in layout.pairs())
        with_itself = copies[first] * (copies[first] - 1) / 2
        counts = np.where(first == second, with_itself, copies[first] * copies[second])
        return PairSample(first, second, counts, len(first))
    rng, rows, sizes = np.random.default_rng(0), layout.rows(), model.clusters.sizes
    counts = sizes * (sizes - 1.0) / 2
    chosen = rng.choice(clusters.n, _SAMPLED_PAIRS, p=counts / counts.sum())
    size, start = sizes[chosen], (sizes.cumsum() - sizes)[chosen]
    one = rng.integers(size)
    drawn = start + np.array([one, (one + rng.integers(1, size)) % size])  # among all the copies
    parts = [rows[np.searchsorted(copies[rows].cumsum(), drawn, "right")], [repeated, repeated]]
    followed = np.flatnonzero(np.diff(clusters.owners()) == 0)
    ends = np.array([clusters.starts, clusters.starts + clusters.sizes - 1])[:, clusters.sizes > 1]
    places = np.hstack([np.array([followed, followed + 1]), ends])
    for values in [values for variable in variables for values in variable.inputs] or [rows]:
        parts.append(np.lexsort((values, owners))[places])
    first, second = np.hstack(parts)
    return PairSample(first, second, np.ones(len(first)), _SAMPLED_PAIRS)
