"""The coefficients of all equations in one long table."""

import re

import numpy as np
import pandas as pd
from statsmodels.genmod import families

from gee3._engine.responses.response import exact_class, is_identity, is_log
from gee3._errors import Note
from gee3._fitted.fitted import Fitted
from gee3._fitted.wording import models_risks
from gee3._types import Equation

_LOGGED_RESPONSE = re.compile(r"(np\.|numpy\.)?log\(([^(),]|\([^()]*\))*\)")


def ratio_name(fitted: Fitted, equation: Equation) -> str | None:
    """What the exponential of a difference on the equation's link scale is, if it is a ratio."""
    settings = fitted.outline.choices.settings
    if equation == "corr" and settings.odds_ratios:
        return "odds ratio"
    if (ordinal := settings.categories) and ordinal.link == "cloglog" and not ordinal.reverse:
        return None  # the hazard is that of counting down from the top
    if equation != "mean":
        return "scale ratio" if equation == "scale" and is_log(settings.scale_link) else None
    family, link = settings.response.family, settings.response.link
    if is_log(link):
        if isinstance(family, families.Poisson | families.NegativeBinomial):
            return "risk ratio" if models_risks(fitted) else "rate ratio"
        return "risk ratio" if isinstance(family, families.Binomial) else "ratio of means"
    if is_identity(link) and _LOGGED_RESPONSE.fullmatch(str(fitted.outline.endog_name)):
        return "ratio of geometric means"
    ratios = {families.links.Logit: "odds ratio", families.links.CLogLog: "hazard ratio"}
    return ratios.get(exact_class(link))


def warn_unless_ratio(fitted: Fitted) -> None:
    if ratio_name(fitted, "mean") is None:
        link = type(fitted.model.response.link).__name__
        Note(
            f"The mean has the {link} link, under which exponentiate=True gives no odds, risk or "
            "rate ratios. Those need the log or the logit link."
        ).warn()


def _table(fitted: Fitted, equation: Equation, alpha: float) -> pd.DataFrame:
    estimates = fitted.estimates(equation)
    columns = estimates.each().columns(alpha)
    if estimates.df_rule.is_constant and not fitted.request.df:
        del columns["df"]
    return pd.DataFrame({"equation": equation, "term": estimates.names, **columns})


def tidy(fitted: Fitted, exponentiate: bool, alpha: float) -> pd.DataFrame:
    if exponentiate:
        warn_unless_ratio(fitted)
    tables = []
    for equation in fitted.fit.free:
        table = _table(fitted, equation, alpha)
        is_ratio = equation == "mean" or ratio_name(fitted, equation) is not None
        table["exponentiated"] = bool(exponentiate) and is_ratio
        if exponentiate and is_ratio:
            columns = ["estimate", "conf_low", "conf_high"]
            with np.errstate(over="ignore"):
                table[columns] = np.exp(table[columns])
        tables.append(table)
    return pd.concat(tables, ignore_index=True)
