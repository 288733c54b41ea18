"""The Wald criterion against every subset written out, and the warning that points to it."""

import warnings
from itertools import combinations

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import gee3
from benchmarks.criteria import trial
from benchmarks.published.xu_selection import full_fit


def correlated(seed, width, clusters=150):
    """Simulated, with effects near the threshold of selection."""
    rng = np.random.default_rng(seed)
    x = rng.normal(size=(clusters * 3, width)).cumsum(axis=1) / np.sqrt(np.arange(1, width + 1))
    data = pd.DataFrame(x).add_prefix("x").assign(id=np.arange(len(x)) // 3)
    data["a"], data["b"] = rng.choice(list("pqr"), (2, len(x)))
    effects = rng.choice([0, 0.2, -0.3], width)
    data["y"] = x @ effects + rng.normal(size=len(x)) + rng.normal(size=clusters)[data.id]
    return data


def brute_force(full, columns, weight):
    """{dropped names: value}, from the published definition in the user's coordinates."""
    theta, cov = full.joint_results.params, full.joint_results.cov_params()
    values = {}
    for count in range(len(columns) + 1):
        for names in combinations(columns, count):
            gone = [column for name in names for column in columns[name]]
            wald = theta[gone] @ np.linalg.solve(cov.loc[gone, gone], theta[gone]) if gone else 0
            values[frozenset(names)] = wald + weight * (len(theta) - len(gone))
    return values


@pytest.mark.parametrize(("seed", "penalty"), [(0, 2.0), (1, 5.0), (2, 1.0)])
def test_branch_and_bound_finds_the_best_of_all_subsets(seed, penalty):
    names = [f"x{k}" for k in range(7)]
    full = gee3.gee(
        "y ~ a + " + " + ".join(names), "id", correlated(seed, 7), scale_formula="~ x0 + x1"
    ).fit(cov_type="bias_reduced")
    columns = {name: [f"mean.{name}"] for name in names} | {"a": ["mean.a[T.q]", "mean.a[T.r]"]}
    values = brute_force(full, columns | {k: [f"scale.x{k}"] for k in (0, 1)}, penalty)
    selection = gee3.select(full, "wald", penalty=penalty)
    assert_allclose(selection.table.value, sorted(values.values())[:10])
    assert set(selection.terms["mean"]) == set(columns) - min(values, key=values.get)
    assert selection.search == "exhaustive" and selection.best.cov_type == "bias_reduced"


@pytest.mark.parametrize("right", ["a * x0 + x1", "0 + a + b + x0", "a:x0 + b:x0 + x1", "a:b + x0"])
def test_values_agree_with_tests_of_refitted_models_however_patsy_recodes(right):
    """For least squares, dropping is linear, so the test of two fits gives the same statistic."""
    data = correlated(3, 2)
    full = gee3.gee(f"y ~ {right}", "id", data).fit()
    table = gee3.select(full, "wald", penalty=2.0).table
    assert set(table["mean"]) == set(gee3.select(full, "qic").table["mean"])
    for terms, misfit, size in zip(table["mean"], table.misfit, table.n_params, strict=True):
        small = gee3.gee(f"y ~ {'0 + ' * right.startswith('0')}{terms}", "id", data).fit()
        assert size == len(small.joint_results.params)
        if len(small.params) < len(full.params):
            assert misfit == pytest.approx(gee3.anova(small, full).statistic)


def test_recoded_terms_beside_many_others():
    data, others = correlated(4, 8), " + ".join(f"x{k}" for k in range(8))
    full = gee3.gee(f"y ~ 0 + a + b + {others}", "id", data).fit()
    halves = [gee3.select(full, "wald", keep=name).table.value for name in "ab"]
    every = pd.concat(halves).round(7).drop_duplicates()
    without = gee3.select(full, "wald").table
    with_either = without[without["mean"].str.contains("a|b")].value
    assert_allclose(with_either, np.sort(every)[: len(with_either)])


def test_thirty_terms_end_where_no_step_improves():
    names = [f"x{k}" for k in range(30)]
    full = gee3.gee("y ~ " + " + ".join(names), "id", correlated(5, 30, 400)).fit()
    best = gee3.select(full, "wald").table.value[0]
    for direction in ("forward", "backward"):
        assert best <= gee3.stepwise(full, direction, "wald").table.value.iloc[-1] + 1e-9


def test_compare_and_the_marginal_strategy():
    data = correlated(6, 3)
    full, small = (
        gee3.gee(f, "id", data, scale_formula="~ x1").fit() for f in ("y ~ x0 + x1 + x2", "y ~ x0")
    )
    expected = brute_force(full, {"rest": ["mean.x1", "mean.x2"]}, np.log(150))
    assert_allclose(gee3.compare([full, small], "wald")["Wald"], list(expected.values()))
    table = gee3.select(full, "wald", "marginal").table.query(
        "equation == 'scale' and terms == '1'"
    )
    assert table.misfit.item() == pytest.approx(full.scale_results.tvalues["x1"] ** 2)


@pytest.mark.filterwarnings("ignore::gee3.DataWarning")
def test_too_few_clusters_are_refused():
    full = gee3.gee("y ~ x0 + x1 + x2 + x3 + x4", "id", correlated(0, 5, 4)).fit()
    with pytest.raises(gee3.FitError, match="4 clusters say too little"):
        gee3.select(full, "wald")


def test_joint_lic_warns_in_a_cluster_trial():
    data = trial(np.random.default_rng(0), 100)
    full, small = (
        gee3.gee(f, "id", data, cov_struct="exchangeable").fit() for f in ("y ~ x + z0", "y ~ x")
    )
    for call in (gee3.select, lambda fit: gee3.stepwise(fit, criterion="lic"), small.lic):
        with pytest.warns(gee3.DataWarning, match="correlation.*mean.*'wald'"):
            call(full)
    gee3.select(full, strategy="marginal")


@pytest.mark.parametrize("scenario", ["I", "II", "III"])
def test_joint_lic_is_silent_in_the_published_scenarios(scenario):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", gee3.IndefiniteWarning)
        full = full_fit(np.random.default_rng(1), scenario)
        assert gee3.select(full, equations="mean").terms["mean"] == ["x1"]
