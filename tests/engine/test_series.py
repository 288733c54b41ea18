"""Long series, whose pairs are not listed, against the same models on listed pairs."""

import tracemalloc
import warnings

import numpy as np
import pandas as pd
import pytest
from scipy.linalg import toeplitz
from scipy.signal import lfilter

import gee3
from gee3._design.pairs import binding
from gee3._design.pairs import times as series
from gee3._engine.algebra.segments import Segments
from gee3._engine.equations import batch
from gee3._engine.structures.ar1 import AR1Inverse
from gee3._engine.structures.series import BandInverse, UnrepairedBandInverse, shrunk_inverse
from gee3.cov_struct import Autoregressive, Stationary

MODELS = {
    "ar1": {"cov_struct": "ar1", "scale_formula": "~ x"},
    "negative": {"cov_struct": "ar1", "formula": "flipped ~ x"},
    "any times": {"cov_struct": "ar1", "time": "jittered", "corr_link": "fisherz"},
    "by arm": {"cov_struct": "ar1", "corr_formula": "~ arm", "scale_formula": "~ x"},
    "one arm": {"cov_struct": "ar1", "corr_formula": "~ 0 + arm", "corr_link": "logit"},
    "held": {"cov_struct": Autoregressive(rho=0.4), "time": "jittered"},
    "moments": {"cov_struct": "ar1", "estimator": "moments"},
    "gaussian": {
        "cov_struct": "ar1",
        "estimator": "gaussian",
        "weights": None,
        "scale_formula": "~ x",
    },
    "band": {"cov_struct": Stationary(3), "scale_formula": "~ x"},
    "band by moments": {"cov_struct": Stationary(3), "estimator": "moments"},
    "repaired band": {"cov_struct": Stationary(1), "formula": "smooth ~ x"},
    "unrepaired first": {
        "cov_struct": Stationary(1),
        "formula": "smooth ~ x",
        "estimator": "moments",
    },
}


def simulate(clusters, size, gaps=0.15):
    rng = np.random.default_rng(0)
    shocks = rng.standard_normal((clusters, size))
    data = pd.DataFrame({"id": np.arange(clusters).repeat(size)})
    data["t"], data["arm"] = np.tile(np.arange(size), clusters), data["id"] % 2
    data["x"], data["w"] = rng.standard_normal(len(data)), rng.uniform(0.5, 2, len(data))
    data["jittered"] = data["t"] + rng.uniform(-0.4, 0.4, len(data))
    for name, rho in {"y": 0.5, "flipped": -0.5, "smooth": 0.8}.items():
        data[name] = data["x"] + lfilter([1], [1, -rho], shocks).ravel()
    return data[rng.random(len(data)) >= gaps]


@pytest.fixture(scope="module")
def data():
    data = simulate(14, 30).sample(frac=1, random_state=0)
    return data[data.groupby("id").cumcount() <= 30 * (data["id"] > 2) + data["id"]]


def fit(data, **options):
    options = {"formula": "y ~ x", "time": "t", "weights": "w"} | options
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", gee3.IndefiniteWarning)
        return gee3.gee(data=data, groups="id", **options).fit(ctol=1e-11)


def numbers(results):
    found = [results.joint_results.params, results.qic().qic, results.lic()]
    for cov_type in ("robust", "bias_reduced"):
        found.append(results.get_robustcov_results(cov_type).joint_results.cov_params())
    found.append(results.get_robustcov_results("small_sample").joint_results.conf_int())
    return [*found, results.get_influence().dfbeta]


def both_ways(monkeypatch, job):
    """The job's outcome without a list of pairs, in several batches, and with one."""
    monkeypatch.setattr(batch, "BATCH_ROWS", 60)
    with monkeypatch.context() as patch:
        patch.setattr(series, "_LONGEST_LISTED", 0)
        unlisted = job()
    monkeypatch.setattr(binding, "band_width", lambda *_: 0)
    return unlisted, job()


@pytest.mark.parametrize("name", MODELS)
def test_the_numbers_are_those_of_listed_pairs(data, monkeypatch, name):
    for ours, listed in zip(
        *both_ways(monkeypatch, lambda: numbers(fit(data, **MODELS[name]))), strict=True
    ):
        np.testing.assert_allclose(ours, listed, rtol=1e-7, atol=1e-11)


def test_tests_and_tables_of_pairs_are_those_of_listed_pairs(data, monkeypatch):
    def job():
        pairs = [
            ({"cov_struct": "ar1"}, {"cov_struct": "ar1", "corr_formula": "~ arm"}),
            ({"cov_struct": Stationary(2)}, {"cov_struct": Stationary(3)}),
            ({"cov_struct": Stationary(2)}, {"corr_formula": "~ 0 + C(np.minimum(lag(t), 3))"}),
        ]
        found = []
        for smaller, larger in pairs:
            small, large = fit(data, **smaller), fit(data, **larger)
            found += [
                small.lic(large),
                large.corr_results.fittedvalues,
            ]
        with pytest.raises(gee3.DataError, match="not nested"):
            gee3.anova(fit(data, cov_struct="ar1"), fit(data, cov_struct=Stationary(1)))
        return found

    for ours, listed in zip(*both_ways(monkeypatch, job), strict=True):
        np.testing.assert_allclose(ours, listed, rtol=1e-6)


@pytest.mark.parametrize("structure", ["ar1", Stationary(2)], ids=str)
def test_a_pair_may_have_the_weight_of_its_later_row(monkeypatch, structure):
    rng = np.random.default_rng(1)
    data = simulate(40, 12, gaps=0)
    data["y"] = data["y"].where(data["t"] <= rng.integers(4, 20, 40)[data["id"]])

    def job():
        options = {"time": "t", "dropout_formula": "~ arm", "cov_struct": structure}
        joint = gee3.dropout_gee("y ~ x", "id", data, **options).fit(ctol=1e-11).joint_results
        return np.r_[joint.params, joint.bse]

    np.testing.assert_allclose(*both_ways(monkeypatch, job), rtol=1e-7)


@pytest.mark.parametrize("width", [1, 2, 5])
def test_a_banded_inverse_is_the_dense_one(width):
    clusters, rng = Segments(np.array([1, 17, 3, 8])), np.random.default_rng(width)
    owners, matrix = clusters.owners(), np.eye(clusters.total)
    band = rng.uniform(-0.45, 0.45, (width, clusters.total)) / width
    for step, row in enumerate(band, 1):
        row *= owners == np.r_[owners[step:], [-1] * step]
        matrix += np.diag(row[:-step], step) + np.diag(row[:-step], -step)
    inverse, dense = BandInverse(clusters, band), np.linalg.inv(matrix)
    np.testing.assert_allclose(inverse.solve(np.eye(len(matrix))), dense, atol=1e-12)
    np.testing.assert_allclose(inverse.diagonal(), dense.diagonal())
    assert inverse.log_det() == pytest.approx(np.linalg.slogdet(matrix)[1])


def test_an_indefinite_band_is_inverted_with_its_entries_clipped():
    band = np.random.default_rng(0).uniform(-1.3, 1.3, (2, 9))
    band[0, [3, 8]] = band[1, [2, 3, 7, 8]] = 0.0  # clusters of 4 and 5 rows
    upper = np.diag(band[0, :-1], 1) + np.diag(band[1, :-2], 2)
    matrix = np.eye(9) + (upper + upper.T).clip(-1, 1)
    assert np.abs(band).max() > 1 and np.linalg.eigvalsh(matrix)[0] < 0
    solved = UnrepairedBandInverse(band).solve(np.eye(9))
    np.testing.assert_allclose(solved, np.linalg.inv(matrix), atol=1e-10)


@pytest.mark.parametrize("rho", [0.99, -1.2])
def test_the_repair_of_ar1_brings_a_long_series_just_to_the_floor(rho):
    size = 300
    neighbours = np.r_[np.full(size - 1, rho), 0.0, 0.9, 0.0]
    inverse = AR1Inverse(Segments(np.array([size, 2])), neighbours, 0.05)
    matrix = np.linalg.inv(inverse.solve(np.eye(size + 2)))
    np.testing.assert_allclose(matrix[0, :size], matrix[0, 1] ** np.arange(size), atol=1e-10)
    assert 0.05 <= np.linalg.eigvalsh(matrix[:size, :size])[0] < 0.05001
    assert matrix[size, size + 1] == pytest.approx(0.9)  # its least eigenvalue is 0.1
    assert inverse.repairs == (1, int(abs(rho) > 1))


def test_shrinking_lifts_a_long_band_just_to_the_floor():
    by_lag, size = np.array([0.8, 0.1]), 200
    band = by_lag[:, None] * (np.arange(size) < size - np.array([[1], [2]]))
    inverse = shrunk_inverse(Segments(np.array([size])), band, by_lag, 0.05)
    assert np.linalg.eigvalsh(toeplitz(np.r_[1, by_lag, np.zeros(size - 3)]))[0] < 0
    assert inverse.repairs == (1, 1)
    least = 1 / np.linalg.eigvalsh(inverse.solve(np.eye(size)))[-1]
    assert 0.05 <= least < 0.051


@pytest.mark.parametrize("name", ["by arm", "moments", "gaussian", "repaired band"])
def test_memory_is_linear_in_a_series(name):
    data = simulate(8, 6000)
    tracemalloc.start()
    try:
        results = fit(data, **MODELS[name] | {"weights": None})
        numbers(results)
        results.summary()
        assert tracemalloc.get_traced_memory()[1] < 1000 * len(data)
    finally:
        tracemalloc.stop()
    assert results.converged
    assert results.params["x"] == pytest.approx(1, abs=0.03)


@pytest.mark.parametrize(
    "options",
    [
        {"cov_struct": "ar1", "estimator": "moments"},
        {"cov_struct": Autoregressive(rho=-0.3)},
        {"cov_struct": Stationary(2)},
    ],
    ids=str,
)
def test_lags_that_must_be_whole_are_checked(data, options):
    with pytest.raises(gee3.DataError, match="whole-number lags"):
        fit(data, time="jittered", max_pairs=1, **options)
