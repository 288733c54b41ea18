"""The correlations of two binary responses: those that odds ratios imply, and their bounds."""

import numpy as np

from gee3._engine.algebra.segments import Layout, Segments
from gee3._engine.equations.design import Design
from gee3._engine.estimators.odds_ratios import LOG_ODDS_LIMIT
from gee3._engine.responses.categories import OrdinalDistribution
from gee3._engine.structures.kinds import Kinds
from gee3._errors import show
from gee3._fitted.fitted import Fitted
from gee3._fitted.values import means
from gee3._types import FloatArray

# A summary looks at no more pairs than this.
_MOST_PAIRS = 2_000_000
# In a large cluster of nested groups, only so many rows at each end of the means are paired.
_EXTREME_ROWS = 10
_ROUNDING = 1e-6
_EDGE = float(np.finfo(float).eps)


def implied_correlations(mu: FloatArray, layout: Layout, odds_ratios: FloatArray) -> FloatArray:
    """For the pairs of ``layout.pairs()``. `mu` has a mean for each stored row."""
    log_odds = np.log(odds_ratios).clip(-LOG_ODDS_LIMIT, LOG_ODDS_LIMIT)
    margins = OrdinalDistribution(mu[None], 1 - mu[None], np.empty(0))
    return margins.correlations(*layout.pairs(), log_odds)[0, 0]


def _extreme_rows(layout: Layout, mu: FloatArray) -> Layout:
    """The bounds are tightest between the rows whose means are furthest out."""
    clusters, rows = layout.clusters, layout.rows()
    if clusters.largest <= 2 * _EXTREME_ROWS:
        return layout
    ranks = clusters.positions()
    kept = np.minimum(ranks, clusters.spread(clusters.sizes) - 1 - ranks) < _EXTREME_ROWS
    rows = rows[np.lexsort((mu[rows], clusters.owners()))]
    return Layout(Segments(np.minimum(clusters.sizes, 2 * _EXTREME_ROWS)), rows[kept])


def _is_binary(design: Design) -> bool:
    response, endog = design.settings.response, design.endog
    is_binomial = response.high == 1 and response.variance is response.family.variance
    return is_binomial and design.weights.precision is None and bool(np.isin(endog, (0, 1)).all())


def _beyond_bounds(fitted: Fitted) -> str:
    design = fitted.model.design
    correlation, layout = design.correlation, design.layout
    if not correlation or fitted.outline.odds_ratios or not _is_binary(design):
        return ""
    mu = means(fitted)
    if isinstance(correlation.pairing, Kinds):
        layout = _extreme_rows(layout, mu)
    counts = layout.clusters.pair_counts
    some = np.flatnonzero((counts > 0) & (counts <= _MOST_PAIRS))
    some = some[counts[some].cumsum() <= _MOST_PAIRS]
    if not len(some):
        return ""
    layout = layout.take(some)
    rho = correlation.take(some).of_pairs(layout, fitted.fit.params("corr"))
    mu = mu.clip(_EDGE, 1 - _EDGE)  # a mean that a log link presses against 1 can round to it
    first, second = (np.log(mu / (1 - mu))[rows] for rows in layout.pairs())
    bounds = np.exp(-np.abs(first - np.sign(rho) * second) / 2)
    excess = np.abs(rho) - bounds
    if not excess[worst := excess.argmax()] > _ROUNDING:
        return ""
    cluster = design.labels[some[layout.clusters.pair_counts.cumsum().searchsorted(worst, "right")]]
    return (
        "Some fitted correlations pass the bounds that the means of binary responses allow: in "
        f"cluster {show(cluster)} one is {rho[worst]:.3f}, where the bound is "
        f"{np.sign(rho[worst]) * bounds[worst]:.3f}. The mean's estimates and sandwich errors "
        "still hold. Odds ratios have no such bounds: try association='odds_ratio'."
    )


def bounds_notes(fitted: Fitted) -> list[str]:
    """What a summary says of correlations that no binary responses can have. It is kept."""
    if "bounds" not in fitted.kept and fitted.model.rows and (note := _beyond_bounds(fitted)):
        fitted.kept["bounds"] = note
    return [fitted.kept["bounds"]] if "bounds" in fitted.kept else []
