"""Counts give exactly the fit of the expanded rows, through the public interface."""

import pickle

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm

import gee3
import gee3.distributed
from gee3 import DataError
from gee3.cov_struct import Nested

DECAY = {"corr_formula": "~ lag(period)", "corr_link": "log"}


@pytest.fixture(scope="module")
def counts():
    """Simulated: 24 clinics in 4 periods, with 2 rows in each, shuffled and partly empty."""
    rng = np.random.default_rng(3)
    levels = [range(24), range(4), range(2)]
    frame = pd.MultiIndex.from_product(levels, names=["id", "period", "sex"]).to_frame(False)
    size, lags = len(frame), np.abs(np.subtract.outer(range(4), range(4)))
    drift = rng.multivariate_normal(np.zeros(4), 0.7**lags, 24)[frame.id, frame.period]
    frame["arm"], frame["x"], frame["w"] = frame.id % 2, rng.normal(size=size), 1.0 + frame.id % 3
    frame["v"], frame["n"] = rng.uniform(0.5, 2, size), rng.integers(0, 5, size)
    frame["y"] = drift + 0.5 * frame.x + rng.normal(size=size)
    frame["grade"] = np.digitize(frame.y, [-0.6, 0.6])
    trials = rng.integers(0, 9, size)
    frame["s"] = rng.binomial(trials, 1 / (1 + np.exp(-drift - 0.3 * frame.sex)))
    frame["f"] = trials - frame.s
    frame.loc[[5, 50], "x"] = np.nan
    frame.loc[frame.id == 7, ["n", "s", "f"]] = 0
    return frame.sample(frac=1, random_state=0)


def expanded(frame):
    return frame.loc[frame.index.repeat(frame.n)]


def trials_of(frame):
    rows = expanded(frame.assign(n=frame.s + frame.f))
    return rows.assign(event=1 * (rows.groupby(level=0).cumcount() < rows.s))


def assert_same_fit(model, other, **keywords):
    one, two = (each.fit(ctol=1e-11, **keywords) for each in (model, other))
    np.testing.assert_allclose(one.joint_results.params, two.joint_results.params, 1e-6, 1e-9)
    np.testing.assert_allclose(one.joint_results.conf_int(), two.joint_results.conf_int(), 1e-6)
    for name in ("nobs", "scale", "df_resid"):
        assert getattr(one, name) == pytest.approx(getattr(two, name)), name
    return one, two


def header(fit):
    """The summary's counts of rows, dropped rows, clusters and their sizes."""
    lines = str(fit.summary()).splitlines()
    return [line.split()[-1] for line in lines if "No. " in line or "cluster size" in line]


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"cov_struct": "exchangeable", "weights": "w", "var_weights": "v"},
        {"cov_struct": "exchangeable", "estimator": "moments"},
        {"cov_struct": sm.cov_struct.Exchangeable()},
        {"cov_struct": Nested("period"), "scale_formula": "~ sex"},
        {"corr_formula": "~ arm + same(period)", "estimator": "gaussian", "scale_formula": "~ arm"},
        DECAY | {"estimator": "reml"},
        DECAY | {"time": "period"},
    ],
)
@pytest.mark.parametrize("cov_type", ["robust", "small_sample"])
def test_freq_weights(counts, options, cov_type):
    model = gee3.gee("y ~ x + arm", "id", counts, freq_weights="n", **options)
    other = gee3.gee("y ~ x + arm", "id", expanded(counts), **options)
    one, two = assert_same_fit(model, other, cov_type=cov_type)
    assert header(one) == header(two)
    np.testing.assert_allclose(one.qic(), two.qic(), rtol=1e-6)
    assert one.resid.index.equals(counts.query("n > 0").dropna().index)
    for name in ("resid_pearson", "resid_centered"):
        first = getattr(two, name).groupby(level=0, sort=False).first()
        np.testing.assert_allclose(getattr(one, name), first, atol=1e-7)
    np.testing.assert_allclose(one.resid_mahalanobis, two.resid_mahalanobis, rtol=1e-6)


@pytest.mark.parametrize(
    "options",
    [
        {"cov_struct": "exchangeable"},
        DECAY,
        {"corr_formula": "~ same(period)", "association": "odds_ratio"},
    ],
)
def test_ungroup(counts, options):
    options = options | {"family": "binomial"}
    model = gee3.gee("s + f ~ sex + period", "id", counts, ungroup=True, **options)
    other = gee3.gee("event ~ sex + period", "id", trials_of(counts), **options)
    one, two = assert_same_fit(model, other)
    assert header(one) == header(two)
    effects = [fit.average_effects("sex") for fit in (one, two)]
    np.testing.assert_allclose(*effects, rtol=1e-6)
    used = counts.query("s + f > 0")
    for name in ("fittedvalues", "resid", "resid_pearson", "resid_deviance"):
        means = getattr(two, name).groupby(level=0, sort=False).mean()
        pd.testing.assert_series_equal(getattr(one, name), means, atol=1e-7)
    np.testing.assert_allclose(model.endog, used.s / (used.s + used.f))
    np.testing.assert_allclose(one.predict(offset=used.v), one.predict(used, offset=used.v))
    assert len(model.exog) == len(one.get_prediction().summary_frame()) == len(used)
    assert pickle.loads(pickle.dumps(one)).resid.equals(one.resid)


def test_both_options_from_arrays(counts):
    frame, options = counts.dropna(), {"family": "binomial", "cov_struct": "exchangeable"}
    model = gee3.GEE3(
        frame[["s", "f"]],
        frame[["v", "x"]],
        frame.id,
        freq_weights=frame.w,
        ungroup=True,
        **options,
    )
    rows = trials_of(frame.assign(s=frame.s * frame.w, f=frame.f * frame.w))
    assert_same_fit(model, gee3.gee("event ~ 0 + v + x", "id", rows, **options))


@pytest.mark.parametrize(
    ("build", "formula", "options"),
    [
        (gee3.ordinal_gee, "grade ~ sex", {"cov_struct": "exchangeable"}),
        (gee3.nominal_gee, "grade ~ x", {}),
        (gee3.nonlinear_gee, "y ~ a + exp(b * x)", {"start": {"a": -1, "b": 0.3}}),
    ],
)
def test_other_constructors(counts, build, formula, options):
    model = build(formula, "id", counts, freq_weights="n", **options)
    assert_same_fit(model, build(formula, "id", expanded(counts), **options))


@pytest.mark.parametrize(
    "term",
    ["center(x)", "standardize(x)", "bs(x, df=4)", "poly(x, 2)", "I(x - x.median())", "x.rank()"],
)
def test_terms_learn_from_the_expanded_rows(counts, term):
    kept = counts.period != 2
    model = gee3.gee(f"y ~ {term} + sex", "id", counts, kept, freq_weights="n")
    one, two = assert_same_fit(model, gee3.gee(f"y ~ {term} + sex", "id", expanded(counts[kept])))
    np.testing.assert_allclose(one.anova("score").statistic, two.anova("score").statistic, 1e-6)


def test_a_row_of_frequency_zero_is_not_there(counts):
    frame = counts.assign(n=counts.n.mask(counts.x.isna() | (counts.period == 3), 0))
    model = gee3.gee("y ~ x + C(period)", "id", frame, freq_weights="n", missing="raise")
    assert model.exog_names == ["Intercept", "C(period)[T.1]", "C(period)[T.2]", "x"]
    assert (model.nobs, model.num_group) == (frame.n.sum(), 23)


@pytest.mark.parametrize(
    ("formula", "options"),
    [
        ("y ~ standardize(x)", {"freq_weights": "n", "cov_struct": "exchangeable"}),
        ("s + f ~ center(x)", DECAY | {"ungroup": True, "family": "binomial"}),
    ],
)
def test_on_dask(counts, formula, options):
    frame = dd.from_pandas(counts, npartitions=3)
    model = gee3.distributed.gee(formula, "id", frame, **options)
    one, two = assert_same_fit(model, gee3.gee(formula, "id", counts, **options))
    assert header(one) == header(two)


@pytest.mark.parametrize(
    ("formula", "options", "message"),
    [
        ("y ~ x", {"freq_weights": "v"}, "whole number.*use weights or var_weights"),
        ("y ~ x", {"freq_weights": -1}, "whole number of at least 0"),
        ("y ~ x", {"freq_weights": 0}, "every count is 0"),
        ("y ~ x", {"freq_weights": 1e9}, "limit is 2,147,483,648"),
        ("y ~ center(x)", {"freq_weights": 1e6}, "limit is 50,000,000"),
        ("y ~ v.cumsum()", {"freq_weights": "n"}, "copies of a row different values"),
        ("y ~ x", {"freq_weights": "n", "cov_struct": "ar1"}, "share its time"),
        ("y ~ x", {"ungroup": True}, "needs counts.*freq_weights"),
        ("s + v ~ x", {"ungroup": True, "family": "binomial"}, "second count.*whole number"),
    ],
)
def test_refusals(counts, formula, options, message):
    with pytest.raises(DataError, match=message):
        gee3.gee(formula, "id", counts, **options)


@pytest.mark.parametrize(
    "options",
    [
        {"cov_struct": Nested("period")},
        {"corr_formula": "~ same(period)"},
        {"cov_struct": "exchangeable", "association": "odds_ratio"},
    ],
)
def test_errors_on_counts_point_to_ungroup(counts, options):
    frame = counts.query("sex == 0")
    with pytest.raises(DataError, match="ungroup=True"):
        gee3.gee("s + f ~ 1", "id", frame, family="binomial", **options)
    assert gee3.gee("s + f ~ 1", "id", frame, family="binomial", ungroup=True, **options).fit()


def test_an_error_on_whole_weights_points_to_freq_weights(counts):
    with pytest.raises(DataError, match="pass them as freq_weights"):
        gee3.gee("y ~ 1", "id", counts.query("sex == 0"), weights="w", cov_struct=Nested("period"))
