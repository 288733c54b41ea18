"""Simulated clusters, a model of each kind, and the mean equation written out densely."""

import warnings
from functools import cache

import matplotlib
import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from scipy.linalg import block_diag

import gee3
from gee3.cov_struct import Nested

matplotlib.use("Agg")

FAMILIES, LINKS = sm.families, sm.families.links
GAMMA = FAMILIES.Gamma(LINKS.Log())
MODELS = {
    "independence": ("count", dict(family=FAMILIES.Poisson())),
    "exchangeable": ("binary", dict(family=FAMILIES.Binomial(), cov_struct="exchangeable")),
    "probit": ("binary", dict(family=FAMILIES.Binomial(LINKS.Probit()), cov_struct="ar1")),
    "three_equations": ("y", dict(scale_formula="~ x", corr_formula="~ lag(visit)")),
    "nested": ("size", dict(family=GAMMA, cov_struct=Nested("side"))),
    "weights": ("size", dict(family=GAMMA, cov_struct="ar1", weights="w", var_weights="precision")),
    "moments": ("size", dict(family=GAMMA, cov_struct="toeplitz", estimator="moments")),
    "statsmodels": ("y", dict(cov_struct=sm.cov_struct.Exchangeable())),
}


def simulate(n_clusters=40, seed=3):
    """Shuffled rows with missed visits, text labels, and one cluster of a single row."""
    rng = np.random.default_rng(seed)
    cluster, visit = np.divmod(np.arange(4 * n_clusters), 4)
    x, arm = rng.normal(size=len(visit)), cluster % 2
    noise = 0.6 * rng.normal(size=n_clusters)[cluster] + 0.8 * rng.normal(size=len(visit))
    eta = 0.3 + 0.4 * x + 0.3 * arm
    data = pd.DataFrame(
        {
            "id": [f"c{k:03d}" for k in cluster],
            "visit": visit + 1,
            "side": visit % 2,
            "x": x,
            "arm": np.array(["control", "drug"])[arm],
            "y": eta + noise * np.exp(0.15 * x),
            "size": np.exp(eta + 0.4 * noise),
            "count": rng.poisson(np.exp(eta + 0.3 * noise)),
            "binary": (eta + noise > 0.4).astype(int),
            "w": rng.uniform(0.5, 2, len(visit)),
            "precision": rng.uniform(0.5, 2, len(visit)),
        }
    )
    kept = (visit == 0) | ((rng.random(len(visit)) < 0.85) & (cluster != 5))
    return data[kept].sample(frac=1, random_state=seed).rename(lambda row: row + 1000)


def build(kind, data, **changes):
    response, options = MODELS[kind]
    return gee3.gee(f"{response} ~ x + arm", "id", data, time="visit", **options | changes)


@cache
def fit(kind):
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Some fitted correlations pass the bounds")
        return build(kind, simulate()).fit(ctol=1e-11, maxiter=200)


class Dense:
    """The mean equation of a fit, with a matrix of rows by rows and statsmodels' own links."""

    def __init__(self, results, data, options):
        self.family, self.params = results.model.family, np.asarray(results.params)
        self.exog, self.endog = np.array(results.model.exog), np.array(results.model.endog)
        ones = np.ones(len(data))
        self.weights = data[options["weights"]].to_numpy() if "weights" in options else ones
        self.precision = data["precision"].to_numpy() if "var_weights" in options else ones
        scale = results.scale_results
        self.scale = results.scale * ones if scale is None else np.asarray(scale.fittedvalues)
        self.clusters, labels = pd.factorize(data["id"], sort=True)
        places = np.lexsort((data["visit"], self.clusters)).argsort()
        blocks = [np.asarray(results.working_correlation(label)) for label in labels]
        self.correlation = block_diag(*blocks)[np.ix_(places, places)]

    def parts(self, params=None, exog=None):
        """D, V and the residuals."""
        exog = self.exog if exog is None else exog
        eta = exog @ (self.params if params is None else params)
        mu = self.family.link.inverse(eta)
        sd = np.sqrt(self.scale * self.family.variance(mu) / self.precision)
        jacobian = exog * self.family.link.inverse_deriv(eta)[:, None]
        return jacobian, self.correlation * np.outer(sd, sd), self.endog - mu

    def step(self, kept):
        """One scoring step on the kept rows."""
        jacobian, covariance, resid = self.parts()
        lever = (
            np.linalg.solve(covariance[np.ix_(kept, kept)], jacobian[kept]).T * self.weights[kept]
        )
        return np.linalg.solve(lever @ jacobian[kept], lever @ resid[kept])


@pytest.fixture
def data():
    return simulate()


@pytest.fixture(params=list(MODELS))
def kind(request):
    return request.param


@pytest.fixture
def results(kind):
    return fit(kind)


@pytest.fixture
def dense(kind, results, data):
    return Dense(results, data, MODELS[kind][1])


@pytest.fixture
def tools():
    """The helpers above, which test modules cannot import."""
    return type("Tools", (), {"simulate": simulate, "build": build, "fit": fit})


@pytest.fixture(autouse=True)
def close_figures():
    yield
    import matplotlib.pyplot

    matplotlib.pyplot.close("all")
