import numpy as np
import pandas as pd
import pytest


def _simulate(seed=0, clusters=60, size=5, keep=1.0, shuffle=False):
    rng = np.random.default_rng(seed)
    ids = np.arange(clusters).repeat(size)
    data = pd.DataFrame({"id": ids, "t": np.tile(np.arange(size), clusters)})
    data["x"], data["z"] = rng.normal(size=(2, len(data)))
    data["arm"] = ids % 2
    data["f"] = rng.choice(["a", "b", "c"], len(data))
    data["half"] = data["t"] // 3
    data["w"] = rng.uniform(0.5, 2, len(data))
    data["cluster_w"] = rng.integers(1, 4, clusters)[ids].astype(float)
    noise = 0.6 * rng.normal(size=clusters)[ids] + 0.8 * rng.normal(size=len(data))
    eta = 0.3 + 0.4 * data["x"] - 0.3 * data["arm"]
    data["y"] = eta + noise * np.exp(0.15 * data["z"])
    data["binary"] = 1.0 * (eta + 1.5 * noise > 0)
    data["count"] = rng.poisson(np.exp(eta + 0.5 + 0.4 * noise))
    data["positive"] = np.exp(eta + 0.4 * noise)
    data = data[rng.random(len(data)) < keep]
    return data.sample(frac=1, random_state=seed) if shuffle else data


@pytest.fixture(scope="session")
def simulate_visits():
    """Makes simulated visits with four kinds of response; `keep` below 1 loses some visits."""
    return _simulate
