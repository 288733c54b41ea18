"""The figure of marginal means."""

from typing import TYPE_CHECKING, Any, cast

import numpy as np
import pandas as pd
from pandas.plotting import PlotAccessor

from gee3._figures import plain
from gee3._fitted.bands import Band
from gee3._reporting.curve_grid import Panel, Trace
from gee3._reporting.curve_plot import draw_figure, draw_panel, group_legend

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


def _trace(group: int | None, means: pd.DataFrame) -> Trace:
    value, se, df, *limits = means[
        ["estimate", "std_error", "df", "conf_low", "conf_high"]
    ].T.to_numpy()
    band = Band(value, se, df, lambda alpha: np.array(limits))
    return Trace(group, list(means.index.get_level_values(0)), band)


class MeansPlot(PlotAccessor):
    """pandas' ``plot``, but for a call that says nothing of what to draw."""

    def __init__(self, means: pd.DataFrame, label: str, note: str) -> None:
        super().__init__(means)
        self._means, self._label, self._note = means, label, note

    def __call__(self, *args: Any, **keywords: Any) -> Any:
        if args or keywords.keys() - {"ax"}:
            return super().__call__(*args, **keywords)
        return self._draw(keywords.get("ax"))

    def _draw(self, axes: "Axes | None") -> "Figure":
        means, (x, *others) = self._means, self._means.index.names
        groups: list[Any] = [{}]
        traces = [_trace(None, means)]
        if others:
            parts = list(
                means.groupby(
                    [means.index.get_level_values(name) for name in others],
                    sort=False,
                    observed=True,
                )
            )
            groups = [dict(zip(others, key, strict=True)) for key, _ in parts]
            traces = [_trace(k, part) for k, (_, part) in enumerate(parts)]
        levels = list(means.index.unique(0))
        panel = Panel("Marginal means", str(x), self._label, levels, traces, {})
        if axes is None:
            return draw_figure([panel], groups, 0.05, plain(self._note))
        legend = group_legend(groups, False)
        draw_panel(axes, panel, len(groups), 0.05)
        if others:
            axes.legend(**legend)
        return cast("Figure", axes.figure)
