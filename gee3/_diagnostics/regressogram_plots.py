"""Figures that set empirical moments against fitted ones."""

from collections.abc import Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, Any, cast

import numpy as np
import pandas as pd

from gee3._diagnostics.binning import Bins, Covariate, check_bins
from gee3._diagnostics.covariates import covariate, fitted_mean, is_word, time_or_position
from gee3._diagnostics.pair_axes import PairAxis, lag_axis, pair_axis
from gee3._diagnostics.regressogram import Regressograms
from gee3._errors import DataError, check_choice, show
from gee3._figures import (
    COLOURS,
    MARKERS,
    describe,
    ink,
    name_ticks,
    panels,
    paper_colour,
    plain,
    reference_line,
    spans_decades,
    use_log_axis,
)
from gee3._fitted.fitted import Fitted
from gee3._fitted.pair_variables import named_helper
from gee3._fitted.wording import mean_name, response_name
from gee3._inference.intervals import check_alpha, confidence, critical_value
from gee3._types import EQUATIONS, Equation, FloatArray, as_list

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


_TITLES = {"mean": "Mean", "scale": "Variance", "corr": "Correlation"}
# A robust interval from fewer clusters than this says nothing, and would dwarf the others.
_FEWEST_CLUSTERS = 5


def regressograms(
    fitted: Fitted, alpha: float = 0.05, inputs: tuple[Any, ...] | None = None
) -> Regressograms:
    fitted.model.require("a plot of residuals")
    return Regressograms(fitted.problem, fitted.fit, fitted.estimates(), alpha, inputs)


def pair_bins(source: Regressograms, axis: PairAxis, bins: int | None, n_clusters: float) -> Bins:
    if axis.levels is None:
        return source.pair_bins(axis.values, bins, n_clusters)
    codes = np.arange(len(axis.levels), dtype=float)
    return Bins(codes[1:] - 0.5, codes)


def _by_kind(source: Regressograms, axis: PairAxis, bins: Bins) -> dict[str, pd.DataFrame]:
    """A table for each kind of pair that occurs; none if they are too many to draw."""
    kinds = axis.kinds
    if kinds is None or kinds.levels is None:
        return {}
    present = source.of_pairs(kinds.values, pair_bins(source, kinds, None, 0)).index

    def table(code: int) -> pd.DataFrame:
        return source.of_pairs(axis.values, bins, only=lambda pairs: kinds.values(pairs) == code)

    codes = present if len(present) <= len(COLOURS) else []
    return {str(kinds.levels[code]): table(code) for code in codes}


def _row_axis(fitted: Fitted, source: Any) -> Covariate:
    if is_word(fitted, source, "fitted") or (source is None and fitted.model.clusters.time is None):
        return fitted_mean(fitted)
    return time_or_position(fitted) if source is None else covariate(fitted, source, "x")


def _limits(
    fitted: Fitted, equation: Equation, centre: FloatArray, margins: FloatArray
) -> FloatArray:
    """(2, bins): intervals that stay inside the range of the quantity."""
    with np.errstate(all="ignore"):
        if equation == "scale":
            return centre * np.exp(margins / centre)
        if equation == "corr":
            return np.tanh(np.arctanh(centre) + margins / (1 - centre**2))
    response = fitted.model.response
    return (centre + margins).clip(response.low, response.high)


def _band(fitted: Fitted, equation: Equation, curve: FloatArray, margins: FloatArray) -> FloatArray:
    """As `_limits`, for fitted values. Margins that are already bent are only clipped."""
    if fitted.covariance.sample and equation != "mean":
        return (curve + margins).clip(*((-1, 1) if equation == "corr" else (0, None)))
    return _limits(fitted, equation, curve, margins)


def _draw(
    axes: "Axes", fitted: Fitted, equation: Equation, tables: list[pd.DataFrame],
    bins: Bins, levels: list[Any] | None, alpha: float,
) -> None:  # fmt: skip
    """One table for each group of rows."""
    everything = pd.concat(tables)
    shown = np.unique(everything.index)
    span = len(shown) if levels else np.ptp(everything["position"].to_numpy()) or 1.0
    for k, table in enumerate(tables):
        x = np.searchsorted(shown, table.index) if levels else table["position"].to_numpy()
        shift = (k - (len(tables) - 1) / 2) * (0.6 / len(tables) if levels else 0.015 * span)
        curve, empirical = table["fitted"].to_numpy(), table["empirical"].to_numpy()
        margins = table[["fitted_low", "fitted_high"]].to_numpy().T - curve
        band, colour = _band(fitted, equation, curve, margins), COLOURS[k]
        if levels or len(table) == 1:
            half = 0.25 / len(tables) if levels else 0.007 * span
            axes.bar(x + shift, band[1] - band[0], 2 * half, band[0], color=colour, alpha=0.18)
            axes.hlines(curve, x + shift - half, x + shift + half, color=colour)
            axes.use_sticky_edges = False
        else:
            axes.fill_between(x, *band, color=colour, alpha=0.18, linewidth=0)
            axes.plot(x, curve, color=colour)
        df = table["clusters"].where(table["clusters"] >= _FEWEST_CLUSTERS).to_numpy() - 1
        margin = critical_value(alpha, df) * table["empirical_error"].to_numpy()
        bars = _limits(fitted, equation, empirical, np.array([-margin, margin]))
        axes.vlines(x + shift, *bars, color=colour, linewidth=0.9)
        axes.plot(
            x + shift, empirical, MARKERS[k], color=colour, markersize=4.5, mfc=paper_colour()
        )
    if levels and bins.values is not None:
        name_ticks(axes, [plain(levels[int(code)]) for code in bins.values[shown]], room=32)
        axes.set_xlim(-0.6, len(shown) - 0.4)
    elif bins.values is not None and (bins.values == bins.values.round()).all():
        axes.locator_params(axis="x", integer=True, min_n_ticks=1)
    if equation == "corr":
        reference_line(axes, 0.0)
    elif (
        equation == "scale"
        and everything["empirical"].min() > 0
        and spans_decades(axes.dataLim.intervaly)
    ):
        use_log_axis(axes, "y")


def _legend(figure: "Figure", groups: Covariate | None, alpha: float, columns: int) -> None:
    from matplotlib.lines import Line2D
    from matplotlib.patches import Patch

    colour = ink() if groups else COLOURS[0]
    handles: list[Any] = [
        (Line2D([], [], color=colour, marker="|", markersize=12, linestyle=""),
         Line2D([], [], color=colour, marker="o", mfc=paper_colour(), markersize=4.5, linestyle="")),
        (Patch(color=colour, alpha=0.18, linewidth=0), Line2D([], [], color=colour)),
    ]  # fmt: skip
    labels = [f"Empirical ({confidence(alpha)})", f"Fitted ({confidence(alpha)})"]
    for k, level in enumerate(groups.levels or [] if groups else []):
        handles.append(Line2D([], [], color=COLOURS[k], marker=MARKERS[k], mfc=paper_colour()))
        # matplotlib leaves out a label that starts with an underscore.
        labels.append(f" {plain(groups and groups.name)} = {plain(level)}")
    figure.legend(handles, labels, loc="outside lower center", ncols=columns, frameon=False)


def plot_regressogram(
    fitted: Fitted, x: Any, pair_x: Any, by: Any, bins: int | None, alpha: float,
    equations: Sequence[Equation] | Equation | None,
) -> "Figure":  # fmt: skip
    check_alpha(alpha)
    check_bins(bins)
    source = regressograms(fitted, alpha)
    if equations is None:
        equations = EQUATIONS[: 3 if source.problem.design.layout.clusters.largest > 1 else 2]
    wanted = as_list(equations)
    for name in wanted or [None]:
        check_choice("equations", name, EQUATIONS)
    if pair_x is None and named_helper(x):  # it can only be meant for the pairs
        x, pair_x = None, x
    rows, pairs = _row_axis(fitted, x), pair_axis(fitted, pair_x)
    groups = None if by is None else covariate(fitted, by, "by", as_levels=True)
    n_groups = len(groups.levels or []) if groups else 1
    if groups and n_groups > len(COLOURS):
        raise DataError(
            f"by={show(groups.name)} has {n_groups} levels, and a panel has room for "
            f"{len(COLOURS)}. Group its values first, for example with pd.qcut."
        )
    chosen = [(groups.values if groups else 0 * rows.values) == k for k in range(n_groups)]
    inputs = (*pairs.inputs, *(pairs.kinds.inputs if pairs.kinds else ()), *chosen)
    source = replace(source, inputs=inputs)

    kinds: dict[str, pd.DataFrame] = {}
    drawn, per_group = [], source.fit.n_clusters / n_groups
    for equation in wanted:
        if equation == "corr":
            cut = pair_bins(source, pairs, bins, per_group)
            kinds = {} if groups else _by_kind(source, pairs, cut)
            tables = list(kinds.values()) or [
                source.of_pairs(pairs.values, cut, group) for group in chosen
            ]
        else:
            cut = rows.bins(bins, per_group)
            tables = [source.of_rows(equation, rows.values, cut, group) for group in chosen]
        drawn.append((equation, tables, cut))

    figure, all_axes = panels(1, len(wanted), (1.0 + 3.1 * len(wanted), 3.6))
    for axes, (equation, tables, cut) in zip(all_axes, drawn, strict=True):
        axis: Any = pairs if equation == "corr" else rows
        _draw(axes, fitted, equation, tables, cut, axis.levels, alpha)
        subject = "residuals" if equation == "corr" else response_name(fitted.model)
        label = (
            mean_name(fitted.model) if equation == "mean" else f"{_TITLES[equation]} of {subject}"
        )
        describe(axes, _TITLES[equation], axis.name, label)
        if equation == "corr" and kinds:
            marks = [line for line in axes.lines if line.get_linestyle() == "None"]
            names = [f" {plain(kind)}" for kind in kinds]
            axes.legend(marks, names, loc="center left", bbox_to_anchor=(1, 0.5), frameon=False)
            figure.set_figwidth(figure.get_figwidth() + 0.6 + 0.08 * max(map(len, names)))
    if any(label.get_rotation() for axes in all_axes for label in axes.get_xticklabels()):
        figure.set_figheight(4.6)
    _legend(figure, groups, alpha, max(2 * len(wanted) - 1, 2))
    return figure


def plot_isotropic_dependence(
    fitted: Fitted, axes: "Axes | None", bins: int, min_pairs: int
) -> "Figure":
    check_bins(bins)
    source, lags = regressograms(fitted), lag_axis(fitted)
    source = replace(source, inputs=lags.inputs)
    cut = source.pair_bins(lags.values, bins, source.fit.n_clusters)
    table = source.of_pairs(lags.values, cut)
    if table["count"].max() < min_pairs:
        raise DataError(
            f"No lag has min_n={min_pairs} pairs: the most is {table['count'].max():.0f}. Lower "
            "min_n or xpoints."
        )
    if axes is None:
        figure, (axes,) = panels(1, 1, (4.6, 3.6))
        _legend(figure, None, 0.05, 2)
    _draw(axes, fitted, "corr", [table[table["count"] >= min_pairs]], cut, None, 0.05)
    describe(axes, "Correlation", lags.name, "Correlation of residuals")
    return cast("Figure", axes.figure)
