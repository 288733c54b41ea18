"""Seeded simulated data sets, each with the model that is fitted to it."""

import warnings
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy.special import expit, ndtri
from statsmodels.genmod.families import Binomial

import gee3

# Among so many binary responses a few pass the bounds, and every timed fit would say so.
warnings.filterwarnings("ignore", "Some fitted correlations pass the bounds")


class Workload(NamedTuple):
    """A frame whose clusters are in `id` and times in `t`, and the arguments of ``gee3.gee``."""

    data: pd.DataFrame
    formula: str
    options: dict[str, Any]

    def fit(self, cov_type: str = "robust", **changes: Any) -> tuple[pd.Series, pd.Series]:
        """The timed job: from the frame and formulas to every estimate and standard error."""
        model = gee3.gee(self.formula, "id", self.data, **self.options | changes)
        joint = model.fit(cov_type=cov_type).joint_results
        return joint.params, joint.bse


def covariates(sizes: np.ndarray, count: int, rng: np.random.Generator) -> pd.DataFrame:
    """Standard normal columns x1, x2, ..., the cluster `id` and the position `t`, from 1."""
    values = rng.standard_normal((sizes.sum(), count))
    data = pd.DataFrame(values, columns=[f"x{k}" for k in range(1, count + 1)])
    data["id"] = np.arange(len(sizes)).repeat(sizes)
    data["t"] = np.arange(1, len(data) + 1) - (sizes.cumsum() - sizes).repeat(sizes)
    return data


def exchangeable_noise(ids: pd.Series, rho: float, rng: np.random.Generator) -> np.ndarray:
    """Standard normal values with correlation `rho` inside each cluster."""
    of_cluster = rng.normal(scale=rho**0.5, size=ids.max() + 1)
    return of_cluster[ids] + rng.normal(scale=(1 - rho) ** 0.5, size=len(ids))


def _all_covariates(data: pd.DataFrame) -> str:
    return "y ~ " + " + ".join(name for name in data.columns if name.startswith("x"))


def _logistic(sizes: np.ndarray, count: int, latent_rho: float, seed: int) -> Workload:
    rng = np.random.default_rng(seed)
    data = covariates(sizes, count, rng)
    threshold = ndtri(expit(0.4 * data["x1"] - 0.3 * data["x2"] - 0.5))
    data["y"] = 1.0 * (exchangeable_noise(data["id"], latent_rho, rng) < threshold)
    options = {"family": Binomial(), "cov_struct": "exchangeable"}
    return Workload(data, _all_covariates(data), options)


def _three_equations(sizes: np.ndarray, rng: np.random.Generator, **correlation: str) -> Workload:
    data = covariates(sizes, 4, rng)
    spread = np.exp(0.25 + 0.2 * data["x1"] - 0.1 * data["x2"])
    noise = spread * exchangeable_noise(data["id"], 0.4, rng)
    data["y"] = 1 - data["x1"] + 0.5 * data["x2"] + noise
    options = {"time": "t", "scale_formula": "~ x1 + x2", **correlation}
    return Workload(data, _all_covariates(data), options)


def many(clusters: int = 100_000) -> Workload:
    """Clusters of 5, a logistic model with 10 coefficients, exchangeable."""
    return _logistic(np.full(clusters, 5), 9, latent_rho=0.4, seed=1)


def large(size: int = 5_000, clusters: int = 50) -> Workload:
    """A cluster-randomised trial: logistic, exchangeable."""
    return _logistic(np.full(clusters, size), 4, latent_rho=0.05, seed=2)


def visits(clusters: int = 25_000) -> Workload:
    """Three equations on 8 fixed visits, with one correlation for each lag."""
    rng = np.random.default_rng(3)
    return _three_equations(np.full(clusters, 8), rng, corr_formula="~ 0 + C(lag(t))")


def irregular(clusters: int = 20_000) -> Workload:
    """Three equations on 2 to 15 jittered visits, so that each cluster has its own matrix."""
    rng = np.random.default_rng(4)
    sizes = rng.integers(2, 16, clusters)
    workload = _three_equations(sizes, rng, corr_formula="~ lag(t)", corr_link="fisherz")
    workload.data["t"] = workload.data["t"] + rng.uniform(-0.4, 0.4, sizes.sum())
    return workload


def small() -> Workload:
    """Three equations on 300 clusters of 4: the fixed cost of a call."""
    rng = np.random.default_rng(5)
    return _three_equations(np.full(300, 4), rng, corr_formula="~ 0 + C(lag(t))")


def stepped_wedge(size: int = 5_000) -> Workload:
    """40 clusters that cross over to treatment in 5 periods: logistic, nested by period."""
    rng = np.random.default_rng(6)
    data = covariates(np.full(40, size), 1, rng)
    data["period"] = (data["t"] - 1) * 5 // size
    data["treated"] = 1.0 * (data["period"] > data["id"] % 4)
    of_cluster = rng.normal(scale=0.03**0.5, size=40)[data["id"]]
    rest = 0.97**0.5 * exchangeable_noise(5 * data["id"] + data["period"], 0.02, rng)
    mean = expit(0.1 * data["period"] + 0.3 * data["treated"] + 0.4 * data["x1"] - 0.5)
    data["y"] = 1.0 * (of_cluster + rest < ndtri(mean))
    options = {"family": Binomial(), "cov_struct": gee3.cov_struct.Nested("period")}
    return Workload(data, "y ~ C(period) + treated + x1", options)


WORKLOADS: dict[str, Callable[[], Workload]] = {
    make.__name__: make for make in (many, visits, irregular, large, small)
}
