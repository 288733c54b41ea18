"""The third equation: what ties the rows of a cluster together, and how that is estimated."""

from collections.abc import Callable
from dataclasses import replace
from typing import TypeVar

import numpy as np

from gee3._engine.algebra.linalg import ONE, normal_equations, solve_normal
from gee3._engine.algebra.segments import Segments
from gee3._engine.equations.batch import Batch
from gee3._engine.equations.covariance_equations import CovarianceEquations
from gee3._engine.equations.long_series import SeriesCovarianceEquations
from gee3._engine.equations.slope import StackedEquations
from gee3._engine.equations.state import State, Step
from gee3._engine.equations.sums import Shape, Sums
from gee3._engine.equations.terms import EquationTerms, is_valid, standard_resid, standardised
from gee3._engine.responses.response import exact_class, inverse_link, is_identity, root_variance
from gee3._engine.structures.base import IDENTITY, Inverse
from gee3._engine.structures.cells import AR1Function, CorrelationFunction
from gee3._engine.structures.listed import ListedPairs
from gee3._engine.structures.series import BandPairs
from gee3._errors import FitError
from gee3._types import Equation, FloatArray, IntArray
from gee3.links import FisherZ

_Value = TypeVar("_Value")


class Estimator:
    """This base class is Pearson's correlation, fitted to the products of residuals.

    Another kind is a subclass in a file of its own, which `problem.estimator_of` chooses.
    """

    # The correlations depend on the means, so pairs are listed and no clusters share a matrix.
    uses_mean = False
    # The scale and correlation have no equations, and come from `update`.
    by_moments = False
    # They are moved by `step`, and not by a scoring step each.
    steps_together = False
    # A fit that fails may be tried again with full steps, through indefinite matrices.
    retries_plainly = True

    def remembered(
        self, batch: Batch, state: State, name: str, evaluate: Callable[[], _Value]
    ) -> _Value:
        """``evaluate()``, or its last value if no coefficient that matters has moved since."""
        key = state["corr"].tobytes()
        return batch.remembered(
            name, key + state.mean.tobytes() if self.uses_mean else key, evaluate
        )

    def evaluate(self, batch: Batch, state: State) -> tuple[FloatArray, FloatArray]:
        """Each cell's correlation, and its Jacobian; raises `OutOfRange`."""
        assert batch.function and batch.pairs
        return batch.function.checked(batch.pairs.cells, state["corr"])

    def correlations(self, batch: Batch, state: State) -> tuple[FloatArray, FloatArray]:
        """`evaluate`, remembered."""
        return self.remembered(batch, state, "corr", lambda: self.evaluate(batch, state))

    def inverse(self, batch: Batch, state: State) -> Inverse:
        """The inverse of the mean equation's R."""
        if state.corr is None or batch.pairs is None:
            return IDENTITY
        return batch.pairs.inverse(self.correlations(batch, state)[0], state.floor)

    def terms(self, batch: Batch, state: State) -> EquationTerms:
        """A cell stands for all its pairs: it has their mean product, and their summed weight."""
        settings, pairs = batch.settings, batch.pairs
        assert pairs
        rho, jacobian = self.correlations(batch, state)
        weights = None if pairs.unit_weights else pairs.weight_sums
        observed = pairs.product_sums(standard_resid(batch, state))
        if weights is not None:
            observed /= pairs.divisors
        sd = root_variance(settings.corr_varfunc, rho) if len(rho) else np.ones(1)
        inverse = IDENTITY
        if settings.corr_working and len(rho):
            assert isinstance(pairs, ListedPairs)
            counts = batch.clusters.pair_counts
            inner = settings.corr_working.inverse(Segments(counts[counts > 0]))
            inverse = _Reordered(inner, pairs.cluster_order())
        observed -= rho
        return standardised(jacobian, ONE, observed, sd, inverse, weights)

    def stacked_equations(
        self, batch: Batch, state: State, free: tuple[Equation, ...]
    ) -> StackedEquations:
        """The clusters' scores and slopes, with those in the mean's coefficients."""
        return StackedEquations(batch, state, free)

    def covariance_equations(
        self, batch: Batch, state: State, free: tuple[Equation, ...]
    ) -> CovarianceEquations:
        """What small-sample inference needs of the equations after the mean's."""
        is_chain = isinstance(batch.pairs, BandPairs) and batch.pairs.is_ar1
        return (SeriesCovarianceEquations if is_chain else CovarianceEquations)(batch, state, free)

    def linearisation(
        self, batch: Batch, state: State, trial: State
    ) -> tuple[FloatArray, FloatArray]:
        """A step's linearised and actual changes of the fitted values; raises `OutOfRange`."""
        rho, jacobian = self.correlations(batch, state)
        return (trial["corr"] - state["corr"]) @ jacobian, self.correlations(batch, trial)[0] - rho

    def is_always_valid(self, curve: CorrelationFunction) -> bool:
        """Whether no step of the coefficients can leave the range."""
        return type(curve) is CorrelationFunction and (
            is_identity(curve.link) or exact_class(curve.link) is FisherZ
        )

    def equations(self, shape: Shape, fixed_scale: bool) -> tuple[Equation, ...]:
        """The equations that have coefficients to solve for."""
        scale: tuple[Equation, ...] = () if fixed_scale else ("scale",)
        corr: tuple[Equation, ...] = ("corr",) if shape.bases["corr"].size else ()
        return ("mean", *scale, *corr)

    def start(self, sums: Sums, state: State, ddof: float, scale: float | None) -> State:
        """Give valid coefficients of its own to a state whose mean and scale are valid."""
        if not sums.bases["corr"].size:
            return state.moved("corr", np.zeros(0)) if sums.shape.function else state
        if state.corr is not None and is_valid(sums, state, "corr"):
            return state
        return constant_start(sums, state, _guesses(sums, state))

    def update(
        self, sums: Sums, state: State, ddof: float, scale: float | None, update_corr: bool = True
    ) -> State:
        """Re-estimate, at the state's mean, whatever has no equation."""
        return state

    def diverging(self, sums: Sums, state: State, slope: FloatArray, settled: bool) -> list[int]:
        """Its coefficients that have no finite solution, given its own block of the slope."""
        return []

    def step(
        self, sums: Sums, state: State, equations: tuple[Equation, ...]
    ) -> dict[Equation, Step]:
        """If `steps_together`, one move of the scale, the correlation or both, seen from each."""
        raise NotImplementedError


class _Reordered(Inverse):
    """An inverse whose blocks are consecutive only after a permutation."""

    def __init__(self, inner: Inverse, order: IntArray) -> None:
        self.inner, self.order = inner, order

    def solve(self, values: FloatArray) -> FloatArray:
        solved = np.empty_like(values)
        solved[:, self.order] = self.inner.solve(values.take(self.order, axis=1))
        return solved


def _neighbour_sums(batch: Batch, state: State) -> FloatArray:
    pairs, resid = batch.pairs, standard_resid(batch, state)
    assert pairs and pairs.cells.lag is not None
    gaps = pairs.on_neighbours(pairs.cells.lag)
    products = (resid[:-1] * resid[1:]) @ np.sign(gaps[:-1])
    return np.array([products, gaps.sum(), np.count_nonzero(gaps)])


def _guesses(sums: Sums, state: State) -> list[float]:
    if not isinstance(sums.shape.function, AR1Function):
        return [0.0, 0.1]
    # A power of the lag is flat at zero, so start from the correlation of neighbours.
    products, gaps, count = sums.total(_neighbour_sums, state)
    near, gap = products / count, gaps / count
    guesses = [float(np.clip(abs(near), 0.05, 0.9) ** (1 / gap)), float(0.05 ** (1 / gap))]
    if not 1e-150 < guesses[0] < 1 - 1e-9:
        raise FitError(
            f"Neighbouring rows are {gap:.3g} units of time apart, so the AR(1) correlation over "
            "one unit cannot be told from 0 or 1. Rescale `time` so that gaps are nearer to 1."
        )
    return guesses if near >= 0 else [-guesses[0], guesses[1]]


def _constant_corr(batch: Batch, eta: float) -> FloatArray:
    assert batch.pairs
    cells = batch.pairs.cells
    return normal_equations(cells.design, np.full(cells.n, eta), batch.pairs.weight_sums)


def constant_start(sums: Sums, state: State, guesses: list[float]) -> State:
    """The correlation's coefficients that come closest to the first usable constant."""
    assert sums.shape.function
    link = sums.shape.function.link
    for rho in guesses:
        with np.errstate(all="ignore"):
            eta = np.atleast_1d(link(np.array(rho)))
            if not abs(inverse_link(link, eta)[0][0] - rho) < 1e-9 or abs(eta[0]) > 30:
                continue  # the link does not reach this value
        params = np.zeros(sums.bases["corr"].size)
        if eta[0]:
            params = solve_normal(sums.total(_constant_corr, eta[0]))
        if is_valid(sums, replace(state, corr=params), "corr"):
            return replace(state, corr=params)
    raise FitError(
        "No starting values were found for the correlation. Give corr_formula an intercept, or "
        "pass start_params for all three equations."
    )
