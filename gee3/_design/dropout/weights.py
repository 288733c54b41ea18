"""Inverse-probability weights for dropout, and the design that knows they were estimated.

Let p_ij be the probability that cluster i attends visit j, given that it attended the one before,
with p_i1 = 1. If its last visit is m, the weights are

    observation level:  w_ij = 1 / (p_i1 ... p_ij) for j <= m, and 0 for a missed visit
    cluster level:      w_i  = 1 / (p_i1 ... p_im (1 - p_i,m+1))

where the last factor is left out for a cluster that attends every visit.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, Literal, Self

import numpy as np
from scipy.special import expit, log_expit

from gee3._engine.algebra.basis import Basis
from gee3._engine.algebra.weights import Weights, weighted
from gee3._engine.equations.design import Design, EstimatorName
from gee3._engine.problem import Problem
from gee3._engine.solve.fitting import solve
from gee3._engine.solve.solver import Options
from gee3._types import BoolArray, FloatArray, IntArray

Level = Literal["observations", "clusters"]

# A combination of coefficients with less information per row than this is separated, as for a visit
# that nobody missed. Its probabilities are exactly 1, so their estimation adds no variance.
_UNINFORMED = 1e-6
# The step of a numerical derivative, in standard errors of the dropout model.
_DIFFERENCE_STEP = 1e-3


@dataclass(frozen=True)
class Weighting:
    """Turns the coefficients of the dropout model into the weights of the stored rows.

    model : the dropout model. Its rows are each cluster's visits from the second to the first
        missed one, and its clusters are those of the main model.
    basis : its orthonormal coordinates.
    cluster, visit, observed : of each stored row of the main model; visits count from 0.
    prior : the user's own weights.
    """

    model: Design
    basis: Basis
    cluster: IntArray
    visit: IntArray
    observed: BoolArray
    prior: Weights
    level: Level
    max_weight: float

    def uncapped(self, params: FloatArray) -> FloatArray:
        """Each stored row's inverse probability, and 0 where the response is missing."""
        model, clusters = self.model, self.model.layout.clusters
        log_odds = model.layout.sort(model.mean.value(params) * (2 * model.endog - 1))
        minus_log = np.zeros((clusters.n, clusters.largest + 1))
        minus_log[clusters.owners(), clusters.positions() + 1] = -log_expit(log_odds)
        so_far = minus_log.cumsum(axis=1)
        if self.level == "clusters":
            return np.exp(so_far[self.cluster, -1])
        inverse = np.zeros(len(self.observed))
        inverse[self.observed] = np.exp(
            so_far[self.cluster[self.observed], self.visit[self.observed]]
        )
        return inverse

    def capped(self, params: FloatArray) -> FloatArray:
        return np.minimum(self.uncapped(params), self.max_weight)

    def weights(self, params: FloatArray, estimator: EstimatorName) -> Weights:
        by_moments = estimator == "moments"
        inverse, prior = self.capped(params), self.prior
        if self.level == "clusters":
            if by_moments:
                return replace(prior, precision=weighted(inverse, prior.precision))
            return Weights.of_cases(weighted(inverse, prior.mean), prior.precision)
        mean = weighted(inverse, prior.mean)
        if by_moments:
            seen = Weights.of_cases(weighted(1.0 * self.observed, prior.mean), prior.precision)
            return replace(seen, mean=mean)
        return replace(prior, mean=mean, scale=mean, second=weighted(inverse, prior.second))

    def scores(self, params: FloatArray, members: IntArray) -> tuple[FloatArray, FloatArray]:
        """Some clusters' scores in the dropout model, and the directions that they are taken in.

        The directions are combinations of its coefficients that have unit information.
        """
        model = self.model.take(members)
        layout, basis = model.layout, self.basis.matrix
        matrix = basis.T @ layout.sort(model.mean.jacobian(params))
        eta = layout.sort(model.mean.value(params))
        prior = layout.sort(weighted(np.ones(len(model.endog)), model.weights.mean))
        sizes, axes = np.linalg.eigh(matrix * (prior * expit(eta) * expit(-eta)) @ matrix.T)
        informed = sizes > _UNINFORMED * prior.sum()
        axes = axes[:, informed] / np.sqrt(sizes[informed])
        scores = layout.clusters.sum(matrix * (prior * (layout.sort(model.endog) - expit(eta))))
        return scores.T @ axes, (basis @ axes).T


@dataclass(frozen=True, kw_only=True)
class DropoutDesign(Design):
    """A design whose weights come from a dropout model.

    members : which of the weighting's clusters this design holds.
    dropout_params : the coefficients behind `weights`.
    directions : row k is the change of those coefficients that nuisance score k stands for.
    """

    weighting: Weighting
    members: IntArray
    dropout_params: FloatArray
    directions: FloatArray

    @classmethod
    def of(
        cls,
        design: Design,
        weighting: Weighting,
        params: FloatArray,
        members: IntArray | None = None,
    ) -> Self:
        """A design under the weights that some coefficients of the dropout model give."""
        members = np.arange(design.layout.clusters.n) if members is None else members
        scores, directions = weighting.scores(params, members)
        fields: dict[str, Any] = vars(design) | {
            "weights": weighting.weights(params, design.settings.estimator),
            "nuisance_scores": scores,
            "weighting": weighting,
            "members": members,
            "dropout_params": params,
            "directions": directions,
        }
        return cls(**fields)

    def take(self, clusters: IntArray) -> Self:
        return replace(super().take(clusters), members=self.members[clusters])

    def resample(self, clusters: IntArray) -> Self:
        part = self.take(clusters)
        problem = Problem(self.weighting.model.take(part.members))
        fit = solve(problem, Options(scale=1.0))
        return self.of(part, self.weighting, fit.params("mean"), part.members)

    def nuisance_regression(
        self, scores: FloatArray, scores_of: Callable[[Design], FloatArray]
    ) -> FloatArray:
        """Minus the derivative of the estimating equations in the dropout model's coefficients.

        By the information identity, it is the regression of the clusters' scores on those of the
        dropout model. A cap or case weights break that identity, and then it is found numerically.
        """
        weighting, params = self.weighting, self.dropout_params
        capped = weighting.uncapped(params).max() > weighting.max_weight
        if not capped and weighting.prior.mean is None:
            return super().nuisance_regression(scores, scores_of)

        def total(params: FloatArray) -> FloatArray:
            weights = weighting.weights(params, self.settings.estimator)
            return scores_of(replace(self, weights=weights)).sum(axis=0)

        steps = self.directions * _DIFFERENCE_STEP
        falls = np.array([total(params - step) - total(params + step) for step in steps])
        return falls / (2 * _DIFFERENCE_STEP)
