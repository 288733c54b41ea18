"""``cov_type="small_sample"`` against dense algebra from its definitions, for each model."""

import warnings
from functools import cache
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
from scipy.linalg import toeplitz
from scipy.special import expit
from statsmodels.genmod import cov_struct as sm_struct
from statsmodels.genmod.families import Binomial, Poisson

import gee3
from gee3._engine.algebra import leverage
from gee3._engine.equations import batch
from gee3._inference import freedom
from gee3.cov_struct import Autoregressive, Exchangeable, Nested
from tests.inference.recipe import Cluster, Recipe, derivative

HOW = {"ctol": 1e-11, "maxiter": 300, "cov_type": "small_sample"}
PAIRS = np.triu_indices(4, 1)


@cache
def simulate(n=14, keep=0.85):
    """Up to four visits, in shuffled order; the first cluster has one."""
    rng = np.random.default_rng(3)
    ids = np.arange(n).repeat(4)
    data = pd.DataFrame({"id": ids, "t": np.tile(np.arange(4), n), "arm": ids % 2})
    data["x"], data["period"] = rng.normal(1, 1, len(ids)), data["t"] // 2
    noise = 0.5 * rng.normal(size=n)[ids] + rng.normal(size=len(ids))
    data["y"] = 1 + 0.5 * data["x"] + 0.4 * data["arm"] + noise
    data["count"] = rng.poisson(np.exp(1.5 + 0.3 * data["y"]))
    data["binary"] = 1.0 * (data["y"] > 1.7)
    data["case"], data["precision"] = rng.uniform(0.4, 2.5, (2, len(ids)))
    if keep < 1:
        data = data[(rng.random(len(ids)) < keep) & (ids > 0) | (data["t"] == 0)]
    return data.sample(frac=1, random_state=1)


def lags(rows):
    return np.abs(np.subtract.outer(rows.t, rows.t))


def exchangeable(g, rows):
    return g[0]


def unstructured(g, rows):
    matrix = np.zeros((4, 4))
    matrix[PAIRS] = g
    return (matrix + matrix.T)[np.ix_(rows.t, rows.t)]


def working(structure):
    if structure is None:
        return np.eye
    most = np.inf if isinstance(structure, Autoregressive) else 1
    return lambda size: structure.rho ** np.minimum(toeplitz(np.arange(size)), most)


def columns_of(rows):
    return SimpleNamespace(**{k: values.to_numpy() for k, values in rows.sort_values("t").items()})


def dense(rows, rho, options, response="y", **changes):
    """The cluster of ``response ~ x + arm`` under some options of `gee3.gee`."""
    rows, family = columns_of(rows), options.get("family")
    design = np.c_[np.ones(len(rows.x)), rows.x, rows.arm]
    scale = design[:, : 2 if "scale_formula" in options else 1]
    inverse = np.array if options.get("scale_link") == "identity" else np.exp
    precision = rows.precision if "var_weights" in options else 1.0
    parts = {
        "y": getattr(rows, response),
        "mu": lambda b: family.link.inverse(design @ b) if family else design @ b,
        "phi": lambda s: inverse(scale @ s),
        "rho": lambda g: rho(g, rows),
        "sizes": (3, scale.shape[1]),
        "variance": lambda mu: (family.variance(mu) if family else np.ones(len(mu))) / precision,
        "case": rows.case if "weights" in options else 1.0,
        "scale_varfunc": options.get("scale_varfunc", np.square),
        "corr_varfunc": options.get("corr_varfunc", np.ones_like),
        "scale_working": working(options.get("scale_working_corr")),
        "corr_working": working(options.get("corr_working_corr")),
    }
    return Cluster(**parts | changes)


WEIGHTS = {"weights": "case", "var_weights": "precision"}
SMOOTH = {"corr_formula": "~ lag(t)", "corr_link": "fisherz", "scale_formula": "~ x"}
MODELS = {
    "independence": ("y", {"scale_formula": "~ x"}, lambda g, rows: 0.0),
    "held": ("y", {"cov_struct": Exchangeable(0.3)}, lambda g, rows: 0.3),
    "binary": ("binary", {"cov_struct": "exchangeable", "family": Binomial()}, exchangeable),
    "weighted counts": (
        "count",
        {"cov_struct": "exchangeable", "family": Poisson(), "scale_formula": "~ x"} | WEIGHTS,
        exchangeable,
    ),
    "ar1": ("y", {"cov_struct": "ar1", "scale_link": "identity"}, lambda g, r: g[0] ** lags(r)),
    "nested": (
        "y",
        {"cov_struct": Nested("period")} | WEIGHTS,
        lambda g, rows: g[0] + g[1] * (rows.period == rows.period[:, None]),
    ),
    "unstructured": ("y", {"cov_struct": "unstructured"}, unstructured),
    "formula": ("y", SMOOTH | WEIGHTS, lambda g, rows: np.tanh((g[0] + g[1] * lags(rows)) / 2)),
    "Luo and Pan": (
        "y",
        SMOOTH
        | {
            "scale_varfunc": gee3.varfuncs.mu,
            "corr_varfunc": gee3.varfuncs.normal_product,
            "scale_working_corr": Autoregressive(rho=0.3),
            "corr_working_corr": Exchangeable(rho=0.2),
        },
        lambda g, rows: np.tanh((g[0] + g[1] * lags(rows)) / 2),
    ),
}


def model_of(name, data=None, **changes):
    response, options, _ = MODELS[name]
    data = simulate() if data is None else data
    return gee3.gee(f"{response} ~ x + arm", "id", data, time="t", **options | changes)


def recipe_of(results, make, data=None, **how):
    clusters = [make(rows) for _, rows in (simulate() if data is None else data).groupby("id")]
    return Recipe(clusters, results.joint_results.params, **how)


@cache
def fitted(name):
    response, options, rho = MODELS[name]
    results = model_of(name).fit(**HOW)
    return results, recipe_of(results, lambda rows: dense(rows, rho, options, response))


def assert_follows(joint, recipe):
    """Every coefficient, two contrasts across the equations, and their joint test."""
    size = len(recipe.theta)
    errors = np.sqrt(recipe.cov.diagonal())
    unit = np.outer(errors, errors)
    np.testing.assert_allclose(joint.cov_params() / unit, recipe.cov / unit, atol=1e-6)
    np.testing.assert_allclose(joint.df, [recipe.df(row) for row in np.eye(size)], rtol=1e-6)
    limits = [recipe.limits(row, 0.1) for row in np.eye(size)]
    np.testing.assert_allclose(joint.conf_int(0.1), limits, rtol=1e-5, atol=1e-6)
    rows, null = np.random.default_rng(0).normal(size=(2, size)) / errors, np.array([0.5, -1.0])
    null += rows @ recipe.theta
    pvalues = [recipe.pvalue(*hypothesis) for hypothesis in zip(rows, null, strict=True)]
    np.testing.assert_allclose(joint.t_test((rows, null)).pvalue, pvalues, rtol=1e-5)
    test = joint.wald_test((rows, null))
    expected = recipe.joint(rows, null)
    np.testing.assert_allclose([test.fvalue, test.df_denom, test.pvalue], expected, rtol=1e-5)


@pytest.mark.parametrize("name", MODELS)
def test_follows_the_definitions(name):
    results, recipe = fitted(name)
    assert_follows(results.joint_results, recipe)


@pytest.mark.parametrize("name", ["weighted counts", "formula", "independence"])
def test_low_ranks_batches_and_chunks_change_nothing(name, monkeypatch):
    recipe = fitted(name)[1]
    for constant, value in {"_NARROW": 0, "_LITTLE_WORK": 0, "_PIECE_VALUES": 100}.items():
        monkeypatch.setattr(leverage, constant, value)
    monkeypatch.setattr(batch, "BATCH_ROWS", 8)
    monkeypatch.setattr(freedom, "_CHUNK_VALUES", 30)
    assert_follows(model_of(name).fit(**HOW).joint_results, recipe)


def test_a_fixed_scale_drops_out():
    results = model_of("ar1", scale_link="log").fit(scale=1.3, **HOW)
    fixed = {"phi": lambda _: 1.3, "sizes": (3, 0)}
    recipe = recipe_of(results, lambda rows: dense(rows, MODELS["ar1"][2], {}, **fixed))
    assert_follows(results.joint_results, recipe)


def test_a_statsmodels_structure_leaves_the_mean_alone():
    structure = sm_struct.Autoregressive(grid=True)
    results = gee3.gee(
        "y ~ x + arm", "id", simulate(keep=1.0).sort_values("t"), cov_struct=structure
    ).fit(**HOW)
    rho, fixed = results.cov_struct.dep_params, {"phi": lambda _: results.scale, "sizes": (3, 0)}

    def make(rows):
        return dense(rows, lambda _, rows: rho ** lags(rows), {}, **fixed)

    assert_follows(results.joint_results, recipe_of(results, make, simulate(keep=1.0)))


def test_a_rich_statsmodels_structure_needs_many_clusters():
    def fit(n):
        options = {"time": "t", "cov_struct": sm_struct.Unstructured()}
        data = simulate(n, 1.0).sort_values(["id", "t"])
        return gee3.gee("y ~ x", "id", data, **options).fit(cov_type="small_sample")

    with pytest.raises(NotImplementedError, match=r"6 parameters.*gee3.cov_struct"):
        fit(47)
    assert fit(48).df.between(5, 48).all()


# For each model, the pairs behind each moment, and the coefficients that the moments give.
BEHIND = {
    "ar1": (lambda rows: [lags(rows) == 1], np.array),
    "nested": (
        lambda rows: [rows.period != rows.period[:, None], rows.period == rows.period[:, None]],
        lambda rho: np.diff(rho, prepend=0),
    ),
}


@pytest.mark.parametrize("name", BEHIND)
def test_the_mean_feels_what_moments_estimate(name):
    options = {key: value for key, value in MODELS[name][1].items() if key != "scale_link"}
    model = gee3.gee("y ~ x + arm", "id", simulate(), time="t", estimator="moments", **options)
    results, (behind, coefficients), rho = model.fit(**HOW), BEHIND[name], MODELS[name][2]
    beta, gamma = results.params.to_numpy(), np.atleast_1d(results.cov_struct.dep_params)
    fixed = {"phi": lambda _: results.scale, "sizes": (3, 0)}
    sums, counts, weights_derivative = [], [], 0.0
    for _, rows in simulate().groupby("id"):
        cluster = dense(rows, rho, options, **fixed)
        weights_derivative += cluster.weights_derivative(np.r_[beta, gamma])
        resid, masks = cluster.resid(np.r_[beta, gamma]), behind(columns_of(rows))
        masks = np.array([np.eye(len(rows)), *(np.triu(mask, 1) for mask in masks)])
        sums.append((masks * cluster.pair_weights) @ resid @ resid)
        counts.append((masks * cluster.pair_weights).sum(axis=(1, 2)))
    sums, counts = np.array(sums), np.array(counts)
    totals, left = counts.sum(axis=0), counts.sum(axis=0) - 3

    def by_moments(total):
        return coefficients(total[1:] / left[1:] / (total[0] / left[0]))

    np.testing.assert_allclose(by_moments(sums.sum(axis=0)), gamma)
    moves = (sums - counts / totals * sums.sum(axis=0)) / np.sqrt(1 - counts / totals)
    feedback = moves @ derivative(by_moments, sums.sum(axis=0)).T @ weights_derivative.T
    recipe = recipe_of(
        results, lambda rows: dense(rows, lambda _, r: rho(gamma, r), options, **fixed)
    )
    recipe.influence -= feedback @ recipe.bread.T
    assert_follows(results.joint_results, recipe)


def test_a_nonlinear_mean():
    formula, start = "y ~ a * exp(b * x) + c * arm", {"a": 1, "b": 0.2, "c": 0}
    model = gee3.nonlinear_gee(formula, "id", simulate(), start=start, cov_struct="exchangeable")

    def make(rows):
        x, arm = rows.sort_values("t")[["x", "arm"]].to_numpy().T
        return dense(rows, exchangeable, {}, mu=lambda b: b[0] * np.exp(b[1] * x) + b[2] * arm)

    results = model.fit(**HOW)
    assert_follows(results.joint_results, recipe_of(results, make))


def test_a_constraint_is_the_smaller_model():
    options = {"cov_struct": "exchangeable", "time": "t"}
    held = gee3.gee("y ~ x + t + arm", "id", simulate(), constraint="t = 0", **options).fit(**HOW)
    smaller = gee3.gee("y ~ x + arm", "id", simulate(), **options).fit(**HOW).joint_results
    names = smaller.params.index
    np.testing.assert_allclose(held.joint_results.conf_int().loc[names], smaller.conf_int())
    np.testing.assert_allclose(held.conf_int().loc["t"], 0, atol=1e-12)
    assert np.isnan(held.pvalues["t"])


@pytest.mark.parametrize(
    "options", [{"cov_struct": "exchangeable"}, {"corr_formula": "~ 0 + I(1.0 * (lag(t) > 0))"}]
)
def test_a_repaired_matrix_stands_still(options):
    """Pairs that disagree give a correlation which the two clusters of five cannot have."""
    rng, sizes = np.random.default_rng(2), np.r_[np.full(30, 2), 5, 5]
    data = pd.DataFrame({"id": np.arange(32).repeat(sizes), "x": rng.normal(size=70)})
    data = data.assign(t=data.groupby("id").cumcount(), arm=data.id % 2, y=rng.normal(size=70))
    data.loc[1:59:2, "y"] -= 2 * data["y"].to_numpy()[:60:2]
    with pytest.warns(gee3.IndefiniteWarning, match="2 of 32"):
        results = gee3.gee("y ~ x + arm", "id", data, time="t", **options).fit(**HOW)
    rho = results.corr_results.params.iloc[0]
    # Shrinking stops at an eigenvalue of 0.05; lifting it also lengthens the diagonal.
    rise = (0.05 - 1 - 4 * rho) / 5
    lifted = -0.95 / 4 if "cov_struct" in options else (rho + rise) / (1 + rise)

    def repair(matrix):
        return np.where(np.eye(5), 1.0, lifted) if len(matrix) == 5 else matrix

    recipe = recipe_of(results, lambda rows: dense(rows, exchangeable, {}, repair=repair), data)
    assert_follows(results.joint_results, recipe)


@pytest.mark.parametrize("level", ["observations", "clusters"])
def test_dropout_weights(level):
    data = simulate(30, 1.0).sort_values(["id", "t"])
    before = data.groupby("id")["y"].shift()
    leaves = np.random.default_rng(4).random(len(data)) < expit(0.4 * before - 2.5)
    gone = leaves.groupby(data["id"]).cummax()
    data = data.assign(y=data["y"].mask(gone))
    options = {"cov_struct": "exchangeable", "time": "t"}
    with warnings.catch_warnings(action="ignore", category=gee3.DataWarning):
        model = gee3.dropout_gee("y ~ x + arm", "id", data, "~ previous(y)", level, **options)
        results = model.fit(**HOW)
    at_risk = before.notna() & ~gone.groupby(data["id"]).shift(fill_value=False)
    design = pd.DataFrame({"one": 1.0, "before": before})[at_risk]
    stay = expit(design @ results.dropout_results.params.to_numpy())
    dropout_model = design.mul(~gone[at_risk] - stay, axis=0).groupby(data["id"]).sum().to_numpy()
    chance = stay.mask(gone[at_risk], 1 - stay).reindex(data.index, fill_value=1.0)
    by_cluster = chance.groupby(data["id"])
    if level == "clusters":
        data = data.assign(case=1 / by_cluster.transform("prod"))[~gone]
    else:
        data = data.assign(case=~gone / by_cluster.cumprod()).fillna({"y": 0.0})

    def make(rows):
        later = np.tile(rows["case"], (len(rows), 1))
        return dense(rows, exchangeable, {"weights": "case"}, pair_weights=later)

    def correct(scores):
        """Each cluster's residual from the regression that leaves it out."""
        others = ~np.eye(len(scores), dtype=bool)
        slopes = np.array(
            [np.linalg.lstsq(dropout_model[rest], scores[rest])[0] for rest in others]
        )
        return scores - (dropout_model[:, None] @ slopes)[:, 0]

    assert_follows(results.joint_results, recipe_of(results, make, data, correct=correct))
