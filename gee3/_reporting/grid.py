"""The reference grid: the rows of the mean's design that marginal means average."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, Literal

import numpy as np
import pandas as pd

from gee3._data.columns import as_fitted
from gee3._data.table import Table
from gee3._errors import DataError, NotApplicableError, Note, did_you_mean, show, show_some
from gee3._fitted.model import Model
from gee3._formula.coding import Coding
from gee3._formula.gaps import gaps_of
from gee3._reporting.dates import Between, given_dates, is_dated, mean_date
from gee3._types import FloatArray, as_list

Weighting = Literal["equal", "proportional"]

# A numeric column with more values than this is shown only at values that the user gives.
_MOST_VALUES = 20


def levels_of(column: pd.Series) -> list[Any]:
    return list(pd.factorize(column, sort=True)[1])


def _combinations(values: Mapping[str, list[Any]]) -> pd.DataFrame:
    """All of them; the last column changes fastest."""
    shape = [len(levels) for levels in values.values()]
    codes = np.indices(shape).reshape(len(shape), -1)
    columns = zip(values.items(), codes, strict=True)
    return pd.DataFrame({name: pd.Index(levels).take(k) for (name, levels), k in columns})


@dataclass(frozen=True)
class ReferenceGrid:
    """The values at which each of the formula's columns is set.

    shown : the columns that get a mean for each value.
    categorical : those that take only values of the data.
    between : for a column whose mean lies between its two values, the share of the second.
    """

    model: Model
    frame: pd.DataFrame
    values: dict[str, list[Any]]
    shown: list[str]
    categorical: set[str]
    between: dict[str, float]

    def index(self) -> pd.Index:
        cells = _combinations({name: self.values[name] for name in self.shown})
        return cells.set_index(self.shown).index

    def _counts(self, names: list[str]) -> pd.DataFrame:
        """How often each combination of these averaged columns occurs in the grid's rows."""
        frame = self.frame
        for name in self.categorical.difference(self.shown):
            frame = frame[frame[name].isin(self.values[name])]
        if frame.empty:
            raise DataError("No row has the levels in `at`, so weights='proportional' has none.")
        return frame.groupby(names, observed=True).size()

    def _term_columns(self, variables: set[str], weights: Weighting) -> FloatArray:
        """(means, p): right for the terms that use only these variables."""
        averaged = [name for name in self.values if name in variables and name not in self.shown]
        values = {name: self.values[name] for name in self.shown + averaged}
        values |= {name: levels[:1] for name, levels in self.values.items() if name not in values}
        cells = _combinations(values)
        shares: FloatArray = np.ones(len(cells))
        counted = [name for name in averaged if name in self.categorical]
        if weights == "proportional" and counted:
            found = self._counts(counted).reindex(cells.set_index(counted).index, fill_value=0)
            shares = found.to_numpy(dtype=float)
        for name in self.between.keys() & averaged:
            share = self.between[name]
            shares = shares * np.where(cells[name] == self.values[name][1], share, 1 - share)
        for name in self.categorical:
            cells[name] = cells[name].astype(self.frame[name].dtype)
        design = self.model.outline.codings["mean"].matrix(cells)
        shares = shares.reshape(len(self.index()), -1)
        return (design.reshape(-1, *shares.shape) * shares).sum(axis=2).T / shares.sum(1)[:, None]

    def design(self, weights: Weighting) -> FloatArray:
        """(means, p). Each term is averaged over its own columns, so many factors cost little."""
        factors, blocks = self.model.outline.codings["mean"].factors, []
        for term in self.model.outline.terms["mean"]:
            variables = {name for code in term.factors for name in factors[code].variables}
            blocks.append(self._term_columns(variables, weights)[:, term.columns])
        design = np.hstack(blocks)
        if not np.isfinite(design).all():
            raise DataError(
                f"The formula has no finite value on the grid ({self.describe()}). Give other "
                "values in `at`."
            )
        return design

    def describe(self) -> str:
        """What became of the columns that are not shown."""
        rest = {name: values for name, values in self.values.items() if name not in self.shown}
        rest |= {name: ["its mean"] for name in self.between}
        averaged = [name for name, values in rest.items() if len(values) > 1]
        held = [
            f"{name} = {values[0]:.5g}" if isinstance(values[0], float) else f"{name} = {values[0]}"
            for name, values in rest.items()
            if len(values) == 1
        ]
        parts = [("averaged over", averaged), ("at", held)]
        return "; ".join(f"{words} {', '.join(names)}" for words, names in parts if names)


def has_levels(coding: Coding, column: pd.Series) -> bool:
    """Whether the formula gives each of the column's values a level."""
    factors = coding.factors.values()
    is_number = pd.api.types.is_any_real_numeric_dtype(column) or (
        is_dated(column)
        and any(factor.levels is None for factor in factors if column.name in factor.variables)
    )
    return not is_number or any(
        list(factor.variables) == [column.name] and len(factor.levels or ()) == column.nunique()
        for factor in factors
    )


def given_values(name: str, given: Any, column: pd.Series, categorical: bool) -> list[Any]:
    """The values at which the user sets a column, checked."""
    values = as_list(given)
    if not values or len(set(values)) < len(values):
        raise ValueError(f"Give {show(name)} one or more values, each once.")
    if is_dated(column):
        values = given_dates(name, values, column)
    if categorical:
        levels = levels_of(column)
        for value in values:
            if value not in levels:
                raise DataError(
                    f"{show(value)} is no level of {show(name)}, which has "
                    f"{show_some(levels, 10)}.{did_you_mean(value, levels)}"
                )
        return [levels[levels.index(value)] for value in values]  # 1 may stand for True
    values = [int(value) if isinstance(value, bool | np.bool_) else value for value in values]
    if not (is_dated(column) or pd.api.types.is_any_real_numeric_dtype(pd.Index(values))):
        raise DataError(f"{show(name)} is numeric, and was given {show_some(values)}.")
    return values


def _formula_frame(model: Model) -> pd.DataFrame:
    """The rows used, for a model whose formula can be evaluated on a grid."""
    frame = model.frame
    if frame is None or "mean" not in model.outline.codings:
        raise NotApplicableError(
            "Marginal means need the formula of a linear predictor, which says what the factors "
            "are. Build the model with gee3.gee, or use predict and t_test."
        )
    model.outline.codings["mean"].refuse_across_rows("the grid of marginal means")
    return frame


def reference_grid(model: Model, shown: list[str], at: Mapping[str, Any]) -> ReferenceGrid:
    """Factors take all their levels and other columns their mean, unless `at` says otherwise."""
    if not isinstance(at, Mapping):
        raise TypeError(f"at must be a dict such as {{'age': [20, 40]}}, not {show(at)}.")
    frame = _formula_frame(model)
    factors = model.outline.codings["mean"].factors.values()
    variables = list(dict.fromkeys(name for factor in factors for name in factor.variables))
    for name in [*shown, *at]:
        if name not in variables:
            raise DataError(
                f"{show(name)} is not among the columns of the mean's formula "
                f"({show_some(variables, 12)}).{did_you_mean(name, variables)}"
            )
    if not shown or len(set(shown)) < len(shown):
        raise ValueError("factors must name one or more columns, each once.")
    frame = pd.DataFrame(
        {name: as_fitted(frame[name]).reset_index(drop=True) for name in variables}
    )
    values, categorical, between = {}, set(), {}
    for name in variables:
        column = frame[name]
        # As in emmeans, a numeric column of two values is a factor too. `at` may give it a share.
        if has_levels(model.outline.codings["mean"], column) or (
            name not in at and column.nunique() <= 2
        ):
            categorical.add(name)
        if name in at:
            values[name] = given_values(name, at[name], column, name in categorical)
        elif name in categorical or name in shown:
            values[name] = levels_of(column)
            if name not in shown and column.hasnans:
                Note(
                    f"{show(name)} is missing in {column.isna().sum()} fitted rows, which the "
                    "formula fills. The means average only over the values that it has. To count "
                    "those rows too, fill the column in the data."
                ).warn()
            if name not in categorical and len(values[name]) > _MOST_VALUES:
                raise DataError(
                    f"{show(name)} is numeric, with {len(values[name])} values. Say where to take "
                    f"the means: at={{{show(name)}: [...]}}."
                )
        elif not is_dated(column):
            values[name] = [float(column.mean())]
        elif isinstance(mean := mean_date(model.outline.codings["mean"], frame, name), Between):
            values[name], between[name] = mean
        else:
            values[name] = [mean]
    return ReferenceGrid(model, frame, values, shown, categorical, between)


def reference_level(coding: Coding, column: pd.Series) -> Any:
    """The value of a column that its treatment coding compares the others with; else None."""
    for code, factor in coding.factors.items():
        place, expression = coding.reference(code), factor.expression
        if place is None or factor.variables != (column.name,) or expression.across_rows:
            continue
        # A term may rename the column's values, or merge them as C(age > 50) does.
        values = column.dropna().drop_duplicates()
        if len(values) == len(factor.levels or ()):
            value = expression.run(Table(values.to_frame())).value
            found = values[(factor.codes(value) == place) & ~gaps_of(value)]
            return found.iloc[0] if len(found) == 1 else None
    return None
