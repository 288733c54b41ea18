"""What a figure calls the response and its mean."""

from gee3._fitted.model import Model


def _proportion(model: Model) -> str | None:
    """Successes and failures are fitted as a proportion."""
    if model.require_rows().trials is None:
        return None
    parts = str(model.outline.endog_name).split(" + ")
    return f"proportion of {parts[0] if len(parts) == 2 else 'successes'}"


def response_name(model: Model) -> str:
    return "the proportion" if _proportion(model) else str(model.outline.endog_name)


def mean_name(model: Model) -> str:
    name, event = model.outline.endog_name, model.outline.event
    if proportion := _proportion(model):
        return proportion[0].upper() + proportion[1:]
    if event is not None:
        return f"Probability of {name}" + ("" if event is True else f" = {event}")
    endog = model.design.endog
    is_binary = model.response.high == 1 and ((endog == 0) | (endog == 1)).all()
    return f"{'Probability' if is_binary else 'Mean'} of {name}"
