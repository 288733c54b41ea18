"""The caveats and the advice that follow from a fit's record, in the model's own names.

Advice names only options that the model is sure to take.
"""

from statsmodels.tools.sm_exceptions import ConvergenceWarning

from gee3._design.specification import Specification
from gee3._engine.equations.design import Settings
from gee3._engine.responses.response import is_identity, variance_power
from gee3._engine.solve import diagnosis
from gee3._engine.solve.fit import Fit
from gee3._engine.solve.penalties import Firth
from gee3._engine.solve.solver import EIGENVALUE_FLOOR
from gee3._errors import Caveat, IndefiniteWarning, show
from gee3.cov_struct import Autoregressive, Stationary

# Steps count as shrinking if the last so many are all shorter than as many before them.
_RECENT = 5
# Counting every pair alike loses much information once the largest cluster is this many times
# the mean size, and has this many rows.
_UNEQUAL, _LARGE = 3.0, 20


def fit_caveats(fit: Fit, specification: Specification, in_memory: bool = True) -> list[Caveat]:
    """What a user must know about a fit before trusting it. A Dask fit is not `in_memory`."""
    return [
        *_convergence_caveats(fit, specification, in_memory),
        *_held_caveats(fit, specification),
        *_repair_caveats(fit, specification, in_memory),
        *_few_clusters_caveats(fit, specification),
    ]


def _has_default_variances(settings: Settings) -> bool:
    """Whether the second and third equations keep their default working covariances."""
    return (
        not (settings.scale_working or settings.corr_working)
        and variance_power(settings.scale_varfunc) == 2
        and variance_power(settings.corr_varfunc) == 0
    )


def _takes_moments(specification: Specification) -> bool:
    """Moments estimate a named structure under a constant scale."""
    choices = specification.choices
    return (
        choices.structure is not None
        and specification.plan.formula is None
        and "exog_corr" not in specification.given
        and specification.constant_scale
        and is_identity(choices.corr_link)
        and _has_default_variances(choices.settings)
    )


def _reml_advice(specification: Specification, in_memory: bool) -> str | None:
    """The options that ask for REML, if the model estimates a correlation otherwise and takes them.

    REML refuses case weights that vary inside a cluster, and must list the pairs of a band.
    """
    settings, counts = specification.choices.settings, specification.counts
    is_band = isinstance(specification.plan.structure, Stationary)
    takes_reml = (
        settings.estimator in ("equations", "moments")
        and bool(specification.names.get("corr"))
        and not (settings.odds_ratios or specification.dropout or "weights" in specification.given)
        and _has_default_variances(settings)
        and not (is_band and counts.rows * counts.largest / 2 > specification.max_pairs)
    )
    if not takes_reml:
        return None
    return "estimator='reml' with cov_type='small_sample'" if in_memory else "estimator='reml'"


def _was_converging(fit: Fit) -> bool:
    """Whether the solver ran out of iterations while its steps were shrinking."""
    sizes = [iterate.size for iterate in fit.history]
    if len(sizes) < fit.options.maxiter:
        return False
    last, before = sizes[-_RECENT:], sizes[-2 * _RECENT : -_RECENT]
    return len(before) < _RECENT or max(last) < 0.99 * min(before)


def convergence_advice(fit: Fit, specification: Specification, in_memory: bool = True) -> str:
    """What to try after a fit that did not converge."""
    if fit.trouble == diagnosis.SEPARATED:
        return "Drop the term that separates the responses, or merge its levels."
    if fit.trouble == diagnosis.DIVERGED:
        return "Give the odds ratios fewer coefficients, or use independence."
    if fit.trouble and fit.trouble.startswith(diagnosis.UNIT_OF_TIME):
        return diagnosis.RESCALING
    if fit.trouble == diagnosis.TOWARDS_SINGULAR:
        return (
            f"The clusters may be too few for {specification.plan.structure or 'corr_formula'}: "
            "try a simpler structure, or estimator='equations'."
        )
    if fit.trouble == diagnosis.ABSORBED:
        return (
            "Drop the terms of the mean that fit single clusters or rows, or the term of the "
            "scale or correlation that describes the same variation."
        )
    is_unbounded = not specification.choices.settings.response.has_probability_link
    if fit.trouble == diagnosis.MEAN_ON_EDGE and is_unbounded:
        return "Use a link that keeps probabilities below 1, such as the logit."
    advice = "Simplify the model."
    if _was_converging(fit):
        advice = "Raise maxiter, or simplify the model."
    if isinstance(fit.options.penalty, Firth):
        if "scale" in fit.free:
            remedy = (
                "pass scale=1" if specification.constant_scale else "drop its term of scale_formula"
            )
            advice += f" A scale that rests on separated rows alone has no root: then {remedy}."
        if "corr" in fit.free and _takes_moments(specification):
            advice += " If the correlation ran away, try estimator='moments'."
    elif not fit.options.penalty and (reml := _reml_advice(specification, in_memory)):
        advice += f" If the correlation ran away, try {reml}."
    return advice


def _convergence_caveats(fit: Fit, specification: Specification, in_memory: bool) -> list[Caveat]:
    if fit.converged:
        return []
    message = f"The fit did not converge: {fit.trouble}."
    # Infinite estimates have a caveat of their own, which says which numbers they affect.
    if fit.trouble not in (diagnosis.SEPARATED, diagnosis.DIVERGED):
        message += (
            f" Do not rely on its numbers. {convergence_advice(fit, specification, in_memory)}"
        )
    return [Caveat(message, ConvergenceWarning)]


def _combination(multipliers: tuple[float, ...], names: list[str]) -> str:
    """A sum of coefficients, such as ``'Intercept + arm'``."""
    terms = [
        f"{'-' if value < 0 else '+'} {'' if abs(value) == 1 else f'{abs(value):g} '}{name}"
        for value, name in zip(multipliers, names, strict=True)
        if value
    ]
    return show(" ".join(terms).removeprefix("+ "))


def _held_caveats(fit: Fit, specification: Specification) -> list[Caveat]:
    if not fit.held:
        return []
    named = " and ".join(_combination(row, specification.names["corr"]) for row in fit.held)
    verb, its = ("is", "Its") if len(fit.held) == 1 else ("are", "Their")
    return [
        Caveat(
            f"The correlation's {named} {verb} held at 0, as in a mixed model: the likelihood "
            f"had no maximum otherwise, and no positive value fits better. {its} limits follow the "
            "usual formulas. The true correlation may well be positive."
        )
    ]


def _repair_caveats(fit: Fit, specification: Specification, in_memory: bool) -> list[Caveat]:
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
    reml = None if fit.options.penalty else _reml_advice(specification, in_memory)
    other = f", or {reml}, which needs no repairs" if reml else ""
    return [
        Caveat(
            f"The working correlation matrix was {fault}, and was repaired by lifting eigenvalues "
            f"to {EIGENVALUE_FLOOR}. {outcome}: try a simpler one{other}.",
            IndefiniteWarning,
        )
    ]


def _few_clusters_caveats(fit: Fit, specification: Specification) -> list[Caveat]:
    """The clusters' scores add up to 0, so a sandwich has a rank of at most n - 1.

    Fixed effects of the clusters have no scores, and take none of that rank.
    """
    n, sizes = fit.n_clusters, {name: at.stop - at.start for name, at in fit.slices.items()}
    effects = {"mean": fit.cluster_effects}
    crowded = [name for name, size in sizes.items() if n <= size - effects.get(name, 0)]
    if not crowded:
        return []
    counts = " and ".join(f"the {specification.word(name)} has {sizes[name]}" for name in crowded)
    harm = (
        "standard errors may be far too small"
        if "mean" in crowded
        else "cannot test them jointly. The mean's is not affected"
    )
    return [
        Caveat(
            f"There are no more clusters ({n}) than coefficients ({len(fit.slope)}), of which "
            f"{counts}. So their sandwich covariance is singular, and {harm}. Use fewer terms."
        )
    ]


def unequal_size_caveats(specification: Specification, in_memory: bool = True) -> list[str]:
    """Advice for the summary. Large clusters do no harm if only near rows are correlated."""
    counts, structure = specification.counts, specification.plan.structure
    ratio = counts.largest * counts.clusters / counts.rows
    is_local = isinstance(structure, Autoregressive) or getattr(structure, "max_lag", None)
    reml = _reml_advice(specification, in_memory)
    if is_local or ratio < _UNEQUAL or counts.largest < _LARGE or not reml:
        return []
    return [
        f"Cluster sizes are very unequal (the largest is {ratio:.1f} times the mean), and the "
        f"largest clusters decide the correlation. For a more precise one, use {reml}."
    ]
