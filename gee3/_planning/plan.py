"""The power of a Wald test in a planned study, and the clusters or the effect that reach a power.

For the hypothesis L theta = R, with C / n the covariance of the estimates from n clusters, Wald's
statistic has the noncentrality

    lambda = n d' inv(L C L') d,    d = L theta - R

at the assumed theta. It is referred to chi-squared, or to F under `use_t` or `df`.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from scipy import optimize, special, stats

from gee3._design.regressions import linear_hypothesis
from gee3._engine.algebra.basis import Basis
from gee3._engine.algebra.linalg import Singular
from gee3._engine.equations.reference_lag import reference_lag
from gee3._engine.problem import Problem
from gee3._errors import (
    DataError,
    NotApplicableError,
    check_choice,
    check_positive,
    is_number,
    show,
)
from gee3._inference.estimates import Estimates
from gee3._inference.freedom import planned_df
from gee3._inference.intervals import check_alpha, wald_statistic
from gee3._inference.reference_lag import at_reference_lag
from gee3._planning.allocation import Allocator
from gee3._planning.expected import (
    Expected,
    expected_of_all,
    expected_of_mean,
)
from gee3._planning.simulation import Simulator
from gee3._planning.template import Template
from gee3._types import Equation, FloatArray, IntArray

ALTERNATIVES = ("two-sided", "larger", "smaller")
# With fewer degrees of freedom a test has no power to speak of, and its quantiles overflow.
_LEAST_DF = 0.5
# Beyond this many clusters a float no longer holds each type's count to the nearest cluster.
_MOST_ALLOCATED = 1e12


def can_allocate(n_clusters: float) -> bool:
    return n_clusters <= _MOST_ALLOCATED and not n_clusters % 1


@dataclass(frozen=True, eq=False)
class Plan:
    """A template, and the analysis that is to follow.

    independence : whether the analysis takes working independence, with a sandwich covariance.
    seed : of the simulation that gives third and fourth moments.
    df : a number or "bell_mccaffrey". As in ``fit``, it comes before `use_t`.
    """

    template: Template
    hypothesis: Any
    alpha: float
    alternative: str
    use_t: bool
    independence: bool
    seed: int
    df: float | str | None = None

    def __post_init__(self) -> None:
        check_alpha(self.alpha)
        check_choice("alternative", self.alternative, ALTERNATIVES)
        if self.alternative != "two-sided" and len(self.constraints[0]) > 1:
            raise ValueError(
                f"alternative={self.alternative!r} tests one constraint, and the hypothesis has "
                f"{len(self.constraints[0])}."
            )
        df: Any = self.df
        if isinstance(df, str):
            check_choice("df, unless a number,", df, ("bell_mccaffrey",))
        elif df is not None and not (is_number(df) and df >= 1):
            raise ValueError(
                f"df must be a number of at least 1, or 'bell_mccaffrey', not {show(df)}."
            )

    # The hypothesis

    @cached_property
    def free(self) -> tuple[Equation, ...]:
        """The equations that get standard errors."""
        template = self.template
        if self.independence or template.problem.settings.by_moments:
            return ("mean",)
        return tuple(equation for equation, values in template.params.items() if len(values))

    @cached_property
    def names(self) -> list[str]:
        names = self.template.prepared.specification.names
        return [f"{equation}.{name}" for equation in self.free for name in names[equation]]

    @cached_property
    def params(self) -> FloatArray:
        return np.concatenate([self.template.params[equation] for equation in self.free])

    def by_equation(self, values: Any) -> dict[Equation, Any]:
        """Split an array whose last axis runs over `names`."""
        ends = np.cumsum([len(self.template.params[equation]) for equation in self.free])
        return dict(zip(self.free, np.split(values, ends[:-1], axis=-1), strict=True))

    @cached_property
    def constraints(self) -> tuple[FloatArray, FloatArray]:
        """L and R."""
        return linear_hypothesis(self.hypothesis, self.names, "hypothesis")

    @property
    def difference(self) -> FloatArray:
        """d = L theta - R, in which mere rounding error counts as 0."""
        left, right = self.constraints
        difference = left @ self.params - right
        rounding = 1e-14 * (np.abs(left) @ np.abs(self.params))
        return np.where(np.abs(difference) > rounding, difference, 0.0)

    @property
    def tests_only_mean(self) -> bool:
        return not self.constraints[0][:, len(self.template.params["mean"]) :].any()

    @property
    def n_coefficients(self) -> int:
        """p, the number of the mean's coefficients that are estimated."""
        return len(self.template.state.mean)

    # The covariance of the estimates

    @cached_property
    def simulator(self) -> Simulator:
        """Refuses a variance that the draws would not have."""
        simulator = Simulator(self.template.problem, self.template.state)
        if np.abs(simulator.variance_ratio - 1).max() > 1e-3:
            raise NotApplicableError(
                "The assumed variance cannot be simulated: a binary response has a scale of 1, "
                "and a count has at least the Poisson's or the binomial's variance."
            )
        return simulator

    @cached_property
    def _of_mean(self) -> tuple[FloatArray, Expected]:
        template = self.template
        return template.problem.bases["mean"].matrix, expected_of_mean(template, self.independence)

    @cached_property
    def _of_all(self) -> tuple[FloatArray, Expected]:
        """The map from the engine's coordinates to the user's, and the expectations in them."""
        if self.free == ("mean",):
            return self._of_mean
        template, rng = self.template, np.random.default_rng(self.seed)
        try:
            if not template.is_normal:
                _ = self.simulator  # which refuses what it cannot draw
            expected = expected_of_all(template, self.free, template.is_normal, rng)
            expected.covariance(template.fractions)
        except NotApplicableError as error:
            raise NotApplicableError(
                f"The precision of the scale and the correlation comes by simulation. {error}"
            ) from None
        except Singular:
            raise DataError(
                "At the assumed coefficients, the template does not determine those of the scale "
                "and the correlation."
            ) from None
        bases = [template.problem.bases[equation] for equation in self.free]
        return Basis.joint(bases).matrix, expected

    @cached_property
    def _tested(self) -> tuple[FloatArray, Expected]:
        """L in the engine's coordinates, and the expectations of the equations that it needs."""
        matrix, expected = self._of_mean if self.tests_only_mean else self._of_all
        return self.constraints[0][:, : len(matrix)] @ matrix, expected

    def covariance(self) -> FloatArray:
        """C. It is NaN beyond the mean for a response that cannot be simulated."""
        try:
            matrix, expected = self._of_all
        except NotApplicableError:
            matrix, expected = self._of_mean
        covariance = np.full((len(self.names),) * 2, np.nan)
        inner = expected.covariance(self.template.fractions)
        covariance[: len(matrix), : len(matrix)] = matrix @ inner @ matrix.T
        return covariance

    def _wald(self, fractions: FloatArray) -> tuple[float, int]:
        """Wald's statistic at the assumed coefficients and the covariance C, and its rank."""
        (rows, expected), template = self._tested, self.template
        covariance = expected.covariance(fractions)
        if self.tests_only_mean or not self.difference.any():
            return wald_statistic(rows, self.difference, covariance)
        # As in a fit, AR(1) is tested at a lag that does not depend on the unit of time.
        test = at_reference_lag(
            Estimates(self.names, self.params, self._of_all[0], covariance),
            reference_lag(template.problem, template.state, self.free),
            template.problem.bases["corr"],
            template.state["corr"],
        ).joint(*self.constraints)
        return test.chi2, test.df

    @cached_property
    def noncentrality(self) -> tuple[float, int]:
        """lambda / n, and q, the number of independent constraints."""
        left, difference = self.constraints[0], self.difference
        size, rank = self._wald(self.template.fractions)
        if not rank:
            raise DataError("The hypothesis has no variance to test it with.")
        if rank < len(left) and rank < np.linalg.matrix_rank(np.column_stack([left, difference])):
            raise DataError(
                f"Only {rank} of the hypothesis's {len(left)} constraints can be tested. The "
                "others contradict them, or have no variance."
            )
        return size, rank

    # The test and its power

    @cached_property
    def _analysed(self) -> Problem:
        """The template under the working correlation that the analysis will use."""
        problem = self.template.problem
        if not self.independence:
            return problem
        return Problem(replace(problem.design, correlation=None), problem.bases)

    def df_denom(self, n_clusters: float, fractions: FloatArray | None = None) -> float:
        """The degrees of freedom of t, or of F's denominator. They are infinite for a z test."""
        if isinstance(self.df, str):
            state = self.template.state
            state = replace(state, corr=None) if self.independence else state
            free = self.free[:1] if self.tests_only_mean else self.free
            counts = n_clusters * (self.template.fractions if fractions is None else fractions)
            nu = planned_df(self._analysed, state, free, self._tested[0], counts)
            # Hotelling's T-squared on nu degrees of freedom is a multiple of F(q, nu - q + 1).
            return nu - self.noncentrality[1] + 1
        if self.df is not None:
            return float(self.df)
        return n_clusters - self.n_coefficients if self.use_t else np.inf

    @property
    def direction(self) -> float:
        """For a one-sided test, 1 if the assumed effect is on its side, and -1 if not."""
        return float(np.sign(self.difference[0])) * (1 if self.alternative == "larger" else -1)

    def power(self, n_clusters: float, fractions: FloatArray | None = None) -> float:
        """With the types in the given `fractions`; by default, in the template's."""
        (size, q), alpha = self.noncentrality, self.alpha
        if fractions is not None:
            size = self._wald(fractions)[0]
        size, df = size * n_clusters, self.df_denom(n_clusters, fractions)
        if not size or df < _LEAST_DF:
            return alpha
        if self.alternative != "two-sided":
            mean = self.direction * size**0.5
            if np.isfinite(df):
                return float(stats.nct.sf(stats.t.isf(alpha, df), df, mean))
            return float(special.ndtr(mean + special.ndtri(alpha)))
        if np.isfinite(df):
            return float(stats.ncf.sf(stats.f.isf(alpha, q, df), q, df, size))
        return float(stats.ncx2.sf(stats.chi2.isf(alpha, q), q, size))

    def check_clusters(self, n_clusters: Any) -> None:
        check_positive("n_clusters", n_clusters)
        if self.df is None and self.use_t and n_clusters < self.n_coefficients + 1:
            raise ValueError(
                f"use_t needs more clusters than the {self.n_coefficients} coefficients of the "
                f"mean, and n_clusters is {show(n_clusters)}."
            )
        if self.df_denom(n_clusters) < _LEAST_DF:
            raise ValueError(
                f"With n_clusters={show(n_clusters)}, df='bell_mccaffrey' leaves this test no "
                "degrees of freedom. Plan more clusters."
            )

    # Whole numbers of clusters

    @cached_property
    def allocator(self) -> Allocator:
        return Allocator.of(self.template, self.by_equation(self.constraints[0].any(axis=0)))

    def allocation(self, n_clusters: float) -> IntArray:
        """The clusters of each type."""
        if n_clusters > _MOST_ALLOCATED:
            raise DataError(
                f"{n_clusters:.3g} clusters cannot be allocated: the limit is {_MOST_ALLOCATED:g}."
            )
        return self.allocator.counts(int(np.ceil(n_clusters)))

    def obstacle(self, n_clusters: float) -> str | None:
        """Why a sandwich covariance cannot analyse so few clusters, if it cannot."""
        p = self.n_coefficients
        if n_clusters <= p:
            return f"it needs more clusters than the mean's {p} coefficient{'s' * (p > 1)}"
        if n_clusters > _MOST_ALLOCATED or (counts := self.allocation(n_clusters)).min() > 1:
            return None
        slopes = self._of_mean[1].slopes
        total = np.tensordot(counts, slopes, 1)
        if np.linalg.matrix_rank(total, rtol=1e-10) < p:
            return "some coefficient would have no cluster behind it"
        leverages = np.linalg.eigvals(np.linalg.solve(total, slopes[counts == 1])).real
        if leverages.max(initial=0.0) > 1 - 1e-9:
            return "some coefficient would rest on a single cluster"
        return None

    def allocated_fractions(self, n_clusters: float) -> FloatArray | None:
        """The fractions of `allocation`, if left-over clusters move them from the template's."""
        if not can_allocate(n_clusters) or self.obstacle(n_clusters):
            return None
        fractions = self.allocation(n_clusters) / n_clusters
        if np.allclose(fractions, self.template.fractions, rtol=1e-9, atol=0):
            return None
        try:
            self._tested[1].covariance(fractions)
        except Singular:  # a type that is left out holds a coefficient of the scale or correlation
            return None
        return fractions

    def allocated_power(self, n_clusters: float) -> float:
        """The power of the study that `allocation` describes."""
        return self.power(n_clusters, self.allocated_fractions(n_clusters))

    # Solving for the number of clusters, or for the effect

    @property
    def can_gain_power(self) -> bool:
        is_on_side = self.alternative == "two-sided" or self.direction > 0
        return bool(self.difference.any()) and is_on_side

    def _check_power(self, power: Any) -> None:
        if not (is_number(power) and self.alpha < power < 1):
            raise ValueError(
                f"power must lie between alpha ({self.alpha:g}) and 1, as in 0.8, not "
                f"{show(power)}."
            )

    def clusters_for(self, power: float) -> float:
        """Not rounded, but at least p + 1, without which the sandwich is singular."""
        self._check_power(power)
        if not self.can_gain_power:
            cause = (
                f"are on the other side of it than alternative={self.alternative!r} tests"
                if self.difference.any()
                else "satisfy it"
            )
            raise DataError(
                "No number of clusters gives that power: the hypothesis is the null to be "
                f"rejected, and the assumed coefficients {cause}."
            )
        least = self.n_coefficients + 1.0
        if self.power(least) >= power:
            return least
        most = least + 1 / self.noncentrality[0]
        while self.power(most) < power:
            most *= 2
        return float(optimize.brentq(lambda n: self.power(n) - power, least, most, xtol=1e-300))

    def rounded_up(self, n_clusters: float, power: float) -> int:
        """The first whole set from `n_clusters` on that can be analysed, and has the power."""
        step = self.allocator.step()
        first = step * int(np.ceil(n_clusters / step - 1e-9))
        for total in range(first, first + 100 * step, step):
            if not self.obstacle(total) and self.allocated_power(total) > power - 1e-6:
                return total
        return first  # a type is too rare to wait for, and the plan's caveat says so

    def _line(self) -> tuple[FloatArray, FloatArray]:
        """Where the line through the assumed coefficients meets the null, and its direction.

        That point is the nearest one at which the hypothesis, and any `constraint`, holds.
        """
        left, difference = self.constraints[0], self.difference
        if len(left) > 1 and not difference.any():
            raise DataError(
                "The assumed coefficients satisfy the hypothesis, so they give the effect no "
                "direction. Assume an effect of any size in the direction that matters."
            )
        unit = difference if difference.any() else np.ones(1)
        if self.alternative != "two-sided":
            unit = np.abs(unit) * (1 if self.alternative == "larger" else -1)
        if constraint := self.template.design.constraint:
            padding = (0, 0), (0, left.shape[1] - constraint[0].shape[1])
            left = np.vstack([left, np.pad(constraint[0], padding)])
        inverse = np.linalg.pinv(left)[:, : len(unit)]
        return self.params - inverse @ difference, inverse @ unit

    def with_power(self, n_clusters: float, power: float) -> "Plan":
        """The plan of the smallest effect on `_line` that has the power.

        The covariance moves with the effect, so the power need not rise for ever: that of a log
        odds ratio falls again as a risk nears 0 or 1.
        """
        self._check_power(power)
        null, direction = self._line()

        def moved(length: float) -> Plan:
            template = self.template.at(self.by_equation(null + length * direction))
            return replace(self, template=template, hypothesis=self.constraints)

        known = {0.0: self.alpha - power}

        def surplus(length: float) -> float:
            if length not in known:
                try:
                    known[length] = moved(length).power(n_clusters) - power
                except (DataError, NotApplicableError, Singular):
                    known[length] = -1 - length  # no such model exists, here or further out
            return known[length]

        # Start at one standard error, and double until the power is reached or has passed its peak.
        covariance = self._tested[1].covariance(self.template.fractions)
        size = wald_statistic(self._tested[0], self.constraints[0] @ direction, covariance)[0]
        low, high = 0.0, (n_clusters * size) ** -0.5
        while surplus(low) < surplus(high) < 0:
            low, high = high, 2 * high
        if surplus(high) < 0:
            peak = optimize.minimize_scalar(
                lambda length: -surplus(length), bounds=(0, high), options={"xatol": 1e-4 * high}
            )
            low, high = 0.0, peak.x
        if surplus(high) < 0:
            raise DataError(
                f"No effect gives {n_clusters:,.6g} clusters a power of {power:g}: the most is "
                f"{power + max(known.values()):.3f}. Plan more clusters."
            )
        is_simulated = not (self.tests_only_mean or self.template.is_normal)
        tolerance = high * (1e-3 if is_simulated else 1e-11)
        return moved(optimize.brentq(surplus, low, high, xtol=tolerance))
