"""Plots of residuals: those of the rows, and the misfit and influence of the clusters."""

from typing import TYPE_CHECKING, Any, NamedTuple, cast

import numpy as np
import pandas as pd

from gee3._diagnostics.binning import Covariate, bin_sums, fitted_mean
from gee3._diagnostics.influence import get_influence, index_plot, unit_groups
from gee3._engine.algebra.weights import weighted
from gee3._engine.equations.batch import Batch
from gee3._engine.equations.fitted import correlation_inverse
from gee3._engine.equations.state import State
from gee3._errors import DataError, NotApplicableError, check_choice, check_count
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
from gee3._planning.simulation import generator_of, simulator_of
from gee3._types import FloatArray

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

# The default number of draws, by the most rows for which it is quick. A 95% band needs 39.
_DEFAULT_DRAWS = {20_000: 199, 200_000: 39}
_MOST_DISTANCES = 100_000_000
# If the simulated correlations miss the fitted ones by more than this, the envelope is "rough".
_HARMLESS_MISS = 0.02
_MOST_TREND_BINS = 10


class Envelope(NamedTuple):
    """For each rank, the simulated median and pointwise limits; None if `caption` says why not."""

    caption: str
    limits: FloatArray | None = None


def _distances(batch: Batch, state: State, resid: FloatArray) -> FloatArray:
    """(clusters, draws): ``r' inv(R) r / n``, for standardised residuals r of (draws, rows)."""
    resid = np.ascontiguousarray(resid[:, batch.rows])
    solved = correlation_inverse(batch, state).solve(resid)
    return (batch.clusters.sum(resid * solved) / batch.clusters.sizes).T


def mahalanobis_envelope(fitted: Fitted, n_sim: int | None, rng: Any) -> Envelope:
    """The range of each ordered Mahalanobis residual, if the fitted model is true.

    The simulated responses are not refitted. A fit is closer to its own data than to these, so the
    band is somewhat too wide.
    """
    if n_sim is None:
        rows = len(fitted.model.index)
        n_sim = next((draws for most, draws in _DEFAULT_DRAWS.items() if rows <= most), 0)
        if not n_sim:
            return Envelope("no envelope: pass n_sim=39")
    check_count("n_sim", n_sim, 0)
    if not n_sim:
        return Envelope("")
    check_count("n_sim, unless 0,", n_sim, 39)
    if n_sim * (clusters := fitted.specification.counts.clusters) > _MOST_DISTANCES:
        raise DataError(
            f"n_sim={n_sim:,} draws of {clusters:,} clusters are beyond the limit of "
            f"{_MOST_DISTANCES:,} simulated residuals. Lower n_sim."
        )
    if fitted.specification.dropout:
        return Envelope("no envelope under dropout")
    try:
        simulator = simulator_of(fitted)
    except (NotApplicableError, DataError):
        return Envelope("no envelope: cannot simulate")
    if simulator.variance_caveats() or simulator.response_caveats():
        return Envelope("no envelope: cannot simulate")
    state, sd = fitted.fit.state, np.sqrt(simulator.variance)
    parts = simulator.draws(n_sim, generator_of(rng), "Envelope")
    distances = np.hstack(
        [
            fitted.problem.per_cluster(_distances, state, (part - simulator.mean) / sd)
            for part in parts
        ]
    )
    distances.sort(axis=0)
    # Weibull's plotting positions: another draw falls outside each limit with just that chance.
    limits = np.quantile(distances, [0.025, 0.5, 0.975], axis=1, method="weibull")
    rough = "rough " * (simulator.miss.size > _HARMLESS_MISS)
    return Envelope(f"band: {rough}95% envelope", limits)


def _binned_means(fitted: Fitted, x: FloatArray, values: FloatArray) -> FloatArray:
    """(2, bins): the weighted averages of `x` and of the values, in bins of `x`."""
    design, bins = fitted.model.design, Covariate("", x).bins(fitted, None, most=_MOST_TREND_BINS)
    seen = ~np.isnan(values)  # a visit missed through dropout has no residual
    columns = np.where(seen, [np.ones(len(x)), x, values], 0.0)
    weights = weighted(weighted(columns[0], design.weights.mean), design.freq_weights)
    sums = bin_sums(bins.codes(x), bins.n, weights, columns)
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
    names, params = fitted.specification.names["mean"], fitted.fit.params("mean")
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
    fitted.model.require("residual_plot")
    check_count("n_labels", n_labels, 0)
    envelope = mahalanobis_envelope(fitted, n_sim, rng)
    influence, groups = (
        get_influence(fitted, "clusters", False),
        unit_groups(fitted, "observations"),
    )
    mu, resid = fitted_mean(fitted).values, pearson_resid(fitted, scaled=True)
    centres, squares = _binned_means(fitted, mu, resid**2)

    figure, (location, variance, misfit, influential) = panels(2, 2, (8.0, 6.2))
    if spans_decades(mu):
        for axes in location, variance:
            axes.set_xlim(0.75 * mu.min(), mu.max() / 0.75)
            use_log_axis(axes, "x")
    reference_line(location, 0.0)
    _residual_panel(location, mu, resid, _binned_means(fitted, mu, resid), resid, groups, n_labels)
    describe(location, "Mean", "Fitted mean", "Scaled Pearson residual")

    reference_line(variance, 1.0)
    _residual_panel(
        variance, mu, abs(resid), np.array([centres, squares**0.5]), resid, groups, n_labels
    )
    describe(variance, "Variance", "Fitted mean", "|Scaled Pearson residual|")
    for axes, label in (location, "binned mean"), (variance, "binned root mean square"):
        axes.set_title(f"line: {label}", loc="right", fontsize="small")

    names = influence.groups.tolist()
    _misfit_panel(misfit, mahalanobis_resid(fitted), envelope, names, n_labels)

    leverage, distance = influence.leverage.to_numpy(), influence.cooks_distance.to_numpy()
    scatter(influential, leverage, distance)
    influential.update_datalim([(0, 0)])
    extreme, labels = extremes(distance, names, n_labels)
    name_points(influential, leverage[extreme], distance[extreme], labels)
    describe(influential, "Influence of clusters on the mean", "Leverage", "Cook's distance")
    return figure
