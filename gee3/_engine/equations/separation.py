"""Detects separation, under which the mean has no finite estimate.

Data are separated if some direction d of the coefficients has x' d >= 0 for every response at the
top of the range, x' d <= 0 for every one at the bottom, and x' d = 0 for the rest, without being 0
for all. Moving along d then improves the fit for ever. A linear program looks for d.
"""

import numpy as np
from scipy.optimize import linprog

from gee3._engine.algebra.basis import Basis, triangular_factor
from gee3._engine.equations.batch import Batch
from gee3._engine.equations.fitted import mean_rows
from gee3._engine.equations.state import State
from gee3._engine.equations.sums import Separation
from gee3._types import FloatArray

# Rows fitted this close to a response on the edge are the ones that may be separated.
_NEAR = 1e-3
# The linear program takes at most this many rows; its answer is then checked on all.
MOST_ROWS = 20_000


def edge_rows(batch: Batch, state: State) -> FloatArray:
    """(rows, 2 + p): what `separation_in` needs of each row.

    The first column is -1 for a response at the bottom of the range, 1 at the top and 0 inside.
    The second says whether the fit nearly reaches that edge. The rest are the design, or 0 if the
    row has no weight.
    """
    response, rows = batch.settings.response, mean_rows(batch, state.mean)
    side = -1.0 * (batch.endog == response.low)
    if response.has_probability_link:
        side += batch.endog == response.high
    near = (np.abs(batch.endog - rows.mu(batch.endog)) < _NEAR) & (side != 0)
    counts = 1.0 if batch.weights.mean is None else batch.weights.mean > 0
    return np.column_stack([side, near, (batch.mean.jacobian(state.mean) * counts).T])


def separation_in(table: FloatArray, state: State, basis: Basis) -> Separation | None:
    """What separates the responses, from a table of `edge_rows` at an unsettled independence fit.

    Of the directions d that separate, it takes the one with the least sum of absolute values, so
    that few columns are named.
    """
    table = table[table[:, 2:].any(axis=1)]
    side, near, design = table[:, 0], table[:, 1] > 0, table[:, 2:]
    if not near.any():
        return None
    signed = design * side[:, None]
    # The rows that are least firmly fitted are the ones that limit a direction.
    limiting = np.argsort(np.where(side == 0, np.inf, signed @ state.mean))
    limiting = limiting[: min(MOST_ROWS, np.count_nonzero(side))]
    pinned = triangular_factor(design[side == 0].T) / np.sqrt(len(design))
    # The search is in the user's columns, scaled alike. A constant column costs almost nothing.
    inverse = basis.inverse
    columns = inverse / np.maximum(np.linalg.norm(inverse, axis=0), 1e-300)
    both_signs = np.hstack([columns, -columns])
    varies = design[:MOST_ROWS].dot(columns).std(axis=0) > 1e-9
    answer = linprog(
        np.tile(np.where(varies, 1.0, 1e-6), 2),
        A_ub=-np.vstack([signed[limiting], signed[near].mean(axis=0)]) @ both_signs,
        b_ub=np.append(np.zeros(len(limiting)), -1.0),
        A_eq=pinned @ both_signs,
        b_eq=np.zeros(len(pinned)),
    )
    if not answer.success:
        return None
    direction = np.subtract(*answer.x.reshape(2, -1))
    if (signed @ (columns @ direction)).min() < -1e-6:
        return None
    used = np.abs(direction) > 1e-6 * np.abs(direction).max()
    named = used & varies if (used & varies).any() else used
    complete = bool((side * (design @ state.mean) > 0).all())
    return Separation(named.nonzero()[0].tolist(), complete)
