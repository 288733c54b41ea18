"""Figures that set empirical moments against fitted ones, and the axes that they run over."""

from collections.abc import Sequence
from dataclasses import replace
from itertools import product
from typing import TYPE_CHECKING, Any, NamedTuple, cast

import numpy as np
import pandas as pd
from statsmodels.genmod import cov_struct as sm_struct

from gee3._diagnostics.binning import (
    MOST_LEVELS,
    Bins,
    Covariate,
    check_bins,
    covariate,
    fitted_mean,
    has_column,
    is_word,
    time_or_position,
)
from gee3._diagnostics.regressogram import PairValues, Regressograms
from gee3._errors import DataError, check_choice, show
from gee3._figures import (
    COLOURS,
    MARKERS,
    describe,
    ink,
    name_ticks,
    panels,
    paper_colour,
    plain,
    reference_line,
    spans_decades,
    use_log_axis,
)
from gee3._fitted.dependence import TIMED_STRUCTURES
from gee3._fitted.fitted import Fitted
from gee3._fitted.pair_variables import (
    PairVariable,
    cell_name,
    helper_variable,
    lag_variable,
    level_pairs,
    named_helper,
    own_variables,
    time_name,
)
from gee3._fitted.wording import mean_name, response_name
from gee3._inference.intervals import check_alpha, confidence, critical_value
from gee3._types import EQUATIONS, Equation, FloatArray, as_list

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_MOST_KINDS = 6
_MOST_VISITS = 5


class PairAxis(NamedTuple):
    """What the empirical correlation runs over. With `levels`, the values are codes of these.

    inputs : the columns whose values in a pair's two rows decide it, within a cluster.
    kinds : a second variable of the pairs, for a curve at each of its levels.
    column : the column of the data whose two values decide it, if there is one.
    is_timed : whether the model's times decide it.
    compared : further inputs, which only ``same`` reads.
    """

    name: str
    values: PairValues
    inputs: tuple[Any, ...]
    levels: list[Any] | None = None
    kinds: "PairAxis | None" = None
    column: str | None = None
    is_timed: bool = False
    compared: tuple[Any, ...] = ()


_FITTED = PairAxis("Fitted correlation", lambda pairs: pairs.rho, ())
_ALL = PairAxis("Pairs of rows", lambda pairs: np.zeros(len(pairs.first)), (), ["All in a cluster"])


def _axis(variable: PairVariable) -> PairAxis:
    return PairAxis(
        variable.label,
        lambda pairs: variable.values(pairs.first, pairs.second),
        variable.inputs,
        variable.levels,
    )


def lag_axis(fitted: Fitted) -> PairAxis:
    return _axis(lag_variable(fitted.model))._replace(is_timed=True)


def _kinds_axis(fitted: Fitted, variables: list[PairVariable]) -> PairAxis:
    """Each combination of the values of binary helpers, such as ``same(child)``."""
    answers = product((0, 1), repeat=len(variables))
    names = [cell_name(fitted.model, variables, each[::-1]) for each in answers]

    def values(pairs: Any) -> Any:
        return sum(2**k * v.values(pairs.first, pairs.second) for k, v in enumerate(variables))

    same = [each for each in variables if each.helper and each.helper.name == "same"]
    inputs = tuple(v for each in variables if not any(each is s for s in same) for v in each.inputs)
    compared = tuple(v for each in same for v in each.inputs)
    return PairAxis("Pairs of rows", values, inputs, names, compared=compared)


def _levels_axis(name: str, codes: Any, levels: list[Any]) -> PairAxis:
    names, key = [f"{a}, {b}" for a in levels for b in levels], level_pairs(codes, len(levels))
    return PairAxis(
        f"{name} of the pair", lambda pairs: key(pairs.first, pairs.second), (codes,), names
    )


def _of_variables(fitted: Fitted, variables: list[PairVariable]) -> PairAxis:
    kinds = [each for each in variables if each.is_yes_or_no]
    others = [each for each in variables if not each.is_yes_or_no]
    if len(kinds) > _MOST_KINDS:
        return _FITTED
    if kinds:
        split = _kinds_axis(fitted, kinds)
        return _axis(others[0])._replace(kinds=split) if others and others[0].helper else split
    first, *rest = others
    if first.helper is None:
        return _FITTED if len(first.levels or ()) > MOST_LEVELS else _axis(first)
    factors = [each for each in rest if each.helper is None and each.levels]
    compares = first.helper.name in ("lag", "distance", "pair")
    is_column = compares and len(first.reads) == 1 and first.helper.arguments == first.reads
    return _axis(first)._replace(
        kinds=_axis(factors[0]) if factors else None, column=first.reads[0] if is_column else None
    )


def _default(fitted: Fitted) -> PairAxis:
    """What the fitted correlation depends on; for a constant one, the lag if there is a time."""
    model, specification = fitted.model, fitted.specification
    structure, statsmodels_structure = (
        specification.plan.structure,
        specification.choices.statsmodels_struct,
    )
    if structure and structure._indexed_by == "visits":
        times = time_or_position(fitted)
        distinct, codes = np.unique(times.values, return_inverse=True)
        if len(distinct) <= _MOST_VISITS and specification.plan.grid:
            axis = _levels_axis(time_name(model), codes, list(specification.plan.grid.labels))
            return axis._replace(is_timed=True)
    if (structure and structure._indexed_by) or isinstance(statsmodels_structure, TIMED_STRUCTURES):
        return lag_axis(fitted)
    if variables := own_variables(model):
        return _of_variables(fitted, variables)
    if isinstance(statsmodels_structure, sm_struct.Nested):
        return _FITTED
    if model.clusters.time is not None:
        return lag_axis(fitted)
    return (
        _FITTED
        if specification.choices.runs_own_code or "exog_corr" in specification.given
        else _ALL
    )


def helper_axis(fitted: Fitted, source: Any) -> PairAxis | None:
    """The axis of None, "fitted", "lag" or a pair helper. Anything else is a column: None."""
    if source is None:
        return _default(fitted)
    if is_word(fitted, source, "fitted"):
        return _FITTED
    if is_word(fitted, source, "lag"):
        return lag_axis(fitted)
    if not isinstance(source, str) or has_column(fitted, source):
        return None
    if source in fitted.specification.plan.pair_columns:
        return next(_axis(each) for each in own_variables(fitted.model) if each.name == source)
    if (helper := named_helper(source)) is None:
        return None
    variable = helper_variable(fitted.model, *helper)
    return _kinds_axis(fitted, [variable]) if variable.is_yes_or_no else _axis(variable)


def pair_axis(fitted: Fitted, source: Any) -> PairAxis:
    if axis := helper_axis(fitted, source):
        return axis
    x = covariate(fitted, source, "pair_x")
    if x.levels is not None:
        return _levels_axis(x.name, x.values, x.levels)
    return PairAxis(
        f"{x.name}, mean of the pair",
        lambda pairs: (x.values[pairs.first] + x.values[pairs.second]) / 2,
        (x.values,),
    )


_TITLES = {"mean": "Mean", "scale": "Variance", "corr": "Correlation"}
# A robust interval from fewer clusters than this says nothing, and would dwarf the others.
_FEWEST_CLUSTERS = 5


def pair_bins(source: Regressograms, axis: PairAxis, bins: int | None, n_groups: int = 1) -> Bins:
    if axis.levels is None:
        return source.pair_bins(axis.values, bins, n_groups)
    codes = np.arange(len(axis.levels), dtype=float)
    return Bins(codes[1:] - 0.5, codes)


def pair_table(source: Regressograms, axis: PairAxis, bins: Bins, **options: Any) -> pd.DataFrame:
    """Where no time orders a pair's rows, each counts half as the first and half as the second.

    Otherwise rows that were sorted by their response would distort the empirical correlation.
    """
    model, rank = source.fitted.model, None
    times, owners = model.clusters.times, model.clusters.owners
    if axis.is_timed:
        rank = np.asarray(times, dtype=float)
    elif (
        model.clusters.time is None
        or model.frequencies is not None
        or pd.MultiIndex.from_arrays([owners, times]).has_duplicates
    ):
        rank = np.zeros(len(times))
    return source.of_pairs(axis.values, bins, rank=rank, **options)


def _by_kind(source: Regressograms, axis: PairAxis, bins: Bins) -> dict[str, pd.DataFrame]:
    """A table for each kind of pair that occurs; none if they are too many to draw."""
    kinds = axis.kinds
    if kinds is None or kinds.levels is None:
        return {}
    present = pair_table(source, kinds, pair_bins(source, kinds, None), with_band=False).index

    def table(code: int) -> pd.DataFrame:
        return pair_table(source, axis, bins, only=lambda pairs: kinds.values(pairs) == code)

    codes = present if len(present) <= len(COLOURS) else []
    return {str(kinds.levels[code]): table(code) for code in codes}


def _row_axis(fitted: Fitted, source: Any) -> Covariate:
    if is_word(fitted, source, "fitted") or (source is None and fitted.model.clusters.time is None):
        return fitted_mean(fitted)
    return time_or_position(fitted) if source is None else covariate(fitted, source, "x")


def _limits(
    fitted: Fitted, equation: Equation, centre: FloatArray, margins: FloatArray
) -> FloatArray:
    """(2, bins): intervals of the empirical values, inside the range of the quantity."""
    with np.errstate(all="ignore"):
        if equation == "scale":
            return centre * np.exp(margins / centre)
        if equation == "corr":
            return np.tanh(np.arctanh(centre) + margins / (1 - centre**2))
    response = fitted.model.response
    return (centre + margins).clip(response.low, response.high)


def _draw(
    axes: "Axes", fitted: Fitted, equation: Equation, tables: list[pd.DataFrame],
    bins: Bins, levels: list[Any] | None, alpha: float,
) -> None:  # fmt: skip
    """One table for each group of rows."""
    everything = pd.concat(tables)
    shown = np.unique(everything.index)
    span = len(shown) if levels else np.ptp(everything["position"].to_numpy()) or 1.0
    for k, table in enumerate(tables):
        x = np.searchsorted(shown, table.index) if levels else table["position"].to_numpy()
        shift = (k - (len(tables) - 1) / 2) * (0.6 / len(tables) if levels else 0.015 * span)
        curve, empirical = table["fitted"].to_numpy(), table["empirical"].to_numpy()
        band, colour = table[["fitted_low", "fitted_high"]].to_numpy().T, COLOURS[k]
        if levels or len(table) == 1:
            half = 0.25 / len(tables) if levels else 0.007 * span
            axes.bar(x + shift, band[1] - band[0], 2 * half, band[0], color=colour, alpha=0.18)
            axes.hlines(curve, x + shift - half, x + shift + half, color=colour)
            axes.use_sticky_edges = False
        else:
            axes.fill_between(x, *band, color=colour, alpha=0.18, linewidth=0)
            axes.plot(x, curve, color=colour)
        df = table["clusters"].where(table["clusters"] >= _FEWEST_CLUSTERS).to_numpy() - 1
        margin = critical_value(alpha, df) * table["empirical_error"].to_numpy()
        bars = _limits(fitted, equation, empirical, np.array([-margin, margin]))
        axes.vlines(x + shift, *bars, color=colour, linewidth=0.9)
        axes.plot(
            x + shift, empirical, MARKERS[k], color=colour, markersize=4.5, mfc=paper_colour()
        )
    if levels and bins.values is not None:
        name_ticks(axes, [plain(levels[int(code)]) for code in bins.values[shown]], room=32)
        axes.set_xlim(-0.6, len(shown) - 0.4)
    elif bins.values is not None and (bins.values == bins.values.round()).all():
        axes.locator_params(axis="x", integer=True, min_n_ticks=1)
    if equation == "corr":
        reference_line(axes, 0.0)
    elif (
        equation == "scale"
        and everything["empirical"].min() > 0
        and spans_decades(axes.dataLim.intervaly)
    ):
        use_log_axis(axes, "y")


def _legend(figure: "Figure", groups: Covariate | None, alpha: float, columns: int) -> None:
    from matplotlib.lines import Line2D
    from matplotlib.patches import Patch

    colour = ink() if groups else COLOURS[0]
    handles: list[Any] = [
        (Line2D([], [], color=colour, marker="|", ms=12, linestyle=""),
         Line2D([], [], color=colour, marker="o", mfc=paper_colour(), ms=4.5, linestyle="")),
        (Patch(color=colour, alpha=0.18, linewidth=0), Line2D([], [], color=colour)),
    ]  # fmt: skip
    labels = [f"Empirical ({confidence(alpha)})", f"Fitted ({confidence(alpha)})"]
    for k, level in enumerate(groups.levels or [] if groups else []):
        handles.append(Line2D([], [], color=COLOURS[k], marker=MARKERS[k], mfc=paper_colour()))
        # The space keeps matplotlib from leaving out a label that starts with an underscore.
        labels.append(f" {plain(groups and groups.name)} = {plain(level)}")
    figure.legend(handles, labels, loc="outside lower center", ncols=columns, frameon=False)


def plot_regressogram(
    fitted: Fitted, x: Any, pair_x: Any, by: Any, bins: int | None, alpha: float,
    equations: Sequence[Equation] | Equation | None,
) -> "Figure":  # fmt: skip
    check_alpha(alpha)
    check_bins(bins)
    source = Regressograms(fitted, alpha)
    if equations is None:
        equations = EQUATIONS[: 3 if fitted.specification.counts.largest > 1 else 2]
    wanted = as_list(equations)
    for name in wanted or [None]:
        check_choice("equations", name, EQUATIONS)
    if pair_x is None and named_helper(x):  # it can only be meant for the pairs
        x, pair_x = None, x
    rows, pairs = _row_axis(fitted, x), pair_axis(fitted, pair_x)
    groups = None if by is None else covariate(fitted, by, "by", as_levels=True)
    n_groups = len(groups.levels or []) if groups else 1
    if groups and n_groups > len(COLOURS):
        raise DataError(
            f"by={show(groups.name)} has {n_groups} levels, and a panel has room for "
            f"{len(COLOURS)}. Group its values first, for example with pd.qcut."
        )
    chosen = [(groups.values if groups else 0 * rows.values) == k for k in range(n_groups)]
    split = pairs.kinds or _ALL
    inputs = (*pairs.inputs, *split.inputs, *chosen)
    source = replace(source, inputs=inputs, compared=(*pairs.compared, *split.compared))

    kinds: dict[str, pd.DataFrame] = {}
    drawn = []
    for equation in wanted:
        if equation == "corr":
            cut = pair_bins(source, pairs, bins, n_groups)
            kinds = {} if groups else _by_kind(source, pairs, cut)
            tables = list(kinds.values()) or [
                pair_table(source, pairs, cut, chosen=group) for group in chosen
            ]
        else:
            cut = rows.bins(fitted, bins, n_groups)
            tables = [source.of_rows(equation, rows.values, cut, group) for group in chosen]
        drawn.append((equation, tables, cut))

    figure, all_axes = panels(1, len(wanted), (1.0 + 3.1 * len(wanted), 3.6))
    for axes, (equation, tables, cut) in zip(all_axes, drawn, strict=True):
        axis: Any = pairs if equation == "corr" else rows
        _draw(axes, fitted, equation, tables, cut, axis.levels, alpha)
        subject = "residuals" if equation == "corr" else response_name(fitted.model)
        label = (
            mean_name(fitted.model) if equation == "mean" else f"{_TITLES[equation]} of {subject}"
        )
        describe(axes, _TITLES[equation], axis.name, label)
        if equation == "corr" and kinds:
            marks = [line for line in axes.lines if line.get_linestyle() == "None"]
            names = [f" {plain(kind)}" for kind in kinds]
            axes.legend(marks, names, loc="center left", bbox_to_anchor=(1, 0.5), frameon=False)
            figure.set_figwidth(figure.get_figwidth() + 0.6 + 0.08 * max(map(len, names)))
    if any(label.get_rotation() for axes in all_axes for label in axes.get_xticklabels()):
        figure.set_figheight(4.6)
    _legend(figure, groups, alpha, max(2 * len(wanted) - 1, 2))
    return figure


def plot_isotropic_dependence(
    fitted: Fitted, axes: "Axes | None", bins: int, min_pairs: int
) -> "Figure":
    check_bins(bins)
    source, lags = Regressograms(fitted), lag_axis(fitted)
    source = replace(source, inputs=lags.inputs)
    cut = pair_bins(source, lags, bins)
    table = pair_table(source, lags, cut)
    if table["count"].max() < min_pairs:
        raise DataError(
            f"No lag has min_n={min_pairs} pairs: the most is {table['count'].max():.0f}. Lower "
            "min_n or xpoints."
        )
    if axes is None:
        figure, (axes,) = panels(1, 1, (4.6, 3.6))
        _legend(figure, None, 0.05, 2)
    _draw(axes, fitted, "corr", [table[table["count"] >= min_pairs]], cut, None, 0.05)
    describe(axes, "Correlation", lags.name, "Correlation of residuals")
    return cast("Figure", axes.figure)
