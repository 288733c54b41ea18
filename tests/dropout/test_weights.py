"""Weighted estimates and their covariance, against dense algebra and a simulation's truth."""

import pickle

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from scipy.special import expit
from statsmodels.tools.numdiff import approx_fprime
from statsmodels.tools.sm_exceptions import PerfectSeparationWarning

import gee3
from benchmarks.dropout import MODEL, TRUTH, fit_all, simulate

LEVELS = ("observations", "clusters")
FIRST, SECOND = np.triu_indices(4, 1)
LAG = np.abs(np.arange(4) - np.arange(4)[:, None])


def fit(data, level="observations", dropout="~ previous(y)", **keywords):
    keywords = (MODEL if "cov_struct" not in keywords else {"time": "visit"}) | keywords
    model = gee3.dropout_gee("y ~ x + visit", "subject", data, dropout, level, **keywords)
    return model.fit(ctol=1e-11, maxiter=200)


class Dense:
    """The model of `fit`, written out one cluster at a time."""

    def __init__(self, data, level, cap=np.inf, case=None):
        self.y = data.y.to_numpy().reshape(-1, 4)
        self.x = sm.add_constant(data[["x", "visit"]]).to_numpy().reshape(-1, 4, 3)
        self.seen, self.level, self.cap = ~np.isnan(self.y), level, cap
        self.case = np.ones(len(self.y)) if case is None else data[case].to_numpy()[::4]
        self.risk = self.seen[:, :-1]
        self.z = np.nan_to_num(np.stack([self.risk, self.y[:, :-1]], axis=-1))
        self.logit = sm.GLM(
            1.0 * self.seen[:, 1:][self.risk],
            self.z[self.risk],
            sm.families.Binomial(),
            freq_weights=self.case.repeat(self.risk.sum(axis=1)),
        ).fit(tol=1e-13)

    def mean(self, x, beta):
        """The mean of a cluster's rows, and its Jacobian."""
        return x @ beta, x

    def weights(self, tau):
        stay = expit(self.z @ tau)
        chance = np.where(self.risk, np.where(self.seen[:, 1:], stay, 1 - stay), 1)
        so_far = np.column_stack([np.ones(len(stay)), chance.cumprod(axis=1)])
        inverse = 1 / (so_far if self.level == "observations" else so_far[:, -1:])
        return np.minimum(inverse, self.cap) * self.seen * self.case[:, None]

    def staying_scores(self):
        resid = (self.seen[:, 1:] - expit(self.z @ self.logit.params)) * self.case[:, None]
        return np.einsum("cj,cjk->ck", resid, self.z)

    def scores(self, theta, tau, held):
        """The residuals are at `theta`, and the matrices that multiply them at `held`."""
        scores, pair_design = [], np.column_stack([np.ones(6), SECOND - FIRST])
        for y, x, seen, w in zip(self.y, self.x, self.seen, self.weights(tau), strict=True):
            z, kept = x[:, [0, 2]], seen | (self.level == "observations")
            phi, held_phi = np.exp(z @ theta[3:5]), np.exp(z @ held[3:5])
            cov = np.where(LAG, held[5] + held[6] * LAG, 1) * np.sqrt(np.outer(held_phi, held_phi))
            e = np.nan_to_num(y - self.mean(x, theta[:3])[0])
            r = e / np.sqrt(phi)
            jacobian = self.mean(x, held[:3])[1]
            mean = jacobian[kept].T @ np.linalg.solve(cov[kept][:, kept], (w * e)[kept])
            scale = z.T @ (w * (e * e - phi) / held_phi)
            corr = pair_design.T @ (w[SECOND] * (r[FIRST] * r[SECOND] - pair_design @ theta[5:]))
            scores.append(np.concatenate([mean, scale, corr]))
        return np.array(scores)

    def covariance(self, theta, by_regression):
        tau, nuisance = self.logit.params, self.staying_scores()
        scores = self.scores(theta, tau, theta)
        slope = approx_fprime(theta, lambda t: self.scores(t, tau, theta).sum(0), centered=True)
        if by_regression:
            scores = sm.OLS(scores, nuisance).fit().resid
        else:
            rise = approx_fprime(tau, lambda t: self.scores(theta, t, theta).sum(0), centered=True)
            scores = scores + nuisance @ self.logit.cov_params() @ rise.T
        changes = np.linalg.solve(slope, scores.T)
        return changes @ changes.T


@pytest.mark.parametrize("level", LEVELS)
@pytest.mark.parametrize(("cap", "case"), [(None, None), (1.7, None), (None, "w")])
def test_three_equations_and_their_sandwich(trial, level, cap, case):
    cap = cap and cap * (3 if level == "clusters" else 1)
    results = fit(trial, level, max_weight=cap, weights=case)
    dense, theta = Dense(trial, level, cap or np.inf, case), results.joint_results.params.to_numpy()
    np.testing.assert_allclose(results.dropout_results.params, dense.logit.params, rtol=1e-8)
    np.testing.assert_allclose(dense.scores(theta, dense.logit.params, theta).sum(0), 0, atol=1e-6)
    expected = dense.covariance(theta, by_regression=not (cap or case))
    np.testing.assert_allclose(results.cov_yf, expected, rtol=1e-5, atol=1e-8)
    weights = (dense.weights(dense.logit.params) / dense.case[:, None]).ravel()
    np.testing.assert_allclose(results.dropout_weights, weights[results.resid.index], rtol=1e-8)
    assert cap is None or results.dropout_weights.max() == cap


class DenseCurve(Dense):
    def mean(self, x, beta):
        growth = np.exp(beta[2] * x[:, 2])
        return beta[0] * growth + beta[1] * x[:, 1], np.c_[
            growth, x[:, 1], beta[0] * x[:, 2] * growth
        ]


@pytest.mark.parametrize("level", LEVELS)
def test_a_nonlinear_mean_with_dropout_weights(trial, level):
    formula, start = "y ~ a * exp(c * visit) + b * x", {"a": 1, "b": 0, "c": 0.1}
    keywords = MODEL | {"start": start, "dropout_formula": "~ previous(y)", "level": level}
    results = gee3.nonlinear_gee(formula, "subject", trial, **keywords).fit(ctol=1e-11, maxiter=200)
    dense, theta = DenseCurve(trial, level), results.joint_results.params.to_numpy()
    np.testing.assert_allclose(dense.scores(theta, dense.logit.params, theta).sum(0), 0, atol=1e-6)
    np.testing.assert_allclose(results.cov_yf, dense.covariance(theta, True), rtol=1e-5, atol=1e-8)
    other = gee3.dropout_gee(formula, "subject", trial, **keywords).fit(ctol=1e-11, maxiter=200)
    for same in (other, pickle.loads(pickle.dumps(results))):
        assert str(same.summary()) == str(results.summary())
        assert same.predict(trial).equals(results.predict(trial))
    assert "is nonlinear" in str(results.summary()) and "Dropout pattern" in str(results.summary())


def test_the_dropout_model_is_an_ordinary_logistic_regression(trial):
    results, expected = fit(trial).dropout_results, Dense(trial, "observations").logit
    assert list(results.params.index) == ["Intercept", "previous(y)"]
    np.testing.assert_allclose(results.bse, expected.bse, rtol=1e-6)


def test_moments_by_observation_take_scale_and_correlation_from_unweighted_residuals(trial):
    results = fit(trial, cov_struct="exchangeable", estimator="moments")
    dense = Dense(trial, "observations")
    e = dense.y - dense.x @ results.params.to_numpy()
    scale, products = np.nansum(e * e) / (dense.seen.sum() - 3), e[:, FIRST] * e[:, SECOND]
    rho = np.nansum(products) / (np.isfinite(products).sum() - 3) / scale
    assert results.scale == pytest.approx(scale)
    np.testing.assert_allclose(results.working_correlation(), np.where(LAG, rho, 1))
    theta = np.r_[results.params, np.log(scale), 0, rho, 0]
    np.testing.assert_allclose(
        dense.scores(theta, dense.logit.params, theta).sum(0)[:3], 0, atol=1e-6
    )


def test_moments_by_cluster_are_a_fit_with_precision_weights(trial):
    keywords = {"cov_struct": "ar1", "estimator": "moments", "time": "visit"}
    dense = Dense(trial, "clusters")
    weights = dense.weights(dense.logit.params).ravel()
    expected = gee3.gee("y ~ x + visit", "subject", trial, var_weights=weights, **keywords).fit()
    results = fit(trial, "clusters", **keywords)
    np.testing.assert_allclose(results.params, expected.params, rtol=1e-6)
    assert results.scale == pytest.approx(expected.scale)


@pytest.mark.parametrize("level", LEVELS)
@pytest.mark.parametrize("estimator", ["equations", "moments"])
def test_a_case_weight_is_a_number_of_copies(trial, level, estimator):
    copies = pd.concat(trial[trial.w > k].assign(subject=trial.subject + 100 * k) for k in range(3))
    keywords = {"cov_struct": "exchangeable", "estimator": estimator}
    weighted, copied = fit(trial, level, weights="w", **keywords), fit(copies, level, **keywords)
    np.testing.assert_allclose(weighted.params, copied.params, rtol=1e-8)
    assert weighted.scale == pytest.approx(copied.scale)


@pytest.mark.filterwarnings("ignore:Some dropout weights are extreme")
@pytest.mark.parametrize("level", LEVELS)
def test_the_jackknife_refits_the_dropout_model(trial, level):
    data = trial[trial.subject < 24]
    keywords = {"cov_struct": "independence", "level": level}
    refits = np.array([fit(data[data.subject != k], **keywords).params for k in range(24)])
    results = fit(data, **keywords).get_robustcov_results("jackknife_full")
    np.testing.assert_allclose(results.cov_params(), np.cov(refits.T) * 23 * 23 / 24, rtol=1e-5)


def test_a_visit_that_nobody_missed_takes_nothing_from_the_sandwich(trial):
    """Its probability of 1 is not an estimate, so it must not count as one."""
    data = trial[trial.groupby("subject").y.transform("count") > 1]
    with pytest.warns(PerfectSeparationWarning, match=r"In the dropout model.*C\(visit\)"):
        results = fit(data, dropout="~ C(visit) + previous(y)")
    data = data.assign(first=1.0 * (data.visit == 1), third=1.0 * (data.visit == 3))
    known = fit(data, dropout="~ 0 + I(1 - first) / (third + previous(y)) + offset(30 * first)")
    np.testing.assert_allclose(results.params, known.params, rtol=1e-6)
    np.testing.assert_allclose(results.cov_yf, known.cov_yf, rtol=1e-5)
    assert np.isfinite(results.get_robustcov_results("bootstrap", n_boot=5).bse).all()


def test_weights_remove_the_bias_of_all_three_equations():
    table = fit_all(simulate(60_000, np.random.default_rng(0)))
    z = (table.error / table.se).abs().unstack("method").loc[TRUTH.index]
    assert (z[list(LEVELS)] < 3.3).all(axis=None)
    assert (z.unweighted.groupby(lambda name: name.split(".")[0]).max() > 4).all()


@pytest.mark.parametrize("model", [{"cov_struct": "exchangeable"}, {"corr_formula": "~ arm"}])
@pytest.mark.parametrize("cov_type", ["robust", "small_sample"])
def test_exchangeable_pairs_need_no_list(model, cov_type):
    data = simulate(300, np.random.default_rng(2))
    data = data.assign(w=1 + data.subject % 3)

    def joint(**keywords):
        built = gee3.dropout_gee(
            "y ~ arm + visit",
            "subject",
            data,
            "~ previous(y)",
            time="visit",
            weights="w",
            **model | keywords,
        )
        return built.fit(cov_type=cov_type, ctol=1e-11).joint_results

    summed, listed = joint(max_pairs=10), joint()
    np.testing.assert_allclose(summed.cov_params(), listed.cov_params(), rtol=1e-7)
    np.testing.assert_allclose(summed.conf_int(), listed.conf_int(), rtol=1e-7)
