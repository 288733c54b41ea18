"""Each covariance type against its definition, computed one cluster at a time."""

from functools import cache
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import pytest
from scipy.linalg import block_diag, sqrtm
from statsmodels.genmod.families import Poisson

import gee3

N_CLUSTERS = 16
MEAN, SCALE, CORR = slice(0, 3), slice(3, 5), slice(5, None)


class Model(NamedTuple):
    """The arguments of a fit, and its correlation as a function of gamma and a pair's two rows."""

    options: dict[str, Any]
    rho: Any


MODELS = {
    "exchangeable": Model({"cov_struct": "exchangeable"}, lambda g, a, b: g[0] + 0 * a.t),
    "ar1": Model({"cov_struct": "ar1"}, lambda g, a, b: g[0] ** np.abs(a.t - b.t)),
    "nested": Model(
        {"cov_struct": gee3.cov_struct.Nested("period")},
        lambda g, a, b: g[0] + g[1] * (a.period == b.period),
    ),
    "formula": Model(
        {"corr_formula": "~ lag(t)", "corr_link": "fisherz"},
        lambda g, a, b: np.tanh((g[0] + g[1] * np.abs(a.t - b.t)) / 2),
    ),
}
MODELS |= {
    f"weighted {name}": model._replace(
        options=model.options | {"weights": "case", "var_weights": "precision"}
    )
    for name, model in MODELS.items()
}


def simulate(n_clusters=N_CLUSTERS):
    """Overdispersed counts in clusters of 1 to 8 rows, with missed visits, in shuffled order."""
    rng = np.random.default_rng(11)
    sizes = np.r_[1, rng.integers(5, 9, n_clusters - 1)]
    ids = np.arange(n_clusters).repeat(sizes)
    data = pd.DataFrame({"id": ids, "arm": ids % 2, "x": rng.normal(3, 1, len(ids))})
    data["t"] = np.concatenate([np.sort(rng.choice(9, size, replace=False)) for size in sizes])
    data["period"] = data["t"] // 5
    noise = rng.normal(0, 0.2, n_clusters)[ids] + rng.normal(0, 0.25, len(ids))
    data["y"] = rng.poisson(np.exp(1.5 + 0.2 * data["x"] + 0.3 * data["arm"] + noise))
    data["case"], data["precision"] = rng.uniform(0.7, 1.5, (2, len(ids)))
    return data.sample(frac=1, random_state=rng)


def fit(data, name, **how):
    options = {"time": "t", "family": Poisson(), "scale_formula": "~ x"} | MODELS[name].options
    return gee3.gee("y ~ x + arm", "id", data, **options).fit(ctol=1e-11, maxiter=300, **how)


@cache
def fitted(name, n_clusters=N_CLUSTERS):
    return fit(simulate(n_clusters), name)


def derivative(function, at):
    steps = 1e-5 * np.eye(len(at))
    return np.stack([(function(at + h) - function(at - h)) / 2e-5 for h in steps], axis=-1)


def score_and_slope(rows, model, theta):
    """One cluster's U and S. The slope differentiates the residuals, and holds D and V fixed."""
    rows = rows.to_records()
    size, weighted = len(rows), "weights" in model.options
    case, precision = (rows.case, rows.precision) if weighted else np.ones((2, size))
    j, k = np.triu_indices(size, 1)

    def parts(theta):
        mu = np.exp(np.c_[np.ones(size), rows.x, rows.arm] @ theta[MEAN])
        phi = np.exp(np.c_[np.ones(size), rows.x] @ theta[SCALE])
        return mu, phi, model.rho(theta[CORR], rows[j], rows[k])

    def residuals(theta):
        mu, phi, rho = parts(theta)
        r = (rows.y - mu) / np.sqrt(phi * mu / precision)
        return np.r_[rows.y - mu, phi * r**2 - phi, r[j] * r[k] - rho]

    mu, phi, rho = parts(theta)
    correlation, sd = np.eye(size), np.sqrt(phi * mu / precision)
    correlation[j, k] = correlation[k, j] = rho
    working = block_diag(correlation * np.outer(sd, sd), np.diag(2 * phi**2), np.eye(len(j)))
    jacobian = derivative(lambda theta: np.concatenate(parts(theta)), theta)
    score_weights = (
        jacobian.T @ np.linalg.inv(working) * np.r_[case, case, np.sqrt(case[j] * case[k])]
    )
    return score_weights @ residuals(theta), -score_weights @ derivative(residuals, theta)


@cache
def by_definition(name, n_clusters=N_CLUSTERS):
    theta = fitted(name, n_clusters).joint_results.params.to_numpy()
    clusters = simulate(n_clusters).groupby("id")
    parts = [score_and_slope(rows, MODELS[name], theta) for _, rows in clusters]
    slope = sum(part for _, part in parts)
    bread, identity = np.linalg.inv(slope), np.eye(len(theta))

    def influence(adjust, bread_used=bread):
        return np.array([bread_used @ adjust(s @ bread) @ u for u, s in parts])

    def squares(rows):
        return rows.T @ rows

    def cap(hat):
        return np.diag((1 - np.minimum(0.75, hat.diagonal())) ** -0.5)

    sandwich = squares(influence(lambda hat: identity))
    deletions = influence(lambda hat: np.linalg.inv(identity - hat))
    diagonal = block_diag(*(slope[at, at] for at in (MEAN, SCALE, CORR)))
    working = np.linalg.inv(slope[MEAN, MEAN])
    working = (working + working.T) / 2
    to_naive = identity.copy()
    to_naive[MEAN, MEAN] = sqrtm(working @ np.linalg.inv(sandwich[MEAN, MEAN])).real
    root = np.linalg.cholesky(working)
    ratios, vectors = np.linalg.eigh(
        np.linalg.solve(root, np.linalg.solve(root, sandwich[MEAN, MEAN]).T)
    )
    bounded = sandwich.copy()
    bounded[MEAN, MEAN] = root @ vectors @ np.diag(np.maximum(ratios, 1)) @ vectors.T @ root.T
    return {
        "robust": sandwich,
        "yf": sandwich,
        "lp": squares(influence(lambda hat: identity, np.linalg.inv(diagonal))),
        "naive": to_naive @ sandwich @ to_naive.T,
        "bounded": bounded,
        "df_adjusted": sandwich * n_clusters / (n_clusters - 3),
        "bias_reduced": squares(deletions),
        "kauermann_carroll": squares(influence(lambda h: np.linalg.inv(sqrtm(identity - h)).real)),
        "fay_graubard": squares(influence(cap)),
        "jackknife": squares(deletions - deletions.mean(axis=0)),
    }


def joint_covariance(results, cov_type, **keywords):
    return results.get_robustcov_results(cov_type, **keywords).joint_results.cov_params().to_numpy()


def assert_same_covariance(actual, expected):
    # On the scale of correlations, so that every entry counts alike.
    unit = np.sqrt(np.outer(expected.diagonal(), expected.diagonal()))
    np.testing.assert_allclose(actual / unit, expected / unit, rtol=0, atol=1e-7)


@pytest.mark.filterwarnings("ignore:cov_type='naive' reads")
@pytest.mark.parametrize("name", MODELS)
@pytest.mark.parametrize(
    "cov_type",
    [
        *("robust", "yf", "lp", "naive", "bounded", "df_adjusted"),
        *("bias_reduced", "kauermann_carroll", "fay_graubard", "jackknife"),
    ],
)
def test_sandwiches_match_their_definitions(name, cov_type):
    assert_same_covariance(joint_covariance(fitted(name), cov_type), by_definition(name)[cov_type])


@pytest.mark.parametrize("cov_type", ["bias_reduced", "kauermann_carroll"])
def test_corrections_hold_when_most_leverages_are_small(cov_type):
    actual = joint_covariance(fitted("formula", 150), cov_type)
    assert_same_covariance(actual, by_definition("formula", 150)[cov_type])


@pytest.mark.parametrize("name", ["exchangeable", "weighted nested", "weighted formula"])
def test_full_jackknife_matches_fits_without_each_cluster(name):
    data = simulate()
    refits = [fit(data[data["id"] != k], name).joint_results.params for k in range(N_CLUSTERS)]
    expected = np.cov(np.transpose(refits), ddof=0) * (N_CLUSTERS - 1)
    assert_same_covariance(joint_covariance(fitted(name), "jackknife_full"), expected)


@pytest.mark.parametrize("name", ["weighted exchangeable", "ar1"])
def test_bootstrap_matches_fits_to_resampled_frames(name):
    clusters = [rows for _, rows in simulate(40).groupby("id")]
    rng, refits = np.random.default_rng(5), []
    for _ in range(12):
        drawn = [clusters[k].assign(id=new) for new, k in enumerate(rng.integers(40, size=40))]
        refits.append(fit(pd.concat(drawn, ignore_index=True), name).joint_results.params)
    actual = joint_covariance(fitted(name, 40), "bootstrap", n_boot=12, rng=5)
    assert_same_covariance(actual, np.cov(np.transpose(refits)))


def test_fay_and_graubards_cap_where_it_binds():
    data = simulate()
    data["arm"] = data["arm"] * np.where(data["id"] == 3, 1, 0.05)  # one cluster all but decides it
    results, model = fit(data, "exchangeable"), MODELS["exchangeable"]
    theta = results.joint_results.params.to_numpy()
    parts = [score_and_slope(rows, model, theta) for _, rows in data.groupby("id")]
    scores, slopes = map(np.array, zip(*parts, strict=True))
    bread = np.linalg.inv(slopes.sum(axis=0))
    leverages = np.einsum("ijk,kj->ij", slopes, bread)
    assert leverages.max() > 0.9
    influence = scores / np.sqrt(1 - np.minimum(0.75, leverages)) @ bread.T
    assert_same_covariance(joint_covariance(results, "fay_graubard"), influence.T @ influence)


def test_choosing_the_type_in_fit_gives_the_same_covariance():
    results = fit(simulate(), "ar1", cov_type="kauermann_carroll")
    expected = by_definition("ar1")["kauermann_carroll"]
    assert_same_covariance(results.cov_params().to_numpy(), expected[MEAN, MEAN])
    assert_same_covariance(results.scale_results.cov_params().to_numpy(), expected[SCALE, SCALE])
    assert_same_covariance(results.corr_results.cov_params().to_numpy(), expected[CORR, CORR])
    assert_same_covariance(results.cov_yf.to_numpy(), by_definition("ar1")["yf"])


@pytest.mark.parametrize(
    "cov_type", ["bias_reduced", "kauermann_carroll", "jackknife", "jackknife_full"]
)
def test_a_cluster_that_alone_decides_a_coefficient_is_named(cov_type):
    data = simulate().assign(alone=lambda frame: 1.0 * (frame["id"] == 7))
    with pytest.warns(gee3.DataWarning, match="rests on one cluster"):
        results = gee3.gee("y ~ x + alone", "id", data, family=Poisson()).fit()
    with pytest.raises(gee3.FitError, match=r"[Cc]luster 7"):
        joint_covariance(results, cov_type)
