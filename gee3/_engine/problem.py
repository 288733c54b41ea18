"""A design made ready to solve. Everything that the solver asks of it is a sum over batches."""

from collections.abc import Callable
from copy import copy
from dataclasses import replace
from typing import Any, Self

import numpy as np

from gee3._engine.algebra.basis import (
    Basis,
    constrained_basis,
    group_basis,
    orthonormal_basis,
    triangular_factor,
)
from gee3._engine.algebra.threads import one_thread
from gee3._engine.algebra.weights import take_rows
from gee3._engine.equations.batch import Batch, make_batches
from gee3._engine.equations.categories import edge_contrasts
from gee3._engine.equations.design import Design
from gee3._engine.equations.separation import edge_rows, separation_in
from gee3._engine.equations.slope import stacked_equations
from gee3._engine.equations.state import State
from gee3._engine.equations.sums import Contribution, Separation, Shape, Sums, add_contributions
from gee3._engine.estimators.base import Estimator
from gee3._engine.estimators.gaussian import Gaussian
from gee3._engine.estimators.long_series import LongSeriesEstimator
from gee3._engine.estimators.moments import ByMoments, moment_sums
from gee3._engine.estimators.odds_ratios import OddsRatios
from gee3._engine.estimators.reml import Reml
from gee3._engine.estimators.statsmodels import StatsmodelsEstimator
from gee3._engine.responses.categories import Stacked
from gee3._engine.responses.predictor import Intercept, Linear
from gee3._engine.structures.cells import AR1Function
from gee3._engine.structures.kinds import Kinds
from gee3._engine.structures.series import LongSeries
from gee3._errors import DataError, show
from gee3._progress import progress
from gee3._types import EQUATION_WORDS, Equation, FloatArray

_BY_FORMULA = (
    " If no cluster has both times, corr_formula='~ 0 + pair(t)', for the column of times t, fits "
    "a correlation for each pair of times that occurs."
)


def estimator_of(design: Design) -> Estimator:
    """The estimator of a design's scale and correlation."""
    if design.settings.odds_ratios:
        return OddsRatios()
    if design.statsmodels_structure:
        return StatsmodelsEstimator(design)
    if design.settings.by_moments:
        return ByMoments()
    if design.settings.is_gaussian:
        return Reml() if design.settings.estimator == "reml" else Gaussian()
    correlation = design.correlation
    is_series = correlation and correlation.is_ar1 and isinstance(correlation.pairing, LongSeries)
    return LongSeriesEstimator() if is_series else Estimator()


def design_factors(design: Design) -> dict[Equation, tuple[FloatArray, int]]:
    """For each regression, the triangular factor of the rows that count, and their number."""
    layout = design.layout
    factors: dict[Equation, tuple[FloatArray, int]] = {}
    counted: Any = slice(None)
    if layout.order is not None and len(layout.order) != len(design.endog):
        counted = layout.order
    if design.weights.mean is not None and not design.weights.mean.all():
        counted = layout.rows()[layout.sort(design.weights.mean) > 0]
    frequency = take_rows(design.freq_weights, counted)
    matrices: dict[Equation, FloatArray] = {}
    if isinstance(design.mean, Linear):
        matrices["mean"] = design.mean.design[:, counted]
    elif isinstance(design.mean, Stacked):
        factors["mean"] = design.mean.factor(counted, frequency)
    elif design.mean_start is not None:
        matrices["mean"] = design.mean.jacobian(design.mean_start)[:, counted]
    if isinstance(design.scale, Linear):
        matrices["scale"] = design.scale.design[:, counted]
    for equation, matrix in matrices.items():
        if frequency is None:
            factors[equation] = triangular_factor(matrix), matrix.shape[1]
        else:
            factors[equation] = triangular_factor(matrix * np.sqrt(frequency)), int(frequency.sum())
    if design.correlation and design.correlation.regression:
        # Each cell counts as its pairs, so that the coordinates do not depend on how R is stored.
        pairs, matrix = design.correlation.cell_counts(layout), design.correlation.cells.design
        matrix = matrix if (pairs == 1).all() else matrix * np.sqrt(pairs)
        factors["corr"] = triangular_factor(matrix), int(pairs.sum())
    return factors


def make_bases(
    design: Design, factors: dict[Equation, tuple[FloatArray, int]]
) -> dict[Equation, Basis]:
    """The engine's coordinates for each equation; raises a DataError for aliased columns."""
    names: dict[Equation, list[str]] = {
        "mean": design.names["mean"],
        "scale": design.names["scale"],
        "corr": design.correlation.names if design.correlation else [],
    }
    bases = {}
    for equation, columns in names.items():
        if equation not in factors:
            bases[equation] = Basis.identity(len(columns))
        elif equation == "mean" and design.constraint:
            bases[equation] = constrained_basis(*factors[equation], *design.constraint)
        else:
            bases[equation] = orthonormal_basis(
                *factors[equation], columns, EQUATION_WORDS[equation]
            )
    correlation = design.correlation
    if correlation and isinstance(correlation.function, AR1Function) and len(names["corr"]) > 1:
        # With weekly visits in years, two groups' correlations over one unit may be 1e-4 and 1e-11.
        rows = correlation.cells.design.T[correlation.cell_counts(design.layout) > 0]
        bases["corr"] = group_basis(bases["corr"], rows)
    return bases


def _pair_support(batch: Batch, size: int, by_moments: bool) -> FloatArray:
    """The total weight of the pairs that inform each of the correlation's coefficients."""
    assert batch.pairs
    cells, weights = batch.pairs.cells, batch.pairs.weight_sums
    if cells.moment is None or (cells.lag is not None and size == 1 and not by_moments):
        return np.full(size, weights.sum())
    return moment_sums(batch, weights, size)


def require_pairs(problem: Sums) -> None:
    """Raise a DataError for a correlation coefficient with no pairs behind it."""
    names = problem.shape.corr_names
    if not names:
        return
    support = problem.total(_pair_support, len(names), problem.shape.estimator.by_moments)
    if not support.min() > 1e-12 * support.max():
        raise DataError(
            f"The correlation parameter {show(names[support.argmin()])} has no pairs of rows "
            "behind it, so it cannot be estimated. Check `groups` and the units of `time`, or "
            "choose a structure with fewer parameters." + _BY_FORMULA * names[0].startswith("pair[")
        )


class Problem(Sums):
    """A design whose batches are in this process's memory.

    `bases` may come from a larger design of which this one is a part. With `own_cells`, every
    pair is a cell of its own.
    """

    def __init__(
        self, design: Design, bases: dict[Equation, Basis] | None = None, own_cells: bool = False
    ) -> None:
        self.design = design
        correlation, estimator = design.correlation, estimator_of(design)
        single_threaded = design.single_threaded
        with one_thread(single_threaded):
            bases = bases or make_bases(design, design_factors(design))
            self.batches = make_batches(design, estimator, bases, own_cells)
        self.shape = Shape(
            design.settings,
            estimator,
            bases,
            function=correlation.function if correlation else None,
            corr_names=correlation.names if correlation else [],
            corr_adds_up=isinstance(correlation and correlation.pairing, Kinds),
            n_rows=design.n_rows,
            n_clusters=design.layout.clusters.n,
            linear_mean=isinstance(design.mean, Linear | Intercept | Stacked),
            constant_scale=isinstance(design.scale, Intercept),
            mean_start=design.mean_start,
            single_threaded=single_threaded,
            components=correlation.components if correlation else None,
        )

    @np.errstate(all="ignore")  # the algebra checks its own ranges
    def total(self, contribution: Callable[..., Contribution], *args: Any) -> Contribution:
        with one_thread(self.shape.single_threaded):
            if len(self.batches) == 1:
                return contribution(self.batches[0], *args)
            return add_contributions(
                contribution(batch, *args) for batch in progress(self.batches, "Clusters")
            )

    def per_cluster(self, contribution: Callable[..., FloatArray], *args: Any) -> FloatArray:
        """Gather ``contribution(batch, *args)``, which is (clusters, ...), in the design's
        order.
        """
        return self._gather(contribution, args, self.n_clusters, lambda batch: batch.ids)

    def per_row(self, contribution: Callable[..., FloatArray], *args: Any) -> FloatArray:
        """Gather ``contribution(batch, *args)``, which is (rows, ...), in the stored order."""
        return self._gather(contribution, args, len(self.design.endog), lambda batch: batch.rows)

    def _gather(
        self,
        contribution: Callable[..., FloatArray],
        args: Any,
        size: int,
        places: Callable[[Batch], Any],
    ) -> FloatArray:
        gathered = np.empty(0)
        with np.errstate(all="ignore"), one_thread(self.shape.single_threaded):
            for batch in progress(self.batches, "Clusters"):
                values = contribution(batch, *args)
                if batch is self.batches[0]:
                    gathered = np.full((size, *values.shape[1:]), np.nan)
                gathered[places(batch)] = values
        return gathered

    def restricted(self, directions: dict[Equation, FloatArray]) -> Self:
        """The problem of a nested model, which shares this one's rows and pairs.

        Each matrix has orthonormal columns in this problem's coordinates. The result's `bases`
        still lead to the full model's coefficients, and its `design` is the full model's.
        """
        smaller = copy(self)
        maps = {
            equation: Basis(matrix, matrix.T, np.zeros(len(matrix)))
            for equation, matrix in directions.items()
        }
        bases = self.bases | {
            equation: self.bases[equation].restrict(matrix)
            for equation, matrix in directions.items()
        }
        smaller.shape = replace(self.shape, bases=bases)
        smaller.batches = [batch.restricted(maps) for batch in self.batches]
        return smaller

    def with_endog(self, endog: FloatArray) -> "Problem":
        """The same problem for another response. Its batches have everything else in common."""
        design = replace(self.design, endog=endog)
        if self.shape.estimator.uses_mean or design.statsmodels_structure:
            return Problem(design, self.bases)  # these prepare more than the batches' responses
        other = copy(self)
        other.design = design
        other.batches = [replace(each, endog=endog[each.rows], memo={}) for each in self.batches]
        return other

    def by_single_pairs(self) -> "Problem":
        return Problem(self.design, self.bases, own_cells=True)

    def separation(self, state: State) -> Separation | None:
        table = self.per_row(edge_contrasts if self.settings.categories else edge_rows, state)
        table = table.reshape(-1, table.shape[-1])
        used = ~np.isnan(table[:, 0])  # a resample leaves rows out
        return separation_in(table[used], state, self.bases["mean"])

    def cluster_scores(self, state: State, free: tuple[Equation, ...]) -> FloatArray:
        """(clusters, parameters): the scores, less their regression on the dropout model's."""

        def scores_of(part: Problem) -> FloatArray:
            return part.per_cluster(lambda batch: stacked_equations(batch, state, free).scores())

        scores, design = scores_of(self), self.design
        if design.nuisance_scores is None:
            return scores
        coefficients = design.nuisance_regression(
            scores, lambda other: scores_of(Problem(other, self.bases))
        )
        return scores - design.nuisance_scores @ coefficients

    def adjusted_meat(self, state: State, free: tuple[Equation, ...]) -> FloatArray | None:
        if self.design.nuisance_scores is None:
            return None
        scores = self.cluster_scores(state, free)
        return scores.T @ scores

    def forget(self) -> None:
        """Free the batches' latest evaluations."""
        for batch in self.batches:
            batch.memo.clear()
