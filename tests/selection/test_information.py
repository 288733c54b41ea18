"""QIC and LIC against their definitions, written out with plain arrays."""

import numpy as np
import pytest
import statsmodels.api as sm
from scipy.integrate import quad_vec

import gee3


def integral(observed, fitted, variance):
    def integrand(ratio):
        t = observed + ratio * (fitted - observed)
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
    ratio = resid**2 / phi
    quasi = (1 - ratio + np.log(ratio)).sum() / 2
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
    "model",
    [
        {"cov_struct": "exchangeable"},
        {"cov_struct": "ar1"},
        {"corr_formula": "~ site"},
        {"cov_struct": gee3.cov_struct.Nested("half")},
    ],
)
def test_the_correlations_qic_is_a_weighted_sum_over_pairs(fit, visits, model):
    frame = visits.assign(half=visits["t"] % 2).sample(frac=0.6, random_state=0)
    results = fit("y ~ x", frame=frame, weights="w", **model)
    frame["r"] = (frame["y"] - results.fittedvalues) / np.sqrt(results.scale)
    pairs = frame.merge(frame, on=["id", "site"]).query("t_x < t_y")
    params = results.corr_results.params.to_numpy()
    if model.get("cov_struct") == "ar1":
        rho = params[0] ** (pairs["t_y"] - pairs["t_x"])
    else:
        other = (
            pairs["site"] == "south" if "corr_formula" in model else pairs.half_x == pairs.half_y
        )
        rho = params[0] + params[1:].sum() * other
    quasi = integral((pairs.r_x * pairs.r_y).to_numpy(), rho.to_numpy(), lambda t: 1 + t * t)
    expected = -2 * np.sqrt(pairs["w_x"] * pairs["w_y"]) @ quasi
    assert results.corr_results.qic(penalty=0).qic == pytest.approx(expected)


def test_lic_of_least_squares_is_mallows_like(fit, visits):
    options = {"scale": 2.0}
    small, large = fit("y ~ x", options=options), fit("y ~ x + arm", options=options)
    misfit = ((small.fittedvalues - large.fittedvalues) ** 2).sum() / 2
    exog = small.model.exog
    trace = np.trace(exog.T @ exog @ small.cov_params().to_numpy()) / 2
    assert small.lic(large) == pytest.approx(misfit + np.log(80) * trace)
    assert small.lic(penalty="aic") == pytest.approx(2 * trace)


def dense_slope_and_meat(results, visits):
    """Of the three equations for counts under ``~ lag(t)``, from numerical derivatives."""
    y, (first, second) = visits["count"].to_numpy().reshape(-1, 4), np.triu_indices(4, 1)
    x = np.stack([np.ones_like(y), visits["x"].to_numpy().reshape(-1, 4)], axis=-1)
    pairs = np.column_stack([np.ones(6), second - first])
    theta = results.joint_results.params.to_numpy()

    def residuals(params):
        mu, phi = np.exp(x @ params[:2]), np.exp(x @ params[2:4])
        r = (y - mu) / np.sqrt(phi * mu)
        return y - mu, (y - mu) ** 2 / mu - phi, r[:, first] * r[:, second] - pairs @ params[4:]

    mu, phi = np.exp(x @ theta[:2]), np.exp(x @ theta[2:4])
    correlation, sd = np.eye(4), np.sqrt(phi * mu)
    correlation[first, second] = correlation[second, first] = pairs @ theta[4:]
    weights = (
        (x * mu[..., None]).mT @ np.linalg.inv(sd[:, :, None] * correlation * sd[:, None]),
        (x / (2 * phi[..., None])).mT,
        pairs.T,
    )

    def scores(params):
        parts = zip(weights, residuals(params), strict=True)
        return np.hstack([(w @ resid[..., None])[..., 0] for w, resid in parts])

    steps = 1e-5 * np.eye(6)
    slope = np.array([(scores(theta - h) - scores(theta + h)).sum(axis=0) for h in steps]).T / 2e-5
    return slope, scores(theta).T @ scores(theta)


def test_lic_has_the_blocks_below_the_diagonal_of_both_slope_matrices(fit, visits):
    keywords = {"family": "poisson", "corr_formula": "~ lag(t)"}
    large = fit("count ~ x", scale_formula="~ x", **keywords)
    slope, meat = dense_slope_and_meat(large, visits)
    cov = np.linalg.solve(slope, np.linalg.solve(slope, meat).T)
    diagonal_blocks = slope * np.kron(np.eye(3), np.ones((2, 2)))
    penalty = np.trace(slope @ cov)
    assert large.lic(penalty=1) == pytest.approx(penalty, rel=1e-7)
    assert np.trace(diagonal_blocks @ cov) != pytest.approx(penalty, rel=0.01)
    table = gee3.select(large, penalty=1, equations="scale").table.set_index("scale")
    assert table.loc["x", "trace"] == pytest.approx(penalty, rel=1e-7)

    small = fit("count ~ x", **keywords)
    difference = np.insert(small.joint_results.params.to_numpy(), 3, 0) - large.joint_results.params
    misfit = difference @ slope @ difference
    assert small.lic(large, 0) == pytest.approx(misfit, rel=1e-6)
    assert table.loc["1", "misfit"] == pytest.approx(misfit, rel=1e-6)
    assert difference @ diagonal_blocks @ difference != pytest.approx(misfit, rel=0.001)


def test_the_correlations_qic_needs_no_pairs_but_for_its_saturated_term(fit):
    listed, unlisted = (
        fit("y ~ x", cov_struct="exchangeable", max_pairs=most).corr_results for most in (1e8, 10)
    )
    with pytest.raises(gee3.DataError, match="saturated_term=False"):
        unlisted.qic()
    assert unlisted.qic(saturated_term=False) == pytest.approx(listed.qic(saturated_term=False))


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
