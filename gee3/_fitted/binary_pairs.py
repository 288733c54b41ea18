"""The correlations of two binary responses: those that odds ratios imply, and their bounds.

Every cell of two responses' table has a probability of at least 0. With a and b the log odds of
their means, their correlation therefore lies between

    -exp(-|a + b| / 2)    and    exp(-|a - b| / 2).
"""

import numpy as np
from scipy.special import expit, logit
from statsmodels.genmod.families.links import Logit

from gee3._design.conflicts import AUTOREGRESSION, ODDS_RATIOS, refuse_conflicts
from gee3._engine.algebra.segments import Layout, Segments
from gee3._engine.equations.design import Design
from gee3._engine.estimators.odds_ratios import LOG_ODDS_LIMIT
from gee3._engine.responses.categories import OrdinalDistribution
from gee3._engine.responses.response import inverse_link
from gee3._engine.structures.kinds import Kinds
from gee3._engine.structures.series import LongSeries
from gee3._errors import DataError, show
from gee3._fitted.fitted import Fitted
from gee3._types import FloatArray, IntArray

# The clusters nearest to their bounds are searched first, and then others up to a total of pairs.
_FIRST_CLUSTERS, _MOST_PAIRS = 100, 1_000_000
# In a large cluster, only this many rows at each end of the means are paired.
_EXTREME_ROWS = 10
_ROUNDING = 1e-6
_EDGE = float(np.finfo(float).eps)


def implied_correlations(mu: FloatArray, layout: Layout, odds_ratios: FloatArray) -> FloatArray:
    """The correlations of the pairs of ``layout.pairs()``, from each stored row's mean."""
    log_odds = np.log(odds_ratios).clip(-LOG_ODDS_LIMIT, LOG_ODDS_LIMIT)
    margins = OrdinalDistribution(mu[None], 1 - mu[None], np.empty(0))
    return margins.correlations(*layout.pairs(), log_odds)[0, 0]


def _extreme_rows(layout: Layout, eta: FloatArray) -> Layout:
    """The bounds are tightest between the rows whose linear predictors are furthest out."""
    clusters, rows = layout.clusters, layout.rows()
    if clusters.largest <= 2 * _EXTREME_ROWS:
        return layout
    kept = []
    for own in np.split(rows, clusters.starts[1:]):
        if len(own) > 2 * _EXTREME_ROWS:
            own = own[np.argpartition(eta[own], [_EXTREME_ROWS, -_EXTREME_ROWS])]
            own = np.concatenate([own[:_EXTREME_ROWS], own[-_EXTREME_ROWS:]])
        kept.append(own)
    return Layout(Segments(np.minimum(clusters.sizes, 2 * _EXTREME_ROWS)), np.concatenate(kept))


def _is_binary(design: Design) -> bool:
    response, endog = design.settings.response, design.endog
    is_binomial = response.high == 1 and response.variance is response.family.variance
    if not is_binomial or design.weights.precision is not None:
        return False
    return bool(((endog == 0) | (endog == 1)).all())


def _log_odds(design: Design, eta: FloatArray) -> FloatArray:
    link = design.settings.response.link
    if type(link) is Logit:
        return eta
    # A mean that a log link presses against 1 can round to it.
    return logit(inverse_link(link, eta)[0].clip(_EDGE, 1 - _EDGE))


def _outlying_clusters(design: Design, eta: FloatArray, highest: float, lowest: float) -> IntArray:
    """The clusters with a row outside a range of means in which no pair can pass its bounds.

    That range of log odds is -2 log(highest) wide, and lies within log(-lowest) of 0.
    """
    layout, centre = design.layout, float(_log_odds(design, eta.mean(keepdims=True))[0])
    reach, limit = -np.log(max(highest, _EDGE)), -np.log(max(-lowest, _EDGE))
    low, high = max(centre - reach, -limit), min(centre + reach, limit)
    if not low < high:
        return np.arange(layout.clusters.n)
    low, high = np.sort(design.settings.response.link(expit(np.array([low, high]))))
    is_outside = layout.sort((eta < low) | (eta > high))
    if 10 * np.count_nonzero(is_outside) > len(eta):  # too many to gain by
        return np.arange(layout.clusters.n)
    return np.unique(layout.clusters.starts.searchsorted(np.flatnonzero(is_outside), "right") - 1)


def _suspects(design: Design, eta: FloatArray, params: FloatArray) -> IntArray:
    """The clusters in which the model's extreme correlations would pass a bound, worst first."""
    correlation = design.correlation
    assert correlation
    rho = correlation.function.evaluate(correlation.cells, params)[0]
    highest, lowest = rho.max(), rho.min()
    if isinstance(correlation.pairing, LongSeries):  # its cells have only the lag 1 under AR(1)
        highest = 1.0 if correlation.pairing.times.dtype.kind == "f" else np.abs(rho).max()
    some = _outlying_clusters(design, eta, highest, lowest)
    if not len(some):
        return some
    layout = design.layout if len(some) == design.layout.clusters.n else design.layout.take(some)
    clusters, ordered = layout.clusters, layout.sort(eta)
    one, other = (
        _log_odds(design, end.reduceat(ordered, clusters.starts))
        for end in (np.minimum, np.maximum)
    )
    excess = highest - np.exp(-np.abs(one - other) / 2)
    if lowest < 0:
        excess = np.maximum(excess, -lowest - np.exp(-np.maximum(np.abs(one), np.abs(other))))
    found = np.flatnonzero((excess > _ROUNDING) & (clusters.sizes > 1))
    return some[found[np.argsort(-excess[found])]]


def _worst_pair(design: Design, eta: FloatArray, params: FloatArray, some: IntArray) -> str:
    """Words for the correlation that lies furthest beyond its bound in some clusters, if any."""
    assert design.correlation
    by_kinds, sizes = (
        isinstance(design.correlation.pairing, Kinds),
        design.layout.clusters.sizes[some],
    )
    sizes = np.minimum(sizes, 2 * _EXTREME_ROWS) if by_kinds else sizes
    counts = sizes * (sizes - 1) // 2
    fits = counts <= _MOST_PAIRS
    some = some[fits][counts[fits].cumsum() <= _MOST_PAIRS]
    if not len(some):
        return ""
    layout = design.layout.take(some)
    layout = _extreme_rows(layout, eta) if by_kinds else layout
    rho = design.correlation.take(some).of_pairs(layout, params)
    first, second = (_log_odds(design, eta[rows]) for rows in layout.pairs())
    excess = np.abs(rho) - np.exp(-np.abs(first - np.sign(rho) * second) / 2)
    if not excess[worst := excess.argmax()] > _ROUNDING:
        return ""
    cluster = design.labels[some[layout.clusters.pair_counts.cumsum().searchsorted(worst, "right")]]
    digits = max(3, 1 - int(np.floor(np.log10(excess[worst]))))  # so that the two differ in print
    bound = rho[worst] - np.sign(rho[worst]) * excess[worst]
    return (
        f"in cluster {show(cluster)} one is {rho[worst]:.{digits}f}, where the bound is "
        f"{bound:.{digits}f}"
    )


def _advice(fitted: Fitted) -> str:
    """A sentence that points to odds ratios, if the fit's other options go with them."""
    model = fitted.model
    options = model.specification.choices.options(model.arguments)
    try:
        refuse_conflicts([ODDS_RATIOS], options - {AUTOREGRESSION})
    except DataError:
        return ""
    if fitted.fit.options.penalty or model.front_end != "gee3":
        return ""
    lags = ", with corr_formula='~ lag(t)' for a time t" * (AUTOREGRESSION in options)
    return f" Odds ratios have no such bounds: try association='odds_ratio'{lags}."


def _beyond_bounds(fitted: Fitted) -> str:
    design = fitted.model.design
    if (
        not (design.correlation and fitted.fit.converged)
        or fitted.specification.odds_ratios
        or not _is_binary(design)
    ):
        return ""
    eta, params = design.mean.value(fitted.fit.params("mean")), fitted.fit.params("corr")
    for some in np.split(_suspects(design, eta, params), [_FIRST_CLUSTERS]):
        if worst := _worst_pair(design, eta, params, some):
            return (
                "Some fitted correlations pass the bounds that the means of binary responses "
                f"allow: {worst}. The mean's estimates and sandwich errors still hold."
                + _advice(fitted)
            )
    return ""


def bounds_caveats(fitted: Fitted) -> list[str]:
    """A caveat on correlations that no binary responses can have. It outlives the rows."""
    if "bounds" not in fitted.kept and fitted.model.rows and (caveat := _beyond_bounds(fitted)):
        fitted.kept["bounds"] = caveat
    return [fitted.kept["bounds"]] if "bounds" in fitted.kept else []
