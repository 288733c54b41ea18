"""Deletion diagnostics with labels: what ``get_influence`` returns."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Literal, get_args

import numpy as np
import pandas as pd

from gee3._diagnostics import deletion
from gee3._errors import Note, check_choice, check_count, show_some
from gee3._figures import (
    BLUE,
    describe,
    extremes,
    largest,
    name_points,
    panels,
    reference_line,
    scatter,
)
from gee3._fitted.fitted import Fitted
from gee3._types import Equation, FloatArray, as_list

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


Level = Literal["clusters", "observations"]

# A direction with less than this share of the largest variance has none but for rounding.
_NO_VARIANCE = 1e-12
# With more units than this, stems merge into a block and are slow to draw.
_MOST_STEMS = 150


def index_plot(axes: "Axes", values: FloatArray, names: Sequence[object], n_labels: int) -> None:
    """Values in the order of their units, with the largest ones named."""
    places, (extreme, labels) = np.arange(1, len(values) + 1), extremes(values, names, n_labels)
    if len(values) <= _MOST_STEMS:
        axes.vlines(places, 0, values, color=BLUE, linewidth=0.7, alpha=0.5)
    scatter(axes, places, values)
    axes.update_datalim([(1, 0)])
    axes.locator_params(axis="x", integer=True)
    name_points(axes, places[extreme], values[extreme], labels)


@dataclass(frozen=True, repr=False, eq=False)
class Influence:
    """How much each cluster, or each observation, moves a fit.

    Attributes
    ----------
    level : {"clusters", "observations"}
    leverage : Series
        Each unit's share of the information. It totals the number of free coefficients.
    dfbeta : DataFrame
        The estimate less its one-step value without the unit, for each coefficient.
    dfbetas : DataFrame
        `dfbeta` in standard errors of the fit.
    cooks_distance : Series
        ``d' inv(cov) d / p``, for a row d of `dfbeta` and the covariance of the fit.
    groups : Series
        The cluster of each unit.
    scale_influence, corr_influence : Influence or None
        The same for the coefficients of the scale and of the correlation. None for
        observations, and where the equation is absent.
    """

    level: Level
    leverage: pd.Series
    dfbeta: pd.DataFrame
    dfbetas: pd.DataFrame
    cooks_distance: pd.Series
    groups: pd.Series
    scale_influence: "Influence | None" = None
    corr_influence: "Influence | None" = None
    _name: Equation = "mean"
    _word: str = "mean"

    def _parts(self) -> list["Influence"]:
        return [part for part in (self, self.scale_influence, self.corr_influence) if part]

    def summary_frame(self) -> pd.DataFrame:
        """One row for each unit: ``leverage``, ``cooks_distance`` and ``dfbeta.NAME``.

        The other equations' columns start with ``scale.`` and ``corr.``. A frame of
        observations starts with their cluster, ``group``.
        """
        frames = [self.groups] if self.level == "observations" else []
        for part in self._parts():
            columns = [part.leverage, part.cooks_distance, part.dfbeta.add_prefix("dfbeta.")]
            prefix = "" if part is self else f"{part._name}."
            frames.append(pd.concat(columns, axis=1).add_prefix(prefix))
        return pd.concat(frames, axis=1)

    def plot(self, params: str | Sequence[str] | None = None, n_labels: int = 3) -> "Figure":
        """Index plots of the leverage and of each equation's Cook's distance.

        Parameters
        ----------
        params : str or list of str, optional
            Plot `dfbetas` for these coefficients instead.
        n_labels : int
            How many of the largest values to name in each panel.

        Returns
        -------
        matplotlib.figure.Figure
        """
        check_count("n_labels", n_labels, 0)
        if params is None:
            title = f"Leverage in the {self._word}'s equation"
            series = [(title, "Leverage", self.leverage)]
            for part in self._parts():
                title = f"Influence on the {part._word}"
                series.append((title, "Cook's distance", part.cooks_distance))
        else:
            wanted = as_list(params)
            for name in wanted or [None]:
                check_choice("params", name, list(self.dfbetas.columns))
            series = [(name, "dfbeta, in standard errors", self.dfbetas[name]) for name in wanted]

        by_cluster = self.level == "clusters"
        names = self.groups.tolist()
        if not by_cluster:
            names = [f"{group} (row {row})" for row, group in self.groups.items()]
        columns = 2 if len(series) == 4 else min(len(series), 3)
        rows = -(-len(series) // columns)
        figure, all_axes = panels(rows, columns, (0.6 + 3.7 * columns, 2.9 * rows))
        for axes, (title, quantity, values) in zip(all_axes, series, strict=False):
            if params is not None:
                reference_line(axes, 0.0)
            index_plot(axes, values.to_numpy(), names, n_labels)
            describe(axes, title, "Cluster index" if by_cluster else "Observation index", quantity)
        for axes in all_axes[len(series) :]:
            axes.remove()
        return figure

    def _top(self) -> pd.DataFrame:
        places = largest(self.cooks_distance.to_numpy(), 5)
        return self.summary_frame().iloc[places].filter(regex=r"^(?!(\w+\.)?dfbeta\.)")

    def _heading(self) -> str:
        return f"Influence of {len(self.leverage)} {self.level}. The largest Cook's distances:"

    def __repr__(self) -> str:
        return f"{self._heading()}\n{self._top()}"

    def _repr_html_(self) -> str:
        return f"<p>{self._heading()}</p>{self._top().to_html(classes='tex2jax_ignore')}"


def _cooks_distance(changes: FloatArray, covariance: FloatArray, word: str) -> FloatArray:
    variances, directions = np.linalg.eigh(covariance)
    kept = variances > _NO_VARIANCE * variances.max()
    if not kept.all():
        Note(
            f"The covariance of the {word}'s {len(kept)} coefficients has rank "
            f"{kept.sum()}: there are too few clusters, or some coefficient rests on one. Cook's "
            "distance covers only the directions that have a variance."
        ).warn()
    return ((changes @ directions[:, kept]) ** 2 / variances[kept]).sum(axis=1) / len(kept)


def _equation_influence(
    fitted: Fitted, level: Level, equation: Equation, groups: pd.Series,
    leverage: FloatArray, changes: FloatArray,
) -> Influence:  # fmt: skip
    at, basis = fitted.fit.slices[equation], fitted.fit.bases[equation]
    changes, covariance, index = changes[:, at], fitted.covariance.matrix[at, at], groups.index
    word = fitted.outline.word(equation)
    if (lost := np.isnan(changes).any(axis=1)).any():
        Note(
            f"The {word}'s coefficients cannot be estimated without some "
            f"{level} ({show_some(index[lost])}), whose dfbeta and Cook's distance are NaN. Merge "
            "rare levels, or use a model with fewer coefficients."
        ).warn()
    dfbeta = pd.DataFrame(changes @ basis.matrix.T, index, fitted.outline.names[equation])
    variances = basis.user_covariance(covariance).diagonal()
    return Influence(
        level,
        pd.Series(leverage, index, name="leverage"),
        dfbeta,
        dfbeta / np.sqrt(np.where(variances > 0, variances, np.nan)),
        pd.Series(_cooks_distance(changes, covariance, word), index, name="cooks_distance"),
        groups,
        _name=equation,
        _word=word,
    )


def unit_groups(fitted: Fitted, level: Level) -> pd.Series:
    """Each unit's cluster, under the index of the units."""
    clusters = fitted.model.clusters
    if level == "clusters":
        return pd.Series(clusters.labels, clusters.labels, name="group")
    return pd.Series(clusters.labels.take(clusters.owners), fitted.model.index, name="group")


def get_influence(fitted: Fitted, level: Level, update_dep: bool) -> Influence:
    check_choice("level", level, get_args(Level))
    problem, fit, groups = fitted.problem, fitted.fit, unit_groups(fitted, level)
    if level == "observations":
        fitted.model.require("the influence of single rows")
        changes = (
            deletion.updated_row_changes(problem, fit)
            if update_dep
            else problem.per_row(deletion.row_changes, fit)
        )
        leverage = problem.per_row(deletion.row_leverage, fit)
        return _equation_influence(fitted, level, "mean", groups, leverage, changes)
    find = deletion.updated_cluster_changes if update_dep else deletion.cluster_changes
    changes, leverage = find(problem, fit), problem.per_cluster(deletion.cluster_leverage, fit)
    parts = {
        equation: _equation_influence(fitted, level, equation, groups, leverage[:, k], changes)
        for k, equation in enumerate(fit.free)
    }
    return replace(
        parts["mean"], scale_influence=parts.get("scale"), corr_influence=parts.get("corr")
    )
