"""Designs for the correlation, with rows in geepack's order."""

from typing import Any

import numpy as np
import pandas as pd

from gee3._design.clusters import Clusters
from gee3._design.rows import Rows
from gee3._engine.algebra.segments import Layout, Segments
from gee3._engine.structures.correlation import MAX_PAIRS, check_pair_count
from gee3._errors import DataError, show
from gee3._types import FloatArray, IntArray
from gee3.geepack._arguments import CORSTRS, match_name

_NUMBERED = dict(enumerate(CORSTRS[:4], 1))


def _by_first_appearance(ids: Any) -> Layout:
    """The clusters in the order of their first rows. Rows without an id are left out."""
    codes = pd.factorize(pd.Series(ids))[0]
    order = codes.argsort(kind="stable")[(codes < 0).sum() :]
    return Layout(Segments(np.bincount(codes[order])), order)


def in_engine_order(
    zcor: FloatArray, rows: Rows, clusters: Clusters, by_pair: bool, name: str = "zcor"
) -> FloatArray:
    """The rows of `zcor`, moved from geepack's order of clusters and pairs to the engine's.

    `zcor` may describe the rows that are used, or the whole input. Its length tells which.
    """
    ids, counts = pd.Series(rows.whole["groups"]), []
    # Each input row's place among the engine's sorted rows, or -1.
    places = np.full(len(ids), -1)
    places[clusters.layout.sort(rows.positions)] = np.arange(len(rows))
    for positions in (rows.positions, np.arange(len(ids))):
        layout = _by_first_appearance(ids.take(positions))
        counts.append(layout.clusters.pair_counts.sum() if by_pair else layout.clusters.n)
        if len(zcor) != counts[-1]:
            continue
        if not by_pair:
            labels = pd.Index(ids.take(positions[layout.rows()[layout.clusters.starts]]))
            return zcor[labels.get_indexer(clusters.labels)]
        first, second = (places[positions[side]] for side in layout.pairs())
        low, high = np.minimum(first, second), np.maximum(first, second)
        order = (low * len(rows) + high).argsort(kind="stable")
        return zcor[order[low[order] >= 0]]
    unit = "pair of rows in a cluster" if by_pair else "cluster, under exchangeable and ar1"
    raise DataError(f"{name} has {len(zcor)} rows, but needs {counts[0]}: one for each {unit}.")


def one_for_each_pair(z: FloatArray, n_categories: int) -> FloatArray:
    """``ordgee`` has a row of z for each two cuts of a pair. Here they share one odds ratio."""
    count = (n_categories - 1) ** 2
    if len(z) % count:
        raise DataError(
            f"z has {len(z)} rows, but with {n_categories} categories it needs {count} for each "
            "pair of rows in a cluster."
        )
    pairs = z.reshape(-1, count, z.shape[1])
    differs = ~np.isclose(pairs, pairs[:, :1], rtol=1e-12, atol=0, equal_nan=True).all(axis=(1, 2))
    if differs.any():
        first = int(differs.argmax()) * count
        raise DataError(
            f"Rows {first} to {first + count - 1} of z, counted from 0, belong to one pair but "
            "differ. A pair has one odds ratio for all its cuts, so its rows must be equal."
        )
    return pairs[:, 0]


def _counting_numbers(values: Any, name: str) -> IntArray:
    numbers = np.asarray(values, dtype=float).reshape(-1)
    bad = ~(np.isfinite(numbers) & (numbers >= 1) & (numbers == numbers.round()))
    if bad.any():
        raise DataError(f"{name} must hold whole numbers from 1, not {show(numbers[bad][0])}.")
    return numbers.astype(np.intp)


def _waves_of_pairs(layout: Layout, waves: Any) -> tuple[IntArray, IntArray]:
    """The waves of each pair's two rows, counted from 0."""
    places = _counting_numbers(waves, "waves") - 1
    if len(places) != layout.clusters.total:
        raise DataError(
            f"waves has {len(places)} values, but the clusters have {layout.clusters.total} rows."
        )
    check_pair_count(layout.clusters, MAX_PAIRS)
    first, second = (places[rows] for rows in layout.pairs())
    if (first == second).any():
        raise DataError(f"A cluster has two rows in wave {first[first == second][0] + 1}.")
    return first, second


def genZcor(clusz: Any, waves: Any, corstrv: int | str) -> FloatArray:
    """The design of a named correlation structure, from which to build a ``zcor`` of your own.

    Parameters
    ----------
    clusz : array_like
        The size of each cluster, in the order of the data.
    waves : array_like
        Each row's visit, from 1.
    corstrv : int or str
        1 or "independence", 2 or "exchangeable", 3 or "ar1", 4 or "unstructured".

    Returns
    -------
    ndarray
        Empty for independence, and a 1 for each cluster for exchangeable and ar1. For
        unstructured, a row for each pair of rows and a column for each pair of waves: 1:2, 1:3,
        ..., 2:3, ...

    Examples
    --------
    >>> genZcor([3, 2], [1, 2, 3, 1, 3], "unstructured").argmax(axis=1).tolist()
    [0, 1, 2, 1]
    """
    corstr = match_name("corstrv", _NUMBERED.get(corstrv, corstrv), _NUMBERED.values())  # type: ignore[arg-type]
    clusters = Segments(_counting_numbers(clusz, "clusz"))
    if corstr != "unstructured":
        return np.ones((0, 0) if corstr == "independence" else (clusters.n, 1))
    first, second = _waves_of_pairs(Layout(clusters), waves)
    lower, upper = np.triu_indices(int(np.max(waves)), 1)
    low, high = np.minimum(first, second)[:, None], np.maximum(first, second)[:, None]
    return ((low == lower) & (high == upper)).astype(float)


def fixed2Zcor(cor_fixed: Any, id: Any, waves: Any) -> FloatArray:
    """The ``zcor`` for ``corstr="fixed"``, from one matrix over all waves.

    Parameters
    ----------
    cor_fixed : array_like
        A symmetric matrix with a row for each wave.
    id : array_like
        Each row's cluster.
    waves : array_like
        Each row's visit, from 1.

    Returns
    -------
    ndarray
        The correlation of each pair of rows. Clusters come in order of first appearance.

    Examples
    --------
    >>> matrix = [[1, 0.5, 0.2], [0.5, 1, 0.4], [0.2, 0.4, 1]]
    >>> fixed2Zcor(matrix, ["b", "b", "a", "a"], [1, 3, 2, 3]).tolist()
    [0.2, 0.4]
    """
    matrix = np.asarray(cor_fixed, dtype=float)
    if matrix.ndim != 2 or len(matrix) != matrix.shape[1] or not np.allclose(matrix, matrix.T):
        raise DataError("cor_fixed must be a symmetric matrix, with a row for each wave.")
    if pd.Series(id).hasnans:
        raise DataError("id has missing values. Drop those rows first.")
    first, second = _waves_of_pairs(_by_first_appearance(id), waves)
    if np.max(waves) > len(matrix):
        raise DataError(f"waves goes up to {np.max(waves)}, but cor_fixed has {len(matrix)} rows.")
    return matrix[first, second]
