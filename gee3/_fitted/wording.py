"""What a figure calls the response and its mean."""

from gee3._fitted.model import Model


def response_name(model: Model) -> str:
    """Successes and failures are fitted as a proportion."""
    name = str(model.outline.endog_name)
    if model.require_rows().trials is None:
        return name
    parts = name.split(" + ")
    return f"the proportion {parts[0]}" if len(parts) == 2 else "the proportion of successes"


def mean_name(model: Model) -> str:
    name, event = response_name(model), model.outline.event
    if model.require_rows().trials is not None:
        return name[len("the ") :].replace("proportion", "Proportion", 1)
    if event is not None:
        return f"Probability of {name}" + ("" if event is True else f" = {event}")
    is_binary = model.response.high == 1 and set(model.design.endog[:10_000].tolist()) <= {0, 1}
    return f"{'Probability' if is_binary else 'Mean'} of {name}"
