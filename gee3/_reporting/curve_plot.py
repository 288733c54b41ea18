"""Draws fitted curves with their bands, and estimates over levels with their intervals."""

import textwrap
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from gee3._errors import DataError
from gee3._figures import (
    BLUE,
    COLOURS,
    GREY,
    MARKERS,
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
from gee3._reporting.curve_grid import Panel, note_held
from gee3._reporting.curves import Curves
from gee3._types import FloatArray

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_MOST_IN_A_ROW = 4
_FEW_LEVELS = 12
# A line through no more points than this marks them, since it holds only there.
_MOST_MARKED = 20
_FARTHEST_LIMIT = 10


def value_text(value: Any) -> str:
    if isinstance(value, float | np.floating):
        return plain(float(f"{value:.4g}") if abs(float(value)) < 1e4 else float(round(value)))
    is_day = isinstance(value, pd.Timestamp) and value == value.normalize()
    return plain(value.date() if is_day else value)


def _positions(panel: Panel, x: list[Any]) -> Any:
    if panel.levels is not None:
        places = {level: place for place, level in enumerate(panel.levels)}
        return np.array([places[value] for value in x], dtype=float)
    values = pd.Index(x)
    if isinstance(values, pd.PeriodIndex):
        return values.to_timestamp()
    return values / pd.Timedelta(days=1) if isinstance(values, pd.TimedeltaIndex) else values


def _limits(panel: Panel, alpha: float) -> list[FloatArray]:
    """For a positive quantity, a limit that would flatten the curves runs off the panel."""
    limits = [trace.band.limits(alpha) for trace in panel.traces]
    if panel.unrelated is not None or any((ends < 0).any() for ends in limits):
        return limits
    most = _FARTHEST_LIMIT * np.nanmax(np.concatenate([trace.band.value for trace in panel.traces]))
    # Probabilities keep theirs, as the panels of categories share an axis.
    return [np.where(ends > max(most, 1), np.inf, ends) for ends in limits]


def draw_panel(axes: "Axes", panel: Panel, n_groups: int, alpha: float) -> None:
    limits, values = _limits(panel, alpha), [trace.band.value for trace in panel.traces]
    shown = within_view(axes, np.concatenate(values), limits)
    for trace, ends in zip(panel.traces, shown, strict=True):
        k, x, value = trace.group, _positions(panel, trace.x), trace.band.value
        colour = COLOURS[k] if k is not None else BLUE if n_groups == 1 else GREY
        marker = MARKERS[k or 0]
        if panel.levels is None and len(x) > 1:
            axes.fill_between(x, *ends, color=colour, alpha=0.18, linewidth=0)
            axes.plot(x, value, color=colour, marker=marker * (len(x) <= _MOST_MARKED), ms=3.5)
            continue
        if k is not None and panel.levels is not None:
            x = x + (k - (n_groups - 1) / 2) * min(0.6 / n_groups, 0.18)
        axes.vlines(x, *ends, color=colour, linewidth=1.2)
        axes.plot(x, value, marker, color=colour, markersize=5 if len(x) <= 40 else 2)
    label, first = panel.x_label, panel.traces[0].x[0]
    if panel.levels is not None:
        axes.set_xlim(-0.5, len(panel.levels) - 0.5)
        name_ticks(
            axes,
            [plain(value_text(v) if isinstance(v, pd.Timestamp) else v) for v in panel.levels],
            room=int(10 * _width(panel)),
        )
    elif isinstance(first, pd.Timestamp | pd.Period):
        from matplotlib import dates

        axes.xaxis.set_major_locator(locator := dates.AutoDateLocator(minticks=3, maxticks=6))
        axes.xaxis.set_major_formatter(dates.ConciseDateFormatter(locator))
    elif isinstance(first, pd.Timedelta):
        label += ", in days"
    elif all(float(value).is_integer() for value in panel.traces[0].x):
        axes.locator_params(axis="x", integer=True)
    if panel.unrelated is not None:
        reference_line(axes, panel.unrelated)
    if panel.unrelated and all(np.isfinite(ends).all() and (ends > 0).all() for ends in limits):
        use_log_axis(axes, "y")
    describe(axes, panel.title, label, panel.y_label)


def _width(panel: Panel) -> float:
    return float(np.clip(3.3 + 0.16 * (len(panel.levels or ()) - _FEW_LEVELS), 3.3, 9))


def _require_colours(groups: list[Mapping[str, Any]]) -> None:
    if len(groups) > len(COLOURS):
        raise DataError(
            f"{' and '.join(map(str, groups[0]))} would need {len(groups)} colours, and a panel "
            f"has room for {len(COLOURS)}. Choose some values with `at`."
        )


def group_legend(groups: list[Mapping[str, Any]], is_joined: bool) -> dict[str, Any]:
    """The arguments of a legend."""
    _require_colours(groups)
    handles = [
        pyplot().Line2D([], [], color=COLOURS[k], marker="" if is_joined else MARKERS[k])
        for k in range(len(groups))
    ]
    # matplotlib leaves out a label that starts with an underscore.
    labels = [" " + ", ".join(map(value_text, group.values())) for group in groups]
    title = plain(", ".join(map(str, groups[0])))
    return {"handles": handles, "labels": labels, "title": title, "frameon": False}


def draw_figure(
    drawn: list[Panel], groups: list[Mapping[str, Any]], alpha: float, note: str
) -> "Figure":
    """The `note` stands below the panels."""
    legend = group_legend(groups, all(panel.levels is None for panel in drawn))
    rows = -(-len(drawn) // _MOST_IN_A_ROW)
    columns = -(-len(drawn) // rows)
    widths = [max(map(_width, drawn[k::columns])) for k in range(columns)]
    width = 1.0 + sum(widths) + 0.3 * (columns == 1)
    lines = textwrap.wrap(note.replace(" = ", "\0=\0"), int(14 * width))
    height = 3.3 * rows + 0.16 * len(lines) + 0.2
    if groups[0]:
        width += 0.6 + 0.08 * max(map(len, [*legend["labels"], legend["title"]]))
    figure, all_axes = panels(rows, columns, (width, height), width_ratios=widths)
    for axes, panel in zip(all_axes, drawn, strict=False):
        if axes is not all_axes[0] and panel.y_label == drawn[0].y_label:  # as categories are
            axes.sharey(all_axes[0])
        draw_panel(axes, panel, len(groups), alpha)
    for axes in all_axes[len(drawn) :]:
        axes.remove()
    if any(label.get_rotation() for axes in figure.axes for label in axes.get_xticklabels()):
        figure.set_figheight(height + 0.7 * rows)
    if groups[0]:
        figure.legend(**legend, loc="outside right center")
    text = "\n".join(lines).replace("\0", " ")
    figure.supxlabel(text, x=0.01, ha="left", fontsize="small", alpha=0.75)
    return figure


def plot_predictions(
    fitted: Fitted, x: Any, by: Any, at: Any, equations: Any, alpha: float
) -> "Figure":
    check_alpha(alpha)
    curves = Curves(fitted, x, by, at)
    _require_colours(curves.groups)
    drawn = curves.panels(equations)
    held: dict[str, list[Any]] = {}
    for panel in drawn:
        for name, values in panel.held.items():
            for value in values:
                note_held(held, name, value)
    parts = [f"{plain(name)} = {' or '.join(map(value_text, held[name]))}" for name in held]
    note = f"Fitted values with pointwise {confidence(alpha)}."
    if parts:
        note += f" Held at {', '.join(parts)}."
    if any(np.isinf(ends).any() for panel in drawn for ends in _limits(panel, alpha)):
        note += " Some limits lie beyond the axis."
    traces = [trace for panel in drawn for trace in panel.traces]
    if curves.groups[0] and any(trace.group is None for trace in traces):
        note += f" Grey: the same at every {plain(' and '.join(curves.groups[0]))}."
    return draw_figure(drawn, curves.groups, alpha, note)
