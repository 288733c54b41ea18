"""What must not change a fit: the order of rows, labels, units, and copies against weights."""

import warnings

import numpy as np
import pandas as pd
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


def fit(data, options, **more):
    return gee3.gee(groups="id", data=data, time="t", **options | more).fit(ctol=1e-10, maxiter=200)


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
