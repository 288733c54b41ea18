"""A batch: a few thousand rows of whole clusters, in the order and coordinates of the engine.

Every equation is a sum over clusters, so the engine works on one batch at a time. A batch's
temporary arrays then stay in the processor's cache, and bound the memory that a fit needs.
"""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any, TypeVar

import numpy as np

from gee3._engine.algebra.basis import Basis
from gee3._engine.algebra.segments import Segments
from gee3._engine.algebra.weights import Weights
from gee3._engine.equations.design import Design, Settings
from gee3._engine.equations.storage import stored_correlation
from gee3._engine.responses.predictor import Linear, Predictor
from gee3._engine.structures.base import PAIR_VALUES_PER_ROW, Pairs
from gee3._engine.structures.cells import CorrelationFunction
from gee3._types import Equation, FloatArray, Index, IntArray

BATCH_ROWS = 1 << 14
# With fewer columns than this, up to three times the rows still fit in the cache.
_NARROW = 24
# A row of many categories counts as several rows, but as no more than this, because every batch
# also has a fixed cost.
_MOST_COST = 64

_Value = TypeVar("_Value")


@dataclass
class Batch:
    """Some clusters, with all that the equations need of them.

    estimator : the `Estimator`. It is itself written in terms of batches, so its type is left open.
    rows, ids : which of the design's stored rows and clusters these are.
    mean, scale : the linear predictors, in the engine's coordinates.
    function, pairs : the correlation model; None under independence.
    memo : the latest fitted values, for `remembered`.
    """

    settings: Settings
    estimator: Any
    rows: Index
    ids: IntArray
    clusters: Segments
    endog: FloatArray
    mean: Predictor
    scale: Predictor
    weights: Weights
    function: CorrelationFunction | None
    pairs: Pairs | None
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


def _cut(sizes: IntArray, keys: IntArray, cost: IntArray, budget: int) -> list[IntArray]:
    """The clusters' numbers, sorted by size and key, and cut into batches of about equal cost."""
    if sizes.min() == sizes.max() and keys.min() == keys.max():
        order = np.arange(len(sizes))
    else:
        order = np.lexsort((keys, sizes))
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
    design: Design, estimator: Any, bases: dict[Equation, Basis], own_cells: bool = False
) -> list[Batch]:
    """Cut a design into batches. With `own_cells`, every pair is a cell of its own."""
    layout, n_params, width = design.layout, bases["mean"].size, design.settings.width
    correlation = stored_correlation(design, estimator.uses_mean, own_cells)
    cost, keys = layout.clusters.sizes, np.full(layout.clusters.n, -1)
    if correlation:
        # A pair of rows of `width` residuals has the square of that many values.
        values = len(correlation.names) + estimator.uses_mean * 5 * width**2
        cost, keys = correlation.pairing.batching(layout.clusters, values)
    if estimator.uses_mean:
        per_row = min(1 + width * n_params // PAIR_VALUES_PER_ROW, _MOST_COST)
        cost = np.maximum(cost, layout.clusters.sizes * per_row)
    budget = BATCH_ROWS * min(max(_NARROW // (n_params or 1), 1), 3)

    weights = design.weights.with_frequencies(design.freq_weights)
    mean = _Store(design.mean, bases["mean"], layout.clusters.total)
    scale = _Store(design.scale, bases["scale"], layout.clusters.total)
    batches = []
    for ids in _cut(layout.clusters.sizes, keys, cost, budget):
        pairs: Pairs | None = None
        if correlation:
            rows, pairs = correlation.pairing.pairs(
                correlation.cells, layout, ids, keys[ids], weights
            )
            pairs = pairs.rebased(bases["corr"]) if correlation.regression else pairs
            clusters = pairs.clusters
        else:
            clusters, rows = layout.rows_of(ids)
        batches.append(
            Batch(
                design.settings,
                estimator,
                rows,
                ids,
                clusters,
                design.endog[rows],
                mean.take(rows, clusters.total),
                scale.take(rows, clusters.total),
                pairs.weights if pairs else weights.take(rows),
                correlation.function if correlation else None,
                pairs,
            )
        )
    return batches
