"""The Gaussian equations as a kind of association: their start, their step and their slope."""

from dataclasses import replace
from functools import partial
from typing import NamedTuple

from gee3._engine.algebra.inverses import Inverse
from gee3._engine.algebra.linalg import solve
from gee3._engine.algebra.signals import Indefinite, OutOfRange
from gee3._engine.equations.association import Association
from gee3._engine.equations.batch import Batch
from gee3._engine.equations.gaussian.block import GaussianBlock, likelihood, weight_total
from gee3._engine.equations.gaussian.joint import GaussianChainLater, GaussianJoint, GaussianLater
from gee3._engine.equations.joint import Joint
from gee3._engine.equations.later import Later
from gee3._engine.equations.series.pairs import BandPairs
from gee3._engine.equations.state import HALVINGS, REFERENCE_ROWS, State, Step
from gee3._engine.equations.sums import Sums
from gee3._errors import FitError
from gee3._types import Equation, FloatArray

# Near the top, a step that gains less than this share of what its slope promises has overshot it.
_SUFFICIENT = 0.1
_ROUNDING = 1e-13


class _Linearisation(NamedTuple):
    slope: FloatArray
    score: FloatArray
    rows: float
    value: float
    magnitude: float


def _linearise(batch: Batch, state: State, free: tuple[Equation, ...]) -> _Linearisation:
    block = GaussianBlock(batch, state, free)
    return _Linearisation(block.slope(), block.score(), weight_total(batch), *block.likelihood())


def _factorise(batch: Batch, state: State) -> int:
    batch.association.inverse(batch, state)
    return 0


def _is_definite(sums: Sums, state: State) -> bool:
    try:
        sums.total(_factorise, state)
    except Indefinite:
        return False
    return True


class Gaussian(Association):
    """Every R stays positive definite, so none is ever repaired."""

    steps_together = True
    retries_plainly = False

    def inverse(self, batch: Batch, state: State) -> Inverse:
        """The likelihood's check, the mean's step and the next step share one factorisation."""
        factorise = partial(super().inverse, batch, state)
        if state.corr is None or state.floor:
            return factorise()
        return self.remembered(batch, state, "inverse", factorise)

    def joint(self, batch: Batch, state: State, free: tuple[Equation, ...]) -> Joint:
        return (Joint if free == ("mean",) else GaussianJoint)(batch, state, free)

    def later(self, batch: Batch, state: State, free: tuple[Equation, ...]) -> Later:
        is_series = isinstance(batch.pairs, BandPairs)
        return (GaussianChainLater if is_series else GaussianLater)(batch, state, free)

    def start(self, sums: Sums, state: State, ddof: float, scale: float | None) -> State:
        for begun in (state, replace(state, corr=None)):
            started = super().start(sums, begun, ddof, scale)
            if _is_definite(sums, started):
                return started
        cause = "the correlation that is held does not give one in every cluster."
        if sums.bases["corr"].size:
            cause = (
                "none was found to start from. Give corr_formula an intercept, or pass "
                "start_params for all three equations."
            )
        raise FitError(
            f"estimator='gaussian' needs a positive definite correlation matrix, and {cause}"
        )

    def step(
        self, sums: Sums, state: State, equations: tuple[Equation, ...]
    ) -> dict[Equation, Step]:
        """Fisher scoring, shortened until the normal likelihood has risen."""
        try:
            here = sums.total(_linearise, state, equations)
        except Indefinite:  # only an extrapolation gets here, and the solver takes it back
            raise OutOfRange from None
        direction, params = solve(here.slope, here.score), state.vector(equations)
        length = abs(float(direction @ here.score))
        per_unit = min(sums.shape.n_rows, REFERENCE_ROWS) / (here.rows / 2)
        size = (length * per_unit) ** 0.5
        wanted = _SUFFICIENT * length if size < 1 else 0.0
        share, blocked, singular = 1.0, False, False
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
            share /= 2
        else:
            trial, share = state, 0.0
        whole = Step(trial, size, here.slope, per_unit, here.score, 0, share, blocked, 0, singular)
        return {
            equation: whole._replace(slope=here.slope[at, at], score=here.score[at])
            for equation, at in state.slices(equations).items()
        }
