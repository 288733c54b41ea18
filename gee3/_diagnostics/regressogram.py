"""Empirical means, variances and correlations in bins, beside the fitted ones.

Each table has a row for each bin that holds data: its `position`, the `empirical` and `fitted`
values with their standard errors, the fitted one's limits, and the numbers of `clusters` and of
rows or pairs (`count`). Where all of a bin has one fitted value, its limits are those of
``get_prediction``.
"""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from statsmodels.genmod.families import links

from gee3._diagnostics.binning import (
    MOST_DISTINCT,
    Bins,
    bin_sums,
    cluster_products,
    default_bin_count,
    robust_errors,
)
from gee3._engine.algebra.segments import Layout, Segments, pair_positions, paired_parts
from gee3._engine.algebra.weights import weighted
from gee3._engine.equations.batch import Batch
from gee3._engine.equations.design import Design
from gee3._engine.equations.fitted import mean_rows, scale_rows
from gee3._engine.equations.sums import add_contributions
from gee3._engine.solve.fit import Fit
from gee3._engine.structures.cells import Cells
from gee3._engine.structures.kinds import Kinds
from gee3._errors import DataError, NotApplicableError
from gee3._fitted.bands import pair_band, through_link, value_range
from gee3._fitted.binary_pairs import implied_correlations
from gee3._fitted.fitted import Fitted
from gee3._fitted.values import means, pearson_resid
from gee3._progress import progress
from gee3._types import BoolArray, Equation, FloatArray, IntArray

_SAMPLED_PAIRS = 1 << 18
# Sums by class are quicker than a list of pairs once a row has this many pairs for each class.
_PAIRS_PER_CLASS = 2
_BAND = ("fitted_error", "fitted_low", "fitted_high")


@dataclass(frozen=True)
class PairSums:
    """An entry stands for `counts` pairs of one cluster, among them the rows `first` and `second`.

    moments : (3, entries), the weighted means of ``r_j r_k``, ``r_j ** 2`` and ``r_k ** 2``.
    """

    first: IntArray
    second: IntArray
    clusters: IntArray
    counts: IntArray
    weights: FloatArray
    moments: FloatArray


@dataclass(frozen=True)
class PairList(PairSums):
    """The sums with their fitted correlation, and with its error and two limits in `band`."""

    rho: FloatArray
    band: FloatArray


PairValues = Callable[[PairList], FloatArray]


def row_classes(layout: Layout, keys: Iterable[Any]) -> IntArray:
    """Each row's class, numbered from 0 in its cluster. The rows of a class agree on all keys."""
    codes = layout.clusters.owners()
    for key in keys:
        own, distinct = pd.factorize(layout.sort(np.asarray(key)), use_na_sentinel=False)
        codes = pd.factorize(codes * len(distinct) + own)[0]
    return layout.unsort(codes - layout.clusters.spread(codes[layout.clusters.starts]))


def listed_sums(layout: Layout, sides: FloatArray, resid: FloatArray) -> PairSums:
    """An entry for each pair. `sides` are the rows' weights as a pair's first and second row."""
    first, second = layout.pairs()
    owners = np.arange(layout.clusters.n).repeat(layout.clusters.pair_counts)
    left, right = resid[first], resid[second]
    weights, moments = sides[0, first] * sides[1, second], [left * right, left**2, right**2]
    return PairSums(first, second, owners, np.ones_like(first), weights, np.array(moments))


class RowClasses(NamedTuple):
    """Two rows' classes, and the innermost of the `groups` that holds both, decide their pair.

    groups : codes of the stored rows for each depth inside the cluster, outermost first.
    """

    codes: IntArray
    groups: tuple[IntArray, ...] = ()

    @property
    def n(self) -> int:
        return int(self.codes.max()) + 1

    def entries(self, layout: Layout) -> IntArray:
        """How many sums each cluster needs: one for each group and pair of classes."""
        counts = np.ones(layout.clusters.n, dtype=np.intp)
        for codes in self.groups:
            own = layout.sort(row_classes(layout, [codes]))
            counts += np.maximum.reduceat(own, layout.clusters.starts) + 1
        return counts * self.n**2


def _group_sums(
    group: IntArray, own: IntArray, n: int, left: FloatArray, right: FloatArray, m: FloatArray
) -> FloatArray:
    """(factors, n, n, groups): sums of ``left[j] * right[k]`` over the pairs j < k of each group.

    The middle axes are the classes, `own`, of j and of k. Each row is multiplied by the total of a
    class's rows that follow it. A row with m copies also has m (m - 1) / 2 pairs among these.
    """
    order, sizes = group.argsort(kind="stable"), np.bincount(group)
    group, own, m, left, right = (values[..., order] for values in (group, own, m, left, right))
    ends, cell = sizes.cumsum()[group] - 1, own * len(sizes) + group
    sums = np.empty((len(left), n, n, len(sizes)))
    for code in range(n):
        members = right * (own == code)
        running = (members * m).cumsum(axis=1)
        products = left * m * (running[:, ends] - running + members * (m - 1) / 2)
        for k, row in enumerate(products):
            sums[k, :, code] = np.bincount(cell, row, n * len(sizes)).reshape(n, -1)
    return sums


def _end_rows(group: IntArray, own: IntArray, n: int, key: IntArray) -> IntArray:
    """(2, classes, groups): the rows with the least and the greatest key."""
    ends, places = np.zeros((2, n, group.max() + 1), dtype=np.intp), np.arange(len(key))
    ends[0] = (key.max() + 1) * len(key)
    np.minimum.at(ends[0], (own, group), key * len(key) + places)
    np.maximum.at(ends[1], (own, group), key * len(key) + places)
    return ends % len(key)


def class_sums(
    layout: Layout, sides: FloatArray, resid: FloatArray, classes: RowClasses, copies: FloatArray
) -> PairSums:
    """An entry for each group and pair of classes, without listing pairs.

    It holds the pairs for which that group is the innermost: the group's, less its subgroups'.
    """
    rows, ids, n = layout.rows(), [layout.clusters.owners()], classes.n
    for codes in classes.groups:
        ids.append(pd.factorize(ids[-1] * (int(codes.max()) + 1) + codes[rows])[0])
    (as_first, as_second), r, own = sides[:, rows], resid[rows], classes.codes[rows]
    # The factors of the count, of the weight, and of the three moments.
    left = np.array([np.ones(len(r)), as_first, as_first * r, as_first * r * r, as_first])
    right = np.array([np.ones(len(r)), as_second, as_second * r, as_second, as_second * r * r])
    totals = [_group_sums(group, own, n, left, right, copies[rows]) for group in ids]
    parts = []
    for depth, (group, sums) in enumerate(zip(ids, totals, strict=True)):
        subgroup = ids[depth + 1] if depth + 1 < len(ids) else np.arange(len(r))
        if depth + 1 < len(ids):
            parents = group[np.unique(subgroup, return_index=True)[1]]
            np.subtract.at(sums.T, parents, totals[depth + 1].T)
        j, k, at = np.nonzero(sums[0])
        # If the entry has any pair, the rows at opposite ends lie in different subgroups.
        low, high = _end_rows(group, own, n, subgroup)
        is_apart = subgroup[low[j, at]] != subgroup[high[k, at]]
        pair = np.where(is_apart, [low[j, at], high[k, at]], [high[j, at], low[k, at]])
        parts.append((pair, sums[:, j, k, at]))
    (first, second), (counts, weights, *moments) = map(np.hstack, zip(*parts, strict=True))
    return PairSums(
        rows[first], rows[second], ids[0][first], counts.astype(np.intp), weights,
        np.array(moments) / np.where(weights > 0, weights, 1.0),
    )  # fmt: skip


def _mean_columns(batch: Batch, fit: Fit) -> FloatArray:
    """(rows, 2 + p): y, mu and the gradient of mu."""
    mu, derivative = batch.settings.response.mean(batch.mean.value(fit.state.mean))
    return np.vstack([batch.endog, mu, batch.mean.jacobian(fit.state.mean) * derivative]).T


def _variance_columns(batch: Batch, fit: Fit) -> FloatArray:
    """(rows, 2 + p + r): the squared residual, the fitted variance and its gradient."""
    state, response = fit.state, batch.settings.response
    rows, scale = mean_rows(batch, state.mean), scale_rows(batch, state)
    mu, derivative = response.mean(batch.mean.value(state.mean))
    variance = np.broadcast_to(scale.phi * rows.sd**2, batch.endog.shape)
    by_predictor = variance * response.log_variance_derivative(mu) * derivative
    gradients = [batch.mean.jacobian(state.mean) * by_predictor]
    if "scale" in fit.free:
        gradients.append(batch.scale.jacobian(state["scale"]) * (scale.derivative * rows.sd**2))
    return np.vstack([(batch.endog - mu) ** 2, variance, *gradients]).T


def _table(count: FloatArray | IntArray, **columns: FloatArray) -> pd.DataFrame:
    return pd.DataFrame({**columns, "count": count})[count > 0]


@dataclass(frozen=True)
class Regressograms:
    """The tables of one fit.

    inputs : values of the rows that decide whatever will be asked about a pair, if any do. Large
        clusters are then summed by classes of rows, at a cost that is linear in the rows.
    compared : further such values, of which it matters only whether two rows have the same.
    """

    fitted: Fitted
    alpha: float = 0.05
    inputs: tuple[Any, ...] | None = None
    compared: tuple[Any, ...] = ()

    def __post_init__(self) -> None:
        self.fitted.model.require("residual_plot")

    @property
    def _design(self) -> Design:
        return self.fitted.model.design

    @cached_property
    def _copies(self) -> FloatArray:
        return weighted(np.ones(len(self._design.endog)), self._design.freq_weights)

    def _row_band(self, equation: Equation, values: FloatArray, gradients: FloatArray) -> Any:
        """The errors and limits of averages, by the delta method on the scale of their link."""
        fitted, band = self.fitted, np.full((3, len(values)), np.nan)
        link = (
            fitted.specification.choices.link(equation)
            if equation in fitted.fit.free
            else links.Log()
        )
        estimates = fitted.estimates("mean" if equation == "mean" else None)
        known = np.isfinite(gradients).all(axis=1)
        rows = np.zeros((known.sum(), len(estimates.inner)))
        with np.errstate(all="ignore"):
            rows[:, : gradients.shape[1]] = gradients[known] * link.deriv(values[known])[:, None]
            found = estimates.each_inner(rows, link(values[known]))
        linked = through_link(found, link, value_range(fitted.specification, equation))
        band[:, known] = linked.se, *linked.limits(self.alpha)
        return dict(zip(_BAND, band, strict=True))

    def of_rows(
        self, equation: Equation, x: FloatArray, bins: Bins, chosen: BoolArray | bool = True
    ) -> pd.DataFrame:
        """The mean, or for the scale's equation the variance, of the chosen rows over `x`."""
        fit, design = self.fitted.fit, self._design
        of_batch = _mean_columns if equation == "mean" else _variance_columns
        columns = self.fitted.problem.per_row(of_batch, fit).T
        weights, codes = weighted(self._copies, design.weights.mean) * chosen, bins.codes(x)
        clusters = design.layout.unsort(design.layout.clusters.owners())
        moments = np.array([np.ones(len(x)), columns[0] - columns[1], columns[1]])
        products, n_clusters = cluster_products(codes, bins.n, clusters, weights, moments)
        total, position = bin_sums(codes, bins.n, weights, np.array([moments[0], x])).T
        total = np.where(total > 0, total, np.nan)
        averages = bin_sums(codes, bins.n, weights, columns) / total[:, None]
        if equation == "scale" and "scale" not in fit.free and fit.options.scale is None:
            averages[:, 2:] = np.nan  # a moment estimate has no standard error
        # The empirical error is that of the difference from the fitted value, so that the effects
        # of other covariates do not count as noise. For the variance it is that of their ratio.
        observed, fitted, ones = averages[:, 0], averages[:, 1], np.ones(bins.n)
        if equation == "mean":
            gradients = np.column_stack([fitted - observed, ones, 0 * ones]) / total[:, None]
        else:
            gradients = np.column_stack([0 * ones, ones, 1 - observed / fitted]) / total[:, None]
        return _table(
            np.bincount(codes, self._copies * (weights > 0), bins.n),
            position=position / total,
            empirical=observed,
            empirical_error=robust_errors(gradients, products, n_clusters),
            fitted=fitted,
            **self._row_band(equation, fitted, averages[:, 2:]),
            clusters=n_clusters,
        )

    @cached_property
    def _means(self) -> FloatArray:
        return means(self.fitted)

    @cached_property
    def _resid(self) -> FloatArray:
        """A visit that was missed through dropout has no residual, and its pairs weigh nothing."""
        return np.nan_to_num(pearson_resid(self.fitted, scaled=True))

    @cached_property
    def _sides(self) -> FloatArray:
        weights, ones = self._design.weights, np.ones(len(self._resid))
        return np.array([weighted(ones, side) for side in (weights.first, weights.second)])

    @cached_property
    def _pair_counts(self) -> FloatArray:
        """Of each cluster, with every copy of a row."""
        layout = self._design.layout
        sizes = layout.clusters.sum(layout.sort(self._copies))
        return sizes * (sizes - 1) / 2

    @cached_property
    def _classes(self) -> RowClasses | None:
        """Classes of rows that decide all about a pair, or None if the pairs are to be listed."""
        design, layout, n_rows = self._design, self._design.layout, len(self._resid)
        pairing = design.correlation.pairing if design.correlation else Kinds.nested()
        has_copies = design.freq_weights is not None
        most = (np.inf if has_copies else self._pair_counts.sum() / n_rows) / _PAIRS_PER_CLASS
        if not isinstance(pairing, Kinds) or design.statsmodels_structure or most < 1:
            return None
        if self.inputs is None:
            return RowClasses(row_classes(layout, [np.arange(n_rows)])) if has_copies else None
        keys = [*self.inputs, *(side for side in self._sides > 0 if not side.all())]
        if pairing.kind is not None:
            keys.append(pairing.kind)
        if design.settings.odds_ratios:  # the correlation that they imply depends on the means
            keys.append(self._means)
        # The groups may be part of the classes. If they are many, such as the people of a cohort,
        # it is cheaper to sum over them, and then `same` of a group's column needs no classes.
        partitions = [row_classes(layout, [codes]) for codes in pairing.groups]
        others = [
            values
            for values in self.compared
            if not any(np.array_equal(row_classes(layout, [values]), own) for own in partitions)
        ]
        choices = [
            RowClasses(row_classes(layout, [*keys, *self.compared, *pairing.groups])),
            RowClasses(row_classes(layout, [*keys, *others]), pairing.groups),
        ]
        classes = min(choices, key=lambda each: each.entries(layout).sum())
        is_cheap = has_copies or classes.entries(layout).sum() < self._pair_counts.sum()
        return classes if classes.n <= most and is_cheap else None

    def _parts(self) -> list[IntArray]:
        """The clusters that have pairs, in parts of bounded memory."""
        design, classes, costs = self._design, self._classes, self._pair_counts.astype(np.int64)
        if not costs.any():
            raise NotApplicableError("No cluster has two rows, so there is no correlation to plot.")
        if classes is not None:
            costs = (costs > 0) * (
                4 * design.layout.clusters.sizes + classes.entries(design.layout)
            )
        elif design.freq_weights is not None:  # a list of pairs would leave out the copies
            self.fitted.model.require("fitted_pairs")
        elif costs.sum() > design.max_pairs:
            raise DataError(
                f"These empirical correlations visit every pair of rows, and there are "
                f"{costs.sum():,}: more than max_pairs={design.max_pairs:,.0f}. Raise the model's "
                "max_pairs, or use plot_regressogram(equations=['mean', 'scale'])."
            )
        return paired_parts(costs)

    def _statsmodels_correlations(self, clusters: IntArray) -> FloatArray:
        layout, structure, parts = self._design.layout, self.fitted.fit.state.cov_struct, []
        for cluster in clusters:  # statsmodels' structures give one matrix at a time
            mu = self._means[layout.rows_of(cluster[None])[1]]
            matrix, is_correlation = structure.covariance_matrix(mu, cluster)
            if not is_correlation:
                matrix = matrix / np.sqrt(np.outer(matrix.diagonal(), matrix.diagonal()))
            parts.append(matrix[pair_positions(len(mu))])
        return np.concatenate(parts)

    def _on_cells(self, cells: Cells, with_band: bool) -> FloatArray:
        """The fitted values of the cells, and if asked for, below them their errors and limits."""
        fitted, correlation = self.fitted, self._design.correlation
        assert correlation
        if not with_band:
            return correlation.function.evaluate(cells, fitted.fit.params("corr"))[0][None]
        band = pair_band(fitted, correlation.function, cells)
        return np.vstack([band.value, band.se, band.limits(self.alpha)])

    def _implied(self, layout: Layout, values: FloatArray) -> FloatArray:
        """From odds ratios to the correlations that they imply, with the means held."""
        ratio, *band = values
        rows = [implied_correlations(self._means, layout, each) for each in (ratio, *band[1:])]
        return np.array(rows[:1] + [np.full(len(ratio), np.nan)] * bool(band) + rows[1:])

    def pair_lists(self, with_band: bool = False) -> Iterator[PairList]:
        """All pairs, a few clusters at a time. Only an estimating equation gives a band."""
        design, with_band = self._design, with_band and "corr" in self.fitted.fit.free
        evaluated, on_cells = None, np.empty((1, 0))
        for clusters in progress(self._parts(), "Pairs"):
            layout = design.layout.take(clusters)
            if self._classes is None:
                sums = listed_sums(layout, self._sides, self._resid)
            else:
                sums = class_sums(layout, self._sides, self._resid, self._classes, self._copies)
                # Each entry's own pair becomes a cluster, which has the entry's correlation.
                rows, clusters = np.c_[sums.first, sums.second], clusters[sums.clusters]
                layout = Layout(Segments(np.full(len(rows), 2)), rows.ravel())
            if design.correlation:
                cells, cell = design.correlation.take(clusters).pair_cells(layout)
                if cells is not evaluated:  # only those of long series differ from part to part
                    evaluated, on_cells = cells, self._on_cells(cells, with_band)
                values = on_cells[:, cell]
                if design.settings.odds_ratios:
                    values = self._implied(layout, values)
            elif design.statsmodels_structure:
                values = self._statsmodels_correlations(clusters)[None]
            else:
                values = np.zeros((1, len(sums.first)))
            yield PairList(**vars(sums), rho=values[0], band=values[1:])

    def pair_bins(self, x: PairValues, bins: int | None, n_groups: int = 1) -> Bins:
        """Bins for a covariate of the pairs. Among very many pairs, a sample gives the edges."""
        n_pairs = int(self._pair_counts.sum())
        stride, samples, owners, distinct = n_pairs // _SAMPLED_PAIRS + 1, [], [], []
        for pairs in self.pair_lists():
            values = x(pairs)
            taken = np.diff((pairs.counts.cumsum() - 1) // stride, prepend=-1)
            samples.append(values.repeat(taken))
            owners.append(self.fitted.model.clusters.owners[pairs.first].repeat(taken))
            # Enough of them to show that they are too many for a bin each.
            distinct.append(np.unique(values)[: 64 * (bins or MOST_DISTINCT)].copy())
        sample = np.concatenate(samples)
        default = default_bin_count(sample, np.concatenate(owners), n_pairs, n_groups)
        return Bins.of(sample, bins, default, np.concatenate([sample, *distinct]))

    def of_pairs(
        self, x: PairValues, bins: Bins, chosen: BoolArray | None = None,
        rank: FloatArray | None = None, only: PairValues | None = None, with_band: bool = True,
    ) -> pd.DataFrame:  # fmt: skip
        """The correlation over `x`, for the pairs of chosen rows at which `only` is true.

        The empirical one is ``sum(r_j r_k) / sqrt(sum(r_j^2) sum(r_k^2))``, which stays in
        [-1, 1]. Row j is the one of lower `rank`, or without ranks the first. The fitted
        correlation, its error and its limits are averages over the same pairs.
        """

        def contribution(pairs: PairList) -> tuple[Any, ...]:
            first, second, weights, values = pairs.first, pairs.second, pairs.weights, x(pairs)
            if chosen is not None:
                weights = weights * (chosen[first] & chosen[second])
            if only is not None:
                weights = weights * only(pairs)
            moments, codes = pairs.moments, bins.codes(values)
            if rank is not None:
                # Rows of equal rank count half on each side.
                swap = (1 + np.sign(rank[first] - rank[second])) / 2
                moments = moments + swap * (moments[[0, 2, 1]] - moments)
            columns = np.vstack([moments, np.ones(len(values)), values, pairs.rho, pairs.band])
            return (
                bin_sums(codes, bins.n, weights, columns),
                np.bincount(codes, pairs.counts * (weights > 0), bins.n),
                *cluster_products(codes, bins.n, pairs.clusters, weights, moments),
            )

        sums, count, products, n_clusters = add_contributions(
            map(contribution, self.pair_lists(with_band))
        )
        with np.errstate(divide="ignore", invalid="ignore"):
            cross, left, right, total = sums[:, :4].T
            norm, (position, fitted, *band) = np.sqrt(left * right), sums[:, 4:].T / total
            rho = cross / norm
            gradients = np.column_stack([1 / norm, -rho / (2 * left), -rho / (2 * right)])
        return _table(
            count,
            position=position,
            empirical=rho,
            empirical_error=robust_errors(gradients, products, n_clusters),
            fitted=fitted,
            **dict(zip(_BAND, band or np.full((3, bins.n), np.nan), strict=True)),
            clusters=n_clusters,
        )
