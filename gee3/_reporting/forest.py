"""A forest plot of the coefficients, with a panel for each equation."""

from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from gee3._engine.equations.response import is_identity
from gee3._figures import BLUE, GREY, describe, panels, plain, use_log_axis
from gee3._fitted.fitted import Fitted
from gee3._inference.intervals import confidence
from gee3._reporting.tidy import ratio_name, tidy
from gee3._types import Equation

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


def _intercepts(fitted: Fitted) -> list[str]:
    """With the thresholds of an ordinal model, and each category's own in a nominal one."""
    names, terms = fitted.outline.names["mean"], fitted.outline.terms["mean"]
    own = [names[k] for term in terms if not term.factors for k in term.places]
    return ["Intercept", "const", *own * bool(fitted.outline.categories)]


def _axis_label(fitted: Fitted, equation: Equation, table: pd.DataFrame) -> str:
    if table["exponentiated"].any():
        # An intercept is a level, not a ratio; so is each group of a model that has none.
        has_intercept = bool(set(_intercepts(fitted)) & set(fitted.outline.names[equation]))
        only_ratios = has_intercept and not table["term"].isin(_intercepts(fitted)).any()
        only_ratios |= equation == "corr"
        name = ratio_name(fitted, equation)
        return name.capitalize() if name and only_ratios else "exp(coefficient)"
    link = fitted.outline.choices.link(equation)
    return "Coefficient" if is_identity(link) else f"Coefficient, {type(link).__name__} link"


def _numbers(estimate: float, low: float, high: float) -> str:
    """An estimate and its interval, with the decimals that the interval's width calls for."""
    size = min(high - low, abs(estimate) if low > 0 else np.inf) or abs(estimate) or 1.0
    if not (size > 1e-5 and max(abs(low), abs(high)) < 1e6):
        text = f"{estimate:.3g} ({low:.3g}, {high:.3g})"
    else:
        digits = max(1 - int(np.floor(np.log10(size))), 2 if size < 10 else 0)
        text = f"{estimate:.{digits}f} ({low:.{digits}f}, {high:.{digits}f})"
    return text.replace("-", "\N{MINUS SIGN}")


def _draw(axes: "Axes", table: pd.DataFrame) -> None:
    places, ratios = np.arange(len(table)), table["exponentiated"].any()
    values = table[["estimate", "conf_low", "conf_high"]].to_numpy()
    axes.axvline(float(ratios), color=GREY, linewidth=0.8, linestyle="--")
    axes.hlines(places, values[:, 1], values[:, 2], color=BLUE)
    axes.plot(values[:, 0], places, "s", color=BLUE, markersize=5)
    axes.set_ylim(len(table) - 0.4, -0.6)
    axes.set_yticks(places, [plain(term) for term in table["term"]])
    axes.tick_params(axis="y", length=0)
    axes.spines["left"].set_visible(False)
    for place, row in enumerate(values):
        axes.text(1.02, place, _numbers(*row), transform=axes.get_yaxis_transform(), va="center")
    if ratios:
        use_log_axis(axes, "x")


def plot_coefficients(
    fitted: Fitted, exponentiate: bool, alpha: float, intercepts: bool
) -> "Figure":
    table = tidy(fitted, exponentiate, alpha)
    if not intercepts:
        table = table[~table["term"].isin(_intercepts(fitted)) | (table["equation"] == "corr")]
        if table.empty:
            raise ValueError("This model has only intercepts, so intercepts=False leaves no plot.")
    parts = list(table.groupby("equation", sort=False))
    width = 6.0 + 0.075 * table["term"].str.len().max()
    heights = [len(part) + 0.2 for _, part in parts]
    size = (width, 0.27 * sum(heights) + 0.95 * len(parts))
    figure, all_axes = panels(len(parts), 1, size, height_ratios=heights)
    for axes, (equation, part) in zip(all_axes, parts, strict=True):
        _draw(axes, part)
        label = f"{_axis_label(fitted, equation, part)} ({confidence(alpha)})"
        describe(axes, fitted.outline.word(equation).capitalize(), label, "Term")
    figure.align_ylabels()
    return figure
