"""A forest plot of the coefficients, with a panel for each equation."""

from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from gee3._engine.responses.response import is_identity
from gee3._errors import DataError, did_you_mean, show
from gee3._figures import (
    BLUE,
    GREY,
    describe,
    name_points,
    panels,
    plain,
    reference_line,
    use_log_axis,
    within_view,
)
from gee3._fitted.fitted import Fitted
from gee3._inference.intervals import confidence
from gee3._reporting.labels import Labeller
from gee3._reporting.tidy import ratio_name, tidy
from gee3._types import Equation, as_list

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

# Beyond these counts, a term's coefficients and an equation's are ranked, not listed by name.
_MOST_OF_A_TERM = 40
_MOST_LISTED = 120
_RANKED_HEIGHT = 9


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
    (limits,) = (
        [values[:, 1:].T] if ratios else within_view(axes, values[:, 0], [values[:, 1:].T], "x")
    )
    axes.hlines(places, *limits, color=BLUE)
    axes.plot(values[:, 0], places, "s", color=BLUE, markersize=5)
    axes.set_ylim(len(table) - 0.4, -0.6)
    axes.set_yticks(places, [plain(term) for term in table["term"]])
    axes.tick_params(axis="y", length=0)
    axes.spines["left"].set_visible(False)
    for place, row in enumerate(values):
        axes.text(1.02, place, _numbers(*row), transform=axes.get_yaxis_transform(), va="center")
    if ratios:
        use_log_axis(axes, "x")


def _draw_ranked(axes: "Axes", table: pd.DataFrame) -> None:
    """Too many to name: in order of size, with the names of the two at each end."""
    table, ranks = table.sort_values("estimate"), np.arange(1, len(table) + 1)
    estimates, ratios = table["estimate"].to_numpy(), table["exponentiated"].any()
    reference_line(axes, float(ratios))
    axes.vlines(ranks, table["conf_low"], table["conf_high"], color=BLUE, alpha=0.35, lw=0.8)
    axes.plot(ranks, estimates, "o", color=BLUE, markersize=2)
    if ratios:
        use_log_axis(axes, "y")
    ends = [0, 1, -2, -1]
    name_points(axes, ranks[ends], estimates[ends], table["short"].to_numpy()[ends])


def _with_terms(fitted: Fitted, table: pd.DataFrame, terms: Any) -> pd.DataFrame:
    """Adds each coefficient's `group` and `short` name, and keeps those that `terms` picks."""
    lines = {
        (equation, line.column): line
        for equation in fitted.fit.free
        for line in Labeller({}).lines(fitted.outline, equation)
    }
    columns = table.groupby("equation", sort=False).cumcount()
    own = [lines[key] for key in zip(table["equation"], columns, strict=True)]
    table = table.assign(
        group=[line.term for line in own], short=[line.level or line.term for line in own]
    )
    if terms is None:
        return table
    wanted, known = as_list(terms), dict.fromkeys(name for line in own for name in line.names)
    for name in wanted or [None]:
        if name not in known:
            raise DataError(
                f"terms names {show(name)}, which the model does not have."
                + did_you_mean(name, known)
            )
    picks = [next((k for k, name in enumerate(wanted) if name in line.names), -1) for line in own]
    table = table.assign(pick=picks)
    return table[table["pick"] >= 0].sort_values("pick", kind="stable")


def _parts(fitted: Fitted, table: pd.DataFrame) -> list[tuple[Equation, str | None, pd.DataFrame]]:
    """Each panel's equation, the name of what it ranks if it does so, and its coefficients."""
    parts: list[tuple[Equation, str | None, pd.DataFrame]] = []
    for equation in fitted.fit.free:
        own = table[table["equation"] == equation]
        is_many = own.groupby("group")["term"].transform("size") > _MOST_OF_A_TERM
        if len(rest := own[~is_many]):
            parts.append((equation, "all terms" if len(rest) > _MOST_LISTED else None, rest))
        parts += [(equation, str(name), part) for name, part in own[is_many].groupby("group")]
    return parts


def plot_coefficients(
    fitted: Fitted, exponentiate: bool, alpha: float, intercepts: bool, terms: Any
) -> "Figure":
    table = _with_terms(fitted, tidy(fitted, exponentiate, alpha), terms)
    if not intercepts:
        table = table[~table["term"].isin(_intercepts(fitted)) | (table["equation"] == "corr")]
        if table.empty:
            raise ValueError("This model has only intercepts, so intercepts=False leaves no plot.")
    parts = _parts(fitted, table)
    listed = [len(name) for _, ranked, part in parts if not ranked for name in part["term"]]
    heights = [_RANKED_HEIGHT if ranked else len(part) + 0.2 for _, ranked, part in parts]
    size = (6.0 + 0.075 * max(listed, default=0), 0.27 * sum(heights) + 0.95 * len(parts))
    figure, all_axes = panels(len(parts), 1, size, height_ratios=heights)
    for axes, (equation, ranked, part) in zip(all_axes, parts, strict=True):
        title = fitted.outline.word(equation).capitalize()
        label = f"{_axis_label(fitted, equation, part)} ({confidence(alpha)})"
        if ranked:
            _draw_ranked(axes, part)
            describe(axes, f"{title}: {ranked}", f"Rank among {len(part):,} coefficients", label)
        else:
            _draw(axes, part)
            describe(axes, title, label, "Term")
    figure.align_ylabels()
    return figure
