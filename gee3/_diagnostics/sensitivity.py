"""Refits with the working correlation held at a range of values."""

from dataclasses import replace
from typing import Any

import numpy as np

from gee3._engine.estimators.statsmodels import detached
from gee3._errors import NotApplicableError, check_count
from gee3._fitted.dependence import fitted_structure
from gee3._fitted.fitted import Fitted
from gee3._fitted.fitting import refit
from gee3._fitted.model import Model
from gee3._fitted.variants import variant
from gee3.cov_struct import Autoregressive, Exchangeable


def _held_at(fitted: Fitted, value: Any) -> Model:
    model, choices = fitted.model, fitted.specification.choices
    if choices.statsmodels_struct is not None:
        held, params = detached(choices.statsmodels_struct), fitted_structure(fitted).dep_params
        if params is not None:
            if np.shape(value) != np.shape(params):
                raise ValueError(
                    f"The dep_params of {type(held).__name__} have shape {np.shape(params)}, and "
                    f"those given have {np.shape(value)}."
                )
            held.dep_params = value
            return variant(model, cov_struct=held, update_dep=False)
    elif isinstance(choices.structure, Exchangeable | Autoregressive):
        correlation = model.design.correlation
        if not (correlation and correlation.regression):
            held = replace(choices.structure, rho=value.tolist())
            return variant(model, cov_struct=held, corr_link="identity")
    raise NotApplicableError(
        "sensitivity_params needs an exchangeable or autoregressive structure without covariates, "
        "or a statsmodels CovStruct with parameters. For any other, refit "
        "model.update(corr_formula=None, cov_struct=gee3.cov_struct.Fixed(matrix))."
    )


def sensitivity_params(fitted: Fitted, first: Any, last: Any, num_steps: int) -> list[Fitted]:
    fitted.model.require("sensitivity_params")
    check_count("num_steps", num_steps)
    values = np.linspace(first, last, num_steps)
    return [refit(fitted, _held_at(fitted, value)) for value in values]
