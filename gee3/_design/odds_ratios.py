"""What odds ratios ask of a model's response and pairs."""

from typing import Any

from statsmodels.genmod import families

from gee3._design.arguments import Arguments
from gee3._design.clusters import Clusters
from gee3._design.endog import Endog
from gee3._design.pairs.plan import CorrelationPlan
from gee3._design.rows import Rows
from gee3._errors import DataError, check_choice, show
from gee3.cov_struct import Independence


def uses_odds_ratios(arguments: Arguments) -> bool:
    check_choice("association", arguments.association, ("correlation", "odds_ratio"))
    if arguments.response and arguments.association == "correlation":
        raise DataError(
            f"The association of {arguments.response} responses is measured by odds ratios, not "
            "by correlations. Leave association out."
        )
    return arguments.association == "odds_ratio"


def require_binomial(family: Any) -> None:
    if not isinstance(family, families.Binomial):
        raise DataError(
            f"association='odds_ratio' needs the binomial family, not {type(family).__name__}. "
            "Pass family='binomial'. For more categories, use gee3.ordinal_gee or gee3.nominal_gee."
        )


def require_binary(endog: Endog, name: str, rows: Rows) -> None:
    advice = "Give each trial a row of its own, or use association='correlation'"
    if endog.trials is not None:
        raise DataError(f"Odds ratios need single 0 or 1 responses, not counts of trials. {advice}.")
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
