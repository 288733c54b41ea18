"""The scale and the correlation by moments: Liang and Zeger's estimator, and statsmodels'."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from gee3._engine.algebra.weights import weighted
from gee3._engine.equations.batch import Batch
from gee3._engine.equations.state import State
from gee3._engine.equations.sums import Shape, Sums
from gee3._engine.equations.terms import mean_rows
from gee3._engine.estimators.base import Estimator
from gee3._errors import DataError, show
from gee3._types import Equation, FloatArray


class Moments(NamedTuple):
    """Weighted sums of squared Pearson residuals and, for each coefficient, of their products."""

    squares: float
    rows: float
    products: FloatArray
    pairs: FloatArray
    unweighted_pairs: int


def moment_sums(batch: Batch, values: FloatArray, size: int) -> FloatArray:
    """Add values of the cells over those that stand behind each of `size` coefficients."""
    assert batch.pairs and batch.pairs.cells.moment is not None
    return np.bincount(batch.pairs.cells.moment + 1, values, size + 1)[1:]


def moment_share(batch: Batch, params: FloatArray, size: int = 0) -> Moments:
    """A batch's moments; `size` is the number of correlation coefficients."""
    resid, weights, pairs = mean_rows(batch, params).resid, batch.weights.scale, batch.pairs
    products = counts = np.zeros(size)
    if size and pairs:
        products = moment_sums(batch, pairs.product_sums(resid), size)
        counts = moment_sums(batch, pairs.weight_sums, size)
    return Moments(
        float(weighted(resid, weights) @ resid),
        len(resid) if weights is None else float(weights.sum()),
        products,
        counts,
        int(batch.clusters.pair_counts.sum()),
    )


def cluster_moments(batch: Batch, params: FloatArray, size: int) -> FloatArray:
    """(clusters, 2, 1 + size): sums of squares and of each coefficient's products; their counts."""
    resid, weights, pairs = mean_rows(batch, params).resid, batch.weights.scale, batch.pairs
    assert pairs and pairs.cells.moment is not None
    behind = 1.0 * (pairs.cells.moment == np.arange(size)[:, None])
    partners = np.vstack([weighted(resid, weights), pairs.partner_sums(behind, resid) / 2])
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
    """Only the mean has an equation."""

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
        shape = sums.shape
        names = shape.corr_names if update_corr else []
        moments = sums.total(moment_share, state.mean, len(names))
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
