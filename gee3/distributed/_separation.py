"""The search for separating columns, on one worker and on the rows that can decide it."""

import numpy as np
from scipy.linalg import qr

from gee3._engine.algebra.basis import Basis
from gee3._engine.equations.problem import Problem
from gee3._engine.equations.separation import MOST_ROWS, edge_rows, separation_in
from gee3._engine.equations.state import State
from gee3._engine.equations.sums import Separation
from gee3._types import FloatArray
from gee3.distributed._pieces import Pieces


def _thinned(tables: list[FloatArray], state: State) -> FloatArray:
    """The edge rows that are fitted worst and best, and of each kind of row some that span it."""
    table = np.vstack(tables)
    if len(table) <= MOST_ROWS:
        return table
    side, kind, design = table[:, 0], 2 * table[:, 0] + table[:, 1], table[:, 2:]
    edge = side.nonzero()[0]
    edge = edge[np.argsort(side[edge] * (design[edge] @ state.mean))]
    kept = [edge[: MOST_ROWS // 2], edge[-MOST_ROWS // 4 :]]
    for value in np.unique(kind):
        rows = (kind == value).nonzero()[0]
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
