"""A plan's power by brute force: simulate the study many times, and analyse each."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from gee3._engine.problem import Problem, require_pairs
from gee3._errors import Caveat, DataError, FitError, check_count
from gee3._fitted.fitted import Fitted
from gee3._fitted.model import Model
from gee3._inference.estimates import Estimates
from gee3._planning.plan import Plan
from gee3._planning.simulation import Simulator, generator_of
from gee3._planning.template import MOST_ROWS, copies
from gee3._progress import progress
from gee3._stack import ignoring_warnings
from gee3._types import FloatArray

# A simulation beyond these limits would run for many hours.
_MOST_ROWS_IN_ALL = 50_000_000_000
_MOST_STUDIES = 10_000_000


def percent(power: float) -> str:
    """A power in words. It is never rounded to 100%, which no study has."""
    return "over 99.9%" if power > 0.9995 else f"{100 * power:.1f}%"


@dataclass(frozen=True, repr=False)
class Confirmation:
    """The outcome of simulating a planned study.

    Attributes
    ----------
    power, power_se : float
        The fraction of studies that rejected the hypothesis, and its Monte Carlo standard error.
    size, size_se : float
        The fraction in which the same test rejected the true value. It should be near `alpha`.
    analytic_power : float
        The formula's, for these clusters.
    alpha : float
    n_clusters, n_sim : int
    n_failed : int
        Studies whose fit failed or did not converge. They count as rejecting nothing.
    cov_type : str
    """

    power: float
    size: float
    analytic_power: float
    alpha: float
    n_clusters: int
    n_sim: int
    n_failed: int
    cov_type: str

    @property
    def power_se(self) -> float:
        """The Monte Carlo error of `power`."""
        return float(np.sqrt(self.power * (1 - self.power) / self.n_sim))

    @property
    def size_se(self) -> float:
        """The Monte Carlo error of `size`."""
        return float(np.sqrt(self.size * (1 - self.size) / self.n_sim))

    def __repr__(self) -> str:
        failed = f" {self.n_failed:,} could not be fitted, and count as not rejecting."
        return (
            f"In {self.n_sim:,} simulated studies of {self.n_clusters:,} clusters, analysed with "
            f"cov_type={self.cov_type!r}, the power was {self.power:.1%} (Monte Carlo error "
            f"{self.power_se:.1%}), against {percent(self.analytic_power)} by formula. The test "
            f"rejected the true value in {self.size:.1%} ({self.size_se:.1%}), for a nominal "
            f"{100 * self.alpha:g}%.{failed * bool(self.n_failed)}"
        )


def _rejects(plan: Plan, estimates: Estimates, nulls: list[FloatArray]) -> list[bool]:
    """For each of `nulls`, whether the plan's test rejects it as the hypothesis' right side."""
    left = np.zeros((len(plan.constraints[0]), len(estimates.names)))
    for name, column in zip(plan.names, plan.constraints[0].T, strict=True):
        if column.any():
            if name not in estimates.names:
                raise DataError(
                    f"The hypothesis is about {name}, which this fit does not estimate."
                )
            left[:, estimates.names.index(name)] = column
    if len(left) > 1:
        return [estimates.joint(left, null).pvalue < plan.alpha for null in nulls]
    tests = [estimates.each(left, null) for null in nulls]
    if plan.alternative == "two-sided":
        return [test.pvalue[0] < plan.alpha for test in tests]
    side = 1 if plan.alternative == "larger" else -1
    halves = [(test.pvalue[0] / 2, side * test.statistic[0] > 0) for test in tests]
    return [(half if is_on_side else 1 - half) < plan.alpha for half, is_on_side in halves]


def _study(plan: Plan, n_clusters: int, n_sim: int) -> Problem:
    """The template's clusters, each as often as the plan allocates it."""
    template, counts = plan.template, plan.allocation(n_clusters)
    n_rows = counts.astype(float) @ template.design.layout.clusters.sizes
    if n_rows > MOST_ROWS:
        raise DataError(
            f"A study of {n_clusters:,} clusters has {n_rows:,.0f} rows, and the limit for a "
            f"simulated study is {MOST_ROWS:,}."
        )
    if n_sim > (most := min(int(_MOST_ROWS_IN_ALL // n_rows), _MOST_STUDIES)):
        raise DataError(
            f"n_sim={n_sim:,} is beyond the limit of {most:,} studies of {n_rows:,.0f} rows."
        )
    design = copies(template.design, np.arange(len(counts)).repeat(counts))
    try:
        require_pairs(Problem(design))
    except DataError as error:
        raise DataError(f"{n_clusters} clusters are too few for this template. {error}") from None
    return Problem(design, template.problem.bases)


def confirm(
    plan: Plan, n_clusters: int, n_sim: int, rng: Any, analyse: Callable[[Model], Fitted]
) -> Confirmation:
    """Draw `n_sim` studies, and count the rejections of the null and of the truth.

    The design is made of copies of the template's rows. So whatever a formula learned from the
    template, such as a spline's knots, stays as the plan had it.
    """
    check_count("n_sim", n_sim)
    check_count("n_clusters", n_clusters, 2)
    plan.check_clusters(n_clusters)
    _ = plan.simulator  # which refuses what it cannot draw
    template, study = plan.template, _study(plan, n_clusters, n_sim)
    simulator = Simulator(study, template.state)
    design = replace(study.design, correlation=None) if plan.independence else study.design
    specification = template.prepared.specification
    counts = specification.counts._replace(rows=len(design.endog), clusters=n_clusters)
    model = Model.of(
        replace(
            template.prepared, design=design, specification=replace(specification, counts=counts)
        )
    )
    nulls = [plan.constraints[1], plan.constraints[0] @ plan.params]
    draws = (y for part in simulator.draws(n_sim, generator_of(rng)) for y in part)
    rejections, failures, cov_type = np.zeros(2), [], ""
    for endog in progress(draws, "Simulated studies", n_sim):
        try:
            with ignoring_warnings():
                fitted = analyse(model.with_endog(endog))
                if not fitted.fit.converged:
                    raise FitError(f"It did not converge: {fitted.fit.trouble}.")
                rejections += _rejects(plan, fitted.estimates(), nulls)
            cov_type = fitted.request.cov_type
        except FitError as error:
            failures.append(str(error))
    if len(failures) == n_sim:
        raise FitError(f"No simulated study could be fitted. The first: {failures[0]}")
    if len(failures) > 0.01 * n_sim:
        Caveat(
            f"{len(failures):,} of {n_sim:,} simulated studies could not be fitted, and count as "
            f"not rejecting. The first: {failures[0]}"
        ).warn()
    power, size = (rejections / n_sim).tolist()
    analytic = plan.allocated_power(n_clusters)
    return Confirmation(
        power, size, analytic, plan.alpha, n_clusters, n_sim, len(failures), cov_type
    )
