"""The mean of every fitted row with one column set to a value, averaged: g-computation."""

import re
from collections.abc import Iterator
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import sparse

from gee3._data.columns import as_fitted
from gee3._data.lookalikes import twin_levels
from gee3._design.dropout.weights import DropoutDesign
from gee3._design.regressions import add_offsets
from gee3._engine.equations.response import inverse_link
from gee3._errors import DataError, Note, did_you_mean, show, show_some
from gee3._fitted import categories
from gee3._fitted.fitted import Fitted
from gee3._fitted.model import Model
from gee3._fitted.new_rows import new_rows
from gee3._types import FloatArray, IntArray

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


def _row_weights(model: Model) -> FloatArray:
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
        weights = _row_weights(model)
        self.codes, self.groups = _groups(frame, by, weights)
        totals = np.bincount(self.codes + 1, weights)[1:]
        self.weights = weights / totals[self.codes]
        self.n_clusters = len(model.clusters.labels) * unconditional

    def _parts(self) -> Iterator[IntArray]:
        outline, counted = self.fitted.outline, np.flatnonzero(self.codes >= 0)
        width = len(self.params) * (len(outline.categories.levels) if outline.categories else 1)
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

    def _predict(self, places: IntArray, column: Any) -> FloatArray:
        """(1 + coefficients, categories, rows): the means, and below them their gradients."""
        model, params, frame = (
            self.fitted.model,
            self.params,
            self.frame.iloc[places].copy(deep=False),
        )
        is_factor = isinstance(self.column.dtype, pd.CategoricalDtype)
        frame[self.variable] = pd.Series(
            column, frame.index, self.column.dtype if is_factor else None
        )
        rows = new_rows(model, "mean", frame, transform=self.coding is not None)
        rows = replace(
            rows, offset=add_offsets(*(self._offset(name, places, column) for name in self.named))
        )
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
                f"With {show(self.variable)} set, row {show(frame.index[finite.argmin()])} has no "
                "finite prediction. Check the value, and for gaps in the columns that the formula "
                "reads beside it."
            )
        return found

    def _average(self, parts: Iterator[tuple[IntArray, FloatArray]]) -> Averages:
        n_groups, n, owners = len(self.groups), self.n_clusters, self.fitted.model.clusters.owners
        total: Any = 0.0
        by_cluster: Any = 0.0
        for places, found in parts:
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

    def at(self, value: Any) -> Averages:
        """The average mean with every row at this value."""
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
