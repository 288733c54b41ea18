"""The mean's equation for an ordinal or nominal response, whose `endog` is the category's code.

A row with K categories has K - 1 standardised contrasts, which `responses.categories` defines. They
are uncorrelated and have unit variance, so they take the place of one Pearson residual in U1.
"""

import numpy as np

from gee3._engine.algebra.linalg import OutOfRange, normal_equations, solve_normal
from gee3._engine.algebra.weights import weighted
from gee3._engine.equations.batch import Batch
from gee3._engine.equations.state import State
from gee3._engine.equations.sums import Sums
from gee3._engine.responses.categories import Categories, Distribution
from gee3._types import FloatArray, IntArray

# If two cumulative predictors are closer than this, the probability between them is mostly
# rounding error.
_LEAST_SPACING = 1e-10
# A step is judged as if no probability were smaller, or the far tails would hold it back.
_NEGLIGIBLE = 1e-10
# Under separation every step changes some probability by about its whole size.
_LARGE_CHANGE = 0.25
# Outcomes that are fitted as less likely than this may be separated.
_NEAR = 1e-3


def categories_of(batch: Batch) -> Categories:
    assert batch.settings.categories
    return batch.settings.categories


def observed(batch: Batch) -> IntArray:
    return batch.endog.astype(np.intp)


def distribution_of(batch: Batch, params: FloatArray) -> Distribution:
    """The rows' distributions; raises `OutOfRange` where curves cross."""

    def evaluate() -> Distribution:
        categories, eta = categories_of(batch), batch.mean.value(params)
        if not (np.isfinite(eta.sum()) and categories.spacing(eta).min(initial=1) > _LEAST_SPACING):
            raise OutOfRange
        return categories.distribution(eta)

    return batch.remembered("mean", params.tobytes(), evaluate)


def contrast_stack(batch: Batch, params: FloatArray) -> FloatArray:
    """The `stack` of the mean's `EquationTerms`. A row's K - 1 contrasts are neighbours in it."""
    distribution = distribution_of(batch, params)
    jacobian = distribution.standardise(distribution.change(batch.mean.jacobian(params)))
    size, width, n_rows = jacobian.shape
    stack = np.empty((size + 1, n_rows, width))
    resid = distribution.resid(observed(batch))
    jacobian, resid = batch.weights.scaled(jacobian), batch.weights.scaled(resid)
    for c in range(width):
        stack[:-1, :, c], stack[-1, :, c] = jacobian[:, c], resid[c]
    return stack.reshape(size + 1, -1)


def contrast_weights(batch: Batch) -> FloatArray | None:
    weights = batch.weights.case
    return None if weights is None else weights.repeat(batch.settings.width)


def contrast_linearisation(
    batch: Batch, params: FloatArray, trial: FloatArray
) -> tuple[FloatArray, FloatArray, int]:
    """A step's linearised and actual changes of the probabilities, and how many change much."""
    before, after = distribution_of(batch, params), distribution_of(batch, trial)
    linear = before.change(batch.mean.value(trial) - batch.mean.value(params))
    large = np.count_nonzero(np.abs(linear) > _LARGE_CHANGE * before.probabilities)
    factor = 1 / np.sqrt(before.probabilities + _NEGLIGIBLE)
    actual = (after.probabilities - before.probabilities) * factor
    return (linear * factor).ravel(), actual.ravel(), int(large)


def likelihood_and_information(batch: Batch, params: FloatArray) -> tuple[float, FloatArray]:
    """The weighted log likelihood under independence, and its expected information."""
    fitted = distribution_of(batch, params).probabilities[
        observed(batch), np.arange(len(batch.endog))
    ]
    jacobian = contrast_stack(batch, params)[:-1]
    information = weighted(jacobian, contrast_weights(batch)) @ jacobian.T
    return float(weighted(np.log(fitted), batch.weights.mean).sum()), information


def _category_totals(batch: Batch) -> FloatArray:
    return np.bincount(observed(batch), batch.weights.mean, batch.settings.width + 1)


def _constant_regression(batch: Batch, size: int, eta: FloatArray) -> FloatArray:
    zeros = np.zeros(size)
    target = eta[:, None] - batch.mean.value(zeros)
    return normal_equations(batch.mean.jacobian(zeros).reshape(size, -1), target.ravel(), None)


def first_categories(sums: Sums) -> FloatArray:
    """The coefficients that come closest to giving every row the overall frequencies."""
    assert sums.settings.categories
    totals = sums.total(_category_totals)
    eta = sums.settings.categories.constant(np.maximum(totals, 1e-8 * totals.sum()))
    return solve_normal(sums.total(_constant_regression, sums.bases["mean"].size, eta))


def edge_contrasts(batch: Batch, state: State) -> FloatArray:
    """(rows, K - 1, 2 + p): as `edge_rows`, for each cut, or each category that was not chosen."""
    categories, codes = categories_of(batch), observed(batch)
    probabilities = distribution_of(batch, state.mean).probabilities
    design, places = batch.mean.jacobian(state.mean), np.arange(categories.width)[:, None]
    if categories.is_ordinal:
        above, lower = codes > places, probabilities.cumsum(axis=0)[:-1]
        side = np.where(above != categories.reverse, 1.0, -1.0)
        missed = np.where(above, lower, 1 - lower)
    else:
        design, rows = np.insert(design, categories.reference, 0.0, axis=1), np.arange(len(codes))
        others = places + (places >= codes)
        design = design[:, codes, rows][:, None] - design[:, others, rows]
        side, missed = np.ones(others.shape), probabilities[others, rows]
    if batch.weights.mean is not None:
        design = design * (batch.weights.mean > 0)
    return np.concatenate([[side, missed < _NEAR], design]).T
