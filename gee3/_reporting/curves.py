"""Fitted curves of the mean, the scale and the correlation: the numbers of ``plot_predictions``."""

from collections.abc import Mapping
from functools import cached_property
from typing import Any, NamedTuple, cast

import numpy as np
import pandas as pd

from gee3._design.pairs.new_pairs import described_pairs, lag_name
from gee3._design.regressions import add_offsets
from gee3._engine.responses.response import variance_power
from gee3._engine.structures.cells import Cells, CorrelationFunction
from gee3._errors import DataError, NotApplicableError, check_choice, did_you_mean, show, show_some
from gee3._fitted.bands import Band, checked, pair_band
from gee3._fitted.fitted import Fitted
from gee3._fitted.new_rows import NewRows, frame_predictor
from gee3._fitted.pair_variables import (
    PairVariable,
    cell_name,
    helper_variable,
    lag_variable,
    named_helper,
    own_variables,
    time_name,
)
from gee3._fitted.pooled import fits_with_rows
from gee3._fitted.wording import mean_name, response_name
from gee3._formula.coding import Coding
from gee3._reporting.grid import POINTS, Variable, combinations, sample_pairs
from gee3._reporting.predictions import category_bands, row_band
from gee3._reporting.tied_columns import tie_caveats
from gee3._types import EQUATIONS, Equation, as_list
from gee3.cov_struct import Autoregressive, Nested, Stationary

_OFFSETS = {"mean": ("offset", "exposure"), "scale": ("scale_offset",)}
# A curve over lags ends where its band comes this near to independence and stays there.
_NEGLIGIBLE = 0.002
_LAGS_ALWAYS_SHOWN = 20

# For some columns, the one value at which a curve has them.
Setting = Mapping[str, Any]


class Trace(NamedTuple):
    """One curve. `group` is its place among those of `by`, or None if it holds for all."""

    group: int | None
    x: list[Any]
    band: Band


class Panel(NamedTuple):
    """The curves of one quantity over one axis.

    levels : those of a discrete axis, on which the curves are drawn as points; else None.
    held : the values at which each other column was set.
    unrelated : for pairs, the value of two independent rows: 0, or 1 for odds ratios.
    """

    title: str
    x_label: str
    y_label: str
    levels: list[Any] | None
    traces: list[Trace]
    held: dict[str, list[Any]]
    unrelated: float | None = None


def warn_of_held(held: dict[str, list[Any]], name: str, value: Any) -> None:
    """Adds a value to those at which a column was held."""
    if value not in held.setdefault(name, []):
        held[name].append(value)


def _pair_panel(fitted: Fitted, x_label: str, *parts: Any) -> Panel:
    title = fitted.specification.word("corr").capitalize()
    panel = Panel(title, x_label, f"{title} of two rows", *parts)
    return panel._replace(unrelated=float(fitted.specification.odds_ratios))


def _visits_panel(fitted: Fitted) -> Panel:
    """Under a structure that has a coefficient for each pair of visits."""
    levels = [name.removeprefix("pair[")[:-1] for name in fitted.specification.names["corr"]]
    band = pair_band(
        fitted, CorrelationFunction(fitted.specification.plan.link), Cells.indicators(len(levels))
    )
    label = f"{time_name(fitted.fits[0].model)} of the pair"
    return _pair_panel(fitted, label, levels, [Trace(None, levels, band)], {})


class _PairCurves:
    """The correlation, or the odds ratio, over one variable of the pairs.

    Curves run over the pairs that occur, since many values of two helpers exclude each other.
    `sample` has the variables of some pairs; those that are `is_fair` are a random sample of all.
    """

    def __init__(self, fitted: Fitted, own: list[PairVariable], others: list[PairVariable]) -> None:
        """The model reads the variables `own`. `others` serve only as an axis."""
        self.fitted, self.plan, self.own = fitted, fitted.specification.plan, own
        self.lag = lag_name(self.plan, fitted.specification.given.get("time"))
        self.codings = [self.plan.coding] if self.plan.coding else []
        for coding in self.codings:
            coding.refuse_across_rows("the grid of a curve")
        first, second, self.frequencies, n_fair = sample_pairs(fitted.fits[0].model, own + others)
        self.variables = {
            each.name: Variable(each.column(first, second), self.codings, self.frequencies)
            for each in own + others
        }
        self.sample = pd.DataFrame({name: each.column for name, each in self.variables.items()})
        self.is_fair = np.arange(len(first)) < n_fair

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
        """Whether some term reads both variables."""
        return any(
            {one, other}
            <= {name for code in term.factors for name in coding.factors[code].variables}
            for coding in self.codings
            for term in coding.terms
        )

    def _discrete_held(
        self, x: PairVariable, axis: list[str], setting: Setting
    ) -> tuple[dict[str, Any], pd.DataFrame]:
        """The values of the variables off the axis, and the sampled pairs that have them.

        They are those that the setting gives, and for other discrete helpers the most common.
        """
        rest = [each for each in self.own if each.name not in axis]
        values = {each.name: self._set_by(each, setting) for each in rest}
        values, pairs = {name: v for name, v in values.items() if v is not None}, self.sample
        discrete = [each for each in rest if each.helper and self.variables[each.name].is_discrete]
        for each in sorted(discrete, key=lambda each: each.name not in values):
            column = pairs[each.name]
            if each.name not in values and len(pairs):
                # In same(child):lag(t), the lag matters only for pairs of one child.
                is_switch = each.is_yes_or_no and self._multiplies(each.name, x.name)
                counts = pd.Series(self.frequencies[pairs.index], pairs.index)
                commonest = counts.groupby(column, observed=True).sum().idxmax()
                values[each.name] = column.max() if is_switch else commonest
            pairs = pairs[column == values.get(each.name)]
        return values, pairs

    def _typical(self, variable: PairVariable, pairs: pd.DataFrame) -> Any:
        """For a helper, the value that is nearest to its mean among these pairs."""
        whole = self.variables[variable.name]
        if whole.is_discrete:
            return whole.typical()
        if variable.name == self.lag:
            return pairs[variable.name].min()
        mean = Variable(whole.column[self.is_fair], [], self.frequencies[self.is_fair]).mean()
        own = pairs[variable.name]
        return float(np.clip(mean, own.min(), own.max())) if variable.helper else mean

    def _lags(self, lags: pd.Series, given: Any) -> list[Any]:
        """The lags at which a structure is drawn. Its curve is steepest at the short ones."""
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
        """`values` has a list of this size, or one value, for each variable."""
        columns = {
            name: self.variables[name].as_column(own if isinstance(own, list) else [own] * size)
            for name, own in values.items()
        }
        pairs = described_pairs(self.plan, pd.DataFrame(columns, pd.RangeIndex(size)), self.lag)
        band = pair_band(self.fitted, pairs.function, pairs.cells).take(pairs.cell)
        return checked(band, self.fitted.specification, "corr")

    def _trace(
        self, x: PairVariable, axis: list[PairVariable], setting: Setting, given: Any,
        held: dict[str, list[Any]],
    ) -> tuple[list[Any], Band] | None:  # fmt: skip
        """The points on the axis and their band, or None if no pair has the setting's values."""
        names = [each.name for each in axis]
        values, pairs = self._discrete_held(x, names, setting)
        if x.is_yes_or_no and given is not None:
            pairs = pairs[pairs[x.name].isin(self.variables[x.name].given(given))]
        if pairs.empty:
            return None
        if x.is_yes_or_no:
            found = pairs.groupby(names[::-1])
            parts = [part for _, part in found]
            shown = {name: [part[name].iloc[0] for part in parts] for name in names}
            answers = zip(*shown.values(), strict=True)
            points: list[Any] = [
                cell_name(self.fitted.fits[0].model, axis, each) for each in answers
            ]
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
                warn_of_held(held, name, one)
        band = self._band(values | shown, len(points))
        if x.name == self.lag and given is None:
            points, band = self._without_tail(points, band)
        return points, band

    def _levels(self, x: PairVariable) -> list[Any]:
        present = self.variables[x.name].levels
        return present if x.levels is None else [v for v in x.levels if v in set(present)]

    def _without_tail(self, lags: list[Any], band: Band) -> tuple[list[Any], Band]:
        unrelated = float(self.fitted.specification.odds_ratios)
        matters = ~(np.abs(band.limits(0.05) - unrelated) < _NEGLIGIBLE).all(axis=0)
        count = min(max(np.flatnonzero(matters).max(initial=0) + 2, _LAGS_ALWAYS_SHOWN), len(lags))
        return lags[:count], band.take(np.arange(count))

    def panel(self, x: PairVariable, groups: list[Setting], at: Setting, given: Any) -> Panel:
        """`given` are the user's values of `x`. All helpers of yes or no lie on one axis."""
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
        return _pair_panel(self.fitted, x.label, levels if is_discrete else None, traces, held)


def kinds_of_pair(fitted: Fitted) -> Trace | None:
    """The correlation of each kind of pair, if all helpers say yes or no and the rows are there."""
    if not fitted.fits[0].model.rows or "corr" not in fitted.fit.free:
        return None
    plan = fitted.specification.plan
    if not isinstance(plan.structure, Nested) and (plan.coding is None or not plan.helpers):
        return None
    own = own_variables(fitted.fits[0].model)
    looks_across = plan.coding and any(each.across_rows for each in plan.coding.expressions)
    if looks_across or not all(each.is_yes_or_no for each in own):
        return None
    return _PairCurves(fitted, own, []).panel(own[0], [{}], {}, None).traces[0]


class Curves:
    """The curves of one call.

    groups : for each curve, its value of `by`. Without `by` there is one empty setting.
    span : what `at` says of `x`, which is its levels or the ends of its range.
    """

    def __init__(self, fitted: Fitted, x: Any, by: Any, at: Mapping[str, Any] | None) -> None:
        self.models = [fit.model for fit in fits_with_rows(fitted)]
        self.fitted, self.model, self.specification = fitted, self.models[0], fitted.specification
        if self.model.frame is None or not (
            self.specification.nonlinear or "mean" in self.specification.formulas
        ):
            raise NotApplicableError(
                "Curves need formulas, which say how a column enters the model. Build the model "
                "with gee3.gee, or use get_prediction."
            )
        if at is not None and not isinstance(at, Mapping):
            raise TypeError(f"at must be a dict such as {{'age': 40}}, not {show(at)}.")
        self.frame: pd.DataFrame = self.model.frame
        self.pair_variables = own_variables(self.model) if "corr" in fitted.fit.free else []
        self.x = self._spelled(x, "x")
        given = {self._known(name, "at"): value for name, value in (at or {}).items()}
        self.span = given.pop(self.x, None)
        self.groups: list[Setting] = [{}]
        if by is not None:
            if (by := self._known(by, "by")) == self.x:
                raise ValueError("x and by must name different columns.")
            column = self._variable(by)
            levels = column.given(given.pop(by)) if by in given else column.groups()
            self.groups = [{by: level} for level in levels]
        self.at = {}
        for name, value in given.items():
            self.at[name], *more = self._variable(name).given(value)
            if more:
                advice = f"For a curve at each, add by={show(name)}"
                if by is not None:
                    advice = "Only the columns `x` and `by` can have more than one"
                raise ValueError(f"at gives {show(name)} several values. {advice}.")

    def _coding(self, equation: Equation) -> Coding | None:
        """None for an equation that was not solved, or whose design came as an array."""
        specification = self.specification
        if equation == "mean" and specification.nonlinear:
            return specification.nonlinear.covariates
        is_known = (
            equation in self.fitted.fit.free and f"exog_{equation}" not in specification.given
        )
        return specification.codings.get(equation) if is_known else None

    def _offsets(self, equation: Equation) -> dict[str, str]:
        """For each argument that the equation has, the name of its column."""
        given = self.specification.given
        return {name: given[name] or name for name in _OFFSETS[equation] if name in given}

    def _columns(self, equation: Equation) -> list[str]:
        if (coding := self._coding(equation)) is None:
            return []
        return list(dict.fromkeys([*coding.variables, *self._offsets(equation).values()]))

    @cached_property
    def _names(self) -> list[str]:
        """All that the model depends on."""
        names = [*self._columns("mean"), *self._columns("scale")]
        names += [name for each in self.pair_variables for name in (each.name, *each.reads)]
        return list(dict.fromkeys(names + self._visit_names))

    @property
    def _visit_names(self) -> list[str]:
        """What `x` may be under a structure with a coefficient for each pair of visits."""
        structure, time = self.specification.plan.structure, self.specification.given.get("time")
        if structure is None or structure._indexed_by != "visits":
            return []
        names = [time, f"pair({time})"] if time else ["pair"]
        return names if "corr" in self.fitted.fit.free else []

    def _spelled(self, name: Any, argument: str) -> str:
        """The name of a column or a pair helper, as the model spells it."""
        if not isinstance(name, str):
            raise TypeError(f"{argument} must name a column or a pair helper, not {show(name)}.")
        if name in self.frame:
            return name
        if name == "lag":
            return next((v.name for v in self.pair_variables if v.name.startswith("lag(")), name)
        return helper[0] if (helper := named_helper(name)) else name

    def _known(self, name: Any, argument: str) -> str:
        if (name := self._spelled(name, argument)) not in self._names:
            raise DataError(
                f"{argument} names {show(name)}, on which the model does not depend. It depends "
                f"on {show_some(self._names, 12) or 'no column'}.{did_you_mean(name, self._names)}"
            )
        return name

    def _variable(self, name: str, equations: tuple[Equation, ...] = ("mean", "scale")) -> Variable:
        """A column, an offset that came as an array, or a pair helper."""
        given = self.specification.given
        if name in given and given[name] is None and any(name in own for own in _OFFSETS.values()):
            columns = [
                pd.Series(m.require_rows().rows.numbers(name), name=name) for m in self.models
            ]
        elif name in self.frame:
            columns = [cast("pd.DataFrame", model.frame)[name] for model in self.models]
        else:
            return self._pairs.variables[name]
        codings = [coding for each in equations if (coding := self._coding(each))]
        if (
            any(each.name == name for each in self.pair_variables)
            and self.specification.plan.coding
        ):
            codings.append(self.specification.plan.coding)
        each_fit = zip(self.models, columns, strict=True)
        return Variable.stacked([Variable.of(*own, codings) for own in each_fit])

    @cached_property
    def _pairs(self) -> _PairCurves:
        return _PairCurves(self.fitted, self.pair_variables, [])

    def _rows(self, equation: Equation, setting: Setting, points: list[Any]) -> list[NewRows]:
        """The rows of one curve, as each fit codes them."""
        values = {name: [value] for name, value in setting.items()} | {self.x: points}
        frame = combinations(values, {name: self._variable(name, (equation,)) for name in values})
        offsets = {
            argument: frame[name].to_numpy(dtype=float)
            for argument, name in self._offsets(equation).items()
        }
        if "exposure" in offsets:
            if (offsets["exposure"] <= 0).any():
                raise DataError("The exposure in `at` must be positive.")
            offsets["exposure"] = np.log(offsets["exposure"])
        offset = add_offsets(*offsets.values())
        predictors = (
            frame_predictor(model.specification, equation, frame) for model in self.models
        )
        return [NewRows(predictor, len(frame), None, offset) for predictor in predictors]

    def _row_panels(self, equation: Equation) -> list[Panel]:
        fitted, specification, x, columns = (
            self.fitted,
            self.specification,
            self.x,
            self._columns(equation),
        )
        coding = self._coding(equation)
        assert coding
        coding.refuse_across_rows("the grid of a curve")
        if x not in columns and x not in self.frame:
            raise DataError(f"{show(x)} is no column, so the {equation} cannot be drawn over it.")
        points, is_discrete = self._variable(x, (equation,)).axis(self.span)
        held = {
            name: self.at[name] if name in self.at else self._variable(name).typical()
            for name in columns
            if name != x and name not in self.groups[0]
        }
        chosen = [x, *self.groups[0], *self.at]
        for caveat in tie_caveats(self.model, chosen, chosen[1:], equation):
            caveat.warn()
        differs = any(name in columns for name in self.groups[0])
        rows = {
            k if differs else None: self._rows(equation, {**held, **group}, points)
            for k, group in enumerate(self.groups if differs else [{}])
        }
        noted = {name: [value] for name, value in held.items()}
        panel = Panel("Mean", x, mean_name(self.model), points if is_discrete else None, [], noted)
        if equation == "mean" and specification.categories:
            bands = {k: category_bands(fitted, some) for k, some in rows.items()}
            return [
                panel._replace(
                    title=f"{specification.endog_name} = {level}",
                    y_label="Probability",
                    traces=[Trace(k, points, each[place]) for k, each in bands.items()],
                )
                for place, level in enumerate(specification.categories.levels)
            ]
        if equation == "scale":
            is_variance = variance_power(self.model.response.variance) == 0
            title = (
                "Variance" if is_variance and "var_weights" not in specification.given else "Scale"
            )
            panel = panel._replace(title=title, y_label=f"{title} of {response_name(self.model)}")
        traces = [
            Trace(k, points, checked(row_band(fitted, equation, some), specification, equation))
            for k, some in rows.items()
        ]
        return [panel._replace(traces=traces)]

    def _pair_axes(self) -> list[PairVariable]:
        """The pair variables that are `x` or read it. One stands for all those of yes or no."""
        free = [v for v in self.pair_variables if v.name not in {**self.at, **self.groups[0]}]
        axes = [each for each in free if self.x in (each.name, *each.reads)]
        yes_or_no = [each for each in axes if each.is_yes_or_no]
        return [each for each in axes if not each.is_yes_or_no] + yes_or_no[:1]

    def _pair_panels(self) -> list[Panel]:
        if self.x in self._visit_names:
            return [_visits_panel(self.fitted)]
        structure, x = self.specification.plan.structure, self.x
        if structure and structure._indexed_by == "visits":
            raise DataError(f"Under {structure!r}, use x={show(self._visit_names[0])}.")
        if axes := self._pair_axes():
            return [
                self._pairs.panel(each, self.groups, self.at, self.span if each.name == x else None)
                for each in axes
            ]
        if helper := named_helper(x):
            other = helper_variable(self.model, *helper)
        elif x in ("lag", self.specification.given.get("time")):
            other = lag_variable(self.model)
        else:
            is_numeric = x not in self.frame or self._variable(x).is_numeric
            example = f"{'pair_mean' if is_numeric else 'pair'}({x})"
            raise DataError(
                f"The {self.specification.word('corr')} does not depend on {show(x)}. To draw "
                f"it all the same, give a pair helper as x, such as {show(example)}."
            )
        curves = _PairCurves(self.fitted, self.pair_variables, [other])
        return [curves.panel(other, self.groups, self.at, self.span if other.name == x else None)]

    def panels(self, equations: Any) -> list[Panel]:
        """By default those of the equations that depend on `x`."""
        if equations is None:
            self._known(self.x, "x")
            equations = [each for each in EQUATIONS[:2] if self.x in self._columns(each)]
            equations += ["corr"] * bool(self._pair_axes() or self.x in self._visit_names)
        panels = []
        for equation in as_list(equations) or [None]:
            check_choice("equations", equation, EQUATIONS)
            word = self.specification.word(equation)
            if equation not in self.fitted.fit.free:
                raise NotApplicableError(f"This fit solved no equation for the {word}.")
            if f"exog_{equation}" in self.specification.given:
                raise NotApplicableError(
                    f"The design of the {word} came as an array. Use {equation}_formula, or "
                    f"{equation}_results.get_prediction."
                )
            panels += self._pair_panels() if equation == "corr" else self._row_panels(equation)
        return panels
