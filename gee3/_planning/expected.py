"""The covariance of a planned study's estimates: the sandwich of the expected slope and meat.

With U_t the score of a cluster of type t, S_t its slope matrix and w_t the type's fraction of the
clusters, n clusters give the covariance

    inv(S) M inv(S)' / n,    S = sum_t w_t E[S_t],    M = sum_t w_t E[U_t U_t']

This is the sandwich of Xu et al. (2024, Appendix A), with expectations at the assumed coefficients
in the place of sums over data. Everything here is in the engine's coordinates.
"""

from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from gee3._engine.algebra.linalg import invert, symmetric
from gee3._engine.equations.batch import Batch
from gee3._engine.equations.design import Design
from gee3._engine.equations.mean import mean_equation
from gee3._engine.equations.slope import stacked_equations
from gee3._engine.equations.state import State
from gee3._engine.problem import Problem
from gee3._engine.responses.predictor import Linear
from gee3._engine.solve.fit import totals
from gee3._engine.structures.kinds import Kinds
from gee3._errors import NotApplicableError
from gee3._planning.copula.margins import chunks, distinct
from gee3._planning.simulation import Simulator, row_moments
from gee3._planning.template import Template, copies, times_correlation
from gee3._progress import progress
from gee3._types import Equation, FloatArray, IntArray

# Third and fourth moments come from about this many simulated rows, in a number of clusters that
# lies between two limits.
_SIMULATED_ROWS = 10_000_000
_SIMULATED_CLUSTERS = (10_000, 500_000)
_MOST_SIMULATED_ROWS = 2_000_000_000


class Expected(NamedTuple):
    """E[S_t] and E[U_t U_t'] of each type of cluster, both (types, parameters, parameters).

    n_exact : if the meat was simulated, the number of the mean's coefficients, whose block of the
        meat is known to equal that of the slope.
    """

    slopes: FloatArray
    meats: FloatArray
    n_exact: int = 0

    def covariance(self, fractions: FloatArray) -> FloatArray:
        """n times the covariance of the estimates from n clusters."""
        slope, meat = (
            np.tensordot(fractions, self.slopes, 1),
            np.tensordot(fractions, self.meats, 1),
        )
        if p := self.n_exact:
            # The mean's score serves as a control variate: its block gets the known value, and the
            # other blocks follow through their regression on it. The meat stays semidefinite.
            regression = np.linalg.lstsq(meat[:p, :p], meat[:p])[0].T
            meat = meat + regression @ (slope[:p, :p] - meat[:p, :p]) @ regression.T
        bread = invert(slope)
        return symmetric(bread @ meat @ bread.T)


def _mean_terms(batch: Batch, state: State, independence: bool) -> FloatArray:
    """(clusters, 2, p, p): ``D' inv(V) D`` and ``D' inv(V) cov(y) inv(V) D``."""
    terms = mean_equation(batch, replace(state, corr=None) if independence else state)
    slopes = meats = batch.clusters.cross(terms.solved, terms.jacobian)
    if independence:  # otherwise V is cov(y), and the two are equal
        meats = batch.clusters.cross(terms.solved, times_correlation(batch, state, terms.jacobian))
    return np.stack([slopes, meats], axis=1)


def expected_of_mean(template: Template, independence: bool) -> Expected:
    """For the mean alone, which needs only the response's variances and correlations."""
    both = template.problem.per_cluster(_mean_terms, template.state, independence)
    return Expected(both[:, 0], both[:, 1])


def _with_responses(one: Problem, responses: FloatArray) -> Problem:
    """Copies of one cluster, each with a row of `responses`."""
    design = copies(one.design, np.zeros(len(responses), dtype=np.intp))
    return Problem(replace(design, endog=responses.ravel()), one.bases)


def _interchangeable_rows(design: Design) -> IntArray:
    """One code for the rows of a cluster that can trade places and leave its model as it is.

    They have the same covariates and weights, and lie in groups that have the same contents.
    """
    n_rows, settings = len(design.endog), design.settings
    pairing = design.correlation.pairing if design.correlation else Kinds.nested()
    if not isinstance(pairing, Kinds) or settings.scale_working or settings.corr_working:
        return np.arange(n_rows)
    columns = [np.zeros(n_rows), design.weights.precision, pairing.kind]
    for predictor in design.mean, design.scale:
        if isinstance(predictor, Linear):
            columns += [*predictor.design, predictor.offset]
    codes = distinct(*(column for column in columns if column is not None))[0]
    for depth in range(len(pairing.groups), 0, -1):
        # A sum of random 64-bit numbers, one for each code, identifies a group's contents.
        groups = distinct(*pairing.groups[:depth])[0]
        marks = np.random.default_rng(0).integers(1 << 64, size=n_rows, dtype=np.uint64)
        contents = np.zeros(n_rows, dtype=np.uint64)
        np.add.at(contents, groups, marks[codes])
        codes = distinct(codes, contents[groups])[0]
    return codes


def _test_residuals(one: Problem, state: State) -> Iterator[tuple[FloatArray, FloatArray]]:
    """Standardised residuals a and b at which a quadratic form q gives its expectation.

    For q(r) = r'Ar with cov(r) = R, and with e_j the unit vectors,

        E[q(r)] = trace(AR) = sum_j q(a_j) - q(b_j),    a_j, b_j = (R e_j +- e_j) / 2

    Interchangeable rows have equal terms, so one of them stands for all. That makes the cost
    linear in the size of a cluster whose covariates take few values.
    """
    (batch,) = one.batches
    _, rows, counts = np.unique(
        _interchangeable_rows(one.design), return_index=True, return_counts=True
    )
    n_rows = len(one.design.endog)
    for part in chunks(len(rows), n_rows):
        units = (rows[part, None] == np.arange(n_rows)) * np.sqrt(counts[part, None]) / 2
        products = np.empty_like(units)
        products[:, batch.rows] = times_correlation(batch, state, units[:, batch.rows].copy())
        yield products + units, products - units


def _slope(batch: Batch, state: State, free: tuple[Equation, ...]) -> FloatArray:
    return stacked_equations(batch, state, free).slope()


def _normal_meat(batch: Batch, state: State, free: tuple[Equation, ...]) -> FloatArray:
    """A quadratic form in r whose expectation is the meat of the covariance parameters.

    Their scores are quadratic forms too. For normal r, cov(r'Ar, r'Br) = 2 trace(ARBR), which is
    the expectation of ``(2Ar)' R (2Br) / 2``; and 2Ar is a score's gradient in r.
    """
    gradients = batch.estimator.covariance_equations(batch, state, free).at(state)[0]
    return times_correlation(batch, state, gradients) @ gradients.T / 2


def _from_second_moments(
    one: Problem, state: State, free: tuple[Equation, ...], is_normal: bool
) -> tuple[FloatArray, FloatArray]:
    """One cluster's expected slope matrix; and its meat, which is 0 unless it is normal."""
    if one.settings.odds_ratios:  # their slope matrix does not depend on the responses
        slope = one.total(_slope, state, free)
        return slope, np.zeros(slope.shape)
    mean, variance = row_moments(one, state)

    def at(resid: FloatArray) -> Problem:
        return _with_responses(one, mean + np.sqrt(variance) * np.atleast_2d(resid))

    # The slope matrix is a constant, plus a linear and a quadratic form in the residuals.
    slope, p = at(np.zeros(len(mean))).total(_slope, state, free).copy(), len(state.mean)
    meat, difference = np.zeros(slope.shape), np.zeros(len(mean))
    for a, b in _test_residuals(one, state):
        at_a, at_b = at(a), at(b)
        slope += at_a.total(_slope, state, free) - at_b.total(_slope, state, free)
        difference += (a - b).sum(axis=0)
        if is_normal:
            meat[p:, p:] += at_a.total(_normal_meat, state, free)
            meat[p:, p:] -= at_b.total(_normal_meat, state, free)
    # The linear form has the expectation 0, so what it added to those sums is taken out again.
    above, below = (at(sign * difference).total(_slope, state, free) for sign in (1, -1))
    slope -= (above - below) / 2
    if is_normal:  # the mean's score is then uncorrelated with the others
        meat[:p, :p] = slope[:p, :p]
    return slope, meat


def simulated_clusters(template: Template) -> int:
    """How many clusters give the fourth moments of a response that is not normal."""
    size = float(template.fractions @ template.design.layout.clusters.sizes)
    count = int(np.clip(round(_SIMULATED_ROWS / size, -3), *_SIMULATED_CLUSTERS))
    if count * size > _MOST_SIMULATED_ROWS:
        raise NotApplicableError(
            f"That takes {count:,} clusters of {size:,.0f} rows, and the limit is "
            f"{_MOST_SIMULATED_ROWS:,} rows in all."
        )
    return count


def expected_of_all(
    template: Template, free: tuple[Equation, ...], is_normal: bool, rng: np.random.Generator
) -> Expected:
    """For all the equations in `free`. Unless the response is normal, the meat is simulated."""
    state, fractions = template.state, template.fractions
    n_simulated = 0 if is_normal else simulated_clusters(template)
    slopes, meats = [], []
    for place, fraction in progress(enumerate(fractions), "Plan", len(fractions)):
        one = Problem(copies(template.design, np.array([place])), template.problem.bases)
        slope, meat = _from_second_moments(one, state, free, is_normal)
        if count := int(np.ceil(fraction * n_simulated)):
            for responses in Simulator(one, state).draws(count, rng):
                meat += totals(_with_responses(one, responses), state, free).meat / count
        slopes.append(slope)
        meats.append(meat)
    return Expected(np.array(slopes), np.array(meats), 0 if is_normal else len(state.mean))
