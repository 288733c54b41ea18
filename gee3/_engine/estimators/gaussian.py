"""``estimator="gaussian"``: the scale and the correlation climb the normal likelihood together.

The equations are in `equations.gaussian`. Here are their start, their step, and the variance
components that may be held at 0 when the likelihood has no maximum.
"""

from dataclasses import replace
from functools import partial
from typing import NamedTuple, Self

import numpy as np

from gee3._engine.algebra.linalg import Indefinite, OutOfRange, block_diagonal, solve
from gee3._engine.equations.batch import Batch
from gee3._engine.equations.covariance_equations import CovarianceEquations
from gee3._engine.equations.gaussian import (
    GaussianCovarianceEquations,
    GaussianEquations,
    GaussianStackedEquations,
    Likelihood,
    likelihood,
    weight_total,
)
from gee3._engine.equations.slope import StackedEquations
from gee3._engine.equations.state import HALVINGS, REFERENCE_ROWS, State, Step
from gee3._engine.equations.sums import Sums
from gee3._engine.estimators.base import Estimator
from gee3._engine.responses.response import inverse_link
from gee3._engine.structures.base import Inverse
from gee3._errors import FitError
from gee3._types import Equation, FloatArray

# Near the maximum, a step must gain this fraction of what its gradient promises, or it overshot.
_SUFFICIENT = 0.1
# The relative rounding error of a log likelihood.
_ROUNDING = 1e-13
# Conjugate gradients stop after so many rounds, or at this fraction of the score's squared length.
_ROUNDS, _REMAINDER = 10, 1e-3
_DIFFERENCE_STEP = 1e-6
# A failed fit whose R has an eigenvalue below this is on its way to a singular matrix.
_NEARLY_SINGULAR = 1e-3


class Linearisation(NamedTuple):
    """What a step needs: S, U, the number of rows by weight, and the fields of a `Likelihood`."""

    slope: FloatArray
    score: FloatArray
    rows: float
    value: float
    magnitude: float

    @classmethod
    def of(cls, equations: GaussianEquations) -> Self:
        rows = weight_total(equations.batch)
        return cls(equations.slope(), equations.score(), rows, *equations.likelihood())


def _linearise(batch: Batch, state: State, free: tuple[Equation, ...]) -> Linearisation:
    return Linearisation.of(GaussianEquations(batch, state, free))


def _score(batch: Batch, state: State, free: tuple[Equation, ...]) -> FloatArray:
    return GaussianEquations(batch, state, free).score()


class Gaussian(Estimator):
    """Every R stays positive definite, so none is ever repaired.

    directions : (the correlation's coefficients, k). If given, the correlation moves only along
        these columns, which is how other components are held at 0.
    """

    steps_together = True
    retries_plainly = False

    def __init__(self, directions: FloatArray | None = None) -> None:
        self.directions = directions

    def inverse(self, batch: Batch, state: State) -> Inverse:
        """Remembered, since the likelihood, the mean's step and the next step all need it."""
        factorise = partial(super().inverse, batch, state)
        if state.corr is None or state.floor:
            return factorise()
        return self.remembered(batch, state, "inverse", factorise)

    def stacked_equations(
        self, batch: Batch, state: State, free: tuple[Equation, ...]
    ) -> StackedEquations:
        stacked = StackedEquations if free == ("mean",) else GaussianStackedEquations
        return stacked(batch, state, free)

    def covariance_equations(
        self, batch: Batch, state: State, free: tuple[Equation, ...]
    ) -> CovarianceEquations:
        return GaussianCovarianceEquations(batch, state, free)

    def start(self, sums: Sums, state: State, ddof: float, scale: float | None) -> State:
        """The state's own correlation if every R is positive definite, or else the usual start."""
        for begun in (state, replace(state, corr=None)):
            started = super().start(sums, begun, ddof, scale)
            if _eigenvalues_exceed(sums, started, 0.0):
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

    def objective(self, sums: Sums, state: State) -> Likelihood:
        """What a step must raise, with beta held. Raises `Indefinite` and `OutOfRange`."""
        return sums.total(likelihood, state)

    def score(self, sums: Sums, state: State, free: tuple[Equation, ...]) -> FloatArray:
        """The gradient of the objective."""
        return sums.total(_score, state, free)

    def linearise(
        self, sums: Sums, state: State, free: tuple[Equation, ...], exact: bool
    ) -> tuple[Linearisation, FloatArray]:
        """The objective and its gradient, and the information by which a step divides it.

        Unless that must be `exact`, a subclass may give a cheaper approximation.
        """
        here = sums.total(_linearise, state, free)
        return here, here.slope

    def moves(self, state: State, free: tuple[Equation, ...]) -> FloatArray:
        """(alpha, k): the directions in which the covariance parameters may move."""
        blocks = {equation: np.eye(len(state[equation])) for equation in free}
        if self.directions is not None and "corr" in free:
            blocks["corr"] = self.directions
        return block_diagonal(list(blocks.values()))

    def _divide(
        self, state: State, free: tuple[Equation, ...], information: FloatArray, score: FloatArray
    ) -> FloatArray:
        """inv(information) score, among the directions that may move."""
        if self.directions is None:
            return solve(information, score)
        moves = self.moves(state, free)
        return moves @ solve(moves.T @ information @ moves, score @ moves)

    def step(
        self, sums: Sums, state: State, equations: tuple[Equation, ...], exact: bool = True
    ) -> dict[Equation, Step]:
        """One step of all the covariance parameters.

        1. Propose Fisher's scoring step, inv(information) U.
        2. Halve it until every R is positive definite and the objective rises.
        3. Near the maximum, replace a proposal that overshoots by Newton's step, once.
        """
        try:
            here, information = self.linearise(sums, state, equations, exact)
        except Indefinite:  # only an extrapolation gets here, and the solver takes it back
            raise OutOfRange from None
        # 1. The proposal.
        params = state.vector(equations)
        direction = self._divide(state, equations, information, here.score)
        promised = abs(float(direction @ here.score))
        per_unit = min(sums.shape.n_rows, REFERENCE_ROWS) / (here.rows / 2)
        size = (promised * per_unit) ** 0.5
        is_near = size < 1
        wanted = _SUFFICIENT * promised if is_near else 0.0
        length, blocked, may_use_newton = 1.0, False, is_near
        # 2. Step halving.
        for _ in range(HALVINGS):
            trial = state.with_vector(equations, params + length * direction)
            try:
                rise = self.objective(sums, trial).value - here.value
            except Indefinite:
                pass
            except OutOfRange:
                blocked = True
            else:
                if rise >= length * wanted - _ROUNDING * here.magnitude:
                    break
                # 3. Newton's step.
                if may_use_newton:
                    may_use_newton = False
                    newton = self._newton_direction(sums, state, equations, here, information)
                    if newton.any():
                        direction, length = newton, 1.0
                        wanted *= float(newton @ here.score) / promised
                        continue
            length /= 2
        else:
            trial, length = state, 0.0
        whole = Step(trial, size, here.slope, per_unit, here.score, 0, length, blocked)
        return {
            equation: whole._replace(slope=here.slope[at, at], score=here.score[at])
            for equation, at in state.slices(equations).items()
        }

    def _newton_direction(
        self,
        sums: Sums,
        state: State,
        free: tuple[Equation, ...],
        here: Linearisation,
        information: FloatArray,
    ) -> FloatArray:
        """Newton's step, by conjugate gradients with the Hessian from differences of the score.

        Under a wrong correlation model the likelihood may curve far more than the expected
        information says, and scoring then zigzags. The result is 0 if the likelihood does not
        curve down, or is not defined nearby.
        """
        params, remainder = state.vector(free), here.score
        search = self._divide(state, free, information, remainder)
        found, squared_length = np.zeros_like(params), float(search @ remainder)
        enough = _REMAINDER * squared_length
        for _ in range(_ROUNDS):
            step = _DIFFERENCE_STEP * (here.rows / (search @ here.slope @ search)) ** 0.5
            try:
                nearby = self.score(sums, state.with_vector(free, params + step * search), free)
            except (Indefinite, OutOfRange):
                break
            curvature = (here.score - nearby) / step
            if not search @ curvature > 0:
                break
            distance = squared_length / (search @ curvature)
            found, remainder = found + distance * search, remainder - distance * curvature
            scored = self._divide(state, free, information, remainder)
            squared_length, before = float(scored @ remainder), squared_length
            if squared_length < enough:
                break
            search = scored + squared_length / before * search
        return found


def _factorise(batch: Batch, state: State, least: float) -> int:
    """R - least I is a multiple of the correlation matrix with the entries rho / (1 - least)."""
    if not least:
        batch.estimator.inverse(batch, state)
    elif state.corr is not None and batch.pairs is not None:
        batch.pairs.inverse(batch.estimator.correlations(batch, state)[0] / (1 - least), 0.0)
    return 0


def _eigenvalues_exceed(sums: Sums, state: State, least: float) -> bool:
    try:
        sums.total(_factorise, state, least)
    except Indefinite:
        return False
    return True


def is_nearly_singular(sums: Sums, state: State) -> bool:
    """Whether some cluster's R is close to a singular matrix."""
    return not _eigenvalues_exceed(sums, state, _NEARLY_SINGULAR)


def _distinct(rows: FloatArray) -> FloatArray:
    """The rows that differ from each other, and from 0, by more than rounding."""
    rounded = rows.round(9) + 0.0
    first = np.sort(np.unique(rounded, axis=0, return_index=True)[1])
    return rows[first[rounded[first].any(axis=1)]]


def _cell_designs(batch: Batch) -> list[FloatArray]:
    """The distinct rows of the correlation's design, up to one more than its columns."""
    assert batch.pairs
    design = batch.pairs.cells.design
    return list(_distinct(design.T[batch.pairs.weight_sums > 0])[: len(design) + 1])


def variance_components(sums: Sums) -> FloatArray | None:
    """A square matrix that takes the correlation's coefficients to a mixed model's components.

    In a nested model each coefficient is a component. With an exchangeable correlation for each
    arm, the arms' correlations are, however the formula codes them. None for other models, and
    under a link that does not take 0 to 0.
    """
    shape, basis = sums.shape, sums.bases["corr"]
    if not (shape.settings.is_gaussian and shape.components and shape.function):
        return None
    if inverse_link(shape.function.link, np.zeros(1))[0][0] != 0:
        return None
    if shape.components == "cells":
        rows = _distinct(np.array(sums.total(_cell_designs)).reshape(-1, basis.size))
    else:  # a search's candidate may lack some coefficients, whose rows are 0
        rows = _distinct(basis.matrix)
    return rows if len(rows) == basis.size == np.linalg.matrix_rank(rows) else None
