"""Pairs that have values of their own, because these depend on the means of their two rows."""

from functools import cached_property

import numpy as np

from gee3._engine.algebra.dense import DenseInverse, block_matrices
from gee3._engine.algebra.layout import pair_positions
from gee3._engine.equations.pairs import ListedPairs
from gee3._engine.equations.weights import weighted
from gee3._types import FloatArray, IntArray


class SinglePairs(ListedPairs):
    """No run is shared, so an entry is one pair. `blocks` are (parts, parts, pairs)."""

    @cached_property
    def rows(self) -> tuple[IntArray, IntArray]:
        """Each pair's earlier and later row."""
        sides = [
            (np.array(pair_positions(run.size))[..., None] + self.clusters.starts[run.groups])
            for run, _ in self.runs
        ]
        first, second = np.concatenate([side.reshape(2, -1) for side in sides], axis=1)
        return first, second

    def weighted(self, values: FloatArray) -> FloatArray:
        """Values of the pairs, times their weights."""
        return weighted(values, None if self.later is None else self._entry_weights)

    def on_pairs(self, values: FloatArray) -> FloatArray:
        """Values of the cells, on their pairs."""
        return self._on_entries(values)

    def sum_by_cell(self, values: FloatArray) -> FloatArray:
        return self._by_cell(self.weighted(values))

    def _split(self, values: FloatArray) -> list[FloatArray]:
        """Values of the pairs as (..., pairs, clusters), for each run."""
        shapes = [(run.size * (run.size - 1) // 2, run.n) for run, _ in self.runs]
        parts = np.split(values, np.prod(shapes, axis=1).cumsum()[:-1], axis=-1)
        return [
            part.reshape(*part.shape[:-1], *shape)
            for part, shape in zip(parts, shapes, strict=True)
        ]

    def sum_by_cluster(self, values: FloatArray) -> FloatArray:
        parts = self._split(self.weighted(values))
        return np.concatenate([part.sum(axis=-2) for part in parts], axis=-1)

    def block_inverse(self, blocks: FloatArray, floor: float) -> DenseInverse:
        return DenseInverse([run for run, _ in self.runs], self._split(blocks), floor)

    def blocks_times(self, blocks: FloatArray, vectors: FloatArray) -> FloatArray:
        """As `times`: the matrices have these blocks, and 0 on the diagonal."""
        products = np.empty(vectors.shape)
        for (run, _), part in zip(self.runs, self._split(blocks), strict=True):
            matrices, run = block_matrices(part, run.size), run.widened(len(blocks))
            stack = run.stack(vectors).swapaxes(0, 1)
            run.stack(products)[:] = (stack @ matrices.transpose(2, 0, 1).copy()).swapaxes(0, 1)
        return products - vectors
