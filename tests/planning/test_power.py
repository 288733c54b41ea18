"""Power against closed forms, exact enumeration, statsmodels and simulation."""

import itertools

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from scipy import special, stats
from statsmodels.stats.power import TTestIndPower

import gee3

BINOMIAL = sm.families.Binomial()
EXCHANGEABLE = {"cov_struct": "exchangeable", "corr_params": [0.3]}


# A covariance is compared with its closed form at a size that no study could have.
too_few = pytest.mark.filterwarnings("ignore:These are too few clusters")


def plan(trial, params=(0, 0.5), hypothesis="mean.treated = 0", **keywords):
    return gee3.power("~ treated", "id", trial, params, hypothesis, **EXCHANGEABLE | keywords)


@pytest.mark.parametrize("alternative", ["two-sided", "larger", "smaller"])
@pytest.mark.parametrize("ratio", [1, 3])
def test_a_cluster_trial_is_a_t_test_of_cluster_means(trial, alternative, ratio):
    results = plan(
        trial, n_clusters=16, use_t=True, alternative=alternative, scale=2,
        weights=1 + (ratio - 1) * trial["treated"],
    )  # fmt: skip
    effect = 0.5 / np.sqrt(2 * (1 + 3 * 0.3) / 4)
    expected = TTestIndPower().power(effect, 16 / (1 + ratio), 0.05, ratio, None, alternative)
    assert results.power == pytest.approx(expected, rel=1e-7)
    assert results.allocation.tolist() == [16 / (1 + ratio), 16 * ratio / (1 + ratio)]


def test_a_binary_trial_needs_the_design_effect(trial):
    risks = np.array([0.2, 0.35])
    first, second = special.logit(risks)
    results = plan(
        trial, {"treated": second - first, "Intercept": first}, power=0.85, alternative="larger",
        family=BINOMIAL,
    )  # fmt: skip
    variance = 2 * (1 / (risks * (1 - risks))).sum() * (1 + 3 * 0.3) / 4
    expected = stats.norm.ppf([0.95, 0.85]).sum() ** 2 * variance / (second - first) ** 2
    assert results.n_clusters == pytest.approx(expected)
    assert results.power == pytest.approx(0.85)


def test_trials_count_as_independent_rows(trial):
    keywords = {"n_clusters": 30, "family": BINOMIAL}
    rows = gee3.power("~ treated", "id", trial, [-1, 0.5], "mean.treated = 0", **keywords)
    totals = gee3.power(
        "~ treated", "id", trial[::4], [-1, 0.5], "mean.treated = 0", var_weights=[4, 4], **keywords
    )
    assert totals.power == pytest.approx(rows.power)


@too_few
def test_a_stepped_wedge_has_hussey_and_hughess_variance():
    wedge = pd.DataFrame(itertools.product(range(3), range(4), range(30)), columns=list("spk"))
    wedge["treated"] = 1 * (wedge["p"] > wedge["s"])
    results = gee3.power(
        "~ C(p) + treated", "s", wedge.sample(frac=1, random_state=0), [0, 0, 0, 0, 0.2],
        "mean.treated = 0", n_clusters=3, scale=1.05, cov_struct="exchangeable",
        corr_params=0.05 / 1.05,
    )  # fmt: skip
    x, noise, between = np.triu(np.ones((3, 4)), 1), 1 / 30, 0.05
    u, w, v = x.sum(), (x.sum(axis=0) ** 2).sum(), (x.sum(axis=1) ** 2).sum()
    below = (3 * u - w) * noise + (u**2 + 12 * u - 4 * w - 3 * v) * between
    assert results.bse["mean.treated"] ** 2 == pytest.approx(
        3 * noise * (noise + 4 * between) / below
    )


@pytest.mark.parametrize("working", [None, "independence"])
def test_counts_with_dropout_have_the_dense_sandwich(working):
    rows = [
        (3 * arm + last, arm, t) for arm in (0, 1) for last in range(3) for t in range(last + 1)
    ]
    data = pd.DataFrame(rows, columns=["id", "arm", "t"])
    fractions, params = np.array([1, 2, 7, 2, 3, 5]), np.array([1.0, 0.1, -0.1, -0.2])
    results = gee3.power(
        "~ arm * t", "id", data, params, "mean.arm = 0, mean.arm:t = 0", n_clusters=80, time="t",
        family=sm.families.Poisson(), scale=2, cov_struct=gee3.cov_struct.Autoregressive(rho=0.6),
        weights=fractions[data["id"]], working=working,
    )  # fmt: skip
    slope, meat = np.zeros((2, 4, 4))
    for fraction, (_, part) in zip(4 * fractions, data.groupby("id"), strict=True):
        t = part["t"].to_numpy()
        x = np.column_stack([t * 0 + 1, part["arm"], t, part["arm"] * t])
        mu = np.exp(x @ params)
        true = 2 * np.sqrt(np.outer(mu, mu)) * 0.6 ** np.abs(t - t[:, None])
        weights = (x.T * mu) @ np.linalg.inv(np.diag(mu) if working else true)
        slope += fraction * weights @ (x.T * mu).T
        meat += fraction * weights @ true @ weights.T
    cov = np.linalg.inv(slope) @ meat @ np.linalg.inv(slope)
    np.testing.assert_allclose(results.cov_params(), cov, atol=1e-12)
    size = params[1::2] @ np.linalg.solve(cov[1::2, 1::2], params[1::2])
    assert results.power == pytest.approx(stats.ncx2.sf(stats.chi2.isf(0.05, 2), 2, size))


@pytest.mark.parametrize("size", [2, 7, 600])
@too_few
def test_the_variance_and_intraclass_correlation_of_normal_clusters(size):
    results = gee3.power(
        "~ 1", "id", {"id": [1] * size}, [3], "corr.rho = 0.1", n_clusters=1, scale_params=[0.7],
        **EXCHANGEABLE,
    )  # fmt: skip
    effect = 1 + (size - 1) * 0.3
    expected = [
        np.exp(0.7) * effect / size,
        2 * (1 + (size - 1) * 0.3**2) / size,
        2 * (0.7 * effect) ** 2 / (size * (size - 1)),
    ]
    np.testing.assert_allclose(results.bse**2, expected)


def population(types, outcomes, chances):
    """Every outcome of every type as a cluster, weighted by its chance."""
    parts = [
        rows.assign(y=outcome, id=place * len(types) + number, chance=chance)
        for number, rows in enumerate(types)
        for place, (outcome, chance) in enumerate(
            zip(outcomes[number], chances[number], strict=True)
        )
    ]
    return pd.concat(parts, ignore_index=True)


def exact_covariance(model, data, **keywords):
    """One cluster's, from the estimates' derivatives in each outcome's weight."""
    results = model.fit(ctol=1e-12, **keywords).joint_results
    total = np.zeros((len(results.params),) * 2)
    for group, chance in data.groupby("id")["chance"].first().items():
        moved = model.update(weights=data["chance"] + 1e-6 * (data["id"] == group))
        again = moved.fit(ctol=1e-12, start_params=results.params.to_numpy(), **keywords)
        influence = (again.joint_results.params - results.params) / 1e-6
        total += chance * np.outer(influence, influence)
    return results.params, total


@pytest.mark.parametrize("estimator", ["equations", "gaussian"])
@too_few
def test_three_equations_of_normal_pairs_by_quadrature(estimator):
    """The variance depends on the mean, so that every block of the slope counts."""
    types = [pd.DataFrame({"twin": k, "x": [0.0, 1.0 + k]}) for k in (0, 1)]
    nodes = np.array(list(itertools.product([-(3**0.5), 0, 3**0.5], repeat=2)))
    chances = np.where(nodes == 0, 2 / 3, 1 / 6).prod(axis=1) / 2
    outcomes = []
    for rows, rho in zip(types, np.tanh([0.3, 0.8]), strict=True):
        mean = 5 + rows["x"].to_numpy()
        root = np.linalg.cholesky([[1, rho], [rho, 1]])
        outcomes.append(mean + mean * np.exp(-1.5 + 0.2 * rows["x"].to_numpy()) * (nodes @ root.T))
    data = population(types, outcomes, [chances] * 2)
    keywords = {
        "varfunc": gee3.varfuncs.mu_squared, "scale_formula": "~ x", "corr_formula": "~ twin",
        "corr_link": "fisherz", "estimator": estimator,
    }  # fmt: skip
    params, cov = exact_covariance(
        gee3.gee("y ~ x", "id", data, weights="chance", **keywords), data
    )
    results = gee3.power(
        "~ x", "twin", pd.concat(types), [5, 1], "corr.twin = 0", n_clusters=1,
        scale_params=[-3, 0.4], corr_params=[0.6, 1.0], **keywords,
    )  # fmt: skip
    pd.testing.assert_series_equal(results.params, params)
    np.testing.assert_allclose(results.cov_params(), cov, rtol=1e-3, atol=1e-4)


@pytest.mark.parametrize("association", ["correlation", "odds_ratio"])
@too_few
def test_binary_pairs_by_enumeration(association):
    types = [pd.DataFrame({"twin": k, "x": [0.0, 1.0]}) for k in (0, 1)]
    outcomes, risk = np.array([[0, 0], [0, 1], [1, 0], [1, 1]]), special.expit([-1.0, -0.4])
    resid = (outcomes - risk) / np.sqrt(risk * (1 - risk))
    apart = np.where(outcomes, risk, 1 - risk).prod(axis=1) / 2
    data = population(types, [outcomes] * 2, [apart * (1 + r * resid.prod(1)) for r in (0.2, 0.5)])
    keywords = {"family": BINOMIAL, "corr_formula": "~ twin", "association": association}
    model = gee3.gee("y ~ x", "id", data, weights="chance", **keywords)
    params, cov = exact_covariance(model, data, scale=1)
    results = gee3.power(
        "~ x", "twin", pd.concat(types), [-1, 0.6], "corr.twin = 0", n_clusters=1,
        corr_params=params.to_numpy()[2:], **keywords,
    )  # fmt: skip
    sd = np.sqrt(cov.diagonal())
    assert np.abs((results.cov_params().to_numpy() - cov) / sd / sd[:, None]).max() < 0.01
    np.testing.assert_allclose(results.cov_params().iloc[:2, :2], cov[:2, :2], rtol=1e-4)
    assert "500,000 simulated clusters" in str(results)


@pytest.mark.parametrize(
    "keywords",
    [
        {"cov_struct": "ar1", "corr_params": [0.5]},
        {"cov_struct": "ar1", "corr_params": [0.5], "estimator": "gaussian"},
        {"cov_struct": "ar1", "corr_params": [0.5], "working": "independence"},
        {"cov_struct": gee3.cov_struct.Stationary(2), "corr_params": [0.3, 0.1]},
    ],
)
def test_series_whose_pairs_are_not_listed_plan_as_those_that_are(keywords):
    data = pd.DataFrame(itertools.product([0, 1], range(40)), columns=["treated", "t"])
    data = data.sample(70, random_state=0)
    listed, unlisted = (
        gee3.power(
            "~ treated + t", "treated", data, [0, 1, 0], "mean.treated = 0", n_clusters=10,
            time="t", scale_params=[0], max_pairs=most, **keywords,
        )
        for most in (1e8, 1000)
    )  # fmt: skip
    np.testing.assert_allclose(unlisted.cov_params(), listed.cov_params(), atol=1e-10)
    assert unlisted.confirm(3).n_failed == 0


def test_the_sentence_rounds_up_to_whole_sets(trial):
    results = plan(trial, power=0.9, weights=1 + trial["treated"])
    assert 87 < results.n_clusters < 90
    assert str(results) == (
        "With 90 clusters of 4 observations (30 and 60 of the 2 types), a two-sided z test at the "
        "5% level has 90.1% power to reject mean.treated = 0 when mean.treated = 0.5. This assumes "
        "a Gaussian response with the identity link, a scale of 1, the correlation structure "
        "Exchangeable, mean coefficients (Intercept = 0, treated = 0.5) and correlation "
        "coefficients (rho = 0.3), and an analysis by GEE."
    )
    odd = plan(trial, power=0.9, weights=0.137 + trial["treated"])
    assert 0 <= odd.allocation.sum() - odd.n_clusters < 2
    assert plan(trial, n_clusters=210, weights=odd.allocation[trial["id"]].values).power > 0.9


@pytest.mark.parametrize("use_t", [False, True])
def test_the_curve_is_the_power_at_each_size(trial, use_t):
    sizes, powers = plan(trial, power=0.8, use_t=use_t).plot().axes[0].lines[0].get_data()
    plt.close("all")
    assert powers[80] == plan(trial, n_clusters=sizes[80], use_t=use_t).power
    assert powers[0] < 0.1 and powers[-1] > 0.95


def test_simulation_confirms_an_exact_t_test(trial):
    """With equal arms and clusters, the adjusted sandwich is the t test of cluster means."""
    results = plan(trial, [0, 1], n_clusters=8, use_t=True, alternative="larger")
    check = results.confirm(500, cov_type="df_adjusted")
    assert abs(check.power - results.power) < 3 * check.power_se
    assert abs(check.size - 0.05) < 3 * check.size_se
    assert check.power_se == pytest.approx(np.sqrt(check.power * (1 - check.power) / 500))
    assert "500 simulated studies of 8 clusters" in str(check) and "df_adjusted" in str(check)
    assert results.confirm(60, use_t=False).power > results.confirm(60, cov_type="jackknife").power


@pytest.mark.parametrize(
    "keywords",
    [
        {"hypothesis": "corr.rho = 0.24", "family": BINOMIAL},
        {"hypothesis": "mean.treated = 0, mean.Intercept = 0", "working": "independence"},
        {"family": BINOMIAL, "association": "odds_ratio", "working": "independence"},
    ],
)
def test_simulation_confirms_other_analyses(trial, keywords):
    results = plan(trial, [0, 0.3], power=0.6, **keywords)
    check = results.confirm(150)
    assert abs(check.power - check.analytic_power) < 3 * check.power_se


def test_failed_studies_are_counted(trial):
    results = plan(trial, [-3, 2], n_clusters=8, family=BINOMIAL, corr_params=[0.05])
    with pytest.warns(gee3.DataWarning, match="could not be fitted"):
        assert results.confirm(20).n_failed > 2


def test_a_family_that_cannot_be_simulated_plans_its_mean(trial):
    family = sm.families.InverseGaussian(sm.families.links.Log())
    results = plan(trial, n_clusters=40, family=family)
    assert results.bse["mean.treated"] ** 2 == pytest.approx((1 + np.exp(0.5)) * 1.9 / 4 / 20)
    assert np.isnan(results.bse["corr.rho"])
    with pytest.raises(NotImplementedError, match="InverseGaussian"):
        results.confirm()
    with pytest.raises(NotImplementedError, match="comes by simulation"):
        plan(trial, hypothesis="corr.rho = 0", n_clusters=40, family=family)


def test_an_impossible_correlation_draws_a_warning(trial):
    with pytest.warns(gee3.DataWarning, match="could not all be reached"):
        plan(trial.assign(treated=[0, 1] * 4), [-3, 3], power=0.8, family=BINOMIAL)


@pytest.mark.parametrize(
    ("keywords", "message"),
    [
        ({"params": [0]}, r"has 1 values, and needs 2.*\['Intercept', 'treated'\]"),
        ({"params": {"Intercept": 0, "treat": 1}}, r"'treat'.*Did you mean 'treated'.*Intercept"),
        ({"params": {"treated": 1}}, "lacks 'Intercept'"),
        ({"params": [0, np.nan]}, "finite numbers"),
        ({"params": [0, 0]}, "satisfy it"),
        ({"alternative": "smaller"}, "other side"),
        ({"alternative": "larger", "hypothesis": "mean.treated, mean.Intercept"}, "one constraint"),
        ({"hypothesis": "treated = 0"}, "mean.treated"),
        ({"hypothesis": "mean.treated = 0, mean.treated = 1"}, "contradict"),
        ({"hypothesis": "corr.rho = 0", "working": "independence"}, "could not be read"),
        ({"corr_params": None}, r"corr_params is required.*\['rho'\]"),
        ({"corr_params": [-0.5]}, "not positive definite"),
        ({"cov_struct": None}, "has no coefficients"),
        ({"cov_struct": sm.cov_struct.Exchangeable()}, "gee3.cov_struct"),
        ({"scale_formula": "~ treated"}, "scale_params is required"),
        ({"scale": 2, "scale_params": [0]}, "fixes the scale"),
        ({"scale": -1}, "positive"),
        ({"scale_params": [-1], "scale_link": "identity"}, "not positive"),
        ({"family": sm.families.Poisson(sm.families.links.Log()), "params": [1e3, 1]}, "range"),
        ({"weights": np.arange(8) + 1}, "varies inside cluster 1"),
        ({"offset": [np.nan] + [0] * 7}, "missing"),
        ({"power": 80}, "as in 0.8"),
        ({"alpha": 5}, "alpha"),
        ({"working": "ar1"}, "independence"),
        ({"power": None, "n_clusters": 2, "use_t": True}, "more clusters than the 2"),
        ({"power": None, "n_clusters": 2, "df": "bell_mccaffrey"}, "no degrees of freedom"),
        ({"df": "satterthwaite"}, "bell_mccaffrey"),
        ({"df": 0}, "at least 1"),
        ({"power": None, "n_clusters": -3}, "positive"),
        ({"constraint": "Intercept = 1"}, "does not satisfy"),
    ],
)
def test_bad_plans_are_refused(trial, keywords, message):
    with pytest.raises(ValueError, match=message):
        plan(trial, **{"power": 0.8} | keywords)


def test_bad_calls_are_refused(trial):
    for keywords in {}, {"power": 0.8, "n_clusters": 10}:
        with pytest.raises(TypeError, match="one of n_clusters and power"):
            plan(trial, **keywords)
    with pytest.raises(gee3.DataError, match="no response"):
        gee3.power("y ~ treated", "id", trial, [0, 1], "mean.treated = 0", power=0.8)
    with pytest.raises(gee3.DataError, match="too few for this template"):
        plan(trial, power=0.8, weights=1 + 8 * trial["treated"]).confirm(n_clusters=3)


def clusters_of(**columns):
    """A template with a cluster for each combination of values, of which one is `size`."""
    types = pd.DataFrame(itertools.product(*columns.values()), columns=list(columns))
    rows = types.loc[types.index.repeat(types["size"])].rename_axis("id").reset_index()
    return types, rows.assign(t=rows.groupby("id").cumcount())


@pytest.mark.parametrize(
    ("keywords", "argument"),
    [
        ({"formula": "~ t + arm", "params": [0, 0.1, 0.5]}, "params"),
        ({"scale_formula": "~ t + arm", "scale_params": np.array([0, 0.1, 0.5])}, "scale_params"),
        ({"corr_formula": "~ lag(t) + arm", "corr_params": [0.3, -0.05, 0.1]}, "corr_params"),
        (
            {"formula": "~ t + arm", "params": [0, 0.5, 0.5], "hypothesis": [[0, 0, 1]]},
            "hypothesis",
        ),
    ],
)
def test_a_list_whose_order_is_not_the_formulas_draws_a_warning(keywords, argument):
    rows = clusters_of(arm=["a", "b"], size=[4])[1]
    usual = {"formula": "~ arm", "params": [0, 0.5], "hypothesis": "mean.arm[T.b] = 0"}
    with pytest.warns(gee3.DataWarning, match=rf"^{argument} has no names.*'arm\[T.b\]', '"):
        gee3.power(groups="id", data=rows, time="t", power=0.8, **usual | keywords)


def test_coefficients_that_can_be_read_in_one_way_only_draw_no_warning():
    rows = clusters_of(arm=["a", "b"], size=[4])[1]
    for formula, params in (
        ("~ t + arm", {"Intercept": 0, "t": 0.1, "arm[T.b]": 0.5}),
        ("~ t + arm", [0, 0.5, 0.5]),
        ("~ arm + t", [0, 0.5, 0.1]),
    ):
        results = gee3.power(formula, "id", rows, params, "mean.arm[T.b] = 0", power=0.8)
        assert results.n_clusters == pytest.approx(2.801585**2 / 0.5**2, rel=1e-4)


@pytest.mark.parametrize(
    ("arms", "formula", "params", "hypothesis", "n_clusters"),
    [
        (2, "~ arm", [0, 0.3], "mean.arm = 0", 44),
        (3, "~ C(arm)", [0, 0.3, 0.3], "mean.C(arm)[T.1] = 0", 66),
        (4, "~ I(1 * (t % 5 > arm)) + C(t % 5)", [0] * 5 + [0.1], np.eye(7)[5:6], 48),
    ],
)
@pytest.mark.filterwarnings("ignore:.*has no names")
def test_left_over_clusters_keep_the_arms_alike(arms, formula, params, hypothesis, n_clusters):
    types, rows = clusters_of(arm=range(arms), size=[10, 50, 30, 20, 40])
    keywords = {"n_clusters": n_clusters, "cov_struct": "exchangeable", "corr_params": [0.05]}
    results = gee3.power(formula, "id", rows, params, hypothesis, **keywords)
    counts = results.allocation.to_numpy()
    assert counts.sum() == n_clusters and np.ptp(counts) == 1
    assert (counts.reshape(arms, -1) == counts[:5]).all()
    assert counts @ types["size"] == 30 * n_clusters
    exact = gee3.power(formula, "id", rows, params, hypothesis, weights=counts[rows.id], **keywords)
    assert f"{exact.power:.1%} power" in str(results)


def test_arms_that_cannot_be_equal_draw_a_warning(trial):
    with pytest.warns(gee3.DataWarning, match="7 clusters do not divide.*multiple of 2"):
        results = plan(trial, [0, 1.5], n_clusters=7)
    exact = plan(trial, [0, 1.5], n_clusters=7, weights=4 - trial["treated"])
    assert (
        f"(4 and 3 of the 2 types), a two-sided z test at the 5% level has {exact.power:.1%}"
        in (str(results))
    )


def test_rare_patterns_are_rounded_up_to_equal_arms():
    types, rows = clusters_of(treated=[0, 1], size=[2, 4])
    results = plan(rows, power=0.8, weights=np.where(rows["size"] == 2, 0.137, 0.863))
    assert results.allocation.groupby(types["treated"]).sum().nunique() == 1


@pytest.mark.parametrize(("ratio", "expected"), [(1, [2, 2]), (3, [2, 6])])
def test_a_huge_effect_still_needs_clusters_that_can_be_analysed(trial, ratio, expected):
    weights = 1 + (ratio - 1) * trial["treated"]
    results = plan(trial, [0, 9], power=0.8, weights=weights)
    assert results.n_clusters == 3 and results.allocation.tolist() == expected
    with pytest.warns(gee3.DataWarning, match="too few clusters"):
        assert "too few" in str(plan(trial, n_clusters=1 + ratio, weights=weights))


def test_a_z_test_of_few_clusters_says_what_to_use(trial):
    assert "optimistic: plan with df='bell_mccaffrey'" in str(plan(trial, n_clusters=38))
    for keywords in {"n_clusters": 40}, {"n_clusters": 38, "df": "bell_mccaffrey"}:
        assert "optimistic" not in str(plan(trial, **keywords))


@pytest.mark.parametrize("df", [10, "bell_mccaffrey"])
def test_equal_clusters_have_the_degrees_of_freedom_of_a_t_test(trial, df):
    results = plan(trial, [0, 1], n_clusters=12, df=df)
    assert results.power == pytest.approx(TTestIndPower().power(1 / np.sqrt(1.9 / 4), 6, 0.05))
    assert "t test on 10 degrees of freedom" in str(results)
    assert plan(trial, [0, 1], power=results.power, df=df).n_clusters == pytest.approx(12)


@pytest.mark.parametrize(
    "keywords",
    [
        {},
        {"df": "bell_mccaffrey"},
        {"family": BINOMIAL, "use_t": True},
        {"family": "poisson", "alternative": "smaller"},
    ],
)
def test_the_detectable_effect_has_the_power(trial, keywords):
    effect = plan(trial, [-1, 0.1], n_clusters=60, **keywords).detectable_effect(0.85)
    assert (effect < 0) == ("alternative" in keywords)
    assert plan(trial, [-1, effect], n_clusters=60, **keywords).power == pytest.approx(0.85)
    assert plan(trial, [-1, effect * 0.99], n_clusters=60, **keywords).power < 0.85


def test_detectable_effects_of_other_hypotheses(trial):
    keywords = {"n_clusters": 100, "scale_params": [0], "hypothesis": "corr.rho = 0.1"}
    rho = plan(trial, **keywords).detectable_effect()
    assert plan(trial, corr_params=[rho], **keywords).power == pytest.approx(0.8)
    joint = plan(trial, [1.2, 0.4], "mean.Intercept = 1, mean.treated = 0", power=0.8)
    assert joint.detectable_effect().to_dict() == pytest.approx(
        {"mean.Intercept": 1.2, "mean.treated": 0.4}
    )
    assert plan(trial, [0, 0], n_clusters=40).detectable_effect() == pytest.approx(
        2.801585 * np.sqrt(1.9 / 40), rel=1e-5
    )
    with pytest.raises(gee3.DataError, match=r"No effect gives 6 clusters.*the most is 0\.0"):
        plan(trial, [-4, -0.1], n_clusters=6, family=BINOMIAL).detectable_effect()


def test_a_plan_for_ar1_does_not_depend_on_the_unit_of_time():
    rows = clusters_of(size=[4])[1]
    weeks, years = (
        gee3.power(
            "~ 1", "id", rows, [0], f"corr.rho = {0.8**unit}", n_clusters=50, time=rows.t / unit,
            scale_params=[0], cov_struct="ar1", corr_params=[0.87**unit],
        )
        for unit in (1, 52)
    )  # fmt: skip
    assert years.power == pytest.approx(weeks.power)


@pytest.mark.parametrize(
    ("keywords", "message"),
    [
        ({"n_sim": 10**9}, "limit of 10,000,000 studies"),
        ({"n_clusters": 10**9}, "limit for a simulated study is 20,000,000"),
        ({"n_clusters": 10**30}, "limit is 1e"),
    ],
)
def test_a_huge_simulation_is_refused(trial, keywords, message):
    with pytest.raises(gee3.DataError, match=message):
        plan(trial, power=0.8).confirm(**keywords)


def test_a_notebook_shows_dollar_signs_as_text(trial):
    rows = trial.assign(treated=np.where(trial["treated"], "$5 <b>", "$0"))
    page = plan(rows, hypothesis=[[0, 1, 0]], power=0.8)._repr_html_()
    assert "mathjax_ignore" in page and "<b>" not in page


@pytest.mark.parametrize(
    ("hypothesis", "keywords"),
    [
        ("mean.treated = 0", {}),
        ("mean.treated = 0", {"working": "independence"}),
        ("mean.treated = 0, mean.t = 0", {}),
    ],
)
def test_unequal_clusters_have_the_dense_degrees_of_freedom(hypothesis, keywords):
    """Those of Pustejovsky and Tipton, from the residual maker of the whole study."""
    types, rows = clusters_of(treated=[0, 1], size=[2, 3, 9])
    results = gee3.power(
        "~ treated + t", "id", rows, [0, 0.8, 0.1], hypothesis, n_clusters=12, df="bell_mccaffrey",
        **EXCHANGEABLE | keywords,
    )  # fmt: skip
    blocks, rho = [], 0.0 if keywords else 0.3
    for treated, size in types.to_numpy().repeat(2, axis=0):
        x = np.column_stack([np.ones(size), np.full(size, treated), np.arange(size)])
        blocks.append(np.linalg.solve(np.linalg.cholesky(rho + (1 - rho) * np.eye(size)), x))
    x, tested = np.vstack(blocks), [1, 2][: hypothesis.count("=")]
    bread, q = np.linalg.inv(x.T @ x), len(tested)
    contrasts = bread[:, tested] @ np.linalg.inv(np.linalg.cholesky(bread[tested][:, tested])).T
    maker, parts = np.eye(len(x)) - x @ bread @ x.T, []
    for own in np.split(np.arange(len(x)), np.cumsum([len(block) for block in blocks])[:-1]):
        values, vectors = np.linalg.eigh(maker[own][:, own])
        parts.append(maker[:, own] @ (vectors / np.sqrt(values)) @ vectors.T @ x[own] @ contrasts)
    products = [a.T @ b for a in parts for b in parts]
    df = q * (q + 1) / sum(np.trace(p) ** 2 + np.trace(p @ p) for p in products) - q + 1
    effect = results.params.to_numpy()[tested]
    size = effect @ np.linalg.solve(results.cov_params().iloc[tested, tested], effect)
    assert results.power == pytest.approx(stats.ncf.sf(stats.f.isf(0.05, q, df), q, df, size))


@pytest.mark.parametrize("working", [None, "independence"])
def test_simulation_confirms_a_small_trial_by_reml(trial, working):
    keywords = {"df": "bell_mccaffrey", "estimator": "reml", "working": working}
    results = plan(trial, [0, 1.2], n_clusters=8, **keywords)
    check = results.confirm(60)
    assert check.cov_type == "kauermann_carroll" and "REML" in str(results)
    assert abs(check.power - results.power) < 3 * check.power_se
    with pytest.raises(TypeError, match=r"give it to gee3\.power"):
        results.confirm(estimator="reml")


@pytest.mark.parametrize("estimator", ["equations", "gaussian"])
def test_kinds_and_counts_plan_as_listed_pairs_do(estimator):
    counts = pd.DataFrame(itertools.product(range(2), range(3)), columns=["id", "period"])
    counts = counts.assign(n=[30, 20, 40, 35, 25, 20], treated=1 * (counts.period > counts.id))
    rows = counts.loc[counts.index.repeat(counts["n"])].sample(frac=1, random_state=0)
    keywords = {
        "formula": "~ treated", "groups": "id", "params": [5, 1], "n_clusters": 40,
        "hypothesis": "corr.Intercept = 0.05", "scale_formula": "~ period",
        "scale_params": [-2, 0.1], "corr_params": [0.1, -0.02], "varfunc": gee3.varfuncs.mu,
        "estimator": estimator,
    }  # fmt: skip
    lags = [np.abs(np.subtract.outer(p.values, p.values)) for _, p in rows.groupby("id").period]
    lags = np.concatenate([lag[np.triu_indices(len(lag), 1)] for lag in lags])
    pairs = pd.DataFrame({"Intercept": 1.0, "lag": lags})
    listed = gee3.power(data=rows.sort_values("id", kind="stable"), exog_corr=pairs, **keywords)
    for given in {"data": rows}, {"data": counts, "freq_weights": "n"}:
        found = gee3.power(corr_formula="~ lag(period)", **given | keywords)
        np.testing.assert_allclose(found.cov_params(), listed.cov_params(), atol=1e-10)
        assert "80 to 90 observations" in str(found) and not found.confirm(2).n_failed


def test_a_cohort_with_missed_visits_plans_as_listed_pairs_do():
    rows = pd.DataFrame(itertools.product(range(40), range(3)), columns=["person", "period"])
    rows = rows.sample(frac=0.8, random_state=1).assign(id=0)
    first, second = np.triu_indices(len(rows), 1)
    same = [1.0 * (rows[name].values[first] == rows[name].values[second]) for name in rows]
    by_kinds, listed = (
        gee3.power(
            "~ period", "id", rows, [0, 1], "mean.period = 0", n_clusters=40, scale_params=[0],
            corr_params=[0.05, 0.3, 0.04], **given,
        )
        for given in (
            {"corr_formula": "~ same(person) + same(period)", "max_pairs": 1000},
            {"exog_corr": np.column_stack([same[2], *same[:2]])},
        )
    )  # fmt: skip
    np.testing.assert_allclose(by_kinds.cov_params(), listed.cov_params(), atol=1e-10)
