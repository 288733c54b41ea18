"""Simulated moments against the fitted ones, through public names."""

import itertools
import tracemalloc
import warnings
from dataclasses import replace

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from scipy import stats

import gee3
from gee3._engine.problem import Problem
from gee3._planning.copula.listed import DenseBlock
from gee3._planning.copula.nested import NestedBlock
from gee3._planning.simulation import Simulator

DRAWS = 6000
BINOMIAL, POISSON = sm.families.Binomial(), sm.families.Poisson()
GAMMA = sm.families.Gamma(sm.families.links.Log())


@pytest.fixture(scope="module")
def visits(simulate_visits):
    data = simulate_visits(clusters=30, size=4, keep=0.9, shuffle=True)
    rng = np.random.default_rng(1)
    data["x"] = data["x"].clip(-1, 1)
    data["trials"] = rng.integers(1, 15, len(data))
    data["s"] = rng.binomial(data["trials"], 1 / (1 + np.exp(-data["y"])))
    data["failed"], data["rate"] = data["trials"] - data["s"], data["count"] / data["w"]
    data["count"] *= 2
    return data.set_axis([f"row {label}" for label in data.index])


def fitted_scale(results):
    return results.scale if results.scale_results is None else results.scale_results.fittedvalues


def assert_moments(results, data, variance, draws=DRAWS):
    """Every mean, variance and correlation, and their averages, within Monte Carlo error."""
    drawn = results.simulate(draws, rng=0)
    assert drawn.index.equals(results.fittedvalues.index)
    resid = drawn.sub(results.fittedvalues, axis=0).div(np.sqrt(variance), axis=0)
    assert resid.notna().all(axis=None)
    differences = {"mean": [resid.to_numpy()], "variance": [resid.to_numpy() ** 2 - 1], "pairs": []}
    for group, rows in data.loc[drawn.index].sort_values("t").groupby("id"):
        values, (j, k) = resid.loc[rows.index].to_numpy(), np.triu_indices(len(rows), 1)
        wanted = results.working_correlation(group).to_numpy()[j, k]
        differences["pairs"].append(values[j] * values[k] - wanted[:, None])
    for name, parts in differences.items():
        difference = np.vstack(parts)
        difference = np.vstack([difference, difference.mean(axis=0)])
        assert np.abs(difference.mean(axis=1) / difference.std(axis=1)).max() * draws**0.5 < 5, name
    return drawn


MODELS = {
    "normal": ("y", {"scale_formula": "~ z", "corr_formula": "~ lag(t)"}),
    "normal, weights": ("y", {"cov_struct": "ar1", "weights": "cluster_w", "var_weights": "w"}),
    "normal, independent": ("y", {}),
    "normal, constraint": ("y", {"cov_struct": "unstructured", "constraint": "x = arm"}),
    "gamma": ("positive", {"family": GAMMA, "scale_formula": "~ arm", "cov_struct": "toeplitz"}),
    "counts": ("count", {"family": POISSON, "cov_struct": gee3.cov_struct.Nested("half")}),
    "counts, moments": ("count", {"family": POISSON, "cov_struct": "ar1", "estimator": "moments"}),
    "counts, weights": ("count", {"family": POISSON, "corr_formula": "~ arm", "var_weights": "w"}),
    "rates": ("rate", {"family": POISSON, "cov_struct": "exchangeable", "var_weights": "w"}),
    "negative binomial": (
        "count",
        {"family": sm.families.NegativeBinomial(alpha=0.3), "cov_struct": "exchangeable"},
    ),
    "Gaussian equations": ("y", {"cov_struct": "ar1", "estimator": "gaussian"}),
    "statsmodels": ("y", {"cov_struct": sm.cov_struct.Stationary(max_lag=2, grid=False)}),
}


@pytest.mark.parametrize("name", MODELS)
def test_draws_have_the_fitted_moments(visits, name):
    response, keywords = MODELS[name]
    if name == "statsmodels":
        visits = visits.sort_values(["t", "x"])  # its matrices follow the order of the rows
    results = gee3.gee(f"{response} ~ x + arm", "id", visits, time="t", **keywords).fit()
    variance = fitted_scale(results) * results.model.family.variance(results.fittedvalues)
    variance = pd.Series(variance, visits.index)
    if "var_weights" in keywords:
        variance /= visits["w"]
    drawn = assert_moments(results, visits, variance, DRAWS // (3 if name == "gamma" else 1))
    if response in ("count", "rate"):
        counts = drawn.mul(visits["w"], axis=0) if response == "rate" else drawn
        np.testing.assert_allclose(counts, counts.round(), atol=1e-9)


def test_binary_draws_ignore_the_scale(visits):
    model = gee3.gee("binary ~ x", "id", visits, time="t", family=BINOMIAL, cov_struct="ar1")
    results = model.fit(scale=1.5)
    drawn = assert_moments(results, visits, results.fittedvalues * (1 - results.fittedvalues))
    assert set(np.unique(drawn)) == {0, 1}


@pytest.mark.parametrize("scale", [1.0, 1.8])
def test_successes_of_several_trials(visits, scale):
    results = gee3.gee(
        "s + failed ~ x", "id", visits, time="t", family=BINOMIAL,
        cov_struct=gee3.cov_struct.Exchangeable(0.2),
    ).fit(scale=scale)  # fmt: skip
    risk, trials = results.fittedvalues, visits["trials"]
    variance = np.where(trials > 1, scale, 1) * risk * (1 - risk) / trials
    successes = assert_moments(results, visits, variance).mul(trials, axis=0)
    np.testing.assert_allclose(successes, successes.round(), atol=1e-9)


def test_draws_have_the_fitted_odds_ratios(visits):
    results = gee3.gee(
        "binary ~ x", "id", visits, time="t", family=BINOMIAL, association="odds_ratio",
        corr_formula="~ lag(t)",
    ).fit()  # fmt: skip
    drawn, order = results.simulate(DRAWS, rng=0), visits.sort_values("t")
    np.testing.assert_allclose(drawn.mean(axis=1), results.fittedvalues, atol=0.03)
    errors = []
    for _, rows in order.groupby("id"):
        for (j, early), (k, late) in itertools.combinations(rows["t"].items(), 2):
            cells = np.bincount((2 * drawn.loc[j] + drawn.loc[k]).astype(int))
            difference = np.log(cells) @ [1, -1, -1, 1] - results.corr_results.params @ [
                1,
                late - early,
            ]
            errors.append(difference / np.sqrt((1 / cells).sum()))
    assert np.abs(errors).max() < 4.5 and abs(np.mean(errors)) < 0.4


@pytest.mark.parametrize("door", [gee3.ordinal_gee, gee3.nominal_gee])
def test_categories_are_refused(visits, door):
    results = door("grade ~ x", "id", visits.assign(grade=visits["trials"] % 3)).fit()
    with pytest.raises(NotImplementedError, match="simulate cannot be used with an ordinal"):
        results.simulate()


def test_a_nonlinear_fit(visits):
    results = gee3.nonlinear_gee(
        "positive ~ a * exp(b * x)", "id", visits, start={"a": 1, "b": 0.1}, time="t",
        cov_struct="exchangeable",
    ).fit()  # fmt: skip
    assert_moments(results, visits, results.scale)


@pytest.mark.parametrize("level", ["observations", "clusters"])
def test_a_dropout_fit_draws_responses_that_nobody_misses(simulate_visits, level):
    data = simulate_visits(size=3)
    data["y"] = data["y"].mask((data["id"] % 3 == 0) & (data["t"] > data["id"] % 2))
    results = gee3.dropout_gee(
        "y ~ x", "id", data, "~ previous(y)", level, time="t", cov_struct="exchangeable"
    ).fit()
    assert_moments(results, data, results.scale)
    assert "dropout" in results.plot_diagnostics().axes[2].get_title("right")
    plt.close("all")


@pytest.mark.parametrize("response", ["y", "binary"])
@pytest.mark.parametrize(
    "keywords",
    [
        {"cov_struct": gee3.cov_struct.Nested("half")},
        {"corr_formula": "~ arm"},
        {"cov_struct": gee3.cov_struct.Autoregressive(rho=0.25)},
        {"cov_struct": gee3.cov_struct.Autoregressive(rho=0.25), "max_pairs": 2000},
        {"cov_struct": gee3.cov_struct.Stationary(2), "max_pairs": 2000},
    ],
)
def test_large_clusters_beside_small_ones(simulate_visits, response, keywords):
    data = simulate_visits(clusters=14, size=32, keep=0.95, shuffle=True)
    data = data[(data["id"] < 6) | (data["t"] < data["id"] - 5)].copy()
    data["x"] = data["x"].clip(-1, 1)
    family = BINOMIAL if response == "binary" else None
    model = gee3.gee(f"{response} ~ x", "id", data, time="t", family=family, **keywords)
    results = model.fit(scale=1.0 if family else None)
    variance = pd.Series(results.scale * model.family.variance(results.fittedvalues), data.index)
    assert_moments(results, data, variance, 3000)


@pytest.mark.parametrize("structure", ["exchangeable", gee3.cov_struct.Nested("ward")])
def test_clusters_of_thousands_take_linear_memory(structure):
    rng, size = np.random.default_rng(0), 4000
    data = pd.DataFrame({"id": np.arange(5).repeat(size), "x": rng.uniform(-1, 1, 5 * size)})
    data["ward"] = np.arange(len(data)) // 10
    effects = np.linspace(-0.6, 0.6, 5)[data["id"]] + rng.normal(0, 0.3, size // 2)[data["ward"]]
    data["y"] = rng.binomial(1, 1 / (1 + np.exp(1 - data["x"] - effects)))
    results = gee3.gee("y ~ x", "id", data, family=BINOMIAL, cov_struct=structure).fit(scale=1)
    tracemalloc.start()
    try:
        results.simulate(rng=0)
        assert tracemalloc.get_traced_memory()[1] < 8 * size**2 / 4
    finally:
        tracemalloc.stop()
    risk = results.fittedvalues.to_numpy()[:, None]
    resid = (results.simulate(100, rng=0).to_numpy() - risk) / np.sqrt(risk * (1 - risk))
    squares = resid.reshape(5, size, -1).mean(axis=1) ** 2
    rho = results.corr_results.params.iloc[0]
    assert squares.mean() == pytest.approx(rho + 1 / size, rel=0.25)


def test_a_seed_decides_the_draw_and_dropped_rows_are_left_out(visits):
    data = visits.assign(x=visits["x"].mask(visits["z"] > 1))
    results = gee3.gee("y ~ x", "id", data, cov_struct="exchangeable").fit()
    one = results.simulate(rng=3)
    assert one.name == "y" and one.index.equals(data.dropna().index)
    assert one.equals(results.simulate(rng=np.random.default_rng(3)))
    assert not one.equals(results.simulate())
    np.testing.assert_allclose(results.simulate(2, rng=3)[0], one)
    assert results.simulate(1).shape == (len(one), 1)
    for size in 0, 2.5, True:
        with pytest.raises(ValueError, match="size must be a whole number"):
            results.simulate(size)


def test_a_covariate_made_with_the_same_seed_is_not_the_noise():
    x = np.random.default_rng(0).normal(size=400)
    results = gee3.GEE3(np.arange(400.0) % 7, np.ones((400, 1)), np.arange(400)).fit()
    assert abs(np.corrcoef(results.simulate(rng=0), x)[0, 1]) < 0.2


@pytest.mark.filterwarnings("ignore:Some fitted correlations pass the bounds")
def test_an_unreachable_correlation_is_clipped_with_a_warning():
    data = pd.DataFrame({"id": np.arange(20).repeat(2), "t": np.tile([0, 1], 20)})
    data["y"] = 1.0 * (data["id"] < 2 + 4 * data["t"])
    results = gee3.gee(
        "y ~ t", "id", data, family=BINOMIAL, cov_struct=gee3.cov_struct.Exchangeable(0.7)
    ).fit()
    bound = np.sqrt(0.1 * 0.7 / (0.9 * 0.3))
    with pytest.warns(gee3.DataWarning, match=f"largest miss is {0.7 - bound:.3f}.*{bound:.3f}"):
        drawn = results.simulate(2000, rng=0).to_numpy().reshape(20, 2, -1)
    assert (drawn[:, 0] <= drawn[:, 1]).all()
    np.testing.assert_allclose(drawn.mean(axis=(0, 2)), [0.1, 0.3], atol=0.01)


def test_counts_have_at_least_the_poissons_variance(visits):
    model = gee3.gee("count ~ 1", "id", visits, family=POISSON)
    model.fit(scale=0.95).simulate()
    with pytest.warns(gee3.DataWarning, match="at least the Poisson's variance.* 2 times"):
        drawn = model.fit(scale=0.5).simulate(500, rng=0).to_numpy()
    assert drawn.var() == pytest.approx(drawn.mean(), rel=0.03)
    with pytest.warns(gee3.DataWarning, match="not a count"):
        gee3.gee("positive ~ 1", "id", visits, family=POISSON).fit(scale=1).simulate()


@pytest.mark.parametrize(
    ("formula", "keywords", "reason"),
    [
        ("positive ~ 1", {"family": sm.families.InverseGaussian()}, "InverseGaussian family"),
        ("positive ~ 1", {"family": sm.families.Tweedie(var_power=1.5)}, "Tweedie family"),
        ("I(s / trials) ~ x", {"family": BINOMIAL, "weights": "trials"}, "numbers of trials"),
        ("binary ~ x", {"family": BINOMIAL, "var_weights": "w"}, "not whole"),
    ],
)
def test_other_responses_are_refused_and_still_plot(visits, formula, keywords, reason):
    results = gee3.gee(formula, "id", visits, **keywords).fit()
    with pytest.raises(NotImplementedError, match=reason):
        results.simulate()
    axes = results.plot_diagnostics().axes[2]
    assert axes.get_title("right").startswith("no envelope")
    plt.close("all")


def test_rows_are_needed(visits):
    results = gee3.gee("y ~ x", "id", visits).fit()
    results.remove_data()
    with pytest.raises(NotImplementedError, match="remove_data"):
        results.simulate()


def envelope_and_residuals(results, **keywords):
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        axes = results.plot_diagnostics(**keywords).axes[2]
    resid = np.sort(results.resid_mahalanobis)
    corners = pd.DataFrame(axes.collections[0].get_paths()[0].vertices).groupby(0)[1]
    points = next(line for line in axes.lines if len(line.get_xdata()) == len(resid))
    np.testing.assert_allclose(points.get_ydata(), resid)
    plt.close("all")
    return corners.min().to_numpy(), corners.max().to_numpy(), resid


def test_the_envelope_of_normal_clusters_is_that_of_chi_squared(simulate_visits):
    data = simulate_visits(clusters=40, shuffle=True)
    results = gee3.gee("y ~ x", "id", data, time="t", scale_formula="~ z", cov_struct="ar1").fit()
    low, high, _ = envelope_and_residuals(results, n_sim=3999)
    ranks, levels = np.arange(1, 41), np.array([[0.025], [0.975]])
    exact = stats.chi2(5).ppf(stats.beta(ranks, 41 - ranks).ppf(levels)) / 5
    np.testing.assert_allclose([low, high], exact, rtol=0.12)
    np.testing.assert_allclose([low[5:-5], high[5:-5]], exact[:, 5:-5], rtol=0.03)


def test_a_wild_cluster_leaves_the_envelope(simulate_visits):
    data = simulate_visits()
    data["y"] += (data["id"] == 7) * 3 * (-1) ** data["t"]
    results = gee3.gee("y ~ x", "id", data, cov_struct="exchangeable").fit()
    _, high, resid = envelope_and_residuals(results)
    assert resid[-1] > high[-1]
    with pytest.raises(ValueError, match="at least 39"):
        results.plot_diagnostics(n_sim=10)


def test_a_risk_that_rounds_to_one_is_drawn_like_any_other():
    """The complementary log-log link gets there at a predictor of 3.5."""
    rng = np.random.default_rng(0)
    data = pd.DataFrame({"id": np.arange(300).repeat(2), "x": np.linspace(-3, 3, 300).repeat(2)})
    data["y"] = rng.random(600) < -np.expm1(-np.exp(2 * data["x"]))
    structure = gee3.cov_struct.Exchangeable(0.3)
    results = gee3.gee("y ~ x", "id", data, family="binomial(cloglog)", cov_struct=structure).fit()
    assert results.fittedvalues.max() > 1 - 1e-15
    draws = results.simulate(2000, rng=0)
    assert (draws.mean(axis=1) - results.fittedvalues).abs().max() < 0.05
    pair = 2 * int((results.fittedvalues - 0.5).abs().argmin() // 2)
    assert abs(np.corrcoef(draws.iloc[pair : pair + 2])[0, 1] - 0.3) < 0.07


def test_too_many_draws_are_refused():
    data = pd.DataFrame({"id": np.arange(40) // 2, "y": np.random.default_rng(0).normal(size=40)})
    with pytest.raises(gee3.DataError, match=r"limit of 500,000,000 .* at most 12,500,000"):
        gee3.gee("y ~ 1", "id", data).fit().simulate(10**10)


def wedge(people, seed=0):
    """Four clusters over four periods, with some rows missing and a continuous covariate."""
    rng = np.random.default_rng(seed)
    levels = [range(4), range(4), range(people)]
    data = pd.MultiIndex.from_product(levels, names=["id", "period", "person"]).to_frame(False)
    data = data.sample(frac=0.8, random_state=seed).reset_index(drop=True)
    return data.assign(arm=data["id"] % 2, x=rng.uniform(-1, 1, len(data)))


@pytest.mark.parametrize("family", ["gaussian", "binomial", "odds ratios"])
@pytest.mark.parametrize(
    ("formula", "params"),
    [
        ("~ lag(period)", [0.1, -0.02]),
        ("~ same(period) + same(person)", [0.03, 0.04, 0.2]),
        ("~ arm + same(person) * lag(period)", [0.05, 0.03, 0.2, -0.01, -0.03]),
    ],
)
def test_kinds_draw_the_normal_variables_of_listed_pairs(formula, params, family):
    keywords = {"family": family, "corr_params": params}
    if family == "odds ratios":
        keywords = {"family": "binomial", "association": "odds_ratio"}
        keywords["corr_params"] = 4 * np.array(params)
    data, matrices = wedge(40), []
    template = gee3.power(
        "~ x", "id", data, [-0.5, 0.5], "mean.x = 0", n_clusters=40, corr_formula=formula,
        **keywords,
    )._plan.template  # fmt: skip
    by_kinds = template.design
    listed = replace(by_kinds, correlation=by_kinds.correlation.listed(by_kinds.layout, 1e8))
    for design, form in (by_kinds, NestedBlock), (listed, DenseBlock):
        matrix = np.zeros((len(data), len(data)))
        for block in Simulator(Problem(design, template.problem.bases), template.state).blocks:
            root = block.correlate(np.eye(len(block.rows)))
            matrix[np.ix_(block.rows, block.rows)] = root.T @ root
            assert isinstance(block, form) and block.miss.size < 1e-4
        matrices.append(matrix)
    np.testing.assert_allclose(*matrices, atol=1e-4)


def test_a_fit_to_counts_is_not_simulated():
    data = wedge(3).assign(n=2)
    with pytest.raises(NotImplementedError, match="expanded rows"):
        gee3.gee("x ~ 1", "id", data, freq_weights="n").fit().simulate()
