"""The diagnostic panel: residuals of the rows, and the misfit and influence of the clusters."""

from typing import TYPE_CHECKING, Any, cast

import numpy as np
import pandas as pd

from gee3._diagnostics.binning import Bins, bin_sums
from gee3._diagnostics.covariates import fitted_mean
from gee3._diagnostics.envelope import Envelope, mahalanobis_envelope
from gee3._diagnostics.influence import get_influence, index_plot, unit_groups
from gee3._errors import check_choice, check_count
from gee3._figures import (
    GREY,
    describe,
    extremes,
    ink,
    largest,
    name_points,
    panels,
    reference_line,
    scatter,
    spans_decades,
    use_log_axis,
)
from gee3._fitted.fitted import Fitted
from gee3._fitted.values import mahalanobis_resid, pearson_resid, working_resid
from gee3._types import FloatArray

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


def _binned_means(fitted: Fitted, x: FloatArray, values: FloatArray) -> FloatArray:
    """(2, bins): the weighted averages of `x` and of the values, in bins of `x`."""
    weights, bins = fitted.problem.design.weights.mean, Bins.of(x, None, fitted.fit.n_clusters)
    seen = ~np.isnan(values)  # a visit missed through dropout has no residual
    columns = np.where(seen, [np.ones(len(x)), x, values], 0.0)
    sums = bin_sums(bins.codes(x), bins.n, columns[0] if weights is None else weights, columns)
    sums = sums[sums[:, 0] > 0]
    return sums[:, 1:].T / sums[:, 0]


def _residual_panel(
    axes: "Axes", x: FloatArray, values: FloatArray, trend: FloatArray, extremity: FloatArray,
    groups: pd.Series, n_labels: int,
) -> None:  # fmt: skip
    """Each of the clusters with the most extreme rows is named once."""
    scatter(axes, x, values)
    axes.plot(*trend, color=ink(), linewidth=1.2, marker=".")
    order = largest(extremity, len(values))
    worst = order[~groups.iloc[order].duplicated().to_numpy()]
    places, labels = extremes(extremity[worst], groups.iloc[worst].tolist(), n_labels)
    name_points(axes, x[worst[places]], values[worst[places]], labels)


def plot_partial_residuals(fitted: Fitted, column: str | int, axes: "Axes | None") -> "Figure":
    fitted.model.require("plot_partial_residuals")
    names, params = fitted.outline.names["mean"], fitted.fit.params("mean")
    name = names[column] if isinstance(column, int | np.integer) else column
    check_choice("focus_exog", name, names)
    place = names.index(name)
    x, slope = fitted.model.design.mean.jacobian(params)[place], params[place]
    resid = working_resid(fitted)
    if axes is None:
        _, (axes,) = panels(1, 1, (4.8, 3.6))
    ends, values = np.array([x.min(), x.max()]), slope * x + resid
    axes.plot(ends, slope * ends, color=GREY, linewidth=0.8, linestyle="--")
    trend, groups = _binned_means(fitted, x, values), unit_groups(fitted, "observations")
    _residual_panel(axes, x, values, trend, resid, groups, 3)
    describe(axes, "Partial residuals", name, "Component plus residual")
    axes.set_title("line: binned mean", loc="right", fontsize="small")
    return cast("Figure", axes.figure)


def _misfit_panel(
    axes: "Axes", resid: FloatArray, envelope: Envelope, names: list[Any], n_labels: int
) -> None:
    if envelope.limits is None:
        reference_line(axes, 1.0)
        index_plot(axes, resid, names, n_labels)
        describe(axes, "Fit of clusters", "Cluster index", "Mahalanobis residual")
    else:
        (low, expected, high), order = envelope.limits, resid.argsort(kind="stable")
        resid = resid[order]
        axes.fill_between(expected, low, high, color=GREY, alpha=0.2, linewidth=0)
        ends = expected[[0, -1]]
        axes.plot(ends, ends, color=GREY, linewidth=0.8, linestyle="--")
        scatter(axes, expected, resid)
        extreme, labels = extremes(resid, [names[place] for place in order], n_labels)
        name_points(axes, expected[extreme], resid[extreme], labels)
        describe(axes, "Fit of clusters", "Simulated median for the rank", "Mahalanobis residual")
    axes.set_title(envelope.caption, loc="right", fontsize="small")


def plot_diagnostics(fitted: Fitted, n_labels: int, n_sim: int | None, rng: Any) -> "Figure":
    fitted.model.require("a plot of residuals")
    check_count("n_labels", n_labels, 0)
    envelope = mahalanobis_envelope(fitted, n_sim, rng)
    influence, groups = (
        get_influence(fitted, "clusters", False),
        unit_groups(fitted, "observations"),
    )
    mu, resid = fitted_mean(fitted).values, pearson_resid(fitted, scaled=True)
    centres, squares = _binned_means(fitted, mu, resid**2)

    figure, (location, spread, misfit, pull) = panels(2, 2, (8.0, 6.2))
    if spans_decades(mu):
        for axes in location, spread:
            axes.set_xlim(0.75 * mu.min(), mu.max() / 0.75)
            use_log_axis(axes, "x")
    reference_line(location, 0.0)
    _residual_panel(location, mu, resid, _binned_means(fitted, mu, resid), resid, groups, n_labels)
    describe(location, "Mean", "Fitted mean", "Scaled Pearson residual")

    reference_line(spread, 1.0)
    _residual_panel(
        spread, mu, abs(resid), np.array([centres, squares**0.5]), resid, groups, n_labels
    )
    describe(spread, "Variance", "Fitted mean", "|Scaled Pearson residual|")
    for axes, label in (location, "binned mean"), (spread, "binned root mean square"):
        axes.set_title(f"line: {label}", loc="right", fontsize="small")

    names = influence.groups.tolist()
    _misfit_panel(misfit, mahalanobis_resid(fitted), envelope, names, n_labels)

    leverage, distance = influence.leverage.to_numpy(), influence.cooks_distance.to_numpy()
    scatter(pull, leverage, distance)
    pull.update_datalim([(0, 0)])
    extreme, labels = extremes(distance, names, n_labels)
    name_points(pull, leverage[extreme], distance[extreme], labels)
    describe(pull, "Influence of clusters on the mean", "Leverage", "Cook's distance")
    return figure
