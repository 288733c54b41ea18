import numpy as np
import statsmodels.api as sm
from numpy.testing import assert_allclose

import gee3


def test_pearson_and_deviance_residuals_use_each_rows_scale(results, dense, data):
    _, covariance, resid = dense.parts()
    assert results.resid_pearson_scaled.index.equals(data.index)
    assert_allclose(results.resid_pearson_scaled, resid / np.sqrt(covariance.diagonal()))
    expected = dense.family.resid_dev(
        dense.endog, dense.endog - resid, dense.precision, dense.scale
    )
    assert_allclose(results.resid_deviance_scaled, expected, atol=1e-9)


def test_mahalanobis_residuals_match_dense_matrices(results, dense, data):
    _, covariance, resid = dense.parts()
    squares = np.bincount(dense.clusters, resid * np.linalg.solve(covariance, resid))
    assert list(results.resid_mahalanobis.index) == sorted(set(data["id"]))
    assert_allclose(results.resid_mahalanobis, squares / np.bincount(dense.clusters))


def test_deviance_residuals_follow_a_custom_variance_function(data):
    log = sm.families.links.Log()
    custom = gee3.gee(
        "size ~ x", "id", data, family=sm.families.Poisson(), varfunc=lambda mu: mu**2
    )
    gamma = gee3.gee("size ~ x", "id", data, family=sm.families.Gamma(log))
    assert_allclose(
        custom.fit(ctol=1e-10).resid_deviance_scaled,
        gamma.fit(ctol=1e-10).resid_deviance_scaled,
        atol=1e-7,
    )
