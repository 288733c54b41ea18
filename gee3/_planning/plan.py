"""The power of a Wald test in a planned study, and the number of clusters that reaches a power."""

from dataclasses import dataclass
from functools import cached_property
from numbers import Real
from typing import Any

import numpy as np
from scipy import optimize, special, stats

from gee3._design.constraints import linear_hypothesis
from gee3._engine.algebra.basis import Basis
from gee3._engine.algebra.linalg import Singular
from gee3._errors import DataError, NotApplicableError, check_choice, check_positive, show
from gee3._inference.intervals import check_alpha
from gee3._inference.wald import wald_statistic
from gee3._planning.copula.margins import Normal
from gee3._planning.expected import joint_covariance, mean_covariance
from gee3._planning.simulation import Simulator
from gee3._planning.template import Template
from gee3._types import Equation, FloatArray

ALTERNATIVES = ("two-sided", "larger", "smaller")


@dataclass(frozen=True, eq=False)
class Plan:
    """A template, and the analysis that is to follow.

    independence : the analysis ignores the correlation, but for its sandwich.
    seed : of the simulation that gives fourth moments.
    """

    template: Template
    hypothesis: Any
    alpha: float
    alternative: str
    use_t: bool
    independence: bool
    seed: int

    def __post_init__(self) -> None:
        check_alpha(self.alpha)
        check_choice("alternative", self.alternative, ALTERNATIVES)
        if self.alternative != "two-sided" and len(self.constraints[0]) > 1:
            raise ValueError(
                f"alternative={self.alternative!r} tests one constraint, and the hypothesis has "
                f"{len(self.constraints[0])}."
            )

    @cached_property
    def free(self) -> tuple[Equation, ...]:
        """The equations that get standard errors."""
        template = self.template
        if self.independence or template.problem.shape.estimator.by_moments:
            return ("mean",)
        return tuple(equation for equation, values in template.params.items() if len(values))

    @cached_property
    def names(self) -> list[str]:
        names = self.template.prepared.outline.names
        return [f"{equation}.{name}" for equation in self.free for name in names[equation]]

    @cached_property
    def params(self) -> FloatArray:
        return np.concatenate([self.template.params[equation] for equation in self.free])

    @cached_property
    def constraints(self) -> tuple[FloatArray, FloatArray]:
        return linear_hypothesis(self.hypothesis, self.names, "hypothesis")

    @property
    def gap(self) -> FloatArray:
        """How far the assumed coefficients are from the hypothesis, but for rounding."""
        left, right = self.constraints
        gap = left @ self.params - right
        return np.where(np.abs(gap) > 1e-14 * (np.abs(left) @ np.abs(self.params)), gap, 0.0)

    @property
    def tests_only_mean(self) -> bool:
        return not self.constraints[0][:, len(self.template.params["mean"]) :].any()

    @cached_property
    def simulator(self) -> Simulator:
        """Refuses a variance that the draws would not have."""
        template = self.template
        simulator = Simulator(template.problem, template.state, template.stand_in)
        if np.abs(simulator.excess - 1).max() > 1e-3:
            raise NotApplicableError(
                "The assumed variance cannot be simulated: a binary response has a scale of 1, "
                "and a count has at least the Poisson's or the binomial's variance."
            )
        return simulator

    @property
    def is_normal(self) -> bool:
        return isinstance(self.simulator.margins, Normal)

    @cached_property
    def _of_mean(self) -> tuple[FloatArray, FloatArray]:
        template = self.template
        return template.problem.bases["mean"].matrix, mean_covariance(template, self.independence)

    @cached_property
    def _of_all(self) -> tuple[FloatArray, FloatArray]:
        """A map from the engine's coordinates, and one cluster's covariance in them."""
        if self.free == ("mean",):
            return self._of_mean
        try:
            is_normal = self.is_normal
        except NotApplicableError as error:
            raise NotApplicableError(
                f"The precision of the scale and the correlation comes by simulation. {error}"
            ) from None
        rng, bases = np.random.default_rng(self.seed), self.template.problem.bases
        try:
            inner = joint_covariance(self.template, self.free, is_normal, rng)
        except Singular:
            raise DataError(
                "At the assumed coefficients, the template does not determine those of the scale "
                "and the correlation."
            ) from None
        return Basis.joint([bases[equation] for equation in self.free]).matrix, inner

    def covariance(self) -> FloatArray:
        """Of one cluster's estimates; NaN beyond the mean for a model that cannot be simulated."""
        try:
            matrix, inner = self._of_all
        except NotApplicableError:
            matrix, inner = self._of_mean
        covariance = np.full((len(self.names),) * 2, np.nan)
        covariance[: len(matrix), : len(matrix)] = matrix @ inner @ matrix.T
        return covariance

    @cached_property
    def noncentrality(self) -> tuple[float, int]:
        """For one cluster; and the number of independent constraints."""
        matrix, inner = self._of_mean if self.tests_only_mean else self._of_all
        left, gap = self.constraints[0], self.gap
        rows = left[:, : len(matrix)] @ matrix
        size, rank = wald_statistic(rows, gap, inner)
        if not rank:
            raise DataError("The hypothesis has no variance to test it with.")
        if rank < len(left) and rank < np.linalg.matrix_rank(np.column_stack([left, gap])):
            raise DataError(
                f"Only {rank} of the hypothesis's {len(left)} constraints can be tested. The "
                "others contradict them, or have no variance."
            )
        return size, rank

    @property
    def n_coefficients(self) -> int:
        """p, which t and F tests lose from the number of clusters."""
        return len(self.template.state.mean)

    @property
    def direction(self) -> float:
        """For a one-sided test, 1 if the assumed effect is on its side, and -1 if not."""
        return float(np.sign(self.gap[0])) * (1 if self.alternative == "larger" else -1)

    def power(self, n_clusters: float) -> float:
        (size, rank), alpha = self.noncentrality, self.alpha
        size, df = size * n_clusters, n_clusters - self.n_coefficients
        if not size:
            return alpha
        if self.alternative != "two-sided":
            shift = self.direction * size**0.5
            if self.use_t:
                return float(stats.nct.sf(stats.t.isf(alpha, df), df, shift))
            return float(special.ndtr(shift + special.ndtri(alpha)))
        if self.use_t:
            return float(stats.ncf.sf(stats.f.isf(alpha, rank, df), rank, df, size))
        return float(stats.ncx2.sf(stats.chi2.isf(alpha, rank), rank, size))

    @property
    def can_gain_power(self) -> bool:
        return bool(self.gap.any()) and (self.alternative == "two-sided" or self.direction > 0)

    def clusters_for(self, power: float) -> float:
        if not (isinstance(power, Real) and self.alpha < power < 1):
            raise ValueError(
                f"power must lie between alpha ({self.alpha:g}) and 1, as in 0.8, not "
                f"{show(power)}."
            )
        if not self.can_gain_power:
            cause = (
                f"are on the other side of it than alternative={self.alternative!r} tests"
                if self.gap.any()
                else "satisfy it"
            )
            raise DataError(
                "No number of clusters gives that power: the hypothesis is the null to be "
                f"rejected, and the assumed coefficients {cause}."
            )
        # A t test needs a degree of freedom.
        least = self.n_coefficients + 1.0 if self.use_t else 0.0
        if self.power(least) >= power:
            return least
        most = least + 1 / self.noncentrality[0]
        while self.power(most) < power:
            most *= 2
        return float(optimize.brentq(lambda n: self.power(n) - power, least, most, xtol=1e-300))

    def check_clusters(self, n_clusters: Any) -> None:
        check_positive("n_clusters", n_clusters)
        if self.use_t and n_clusters < self.n_coefficients + 1:
            raise ValueError(
                f"use_t needs more clusters than the {self.n_coefficients} coefficients of the "
                f"mean, and n_clusters is {show(n_clusters)}."
            )
