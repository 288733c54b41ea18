"""The mean of every fitted row with one column set to a value, averaged: g-computation."""

import re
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
from gee3._errors import DataError, Note, did_you_mean, show, show_some
from gee3._fitted import categories
from gee3._fitted.fitted import Fitted
from gee3._fitted.model import Model
from gee3._fitted.new_rows import NewRows, new_rows
from gee3._progress import progress
from gee3._types import BoolArray, FloatArray, IntArray

# The gradients of about this many numbers are held at once.
_NUMBERS_AT_ONCE = 1 << 22
# Of the differences that give a slope, as a share of the column's spread.
_STEP = 1e-5
# Slopes from two steps differ by more than this only at a jump.
_JUMP = 1e-3


class Averages(NamedTuple):
    """Quantities, their gradients in the mean's coefficients, and what they owe to each cluster.

    value : (groups, categories), with one category for an ordinary response.
    gradient : (groups, categories, coefficients).
    shares : (groups, categories, clusters), centred; the last axis is empty if not asked for.
    """

    value: FloatArray
    gradient: FloatArray
    shares: FloatArray

    def through(self, value: FloatArray, slope: FloatArray) -> "Averages":
        """A function of each quantity, from its value and its derivative."""
        return Averages(value, self.gradient * slope[..., None], self.shares * slope[..., None])

    def less(self, other: "Averages") -> "Averages":
        return Averages(*(mine - theirs for mine, theirs in zip(self, other, strict=True)))


def row_weights(model: Model) -> FloatArray:
    """Case weights. Where missed visits have no rows, the observed ones stand in for them."""
    design, case = model.design, model.require_rows().rows.numbers("weights")
    weights = np.ones(len(design.endog)) if case is None else case
    if isinstance(design, DropoutDesign) and design.weighting.level == "clusters":
        return weights * replace(design.weighting, level="observations").capped(
            design.staying_params
        )
    return weights


def tied_columns(model: Model, place: int) -> list[str]:
    """In a design that came as an array: a column's products, and its term's other columns."""
    names = model.outline.names["mean"]
    design = model.design.mean.jacobian(np.zeros(len(names)))
    stem = re.match(r".*?(\)\[|\[T\.)", names[place])  # as patsy names a basis or levels
    tied = np.array([name.startswith(stem[0]) if stem else False for name in names])
    # Two columns are equal if a random combination of their rows is.
    mixture = np.random.default_rng(0).random(design.shape[1])
    sums, products = design @ mixture, design @ (mixture * design[place])
    is_product = np.isclose(sums[:, None], products, rtol=1e-10, atol=0)
    # A column that only lies inside this one, as a last period does in a stepped wedge, is free.
    tied |= (is_product & ~np.eye(len(names), dtype=bool)).any(axis=1)
    return [name for k, name in enumerate(names) if tied[k] and k != place]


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
            Note(f"by={show(name)} has groups that look alike, such as {twins}.").warn()
    codes = np.where(weights > 0, 0, -1)
    if not by:
        return codes, pd.DataFrame(index=[0])
    columns = pd.DataFrame({name: as_fitted(frame[name]).array for name in by})[weights > 0]
    grouped = columns.groupby(by, observed=True)
    codes[weights > 0] = grouped.ngroup()
    return codes, grouped.size().index.to_frame(index=False)


class Population:
    """The fitted rows, in which the column `variable` can be set."""

    def __init__(self, fitted: Fitted, variable: str, by: list[str], unconditional: bool) -> None:
        model, outline = fitted.model, fitted.outline
        self.fitted, self.variable, self.params = fitted, variable, fitted.fit.params("mean")
        self.coding = (
            outline.nonlinear.covariates if outline.nonlinear else outline.codings.get("mean")
        )
        frame = model.frame
        if self.coding is None or frame is None:
            frame = pd.DataFrame(
                model.design.mean.jacobian(self.params).T, model.index, outline.names["mean"]
            )
            read = list(frame)
        else:
            self.coding.refuse_across_rows("the rows of a standardised mean")
            read = list(self.coding.variables)
        # An offset or exposure that is given by name moves with its column.
        self.named = {name: outline.given.get(name) for name in ("offset", "exposure")}
        known = read + [name for name in self.named.values() if name]
        if variable not in known:
            raise DataError(
                f"{show(variable)} is not among the columns of the mean's model "
                f"({show_some(known, 12)}).{did_you_mean(variable, known)}"
            )
        is_array = self.coding is None and variable in read
        if is_array and (tied := tied_columns(model, read.index(variable))):
            Note(
                f"{show(variable)} was set alone, although {show_some(tied)} of the design would "
                "move with it. Build the model from a formula, with gee3.gee."
            ).warn()
        self.frame = frame[list(dict.fromkeys([*read, variable]))]
        self.column = as_fitted(frame[variable])
        weights = row_weights(model)
        self.codes, self.groups = _groups(frame, by, weights)
        totals = np.bincount(self.codes + 1, weights)[1:]
        self.weights = weights / totals[self.codes]
        self.n_clusters = len(model.clusters.labels) * unconditional

    def _parts(self, width: int = 0) -> Iterator[IntArray]:
        """Rows that count, in parts of bounded memory if each has `width` numbers or a gradient."""
        outline, counted = self.fitted.outline, np.flatnonzero(self.codes >= 0)
        width = width or len(self.params) * (
            len(outline.categories.levels) if outline.categories else 1
        )
        yield from np.array_split(
            counted, min(len(counted) * width // _NUMBERS_AT_ONCE + 1, len(counted))
        )

    def _offset(self, name: str, places: IntArray, column: Any) -> FloatArray | None:
        own = self.fitted.model.require_rows().rows.numbers(name)
        if own is None:
            return None
        values = (
            np.broadcast_to(column, len(places))
            if self.named[name] == self.variable
            else own[places]
        )
        with np.errstate(all="ignore"):
            return np.log(values) if name == "exposure" else values.astype(float)

    def _rows(self, places: IntArray, column: Any) -> NewRows:
        frame = self.frame.iloc[places].copy(deep=False)
        is_factor = isinstance(self.column.dtype, pd.CategoricalDtype)
        frame[self.variable] = pd.Series(
            column, frame.index, self.column.dtype if is_factor else None
        )
        rows = new_rows(self.fitted.model, "mean", frame, transform=self.coding is not None)
        return replace(
            rows, offset=add_offsets(*(self._offset(name, places, column) for name in self.named))
        )

    def _predict(self, places: IntArray, column: Any) -> FloatArray:
        """(1 + coefficients, categories, rows): the means, and below them their gradients."""
        model, params, rows = self.fitted.model, self.params, self._rows(places, column)
        with np.errstate(all="ignore"):
            if model.outline.categories:
                means = categories.probabilities(model.outline, rows, params)
                found = np.concatenate(
                    [means[None], categories.gradients(model.outline, rows, params)]
                )
            else:
                means, slopes = inverse_link(model.response.link, rows.value(params))
                found = np.vstack([means, rows.predictor.jacobian(params) * slopes])[:, None]
        if not (finite := np.isfinite(found).all(axis=(0, 1))).all():
            raise DataError(
                f"With {show(self.variable)} set, row "
                f"{show(self.frame.index[places[finite.argmin()]])} has no finite prediction. "
                "Check the value, and for gaps in the columns that the formula reads beside it."
            )
        return found

    def _average(self, parts: Iterator[tuple[IntArray, FloatArray]]) -> Averages:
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
        """For a factor that enters alone: its columns, and each row's predictor without them."""
        coding, mean, name = self.coding, self.fitted.model.design.mean, self.variable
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
        design, shift = model.design.mean.jacobian(self.params), level @ self.params[own]

        def predict(places: IntArray) -> tuple[IntArray, FloatArray]:
            means, slopes = inverse_link(model.response.link, eta[places] + shift)
            slopes = np.broadcast_to(slopes, means.shape)
            return places, np.vstack([means, slopes, design[np.ix_(others, places)] * slopes])[
                :, None
            ]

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
                return found  # and otherwise the plain way names the row
        return self._average((places, self._predict(places, value)) for places in self._parts())

    def slope(self, value: float | None) -> Averages:
        """The average derivative, with every row at this value or else at its own."""
        own = self.column.to_numpy(float, na_value=np.nan)
        if value is None and np.isnan(own).any():
            raise DataError(
                f"{show(self.variable)} is missing in some fitted rows, which the formula fills, "
                "so they have no slope. Say where to take it, as in values=[10]."
            )
        centres = own if value is None else np.full(len(own), value)
        # A spline is not defined beyond its data, and a logarithm not below 0.
        low, high = np.nanmin(np.r_[own, centres]), np.nanmax(np.r_[own, centres])
        steps = _STEP * np.minimum(np.nanstd(own) or 1.0, np.where(low > 0, centres, np.inf))

        def difference(places: IntArray, widths: FloatArray) -> FloatArray:
            ends = [(centres[places] + side * widths[places]).clip(low, high) for side in (-1, 1)]
            below, above = (self._predict(places, end) for end in ends)
            return (above - below) / (ends[1] - ends[0])

        def checked(places: IntArray) -> tuple[IntArray, FloatArray]:
            near, far = difference(places, steps), difference(places, 2 * steps)
            if np.abs(near[0] - far[0]).max() > max(
                _JUMP * np.abs(near[0]).max(), 1e-6 / np.ptp([low, high])
            ):
                raise DataError(
                    f"The mean jumps at some values of {show(self.variable)}, so it has no slope. "
                    "Use kind='difference' between two values."
                )
            return places, near

        return self._average(map(checked, self._parts()))
