"""What odds ratios ask of a model's response and pairs."""

from dataclasses import replace

from statsmodels.genmod import families

from gee3._design import conflicts
from gee3._design.arguments import Arguments
from gee3._design.categories import link_name
from gee3._design.clusters import Clusters
from gee3._design.endog import Endog
from gee3._design.pairs.plan import CorrelationPlan
from gee3._design.rows import Rows
from gee3._design.settings import Choices, is_nonlinear
from gee3._engine.responses.categories import LINK_OBJECTS
from gee3._engine.responses.response import Response, binomial_size
from gee3._errors import DataError, check_choice, show
from gee3.cov_struct import Autoregressive, Fixed, Independence


def odds_traits(odds_ratios: bool, categorical: bool) -> set[str]:
    """What kind of model this is, in the words of the table of options."""
    present = {conflicts.ODDS_RATIOS: odds_ratios, conflicts.CATEGORIES: categorical}
    return {trait for trait, holds in present.items() if holds}


def _refuse_conflicts(arguments: Arguments, choices: Choices) -> None:
    structure, has_dropout = choices.structure, arguments.dropout_formula is not None
    present = arguments.given() | choices.traits(
        arguments.dialect, is_nonlinear(arguments), has_dropout
    )
    if isinstance(structure, Autoregressive):
        present.add(conflicts.AUTOREGRESSION)
    if isinstance(structure, Fixed) or getattr(structure, "rho", None) is not None:
        present.add(conflicts.HELD)
    conflicts.refuse_conflicts(odds_traits(True, bool(arguments.response)), present)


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
    _refuse_conflicts(arguments, choices)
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
    advice = "Give each trial a row of its own, or use association='correlation'"
    if endog.trials is not None:
        raise DataError(
            f"Odds ratios need single 0 or 1 responses, not counts of trials. {advice}."
        )
    values, what = endog.values, f"The response {show(name)}"
    rule = f"odds ratios need 0 or 1, not proportions. {advice}"
    rows.refuse((values != 0) & (values != 1), values, what, rule)


def check_table_count(plan: CorrelationPlan, found: Clusters, width: int, max_pairs: float) -> None:
    """Refuse too many 2 x 2 tables, before anything is allocated."""
    clusters = found.layout.clusters
    pairs = 0 if isinstance(plan.structure, Independence) else int(clusters.pair_counts.sum())
    if pairs * width**2 > max_pairs:
        each = f", each of which counts {width**2} times for its categories" * (width > 1)
        raise DataError(
            f"Odds ratios need the pairs of rows one by one, under any structure. There are "
            f"{pairs:,} (the largest cluster has {clusters.largest:,} rows){each}: more than "
            f"max_pairs={max_pairs:,.0f}, so they may not fit in memory. Working independence "
            "lists no pairs, and its sandwich errors still hold. With memory to spare, raise "
            "max_pairs."
        )
