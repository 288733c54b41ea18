"""Solves a model's equations, and words what only the solver or the rows can tell of the fit."""

from dataclasses import replace
from typing import Any

import numpy as np
from statsmodels.tools.sm_exceptions import ConvergenceWarning, PerfectSeparationWarning

from gee3._design.specification import Specification
from gee3._engine.covariance.leverages import count_fixed_effects, unit_leverages
from gee3._engine.equations.sums import Separation, Sums
from gee3._engine.estimators.moments import moment_totals
from gee3._engine.estimators.odds_ratios import LOG_ODDS_LIMIT
from gee3._engine.solve import fitting
from gee3._engine.solve.fit import Fit
from gee3._engine.solve.penalties import Firth
from gee3._engine.solve.solver import Options
from gee3._errors import Caveat, FitError, show_some
from gee3._types import Equation, FloatArray

# Squared Pearson residuals that average less than this fraction of a held scale contradict it.
_TOO_SMALL = 0.8


def solve(
    sums: Sums,
    specification: Specification,
    options: Options,
    start: dict[Equation, FloatArray],
    remedy: str = "",
) -> tuple[Fit, list[Caveat]]:
    """The fit, and any caveat on infinite estimates or a spurious root.

    `start` has the user's coefficients, and `remedy` ends the advice on separation.
    """
    try:
        fit = fitting.solve(sums, options, start)
    except fitting.SeparatedFitError as error:
        assert error.separation
        caveat = _separation_caveat(error.separation, specification, remedy)
        caveat.warn()
        raise FitError(f"{caveat.message} {error}") from None
    caveats = [_separation_caveat(fit.separation, specification, remedy)] if fit.separation else []
    if fit.diverging:
        caveats.append(_infinite_odds_ratio_caveat(fit.diverging, specification))
    if fit.residual_ratio:
        caveats.append(
            Caveat(
                f"The squared Pearson residuals are {fit.residual_ratio:.3g} times those under "
                "independence, so this root of the equations may be spurious. Compare it with a "
                "fit under a simpler correlation and scale.",
                ConvergenceWarning,
            )
        )
    caveats += _held_scale_caveats(sums, fit)
    if "mean" in fit.free and (effects := count_fixed_effects(sums, fit)):
        fit = replace(fit, cluster_effects=effects)
    return fit, caveats


def _held_scale_caveats(sums: Sums, fit: Fit) -> list[Caveat]:
    """Firth's penalty holds a binomial scale at 1, and shrinks the residuals of rare events.

    The normal likelihood can explain residuals below their scale only by a high correlation.
    """
    settings, scale = sums.settings, fit.options.scale
    is_firth = isinstance(fit.options.penalty, Firth)
    if not (is_firth and settings.is_gaussian and scale and "corr" in fit.free):
        return []
    moments = sums.total(moment_totals, fit.state.mean)
    pearson = moments.squares / moments.rows
    if pearson > _TOO_SMALL * scale:
        return []
    return [
        Caveat(
            f"The scale is held at {scale:g}, but the squared Pearson residuals average "
            f"{pearson:.2g}, as they do when a group has few events. Under "
            f"estimator={settings.estimator!r} the correlation may then be far too high. Use "
            "estimator='equations' with method='firth'."
        )
    ]


def _separation_caveat(separation: Separation, specification: Specification, remedy: str) -> Caveat:
    columns, complete = separation
    involved = [term for term in specification.terms["mean"] if np.isin(term.places, columns).any()]
    terms = [term.name for term in involved if term.factors] or [term.name for term in involved]
    named = show_some([specification.names["mean"][k] for k in columns], 8)
    extent, which = ("Complete", "every response") if complete else ("Partial", "some responses")
    return Caveat(
        f"{extent} separation by {show_some(terms, 8)}: it predicts {which} perfectly, so the "
        f"estimates of {named} are not finite and their tests mean nothing. Merge levels or "
        f"drop the term{remedy}.",
        PerfectSeparationWarning,
    )


def _infinite_odds_ratio_caveat(columns: tuple[int, ...], specification: Specification) -> Caveat:
    names = specification.names["corr"]
    named = show_some([names[k] for k in columns], 8)
    remedy = "fewer coefficients, or independence" if len(names) > 1 else "independence"
    return Caveat(
        f"The log odds ratio has no finite estimate of {named}: the table of its pairs has an "
        "empty cell, as when no pair has two events, or when all pairs agree. It was stopped "
        f"near ±{LOG_ODDS_LIMIT:g}, and its test means nothing. Use {remedy}.",
        PerfectSeparationWarning,
    )


def unit_leverage_caveats(
    sums: Sums, specification: Specification, fit: Fit, labels: Any
) -> list[Caveat]:
    """Caveats on coefficients that rest on one cluster. `labels` names the clusters, if any."""
    caveats = []
    for equation, columns, clusters in unit_leverages(sums, fit):
        named = show_some([specification.names[equation][k] for k in columns], 8)
        which = "" if labels is None else f" ({show_some(labels[clusters])})"
        subject, verb, their = "coefficients", "rest", "their"
        if len(columns) == 1:
            subject, verb, their = "coefficient", "rests", "its"
        ending = "Merge rare levels, or drop the term."
        if equation != "mean":
            ending = f"The mean's standard errors are not affected. {ending}"
        elif fit.cluster_effects:
            ending = "The tests of the other coefficients still hold."
        caveats.append(
            Caveat(
                f"The {specification.word(equation)}'s {subject} {named} {verb} on "
                f"{'one cluster' if len(clusters) == 1 else 'one cluster each'}{which}. No "
                f"sandwich or resampling sees how a single cluster varies, so {their} tests and "
                f"intervals cannot be trusted. {ending}"
            )
        )
    return caveats
