"""What must not change a fit or its report: order, labels, units, and copies against weights."""

import re
import warnings

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from hypothesis import assume, given, settings
from hypothesis import strategies as st
from scipy import special, stats

import gee3
from gee3 import cov_struct

families, links = sm.families, sm.families.links
quick = settings(max_examples=20, derandomize=True, deadline=None, database=None)

# Each family, with its quantiles at a linear predictor.
FAMILIES = {
    "gaussian": (families.Gaussian(), lambda u, eta: eta + special.ndtri(u)),
    "logit": (families.Binomial(), lambda u, eta: 1.0 * (u < special.expit(eta))),
    "probit": (families.Binomial(links.Probit()), lambda u, eta: 1.0 * (u < special.ndtr(eta))),
    "poisson": (families.Poisson(), lambda u, eta: stats.poisson.ppf(u, np.exp(1 + eta))),
    "gamma": (families.Gamma(links.Log()), lambda u, eta: stats.gamma.ppf(u, 4) * np.exp(eta)),
}
STRUCTURES = [
    *({"cov_struct": name} for name in ("independence", "exchangeable", "ar1", "toeplitz")),
    {"cov_struct": "unstructured"},
    {"cov_struct": cov_struct.Nested("half")},
    {"cov_struct": "ar1", "corr_formula": "~ arm"},
    {"corr_formula": "~ lag(t) + pair_mean(x)", "corr_link": "fisherz"},
    {"corr_formula": "~ pair(side)"},
]
MOMENTS = [{"cov_struct": name, "estimator": "moments"} for name in ("exchangeable", "ar1")]
seeds = st.integers(0, 2**16)


@st.composite
def studies(draw, structures=STRUCTURES + MOMENTS, names=tuple(FAMILIES)):
    """Simulated clusters with missed visits, and the arguments of a model."""
    rng, n = np.random.default_rng(draw(seeds)), draw(st.integers(60, 90))
    family, quantile = FAMILIES[draw(st.sampled_from(names))]
    cluster, t, x = np.repeat(np.arange(n), 4), np.tile(np.arange(4), n), rng.normal(size=4 * n)
    latent = np.sqrt(0.3) * rng.normal(size=n)[cluster] + np.sqrt(0.7) * rng.normal(size=4 * n)
    data = pd.DataFrame({"id": cluster, "t": t, "x": x, "half": t // 2})
    data["year"] = rng.integers(-5, 6, 4 * n)
    data["arm"] = np.array(["a", "b"])[cluster % 2]
    data["side"] = rng.choice(["left", "right"], 4 * n)
    data["y"] = quantile(special.ndtr(latent), 0.4 * x)
    options = {"formula": "y ~ x + arm", "family": family, **draw(st.sampled_from(structures))}
    if "estimator" not in options:
        options["scale_formula"] = draw(st.sampled_from(["~ 1", "~ x"]))
    return data[rng.random(4 * n) > draw(st.sampled_from([0, 0.2]))], options


def fit(data, options, how=None, **more):
    model = gee3.gee(groups="id", data=data, time="t", **options | more)
    return model.fit(ctol=1e-10, maxiter=200, **how or {})


def reference(data, options, **more):
    """A fit to compare with. One that warns need not have a unique solution."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        results = fit(data, options, **more)
    assume(not caught)
    return results


def assert_close(found, expected):
    np.testing.assert_allclose(found, expected, rtol=1e-6, atol=1e-8)


def assert_same(found, expected):
    assert_close(found.joint_results.params, expected.joint_results.params)
    assert_close(found.cov_yf, expected.cov_yf)
    assert_close(found.qic(), expected.qic())


@quick
@given(studies(), seeds)
def test_row_order(study, seed):
    data, options = study
    expected, found = reference(data, options), fit(data.sample(frac=1, random_state=seed), options)
    assert_same(found, expected)
    assert_close(found.resid_pearson[data.index], expected.resid_pearson)


@quick
@given(studies(), seeds, st.sampled_from([str, float, lambda k: 2**63 - 1 - k, pd.Timestamp]))
def test_relabelling(study, seed, label):
    data, options = study
    labels = [label(k) for k in np.random.default_rng(seed).permutation(90).tolist()]
    other = data.assign(id=[labels[k] for k in data.id], half=7 - data.half, t=data.t + seed)
    expected, found = reference(data, options), fit(other, options)
    assert_same(found, expected)
    clusters = [labels[k] for k in expected.resid_mahalanobis.index]
    assert_close(found.resid_mahalanobis.loc[clusters], expected.resid_mahalanobis)


@quick
@given(studies(), st.sampled_from([1e-9, -1e-3, 1e9]))
def test_units_of_a_covariate(study, unit):
    data, options = study
    expected = reference(data, options).joint_results
    found = fit(data.assign(x=data.x * unit), options).joint_results
    factor = np.where(expected.params.index.str.contains(r"\bx\b"), unit, 1)
    assert_close(found.params * factor, expected.params)
    assert_close(found.bse * abs(factor), expected.bse)


@quick
@given(studies(names=("gaussian", "gamma")), st.sampled_from([1e-9, 1e9]))
def test_units_of_the_response(study, unit):
    data, options = study
    expected, found = reference(data, options), fit(data.assign(y=data.y * unit), options)
    assert_close(found.fittedvalues / unit, expected.fittedvalues)
    found, expected = found.joint_results.tvalues, expected.joint_results.tvalues
    unchanged = ~expected.index.isin(["mean.Intercept", "scale.Intercept"])
    assert_close(found[unchanged], expected[unchanged])


@quick
@given(studies(STRUCTURES), st.integers(1900, 2100))
def test_calendar_year_with_its_square(study, origin):
    data, options = study
    options |= {"formula": "y ~ x + year + I(year**2)", "scale_formula": "~ year + I(year**2)"}
    expected, found = reference(data, options), fit(data.assign(year=data.year + origin), options)
    assert_close(found.fittedvalues, expected.fittedvalues)
    assert_close(found.get_prediction().se_mean, expected.get_prediction().se_mean)
    found, expected = found.joint_results, expected.joint_results
    unchanged = ~expected.params.index.str.fullmatch(r"(mean|scale)\.(Intercept|year)")
    assert_close(found.params[unchanged], expected.params[unchanged])
    assert_close(found.bse[unchanged], expected.bse[unchanged])


@quick
@given(studies(STRUCTURES), seeds)
def test_copies_of_clusters_against_weights(study, seed):
    data, options = study
    data = data.assign(w=np.random.default_rng(seed).integers(0, 4, 90)[data.id])
    copies = pd.concat(data[data.w > k].assign(id=lambda d, k=k: d.id + 100 * k) for k in range(3))
    expected, found = reference(copies, options), reference(data, options, weights="w")
    assert_close(found.joint_results.params, expected.joint_results.params)


# From here on: limits, tests, tables and effects.

INFERENCES = {
    "sandwich": ({}, {}),
    "small sample": ({}, {"cov_type": "small_sample"}),
    "CR2": ({"estimator": "gaussian"}, {"cov_type": "kauermann_carroll", "df": "bell_mccaffrey"}),
    "REML": ({"estimator": "reml"}, {"cov_type": "small_sample"}),
}
each_inference = pytest.mark.parametrize(("estimator", "how"), INFERENCES.values(), ids=INFERENCES)
SIZES, TESTS = ["estimate", "std_error", "conf_low", "conf_high"], ["df", "statistic", "pvalue"]


@pytest.fixture(scope="module")
def trial():
    """Simulated: a positive response at five visits, some missed, in three arms."""
    rng, n, visits = np.random.default_rng(3), 45, np.arange(5)
    data = pd.DataFrame({"id": np.arange(n).repeat(5), "t": np.tile(visits, n)})
    data["visit"], data["x"] = data["t"], rng.normal(size=5 * n)
    data["arm"] = np.array(["a", "b", "c"])[data["id"] % 3]
    root = np.linalg.cholesky(0.6 ** np.abs(visits - visits[:, None]))
    noise = (rng.normal(size=(n, 5)) @ root.T).ravel()
    data["y"] = np.exp(0.1 * data["x"] + 0.2 * (data["arm"] == "b") + 0.3 * noise)
    return data[rng.random(len(data)) > 0.1]


def assert_same_frame(found, expected, unit=1.0):
    """Sizes are in the response's unit, and tests have none."""
    assert list(found.index) == list(expected.index)
    assert_alike(found[SIZES] / unit, expected[SIZES])
    tests = [name for name in TESTS if name in expected]
    assert_alike(found[tests], expected[tests])


def assert_alike(found, expected):
    # Small-sample limits come from central differences, which cost some digits.
    np.testing.assert_allclose(found, expected, rtol=2e-5, atol=1e-8)


def assert_same_reports(found, expected, unit=1.0):
    """Effects, means, contrasts, predictions and tests of terms."""
    at = {"x": 0.5}
    for report in (
        lambda results: results.average_effects("arm", values=["a", "b", "c"]),
        lambda results: results.average_effects("x", kind="slope"),
        lambda results: results.average_predictions("arm", values=["a", "b", "c"]),
        lambda results: results.marginal_means("arm", at=at).sort_index(key=lambda i: i.map(str)),
    ):
        one, other = report(found), report(expected)
        assert_alike(one[SIZES] / unit, other[SIZES])
    effects = [r.average_effects("arm", values=["a", "b", "c"]) for r in (found, expected)]
    assert_same_frame(*effects, unit)
    contrasts = [r.marginal_means("arm", at=at).contrasts()["pvalue"] for r in (found, expected)]
    assert_alike(*map(np.sort, contrasts))
    frames = [results.get_prediction().summary_frame() for results in (found, expected)]
    assert_alike(frames[0] / unit, frames[1])
    for equation in ("mean", "scale", "corr"):
        tests = [r.anova(kind="marginal", equation=equation) for r in (found, expected)]
        assert_alike(*(test.sort_index().astype(float) for test in tests))


def numbers(table):
    return re.findall(r"-?\d+\.\d+", " ".join(map(str, table.frame.to_numpy().ravel())))


@each_inference
@pytest.mark.parametrize("unit", [1 / 12, 7])
def test_reports_in_any_unit_of_time(trial, estimator, how, unit):
    options = {"formula": "y ~ x + arm + visit", "scale_formula": "~ arm", **estimator}
    options |= {"cov_struct": "ar1", "corr_formula": "~ 0 + I(arm == 'a')"}
    expected = fit(trial, options, how)
    found = fit(trial.assign(t=2000 + trial["t"] * unit), options, how)
    assert_same_reports(found, expected)
    assert_alike(found.joint_results.pvalues, expected.joint_results.pvalues)
    limits = found.corr_results.conf_int()
    assert_alike(np.sign(limits) * abs(limits) ** unit, expected.corr_results.conf_int())
    assert_alike(*(r.corr_results.get_prediction().summary_frame() for r in (found, expected)))
    assert numbers(gee3.table(found)) == numbers(gee3.table(expected)) != []


@each_inference
def test_pooled_fits_in_any_unit_of_time(trial, estimator, how):
    def pooled(unit):
        options = {"formula": "y ~ x", "cov_struct": "ar1", **estimator}
        copies = (trial.assign(y=trial["y"].mask(trial["id"] == k, 1.0)) for k in range(3))
        return gee3.pool([fit(data.assign(t=data["t"] * unit), options, how) for data in copies])

    found, expected = pooled(1 / 12), pooled(1)
    assert_alike(found.corr_results.conf_int() ** (1 / 12), expected.corr_results.conf_int())
    assert_alike(found.corr_results.pvalues, expected.corr_results.pvalues)
    assert_alike(found.corr_results.fmi, expected.corr_results.fmi)
    assert numbers(gee3.table(found)) == numbers(gee3.table(expected))


def test_plans_in_any_unit_of_time():
    def clusters(unit):
        template = pd.DataFrame({"id": np.arange(8) // 4, "t": np.arange(8) % 4 * unit})
        plan = gee3.power(
            "~ id",
            "id",
            template,
            params=[0, 0.5],
            scale=1.0,
            n_clusters=30,
            time="t",
            cov_struct="ar1",
            corr_params=[0.4 ** (1 / unit)],
            hypothesis=f"corr.rho = {0.2 ** (1 / unit):.30f}",
        )
        return plan.power

    assert_alike(clusters(1 / 12), clusters(1))


@each_inference
@pytest.mark.parametrize(("family", "unit"), [("gaussian", 1e-6), ("gamma", 1e6)])
def test_reports_in_any_unit_of_the_response(trial, estimator, how, family, unit):
    options = {"formula": "y ~ x + arm", "family": FAMILIES[family][0], **estimator}
    options |= {"scale_formula": "~ x", "corr_formula": "~ lag(t)", "corr_link": "fisherz"}
    expected, found = fit(trial, options, how), fit(trial.assign(y=trial["y"] * unit), options, how)
    assert_same_reports(found, expected, unit)
    assert_alike(found.corr_results.conf_int(), expected.corr_results.conf_int())
    scales = [r.scale_results.get_prediction().summary_frame() for r in (found, expected)]
    assert_alike(scales[0] / (unit**2 if family == "gaussian" else 1), scales[1])
    tables = [gee3.table(results, equations="corr") for results in (found, expected)]
    assert numbers(tables[0]) == numbers(tables[1]) != []


@each_inference
def test_reports_in_any_order_of_terms_and_levels(trial, estimator, how):
    options = {"family": FAMILIES["gamma"][0], "corr_link": "fisherz", **estimator}
    one = {"formula": "y ~ x + visit + arm", "scale_formula": "~ x + arm"}
    one["corr_formula"] = "~ arm + lag(t)"
    other = {"formula": "y ~ arm + visit + x", "scale_formula": "~ arm + x"}
    other["corr_formula"] = "~ lag(t) + arm"
    expected, found = fit(trial, options | one, how), fit(trial, options | other, how)
    limits = [results.joint_results.conf_int().sort_index() for results in (found, expected)]
    assert_alike(*limits)
    assert sorted(numbers(gee3.table(found))) == sorted(numbers(gee3.table(expected)))
    reordered = trial.assign(arm=pd.Categorical(trial["arm"], ["c", "a", "b"]))
    found = fit(reordered, options | other, how)
    assert_same_reports(found, expected)
    for part in ("scale_results", "corr_results"):
        assert_alike(
            *(getattr(r, part).get_prediction().summary_frame() for r in (found, expected))
        )
