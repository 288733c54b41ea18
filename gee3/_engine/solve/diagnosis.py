"""Why a fit failed, or may not be what it seems, judged from the states that the solver reached.

Which exception ends a failing fit depends on rounding, so it is consulted last.
"""

import numpy as np

from gee3._engine.algebra.linalg import SINGULAR, Indefinite, OutOfRange, Singular, unit_scale
from gee3._engine.algebra.weights import weighted
from gee3._engine.equations.batch import Batch
from gee3._engine.equations.categories import categories_of
from gee3._engine.equations.mean import mean_equation
from gee3._engine.equations.state import State
from gee3._engine.equations.sums import Sums
from gee3._engine.estimators.gaussian import is_nearly_singular
from gee3._engine.estimators.moments import moment_totals
from gee3._engine.estimators.reml import AbsorbedVariance
from gee3._engine.responses.response import is_identity, is_log
from gee3._engine.solve.solver import Options, Solution
from gee3._engine.solve.step import scoring_step
from gee3._engine.structures.cells import ARFunction
from gee3._errors import FitError, show, show_some
from gee3._types import EQUATION_WORDS, FloatArray

# Saved fits hold these sentences, so they must not be reworded.
TOWARDS_SINGULAR = "the normal likelihood grows towards a singular correlation matrix"
ABSORBED = "the mean absorbs a source of variation, which leaves REML nothing to estimate it from"
MEAN_ON_EDGE = "the fitted mean is pressed against the edge of its valid range"
CORR_ON_EDGE = "a correlation has run to the edge of its link's range, and has no finite estimate"
UNIT_OF_TIME = "the AR(1) correlation over one unit of time cannot be computed"
DIVERGED = "an odds ratio has no finite solution"
SEPARATED = "under separation there is no finite solution"

RESCALING = (
    "Rescale `time`: the fit converges if it is divided by that lag, so that those visits are "
    "exactly 1 apart."
)

# The number of last sweeps that a diagnosis looks at.
RECENT = 4
# A probability this close to 1 has run to the edge.
_EDGE = 1e-6
# Beyond this condition number, rounding decides much of a slope matrix's inverse.
_ILL_CONDITIONED = 1e11
# A root may be spurious if its squared Pearson residuals are this many times the start's.
_SPURIOUS = 5.0
# The mean squared Pearson residual of a proportion is at most 1 if the model holds.
_IMPOSSIBLE = 1e4
# Two cumulative curves are close below the first distance, and touch below the second.
_CLOSE, _TOUCHING = 1e-2, 1e-7
# At a root a step leaves each distance as it is. Towards a crossing it leaves less than this part.
_CLOSING = 0.99


def trouble(sums: Sums, solution: Solution, options: Options) -> str | None:
    """Why the solver did not converge, or None if it did."""
    if solution.converged:
        return None
    recent = solution.sweeps[-RECENT:]
    is_stuck = solution.breakdown or any(sweep.shortened for sweep in recent)
    if is_stuck and any(_has_mean_on_edge(sums, sweep.state) for sweep in recent):
        return MEAN_ON_EDGE
    if sums.settings.is_gaussian and any(is_nearly_singular(sums, sweep.state) for sweep in recent):
        return TOWARDS_SINGULAR
    if solution.breakdown is AbsorbedVariance:
        return ABSORBED
    if solution.breakdown is Singular:
        return f"a slope matrix became singular after {len(solution.sweeps)} iterations"
    if solution.breakdown:
        return f"the fitted values left their valid range after {len(solution.sweeps)} iterations"
    if not recent:
        return "maxiter allows no iteration"
    equation, step = max(recent[-1].steps.items(), key=lambda item: item[1].size)
    word = EQUATION_WORDS[equation]
    cause = (
        f"after {options.maxiter} iterations the {word} equation's step was {step.size:.2g}, "
        f"against ctol={options.ctol:g}"
    )
    if step.blocked:
        cause += f", and the fitted {word} is pressed against the edge of its valid range"
    return cause


def _has_probabilities(sums: Sums) -> bool:
    """Whether each row's mean is one probability."""
    return not sums.settings.categories and sums.settings.response.high == 1


def _count_on_edge(batch: Batch, params: FloatArray) -> int:
    mu = batch.settings.response.mean(batch.mean.value(params))[0]
    return int(np.count_nonzero(mu > 1 - _EDGE))


def _has_mean_on_edge(sums: Sums, state: State) -> bool:
    return _has_probabilities(sums) and bool(sums.total(_count_on_edge, state.mean))


def _is_near_edge(batch: Batch, state: State) -> int:
    rho = batch.estimator.correlations(batch, state)[0]
    return int(max(rho.max(initial=0.0), -rho.min(initial=0.0)) >= 1 - SINGULAR)


def _squares_off_edge(batch: Batch, state: State) -> FloatArray:
    """X3' W X3, over the cells whose correlation is not 1 or -1 to rounding."""
    assert batch.pairs
    rho, design = batch.estimator.correlations(batch, state)[0], batch.pairs.cells.design
    return (design * (batch.pairs.weight_sums * (np.abs(1 - np.abs(rho)) > SINGULAR))) @ design.T


def has_corr_on_edge(sums: Sums, state: State) -> bool:
    """Whether some coefficient rests only on correlations of 1 or -1, under a link that ends there.

    The link is then flat, so the steps shrink as if they had converged.
    """
    function = sums.shape.function
    if not function or is_identity(function.link) or is_log(function.link):
        return False
    if sums.settings.odds_ratios or isinstance(function, ARFunction):
        return False
    if not sums.total(_is_near_edge, state):
        return False
    sizes = np.linalg.eigvalsh(sums.total(_squares_off_edge, state))
    return bool(sizes[0] <= sizes[-1] / _ILL_CONDITIONED)


def is_well_conditioned(slope: FloatArray) -> bool:
    """Whether a slope matrix is invertible by a margin that rounding cannot undo."""
    scale = unit_scale(slope)
    return bool(np.linalg.cond(slope * scale * scale[:, None]) < _ILL_CONDITIONED)


def _pearson_squares(batch: Batch, params: FloatArray) -> float:
    if batch.settings.categories:
        terms = mean_equation(batch, State(params))
        return float(weighted(terms.resid, terms.weights) @ terms.resid)
    return moment_totals(batch, params).squares


def spurious_root_ratio(sums: Sums, start: State, root: State) -> float | None:
    """The root's sum of squared Pearson residuals over the start's, if that is suspiciously large.

    Estimating equations can have roots that describe the data far worse than the start did.
    """
    before, after = (sums.total(_pearson_squares, state.mean) for state in (start, root))
    return after / before if after > _SPURIOUS * before > 0 else None


def has_impossible_responses(sums: Sums, state: State) -> bool:
    """Whether some binary residuals are so large that they dominate any correlated equation."""
    if not _has_probabilities(sums):
        return False
    moments = sums.total(moment_totals, state.mean)
    return moments.squares > _IMPOSSIBLE * moments.rows


def _count_closing(batch: Batch, state: State, after: State | None) -> FloatArray:
    """For each middle category, the rows whose curves are close, and that `after` brings closer."""
    categories = categories_of(batch)
    distances = categories.spacing(batch.mean.value(state.mean))
    closing = distances < _CLOSE
    if after:
        closing &= categories.spacing(batch.mean.value(after.mean)) < _CLOSING * distances
    return np.count_nonzero(closing | (distances < _TOUCHING), axis=1)


def refuse_crossing(sums: Sums, state: State) -> None:
    """Raise a FitError if nonparallel ordinal curves are driven to meet.

    A category's probability then falls to 0 and the information grows without limit, so the
    steps shrink as if they had converged.
    """
    categories = sums.settings.categories
    if not (categories and categories.nonparallel):
        return
    if not sums.total(_count_closing, state, None).any():
        return
    try:
        after = scoring_step(sums, state, "mean").state
    except (Indefinite, OutOfRange, Singular):
        after = None
    counts = sums.total(_count_closing, state, after)
    if counts.any():
        raise FitError(
            f"Under nonparallel {show_some(categories.nonparallel, 8)}, the fitted curves cross: "
            "the equations have no root that gives the category "
            f"{show(categories.levels[counts.argmax() + 1])} a positive probability in every row. "
            "Take terms out of nonparallel, merge that category with a neighbour, or use "
            "gee3.nominal_gee."
        )
