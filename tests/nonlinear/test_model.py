"""The constructor. A curve that is a linear model in disguise must give that model's results."""

import math
import pickle

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from scipy.optimize import curve_fit

import gee3

FORMULA, START = "y ~ exp(a + b * x + c * (arm == 'B'))", {"a": 0, "c": 0, "b": 0}
THREE = {"time": "visit", "scale_formula": "~ arm", "corr_formula": "~ lag(visit)"}
GAMMA = sm.families.Gamma(sm.families.links.Identity())


@pytest.fixture
def data():
    rng = np.random.default_rng(2)
    subject, visit = np.indices((40, 4)).reshape(2, -1)
    x, errors = rng.uniform(0, 2, 160), rng.normal(size=40)[subject] + rng.normal(size=160)
    y = np.exp(1 + 0.5 * x - 0.4 * (subject % 2) + 0.15 * errors)
    arm = np.where(subject % 2, "B", "A")
    return pd.DataFrame({"id": subject, "visit": visit, "x": x, "arm": arm, "y": y})


def both(data, **keywords):
    """One model, written with exp() and with the log link."""
    curve = gee3.nonlinear_gee(FORMULA, "id", data, START, family=GAMMA, **keywords)
    family = sm.families.Gamma(sm.families.links.Log())
    linear = gee3.gee("y ~ arm + x", "id", data, family=family, **keywords)
    return curve.fit(ctol=1e-10), linear.fit(ctol=1e-10)


@pytest.mark.parametrize(
    "output",
    [
        lambda r: r.joint_results.params,
        lambda r: r.cov_yf,
        lambda r: r.cov_lp,
        *(
            lambda r, kind=kind: r.standard_errors(kind)
            for kind in ("naive", "bias_reduced", "kauermann_carroll", "fay_graubard")
        ),
        lambda r: r.get_robustcov_results("bootstrap", n_boot=10).bse,
        lambda r: r.criteria(),
        lambda r: r.resid_deviance_scaled,
        lambda r: r.resid_mahalanobis,
        lambda r: r.get_influence().summary_frame(),
        lambda r: r.get_influence("observations").dfbeta,
        lambda r: r.local_influence("clusters"),
        lambda r: r.anova(equation="scale"),
        lambda r: gee3.select(r, equations=["scale", "corr"]).best.bse,
        lambda r: gee3.cross_validate(r, 4, rng=0),
        lambda r: r.predict({"x": [0.5, np.nan, 3.0], "arm": ["B", "A", None]}),
        lambda r: r.get_prediction({"x": [0.5, 3.0], "arm": ["B", "B"]}).se_mean,
        lambda r: r.scale_results.predict({"arm": ["B"]}),
    ],
)
def test_results_agree_with_the_same_model_written_with_a_link(data, output):
    curve, linear = both(data, **THREE)
    np.testing.assert_allclose(output(curve), output(linear), rtol=1e-6, atol=1e-9)


@pytest.mark.parametrize(
    "keywords",
    [
        {"cov_struct": "ar1", "estimator": "moments"},
        {"cov_struct": sm.cov_struct.Exchangeable()},
        {"cov_struct": sm.cov_struct.Autoregressive(grid=True)},
        {"cov_struct": "unstructured", "weights": "id", "var_weights": "x"},
        {"constraint": ([[0, 1, 1]], [0.1])},
    ],
)
def test_other_options_of_gee(data, keywords):
    curve, linear = both(data, **keywords)
    np.testing.assert_allclose(curve.params, linear.params, rtol=1e-6)
    np.testing.assert_allclose(curve.bse, linear.bse, rtol=1e-6)


def test_one_mask_and_any_order(data):
    messy = data.assign(x=data.x.mask(data.index == 5).astype("Float64"), unused=np.nan)
    messy = messy.assign(arm=messy.arm.mask(messy.index == 9)).sample(frac=1, random_state=0)
    results, expected = both(messy, **THREE)[0], both(data.drop([5, 9]), **THREE)[1]
    np.testing.assert_allclose(results.bse, expected.bse, rtol=1e-7)
    np.testing.assert_allclose(results.resid.sort_index(), expected.resid, atol=1e-8)


def test_the_language_of_expressions(data):
    """R's power, quoted names, transforms with state, and the caller's names."""
    half, extra = 0.5, data.visit.to_numpy() ** 2  # noqa: F841
    data = data.rename(columns={"x": "x (mg) ~ ^"}).assign(log=data.visit)
    formula = "log(y) ~ a * sqrt(Q('x (mg) ~ ^'))^b + half * center(log(log + 1)) + c * extra"
    results = gee3.nonlinear_gee(formula, "id", data, {"c": 0, "a": 1, "b": 1}).fit()
    x, known = data["x (mg) ~ ^"], 0.5 * (np.log1p(data.visit) - np.log1p(data.visit).mean())
    expected = curve_fit(
        lambda _, c, a, b: a * x ** (b / 2) + known + c * extra, x, np.log(data.y), ftol=1e-14
    )[0]
    np.testing.assert_allclose(results.params, expected, rtol=1e-5)
    new = data.assign(extra=extra)[:2]
    np.testing.assert_allclose(results.predict(new), results.fittedvalues[:2])
    assert "not estimated: half = 0.5" in str(results.summary())


def test_update_remembers_the_callers_names(data):
    def make():
        def rise(x, rate):
            return np.exp(rate * x)

        unit = 2.0  # noqa: F841
        return gee3.nonlinear_gee("y ~ a * rise(x, b / unit)", "id", data, {"a": 1, "b": 0})

    results = make().update(cov_struct="exchangeable").fit()
    family = sm.families.Gaussian(sm.families.links.Log())
    linear = gee3.gee("y ~ x", "id", data, family=family, cov_struct="exchangeable").fit()
    expected = [np.exp(linear.params["Intercept"]), 2 * linear.params["x"]]
    np.testing.assert_allclose(results.params, expected, rtol=1e-5)


def test_nested_curves_are_tested_like_nested_linear_models(data):
    curve, linear = both(data, **THREE)
    start = curve.params[["a", "b"]]
    smaller = curve.model.update(formula="y ~ exp(a + b * x)", start=start).fit()
    expected = gee3.anova(linear.model.update(formula="y ~ x").fit(), linear, "score")
    np.testing.assert_allclose(gee3.anova(smaller, curve, "score"), expected, rtol=1e-4)


def test_a_constraint_may_be_what_identifies_the_curve(data):
    start = {"a": 1, "b": 1, "c": 1}
    results = gee3.nonlinear_gee("y ~ a * b + c * x", "id", data, start, constraint="b = 2").fit()
    intercept, slope = gee3.gee("y ~ x", "id", data).fit().params
    np.testing.assert_allclose(results.params, [intercept / 2, 2, slope])


def test_an_expression_without_columns(data):
    results = gee3.nonlinear_gee("y ~ exp(a)", "id", data, {"a": 0}).fit()
    np.testing.assert_allclose(results.predict(data[:2]), [data.y.mean()] * 2)


def test_a_saved_fit_keeps_its_rows(data):
    power = 2.0
    model = gee3.nonlinear_gee(
        "y ~ a * np.exp(b * x**power)", "id", data, pd.Series({"a": 1, "b": 0})
    )
    results = model.fit()
    loaded, (a, b) = pickle.loads(pickle.dumps(results)), results.params
    np.testing.assert_allclose(loaded.resid, data.y - a * np.exp(b * data.x**power))
    np.testing.assert_allclose(loaded.cov_robust_bc, results.cov_robust_bc)


def test_without_its_rows_a_fit_needs_no_function_of_the_users(data):
    rise = lambda x, rate: np.exp(rate * x)  # noqa: E731, F841
    results = gee3.nonlinear_gee("y ~ a * rise(log(x), b)", "id", data, {"a": 1, "b": 0}).fit()
    summary, (a, b) = str(results.summary()), results.params
    results.remove_data()
    loaded = pickle.loads(pickle.dumps(results))
    assert str(loaded.summary()) == summary
    np.testing.assert_allclose(loaded.predict(data), a * data.x**b)


@pytest.mark.parametrize(
    ("formula", "start", "message"),
    [
        ("y ~ a * exp(b * x)", None, r"start is missing.*\('a', 'b'\)"),
        ("y ~ a * exp(b * x)", {"a": 1}, "uses 'b', with no column of that name and no starting"),
        ("y ~ a * vist", {"a": 1}, "uses 'vist'.*Did you mean 'visit'"),
        ("why ~ a * x", {"a": 1}, "'why', which is not a column"),
        ("y ~ a * x", {"a": 1, "b": 1}, "start names 'b', which the formula does not use"),
        ("y ~ visit * x", {"visit": 1}, "'visit' is both a parameter and a column"),
        ("y ~ a * x", {"a": np.nan}, "start of 'a' must be a finite number"),
        ("y ~ sslogis(x, a, b, c)", None, "Did you mean 'SSlogis'"),
        ("y ~ SSlogis(dose, a, b, c)", None, "uses 'dose'"),
        ("y ~ SSlogis(x, a, b)", None, r"does not match SSlogis\(x, Asym, xmid, scal\)"),
        ("y ~ SSlogis(x, a + d * visit, b, c)", None, "start is missing"),
        ("y ~ a * arm", {"a": 1}, r"compare it, as in b \* \(arm == 'B'\)"),
        ("y ~ a * log(visit)", {"a": 1}, r"'np.log\(visit\)' is infinite"),
        ("y ~ math.exp(a) * x", {"a": 1}, "cannot be differentiated: a parameter cannot pass"),
        ("y ~ np.cumsum(a * x)", {"a": 1}, "no derivative is known for this use of cumsum"),
        ("y ~ a x", {"a": 1}, "not a Python expression"),
        ("a * x", {"a": 1}, "needs a response"),
    ],
)
def test_a_faulty_formula_says_what_is_wrong(data, formula, start, message):
    with pytest.raises(gee3.DataError, match=message):
        gee3.nonlinear_gee(formula, "id", data, start, eval_env={"math": math})


def test_what_needs_a_design_matrix_is_refused(data):
    results = both(data)[0]
    for call in (results.get_margeff, lambda: results.marginal_means("arm"), results.anova):
        with pytest.raises(NotImplementedError, match="nonlinear"):
            call()
    with pytest.raises(gee3.DataError, match="must be a data frame"):
        results.model.predict(results.params, np.ones((2, 3)))
    with pytest.raises(TypeError, match="name and value"):
        results.model.update(start=[0, 0, 0])
