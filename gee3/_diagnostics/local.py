"""Local influence on the mean's coefficients, with the scale and the correlation held.

Each cluster's weight, or each row's weight, response or covariate, is perturbed a little. With L
the derivative of the mean's score U in the perturbations, and H = -dU/dbeta, the curvature is
``L inv(H) L'``. It has a row for each perturbation but a rank of at most p, so it is never formed.
"""

from collections.abc import Sequence
from functools import cached_property, partial
from typing import Literal, get_args

import numpy as np
import pandas as pd
from scipy.linalg import null_space

from gee3._engine.algebra.linalg import invert, symmetric
from gee3._engine.algebra.weights import weighted
from gee3._engine.equations.batch import Batch
from gee3._engine.equations.mean import mean_equation
from gee3._engine.problem import Problem
from gee3._engine.responses.predictor import Linear
from gee3._engine.solve.fit import Fit
from gee3._errors import Caveat, NotApplicableError, check_choice, did_you_mean, show, show_some
from gee3._fitted.fitted import Fitted
from gee3._fitted.values import by_cluster, by_row
from gee3._types import FloatArray, as_list

Perturbation = Literal["clusters", "observations", "response", "covariate"]

# The step of the differences that give a nonlinear predictor's curvature, in standard errors.
_STEP = 1e-4
_TIED = 1e-8


class _MeanScore:
    """The mean's score ``U = X' (derivative * solved)`` in a batch, and its derivatives.

    derivative : d mu / d eta, divided by the response's standard deviation.
    solved : inv(R) times the weighted standardised residuals.

    For a row that stands for m copies, both hold sqrt(m) times the value of one copy.
    """

    def __init__(self, batch: Batch, fit: Fit) -> None:
        self.batch, self.fit = batch, fit
        self.terms = terms = mean_equation(batch, fit.state)
        self.design = batch.mean.jacobian(fit.state.mean)
        self.mu, self.mu_derivative = batch.settings.response.mean(batch.mean.value(fit.state.mean))
        self.derivative = batch.weights.scaled(self.mu_derivative / terms.sd)
        self.solved = terms.inverse.solve(weighted(terms.resid, terms.weights)[None])[0]

    @cached_property
    def by_predictor(self) -> FloatArray:
        """(p, rows): the derivative of U in each row's linear predictor."""
        response, terms = self.batch.settings.response, self.terms
        log_sd_derivative = self.mu_derivative * response.log_variance_derivative(self.mu) / 2
        second_derivative = (
            -response.link.deriv2(self.mu) * self.mu_derivative**2 - log_sd_derivative
        )
        resid_derivative = -self.derivative - terms.resid * log_sd_derivative
        return (
            terms.jacobian * (second_derivative * self.solved)
            + terms.score_weights() * resid_derivative
        )

    def predictor_curvature(self) -> FloatArray:
        """The part of dU/dbeta that comes from the change in a nonlinear predictor's Jacobian."""
        params, jacobian = self.fit.state.mean, self.batch.mean.jacobian
        sizes = _STEP * np.sqrt(np.abs(self.fit.bread.diagonal()[: len(params)]))
        differences = [
            (jacobian(params + step) - jacobian(params - step)) @ (self.derivative * self.solved)
            for step in np.diag(sizes)
        ]
        return np.column_stack(differences) / (2 * sizes)


def _hessian(batch: Batch, fit: Fit, linear: bool) -> FloatArray:
    score = _MeanScore(batch, fit)
    derivative = score.by_predictor @ score.design.T
    return -(derivative if linear else derivative + score.predictor_curvature())


def _by_row_weight(batch: Batch, fit: Fit) -> FloatArray:
    score = _MeanScore(batch, fit)
    return (score.terms.jacobian * score.solved).T


def _by_cluster_weight(batch: Batch, fit: Fit) -> FloatArray:
    return batch.clusters.sum(_by_row_weight(batch, fit).T).T


def _by_response(batch: Batch, fit: Fit) -> FloatArray:
    return mean_equation(batch, fit.state).score_weights().T


def _by_covariate(batch: Batch, fit: Fit, column: int) -> FloatArray:
    score = _MeanScore(batch, fit)
    direct = np.outer(score.derivative * score.solved, fit.bases["mean"].matrix[column])
    return direct + fit.params("mean")[column] * score.by_predictor.T


def _covariate_rows(problem: Problem, fit: Fit, covariate: str) -> FloatArray:
    names, predictor = problem.design.names["mean"], problem.design.mean
    if not isinstance(predictor, Linear):
        raise NotApplicableError(
            "perturbation='covariate' moves a column of a linear predictor, and this mean is "
            "nonlinear. Use 'clusters', 'observations' or 'response'."
        )
    check_choice("covariate", covariate, names)
    column = names.index(covariate)
    values = predictor.design[column]
    if values.min() == values.max():
        raise ValueError(
            f"covariate {show(covariate)} is constant, and a perturbation is a multiple of the "
            "column's standard deviation. Name a column that varies."
        )
    return values.std(ddof=1) * problem.per_row(_by_covariate, fit, column)


def _other_directions(fitted: Fitted, params: str | Sequence[str]) -> FloatArray:
    """The directions in the engine's coordinates that leave the named coefficients unchanged."""
    names = fitted.specification.names["mean"]
    known = {
        term.name: range(len(names))[term.columns]
        for term in fitted.model.specification.terms["mean"]
    }
    known |= {name: range(k, k + 1) for k, name in enumerate(names)}
    wanted = as_list(params)
    for name in wanted:
        if name not in known:
            raise ValueError(
                f"params names {show(name)}, which is neither a coefficient nor a term of the "
                f"mean ({show_some(known, 12)}).{did_you_mean(name, known)}"
            )
    rows = fitted.fit.bases["mean"].matrix[[k for name in wanted for k in known[name]]]
    rows = rows[rows.any(axis=1)]
    if not len(rows):
        raise ValueError("params must name at least one coefficient that no constraint fixes.")
    return null_space(rows / np.linalg.norm(rows, axis=1, keepdims=True))


def _leading_direction(rows: FloatArray, middle: FloatArray) -> FloatArray:
    """The absolute unit eigenvector of ``rows @ middle @ rows.T`` with the largest curvature."""
    orthonormal, triangle = np.linalg.qr(rows)
    values, vectors = np.linalg.eigh(triangle @ middle @ triangle.T)
    sizes = np.sort(np.abs(values))
    if len(sizes) > 1 and sizes[-2] > (1 - _TIED) * sizes[-1]:
        Caveat(
            "Several directions share the greatest curvature, so `direction` is an arbitrary one "
            "of them. Use `total`, or name one coefficient in `params`."
        ).warn()
    return np.abs(orthonormal @ vectors[:, np.abs(values).argmax()])


def local_influence(
    fitted: Fitted,
    perturbation: Perturbation,
    covariate: str | None,
    params: str | Sequence[str] | None,
) -> pd.DataFrame:
    """The curvature's diagonal and its leading direction."""
    fitted.model.require("local_influence")
    check_choice("perturbation", perturbation, get_args(Perturbation))
    if (covariate is None) == (perturbation == "covariate"):
        raise ValueError(
            "perturbation='covariate' needs `covariate`, the name of a column of the mean's "
            "design, and no other perturbation takes it."
        )
    if perturbation != "clusters":
        fitted.model.require("single_rows")
    problem, fit = fitted.problem, fitted.fit
    if covariate is not None:
        rows = _covariate_rows(problem, fit, covariate)
    elif perturbation == "clusters":
        rows = problem.per_cluster(_by_cluster_weight, fit)
    else:
        rows = problem.per_row(_by_response if perturbation == "response" else _by_row_weight, fit)

    hessian = problem.total(_hessian, fit, problem.shape.linear_mean)
    inverse = invert(hessian)
    if params is not None:
        others = _other_directions(fitted, params)
        inverse = inverse - others @ invert(others.T @ hessian @ others) @ others.T
    # The engine's score is divided by the scale, and the published curvature is not.
    middle = fit.average_scale * symmetric(inverse)

    label = partial(by_cluster if perturbation == "clusters" else by_row, fitted.model)
    total = np.einsum("rp,rp->r", rows @ middle, rows)
    return pd.DataFrame(
        {"total": label(total), "direction": label(_leading_direction(rows, middle))}
    )
