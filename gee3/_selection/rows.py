"""Whether two models describe the same responses, so that their fits can be compared."""

import numpy as np

from gee3._engine.equations.design import Design
from gee3._engine.equations.response import inverse_link
from gee3._errors import DataError, show
from gee3._fitted.fitted import Fitted
from gee3._fitted.model import Model
from gee3._types import FloatArray, IntArray


def _first_of_cluster(design: Design) -> IntArray:
    """For each row, its cluster's lowest row number, which no relabelling changes."""
    layout = design.layout
    lowest = np.minimum.reduceat(layout.rows(), layout.clusters.starts)
    return layout.unsort(layout.clusters.spread(lowest))


def _row_weights(design: Design) -> FloatArray:
    weights, ones = design.weights, np.ones(len(design.endog))
    kinds = (weights.mean, weights.precision, weights.mean_precision)
    return np.array([ones if values is None else values for values in kinds])


def require_same_rows(first: Model, second: Model) -> None:
    """Raise a DataError unless the rows, responses, clusters and weights are the same."""
    one, other = first.design, second.design
    advice = (
        "Fit both to the same frame, after dropping the rows with a missing value in any "
        "variable of either model."
    )
    if len(one.endog) != len(other.endog):
        raise DataError(
            f"The fits use different rows: {len(one.endog):,} and {len(other.endog):,}. {advice}"
        )
    if not first.index.equals(second.index):
        labels = np.array([model.index.to_numpy(object) for model in (first, second)])
        mine, theirs = labels[:, (labels[0] != labels[1]).argmax()]
        raise DataError(
            f"The fits use different rows, or another order: one has row {show(mine)} where the "
            f"other has {show(theirs)}. {advice}"
        )
    for what, values, others in (
        ("responses", one.endog, other.endog),
        ("clusters", _first_of_cluster(one), _first_of_cluster(other)),
        ("weights", _row_weights(one), _row_weights(other)),
    ):
        differs = np.atleast_2d(~np.isclose(values, others, rtol=1e-12, atol=0)).any(axis=0)
        if differs.any():
            raise DataError(
                f"The fits have different {what}, first in row "
                f"{show(first.index[differs.argmax()])}, so they cannot be compared."
            )


def same_variance(fitted: Fitted, other: Design) -> bool:
    """Whether another design's variance function agrees with a fit's, at its fitted means."""
    design = fitted.problem.design
    response = design.settings.response
    mu = inverse_link(response.link, design.mean.value(fitted.fit.params("mean")))[0]
    with np.errstate(all="ignore"):
        theirs = other.settings.response.variance(mu)
    return bool(np.allclose(response.variance(mu), theirs, rtol=1e-9, atol=0))
