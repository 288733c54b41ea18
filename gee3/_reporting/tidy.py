"""The coefficients of all equations in one long table."""

import re
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
from statsmodels.genmod import families

from gee3._engine.equations.response import is_identity, is_log
from gee3._errors import Note
from gee3._types import Equation

if TYPE_CHECKING:
    from gee3._statsmodels.results import GEE3Results

_LOGGED_RESPONSE = re.compile(r"(np\.|numpy\.)?log\([^()]*\)")


def ratio_name(results: "GEE3Results", equation: Equation) -> str | None:
    """What the exponential of a difference on the equation's link scale is, if it is a ratio."""
    settings = results.model._outline.choices.settings
    if equation != "mean":
        return "scale ratio" if equation == "scale" and is_log(settings.scale_link) else None
    family, link = settings.response.family, settings.response.link
    if is_log(link):
        if isinstance(family, families.Poisson | families.NegativeBinomial):
            return "rate ratio"
        return "risk ratio" if isinstance(family, families.Binomial) else "ratio of means"
    if is_identity(link) and _LOGGED_RESPONSE.fullmatch(str(results.model.endog_names)):
        return "ratio of geometric means"
    # The probit and the other links onto (0, 1) subclass Logit, so the name decides.
    return {"logit": "odds ratio", "cloglog": "hazard ratio"}.get(type(link).__name__.lower())


def warn_unless_ratio(results: "GEE3Results") -> None:
    if ratio_name(results, "mean") is None:
        link = type(results._response.link).__name__
        Note(
            f"The mean has the {link} link, under which exponentiate=True gives no odds, risk or "
            "rate ratios. Those need the log or the logit link."
        ).warn()


def _table(results: "GEE3Results", equation: Equation, alpha: float) -> pd.DataFrame:
    estimates = results._estimates_of(equation)
    low, high = estimates.intervals(alpha).T
    return pd.DataFrame(
        {
            "equation": equation,
            "term": estimates.names,
            "estimate": estimates.params,
            "std_error": estimates.bse,
            "statistic": estimates.tvalues,
            "pvalue": estimates.pvalues,
            "conf_low": low,
            "conf_high": high,
        }
    )


def tidy(results: "GEE3Results", exponentiate: bool, alpha: float) -> pd.DataFrame:
    if exponentiate:
        warn_unless_ratio(results)
    tables = []
    for equation in results._fit.free:
        table = _table(results, equation, alpha)
        is_ratio = equation == "mean" or ratio_name(results, equation) is not None
        table["exponentiated"] = bool(exponentiate) and is_ratio
        if exponentiate and is_ratio:
            columns = ["estimate", "conf_low", "conf_high"]
            with np.errstate(over="ignore"):
                table[columns] = np.exp(table[columns])
        tables.append(table)
    return pd.concat(tables, ignore_index=True)
