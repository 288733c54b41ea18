"""Bins of a covariate, and averages over them whose standard errors respect the clusters."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from gee3._data.columns import as_fitted
from gee3._errors import check_count
from gee3._types import FloatArray, IntArray

# Unless told otherwise, up to this many distinct values each get a bin.
MOST_DISTINCT = 20
_CLUSTERS_PER_BIN = 10


def _quantile_count(n_clusters: float) -> int:
    """How many quantile bins so many clusters can fill."""
    return int(np.clip(n_clusters // _CLUSTERS_PER_BIN, 3, 10))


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
        n_clusters: float,
        distinct: FloatArray | None = None,
    ) -> "Bins":
        """`distinct` are all the values that occur, if the sample may have missed some."""
        distinct = np.unique(sample if distinct is None else distinct)
        # Differences of times that are equal but for rounding count as one value.
        distinct = distinct[np.diff(distinct, prepend=-np.inf) > 1e-12 * np.abs(distinct).max()]
        middles = (distinct[1:] + distinct[:-1]) / 2
        if len(distinct) <= (bins or MOST_DISTINCT):
            return cls(middles, distinct)
        shares = np.linspace(0, 1, (bins or _quantile_count(n_clusters)) + 1)[1:-1]
        places = np.searchsorted(middles, np.quantile(sample, shares, method="inverted_cdf"))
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

    def bins(self, bins: int | None, n_clusters: float) -> Bins:
        return Bins.of(self.values, bins if self.levels is None else len(self.levels), n_clusters)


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
    """Standard errors of functions of a bin's sums that do not change with their common size.

    Such a function's gradient is orthogonal to the sums, so the products need no centring.
    """
    squares = np.maximum(np.einsum("bj,bjk,bk->b", gradients, products, gradients), 0.0)
    return np.sqrt(squares * clusters / np.where(clusters > 1, clusters - 1, np.nan))
