"""The covariates that a plot runs over, their bins, and cluster-robust errors within a bin."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from gee3._data.alignment import position_caveats
from gee3._data.columns import are_periods, as_fitted
from gee3._errors import DataError, check_count, did_you_mean, show
from gee3._fitted.fitted import Fitted
from gee3._fitted.pair_variables import has_dated_times, time_name
from gee3._fitted.values import means
from gee3._types import FloatArray, IntArray

# Unless told otherwise, up to this many distinct values each get a bin.
MOST_DISTINCT = 20
_FEWEST_BINS = 3
_CLUSTERS_PER_BIN = 10


def default_bin_count(values: FloatArray, clusters: IntArray, size: float, n_groups: int) -> int:
    """How many bins of equal counts the data can fill. This rule is gee3's own.

    It is the cube root of the `size` of a group, in rows or pairs, but from 3 to 20. It is lowered
    until the average bin has 10 clusters in each group, or else most of them, since their number
    decides how precise its average is. So a covariate of whole clusters gets few bins.
    """
    most = int(np.clip(np.cbrt(size / n_groups), _FEWEST_BINS, MOST_DISTINCT))
    needed = min(_CLUSTERS_PER_BIN * n_groups, 0.8 * len(pd.unique(clusters)))
    fractions = np.sort(values).searchsorted(values) / len(values)
    for count in range(most, _FEWEST_BINS, -1):
        if len(pd.unique(clusters * count + (fractions * count).astype(np.intp))) >= needed * count:
            return count
    return _FEWEST_BINS


def check_bins(bins: int | None) -> None:
    if bins is not None:
        check_count("bins", bins)


@dataclass(frozen=True)
class Bins:
    """Bins with the given inner edges. `values` are their contents, if each holds one value."""

    edges: FloatArray
    values: FloatArray | None

    @classmethod
    def of(
        cls,
        sample: FloatArray,
        bins: int | None,
        default: int,
        distinct: FloatArray | None = None,
        copies: FloatArray | None = None,
    ) -> "Bins":
        """A bin for each of a few distinct values, or else `bins` or `default` of equal counts.

        `distinct` are all the values that occur, if the sample may have missed some. Each of the
        sample's values counts as often as its `copies`.
        """
        distinct = np.unique(sample if distinct is None else distinct)
        # Differences of times that are equal but for rounding count as one value.
        distinct = distinct[np.diff(distinct, prepend=-np.inf) > 1e-12 * np.abs(distinct).max()]
        middles = (distinct[1:] + distinct[:-1]) / 2
        if len(distinct) <= (bins or MOST_DISTINCT):
            return cls(middles, distinct)
        # Slightly less, so that rounding cannot move an edge that falls exactly between two values.
        fractions = np.linspace(0, 1, (bins or default) + 1)[1:-1] - 1e-10
        weights = np.ones(len(sample)) if copies is None else copies
        quantiles = np.quantile(sample, fractions, method="inverted_cdf", weights=weights)
        places = np.searchsorted(middles, quantiles)
        return cls(middles[np.unique(np.minimum(places, len(middles) - 1))], None)

    @property
    def n(self) -> int:
        return len(self.edges) + 1

    def codes(self, values: FloatArray) -> IntArray:
        return np.searchsorted(self.edges, values)


@dataclass(frozen=True)
class Covariate:
    """One number for each row. With `levels`, the numbers are codes of these."""

    name: str
    values: FloatArray
    levels: list[Any] | None = None

    @classmethod
    def of(cls, name: str, column: pd.Series, as_levels: bool = False) -> "Covariate":
        column = as_fitted(column)
        if column.dtype.kind in "mM" and not as_levels:
            start = column.min() if column.dtype.kind == "M" else pd.Timedelta(0)
            origin = f" from {start:%Y-%m-%d}" if isinstance(start, pd.Timestamp) else ""
            name, column = f"{name}, in days{origin}", (column - start) / pd.Timedelta(days=1)
        if pd.api.types.is_any_real_numeric_dtype(column) and not as_levels:
            return cls(name, column.to_numpy(dtype=float, na_value=np.nan))
        codes, levels = pd.factorize(column, sort=True)
        return cls(name, np.where(codes < 0, np.nan, codes), list(levels))

    def bins(
        self, fitted: Fitted, bins: int | None, n_groups: int = 1, most: int = MOST_DISTINCT
    ) -> Bins:
        """`most` caps the default number of bins, which each of `n_groups` must fill."""
        owners, size = fitted.model.clusters.owners, fitted.specification.counts.rows
        default = min(default_bin_count(self.values, owners, size, n_groups), most)
        count = bins if self.levels is None else len(self.levels)
        return Bins.of(self.values, count, default, copies=fitted.model.frequencies)


def bin_sums(codes: IntArray, n_bins: int, weights: FloatArray, values: FloatArray) -> FloatArray:
    """(bins, k): the weighted sums of (k, elements) values."""
    return np.column_stack([np.bincount(codes, weights * row, n_bins) for row in values])


def cluster_products(
    codes: IntArray, n_bins: int, clusters: IntArray, weights: FloatArray, values: FloatArray
) -> tuple[FloatArray, FloatArray]:
    """(bins, k, k) sums of outer products of the clusters' sums, and the clusters in each bin."""
    shape = (n_bins, int(clusters.max(initial=0)) + 1)
    sums = [sparse.csr_array((weights * row, (codes, clusters)), shape) for row in values]
    products = np.array([[(left * right).sum(axis=1) for right in sums] for left in sums])
    present = sparse.csr_array((weights, (codes, clusters)), shape) > 0
    return products.transpose(2, 0, 1), present.sum(axis=1).astype(float)


def robust_errors(gradients: FloatArray, products: FloatArray, clusters: FloatArray) -> FloatArray:
    """Cluster-robust standard errors of a ratio of each bin's sums, by the delta method.

    The variance is ``n / (n - 1) g' (sum_i t_i t_i') g``, for the gradient g and the sums t_i of
    the bin's n clusters. A ratio's gradient is orthogonal to the total, so t_i needs no centring.
    """
    squares = np.maximum(np.einsum("bj,bjk,bk->b", gradients, products, gradients), 0.0)
    return np.sqrt(squares * clusters / np.where(clusters > 1, clusters - 1, np.nan))


MOST_LEVELS = 60


def has_column(fitted: Fitted, name: str) -> bool:
    frame = fitted.model.frame
    return frame is not None and name in frame.columns


def is_word(fitted: Fitted, source: Any, word: str) -> bool:
    """Whether an argument is this word, and no column has that name."""
    return isinstance(source, str) and source == word and not has_column(fitted, word)


def fitted_mean(fitted: Fitted) -> Covariate:
    return Covariate("Fitted mean", means(fitted))


def time_or_position(fitted: Fitted) -> Covariate:
    clusters = fitted.model.clusters
    as_given = (
        clusters.time_is_text or has_dated_times(fitted.model) or are_periods(clusters.given_time)
    )
    column = pd.Series(clusters.given_time if as_given else clusters.times)
    return Covariate.of(time_name(fitted.model), column)


def _column(fitted: Fitted, name: str, argument: str) -> pd.Series:
    frame, names = fitted.model.frame, fitted.specification.names["mean"]
    if frame is not None and name in frame.columns:
        return frame[name]
    if name in names and fitted.problem.shape.linear_mean:
        return pd.Series(
            fitted.model.design.mean.jacobian(fitted.fit.params("mean"))[names.index(name)]
        )
    known = [*names, *([] if frame is None else frame.columns)]
    raise DataError(
        f"{argument}={show(name)} is no column of the data or of the mean's design."
        + did_you_mean(name, known)
    )


def covariate(fitted: Fitted, source: Any, argument: str, as_levels: bool = False) -> Covariate:
    """From a column's name, or from one value for each row used."""
    model = fitted.model
    n_rows = len(model.input_index)
    if isinstance(source, str):
        name, column = source, _column(fitted, source, argument)
    elif np.shape(source) != (n_rows,):
        raise DataError(
            f"{argument} must be a column name, or hold one value for each of the {n_rows} rows "
            f"that the fit used. It has shape {np.shape(source)}."
        )
    else:
        for caveat in position_caveats(argument, source, model.input_index):
            caveat.warn()
        name, column = getattr(source, "name", None) or argument, pd.Series(source)
        column = column.iloc[model.from_input_rows(np.arange(n_rows))]
    found = Covariate.of(str(name), column, as_levels)
    if not np.isfinite(found.values).all():
        raise DataError(
            f"{show(name)} is missing or infinite in {(~np.isfinite(found.values)).sum()} of the "
            "rows that the fit used, so they have no place in the plot. Fill these values first."
        )
    if len(found.levels or ()) > MOST_LEVELS:
        raise DataError(
            f"{argument}={show(name)} has more than {MOST_LEVELS} levels, for which a plot has "
            "no room. Group its values first."
        )
    return found
