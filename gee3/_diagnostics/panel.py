"""The diagnostic panel: residuals of the rows, and the misfit and influence of the clusters."""

from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from gee3._diagnostics.binning import Bins, bin_sums
from gee3._diagnostics.covariates import fitted_mean
from gee3._diagnostics.influence import get_influence, index_plot, unit_groups
from gee3._reporting.figures import (
    check_label_count,
    describe,
    largest,
    name_points,
    panels,
    reference_line,
    scatter,
)
from gee3._types import FloatArray

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

    from gee3._statsmodels.results import GEE3Results

_TREND_BINS = 8


def _residual_panel(
    axes: "Axes", mu: FloatArray, values: FloatArray, trend: FloatArray, groups: pd.Series,
    n_labels: int,
) -> None:  # fmt: skip
    """`trend` is (2, bins). Each of the clusters with the most extreme rows is named once."""
    scatter(axes, mu, values)
    axes.plot(*trend, color="black", linewidth=1.2, marker=".")
    order = largest(values, len(values))
    rows = order[~groups.iloc[order].duplicated().to_numpy()][:n_labels]
    name_points(axes, mu[rows], values[rows], groups.iloc[rows])


def plot_diagnostics(results: "GEE3Results", n_labels: int) -> "Figure":
    check_label_count(n_labels)
    influence, groups = get_influence(results, "clusters", False), unit_groups(results, "observations")
    mu, resid = fitted_mean(results).values, np.asarray(results.resid_pearson_scaled)
    weights, bins = results._problem.design.weights.mean, Bins.of(mu, _TREND_BINS)
    columns = np.array([np.ones(len(mu)), mu, resid, resid**2])
    sums = bin_sums(bins.codes(mu), bins.n, columns[0] if weights is None else weights, columns)
    sums = sums[sums[:, 0] > 0]
    centres, means, squares = sums[:, 1:].T / sums[:, 0]

    figure, (location, spread, misfit, pull) = panels(2, 2, (8.0, 6.2))
    reference_line(location, 0.0)
    _residual_panel(location, mu, resid, np.array([centres, means]), groups, n_labels)
    describe(location, "Mean (line: binned average)", "Fitted mean", "Scaled Pearson residual")

    reference_line(spread, 1.0)
    _residual_panel(spread, mu, abs(resid), np.array([centres, squares**0.5]), groups, n_labels)
    title = "Variance (line: binned root mean square)"
    describe(spread, title, "Fitted mean", "Absolute scaled Pearson residual")

    names = influence.groups.tolist()
    reference_line(misfit, 1.0)
    index_plot(misfit, np.asarray(results.resid_mahalanobis), names, n_labels)
    describe(misfit, "Fit of clusters", "Cluster index", "Mahalanobis residual")

    leverage, distance = influence.leverage.to_numpy(), influence.cooks_distance.to_numpy()
    scatter(pull, leverage, distance)
    extreme = largest(distance, n_labels)
    name_points(pull, leverage[extreme], distance[extreme], [names[k] for k in extreme])
    describe(pull, "Influence of clusters on the mean", "Leverage", "Cook's distance")
    return figure
