"""The simulated data of the published studies."""

from collections.abc import Callable
from itertools import product
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import expit
from statsmodels.genmod.families import Binomial

import gee3

N_CLUSTERS = 300
# Steps are measured in standard errors, so this is far below the error of the simulation.
CTOL = 1e-3


def correlated_normal(rng: np.random.Generator, count: int, size: int, rho: float) -> np.ndarray:
    """(count, size): standard normals with a common correlation."""
    shared, own = rng.normal(size=(count, 1)), rng.normal(size=(count, size))
    return rho**0.5 * shared + (1 - rho) ** 0.5 * own


def tanh_variance(mu: np.ndarray) -> np.ndarray:
    return 1 + 0.35 * np.tanh(mu)


def normal_frame(
    rng: np.random.Generator,
    sizes: np.ndarray,
    noise: np.ndarray,
    beta: Any,
    lam: Any,
    variance: Callable[[np.ndarray], np.ndarray] | None = None,
) -> pd.DataFrame:
    """Responses from standard `noise`. The scale's two covariates are the mean's."""
    x = correlated_normal(rng, len(noise), 2, 0.5)
    design = np.column_stack([np.ones(len(x)), x])
    mu = design @ beta
    sd = np.sqrt(np.exp(design @ lam) * (variance(mu) if variance else 1.0))
    visit = np.arange(len(x)) - (sizes.cumsum() - sizes).repeat(sizes)
    cluster = np.arange(len(sizes)).repeat(sizes)
    return pd.DataFrame(
        {"id": cluster, "visit": visit, "x1": x[:, 0], "x2": x[:, 1], "y": mu + sd * noise}
    )


def toeplitz_frame(
    rng: np.random.Generator, beta: Any, lam: Any, by_lag: Any, variance: Any
) -> pd.DataFrame:
    """Xu et al.'s clusters of four."""
    lags = np.abs(np.subtract.outer(range(4), range(4)))
    root = np.linalg.cholesky(np.array([1, *by_lag])[lags])
    noise = (rng.normal(size=(N_CLUSTERS, 4)) @ root.T).ravel()
    return normal_frame(rng, np.full(N_CLUSTERS, 4), noise, beta, lam, variance)


def fit_normal(frame: pd.DataFrame, **keywords: Any) -> Any:
    model = gee3.gee(
        "y ~ x1 + x2", "id", frame, time="visit", scale_formula="~ x1 + x2", **keywords
    )
    return model.fit(ctol=CTOL)


def _pair_covariates(rng: np.random.Generator, count: int, width: int, bound: float) -> np.ndarray:
    accepted = np.empty((0, width))
    while len(accepted) < count:
        draws = correlated_normal(rng, 4 * count, width, 0.3)
        accepted = np.vstack([accepted, draws[(draws * draws).sum(axis=1) <= bound**2]])
    return accepted[:count]


def paired_noise(
    rng: np.random.Generator, sizes: np.ndarray, gamma: Any, intercept: bool, bounded: bool = True
) -> tuple[np.ndarray, pd.DataFrame]:
    """Noise whose correlations follow Fisher's z of covariates of pairs, and those covariates.

    With `bounded`, the random covariates obey Luo and Pan's bound on their length. A cluster
    whose matrix is not positive definite is drawn again.
    """
    names = ["h0", "h1", "h2"][intercept:]
    noise, starts, parts = rng.normal(size=sizes.sum()), sizes.cumsum() - sizes, []
    for size in np.unique(sizes[sizes > 1]):
        rows = starts[sizes == size][:, None] + np.arange(size)
        first, second = np.triu_indices(size, 1)
        bound = 2 * np.arctanh(0.9 / (size - 1)) / np.linalg.norm(gamma) if bounded else np.inf
        h = np.empty((len(rows), len(first), len(names)))
        matrices, redraw = np.ones((len(rows), size, size)), np.ones(len(rows), dtype=bool)
        while redraw.any():
            draws = _pair_covariates(rng, redraw.sum() * len(first), len(names), bound)
            h[redraw] = draws.reshape(-1, *h.shape[1:])
            rho = np.tanh((gamma[0] * intercept + h @ gamma[intercept:]) / 2)
            matrices[:, first, second] = matrices[:, second, first] = rho
            redraw = np.linalg.eigvalsh(matrices)[:, 0] <= 0
        noise[rows] = (np.linalg.cholesky(matrices) @ noise[rows][..., None])[..., 0]
        part = pd.DataFrame(h.reshape(-1, len(names)), columns=names)
        parts.append(part.assign(first=rows[:, first].ravel(), second=rows[:, second].ravel()))
    return noise, pd.concat(parts, ignore_index=True)


def binary_frame(rng: np.random.Generator, n: int, by_lag: tuple[float, float]) -> pd.DataFrame:
    """Three binary responses a cluster, from Bahadur's model without third-order terms."""
    x1, x2 = rng.integers(2, size=(n, 3)), np.tile(np.arange(3), (n, 1))
    mu = expit(0.25 - 0.25 * x1 - 0.25 * x2)[:, None]
    patterns = np.array(list(product((0, 1), repeat=3)))
    z = (patterns - mu) / np.sqrt(mu * (1 - mu))
    near, far = z[..., 1] * (z[..., 0] + z[..., 2]), z[..., 0] * z[..., 2]
    chances = np.where(patterns, mu, 1 - mu).prod(axis=2) * (1 + by_lag[0] * near + by_lag[1] * far)
    y = patterns[rng.multinomial(1, chances).argmax(axis=1)]
    x3, x4 = rng.uniform(-1, 1, size=(2, n, 3))
    columns = {"id": np.arange(n).repeat(3), "y": y, "x1": x1, "x2": x2, "x3": x3, "x4": x4}
    return pd.DataFrame({name: values.ravel() for name, values in columns.items()})


def fit_binary(frame: pd.DataFrame, covariates: str, structure: str) -> Any:
    """By moments, with the scale fixed at 1. Arrays spare the thousands of fits a formula."""
    exog = np.column_stack([np.ones(len(frame)), *(frame[name] for name in covariates.split(", "))])
    model = gee3.GEE3(
        frame["y"].to_numpy(),
        exog,
        frame["id"].to_numpy(),
        family=Binomial(),
        cov_struct=structure,
        estimator="moments",
    )
    return model.fit(scale=1.0, ctol=CTOL / 100)
