"""What a covariance warns of, and that the remedies in its errors work."""

import pickle
import re
import warnings

import numpy as np
import pandas as pd
import pytest
from statsmodels.tools.sm_exceptions import ConvergenceWarning

import gee3


def caveats(results):
    return " ".join(caveat.message for caveat in results._fitted.caveats)


@pytest.fixture(scope="module")
def empty_arm():
    """Simulated: seven events among ten control clusters, and none among ten treated."""
    ids = np.arange(20).repeat(12)
    data = pd.DataFrame({"id": ids, "arm": 1 * (ids >= 10), "y": 0})
    data.loc[[0, 1, 12, 30, 55, 56, 99], "y"] = 1
    return gee3.gee("y ~ arm", "id", data, family="binomial", cov_struct="exchangeable")


def test_under_firth_small_sample_is_at_least_bounded_in_every_direction(empty_arm):
    bounded = empty_arm.fit(method="firth")
    small = empty_arm.fit(method="firth", cov_type="small_sample")
    assert np.linalg.eigvalsh(small.cov_params() - bounded.cov_params()).min() > -1e-12
    assert small.pvalues["arm"] > bounded.pvalues["arm"] > 0.01
    assert not caveats(small)


@pytest.mark.parametrize("cov_type", ["robust", "bias_reduced", "fay_graubard"])
def test_under_firth_the_other_sandwiches_warn(empty_arm, cov_type):
    with pytest.warns(gee3.DataWarning, match="without events") as caught:
        results = empty_arm.fit(method="firth", cov_type=cov_type)
    assert len(caught) == 1
    bounded = results.get_robustcov_results("bounded")
    assert "without events" in caveats(results)
    assert not caveats(bounded)
    with pytest.warns(gee3.DataWarning, match="without events"):
        bounded.get_robustcov_results(cov_type)
    assert np.isfinite(bounded.cov_yf).all(axis=None)  # which is no report, and does not warn


def test_failed_resamples_stay_with_the_fit():
    data = gee3.datasets.load_epilepsy().query("patient <= 12")
    model = gee3.gee("seizures ~ I(patient <= 2)", "patient", data)
    with pytest.warns(ConvergenceWarning, match="could not be fitted") as caught:
        results = model.fit(cov_type="bootstrap", cov_kwds={"n_boot": 40})
    assert len(caught) == 1
    assert "could not be fitted" in caveats(results)
    assert not caveats(results.get_robustcov_results("robust"))


@pytest.mark.parametrize("formula", ["visit + I(patient == 3)", "C(patient)", "visit + C(patient)"])
def test_the_type_that_an_error_names_exists(formula):
    data = gee3.datasets.load_epilepsy().query("patient <= 8")
    model, named = gee3.gee(f"seizures ~ {formula}", "patient", data), []
    with warnings.catch_warnings(action="ignore"):
        for cov_type in ("small_sample", "df_adjusted", "jackknife", "jackknife_full"):
            try:
                model.fit(cov_type=cov_type)
            except gee3.FitError as error:
                named += set(re.findall(r"cov_type='(\w+)'", str(error))) - {cov_type}
        assert named
        for cov_type in named:
            assert np.isfinite(model.fit(cov_type=cov_type).bse).all()


def test_an_unconverged_fit_is_named_as_the_cause():
    data = gee3.datasets.load_epilepsy()
    model = gee3.gee("seizures ~ visit", "patient", data, family="poisson", cov_struct="ar1")
    with pytest.warns(ConvergenceWarning), pytest.raises(gee3.FitError, match="the fit did not"):
        model.fit(maxiter=1, cov_type="jackknife_full")


def test_the_naive_covariance_says_how_it_reads_weights():
    model = gee3.gee("seizures ~ visit", "patient", gee3.datasets.load_epilepsy(), weights="age")
    with pytest.warns(gee3.DataWarning, match="as frequencies"):
        assert "as frequencies" in caveats(model.fit(cov_type="naive"))


@pytest.mark.parametrize("scale_formula", ["~ 1", "~ arm"])
@pytest.mark.parametrize("seed", range(4))
def test_a_scale_that_the_mean_fixes_has_no_test(seed, scale_formula):
    rng, ids = np.random.default_rng(seed), np.arange(400) // 4
    data = pd.DataFrame({"id": ids, "arm": ids % 2, "x": rng.normal(size=400)})
    data["y"] = 1 * (rng.random(400) < 0.3)
    saturated, other = (
        gee3.gee(formula, "id", data, family="binomial", scale_formula=scale_formula).fit()
        for formula in ("y ~ arm", "y ~ arm + x")
    )
    scale = saturated.scale_results
    assert scale.pvalues.isna().all()
    assert np.isnan(scale.wald_test(np.eye(len(scale.params)), scalar=True).pvalue)
    assert saturated.joint_results.pvalues.notna().sum() == 2
    assert "gives no test" in caveats(saturated)
    assert other.scale_results.pvalues.notna().all()
    assert not caveats(other)
    saturated.remove_data()
    loaded = pickle.loads(pickle.dumps(saturated))
    assert loaded.scale_results.pvalues.isna().all()
    assert "gives no test" in caveats(loaded)


def test_simulate_says_that_a_fitted_correlation_is_beyond_1():
    data = gee3.datasets.load_epilepsy()
    options = {"time": "visit", "cov_struct": "ar1", "corr_formula": "~ treatment"}
    weights = 1 + data["patient"] % 2
    with pytest.warns(gee3.IndefiniteWarning):
        fit = gee3.gee(
            "seizures ~ treatment", "patient", data, family="poisson", weights=weights, **options
        ).fit()
    with pytest.warns(gee3.DataWarning, match=r"is itself 1\.302, beyond 1"):
        fit.simulate()
