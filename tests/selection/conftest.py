"""Simulated data for the tests of selection."""

from functools import partial

import numpy as np
import pandas as pd
import pytest

import gee3


@pytest.fixture(scope="session")
def visits():
    """80 clusters of 4. `x` moves the mean and the scale; `noise` and `site` move nothing."""
    rng, n = np.random.default_rng(7), 80
    frame = pd.DataFrame({"id": np.arange(n).repeat(4), "t": np.tile(np.arange(4), n)})
    frame["x"], frame["noise"] = rng.normal(size=(2, 4 * n))
    frame["arm"] = rng.choice(["a", "b", "c"], n).repeat(4)
    frame["site"] = rng.choice(["north", "south"], n).repeat(4)
    frame["w"] = rng.uniform(0.5, 2, 4 * n)
    root = np.linalg.cholesky(0.6 ** np.abs(np.subtract.outer(range(4), range(4))))
    errors = (rng.normal(size=(n, 4)) @ root.T).ravel()
    frame["y"] = 1 + frame["x"] + 1.5 * (frame["arm"] == "b") + np.exp(0.4 * frame["x"]) * errors
    frame["count"] = rng.poisson(np.exp(0.5 + 0.4 * frame["x"] + 0.4 * errors))
    return frame


def _fit(data, formula, *, options=None, **keywords):
    model = gee3.gee(formula, "id", keywords.pop("frame", data), time="t", **keywords)
    return model.fit(**{"ctol": 1e-10, "maxiter": 200} | (options or {}))


@pytest.fixture(scope="session")
def fit(visits):
    """Fit a formula to `visits`, or to `frame`; `options` go to ``fit``."""
    return partial(_fit, visits)


@pytest.fixture(scope="session")
def full(fit):
    return fit("y ~ x + noise", scale_formula="~ x + noise", corr_formula="~ lag(t) + site")


@pytest.fixture(scope="session")
def roomy(fit, visits):
    """As `full`, but it contains the truth: the effect of `arm` is taken out of the response."""
    return fit(
        "y ~ x + noise",
        frame=visits.assign(y=visits["y"] - 1.5 * (visits["arm"] == "b")),
        scale_formula="~ x + noise",
        corr_formula="~ lag(t) + site",
    )
