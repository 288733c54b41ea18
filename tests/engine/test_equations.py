"""The engine against the three equations, written out by cluster and differentiated numerically."""

from itertools import combinations

import numpy as np
import pytest
from scipy.linalg import block_diag, toeplitz
from statsmodels.genmod import families
from statsmodels.genmod.families import links

import gee3
from gee3._engine.algebra import segments
from gee3._engine.equations import batch
from gee3._engine.structures import listed
from gee3.cov_struct import Autoregressive, Exchangeable, Fixed, Nested, NonStationary, Stationary


def lag(a, b):
    return int(abs(a.t - b.t))


def yule_walker(g, distance):
    series, weights = [1, *g], np.linalg.solve(toeplitz([1, g[0]]), g)
    while len(series) <= distance:
        series.append(weights[0] * series[-1] + weights[1] * series[-2])
    return series[distance]


VISIT_PAIRS = list(combinations(range(5), 2))
MATRIX = toeplitz([1, 0.4, 0.3, 0.1, 0.2])
# Each model's options, and its correlation of two rows as a function of the coefficients.
CORRELATIONS = {
    "independence": ({}, lambda g, a, b: 0),
    "exchangeable": ({"cov_struct": "exchangeable"}, lambda g, a, b: g[0]),
    "held": ({"cov_struct": Exchangeable(0.3)}, lambda g, a, b: 0.3),
    "by arm": (
        {"cov_struct": "exchangeable", "corr_formula": "~ arm", "corr_link": "fisherz"},
        lambda g, a, b: np.tanh((g[0] + g[1] * a.arm) / 2),
    ),
    "nested": ({"cov_struct": Nested("f")}, lambda g, a, b: g[0] + g[1] * (a.f == b.f)),
    "ar1": ({"cov_struct": "ar1"}, lambda g, a, b: g[0] ** lag(a, b)),
    "ar1 held": ({"cov_struct": Autoregressive(rho=-0.3)}, lambda g, a, b: (-0.3) ** lag(a, b)),
    "ar1 by arm": (
        {"cov_struct": "ar1", "corr_formula": "~ arm"},
        lambda g, a, b: (g[0] + g[1] * a.arm) ** lag(a, b),
    ),
    "ar2": ({"cov_struct": Autoregressive(2)}, lambda g, a, b: yule_walker(g, lag(a, b))),
    "toeplitz": ({"cov_struct": "toeplitz"}, lambda g, a, b: g[lag(a, b) - 1]),
    "banded": ({"cov_struct": Stationary(2)}, lambda g, a, b: [*g, 0, 0][lag(a, b) - 1]),
    "nonstationary": ({"cov_struct": NonStationary(1)}, lambda g, a, b: g[a.t] * (lag(a, b) == 1)),
    "unstructured": (
        {"cov_struct": "unstructured"},
        lambda g, a, b: g[VISIT_PAIRS.index((a.t, b.t))],
    ),
    "fixed": ({"cov_struct": Fixed(MATRIX)}, lambda g, a, b: MATRIX[a.t, b.t]),
    "regression": (
        {"corr_formula": "~ lag(t) + pair_mean(z)", "corr_link": "fisherz"},
        lambda g, a, b: np.tanh((g[0] + g[1] * lag(a, b) + g[2] * (a.z + b.z) / 2) / 2),
    ),
}
RESPONSES = {
    "y": families.Gaussian(),
    "count": families.Poisson(),
    "binary": families.Binomial(links.Probit()),
    "positive": families.Gamma(links.Log()),
}


def jacobian(function, at, step=1e-6):
    columns = [(function(at + h) - function(at - h)) / (2 * step) for h in step * np.eye(len(at))]
    return np.array(columns).reshape(len(at), len(function(at))).T


def working_matrix(structure, size):
    lags = toeplitz(np.arange(size))
    if structure is None:
        return np.eye(size)
    return structure.rho ** (lags if isinstance(structure, Autoregressive) else np.minimum(lags, 1))


def cluster_terms(rows, response, theta, correlation, options):
    """One cluster's score, and its slope with D and V held as the method holds them."""
    family, records = options["family"], list(rows.itertuples())
    x1, x2 = (np.column_stack([np.ones(len(rows)), rows[names]]) for names in (["x", "arm"], ["z"]))
    w, precision = (
        rows[options[k]].to_numpy() if k in options else np.ones(len(rows))
        for k in ("weights", "var_weights")
    )
    first, second = np.triu_indices(len(rows), 1)
    y, variance = rows[response].to_numpy(), options.get("varfunc", family.variance)

    def fitted(theta):
        rho = [
            correlation(theta[5:], records[j], records[k])
            for j, k in zip(first, second, strict=True)
        ]
        return (
            family.link.inverse(x1 @ theta[:3]),
            np.exp(x2 @ theta[3:5]),
            np.array(rho, dtype=float),
        )

    def residuals(theta):
        mu, phi, rho = fitted(theta)
        r = (y - mu) / np.sqrt(phi * variance(mu) / precision)
        return np.r_[
            w * (y - mu),
            w * (phi * r**2 - phi),
            np.sqrt(w[first] * w[second]) * (r[first] * r[second] - rho),
        ]

    mu, phi, rho = fitted(theta)
    matrix = np.eye(len(rows))
    matrix[first, second] = matrix[second, first] = rho
    variances = (
        phi * variance(mu) / precision,
        2 * options.get("scale_varfunc", np.square)(phi),
        options.get("corr_varfunc", np.ones_like)(rho),
    )
    matrices = (
        matrix,
        working_matrix(options.get("scale_working_corr"), len(rows)),
        working_matrix(options.get("corr_working_corr"), len(rho)),
    )
    covariance = block_diag(
        *(m * np.sqrt(np.outer(v, v)) for m, v in zip(matrices, variances, strict=True))
    )
    levers = np.linalg.solve(covariance, jacobian(lambda at: np.concatenate(fitted(at)), theta)).T
    return levers @ residuals(theta), -levers @ jacobian(residuals, theta)


def check(data, response, name, **options):
    extra, correlation = CORRELATIONS[name]
    options = {"family": RESPONSES[response]} | extra | options
    model = gee3.gee(f"{response} ~ x + arm", "id", data, time="t", scale_formula="~ z", **options)
    results = model.fit(ctol=1e-10)
    theta = results.joint_results.params.to_numpy()
    terms = [
        cluster_terms(rows.sort_values("t"), response, theta, correlation, options)
        for _, rows in data.groupby("id")
    ]
    scores, slope = np.array([score for score, _ in terms]), sum(slope for _, slope in terms)
    np.testing.assert_allclose(scores.sum(axis=0), 0, atol=1e-6)
    to_engine = results._fitted.fit.basis.inverse
    np.testing.assert_allclose(
        to_engine.T @ results._fitted.fit.slope @ to_engine, slope, rtol=1e-6, atol=1e-6
    )
    diagonal = block_diag(*(slope[at, at] for at in (slice(3), slice(3, 5), slice(5, None))))
    for ours, bread in ((results.cov_yf, slope), (results.cov_lp, diagonal)):
        changes = np.linalg.solve(bread, scores.T)
        np.testing.assert_allclose(ours, changes @ changes.T, rtol=1e-5, atol=1e-9)


@pytest.fixture(scope="module")
def untidy(simulate_visits):
    data = simulate_visits(1, clusters=50, keep=0.75, shuffle=True)
    return data[(data["id"] > 2) | ~data.duplicated("id")]  # three clusters of one row


@pytest.mark.parametrize("name", CORRELATIONS)
def test_every_structure_with_missed_visits(untidy, name):
    check(untidy, "count", name)


@pytest.mark.parametrize("name", CORRELATIONS)
def test_every_structure_with_both_kinds_of_weight(simulate_visits, name):
    check(simulate_visits(2, clusters=40), "y", name, weights="w", var_weights="cluster_w")


@pytest.mark.parametrize("response", RESPONSES)
def test_every_family(untidy, response):
    check(untidy, response, "regression")


@pytest.mark.parametrize("name", ["exchangeable", "nested"])
def test_the_sums_for_long_clusters(simulate_visits, monkeypatch, name):
    monkeypatch.setattr(segments, "_LONG", 2)
    check(simulate_visits(2, clusters=40), "binary", name, weights="w")


def test_a_custom_variance_function(untidy):
    check(untidy, "y", "toeplitz", varfunc=lambda mu: 1 + 0.35 * np.tanh(mu))


@pytest.mark.parametrize("name", ["exchangeable", "nested", "regression"])
def test_working_covariances_of_the_later_equations(untidy, name):
    check(
        untidy,
        "positive",
        name,
        weights="w",
        scale_varfunc=gee3.varfuncs.mu,
        corr_varfunc=gee3.varfuncs.normal_product,
        scale_working_corr=Autoregressive(rho=0.3),
        corr_working_corr=Exchangeable(0.2),
    )


@pytest.mark.parametrize("name", CORRELATIONS)
def test_batches_and_shared_matrices_change_nothing(simulate_visits, monkeypatch, name):
    data = simulate_visits(3, clusters=400, keep=0.85, shuffle=True)

    def fit():
        model = gee3.gee(
            "y ~ x", "id", data, time="t", scale_formula="~ z", weights="w", **CORRELATIONS[name][0]
        )
        return model.fit(ctol=1e-10, cov_type="bias_reduced").joint_results

    whole = fit()
    monkeypatch.setattr(batch, "BATCH_ROWS", 150)
    monkeypatch.setattr(listed, "_COMMON", 2)
    pieces = fit()
    np.testing.assert_allclose(pieces.params, whole.params, rtol=1e-8)
    np.testing.assert_allclose(pieces.cov_params(), whole.cov_params(), rtol=1e-7, atol=1e-13)
