"""Pooled fits, against published formulas and a simulation's truth."""

import inspect
import pickle
import re
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import gee3


def imputations(seed, count, clusters=40):
    """Simulated pairs of visits. The second is missing at random, and is imputed properly."""
    rng = np.random.default_rng(seed)
    x, first = rng.normal(size=(2, clusters))
    second = 1 + 0.6 * first + 0.8 * rng.normal(size=clusters)
    lost = rng.random(clusters) < 0.1 + 0.4 * (first > 0)
    design = np.c_[np.ones(clusters), first, x]
    slope, (squares,), *_ = np.linalg.lstsq(design[~lost], second[~lost])
    for _ in range(count):
        variance = squares / rng.chisquare((~lost).sum() - 3)
        drawn = rng.multivariate_normal(
            slope, variance * np.linalg.inv(design[~lost].T @ design[~lost])
        )
        filled = np.where(lost, design @ drawn + rng.normal(0, variance**0.5, clusters), second)
        columns = {"y": np.r_[first, filled], "x": np.tile(x, 2), "t": np.repeat([0, 1], clusters)}
        yield pd.DataFrame(columns).assign(id=np.tile(np.arange(clusters), 2))


def fit(data, formula="y ~ t + x", **keywords):
    return gee3.gee(formula, "id", data, **{"cov_struct": "exchangeable"} | keywords).fit()


@pytest.fixture(scope="module")
def fits():
    return [fit(data, scale_formula="~ t") for data in imputations(0, 6)]


def test_rubins_rules_in_every_equation(fits):
    pooled = gee3.pool(fits)
    for name in ("scale_results", "corr_results", "joint_results"):
        params = pd.DataFrame([getattr(one, name).params for one in fits])
        within = sum(getattr(one, name).cov_params() for one in fits) / 6
        assert_allclose(getattr(pooled, name).params, params.mean())
        assert_allclose(getattr(pooled, name).cov_params(), within + 7 / 6 * params.cov())


def test_degrees_of_freedom_are_barnard_and_rubins(fits):
    pooled, within = gee3.pool(fits), np.mean([one.bse**2 for one in fits], axis=0)
    share = 1 - within / pooled.bse**2
    old, observed = 5 / share**2, 38 / 40 * 37 * (1 - share)
    assert_allclose(pooled.df, old * observed / (old + observed))
    assert_allclose(gee3.pool(fits, np.inf).df, old)
    assert_allclose(pooled.pvalues, 2 * stats.t.sf(abs(pooled.params / pooled.bse), pooled.df))
    assert_allclose(pooled.tidy().query("equation == 'mean'").fmi, pooled.fmi)


def test_joint_tests(fits):
    pooled, names = gee3.pool(fits, np.inf), ["t", "x"]
    within = np.mean([one.cov_params().loc[names, names] for one in fits], axis=0)
    rise = np.trace(np.linalg.solve(within, pooled.cov_params().loc[names, names] - within)) / 2
    estimate, test = pooled.params[names], pooled.wald_test("t = 0, x = 0")
    assert test.statistic == pytest.approx(
        estimate @ np.linalg.solve(within, estimate) / 2 / (1 + rise)
    )
    # Li, Raghunathan and Rubin (1991), which Reiter's degrees of freedom approach.
    assert test.df_denom == pytest.approx(4 + 6 * (1 + 0.8 / rise) ** 2)
    assert gee3.pool(fits, 1e9).wald_test("t = 0, x = 0").df_denom == pytest.approx(test.df_denom)
    joint = gee3.pool(fits).joint_results
    assert_allclose(joint.wald_test_terms().table.pvalue, joint.pvalues)


@pytest.mark.filterwarnings("ignore:The fits are all the same")
def test_identical_fits_lose_no_information(fits):
    pooled = gee3.pool([fits[0]] * 3, np.inf)
    assert_allclose(pooled.conf_int(), fits[0].conf_int())
    assert pooled.wald_test("t = 0, x = 0").pvalue == pytest.approx(
        fits[0].wald_test("t = 0, x = 0").pvalue
    )


def test_the_truth_is_recovered_where_visits_are_missed_at_random():
    pooled = gee3.pool(map(fit, imputations(1, 5, 4000)))
    assert (
        abs(pooled.joint_results.params - [0, 1, 0, 0, 0.6]) < 3 * pooled.joint_results.bse
    ).all()


def test_it_pickles_without_rows(fits):
    pooled = gee3.pool(fits, 20)
    assert str(pickle.loads(pickle.dumps(pooled)).summary()) == str(pooled.summary())


@pytest.mark.parametrize(
    ("other", "cause"),
    [
        (lambda data: fit(data, "y ~ t"), r"coefficients \('mean.x'"),
        (lambda data: fit(data).get_robustcov_results("bias_reduced"), "covariance types"),
        (lambda data: fit(data, corr_link="fisherz"), "links"),
        (lambda data: fit(data, cov_struct="ar1"), "structures"),
    ],
)
def test_fits_of_other_models_are_refused(other, cause):
    first, second = imputations(0, 2)
    with pytest.raises(gee3.DataError, match=cause):
        gee3.pool([fit(first), other(second)])


@pytest.mark.filterwarnings("ignore:The fit did not converge")
def test_bad_arguments(fits):
    with pytest.raises(gee3.FitError, match="Fit 1 did not converge"):
        gee3.pool([fits[0], fits[1].model.fit(maxiter=1)])
    with pytest.raises(ValueError, match="at least two"):
        gee3.pool(fits[:1])
    with pytest.raises(ValueError, match="df_complete"):
        gee3.pool(fits, 0)


@pytest.mark.parametrize("term", ["bs({}, df=4)", "center({})", "I({0} - {0}.mean())"])
def test_a_term_that_learns_from_imputed_values_warns(term):
    gee3.pool(fit(data, f"y ~ {term.format('x')}") for data in imputations(0, 2))
    with pytest.warns(gee3.DataWarning, match="learned other"):
        gee3.pool(
            fit(data, f"x ~ {term.format('y')}", cov_struct=None) for data in imputations(0, 2)
        )


def test_a_protocols_degrees_of_freedom_are_those_of_complete_data(fits):
    fixed = gee3.pool(one.get_robustcov_results(df=6) for one in fits)
    assert_allclose(fixed.joint_results.df, gee3.pool(fits, 6).joint_results.df)


@pytest.mark.filterwarnings("ignore:The fits are all the same")
@pytest.mark.parametrize(
    "request_",
    [{"cov_type": "small_sample"}, {"cov_type": "kauermann_carroll", "df": "bell_mccaffrey"}],
)
def test_with_nothing_missing_varying_degrees_of_freedom_are_kept(fits, request_):
    one = fits[0].get_robustcov_results(**request_)
    own, pooled = one.joint_results, gee3.pool([one, one]).joint_results
    assert_allclose(pooled.tvalues, own.tvalues)
    assert_allclose(pooled.conf_int(), own.conf_int())
    hypothesis = "mean.x = 0, scale.t = 0, corr.rho = 0.3"
    assert_allclose(pooled.wald_test(hypothesis).pvalue, own.wald_test(hypothesis).pvalue)


def test_pooled_small_sample_limits_agree_with_their_tests(fits):
    pooled = gee3.pool(one.get_robustcov_results("small_sample") for one in fits)
    loaded = pickle.loads(pickle.dumps(pooled))
    assert str(loaded.summary()) == str(pooled.summary()) and "nan" not in str(pooled.summary())
    joint = loaded.joint_results
    for row, limits in zip(np.eye(len(joint.params)), joint.conf_int().to_numpy(), strict=True):
        for limit in limits:
            assert_allclose(joint.t_test((row, limit)).pvalue, 0.05)
            assert_allclose(joint.wald_test((row, limit)).pvalue, 0.05)


def test_the_summary_keeps_the_caveats_of_the_covariance(fits):
    text = " ".join(str(gee3.pool(fits).summary()).split())
    assert "cov_type='small_sample' gives safer intervals" in text


def test_identical_fits_warn(fits):
    with pytest.warns(gee3.DataWarning, match="all the same"):
        gee3.pool(fits[0].model.fit() for _ in range(3))
    with pytest.warns(gee3.DataWarning, match="1 of the 7 fits are the same"):
        gee3.pool([*fits, fits[2]])


@pytest.mark.parametrize(
    ("other", "cause"),
    [
        (lambda data: gee3.gee("y ~ t + x", data.id // 2, data).fit(), "numbers of clusters"),
        (lambda data: gee3.gee("y ~ t + x", "k", data.assign(k=data.id)).fit(), "of groups"),
        (lambda data: fit(data, cov_struct=None, time="t"), "columns of times"),
        (lambda data: fit(data, cov_struct=None).get_robustcov_results(df=5), "values of df"),
    ],
)
def test_fits_with_other_clusters_or_options_warn(other, cause):
    first, second = imputations(0, 2)
    with pytest.warns(gee3.DataWarning, match=cause):
        gee3.pool([fit(first, cov_struct=None), other(second)])


@pytest.mark.filterwarnings("ignore::FutureWarning")  # statsmodels' MICE, under some pandas
def test_the_manuals_recipe_recovers_a_simulated_truth():
    """Without the covariates in the imputation, the effect of copper falls to about 1.4."""
    rng, n = np.random.default_rng(0), 1500
    pigs = pd.DataFrame({"pig": np.repeat([f"p{k}" for k in range(n)], 2), "week": [1, 2] * n})
    pigs["copper"] = rng.choice([0, 35], n).repeat(2)
    pigs["start_weight"], own = rng.normal(size=(2, n)).repeat(2, axis=1)
    effect = 2.0 * (pigs.copper == 35) * (pigs.week == 2)
    pigs["weight"] = effect + pigs.start_weight + own + rng.normal(size=2 * n)
    # Pigs that were heavy in the first week miss the second more often.
    is_missed = (pigs.week == 2) & (rng.random(2 * n) < 0.2 + 0.3 * (pigs.weight.shift() > 0))
    page = (Path(__file__).parents[2] / "docs" / "imputation.md").read_text("utf-8")
    setup, recipe = re.findall(r"```python\n(.*?)```", page, re.DOTALL)
    names = {}
    exec(setup, names)
    names["pigs"] = pigs[~is_missed]
    if "rng" in inspect.signature(names["MICEData"]).parameters:
        names["MICEData"] = partial(names["MICEData"], rng=0)
    else:
        np.random.seed(0)  # noqa: NPY002 - statsmodels before 0.15 draws from the global generator
    exec(recipe, names)
    params = names["pooled"].joint_results.params
    # Each tolerance is about three standard errors.
    assert params["mean.C(copper)[T.35]:C(week)[T.2]"] == pytest.approx(2, abs=0.23)
    assert params["mean.start_weight"] == pytest.approx(1, abs=0.1)
    assert params["corr.rho"] == pytest.approx(0.5, abs=0.06)
    seen = names["long"].merge(names["pigs"], on=["pig", "week"])
    assert len(seen) == (~is_missed).sum()
    assert_allclose(seen.weight_x, seen.weight_y)
