"""The candidates of a search: fits of models that are nested in a full one.

A candidate is a *subspace* of the full model's coefficients: for each equation that loses
something, orthonormal columns in the engine's coordinates. So it needs no design of its own. It
loadings the full model's rows and pairs, and its solver starts from the full fit.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Generic, TypeVar

import numpy as np
import pandas as pd
from scipy.linalg import qr
from statsmodels.tools.sm_exceptions import ConvergenceWarning

from gee3._design.conflicts import CORR_QIC
from gee3._engine.algebra.basis import Basis
from gee3._engine.algebra.linalg import OutOfRange, Singular, invert
from gee3._engine.equations.quasi import Information, information, saturated_pairs
from gee3._engine.equations.state import State
from gee3._engine.equations.sums import Sums, add_contributions
from gee3._engine.problem import Problem
from gee3._engine.solve.fit import Fit, totals
from gee3._engine.solve.fitting import solve
from gee3._errors import Caveat, DataError, FitError
from gee3._fitted.fitted import Fitted
from gee3._selection.criteria import Evidence
from gee3._selection.information import (
    Parts,
    can_visit_pairs,
    fitted_scale,
    lic_difference,
    lic_parts,
    over_all_pairs,
    parts_of,
)
from gee3._types import Equation, FloatArray

_Best = TypeVar("_Best")
Subspace = dict[Equation, FloatArray]
# What a candidate may raise without ending a search.
FAILURES = (FitError, DataError)


def lift(state: State, subspace: Subspace) -> State:
    """A nested model's state, in the full model's coordinates."""
    for equation, directions in subspace.items():
        state = state.moved(equation, directions @ state[equation])
    return state


def nested_problem(problem: Problem, subspace: Subspace) -> Problem:
    """The problem of a nested model, with the subspace's columns as the engine's coordinates."""
    smaller, design = problem.restricted(subspace), problem.design
    if design.statsmodels_structure is None or not subspace.get("mean", np.empty(0)).size:
        return smaller
    # A statsmodels structure may count the coefficients, so it gets a design of just those kept.
    basis = smaller.bases["mean"]
    loadings = basis.matrix / np.linalg.norm(problem.bases["mean"].matrix, axis=1)[:, None]
    kept = np.sort(qr(loadings.T, mode="r", pivoting=True)[1][: basis.size])
    own = Basis(basis.matrix[kept], np.linalg.inv(basis.matrix[kept]), np.zeros(basis.size))
    mean = design.mean.take(slice(None), basis.restrict(own.inverse))
    return Problem(replace(design, mean=mean), smaller.bases | {"mean": own})


@dataclass(frozen=True)
class Candidate:
    """A converged fit of a nested model, of which only the equations `solved` were refitted.

    Its model keeps the full one's names and rows. Only its sums are restricted to the subspace.
    """

    fitted: Fitted
    subspace: Subspace
    solved: tuple[Equation, ...]

    @property
    def fit(self) -> Fit:
        return self.fitted.fit

    @property
    def caveat(self) -> str:
        count = self.fit.repairs.indefinite
        return (
            f"An indefinite correlation matrix was repaired in {count} clusters." if count else ""
        )


def span_of(fit: Fit, equations: tuple[Equation, ...]) -> slice:
    """Where neighbouring equations lie in a fit's joint coefficients; empty ones lie nowhere."""
    places = [fit.slices[equation] for equation in equations if equation in fit.slices]
    return slice(places[0].start, places[-1].stop) if places else slice(0, 0)


class Parent:
    """A full fit, which fits and judges the models nested in it."""

    def __init__(self, full: Fitted, cov_type: str = "yf") -> None:
        self.full, self.cov_type = full, cov_type
        self.problem, self.fit = full.problem, full.fit
        self._at_full: dict[Equation, Information] = {}
        if not self.fit.converged:
            Caveat(
                f"The full fit did not converge ({self.fit.trouble}), so comparisons with it "
                "are not reliable.",
                ConvergenceWarning,
            ).warn()

    def _solve(self, problem: Problem, start: State, alone: Equation | None) -> Fit:
        """From the full fit's projection `start`; and from the usual start if that fails."""
        options = self.fit.options
        if alone:
            if not problem.bases[alone].size:
                return replace(self.fit, state=start, bases=problem.bases, trouble=None)
            return solve(problem, options, start, (alone,))
        try:
            fit = solve(problem, options, start)
            if fit.converged:
                return fit
        except FitError:
            pass
        return solve(problem, options)

    def candidate(self, subspace: Subspace, alone: Equation | None = None) -> Candidate:
        """Fit a nested model: wholly, or one equation `alone` with the others held at the full fit.

        Raises a FitError if that fails.
        """
        solved = (alone,) if alone else self.fit.free
        if not subspace:
            return Candidate(self.full, subspace, solved)
        problem = nested_problem(self.problem, subspace)
        start = lift(self.fit.state, {name: columns.T for name, columns in subspace.items()})
        fit = self._solve(problem, start, alone)
        if not fit.converged:
            raise FitError(f"It did not converge: {fit.trouble}.")
        if alone and alone != "mean":
            # An equation's sandwich involves the equations before it. Under the Gaussian
            # equations, the scale's involves the correlation's too.
            together = problem.shape.estimator.steps_together
            involved = self.fit.free[: None if together else self.fit.free.index(alone) + 1]
            free = tuple(name for name in involved if name != alone or problem.bases[alone].size)
            try:
                sums = totals(problem, fit.state, free)
                bread = invert(sums.slope)
            except (OutOfRange, Singular):
                raise FitError("Its joint slope matrix is singular.") from None
            fit = replace(fit, free=free, slope=sums.slope, bread=bread, meat=sums.meat)
        model = replace(self.full.model, held=problem)
        return Candidate(Fitted(model, fit, self.full.request), subspace, solved)

    def lic_parts(self, candidate: Candidate) -> Parts:
        """Of joint LIC, or of marginal LIC if one equation was refitted alone."""
        fit, solved = candidate.fit, candidate.solved
        difference = lic_difference(self.full, lift(fit.state, candidate.subspace), solved)
        outer, inner = span_of(self.fit, solved), span_of(fit, solved)
        cov = candidate.fitted.plain_cov(self.cov_type)
        return lic_parts(
            difference, self.fit.slope[outer, outer], fit.slope[inner, inner], cov[inner, inner]
        )

    @cached_property
    def full_cov(self) -> FloatArray:
        return self.full.plain_cov(self.cov_type)

    @cached_property
    def _scale(self) -> float | FloatArray:
        return fitted_scale(self.full)

    @cached_property
    def _over_all_pairs(self) -> list[Sums]:
        self.full.model.require(CORR_QIC)
        return list(over_all_pairs(self.problem))

    @cached_property
    def _saturated_pairs(self) -> float:
        """It is the same for all candidates of the correlation, so a costly one is left out."""
        if not can_visit_pairs(self.problem.design):
            return 0.0
        return sum(sums.total(saturated_pairs, self.fit.state) for sums in self._over_all_pairs)

    def information(self, equation: Equation, state: State) -> Information:
        """At a state of the full model, and for the mean under the full fit's scale."""
        if equation == "corr":
            quasi, matrix = add_contributions(
                sums.total(information, state, "corr", False) for sums in self._over_all_pairs
            )
            return Information(quasi - self._saturated_pairs, matrix)
        if equation not in self._at_full:
            self._at_full[equation] = self.problem.total(
                information, self.fit.state, equation, True, self._scale
            )
        # The saturated term is the same for every candidate, so an infinite one is left out.
        saturated = bool(np.isfinite(self._at_full[equation].quasi_likelihood))
        if saturated and state is self.fit.state:
            return self._at_full[equation]
        return self.problem.total(information, state, equation, saturated, self._scale)

    def qic_parts(self, candidate: Candidate, equation: Equation) -> Parts:
        """The parts of one equation's QIC."""
        fit = candidate.fit
        quasi, matrix = self.information(equation, lift(fit.state, candidate.subspace))
        if equation not in fit.free:
            return Parts(-2 * quasi, 0.0, 0)
        if (directions := candidate.subspace.get(equation)) is not None:
            matrix = directions.T @ matrix @ directions
        cov = candidate.fitted.plain_cov(self.cov_type)
        return parts_of(fit, equation, Information(quasi, matrix), cov)

    def evidence(self, candidate: Candidate, equation: Equation, weight: float) -> Evidence:
        """For criteria by name. QIC is that of `equation`, and LIC has the penalty `weight`."""
        return Evidence(
            candidate.fitted,
            lambda: self.qic_parts(candidate, equation),
            lambda: self.lic_parts(candidate).penalised(weight),
        )


@dataclass(frozen=True, repr=False, eq=False)
class Outcome(Generic[_Best]):
    """What a search finds. ``gee3.Selection`` describes the fields."""

    best: _Best
    terms: dict[str, list[str]]
    table: pd.DataFrame
    criterion: str
    search: str
    method: str
    equations: tuple[str, ...] = ()


def ranked(rows: list[dict[str, Any]]) -> pd.DataFrame:
    """Candidates by `value`, failures last; the index holds their places in `rows`."""
    table = pd.DataFrame(rows).sort_values("value", kind="stable")
    if table["value"].isna().all():
        raise FitError(f"None of the {len(rows)} candidates could be judged. {rows[0]['note']}")
    return table
