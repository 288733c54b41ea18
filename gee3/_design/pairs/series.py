"""Binds AR(1) and a band of lags to series whose pairs are too many to be worth listing."""

from dataclasses import replace

import numpy as np
from statsmodels.genmod.families.links import Identity

from gee3._design.clusters import Clusters
from gee3._design.pairs.patterns import Patterns
from gee3._design.pairs.plan import CorrelationPlan
from gee3._engine.algebra.segments import Segments
from gee3._engine.equations.design import Settings
from gee3._engine.responses.response import variance_power
from gee3._engine.structures.cells import AR1Function, Cells
from gee3._engine.structures.correlation import Correlation
from gee3._engine.structures.series import LongSeries
from gee3._types import FloatArray, IntArray
from gee3.cov_struct import Autoregressive, Stationary
from gee3.cov_struct._base import Grid, Structure, TimedPairs
from gee3.cov_struct._lags import lags_between

# Up to this size, a matrix that the clusters share is as quick as sums along their rows.
_LONGEST_LISTED = 128
_LISTED_PER_ROW = 4


def band_width(structure: Structure, settings: Settings, clusters: Segments) -> int:
    """How many later rows decide a row's part of R; 0 if a fit needs all the pairs."""
    needs_all = settings.corr_working or settings.odds_ratios or settings.categories
    if needs_all or clusters.largest < 2:
        return 0
    if isinstance(structure, Autoregressive) and structure.order == 1:
        return int(variance_power(settings.corr_varfunc) == 0 or structure.rho is not None)
    if isinstance(structure, Stationary) and not settings.is_gaussian:
        width = structure.max_lag or clusters.largest
        return width if 2 * width < clusters.largest else 0
    return 0


def too_long_to_list(clusters: Segments, max_pairs: float) -> bool:
    return clusters.largest > _LONGEST_LISTED or clusters.pair_counts.sum() > max_pairs


def shares_little(patterns: Patterns) -> bool:
    """Whether the distinct sets of visits have many pairs beside the rows."""
    clusters = patterns.layout.clusters
    return clusters.pair_counts[patterns.examples].sum() > _LISTED_PER_ROW * clusters.total


def correlation(
    plan: CorrelationPlan,
    clusters: Clusters,
    width: int,
    covariates: tuple[list[str], FloatArray, IntArray] | None,
    max_pairs: float,
) -> Correlation:
    """`covariates` are a cluster-level formula's names and design, and each cluster's column."""
    layout, segments, structure = clusters.layout, clusters.layout.clusters, plan.structure
    assert structure
    times = layout.sort(clusters.times)
    elapsed = lags_between(segments.spread(times[segments.starts]), times)
    series = LongSeries(layout.unsort(elapsed), width, is_ar1=isinstance(structure, Autoregressive))
    # One lag, which is whole only if all are, lets the structure refuse or name its parameters.
    lags, visits = np.ones(1, dtype=np.intp), np.zeros(1, dtype=np.intp)
    if elapsed.dtype.kind == "f":
        lags = elapsed[[(elapsed != elapsed.round()).argmax()]]
    pairs = TimedPairs(lags, visits, visits, Grid(), plan.by_moments)
    names, function, cells, _ = plan.describe(pairs)
    if not isinstance(structure, Autoregressive):
        series = replace(series, lifts=segments.pair_counts.sum() <= max_pairs)
        return Correlation(names, function, cells, series)
    if structure.rho is not None:
        function, cells = AR1Function(Identity()), Cells.fixed(np.atleast_1d(structure.rho))
    elif covariates:
        names, design, column = covariates
        cells, series = Cells(design), replace(series, cell=column)
    else:
        cells = Cells.indicators(1)
    cells = replace(cells, lag=np.ones(cells.n))
    return Correlation(names, function, cells, series, regression=bool(covariates))
