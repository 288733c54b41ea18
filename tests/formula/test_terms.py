"""Terms are judged by their values: the rows that they keep, what they learn, what they see."""

import pickle

import numpy as np
import pandas as pd
import patsy
import pytest
from numpy.testing import assert_allclose
from scipy.stats import zscore

import gee3

OPTIONS = ["formula", "scale_formula"]


def filled(values):
    return values.fillna(0)


def took_any(values):
    return values.fillna(0) > 2


def is_high(values):
    return values > 2


def winsorised(values):
    return values.clip(*np.quantile(values, [0.01, 0.99]))


class Imputed:
    def memorize_chunk(self, x):
        self.value = x.median()

    def memorize_finish(self):
        pass

    def transform(self, x):
        return x.fillna(self.value)


imputed = patsy.stateful_transform(Imputed)


@pytest.fixture
def data(data):
    """`dose` is missing for the untreated, and `y` in every seventh row."""
    treated = data.id % 2 == 1
    return data.assign(
        treated=treated, dose=data.z.where(treated), y=data.y.mask(data.index % 7 == 3)
    )


def assert_term_is(term, column, data, option="formula"):
    """The model with the term has the rows and predictions of the model with its value."""
    data = data.assign(value=column)
    found, expected = (
        gee3.gee(groups="id", data=data, **{"formula": "y ~ 1", option: left + side})
        for left in ["y ~ " if option == "formula" else "~ "]
        for side in (term, "value")
    )
    found, expected = found.fit(), expected.fit()
    assert found.resid.index.equals(expected.resid.index)
    assert_allclose(found.joint_results.params, expected.joint_results.params, 1e-6, 1e-9)
    return found, expected


def assert_predicts(term, column, data, option="formula"):
    fits = assert_term_is(term, column, data, option)
    saved = pickle.loads(pickle.dumps(fits[0]))
    saved.remove_data()
    found, expected, rowless = (
        fit if option == "formula" else fit.scale_results
        for fit in (*fits, pickle.loads(pickle.dumps(saved)))
    )
    for rows in ([0], [5], [2, 7, 77]):
        new = data.assign(value=column).iloc[rows]
        assert_allclose(found.predict(new), expected.predict(new), 1e-6)
        assert_allclose(rowless.predict(new), expected.predict(new), 1e-6)


@pytest.mark.parametrize("option", OPTIONS)
@pytest.mark.parametrize(
    ("term", "value"),
    [
        ("np.where(treated, dose, 0)", lambda d: d.dose.fillna(0)),
        ("dose.where(treated, 0)", lambda d: d.dose.fillna(0)),
        ("np.select([treated], [dose], 0)", lambda d: d.dose.fillna(0)),
        ("np.fmax(dose, 0)", lambda d: d.dose.fillna(0)),
        ("filled(dose)", lambda d: d.dose.fillna(0)),
        ("np.nansum([dose, x], axis=0)", lambda d: d.dose.fillna(0) + d.x),
        ("dose.combine_first(k)", lambda d: d.dose.fillna(d.k)),
        ("took_any(dose)", lambda d: d.dose > 2),
        ("I((dose > 2).fillna(False))", lambda d: d.dose > 2),
        ("I(treated & (dose > 2))", lambda d: d.dose > 2),
        ("np.where(treated, dose > 2, 0)", lambda d: d.dose > 2),
        ("np.where(treated, np.where(dose > 0, dose, x), 0)", lambda d: d.dose.fillna(0)),
        ("np.isnan(dose)", lambda d: ~d.treated),
        ("I(dose == dose)", lambda d: d.treated),
        ("dose.fillna(np.average(dose))", lambda d: d.dose.fillna(d.dose[d.y.notna()].mean())),
        (
            "np.where(treated, center(dose), 0)",
            lambda d: (d.dose - d.dose[d.y.notna()].mean()).fillna(0),
        ),
    ],
)
def test_a_term_that_has_a_value_keeps_its_row(data, term, value, option):
    assert_predicts(term, value(data), data, option)


@pytest.mark.parametrize("dtype", [float, "Float64", object])
@pytest.mark.parametrize(
    "term",
    [
        "I(dose > 2)",
        "C(~(dose <= 2))",
        "I(1 * (dose > 2))",
        "I((dose > 2).astype(int))",
        "np.where(dose > 2, 1, 0)",
        "np.where(np.floor(dose) - 1, 1, 0)",
        "dose.gt(2)",
        "dose.between(2, 9)",
        "is_high(dose)",
        "I(dose.astype(int) - 1)",
    ],
)
def test_a_condition_on_a_gap_is_a_gap(data, term, dtype):
    value = (1.0 * (data.dose > 2)).where(data.treated)
    assert_predicts(term, value, data.astype({"dose": dtype}))


@pytest.mark.parametrize(
    "term", ["np.where(dose > 2, z, 0)", "z.where(dose > 2, 0)", "np.digitize(dose, [2])"]
)
def test_a_gap_that_is_taken_for_a_value_warns(data, term):
    with pytest.warns(gee3.DataWarning, match=r"in 68 rows \(0, 1, 2, \.\.\.\)"):
        model = gee3.gee(f"y ~ {term}", "id", data)
    assert_allclose(model.exog, patsy.dmatrices(f"y ~ {term}", data)[1])


@pytest.mark.parametrize("term", ["np.where(np.isnan(dose), 0, dose)", "np.nan_to_num(dose)"])
def test_numpy_finds_the_gaps_of_a_nullable_column(data, term):
    assert_predicts(term, data.dose.fillna(0), data.astype({"dose": "Float64"}))


def test_dummies_of_a_gap_warn(data):
    data["site"] = data.site.where(data.treated)
    with pytest.warns(gee3.DataWarning, match="where its input is missing"):
        gee3.gee("y ~ pd.get_dummies(site, drop_first=True)", "id", data)


def test_a_function_that_one_gap_would_spoil_gets_the_other_rows(data):
    assert_term_is("zscore(dose)", zscore(data.dose, nan_policy="omit"), data)


def test_a_transform_of_ones_own_may_fill_gaps(data):
    value = data.dose.fillna(data.dose[data.y.notna()].median())
    found, expected = assert_term_is("imputed(dose)", value, data)
    assert_allclose(found.predict(data[:1]), expected.fittedvalues[:1])


def test_marginal_means_say_that_they_leave_out_a_filled_level(data):
    data["site"] = data.site.where(data.treated)
    results = gee3.gee("y ~ arm + site.fillna('none')", "id", data).fit()
    with pytest.warns(gee3.DataWarning, match="'site' is missing in 68 fitted rows"):
        results.marginal_means("arm")


def test_missing_raise_goes_by_the_term_too(data):
    data = data.assign(y=data.x)
    assert gee3.gee("y ~ filled(dose)", "id", data, missing="raise").nobs == len(data)
    with pytest.raises(gee3.DataError, match="'dose' is missing in row 0"):
        gee3.gee("y ~ np.log(dose)", "id", data, missing="raise")


@pytest.mark.parametrize("option", OPTIONS)
@pytest.mark.parametrize(
    ("term", "value"),
    [
        ("I(z - min(z))", lambda d, used: d.z - used.z.min()),
        ("I(z - sorted(z)[3])", lambda d, used: d.z - used.z.nsmallest(4).max()),
        ("I(z - z.sum() / len(z))", lambda d, used: d.z - used.z.mean()),
        ("I(z * z.size / z.shape[0] ** 2)", lambda d, used: d.z / len(used)),
        ("I(z + np.zeros(len(z)) - z.mean())", lambda d, used: d.z - used.z.mean()),
        ("I(z - z[t == 3].mean())", lambda d, used: d.z - used.z[used.t == 3].mean()),
        ("I(z - z.groupby(t).max().min())", lambda d, used: d.z - used.groupby("t").z.max().min()),
        ("I(z / center(z).max())", lambda d, used: d.z / (used.z.max() - used.z.mean())),
        ("z.map(lambda z: z * k.mean())", lambda d, used: d.z * used.k.mean()),
        ("np.array([z / max(k) for z in z])", lambda d, used: d.z / used.k.max()),
        ("I(z / max(k) if OPTIONS else z)", lambda d, used: d.z / used.k.max()),
        ("I(site == site.mode()[0])", lambda d, used: d.site == used.site.mode()[0]),
        ("z.clip(*z.quantile([0.3, 0.6]))", lambda d, used: d.z.clip(*used.z.quantile([0.3, 0.6]))),
    ],
)
def test_summaries_come_from_the_rows_used_and_are_remembered(data, term, value, option):
    assert_predicts(term, value(data, data.dropna(subset="y")), data, option)


def test_transforms_learn_from_the_rows_that_other_terms_leave(data, assert_same):
    data.loc[0, "x"], data.loc[1, "k"] = 99, 999  # beyond the knots, in rows without a dose
    formula = "y ~ bs(x, df=4) + bs(k, df=4) + poly(np.log(dose), 2) + I(z - np.average(z))"
    models = [gee3.gee(formula, "id", frame) for frame in (data, data.dropna())]
    assert_same(*models)
    found, expected = (model.fit() for model in models)
    assert_allclose(found.predict(data.dropna()), expected.fittedvalues)


def test_a_term_that_loses_rows_by_its_own_summary(data):
    with pytest.warns(gee3.DataWarning, match="not a number"):
        model = gee3.gee("y ~ np.sqrt(x - x.mean())", "id", data)
    centred = (lambda x: x - x.mean())(data.x[data.y.notna()])
    assert_allclose(model.exog[:, 1], np.sqrt(centred[centred > 0]))


@pytest.mark.parametrize("option", OPTIONS)
@pytest.mark.parametrize(
    "term",
    [
        "x.groupby(id).shift(fill_value=0)",
        "x.groupby(id).transform('mean')",
        "x.where(t % 2 == 0).groupby(id).ffill()",
        "x.rank()",
        "x.cumsum()",
        "id.duplicated()",
        "winsorised(x)",
        "np.arange(len(x))",
        "pd.qcut(x, 2, labels=False)",
        "site.astype('category').cat.codes",
    ],
)
def test_a_term_across_rows_sees_them_all_and_warns_on_new_ones(data, term, option):
    results = assert_term_is(term, eval(term, globals() | dict(data.items())), data, option)[0]
    results = pickle.loads(pickle.dumps(results))
    if option == "formula":
        with pytest.raises(gee3.DataError, match="looks across rows"):
            results.marginal_means("x")
    with pytest.warns(gee3.DataWarning, match="looks across rows"):
        (results if option == "formula" else results.scale_results).predict(data)


def test_a_lag_is_centred_on_the_rows_that_have_one(data):
    lag = data.x.groupby(data.id).shift()
    with pytest.warns(gee3.DataWarning, match="not a number in 35 rows"):
        model = gee3.gee("y ~ center(x.groupby(id).shift()) + center(z)", "id", data)
    used = pd.concat([lag, data.z], axis=1)[lag.notna() & data.y.notna()]
    assert_allclose(model.exog[:, 1:], used - used.mean(), atol=1e-12)


def test_terms_see_only_the_subset(data):
    model = gee3.gee("x ~ z.cumsum()", "id", data, subset=data.t > 0)
    assert_allclose(model.exog[:, 1], data.z[data.t > 0].cumsum())


def test_the_correlation_formula(data, assert_same):
    def model(side):
        return gee3.gee("y ~ x", "id", data, corr_formula=f"~ {side}")

    data["given"] = data.dose.fillna(0)
    assert_same(model("pair_mean(np.where(treated, dose, 0))"), model("pair_mean(given)"))
    found, expected = (model(f"I(lag(t) / {top})").fit() for top in ("max(lag(t))", 3))
    assert_allclose(*(fit.corr_results.predict(data[:2]) for fit in (found, expected)), rtol=1e-6)
    for side in ("lag(t).rank(pct=True)", "pair_mean(z.rank(pct=True))"):
        with pytest.warns(gee3.DataWarning, match="looks across rows"):
            model(side).fit().corr_results.predict(data[:8])


@pytest.mark.parametrize(
    "effect",
    [
        "exp(b * np.where(treated, dose, 0))",
        "np.where(treated, exp(b * dose), 1)",
        "np.where(dose.isna(), 1, np.where(dose > 0, exp(b * dose), b))",
    ],
)
def test_the_nonlinear_formula(data, effect):
    data["given"], top = data.dose.fillna(0), data.z[data.y.notna()].max()
    found, expected = (
        gee3.nonlinear_gee(f"y ~ {side}", "id", data, start={"a": 1, "b": 0.1}).fit()
        for side in (
            f"a * z / max(z) + {effect}",
            f"a * z / {top} + exp(b * given)",
        )
    )
    assert_allclose(found.params, expected.params, 1e-6)
    assert_allclose(found.predict(data[:3]), expected.predict(data[:3]), 1e-6)


@pytest.mark.parametrize("dtype", ["int8", "uint8", "int64", "Int16"])
@pytest.mark.parametrize(
    ("term", "value"),
    [
        ("I(k**12 / 1e20)", lambda k: k**12 / 1e20),
        ("I(np.power(k, 12) / 1e20)", lambda k: k**12 / 1e20),
        ("I(k * 10**9 * 10**9 / 1e18)", lambda k: k),
        ("I((k + 1) ** -1)", lambda k: 1 / (k + 1)),
        ("I(-k - 100)", lambda k: -k - 100),
        ("np.arange(200)[k * 2]", lambda k: 2 * k),
    ],
)
def test_whole_numbers_stay_whole_unless_they_overflow(data, term, value, dtype):
    assert_predicts(term, value(data.k.astype(float)), data.astype({"k": dtype}))


def test_a_term_cannot_change_the_data(data):
    def spoil(values):
        values.iloc[:] = values * 2
        return values

    model = gee3.gee("x ~ spoil(z) + np.log(z)", "id", data)
    assert_allclose(model.exog[:, 1:], np.column_stack([2 * data.z, np.log(data.z)]))


def test_a_column_of_lists(data):
    data["tags"] = [["a"] * k for k in data.k]
    assert_predicts("tags.str.len()", data.k, data)
