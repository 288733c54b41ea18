"""Whatever comes from the clusters' low-rank factors equals what their whole matrices give."""

import tracemalloc

import numpy as np
import pandas as pd
import pytest

import gee3
from gee3._engine.algebra import leverage
from gee3._engine.equations import slope as joint
from gee3._engine.structures import kinds, listed

TYPES = ("kauermann_carroll", "bias_reduced", "fay_graubard", "small_sample")
MODELS = {
    "mean": {"formula": "y ~ x + C(level)", "cov_struct": "exchangeable"},
    "scale": {"scale_formula": "~ C(level)", "cov_struct": "ar1"},
    "sites": {"corr_formula": "~ C(site)", "cov_struct": "exchangeable"},
    "pairs": {"corr_formula": "~ C(site) + lag(t)"},
}


def simulate(n, levels):
    rng = np.random.default_rng(5)
    ids = np.arange(n).repeat(rng.integers(1, 5, n))
    data = pd.DataFrame({"id": ids, "site": ids % levels, "x": rng.normal(size=len(ids))})
    data["t"], data["level"] = data.groupby("id").cumcount(), rng.integers(levels, size=len(ids))
    data["y"] = 0.5 * rng.normal(size=n)[ids] + rng.normal(size=len(ids))
    return data.assign(w=rng.uniform(0.7, 1.4, len(ids)))


def everything(results):
    influence = results.get_influence().summary_frame().to_numpy().ravel()
    others = [results.get_robustcov_results(name).joint_results for name in TYPES]
    covariances = [other.cov_params().to_numpy().ravel() for other in others]
    return np.concatenate([influence, *covariances, others[-1].df])


@pytest.mark.parametrize("name", MODELS)
def test_factors_give_what_whole_matrices_give(name, monkeypatch):
    options = {"formula": "y ~ x", "weights": "w"} | MODELS[name]
    results = gee3.gee(groups="id", data=simulate(250, 7), time="t", **options).fit()
    monkeypatch.setattr(leverage, "_NARROW", 0)
    monkeypatch.setattr(leverage, "_LITTLE_WORK", 0)
    monkeypatch.setattr(leverage, "_PIECE_VALUES", 3000)
    by_factors = everything(results)
    monkeypatch.setattr(leverage, "_NARROW", 1000)
    for kind in kinds.KindPairs, listed.ListedPairs:
        monkeypatch.delattr(kind, "by_cluster")
    np.testing.assert_allclose(by_factors, everything(results), rtol=1e-8, atol=1e-12)


@pytest.mark.filterwarnings("ignore::gee3.IndefiniteWarning")
@pytest.mark.parametrize("weights", [None, "w"])
def test_shared_cells_give_what_whole_matrices_give(weights, monkeypatch):
    data = simulate(600, 3)
    model = gee3.gee("y ~ x", "id", data, time="t", cov_struct="unstructured", weights=weights)
    whole = everything(model.fit())
    monkeypatch.setattr(joint, "_FEW_COEFFICIENTS", 0)
    for kind in kinds.KindPairs, listed.ListedPairs:
        monkeypatch.delattr(kind, "by_cluster")
    np.testing.assert_allclose(everything(model.fit()), whole, rtol=1e-8, atol=1e-12)


@pytest.mark.filterwarnings("ignore::gee3.IndefiniteWarning")
@pytest.mark.parametrize("name", ["mean", "scale", "sites"])
def test_no_square_of_the_coefficients_is_held_for_each_cluster(name):
    n, levels, options = 2000, 80, {"formula": "y ~ x"} | MODELS[name]
    results = gee3.gee(groups="id", data=simulate(n, levels), time="t", **options).fit()
    tracemalloc.start()
    try:
        results.get_influence()
        for cov_type in TYPES if name == "mean" else TYPES[:3]:
            results.get_robustcov_results(cov_type)
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert peak < n * levels**2 * 8 / 2
