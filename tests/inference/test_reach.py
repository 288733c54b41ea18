"""Small-sample inference and fixed degrees of freedom, in all that gives an interval or a test."""

import copy
import io
import warnings

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from statsmodels.tools.sm_exceptions import ValueWarning

import gee3
from tests.inference.test_small_sample import HOW, fitted, model_of, simulate


@pytest.fixture(scope="module")
def counts():
    """Three mean, two scale and one correlation coefficient, and their dense recipe."""
    return fitted("weighted counts")


def test_each_equation_and_table_has_the_joint_numbers(counts):
    results, joint = counts[0], counts[0].joint_results
    parts = results, results.scale_results, results.corr_results
    for name in ("df", "tvalues", "pvalues"):
        np.testing.assert_allclose(pd.concat(getattr(p, name) for p in parts), getattr(joint, name))
    np.testing.assert_allclose(pd.concat(part.conf_int() for part in parts), joint.conf_int())
    expected = np.c_[joint.df, joint.pvalues, joint.conf_int()]
    np.testing.assert_allclose(results.tidy()[["df", "pvalue", "conf_low", "conf_high"]], expected)
    text = str(results.summary())
    lines = [line.split()[1:] for line in text.splitlines()]
    for df, t, (_, high) in zip(joint.df, joint.tvalues, joint.conf_int().to_numpy(), strict=True):
        assert [f"{df:.1f}", f"{t:.3f}", f"{high:.4f}"] in [[*w[2:4], *w[6:]] for w in lines]
    assert text.count("asymmetric") == 1
    assert "asymmetric" in str(results.corr_results.summary())
    assert "fewer than 100" not in text


@pytest.mark.parametrize("alpha", [0.001, 0.05, 0.6])
def test_a_test_rejects_just_outside_the_interval(counts, alpha):
    joint = counts[0].joint_results
    rows = np.vstack([np.eye(6), np.random.default_rng(0).normal(size=(60, 6))])
    for limit in joint.t_test(rows).conf_int(alpha).T:
        np.testing.assert_allclose(joint.t_test((rows, limit)).pvalue, alpha, rtol=1e-6)
        assert joint.wald_test((rows[5:6], limit[5:6])).pvalue == pytest.approx(alpha)


def test_predictions_and_marginal_means(counts):
    results, recipe = counts
    new = pd.DataFrame({"x": np.linspace(-1, 3, 30), "arm": np.arange(30) % 2})
    rows = np.c_[np.ones(30), new, np.zeros((30, 3))]
    expected = np.exp([recipe.limits(row) for row in rows])
    frame = results.get_prediction(new).summary_frame()
    np.testing.assert_allclose(frame[["mean_ci_lower", "mean_ci_upper"]], expected, rtol=1e-6)
    means = results.marginal_means("arm", at={"x": -1})
    np.testing.assert_allclose(means[["conf_low", "conf_high"]].iloc[0], expected[0], rtol=1e-6)
    difference = means.contrasts().iloc[0]
    assert difference["df"] == pytest.approx(recipe.df(np.eye(6)[2]))
    assert difference["pvalue"] == pytest.approx(recipe.pvalue(np.eye(6)[2]), rel=1e-5)


def test_tests_of_terms_and_of_nested_fits(counts):
    results, recipe = counts
    pvalues = [recipe.pvalue(row) for row in np.eye(6)]
    np.testing.assert_allclose(results.wald_test_terms().table["pvalue"], pvalues[:3], rtol=1e-4)
    np.testing.assert_allclose(results.anova(kind="marginal")["pvalue"], pvalues[1:3], rtol=1e-4)
    assert results.anova(equation="scale")["pvalue"]["x"] == pytest.approx(pvalues[4], rel=1e-4)
    smaller = results.model.update(formula="count ~ x", scale_formula="~ 1").fit()
    test = gee3.anova(smaller, results)[["statistic", "df_denom", "pvalue"]]
    np.testing.assert_allclose(test, recipe.joint(np.eye(6)[[2, 4]], np.zeros(2)), rtol=1e-5)


def test_a_score_test_says_that_it_is_plain(counts):
    with pytest.warns(gee3.DataWarning, match="does not follow cov_type='small_sample'"):
        counts[0].anova("score")


def test_stepwise_drops_the_largest_pvalue_and_not_the_least_statistic():
    data = simulate(20, 1.0).assign(few=lambda d: 1.0 * (d["id"] < 2))
    data["y"] -= 0.4 * data["x"] + 1.5 * data["few"]
    results = gee3.gee("y ~ x + few", "id", data).fit(**HOW)
    data["y"] += (2.5 * results.bse - results.params)[["x", "few"]] @ data[["x", "few"]].T
    data["y"] += 0.5 * results.bse["few"] * data["few"]
    results = gee3.gee("y ~ x + few", "id", data).fit(**HOW)
    np.testing.assert_allclose(results.tvalues[1:], [2.5, 3], rtol=1e-6)
    assert results.pvalues["x"] < 0.1 < results.pvalues["few"]
    table = gee3.stepwise(results, "backward", "pvalue").table
    assert table["value"].dropna().iloc[0] == pytest.approx(results.pvalues["few"])


def test_no_result_depends_on_units_or_coding():
    results = fitted("ar1")[0].joint_results
    data = simulate().assign(x=lambda d: 1e5 * (d["x"] + 50), y=lambda d: 1e-6 * d["y"])
    other = model_of("ar1", data).fit(**HOW).joint_results
    np.testing.assert_allclose(other.df[1:], results.df[1:], rtol=1e-6)
    np.testing.assert_allclose(other.pvalues[1:], results.pvalues[1:], rtol=1e-5)
    rows, mixed = np.eye(5)[[2, 4]], np.array([[1, 1e-6], [3, -2e-6], [4, -1e-6]])
    with pytest.warns(ValueWarning, match="rank 2"):
        test = other.wald_test(mixed @ rows)
    assert test.pvalue == pytest.approx(results.wald_test(rows).pvalue, rel=1e-5)


@pytest.mark.parametrize(
    ("n", "reason"), [(6, "has rank 6, for want of clusters"), (8, "degrees of freedom")]
)
def test_a_joint_test_that_does_not_exist_says_why(n, reason):
    data = simulate(n, 1.0).assign(z=lambda d: d["x"] ** 2)
    model = gee3.gee("y ~ C(t) + x + z + arm", "id", data)
    with warnings.catch_warnings(action="ignore", category=gee3.DataWarning):
        results = model.fit(scale=1.0, cov_type="small_sample")
    with pytest.warns(ValueWarning, match=reason) as caught:
        test = results.wald_test(np.eye(7))
    assert len(caught) == 1
    assert np.isnan([test.statistic, test.pvalue]).all()


def test_only_full_leverage_in_the_mean_is_refused():
    data = simulate().assign(alone=lambda frame: 1.0 * (frame["id"] == 7))
    with pytest.warns(gee3.DataWarning, match="rests on one cluster"):
        results = gee3.gee("y ~ alone", "id", data).fit()
    with pytest.raises(gee3.FitError, match="Cluster 7 has full leverage"):
        results.get_robustcov_results("small_sample")
    with pytest.warns(gee3.DataWarning, match="rests on one cluster"):
        results = gee3.gee("y ~ x", "id", data, scale_formula="~ alone").fit(**HOW)
    assert np.isfinite(results.joint_results.conf_int()).all(axis=None)
    assert results.df.between(2, 14).all()
    assert results.scale_results.df["alone"] < 2


@pytest.mark.parametrize("remove_data", [False, True])
@pytest.mark.parametrize("df", [None, 6])
def test_contrasts_survive_saving(counts, remove_data, df):
    results, file = counts[0].get_robustcov_results("small_sample", df=df), io.BytesIO()
    results.save(file, remove_data)
    loaded, bare = gee3.GEE3Results.load(io.BytesIO(file.getvalue())), copy.copy(results)
    bare.remove_data()
    rows, joint = np.random.default_rng(0).normal(size=(2, 6)), results.joint_results
    for other in (loaded.joint_results, bare.joint_results):
        np.testing.assert_allclose(other.t_test(rows).conf_int(), joint.t_test(rows).conf_int())
        assert other.wald_test(rows).pvalue == pytest.approx(joint.wald_test(rows).pvalue)


def test_use_t_changes_nothing_and_a_scaling_factor_only_the_errors(counts):
    results = counts[0]
    assert results.use_t
    for use_t in (False, True):
        assert results.get_robustcov_results("small_sample", use_t).df.equals(results.df)
    wider = results.model.fit(scaling_factor=4, **HOW).joint_results
    np.testing.assert_allclose(wider.bse, 2 * results.joint_results.bse)
    np.testing.assert_allclose(wider.df, results.joint_results.df)


def test_degrees_of_freedom_of_the_other_types():
    results = model_of("ar1").fit()
    assert np.isinf(results.joint_results.df).all()
    assert "cov_type='small_sample'" in str(results.summary())
    assert (results.get_robustcov_results(use_t=True).corr_results.df == 14 - 3).all()


def test_a_protocol_fixes_the_degrees_of_freedom(counts):
    results = model_of("ar1").fit(df=6.5)
    joint = results.joint_results
    assert (joint.df == 6.5).all()
    np.testing.assert_allclose(joint.pvalues, 2 * stats.t.sf(abs(joint.params / joint.bse), 6.5))
    chi2 = results.wald_test("x = 0, arm = 0", use_f=False).statistic
    assert results.wald_test("x = 0, arm = 0").pvalue == pytest.approx(stats.f.sf(chi2 / 2, 2, 6.5))
    assert (results.anova()["df_denom"] == 6.5).all()
    assert "Df of t tests: 6.5" in " ".join(str(results.summary()).split())
    assert (results.get_robustcov_results("bias_reduced").df == 6.5).all()
    assert np.isinf(results.get_robustcov_results(use_t=False).df).all()
    # The corrections for bias and skewness stay.
    limits = counts[0].get_robustcov_results("small_sample", df=6).joint_results.conf_int()
    np.testing.assert_allclose(limits, [counts[1].limits(row, df=6) for row in np.eye(6)], 1e-5)


@pytest.mark.parametrize("df", [0, -1, np.nan, "6", True, [6]])
def test_bad_degrees_of_freedom(df):
    with pytest.raises(ValueError, match="df must be a positive number"):
        model_of("ar1").fit(df=df)


def test_bands_of_a_correlation_stay_in_range():
    pytest.importorskip("matplotlib")
    results = model_of("binary", simulate(7, 1.0)).fit(**HOW)
    assert results.corr_results.conf_int(0.001).to_numpy().max() > 1
    axes = results.plot_regressogram(alpha=0.001).axes[-1]
    assert -1 <= axes.dataLim.y0 < axes.dataLim.y1 <= 1
