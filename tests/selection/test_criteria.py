"""Criteria against sums over clusters, written out one cluster at a time."""

import numpy as np
import pytest
import statsmodels.api as sm
from scipy.stats import multivariate_normal

import gee3


@pytest.mark.parametrize("attended", [0.85, 1.0])
def test_criteria_of_a_scale_regression(fit, visits, attended):
    frame = visits.sample(frac=attended, random_state=1)
    results = fit("y ~ x", frame=frame, scale_formula="~ x", cov_struct="ar1", var_weights="w")
    sd = np.sqrt(results.scale_results.fittedvalues / frame["w"])
    frame = frame.assign(e=frame["y"] - results.fittedvalues, sd=sd)
    observed, working, counts = np.zeros((3, 4, 4))
    log_likelihood, slope = 0.0, np.zeros((2, 2))
    for _, rows in frame.groupby("id"):
        t, exog = rows["t"].to_numpy(), np.column_stack([np.ones(len(rows)), rows["x"]])
        cov = np.outer(rows["sd"], rows["sd"])
        cov = cov * results.corr_results.params.iloc[0] ** np.abs(t[:, None] - t)
        observed[np.ix_(t, t)] += np.outer(rows["e"], rows["e"])
        working[np.ix_(t, t)] += cov
        counts[np.ix_(t, t)] += 1
        log_likelihood += multivariate_normal(cov=cov).logpdf(rows["e"])
        slope += exog.T @ np.linalg.solve(cov, exog)
    ratio = observed / counts @ np.linalg.inv(working / counts)
    robust = results.cov_params().to_numpy() @ slope
    expected = {
        "GHYC": np.trace((ratio - np.eye(4)) @ (ratio - np.eye(4))),
        "PAC": abs(np.linalg.det(ratio) - 1),
        "RJC": np.hypot(1 - np.trace(robust) / 2, 1 - np.trace(robust @ robust) / 2),
        "AGPC": -2 * log_likelihood + 2 * 4,
        "SGPC": -2 * log_likelihood + np.log(frame["id"].nunique()) * 4,
        "QICm2": results.qicu() - 4 + 2 * (4 + 1 / 12) * results.cic(),
    }
    assert results.criteria(list(expected)).to_dict() == pytest.approx(expected)


@pytest.mark.parametrize(
    ("theirs", "ours"),
    [
        (sm.cov_struct.Independence(), "independence"),
        (sm.cov_struct.Exchangeable(), "exchangeable"),
    ],
)
def test_statsmodels_structures_agree_with_moments(fit, theirs, ours):
    names = ["QIC", "QICm2", "GHYC", "PAC", "RJC", "AGPC", "EAIC"]
    expected = fit("y ~ x", cov_struct=ours, estimator="moments").criteria(names)
    assert fit("y ~ x", cov_struct=theirs).criteria(names).tolist() == pytest.approx(
        expected.tolist()
    )


@pytest.mark.parametrize(
    ("keywords", "name", "reason"),
    [
        ({"weights": "w"}, "AGPC", "case weights"),
        ({"time": "x"}, "GHYC", "320 distinct times"),
        ({"time": "count"}, "PAC", "a time twice"),
    ],
)
def test_a_criterion_that_does_not_apply_says_why(visits, keywords, name, reason):
    results = gee3.gee("y ~ x", "id", visits, **keywords).fit()
    usual = results.criteria()
    assert name not in usual and "QIC" in usual
    assert reason in usual.attrs["not_applicable"][name]
    with pytest.raises(NotImplementedError, match=reason):
        results.criteria(name.lower())


def test_the_usual_names(full):
    usual = ["QIC", "QICu", "CIC", "LIC", "QICm2", "GHYC", "PAC", "RJC", "AGPC", "SGPC"]
    assert full.criteria().index.tolist() == usual
    with pytest.raises(ValueError, match="Did you mean 'agpc'"):
        full.criteria("AGCP")
