"""The fitted correlation matrix beside the empirical one."""

import textwrap
from itertools import pairwise
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from gee3._diagnostics.binning import Bins, Covariate, check_bins, covariate, time_or_position
from gee3._diagnostics.regressogram import Regressograms
from gee3._diagnostics.regressogram_plots import PairAxis, helper_axis, pair_bins, pair_table
from gee3._figures import describe, name_ticks, panels, plain, pyplot
from gee3._fitted.fitted import Fitted
from gee3._fitted.pair_variables import level_pairs
from gee3._types import FloatArray

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


# A larger matrix has no room for its numbers.
_MOST_NUMBERED = 12
_MOST_IN_SMALL_PANEL = 6
# The ends of the colour scale, from which the first that holds every correlation is taken.
_RANGES = (0.001, 0.002, 0.005, 0.01, 0.02, 0.05, 0.1, 0.2, 1.0)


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
    key = level_pairs(codes, bins.n)
    source = Regressograms(fitted, inputs=(codes,))
    table = source.of_pairs(lambda p: key(p.first, p.second), cells, rank=codes, with_band=False)
    lower, higher = np.divmod(table.index.to_numpy(), bins.n)
    matrices = np.full((2, bins.n, bins.n), np.nan)
    values = table[["fitted", "empirical"]].to_numpy().T
    matrices[:, lower, higher] = matrices[:, higher, lower] = values
    if not (lower == higher).any():  # no cluster has two rows in a bin: the usual matrix
        matrices[:, np.eye(bins.n, dtype=bool)] = 1.0
    return matrices


def _strips(fitted: Fitted, axis: PairAxis, bins: int | None) -> tuple[FloatArray, list[str]]:
    """(2, bins, 1): the fitted and the empirical correlation in each bin of a pair's variable."""
    source = Regressograms(fitted, inputs=axis.inputs, compared=axis.compared)
    cut = pair_bins(source, axis, bins)
    table = pair_table(source, axis, cut, with_band=False)
    if axis.levels is not None:
        names = [plain(axis.levels[code]) for code in table.index]
    elif cut.values is not None:
        names = [f"{value:.4g}" for value in cut.values[table.index]]
    else:
        ends = [f"{edge:.3g}" for edge in cut.edges]
        inner = [f"{low} to {high}" for low, high in pairwise(ends)]
        every = [f"below {ends[0]}", *inner, f"above {ends[-1]}"] if ends else ["All"]
        names = [every[code] for code in table.index]
    return table[["fitted", "empirical"]].to_numpy().T[:, :, None], names


def _resolution(matrices: FloatArray) -> tuple[float, int]:
    """The end of the colour scale, and the decimals that tell the correlations apart."""
    sizes = np.abs(np.nan_to_num(np.where(matrices == 1, 0, matrices)))
    limit = next((end for end in _RANGES if sizes.max() <= end), 1.0)
    typical = sizes[0].max() or sizes.max()
    if matrices.shape[2] == 1 and sizes[0].min() < 0.05:  # a strip has room for more decimals
        typical = min(typical, 0.05)
    return limit, 2 if typical >= 0.1 else 3 if typical >= 0.005 else 4


def _draw(axes: "Axes", matrix: FloatArray, names: list[str], limit: float, digits: int) -> Any:
    # On a narrow scale, the unit diagonal stays white.
    colours = pyplot().get_cmap("RdBu_r").with_extremes(bad="0.75", over="white")
    size, is_square = len(names), matrix.shape[1] > 1
    aspect: Any = "equal" if is_square else "auto"
    image = axes.imshow(matrix, cmap=colours, vmin=-limit, vmax=limit, aspect=aspect)
    if is_square:
        name_ticks(axes, names, room=26 if size <= _MOST_IN_SMALL_PANEL else 38)
    else:
        axes.set_xticks([])
    axes.set_yticks(range(size), names)
    axes.tick_params(length=0, labelsize="medium" if size <= _MOST_NUMBERED else "small")
    axes.spines[:].set_visible(False)
    if matrix.shape[1] <= _MOST_NUMBERED:
        for row, column in np.argwhere(~np.isnan(matrix)):
            value = matrix[row, column]
            axes.text(
                column, row, f"{value:z.{digits}f}".replace("-", "\N{MINUS SIGN}"), ha="center",
                va="center", fontsize=min(10, 390 / (digits + 3) / matrix.shape[1]),
                color="white" if 0.6 * limit < abs(value) <= limit else "black",
            )  # fmt: skip
    return image


def _subject(fitted: Fitted, x: Any) -> Covariate | PairAxis:
    """A column of the rows gives a matrix, and a variable of the pairs a strip."""
    axis = helper_axis(fitted, x)
    if axis is None:
        return covariate(fitted, x, "x")
    if x is not None:
        return axis
    if axis.is_timed or (axis.column and axis.column == fitted.specification.given.get("time")):
        return time_or_position(fitted)
    return covariate(fitted, axis.column, "x") if axis.column else axis.kinds or axis


def plot_correlation(fitted: Fitted, x: Any, bins: int | None) -> "Figure":
    fitted.model.require("residual_plot")
    check_bins(bins)
    axis = _subject(fitted, x)
    if isinstance(axis, Covariate):
        # A cell needs clusters with rows in both of its bins, so bins are fewer than elsewhere.
        cut = axis.bins(fitted, bins, most=int(np.clip(fitted.fit.n_clusters // 30, 3, 10)))
        matrices, names = correlation_matrices(fitted, axis, cut), _bin_names(axis, cut)
        side = 3.3 if cut.n <= _MOST_IN_SMALL_PANEL else 4.4
        figure, all_axes = panels(1, 2, (2 * side + 1.1, side + 0.2))
    else:
        matrices, names = _strips(fitted, axis, bins)
        size = (4.6 + 0.08 * max(map(len, names)), max(0.9 + 0.28 * len(names), 2.2))
        figure, all_axes = panels(1, 2, size, sharey=True)
    limit, digits = _resolution(matrices)
    for axes, matrix, title in zip(all_axes, matrices, ["Fitted", "Empirical"], strict=True):
        image = _draw(axes, matrix, names, limit, digits)
        describe(axes, title, axis.name, axis.name)
        if isinstance(axis, PairAxis):
            axes.set(xlabel="", ylabel=textwrap.fill(axes.get_ylabel(), 24))
            axes.label_outer()
    label = "Correlation" + (" (grey: no pairs)" if np.isnan(matrices).any() else "")
    figure.colorbar(image, ax=all_axes, label=label, ticks=np.linspace(-limit, limit, 5))
    return figure
