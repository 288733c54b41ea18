"""The third equation as a regression for each pair's log odds ratio.

For a binary response this is alternating logistic regressions (Carey, Zeger and Diggle 1993):

    log psi_jk = X3 gamma,        U3 = the sum over pairs of X3' d log P(y_j, y_k) / d log psi_jk

where a pair's table P has its margins held at the fitted means. An ordinal response has one such
2 x 2 table for every two cuts, with a common odds ratio, and a nominal one has an odds ratio of
agreement; see `responses.tables`. The mean's R has the correlations that the tables imply.

Margins and odds ratios are orthogonal, so the slope matrix has no block below its diagonal.
"""

from dataclasses import replace

import numpy as np

from gee3._engine.algebra.leverage import SlopeColumns
from gee3._engine.algebra.linalg import ONE, OutOfRange, solve
from gee3._engine.algebra.segments import Segments
from gee3._engine.algebra.weights import weighted
from gee3._engine.equations.batch import Batch
from gee3._engine.equations.categories import distribution_of, observed
from gee3._engine.equations.covariance_equations import CovarianceEquations
from gee3._engine.equations.fitted import mean_rows
from gee3._engine.equations.mean import mean_equation
from gee3._engine.equations.slope import StackedEquations
from gee3._engine.equations.state import State
from gee3._engine.equations.sums import Shape, Sums
from gee3._engine.equations.terms import EquationTerms, standardised
from gee3._engine.estimators.base import Estimator
from gee3._engine.responses.categories import Distribution, OrdinalDistribution
from gee3._engine.structures.base import IDENTITY, Inverse
from gee3._engine.structures.cells import CorrelationFunction
from gee3._engine.structures.collapsed import SetPairs
from gee3._engine.structures.listed import SinglePairs
from gee3._types import Equation, FloatArray

# A log odds ratio whose pairs all agree would climb for ever, and is held here.
LOG_ODDS_LIMIT = 20.0


def pairs_of(batch: Batch) -> SinglePairs | SetPairs:
    assert isinstance(batch.pairs, SinglePairs | SetPairs)
    return batch.pairs


def _distribution(batch: Batch, params: FloatArray) -> Distribution:
    if batch.settings.categories:
        return distribution_of(batch, params)

    def evaluate() -> Distribution:
        rows = mean_rows(batch, params)
        # A Pearson residual is the root of the odds against the outcome that was seen. It gives
        # both mu and 1 - mu in full precision, even where one of them is tiny.
        odds = np.where(batch.endog > 0, 1 / rows.resid, -rows.resid)
        return OrdinalDistribution(
            (rows.sd * odds)[None], (rows.sd / odds)[None], rows.derivative * rows.sd
        )

    return batch.remembered("distribution", params.tobytes(), evaluate)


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
        tables = _distribution(batch, state.mean).tables(
            first, second, _pair_log_odds(batch, state)
        )
        return tables.terms(codes.take(first), codes.take(second))

    return batch.estimator.remembered(batch, state, "pair_terms", evaluate)


def pair_correlations(batch: Batch, state: State, step: float = 0.0) -> FloatArray:
    """(K - 1, K - 1, pairs): the correlations of the standardised responses.

    `step` is added to every log odds ratio, for a numerical derivative.
    """
    log_odds = _pair_log_odds(batch, state) + step
    first, second = pairs_of(batch).rows
    return _distribution(batch, state.mean).correlations(first, second, log_odds)


# The step of a log odds ratio in a central difference. It is long, because the result is
# differenced again.
_DIFFERENCE_STEP = 1e-3


class OddsCovarianceEquations(CovarianceEquations):
    """Odds ratios, as small-sample inference asks for them.

    How the variance of the estimates moves with them is taken from the correlations that they
    imply, as if the standardised responses were normal and gamma were fitted to their products.
    """

    def __init__(self, batch: Batch, state: State, free: tuple[Equation, ...]) -> None:
        self.batch, self.state, self.free = batch, state, free
        self.pairs = pairs_of(batch)
        self.design = self.pairs.on_pairs(self.pairs.cells.design)

    def _derivatives(self, state: State) -> FloatArray:
        """The derivative of each pair's block of R in its log odds ratio."""
        above, below = (
            pair_correlations(self.batch, state, sign * _DIFFERENCE_STEP) for sign in (1, -1)
        )
        return (above - below) / (2 * _DIFFERENCE_STEP)

    def _each_times(self, derivatives: FloatArray, vector: FloatArray) -> FloatArray:
        parts = [
            self.pairs.blocks_times(derivatives * column, vector[None]) for column in self.design
        ]
        return np.concatenate(parts)

    def correlation_times(self, moved: State, vectors: FloatArray) -> FloatArray:
        fitted, blocks = (pair_correlations(self.batch, at) for at in (self.state, moved))
        return vectors + self.pairs.blocks_times(2 * blocks - fitted, vectors)

    def sensitivity(self) -> FloatArray:
        return np.einsum("kp,kp->k", self.design, self.design) / max(self.design.shape[1], 1)

    def weights_derivative(self, mean: EquationTerms, solved_jacobian: FloatArray) -> FloatArray:
        solved = mean.inverse.solve(weighted(mean.resid, mean.weights)[None])[0]
        if mean.inverse.repairs.lifted:  # a repaired matrix does not follow the coefficients
            sizes = self.batch.clusters.sizes * self.batch.settings.width
            solved = solved * np.repeat(~mean.inverse.repaired, sizes)
        return solved_jacobian @ self._each_times(self._derivatives(self.state), solved).T

    def at(self, moved: State) -> tuple[FloatArray, FloatArray]:
        resid, derivatives = (
            mean_equation(self.batch, State(self.state.mean)).resid,
            self._derivatives(moved),
        )
        counted = self.pairs.weighted(derivatives)
        information = np.einsum("cdp,cdp->p", self.pairs.summed(derivatives), derivatives)
        return self._each_times(counted, resid), (self.design * information) @ self.design.T


_AT_LIMIT = LOG_ODDS_LIMIT - 1e-4

# A step is shortened once it moves log odds ratios by about twice this. From 0, the first step
# for a rare outcome can be ten times too long.
_STRIDE = 1.5


def _cell_terms(batch: Batch, state: State) -> tuple[FloatArray, FloatArray]:
    score, information = map(pairs_of(batch).sum_by_cell, pair_terms(batch, state))
    return score, information


def _limit_sums(batch: Batch, state: State) -> tuple[FloatArray, float]:
    """Over the cells at the limit: the score for a step of 1 beyond it, and the information."""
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

    def _corr_du_dr(self) -> None:
        return None

    def _corr_scores(self) -> FloatArray:
        pairs, score = pairs_of(self.batch), pair_terms(self.batch, self.state)[0]
        return pairs.sum_by_cluster(pairs.on_pairs(pairs.cells.design) * score)

    def _corr_column(self) -> SlopeColumns:
        pairs, at = pairs_of(self.batch), self.slices["corr"]
        design = pairs.on_pairs(pairs.cells.design)
        informed = design * pair_terms(self.batch, self.state)[1]
        rows = [pairs.sum_by_cluster(row * design).T for row in informed]
        return SlopeColumns(at, at, np.stack(rows, axis=1))


class OddsRatios(Estimator):
    """Alternating logistic regressions, and their like for a nominal response."""

    uses_mean = True
    retries_plainly = False

    def inverse(self, batch: Batch, state: State) -> Inverse:
        if state.corr is None or batch.pairs is None:
            return IDENTITY
        return pairs_of(batch).block_inverse(pair_correlations(batch, state), state.floor)

    def terms(self, batch: Batch, state: State) -> EquationTerms:
        """The equation on cells. A cell's working residual is its score over its information."""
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
        # The actual change is made to grow faster than the linear one, to shorten long steps.
        change, root = after - before, np.sqrt(pairs_of(batch).weight_sums)
        return root * change, root * _STRIDE * np.sinh(change / _STRIDE)

    def is_always_valid(self, function: CorrelationFunction) -> bool:
        return True

    def equations(self, shape: Shape, fixed_scale: bool) -> tuple[Equation, ...]:
        return super().equations(shape, fixed_scale=True)

    def start(self, sums: Sums, state: State, ddof: float, scale: float | None) -> State:
        if state.corr is None and sums.shape.function:
            return replace(state, corr=np.zeros(sums.bases["corr"].size))
        return state

    def diverging(self, sums: Sums, state: State, slope: FloatArray, settled: bool) -> list[int]:
        """The coefficients that would move if the cells at the limit could go beyond it.

        In a fit that has `settled`, a cell may be there only because of an outlying covariate. It
        then has too little information to move anything, and does not count.
        """
        score, information = sums.total(_limit_sums, state)
        if not information:
            return []
        direction, basis = solve(slope, score), sums.bases["corr"]
        if settled and direction @ score < 0.01 * information:
            return []
        sizes = np.abs(basis.matrix @ direction) * np.linalg.norm(basis.inverse, axis=0)
        return (sizes > 0.01 * sizes.max()).nonzero()[0].tolist()
