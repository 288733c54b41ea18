"""The third equation as a regression for each pair's log odds ratio."""

from dataclasses import replace

import numpy as np

from gee3._engine.algebra.linalg import ONE, OutOfRange, solve
from gee3._engine.algebra.segments import Segments
from gee3._engine.algebra.shares import Column
from gee3._engine.algebra.weights import weighted
from gee3._engine.equations.batch import Batch
from gee3._engine.equations.categories import distribution_of, observed
from gee3._engine.equations.covariance_equations import CovarianceEquations
from gee3._engine.equations.slope import StackedEquations
from gee3._engine.equations.state import State
from gee3._engine.equations.sums import Shape, Sums
from gee3._engine.equations.terms import EquationTerms, mean_rows, mean_terms, standardised
from gee3._engine.estimators.base import Estimator
from gee3._engine.responses.categories import Distribution, OrdinalDistribution
from gee3._engine.structures.base import IDENTITY, Inverse
from gee3._engine.structures.cells import CorrelationFunction
from gee3._engine.structures.listed import SinglePairs
from gee3._types import Equation, FloatArray

# A log odds ratio whose pairs all agree would climb for ever, and is held here.
LOG_ODDS_LIMIT = 20.0


def pairs_of(batch: Batch) -> SinglePairs:
    assert isinstance(batch.pairs, SinglePairs)
    return batch.pairs


def _margins(batch: Batch, params: FloatArray) -> Distribution:
    if batch.settings.categories:
        return distribution_of(batch, params)

    def evaluate() -> Distribution:
        rows = mean_rows(batch, params)
        # The residual is the root of the odds against what was seen, so neither tail is lost.
        odds = np.where(batch.endog > 0, 1 / rows.resid, -rows.resid)
        return OrdinalDistribution(
            (rows.sd * odds)[None], (rows.sd / odds)[None], rows.derivative * rows.sd
        )

    return batch.remembered("margins", params.tobytes(), evaluate)


def cell_log_odds(batch: Batch, state: State) -> FloatArray:
    """Each cell's log odds ratio, which may lie beyond the limit."""
    values = state["corr"] @ pairs_of(batch).cells.design
    if not np.isfinite(values.sum()):
        raise OutOfRange
    return values


def _pair_log_odds(batch: Batch, state: State) -> FloatArray:
    values = cell_log_odds(batch, state).clip(-LOG_ODDS_LIMIT, LOG_ODDS_LIMIT)
    return pairs_of(batch).on_pairs(values)


def pair_terms(batch: Batch, state: State) -> tuple[FloatArray, FloatArray]:
    """Each pair's score and information for its log odds ratio, without its weight."""

    def evaluate() -> tuple[FloatArray, FloatArray]:
        (first, second), codes = pairs_of(batch).rows, observed(batch)
        tables = _margins(batch, state.mean).tables(first, second, _pair_log_odds(batch, state))
        return tables.terms(codes.take(first), codes.take(second))

    return batch.estimator.remembered(batch, state, "pair_terms", evaluate)


def pair_correlations(batch: Batch, state: State, shift: float = 0.0) -> FloatArray:
    """(K - 1, K - 1, pairs): those of the standardised responses; `shift` moves the log odds."""
    log_odds = _pair_log_odds(batch, state) + shift
    return _margins(batch, state.mean).correlations(*pairs_of(batch).rows, log_odds)


# Of a log odds ratio. It is long, because the result is differenced again.
_DIFFERENCE_STEP = 1e-3


class OddsCovarianceEquations(CovarianceEquations):
    def __init__(self, batch: Batch, state: State, free: tuple[Equation, ...]) -> None:
        self.batch, self.state, self.free = batch, state, free
        self.pairs = pairs_of(batch)
        self.design = self.pairs.on_pairs(self.pairs.cells.design)

    def _slopes(self, state: State) -> FloatArray:
        """The derivative of each pair's block of R in its log odds ratio."""
        above, below = (
            pair_correlations(self.batch, state, sign * _DIFFERENCE_STEP) for sign in (1, -1)
        )
        return (above - below) / (2 * _DIFFERENCE_STEP)

    def _each_times(self, slopes: FloatArray, vector: FloatArray) -> FloatArray:
        parts = [self.pairs.blocks_times(slopes * column, vector[None]) for column in self.design]
        return np.concatenate(parts)

    def correlation_times(self, moved: State, vectors: FloatArray) -> FloatArray:
        fitted, blocks = (pair_correlations(self.batch, at) for at in (self.state, moved))
        return vectors + self.pairs.blocks_times(2 * blocks - fitted, vectors)

    def sensitivity(self) -> FloatArray:
        return np.einsum("kp,kp->k", self.design, self.design) / max(self.design.shape[1], 1)

    def weights_slope(self, mean: EquationTerms, levers: FloatArray) -> FloatArray:
        solved = mean.inverse.solve(weighted(mean.resid, mean.weights)[None])[0]
        if mean.inverse.repairs.lifted:  # a repaired matrix does not follow the coefficients
            sizes = self.batch.clusters.sizes * self.batch.settings.width
            solved = solved * np.repeat(~mean.inverse.repaired, sizes)
        return levers @ self._each_times(self._slopes(self.state), solved).T

    def at(self, moved: State) -> tuple[FloatArray, FloatArray]:
        resid, slopes = mean_terms(self.batch, State(self.state.mean)).resid, self._slopes(moved)
        counted = self.pairs.weighted(slopes)
        levers = self.design * np.einsum("cdp,cdp->p", counted, slopes)
        return self._each_times(counted, resid), levers @ self.design.T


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


class _OddsStackedEquations(StackedEquations):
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


class OddsRatios(Estimator):
    """Alternating logistic regressions, and their like for a nominal response."""

    uses_mean = True
    retries_plainly = False

    def inverse(self, batch: Batch, state: State) -> Inverse:
        if state.corr is None or batch.pairs is None:
            return IDENTITY
        return pairs_of(batch).block_inverse(pair_correlations(batch, state), state.floor)

    def terms(self, batch: Batch, state: State) -> EquationTerms:
        """A cell's residual is the change that its own pairs ask of its log odds ratio."""
        (score, information), log_odds = _cell_terms(batch, state), cell_log_odds(batch, state)
        resid = score / np.where(information > 0, information, 1.0)
        held = (np.abs(log_odds) > _AT_LIMIT) & (resid * log_odds > 0)
        if held.any():
            resid = np.where(held, np.sign(log_odds) * LOG_ODDS_LIMIT - log_odds, resid)
        sd = 1 / np.sqrt(information)
        return standardised(pairs_of(batch).cells.design, ONE, resid, sd)

    def stacked_equations(
        self, batch: Batch, state: State, free: tuple[Equation, ...]
    ) -> StackedEquations:
        return _OddsStackedEquations(batch, state, free)

    def covariance_equations(
        self, batch: Batch, state: State, free: tuple[Equation, ...]
    ) -> CovarianceEquations:
        return OddsCovarianceEquations(batch, state, free)

    def linearisation(
        self, batch: Batch, state: State, trial: State
    ) -> tuple[FloatArray, FloatArray]:
        before, after = (
            cell_log_odds(batch, at).clip(-LOG_ODDS_LIMIT, LOG_ODDS_LIMIT) for at in (state, trial)
        )
        change, root = after - before, np.sqrt(pairs_of(batch).weight_sums)
        return root * change, root * _STRIDE * np.sinh(change / _STRIDE)

    def is_always_valid(self, curve: CorrelationFunction) -> bool:
        return True

    def equations(self, shape: Shape, fixed_scale: bool) -> tuple[Equation, ...]:
        return super().equations(shape, fixed_scale=True)

    def start(self, sums: Sums, state: State, ddof: float, scale: float | None) -> State:
        if state.corr is None and sums.shape.function:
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
