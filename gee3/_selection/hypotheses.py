"""Wald and generalised score tests of a smaller model inside a larger."""

from itertools import pairwise
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import special

from gee3._engine.algebra.linalg import block_diagonal, invert
from gee3._engine.algebra.signals import OutOfRange, Singular
from gee3._engine.equations.problem import Problem
from gee3._engine.equations.state import State
from gee3._engine.solve.covariance import residual_clusters
from gee3._engine.solve.fit import Fit, free_equations, totals
from gee3._errors import DataError, FitError, check_choice, show
from gee3._inference.wald import wald_statistic
from gee3._selection.candidates import FAILURES, Candidate, Family, Subspace, lift
from gee3._selection.nesting import Embedding, embed
from gee3._selection.rows import model_of, require_fit
from gee3._selection.space import Space
from gee3._types import Equation, FloatArray

if TYPE_CHECKING:
    from gee3._statsmodels.model import GEE3
    from gee3._statsmodels.results import GEE3Results

TESTS = ("wald", "score")


class Outcome(NamedTuple):
    """A chi-squared statistic, which is referred to F when `df_denom` is finite."""

    chi2: float
    df: int
    df_denom: float = np.inf

    @property
    def pvalue(self) -> float:
        if np.isinf(self.df_denom):
            return float(special.chdtrc(self.df, self.chi2))
        return float(special.fdtrc(self.df, self.df_denom, self.chi2 / self.df))

    @property
    def normal_score(self) -> float:
        """Wilson and Hilferty's, which still ranks tests whose p-values underflow."""
        variance = 2 / (9 * self.df)
        return float((np.cbrt(self.chi2 / self.df) - 1 + variance) / np.sqrt(variance))

    def row(self) -> dict[str, Any]:
        row = {"statistic": self.chi2, "df": self.df, "pvalue": self.pvalue}
        if np.isfinite(self.df_denom):
            row |= {"statistic": self.chi2 / self.df, "df_denom": int(self.df_denom)}
        return row


def _contrasts(state: State, free: tuple[Equation, ...], subspace: Subspace) -> FloatArray:
    """Rows that vanish on the subspace, in the joint coefficients of the larger model."""
    blocks = []
    for equation in free:
        directions = subspace.get(equation, np.eye(len(state[equation])))
        blocks.append(np.linalg.qr(directions, "complete")[0][:, directions.shape[1] :].T)
    return block_diagonal(blocks)


def _chi2(contrasts: FloatArray, estimate: FloatArray, cov: FloatArray, n_clusters: int) -> float:
    chi2, rank = wald_statistic(contrasts, contrasts @ estimate, cov)
    if rank < len(contrasts):
        raise FitError(
            f"The covariance of the {len(contrasts)} tested coefficients has rank {rank}, so there "
            f"is no test. The {n_clusters} clusters say too little about them: test fewer at once."
        )
    return chi2


def _wald(fit: Fit, cov: FloatArray, inner: Embedding, use_t: bool) -> Outcome:
    contrasts = _contrasts(fit.state, fit.free, inner.directions)
    gap = fit.state.vector(fit.free) - inner.state.vector(fit.free)
    df_denom = residual_clusters(fit, "use_t") if use_t else np.inf
    return Outcome(_chi2(contrasts, gap, cov, fit.n_clusters), len(contrasts), df_denom)


def _score(problem: Problem, free: tuple[Equation, ...], inner: Embedding) -> Outcome:
    try:
        sums = totals(problem, inner.state, free)
        bread = invert(sums.slope)
    except (OutOfRange, Singular):
        raise FitError(
            "The larger model's slope is singular at the smaller fit, so there is no score test. "
            "Use test='wald'."
        ) from None
    contrasts = _contrasts(inner.state, free, inner.directions)
    cov = bread @ sums.meat @ bread.T
    return Outcome(_chi2(contrasts, bread @ sums.score, cov, problem.n_clusters), len(contrasts))


def _tested(smaller: "GEE3Results", larger: "GEE3", larger_fit: Fit | None = None) -> Embedding:
    """The embedding of a smaller fit that leaves something to test."""
    inner = embed(smaller, larger, larger_fit)
    free = free_equations(larger._problem, (larger_fit or smaller._fit).options)
    reduced = [name for name, columns in inner.directions.items() if len(columns) > len(columns.T)]
    if not reduced:
        raise DataError("The two fits are the same model, so there is nothing to test.")
    if not set(reduced) <= set(free):
        raise DataError(
            "The fits differ in their correlation, and estimates by moments have no covariance "
            "to test that with. Give both the same structure, or use estimator='equations'."
        )
    if not smaller._fit.converged or (larger_fit and not larger_fit.converged):
        raise FitError("A fit that did not converge cannot be tested. Raise maxiter, and refit.")
    return inner


def score_test(larger_model: "GEE3", smaller_results: "GEE3Results") -> tuple[float, int, float]:
    """The generalised score test's statistic, degrees of freedom and p-value."""
    require_fit(smaller_results, "The smaller model")
    problem = larger_model._problem
    free = free_equations(problem, smaller_results._fit.options)
    outcome = _score(problem, free, _tested(smaller_results, larger_model))
    return outcome.chi2, outcome.df, outcome.pvalue


def anova(smaller: "GEE3Results", larger: "GEE3Results", test: str = "wald") -> pd.Series:
    """Test a fit against a larger one that contains it.

    The two may differ in any of the mean, the scale and the correlation at once. Nesting is
    judged by fitted values, so ``cov_struct="exchangeable"`` is nested in ``"toeplitz"``, and a
    linear trend in a factor.

    Parameters
    ----------
    smaller, larger : GEE3Results
        Fits of the same rows.
    test : {"wald", "score"}
        The Wald test uses the larger fit's ``cov_type``, and is an F test under its ``use_t``.
        The generalised score test uses the plain sandwich at the smaller fit.

    Returns
    -------
    pandas.Series
        ``statistic``, ``df`` and ``pvalue``; for an F test also ``df_denom``.

    Raises
    ------
    DataError
        If the fits are not nested, or differ in their rows, responses, clusters or weights.
    """
    check_choice("test", test, TESTS)
    require_fit(smaller, "smaller")
    require_fit(larger, "larger")
    fit = larger._fit
    inner = _tested(smaller, model_of(larger), fit)
    if test == "wald":
        outcome = _wald(fit, larger._engine_cov, inner, larger.use_t)
    else:
        outcome = _score(larger._problem, fit.free, inner)
    return pd.Series(outcome.row(), dtype=float, name=test)


class NestedTests:
    """Tests between models nested in one full fit. Only the models that a test needs are fitted."""

    def __init__(self, family: Family, test: str) -> None:
        check_choice("test", test, TESTS)
        self.family, self.test = family, test
        self._last: tuple[Subspace, Candidate] | None = None

    def _candidate(self, subspace: Subspace) -> Candidate:
        # In one step of a search, every test has the current model on one side.
        last = self._last
        if (
            last is None
            or last[0].keys() != subspace.keys()
            or not all(np.array_equal(last[0][name], subspace[name]) for name in subspace)
        ):
            last = self._last = subspace, self.family.candidate(subspace)
        return last[1]

    def _covariance(self, candidate: Candidate) -> FloatArray:
        full = self.family.full
        if not candidate.subspace:
            return full._engine_cov
        estimate = full._estimators[full.cov_type].estimate
        return estimate(candidate.source, **full._cov_keywords) * full._scaling_factor

    def between(self, smaller: Subspace, larger: Subspace) -> Outcome:
        """Test the first model against the second, which contains it."""
        relative = {
            equation: larger[equation].T @ directions if equation in larger else directions
            for equation, directions in smaller.items()
        }
        if self.test == "wald":
            outer = self._candidate(larger)
            state, free = outer.fit.state, outer.fit.free
            origin = state.with_vector(free, np.zeros(len(outer.fit.slope)))
            inner = Embedding(origin, relative)
            return _wald(outer.fit, self._covariance(outer), inner, self.family.full.use_t)
        state = lift(self._candidate(smaller).fit.state, relative)
        problem = self.family.problem.restricted(larger)
        free = free_equations(problem, self.family.fit.options)
        return _score(problem, free, Embedding(state, relative))


def term_tests(results: "GEE3Results", test: str, kind: str, equation: Equation) -> pd.DataFrame:
    """One test for each term of an equation."""
    check_choice("kind", kind, ("sequential", "marginal"))
    space, tests = Space(results, [equation]), NestedTests(Family(results), test)
    units = space.optional
    if kind == "sequential":
        steps = [space.everything - set(units[count:]) for count in range(len(units) + 1)]
        pairs = list(pairwise(map(space.subspace, steps)))
    else:
        columns = range(results._fit.bases[equation].size)
        rests = ([k for k in columns if k not in space.columns[unit]] for unit in units)
        pairs = [({equation: space.column_directions(equation, rest)}, {}) for rest in rests]
    rows = []
    for unit, (smaller, larger) in zip(units, pairs, strict=True):
        try:
            rows.append(tests.between(smaller, larger).row())
        except FAILURES as error:
            raise FitError(f"The test of {show(unit.name)} failed. {error}") from None
    index = pd.Index([unit.name for unit in units], name="term")
    return pd.DataFrame(rows, index, None if rows else ["statistic", "df", "pvalue"])
