"""The marginaleffects package accepts our results, and agrees with them."""

import marginaleffects
import numpy as np
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose

import gee3


@pytest.fixture(scope="module")
def results():
    data = gee3.datasets.load_epilepsy().astype({"treatment": "category", "age": float})
    data.loc[:9, "age"] = np.nan  # its averages must leave out the rows that the fit left out
    return gee3.gee(
        "seizures ~ treatment + log_base", "patient", data, time="visit",
        family=sm.families.Poisson(), scale_formula="~ age", cov_struct="ar1",
    ).fit(cov_type="bias_reduced")  # fmt: skip


def test_predictions_are_the_fitted_values(results):
    assert_allclose(marginaleffects.predictions(results)["estimate"], results.fittedvalues)


def test_average_slopes_match_the_delta_method(results):
    slopes = marginaleffects.avg_slopes(results, variables="log_base")
    slope, mu = results.params["log_base"], results.mu
    gradient = slope * mu @ results.model.exog / len(mu) + [0, 0, mu.mean()]
    # It differentiates numerically, twice.
    assert_allclose(slopes["estimate"], slope * mu.mean(), rtol=1e-5)
    assert_allclose(
        slopes["std_error"], (gradient @ results.cov_params() @ gradient) ** 0.5, rtol=1e-3
    )


@pytest.mark.filterwarnings("ignore:.*get_categories:DeprecationWarning")  # its own use of polars
def test_a_comparison_matches_our_own_contrast(results):
    ratio = marginaleffects.avg_comparisons(results, variables="treatment", comparison="lnratio")
    own = results.marginal_means("treatment").contrasts("reference")
    assert_allclose(ratio["estimate"], own["estimate"])
    assert_allclose(ratio["std_error"], own["std_error"], rtol=1e-4)
