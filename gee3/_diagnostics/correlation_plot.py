"""The fitted correlation matrix beside the empirical one."""

from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from gee3._diagnostics.binning import Bins, Covariate, check_bins
from gee3._diagnostics.covariates import covariate, time_or_position
from gee3._diagnostics.regressogram_plots import level_pairs, regressograms
from gee3._figures import describe, name_ticks, panels, plain, pyplot
from gee3._fitted.fitted import Fitted
from gee3._types import FloatArray

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


# A larger matrix has no room for its numbers.
_MOST_NUMBERED = 12
_MOST_IN_SMALL_PANEL = 6


def _bin_names(x: Covariate, bins: Bins) -> list[str]:
    if bins.values is not None:
        return [plain(x.levels[int(value)] if x.levels else value) for value in bins.values]
    ranges = pd.Series(x.values).groupby(bins.codes(x.values)).agg(["min", "max"])
    digits = max(2 - int(np.floor(np.log10(np.ptp(x.values)))), 0)
    ends = ranges.reindex(range(bins.n)).round(digits).to_numpy()
    return [f"{plain(low)} to {plain(high)}" for low, high in ends]


def correlation_matrices(fitted: Fitted, x: Covariate, bins: Bins) -> FloatArray:
    """(2, bins, bins): the fitted and the empirical matrix; NaN where there is no pair."""
    codes = bins.codes(x.values).astype(float)
    cells = Bins(np.arange(bins.n**2 - 1) + 0.5, None)
    table = regressograms(fitted).of_pairs(level_pairs(codes, bins.n), cells, rank=codes)
    lower, higher = np.divmod(table.index.to_numpy(), bins.n)
    matrices = np.full((2, bins.n, bins.n), np.nan)
    values = table[["fitted", "empirical"]].to_numpy().T
    matrices[:, lower, higher] = matrices[:, higher, lower] = values
    if not (lower == higher).any():  # no cluster has two rows in a bin: the usual matrix
        matrices[:, np.eye(bins.n, dtype=bool)] = 1.0
    return matrices


def _draw(axes: "Axes", matrix: FloatArray, names: list[str]) -> Any:
    colours = pyplot().get_cmap("RdBu_r").with_extremes(bad="0.75")
    image = axes.imshow(matrix, cmap=colours, vmin=-1, vmax=1)
    size = len(names)
    name_ticks(axes, names, room=26 if size <= _MOST_IN_SMALL_PANEL else 38)
    axes.set_yticks(range(size), names)
    axes.tick_params(length=0, labelsize="medium" if size <= _MOST_NUMBERED else "small")
    axes.spines[:].set_visible(False)
    if size <= _MOST_NUMBERED:
        for row, column in np.argwhere(~np.isnan(matrix)):
            value = matrix[row, column]
            axes.text(
                column, row, f"{value:z.2f}".replace("-", "\N{MINUS SIGN}"), ha="center",
                va="center", fontsize=min(10, 84 / size),
                color="white" if abs(value) > 0.6 else "black",
            )  # fmt: skip
    return image


def plot_correlation(fitted: Fitted, x: Any, bins: int | None) -> "Figure":
    fitted.model.require("a plot of residuals")
    check_bins(bins)
    axis = time_or_position(fitted) if x is None else covariate(fitted, x, "x")
    # A cell needs clusters with rows in both of its bins, so there are fewer bins than elsewhere.
    cut = axis.bins(bins, fitted.fit.n_clusters / 3)
    matrices, names = correlation_matrices(fitted, axis, cut), _bin_names(axis, cut)
    side = 3.3 if cut.n <= _MOST_IN_SMALL_PANEL else 4.4
    figure, all_axes = panels(1, 2, (2 * side + 1.1, side + 0.2))
    for axes, matrix, title in zip(all_axes, matrices, ["Fitted", "Empirical"], strict=True):
        image = _draw(axes, matrix, names)
        describe(axes, title, axis.name, axis.name)
    label = "Correlation" + (" (grey: no pairs)" if np.isnan(matrices).any() else "")
    figure.colorbar(image, ax=all_axes, label=label, ticks=[-1, -0.5, 0, 0.5, 1])
    return figure
