"""The arguments that need no data: the family, links, structure and estimator, checked together."""

import copy
import re
from typing import Any, NamedTuple

import numpy as np
from statsmodels.genmod import cov_struct as sm_struct
from statsmodels.genmod import families
from statsmodels.genmod.families import links

from gee3 import cov_struct as named
from gee3 import varfuncs
from gee3._design import conflicts
from gee3._design.arguments import Arguments
from gee3._design.conflicts import refuse_conflicts
from gee3._design.pairs.plan import takes_covariates
from gee3._engine.equations.design import EstimatorName, Settings
from gee3._engine.estimators.statsmodels import detached
from gee3._engine.responses.response import (
    Response,
    VarianceFunction,
    exact_class,
    is_identity,
    is_log,
)
from gee3._engine.structures.correlation import WorkingCorrelation
from gee3._errors import DataError, check_choice, is_number, show
from gee3._formula.nonlinear.curves import CURVES
from gee3._types import Equation
from gee3.cov_struct._base import Structure
from gee3.links import FisherZ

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
    # statsmodels' check would warn about the Gamma family's own default link.
    return _FAMILIES[name](MEAN_LINKS[link]() if link else None, check_link=False)


LINKS = MEAN_LINKS | {"fisherz": FisherZ}
STRUCTURES = {
    "independence": named.Independence,
    "exchangeable": named.Exchangeable,
    "ar1": named.Autoregressive,
    "toeplitz": named.Stationary,
    "unstructured": named.Unstructured,
}


class Choices(NamedTuple):
    """The objects that the arguments name.

    structure : the working structure; None for a regression on pairs.
    statsmodels_struct : a copy of the user's statsmodels structure, if one was given.
    """

    settings: Settings
    corr_link: Any
    structure: Structure | None
    statsmodels_struct: Any

    def link(self, equation: Equation) -> Any:
        """One equation's link."""
        links = {"mean": self.settings.response.link, "scale": self.settings.scale_link}
        return links.get(equation, self.corr_link)

    @property
    def runs_own_code(self) -> bool:
        """Whether a statsmodels structure runs its own code, for want of a faster equivalent."""
        fast = (type(None), sm_struct.Independence, sm_struct.Exchangeable)
        return exact_class(self.statsmodels_struct) not in fast

    @property
    def has_known_correlation(self) -> bool:
        """Whether the structure leaves nothing to estimate."""
        is_held = getattr(self.structure, "rho", None) is not None
        return is_held or isinstance(self.structure, named.Independence | named.Fixed)

    def traits(self, front_end: str, nonlinear: bool, dropout: bool, frequencies: bool) -> set[str]:
        """What kind of model this is, as keys of the table of conflicts."""
        structure = self.structure
        present = {
            f"estimator={self.settings.estimator!r}": True,
            conflicts.STATSMODELS: self.statsmodels_struct is not None,
            conflicts.OWN_CODE: self.runs_own_code,
            conflicts.AUTOREGRESSION: isinstance(structure, named.Autoregressive),
            conflicts.BY_TIME: structure is not None and structure._indexed_by,
            conflicts.HELD: self.has_known_correlation
            and not isinstance(structure, named.Independence),
            conflicts.ODDS_RATIOS: self.settings.odds_ratios,
            conflicts.CATEGORIES: self.settings.categories is not None,
            conflicts.NONLINEAR: nonlinear,
            conflicts.DROPOUT: dropout,
            conflicts.FREQUENCIES: frequencies,
            conflicts.GEEPACK: front_end == "geepack",
            conflicts.DASK: front_end == "dask",
        }
        return {trait for trait, holds in present.items() if holds}

    def options(self, arguments: Arguments) -> set[str]:
        """The traits of the model that some arguments ask for, and the names of those given."""
        has_dropout = arguments.dropout_formula is not None
        return arguments.given() | self.traits(
            arguments.front_end, is_nonlinear(arguments), has_dropout, arguments.has_frequencies
        )


def _link(name: str, value: Any) -> Any:
    if isinstance(value, type) and issubclass(value, links.Link):
        value = value()
    if isinstance(value, links.Link):
        return value
    check_choice(name, value.lower() if isinstance(value, str) else value, LINKS)
    return LINKS[value.lower()]()


def _family(family: Any) -> Any:
    if family is None:
        return families.Gaussian()
    if isinstance(family, str):
        return family_named(family)
    if isinstance(family, type):
        raise TypeError(f"family must be an instance: write {family.__name__}().")
    if not isinstance(family, families.Family):
        raise TypeError(
            "family must be a name or a statsmodels family, such as sm.families.Poisson(), "
            f"not {show(family)}."
        )
    family = copy.copy(family)
    if isinstance(family, families.Binomial):
        # statsmodels leaves the trials of an earlier model in the family.
        family.n = 1
        if np.ndim(getattr(family.variance, "n", 1)):
            family.variance = families.varfuncs.Binomial()
    return family


def _varfunc(name: str, value: Any, default: Any) -> VarianceFunction:
    if isinstance(value, str):
        check_choice(name, value, varfuncs.__all__)
        return getattr(varfuncs, value)
    if value is not None and (isinstance(value, type) or not callable(value)):
        raise TypeError(f"{name} must be a function of an array of means, not {show(value)}.")
    return default if value is None else value


def _working(name: str, value: Any) -> WorkingCorrelation | None:
    if value is None or isinstance(value, named.Independence):
        return None
    chain = isinstance(value, named.Autoregressive) and value.order == 1
    if not (chain or isinstance(value, named.Exchangeable)) or value.rho is None:
        raise ValueError(
            f"{name} must be gee3.cov_struct's Exchangeable(rho=...) or Autoregressive(rho=...), "
            f"with a given rho, not {show(value)}."
        )
    return WorkingCorrelation(value.rho, chain)


def _structure(arguments: Arguments) -> Structure | None:
    given = arguments.cov_struct
    if given is None:
        has_model = arguments.corr_formula is not None or arguments.exog_corr is not None
        return None if has_model else named.Independence()
    if isinstance(given, Structure):
        return given
    if exact_class(given) is sm_struct.Exchangeable:
        return named.Exchangeable(None if arguments.update_dep else float(given.dep_params))
    if isinstance(given, sm_struct.OrdinalIndependence | sm_struct.CategoricalCovStruct):
        raise DataError(
            f"{type(given).__name__} is for ordinal and nominal responses, and cannot be held "
            "fixed or subclassed. Use gee3.ordinal_gee or gee3.nominal_gee, where "
            "cov_struct='exchangeable' gives one odds ratio and 'independence' none."
        )
    if isinstance(given, sm_struct.CovStruct):
        return named.Independence()
    if isinstance(given, type):
        raise TypeError(f"cov_struct must be an instance: write {given.__name__}().")
    check_choice("cov_struct", given, STRUCTURES)
    return STRUCTURES[given]()


def _refuse_together(arguments: Arguments, names: tuple[str, ...], reason: str) -> None:
    for name in names:
        if getattr(arguments, name) is not None:
            raise DataError(f"{name} cannot be used {reason}.")


def is_nonlinear(arguments: Arguments) -> bool:
    """By the constructor, by a `start`, or by a right side that is one self-starting curve."""
    if arguments.nonlinear or arguments.start is not None:
        return True
    formula = arguments.formula
    call = (
        re.fullmatch(r"[^~]+~\s*(SS\w+)\([^~]*\)\s*", formula) if isinstance(formula, str) else None
    )
    return bool(call and call[1] in CURVES and call[1] not in arguments.scope)


def _check_combination(arguments: Arguments, choices: Choices) -> None:
    settings, structure = choices.settings, choices.structure
    given = choices.options(arguments)
    if is_identity(choices.corr_link):
        given.discard("corr_link")
    if "".join(str(arguments.scale_formula).split()) in ("~1", "1") and "exog_scale" not in given:
        given.discard("scale_formula")
    if arguments.estimator in ("gaussian", "reml"):
        # A statsmodels structure has replaced the estimator in `settings`.
        given.add(f"estimator={arguments.estimator!r}")
    refuse_conflicts(given)
    if arguments.dropout_formula is None and (needless := sorted(given & {"level", "max_weight"})):
        raise DataError(f"{needless[0]} cannot be used without a dropout_formula.")
    if not takes_covariates(structure):
        reason = f"with cov_struct={structure!r}. "
        reason += "Only estimated exchangeable and AR(1) take one. Leave cov_struct out"
        _refuse_together(arguments, ("corr_formula", "exog_corr"), reason)
    if arguments.formula is None:
        _refuse_together(arguments, ("drop_cols",), "without a formula. Leave them out of exog")
    if arguments.corr_formula is None:
        _refuse_together(arguments, ("pair_data",), "without a corr_formula that names its columns")
    if choices.statsmodels_struct is None:
        reason = "without a statsmodels CovStruct. gee3.cov_struct.Nested names its own columns"
        _refuse_together(arguments, ("dep_data",), reason)
        if not (arguments.update_dep or choices.has_known_correlation):
            raise DataError(
                "update_dep=False needs a statsmodels CovStruct. To hold a correlation fixed, use "
                "gee3.cov_struct's Exchangeable(rho=...), Autoregressive(rho=...) or Fixed(matrix)."
            )
    if not is_log(settings.response.link):
        _refuse_together(arguments, ("exposure",), "without the log link. Use offset")


def choose(arguments: Arguments) -> Choices:
    """Resolve names to objects, and refuse options that do not go together."""
    check_choice("missing", arguments.missing, ("drop", "raise", "none"))
    if not (is_number(arguments.max_pairs) and arguments.max_pairs >= 0):
        raise ValueError(
            f"max_pairs must be a number of at least 0, not {show(arguments.max_pairs)}."
        )
    is_statsmodels = isinstance(arguments.cov_struct, sm_struct.CovStruct)
    check_choice("estimator", arguments.estimator, ("equations", "gaussian", "reml", "moments"))
    if not isinstance(arguments.ungroup, bool | np.bool_):
        raise TypeError(f"ungroup must be True or False, not {show(arguments.ungroup)}.")
    estimator: EstimatorName = "statsmodels" if is_statsmodels else arguments.estimator
    settings = Settings(
        Response(_family(arguments.family), _varfunc("varfunc", arguments.varfunc, None)),
        _link("scale_link", arguments.scale_link),
        _varfunc("scale_varfunc", arguments.scale_varfunc, varfuncs.mu_squared),
        _varfunc("corr_varfunc", arguments.corr_varfunc, varfuncs.constant),
        _working("scale_working_corr", arguments.scale_working_corr),
        _working("corr_working_corr", arguments.corr_working_corr),
        estimator,
    )
    choices = Choices(
        settings,
        _link("corr_link", arguments.corr_link),
        _structure(arguments),
        detached(arguments.cov_struct) if is_statsmodels else None,
    )
    _check_combination(arguments, choices)
    return choices
