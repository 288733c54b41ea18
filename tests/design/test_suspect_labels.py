"""Input that has a plausible wrong reading gets the right one, a warning or a clear error."""

import pickle
import warnings

import numpy as np
import pandas as pd
import patsy
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose

import gee3
from gee3.geepack import geeglm


@pytest.fixture
def d():
    rng = np.random.default_rng(0)
    data = pd.DataFrame({"id": np.arange(160) // 4, "t": np.arange(160) % 4})
    data["x"], data["z"], data["trt"] = rng.normal(size=160), rng.uniform(1, 5, 160), data.id % 2
    data["arm"] = np.array(["active", "placebo", "usual"])[data.id % 3]
    data["y"] = data.x + rng.normal(size=40)[data.id] + rng.normal(size=160)
    return data.assign(b=1 * (data.y > 0))


@pytest.fixture(autouse=True)
def no_other_warnings():
    with warnings.catch_warnings(action="error", category=gee3.DataWarning):
        yield


def fit(formula, data, **keywords):
    return gee3.gee(formula, "id", data, **keywords).fit()


@pytest.mark.parametrize(
    "use",
    [
        lambda d: fit("y ~ np.where(arm == 'active', x, 0)", d),
        lambda d: fit("y ~ I((arm == 'active') & (t > 1))", d),
        lambda d: fit("y ~ np.where(arm == 'active', 'on', 'off')", d),
        lambda d: fit("y ~ x", d).average_effects("x", [0, 1], by="arm"),
        lambda d: geeglm("y ~ x", "gaussian", d, id="id", subset="arm == 'active' & t < 3"),
    ],
)
def test_lookalikes_warn_wherever_they_are_told_apart(d, use):
    use(d)
    with pytest.warns(gee3.DataWarning, match="look alike"):
        use(d.assign(arm=d.arm.mask(d.id.isin([0, 3]), "Active ")))


def test_lookalikes_that_a_term_treats_alike_do_not_warn(d):
    d["arm"] = d.arm.mask(d.id == 0, "Active ")
    fit("y ~ np.where(arm == 'usual', x, 0) + arm.str.strip().str.lower()", d)


@pytest.mark.parametrize("term", ["I(2 * t)", "I(t + trt)", "I(t > '1')"])
def test_arithmetic_on_numbers_that_are_text_warns(d, term):
    d = d.astype({"t": str, "trt": str})
    fit("y ~ I(arm + t) + I(trt == '1')", d)
    with pytest.warns(gee3.DataWarning, match="treats it as text"):
        fit(f"y ~ {term}", d)


def test_errors_name_their_cause(d):
    with pytest.raises(gee3.DataError, match="Column 'z' is text"):
        fit("y ~ np.log(z)", d.astype({"z": str}))
    with pytest.raises(gee3.DataError, match="levels must be a list"):
        fit("y ~ C(t, Poly, 2)", d)
    with pytest.raises(gee3.DataError, match="sep=';'"):
        gee3.nonlinear_gee("y ~ a * x", "id", pd.DataFrame({"id;y;x": ["1;2;3"]}), {"a": 1})
    with pytest.raises(gee3.DataError, match="no slope"):
        fit("y ~ z.fillna(0)", d.assign(z=d.z.mask(d.t == 1))).average_effects("z", kind="slope")


@pytest.mark.parametrize("size", [1, 2])
def test_statsmodels_stationary_on_a_grid_refuses_short_clusters(d, size):
    struct = sm.cov_struct.Stationary(max_lag=2, grid=True)
    with pytest.raises(gee3.DataError, match=f"cluster 5 has {size}"):
        fit("y ~ x", d[(d.id != 5) | (d.t < size)], cov_struct=struct)


def test_the_limit_on_pairs_outlives_the_rows(d):
    results = fit("y ~ x", d[:80], corr_formula="~ lag(t)", max_pairs=150)
    results.remove_data()
    with pytest.raises(gee3.DataError, match="max_pairs=150"):
        pickle.loads(pickle.dumps(results)).corr_results.predict(d)


def test_labelled_matrices_and_weights(d):
    results = fit("y ~ x + z", d)
    row = pd.DataFrame({"z": [1.0], "x": 0.0, "Intercept": 0.0})
    assert_allclose(results.cov_params(row), results.bse["z"] ** 2)
    reversed_cov = results.cov_params().iloc[::-1, ::-1]
    assert_allclose(results.t_test("z", cov_p=reversed_cov).sd, results.bse["z"])
    with pytest.warns(gee3.DataWarning, match="agg_weights"):
        results.get_prediction(d, average=True, agg_weights=d.z[::-1])


@pytest.mark.parametrize(
    "build",
    [
        lambda d: fit("y ~ C(t, levels=[2, 0, 1, 3])", d),
        lambda d: fit("y ~ C((t + 2) % 4)", d),
        lambda d: geeglm("y ~ relevel(factor(t), '2')", "gaussian", d, id="id"),
        lambda d: geeglm(
            "y ~ factor(t, c(2, 0, 1, 3), labels = c('a', 'b', 'c', 'd'))", "gaussian", d, id="id"
        ),
    ],
)
def test_effects_are_against_the_formulas_reference(d, build):
    results, means = build(d), d.groupby("t").y.mean()
    expected = means.drop(2) - means[2]
    assert_allclose(results.average_effects("t").estimate, expected)
    assert_allclose(results.marginal_means("t").contrasts("reference").estimate, expected)


def test_one_and_true_stand_for_each_other(d):
    expected = np.diff(d.groupby("trt").y.mean())
    flagged = fit("y ~ I(~trt)", d.astype({"trt": bool}))
    assert_allclose(flagged.average_effects("trt", [0, 1]).estimate, expected)
    assert_allclose(fit("y ~ trt", d).average_effects("trt", [False, True]).estimate, expected)


@pytest.mark.parametrize(("terms", "name"), [("trt * x", "trt"), ("arm", "arm[T.usual]")])
def test_effects_in_an_array_warn_of_columns_that_move_together(d, terms, name):
    def from_arrays(formula):
        arrays = patsy.dmatrices(formula, d, return_type="dataframe")
        return gee3.GEE3(*arrays, d.id, family="binomial").fit()

    free = from_arrays("b ~ I(1 * (t > trt)) + I(1 * (t == 3)) + x")
    free.average_effects("I(1 * (t > trt))"), free.get_margeff(dummy=True)
    tied = from_arrays(f"b ~ {terms}")
    with pytest.warns(gee3.DataWarning, match="set alone"):
        tied.average_effects(name)
    with pytest.warns(gee3.DataWarning, match="move together"):
        tied.get_margeff(dummy=True)


def test_pool_tells_models_of_the_same_names_apart(d):
    def curve(formula, data=d):
        return gee3.nonlinear_gee(formula, "id", data, {"a": 1, "g": 0.1}).fit()

    plain = fit("y ~ x", d)
    for pair in [
        (plain, fit("y ~ x + offset(z)", d)),
        (plain, fit("y ~ x", d, weights="z")),
        (plain, fit("y ~ x", d, constraint="x = 1")),
        (curve("z ~ a + g * x"), curve("z ~ a * exp(g * x)")),
    ]:
        with pytest.raises(gee3.DataError, match="Fit one model"):
            gee3.pool(pair)
    with pytest.warns(gee3.DataWarning, match="from 150 to 160 rows"):
        gee3.pool([plain, fit("y ~ x", d.drop(d.index[:40:4]))])
    with pytest.warns(gee3.DataWarning, match="learned other"):
        gee3.pool(
            curve("y ~ a + g * (x - x.mean())", d.assign(x=d.x * (1 + k) + k)) for k in (0, 1)
        )


def test_narrow_floats_are_held_at_their_exact_mean(d):
    d["z"] = (100 * d.z).astype("float16")
    narrow, wide = (fit("y ~ arm + z", data) for data in (d, d.astype({"z": float})))
    assert_allclose(narrow.marginal_means("arm"), wide.marginal_means("arm"))


def test_a_pair_helper_as_x_goes_to_the_pairs(d):
    results = fit("y ~ x", d.assign(half=d.t > 1), cov_struct="exchangeable")
    ticks = results.plot_regressogram("same(half)").axes[2].get_xticklabels()
    assert [" ".join(tick.get_text().split()) for tick in ticks] == ["Different half", "Same half"]


@pytest.mark.parametrize("stored", [list, pd.Categorical])
@pytest.mark.parametrize(
    "build",
    [
        lambda d: fit("y ~ I(grade > 'low')", d),
        lambda d: fit("y ~ grade.cat.codes", d),
        lambda d: fit("y ~ grade.cat.codes", d.assign(grade=d.grade.cat.as_unordered())),
        lambda d: geeglm("y ~ I(grade >= 'mid')", "gaussian", d, id="id"),
    ],
)
def test_new_rows_get_the_fitted_order_of_categories(d, build, stored):
    d["grade"] = pd.Categorical.from_codes(d.t % 3, ["low", "mid", "high"], ordered=True)
    results = build(d)
    expected = results.fittedvalues[:3]
    results.remove_data()
    results = pickle.loads(pickle.dumps(results))
    assert_allclose(results.predict({"grade": stored(["low", "mid", "high"])}), expected)
    with pytest.raises(gee3.DataError, match="'top', which is not among"):
        results.predict({"grade": stored(["top"])})


def test_new_rows_in_another_zone_warn(d):
    d["when"] = pd.date_range("2020", periods=len(d), freq="h", tz="Asia/Tokyo")
    results = fit("y ~ when.dt.hour", d)
    assert_allclose(results.predict(d), results.fittedvalues)
    with pytest.warns(gee3.DataWarning, match="Asia/Tokyo, and the new data has UTC"):
        results.predict(d.assign(when=d.when.dt.tz_convert("UTC")))


@pytest.mark.parametrize(
    "term", ["z.apply(lambda v: 'high' if v > 3 else 'low')", "I([v > 3 for v in z])"]
)
def test_a_rule_that_takes_a_gap_for_a_case_warns(d, term):
    d["z"] = d.z.mask(d.t == 1)
    fit("y ~ z.apply(lambda v: 'high' if v > 3 else 'low' if v <= 3 else 'unknown')", d)
    with pytest.warns(gee3.DataWarning, match="40 rows .* where its input is missing"):
        fit(f"y ~ {term}", d)


def test_margeff_warns_only_where_it_is_wrong(d):
    with pytest.warns(gee3.DataWarning, match="move together"):
        fit("y ~ z + offset(z)", d).get_margeff()
    d["b"] = d.b.mask(d.t > d.id % 5 + 1)
    weighted = gee3.dropout_gee("b ~ z", "id", d, "~ previous(b)", family="binomial").fit()
    slope = weighted.average_effects("z", kind="slope").estimate
    assert_allclose(weighted.get_margeff().margeff, slope, rtol=1e-6)
