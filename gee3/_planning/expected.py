"""The covariance of the estimates from one cluster: the sandwich of the expected slope and meat.

Everything is in the engine's coordinates, and averaged over the template's clusters by share.
"""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from gee3._engine.algebra.linalg import invert, symmetric
from gee3._engine.equations.batch import Batch
from gee3._engine.equations.design import Design
from gee3._engine.equations.slope import stacked_equations
from gee3._engine.equations.state import State
from gee3._engine.equations.terms import mean_terms
from gee3._engine.problem import Problem
from gee3._engine.solve.fit import totals
from gee3._planning.copula.margins import Normal, chunks
from gee3._planning.simulation import Copula, Simulator, row_moments
from gee3._planning.template import Template, copies
from gee3._progress import progress
from gee3._types import Equation, FloatArray

_SIMULATED_ROWS = 10_000_000
_SIMULATED_CLUSTERS = (10_000, 500_000)


def _times_correlation(batch: Batch, state: State, values: FloatArray) -> FloatArray:
    """``values @ R`` for (columns, rows)."""
    if batch.pairs is None:
        return values
    return batch.estimator.covariance_equations(batch, state, ("mean", "corr")).correlation_times(
        state, values
    )


def _mean_share(
    batch: Batch, state: State, shares: FloatArray, independence: bool
) -> tuple[FloatArray, FloatArray]:
    terms = mean_terms(batch, replace(state, corr=None) if independence else state)
    levers = terms.score_weights() * batch.clusters.spread(shares[batch.ids])
    slope = levers @ terms.jacobian.T
    if not independence:
        return slope, slope
    return slope, levers @ _times_correlation(batch, state, terms.jacobian).T


def _sandwich(slope: FloatArray, meat: FloatArray) -> FloatArray:
    bread = invert(slope)
    return symmetric(bread @ meat @ bread.T)


def mean_covariance(template: Template, independence: bool) -> FloatArray:
    """For the mean alone, which needs only second moments."""
    share = (template.state, template.shares, independence)
    return _sandwich(*template.problem.total(_mean_share, *share))


def _with_responses(template: Template, one: Design, responses: FloatArray) -> Problem:
    """Copies of one cluster, each with a row of `responses`."""
    design = copies(one, np.zeros(len(responses), dtype=np.intp))
    return Problem(replace(design, endog=responses.ravel()), template.problem.bases)


def _spanning_points(template: Template, one: Problem) -> Iterator[tuple[Problem, Problem]]:
    """Responses whose standardised residuals are plus and minus the columns of a root of R.

    A quadratic form in the residuals, summed over either set, gives its expectation.
    """
    mean, variance = row_moments(one, template.state)
    size = len(mean)
    copula = Copula(Normal(np.zeros(size), variance), one, template.state, mean)
    for part in chunks(size, size):
        resid = copula.responses(np.eye(part.stop - part.start, size, part.start))
        above, below = (mean + sign * resid for sign in (1, -1))
        yield (
            _with_responses(template, one.design, above),
            _with_responses(template, one.design, below),
        )


def _slope(batch: Batch, state: State, free: tuple[Equation, ...]) -> FloatArray:
    return stacked_equations(batch, state, free).slope()


def _normal_meat(batch: Batch, state: State, free: tuple[Equation, ...]) -> FloatArray:
    """cov(r'Ar, r'Br) = 2 trace(ARBR), from the gradients 2Ar at the spanning points."""
    gradients = batch.estimator.covariance_equations(batch, state, free).at(state)[0]
    return _times_correlation(batch, state, gradients) @ gradients.T / 2


def _second_moments(
    template: Template, one: Problem, free: tuple[Equation, ...], is_normal: bool
) -> tuple[FloatArray, FloatArray | float]:
    """One cluster's expected slope; and the later equations' meat, or 0 if it is not normal."""
    state = template.state
    if one.settings.odds_ratios:  # their slope does not depend on the responses
        return one.total(_slope, state, free), 0.0
    # The slope is quadratic in the residuals: at zero it is the constant term.
    centre = _with_responses(template, one.design, row_moments(one, state)[0][None])
    constant = centre.total(_slope, state, free)
    slope, meat = constant.copy(), []
    for above, below in _spanning_points(template, one):
        both = above.total(_slope, state, free) + below.total(_slope, state, free)
        slope += both / 2 - above.n_clusters * constant
        if is_normal:
            meat.append(above.total(_normal_meat, state, free))
    return slope, np.sum(meat, axis=0)


def simulated_clusters(template: Template) -> int:
    """How many clusters give the fourth moments of a response that is not normal."""
    size = float(template.shares @ template.design.layout.clusters.sizes)
    return int(np.clip(round(_SIMULATED_ROWS / size, -3), *_SIMULATED_CLUSTERS))


def _simulated_meat(
    template: Template, one: Problem, free: tuple[Equation, ...], count: int,
    rng: np.random.Generator,
) -> FloatArray:  # fmt: skip
    parts = Simulator(one, template.state, template.stand_in).draws(count, rng)
    problems = (_with_responses(template, one.design, responses) for responses in parts)
    return np.sum([totals(problem, template.state, free).meat for problem in problems], 0) / count


def joint_covariance(
    template: Template, free: tuple[Equation, ...], is_normal: bool, rng: np.random.Generator
) -> FloatArray:
    """For the mean and the later equations in `free`."""
    state, p = template.state, len(template.state.mean)
    slope, meat = np.zeros((2, *(len(state.vector(free)),) * 2))
    for kind, share in progress(enumerate(template.shares), "Plan", len(template.shares)):
        one = Problem(copies(template.design, np.array([kind])), template.problem.bases)
        expected, normal_meat = _second_moments(template, one, free, is_normal)
        slope += share * expected
        meat[p:, p:] += share * normal_meat
        if not is_normal:
            count = int(np.ceil(share * simulated_clusters(template)))
            meat += share * _simulated_meat(template, one, free, count, rng)
    # The mean's own block is known. The others follow it through their regression on its score,
    # which keeps the whole positive semidefinite and removes some of the simulation's error.
    lift = np.eye(len(meat), p)
    if not is_normal:
        lift[p:] = np.linalg.lstsq(meat[:p, :p], meat[:p, p:])[0].T
    return _sandwich(slope, meat + lift @ (slope[:p, :p] - meat[:p, :p]) @ lift.T)
