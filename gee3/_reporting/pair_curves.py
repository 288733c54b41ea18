"""The fitted correlation, or odds ratio, over one variable of the pairs."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from gee3._design.pairs.new_pairs import described_pairs, lag_name
from gee3._engine.structures.cells import Cells, CorrelationFunction
from gee3._errors import DataError, show
from gee3._fitted.bands import Band, checked, pair_band
from gee3._fitted.fitted import Fitted
from gee3._fitted.pair_variables import (
    PairVariable,
    kind_name,
    own_variables,
    sample_pairs,
    time_name,
)
from gee3._reporting.curve_grid import POINTS, Panel, Setting, Trace, Variable, frame_of, note_held
from gee3._reporting.grid import levels_of
from gee3.cov_struct import Autoregressive, Nested, Stationary

# A curve over lags ends where its band has come this near to independence for good.
_NEGLIGIBLE = 0.002
_LAGS_ALWAYS_SHOWN = 20


def _panel(fitted: Fitted, x_label: str, *parts: Any) -> Panel:
    title = fitted.outline.word("corr").capitalize()
    panel = Panel(title, x_label, f"{title} of two rows", *parts)
    return panel._replace(unrelated=float(fitted.outline.odds_ratios))


def visits_panel(fitted: Fitted) -> Panel:
    """Under a structure that has a coefficient for each pair of visits."""
    levels = [name.removeprefix("pair[")[:-1] for name in fitted.outline.names["corr"]]
    band = pair_band(
        fitted, CorrelationFunction(fitted.outline.plan.link), Cells.indicators(len(levels))
    )
    label = f"{time_name(fitted.model)} of the pair"
    return _panel(fitted, label, levels, [Trace(None, levels, band)], {})


class PairCurves:
    """Curves run over the pairs that occur, since many values of two helpers exclude each other."""

    def __init__(self, fitted: Fitted, own: list[PairVariable], others: list[PairVariable]) -> None:
        """`others` are variables for an axis, on which the model does not depend."""
        self.fitted, self.plan, self.own = fitted, fitted.outline.plan, own
        self.lag = lag_name(self.plan, fitted.outline.given.get("time"))
        self.codings = [self.plan.coding] if self.plan.coding else []
        for coding in self.codings:
            coding.refuse_across_rows("the grid of a curve")
        first, second, fair = sample_pairs(fitted.model, own + others)
        self.variables = {
            each.name: Variable(each.column(first, second), self.codings) for each in own + others
        }
        self.sample = pd.DataFrame({name: each.column for name, each in self.variables.items()})
        self.is_fair = np.arange(len(first)) < fair

    def _set_by(self, variable: PairVariable, setting: Setting) -> Any:
        """Its value in the setting, or for two rows that both have the setting's; else None."""
        if variable.name in setting:
            return setting[variable.name]
        helper = variable.helper
        if helper is None or len(variable.reads) != 1 or variable.reads[0] not in setting:
            return None
        value, is_bare = setting[variable.reads[0]], self.plan.inputs[helper.arguments[0]].is_bare
        if not is_bare or helper.name in ("lag", "distance", "same"):
            return None
        if helper.name != "pair":
            return value
        levels = self.plan.levels[helper.arguments[0]].levels or ()
        level = levels[levels.index(value)] if value in levels else value
        return f"{level}, {level}"

    def _multiplies(self, one: str, other: str) -> bool:
        return any(
            {one, other}
            <= {name for code in term.factors for name in coding.factors[code].variables}
            for coding in self.codings
            for term in coding.terms
        )

    def _kinds_held(
        self, x: PairVariable, axis: list[str], setting: Setting
    ) -> tuple[dict[str, Any], pd.DataFrame]:
        """The values that the setting gives, those of discrete helpers, and the pairs of these."""
        rest = [each for each in self.own if each.name not in axis]
        values = {each.name: self._set_by(each, setting) for each in rest}
        values, pairs = {name: v for name, v in values.items() if v is not None}, self.sample
        kinds = [each for each in rest if each.helper and self.variables[each.name].is_discrete]
        for each in sorted(kinds, key=lambda each: each.name not in values):
            column = pairs[each.name]
            if each.name not in values and len(pairs):
                # In same(child):lag(t), the lag matters only for pairs of one child.
                opens = each.is_yes_or_no and self._multiplies(each.name, x.name)
                values[each.name] = column.max() if opens else column.mode().iloc[0]
            pairs = pairs[column == values.get(each.name)]
        return values, pairs

    def _typical(self, variable: PairVariable, pairs: pd.DataFrame) -> Any:
        """For a helper, the value that is nearest to its mean among these pairs."""
        whole = self.variables[variable.name]
        if whole.is_discrete:
            return whole.typical()
        if variable.name == self.lag:
            return pairs[variable.name].min()
        mean, own = float(whole.column[self.is_fair].mean()), pairs[variable.name]
        return float(np.clip(mean, own.min(), own.max())) if variable.helper else mean

    def _lags(self, lags: pd.Series, given: Any) -> list[Any]:
        structure = self.plan.structure
        ends = lags if given is None else self.variables[str(lags.name)].given(given)
        low, high = np.min(ends), np.max(ends)
        if isinstance(structure, Stationary) and structure.max_lag is None:
            assert self.plan.grid
            return [lag for lag in self.plan.grid.lags if given is None or low <= lag <= high]
        if low <= 0:
            raise DataError(f"{show(lags.name)} must be above 0, and was given {show(low)}.")
        values = np.r_[np.linspace(low, high, POINTS), np.geomspace(low, high, POINTS)]
        is_smooth = isinstance(structure, Autoregressive) and structure.order == 1
        is_whole = not is_smooth or (lags == lags.round()).all()
        return np.unique(values.round().clip(1) if is_whole else values).tolist()

    def _band(self, values: Mapping[str, Any], size: int) -> Band:
        pairs = described_pairs(self.plan, frame_of(values, size, self.variables), self.lag)
        band = pair_band(self.fitted, pairs.function, pairs.cells).take(pairs.cell)
        return checked(band, self.fitted.outline, "corr")

    def _trace(
        self, x: PairVariable, axis: list[PairVariable], setting: Setting, given: Any,
        held: dict[str, list[Any]],
    ) -> tuple[list[Any], Band] | None:  # fmt: skip
        """None if there is no such pair."""
        names = [each.name for each in axis]
        values, pairs = self._kinds_held(x, names, setting)
        if x.is_yes_or_no and given is not None:
            pairs = pairs[pairs[x.name].isin(self.variables[x.name].given(given))]
        if pairs.empty:
            return None
        if x.is_yes_or_no:
            found = pairs.groupby(names[::-1])
            parts = [part for _, part in found]
            shown = {name: [part[name].iloc[0] for part in parts] for name in names}
            answers = zip(*shown.values(), strict=True)
            points: list[Any] = [kind_name(self.fitted.model, axis, each) for each in answers]
        else:
            whole, parts = self.variables[x.name], [pairs]
            if x.name == self.lag:
                points = self._lags(pairs[x.name], given)
            elif whole.is_discrete and given is None:
                points = [
                    level for level in self._levels(x) if level in set(pairs[x.name].unique())
                ]
            else:
                own = Variable(pairs[x.name], self.codings)
                points = (own if given is None else whole).axis(given)[0]
            shown = {x.name: points}
        for each in self.own:
            if each.name not in names and each.name not in values:
                typical = [self._typical(each, part) for part in parts]
                values[each.name] = typical if x.is_yes_or_no else typical[0]
        for name, value in values.items():
            for one in value if isinstance(value, list) else [value]:
                note_held(held, name, one)
        band = self._band(values | shown, len(points))
        if x.name == self.lag and given is None:
            points, band = self._without_tail(points, band)
        return points, band

    def _levels(self, x: PairVariable) -> list[Any]:
        present = levels_of(self.sample[x.name])
        return present if x.levels is None else [v for v in x.levels if v in set(present)]

    def _without_tail(self, lags: list[Any], band: Band) -> tuple[list[Any], Band]:
        unrelated = float(self.fitted.outline.odds_ratios)
        matters = ~(np.abs(band.limits(0.05) - unrelated) < _NEGLIGIBLE).all(axis=0)
        count = min(max(np.flatnonzero(matters).max(initial=0) + 2, _LAGS_ALWAYS_SHOWN), len(lags))
        return lags[:count], band.take(np.arange(count))

    def panel(self, x: PairVariable, groups: list[Setting], at: Setting, given: Any) -> Panel:
        """`given` are the user's values of `x`. Helpers of yes or no share an axis."""
        axis, setting = [x], {**at, **groups[0]}
        if x.is_yes_or_no and x in self.own:
            free = (each for each in self.own if self._set_by(each, setting) is None or each is x)
            axis = [each for each in free if each.is_yes_or_no]
        differs = any(self._set_by(each, groups[0]) is not None for each in self.own)
        held: dict[str, list[Any]] = {}
        traces = [
            Trace(k if differs else None, *trace)
            for k, group in enumerate(groups if differs else groups[:1])
            if (trace := self._trace(x, axis, {**at, **group}, given, held))
        ]
        if not traces:
            raise DataError("No pair of rows has the values in `at` together.")
        for each in self.own:
            if self._set_by(each, groups[0]) is not None:
                held.pop(each.name, None)
        levels = list(dict.fromkeys(value for trace in traces for value in trace.x))
        whole = self.variables[x.name]
        is_discrete = whole.is_discrete if given is None else whole.is_factor or len(levels) == 1
        if is_discrete and not x.is_yes_or_no and given is None:
            levels = [level for level in self._levels(x) if level in levels] or levels
        is_discrete |= x.is_yes_or_no
        return _panel(self.fitted, x.label, levels if is_discrete else None, traces, held)


def kinds_of_pair(fitted: Fitted) -> Trace | None:
    """Each kind of pair that occurs, if the model has its rows and asks only yes or no."""
    if not fitted.model.rows or "corr" not in fitted.fit.free:
        return None
    plan = fitted.outline.plan
    if not isinstance(plan.structure, Nested) and (plan.coding is None or not plan.helpers):
        return None
    own = own_variables(fitted.model)
    looks_across = plan.coding and any(each.across_rows for each in plan.coding.expressions)
    if looks_across or not all(each.is_yes_or_no for each in own):
        return None
    return PairCurves(fitted, own, []).panel(own[0], [{}], {}, None).traces[0]
