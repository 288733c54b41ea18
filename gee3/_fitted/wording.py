"""What a figure or a table calls the response and its mean."""

import numpy as np
from statsmodels.genmod import families

from gee3._fitted.fitted import Fitted
from gee3._fitted.model import Model
from gee3._fitted.pooled import Pooled


def _proportion(model: Model) -> str | None:
    """Successes and failures are fitted as a proportion."""
    if model.require_rows().trials is None:
        return None
    parts = str(model.outline.endog_name).split(" + ")
    return f"proportion of {parts[0] if len(parts) == 2 else 'successes'}"


def _is_binary(model: Model) -> bool:
    endog, observed = model.design.endog, model.observed
    return bool(np.isin(endog if observed is None else endog[observed], (0, 1)).all())


def response_name(model: Model) -> str:
    return "the proportion" if _proportion(model) else str(model.outline.endog_name)


def mean_name(model: Model) -> str:
    name, event = model.outline.endog_name, model.outline.event
    if proportion := _proportion(model):
        return proportion[0].upper() + proportion[1:]
    if event is not None:
        return f"Probability of {name}" + ("" if event is True else f" = {event}")
    is_binary = model.response.high == 1 and _is_binary(model)
    return f"{'Probability' if is_binary else 'Mean'} of {name}"


def models_risks(fitted: Fitted) -> bool:
    """Whether a Poisson fit is the modified one: of 0 and 1, with no time at risk. It is kept."""
    if isinstance(fitted, Pooled):
        return models_risks(fitted.sources[0])
    model = fitted.model
    is_poisson = model.rows and isinstance(model.response.family, families.Poisson)
    if is_poisson and getattr(model.design.mean, "offset", None) is None and _is_binary(model):
        fitted.kept["risks"] = True
    return "risks" in fitted.kept
