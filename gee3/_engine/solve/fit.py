"""The frozen record of a fit, and the totals of which it is made."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from statsmodels.genmod import families

from gee3._engine.algebra.basis import Basis
from gee3._engine.algebra.linalg import Indefinite, squares, symmetric
from gee3._engine.equations.batch import Batch
from gee3._engine.equations.fitted import correlation_inverse, is_valid
from gee3._engine.equations.slope import stacked_equations
from gee3._engine.equations.state import State
from gee3._engine.equations.sums import Separation, Sums
from gee3._engine.solve import start
from gee3._engine.solve.penalties import scale_total
from gee3._engine.solve.solver import (
    EIGENVALUE_FLOOR,
    Options,
)
from gee3._engine.structures.base import Repairs
from gee3._types import Equation, FloatArray

_UNIT_SCALE_FAMILIES = (families.Binomial, families.Poisson, families.NegativeBinomial)


class Iterate(NamedTuple):
    """One sweep of the solver.

    state, score : the coefficients after it, and the mean's score before it.
    size, step_length : its largest step, and the least fraction of a step that it took.
    """

    state: State
    score: FloatArray
    size: float
    step_length: float


@dataclass(frozen=True)
class Fit:
    """A solved problem. It holds no rows.

    free : the equations that were solved, and that `slope`, `bread` and `meat` stack.
    slope, bread, meat : the slope matrix S, its inverse, and the sum of the clusters' U U'.
    trouble : why the solver did not converge, or None if it did.
    separation : what keeps the mean from having a finite solution.
    residual_ratio : if the root may be spurious, its squared Pearson residuals over the start's.
    diverging : the third equation's coefficients that have no finite solution.
    held : the variance components that are held at 0, each as the multipliers of the user's
        coefficients of the correlation.
    cluster_effects : the number of the mean's coefficients that are fixed effects of the clusters.
    """

    state: State
    free: tuple[Equation, ...]
    bases: dict[Equation, Basis]
    options: Options
    slope: FloatArray
    bread: FloatArray
    meat: FloatArray
    n_clusters: int
    average_scale: float
    repairs: Repairs
    history: tuple[Iterate, ...]
    trouble: str | None
    separation: Separation | None = None
    residual_ratio: float | None = None
    diverging: tuple[int, ...] = ()
    held: tuple[tuple[float, ...], ...] = ()
    cluster_effects: int = 0

    @property
    def converged(self) -> bool:
        return self.trouble is None

    @cached_property
    def slices(self) -> dict[Equation, slice]:
        """Where each free equation lies in the engine's joint coefficients."""
        return self.state.slices(self.free)

    @cached_property
    def blocks(self) -> list[slice]:
        """The slope matrix's diagonal blocks. The Gaussian equations join the last two."""
        scale, corr = self.slices.get("scale"), self.slices.get("corr")
        if not (scale and corr and self.slope[scale, corr].any()):
            return list(self.slices.values())
        return [*list(self.slices.values())[:-2], slice(scale.start, corr.stop)]

    @cached_property
    def basis(self) -> Basis:
        """From the engine's joint coefficients to the user's."""
        return Basis.joint([self.bases[equation] for equation in self.free])

    @cached_property
    def sandwich(self) -> FloatArray:
        """Yan and Fine's covariance inv(S) (sum U U') inv(S)', in the engine's coordinates."""
        return symmetric(self.bread @ self.meat @ self.bread.T)

    def params(self, equation: Equation) -> FloatArray:
        """One equation's coefficients, in the user's coordinates."""
        params = self.bases[equation].to_user(self.state[equation])
        if equation == "corr":
            for component in self.held:
                if np.count_nonzero(component) == 1:  # the change of coordinates leaves rounding
                    params[np.flatnonzero(component)] = 0.0
        return params


class Totals(NamedTuple):
    """Sums over the clusters of S, U U', U and the rows' phi, and the counts of `Repairs`."""

    slope: FloatArray
    meat: FloatArray
    score: FloatArray
    scale: float
    lifted: int
    indefinite: int


def _totals(batch: Batch, state: State, free: tuple[Equation, ...]) -> Totals:
    joint = stacked_equations(batch, state, free)
    slope, scores = joint.slope(), joint.scores()
    inverse = joint.terms["mean"].inverse if "mean" in free else correlation_inverse(batch, state)
    scale = scale_total(batch, state)
    return Totals(slope, squares(scores.T), scores.sum(axis=0), scale, *inverse.repairs)


def totals(sums: Sums, state: State, free: tuple[Equation, ...]) -> Totals:
    """The joint slope matrix, meat and score at any state, as a score test needs them."""
    found = sums.total(_totals, state, free)
    meat = sums.adjusted_meat(state, free)
    return found if meat is None else found._replace(meat=meat)


def repaired_totals(sums: Sums, state: State, free: tuple[Equation, ...]) -> tuple[State, Totals]:
    """As `totals`, with repairs switched on in the state if some matrix is indefinite."""
    try:
        return state, totals(sums, state, free)
    except Indefinite:
        state = replace(state, floor=EIGENVALUE_FLOOR)
        return state, totals(sums, state, free)


def resolve_scale(sums: Sums, options: Options) -> Options:
    """Fix the scale at 1 where odds ratios, statsmodels' conventions or a penalty ask for it."""
    settings = sums.settings
    unit = isinstance(settings.response.family, _UNIT_SCALE_FAMILIES)
    is_default = options.scale is None and not options.pearson_scale
    is_held = unit and settings.estimator == "statsmodels"
    if options.penalty and options.penalty.holds_scale(sums.shape):
        is_held = True
    if settings.odds_ratios or (is_default and is_held):
        return replace(options, scale=1.0)
    return options


def free_equations(sums: Sums, options: Options) -> tuple[Equation, ...]:
    """The equations that have coefficients to solve for."""
    return sums.shape.estimator.equations(sums.shape, options.scale is not None)


def complete_start(sums: Sums, state: State, options: Options) -> State:
    """Fill in whatever a starting state lacks beyond the mean."""
    free = free_equations(sums, options)
    if options.scale is not None:
        state = replace(state, scale=None, constant=options.scale)
    if "scale" in free and (state.scale is None or not is_valid(sums, state, "scale")):
        state = start.first_scale(sums, state)
    return sums.shape.estimator.start(sums, state, options.ddof(sums), options.scale)
