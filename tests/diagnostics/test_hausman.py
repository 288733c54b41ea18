"""Hausman's test, against dense algebra and simulated truths."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from scipy import stats

import gee3


def dense_influence(fit, data, weights):
    """inv(S) U_i of a log-linear mean, with each cluster's covariance written out."""
    exog, mu = fit.model.exog, np.asarray(fit.fittedvalues)
    sd = np.sqrt(mu * np.asarray(fit.scale_results.fittedvalues))
    slope, scores = 0.0, []
    for label, rows in data.reset_index().groupby("id").indices.items():
        corr = fit.working_correlation(label).to_numpy()
        derivative = exog[rows] * mu[rows, None]
        left = derivative.T @ np.linalg.inv(corr * np.outer(sd[rows], sd[rows])) * weights[rows]
        slope = slope + left @ derivative
        scores.append(left @ (data["count"].to_numpy()[rows] - mu[rows]))
    return np.linalg.solve(slope, np.transpose(scores)).T


@pytest.mark.parametrize(
    "correlation", [{"cov_struct": "exchangeable"}, {"corr_formula": "~ lag(t)"}]
)
def test_the_test_is_that_of_dense_algebra(simulate_visits, correlation):
    data = simulate_visits(keep=0.8)
    common = {"family": "poisson", "time": "t", "scale_formula": "~ z", "weights": "cluster_w"}
    fit, other = (
        gee3.gee("count ~ x + arm", "id", data, **common, **own).fit(ctol=1e-9)
        for own in (correlation, {})
    )
    a, b = (dense_influence(one, data, data.cluster_w.to_numpy()) for one in (fit, other))
    errors = np.sqrt(len(a) / (len(a) - 3) * ((a - b) ** 2).sum(axis=0))
    z = (fit.params - other.params) / errors
    expected = {"estimate": fit.params, "independence": other.params, "std_error": errors}
    expected |= {"statistic": z, "pvalue": 2 * stats.norm.sf(abs(z))}
    pd.testing.assert_frame_equal(fit.hausman_test(), pd.DataFrame(expected), rtol=1e-6)
    with_t = fit.get_robustcov_results("small_sample").hausman_test()
    assert np.allclose(with_t.pvalue, 2 * stats.t.sf(abs(z), len(a) - 3))


def simulated_clusters(rng, informative):
    """Sizes of 2 or 12. If they are informative, the large clusters have higher responses."""
    large = rng.random(80) < 0.5
    ids = np.arange(80).repeat(np.where(large, 12, 2))
    y = (rng.normal(size=80) + informative * 1.5 * large)[ids] + rng.normal(size=len(ids))
    return gee3.GEE3(y, np.ones((len(y), 1)), ids, cov_struct="exchangeable").fit()


def test_it_holds_its_level_and_finds_informative_sizes():
    rng = np.random.default_rng(0)
    null = [simulated_clusters(rng, False).hausman_test().statistic.item() for _ in range(150)]
    assert abs(np.mean(null)) < 0.25
    assert 0.85 < np.std(null) < 1.15
    found = [simulated_clusters(rng, True).hausman_test().pvalue.item() for _ in range(10)]
    assert np.median(found) < 0.001


def test_it_finds_a_covariate_that_responds_to_earlier_responses():
    """The marginal slope of y on x is 1 / 2, which only the independence fit estimates."""
    rng = np.random.default_rng(1)
    y = rng.normal(size=(400, 1)) + rng.normal(size=(400, 5))
    model = gee3.GEE3(
        y[:, 1:].ravel(), y[:, :-1].ravel(), np.arange(400).repeat(4), cov_struct="exchangeable"
    )
    test = model.fit().hausman_test().iloc[0]
    assert test.independence == pytest.approx(0.5, abs=0.06)
    assert test.pvalue < 1e-6


def test_estimates_that_the_design_makes_equal_have_no_test(simulate_visits):
    test = gee3.gee("y ~ arm", "id", simulate_visits(), cov_struct="exchangeable").fit()
    assert test.hausman_test().pvalue.isna().all()


@pytest.mark.parametrize(
    ("build", "formula", "keywords"),
    [
        (gee3.gee, "y ~ x", {"cov_struct": sm.cov_struct.Autoregressive(grid=True)}),
        (gee3.gee, "y ~ x", {"cov_struct": "ar1", "estimator": "gaussian"}),
        (gee3.gee, "y ~ x + z", {"cov_struct": "ar1", "constraint": "z = 0.1"}),
        (gee3.ordinal_gee, "np.sign(np.round(y)) ~ x", {"cov_struct": "exchangeable"}),
    ],
)
def test_the_other_fit_is_the_independence_fit(simulate_visits, build, formula, keywords):
    model = build(formula, "id", simulate_visits(), time="t", **keywords)
    independent = model.update(cov_struct=None).fit()
    assert np.allclose(model.fit().hausman_test().independence, independent.params, atol=1e-6)
    with pytest.raises(gee3.NotApplicableError, match="no working correlation"):
        independent.hausman_test()
