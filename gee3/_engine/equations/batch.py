"""A batch: a few thousand rows of whole clusters, in the order and coordinates of the engine."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any, TypeVar

import numpy as np

from gee3._engine.algebra.basis import Basis
from gee3._engine.algebra.segments import Segments
from gee3._engine.algebra.weights import Weights
from gee3._engine.equations.design import Design, Settings
from gee3._engine.responses.predictor import Linear, Predictor
from gee3._engine.structures.base import Pairs
from gee3._engine.structures.cells import CorrelationFunction
from gee3._engine.structures.correlation import Correlation, LongSeries
from gee3._engine.structures.kinds import Kinds, NestedGroups, NestedPairs, OrderedPairs, nest_rows
from gee3._engine.structures.listed import ListedPairs, PairTable, SinglePairs
from gee3._engine.structures.series import BandPairs
from gee3._types import Equation, FloatArray, Index, IntArray

# A batch's temporaries then stay in the processor's cache, and bound the memory of a fit.
BATCH_ROWS = 1 << 14

# With fewer columns than this, up to three times the rows still fit.
_NARROW = 24

_PAIR_VALUES_PER_ROW = 32

_TABLES_PER_ROW = 6

# A row of many categories counts as several, but every batch has a share of fixed cost.
_MOST_COST = 64

# A set of visits gets a run of its own when this many clusters have it.
_COMMON = 32

# Up to this size, pairs of uneven weight are listed, since one shared matrix is as quick.
_SHORT = 128


_Value = TypeVar("_Value")


@dataclass
class Batch:
    """`rows` and `ids` say which of the design's rows and clusters these are."""

    settings: Settings
    estimator: Any  # the `Estimator`, which is itself written in terms of batches
    rows: Index
    ids: IntArray
    clusters: Segments
    endog: FloatArray
    mean: Predictor
    scale: Predictor
    weights: Weights
    function: CorrelationFunction | None
    pairs: Pairs | None
    # The latest evaluation of each equation, which the next pass usually needs again.
    memo: dict[str, tuple[bytes, Any]] = field(default_factory=dict)

    def remembered(self, name: str, key: bytes, evaluate: Callable[[], _Value]) -> _Value:
        """``evaluate()``, or its last value if `key`, all that it depends on, is the same."""
        known = self.memo.get(name)
        if known is None or known[0] != key:
            known = self.memo[name] = key, evaluate()
        return known[1]

    def restricted(self, bases: dict[Equation, Basis]) -> "Batch":
        """The batch of a smaller model; each basis maps its coefficients to this one's."""
        batch = replace(self, memo={})
        if "mean" in bases:
            batch.mean = self.mean.take(slice(None), bases["mean"])
        if "scale" in bases:
            batch.scale = self.scale.take(slice(None), bases["scale"])
        if "corr" in bases and self.pairs:
            batch.pairs = self.pairs.rebased(bases["corr"])
        return batch


def _shared_starts(clusters: Segments, table: PairTable) -> IntArray:
    """Each cluster's place in the table if it will share a run with its like, and -1 if not."""
    start = np.where(clusters.sizes > 1, table.start, -2)
    if start.min() == start.max():
        return start
    _, pattern, counts = np.unique(start, return_inverse=True, return_counts=True)
    same_size = np.bincount(clusters.sizes)[clusters.sizes]
    return np.where(counts[pattern] >= np.minimum(_COMMON, same_size), start, -1)


def _listed_pairs(
    correlation: Correlation,
    clusters: Segments,
    ids: IntArray,
    shared: IntArray,
    weights: Weights,
    own_cells: bool,
    kind: type[ListedPairs],
) -> ListedPairs:
    table = correlation.pairing
    assert isinstance(table, PairTable)
    runs, parts = [], []
    for run in clusters.split_runs(shared):
        starts = table.start[ids[run.groups]]
        is_shared = bool(shared[run.groups.start] != -1)
        offsets = np.arange(run.size * (run.size - 1) // 2)[:, None]
        parts.append((offsets + (starts[:1] if is_shared else starts)).ravel())
        runs.append((run, is_shared))
    entries = np.concatenate(parts)
    cell = entries if table.cell is None else table.cell[entries]
    if own_cells or correlation.cells.n >= len(cell):
        return kind(clusters, correlation.cells.take(cell), None, weights, runs, correlation.is_ar1)
    return kind(clusters, correlation.cells, cell, weights, runs, correlation.is_ar1)


def _nested_pairs(
    correlation: Correlation,
    clusters: Segments,
    ids: IntArray,
    tree: NestedGroups,
    weights: Weights,
) -> NestedPairs:
    own = correlation.pairing.cell
    kind = NestedPairs if weights.pairs_are_symmetric else OrderedPairs
    if own is not None:
        return kind(clusters, correlation.cells.take(own[ids]), None, weights, tree)
    depths = np.arange(len(tree.levels)).repeat(clusters.n)
    return kind(clusters, correlation.cells, depths, weights, tree)


def _needs_listed_pairs(design: Design, correlation: Correlation) -> bool:
    """Whether something depends on the order of rows or pairs, which sums over groups ignore."""
    settings, pairing = design.settings, correlation.pairing
    if isinstance(pairing, LongSeries):
        return False
    reorders = isinstance(pairing, Kinds) and bool(pairing.groups)
    clusters = design.layout.clusters
    is_short = clusters.largest <= _SHORT and clusters.pair_counts.sum() <= design.max_pairs
    return (
        settings.corr_working is not None
        or ((reorders or is_short) and not design.weights.pairs_are_symmetric)
        or (reorders and settings.scale_working is not None and settings.scale_working.is_ar1)
    )


def _cut(sizes: IntArray, shared: IntArray, cost: IntArray, budget: int) -> list[IntArray]:
    """Cluster numbers, sorted so that like clusters are neighbours, and cut into batches."""
    if sizes.min() == sizes.max() and shared.min() == shared.max():
        order = np.arange(len(sizes))
    else:
        order = np.lexsort((shared, sizes))
    spent = cost[order].cumsum()
    n_batches = -(-int(spent[-1]) // budget)
    if n_batches == 1:
        return [order]
    ends = np.searchsorted(spent, spent[-1] * np.arange(1, n_batches) / n_batches, side="right")
    return [ids for ids in np.split(order, ends) if len(ids)]


class _Store:
    """Takes batches of a predictor into one block of memory.

    The system backs a large block with large pages, which costs far less than many small ones.
    """

    def __init__(self, predictor: Predictor, basis: Basis, n_rows: int) -> None:
        self.predictor, self.basis = predictor, basis
        self.unused = np.empty(basis.size * n_rows * isinstance(predictor, Linear))

    def take(self, rows: Index, n_rows: int) -> Predictor:
        if not isinstance(self.predictor, Linear):
            return self.predictor.take(rows, self.basis)
        size = self.basis.size * n_rows
        block, self.unused = self.unused[:size], self.unused[size:]
        return self.predictor.take(rows, self.basis, block.reshape(self.basis.size, n_rows))


def make_batches(
    design: Design, association: Any, bases: dict[Equation, Basis], own_cells: bool = False
) -> list[Batch]:
    """Cut a design into batches. With `own_cells`, every pair is a cell of its own."""
    correlation, everyone = design.correlation, design.layout.clusters
    own_cells = own_cells or design.settings.corr_working is not None
    shared, cost = np.full(everyone.n, -1), everyone.sizes
    unshared = own_cells or association.uses_mean
    if correlation and (unshared or _needs_listed_pairs(design, correlation)):
        correlation = correlation.listed(design.layout, design.max_pairs)
    if correlation and isinstance(correlation.pairing, PairTable):
        if not unshared:
            shared = _shared_starts(everyone, correlation.pairing)
        values = everyone.pair_counts * (len(correlation.names) + 2) * (shared == -1)
        cost = np.maximum(cost, values // _PAIR_VALUES_PER_ROW)
    elif correlation and isinstance(correlation.pairing, LongSeries):
        cost = cost * (1 + 4 * correlation.pairing.width // _PAIR_VALUES_PER_ROW)

    kind = SinglePairs if association.uses_mean else ListedPairs
    if association.uses_mean:
        width = design.settings.width
        tables = everyone.pair_counts * width**2 * bool(correlation)
        wide = min(1 + width * bases["mean"].size // _PAIR_VALUES_PER_ROW, _MOST_COST)
        cost = np.maximum(cost * wide, tables // _TABLES_PER_ROW)

    mean = _Store(design.mean, bases["mean"], everyone.total)
    scale = _Store(design.scale, bases["scale"], everyone.total)
    batches = []
    budget = BATCH_ROWS * min(max(_NARROW // (bases["mean"].size or 1), 1), 3)
    for ids in _cut(everyone.sizes, shared, cost, budget):
        clusters, rows = design.layout.rows_of(ids)
        pairs: Pairs | None = None
        if correlation and isinstance(correlation.pairing, Kinds):
            rows, tree = nest_rows(correlation.pairing, clusters, rows)
            weights = design.weights.take(rows)
            pairs = _nested_pairs(correlation, clusters, ids, tree, weights)
        else:
            weights = design.weights.take(rows)
            if correlation and isinstance(correlation.pairing, LongSeries):
                pairs = BandPairs(correlation, clusters, ids, rows, weights)
            elif correlation:
                pairs = _listed_pairs(
                    correlation, clusters, ids, shared[ids], weights, own_cells, kind
                )
        if pairs and correlation and correlation.regression:
            pairs = pairs.rebased(bases["corr"])
        batches.append(
            Batch(
                design.settings,
                association,
                rows,
                ids,
                clusters,
                design.endog[rows],
                mean.take(rows, clusters.total),
                scale.take(rows, clusters.total),
                weights,
                correlation.function if correlation else None,
                pairs,
            )
        )
    return batches
