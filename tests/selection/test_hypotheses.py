"""Wald and score tests, against statsmodels and against their definitions."""

import numpy as np
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf

import gee3


@pytest.mark.parametrize("structure", [sm.cov_struct.Independence, sm.cov_struct.Exchangeable])
def test_score_test_agrees_with_statsmodels(fit, visits, structure):
    formulas, family = ("count ~ x", "count ~ x + noise + w"), sm.families.Poisson()
    small, large = (
        smf.gee(f, "id", visits, family=family, cov_struct=structure()) for f in formulas
    )
    expected = large.compare_score_test(small.fit(ctol=1e-11))
    small, large = (fit(formula, family=family, cov_struct=structure()) for formula in formulas)
    assert large.model.compare_score_test(small) == pytest.approx(expected)


def test_score_test_of_the_scale_against_numerical_derivatives(fit, visits):
    small, large = fit("y ~ x"), fit("y ~ x", scale_formula="~ x")
    exog, y = small.model.exog, visits["y"].to_numpy()
    at = np.r_[small.params, small.scale_results.params, 0.0]

    def scores(theta):
        # The working variances are constant at the smaller fit, and stay so.
        resid, phi = y - exog @ theta[:2], np.exp(exog @ theta[2:])
        rows = np.hstack([exog * resid[:, None], exog * (resid**2 - phi)[:, None]])
        return rows.reshape(80, 4, 4).sum(axis=1)

    slope = np.column_stack(
        [(scores(at - h) - scores(at + h)).sum(axis=0) for h in 1e-5 * np.eye(4)]
    )
    changes = np.linalg.solve(slope, scores(at).T)[-1]
    expected = changes.sum() ** 2 / (changes @ changes)
    assert gee3.anova(small, large, "score")["statistic"] == pytest.approx(expected)
    assert large.anova("score", equation="scale")["statistic"].item() == pytest.approx(expected)


def test_wald_test_across_all_three_equations(fit, full):
    small = fit("y ~ x", scale_formula="~ x", corr_formula="~ lag(t)")
    tested = full.joint_results.params.filter(regex="noise|site")
    cov = full.cov_yf.loc[tested.index, tested.index]
    test = gee3.anova(small, full)
    assert (test["statistic"], test["df"]) == pytest.approx(
        (tested @ np.linalg.solve(cov, tested), 3)
    )


@pytest.mark.parametrize("use_t", [False, True])
def test_marginal_tests_are_those_of_the_terms_columns(fit, use_t):
    results = fit(
        "y ~ x + arm", cov_struct="ar1", options={"cov_type": "jackknife", "use_t": use_t}
    )
    expected = results.wald_test(np.eye(4)[1:3], scalar=True)
    row = results.anova(kind="marginal").loc["arm"]
    assert (row["statistic"], row["pvalue"]) == pytest.approx((expected.statistic, expected.pvalue))


@pytest.mark.parametrize(
    ("test", "options"),
    [
        ("score", {}),
        ("wald", {}),
        ("wald", {"cov_type": "fay_graubard", "use_t": True}),
        ("wald", {"cov_type": "bootstrap", "cov_kwds": {"n_boot": 8, "rng": 3}}),
    ],
)
def test_sequential_tests_follow_the_formula_and_refit(fit, test, options):
    keywords = {"scale_formula": "~ x", "cov_struct": "exchangeable", "options": options}
    fits = [fit(f"y ~ {right}", **keywords) for right in ("1", "x", "x + arm", "x:arm + x + arm")]
    table = fits[-1].anova(test)
    assert table.index.tolist() == ["x", "arm", "x:arm"]
    for k, (_, row) in enumerate(table.iterrows()):
        assert row.to_dict() == pytest.approx(
            gee3.anova(*fits[k : k + 2], test).to_dict(), rel=1e-6
        )


@pytest.mark.parametrize("test", ["wald", "score"])
def test_a_correlation_without_intercept_is_tested_against_independence(fit, test):
    large = fit("y ~ x", corr_formula="~ 0 + C(lag(t))")
    expected = gee3.anova(fit("y ~ x"), large, test)
    assert large.anova(test, equation="corr").iloc[0].tolist() == pytest.approx(expected.tolist())


def test_score_test_of_a_zero_mean(fit, visits):
    sums = (visits["x"] * visits["y"]).groupby(visits["id"]).sum()
    statistic = fit("y ~ 0 + x").anova("score")["statistic"].item()
    assert statistic == pytest.approx(sums.sum() ** 2 / (sums @ sums))


def test_what_cannot_be_tested(fit, full, visits):
    with pytest.raises(gee3.DataError, match="nothing to test"):
        gee3.anova(full, full)
    moments = fit("y ~ x", cov_struct="exchangeable", estimator="moments")
    with pytest.raises(gee3.DataError, match="estimates by moments have no covariance"):
        gee3.anova(fit("y ~ x", estimator="moments"), moments)
    with pytest.raises(NotImplementedError, match="no correlation equation"):
        moments.anova(equation="corr")
    with pytest.raises(NotImplementedError, match="constrained mean"):
        fit("y ~ x + noise", constraint=(np.array([[0.0, 1, 1]]), np.ones(1))).anova()


def test_nested_nonlinear_means(visits):
    frame = visits.assign(y=visits["y"] + 3 * np.exp(0.7 * visits["x"]))
    small, large = (
        gee3.nonlinear_gee(formula, "id", frame, start=start, cov_struct="ar1").fit(ctol=1e-10)
        for formula, start in (
            ("y ~ c * exp(k * x)", {"c": 4, "k": 0.7}),
            ("y ~ a + exp(log_c + k * x)", {"a": 0, "log_c": 1.4, "k": 0.7}),
        )
    )
    assert gee3.anova(small, large)["statistic"] == pytest.approx(large.tvalues["a"] ** 2)
    with pytest.raises(NotImplementedError, match="nonlinear mean"):
        gee3.select(large)
