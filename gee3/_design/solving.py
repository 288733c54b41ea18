"""Solves a model's equations, and words what only the solver or the rows can tell of the fit."""

from dataclasses import replace
from typing import Any

import numpy as np
from statsmodels.tools.sm_exceptions import ConvergenceWarning, PerfectSeparationWarning

from gee3._design.outline import Outline
from gee3._engine.covariance.reliance import reliances
from gee3._engine.equations.sums import Separation, Sums
from gee3._engine.estimators.odds_ratios import LOG_ODDS_LIMIT
from gee3._engine.solve import fitting
from gee3._engine.solve.fit import Fit
from gee3._engine.solve.solver import Options
from gee3._errors import FitError, Note, show_some
from gee3._types import Equation, FloatArray


def solve(
    sums: Sums,
    outline: Outline,
    options: Options,
    start: dict[Equation, FloatArray],
    remedy: str = "",
) -> tuple[Fit, list[Note]]:
    """The fit, and any caveat on infinite estimates or a spurious root.

    `start` has the user's coefficients, and `remedy` ends the advice on separation.
    """
    try:
        fit = fitting.solve(sums, options, start)
    except fitting.SeparatedFitError as error:
        assert error.separation
        caveat = _separation_caveat(error.separation, outline, remedy)
        caveat.warn()
        raise FitError(f"{caveat.message} {error}") from None
    caveats = [_separation_caveat(fit.separation, outline, remedy)] if fit.separation else []
    if fit.diverging:
        caveats.append(_infinite_odds_ratio_caveat(fit.diverging, outline))
    if fit.residual_ratio:
        caveats.append(
            Note(
                f"The squared Pearson residuals are {fit.residual_ratio:.3g} times those under "
                "independence, so this root of the equations may be spurious. Compare it with a "
                "fit under a simpler correlation and scale.",
                ConvergenceWarning,
            )
        )
    return _with_cluster_effects(sums, fit), caveats


def _with_cluster_effects(sums: Sums, fit: Fit) -> Fit:
    """Count the mean's fixed effects of the clusters, if every cluster has one."""
    if "mean" in fit.free and fit.n_clusters <= len(fit.state.mean):
        for equation, _, clusters in reliances(sums, fit):
            if equation == "mean" and len(clusters) == fit.n_clusters:
                return replace(fit, cluster_effects=fit.n_clusters)
    return fit


def _separation_caveat(separation: Separation, outline: Outline, remedy: str) -> Note:
    columns, complete = separation
    involved = [term for term in outline.terms["mean"] if np.isin(term.places, columns).any()]
    terms = [term.name for term in involved if term.factors] or [term.name for term in involved]
    named = show_some([outline.names["mean"][k] for k in columns], 8)
    extent, which = ("Complete", "every response") if complete else ("Partial", "some responses")
    return Note(
        f"{extent} separation by {show_some(terms, 8)}: it predicts {which} perfectly, so the "
        f"estimates of {named} are not finite and their tests mean nothing. Merge levels or "
        f"drop the term{remedy}.",
        PerfectSeparationWarning,
    )


def _infinite_odds_ratio_caveat(columns: tuple[int, ...], outline: Outline) -> Note:
    names = outline.names["corr"]
    named = show_some([names[k] for k in columns], 8)
    remedy = "fewer coefficients, or independence" if len(names) > 1 else "independence"
    return Note(
        f"The log odds ratio has no finite estimate of {named}: the table of its pairs has an "
        "empty cell, as when no pair has two events, or when all pairs agree. It was stopped "
        f"near ±{LOG_ODDS_LIMIT:g}, and its test means nothing. Use {remedy}.",
        PerfectSeparationWarning,
    )


def reliance_notes(sums: Sums, outline: Outline, fit: Fit, labels: Any) -> list[Note]:
    """Caveats on coefficients that rest on one cluster. `labels` names the clusters, if any."""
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
