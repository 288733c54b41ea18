"""Standardised means (g-computation): set one column in every fitted row, predict, and average.

With the column set to a, the standardised mean is ``sum_j w_j mu_j(a) / sum_j w_j``. Its gradient
in the coefficients is the same average of the rows' gradients, which the delta method needs.
"""

from collections.abc import Iterator
from dataclasses import replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import sparse

from gee3._data.columns import as_fitted
from gee3._data.lookalikes import twin_levels
from gee3._design.dropout.weights import DropoutDesign
from gee3._design.regressions import add_offsets
from gee3._engine.responses.predictor import Linear
from gee3._engine.responses.response import inverse_link
from gee3._errors import Caveat, DataError, did_you_mean, show, show_some
from gee3._fitted.fitted import Fitted
from gee3._fitted.model import Model
from gee3._fitted.new_rows import NewRows, new_rows
from gee3._fitted.values import gradients, probabilities
from gee3._progress import progress
from gee3._reporting.grid import Variable
from gee3._types import BoolArray, FloatArray, IntArray

# The gradients of about this many numbers are held at once.
_NUMBERS_AT_ONCE = 1 << 22
# The first step of a numerical derivative, as a fraction of the column's standard deviation.
_STEP = 1e-5
# A derivative's relative error is estimated from two steps. Up to `_MOST_STEPS` ever shorter ones
# are tried while it is above `_ACCURATE`. If it stays above `_NO_DERIVATIVE`, there is none.
_ACCURATE, _NO_DERIVATIVE, _MOST_STEPS = 1e-5, 1e-3, 12


class Averages(NamedTuple):
    """Averages over the rows of each group, and what their standard errors need.

    value : (groups, categories), with one category for an ordinary response.
    gradient : (groups, categories, coefficients), in the mean's coefficients.
    contributions : (groups, categories, clusters), each cluster's part of the sum of the rows'
        deviations from the average. The last axis is empty unless errors are unconditional.
    """

    value: FloatArray
    gradient: FloatArray
    contributions: FloatArray

    def through(self, value: FloatArray, derivative: FloatArray) -> "Averages":
        """A function of each average, from its value and its derivative."""
        factor = derivative[..., None]
        return Averages(value, self.gradient * factor, self.contributions * factor)

    def less(self, other: "Averages") -> "Averages":
        return Averages(*(mine - theirs for mine, theirs in zip(self, other, strict=True)))


def row_weights(model: Model) -> FloatArray:
    """Each fitted row's weight in an average: its case weight times its frequency.

    Under dropout weights for whole clusters, missed visits have no rows. Each observed visit then
    stands in for them, by the inverse of its probability of being observed.
    """
    design, case = model.design, model.require_rows().rows.numbers("weights")
    weights = np.ones(len(design.endog)) if case is None else case
    if model.frequencies is not None:
        weights = weights * model.frequencies
    if isinstance(design, DropoutDesign) and design.weighting.level == "clusters":
        by_visit = replace(design.weighting, level="observations")
        return weights * by_visit.capped(design.dropout_params)
    return weights


def _groups(
    frame: pd.DataFrame, by: list[str], weights: FloatArray
) -> tuple[IntArray, pd.DataFrame]:
    """Each row's group, or -1 if it has no weight, and the groups' levels."""
    for name in by:
        if name not in frame:
            raise DataError(
                f"by names {show(name)}, which is no column." + did_you_mean(name, frame)
            )
        if frame[name].hasnans:
            raise DataError(f"{show(name)} is missing in some fitted rows, so they have no group.")
        is_text = frame[name].dtype.kind == "O" and frame[name].dtype != "category"
        if is_text and (twins := twin_levels(list(frame[name].unique()))):
            Caveat(f"by={show(name)} has groups that look alike, such as {twins}.").warn()
    codes = np.where(weights > 0, 0, -1)
    if not by:
        return codes, pd.DataFrame(index=[0])
    columns = pd.DataFrame({name: as_fitted(frame[name]).array for name in by})[weights > 0]
    grouped = columns.groupby(by, observed=True)
    codes[weights > 0] = grouped.ngroup()
    return codes, grouped.size().index.to_frame(index=False)


class Population:
    """The fitted rows, in which the column `name` can be set.

    `codes` gives each row's place among the `groups` of `by`, in each of which `weights` add to 1.
    """

    def __init__(self, fitted: Fitted, name: str, by: list[str], unconditional: bool) -> None:
        model, specification = fitted.model, fitted.specification
        self.fitted, self.name, self.params = fitted, name, fitted.fit.params("mean")
        self.coding = (
            specification.nonlinear.covariates
            if specification.nonlinear
            else specification.codings.get("mean")
        )
        frame = model.frame
        if self.coding is None or frame is None:
            frame = pd.DataFrame(
                model.design.mean.jacobian(self.params).T, model.index, specification.names["mean"]
            )
            read = list(frame)
        else:
            self.coding.refuse_across_rows("the rows of a standardised mean")
            read = list(self.coding.variables)
        # An offset or exposure that is given by name moves with its column.
        self.named = {key: specification.given.get(key) for key in ("offset", "exposure")}
        known = read + list(filter(None, self.named.values()))
        if name not in known:
            raise DataError(
                f"{show(name)} is not among the columns of the mean's model "
                f"({show_some(known, 12)}).{did_you_mean(name, known)}"
            )
        self.frame = frame[list(dict.fromkeys([*read, name]))]
        self.variable = Variable.of(model, frame[name], [self.coding] if self.coding else [])
        weights = row_weights(model)
        self.codes, self.groups = _groups(frame, by, weights)
        totals = np.bincount(self.codes + 1, weights)[1:]
        self.weights = weights / totals[self.codes]
        self.n_clusters = len(model.clusters.labels) * unconditional

    def _parts(self, width: int = 0) -> Iterator[IntArray]:
        """The rows with a weight, in parts of bounded memory. A row takes `width` numbers."""
        specification, counted = self.fitted.specification, np.flatnonzero(self.codes >= 0)
        width = width or len(self.params) * (
            len(specification.categories.levels) if specification.categories else 1
        )
        yield from np.array_split(
            counted, min(len(counted) * width // _NUMBERS_AT_ONCE + 1, len(counted))
        )

    def _offset(self, name: str, places: IntArray, column: Any) -> FloatArray | None:
        own = self.fitted.model.require_rows().rows.numbers(name)
        if own is None:
            return None
        values = (
            np.broadcast_to(column, len(places)) if self.named[name] == self.name else own[places]
        )
        with np.errstate(all="ignore"):
            return np.log(values) if name == "exposure" else values.astype(float)

    def _rows(self, places: IntArray, column: Any) -> NewRows:
        frame = self.frame.iloc[places].copy(deep=False)
        is_factor = isinstance(self.variable.column.dtype, pd.CategoricalDtype)
        frame[self.name] = pd.Series(
            column, frame.index, self.variable.column.dtype if is_factor else None
        )
        rows = new_rows(self.fitted.model, "mean", frame, transform=self.coding is not None)
        return replace(
            rows, offset=add_offsets(*(self._offset(name, places, column) for name in self.named))
        )

    def _predict(self, places: IntArray, column: Any) -> FloatArray:
        """(1 + coefficients, categories, rows): the means, and below them their gradients."""
        model, params, rows = self.fitted.model, self.params, self._rows(places, column)
        with np.errstate(all="ignore"):
            if model.specification.categories:
                means = probabilities(model.specification, rows, params)
                found = np.concatenate([means[None], gradients(model.specification, rows, params)])
            else:
                means, derivatives = inverse_link(model.response.link, rows.value(params))
                found = np.vstack([means, rows.predictor.jacobian(params) * derivatives])[:, None]
        if not (finite := np.isfinite(found).all(axis=(0, 1))).all():
            raise DataError(
                f"With {show(self.name)} set, row "
                f"{show(self.frame.index[places[finite.argmin()]])} has no finite prediction. "
                "Check the value, and look for missing values in the formula's other columns."
            )
        return found

    def _average(self, parts: Iterator[tuple[IntArray, FloatArray]]) -> Averages:
        """`parts` holds some rows' places, and their values and gradients as `_predict` has."""
        n_groups, n, owners = len(self.groups), self.n_clusters, self.fitted.model.clusters.owners
        total: Any = 0.0
        by_cluster: Any = 0.0
        for places, found in progress(parts, "Rows"):
            codes, weights, columns = (
                self.codes[places],
                self.weights[places],
                np.arange(len(places)),
            )
            averaging = sparse.csr_array((weights, (codes, columns)), (n_groups, len(places)))
            total = total + (averaging @ found.reshape(-1, len(places)).T).reshape(
                n_groups, len(found), -1
            )
            if n:
                cells = codes * n + owners[places]
                sums = [np.bincount(cells, weights * row, n_groups * n) for row in (1.0, *found[0])]
                by_cluster = by_cluster + np.reshape(sums, (-1, n_groups, n)).swapaxes(0, 1)
        value, gradient = total[:, 0], total[:, 1:].swapaxes(1, 2)
        if not n:
            return Averages(value, gradient, np.empty((*value.shape, 0)))
        return Averages(value, gradient, by_cluster[:, 1:] - value[..., None] * by_cluster[:, :1])

    @cached_property
    def _main_effect(self) -> tuple[BoolArray, FloatArray] | None:
        """If the column is a factor in no interaction: its columns, and the predictor without them.

        This allows the shortcut `_at_level`, which builds no design for each level.
        """
        coding, mean, name = self.coding, self.fitted.model.design.mean, self.name
        if coding is None or not isinstance(mean, Linear) or name in self.named.values():
            return None
        if sum(name in part.variables for part in coding.expressions) > 1:
            return None
        own = np.zeros(len(self.params), dtype=bool)
        for term in coding.terms:
            factors = [coding.factors[code] for code in term.factors]
            if any(name in factor.variables for factor in factors):
                if len(factors) > 1 or not factors[0].levels or len(factors[0].variables) > 1:
                    return None
                own[term.columns] = True
        return (own, mean.value(self.params * ~own)) if own.any() else None

    def _at_level(self, value: Any, own: BoolArray, eta: FloatArray) -> Averages:
        """A level's columns are the same in every row, so one row and one gradient serve them."""
        model, others = self.fitted.model, np.flatnonzero(~own)
        level = self._rows(np.array([self.codes.argmax()]), value).predictor.jacobian(self.params)[
            own, 0
        ]
        design, effect = model.design.mean.jacobian(self.params), level @ self.params[own]

        def predict(places: IntArray) -> tuple[IntArray, FloatArray]:
            means, derivatives = inverse_link(model.response.link, eta[places] + effect)
            derivatives = np.broadcast_to(derivatives, means.shape)
            return places, np.vstack(
                [means, derivatives, design[np.ix_(others, places)] * derivatives]
            )[:, None]

        found = self._average(map(predict, self._parts(len(others) + 2)))
        gradient = np.empty((*found.value.shape, len(own)))
        gradient[..., own] = found.gradient[..., :1] * level
        gradient[..., others] = found.gradient[..., 1:]
        return found._replace(gradient=gradient)

    def at(self, value: Any) -> Averages:
        """The average mean with every row at this value."""
        if self._main_effect:
            with np.errstate(all="ignore"):
                found = self._at_level(value, *self._main_effect)
            if np.isfinite(found.value).all() and np.isfinite(found.gradient).all():
                return found
        # Where the shortcut meets a row without a prediction, this names the row.
        return self._average((places, self._predict(places, value)) for places in self._parts())

    def derivative(self, value: float | None) -> Averages:
        """The average derivative of the mean in the column, at this value or at each row's own."""
        own = self.variable.column.to_numpy(float, na_value=np.nan)
        if value is None and np.isnan(own).any():
            raise DataError(
                f"{show(self.name)} is missing in some fitted rows, which the formula fills, so "
                f"they have no slope. Say where to take it, as in values={self.variable.example()}."
            )
        centres = own if value is None else np.full(len(own), value)
        # A spline is not defined beyond its data, and a logarithm not below 0.
        low, high = np.nanmin(np.r_[own, centres]), np.nanmax(np.r_[own, centres])
        steps = _STEP * np.minimum(np.nanstd(own) or 1.0, np.where(low > 0, centres, np.inf))

        def quotient(places: IntArray, widths: FloatArray) -> FloatArray:
            ends = [(centres[places] + side * widths).clip(low, high) for side in (-1, 1)]
            below, above = (self._predict(places, end) for end in ends)
            with np.errstate(invalid="ignore"):
                return (above - below) / (ends[1] - ends[0])

        def derivatives(places: IntArray) -> tuple[IntArray, FloatArray]:
            best = quotient(places, steps[places])
            # Where the derivative is about 0, its error is measured against the other rows'.
            typical = max(np.abs(best[0]).mean(), _NO_DERIVATIVE / (high - low))
            errors, rough, near = np.full(len(places), np.inf), np.arange(len(places)), best
            for attempt in range(_MOST_STEPS):
                rows = places[rough]
                widths = steps[rows] / 10**attempt
                near = quotient(rows, widths) if attempt else near
                change = np.abs(near[0] - quotient(rows, 2 * widths)[0])
                error = (change / np.maximum(np.abs(near[0]), typical)).max(axis=0)
                # A step that is lost in the column's rounding proves nothing.
                better = (error < errors[rough]) & (
                    widths > 1e-11 * np.abs(centres[rows]) * attempt
                )
                best[..., rough[better]], errors[rough[better]] = near[..., better], error[better]
                if not len(rough := np.flatnonzero(errors > _ACCURATE)):
                    break
            if (errors > _NO_DERIVATIVE).any():
                raise DataError(
                    f"The mean jumps or rises vertically where {show(self.name)} is "
                    f"{show(centres[places[errors.argmax()]])}, so it has no slope. Use "
                    f"kind='difference' with two values, as in values={self.variable.example()}."
                )
            return places, best

        return self._average(map(derivatives, self._parts()))
