"""Leverage, and the influence of leaving out a cluster or a row: what ``get_influence`` returns.

A unit's dfbeta is the estimate less its value after one scoring step without the unit (Preisser and
Qaqish's method). It is computed in the engine's coordinates, and is NaN where the remaining data do
not determine the coefficients.
"""

from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Literal, get_args

import numpy as np
import pandas as pd

from gee3._engine.algebra.leverage import diagonals
from gee3._engine.algebra.linalg import OutOfRange, Singular, block_diagonal, solve
from gee3._engine.algebra.weights import weighted
from gee3._engine.covariance.sandwiches import Source, deletion_influence
from gee3._engine.equations.batch import Batch
from gee3._engine.equations.design import Design, keep_rows
from gee3._engine.equations.mean import mean_equation
from gee3._engine.equations.slope import stacked_equations
from gee3._engine.equations.state import State
from gee3._engine.problem import Problem, require_pairs
from gee3._engine.solve.fit import Fit, complete_start, repaired_totals
from gee3._engine.solve.solver import solve_equations
from gee3._errors import Caveat, DataError, FitError, check_choice, check_count, show_some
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
from gee3._markup import html_block
from gee3._progress import progress
from gee3._types import Equation, FloatArray, as_list

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

Level = Literal["clusters", "observations"]

# A row that leaves less than this fraction of the information in some direction decides it alone.
_LEAST_REMAINDER = 1e-9
# A direction with less than this fraction of the largest variance has only rounding error.
_NO_VARIANCE = 1e-12
# With more units than this, stems merge into a block and are slow to draw.
_MOST_STEMS = 150


def _mean_bread(fit: Fit) -> FloatArray:
    at = fit.slices["mean"]
    return fit.bread[at, at]


def row_leverage(batch: Batch, fit: Fit) -> FloatArray:
    """The diagonal of ``D inv(B) D' inv(V) W``. Under counts, it is that of one copy of a row."""
    terms = mean_equation(batch, fit.state)
    totals = np.einsum("pr,pr->r", terms.jacobian, _mean_bread(fit) @ terms.score_weights())
    return totals if batch.weights.frequency is None else totals / batch.weights.frequency


def _cluster_leverage(batch: Batch, fit: Fit) -> FloatArray:
    """(clusters, equations): the trace of each diagonal block of ``S_i inv(S)``."""
    joint = stacked_equations(batch, fit.state, fit.free)
    bread = block_diagonal([fit.bread[at, at] for at in fit.blocks])
    diagonal = diagonals(joint.columns(), joint.clusters, None, bread)
    return np.column_stack([diagonal[:, at].sum(axis=1) for at in fit.slices.values()])


def _row_dfbeta(batch: Batch, fit: Fit) -> FloatArray:
    """(rows, p), with the scale and the correlation held.

    Striking row j from R takes ``q q' / q[j]`` from its inverse, where q is the inverse's column
    j. So ``D' inv(V) D`` loses a matrix of rank one, and Sherman and Morrison's formula applies.
    """
    terms = mean_equation(batch, fit.state)
    directions = _mean_bread(fit) @ terms.inverse.solve(terms.jacobian)
    solved = terms.inverse.solve(weighted(terms.stack, terms.weights))
    diagonal = terms.inverse.diagonal()
    remainder = diagonal - np.einsum("pr,pr->r", solved[:-1], directions)
    exists = np.abs(remainder) > _LEAST_REMAINDER * diagonal
    return (directions * np.where(exists, solved[-1] / remainder, np.nan)).T


def _cluster_dfbeta(problem: Problem, fit: Fit) -> FloatArray:
    """(clusters, parameters): ``inv(S - S_i) U_i``, for the slope matrix S and the score U."""
    values = deletion_influence(Source(fit, lambda: problem))
    # S is block triangular. So if the correlation or the scale cannot be estimated without a
    # cluster, the equations before it still give that cluster a dfbeta.
    for count in range(len(fit.blocks) - 1, 0, -1):
        at = slice(fit.slices[fit.free[count]].start)
        if np.isnan(values[:, at]).any():
            leading = replace(
                fit, free=fit.free[:count], slope=fit.slope[at, at], bread=fit.bread[at, at]
            )
            values[:, at] = deletion_influence(Source(leading, lambda: problem))
    return values


def _reestimate_dependence(problem: Problem, fit: Fit) -> State:
    """The fit's mean, with the scale and the correlation that this problem gives at it."""
    require_pairs(problem)
    state, options = complete_start(problem, fit.state, fit.options), fit.options
    if problem.shape.estimator.by_moments:
        return problem.shape.estimator.update(problem, state, options.ddof(problem), options.scale)
    if len(fit.free) == 1:
        return state
    solution = solve_equations(problem, state, fit.free[1:], options)
    if not solution.converged:
        raise FitError("The scale and the correlation could not be re-estimated.")
    return solution.state


def _updated_dfbeta(design: Design, fit: Fit) -> FloatArray:
    if design.statsmodels_structure:  # some structures update from their previous parameters
        design = replace(
            design,
            statsmodels_structure=replace(
                design.statsmodels_structure, cov_struct=fit.state.cov_struct
            ),
        )
    problem = Problem(design, fit.bases)
    state = _reestimate_dependence(problem, fit)
    _, sums = repaired_totals(problem, state, fit.free)
    # The covariance parameters have just been solved, though REML's plain scores are not 0 there.
    sums.score[fit.slices["mean"].stop :] = 0.0
    if penalty := fit.options.penalty:
        at = fit.slices["mean"]
        sums.score[at] = penalty.adjust(problem, state, sums.slope[at, at], sums.score[at])
    # The joint step moves the mean, and carries that move on to the scale and the correlation.
    return fit.state.vector(fit.free) - state.vector(fit.free) - solve(sums.slope, sums.score)


def _each_updated(without: Callable[[int], Design], fit: Fit, held: FloatArray) -> FloatArray:
    values = np.full(held.shape, np.nan)
    for unit in progress(np.flatnonzero(~np.isnan(held).any(axis=1)).tolist(), "Deletions"):
        with suppress(DataError, FitError, OutOfRange, Singular):
            values[unit] = _updated_dfbeta(without(unit), fit)[: held.shape[1]]
    return values


def _updated_cluster_dfbeta(problem: Problem, fit: Fit) -> FloatArray:
    """As `_cluster_dfbeta`, after re-estimating the scale and the correlation each time."""
    everyone = np.arange(problem.n_clusters)
    return _each_updated(
        lambda cluster: problem.design.resample(np.delete(everyone, cluster)),
        fit,
        _cluster_dfbeta(problem, fit),
    )


def _updated_row_dfbeta(problem: Problem, fit: Fit) -> FloatArray:
    """As `_row_dfbeta`, after re-estimating the scale and the correlation each time."""
    rows = np.arange(len(problem.design.endog))
    return _each_updated(
        lambda row: keep_rows(problem.design, rows != row)[0],
        fit,
        problem.per_row(_row_dfbeta, fit),
    )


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
        Each unit's part of the information. It totals the number of free coefficients.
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
        return html_block([f"<p>{self._heading()}</p>", self._top().to_html()])


def _cooks_distance(values: FloatArray, covariance: FloatArray, word: str) -> FloatArray:
    variances, directions = np.linalg.eigh(covariance)
    kept = variances > _NO_VARIANCE * variances.max()
    if not kept.all():
        Caveat(
            f"The covariance of the {word}'s {len(kept)} coefficients has rank "
            f"{kept.sum()}: there are too few clusters, or some coefficient rests on one. Cook's "
            "distance covers only the directions that have a variance."
        ).warn()
    return ((values @ directions[:, kept]) ** 2 / variances[kept]).sum(axis=1) / len(kept)


def _equation_influence(
    fitted: Fitted, level: Level, equation: Equation, groups: pd.Series,
    leverage: FloatArray, values: FloatArray,
) -> Influence:  # fmt: skip
    at, basis = fitted.fit.slices[equation], fitted.fit.bases[equation]
    values, covariance, index = values[:, at], fitted.covariance.matrix[at, at], groups.index
    word = fitted.specification.word(equation)
    if (lost := np.isnan(values).any(axis=1)).any():
        Caveat(
            f"The {word}'s coefficients cannot be estimated without some "
            f"{level} ({show_some(index[lost])}), whose dfbeta and Cook's distance are NaN. Merge "
            "rare levels, or use a model with fewer coefficients."
        ).warn()
    dfbeta = pd.DataFrame(values @ basis.matrix.T, index, fitted.specification.names[equation])
    variances = basis.user_covariance(covariance).diagonal()
    return Influence(
        level,
        pd.Series(leverage, index, name="leverage"),
        dfbeta,
        dfbeta / np.sqrt(np.where(variances > 0, variances, np.nan)),
        pd.Series(_cooks_distance(values, covariance, word), index, name="cooks_distance"),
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
        fitted.model.require("row_influence", "single_rows")
        values = (
            _updated_row_dfbeta(problem, fit) if update_dep else problem.per_row(_row_dfbeta, fit)
        )
        leverage = problem.per_row(row_leverage, fit)
        return _equation_influence(fitted, level, "mean", groups, leverage, values)
    find = _updated_cluster_dfbeta if update_dep else _cluster_dfbeta
    values, leverage = find(problem, fit), problem.per_cluster(_cluster_leverage, fit)
    parts = {
        equation: _equation_influence(fitted, level, equation, groups, leverage[:, k], values)
        for k, equation in enumerate(fit.free)
    }
    return replace(
        parts["mean"], scale_influence=parts.get("scale"), corr_influence=parts.get("corr")
    )
