"""The words in which summaries, tables and figures describe a fit."""

import ast
import re
from typing import Any, NamedTuple

import numpy as np
from statsmodels.genmod import families

from gee3._design.categories import level_name
from gee3._design.specification import Specification
from gee3._engine.responses.categories import Categories
from gee3._engine.responses.response import exact_class, is_identity, is_log
from gee3._fitted.dependence import describe
from gee3._fitted.fitted import Fitted
from gee3._fitted.model import Model
from gee3._fitted.pooled import Pooled
from gee3._types import Equation
from gee3.cov_struct import Autoregressive

# Calls that say how to code or to quote their first argument, and leave its meaning alone.
_WRAPPERS = {"C", "I", "Q", "factor", "as_factor", "ordered", "as_ordered", "relevel"}
_LOGGED_RESPONSE = re.compile(r"(np\.|numpy\.)?log\(([^(),]|\([^()]*\))*\)")
_LINK_NAMES = {
    "FisherZ": "Fisher's z",
    "InversePower": "inverse",
    "InverseSquared": "inverse squared",
}
# For each estimator of the scale and the correlation: its name in a summary, and in a sentence.
ESTIMATOR_NAMES = {
    "equations": ("Estimating equations", "estimating equations"),
    "gaussian": ("Gaussian equations", "the Gaussian equations"),
    "reml": ("REML", "REML"),
    "moments": ("Moments", "moments"),
    "statsmodels": ("As statsmodels", "statsmodels' moments"),
}


def unwrapped(code: str) -> str:
    """A formula's factor without calls that only code it: ``C(arm, Sum)`` becomes ``arm``."""
    source = code.strip()
    try:
        # R's as.factor would start with a keyword of Python.
        node: Any = ast.parse(re.sub(r"\bas\.", "as_", source), mode="eval").body
    except (SyntaxError, ValueError):
        return code
    if getattr(getattr(node, "func", None), "id", None) not in _WRAPPERS or not node.args:
        return code
    if isinstance(inner := node.args[0], ast.Constant):
        return str(inner.value)
    return unwrapped(ast.get_source_segment(source, inner) or code)


def capitalised(text: str) -> str:
    """Unlike ``str.capitalize``, it leaves the later letters as they are."""
    return text[:1].upper() + text[1:]


def link_name(link: object) -> str:
    name = type(link).__name__
    if name == "Power":
        return f"power {getattr(link, 'power', '')}"
    return _LINK_NAMES.get(name, name.lower())


def link_title(categories: Categories) -> str:
    return f"cumulative {categories.link}" if categories.is_ordinal else "multinomial logit"


def equation_link(specification: Specification, equation: Equation) -> str:
    if equation == "mean" and specification.categories:
        return link_title(specification.categories)
    return link_name(specification.choices.link(equation))


def family_name(specification: Specification) -> str:
    categories = specification.categories
    if not categories:
        return type(specification.choices.settings.response.family).__name__
    kind = "Ordinal" if categories.is_ordinal else "Nominal"
    return f"{kind}, {len(categories.levels)} categories"


def penalty_name(fitted: Fitted) -> str | None:
    """With its settings, if it has any."""
    penalty = fitted.fit.options.penalty
    return getattr(penalty, "description", penalty.name) if penalty else None


def lag_text(fitted: Fitted) -> str | None:
    """Under AR(1), the lag whose correlation tables and forest plots show."""
    structure = fitted.specification.plan.structure
    if not isinstance(structure, Autoregressive) or structure.order != 1:
        return None
    lag = fitted.estimates("corr").lag if "corr" in fitted.fit.free else 1.0
    return f"lag {lag:.4g}"


def equation_notes(specification: Specification, response: str) -> list[str]:
    """The equation of an ordinal or nominal model, since programs differ in their signs."""
    categories = specification.categories
    if not categories:
        return []
    levels = list(map(level_name, categories.levels))
    letter = f", where y is {response}" * (response != "y")
    if not categories.is_ordinal:
        reference = levels[categories.reference]
        return [f"The model is log(P(y = c) / P(y = {reference})) = x'b[c]{letter}."]
    sign, direction = ("<=", "lower") if categories.reverse else (">", "higher")
    own = " + u'b[c]" * bool(categories.nonparallel)
    return [
        f"The model is {categories.link} P(y {sign} c) = a[c] + x'b{own}{letter}, for the order "
        f"{' < '.join(levels)}. A positive coefficient means {direction} categories."
    ]


def _successes(model: Model) -> str | None:
    """For a response of successes and failures, the name of the first."""
    if not model.specification.ungroup and model.require_rows().trials is None:
        return None
    parts = str(model.specification.endog_name).split(" + ")
    return unwrapped(parts[0]) if len(parts) == 2 else "successes"


def _is_binary(model: Model) -> bool:
    endog, observed = model.design.endog, model.observed
    return bool(np.isin(endog if observed is None else endog[observed], (0, 1)).all())


def response_name(model: Model) -> str:
    if _successes(model):
        return "a trial's outcome" if model.specification.ungroup else "the proportion"
    return unwrapped(str(model.specification.endog_name))


def mean_name(model: Model) -> str:
    """What the mean of the response is, as in "Probability of wheeze"."""
    name, event = unwrapped(str(model.specification.endog_name)), model.specification.event
    if successes := _successes(model):
        return f"{'Probability' if model.specification.ungroup else 'Proportion'} of {successes}"
    if event is not None:
        return f"Probability of {name}" + ("" if event is True else f" = {event}")
    is_binary = model.response.high == 1 and _is_binary(model)
    return f"{'Probability' if is_binary else 'Mean'} of {name}"


def models_risks(fitted: Fitted) -> bool:
    """Whether this is a modified Poisson regression: of 0 and 1, with no time at risk."""
    if isinstance(fitted, Pooled):
        return models_risks(fitted.sources[0])
    model = fitted.model
    if not model.rows:
        return "risks" in fitted.kept
    is_poisson = isinstance(model.response.family, families.Poisson)
    return is_poisson and getattr(model.design.mean, "offset", None) is None and _is_binary(model)


def ratio_name(fitted: Fitted, equation: Equation) -> str | None:
    """What the exponential of a difference on the equation's link scale is, if it is a ratio."""
    settings = fitted.specification.choices.settings
    if equation == "corr":
        return "odds ratio" if settings.odds_ratios else None
    if equation == "scale":
        return "scale ratio" if is_log(settings.scale_link) else None
    if (ordinal := settings.categories) and ordinal.link == "cloglog" and not ordinal.reverse:
        return None  # it would be a ratio of hazards only if the categories were counted downwards
    family, link = settings.response.family, settings.response.link
    if is_log(link):
        if isinstance(family, families.Poisson | families.NegativeBinomial):
            return "risk ratio" if models_risks(fitted) else "rate ratio"
        return "risk ratio" if isinstance(family, families.Binomial) else "ratio of means"
    response = unwrapped(str(fitted.specification.endog_name))
    if is_identity(link) and _LOGGED_RESPONSE.fullmatch(response):
        return "ratio of geometric means"
    ratios = {families.links.Logit: "odds ratio", families.links.CLogLog: "hazard ratio"}
    return ratios.get(exact_class(link))


class Methods(NamedTuple):
    """What the footnotes of a table say of one fit.

    clauses : the facts that a methods section needs, each as part of a sentence.
    caveats : the fit's warnings, as whole sentences.
    """

    clauses: tuple[str, ...]
    caveats: tuple[str, ...]
    clusters: int
    rows: int


def _model_clauses(fitted: Fitted) -> list[str]:
    specification = fitted.specification
    response, categories = specification.choices.settings.response, specification.categories
    family = family_name(specification).partition(",")[0] + (" model" if categories else " family")
    if response.variance is not response.family.variance:
        family += " with its own variance"
    name = unwrapped(str(specification.endog_name))
    clauses = [f"response {name}", f"{family}, {equation_link(specification, 'mean')} link"]
    if specification.has_frequencies:
        clauses.append(
            "each trial is an observation" if specification.ungroup else "rows have frequencies"
        )
    if specification.event is not None and specification.event is not True:
        clauses.append(f"the event is {name} = {specification.event}")
    if categories and categories.is_ordinal:
        clauses.append(f"effects are on {'lower' if categories.reverse else 'higher'} categories")
    if (formula := specification.formulas.get("corr")) and not specification.plan.structure:
        return [
            *clauses,
            f"{'association' if specification.odds_ratios else 'correlation'} {formula}",
        ]
    clauses.append(f"working structure {describe(fitted).name}")
    if lag := lag_text(fitted):
        time = specification.given.get("time")
        clauses[-1] += f", whose correlation is shown at {lag}" + (f" in {time}" if time else "")
    return clauses


def _estimation_clauses(fitted: Fitted) -> list[str]:
    specification, fit, clauses = fitted.specification, fitted.fit, []
    has_scale = not (specification.categories or fit.options.scale)
    is_held = getattr(specification.plan.structure, "rho", None) is not None
    estimated = ["scale"] * has_scale
    if describe(fitted).values and not is_held:
        estimated.append("association" if specification.odds_ratios else "correlation")
    if estimated:
        estimator = ESTIMATOR_NAMES[specification.choices.settings.estimator][1]
        clauses.append(f"{' and '.join(estimated)} by {estimator}")
    if fit.options.scale and not (
        specification.categories or specification.odds_ratios
    ):  # they have no scale
        clauses.append(f"scale fixed at {fit.options.scale:g}")
    if penalty := penalty_name(fitted):
        clauses.append("with Firth's penalty" if penalty == "Firth" else f"penalty {penalty}")
    if "weights" in specification.given:
        clauses.append("with case weights")
    if specification.dropout:
        clauses.append("weighted for dropout")
    return clauses


def _error_clause(fitted: Fitted) -> str:
    request, rule = fitted.request, fitted.estimates("mean").df_rule
    clause = f"standard errors from {fitted.cov_description}"
    if request.scaling_factor != 1:
        clause += f", with the covariance times {request.scaling_factor:g}"
    if rule.uses_t and rule.is_constant:
        clause += f", with t on {rule.df:g} degrees of freedom"
    elif str(request.df) == "bell_mccaffrey":
        clause += ", with Bell and McCaffrey's degrees of freedom"
    return clause


def caveats_of(fitted: Fitted) -> tuple[str, ...]:
    """Every caveat of a fit, as the footnotes of its summaries and tables give them."""
    return tuple(dict.fromkeys(caveat.message for caveat in fitted.caveats))


def methods_of(fitted: Fitted) -> Methods:
    clauses = [*_model_clauses(fitted), *_estimation_clauses(fitted), _error_clause(fitted)]
    if isinstance(fitted, Pooled):
        clauses.append(f"pooled over {len(fitted.sources)} imputations")
    if not fitted.fit.converged:
        clauses.append("NOT CONVERGED")
    counts = fitted.specification.counts
    return Methods(tuple(clauses), caveats_of(fitted), int(counts.clusters), int(counts.rows))
