"""``estimator="moments"``: the scale and the correlation by moments (Liang and Zeger 1986).

With the Pearson residuals e = (y - mu) / sqrt(v), and p coefficients in the mean:

    phi = sum e^2 / (rows - p)
    rho = sum e_j e_k / ((pairs - p) phi)

Each correlation has its own set of pairs (j, k). Sums and counts are weighted by the case weights.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from gee3._engine.algebra.weights import weighted
from gee3._engine.equations.batch import Batch
from gee3._engine.equations.fitted import mean_rows
from gee3._engine.equations.state import State
from gee3._engine.equations.sums import Shape, Sums
from gee3._engine.estimators.base import Estimator
from gee3._engine.structures.cells import CorrelationFunction
from gee3._errors import DataError, show
from gee3._types import Equation, FloatArray, IntArray


class Moments(NamedTuple):
    """Weighted sums of Pearson residuals.

    squares, rows : the sum of their squares, and the count of rows.
    products, pairs : for each coefficient, the sum of their products, and the count of its pairs.
    """

    squares: float
    rows: float
    products: FloatArray
    pairs: FloatArray
    unweighted_pairs: int


def _coefficient_of_each_cell(batch: Batch) -> IntArray:
    """The coefficient whose moment estimate uses each cell's pairs, or -1 for none.

    A structure need not say so if each of its coefficients is simply the correlation of some cells.
    """
    assert batch.pairs
    cells = batch.pairs.cells
    if cells.moment is not None:
        return cells.moment
    is_indicator = np.isin(cells.design, (0, 1)).all() and (cells.design.sum(axis=0) <= 1).all()
    if not (is_indicator and type(batch.function) is CorrelationFunction):
        raise DataError(
            "estimator='moments' needs each coefficient to be the correlation of a set of pairs, "
            "and this structure's are not. Use estimator='equations'."
        )
    return np.where(cells.design.any(axis=0), cells.design.argmax(axis=0), -1)


def moment_sums(batch: Batch, values: FloatArray, size: int) -> FloatArray:
    """For each of `size` coefficients, the sum of `values` over its cells."""
    return np.bincount(_coefficient_of_each_cell(batch) + 1, values, size + 1)[1:]


def moment_totals(batch: Batch, params: FloatArray, size: int = 0) -> Moments:
    """A batch's contribution to the moments. `size` is the number of correlation coefficients."""
    resid, weights, pairs = mean_rows(batch, params).resid, batch.weights.scale, batch.pairs
    products = counts = np.zeros(size)
    if size and pairs:
        products = moment_sums(batch, pairs.product_sums(batch.weights.scaled(resid)), size)
        counts = moment_sums(batch, pairs.weight_sums, size)
    frequency = batch.weights.frequency
    sizes = batch.clusters.sizes if frequency is None else batch.clusters.sum(frequency)
    return Moments(
        float(weighted(resid, weights) @ resid),
        len(resid) if weights is None else float(weights.sum()),
        products,
        counts,
        int((sizes * (sizes - 1)).sum()) // 2,
    )


def cluster_moments(batch: Batch, params: FloatArray, size: int) -> FloatArray:
    """(clusters, 2, 1 + size): each cluster's squares and products, and then their counts."""
    resid, weights, pairs = mean_rows(batch, params).resid, batch.weights.scale, batch.pairs
    assert pairs
    behind = 1.0 * (_coefficient_of_each_cell(batch) == np.arange(size)[:, None])
    resid = batch.weights.scaled(resid)
    squares = weighted(resid, None if weights is None else batch.weights.per_copy(weights))
    partners = np.vstack([squares, pairs.partner_sums(behind, resid) / 2])
    rows = batch.clusters.sum(weighted(np.ones(len(resid)), weights))
    counts = np.vstack([rows, pairs.cluster_sums(behind)])
    return np.stack([batch.clusters.dot(partners, resid).T, counts.T], axis=1)


def _degrees_of_freedom(count: FloatArray, ddof: float, names: list[str], what: str) -> FloatArray:
    if count.size and count.min() <= ddof:
        raise DataError(
            f"The moment estimate of {show(names[count.argmin()])} has {count.min():g} {what} "
            f"(counted by weight), and loses {ddof:g} degrees of freedom to the mean model. Use "
            "fit(ddof_scale=0), a model with fewer parameters, or estimator='equations' with a "
            "structure from gee3.cov_struct."
        )
    return count - ddof


class ByMoments(Estimator):
    """Only the mean has an equation. Each sweep begins with an `update` of the rest."""

    by_moments = True

    def equations(self, shape: Shape, fixed_scale: bool) -> tuple[Equation, ...]:
        return ("mean",)

    def start(self, sums: Sums, state: State, ddof: float, scale: float | None) -> State:
        if state.corr is None and sums.shape.function:
            return state.moved("corr", np.zeros(sums.bases["corr"].size))
        return state

    def update(
        self, sums: Sums, state: State, ddof: float, scale: float | None, update_corr: bool = True
    ) -> State:
        """The moment estimates at the state's mean. A fixed `scale` does not enter rho."""
        shape = sums.shape
        names = shape.corr_names if update_corr else []
        moments = sums.total(moment_totals, state.mean, len(names))
        # statsmodels takes the degrees of freedom from plain counts, so that weights have no unit.
        row_weight = pair_weight = 1.0
        if shape.settings.estimator == "statsmodels":
            row_weight = moments.rows / shape.n_rows
            pair_weight = moments.pairs.sum() / moments.unweighted_pairs if names else 1.0
        rows = _degrees_of_freedom(np.array([moments.rows / row_weight]), ddof, ["scale"], "rows")
        pearson = moments.squares / (float(rows[0]) * row_weight)
        state = replace(state, constant=pearson if scale is None else scale)
        if names:
            pairs = _degrees_of_freedom(moments.pairs / pair_weight, ddof, names, "pairs")
            rho = (moments.products / (pairs * pair_weight * pearson)).clip(-1, 1)
            state = replace(state, corr=np.diff(rho, prepend=0.0) if shape.corr_adds_up else rho)
        return state
