"""Wald and score tests, against statsmodels and against their definitions."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose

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


def test_type3_tests_match_car():
    """See tests/reporting/pooled.R."""
    reference = Path(__file__).parents[1] / "reporting" / "pooled.json"
    expected = json.loads(reference.read_text("utf-8"))["type3"]
    pigs = gee3.datasets.load_pigs().query("pig % 5 != 0 and not (copper == 35 and pig % 3 == 0)")
    formula = "weight ~ C(copper) * C(vitamin_e) + C(copper) * week"
    found = gee3.gee(formula, "pig", pigs, cov_struct="exchangeable").fit(ctol=1e-11)
    tests = found.anova(kind="type3")
    assert_allclose(tests.statistic, expected["statistic"], rtol=1e-7)
    assert tests.df.tolist() == expected["df"]


def unbalanced():
    rng = np.random.default_rng(0)
    frame = pd.DataFrame({"id": np.arange(150).repeat(4), "x": rng.normal(1, size=600)})
    frame["a"] = rng.choice(list("pqr"), 150, p=[0.5, 0.3, 0.2])[frame.id]
    frame["b"], frame["c"] = rng.choice(list("uv"), 600, p=[0.6, 0.4]), frame.id % 2
    frame["y"] = rng.normal(size=150)[frame.id] + rng.normal(size=600)
    return frame.assign(grade=np.digitize(frame.y, [-0.5, 0.5]))


@pytest.mark.parametrize("test", ["wald", "score"])
@pytest.mark.parametrize(
    ("build", "equation", "formula"),
    [
        (gee3.gee, "mean", "y ~ {a} * {b} * ns(x, 2)"),
        (gee3.gee, "mean", "y ~ 0 + {a} + {a}:{b} + {b}:x"),
        (gee3.ordinal_gee, "mean", "grade ~ {a} * {b}"),
        (gee3.nominal_gee, "mean", "grade ~ {a} * {b}"),
        (gee3.gee, "scale", "~ {a} * {b}"),
        (gee3.gee, "corr", "~ {a} * {c}"),
    ],
)
def test_type3_tests_are_marginal_tests_under_sum_coding(build, equation, formula, test):
    def tests(kind, **codings):
        text = formula.format(**{name: f"C({name}, {code})" for name, code in codings.items()})
        arguments = {"formula": "y ~ x", f"{equation}_formula".removeprefix("mean_"): text}
        fit = build(groups="id", data=unbalanced(), **arguments).fit(ctol=1e-10)
        return fit.anova(test, kind, equation)

    found = tests("type3", a="Treatment('q')", b="Helmert", c="Treatment")
    assert_allclose(found, tests("marginal", a="Sum", b="Sum", c="Sum"), rtol=1e-6)


def test_tests_of_terms_say_which_they_are():
    fit = gee3.gee("y ~ a * b", "id", unbalanced()).fit()
    for kind, words in {"sequential": "Type I)", "marginal": "Marginal", "type3": "III"}.items():
        tests = fit.anova(kind=kind)
        assert words in repr(tests)
        assert words in tests._repr_html_()


def test_type3_tests_are_refused_where_sum_coding_is_another_model():
    frame = unbalanced()
    partial = gee3.ordinal_gee("grade ~ a * b", "id", frame, nonparallel="~ a:b").fit()
    arrays = gee3.GEE3(frame.y, frame[["x", "c"]], frame.id).fit()
    for fit in (partial, arrays):
        with pytest.raises(NotImplementedError, match="kind='marginal'"):
            fit.anova(kind="type3")
        assert fit.anova(kind="marginal").pvalue.notna().all()
