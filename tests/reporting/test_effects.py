"""Standardised means and effects, against `predict` on changed data and numerical derivatives."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.special import expit, logit
from statsmodels.tools.numdiff import approx_fprime

import gee3
from benchmarks import dropout, effects
from gee3._reporting import standardising


@pytest.fixture(scope="module")
def data():
    rng = np.random.default_rng(0)
    frame = effects.simulate(rng, 60, 4)
    frame["arm"] = pd.Categorical(rng.choice(list("cab"), 240), list("cab"))
    frame["w"], frame["years"] = rng.uniform(0.5, 2, (2, 240))
    frame["site"], frame["grade"] = (
        np.where(frame.id % 3, "north", "south"),
        rng.integers(3, size=240),
    )
    frame["count"] = rng.poisson(frame.years * np.exp(0.3 * frame.treated))
    return frame.sample(frac=1, random_state=0)


def delta_errors(results, function):
    params = results.params.to_numpy()
    rises = [
        function(params + step) - function(params - step) for step in 1e-6 * np.eye(len(params))
    ]
    gradient = np.column_stack(rises) / 2e-6
    return np.sqrt(np.diag(gradient @ results.cov_params() @ gradient.T))


def design_at(results, frame):
    return results._fitted.specification.codings["mean"].matrix(frame).T


@pytest.mark.parametrize("cov_type", ["robust", "bias_reduced", "small_sample"])
def test_risks_and_every_kind_of_effect(data, cov_type, monkeypatch):
    monkeypatch.setattr(standardising, "_NUMBERS_AT_ONCE", 500)
    formula = "y ~ arm * treated + bs(x, df=3) + offset(w / 4)"
    results = gee3.gee(
        formula, "id", data, family="binomial", weights="w", offset=data.years / 9
    ).fit(cov_type=cov_type)
    designs = [design_at(results, data.assign(arm=level)) for level in "cab"]

    def risks(params):
        return np.array(
            [
                np.average(expit(x @ params + data.w / 4 + data.years / 9), weights=data.w)
                for x in designs
            ]
        )

    table = results.average_predictions("arm")
    assert list(table.index) == list("cab")
    assert_allclose(table.estimate, risks(results.params.to_numpy()))
    assert_allclose(table.std_error, delta_errors(results, risks), rtol=1e-6)
    for kind, scale in {"difference": lambda p: p, "ratio": np.log, "odds_ratio": logit}.items():

        def gaps(params, scale=scale):
            return scale(risks(params))[1:] - scale(risks(params))[0]

        table, back = (
            results.average_effects("arm", kind=kind),
            np.exp if "ratio" in kind else np.asarray,
        )
        assert_allclose(table.estimate, back(gaps(results.params.to_numpy())))
        assert_allclose(table.std_error, delta_errors(results, gaps), rtol=1e-6)
        edge = results.average_effects("arm", kind=kind, alpha=table.pvalue.iloc[0]).iloc[0]
        assert np.isclose([edge.conf_low, edge.conf_high], back(0.0)).any()


def test_exposure_and_groups(data):
    results = gee3.gee(
        "count ~ treated * site", "id", data, family="poisson", exposure="years"
    ).fit()
    table = results.average_predictions("treated", by="site")
    for (site, treated), found in table.estimate.items():
        rows = data[data.site == site].assign(treated=treated)
        assert found == pytest.approx(results.predict(rows, exposure="years").mean())
    ratios = results.average_effects("treated", by="site", kind="ratio")
    assert ratios.std_error["north"].item() == pytest.approx(results.bse["treated"])
    assert results.average_effects("years", [1, 3], kind="ratio").estimate.item() == pytest.approx(
        3
    )


def test_slopes(data):
    results = gee3.gee("y ~ treated * x + I(x**2) + np.log(w)", "id", data, family="binomial").fit()

    def slope(params):
        b, mu = (
            dict(zip(results.params.index, params, strict=True)),
            expit(results.model.exog @ params),
        )
        return np.mean(
            mu * (1 - mu) * (b["x"] + b["treated:x"] * data.treated + 2 * b["I(x ** 2)"] * data.x)
        )

    row = results.average_effects("x", kind="slope").iloc[0]
    assert row.estimate == pytest.approx(slope(results.params.to_numpy()), rel=1e-6)
    assert row.std_error == pytest.approx(delta_errors(results, slope).item(), rel=1e-5)
    linear = gee3.gee("x ~ np.log(w) + bs(years, df=4)", "id", data).fit()
    assert_allclose(
        linear.average_effects("w", [0.5, 4], kind="slope").estimate,
        linear.params["np.log(w)"] / np.array([0.5, 4]),
        rtol=1e-4,
    )
    assert np.isfinite(linear.average_effects("years", kind="slope").std_error).all()
    with pytest.raises(gee3.DataError, match="jumps"):
        gee3.gee("x ~ np.floor(grade)", "id", data).fit().average_effects("grade", kind="slope")


def test_unconditional_errors_are_those_of_stacked_equations(data):
    """The average is one more estimating equation, whose sandwich is found numerically."""
    results = gee3.gee("y ~ treated * x", "id", data, family="binomial", weights="w").fit(
        ctol=1e-12
    )
    x, ones, zeros = (
        design_at(results, frame)
        for frame in (data, data.assign(treated=1), data.assign(treated=0))
    )

    def scores(theta):
        gaps = expit(ones @ theta[:-1]) - expit(zeros @ theta[:-1]) - theta[-1]
        rows = np.c_[x * (data.y.to_numpy() - expit(x @ theta[:-1]))[:, None], gaps]
        return (
            pd.DataFrame(rows * data[["w"]].to_numpy()).groupby(data.id.to_numpy()).sum().to_numpy()
        )

    row = results.average_effects("treated", unconditional=True).iloc[0]
    theta = np.r_[results.params, row.estimate]
    changes = np.linalg.solve(
        approx_fprime(theta, lambda t: scores(t).sum(0), centered=True), scores(theta).T
    )
    assert row.std_error == pytest.approx(np.linalg.norm(changes[-1]), rel=1e-6)
    assert row.std_error > 1.1 * results.average_effects("treated").std_error.item()


@pytest.mark.parametrize("cov_type", ["naive", "kauermann_carroll", "jackknife", "small_sample"])
def test_an_effect_that_is_the_same_in_every_row_is_its_coefficient(data, cov_type):
    results = gee3.gee("y ~ treated + w", "id", data, cov_struct="exchangeable").fit(
        cov_type=cov_type
    )
    row = results.average_effects("treated", unconditional=True).iloc[0]
    assert_allclose([row.conf_low, row.conf_high], results.conf_int().loc["treated"])


def test_the_formulas_reference_comes_first(data):
    results = gee3.gee("x ~ C(site, Treatment('south'))", "id", data).fit()
    assert results.average_effects("site").estimate["north - south"] == pytest.approx(
        results.params.iloc[1]
    )


def test_nonlinear_array_and_categorical_models(data):
    pigs = gee3.datasets.load_pigs()
    curve = gee3.nonlinear_gee("weight ~ SSlogis(week, Asym, xmid, scal)", "pig", pigs).fit()
    expected = curve.get_prediction(pd.DataFrame({"week": [2, 9]})).summary_frame()
    assert_allclose(
        curve.average_predictions("week", [2, 9])[["estimate", "std_error"]], expected.iloc[:, :2]
    )
    arrays = gee3.GEE3(
        data.y, data[["treated", "x"]].assign(const=1), data.id, family="binomial"
    ).fit()
    binary = gee3.gee("y ~ treated + x", "id", data, family="binomial").fit()
    assert_allclose(arrays.average_effects("treated"), binary.average_effects("treated"), rtol=1e-5)
    for door in (gee3.ordinal_gee, gee3.nominal_gee):
        two = (
            door("y ~ treated + x", "id", data).fit().average_effects("treated", unconditional=True)
        )
        assert_allclose(
            two.iloc[1:], binary.average_effects("treated", unconditional=True), rtol=1e-4
        )
        three = door("grade ~ treated + x", "id", data).fit()
        assert_allclose(
            three.average_predictions("treated").estimate[1],
            three.predict(data.assign(treated=1)).mean(),
        )


@pytest.mark.parametrize("level", ["observations", "clusters"])
@pytest.mark.filterwarnings("ignore:Some dropout weights are extreme")
def test_under_dropout_the_average_is_over_the_planned_visits(level):
    rng = np.random.default_rng(1)
    trial = dropout.simulate(3000, rng).assign(x=lambda d: rng.integers(2, size=len(d)))
    results = gee3.dropout_gee(
        "y ~ x + visit", "subject", trial, "~ previous(y)", level, time="visit"
    ).fit()
    row = results.average_predictions("x").loc[1]
    planned, seen = (results.predict(rows.assign(x=1)).mean() for rows in (trial, trial.dropna()))
    assert abs(row.estimate - planned) < 0.1 * abs(seen - planned)


@pytest.mark.parametrize(
    ("keywords", "cause"),
    [
        ({"variable": "xx"}, "Did you mean 'x'"),
        ({"variable": "x"}, "values="),
        ({"variable": "arm", "values": ["a", "d"]}, "no level"),
        ({"variable": "arm", "kind": "slope"}, "as a number"),
        ({"variable": "arm", "by": "sight"}, "Did you mean 'site'"),
        ({"variable": "arm", "kind": "odds_ratio"}, "between 0 and 1"),
        ({"variable": "w", "values": [-1, 1]}, "no finite prediction"),
    ],
)
@pytest.mark.filterwarnings("ignore::gee3.DataWarning")
def test_bad_arguments(data, keywords, cause):
    results = gee3.gee("years ~ arm + x + np.log(w)", "id", data).fit()
    with pytest.raises(gee3.DataError, match=cause):
        results.average_effects(**keywords)


@pytest.mark.parametrize(
    ("formula", "keywords", "is_alone"),
    [
        ("count ~ C(arm, Sum) + x * site + offset(w)", {"exposure": "years", "weights": "w"}, True),
        ("count ~ 0 + arm", {"family": "gaussian"}, True),
        ("count ~ arm + x", {"constraint": "x = 0.1"}, True),
        ("count ~ arm * x", {}, False),
        ("count ~ arm + offset(0.1 * (arm == 'a'))", {}, False),
        ("count ~ C((arm == 'a') & (x > 0))", {}, False),
    ],
)
def test_a_main_effect_gives_the_averages_of_whole_designs(
    data, formula, keywords, is_alone, monkeypatch
):
    monkeypatch.setattr(standardising, "_NUMBERS_AT_ONCE", 500)
    results = gee3.gee(formula, "id", data, **{"family": "poisson"} | keywords).fit()
    quick, plain = (standardising.Population(results._fitted, "arm", ["site"], True) for _ in "ab")
    plain._main_effect = None
    assert bool(quick._main_effect) == is_alone
    for level in "abc":
        for found, expected in zip(quick.at(level), plain.at(level), strict=True):
            assert_allclose(found, expected, rtol=1e-10, atol=1e-13)
