"""Wald and generalised score tests of a smaller model inside a larger."""

from itertools import pairwise

import numpy as np
import pandas as pd

from gee3._engine.algebra.linalg import OutOfRange, Singular, invert
from gee3._engine.problem import Problem
from gee3._engine.solve.fit import Fit, free_equations, totals
from gee3._errors import DataError, FitError, Note, check_choice, show
from gee3._fitted.fitted import Fitted
from gee3._fitted.model import Model
from gee3._inference.estimates import Estimates, JointTest
from gee3._selection.candidates import FAILURES, Candidate, Parent, Subspace, lift
from gee3._selection.information import vanishing_rows
from gee3._selection.nesting import Embedding, embed
from gee3._selection.space import Space
from gee3._types import Equation

TESTS = ("wald", "score")


def _full_rank(test: JointTest, count: int, n_clusters: int) -> JointTest:
    if test.df < count:
        raise FitError(
            f"The covariance of the {count} tested coefficients has rank {test.df}, so there is "
            f"no test. The {n_clusters} clusters say too little about them: test fewer at once."
        )
    return test


def _wald(larger: Fitted, inner: Embedding) -> JointTest:
    fit = larger.fit
    rows = vanishing_rows(fit.state, fit.free, inner.directions)
    gap = rows @ (fit.state.vector(fit.free) - inner.state.vector(fit.free))
    return _full_rank(larger.estimates().joint_inner(rows, gap), len(rows), fit.n_clusters)


def _score(problem: Problem, free: tuple[Equation, ...], inner: Embedding) -> JointTest:
    try:
        sums = totals(problem, inner.state, free)
        bread = invert(sums.slope)
    except (OutOfRange, Singular):
        raise FitError(
            "The larger model's slope is singular at the smaller fit, so there is no score test. "
            "Use test='wald'."
        ) from None
    contrasts = vanishing_rows(inner.state, free, inner.directions)
    step = Estimates([], bread @ sums.score, np.eye(len(bread)), bread @ sums.meat @ bread.T)
    return _full_rank(step.joint(contrasts), len(contrasts), problem.n_clusters)


def _tested(smaller: Fitted, larger: Model, larger_fit: Fit | None = None) -> Embedding:
    """The embedding of a smaller fit that leaves something to test."""
    inner = embed(smaller, larger, larger_fit)
    free = free_equations(larger.problem, (larger_fit or smaller.fit).options)
    reduced = [name for name, columns in inner.directions.items() if len(columns) > len(columns.T)]
    if not reduced:
        raise DataError("The two fits are the same model, so there is nothing to test.")
    if not set(reduced) <= set(free):
        raise DataError(
            "The fits differ in their correlation, and estimates by moments have no covariance "
            "to test that with. Give both the same structure, or use estimator='equations'."
        )
    if not smaller.fit.converged or (larger_fit and not larger_fit.converged):
        raise FitError("A fit that did not converge cannot be tested. Raise maxiter, and refit.")
    return inner


def score_test(larger: Model, smaller: Fitted) -> JointTest:
    """The generalised score test."""
    smaller.require("a score test")
    free = free_equations(larger.problem, smaller.fit.options)
    return _score(larger.problem, free, _tested(smaller, larger))


def _warn_of_plain_score(fitted: Fitted) -> None:
    if fitted.request.cov_type == "small_sample" or fitted.request.df:
        asked = "df" if fitted.request.df else "cov_type='small_sample'"
        Note(
            f"The score test uses the plain sandwich and chi-squared, so it does not follow {asked}"
            ". test='wald' does."
        ).warn()


def anova(smaller: Fitted, larger: Fitted, test: str) -> pd.Series:
    check_choice("test", test, TESTS)
    if test == "score":
        smaller.require("a score test")
        larger.require("a score test")
        _warn_of_plain_score(larger)
    fit = larger.fit
    inner = _tested(smaller, larger.model, fit)
    outcome = _wald(larger, inner) if test == "wald" else _score(larger.problem, fit.free, inner)
    return pd.Series(outcome.row(), dtype=float, name=test)


class NestedTests:
    """Tests between models nested in one full fit. Only the models that a test needs are fitted."""

    def __init__(self, parent: Parent, test: str) -> None:
        check_choice("test", test, TESTS)
        if test == "score":
            parent.full.require("a score test")
            _warn_of_plain_score(parent.full)
        self.parent, self.test = parent, test
        self._last: tuple[Subspace, Candidate] | None = None

    def _candidate(self, subspace: Subspace) -> Candidate:
        # In one step of a search, every test has the current model on one side.
        last = self._last
        if (
            last is None
            or last[0].keys() != subspace.keys()
            or not all(np.array_equal(last[0][name], subspace[name]) for name in subspace)
        ):
            last = self._last = subspace, self.parent.candidate(subspace)
        return last[1]

    def between(self, smaller: Subspace, larger: Subspace) -> JointTest:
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
            return _wald(outer.fitted, inner)
        state = lift(self._candidate(smaller).fit.state, relative)
        problem = self.parent.problem.restricted(larger)
        free = free_equations(problem, self.parent.fit.options)
        return _score(problem, free, Embedding(state, relative))


def term_tests(fitted: Fitted, test: str, kind: str, equation: Equation) -> pd.DataFrame:
    """One test for each term of an equation."""
    check_choice("kind", kind, ("sequential", "marginal"))
    space, tests = Space(fitted, [equation]), NestedTests(Parent(fitted), test)
    units = space.optional
    if kind == "sequential":
        steps = [space.everything - set(units[count:]) for count in range(len(units) + 1)]
        pairs = list(pairwise(map(space.subspace, steps)))
    else:
        columns = range(fitted.fit.bases[equation].size)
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
