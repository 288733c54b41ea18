"""Local influence against numerical derivatives of the dense score."""

from contextlib import nullcontext

import numpy as np
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from statsmodels.tools.numdiff import approx_fprime

import gee3


def score(dense, params, perturbation, shift):
    exog, n_rows = dense.exog.copy(), len(dense.endog)
    if perturbation == "covariate":
        exog[:, 2] += exog[:, 2].std(ddof=1) * shift
    jacobian, covariance, resid = dense.parts(params, exog)
    if perturbation == "response":
        resid = resid + np.sqrt(dense.parts()[1].diagonal()) * shift
    units = {"clusters": dense.clusters, "observations": np.arange(n_rows)}.get(perturbation)
    solved = np.linalg.solve(covariance, dense.weights * resid)
    return (
        dense.scale.mean() * jacobian.T @ (solved if units is None else solved * (1 + shift[units]))
    )


@pytest.mark.parametrize("perturbation", ["clusters", "observations", "response", "covariate"])
def test_curvature_matches_numerical_derivatives(results, dense, perturbation):
    assert results.params.index[2] == "x"
    zero = np.zeros(dense.clusters.max() + 1 if perturbation == "clusters" else len(dense.endog))
    rows = approx_fprime(
        zero, lambda shift: score(dense, dense.params, perturbation, shift), 1e-5, centered=True
    )
    hessian = -approx_fprime(
        dense.params, lambda params: score(dense, params, perturbation, zero), 1e-5, centered=True
    )
    others = np.zeros((3, 3))
    others[::2, ::2] = np.linalg.inv(hessian[::2, ::2])
    covariate = "x" if perturbation == "covariate" else None
    for params, removed in (None, 0.0), ("arm", others):
        curvature = rows.T @ (np.linalg.inv(hessian) - removed) @ rows
        values, vectors = np.linalg.eigh(curvature + curvature.T)
        # Under independence and a canonical link, the responses' curvature is a projection.
        tied = values[-2] > (1 - 1e-6) * values[-1]
        with pytest.warns(gee3.DataWarning, match="share the greatest") if tied else nullcontext():
            actual = results.local_influence(perturbation, covariate, params)
        assert_allclose(actual["total"], curvature.diagonal(), rtol=1e-6, atol=1e-9)
        if not tied:
            assert_allclose(actual["direction"], abs(vectors[:, abs(values).argmax()]), atol=1e-7)


def test_a_nonlinear_predictor_has_the_curvature_of_the_same_linear_model(data):
    options = dict(cov_struct="exchangeable")
    linear = gee3.gee("y ~ x", "id", data, **options).fit(ctol=1e-11)
    start = {"a": 0.0, "b": 0.0}
    curved = gee3.nonlinear_gee("y ~ a + exp(b) * x", "id", data, start, **options).fit(ctol=1e-11)
    # At a solution, the curvature does not depend on how the coefficients are written.
    assert_allclose(
        curved.local_influence("clusters"), linear.local_influence("clusters"), atol=1e-8
    )
    with pytest.raises(NotImplementedError, match="nonlinear"):
        curved.local_influence("covariate", "x")


def test_a_nonlinear_predictors_second_derivatives_count(data):
    start = {"a": 0.0, "b": 0.0}
    curved = gee3.nonlinear_gee("size ~ exp(a + b * x)", "id", data, start).fit(ctol=1e-11)
    family = sm.families.Gaussian(sm.families.links.Log())
    linked = gee3.gee("size ~ x", "id", data, family=family).fit(ctol=1e-11)
    assert_allclose(
        curved.local_influence("response"), linked.local_influence("response"), rtol=1e-6
    )


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (("cluster",), "Did you mean 'clusters'"),
        (("covariate",), "needs `covariate`"),
        (("response", "x"), "no other perturbation"),
        (("covariate", "xx"), "Did you mean 'x'"),
        (("covariate", "Intercept"), "is constant"),
        (("clusters", None, ["arms"]), "Did you mean 'arm'"),
        (("clusters", None, []), "at least one coefficient"),
    ],
)
def test_bad_arguments_are_explained(tools, arguments, message):
    with pytest.raises(ValueError, match=message):
        tools.fit("exchangeable").local_influence(*arguments)
