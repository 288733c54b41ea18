"""Families, links and structures under the names that R gives them."""

from collections.abc import Collection
from typing import Any

from statsmodels.genmod import families

from gee3._design.families import FAMILY_CALL, MEAN_LINKS
from gee3._errors import check_choice

CORSTRS = ("independence", "exchangeable", "ar1", "unstructured", "userdefined", "fixed")

_FAMILIES = {
    "gaussian": families.Gaussian,
    "binomial": families.Binomial,
    "poisson": families.Poisson,
    "gamma": families.Gamma,
}
_LINKS = ("identity", "logit", "probit", "cloglog", "log", "inverse")


def match_name(argument: str, value: Any, choices: Collection[str]) -> str:
    """The one choice that begins with `value`, as R abbreviates."""
    if isinstance(value, str) and value not in choices:
        matches = [choice for choice in choices if choice.startswith(value.lower())]
        value = matches[0] if len(matches) == 1 else value
    check_choice(argument, value, choices)
    return value


def read_family(family: Any, mean_link: Any = None, variance: str | None = None) -> Any:
    """A statsmodels family, from a name such as ``"binomial(probit)"``, a class or an instance."""
    if isinstance(family, str):
        call = FAMILY_CALL.fullmatch(family)
        name, link = call.groups() if call else (family, "")
        family = _FAMILIES[match_name("family", name, _FAMILIES)]
        mean_link = mean_link or link or None
    if isinstance(family, type) and issubclass(family, families.Family):
        # Checking would warn about R's own default for the Gamma family.
        family = family(check_link=False)
    if not isinstance(family, families.Family):
        raise TypeError(f"family must be a name or a statsmodels family, not {family!r}.")
    if isinstance(mean_link, str):
        mean_link = MEAN_LINKS[match_name("The link of the mean", mean_link, _LINKS)]()
    if variance is not None:
        kind = _FAMILIES[match_name("variance", variance, _FAMILIES)]
        return kind(mean_link or family.link, check_link=False)
    if mean_link is None:
        return family
    if type(family) not in _FAMILIES.values():
        raise ValueError(f"Give {type(family).__name__} its link directly, not through mean_link.")
    relinked = type(family)(mean_link, check_link=False)
    relinked.variance = family.variance  # it may be the user's own
    return relinked
