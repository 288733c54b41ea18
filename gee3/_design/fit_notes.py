"""Solves a design, and words what a user must know about the fit, in the model's own names."""

from dataclasses import replace

from statsmodels.tools.sm_exceptions import ConvergenceWarning, PerfectSeparationWarning

from gee3._design.outline import Outline
from gee3._engine.equations.moments import moment_share
from gee3._engine.equations.problem import Sums
from gee3._engine.equations.state import State
from gee3._engine.solve.fit import (
    Fit,
    first_state,
    fit_from,
    fit_separated,
)
from gee3._engine.solve.separation import separating_columns
from gee3._engine.solve.solver import EIGENVALUE_FLOOR, Options
from gee3._errors import FitError, IndefiniteWarning, Note, show_some
from gee3._types import Equation, FloatArray

# A fit that took more sweeps than this is checked for having wandered off.
_LONG_WAY = 12
_REMOTE = 5.0


def _separation_notes(problem: Sums, state: State, outline: Outline) -> list[Note]:
    columns, complete = separating_columns(problem, state)
    if not columns:
        return []
    terms = [
        term.name
        for term in outline.terms["mean"]
        if any(term.columns.start <= k < term.columns.stop for k in columns)
    ]
    named = show_some([outline.names["mean"][k] for k in columns], 8)
    kind, which = ("Complete", "every response") if complete else ("Partial", "some responses")
    return [
        Note(
            f"{kind} separation by {show_some(terms, 8)}: it predicts {which} perfectly, so the "
            f"estimates of {named} are not finite and their tests mean nothing. Merge levels or "
            "drop the term.",
            PerfectSeparationWarning,
        )
    ]


def _remoteness_notes(problem: Sums, independence: State, fit: Fit) -> list[Note]:
    """The equations can have roots that describe the data far worse than the start did."""
    before, after = (
        problem.total(moment_share, state.mean).squares for state in (independence, fit.state)
    )
    if not after > _REMOTE * before:
        return []
    return [
        Note(
            f"The squared Pearson residuals are {after / before:.3g} times those under "
            "independence, so this root of the equations may be spurious. Compare it with a fit "
            "under a simpler correlation and scale.",
            ConvergenceWarning,
        )
    ]


def solve(
    problem: Sums, outline: Outline, options: Options, start: dict[Equation, FloatArray]
) -> tuple[Fit, list[Note]]:
    """The fit, and any note on separation or a remote root. `start` has the user's coefficients."""
    given = {
        equation: problem.bases[equation].to_engine(values) for equation, values in start.items()
    }
    state, unsettled = first_state(problem, given.get("mean"))
    notes = _separation_notes(problem, state, outline) if unsettled else []
    try:
        if notes:
            return fit_separated(problem, options), notes
        fit = fit_from(problem, replace(state, **given), options)  # type: ignore[arg-type]
    except FitError as error:
        for note in notes:
            note.warn()
        raise FitError(" ".join([*(note.message for note in notes), str(error)])) from None
    if fit.converged and not unsettled and len(fit.history) > _LONG_WAY:
        notes += _remoteness_notes(problem, state, fit)
    return fit, notes


def fit_notes(fit: Fit) -> list[Note]:
    """What a user must know about a fit before trusting it."""
    notes, n, size = [], fit.n_clusters, len(fit.slope)
    if fit.trouble:
        notes.append(
            Note(
                f"The fit did not converge: {fit.trouble}. Do not rely on its numbers. Simplify "
                "the model or, if the steps in fit_history were still shrinking, raise maxiter.",
                ConvergenceWarning,
            )
        )
    lifted, indefinite = fit.repairs
    if lifted:
        nearly = f" (and nearly singular in {lifted - indefinite} more)" * (lifted > indefinite)
        notes.append(
            Note(
                f"The working correlation matrix was not positive definite in {indefinite} of {n} "
                f"clusters{nearly}, and was repaired by lifting eigenvalues to "
                f"{EIGENVALUE_FLOOR}. The mean's estimates and sandwich errors still hold, but "
                "the correlation model fits badly: try a simpler one.",
                IndefiniteWarning,
            )
        )
    if n <= size:
        notes.append(
            Note(
                f"There are no more clusters ({n}) than coefficients ({size}), so the sandwich "
                "covariance is singular and standard errors may be far too small. Use fewer terms."
            )
        )
    return notes
