"""``estimator="reml"``: the Gaussian equations, adjusted for the estimation of the mean.

This is restricted maximum likelihood (Patterson and Thompson 1971) for the linearised mean
(Wolfinger and O'Connell 1993). The notation is that of `equations.gaussian`, and D is the mean's
standardised Jacobian. There P = inv(R), B_a is the standardised derivative of the
covariance in parameter a, and A_a = P B_a P. Sums run over the clusters, times their weights. With

    Phi = inv(sum D' P D),    u = sum D' P r,    e = r - D Phi u,    Q_a = sum D' A_a D,

    objective      the normal log likelihood + (u' Phi u + log det Phi) / 2, with beta held
    score          U_a = sum (e' A_a e - tr(A_a R)) / 2 + tr(Phi Q_a) / 2
    information    J_ab = S_ab - tr(Phi sum D' A_a R A_b D) + tr(Phi Q_a Phi Q_b) / 2

At a root of the mean's equation u = 0, and so e = r. With Phi = L L', every trace above is a sum
over the p columns y of D L; for example tr(Phi Q_a) is the sum of y' A_a y. So REML needs only
products of P, R and the derivatives of R with vectors, and no matrix of a cluster's size.

Case weights count as frequencies. If the least of them, c, is below 1, the adjustment reads all as
divided by c, which multiplies log det Phi and the traces by c. That rule is gee3's own.
"""

from typing import Any, NamedTuple

import numpy as np
from scipy.linalg import eigh, lapack

from gee3._engine.algebra.linalg import OutOfRange, Singular, all_finite, inner, symmetric
from gee3._engine.equations.batch import Batch
from gee3._engine.equations.gaussian import (
    GaussianEquations,
    Likelihood,
    likelihood,
)
from gee3._engine.equations.mean import mean_equation
from gee3._engine.equations.state import State
from gee3._engine.equations.sums import Sums
from gee3._engine.estimators.gaussian import Gaussian, Linearisation
from gee3._engine.responses.predictor import Linear
from gee3._types import Equation, FloatArray

# An eigenvalue of inv(S) J below this leaves no information about some covariance parameter.
_ABSORBED = 1e-6
# J lies between S and (1 - 2 h) S, with h the largest leverage of a cluster, and S costs far less.
# Below the first h, S serves a step as well as J. Below the second, no variance is absorbed.
_SLIGHT_LEVERAGE, _MODERATE_LEVERAGE = 0.1, 0.4


class AbsorbedVariance(Singular):
    """The mean fits some source of variation exactly, so REML cannot estimate its variance."""


class _Projection(NamedTuple):
    """The least squares fit of r on D.

    whitened : L' u, so that D Phi u is D L times this.
    root : L.
    least_weight : c.
    adjustment : (u' Phi u + c log det Phi) / 2.
    """

    whitened: FloatArray
    root: FloatArray
    least_weight: float
    adjustment: float


def _normal_equations(batch: Batch, state: State) -> tuple[FloatArray, FloatArray, list[float]]:
    """D' P D, D' P r and the batch's c. Adding the batches' lists joins them."""
    terms, weights = mean_equation(batch, state), batch.weights.case
    least = 1.0 if weights is None else float(weights[weights > 0].min(initial=1.0))
    # In a linear model D' P D does not depend on beta, so it outlasts the mean's step.
    is_linear = batch.settings.response.is_linear and isinstance(batch.mean, Linear)
    moving = (state.scale, state.corr, state.constant, None if is_linear else state.mean)
    key = b"".join(np.asarray(values).tobytes() for values in moving if values is not None)
    return batch.remembered("mean slope", key, terms.slope), terms.score(), [least]


def _project(sums: Sums, state: State) -> _Projection:
    slope, score, least_weights = sums.total(_normal_equations, state)
    factor, failed = lapack.dpotrf(symmetric(slope))
    if failed or not all_finite(slope):
        raise Singular
    root = lapack.dtrtri(factor)[0] if len(factor) else factor
    whitened, least = score @ root, min(least_weights)
    adjustment = whitened @ whitened / 2 + least * np.log(root.diagonal()).sum()
    return _Projection(whitened, root, least, float(adjustment))


class _Restricted:
    """One batch's Gaussian equations at the residuals e, and its columns y of D L."""

    def __init__(
        self, batch: Batch, state: State, free: tuple[Equation, ...], projection: _Projection
    ) -> None:
        terms, self.least_weight = mean_equation(batch, state), projection.least_weight
        self.columns = projection.root.T @ terms.design
        self.columns *= terms.derivative
        resid = terms.resid - projection.whitened @ self.columns
        self.equations = GaussianEquations(batch, state, free, resid)
        self.solved = self.equations.inverse.solve(self.columns)

    def score_term(self) -> FloatArray:
        """The batch's contribution to c tr(Phi Q_a) / 2."""
        return self.least_weight / 2 * self.equations.quadratic_forms(self.columns, self.solved)

    def count_influential(self, limit: float) -> int:
        """The number of clusters whose leverage H = c L' D' P D L may have an eigenvalue > limit.

        The trace of H bounds its eigenvalues, and so, more closely, does its Frobenius norm.
        """
        clusters, limit = self.equations.clusters, limit / self.least_weight
        large = clusters.sum(np.einsum("kj,kj->j", self.columns, self.solved)) > limit
        rows = map(slice, clusters.starts[large], (clusters.starts + clusters.sizes)[large])
        norms = [np.linalg.norm(self.columns[:, at] @ self.solved[:, at].T) for at in rows]
        return int(np.count_nonzero(np.greater(norms, limit)))


def _score(
    batch: Batch, state: State, free: tuple[Equation, ...], projection: _Projection
) -> FloatArray:
    restricted = _Restricted(batch, state, free, projection)
    return restricted.equations.score() + restricted.score_term()


def _linearise(
    batch: Batch, state: State, free: tuple[Equation, ...], projection: _Projection, limit: float
) -> tuple[Any, ...]:
    """`count_influential`, and then a `Linearisation` with the normal likelihood of e."""
    restricted = _Restricted(batch, state, free, projection)
    here = Linearisation.of(restricted.equations)
    here = here._replace(score=here.score + restricted.score_term())
    return restricted.count_influential(limit), *here


def _slope(batch: Batch, state: State, free: tuple[Equation, ...]) -> FloatArray:
    return GaussianEquations(batch, state, free).slope()


def _information_terms(
    batch: Batch, state: State, free: tuple[Equation, ...], projection: _Projection
) -> tuple[FloatArray, FloatArray]:
    """The batch's contributions to tr(Phi sum D' A_a R A_b D), and to each L' Q_a L."""
    restricted = _Restricted(batch, state, free, projection)
    equations, columns, weights = restricted.equations, restricted.columns, batch.weights.case
    traces = np.zeros((equations.size, equations.size))
    whitened_q = np.empty((equations.size, len(columns), len(columns)))
    for k, (column, solved) in enumerate(zip(columns, restricted.solved, strict=True)):
        products = equations.times_a(column, solved)  # w A_a y
        whitened_q[:, k] = inner(products, columns)
        unweighted = products if weights is None else products / np.where(weights > 0, weights, 1)
        if equations.derivatives and batch.pairs:
            unweighted = batch.pairs.correlation_times(equations.derivatives.rho, unweighted)
        traces += inner(products, unweighted)
    return traces, whitened_q


def _information(
    sums: Sums, state: State, free: tuple[Equation, ...], projection: _Projection, slope: FloatArray
) -> FloatArray:
    """J, given S."""
    traces, whitened_q = sums.total(_information_terms, state, free, projection)
    flat = whitened_q.reshape(len(slope), -1)
    return symmetric(slope - projection.least_weight * (traces - flat @ flat.T / 2))


def restricted_information(
    sums: Sums, state: State, free: tuple[Equation, ...]
) -> tuple[FloatArray, FloatArray]:
    """J and S, for the covariance parameters among the equations in `free`."""
    free, projection = tuple(name for name in free if name != "mean"), _project(sums, state)
    slope = sums.total(_slope, state, free)
    return _information(sums, state, free, projection, slope), slope


class Reml(Gaussian):
    """Steps as the Gaussian estimator does, on the restricted likelihood."""

    def objective(self, sums: Sums, state: State) -> Likelihood:
        value, magnitude = sums.total(likelihood, state)
        try:
            adjustment = _project(sums, state).adjustment
        except Singular:
            raise OutOfRange from None
        return Likelihood(value + adjustment, magnitude + abs(adjustment))

    def score(self, sums: Sums, state: State, free: tuple[Equation, ...]) -> FloatArray:
        return sums.total(_score, state, free, _project(sums, state))

    def linearise(
        self, sums: Sums, state: State, free: tuple[Equation, ...], exact: bool
    ) -> tuple[Linearisation, FloatArray]:
        """S stands in for J if no cluster has much leverage. With `exact` the bar is stricter."""
        projection = _project(sums, state)
        limit = _SLIGHT_LEVERAGE if exact else _MODERATE_LEVERAGE
        n_influential, *fields = sums.total(_linearise, state, free, projection, limit)
        here = Linearisation._make(fields)
        # The likelihood at e is that at r plus u' Phi u / 2, which leaves c log det Phi / 2 to add.
        log_det = projection.least_weight * float(np.log(projection.root.diagonal()).sum())
        here = here._replace(value=here.value + log_det, magnitude=here.magnitude + abs(log_det))
        if not n_influential:
            return here, here.slope
        information = _information(sums, state, free, projection, here.slope)
        moves = self.moves(state, free)
        try:
            ratios = eigh(
                moves.T @ information @ moves, moves.T @ here.slope @ moves, eigvals_only=True
            )
        except ValueError:  # S is not finite, or not positive definite
            raise Singular from None
        if (ratios < _ABSORBED).any():
            raise AbsorbedVariance
        return here, information
