"""The engine's input: a model and its data as plain arrays."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any, Literal, Self

import numpy as np
from statsmodels.genmod.families import links

from gee3 import varfuncs
from gee3._engine.algebra.segments import Layout, Segments
from gee3._engine.algebra.threads import threads_hinder
from gee3._engine.algebra.weights import Weights
from gee3._engine.responses.categories import Categories
from gee3._engine.responses.predictor import Predictor
from gee3._engine.responses.response import Response, VarianceFunction
from gee3._engine.structures.correlation import MAX_PAIRS, Correlation, WorkingCorrelation
from gee3._engine.structures.listed import PairTable
from gee3._types import BoolArray, FloatArray, IntArray

EstimatorName = Literal["equations", "gaussian", "reml", "moments", "statsmodels"]

# Factoring a correlation matrix of this size is worth several threads.
_LARGE_MATRIX = 300


@dataclass(frozen=True)
class Settings:
    """The part of a model that is the same for every cluster."""

    response: Response
    scale_link: Any = field(default_factory=links.Log)
    scale_varfunc: VarianceFunction = varfuncs.mu_squared
    corr_varfunc: VarianceFunction = varfuncs.constant
    scale_working: WorkingCorrelation | None = None
    corr_working: WorkingCorrelation | None = None
    estimator: EstimatorName = "equations"
    odds_ratios: bool = False  # in the place of correlations, and with no scale
    categories: Categories | None = None

    @property
    def width(self) -> int:
        """The number of residuals that a row has."""
        return self.categories.width if self.categories else 1

    @property
    def is_gaussian(self) -> bool:
        """Whether the scale and the correlation come from the Gaussian equations, as in REML."""
        return self.estimator in ("gaussian", "reml")

    @property
    def by_moments(self) -> bool:
        """Whether the scale and the correlation have no equations."""
        return self.estimator in ("moments", "statsmodels")


@dataclass(frozen=True)
class StatsmodelsStructure:
    """A statsmodels ``CovStruct`` that runs its own code, and the columns that it may read.

    `update` says whether it is estimated, and `resampled` whether the clusters are a resample.
    """

    cov_struct: Any
    update: bool = True
    time: FloatArray | None = None
    dep_data: Any = None
    resampled: bool = False


@dataclass(frozen=True)
class Design:
    """Arrays with one value per stored row, and the layout that picks clusters from them.

    labels : the clusters' names, for messages.
    names : the coefficients of the mean and of the scale.
    correlation : None for independence, and under a statsmodels structure.
    mean_start : the user's coefficients at which a nonlinear mean starts.
    constraint : (L, R) for ``L @ beta == R``.
    freq_weights : the number of identical rows that each stored row stands for.
    nuisance_scores : (clusters, k), the scores of the dropout model that estimated the weights.
    """

    settings: Settings
    layout: Layout
    labels: Any
    names: dict[str, list[str]]
    endog: FloatArray
    mean: Predictor
    scale: Predictor
    correlation: Correlation | None = None
    weights: Weights = field(default_factory=Weights)
    statsmodels_structure: StatsmodelsStructure | None = None
    constraint: tuple[FloatArray, FloatArray] | None = None
    nuisance_scores: FloatArray | None = None
    max_pairs: float = MAX_PAIRS
    mean_start: FloatArray | None = None
    freq_weights: FloatArray | None = None

    @property
    def n_rows(self) -> int:
        """The number of rows in the clusters, copies included."""
        if self.freq_weights is None:
            return self.layout.clusters.total
        return int(self.layout.sort(self.freq_weights).sum())

    @property
    def single_threaded(self) -> bool:
        """Whether this design's algebra is faster on one thread."""
        clusters, correlation = self.layout.clusters, self.correlation
        length, width = clusters.total, max(map(len, self.names.values())) + 1
        if correlation and isinstance(correlation.pairing, PairTable):
            length = max(length, correlation.cells.n)
            if not correlation.is_ar1 and clusters.largest >= _LARGE_MATRIX:
                width = clusters.largest
        return threads_hinder(length, width)

    def take(self, clusters: IntArray) -> Self:
        """The design of some clusters, with repeats. No row is copied."""
        scores = self.nuisance_scores
        return replace(
            self,
            layout=self.layout.take(clusters),
            labels=self.labels[clusters],
            statsmodels_structure=self.statsmodels_structure
            and replace(self.statsmodels_structure, resampled=True),
            correlation=self.correlation and self.correlation.take(clusters),
            nuisance_scores=None if scores is None else scores[clusters],
        )

    def resample(self, clusters: IntArray) -> Self:
        """As `take`, for a refit: a subclass re-estimates here whatever made its weights."""
        return self.take(clusters)

    def nuisance_regression(
        self, scores: FloatArray, scores_of: Callable[["Design"], FloatArray]
    ) -> FloatArray:
        """(k, parameters): the coefficients of the regression of `scores` on the nuisance scores.

        `scores_of` gives the scores of another design at the same coefficients.
        """
        assert self.nuisance_scores is not None
        return np.linalg.lstsq(self.nuisance_scores, scores)[0]


def keep_rows(design: Design, kept: BoolArray) -> tuple[Design, IntArray]:
    """The design of the stored rows that are `kept`, and the clusters that still have some.

    The remaining pairs keep their lags and covariates.
    """
    counts = design.layout.clusters.sum(design.layout.sort(kept).astype(float)).astype(np.intp)
    clusters = np.flatnonzero(counts)
    design = design.take(clusters)
    layout, correlation, rows = design.layout, design.correlation, design.layout.rows()
    remaining = Segments(counts[clusters])
    if correlation and isinstance(correlation.pairing, PairTable):
        first, second = layout.pairs()
        cells = correlation.pair_cells(layout)[1][kept[first] & kept[second]]
        table = PairTable.of_all_pairs(remaining, cells, correlation.is_ar1)
        correlation = replace(correlation, pairing=table)
    layout = Layout(remaining, rows[kept[rows]])
    return replace(design, layout=layout, correlation=correlation), clusters
