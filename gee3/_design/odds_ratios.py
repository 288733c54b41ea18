"""What odds ratios ask of a model's response and pairs."""

from dataclasses import replace

from statsmodels.genmod import cov_struct as sm_struct
from statsmodels.genmod import families

from gee3._design import conflicts
from gee3._design.arguments import Arguments
from gee3._design.categories import link_name
from gee3._design.endog import Endog
from gee3._design.rows import Rows
from gee3._design.settings import Choices
from gee3._engine.responses.categories import LINK_OBJECTS
from gee3._engine.responses.response import Response, binomial_size, exact_class
from gee3._errors import Caveat, DataError, check_choice, show

# statsmodels' structures for ordinal and nominal responses, and the names of those that serve here.
_STAND_INS = {
    sm_struct.Independence: "independence",
    sm_struct.OrdinalIndependence: "independence",
    sm_struct.NominalIndependence: "independence",
    sm_struct.Exchangeable: "exchangeable",
    sm_struct.GlobalOddsRatio: "exchangeable",
}


def with_named_structure(arguments: Arguments, caveats: list[Caveat]) -> Arguments:
    """For an ordinal or nominal response, gee3's structure in the place of a statsmodels one."""
    kind = exact_class(arguments.cov_struct)
    if not (arguments.response and arguments.update_dep and kind in _STAND_INS):
        return arguments
    if _STAND_INS[kind] == "exchangeable":
        name = type(arguments.cov_struct).__name__
        caveats.append(
            Caveat(
                f"gee3's exchangeable odds ratio stands in for statsmodels' {name}. It is "
                "estimated by an equation of its own, so the results differ a little from "
                "statsmodels'. Pass cov_struct='exchangeable' to fit the same model without this "
                "warning."
            )
        )
    return replace(arguments, cov_struct=_STAND_INS[kind])


def with_association(choices: Choices, arguments: Arguments) -> Choices:
    """The choices, under odds ratios if the arguments ask for those."""
    check_choice("association", arguments.association, ("correlation", "odds_ratio"))
    if arguments.association == "correlation":
        if arguments.response:
            raise DataError(
                f"The association of {arguments.response} responses is measured by odds ratios, "
                "not by correlations. Leave association out."
            )
        return choices
    traits = [conflicts.ODDS_RATIOS, *[conflicts.CATEGORIES] * bool(arguments.response)]
    conflicts.refuse_conflicts(traits, choices.options(arguments))
    response = choices.settings.response
    if arguments.response:
        response = Response(families.Binomial(LINK_OBJECTS[link_name(arguments.link)]))
    if not isinstance(response.family, families.Binomial):
        raise DataError(
            "association='odds_ratio' needs the binomial family, not "
            f"{type(response.family).__name__}. Pass family='binomial'. For more categories, use "
            "gee3.ordinal_gee or gee3.nominal_gee."
        )
    if binomial_size(response.variance) != 1:
        raise DataError(
            "Odds ratios describe tables of 0 and 1, whose variance is the binomial's, but the "
            "family has a variance of its own. Use association='correlation'."
        )
    settings = replace(choices.settings, response=response, odds_ratios=True)
    return choices._replace(settings=settings, corr_link=families.links.Log())


def require_binary(endog: Endog, name: str, rows: Rows) -> None:
    other = "or use association='correlation'"
    if endog.trials is not None:
        raise DataError(
            "Odds ratios need single 0 or 1 responses, not counts of trials. Pass ungroup=True to "
            f"count each trial as one, {other}."
        )
    values, what = endog.values, f"The response {show(name)}"
    rule = (
        "odds ratios need 0 or 1, not proportions. Give 'successes + failures ~ ...' with "
        f"ungroup=True, {other}"
    )
    rows.refuse((values != 0) & (values != 1), values, what, rule)
