"""Fitted curves over one column: the numbers behind ``plot_predictions``."""

from collections.abc import Mapping
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from gee3._data.columns import as_fitted
from gee3._design.regressions import add_offsets
from gee3._engine.responses.response import variance_power
from gee3._errors import DataError, NotApplicableError, check_choice, did_you_mean, show, show_some
from gee3._fitted.bands import category_bands, checked, row_band
from gee3._fitted.fitted import Fitted
from gee3._fitted.new_rows import NewRows, frame_predictor
from gee3._fitted.pair_variables import (
    PairVariable,
    helper_variable,
    lag_variable,
    named_helper,
    own_variables,
)
from gee3._fitted.wording import mean_name, response_name
from gee3._formula.coding import Coding
from gee3._reporting.curve_grid import Panel, Setting, Trace, Variable, frame_of
from gee3._reporting.pair_curves import PairCurves, visits_panel
from gee3._types import EQUATIONS, Equation, as_list

_OFFSETS = {"mean": ("offset", "exposure"), "scale": ("scale_offset",)}


class Curves:
    """One request. `groups` has the values of `by` for each curve, and one empty one without it."""

    def __init__(self, fitted: Fitted, x: Any, by: Any, at: Mapping[str, Any] | None) -> None:
        self.fitted, self.model, self.outline = fitted, fitted.model, fitted.outline
        self.model.require_rows()
        if self.model.frame is None or not (
            self.outline.nonlinear or "mean" in self.outline.formulas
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
                raise ValueError(
                    f"at gives {show(name)} several values. For a curve at each, add "
                    f"by={show(name)}."
                )

    def _coding(self, equation: Equation) -> Coding | None:
        """None for an equation that was not solved, or whose design came as an array."""
        outline = self.outline
        if equation == "mean" and outline.nonlinear:
            return outline.nonlinear.covariates
        is_known = equation in self.fitted.fit.free and f"exog_{equation}" not in outline.given
        return outline.codings.get(equation) if is_known else None

    def _offsets(self, equation: Equation) -> dict[str, str]:
        """For each argument that the equation has, the name of its column."""
        given = self.outline.given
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
        structure, time = self.outline.plan.structure, self.outline.given.get("time")
        if structure is None or structure._indexed_by != "visits":
            return []
        names = [time, f"pair({time})"] if time else ["pair"]
        return names if "corr" in self.fitted.fit.free else []

    def _spelled(self, name: Any, argument: str) -> str:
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
        codings = [coding for each in equations if (coding := self._coding(each))]
        for equation in ("mean", "scale"):
            for argument, column in self._offsets(equation).items():
                if column == name and self.outline.given[argument] is None:
                    values = self.model.require_rows().rows.numbers(argument)
                    return Variable(pd.Series(values, name=name), [])
        if name not in self.frame:
            return self._pairs.variables[name]
        if any(each.name == name for each in self.pair_variables) and self.outline.plan.coding:
            codings.append(self.outline.plan.coding)
        return Variable(as_fitted(self.frame[name]).reset_index(drop=True), codings)

    @cached_property
    def _pairs(self) -> PairCurves:
        return PairCurves(self.fitted, self.pair_variables, [])

    def _rows(self, equation: Equation, values: Mapping[str, Any], size: int) -> NewRows:
        frame = frame_of(values, size, {name: self._variable(name, (equation,)) for name in values})
        offsets = {
            argument: frame[name].to_numpy(dtype=float)
            for argument, name in self._offsets(equation).items()
        }
        if "exposure" in offsets:
            if (offsets["exposure"] <= 0).any():
                raise DataError("The exposure in `at` must be positive.")
            offsets["exposure"] = np.log(offsets["exposure"])
        predictor = frame_predictor(self.outline, equation, frame)
        return NewRows(predictor, size, None, add_offsets(*offsets.values()))

    def _row_panels(self, equation: Equation) -> list[Panel]:
        fitted, outline, x, columns = self.fitted, self.outline, self.x, self._columns(equation)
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
        differs = any(name in columns for name in self.groups[0])
        rows = {
            k if differs else None: self._rows(equation, {**held, **group, x: points}, len(points))
            for k, group in enumerate(self.groups if differs else [{}])
        }
        noted = {name: [value] for name, value in held.items()}
        panel = Panel("Mean", x, mean_name(self.model), points if is_discrete else None, [], noted)
        if equation == "mean" and outline.categories:
            bands = {k: category_bands(fitted, some) for k, some in rows.items()}
            return [
                panel._replace(
                    title=f"{outline.endog_name} = {level}",
                    y_label="Probability",
                    traces=[Trace(k, points, each[place]) for k, each in bands.items()],
                )
                for place, level in enumerate(outline.categories.levels)
            ]
        if equation == "scale":
            is_variance = variance_power(self.model.response.variance) == 0
            title = "Variance" if is_variance and "var_weights" not in outline.given else "Scale"
            panel = panel._replace(title=title, y_label=f"{title} of {response_name(self.model)}")
        traces = [
            Trace(k, points, checked(row_band(fitted, equation, some), outline, equation))
            for k, some in rows.items()
        ]
        return [panel._replace(traces=traces)]

    def _pair_axes(self) -> list[PairVariable]:
        """The model's variables that `x` is, or that read it; but one of yes or no."""
        free = [v for v in self.pair_variables if v.name not in {**self.at, **self.groups[0]}]
        axes = [each for each in free if self.x in (each.name, *each.reads)]
        kinds = [each for each in axes if each.is_yes_or_no]
        return [each for each in axes if not each.is_yes_or_no] + kinds[:1]

    def _pair_panels(self) -> list[Panel]:
        if self.x in self._visit_names:
            return [visits_panel(self.fitted)]
        structure, x = self.outline.plan.structure, self.x
        if structure and structure._indexed_by == "visits":
            raise DataError(f"Under {structure!r}, use x={show(self._visit_names[0])}.")
        if axes := self._pair_axes():
            return [
                self._pairs.panel(each, self.groups, self.at, self.span if each.name == x else None)
                for each in axes
            ]
        if helper := named_helper(x):
            other = helper_variable(self.model, *helper)
        elif x in ("lag", self.outline.given.get("time")):
            other = lag_variable(self.model)
        else:
            raise DataError(
                f"The {self.outline.word('corr')} does not depend on {show(x)}. To draw it all the "
                f"same, give a pair helper as x, such as 'pair_mean({x})'."
            )
        curves = PairCurves(self.fitted, self.pair_variables, [other])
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
            word = self.outline.word(equation)
            if equation not in self.fitted.fit.free:
                raise NotApplicableError(f"This fit solved no equation for the {word}.")
            if f"exog_{equation}" in self.outline.given:
                raise NotApplicableError(
                    f"The design of the {word} came as an array. Use {equation}_formula, or "
                    f"{equation}_results.get_prediction."
                )
            panels += self._pair_panels() if equation == "corr" else self._row_panels(equation)
        return panels
