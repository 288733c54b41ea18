"""Chooses for each cluster the cheapest way to draw its normal variables."""

from collections.abc import Callable, Iterator
from functools import cached_property

import numpy as np

from gee3._engine.algebra.nesting import NestedGroups, sorted_rows
from gee3._engine.algebra.segments import Layout, Segments, pair_positions
from gee3._engine.equations.batch import Batch
from gee3._engine.equations.state import State
from gee3._engine.problem import Problem
from gee3._engine.structures.correlation import MAX_PAIRS, check_pair_count
from gee3._engine.structures.kinds import Kinds
from gee3._engine.structures.listed import ListedPairs
from gee3._engine.structures.series import BandPairs, LongSeries
from gee3._errors import DataError
from gee3._fitted.binary_pairs import implied_correlations
from gee3._planning.copula.latent import LatentCorrelation
from gee3._planning.copula.listed import (
    NOTABLE_MISS,
    BandedBlock,
    Block,
    DenseBlock,
    MarkovBlock,
    ar1_bands,
    reach,
)
from gee3._planning.copula.margins import Normal, chunks, distinct
from gee3._planning.copula.nested import Kernel, NestedBlock
from gee3._progress import progress
from gee3._types import FloatArray, IntArray

_SMALL = 24  # clusters up to this size have their pairs listed
_FEW_PAIRS = 500_000  # so do larger ones that miss a correlation, up to this many pairs
_MOST_HALVINGS = 6


def _neighbours(batch: Batch, state: State) -> FloatArray:
    """Each row's correlation with the next."""
    assert isinstance(batch.pairs, ListedPairs | BandPairs)
    return batch.pairs.on_neighbours(batch.estimator.correlations(batch, state)[0])


class _Chooser:
    """Each method gives the blocks of the clusters `ids`, drawn in one way."""

    def __init__(
        self, latent: LatentCorrelation, problem: Problem, state: State, means: FloatArray
    ) -> None:
        self.latent, self.problem, self.state, self.means = latent, problem, state, means
        self.design, self.layout = problem.design, problem.design.layout
        self.sizes = self.layout.clusters.sizes
        self.n_entries = 0  # of the matrices that nested blocks hold

    @property
    def params(self) -> FloatArray:
        return self.problem.bases["corr"].to_user(self.state["corr"])

    def pair_correlations(self, ids: IntArray, layout: Layout) -> FloatArray:
        """In the order of ``layout.pairs()``, for the layout of some clusters."""
        if self.state.cov_struct is None:
            assert self.design.correlation
            values = self.design.correlation.take(ids).of_pairs(layout, self.params)
            if self.design.settings.odds_ratios:
                return implied_correlations(self.means, layout, values)
            return values
        parts = []
        means = np.split(layout.sort(self.means), layout.clusters.starts[1:])
        for place, mu in zip(ids.tolist(), means, strict=True):
            matrix = self.state.cov_struct.covariance_matrix(mu, place)[0]
            sd = np.sqrt(matrix.diagonal())
            parts.append((matrix / sd / sd[:, None])[pair_positions(len(mu))])
        return np.concatenate(parts)

    def dense(self, ids: IntArray) -> Iterator[Block]:
        if not len(ids):
            return
        ids = ids[self.sizes[ids].argsort(kind="stable")]
        layout = self.layout.take(ids)
        check_pair_count(layout.clusters, self.design.max_pairs)
        rho, rows, start = self.pair_correlations(ids, layout), layout.rows(), 0
        for run in layout.clusters.runs:
            stop = start + run.n * run.size * (run.size - 1) // 2
            stacked, of_run = rows[run.rows].reshape(run.n, -1), rho[start:stop].reshape(run.n, -1)
            for part in chunks(run.n, run.size**2 // 4):
                yield DenseBlock(self.latent, stacked[part], of_run[part])
            start = stop

    def ar1(self, ids: IntArray) -> Iterator[Block]:
        layout = self.layout.take(ids)
        rows = layout.rows()
        neighbours = self.problem.per_row(_neighbours, self.state)[rows]
        if isinstance(self.latent.margins, Normal):
            yield MarkovBlock(rows, neighbours)
            return
        if len(rows) * reach(neighbours) > self.design.max_pairs:
            raise DataError(
                f"The correlation lasts for {reach(neighbours):,} rows, so to simulate these "
                f"series takes more than max_pairs={self.design.max_pairs:,.0f} pairs of rows. "
                "With memory to spare, raise max_pairs."
            )
        yield BandedBlock(self.latent, rows, ar1_bands(neighbours))

    def bands(self, ids: IntArray) -> Iterator[Block]:
        """For series in which only nearby rows are correlated."""
        correlation, layout = self.design.correlation, self.layout.take(ids)
        assert correlation and isinstance(correlation.pairing, LongSeries)
        rows, owners = layout.rows(), layout.clusters.owners()
        times, wanted = (
            correlation.pairing.times[rows],
            np.zeros((correlation.pairing.width + 1, len(rows))),
        )
        wanted[0] = 1.0
        for lag in range(1, len(wanted)):
            first = (owners[lag:] == owners[:-lag]).nonzero()[0]
            cells, cell = correlation.at_lags(times[first + lag] - times[first], None)
            wanted[lag, first] = correlation.function.evaluate(cells, self.params)[0][cell]
        yield BandedBlock(self.latent, rows, wanted[: layout.clusters.largest])

    def _pearson(self, values: FloatArray, first: IntArray, second: IntArray) -> FloatArray:
        """The correlations that the model's values give to pairs with these margins."""
        if not self.design.settings.odds_ratios:
            return values
        pairs = Layout(Segments(np.full(len(values), 2)), np.column_stack([first, second]).ravel())
        return implied_correlations(self._margin_means, pairs, values)

    @cached_property
    def _margin_means(self) -> FloatArray:
        means = np.empty(self.latent.margins.n_margins)
        means[self.latent.margins.code] = self.means
        return means

    def nested(
        self, pairing: Kinds, ids: IntArray, tables: FloatArray, halvings: int = 0
    ) -> Iterator[Block]:
        """For clusters that have the same `tables`, which are (depths, kinds, kinds)."""
        layout = self.layout.take(ids)
        rows, levels = sorted_rows(layout.clusters, layout.rows(), pairing.groups)
        rows = np.r_[rows]
        kinds = np.zeros_like(rows) if pairing.kind is None else pairing.kind[rows]
        kernel = Kernel(self.latent, tables, kinds, self.latent.margins.code[rows], self._pearson)
        if kernel.is_accurate or len(ids) == 1 or halvings == _MOST_HALVINGS:
            self.n_entries += sum(level.n for level in levels) * kernel.forms[0].size
            if self.n_entries > max(self.design.max_pairs, MAX_PAIRS):
                raise DataError(
                    f"To simulate these clusters takes a matrix of {len(kernel.forms[0])} rows "
                    f"for each of their groups: more than max_pairs={self.design.max_pairs:,.0f} "
                    "values in all. With memory to spare, raise max_pairs."
                )
            yield NestedBlock(kernel, rows, kinds, NestedGroups(levels))
            return
        # delta is not smooth where two margins cannot reach rho. Such rows are often in different
        # clusters, so the clusters with low and with high means are tried apart.
        level = layout.clusters.sum(layout.sort(self.means)) / layout.clusters.sizes
        for half in np.array_split(ids[level.argsort(kind="stable")], 2):
            yield from self.nested(pairing, half, tables, halvings + 1)

    def by_kinds(self, ids: IntArray) -> Iterator[Block]:
        """Clusters whose tables of correlations are equal are drawn together."""
        correlation = self.design.correlation
        assert correlation and isinstance(correlation.pairing, Kinds)
        pairing = correlation.pairing
        values = correlation.function.evaluate(correlation.cells, self.params)[0]
        # The cell -1 has no pairs. It gets the value of independence, which cancels.
        tables = np.append(values, float(self.design.settings.odds_ratios))[pairing.take(ids).cell]
        codes, examples = distinct(*tables.reshape(-1, tables.shape[-1]))
        codes = np.broadcast_to(codes, ids.shape)
        sets = np.split(ids[codes.argsort(kind="stable")], Segments(np.bincount(codes)).starts[1:])
        for members, example in zip(sets, examples, strict=True):
            yield from self.nested(pairing, members, tables[..., example])

    def linear_form(self) -> Callable[[IntArray], Iterator[Block]] | None:
        """The way to draw large clusters without listing their pairs, if there is one."""
        correlation = self.design.correlation
        if correlation and isinstance(correlation.pairing, Kinds):
            return self.by_kinds
        if correlation is None or self.design.settings.odds_ratios:
            return None
        if correlation.is_ar1:
            return self.ar1
        return self.bands if isinstance(correlation.pairing, LongSeries) else None

    def blocks(self) -> Iterator[Block]:
        linear_form = self.linear_form()
        small_pairs = self.layout.clusters.pair_counts[self.sizes <= _SMALL].sum()
        most = _SMALL if small_pairs <= self.design.max_pairs else 1
        is_large = (self.sizes > most) & (linear_form is not None)
        yield from self.dense(((self.sizes > 1) & ~is_large).nonzero()[0])
        if linear_form and is_large.any():
            ids = is_large.nonzero()[0]
            blocks = list(progress(linear_form(ids), "Preparing to simulate"))
            # These forms can miss correlations that a full matrix reaches, and they repair an
            # indefinite matrix more coarsely. So after a miss, few enough pairs are listed.
            misses = max(block.miss.size for block in blocks) > NOTABLE_MISS
            pairs = self.layout.clusters.pair_counts[ids].sum()
            can_list = pairs <= min(_FEW_PAIRS, self.design.max_pairs)
            yield from self.dense(ids) if misses and can_list else blocks


def latent_blocks(
    latent: LatentCorrelation, problem: Problem, state: State, means: FloatArray
) -> list[Block]:
    """Blocks that cover every row which is correlated with another."""
    return list(progress(_Chooser(latent, problem, state, means).blocks(), "Preparing to simulate"))
