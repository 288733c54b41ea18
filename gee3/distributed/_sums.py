"""The solver's sums, over batches that stay on the workers."""

from collections.abc import Callable
from copy import copy
from dataclasses import replace
from typing import Any, NamedTuple, Self

import cloudpickle
import numpy as np
import pandas as pd
from scipy.linalg import qr

from gee3._design.specification import Specification
from gee3._engine.algebra.basis import Basis, triangular_factor
from gee3._engine.equations.design import Design
from gee3._engine.equations.separation import MOST_ROWS, edge_rows, separation_in
from gee3._engine.equations.state import State
from gee3._engine.equations.sums import Contribution, Separation, Shape, Sums, add_contributions
from gee3._engine.problem import Problem, design_factors, make_bases
from gee3._errors import Caveat, DataError
from gee3._types import Equation, FloatArray
from gee3.distributed._agreeing import Agreeing, merge_caveats
from gee3.distributed._partition import Agreement, Partition
from gee3.distributed._pieces import Pieces


def _thinned(tables: list[FloatArray], state: State) -> FloatArray:
    """Few enough rows for the search for separation to run on one worker.

    Of the rows whose response is at an end of its range, those that are fitted worst and best stay.
    So do enough rows of each class to span the design matrix of that class.
    """
    table = np.vstack(tables)
    if len(table) <= MOST_ROWS:
        return table
    side, classes, design = table[:, 0], 2 * table[:, 0] + table[:, 1], table[:, 2:]
    edge = side.nonzero()[0]
    edge = edge[np.argsort(side[edge] * (design[edge] @ state.mean))]
    kept = [edge[: MOST_ROWS // 2], edge[-MOST_ROWS // 4 :]]
    for value in np.unique(classes):
        rows = (classes == value).nonzero()[0]
        kept.append(rows[qr(design[rows].T, mode="r", pivoting=True)[1][: design.shape[1]]])
    return table[np.unique(np.concatenate(kept))]


def _edge_table(problem: Problem, state: State) -> FloatArray:
    table: FloatArray = np.empty((0, 2 + len(state.mean)))
    with np.errstate(all="ignore"):
        for batch in problem.batches:
            table = _thinned([table, edge_rows(batch, state)], state)
    problem.forget()
    return table


def find_separation(problems: Pieces, state: State, basis: Basis) -> Separation | None:
    table = problems.map(_edge_table, state).reduce(_thinned, state)
    return table.map(separation_in, state, basis).single()


Factors = dict[Equation, tuple[FloatArray, int]]


class HeldProblem(Problem):
    """A partition's problem, which keeps only its batches and tells Dask how large they are."""

    def __init__(self, design: Design, bases: dict[Equation, Basis], own_cells: bool) -> None:
        super().__init__(design, bases, own_cells)
        del self.design
        for batch in self.batches:
            if batch.pairs:
                _ = batch.pairs.weight_sums  # it is cached, so it must be counted
        buffers: list[Any] = []
        rest = cloudpickle.dumps(self.batches, protocol=5, buffer_callback=buffers.append)
        self.n_bytes = len(rest) + sum(memoryview(buffer).nbytes for buffer in buffers)

    def __sizeof__(self) -> int:
        """Dask moves a value to disk only if it knows the value's size."""
        return self.n_bytes


class _Designed(NamedTuple):
    design: Design
    specification: Specification


def _designed(frame: pd.DataFrame, agreement: Agreement) -> _Designed:
    part = Partition(frame, agreement)
    part.read_rows()
    part.caveats.clear()  # the census has reported them
    correlation, mean, scale = part.correlation(), part.mean(), part.scale()
    design = part.design(mean, scale, correlation)
    return _Designed(design, part.specification(mean, scale, design))


class _Factored(NamedTuple):
    factors: Factors
    caveats: list[list[Caveat]]


def _factor(frame: pd.DataFrame, agreement: Agreement) -> _Factored:
    design, specification = _designed(frame, agreement)
    return _Factored(design_factors(design), [list(specification.caveats)])


def _join_factors(parts: list[_Factored]) -> _Factored:
    factors = {}
    for equation in parts[0].factors:
        triangles, counts = zip(*(part.factors[equation] for part in parts), strict=True)
        factors[equation] = triangular_factor(np.vstack(triangles).T), sum(counts)
    return _Factored(factors, [caveats for part in parts for caveats in part.caveats])


def _describe(
    frame: pd.DataFrame, agreement: Agreement, factors: Factors
) -> tuple[Specification, Shape]:
    """The specification and the shape. Apart from the counts, every partition has the same."""
    design, specification = _designed(frame, agreement)
    return specification, Problem(design, make_bases(design, factors)).shape


def _hold(
    frame: pd.DataFrame, agreement: Agreement, bases: dict[Equation, Basis], own_cells: bool
) -> HeldProblem:
    return HeldProblem(_designed(frame, agreement).design, bases, own_cells)


def _contribution(
    problem: HeldProblem, contribution: Callable[..., Any], args: Any
) -> tuple[Any, int]:
    try:
        return problem.total(contribution, *args), problem.shape.n_rows
    finally:
        problem.forget()  # Dask does not count the memory of what the batches cache


def _add(parts: list[tuple[Any, int]]) -> tuple[Any, int]:
    contributions, counts = zip(*parts, strict=True)
    with np.errstate(all="ignore"):  # the algebra checks its own ranges
        return add_contributions(contributions), sum(counts)


class DaskSums(Sums):
    """`source` can make the partitions' frames again; `problems` are held by the workers."""

    source: Pieces
    agreement: Agreement
    problems: Pieces

    def total(self, contribution: Callable[..., Contribution], *args: Any) -> Contribution:
        total, n_rows = self.problems.map(_contribution, contribution, args).reduce(_add).single()
        if n_rows != self.shape.n_rows:
            raise DataError(
                f"The Dask frame had {self.shape.n_rows:,} rows to fit, and has {n_rows:,} now "
                "that it was computed again. Its files must not change, and any sampling needs a "
                "seed."
            )
        return total

    def by_single_pairs(self) -> Self:
        """The same sums with every pair listed. They are large, so the workers do not keep them."""
        sums = copy(self)
        sums.problems = self.source.map(_hold, self.agreement, self.bases, True)
        return sums

    def separation(self, state: State) -> Separation | None:
        return find_separation(self.problems, state, self.bases["mean"])


def distribute(agreeing: Agreeing) -> tuple[Specification, DaskSums]:
    """Find the engine's coordinates from all partitions, and leave each one's problem in them."""
    frames, agreement, counts = agreeing.frames, agreeing.agreement, agreeing.counts
    factors, caveats = frames.map(_factor, agreement).reduce(_join_factors).single()
    agreeing.caveats += merge_caveats(caveats)
    specification, shape = frames.take([0]).map(_describe, agreement, factors).single()
    sums = DaskSums()
    # The workers limit their own threads.
    sums.shape = replace(
        shape, n_rows=counts.rows, n_clusters=counts.clusters, single_threaded=False
    )
    sums.source, sums.agreement = agreeing.source, agreement
    sums.problems = frames.map(_hold, agreement, sums.bases, False).persist()
    # The client's own objects, since the user's functions come back from a worker as copies.
    specification = replace(
        specification,
        choices=agreement.choices,
        codings=specification.codings | agreeing.codings,
        plan=agreement.plan,
        counts=counts._replace(constraints=specification.counts.constraints),
        labelled=True,
        caveats=tuple(agreeing.caveats),
    )
    return specification, sums
