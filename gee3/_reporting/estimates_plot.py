"""Figures of labelled estimates: forest plots, and means over the levels of a column."""

from collections import Counter
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any, cast

import numpy as np
import pandas as pd
from pandas.plotting import PlotAccessor

from gee3._figures import (
    BLUE,
    COLOURS,
    GREY,
    add_footnote,
    describe,
    name_points,
    panels,
    plain,
    reference_line,
    use_log_axis,
    within_view,
)
from gee3._fitted.bands import Band
from gee3._fitted.fitted import Fitted
from gee3._inference.intervals import check_alpha, confidence
from gee3._reporting.curve_plot import Legend, draw_figure, draw_panel
from gee3._reporting.curves import Panel, Trace
from gee3._reporting.labelled import (
    FrameLabels,
    LabelledEstimates,
    check_terms,
    exponentiated,
    listed_terms,
    of_equation,
)
from gee3._reporting.labels import Label, Labeller
from gee3._reporting.paper import baseline_note, frame_note, interval_text
from gee3._types import FloatArray

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

    from gee3._reporting.frames import EstimatesFrame

# Beyond these counts, the estimates of a term and of a panel are ranked, and not listed by name.
_MOST_OF_A_TERM = 40
_MOST_LISTED = 120
_RANKED_HEIGHT = 9
_FEW_ROWS = 4


def _values(part: LabelledEstimates) -> FloatArray:
    """(3, labels): the estimates and their two limits."""
    assert part.limits is not None
    places = np.array([label.place for label in part.labels], dtype=np.intp)
    return np.vstack([part.estimate, part.limits])[:, places]


def _axis_label(part: LabelledEstimates) -> str:
    return f"{part.measure} ({confidence(part.alpha)})"


def _ticks(labels: list[Label]) -> tuple[str, list[str]]:
    """The name of the axis and of each row. Many levels of one term do not repeat it."""
    term = labels[0].term
    if len(labels) > _FEW_ROWS and all(label.term == term and label.level for label in labels):
        return term, [label._replace(term="").text() for label in labels]
    return "Term", [label.text() for label in labels]


def _draw_listed(axes: "Axes", part: LabelledEstimates) -> None:
    """A row for each estimate, with its label on the left and its numbers on the right."""
    places, values = np.arange(len(part.labels)), _values(part)
    if part.null is not None:
        axes.axvline(part.null, color=GREY, linewidth=0.8, linestyle="--")
    (limits,) = [values[1:]] if part.is_ratio else within_view(axes, values[0], [values[1:]], "x")
    axes.hlines(places, *limits, color=BLUE)
    axes.plot(values[0], places, "s", color=BLUE, markersize=5)
    axes.set_ylim(len(places) - 0.4, -0.6)
    name, ticks = _ticks(part.labels)
    axes.set_yticks(places, list(map(plain, ticks)))
    axes.tick_params(axis="y", length=0)
    axes.spines["left"].set_visible(False)
    for place, (estimate, low, high) in enumerate(values.T):
        text = interval_text(estimate, low, high, 2) if low < high else f"{estimate:.3g}"
        text = text.replace("-", "\N{MINUS SIGN}")
        axes.text(1.02, place, text, transform=axes.get_yaxis_transform(), va="center")
    if part.is_ratio:
        use_log_axis(axes, "x")
    describe(axes, part.title, _axis_label(part), name)


def _draw_ranked(axes: "Axes", part: LabelledEstimates) -> None:
    """Estimates that are too many to name: in order of size, with two names at each end."""
    values = _values(part)
    order, ranks = values[0].argsort(kind="stable"), np.arange(1, len(part.labels) + 1)
    estimates, low, high = values[:, order]
    if part.null is not None:
        reference_line(axes, part.null)
    axes.vlines(ranks, low, high, color=BLUE, alpha=0.35, lw=0.8)
    axes.plot(ranks, estimates, "o", color=BLUE, markersize=2)
    if part.is_ratio:
        use_log_axis(axes, "y")
    ends = [0, 1, -2, -1]
    names = [part.labels[k].level or part.labels[k].term for k in order[ends]]
    name_points(axes, ranks[ends], estimates[ends], names)
    describe(axes, part.title, f"Rank among {len(ranks):,} estimates", _axis_label(part))


def _forest_panels(part: LabelledEstimates) -> list[tuple[LabelledEstimates, bool]]:
    """A panel for each heading, and one for each term of many levels; and whether it is ranked."""
    grouped: dict[tuple[str, str], list[Label]] = {}
    sizes = Counter((label.heading, label.term) for label in part.labels)
    for label in part.labels:
        is_large = sizes[label.heading, label.term] > _MOST_OF_A_TERM
        grouped.setdefault((label.heading, label.term if is_large else ""), []).append(label)
    return [
        (
            part._replace(title=": ".join(filter(None, (part.title, *key))), labels=labels),
            bool(key[1]) or len(labels) > _MOST_LISTED,
        )
        for key, labels in sorted(grouped.items(), key=lambda item: bool(item[0][1]))
    ]


def _forest(parts: list[LabelledEstimates], note: str, axes: "Axes | None" = None) -> "Figure":
    drawn = [panel for part in parts for panel in _forest_panels(part)]
    if axes is not None:
        (part,) = parts
        (_draw_ranked if len(part.labels) > _MOST_LISTED else _draw_listed)(axes, part)
        return cast("Figure", axes.figure)
    lengths = [len(tick) for part, ranked in drawn if not ranked for tick in _ticks(part.labels)[1]]
    heights = [_RANKED_HEIGHT if ranked else len(part.labels) + 0.2 for part, ranked in drawn]
    size = (6.0 + 0.075 * max(lengths, default=0), 0.27 * sum(heights) + 0.95 * len(drawn))
    figure, all_axes = panels(len(drawn), 1, size, height_ratios=heights)
    # The categories of a nominal model are read against each other, so they share an axis.
    shared = [
        own
        for own, (part, ranked) in zip(all_axes, drawn, strict=True)
        if part.labels[0].heading and not ranked
    ]
    for own in shared[1:]:
        own.sharex(shared[0])
    for own, (part, ranked) in zip(all_axes, drawn, strict=True):
        (_draw_ranked if ranked else _draw_listed)(own, part)
    figure.align_ylabels()
    add_footnote(figure, note)
    return figure


def plot_coefficients(
    fitted: Fitted,
    exponentiate: Any,
    alpha: float,
    intercepts: bool,
    terms: Any,
    labels: Mapping[Any, Any] | None = None,
) -> "Figure":
    check_alpha(alpha)
    labeller, wanted, free = Labeller(labels), listed_terms(terms), fitted.fit.free
    chosen = exponentiated(fitted, exponentiate, free)
    whole = [of_equation(fitted, each, labeller, each in chosen, alpha) for each in free]
    check_terms(wanted, whole, "model")
    parts = []
    for equation, part in zip(free, whole, strict=True):
        # The correlation's intercept is the correlation itself, so it stays.
        kept = [
            label
            for label in part.labels
            if label.place is not None
            and (intercepts or equation == "corr" or not label.is_intercept)
        ]
        parts.append(part._replace(labels=kept).picked(wanted))
    if not any(part.labels for part in parts):
        raise ValueError("This model has only intercepts, so intercepts=False leaves no plot.")
    return _forest(parts, " ".join(baseline_note(parts)))


class _LevelsFigure:
    """A frame's estimates over one level of its index, with colours for the others.

    The time goes on the axis if the index has it. The categories of a response go there if nothing
    else would, and else get a panel each.
    """

    def __init__(self, labels: FrameLabels, join: bool | None) -> None:
        self.labels, self.estimates = labels, labels.estimates(in_columns=False)
        names = [*labels.others, labels.compared]
        self.x = labels.time or names[0]
        self.facets = [labels.category] if labels.category not in (None, self.x) else []
        self.colours = [name for name in names if name not in (self.x, *self.facets)]
        self.groups = labels.settings(self.colours) or [""] * len(labels.frame)
        if len(self.colours) == 1:  # the legend's title says whose they are
            self.groups = labels.levels(self.colours[0])
        is_visit = labels.time is not None or labels.looks_like_visits(self.x)
        self.is_joined = is_visit if join is None else join

    def legend(self) -> Legend:
        title = ", ".join(filter(None, map(self.labels.term, self.colours)))
        return Legend(title, list(dict.fromkeys(self.groups)) if self.colours else [])

    def _trace(self, group: str, rows: list[int], x: list[str]) -> Trace:
        part, names = self.estimates, self.legend().names
        assert part.se is not None and part.limits is not None
        limits = part.limits[:, rows]
        band = Band(
            part.estimate[rows], part.se[rows], np.full(len(rows), np.inf), lambda _: limits
        )
        return Trace(names.index(group) if names else None, [x[row] for row in rows], band)

    def panels(self) -> tuple[list[Panel], FloatArray | None]:
        """The panels, and the places of their levels if lines join them at uneven steps."""
        labels, part = self.labels, self.estimates
        x = labels.levels(self.x)
        values = dict(zip(x, labels.values(self.x), strict=True))
        is_spaced = self.is_joined and pd.api.types.is_any_real_numeric_dtype(
            pd.Index(list(values.values()))
        )
        levels = sorted(values, key=values.__getitem__) if is_spaced else list(values)
        titles = labels.settings(self.facets) or [part.title] * len(x)
        rows: dict[str, dict[str, list[int]]] = {}
        for row in sorted(range(len(x)), key=lambda row: levels.index(x[row])):
            rows.setdefault(titles[row], {}).setdefault(self.groups[row], []).append(row)
        drawn = [
            Panel(
                title, labels.term(self.x), _axis_label(part), levels,
                [self._trace(group, own, x) for group, own in groups.items()],
                {}, part.null,
            )
            for title, groups in rows.items()
        ]  # fmt: skip
        return drawn, np.array([values[level] for level in levels], float) if is_spaced else None


def _plot_frame(
    frame: "EstimatesFrame", axes: "Axes | None", labels: Any, join: bool | None
) -> "Figure":
    named = FrameLabels(frame, Labeller(labels))
    figure, note = _LevelsFigure(named, join), frame_note(frame, named.labeller)
    part, legend = figure.estimates, figure.legend()
    # Comparisons are listed, as coefficients are, unless they run over visits.
    if (part.null is not None and not figure.is_joined) or len(legend.names) > len(COLOURS):
        return _forest([part], note, axes)
    drawn, places = figure.panels()
    if axes is None:
        return draw_figure(drawn, legend, part.alpha, note, figure.is_joined, places)
    if len(drawn) > 1:
        raise ValueError("Each category needs a panel. Leave out ax, or pick one with xs.")
    draw_panel(axes, drawn[0], legend, part.alpha, figure.is_joined, places)
    if legend.names:
        axes.legend(**legend.arguments(has_markers=True))
    return cast("Figure", axes.figure)


class EstimatesPlot(PlotAccessor):
    """pandas' ``plot``, whose plain call draws the estimates with their intervals."""

    def __init__(self, frame: "EstimatesFrame") -> None:
        super().__init__(frame)
        self._frame = frame

    def __call__(self, *args: Any, **keywords: Any) -> Any:
        """Draw the estimates with their intervals. Any other argument gives pandas' plot.

        Parameters
        ----------
        ax : matplotlib.axes.Axes, optional
        labels : dict, optional
            As in ``gee3.table``.
        join : bool, optional
            Whether lines join the estimates. By default they do over the model's time, and over
            three or more numbers, dates or ordered categories.

        Returns
        -------
        matplotlib.figure.Figure
        """
        if args or keywords.keys() - {"ax", "labels", "join"}:
            return super().__call__(*args, **keywords)
        return _plot_frame(self._frame, *map(keywords.get, ("ax", "labels", "join")))
