"""The best subsets under the Wald criterion, by branch and bound.

Nothing is refitted. To drop coefficient k, condition the normal distribution of the estimates on
its being 0. That adds ``b_k^2 / cov_kk`` to the Wald statistic, and saves one penalty.
"""

import heapq
from collections.abc import Iterator
from itertools import compress, count, product
from typing import NamedTuple

import numpy as np

from gee3._engine.algebra.linalg import block_diagonal
from gee3._fitted.fitted import Fitted
from gee3._progress import progress
from gee3._selection.information import vanishing_rows, wald_misfit
from gee3._selection.space import Choice, Space, Unit
from gee3._types import BoolArray, FloatArray, IntArray


class _Node(NamedTuple):
    """The undecided coefficients, given that the `dropped` units' are zero.

    owners : each coefficient's unit, as a place in the search's list.
    value : the criterion if all of them stay, less that of the full model.
    """

    owners: IntArray
    estimate: FloatArray
    cov: FloatArray
    value: float
    dropped: Choice

    def keeping(self, kept: BoolArray) -> "_Node":
        """The node in which the coefficients marked `kept` are decided to stay."""
        rest = (~kept).nonzero()[0]
        cov = self.cov.take(rest, 0).take(rest, 1)
        return _Node(self.owners[rest], self.estimate[rest], cov, self.value, self.dropped)

    def dropping(self, gone: BoolArray, units: Choice, weight: float) -> "_Node":
        """The node in which the coefficients marked `gone`, those of `units`, are 0."""
        estimate, cov, value = self.estimate, self.cov, self.value
        for k in gone.nonzero()[0].tolist():
            regression = cov[k] / cov[k, k]
            value += estimate[k] ** 2 / cov[k, k] - weight
            estimate, cov = estimate - regression * estimate[k], cov - regression[:, None] * cov[k]
        return _Node(self.owners, estimate, cov, value, self.dropped | units).keeping(gone)

    def bound_and_branch(self, weight: float) -> tuple[float, int, bool]:
        """A lower bound on the criterion in this branch, and the unit to decide on next.

        That is the unit with the largest Wald statistic; the last value says if this exceeds its
        penalty. The bound uses two facts about the statistic of a set of units. It is at least
        that of each unit, and at least their sum over the largest eigenvalue of their correlations.
        """
        owners, sizes = self.owners, np.bincount(self.owners)
        places = sizes.nonzero()[0]
        if len(places) == len(owners):
            inverse = np.diag(self.cov.diagonal() ** -0.5)
        else:
            inverse = np.linalg.inv(np.linalg.cholesky((owners[:, None] == owners) * self.cov))
        alone, sizes = np.bincount(owners, (inverse @ self.estimate) ** 2)[places], sizes[places]
        largest = np.linalg.eigvalsh(inverse @ self.cov @ inverse.T)[-1]
        order = alone.argsort()
        alone, savings = alone[order], weight * sizes[order]
        # Entry j bounds the sets in which unit j has the largest statistic of those that leave.
        costs = np.maximum(alone, np.minimum(alone / largest, savings).cumsum())
        bound = self.value + min((costs - savings.cumsum()).min(), 0.0)
        return bound, int(places[order[-1]]), bool(alone[-1] > savings[-1])


class _BranchAndBound:
    def __init__(
        self, full: Fitted, space: Space, units: list[Unit], weight: float, wanted: int
    ) -> None:
        self.full, self.space, self.units = full, space, units
        self.weight, self.wanted = weight, wanted
        # Entry (j, k) says that unit j can stay only with unit k.
        needs = [[other == unit or other in space.needs[unit] for other in units] for unit in units]
        self.needs = np.array(needs, dtype=bool).reshape(len(units), len(units))
        self.above = [frozenset(compress(units, column)) for column in self.needs.T]
        # A heap of the best choices so far. The worst of them is on top, to be replaced first.
        self.found: list[tuple[float, int, Choice]] = []
        self.serial = count()

    def _root(self, gone: set[int], kept: set[int]) -> _Node:
        space, fit, units = self.space, self.full.fit, self.units
        dropped = frozenset(units[k] for k in gone)
        settled = vanishing_rows(fit.state, fit.free, space.subspace(space.everything - dropped))
        user = block_diagonal([fit.bases[equation].matrix for equation in fit.free])
        sizes = np.cumsum([0] + [len(fit.bases[equation].matrix) for equation in fit.free])
        starts = dict(zip(fit.free, sizes, strict=False))
        owned = [
            (k, starts[unit.equation] + column)
            for k, unit in enumerate(units)
            if k not in gone | kept
            for column in space.columns[unit]
        ]
        owners, columns = np.array(owned, dtype=int).reshape(-1, 2).T
        rows = np.vstack([settled, user[columns]])
        estimate = rows @ fit.state.vector(fit.free)
        wald_misfit(self.full, rows, estimate)  # refuses a singular covariance
        cov = rows @ self.full.covariance.matrix @ rows.T
        sd = np.sqrt(cov.diagonal())
        owners = np.r_[np.full(len(settled), -1), owners]
        node = _Node(owners, estimate / sd, cov / sd / sd[:, None], 0.0, frozenset())
        return node.dropping(owners < 0, dropped, self.weight)

    def roots(self) -> Iterator[_Node]:
        """One starting node for each way to decide on the units that patsy may recode.

        Such units have no fixed columns, so conditioning cannot drop them one by one.
        """
        recoded = self.space.entangled(self.units)
        places = [k for k, unit in enumerate(self.units) if unit in recoded]
        for stays in product((True, False), repeat=len(places)):
            decided = list(zip(places, stays, strict=True))
            kept = {int(j) for k, stay in decided if stay for j in self.needs[k].nonzero()[0]}
            gone = {
                int(j) for k, stay in decided if not stay for j in self.needs[:, k].nonzero()[0]
            }
            if not kept & gone:
                yield self._root(gone, kept)

    def _offer(self, node: _Node) -> None:
        choice = self.space.everything - node.dropped
        if all(self.space.is_model(unit.equation, choice) for unit in node.dropped):
            add = heapq.heappush if len(self.found) < self.wanted else heapq.heappushpop
            add(self.found, (-node.value, next(self.serial), choice))

    def visits(self) -> Iterator[None]:
        """Depth first, and the likelier branch first."""
        pending = list(self.roots())
        while pending:
            yield
            node = pending.pop()
            if not len(node.owners):
                self._offer(node)
                continue
            bound, place, stays = node.bound_and_branch(self.weight)
            if len(self.found) < self.wanted or bound < -self.found[0][0]:
                branches = [
                    node.dropping(self.needs[node.owners, place], self.above[place], self.weight),
                    node.keeping(self.needs[place, node.owners]),
                ]
                pending += branches if stays else branches[::-1]


def best_choices(
    full: Fitted, space: Space, units: list[Unit], weight: float, wanted: int
) -> list[Choice]:
    """The `wanted` best ways to drop some of `units`, exactly."""
    search = _BranchAndBound(full, space, units, weight, wanted)
    for _ in progress(search.visits(), "Searching"):
        pass
    return [choice for *_, choice in sorted(search.found, reverse=True)]
