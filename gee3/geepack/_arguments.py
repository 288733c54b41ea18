"""Reads geepack's names for families, links and structures, and the arguments that steer a fit."""

from collections.abc import Collection, Mapping
from dataclasses import dataclass, fields, replace
from typing import Any, Self

import numpy as np
from statsmodels.genmod import families

from gee3._design.settings import FAMILY_CALL, MEAN_LINKS
from gee3._engine.covariance.sandwiches import COVARIANCE_TYPES
from gee3._engine.responses.response import inverse_link
from gee3._engine.solve.fit import free_equations
from gee3._engine.solve.solver import Options
from gee3._errors import (
    Caveat,
    DataError,
    FitError,
    check_choice,
    check_keywords,
    check_positive,
    show_some,
)
from gee3._fitted.covariance import Request
from gee3._fitted.fitting import fit_model, make_options
from gee3._fitted.model import Model
from gee3._fitted.values import means
from gee3._fitted.variants import CORRELATION_ARGUMENTS, variant
from gee3._statsmodels.model import GEE3
from gee3._statsmodels.results import GEE3Results
from gee3._types import EQUATION_WORDS, Equation, FloatArray
from gee3.geepack._jackknives import JACKKNIVES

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


_UNSUPPORTED = {
    "contrasts": "Name the coding in the formula, as in C(x, Sum).",
    "etastart": "Give starting coefficients, or leave the start to gee3.",
    "mustart": "Give starting coefficients, or leave the start to gee3.",
    "method": "For Firth's penalty, fit again with results.model.fit(method='firth').",
}


# gee3's own names, which its warnings use.
_SYNONYMS = {"maxiter": "maxit", "ctol": "epsilon"}
# A fixed scale draws a warning if it is further than this from geepack's, in relative terms.
_SCALE_TOLERANCE = 0.02


@dataclass(frozen=True)
class Control:
    """geepack's ``geese.control``, with the choice of standard errors and the fixed scale."""

    epsilon: float = 1e-4
    maxit: int = 25
    trace: bool = False
    scale_fix: bool = False
    scale_value: float = 1.0
    std_err: str = "san.se"
    jack: bool = False
    j1s: bool = False
    fij: bool = False

    @classmethod
    def read(cls, control: Mapping[str, Any] | None, keywords: Mapping[str, Any]) -> Self:
        """A keyword that is not at its default replaces the entry of `control`."""
        defaults = {field.name: field.default for field in fields(cls)}
        given = {name.replace(".", "_"): value for name, value in (control or {}).items()}
        keywords = {_SYNONYMS.get(name, name): value for name, value in keywords.items()}
        for name in _UNSUPPORTED.keys() & keywords.keys():
            raise NotImplementedError(f"geepack's {name} is not supported. {_UNSUPPORTED[name]}")
        check_keywords([*given, *keywords], defaults)
        read = cls(**given | {name: v for name, v in keywords.items() if v != defaults[name]})
        for name in ("epsilon", "maxit", "scale_value"):
            check_positive(name, getattr(read, name))
        return read

    @property
    def cov_type(self) -> str:
        """Of several jackknives, the most exact."""
        if self.std_err not in ("san.se", "san_se"):
            check_choice("std_err", self.std_err, ["san.se", *COVARIANCE_TYPES, *JACKKNIVES])
            return self.std_err
        return next((name for name in reversed(JACKKNIVES) if getattr(self, name)), "robust")

    def fit(self, public: GEE3, starts: Mapping[Equation, Any]) -> GEE3Results:
        model = public._model
        given = {
            equation: _starting_values(model, equation, values)
            for equation, values in starts.items()
            if values is not None
        }
        scale = self._fixed_scale(model, given.get("scale"))
        options = make_options(model.specification, self.maxit, self.epsilon, 1, 0, None, scale)
        start = {name: given[name] for name in free_equations(model.sums, options) if name in given}
        caveats = [] if "scale" in given else _fixed_scale_caveats(model, options, given)
        for caveat in caveats:  # first, since it explains any trouble that follows
            caveat.warn()
        fitted = fit_model(model, options, Request(self.cov_type), start)
        if caveats:
            fitted = replace(
                fitted, own_caveats=(*caveats, *fitted.own_caveats), known=fitted.covariance
            )
        results = public._results_of(fitted)
        if self.trace:
            history = results.fit_history
            for count, (step, params) in enumerate(
                zip(history["step"], history["params"], strict=True), 1
            ):
                print(f"iteration {count}: step {step:.2e}, mean {params}")
        return results

    def _fixed_scale(self, model: Model, start: FloatArray | None) -> float | None:
        if not self.scale_fix:
            return None
        if not model.specification.constant_scale:
            raise DataError("scale_fix=True holds one scale, so it cannot go with an sformula.")
        if start is None:
            return self.scale_value
        # geepack holds the scale at its starting value, so scripts use gm to choose it.
        scale = float(inverse_link(model.design.settings.scale_link, start)[0][0])
        if self.scale_value != 1 and not np.isclose(self.scale_value, scale):
            raise DataError(
                f"gm fixes the scale at {scale:g}, but scale_value is {self.scale_value:g}."
            )
        return scale


def _fixed_scale_caveats(
    model: Model, options: Options, start: dict[Equation, FloatArray]
) -> list[Caveat]:
    """A warning if a fixed scale gives other estimates than geepack's ``scale.fix`` does.

    geepack ignores ``scale.value``. It holds the scale at the mean of (y - mu)^2 / v(mu) in the
    fit under independence. The correlation is estimated from residuals that are divided by the
    scale, so it moves with the scale, and the mean moves with the correlation.
    """
    if options.scale is None or "corr" not in free_equations(model.sums, options):
        return []
    independent = variant(model, **dict.fromkeys(CORRELATION_ARGUMENTS))
    try:
        mean = {name: start[name] for name in start.keys() & {"mean"}}
        mu = means(fit_model(independent, options, Request("naive"), mean, warn=False))
    except FitError:  # the fit itself will say why
        return []
    scale = float(np.mean((model.design.endog - mu) ** 2 / model.response.variance(mu)))
    if not abs(scale / options.scale - 1) > _SCALE_TOLERANCE:
        return []
    return [
        Caveat(
            f"scale_fix=True holds the scale at {options.scale:g}, but the residuals give "
            f"{scale:.3g}. The correlation is multiplied by about {scale / options.scale:.3g}, "
            "and the mean's estimates change with it. geepack holds the scale at the residuals' "
            f"value: for its numbers pass scale_value={scale:.6g}, or leave out scale_fix."
        )
    ]


def _starting_values(model: Model, equation: Equation, given: Any) -> FloatArray:
    values, names = np.asarray(given, dtype=float).ravel(), model.specification.names[equation]
    if not names:
        raise DataError("This corstr has no parameters to start. Leave alpha out.")
    if len(values) != len(names) or not np.isfinite(values).all():
        raise DataError(
            f"The {EQUATION_WORDS[equation]} model needs {len(names)} finite starting values, one "
            f"for each of [{show_some(names, 8)}], not [{show_some(values, 8)}]."
        )
    return values
