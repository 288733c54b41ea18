"""Kinds of row against listed pairs, and counts against the expanded rows."""

import warnings

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import gee3
from gee3._design.pairs import binding
from gee3._engine.algebra.linalg import Indefinite
from gee3._engine.equations import batch, storage
from gee3._engine.structures.collapsed import SetPairs
from gee3._engine.structures.kinds import KindPairs
from gee3._engine.structures.listed import ListedPairs

FORMULAS = [
    "~ same(period)",
    "~ arm * same(period)",
    "~ lag(period)",
    "~ 0 + C(lag(period))",
    "~ 0 + pair(role)",
    "~ same(period) + same(person)",
    "~ same(house) + same(person)",
    "~ same(person) * lag(period) - same(person):lag(period) + arm",
    "~ same(house) + same(person) + lag(period) + both(role == 'a')",
    "~ same(role) + same(period) + same(house)",
]


def trial(seed, clusters=24):
    """Simulated people in houses, seen in three periods. Many rows and whole kinds are missing."""
    rng = np.random.default_rng(seed)
    people = rng.integers(2, 9, clusters)
    person = np.arange(people.sum()).repeat(3)
    data = pd.DataFrame({"id": np.arange(clusters).repeat(3 * people), "person": person})
    data["period"], data["house"] = np.tile([0, 1, 3], people.sum()), person // 3
    data["arm"], data["role"] = data.id % 2, rng.choice(["a", "b"], people.sum())[person]
    data["x"], data["z"] = rng.normal(size=(2, len(data)))
    data["w"], data["cluster_w"] = rng.uniform(0.7, 1.4, len(data)), 1.0 + data.id % 3
    noise = rng.normal(size=len(data)) + 0.5 * rng.normal(size=clusters)[data.id]
    noise += 0.3 * rng.normal(size=people.sum())[person]
    data["y"] = 0.3 * data.x + noise
    data["count"] = rng.poisson(np.exp(0.5 + 0.3 * data.y))
    data["event"], data["grade"] = 1 * (noise > 0.3), np.digitize(noise, [-0.5, 0.6])
    data["m"] = rng.integers(1, 4, len(data))
    kept = (rng.random(len(data)) > 0.2) & ~((data.id % 5 == 0) & (data.period == 1))
    kept &= (data.id > 0) | (data.index == 0)  # a cluster of one row
    return data[kept].sample(frac=1, random_state=seed)


def drawn_model(rng):
    response, family = [("y", "gaussian"), ("count", "poisson")][rng.integers(2)]
    estimator = rng.choice(["equations", "equations", "gaussian", "reml"])
    weights = [None, "cluster_w", "w" if estimator == "equations" else None][rng.integers(3)]
    return {
        "formula": f"{response} ~ x + arm",
        "family": family,
        "corr_link": rng.choice(["identity", "fisherz"]),
        "scale_formula": [None, "~ z"][rng.integers(2)],
        "estimator": str(estimator),
        "weights": weights,
    }


def pairs_of(model):
    return model._model.problem.batches[0].pairs


def quiet_fit(model, **keywords):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        return model.fit(ctol=1e-10, maxiter=100, **keywords)


def assert_same_fit(one, other):
    for cov_type in "robust", "small_sample":
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            mine, theirs = (f.get_robustcov_results(cov_type).joint_results for f in (one, other))
        assert_allclose(mine.params, theirs.params, atol=1e-7)
        assert_allclose(mine.bse, theirs.bse, rtol=1e-6)
        assert_allclose(mine.conf_int(), theirs.conf_int(), rtol=1e-4, atol=1e-6)


def by_kinds_and_listed(monkeypatch, build):
    monkeypatch.setattr(binding, "PAIRS_PER_ENTRY", 1e-9)
    monkeypatch.setattr(storage, "_PAIRS_PER_ROW", 0)
    monkeypatch.setattr(storage, "_WORTH_COLLAPSING", 1)
    kinds = build()
    assert isinstance(pairs_of(kinds), KindPairs | SetPairs)
    monkeypatch.setattr(binding, "PAIRS_PER_ENTRY", np.inf)
    monkeypatch.setattr(storage, "_PAIRS_PER_ROW", np.inf)
    listed = build()
    assert isinstance(pairs_of(listed), ListedPairs)
    return kinds, listed


@pytest.mark.parametrize("seed", range(2 * len(FORMULAS)))
def test_kinds_give_the_fit_of_listed_pairs(seed, monkeypatch):
    data, keywords = trial(seed), drawn_model(np.random.default_rng(seed))
    keywords["corr_formula"] = FORMULAS[seed % len(FORMULAS)]
    if seed % 3 == 0:
        monkeypatch.setattr(batch, "BATCH_ROWS", 40)
    models = by_kinds_and_listed(monkeypatch, lambda: gee3.gee(groups="id", data=data, **keywords))
    assert_same_fit(*map(quiet_fit, models))


@pytest.mark.parametrize("seed", range(len(FORMULAS) + 3))
def test_counts_give_the_fit_of_the_expanded_rows(seed):
    data, keywords = trial(100 + seed), drawn_model(np.random.default_rng(100 + seed))
    structures = ["exchangeable", gee3.cov_struct.Nested("house"), "independence"]
    if seed < len(FORMULAS):
        keywords["corr_formula"] = FORMULAS[seed]
    else:
        keywords |= {"cov_struct": structures[seed - len(FORMULAS)], "corr_link": "identity"}
    # Copies in one group of their own would have a correlation of 1, so each row gets a twin.
    other = data.assign(y=data.y.to_numpy()[::-1], count=data["count"].to_numpy()[::-1])
    data = pd.concat([data, other], ignore_index=True)
    counted = gee3.gee(groups="id", data=data, freq_weights="m", **keywords)
    expanded = gee3.gee(groups="id", data=data.loc[data.index.repeat(data.m)], **keywords)
    assert_same_fit(quiet_fit(counted), quiet_fit(expanded))


def categorical(kind, data, **keywords):
    formula = "arm + C(period)"
    if kind == "binary":
        keywords |= {"family": "binomial", "association": "odds_ratio"}
        return gee3.gee(f"event ~ {formula}", "id", data, **keywords)
    return getattr(gee3, f"{kind}_gee")(f"grade ~ {formula}", "id", data, **keywords)


@pytest.mark.parametrize("kind", ["binary", "ordinal", "nominal"])
@pytest.mark.parametrize(
    "keywords",
    [{"cov_struct": "exchangeable", "weights": "cluster_w"}, {"corr_formula": "~ same(period)"}],
)
def test_odds_ratios_by_identical_rows_and_by_counts(kind, keywords, monkeypatch):
    data = trial(7)
    counted = quiet_fit(categorical(kind, data, freq_weights="m", **keywords))
    rows = data.loc[data.index.repeat(data.m)]
    models = by_kinds_and_listed(monkeypatch, lambda: categorical(kind, rows, **keywords))
    kinds, listed = map(quiet_fit, models)
    assert_same_fit(kinds, listed)
    assert_same_fit(counted, listed)


@pytest.mark.parametrize("formula", FORMULAS)
def test_definiteness_and_repairs_are_those_of_the_dense_matrices(formula, monkeypatch):
    data, rng = trial(3, 8), np.random.default_rng(0)
    monkeypatch.setattr(binding, "PAIRS_PER_ENTRY", 1e-9)
    problem = gee3.gee("y ~ x", "id", data, corr_formula=formula)._model.problem
    (part,), correlation = problem.batches, problem.design.correlation
    identity, blocks = np.eye(len(data)), np.split(np.arange(len(data)), part.clusters.starts[1:])
    outcomes = set()
    for size in 0.02, 0.05, 0.1, 0.2, 0.4, 0.8:
        rho = rng.normal(size, size, correlation.cells.n).clip(-1, 1)
        matrix = part.pairs.correlation_times(rho, identity)
        is_definite = np.linalg.eigvalsh(matrix)[0] > 0
        outcomes.add(is_definite)
        if is_definite:
            inverse = part.pairs.inverse(rho, 0.0)
            assert_allclose(inverse.solve(matrix), identity, atol=1e-9)
        else:
            with pytest.raises(Indefinite):
                part.pairs.inverse(rho, 0.0)
        for rows in blocks:
            values, vectors = np.linalg.eigh(matrix[np.ix_(rows, rows)])
            lifted = (vectors * np.maximum(values, 0.05)) @ vectors.T
            matrix[np.ix_(rows, rows)] = lifted / np.sqrt(np.outer(*[lifted.diagonal()] * 2))
        inverse = part.pairs.inverse(rho, 0.05)
        assert_allclose(inverse.solve(matrix), identity, atol=1e-9)
        assert_allclose(inverse.gram(identity), np.linalg.inv(matrix), atol=1e-9)
        assert_allclose(inverse.diagonal(), np.linalg.inv(matrix).diagonal())
        assert inverse.log_det() == pytest.approx(np.linalg.slogdet(matrix)[1])
    assert False in outcomes


def test_large_clusters_are_fitted_without_listing_their_pairs():
    data = trial(1)
    data = data.loc[data.index.repeat(40)]
    data["y"] += np.random.default_rng(0).normal(size=len(data))
    formula = gee3.gee("y ~ x", "id", data, corr_formula="~ same(period)", max_pairs=1000).fit()
    nested = gee3.gee("y ~ x", "id", data, cov_struct=gee3.cov_struct.Nested("period")).fit()
    assert_allclose(formula.joint_results.bse, nested.joint_results.bse, rtol=1e-5)


@pytest.mark.parametrize(
    ("keywords", "cause"),
    [
        ({"corr_formula": "~ same(period) + lag(x)"}, "'x' takes up to"),
        ({"corr_formula": "~ center(lag(period))"}, "center.* may depend on all the pairs"),
        ({"association": "odds_ratio", "family": "binomial"}, "the mean's column 'x' has too many"),
    ],
)
def test_a_refusal_names_the_variable_that_makes_the_kinds_too_many(keywords, cause):
    keywords = {"corr_formula": "~ same(period)", "max_pairs": 500} | keywords
    with pytest.raises(gee3.DataError, match=cause):
        gee3.gee("event ~ arm + x", "id", trial(2), **keywords).fit()
