"""Families and links that are given by name."""

import re
from typing import Any

from statsmodels.genmod import families
from statsmodels.genmod.families import links

from gee3._errors import check_choice

_FAMILIES = {
    "gaussian": families.Gaussian,
    "binomial": families.Binomial,
    "poisson": families.Poisson,
    "gamma": families.Gamma,
    "inverse_gaussian": families.InverseGaussian,
}
_WITH_PARAMETER = {
    "negativebinomial": "NegativeBinomial(alpha=...)",
    "tweedie": "Tweedie(var_power=...)",
}
MEAN_LINKS = {
    "identity": links.Identity,
    "log": links.Log,
    "logit": links.Logit,
    "probit": links.Probit,
    "cloglog": links.CLogLog,
    "loglog": links.LogLog,
    "cauchy": links.Cauchy,
    "sqrt": links.Sqrt,
    "inverse": links.InversePower,
    "inverse_squared": links.InverseSquared,
}
FAMILY_CALL = re.compile(r"""\s*([\w.]+)\s*\(\s*(?:link\s*=\s*)?["']?(\w*)["']?\s*\)\s*""")


def family_named(text: str) -> Any:
    """The statsmodels family of text such as ``"poisson"`` or ``"binomial(probit)"``."""
    call = FAMILY_CALL.fullmatch(text.lower())
    name, link = call.groups() if call else (text.strip().lower(), "")
    letters = re.sub(r"[\s._]", "", name)
    if letters in _WITH_PARAMETER:
        raise ValueError(
            f"family={text!r} has a parameter. Write sm.families.{_WITH_PARAMETER[letters]}."
        )
    name = next((known for known in _FAMILIES if known.replace("_", "") == letters), name)
    check_choice("family", name, _FAMILIES)
    if link:
        check_choice("The link in family", link, MEAN_LINKS)
    # Checking would warn about the Gamma family's own default.
    return _FAMILIES[name](MEAN_LINKS[link]() if link else None, check_link=False)
