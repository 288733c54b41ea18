"""Estimated marginal means (Searle, Speed and Milliken 1980), as in R's emmeans.

A marginal mean is ``g^-1(l' beta + offset)``, where g is the link and l is an average of rows of
the design over a reference grid of covariate values.
"""

import math
from collections.abc import Mapping, Sequence
from typing import Any, ClassVar, Literal, get_args

import numpy as np
import pandas as pd
from scipy.sparse import csr_array

from gee3._errors import (
    Caveat,
    DataError,
    NotApplicableError,
    check_choice,
    did_you_mean,
    show,
    show_some,
)
from gee3._fitted.bands import through_link, value_range
from gee3._fitted.fitted import Fitted
from gee3._fitted.model import Model
from gee3._fitted.pooled import Pooled, fits_with_rows, require_same
from gee3._fitted.wording import mean_name, ratio_name
from gee3._inference.freedom import chunks
from gee3._inference.intervals import check_alpha, confidence
from gee3._inference.multiplicity import Adjustment
from gee3._reporting.contrasts import FitMeans, LinkedMeans, Method, contrasts_of
from gee3._reporting.frames import (
    Estimand,
    EstimatesFrame,
    logged_response,
)
from gee3._reporting.grid import Between, Variable, combinations
from gee3._reporting.tied_columns import tie_caveats
from gee3._types import FloatArray, as_list

Weighting = Literal["equal", "proportional"]

# A numeric column with more values than this gets means only at values that the user gives.
_MOST_VALUES = 20
_MOST_GRID_ROWS = 2_000_000
# The means' rows of the design are held whole, and this many numbers take 400 MB.
_MOST_NUMBERS = 50_000_000


class MarginalMeans(EstimatesFrame):
    """A data frame of marginal means, with a row for each combination of levels.

    ``estimate``, ``std_error``, ``conf_low`` and ``conf_high`` are on the response's scale.
    ``linear``, ``linear_std_error``, ``linear_low`` and ``linear_high`` are on the link's.
    `note` says where the other columns were set.
    """

    _metadata: ClassVar[list[str]] = ["note", "_estimand", "_means"]
    _means: LinkedMeans

    def contrasts(
        self,
        method: Method = "pairwise",
        *,
        by: str | Sequence[str] | None = None,
        adjust: Adjustment | None = None,
        which: Literal["linear", "mean"] = "linear",
        exponentiate: bool = False,
        alpha: float | None = None,
        interaction: bool = False,
    ) -> EstimatesFrame:
        """Compare the means.

        Parameters
        ----------
        method : {"pairwise", "reference", "consecutive"} or dict
            Each mean less every one after it; each less the one at the formula's reference level;
            or each less the one before it. A dict maps names to lists with a coefficient
            for each mean.
        by : str or list of str, optional
            Compare within each level of these factors. Each level is a family of its own.
        adjust : {"tukey", "sidak", "bonferroni", "holm", "fdr", "none"}, optional
            Adjusts p-values and intervals. The default is Tukey's for all pairs, and Sidak's
            otherwise. "fdr" controls the false discovery rate, by Benjamini and Hochberg's method.
            It and Holm's method have no intervals of their own, and take Bonferroni's.
        which : {"linear", "mean"}
            Take differences on the link's scale, or on the response's by the delta method.
        exponentiate : bool
            Turn differences on the link's scale into odds, risk or rate ratios, or for a
            response such as ``np.log10(y)`` into ratios of geometric means. ``std_error`` and
            ``statistic`` are those of the ratio's natural logarithm.
        alpha : float, optional
            By default, that of the means.
        interaction : bool
            Apply `method` to each factor in turn, which gives differences of differences, or
            ratios of ratios. Their default adjustment is Sidak's.

        Returns
        -------
        DataFrame
            ``estimate``, ``std_error``, ``df``, ``statistic``, ``pvalue``, ``conf_low`` and
            ``conf_high``, indexed by the levels of `by` and the contrast. ``gee3.table`` takes it,
            and its ``plot()`` draws it.
        """
        estimand = self._estimand if alpha is None else self._estimand._replace(alpha=alpha)
        return contrasts_of(
            self._means, estimand, method, as_list(by), adjust, which, exponentiate, interaction
        )


def _variables(model: Model) -> dict[str, Variable]:
    """The columns that the mean's formula reads, if it can be evaluated on a grid."""
    frame, coding = model.frame, model.specification.codings.get("mean")
    if frame is None or coding is None:
        raise NotApplicableError(
            "Marginal means need the formula of a linear predictor, which says what the factors "
            "are. Build the model with gee3.gee, or use average_predictions."
        )
    coding.refuse_across_rows("the grid of marginal means")
    names = (name for factor in coding.factors.values() for name in factor.variables)
    return {name: Variable.of(model, frame[name], [coding]) for name in dict.fromkeys(names)}


class ReferenceGrid:
    """The values at which each column of the mean's formula is set.

    Factors take all their levels and other columns their mean, unless `at` says otherwise.

    shown : the columns that get a mean for each value. The means average over the others.
    categorical : the columns that take only values of the data.
    between : for a date whose mean lies between its two values, the weight of the second.
    """

    def __init__(self, model: Model, shown: list[str], at: Mapping[str, Any]) -> None:
        self.variables = _variables(model)
        self.coding, self.shown = model.specification.codings["mean"], shown
        for name in [*shown, *at]:
            if name not in self.variables:
                raise DataError(
                    f"{show(name)} is not among the columns of the mean's formula "
                    f"({show_some(self.variables, 12)}).{did_you_mean(name, self.variables)}"
                )
        if not shown or len(set(shown)) < len(shown):
            raise ValueError("factors must name one or more columns, each once.")
        self.frame = pd.DataFrame({name: each.column for name, each in self.variables.items()})
        # `at` may set a numeric column of two values to a proportion between them.
        self.categorical = {
            name
            for name, variable in self.variables.items()
            if (variable.is_factor if name in at else variable.is_discrete)
        }
        self.between: dict[str, float] = {}
        self.caveats: list[Caveat] = []
        self.values = {
            name: variable.given(at[name]) if name in at else self._default_values(variable)
            for name, variable in self.variables.items()
        }
        self.n_means = self._size(shown)
        if self.n_means * len(self.coding.names) > _MOST_NUMBERS:
            raise DataError(
                f"{self.n_means:,} means of {len(self.coding.names):,} coefficients are too many: "
                f"their product is limited to {_MOST_NUMBERS:,}. Name fewer factors, or choose "
                "some levels with `at`."
            )

    def _default_values(self, variable: Variable) -> list[Any]:
        name, column = variable.name, variable.column
        if name in self.shown:
            if name not in self.categorical and variable.n_levels > _MOST_VALUES:
                raise DataError(
                    f"{show(name)} is numeric, with {variable.n_levels} values. Say where to "
                    f"take the means, as in at={{{show(name)}: {variable.example()}}}."
                )
            return variable.levels
        if name in self.categorical:
            if column.hasnans:
                count = int(variable.counts[column.isna()].sum())
                message = (
                    f"{show(name)} is missing in {count} fitted rows, which the formula fills. The "
                    "means average only over the values that it has. To count those rows too, "
                    "fill the column in the data."
                )
                self.caveats.append(Caveat(message))
            return variable.levels
        if not variable.is_dated:
            return [variable.mean()]
        mean = variable.mean_date(self.frame.loc[[column.first_valid_index()]])
        if isinstance(mean, Between):
            self.between[name] = mean.fraction
            return mean.ends
        return [mean]

    def _size(self, names: list[str]) -> int:
        """The number of combinations of these columns' values."""
        size = math.prod(len(self.values[name]) for name in names)
        if size > _MOST_GRID_ROWS:
            raise DataError(
                f"The grid over {show_some(names)} has {size:,} combinations, and the limit is "
                f"{_MOST_GRID_ROWS:,}. Name fewer factors, or choose some levels with `at`."
            )
        return size

    def index(self) -> pd.Index:
        levels = [pd.Index(self.values[name], name=name) for name in self.shown]
        return levels[0] if len(levels) == 1 else pd.MultiIndex.from_product(levels)

    def _counts(self, names: list[str]) -> pd.Series:
        """How many fitted rows have each combination of these columns' values."""
        frame = self.frame
        for name in self.categorical.difference(self.shown):
            frame = frame[frame[name].isin(self.values[name])]
        if frame.empty:
            raise DataError("No row has the levels in `at`, so weights='proportional' has none.")
        counts = pd.Series(self.variables[names[0]].counts[frame.index], frame.index)
        return counts.groupby([frame[name] for name in names], observed=True).sum()

    def _weights(self, averaged: list[str], weighting: Weighting) -> FloatArray:
        """The weight of each combination of the averaged columns. They add up to 1."""
        grid = combinations({name: self.values[name] for name in averaged}, self.variables)
        weights = np.ones(len(grid))
        counted = [name for name in averaged if name in self.categorical]
        if weighting == "proportional" and counted:
            wanted = grid.set_index(counted).index
            weights = self._counts(counted).reindex(wanted, fill_value=0).to_numpy(dtype=float)
        for name in self.between.keys() & averaged:
            is_second, fraction = grid[name] == self.values[name][1], self.between[name]
            weights = weights * np.where(is_second, fraction, 1 - fraction)
        return weights / weights.sum()

    def _averaged_columns(
        self, averaged: list[str], columns: list[int], weighting: Weighting
    ) -> FloatArray:
        """(means, columns): some columns of the design, averaged over the variables they read."""
        size, weights = self._size(self.shown + averaged), self._weights(averaged, weighting)
        values = {name: self.values[name] for name in self.shown + averaged}
        values |= {name: own[:1] for name, own in self.values.items() if name not in values}
        found = np.zeros((self.n_means, len(columns)))
        for rows in chunks(size, max(len(self.coding.names) // 8, 1)):
            design = self.coding.matrix(combinations(values, self.variables, rows))[columns]
            mean, place = np.divmod(np.arange(rows.start, rows.stop), len(weights))
            averaging = csr_array((weights[place], (mean - mean[0], np.arange(len(mean)))))
            found[mean[0] : mean[-1] + 1] += averaging @ design.T
        return found

    def design(self, weighting: Weighting) -> FloatArray:
        """(means, coefficients): the row l of each mean.

        Each term is averaged over its own variables only, so the whole grid is never built.
        """
        columns: dict[tuple[str, ...], list[int]] = {}
        for term in self.coding.terms:
            read = {name for code in term.factors for name in self.coding.factors[code].variables}
            varied = (name for name, own in self.values.items() if name in read and len(own) > 1)
            averaged = tuple(name for name in varied if name not in self.shown)
            columns.setdefault(averaged, []).extend(term.places)
        design = np.empty((self.n_means, len(self.coding.names)))
        for averaged, own in columns.items():
            design[:, own] = self._averaged_columns(list(averaged), own, weighting)
        if not np.isfinite(design).all():
            raise DataError(
                f"The formula has no finite value on the grid ({_settings([self])}). Give other "
                "values in `at`."
            )
        return design


def _settings(grids: Sequence[ReferenceGrid]) -> str:
    """What became of the columns that are not shown. A number is averaged over imputations."""
    first, averaged, held = grids[0], [], []
    for name, values in first.values.items():
        if name in first.shown:
            continue
        if name in first.between:
            held.append(f"{name} = its mean")
        elif len(values) > 1:
            averaged.append(name)
        elif isinstance(values[0], float):
            held.append(f"{name} = {np.mean([grid.values[name][0] for grid in grids]):.5g}")
        else:
            held.append(f"{name} = {values[0]}")
    parts = [("averaged over", averaged), ("at", held)]
    return "; ".join(f"{words} {', '.join(names)}" for words, names in parts if names)


def _offset(model: Model, offset: float | None) -> float:
    if offset is None:
        own = getattr(model.design.mean, "offset", None)
        return 0.0 if own is None else float(np.average(own, weights=model.frequencies))
    if isinstance(offset, str) or np.ndim(offset) or not np.isfinite(offset):
        raise ValueError(f"offset must be one finite number, not {show(offset)}.")
    return float(offset)


def marginal_means(
    fitted: Fitted,
    factors: str | Sequence[str],
    at: Mapping[str, Any] | None,
    weights: Weighting,
    offset: float | None,
    alpha: float,
) -> MarginalMeans:
    check_choice("weights", weights, get_args(Weighting))
    check_alpha(alpha)
    shown, at = as_list(factors), {} if at is None else at
    if not isinstance(at, Mapping):
        raise TypeError(f"at must be a dict such as {{'age': [20, 40]}}, not {show(at)}.")
    fitted.model.require("marginal_means")
    models = [fit.model for fit in fits_with_rows(fitted)]
    offsets = [_offset(model, offset) for model in models]
    grids = [ReferenceGrid(model, shown, at) for model in models]
    require_same(
        [grid.index() for grid in grids], f"values of {show_some(shown)}", "Set them with `at`."
    )
    each_fit = []
    for fit, grid, own_offset in zip(fitted.fits, grids, offsets, strict=True):
        estimates, design = fit.estimates("mean"), grid.design(weights)
        each_fit.append(FitMeans(design @ estimates.params + own_offset, design, estimates))
    found = fitted.pool([own.estimates.each(own.design, value=own.linear) for own in each_fit])

    grid, index, link = grids[0], grids[0].index(), fitted.model.response.link
    least, most = value_range(fitted.specification, "mean")
    band = through_link(found, link, (least, most))
    if not (inside := (band.value >= least) & (band.value <= most)).all():
        raise DataError(
            f"The mean at {show_some(index[~inside])} lies outside the family's range. Give "
            "values in `at` that are nearer to the data."
        )
    (low, high), (linear_low, linear_high) = band.limits(alpha), found.limits(alpha)
    columns = {
        "estimate": band.value,
        "std_error": band.se,
        "conf_low": low,
        "conf_high": high,
        "linear": found.estimate,
        "linear_std_error": found.se,
        "linear_low": linear_low,
        "linear_high": linear_high,
        "df": found.df,
    }
    chosen = list(dict.fromkeys([*shown, *at]))
    caveats = [*grid.caveats, *tie_caveats(models[0], chosen, also_set=chosen)]
    held = f"offset {np.mean(offsets):.5g}" if any(offsets) else ""
    pooling = "pooled on the link scale" * (len(models) > 1)
    note = "; ".join(filter(None, [confidence(alpha), _settings(grids), held, pooling])) + "."
    estimand = Estimand.of(fitted, "Marginal means", mean_name(models[0]), alpha).with_caveats(
        caveats
    )
    means = MarginalMeans._described(pd.DataFrame(columns, index), note, estimand)
    references = {name: grid.variables[name].reference for name in shown}
    logged = logged_response(fitted)
    means._means = LinkedMeans(
        index.to_frame(index=False),
        tuple(each_fit),
        link,
        "ratio of geometric means" if logged else ratio_name(fitted, "mean"),
        {name: level for name, level in references.items() if level is not None},
        fitted.df_complete if isinstance(fitted, Pooled) else None,
        float(logged[1]) if logged else 1.0,
    )
    return means
