"""Finds the kinds of row and the nested groups of a correlation formula, where they save work.

`gee3._engine.structures.kinds` explains both, and has the algebra.
"""

from itertools import combinations, pairwise
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from gee3._design.clusters import Clusters
from gee3._engine.algebra.nesting import examples, subgroups
from gee3._engine.structures.kinds import Kinds
from gee3._types import FloatArray, IntArray

# A listed pair costs about this many times less than a row, or an entry of a group's K x K matrix.
PAIRS_PER_ENTRY = 8


def _codes(values: NDArray[Any]) -> IntArray:
    return values.astype(np.intp) if values.dtype.kind == "i" else pd.factorize(values)[0]


class CellPairs(NamedTuple):
    """For each cell, a row of each of its two kinds, and the depth of its pairs' common group."""

    first: IntArray
    second: IntArray
    depth: IntArray


class Grouping:
    """The cheapest way to divide a formula's variables between nested groups and kinds.

    A variable that only ``same()`` reads may define groups. Of those, the ones that do must lie
    one inside another. All other variables define the kinds. Algebra on a group costs the cube of
    the number of kinds, so the choice minimises the number of groups times that cube.

    `only_same` and `others` have each variable's numbers for the stored rows, by its name.

    nested : the names of the variables that define groups, outermost first.
    n_kinds : K, the greatest number of kinds in a cluster.
    entries : the number of entries in the K x K matrices of all groups.
    """

    def __init__(
        self,
        clusters: Clusters,
        only_same: dict[str, NDArray[Any]],
        others: list[tuple[str, NDArray[Any]]],
    ) -> None:
        self.clusters, owners = clusters, clusters.owners
        self._same = {name: _codes(values) for name, values in only_same.items()}
        self._others = [(name, _codes(values)) for name, values in others]
        self._groups = {name: subgroups(owners, [codes]) for name, codes in self._same.items()}
        counts = {name: int(groups.max()) + 1 for name, groups in self._groups.items()}
        base = subgroups(owners, [codes for _, codes in self._others]) if others else owners
        names, least = sorted(counts, key=counts.__getitem__), np.inf
        for size in range(len(names), -1, -1):
            for nested in filter(self._is_nested, combinations(names, size)):
                rest = [self._same[name] for name in names if name not in nested]
                kinds = subgroups(base, rest) if rest else base
                per_cluster = np.bincount(owners[examples(kinds)])
                n_kinds = int(per_cluster.max())
                n_groups = len(per_cluster) + sum(counts[name] for name in nested)
                if n_groups * n_kinds**3 < least:
                    least, self.entries = n_groups * n_kinds**3, n_groups * n_kinds**2
                    self.nested, self.n_kinds = nested, n_kinds
                    self._kinds, self._first_kind = kinds, per_cluster.cumsum() - per_cluster
                if n_kinds == 1:  # no choice with fewer groups can have so few kinds
                    return

    def _is_nested(self, names: tuple[str, ...]) -> bool:
        """Whether, within each cluster, every group of each variable lies in one of the last's."""
        steps = pairwise(self._groups[name] for name in names)
        return all((outer == outer[examples(inner)][inner]).all() for outer, inner in steps)

    def _of_kinds(self) -> list[tuple[str, IntArray]]:
        return self._others + [item for item in self._same.items() if item[0] not in self.nested]

    def most_varied(self) -> tuple[str, int]:
        """The variable of the kinds that has the most values in one cluster, and their number."""
        owners, found = self.clusters.owners, [(1, "")]
        for name, codes in self._of_kinds():
            found.append((np.bincount(owners[examples(subgroups(owners, [codes]))]).max(), name))
        return max(found)[1], int(max(found)[0])

    def _pair_counts(self, kind: IntArray) -> FloatArray:
        """(depths, K, K, clusters): the ordered pairs of rows, each counted as a half."""
        owners, size, counts = self.clusters.owners, self.n_kinds, []
        for groups in (owners, *(self._groups[name] for name in self.nested)):
            cluster = owners[examples(groups)]
            rows = np.bincount(groups * size + kind, self.clusters.frequencies, len(cluster) * size)
            rows = rows.reshape(-1, size).astype(float)
            starts = np.flatnonzero(np.diff(cluster, prepend=-1))
            counts.append(np.add.reduceat(rows[:, :, None] * rows[:, None], starts))
        # A row is no pair with itself, and a pair counts only at its greatest depth.
        counts.append(np.add.reduceat(rows, starts)[:, :, None] * np.eye(size))
        return np.moveaxis(np.diff(counts, axis=0) / -2, 1, -1)

    def pairing(self, max_pairs: float) -> tuple[Kinds, CellPairs]:
        """The engine's pairing, and what the formula is to be evaluated on.

        Only cells that have pairs are made, so a formula never sees a lag that does not occur.
        """
        kind = self._kinds - self._first_kind[self.clusters.owners]
        counts = self._pair_counts(kind)
        depth, one, other, cluster = at = np.nonzero(counts)
        # Kinds of different clusters that agree on the variables have the same cells.
        rows = examples(self._kinds)
        alike = subgroups(0 * rows, [codes[rows] for _, codes in self._of_kinds()])
        one, other = (self._first_kind[cluster] + side for side in (one, other))
        cell, keys = np.full(counts.shape, -1), np.sort([alike[one], alike[other]], axis=0)
        cell[at] = numbers = subgroups(depth, keys) if len(depth) else depth
        some = examples(numbers) if len(depth) else depth
        pairing = Kinds(
            cell,
            tuple(self._same[name] for name in self.nested),
            kind if self.n_kinds > 1 else None,
            counts,
            self._can_lift(kind, max_pairs),
        )
        return pairing, CellPairs(rows[one[some]], rows[other[some]], depth[some])

    def _can_lift(self, kind: IntArray, max_pairs: float) -> bool:
        """Whether the repair of listed pairs is affordable. Its matrices have a row for each kind
        of each innermost group.
        """
        if not self.nested:
            return True
        groups = self._groups[self.nested[-1]]
        if self.n_kinds > 1:
            groups = subgroups(groups, [kind])
        sizes = np.bincount(self.clusters.owners[examples(groups)]).astype(float)
        return bool(sizes @ (sizes - 1) / 2 <= max_pairs)
