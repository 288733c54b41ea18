"""The Gaussian equations as a kind of association: their start, their step and their slope."""

from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from gee3._engine.algebra.linalg import Indefinite, OutOfRange, solve
from gee3._engine.equations.batch import Batch
from gee3._engine.equations.covariance_equations import CovarianceEquations
from gee3._engine.equations.slope import StackedEquations
from gee3._engine.equations.state import HALVINGS, REFERENCE_ROWS, State, Step
from gee3._engine.equations.sums import Sums
from gee3._engine.estimators.base import Estimator
from gee3._engine.estimators.gaussian.block import GaussianBlock, likelihood, weight_total
from gee3._engine.estimators.gaussian.joint import (
    GaussianCovarianceEquations,
    GaussianSeriesCovarianceEquations,
    GaussianStackedEquations,
)
from gee3._engine.structures.base import Inverse
from gee3._engine.structures.series import BandPairs
from gee3._errors import FitError
from gee3._types import Equation, FloatArray

# Near the top, a step that gains less than this share of what its slope promises has overshot it.
_SUFFICIENT = 0.1
_ROUNDING = 1e-13
# Conjugate gradients stop after so many rounds, or at this share of the score's squared length.
_ROUNDS, _LEFT = 10, 1e-3
_NUDGE = 1e-6
_NEARLY_SINGULAR = 1e-3


class _Linearisation(NamedTuple):
    slope: FloatArray
    score: FloatArray
    rows: float
    value: float
    magnitude: float


def _linearise(batch: Batch, state: State, free: tuple[Equation, ...]) -> _Linearisation:
    block = GaussianBlock(batch, state, free)
    return _Linearisation(block.slope(), block.score(), weight_total(batch), *block.likelihood())


def _score(batch: Batch, state: State, free: tuple[Equation, ...]) -> FloatArray:
    return GaussianBlock(batch, state, free).score()


def _newton_direction(
    sums: Sums, state: State, free: tuple[Equation, ...], here: _Linearisation
) -> FloatArray | None:
    """By conjugate gradients, with the curvature from differences of the score.

    Under a wrong correlation model the likelihood may bend far more than its expected slope says.
    Scoring then zigzags. None if it does not bend down, or is not defined nearby.
    """
    params, left = state.vector(free), here.score
    along = solve(here.slope, left)
    found, length = np.zeros_like(params), float(along @ left)
    enough = _LEFT * length
    for _ in range(_ROUNDS):
        nudge = _NUDGE * (here.rows / (along @ here.slope @ along)) ** 0.5
        try:
            moved = sums.total(_score, state.with_vector(free, params + nudge * along), free)
        except (Indefinite, OutOfRange):
            break
        bend = (here.score - moved) / nudge
        if not along @ bend > 0:
            break
        distance = length / (along @ bend)
        found, left = found + distance * along, left - distance * bend
        scored = solve(here.slope, left)
        length, before = float(scored @ left), length
        if length < enough:
            break
        along = scored + length / before * along
    return found if found.any() else None


def _factorise(batch: Batch, state: State) -> int:
    batch.estimator.inverse(batch, state)
    return 0


def _is_definite(sums: Sums, state: State) -> bool:
    try:
        sums.total(_factorise, state)
    except Indefinite:
        return False
    return True


def _factorise_shifted(batch: Batch, state: State) -> int:
    """R - e I is a multiple of the correlation matrix with the entries rho / (1 - e)."""
    if state.corr is not None and batch.pairs is not None:
        rho = batch.estimator.correlations(batch, state)[0]
        batch.pairs.inverse(rho / (1 - _NEARLY_SINGULAR), 0.0)
    return 0


def is_nearly_singular(sums: Sums, state: State) -> bool:
    """Whether some cluster's R has an eigenvalue below `_NEARLY_SINGULAR`."""
    try:
        sums.total(_factorise_shifted, state)
    except Indefinite:
        return True
    return False


class Gaussian(Estimator):
    """Every R stays positive definite, so none is ever repaired."""

    steps_together = True
    retries_plainly = False

    def inverse(self, batch: Batch, state: State) -> Inverse:
        """The likelihood's check, the mean's step and the next step share one factorisation."""
        factorise = partial(super().inverse, batch, state)
        if state.corr is None or state.floor:
            return factorise()
        return self.remembered(batch, state, "inverse", factorise)

    def stacked_equations(
        self, batch: Batch, state: State, free: tuple[Equation, ...]
    ) -> StackedEquations:
        return (StackedEquations if free == ("mean",) else GaussianStackedEquations)(
            batch, state, free
        )

    def covariance_equations(
        self, batch: Batch, state: State, free: tuple[Equation, ...]
    ) -> CovarianceEquations:
        is_series = isinstance(batch.pairs, BandPairs)
        return (GaussianSeriesCovarianceEquations if is_series else GaussianCovarianceEquations)(
            batch, state, free
        )

    def start(self, sums: Sums, state: State, ddof: float, scale: float | None) -> State:
        for begun in (state, replace(state, corr=None)):
            started = super().start(sums, begun, ddof, scale)
            if _is_definite(sums, started):
                return started
        cause = (
            "the correlation that is held does not give one in every cluster. Hold a weaker one, "
            "or let it be estimated."
        )
        if sums.bases["corr"].size:
            cause = (
                "none was found to start from. Give corr_formula an intercept, or pass "
                "start_params for all three equations."
            )
        raise FitError(
            f"estimator={sums.settings.estimator!r} needs a positive definite correlation matrix, "
            f"and {cause}"
        )

    def step(
        self, sums: Sums, state: State, equations: tuple[Equation, ...]
    ) -> dict[Equation, Step]:
        """Scoring, or Newton's step if that overshoots, shortened until the likelihood rises."""
        try:
            here = sums.total(_linearise, state, equations)
        except Indefinite:  # only an extrapolation gets here, and the solver takes it back
            raise OutOfRange from None
        direction, params = solve(here.slope, here.score), state.vector(equations)
        length = abs(float(direction @ here.score))
        per_unit = min(sums.shape.n_rows, REFERENCE_ROWS) / (here.rows / 2)
        size = (length * per_unit) ** 0.5
        wanted = _SUFFICIENT * length if size < 1 else 0.0
        share, blocked, singular, may_turn = 1.0, False, False, size < 1
        for _ in range(HALVINGS):
            trial = state.with_vector(equations, params + share * direction)
            try:
                gain = sums.total(likelihood, trial).value - here.value
            except Indefinite:
                singular = True
            except OutOfRange:
                blocked = True
            else:
                if gain >= share * wanted - _ROUNDING * here.magnitude:
                    break
                if may_turn:
                    may_turn, newton = False, _newton_direction(sums, state, equations, here)
                    if newton is not None:
                        direction, share = newton, 1.0
                        wanted *= float(newton @ here.score) / length
                        continue
            share /= 2
        else:
            trial, share = state, 0.0
        whole = Step(trial, size, here.slope, per_unit, here.score, 0, share, blocked, 0, singular)
        return {
            equation: whole._replace(slope=here.slope[at, at], score=here.score[at])
            for equation, at in state.slices(equations).items()
        }
