"""Solves a design, and words what a user must know about the fit, in the model's own names."""

from typing import Any

import numpy as np
from statsmodels.tools.sm_exceptions import ConvergenceWarning, PerfectSeparationWarning

from gee3._design.gaussian import could_be_gaussian, has_default_variances
from gee3._design.outline import Outline
from gee3._engine.covariance.reliance import reliances
from gee3._engine.equations.sums import Separation, Sums
from gee3._engine.estimators.odds_ratios import LOG_ODDS_LIMIT
from gee3._engine.responses.response import is_identity
from gee3._engine.solve import fitting
from gee3._engine.solve.fit import Fit
from gee3._engine.solve.penalties import Firth
from gee3._engine.solve.solver import EIGENVALUE_FLOOR, Options
from gee3._errors import FitError, IndefiniteWarning, Note, show_some
from gee3._types import Equation, FloatArray

# Steps count as shrinking if the last so many are all shorter than as many before them.
_RECENT = 5


def _separation_note(separation: Separation, outline: Outline, remedy: str) -> Note:
    columns, complete = separation
    involved = [term for term in outline.terms["mean"] if np.isin(term.places, columns).any()]
    terms = [term.name for term in involved if term.factors] or [term.name for term in involved]
    named = show_some([outline.names["mean"][k] for k in columns], 8)
    kind, which = ("Complete", "every response") if complete else ("Partial", "some responses")
    return Note(
        f"{kind} separation by {show_some(terms, 8)}: it predicts {which} perfectly, so the "
        f"estimates of {named} are not finite and their tests mean nothing. Merge levels or "
        f"drop the term{remedy}.",
        PerfectSeparationWarning,
    )


def _diverging_note(columns: tuple[int, ...], outline: Outline) -> Note:
    named = show_some([outline.names["corr"][k] for k in columns], 8)
    return Note(
        f"The log odds ratio has no finite estimate of {named}: the table of its pairs "
        "has an empty cell, as when no pair has two events, or when all pairs agree. It was "
        f"stopped near ±{LOG_ODDS_LIMIT:g}, and its test means nothing. Use "
        f"{'fewer coefficients, or ' * (len(outline.names['corr']) > 1)}independence.",
        PerfectSeparationWarning,
    )


def solve(
    sums: Sums,
    outline: Outline,
    options: Options,
    start: dict[Equation, FloatArray],
    remedy: str = "",
) -> tuple[Fit, list[Note]]:
    """The fit, and any note on separation or a remote root.

    `start` has the user's coefficients, and `remedy` ends the advice on separation.
    """
    try:
        fit = fitting.solve(sums, options, start)
    except fitting.Breakdown as error:
        assert error.separation
        note = _separation_note(error.separation, outline, remedy)
        note.warn()
        raise FitError(f"{note.message} {error}") from None
    notes = [_separation_note(fit.separation, outline, remedy)] if fit.separation else []
    if fit.diverging:
        notes.append(_diverging_note(fit.diverging, outline))
    if fit.remoteness:
        notes.append(
            Note(
                f"The squared Pearson residuals are {fit.remoteness:.3g} times those under "
                "independence, so this root of the equations may be spurious. Compare it with a "
                "fit under a simpler correlation and scale.",
                ConvergenceWarning,
            )
        )
    return fit, notes


def reliance_notes(sums: Sums, outline: Outline, fit: Fit, labels: Any) -> list[Note]:
    """Of coefficients that rest on one cluster. `labels` names the clusters, or is None."""
    notes = []
    for equation, columns, clusters in reliances(sums, fit):
        named = show_some([outline.names[equation][k] for k in columns], 8)
        which = "" if labels is None else f" ({show_some(labels[clusters])})"
        subject, their = ("coefficient", "its") if len(columns) == 1 else ("coefficients", "their")
        harm = "" if equation == "mean" else " The mean's standard errors are not affected."
        notes.append(
            Note(
                f"The {outline.word(equation)}'s {subject} {named} "
                f"{'rests' if len(columns) == 1 else 'rest'} on "
                f"{'one cluster' if len(clusters) == 1 else 'one cluster each'}{which}. No "
                f"sandwich or resampling sees how a single cluster varies, so {their} tests and "
                f"intervals cannot be trusted.{harm} Merge rare levels, or drop the term."
            )
        )
    return notes


def _was_converging(fit: Fit) -> bool:
    """Whether the solver ran out of iterations while its steps were shrinking."""
    sizes = [iterate.size for iterate in fit.history]
    if len(sizes) < fit.options.maxiter:
        return False
    return len(sizes) < 2 * _RECENT or max(sizes[-_RECENT:]) < 0.99 * min(
        sizes[-2 * _RECENT : -_RECENT]
    )


def _could_use_moments(outline: Outline) -> bool:
    """Moments estimate a named structure under a constant scale."""
    choices = outline.choices
    return (
        choices.structure is not None
        and outline.plan.formula is None
        and "exog_corr" not in outline.given
        and outline.constant_scale
        and is_identity(choices.corr_link)
        and has_default_variances(choices.settings)
    )


def convergence_advice(fit: Fit, outline: Outline) -> str:
    """What to try after a fit that did not converge. It names only options that the model takes."""
    if fit.trouble == fitting.SEPARATED:
        return "Drop the term that separates the responses, or merge its levels."
    if fit.trouble == fitting.DIVERGED:
        return "Give the odds ratios fewer coefficients, or use independence."
    if fit.trouble == fitting.TOWARDS_SINGULAR:
        return (
            f"The clusters may be too few for {outline.plan.structure or 'corr_formula'}: try a "
            "simpler structure, or estimator='equations'."
        )
    advice = (
        "Raise maxiter, or simplify the model." if _was_converging(fit) else "Simplify the model."
    )
    if (
        fit.trouble == fitting.MEAN_ON_EDGE
        and not outline.choices.settings.response.has_probability_link
    ):
        return "Use a link that keeps probabilities below 1, such as the logit."
    if isinstance(fit.options.penalty, Firth):
        if "scale" in fit.free:
            remedy = "pass scale=1" if outline.constant_scale else "drop its term of scale_formula"
            advice += f" A scale that rests on separated rows alone has no root: then {remedy}."
        if "corr" in fit.free and _could_use_moments(outline):
            advice += " If the correlation ran away, try estimator='moments'."
    elif could_be_gaussian(outline):
        advice += " If the correlation ran away, try estimator='gaussian'."
    return advice


def _convergence_notes(fit: Fit, outline: Outline) -> list[Note]:
    if fit.converged:
        return []
    message = f"The fit did not converge: {fit.trouble}."
    if fit.trouble not in (fitting.SEPARATED, fitting.DIVERGED):  # these have a note of their own
        message += f" Do not rely on its numbers. {convergence_advice(fit, outline)}"
    return [Note(message, ConvergenceWarning)]


def _repair_notes(fit: Fit, outline: Outline) -> list[Note]:
    (lifted, indefinite), n = fit.repairs, fit.n_clusters
    if not lifted:
        return []
    if indefinite:
        nearly = f" (and nearly singular in {lifted - indefinite} more)" * (lifted > indefinite)
        fault = f"not positive definite in {indefinite} of {n} clusters{nearly}"
    else:
        fault = f"nearly singular in {lifted} of {n} clusters, turned indefinite if left alone"
    outcome = "The correlation model fits badly"
    if fit.converged:
        outcome = (
            "The mean's estimates and sandwich errors still hold, but the correlation model fits "
            "badly"
        )
    other = ", or estimator='gaussian', which needs no repairs" * could_be_gaussian(outline)
    return [
        Note(
            f"The working correlation matrix was {fault}, and was repaired by lifting eigenvalues "
            f"to {EIGENVALUE_FLOOR}. {outcome}: try a simpler one{other}.",
            IndefiniteWarning,
        )
    ]


def _few_clusters_notes(fit: Fit, outline: Outline) -> list[Note]:
    """The clusters' scores add up to 0, so a sandwich has a rank of at most n - 1."""
    n, sizes = fit.n_clusters, {name: at.stop - at.start for name, at in fit.slices.items()}
    crowded = [equation for equation, size in sizes.items() if n <= size]
    if not crowded:
        return []
    counts = " and ".join(f"the {outline.word(name)} has {sizes[name]}" for name in crowded)
    harm = (
        "standard errors may be far too small"
        if "mean" in crowded
        else "cannot test them jointly. The mean's is not affected"
    )
    return [
        Note(
            f"There are no more clusters ({n}) than coefficients ({len(fit.slope)}), of which "
            f"{counts}. So their sandwich covariance is singular, and {harm}. Use fewer terms."
        )
    ]


def fit_notes(fit: Fit, outline: Outline) -> list[Note]:
    """What a user must know about a fit before trusting it."""
    parts = (_convergence_notes, _repair_notes, _few_clusters_notes)
    return [note for part in parts for note in part(fit, outline)]
