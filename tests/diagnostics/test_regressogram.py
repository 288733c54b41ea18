"""The numbers behind the regressograms and the correlation plot."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from statsmodels.tools.numdiff import approx_fprime

import gee3
from gee3._diagnostics.binning import Bins, covariate, default_bin_count
from gee3._diagnostics.correlation_plot import correlation_matrices
from gee3._diagnostics.regressogram import Regressograms


def over_visits(results, equation):
    visit = covariate(results._fitted, "visit", "x")
    return Regressograms(results._fitted).of_rows(
        equation, visit.values, visit.bins(results._fitted, None)
    )


def over_lags(results):
    source, visit = Regressograms(results._fitted), covariate(results._fitted, "visit", "x").values

    def lags(pairs):
        return abs(visit[pairs.second] - visit[pairs.first])

    return source.of_pairs(lags, source.pair_bins(lags, None))


def test_bins_hold_the_weighted_means_of_their_rows(results, dense, data):
    _, covariance, resid = dense.parts()
    members = pd.get_dummies(data["visit"]).to_numpy().T * dense.weights
    members /= members.sum(axis=1, keepdims=True)
    mean, variance = over_visits(results, "mean"), over_visits(results, "scale")
    assert_allclose(mean["empirical"], members @ dense.endog)
    assert_allclose(mean["fitted"], members @ (dense.endog - resid))
    assert_allclose(variance["empirical"], members @ resid**2)
    assert_allclose(variance["fitted"], members @ covariance.diagonal())


def test_correlations_match_a_list_of_all_pairs(results, dense, data, monkeypatch):
    monkeypatch.setattr("gee3._engine.algebra.segments._PAIRS_AT_ONCE", 50)
    resid, table = results.resid_pearson_scaled.to_numpy(), over_lags(results)
    lags = -np.subtract.outer(*[data["visit"].to_numpy()] * 2)
    weights = np.sqrt(np.outer(dense.weights, dense.weights))
    weights *= np.equal.outer(dense.clusters, dense.clusters)
    assert_allclose(table["position"], [1, 2, 3])
    for lag, row in zip([1, 2, 3], table.itertuples(), strict=True):
        pairs = weights * (lags == lag)
        norm = np.sqrt((pairs.sum(axis=1) @ resid**2) * (pairs.sum(axis=0) @ resid**2))
        assert row.empirical == pytest.approx(resid @ pairs @ resid / norm)
        assert row.fitted == pytest.approx(np.average(dense.correlation, weights=pairs))


def test_bands_follow_the_delta_method(data):
    results = gee3.gee(
        "count ~ x", "id", data, time="visit", family=sm.families.Poisson(), scale_formula="~ x",
        cov_struct="ar1",
    ).fit()  # fmt: skip
    members = pd.get_dummies(data["visit"]).to_numpy().T
    design = sm.add_constant(data["x"].to_numpy())

    def fitted(params):
        mu, scale = np.exp(design @ params[:2]), np.exp(design @ params[2:4])
        means = members @ np.array([mu, mu * scale]).T / members.sum(axis=1, keepdims=True)
        return np.r_[means.T.ravel(), params[4] ** np.arange(1, 4)]

    gradients = approx_fprime(results.joint_results.params.to_numpy(), fitted, centered=True)
    tables = pd.concat(
        [over_visits(results, "mean"), over_visits(results, "scale"), over_lags(results)]
    )
    variances = np.diag(gradients @ results.cov_yf.to_numpy() @ gradients.T)
    assert_allclose(tables["fitted_error"], np.sqrt(variances), rtol=1e-6)


@pytest.mark.parametrize("cov_type", ["robust", "small_sample"])
@pytest.mark.parametrize("corr", [{"cov_struct": "ar1"}, {"corr_formula": "~ lag(visit)"}])
def test_bands_are_the_limits_of_get_prediction(data, corr, cov_type):
    data = data.assign(visit=data["visit"] / 8)
    model = gee3.gee(
        "size ~ visit", "id", data, time="visit", family="gaussian(log)", scale_formula="~ visit",
        corr_link="fisherz", **corr,
    )  # fmt: skip
    results, steps = model.fit(cov_type=cov_type), np.arange(1, 5) / 8
    for table, prediction in [
        (over_visits(results, "mean"), results.get_prediction({"visit": steps})),
        (over_visits(results, "scale"), results.scale_results.get_prediction({"visit": steps})),
        (over_lags(results), results.corr_results.get_prediction({"lag(visit)": steps[:3]})),
    ]:
        assert_allclose(table[["fitted_low", "fitted_high"]], prediction.conf_int(), rtol=1e-8)


def test_default_bins_follow_the_rows_and_the_clusters():
    clusters, x = np.arange(30).repeat(1000), np.random.default_rng(0).normal(size=30_000)
    assert default_bin_count(x, clusters, len(x), 1) == 20
    assert default_bin_count(x[::100], clusters[::100], 300, 1) == 6
    # A covariate of whole clusters has 10 of them for each of 3 bins, however large they are.
    assert default_bin_count(x[clusters], clusters, len(x), 1) == 3


def test_bars_match_a_bootstrap_of_clusters(tools):
    data = tools.simulate(400).sort_values(["id", "visit"])
    results = tools.build("three_equations", data).fit()
    rows = data.assign(
        resid=results.resid, r=results.resid_pearson_scaled, phi=results.scale_results.fittedvalues
    )
    resid, r, phi = (
        rows.pivot(index="id", columns="visit", values=v) for v in ("resid", "r", "phi")
    )
    draws = np.random.default_rng(0).integers(400, size=(2000, 400))
    resid, r, phi = (values.to_numpy()[draws] for values in (resid, r, phi))
    ratios = np.nansum(resid**2, axis=1) / np.nansum(phi, axis=1)
    left, right = np.nan_to_num(r[..., [0, 3]] + 0 * r[..., [3, 0]]).T
    rho = (left * right).sum(0) / np.sqrt((left**2).sum(0) * (right**2).sum(0))
    variance = over_visits(results, "scale")
    # 2,000 resamples give a standard deviation to about 1.6%.
    assert_allclose(
        [
            *over_visits(results, "mean")["empirical_error"],
            *variance["empirical_error"] / variance["fitted"],
            over_lags(results)["empirical_error"].iloc[2],
        ],
        [*np.nanmean(resid, axis=1).std(axis=0), *ratios.std(axis=0), rho.std()],
        rtol=0.06,
    )


def test_the_matrices_are_the_working_one_and_that_of_the_residuals():
    data = gee3.datasets.load_epilepsy()
    results = gee3.gee("seizures ~ C(visit)", "patient", data, time="visit", cov_struct="ar1").fit()
    visit = covariate(results._fitted, "visit", "x")
    fitted, empirical = correlation_matrices(
        results._fitted, visit, visit.bins(results._fitted, None)
    )
    assert_allclose(fitted, results.working_correlation())
    assert_allclose(
        empirical, data.pivot(index="patient", columns="visit", values="seizures").corr()
    )


def test_a_statsmodels_structure_gives_its_own_matrix():
    data, structure = gee3.datasets.load_epilepsy(), sm.cov_struct.Autoregressive(grid=True)
    results = gee3.gee("seizures ~ 1", "patient", data, cov_struct=structure).fit()
    assert_allclose(over_lags(results)["fitted"], results.cov_struct.dep_params ** np.arange(1, 4))


def test_bins_merge_rounding_and_never_split_a_tie():
    assert Bins.of(np.array([0.1, 0.3 - 0.2, 0.2]), None, 100).n == 2
    values = np.r_[np.zeros(70), np.arange(1.0, 31)]
    assert np.bincount(Bins.of(values, 10, 100).codes(values)).tolist() == [70, 10, 10, 10]
