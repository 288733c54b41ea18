"""Draws fitted curves with their bands, and estimates over levels with their intervals."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import pandas as pd

from gee3._errors import DataError
from gee3._figures import (
    BLUE,
    COLOURS,
    GREY,
    MARKERS,
    add_footnote,
    describe,
    name_ticks,
    panels,
    plain,
    pyplot,
    reference_line,
    use_log_axis,
    within_view,
)
from gee3._fitted.fitted import Fitted
from gee3._inference.intervals import check_alpha, confidence
from gee3._reporting.curves import Curves, Panel, warn_of_held
from gee3._reporting.labels import Labeller
from gee3._types import FloatArray

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_MOST_IN_A_ROW = 4
_FEW_LEVELS = 12
# A line through no more points than this marks them, since it holds only there.
_MOST_MARKED = 20
# A limit beyond this multiple of the largest estimate runs off the panel.
_FARTHEST_LIMIT = 10


class Legend(NamedTuple):
    """The name of each colour. A figure in one colour has no `names`."""

    title: str
    names: list[str]

    def arguments(self, has_markers: bool) -> dict[str, Any]:
        """The keywords of matplotlib's ``legend``."""
        handles = [
            pyplot().Line2D([], [], color=COLOURS[k], marker=MARKERS[k] * has_markers)
            for k in range(len(self.names))
        ]
        # matplotlib leaves out a label that starts with an underscore.
        labels = [f" {plain(name)}" for name in self.names]
        return {"handles": handles, "labels": labels, "title": plain(self.title), "frameon": False}


def _curve_positions(x: list[Any]) -> Any:
    values = pd.Index(x)
    if isinstance(values, pd.PeriodIndex):
        return values.to_timestamp()
    return values / pd.Timedelta(days=1) if isinstance(values, pd.TimedeltaIndex) else values


def _limits(panel: Panel, alpha: float) -> list[FloatArray]:
    """Each trace's limits. One that would flatten a positive curve is made infinite."""
    limits = [trace.band.limits(alpha) for trace in panel.traces]
    if panel.unrelated is not None or any((ends < 0).any() for ends in limits):
        return limits
    most = _FARTHEST_LIMIT * np.nanmax(np.concatenate([trace.band.value for trace in panel.traces]))
    # Probabilities keep theirs, as the panels of categories share an axis.
    return [np.where(ends > max(most, 1), np.inf, ends) for ends in limits]


def _width(panel: Panel) -> float:
    return float(np.clip(3.3 + 0.16 * (len(panel.levels or ()) - _FEW_LEVELS), 3.3, 9))


def _format_curve_axis(axes: "Axes", x: list[Any]) -> None:
    if isinstance(x[0], pd.Timestamp | pd.Period):
        from matplotlib import dates

        axes.xaxis.set_major_locator(locator := dates.AutoDateLocator(minticks=3, maxticks=6))
        axes.xaxis.set_major_formatter(dates.ConciseDateFormatter(locator))
    elif not isinstance(x[0], pd.Timedelta) and all(float(value).is_integer() for value in x):
        axes.locator_params(axis="x", integer=True)


def draw_panel(
    axes: "Axes",
    panel: Panel,
    legend: Legend,
    alpha: float,
    is_joined: bool = False,
    places: FloatArray | None = None,
) -> None:
    """Curves get bands, and levels get bars. The levels lie at `places`, or at 0, 1, ..."""
    limits, values = _limits(panel, alpha), [trace.band.value for trace in panel.traces]
    shown, n_colours = within_view(axes, np.concatenate(values), limits), len(legend.names)
    levels = panel.levels or []
    places = np.arange(len(levels), dtype=float) if places is None else places
    step = np.ptp(places) / (len(places) - 1) if len(places) > 1 else 1.0
    place_of = dict(zip(levels, places, strict=True))
    for trace, ends in zip(panel.traces, shown, strict=True):
        k, value = trace.group, trace.band.value
        colour = COLOURS[k] if k is not None else GREY if n_colours > 1 else BLUE
        marker = MARKERS[k or 0]
        x = (
            np.array([place_of[level] for level in trace.x])
            if levels
            else _curve_positions(trace.x)
        )
        if not levels and len(x) > 1:
            axes.fill_between(x, *ends, color=colour, alpha=0.18, linewidth=0)
            axes.plot(x, value, color=colour, marker=marker * (len(x) <= _MOST_MARKED), ms=3.5)
            continue
        if k is not None and levels:  # side by side, so that the bars do not cover each other
            gap = min(0.6 / n_colours, 0.1 if is_joined else 0.18)
            x = x + (k - (n_colours - 1) / 2) * gap * step
        axes.vlines(x, *ends, color=colour, linewidth=1.2)
        size = 5 if len(x) <= 40 else 2
        axes.plot(x, value, marker + "-" * is_joined, color=colour, markersize=size)
    if levels:
        axes.set_xlim(places[0] - step / 2, places[-1] + step / 2)
        name_ticks(axes, list(map(plain, levels)), int(10 * _width(panel)), places)
    else:
        _format_curve_axis(axes, panel.traces[0].x)
    if panel.unrelated is not None:
        reference_line(axes, panel.unrelated)
    if panel.unrelated and all(np.isfinite(ends).all() and (ends > 0).all() for ends in limits):
        use_log_axis(axes, "y")
    unit = ", in days" * isinstance(panel.traces[0].x[0], pd.Timedelta)
    describe(axes, panel.title, panel.x_label + unit, panel.y_label)


def draw_figure(
    drawn: list[Panel],
    legend: Legend,
    alpha: float,
    note: str,
    is_joined: bool = False,
    places: FloatArray | None = None,
) -> "Figure":
    """Panels in rows, with the legend on their right and the `note` below."""
    rows = -(-len(drawn) // _MOST_IN_A_ROW)
    columns = -(-len(drawn) // rows)
    widths = [max(map(_width, drawn[k::columns])) for k in range(columns)]
    width = 1.0 + sum(widths) + 0.3 * (columns == 1)
    if legend.names:
        width += 0.6 + 0.08 * max(map(len, [*legend.names, legend.title]))
    figure, all_axes = panels(rows, columns, (width, 3.3 * rows + 0.2), width_ratios=widths)
    for axes, panel in zip(all_axes, drawn, strict=False):
        if axes is not all_axes[0] and panel.y_label == drawn[0].y_label:  # as categories have
            axes.sharey(all_axes[0])
        draw_panel(axes, panel, legend, alpha, is_joined, places)
    for axes in all_axes[len(drawn) :]:
        axes.remove()
    if any(label.get_rotation() for axes in figure.axes for label in axes.get_xticklabels()):
        figure.set_figheight(figure.get_figheight() + 0.7 * rows)
    if legend.names:
        has_markers = any(panel.levels is not None for panel in drawn)
        figure.legend(**legend.arguments(has_markers), loc="outside right center")
    add_footnote(figure, note)
    return figure


def _rounded_level(labeller: Labeller, column: str, value: Any) -> str:
    """The label of a value at which a column is set. A mean or a quartile keeps four digits."""
    if isinstance(value, float | np.floating):
        value = float(f"{value:.4g}") if abs(float(value)) < 1e4 else float(round(value))
    return labeller.level(column, value)


def _relabelled(panel: Panel, labeller: Labeller, fitted: Fitted) -> Panel:
    response, column = str(fitted.specification.endog_name), panel.x_label
    categories = fitted.specification.categories
    titles = {
        f"{response} = {level}": f"{labeller.factor(response)} = {labeller.level(response, level)}"
        for level in (categories.levels if categories else ())
    }
    panel = panel._replace(
        title=labeller.text(panel.title, titles.get(panel.title, panel.title)),
        x_label=labeller.factor(column),
        y_label=labeller.measure(panel.y_label, response),
    )
    if panel.levels is None:
        return panel
    names = labeller.levels(column, panel.levels)
    traces = [trace._replace(x=[names[level] for level in trace.x]) for trace in panel.traces]
    return panel._replace(levels=list(names.values()), traces=traces)


def _curves_note(drawn: list[Panel], legend: Legend, labeller: Labeller, alpha: float) -> str:
    held: dict[str, list[Any]] = {}
    for panel in drawn:
        for name, values in panel.held.items():
            for value in values:
                warn_of_held(held, name, value)
    texts = {name: [_rounded_level(labeller, name, each) for each in held[name]] for name in held}
    settings = [f"{labeller.factor(name)} = {' or '.join(own)}" for name, own in texts.items()]
    note = f"Fitted values with pointwise {confidence(alpha)}."
    if settings:
        note += f" Held at {', '.join(settings)}."
    if any(np.isinf(ends).any() for panel in drawn for ends in _limits(panel, alpha)):
        note += " Some limits lie beyond the axis."
    if legend.names and any(trace.group is None for panel in drawn for trace in panel.traces):
        note += f" Grey: the same at every {legend.title}."
    return note


def plot_predictions(
    fitted: Fitted,
    x: Any,
    by: Any,
    at: Any,
    equations: Any,
    alpha: float,
    labels: Mapping[Any, Any] | None = None,
) -> "Figure":
    check_alpha(alpha)
    labeller, curves = Labeller(labels), Curves(fitted, x, by, at)
    settings = [setting for group in curves.groups for setting in group.items()]
    if len(settings) > len(COLOURS):
        raise DataError(
            f"{settings[0][0]} would need {len(settings)} colours, and a panel has room for "
            f"{len(COLOURS)}. Choose some values with `at`."
        )
    title = labeller.factor(settings[0][0]) if settings else ""
    legend = Legend(title, [_rounded_level(labeller, *setting) for setting in settings])
    drawn, time = curves.panels(equations), fitted.specification.given.get("time")
    over_visits = all(panel.x_label == time for panel in drawn if panel.levels)
    drawn = [_relabelled(panel, labeller, fitted) for panel in drawn]
    note = _curves_note(drawn, legend, labeller, alpha)
    return draw_figure(drawn, legend, alpha, note, is_joined=over_visits)
