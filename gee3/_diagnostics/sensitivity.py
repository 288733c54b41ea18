"""Refits with the working correlation held at a range of values."""

from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np

from gee3._engine.equations.foreign import detached
from gee3._errors import NotApplicableError, show
from gee3.cov_struct import Autoregressive, Exchangeable

if TYPE_CHECKING:
    from gee3._statsmodels.model import GEE3
    from gee3._statsmodels.results import GEE3Results


def _held_at(results: "GEE3Results", value: Any) -> "GEE3":
    model, choices = results.model, results.model._outline.choices
    if choices.statsmodels_struct is not None:
        held, fitted = detached(choices.statsmodels_struct), results.cov_struct.dep_params
        if fitted is not None:
            if np.shape(value) != np.shape(fitted):
                raise ValueError(
                    f"The dep_params of {type(held).__name__} have shape {np.shape(fitted)}, and "
                    f"those given have {np.shape(value)}."
                )
            held.dep_params = value
            return model._same_rows(cov_struct=held, update_dep=False)
    elif isinstance(choices.structure, Exchangeable | Autoregressive):
        correlation = model._design.correlation
        if not (correlation and correlation.regression):
            held = replace(choices.structure, rho=value.tolist())
            return model._same_rows(cov_struct=held, corr_link="identity")
    raise NotApplicableError(
        "sensitivity_params needs an exchangeable or autoregressive structure without covariates, "
        "or a statsmodels CovStruct with parameters. For any other, refit "
        "model.update(corr_formula=None, cov_struct=gee3.cov_struct.Fixed(matrix))."
    )


def sensitivity_params(
    results: "GEE3Results", first: Any, last: Any, num_steps: int
) -> list["GEE3Results"]:
    if not isinstance(num_steps, int | np.integer) or num_steps < 1:
        raise ValueError(f"num_steps must be a whole number of at least 1, not {show(num_steps)}.")
    values = np.linspace(first, last, num_steps)
    return [results._refit(_held_at(results, value)) for value in values]
