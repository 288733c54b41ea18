"""A small simulated study, and one call that fits it through any constructor."""

import numpy as np
import pandas as pd
import pytest

import gee3


@pytest.fixture
def data():
    """40 clusters of 4 visits, in order."""
    rng = np.random.default_rng(7)
    cluster = np.repeat(np.arange(40), 4)
    x = rng.normal(size=160)
    y = 1 + 0.5 * x + 0.7 * rng.normal(size=40)[cluster] + rng.normal(size=160)
    return pd.DataFrame(
        {
            "id": cluster,
            "t": np.tile(np.arange(4), 40),
            "x": x,
            "z": rng.uniform(1, 3, 160),
            "k": rng.integers(0, 100, 160),
            "arm": np.array(["a", "b", "c"])[cluster % 3],
            "site": rng.choice(["north", "south"], 160),
            "y": y,
            "event": (y > 1).astype(int),
            "count": rng.poisson(np.exp(0.3 * y)),
            "w": rng.uniform(0.5, 2, 160),
        }
    )


def _by_formula(data, response, covariates, groups, scale, **options):
    formula = f"{response} ~ {' + '.join(covariates)}"
    return gee3.gee(formula, groups, data, scale_formula=scale and f"~ {scale}", **options)


def _by_arrays(data, response, covariates, groups, scale, **options):
    def design(names):
        return pd.concat([pd.Series(1.0, data.index, name="Intercept"), data[names]], axis=1)

    for name in {"time", "offset", "exposure", "weights", "var_weights"} & options.keys():
        options[name] = data[options[name]]
    exog_scale = design([scale]) if scale else None
    return gee3.GEE3(
        data[response], design(covariates), data[groups], exog_scale=exog_scale, **options
    )


@pytest.fixture(params=[_by_formula, _by_arrays], ids=["formula", "arrays"])
def build(request):
    """Builds a model of some columns, with `gee3.gee` and with `GEE3`."""

    def build(data, response="y", covariates=("x", "k"), groups="id", scale=None, **options):
        return request.param(data, response, list(covariates), groups, scale, **options)

    return build


@pytest.fixture
def assert_same():
    """Compares the coefficients and standard errors of all equations of two models."""

    def compare(one, other):
        one, other = (model.fit(ctol=1e-10).joint_results for model in (one, other))
        np.testing.assert_allclose(one.params, other.params, rtol=1e-7, atol=1e-10)
        np.testing.assert_allclose(one.bse, other.bse, rtol=1e-7)

    return compare
