"""Inherited members that would give a wrong answer for this model, and so refuse."""

from typing import Any, NoReturn

from gee3._errors import NotApplicableError

_NO_LIKELIHOOD = (
    "GEE has no likelihood, and statsmodels would give the value of an independence GLM. Use "
    "qic(), criteria() or anova() of the results."
)
_NO_DISTRIBUTION = (
    "GEE models two moments and no distribution. Use predict() and scale_results.predict()."
)


def refused_method(name: str, reason: str) -> Any:
    def refuse(self: Any, *args: Any, **kwargs: Any) -> NoReturn:
        raise NotApplicableError(f"{name} is not available. {reason}")

    refuse.__name__, refuse.__doc__ = name, f"Not available. {reason}"
    return refuse


def _refuse(cls: type, reason: str, methods: str = "", attributes: str = "") -> None:
    for name in methods.split():
        setattr(cls, name, refused_method(name, reason))
    for name in attributes.split():
        setattr(cls, name, property(refused_method(name, reason)))


class ModelRefusals:
    """A part of ``GEE3``."""


class ResultsRefusals:
    """A part of ``GEE3Results``."""


_refuse(
    ModelRefusals,
    _NO_LIKELIHOOD,
    "loglike loglike_mu score score_obs score_factor hessian hessian_factor information score_test",
)
_refuse(ModelRefusals, _NO_DISTRIBUTION, "get_distribution")
_refuse(ModelRefusals, "It assumes one scale. Use qic() of the results.", "qic")
_refuse(
    ModelRefusals,
    "It assumes one scale. Model the variance with scale_formula.",
    "estimate_tweedie_power",
)
_refuse(ModelRefusals, "Pass constraint=(L, R) to the model, and call fit().", "fit_constrained")
_refuse(
    ModelRefusals, "gee3 has no penalised fit. Choose terms with gee3.select.", "fit_regularized"
)
_refuse(
    ResultsRefusals,
    _NO_LIKELIHOOD,
    "llf_scaled info_criteria pseudo_rsquared",
    "llf llnull aic bic bic_llf bic_deviance null null_deviance",
)
_refuse(ResultsRefusals, _NO_DISTRIBUTION, "get_distribution")
_refuse(ResultsRefusals, "Results are made by fit(), and do not change.", "initialize")
