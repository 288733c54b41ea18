"""The third equation as a regression for each pair's log odds ratio.

Its score is that of the pairs' tables, whose margins are held at the fitted means. Margins and
odds ratios are orthogonal, so the joint slope has no block below the diagonal.
"""

from dataclasses import replace

import numpy as np

from gee3._engine.algebra.inverses import IDENTITY, Inverse
from gee3._engine.algebra.linalg import ONE, solve
from gee3._engine.algebra.segments import Segments
from gee3._engine.algebra.shares import Column
from gee3._engine.categorical.fitted_pairs import (
    LOG_ODDS_LIMIT,
    cell_log_odds,
    pair_correlations,
    pair_terms,
    pairs_of,
)
from gee3._engine.categorical.later import OddsLater
from gee3._engine.equations.association import Association
from gee3._engine.equations.batch import Batch
from gee3._engine.equations.curves import Curve
from gee3._engine.equations.joint import Joint
from gee3._engine.equations.later import Later
from gee3._engine.equations.state import State
from gee3._engine.equations.sums import Shape, Sums
from gee3._engine.equations.terms import Terms, standardised
from gee3._types import Equation, FloatArray

_AT_LIMIT = LOG_ODDS_LIMIT - 1e-4
# A step is shortened once it moves log odds ratios by about twice this. From 0, the first step
# for a rare outcome can be ten times too long.
_STRIDE = 1.5


def _cell_terms(batch: Batch, state: State) -> tuple[FloatArray, FloatArray]:
    score, information = map(pairs_of(batch).sum_by_cell, pair_terms(batch, state))
    return score, information


def _limit_sums(batch: Batch, state: State) -> tuple[FloatArray, float]:
    log_odds, pairs = cell_log_odds(batch, state), pairs_of(batch)
    held = np.abs(log_odds) > _AT_LIMIT
    if not held.any():
        return np.zeros(len(state["corr"])), 0.0
    information = _cell_terms(batch, state)[1] * held
    return pairs.cells.design @ (information * np.sign(log_odds)), float(information.sum())


class _OddsJoint(Joint):
    def __init__(self, batch: Batch, state: State, free: tuple[Equation, ...]) -> None:
        super().__init__(batch, state, free)
        self.clusters = Segments(batch.clusters.sizes * batch.settings.width)

    def _corr_by_resid(self) -> None:
        return None

    def _corr_scores(self) -> FloatArray:
        pairs, score = pairs_of(self.batch), pair_terms(self.batch, self.state)[0]
        return pairs.sum_by_cluster(pairs.on_pairs(pairs.cells.design) * score)

    def _corr_column(self) -> Column:
        pairs, at = pairs_of(self.batch), self.slices["corr"]
        design = pairs.on_pairs(pairs.cells.design)
        levers = design * pair_terms(self.batch, self.state)[1]
        rows = [pairs.sum_by_cluster(lever * design).T for lever in levers]
        return Column(at, at, np.stack(rows, axis=1))


class OddsRatios(Association):
    """Alternating logistic regressions, and their like for a nominal response."""

    uses_mean = True
    retries_plainly = False

    def inverse(self, batch: Batch, state: State) -> Inverse:
        if state.corr is None or batch.pairs is None:
            return IDENTITY
        return pairs_of(batch).block_inverse(pair_correlations(batch, state), state.floor)

    def terms(self, batch: Batch, state: State) -> Terms:
        """A cell's residual is the change that its own pairs ask of its log odds ratio."""
        (score, information), log_odds = _cell_terms(batch, state), cell_log_odds(batch, state)
        resid = score / np.where(information > 0, information, 1.0)
        held = (np.abs(log_odds) > _AT_LIMIT) & (resid * log_odds > 0)
        if held.any():
            resid = np.where(held, np.sign(log_odds) * LOG_ODDS_LIMIT - log_odds, resid)
        sd = 1 / np.sqrt(information)
        return standardised(pairs_of(batch).cells.design, ONE, resid, sd)

    def joint(self, batch: Batch, state: State, free: tuple[Equation, ...]) -> Joint:
        return _OddsJoint(batch, state, free)

    def later(self, batch: Batch, state: State, free: tuple[Equation, ...]) -> Later:
        return OddsLater(batch, state, free)

    def departure(self, batch: Batch, state: State, trial: State) -> tuple[FloatArray, FloatArray]:
        before, after = (
            cell_log_odds(batch, at).clip(-LOG_ODDS_LIMIT, LOG_ODDS_LIMIT) for at in (state, trial)
        )
        change, root = after - before, np.sqrt(pairs_of(batch).weight_sums)
        return root * change, root * _STRIDE * np.sinh(change / _STRIDE)

    def is_always_valid(self, curve: Curve) -> bool:
        return True

    def equations(self, shape: Shape, fixed_scale: bool) -> tuple[Equation, ...]:
        return super().equations(shape, fixed_scale=True)

    def start(self, sums: Sums, state: State, ddof: float, scale: float | None) -> State:
        if state.corr is None and sums.shape.curve:
            return replace(state, corr=np.zeros(sums.bases["corr"].size))
        return state

    def diverging(self, sums: Sums, state: State, slope: FloatArray, settled: bool) -> list[int]:
        """Those that would follow if the cells at the limit were let go.

        In a `settled` fit, cells that only an outlying covariate puts there move nothing.
        """
        pull, information = sums.total(_limit_sums, state)
        if not information:
            return []
        direction, basis = solve(slope, pull), sums.bases["corr"]
        if settled and direction @ pull < 0.01 * information:
            return []
        sizes = np.abs(basis.matrix @ direction) * np.linalg.norm(basis.inverse, axis=0)
        return (sizes > 0.01 * sizes.max()).nonzero()[0].tolist()
