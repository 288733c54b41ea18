"""Empirical means, variances and correlations in bins, beside the fitted ones.

Each table has a row for each bin that holds data: its `position`, the `empirical` and `fitted`
values with their standard errors, the fitted one's limits, and the numbers of
`clusters` and of rows or pairs (`count`).
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from gee3._diagnostics.binning import (
    MOST_DISTINCT,
    Bins,
    bin_sums,
    cluster_products,
    robust_errors,
)
from gee3._diagnostics.pair_classes import PairSums, class_sums, listed_sums, row_classes
from gee3._engine.algebra.segments import Layout, Segments, pair_positions, paired_parts
from gee3._engine.algebra.weights import weighted
from gee3._engine.equations.batch import Batch
from gee3._engine.equations.sums import add_contributions
from gee3._engine.equations.terms import mean_rows, scale_rows, standard_resid
from gee3._engine.problem import Problem
from gee3._engine.solve.fit import Fit
from gee3._engine.structures.kinds import Kinds
from gee3._errors import DataError, NotApplicableError
from gee3._fitted.binary_pairs import implied_correlations
from gee3._inference.estimates import Estimates
from gee3._progress import progress
from gee3._types import BoolArray, Equation, FloatArray, IntArray

_SAMPLED_PAIRS = 1 << 18
# Sums by class pay once a row has this many pairs for each class.
_PAIRS_PER_CLASS = 2


@dataclass(frozen=True)
class PairList(PairSums):
    """The sums with their fit. `jacobian` is (q, entries), in the engine's coordinates."""

    rho: FloatArray
    jacobian: FloatArray


PairValues = Callable[[PairList], FloatArray]


def _mean_columns(batch: Batch, fit: Fit) -> FloatArray:
    """(rows, 2 + p): y, mu and the gradient of mu."""
    mu, slope = batch.settings.response.mean(batch.mean.value(fit.state.mean))
    return np.vstack([batch.endog, mu, batch.mean.jacobian(fit.state.mean) * slope]).T


def _variance_columns(batch: Batch, fit: Fit) -> FloatArray:
    """(rows, 2 + p + r): the squared residual, the fitted variance and its gradient."""
    state = fit.state
    rows, scale = mean_rows(batch, state.mean), scale_rows(batch, state)
    variance = np.broadcast_to(scale.phi * rows.sd**2, batch.endog.shape)
    growth = (
        batch.settings.response.log_variance_derivative(rows.mu(batch.endog))
        * rows.derivative
        * rows.sd
    )
    gradients = [batch.mean.jacobian(state.mean) * (variance * growth)]
    if "scale" in fit.free:
        gradients.append(batch.scale.jacobian(state["scale"]) * (scale.slope * rows.sd**2))
    return np.vstack([(rows.resid * rows.sd) ** 2, variance, *gradients]).T


def _table(count: FloatArray | IntArray, **columns: FloatArray) -> pd.DataFrame:
    return pd.DataFrame({**columns, "count": count})[count > 0]


@dataclass(frozen=True)
class Regressograms:
    """A fit, with the joint estimates that give the fitted values their limits.

    inputs : values of the rows that decide whatever will be asked about a pair, if any do.
    """

    problem: Problem
    fit: Fit
    estimates: Estimates
    alpha: float = 0.05
    inputs: tuple[Any, ...] | None = None

    def _band(self, gradients: FloatArray, start: int, values: FloatArray) -> dict[str, FloatArray]:
        """For gradients in the joint coefficients from `start` on. An empty bin has NaN."""
        estimates, filled = self.estimates, np.isfinite(gradients).all(axis=1)
        at = slice(start, start + gradients.shape[1])
        part = replace(estimates, inner=estimates.inner[at, at], at=at)
        found, band = (
            part.each_inner(gradients[filled], values[filled]),
            np.full((3, len(values)), np.nan),
        )
        band[:, filled] = found.se, *found.limits(self.alpha)
        return dict(zip(("fitted_error", "fitted_low", "fitted_high"), band, strict=True))

    def of_rows(
        self, equation: Equation, x: FloatArray, bins: Bins, chosen: BoolArray | bool = True
    ) -> pd.DataFrame:
        """The mean, or for the scale's equation the variance, of the chosen rows over `x`."""
        fit, design = self.fit, self.problem.design
        share = _mean_columns if equation == "mean" else _variance_columns
        columns = self.problem.per_row(share, fit).T
        weights = np.ones(len(x)) if design.weights.mean is None else design.weights.mean
        weights, codes = weights * chosen, bins.codes(x)
        clusters = design.layout.unsort(design.layout.clusters.owners())
        moments = np.array([np.ones(len(x)), columns[0] - columns[1], columns[1]])
        products, n_clusters = cluster_products(codes, bins.n, clusters, weights, moments)
        total, position = bin_sums(codes, bins.n, weights, np.array([moments[0], x])).T
        total = np.where(total > 0, total, np.nan)
        means = bin_sums(codes, bins.n, weights, columns) / total[:, None]
        if equation == "scale" and "scale" not in fit.free and fit.options.scale is None:
            means[:, 2:] = np.nan  # a moment estimate has no standard error
        # The error is that of the gap to the fitted value, so that other covariates do not count
        # as noise. For the variance the gap is a ratio.
        observed, fitted, ones = means[:, 0], means[:, 1], np.ones(bins.n)
        if equation == "mean":
            gradients = np.column_stack([fitted - observed, ones, 0 * ones]) / total[:, None]
        else:
            gradients = np.column_stack([0 * ones, ones, 1 - observed / fitted]) / total[:, None]
        return _table(
            np.bincount(codes, weights > 0, bins.n),
            position=position / total,
            empirical=observed,
            empirical_error=robust_errors(gradients, products, n_clusters),
            fitted=fitted,
            **self._band(means[:, 2:], 0, fitted),
            clusters=n_clusters,
        )

    def _foreign_correlations(self, clusters: IntArray) -> FloatArray:
        design, parts = self.problem.design, []
        mu = design.settings.response.mean(design.mean.value(self.fit.params("mean")))[0]
        for cluster in clusters:  # statsmodels' structures give one matrix at a time
            means = mu[design.layout.rows_of(cluster[None])[1]]
            matrix, is_correlation = self.fit.state.cov_struct.covariance_matrix(means, cluster)
            if not is_correlation:
                matrix = matrix / np.sqrt(np.outer(matrix.diagonal(), matrix.diagonal()))
            parts.append(matrix[pair_positions(len(means))])
        return np.concatenate(parts)

    def _implied(
        self, layout: Layout, ratios: FloatArray, jacobian: FloatArray
    ) -> tuple[FloatArray, FloatArray]:
        """The correlations that odds ratios imply, and their Jacobian with the means held."""
        design = self.problem.design
        mu = design.settings.response.mean(design.mean.value(self.fit.params("mean")))[0]
        below, rho, above = (
            implied_correlations(mu, layout, ratios * np.exp(step)) for step in (-1e-4, 0, 1e-4)
        )
        return rho, jacobian * ((above - below) / (2e-4 * ratios))

    @cached_property
    def _resid(self) -> FloatArray:
        return self.problem.per_row(standard_resid, self.fit.state)

    @cached_property
    def _sides(self) -> FloatArray:
        weights, ones = self.problem.design.weights, np.ones(len(self._resid))
        return np.array([weighted(ones, side) for side in (weights.first, weights.second)])

    @cached_property
    def _classes(self) -> IntArray | None:
        """Classes of rows that decide all about a pair, if there are few enough to gain by."""
        design = self.problem.design
        clusters = design.layout.clusters
        pairing = design.correlation.pairing if design.correlation else Kinds()
        most = clusters.pair_counts.sum() / (_PAIRS_PER_CLASS * clusters.total)
        if self.inputs is None or most < 1 or not isinstance(pairing, Kinds):
            return None
        if design.statsmodels_structure or design.settings.odds_ratios:
            return None
        counted = [side for side in self._sides > 0 if not side.all()]
        classes = row_classes(design.layout, [*self.inputs, *pairing.groups, *counted])
        return classes if classes.max() < most else None

    def _parts(self) -> list[IntArray]:
        """The clusters that have pairs, in parts of bounded memory."""
        design, classes = self.problem.design, self._classes
        costs = design.layout.clusters.pair_counts
        if not costs.any():
            raise NotApplicableError("No cluster has two rows, so there is no correlation to plot.")
        if classes is not None:
            costs = (costs > 0) * (4 * design.layout.clusters.sizes + (classes.max() + 1) ** 2)
        elif costs.sum() > design.max_pairs:
            raise DataError(
                f"These empirical correlations visit every pair of rows, and there are "
                f"{costs.sum():,}: more than max_pairs={design.max_pairs:,.0f}. Raise the model's "
                "max_pairs, or use plot_regressogram(equations=['mean', 'scale'])."
            )
        return paired_parts(costs)

    def pair_lists(self) -> Iterator[PairList]:
        """All pairs, a few clusters at a time."""
        fit, design, evaluated = self.fit, self.problem.design, None
        correlation = design.correlation
        for clusters in progress(self._parts(), "Pairs"):
            layout = design.layout.take(clusters)
            if self._classes is None:
                sums = listed_sums(layout, self._sides, self._resid)
            else:
                sums = class_sums(layout, self._sides, self._resid, self._classes)
                # Each entry's own pair becomes a cluster, which has the entry's correlation.
                rows, clusters = np.c_[sums.first, sums.second], clusters[sums.clusters]
                layout = Layout(Segments(np.full(len(rows), 2)), rows.ravel())
            if correlation:
                cells, cell = correlation.take(clusters).pair_cells(layout)
                if cells is not evaluated:  # only those of long series differ from part to part
                    rho, jacobian = correlation.function.evaluate(cells, fit.params("corr"))
                    jacobian, evaluated = fit.bases["corr"].matrix.T @ jacobian, cells
                fitted = rho[cell], jacobian[:, cell]
                if design.settings.odds_ratios:
                    fitted = self._implied(layout, *fitted)
            else:
                values = (
                    self._foreign_correlations(clusters)
                    if design.statsmodels_structure
                    else 0 * sums.weights
                )
                fitted = values, np.empty((0, len(values)))
            yield PairList(**vars(sums), rho=fitted[0], jacobian=fitted[1])

    def pair_bins(self, x: PairValues, bins: int | None, n_clusters: float) -> Bins:
        """Bins for a covariate of the pairs. Among very many pairs, a sample gives the edges."""
        stride = int(self.problem.design.layout.clusters.pair_counts.sum()) // _SAMPLED_PAIRS + 1
        samples, distinct = [], []
        for pairs in self.pair_lists():
            values = x(pairs)
            taken = np.diff((pairs.counts.cumsum() - 1) // stride, prepend=-1)
            samples.append(values.repeat(taken))
            # Enough of them to show that they are too many for a bin each.
            distinct.append(np.unique(values)[: 64 * (bins or MOST_DISTINCT)].copy())
        return Bins.of(
            np.concatenate(samples), bins, n_clusters, np.concatenate(samples + distinct)
        )

    def of_pairs(
        self, x: PairValues, bins: Bins, chosen: BoolArray | None = None,
        rank: FloatArray | None = None, only: PairValues | None = None,
    ) -> pd.DataFrame:  # fmt: skip
        """The correlation over `x`, for the pairs of chosen rows at which `only` is true.

        The empirical one is ``sum(r_j r_k) / sqrt(sum(r_j^2) sum(r_k^2))``, which stays in
        [-1, 1]. Row j is the one of lower `rank`, or else the earlier one.
        """

        def share(pairs: PairList) -> tuple[Any, ...]:
            first, second, weights, values = pairs.first, pairs.second, pairs.weights, x(pairs)
            if chosen is not None:
                weights = weights * (chosen[first] & chosen[second])
            if only is not None:
                weights = weights * only(pairs)
            moments, codes = pairs.moments, bins.codes(values)
            if rank is not None:
                # Rows of equal rank count once on each side.
                swap = (1 + np.sign(rank[first] - rank[second])) / 2
                moments = moments + swap * (moments[[0, 2, 1]] - moments)
            columns = np.vstack([moments, np.ones(len(values)), values, pairs.rho, pairs.jacobian])
            return (
                bin_sums(codes, bins.n, weights, columns),
                np.bincount(codes, pairs.counts * (weights > 0), bins.n),
                *cluster_products(codes, bins.n, pairs.clusters, weights, moments),
            )

        sums, count, products, n_clusters = add_contributions(map(share, self.pair_lists()))
        with np.errstate(divide="ignore", invalid="ignore"):
            cross, left, right, total = sums[:, :4].T
            norm, means = np.sqrt(left * right), sums[:, 4:] / total[:, None]
            rho = cross / norm
            gradients = np.column_stack([1 / norm, -rho / (2 * left), -rho / (2 * right)])
        at = self.fit.slices.get("corr")
        slopes, start = (means[:, 2:], at.start) if at else (np.full((bins.n, 1), np.nan), 0)
        return _table(
            count,
            position=means[:, 0],
            empirical=rho,
            empirical_error=robust_errors(gradients, products, n_clusters),
            fitted=means[:, 1],
            **self._band(slopes, start, means[:, 1]),
            clusters=n_clusters,
        )
