"""Criteria against sums over clusters, written out one cluster at a time."""

import numpy as np
import pytest
import statsmodels.api as sm
from scipy.stats import multivariate_normal
from statsmodels.emplike.descriptive import DescStatMV

import gee3
from gee3._selection.covariance_fit import likelihood_ratio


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


def test_compare_takes_the_largest_fits_scale(fit, visits):
    fits = {"small": fit("y ~ x"), "large": fit("y ~ x + arm"), "other": fit("y ~ noise")}
    table = gee3.compare(fits)
    for name, results in fits.items():
        squares = ((visits["y"] - results.fittedvalues) ** 2).sum()
        expected = squares / fits["large"].scale + 2 * len(results.params)
        assert table.loc[name, "QICu"] == pytest.approx(expected)
    assert "LIC" not in table and "not nested" in table.attrs["not_applicable"]["LIC"]
    nested = gee3.compare([fits["small"], fits["large"]], "lic")
    assert nested.loc[0, "LIC"] == fits["small"].lic(fits["large"])


def test_compare_leaves_out_qic_across_variance_functions(fit):
    table = gee3.compare([fit("count ~ x"), fit("count ~ x", family=sm.families.Poisson())])
    assert "AGPC" in table and "another variance function" in table.attrs["not_applicable"]["QIC"]


@pytest.mark.parametrize("criterion", ["CIC", "SGPC"])
def test_select_structure_refits_each(fit, criterion):
    keywords = {"scale_formula": "~ x"}
    selection = gee3.select_structure(
        fit("y ~ x + arm", corr_formula="~ site", **keywords), None, criterion
    )
    assert len(selection.table) == 5
    for structure, value in selection.table[["structure", "value"]].to_numpy():
        expected = fit("y ~ x + arm", cov_struct=structure, **keywords).criteria(criterion)
        assert value == pytest.approx(expected.item())
    assert selection.best.criteria(criterion).item() == selection.table["value"].min()


def test_select_structure_finds_the_truth_and_records_what_does_not_apply(visits):
    model = gee3.gee("y ~ x + arm", "id", visits, time="t", estimator="moments")
    table = gee3.select_structure(model, criterion="ebic").table
    assert table["structure"].iloc[[0, -1]].tolist() == ["ar1", "unstructured"]
    assert "more than the lag" in table["note"].iloc[-1]


def test_candidates_of_every_kind(fit):
    candidates = ["~ lag(t)", gee3.cov_struct.Exchangeable(rho=0.2), sm.cov_struct.Exchangeable()]
    table = gee3.select_structure(fit("y ~ x").model, candidates, "agpc").table
    assert table["n_params"].tolist() == [2, 1, 0]


def test_bad_arguments(full):
    with pytest.raises(ValueError, match="criterion must be one of"):
        gee3.select_structure(full, criterion="qicu")
    with pytest.raises(ValueError, match="exchangeable"):
        gee3.select_structure(full, ["exchangable", "ar1"])
    with pytest.raises(TypeError, match="dict or a list"):
        gee3.compare(full)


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
