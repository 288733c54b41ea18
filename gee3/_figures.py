"""What all figures share: the optional import, the colours, and labels that stay text."""

import re
import textwrap
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, Literal

import numpy as np

from gee3._types import FloatArray, IntArray

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

# Okabe and Ito's colours, which colour-blind readers can tell apart. A purple takes the place of
# their black, which a dark style would hide.
COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#8C5AC8")
BLUE, RED = COLOURS[:2]
GREY = "#777777"
MARKERS = "os^DvPX"

# With more points than this, a scatter goes into a PDF or SVG as an image.
_MOST_VECTOR_POINTS = 5000
_NAME_POINTS = 8
_MOST_TICKS = 60
_WIDEST_TICK = 22
# The ticks in each decade of a logarithmic axis that spans at most so many decades.
_LOG_TICKS = {1.2: (1, 1.5, 2, 3, 5, 7), 2.5: (1, 2, 5), 3.5: (1, 3), np.inf: (1,)}


def pyplot() -> Any:
    """matplotlib's pyplot, or an error that names the extra."""
    try:
        import matplotlib.pyplot
    except ImportError as error:
        raise ImportError(
            "Plots need matplotlib, which comes with the 'plot' extra: pip install 'gee3[plot]'."
        ) from error
    return matplotlib.pyplot


def ink() -> Any:
    """The colour of text in the current style: black, or white on a dark background."""
    return pyplot().rcParams["text.color"]


def paper_colour() -> str:
    """White or black, whichever sets off `ink`."""
    from matplotlib.colors import to_rgb

    return "white" if np.mean(to_rgb(ink())) < 0.5 else "black"


def panels(
    rows: int, columns: int, size: tuple[float, float], **options: Any
) -> tuple["Figure", list["Axes"]]:
    """A figure of `size` inches, and its panels row by row."""
    figure, grid = pyplot().subplots(
        rows, columns, figsize=size, squeeze=False, layout="compressed", **options
    )
    figure.get_layout_engine().set(w_pad=0.08, h_pad=0.08)
    for axes in grid.flat:
        axes.spines[["top", "right"]].set_visible(False)
        axes.locator_params(axis="x", nbins=6, steps=[1, 2, 5, 10])
    return figure, list(grid.flat)


def plain(value: Any) -> str:
    """A name or level with its dollar signs escaped, which matplotlib would read as mathematics."""
    text = f"{value:.10g}" if isinstance(value, float | np.floating) else str(value)
    return re.sub(r"(?<!\\)\$", r"\\$", text)


def describe(axes: "Axes", title: str, x: str, y: str) -> None:
    """Give a panel its title and the labels of its axes."""
    axes.set_title(plain(title), loc="left", fontsize="medium", fontweight="bold")
    axes.set_xlabel(plain(x))
    axes.set_ylabel(plain(y))


def add_footnote(figure: "Figure", caveat: str) -> None:
    """Write a note below the panels, in as many lines as the figure's width calls for."""
    # A setting such as "age = 40" is kept on one line.
    lines = textwrap.wrap(caveat.replace(" = ", "\0=\0"), int(14 * figure.get_figwidth()))
    if lines:
        figure.set_figheight(figure.get_figheight() + 0.16 * len(lines))
        text = plain("\n".join(lines).replace("\0", " "))
        figure.supxlabel(text, x=0.01, ha="left", fontsize="small", alpha=0.75)


def name_ticks(axes: "Axes", names: list[str], room: int, at: FloatArray | None = None) -> None:
    """Names along the x axis, by default at 0, 1, ... They slant if `room` characters are few."""
    at = np.arange(len(names)) if at is None else at
    places = range(0, len(names), -(-len(names) // _MOST_TICKS))
    if len(names) * (max(map(len, names)) + 1) > room:
        wrapped = [
            textwrap.wrap(name, max(room // len(names) - 1, 1), break_long_words=False)
            for name in names
        ]
        if all(
            len(lines) <= 3 and len(names) * max(map(len, lines), default=0) < room
            for lines in wrapped
        ):
            names = ["\n".join(lines) for lines in wrapped]
        else:
            angle, size = (40, "medium") if 2.5 * len(places) < room else (90, "small")
            shown = [textwrap.fill(names[place], _WIDEST_TICK) for place in places]
            anchor: dict[str, Any] = (
                {"ha": "right", "rotation_mode": "anchor"} if angle < 90 else {}
            )
            axes.set_xticks(at[places], shown, rotation=angle, fontsize=size, **anchor)
            return
    axes.set_xticks(at, names)


def within_view(
    axes: "Axes", estimates: FloatArray, limits: list[FloatArray], which: str = "y"
) -> list[FloatArray]:
    """The limits to draw. Infinite ones end at the edge of an axis that shows all finite values."""
    values = np.concatenate([estimates, *(part.ravel() for part in limits)])
    finite = values[np.isfinite(values)]
    if not np.isinf(values).any() or not len(finite):
        return limits
    margin = 0.3 * (np.ptp(finite) or abs(finite[0]) or 1.0)
    low = finite.min() - margin if (values == -np.inf).any() else None
    high = finite.max() + margin
    axes.set(**{f"{which}lim": (finite.min() - 0.05 * margin if low is None else low, high)})
    return [part.clip(low, high) for part in limits]


def reference_line(axes: "Axes", height: float) -> None:
    axes.axhline(height, color=GREY, linewidth=0.8, linestyle="--", zorder=1)


def scatter(axes: "Axes", x: Any, y: FloatArray) -> None:
    """Points that grow smaller and fainter with their number."""
    crowding = max(len(y) / 150, 1.0)
    axes.plot(
        x, y, "o", color=BLUE, markeredgewidth=0, markersize=max(4.5 * crowding**-0.15, 1.5),
        alpha=max(0.8 * crowding**-0.25, 0.2), rasterized=len(y) > _MOST_VECTOR_POINTS,
    )  # fmt: skip


def largest(values: FloatArray, count: int) -> IntArray:
    """The places of the values that are largest in size, the largest first."""
    order = np.argsort(-np.abs(values), kind="stable")[:count]
    return order[~np.isnan(values[order])]


def extremes(values: FloatArray, names: Sequence[Any], count: int) -> tuple[list[int], list[Any]]:
    """The places and names of the `count` values that are largest in size.

    If more values tie than can be named, one of them is named, with the number of the others.
    """
    sizes, places = np.abs(values), largest(values, count).tolist()
    labels = [names[place] for place in places]
    if places:
        tied = np.isclose(sizes, sizes[places[-1]], rtol=1e-9, atol=0)
        first = int(tied[places].argmax())
        if tied.sum() > len(places) - first:
            return places[: first + 1], [
                *labels[:first],
                f"{labels[first]} and {tied.sum() - 1} more",
            ]
    return places, labels


def use_log_axis(axes: "Axes", which: Literal["x", "y"]) -> None:
    """Make an axis logarithmic, with plain numbers. Call it after drawing."""
    from matplotlib import ticker

    axes.set(**{f"{which}scale": "log"})
    axis = axes.xaxis if which == "x" else axes.yaxis
    decades = np.ptp(np.log10(axes.get_xlim() if which == "x" else axes.get_ylim()))
    if decades < 0.7:
        axis.set_major_locator(ticker.MaxNLocator(6, steps=[1, 2, 5, 10]))
    else:
        steps = next(steps for most, steps in _LOG_TICKS.items() if decades <= most)
        axis.set_major_locator(ticker.LogLocator(subs=steps))
    axis.set_major_formatter(ticker.StrMethodFormatter("{x:g}"))
    axis.set_minor_locator(ticker.NullLocator())


def spans_decades(values: FloatArray) -> bool:
    """Whether the values are positive, and so spread that a linear axis would hide the small."""
    return bool(0 < 20 * np.nanmin(values) < np.nanmax(values))


def name_points(axes: "Axes", x: FloatArray | IntArray, y: FloatArray, names: Any) -> None:
    """Mark points, and write each name where it covers no other. Call it last on a panel."""
    axes.plot(x, y, "o", color=RED, markersize=4.5, markeredgewidth=0)
    axes.margins(0.07)
    axes.autoscale_view()
    # Everything below is in points; the layout will only enlarge the panel.
    extent = np.array(axes.bbox.size) * 72 / axes.figure.dpi
    places = (axes.transScale + axes.transLimits).transform(np.column_stack([x, y])) * extent
    taken = [np.array([place - 2, place + 2]) for place in places]
    for point, place, name in zip(zip(x, y, strict=True), places, names, strict=True):
        text = plain(name)
        size = np.array([0.65 * len(text), 1.1]) * _NAME_POINTS
        corner = _free_corner(place, size, taken, extent)
        taken.append(np.array([corner, corner + size]))
        to_right, rise = corner[0] > place[0], corner[1] + size[1] / 2 - place[1]
        shift = corner[0] - place[0] + (0 if to_right else size[0])
        line = {"arrowstyle": "-", "color": GREY, "linewidth": 0.5, "shrinkA": 0}
        axes.annotate(
            text, point, (shift, rise), textcoords="offset points", fontsize=_NAME_POINTS,
            ha="left" if to_right else "right", va="center",
            bbox={"facecolor": paper_colour(), "alpha": 0.75, "linewidth": 0, "pad": 0.5},
            arrowprops=line if abs(rise) > size[1] else None,
        )  # fmt: skip


def _free_corner(
    place: FloatArray, size: FloatArray, taken: list[FloatArray], extent: FloatArray
) -> FloatArray:
    """The lower left corner of the nearest box of this size that is inside the panel and free."""
    corners = [
        place + np.array([shift, (lines - 0.5) * size[1]])
        for lines in (0, 0.8, -0.8, 1.8, -1.8, 2.8, -2.8, 3.8, -3.8)
        for shift in (4, -4 - size[0])
    ]
    for corner in corners:
        inside = (corner >= 0).all() and (corner + size <= extent).all()
        if inside and not any(((corner < b[1]) & (corner + size > b[0])).all() for b in taken):
            return corner
    return corners[0]
