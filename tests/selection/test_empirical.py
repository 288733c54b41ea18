"""The empirical likelihood behind EAIC and EBIC."""

import numpy as np
import pytest
from statsmodels.emplike.descriptive import DescStatMV

from gee3._selection.empirical import likelihood_ratio


@pytest.mark.parametrize("options", [{}, {"scale": 3.0}])
def test_toeplitz_by_moments_leaves_only_the_penalty(fit, options):
    results = fit("y ~ x", cov_struct="toeplitz", estimator="moments", options=options)
    assert results.criteria(["EAIC", "EBIC"]).tolist() == pytest.approx([10, 5 * np.log(80)])


@pytest.mark.filterwarnings("ignore:DescStatMV.mv_test_mean:FutureWarning")
def test_eaic_agrees_with_statsmodels_empirical_likelihood(fit, visits):
    results = fit("y ~ x + arm", cov_struct="ar1", estimator="moments")
    matrix = np.asarray(results.working_correlation())
    resid = (visits["y"] - results.fittedvalues).to_numpy().reshape(80, 4) / results.scale**0.5
    exog = results.model.exog.reshape(80, 4, -1)
    functions = [np.einsum("cjp,jk,ck->cp", exog, np.linalg.inv(matrix), resid)]
    for lag in (1, 2, 3):
        rho = matrix[0, lag]
        functions.append((resid[:, lag:] * resid[:, :-lag] - rho).sum(axis=1) + rho * 4 / 80)
    expected = DescStatMV(np.column_stack(functions)).mv_test_mean(np.zeros(7))[0]
    assert results.criteria("EAIC").item() == pytest.approx(expected + 2 * 5)


def test_two_points_have_a_known_ratio():
    # Only the weights 0.999 and 0.001 give a zero mean.
    expected = -2 * np.log(4 * 0.999 * 0.001)
    assert likelihood_ratio(np.array([[-1.0], [999.0]])) == pytest.approx(expected)


def test_zero_outside_the_hull():
    assert likelihood_ratio(np.array([[1.0, -2], [2, 1], [0.1, 3], [1, 0]])) == np.inf


def test_a_structure_that_is_not_toeplitz(fit):
    with pytest.raises(NotImplementedError, match="more than the lag"):
        fit("y ~ x", cov_struct="unstructured").criteria("EBIC")
