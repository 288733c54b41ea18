"""Simulated studies of any number of clusters, each with its true model and true coefficients."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy.special import expit
from statsmodels.genmod import cov_struct, families

import gee3
from benchmarks import dropout
from benchmarks.workloads import covariates, exchangeable_noise

Rng = np.random.Generator


class Study(NamedTuple):
    """`truth` is in the order of ``joint_results``, and `tested` are the places of a joint test."""

    model: gee3.GEE3
    truth: list[float]
    tested: tuple[int, ...] = ()
    scale: float | None = None


def _frame(sizes: np.ndarray, rng: Rng, treated: float = 0.5) -> pd.DataFrame:
    data = covariates(sizes, 1, rng)
    data["arm"] = 1.0 * (data["id"] < max(2, round(treated * len(sizes))))
    return data


def _correlated(matrix: np.ndarray, n: int, rng: Rng, skewed: bool = False) -> np.ndarray:
    """Errors of unit variance. Skewed ones are mixed from chi-squared on 6 degrees of freedom."""
    shape = (n, len(matrix))
    draws = (rng.chisquare(6, shape) - 6) / 12**0.5 if skewed else rng.standard_normal(shape)
    return (draws @ np.linalg.cholesky(matrix).T).ravel()


def _lags(size: int) -> np.ndarray:
    return np.abs(np.subtract.outer(np.arange(size), np.arange(size)))


def trial(n: int, rng: Rng, treated: float = 0.5, unequal: bool = False, **options: Any) -> Study:
    """A normal response in clusters of 6 to 30, with an exchangeable correlation of 0.15."""
    sizes = 2 + rng.geometric(1 / 16, n) if unequal else rng.integers(6, 31, n)
    data = _frame(sizes, rng, treated)
    data["y"] = 0.4 * data["arm"] - 0.2 * data["x1"] + exchangeable_noise(data["id"], 0.15, rng)
    data["w"] = rng.gamma(3, 1 / 3, n)[data["id"]] * rng.uniform(0.6, 1.4, len(data))
    model = gee3.gee("y ~ arm + x1", "id", data, **{"cov_struct": "exchangeable"} | options)
    return Study(model, [0, 0.4, -0.2, 0, 0.15])


def binary(n: int, rng: Rng, scale: float | None = None) -> Study:
    """Risks of 27% and 40% in clusters of 6 to 30, beta-binomial with a correlation of 0.1."""
    data = _frame(rng.integers(6, 31, n), rng)
    risk = expit(0.6 * data.groupby("id")["arm"].first().to_numpy() - 1)
    data["y"] = rng.binomial(1, rng.beta(9 * risk, 9 * (1 - risk))[data["id"]])
    model = gee3.gee(
        "y ~ arm + x1", "id", data, family=families.Binomial(), cov_struct="exchangeable"
    )
    return Study(model, [-1, 0.6, 0, *[0] * (scale is None), 0.1], scale=scale)


def counts(n: int, rng: Rng) -> Study:
    """Four Poisson counts around a subject's gamma rate: a scale of 1.6, a correlation of 3/8."""
    data = _frame(np.full(n, 4), rng)
    mean = np.exp(1.6 - 0.4 * data.groupby("id")["arm"].first().to_numpy())
    data["y"] = rng.poisson(rng.gamma(mean / 0.6, 0.6)[data["id"]])
    model = gee3.gee(
        "y ~ arm + x1", "id", data, family=families.Poisson(), cov_struct="exchangeable"
    )
    return Study(model, [1.6, -0.4, 0, np.log(1.6), 3 / 8])


def visits(n: int, rng: Rng, skewed: bool = False, **options: Any) -> Study:
    """Five visits, with a log scale that is linear in x1 and a Fisher z that falls with the lag."""
    data, lags = _frame(np.full(n, 5), rng), _lags(5)
    errors = _correlated(np.where(lags, np.tanh(0.65 - 0.12 * lags), 1.0), n, rng, skewed)
    data["y"] = 0.4 * data["arm"] + 0.1 * data["t"] + np.exp(0.15 * data["x1"]) * errors
    options |= {"scale_formula": "~ x1", "corr_formula": "~ lag(t)", "corr_link": "fisherz"}
    model = gee3.gee("y ~ arm + t", "id", data, time="t", **options)
    return Study(model, [0, 0.4, 0.1, 0, 0.3, 1.3, -0.24], tested=(4, 6))


def ar1(n: int, rng: Rng) -> Study:
    """Seven visits, of which a fifth are missed at random, and an AR(1) correlation of 0.5."""
    data = _frame(np.full(n, 7), rng)
    data["y"] = 0.4 * data["arm"] + 0.1 * data["t"] + _correlated(0.5 ** _lags(7), n, rng)
    data = data[rng.random(len(data)) < 0.8]
    model = gee3.gee("y ~ arm + t", "id", data, time="t", cov_struct="ar1")
    return Study(model, [0, 0.4, 0.1, 0, 0.5])


def twins(n: int, rng: Rng) -> Study:
    """Pairs of two kinds, with correlations of 0.3 and 0.6."""
    data = _frame(np.full(n, 2), rng)
    rho, (shared, own) = 0.3 + 0.3 * data["arm"], rng.standard_normal((2, 2 * n))
    data["y"] = 0.5 * data["x1"] + rho**0.5 * shared[data["id"]] + (1 - rho) ** 0.5 * own
    return Study(gee3.gee("y ~ x1", "id", data, corr_formula="~ arm"), [0, 0.5, 0, 0.3, 0.3])


def by_arm(n: int, rng: Rng) -> Study:
    """Clusters of 4 to 14, with a scale and a correlation, 0.15 or 0.35, for each arm."""
    data = _frame(rng.integers(4, 15, n), rng)
    low, high = (exchangeable_noise(data["id"], rho, rng) for rho in (0.15, 0.35))
    data["y"] = np.where(data["arm"], 0.4 + np.exp(0.2) * high, low)
    model = gee3.gee("y ~ arm", "id", data, scale_formula="~ arm", corr_formula="~ arm")
    return Study(model, [0, 0.4, 0, 0.4, 0.15, 0.2], tested=(1, 3, 5))


def unstructured(n: int, rng: Rng, **options: Any) -> Study:
    """Four visits, with six correlations from 0.2 to 0.55."""
    data, rho, matrix = _frame(np.full(n, 4), rng), [0.4, 0.3, 0.2, 0.5, 0.35, 0.55], np.eye(4)
    matrix[np.triu_indices(4, 1)] = matrix.T[np.triu_indices(4, 1)] = rho
    data["y"] = 0.4 * data["arm"] - 0.2 * data["x1"] + _correlated(matrix, n, rng)
    options = {"time": data["t"] - 1, "cov_struct": "unstructured"} | options
    model = gee3.gee("y ~ arm + x1", "id", data, **options)
    return Study(model, [0, 0.4, -0.2, 0, *rho])


def nested(n: int, rng: Rng) -> Study:
    """A stepped wedge of four periods of six rows: correlations 0.1 across periods, 0.2 within."""
    data = covariates(np.full(n, 24), 1, rng)
    data["period"] = (data["t"] - 1) // 6
    data["arm"] = 1.0 * (data["period"] > data["id"] % 3)
    within = exchangeable_noise(4 * data["id"] + data["period"], 1 / 9, rng)
    data["y"] = 0.4 * data["arm"] + rng.normal(0, 0.1**0.5, n)[data["id"]] + 0.9**0.5 * within
    model = gee3.gee("y ~ C(period) + arm", "id", data, cov_struct=gee3.cov_struct.Nested("period"))
    return Study(model, [0, 0, 0, 0, 0.4, 0, 0.1, 0.1], tested=(1, 2, 3))


def lognormal_trial(n: int, rng: Rng) -> Study:
    """Clusters of lognormal sizes, with a median of 25 rows, and a correlation of 0.02."""
    data = _frame(np.ceil(2 + 23 * rng.lognormal(0, 1, n)).astype(int), rng)
    data["y"] = 0.4 * data["arm"] + exchangeable_noise(data["id"], 0.02, rng)
    return Study(gee3.gee("y ~ arm", "id", data, cov_struct="exchangeable"), [0, 0.4, 0, 0.02])


def unequal_wedge(n: int, rng: Rng) -> Study:
    """Four periods of about 3 to 40 rows: correlations 0.02 across periods, and 0.04 within."""
    counts = 1 + rng.poisson(rng.gamma(2, 6, n).repeat(4))
    data = covariates(counts.reshape(n, 4).sum(axis=1), 1, rng)
    cell = pd.Series(np.arange(4 * n).repeat(counts))
    data["period"] = cell % 4
    data["arm"] = 1.0 * (data["period"] > data["id"] % 3)
    within = 0.98**0.5 * exchangeable_noise(cell, 0.02 / 0.98, rng)
    data["y"] = 0.4 * data["arm"] + rng.normal(0, 0.02**0.5, n)[data["id"]] + within
    model = gee3.gee("y ~ C(period) + arm", "id", data, cov_struct=gee3.cov_struct.Nested("period"))
    return Study(model, [0, 0, 0, 0, 0.4, 0, 0.02, 0.02])


def costs(n: int, rng: Rng) -> Study:
    """Lognormal costs with a coefficient of variation of 1.5, in clusters of 6 to 30."""
    data, variance = _frame(rng.integers(6, 31, n), rng), np.log(1 + 1.5**2)
    noise = variance**0.5 * exchangeable_noise(data["id"], 0.08, rng) - variance / 2
    data["y"] = np.exp(6 + 0.4 * data["arm"] + noise)
    family = families.Gamma(families.links.Log())
    model = gee3.gee("y ~ arm", "id", data, family=family, cov_struct="exchangeable")
    return Study(model, [6, 0.4, np.log(1.5**2), np.expm1(0.08 * variance) / 1.5**2])


def leaving(n: int, rng: Rng, level: str) -> Study:
    """The study of benchmarks/dropout.py: skewed responses, and a third of the subjects leave."""
    data, dropout_model = dropout.simulate(n, rng), dropout.MECHANISMS["threshold"][0]
    model = gee3.dropout_gee(
        "y ~ arm + visit", "subject", data, dropout_model, level, **dropout.MODEL
    )
    return Study(model, dropout.TRUTH.tolist())


def nonlinear(n: int, rng: Rng) -> Study:
    """An Emax curve over six doses, with an exchangeable correlation of 0.4."""
    data = covariates(np.full(n, 6), 1, rng)
    data["dose"] = 2.0 ** (data["t"] - 3)
    data["y"] = 8 * data["dose"] / (1.5 + data["dose"]) + exchangeable_noise(data["id"], 0.4, rng)
    formula, start = "y ~ top * dose / (half + dose)", {"top": 7, "half": 1}
    model = gee3.nonlinear_gee(formula, "id", data, start=start, cov_struct="exchangeable")
    return Study(model, [8, 1.5, 0, 0.4])


DESIGNS: dict[str, Callable[[int, Rng], Study]] = {
    "trial": trial,
    "few treated": partial(trial, treated=0.15),
    "unequal": partial(trial, unequal=True),
    "case weights": partial(trial, weights="w"),
    "binary": binary,
    "counts": counts,
    "visits": visits,
    "skewed": partial(visits, skewed=True),
    "ar1": ar1,
    "twins": twins,
    "by arm": by_arm,
    "unstructured": unstructured,
    "nested": nested,
    "fixed scale": partial(binary, scale=1.0),
    "moments": partial(unstructured, estimator="moments"),
    "statsmodels exchangeable": partial(trial, cov_struct=cov_struct.Exchangeable()),
    "statsmodels unstructured": partial(unstructured, cov_struct=cov_struct.Unstructured()),
    "dropout by visit": partial(leaving, level="observations"),
    "dropout by cluster": partial(leaving, level="clusters"),
    "nonlinear": nonlinear,
    "Gaussian, unequal": partial(trial, unequal=True, estimator="gaussian"),
    "Gaussian, skewed": partial(visits, skewed=True, estimator="gaussian"),
    "Luo and Pan": partial(
        visits,
        corr_varfunc=gee3.varfuncs.normal_product,
        scale_working_corr=gee3.cov_struct.Exchangeable(rho=0.2),
        corr_working_corr=gee3.cov_struct.Exchangeable(rho=0.2),
    ),
}

# The designs that ``--estimator`` refits.
FEW_CLUSTERS: dict[str, Callable[[int, Rng], Study]] = {
    "trial": trial,
    "lognormal sizes": lognormal_trial,
    "binary": binary,
    "counts": counts,
    "costs": costs,
    "unequal wedge": unequal_wedge,
    "twins": twins,
    "by arm": by_arm,
    "ar1": ar1,
    "skewed": partial(visits, skewed=True),
}
