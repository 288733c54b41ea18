"""Members inherited from statsmodels that would give a wrong answer here, and so refuse."""

from collections.abc import Callable
from typing import Any, NoReturn, TypeVar

from gee3._design.conflicts import AFTER_SELECTION, CONFLICTS
from gee3._errors import NotApplicableError

AFTER_SELECTION_REASON = next(row.reason for row in CONFLICTS if AFTER_SELECTION in row.options)
_NO_LIKELIHOOD = (
    "GEE has no likelihood, and statsmodels would give the value of an independence GLM. Use "
    "qic(), criteria() or anova() of the results."
)
_NO_DISTRIBUTION = (
    "GEE models two moments and no distribution. Use predict() of the results for the means, and "
    "their scale or scale_results for the variances."
)


_INDEPENDENCE_PLOT = (
    "statsmodels builds it from regressions that ignore the scale and correlation models, so its "
    "slope is not this fit's coefficient. Use plot_partial_residuals(column) or "
    "plot_regressogram(column)."
)

# Each key is a reason, and its value lists the members that give it. A method ends in ().
MODEL_REFUSALS = {
    _NO_LIKELIHOOD: "loglike() loglike_mu() score() score_obs() score_factor() hessian() "
    "hessian_factor() information() score_test()",
    _NO_DISTRIBUTION: "get_distribution()",
    "It assumes one scale. Model the variance with scale_formula.": "estimate_tweedie_power()",
    "Pass constraint=(L, R) to the model, and call fit().": "fit_constrained()",
}
RESULTS_REFUSALS = {
    _NO_LIKELIHOOD: "llf_scaled() info_criteria() pseudo_rsquared() llf llnull aic bic bic_llf "
    "bic_deviance null null_deviance",
    _NO_DISTRIBUTION: "get_distribution()",
    _INDEPENDENCE_PLOT: "plot_added_variable() plot_ceres_residuals()",
    "Results are made by fit(), and do not change.": "initialize()",
}

Class = TypeVar("Class", bound=type)


def _refused(name: str, reason: str) -> Any:
    def refuse(self: Any, *args: Any, **kwargs: Any) -> NoReturn:
        raise NotApplicableError(f"{name} is not available. {reason}")

    refuse.__name__, refuse.__doc__ = name, f"Not available. {reason}"
    return refuse


def refusing(refusals: dict[str, str]) -> Callable[[Class], Class]:
    """A class decorator that replaces each listed member by one that raises its reason."""

    def decorate(cls: Class) -> Class:
        for reason, members in refusals.items():
            for member in members.split():
                name = member.removesuffix("()")
                refuse = _refused(name, reason)
                setattr(cls, name, property(refuse) if name == member else refuse)
        return cls

    return decorate
