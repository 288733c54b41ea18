"""Wald and generalised score tests of a smaller model inside a larger, and tests of terms.

In both tests the smaller model is the hypothesis ``C theta = c`` on the larger one's coefficients.
"""

from itertools import pairwise

import numpy as np
import pandas as pd
from scipy.linalg import null_space

from gee3._design.specification import Specification
from gee3._engine.algebra.linalg import OutOfRange, Singular, invert
from gee3._engine.problem import Problem
from gee3._engine.solve.fit import Fit, free_equations, totals
from gee3._errors import Caveat, DataError, FitError, NotApplicableError, check_choice, show
from gee3._fitted.fitted import Fitted
from gee3._fitted.model import Model
from gee3._fitted.wording import caveats_of
from gee3._formula.coding import Coding
from gee3._inference.estimates import Estimates, JointTest
from gee3._selection.candidates import FAILURES, Candidate, Parent, Subspace, lift
from gee3._selection.information import require_equation, vanishing_rows
from gee3._selection.nesting import Embedding, embed
from gee3._selection.space import Space, terms_in_order
from gee3._types import Equation, FloatArray

TESTS = ("wald", "score")
_KINDS = {
    "sequential": "Sequential (Type I) {}: each term is tested after the terms before it.",
    "marginal": "Marginal {}: each term is tested given all the others, as the formula codes them.",
    "type3": "Type III {}: each term is tested given all the others, under sum-to-zero coding.",
}


def _full_rank(test: JointTest, count: int, n_clusters: int) -> JointTest:
    if test.df < count:
        raise FitError(
            f"The covariance of the {count} tested coefficients has rank {test.df}, so there is "
            f"no test. The {n_clusters} clusters say too little about them: test fewer at once."
        )
    return test


def _wald(larger: Fitted, inner: Embedding) -> JointTest:
    """``d' inv(C V C') d``, with ``d = C theta - c`` and V the larger fit's covariance."""
    fit = larger.fit
    rows = vanishing_rows(fit.state, fit.free, inner.directions)
    difference = rows @ (fit.state.vector(fit.free) - inner.state.vector(fit.free))
    return _full_rank(larger.estimates().joint_inner(rows, difference), len(rows), fit.n_clusters)


def _score(problem: Problem, free: tuple[Equation, ...], inner: Embedding) -> JointTest:
    """Wald's statistic for one scoring step from the smaller fit, under the sandwich there.

    The step is ``inv(A) U``, where U is the larger model's estimating function and A its slope
    matrix. This is the generalised score statistic.
    """
    try:
        sums = totals(problem, inner.state, free)
        bread = invert(sums.slope)
    except (OutOfRange, Singular):
        raise FitError(
            "The larger model's slope matrix is singular at the smaller fit, so there is no score "
            "test. Use test='wald'."
        ) from None
    contrasts = vanishing_rows(inner.state, free, inner.directions)
    step = Estimates([], bread @ sums.score, np.eye(len(bread)), bread @ sums.meat @ bread.T)
    return _full_rank(step.joint(contrasts), len(contrasts), problem.n_clusters)


def _tested(smaller: Fitted, larger: Model, larger_fit: Fit | None = None) -> Embedding:
    """The smaller fit in the larger model's coordinates. It refuses fits that have no test."""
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
        raise FitError("A fit that did not converge cannot be tested. Its warning gives the cause.")
    return inner


def score_test(larger: Model, smaller: Fitted) -> JointTest:
    """The generalised score test."""
    smaller.require("score_test")
    free = free_equations(larger.problem, smaller.fit.options)
    return _score(larger.problem, free, _tested(smaller, larger))


def _warn_of_plain_score(fitted: Fitted) -> None:
    if fitted.request.cov_type == "small_sample" or fitted.request.df:
        asked = "df" if fitted.request.df else "cov_type='small_sample'"
        Caveat(
            f"The score test uses the plain sandwich and chi-squared, so it does not follow {asked}"
            ". test='wald' does."
        ).warn()


def anova(smaller: Fitted, larger: Fitted, test: str) -> pd.Series:
    check_choice("test", test, TESTS)
    if test == "score":
        smaller.require("score_test")
        larger.require("score_test")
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
            parent.full.require("score_test")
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


def _factor_values(coding: Coding, code: str, centred: bool) -> FloatArray:
    """(points, columns): the value that one factor gives to each column of the design.

    The points are a categorical factor's levels. For a numeric one they are coordinates: the first
    stands for the constant 1, and each other for one of its columns.
    """
    factor = coding.factors[code]
    unit = np.eye(1 + factor.width)
    absent = unit[0] if factor.levels is None else np.ones(len(factor.levels))
    values = np.tile(absent, (len(coding.names), 1))
    for column, recipe in enumerate(coding.recipes()):
        for _, matrix, k in (pick for pick in recipe if pick[0] == code):
            values[column] = unit[1 + k] if matrix is None else matrix[:, k]
            if centred and matrix is not None and matrix.shape[1] < len(matrix):
                values[column] -= values[column].mean()
    return values.T / np.linalg.norm(absent)


def _to_sum_coding(coding: Coding) -> FloatArray:
    """The matrix that turns the coefficients into those of contrasts that sum to zero.

    Centring a factor's contrast matrix gives such contrasts. Over a balanced grid of all levels,
    let X be the design and S the centred one. If ``S b = X beta``, then ``b = inv(S'S) S'X beta``.
    A column is a product over factors, so these cross-products are products over factors too, and
    the grid is never built.
    """
    size = len(coding.names)
    ss, sx, xx = np.ones((3, size, size))
    for code in coding.factors:
        x, s = (_factor_values(coding, code, centred) for centred in (False, True))
        ss, sx, xx = ss * (s.T @ s), sx * (s.T @ x), xx * (x.T @ x)
    # At unit length, the size of a factor's contrasts decides nothing.
    lengths, own = np.sqrt(ss.diagonal())[:, None], np.sqrt(xx.diagonal())
    ss, sx = ss / lengths / lengths.T, sx / lengths / own
    matrix = np.linalg.lstsq(ss, sx)[0]
    if not np.allclose((sx * matrix).sum(axis=0), 1.0, rtol=1e-8):  # S does not span X
        raise NotApplicableError(
            "Some columns of this model's terms were left out, so sum-to-zero coding would be "
            "another model, and there are no Type III tests. Use kind='marginal'."
        )
    return np.where(np.abs(matrix) > 1e-10, matrix, 0.0) * own / lengths


def _type3_coefficients(specification: Specification, equation: Equation) -> FloatArray:
    """As `_to_sum_coding`, for any equation. A named correlation structure has no factors."""
    coding, identity = (
        specification.codings.get(equation),
        np.eye(len(specification.names[equation])),
    )
    if f"exog_{equation}" in specification.given or (coding is None and equation == "mean"):
        raise NotApplicableError(
            "Type III tests need a formula, which says what the factors are. Use kind='marginal'."
        )
    if coding is None:
        return identity
    matrix = _to_sum_coding(coding)
    if equation != "mean" or not specification.categories:
        return matrix
    # Each row of `slots` has the coefficients of one predictor, and predictors may have some alike.
    slots, recoded = specification.categories.slots, identity.copy()
    for own in slots:
        recoded[own] = matrix @ identity[own]
    if not all(np.allclose(recoded[own], matrix @ identity[own]) for own in slots):
        raise NotApplicableError(
            "An interaction is nonparallel and one of its main effects is not, so sum-to-zero "
            "coding would be another model, and there are no Type III tests. Use kind='marginal'."
        )
    return recoded


def _hypotheses(fitted: Fitted, equation: Equation, kind: str) -> dict[str, FloatArray]:
    """For each term, the contrasts of the coefficients that its test sets to 0."""
    specification = fitted.specification
    rows = np.eye(len(specification.names[equation]))
    if kind == "type3":
        rows = _type3_coefficients(specification, equation)
    terms = terms_in_order(fitted, equation)
    return {term.name: rows[term.places] for term in terms if term.factors}


def _null_space(rows: FloatArray) -> FloatArray:
    """Columns that the rows send to 0. A coefficient that they do not involve keeps its own.

    So coefficients of very different sizes are not mixed, which would lose digits.
    """
    involved, identity = rows.any(axis=0), np.eye(rows.shape[1])
    mixed = identity[:, involved] @ null_space(rows[:, involved])
    return np.hstack([identity[:, ~involved], mixed])


def _pooled_tests(fitted: Fitted, test: str, kind: str, equation: Equation) -> dict[str, JointTest]:
    if test != "wald" or kind == "sequential":
        raise NotApplicableError(
            "Score tests and sequential tests need smaller fits, which are not pooled. Use "
            "test='wald' with kind='type3' or 'marginal'."
        )
    require_equation(fitted, equation)
    estimates, count = fitted.estimates(equation), fitted.specification.counts.clusters
    return {
        name: _full_rank(estimates.joint(rows), len(rows), count)
        for name, rows in _hypotheses(fitted, equation, kind).items()
    }


def _nested_tests(fitted: Fitted, test: str, kind: str, equation: Equation) -> dict[str, JointTest]:
    space, tests = Space(fitted, [equation]), NestedTests(Parent(fitted), test)
    units, basis = space.optional, fitted.fit.bases[equation]
    if kind == "sequential":
        steps = [space.everything - set(units[count:]) for count in range(len(units) + 1)]
        pairs = list(pairwise(map(space.subspace, steps)))
    else:
        hypotheses = _hypotheses(fitted, equation, kind)
        # The smaller model has the coefficients that satisfy the hypothesis.
        allowed = (basis.inverse @ _null_space(hypotheses[unit.name]) for unit in units)
        pairs = [({equation: np.linalg.qr(columns)[0]}, {}) for columns in allowed]
    found = {}
    for unit, (smaller, larger) in zip(units, pairs, strict=True):
        try:
            found[unit.name] = tests.between(smaller, larger)
        except FAILURES as error:
            raise FitError(f"The test of {show(unit.name)} failed. {error}") from None
    return found


def term_tests(fitted: Fitted, test: str, kind: str, equation: Equation) -> pd.DataFrame:
    """One test for each term of an equation."""
    check_choice("test", test, TESTS)
    check_choice("kind", kind, _KINDS)
    specification = fitted.specification
    if equation == "mean" and (specification.nonlinear or specification.counts.constraints):
        raise NotApplicableError(
            "Terms cannot be dropped from a "
            f"{'nonlinear' if specification.nonlinear else 'constrained'} mean model. "
            "Use wald_test or wald_test_terms."
        )
    found = (_pooled_tests if len(fitted.fits) > 1 else _nested_tests)(fitted, test, kind, equation)
    rows = [each.row() for each in found.values()]
    index = pd.Index(list(found), name="term")
    return pd.DataFrame(rows, index, None if rows else ["statistic", "df", "pvalue"])


def describe_term_tests(fitted: Fitted, test: str, kind: str, equation: Equation) -> str:
    """The note below the tests: which they are, and then each of the fit's caveats on a line."""
    name = "score" if test == "score" else "pooled Wald (D1)" if len(fitted.fits) > 1 else "Wald"
    words = _KINDS[kind].format(f"{name} tests for the {fitted.specification.word(equation)}")
    return "\n".join([words, *(f"Warning: {caveat}" for caveat in caveats_of(fitted))])
