"""QIC and LIC against their definitions, written out with plain arrays."""

import numpy as np
import pytest
import statsmodels.api as sm
from scipy.integrate import quad_vec

import gee3
from gee3._engine.equations.quasi import information


def integral(observed, fitted, variance):
    def integrand(share):
        t = observed + share * (fitted - observed)
        return (observed - t) / variance(t) * (fitted - observed)

    return quad_vec(integrand, 0, 1, epsrel=1e-10)[0]


def block(results, equation, name="cov_yf"):
    return getattr(results, name).filter(regex=f"^{equation}").filter(regex=f"^{equation}", axis=0)


def test_poisson_qic_under_a_given_scale(fit, visits):
    family = sm.families.Poisson()
    results = fit("count ~ x", family=family, cov_struct="ar1", options={"cov_type": "naive"})
    mu, exog = results.fittedvalues.to_numpy(), results.model.exog
    deviance = family.deviance(visits["count"].to_numpy(), mu) / 1.7
    trace = np.trace(exog.T * mu @ exog @ block(results, "mean").to_numpy()) / 1.7
    assert results.cic(1.7) == pytest.approx(trace)
    assert results.qic(1.7) == pytest.approx((deviance + 2 * trace, deviance + 4))
    assert results.qic(1.7, penalty="bic").qic == pytest.approx(deviance + np.log(80) * trace)
    assert results.qicu(1.7, penalty=3) == pytest.approx(deviance + 6)


def test_a_larger_fit_lends_each_rows_scale(fit, full, visits):
    small, phi = fit("y ~ x"), full.scale_results.fittedvalues
    expected = ((visits["y"] - small.fittedvalues) ** 2 / phi).sum() + 4
    for scale in (full, phi.to_numpy(), phi[::-1]):
        assert small.qicu(scale) == pytest.approx(expected)


@pytest.mark.parametrize("cov_type", ["yf", "lp"])
def test_qic_of_the_scale_and_the_correlation(fit, visits, cov_type):
    results = fit("y ~ x", scale_formula="~ x", corr_formula="~ lag(t)")
    phi = results.scale_results.fittedvalues.to_numpy()
    resid = (visits["y"] - results.fittedvalues).to_numpy()
    exog, cov = results.model.exog, block(results, "scale", f"cov_{cov_type}").to_numpy()
    share = resid**2 / phi
    quasi = (1 - share + np.log(share)).sum() / 2
    expected = -2 * quasi + np.trace(exog.T @ exog @ cov)
    assert results.scale_results.qic(cov_type=cov_type).qic == pytest.approx(expected)

    first, second = np.triu_indices(4, 1)
    standard = (resid / np.sqrt(phi)).reshape(-1, 4)
    products = (standard[:, first] * standard[:, second]).ravel()
    design = np.column_stack([np.ones(len(products)), np.tile(second - first, 80)])
    rho = design @ results.corr_results.params.to_numpy()
    cov = block(results, "corr", f"cov_{cov_type}").to_numpy()
    trace = np.trace(design.T / (1 + rho**2) @ design @ cov)
    expected = -2 * integral(products, rho, lambda t: 1 + t * t).sum() + np.log(80) * trace
    assert results.corr_results.qic(penalty="bic", cov_type=cov_type).qic == pytest.approx(expected)


@pytest.mark.parametrize(
    "model", [{"cov_struct": "exchangeable"}, {"cov_struct": "ar1"}, {"corr_formula": "~ site"}]
)
def test_the_correlations_qic_is_the_same_in_parts(fit, visits, model, monkeypatch):
    frame = visits.sample(frac=0.6, random_state=0)
    results = fit("y ~ x", frame=frame, weights="w", **model)
    whole = results._fitted.problem.by_single_pairs()
    expected = whole.total(information, results._fitted.fit.state, "corr")
    monkeypatch.setattr("gee3._engine.algebra.segments._PAIRS_AT_ONCE", 20)
    results.corr_results.qic()
    for found, value in zip(results._fitted.kept["corr information"], expected, strict=True):
        assert found == pytest.approx(value)


def test_lic_of_least_squares_is_mallows_like(fit, visits):
    options = {"scale": 2.0}
    small, large = fit("y ~ x", options=options), fit("y ~ x + arm", options=options)
    misfit = ((small.fittedvalues - large.fittedvalues) ** 2).sum() / 2
    exog = small.model.exog
    trace = np.trace(exog.T @ exog @ small.cov_params().to_numpy()) / 2
    assert small.lic(large) == pytest.approx(misfit + np.log(80) * trace)
    assert small.lic(penalty="aic") == pytest.approx(2 * trace)


def test_criteria_outlive_the_rows(fit):
    results = fit("y ~ x", cov_struct="exchangeable")
    before = results.qic(penalty="bic"), results.cic(), results.lic()
    results.remove_data()
    assert (results.qic(penalty="bic"), results.cic(), results.lic()) == before


def test_an_infinite_quasi_likelihood_says_why(fit):
    results = fit("count ~ x", family=sm.families.Poisson(), varfunc=gee3.varfuncs.mu_squared)
    with pytest.raises(NotImplementedError, match="quasi-likelihood is infinite"):
        results.qic()
    assert np.isfinite(results.qic(saturated_term=False).qic)
    assert gee3.select(results, "qic").terms["mean"] == ["x"]


@pytest.mark.parametrize(
    ("keywords", "message"),
    [
        ({"scale": 0}, "positive and finite, not 0"),
        ({"scale": [1.0, 2.0]}, r"shape \(2,\), but the fit uses 320 rows"),
        ({"penalty": -1}, "penalty must be"),
        ({"penalty": "bix"}, "Did you mean 'bic'"),
        ({"cov_type": "sandwich"}, "cov_type must be one of"),
    ],
)
def test_bad_arguments(full, keywords, message):
    with pytest.raises(ValueError, match=message):
        full.qic(**keywords)
