"""The Gaussian equations against their definitions, in dense algebra with numerical derivatives."""

import numpy as np
import pytest
from scipy.linalg import block_diag, sqrtm

import gee3
from gee3._engine.equations import batch
from gee3._engine.structures import listed
from gee3.cov_struct import Nested
from tests.engine.test_equations import CORRELATIONS, RESPONSES, jacobian

MODELS = CORRELATIONS | {
    "nested twice": (
        {"cov_struct": Nested("half", "third")},
        lambda g, a, b: g[0] + g[1] * (a.half == b.half) + g[2] * (a.third == b.third),
    ),
    "ar1 unlisted": ({"cov_struct": "ar1", "max_pairs": 1}, CORRELATIONS["ar1"][1]),
    "ar1 by arm unlisted": (
        CORRELATIONS["ar1 by arm"][0] | {"max_pairs": 1},
        CORRELATIONS["ar1 by arm"][1],
    ),
}


def cluster_terms(rows, response, theta, correlation, options):
    """One cluster's score, its slope, and the gradient of its normal log likelihood."""
    family, records, size = options["family"], list(rows.itertuples()), len(rows)
    x1 = np.column_stack([np.ones(size), rows[["x", "arm"]]])
    x2 = np.column_stack([np.ones(size), rows["z"]])[:, : 1 + ("scale_formula" in options)]
    weight = rows[options["weights"]].iloc[0] if "weights" in options else 1.0
    precision = rows[options["var_weights"]].to_numpy() if "var_weights" in options else 1.0
    y, beta, alpha, split = rows[response].to_numpy(), theta[:3], theta[3:], x2.shape[1]

    def mean(beta):
        return family.link.inverse(x1 @ beta)

    def pearson(beta):
        return (y - mean(beta)) / np.sqrt(family.variance(mean(beta)) / precision)

    def covariance(alpha):
        matrix, root = np.eye(size), np.exp(x2 @ alpha[:split] / 2)
        for j, k in zip(*np.triu_indices(size, 1), strict=True):
            matrix[j, k] = matrix[k, j] = correlation(alpha[split:], records[j], records[k])
        return matrix * np.outer(root, root)

    def likelihood(alpha):
        matrix, e = covariance(alpha), pearson(beta)
        return -np.array([np.linalg.slogdet(matrix)[1] + e @ np.linalg.solve(matrix, e)]) / 2

    inverse = np.linalg.inv(covariance(alpha))
    moves = jacobian(lambda at: covariance(at).ravel(), alpha).T.reshape(-1, size, size)
    forms, sd = inverse @ moves @ inverse, np.sqrt(family.variance(mean(beta)) / precision)
    levers = jacobian(mean, beta).T @ (inverse / np.outer(sd, sd))

    def score(beta):
        later = forms @ pearson(beta) @ pearson(beta) - np.einsum("jk,akj->a", inverse, moves)
        return np.r_[levers @ (y - mean(beta)), later / 2]

    slope = block_diag(np.zeros((3, 3)), np.einsum("ajk,bkj->ab", forms, moves) / 2)
    slope[:, :3] = -jacobian(score, beta)
    return weight * score(beta), weight * slope, weight * jacobian(likelihood, alpha)[0]


def check(data, response, name, **options):
    extra, correlation = MODELS[name]
    options = {"family": RESPONSES[response]} | extra | options
    model = gee3.gee(f"{response} ~ x + arm", "id", data, time="t", estimator="gaussian", **options)
    results = model.fit(ctol=1e-10)
    theta = results.joint_results.params.to_numpy()
    terms = [
        cluster_terms(rows.sort_values("t"), response, theta, correlation, options)
        for _, rows in data.groupby("id")
    ]
    scores, slopes, gradients = (np.array(part) for part in zip(*terms, strict=True))
    np.testing.assert_allclose(scores[:, 3:], gradients, atol=1e-6)
    np.testing.assert_allclose(scores.sum(axis=0), 0, atol=2e-6)
    slope = slopes.sum(axis=0)
    rests = np.eye(len(slope)) - slopes @ np.linalg.inv(slope)
    halves = np.linalg.solve(np.array([sqrtm(rest).real for rest in rests]), scores[..., None])
    changes = {
        "robust": np.linalg.solve(slope, scores.T),
        "lp": np.linalg.solve(block_diag(slope[:3, :3], slope[3:, 3:]), scores.T),
        "bias_reduced": np.linalg.solve(slope - slopes, scores[..., None])[..., 0].T,
        "kauermann_carroll": np.linalg.solve(slope, halves[..., 0].T),
    }
    for cov_type, change in changes.items():
        ours = results.get_robustcov_results(cov_type).joint_results.cov_params()
        np.testing.assert_allclose(ours, change @ change.T, rtol=1e-5, atol=1e-9)


@pytest.fixture(scope="module")
def untidy(simulate_visits):
    data = simulate_visits(1, clusters=32, keep=0.85, shuffle=True)
    data = data.assign(third=(data["t"] + 1) // 2 + 10 * data["half"])
    return data[(data["id"] > 2) | ~data.duplicated("id")]  # three clusters of one row


@pytest.mark.parametrize("name", MODELS)
def test_every_structure_with_missed_visits_and_weights(untidy, name):
    check(untidy, "y", name, scale_formula="~ z", weights="cluster_w", var_weights="w")


@pytest.mark.parametrize("name", ["independence", "by arm", "nested twice", "ar1", "toeplitz"])
def test_a_constant_scale(untidy, name):
    check(untidy, "count", name, weights="cluster_w")


@pytest.mark.parametrize("response", RESPONSES)
def test_every_family(simulate_visits, response):
    check(simulate_visits(2, clusters=20), response, "regression", scale_formula="~ z")


@pytest.mark.parametrize("name", ["by arm", "nested", "ar1", "unstructured", "regression"])
def test_batches_and_shared_matrices_change_nothing(simulate_visits, monkeypatch, name):
    data = simulate_visits(3, clusters=300, keep=0.85, shuffle=True)

    def fit():
        options = {"scale_formula": "~ z", "weights": "cluster_w", **MODELS[name][0]}
        model = gee3.gee("y ~ x", "id", data, time="t", estimator="gaussian", **options)
        return model.fit(ctol=1e-10, cov_type="bias_reduced").joint_results

    whole = fit()
    monkeypatch.setattr(batch, "BATCH_ROWS", 150)
    monkeypatch.setattr(listed, "_COMMON", 2)
    pieces = fit()
    np.testing.assert_allclose(pieces.params, whole.params, rtol=1e-8)
    np.testing.assert_allclose(pieces.cov_params(), whole.cov_params(), rtol=1e-7, atol=1e-13)
