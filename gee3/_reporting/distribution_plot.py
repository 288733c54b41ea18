"""The fitted probabilities of an ordinal or nominal response, as statsmodels draws them."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np

from gee3._engine.algebra.weights import weighted
from gee3._engine.responses.predictor import Linear
from gee3._errors import DataError, NotApplicableError, did_you_mean, show
from gee3._figures import COLOURS, MARKERS, describe, name_ticks, panels, plain
from gee3._fitted.fitted import Fitted
from gee3._fitted.new_rows import NewRows
from gee3._fitted.values import probabilities
from gee3._types import FloatArray

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


def _probabilities_at(fitted: Fitted, values: Mapping[str, Any]) -> FloatArray:
    """Set some columns of the data in every row, and predict at the average row of the design."""
    model, specification = fitted.model, fitted.specification
    coding, frame = specification.codings["mean"], model.frame
    assert specification.categories
    assert frame is not None
    for name, value in values.items():
        if name not in coding.variables:
            raise DataError(
                f"exog_values names {show(name)}, which is not a column of the mean's formula."
                + did_you_mean(name, coding.variables)
            )
        if np.ndim(value):
            raise DataError(f"exog_values needs one value for {show(name)} in each dict.")
    linear = coding.predictor(frame.assign(**values))
    counts = weighted(np.ones(len(frame)), model.frequencies)
    offset = np.zeros(1)
    for part in (linear.offset, model.require_rows().rows.numbers("offset")):
        offset += 0.0 if part is None else np.average(part, weights=counts)
    average = Linear(np.average(linear.design, axis=1, weights=counts)[:, None], offset)
    rows = NewRows(specification.categories.predictor(average), 1, None)
    return probabilities(specification, rows, fitted.fit.params("mean"))[:, 0]


def plot_distribution(fitted: Fitted, ax: "Axes | None", exog_values: Any) -> "Figure":
    """One line over the categories for each dict of `exog_values`."""
    categories = fitted.specification.categories
    if not categories:
        raise NotApplicableError(
            "plot_distribution draws the categories of an ordinal or nominal response. Use "
            "plot_predictions(column)."
        )
    settings = [exog_values or {}] if isinstance(exog_values, Mapping | None) else exog_values
    if not (isinstance(settings, list | tuple) and all(isinstance(s, Mapping) for s in settings)):
        raise TypeError("exog_values must be a list of dicts, such as [{'sex': 0}, {'sex': 1}].")
    settings = settings or [{}]
    lines = [_probabilities_at(fitted, values) for values in settings]
    axes = panels(1, 1, (5.0, 3.6))[1][0] if ax is None else ax
    for k, (values, line) in enumerate(zip(settings, lines, strict=True)):
        label = ", ".join(f"{plain(name)} = {plain(value)}" for name, value in values.items())
        style: dict[str, Any] = {
            "color": COLOURS[k % len(COLOURS)],
            "marker": MARKERS[k % len(MARKERS)],
        }
        axes.plot(line, label=label or "At the means", **style)
    name_ticks(axes, [plain(level) for level in categories.levels], 50)
    axes.set_ylim(0, 1)
    describe(axes, "Fitted distribution", fitted.specification.endog_name, "Probability")
    if any(settings):
        axes.legend(frameon=False)
    return axes.figure  # type: ignore[return-value]
