"""What a user meets around the Gaussian equations: refusals, warnings, searches and saving."""

import pickle

import dask
import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats
from statsmodels.genmod import cov_struct as sm_struct

import gee3
import gee3.distributed
from gee3._selection.candidates import Parent
from gee3.cov_struct import Exchangeable, Nested, Stationary

FULL = {"scale_formula": "~ z + x", "corr_formula": "~ lag(t) + arm", "time": "t"}


@pytest.fixture(scope="module")
def data(simulate_visits):
    return simulate_visits(4, clusters=80, keep=0.9)


def model(data, formula="y ~ x", **options):
    return gee3.gee(formula, "id", data, **{"estimator": "gaussian"} | options)


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"weights": "w"}, "constant inside a cluster"),
        ({"scale_varfunc": "mu"}, "scale_varfunc cannot be used with estimator='gaussian'"),
        ({"corr_working_corr": Exchangeable(0.2)}, "corr_working_corr cannot"),
        ({"cov_struct": sm_struct.Exchangeable()}, "CovStruct cannot be used with estimator="),
        ({"dropout_formula": "~ x", "time": "t"}, "Dropout weights cannot"),
    ],
)
def test_what_does_not_apply_is_refused(data, options, words):
    with pytest.raises(gee3.DataError, match=words):
        model(data, **options)


def test_a_held_matrix_is_never_repaired(data):
    with pytest.raises(gee3.FitError, match="correlation that is held"):
        model(data, cov_struct=Exchangeable(-0.4)).fit()


def test_an_indefinite_start_is_replaced(data):
    exchangeable = model(data, cov_struct="exchangeable")
    started = exchangeable.fit(start_params=[0, 0, 0, -0.9], ctol=1e-9).joint_results.params
    assert_allclose(started, exchangeable.fit(ctol=1e-9).joint_results.params, rtol=1e-7)


def test_a_repair_points_here_and_needs_none():
    pigs = gee3.datasets.load_pigs()
    options = {"time": "week", "cov_struct": Stationary(1)}
    with pytest.warns(gee3.IndefiniteWarning, match="estimator='reml' with cov_type="):
        gee3.gee("weight ~ week", "pig", pigs, **options).fit()
    results = gee3.gee("weight ~ week", "pig", pigs, estimator="reml", **options).fit(
        cov_type="small_sample"
    )
    assert results.converged
    assert np.linalg.eigvalsh(results.working_correlation())[0] > 0


def test_the_summary_points_here_only_for_very_unequal_sizes(data):
    merged = data.assign(id=data["id"].clip(lower=12))

    def points(rows, **options):
        summary = model(rows, **{"estimator": "equations"} | options).fit().summary()
        return "very unequal" in summary.as_text()

    assert points(merged, cov_struct="exchangeable")
    assert not points(merged, cov_struct="exchangeable", estimator="gaussian")
    assert not points(merged, cov_struct="ar1")
    assert not points(merged)
    assert not points(data, cov_struct="exchangeable")


def test_a_scale_fixed_at_its_estimate_leaves_the_rest(data):
    nested = model(data, cov_struct=Nested("half"))
    free = nested.fit(ctol=1e-10)
    fixed = nested.fit(scale=free.scale, ctol=1e-10)
    assert_allclose(fixed.params, free.params, rtol=1e-8)
    assert_allclose(fixed.corr_results.params, free.corr_results.params, rtol=1e-7)


@pytest.mark.parametrize("factor", [1e-6, 1e6])
def test_units_change_nothing(data, factor):
    plain = model(data, weights="cluster_w", **FULL).fit()
    scaled = data.assign(y=data["y"] * factor, cluster_w=data["cluster_w"] * factor)
    other = model(scaled, weights="cluster_w", **FULL).fit()
    assert_allclose(other.corr_results.tvalues, plain.corr_results.tvalues, rtol=1e-5)


def test_a_search_judges_as_separate_fits_do(data):
    full = model(data, "y ~ x + z", scale_formula="~ x", corr_formula="~ arm").fit(ctol=1e-9)
    chosen = gee3.select(full)
    assert "Gaussian equations" in chosen.best.summary().as_text()
    assert chosen.table["value"].min() == pytest.approx(chosen.best.lic(full), rel=1e-5)


def test_a_marginal_search_counts_the_correlation_in_the_scale_errors(simulate_visits):
    full = model(simulate_visits(5, clusters=80), scale_formula="~ x", cov_struct="exchangeable")
    parent = Parent(full.fit()._fitted)
    whole = parent.lic_parts(parent.candidate({}, "scale"))
    refitted = parent.lic_parts(parent.candidate({"scale": np.eye(2)}, "scale"))
    assert refitted.trace == pytest.approx(whole.trace, rel=1e-5)


def test_a_fit_is_saved_with_and_without_rows(data):
    results = model(data, **FULL).fit()
    corrected = results.get_robustcov_results("bias_reduced").joint_results.bse
    loaded = pickle.loads(pickle.dumps(results))
    assert_allclose(loaded.get_robustcov_results("bias_reduced").joint_results.bse, corrected)
    text, luo_pan = results.summary().as_text(), results.cov_lp
    results.remove_data()
    loaded = pickle.loads(pickle.dumps(results))
    assert loaded.summary().as_text() == text
    assert_allclose(loaded.cov_lp, luo_pan)


@pytest.mark.parametrize(
    "options",
    [
        FULL | {"weights": "cluster_w"},
        {"cov_struct": Nested("half")},
        FULL | {"weights": "cluster_w", "estimator": "reml"},
        {"cov_struct": "ar1", "time": "t", "corr_formula": "~ arm", "max_pairs": 1},
        {"cov_struct": "ar1", "time": "t", "max_pairs": 1, "estimator": "equations"},
        {"cov_struct": Stationary(2), "time": "t", "max_pairs": 1, "estimator": "moments"},
    ],
    ids=str,
)
def test_dask_gives_the_same_fit(data, options):
    options = {"estimator": "gaussian"} | options
    with dask.config.set({"scheduler": "sync", "dataframe.shuffle.method": "tasks"}):
        found = gee3.distributed.gee("y ~ x", "id", dd.from_pandas(data, 3), **options).fit()
    expected = model(data, **options).fit()
    for name in ("params", "bse"):
        ours, theirs = (getattr(fit.joint_results, name) for fit in (found, expected))
        pd.testing.assert_series_equal(ours, theirs, rtol=1e-6)


def test_deletions_survive_a_cluster_that_decides_the_correlation(data):
    rare = data.assign(rare=1.0 * (data["id"] == 7))
    with pytest.warns(gee3.DataWarning, match="one cluster"):
        results = model(rare, corr_formula="~ rare").fit()
    with pytest.warns(gee3.DataWarning, match="cannot be estimated without"):
        influence = results.get_influence()
    assert np.isfinite(influence.dfbeta).all(axis=None)
    # The scale and the correlation are one block, whose leverages total their coefficients.
    assert influence.scale_influence.leverage.sum() == pytest.approx(1)
    assert influence.corr_influence.leverage.sum() == pytest.approx(2)


@pytest.mark.parametrize("seed", [1, 2, 9])
def test_it_reaches_the_top_of_the_likelihood_of_a_wrong_correlation_model(seed):
    """A random walk is not stationary, and scoring alone zigzags there."""
    rng, days = np.random.default_rng(seed), np.r_[0:20:2, 19]
    y = rng.normal(size=(60, 11)).cumsum(1) + 2 * rng.normal(size=(60, 1)) + rng.normal(size=11)
    data = pd.DataFrame({"id": np.arange(60).repeat(11), "day": np.tile(days, 60), "y": y.ravel()})
    options = {"time": "day", "cov_struct": "toeplitz", "estimator": "gaussian"}
    top = gee3.gee("y ~ day", "id", data, **options).fit().joint_results.params.to_numpy()
    lags = np.unique(np.abs(days[:, None] - days), return_inverse=True)[1].reshape(11, 11)

    def likelihood(params):
        cov = np.exp(params[2]) * np.r_[1, params[3:]][lags]
        return stats.multivariate_normal(params[0] + params[1] * days, cov).logpdf(y).sum()

    for nudge in 1e-5 * np.eye(len(top)):
        assert max(likelihood(top + nudge), likelihood(top - nudge)) < likelihood(top)
