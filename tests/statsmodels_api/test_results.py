import html

import numpy as np
import pandas as pd
import patsy
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from scipy import stats
from scipy.linalg import toeplitz
from statsmodels.genmod.generalized_estimating_equations import GEE, GEEResults
from statsmodels.tools.sm_exceptions import ValueWarning

import gee3


@pytest.fixture(scope="module")
def data(simulate_visits):
    return simulate_visits(8, keep=0.85, shuffle=True)


@pytest.fixture(scope="module")
def fit(data):
    return gee3.gee(
        "count ~ x + f",
        "id",
        data,
        time="t",
        family=sm.families.Poisson(),
        scale_formula="~ z",
        corr_formula="~ lag(t)",
        corr_link="fisherz",
    ).fit()


def test_they_are_subclasses_of_statsmodels(fit):
    assert isinstance(fit.model, GEE)
    assert isinstance(fit, GEEResults)


def test_every_public_member_works_or_says_why_not(fit):
    refused = []
    for owner in (fit, fit.model):
        for name in dir(owner):
            try:
                getattr(owner, name) if not name.startswith("_") else None
            except NotImplementedError as error:
                assert name in str(error)
                refused.append(name)
    assert {"llf", "aic", "bic", "null_deviance"} <= set(refused)
    assert not hasattr(fit, "llf")


@pytest.mark.parametrize(
    "name",
    ["loglike", "hessian", "score", "fit_constrained", "get_distribution"],
)
def test_likelihood_methods_refuse(fit, name):
    with pytest.raises(NotImplementedError, match=name):
        getattr(fit.model, name)(fit.params)


def test_the_parts_agree_with_the_joint_results(fit):
    joint = fit.joint_results
    for prefix, part in (("mean", fit), ("scale", fit.scale_results), ("corr", fit.corr_results)):
        names = [f"{prefix}.{name}" for name in part.params.index]
        assert_allclose(part.params, joint.params[names])
        assert_allclose(part.cov_params(), fit.cov_yf.loc[names, names])
        assert_allclose(part.conf_int(0.1), joint.conf_int(0.1).loc[names])


def test_a_test_across_equations(fit):
    names = ["mean.x", "scale.z", "corr.lag(t)"]
    values = fit.joint_results.params[names] - [0.4, 0, 0]
    expected = values @ np.linalg.solve(fit.cov_yf.loc[names, names], values)
    test = fit.joint_results.wald_test("mean.x = 0.4, scale.z = 0, corr.lag(t) = 0")
    assert test.statistic == pytest.approx(expected)
    assert test.pvalue == pytest.approx(stats.chi2.sf(expected, 3))


def test_a_labelled_hypothesis_is_read_by_its_labels(fit):
    contrast = pd.DataFrame([{"x": 1.0, "Intercept": 0.0}])
    assert fit.t_test((contrast, [0.1])).pvalue == fit.t_test("x = 0.1").pvalue


def test_redundant_hypotheses_are_counted_once(fit):
    with pytest.warns(ValueWarning, match="rank 1"):
        assert fit.wald_test("x = 0, 2 * x = 0").statistic == pytest.approx(fit.tvalues["x"] ** 2)


def test_a_wald_test_is_the_same_for_calendar_years(data):
    data = data.assign(year=data["t"] + 2020.0, huge=data["x"] * 1e9)
    raw, centred = (
        gee3.gee(formula, "id", data).fit().wald_test(np.eye(4)[1:]).statistic
        for formula in ("y ~ huge + year + I(year ** 2)", "y ~ x + t + I(t ** 2)")
    )
    assert raw == pytest.approx(centred, rel=1e-6)


def test_use_t_reaches_every_table_and_interval(fit, data):
    small = fit.get_robustcov_results("kauermann_carroll", use_t=True)
    df = data["id"].nunique() - 4
    quantile = stats.t.ppf(0.975, df)
    assert (fit.cov_type, fit.use_t) == ("robust", False)
    for part in (small, small.scale_results, small.corr_results, small.joint_results):
        assert_allclose(part.pvalues, 2 * stats.t.sf(np.abs(part.tvalues), df))
        assert_allclose(part.conf_int()[1] - part.params, quantile * part.bse)
        assert "P>|t|" in part.summary().as_text()
    assert small.t_test("x").pvalue == pytest.approx(small.pvalues["x"])
    assert small.wald_test_terms().table["pvalue"]["x"] == pytest.approx(small.pvalues["x"])
    margins, linear = small.get_margeff(), small.get_prediction(which="linear")
    assert_allclose(margins.conf_int()[:, 1] - margins.margeff, quantile * margins.margeff_se)
    assert_allclose(linear.conf_int()[:, 1] - linear.predicted, quantile * linear.se)
    assert_allclose(small.get_prediction().conf_int(), np.exp(linear.conf_int()))


def test_cov_params_picks_columns_and_contrasts(fit):
    cov = fit.cov_params()
    assert fit.cov_params(column="x") == cov.loc["x", "x"]
    assert_allclose(fit.cov_params(column=[0, 3]), cov.iloc[[0, 3], [0, 3]])
    assert_allclose(fit.cov_params(r_matrix=np.ones((1, 4))), cov.to_numpy().sum())


def test_results_per_row_follow_the_input(fit, data):
    expected = np.exp(
        fit.scale_results.params["Intercept"] + fit.scale_results.params["z"] * data["z"]
    )
    pd.testing.assert_series_equal(fit.scale_results.fittedvalues, expected, check_names=False)
    pd.testing.assert_series_equal(fit.scale_results.predict(data), expected, check_names=False)
    pd.testing.assert_series_equal(fit.fittedvalues, fit.predict(data))
    assert fit.scale == pytest.approx(expected.mean())


def test_correlations_of_fitted_and_new_pairs(fit, data):
    intercept, slope = fit.corr_results.params

    def expected(lags):
        return np.tanh((intercept + slope * np.asarray(lags)) / 2)

    pairs = gee3.pairs(data["id"], data["t"])
    lags = data["t"][pairs["second"]].to_numpy() - data["t"][pairs["first"]].to_numpy()
    assert_allclose(fit.corr_results.fittedvalues, expected(lags))
    pd.testing.assert_series_equal(fit.corr_results.predict(data), fit.corr_results.fittedvalues)
    assert_allclose(fit.corr_results.predict({"t": [0, 0.5, 7]}), expected([0.5, 7, 6.5]))
    assert_allclose(fit.corr_results.predict({"lag(t)": [1, 9]}), expected([1, 9]))
    whole = fit.working_correlation()
    assert_allclose(whole, toeplitz([1, *expected([1, 2, 3, 4])]))
    for group in (0, 1, 2):
        times = sorted(data["t"][data["id"] == group])
        pd.testing.assert_frame_equal(fit.working_correlation(group), whole.loc[times, times])


def test_a_matrix_over_times_needs_time_alone_to_decide(data):
    fit = gee3.gee("y ~ x", "id", data, time="t", cov_struct="ar1", corr_formula="~ arm").fit()
    with pytest.raises(gee3.DataError, match="Name a cluster"):
        fit.working_correlation()
    assert_allclose(fit.corr_results.predict({"arm": [0, 1]}), fit.corr_results.params.cumsum())


def test_absent_equations_are_none(data):
    fixed = gee3.gee("y ~ x", "id", data).fit(scale=2)
    assert (fixed.scale_results, fixed.corr_results, fixed.scale) == (None, None, 2)
    assert_allclose(fixed.cov_naive, 2 * np.linalg.inv(fixed.model.exog.T @ fixed.model.exog))
    moments = gee3.gee("y ~ x", "id", data, cov_struct="exchangeable", estimator="moments").fit()
    assert (moments.scale_results, moments.corr_results) == (None, None)
    assert moments.cov_struct.dep_params == moments.working_correlation().iloc[0, 1]


def test_arrays_give_the_numbers_of_formulas(fit, data):
    pairs = gee3.pairs(data["id"].to_numpy(), data["t"].to_numpy())
    lags = data["t"].to_numpy()[pairs["second"]] - data["t"].to_numpy()[pairs["first"]]
    arrays = gee3.GEE3(
        data["count"].to_numpy(),
        fit.model.exog,
        data["id"].to_numpy(),
        data["t"].to_numpy(),
        sm.families.Poisson(),
        exog_scale=sm.add_constant(data["z"].to_numpy()),
        exog_corr=sm.add_constant(lags),
        corr_link=gee3.links.FisherZ(),
    ).fit()
    assert_allclose(arrays.joint_results.params, fit.joint_results.params)
    assert_allclose(arrays.cov_yf, fit.cov_yf)
    assert_allclose(
        arrays.corr_results.predict(sm.add_constant(lags)), fit.corr_results.fittedvalues
    )


def test_patsy_can_rebuild_the_design(data):
    model = gee3.gee("y ~ f * x + bs(z, df=4)", "id", data)
    spec = getattr(model.data, "model_spec", None) or model.data.design_info
    assert_allclose(patsy.build_design_matrices([spec], data.head(9))[0], model.exog[:9])


def test_update_leaves_the_model_alone(fit, data):
    changed = fit.model.update(
        corr_formula=None, corr_link="identity", cov_struct="ar1", formula="count ~ x"
    )
    direct = gee3.gee(
        "count ~ x",
        "id",
        data,
        time="t",
        family=sm.families.Poisson(),
        scale_formula="~ z",
        cov_struct="ar1",
    )
    assert_allclose(changed.fit().joint_results.params, direct.fit().joint_results.params)
    assert_allclose(fit.model.fit().joint_results.params, fit.joint_results.params)
    with pytest.raises(TypeError, match="Did you mean 'cov_struct'"):
        fit.model.update(cov_strct="ar1")


def test_the_summary_shows_the_fit(data):
    data = data[data["id"] < 30].assign(x=lambda d: d["x"].mask(d["t"] == 4))
    fit = gee3.gee("y ~ x", "id", data, scale_formula="~ z", cov_struct="exchangeable").fit()
    summary = fit.summary()
    lines = [" ".join(line.split()) for line in summary.as_text().splitlines()]
    for part, name in ((fit, "x"), (fit.scale_results, "z"), (fit.corr_results, "rho")):
        assert any(
            line.startswith(f"{name} {part.params[name]:.4f} {part.bse[name]:.4f}")
            for line in lines
        )
    for text in (" ".join(lines), summary.as_html(), summary.as_latex(), summary.as_csv()):
        assert f"{fit.qic().qic:.3f}" in text
        assert "fewer than 100 clusters" in text
    assert f"Rows dropped: {(data['t'] == 4).sum()}" in " ".join(lines)
    assert "fewer than 100" not in str(fit.get_robustcov_results("bias_reduced").summary())


def test_names_stay_text(data):
    level = r"<b>&_$1$%{\x}"
    fit = gee3.gee("y ~ f", "id", data.assign(f=data["f"].replace({"a": "0", "b": level}))).fit()
    margins = fit.get_margeff().summary()
    for summary in (
        fit.summary(),
        fit.summary2(),
        fit.joint_results.summary(),
        margins,
        fit.summary().tables[1],
    ):
        markup = summary._repr_html_()
        assert "<b>" not in markup
        assert level in html.unescape(markup.replace("<span>$</span>", "$"))
        assert r"$<$b$>$\&\_\$1\$\%\{\textbackslash{}x\}" in summary._repr_latex_()
