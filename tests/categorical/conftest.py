import numpy as np
import pandas as pd
import pytest

import gee3


@pytest.fixture(scope="session")
def visits():
    """Simulated, in order of cluster and time, with missed visits and some clusters of one row."""
    rng = np.random.default_rng(4)
    ids = np.arange(60).repeat(4)
    data = pd.DataFrame({"id": ids, "t": np.tile(np.arange(4), 60), "arm": ids % 2})
    data["x"], data["shift"] = rng.normal(size=len(ids)), rng.normal(0, 0.3, len(ids))
    data["w"], data["half"] = rng.uniform(0.5, 2, len(ids)), data["t"] // 2
    data["f"] = rng.choice(["a", "b", "c"], len(ids))
    latent = 0.5 * data["x"] + 0.5 * data["arm"] + rng.normal(size=60)[ids]
    data["y"] = np.digitize(latent + rng.logistic(size=len(ids)), [-1.0, 0.3, 1.6])
    data["b"] = (data["y"] > 1).astype(int)
    return data[(rng.random(len(ids)) < 0.85) & ((ids > 2) | (data["t"] == 1))].reset_index(
        drop=True
    )


def _build(kind, terms, data, groups="id", **options):
    if kind == "binary":
        options = {"family": "binomial", "association": "odds_ratio"} | options
        return gee3.gee(f"b ~ {terms}", groups, data, **options)
    return getattr(gee3, f"{kind}_gee")(f"y ~ {terms}", groups, data, **options)


@pytest.fixture(scope="session")
def build():
    """Makes a model of one kind, whose response is `b` if it is binary, and otherwise `y`."""
    return _build


@pytest.fixture(scope="session", params=["binary", "ordinal", "nominal"])
def kind(request):
    return request.param
