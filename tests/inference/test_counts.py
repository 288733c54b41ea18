"""Every covariance, with its limits, from counts against the same from the expanded rows."""

from functools import cache

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import gee3
from gee3._engine.covariance.sandwiches import COVARIANCE_TYPES

DECAY = {"corr_formula": "~ lag(period)", "corr_link": "fisherz"}
MODELS = {
    "independence": {"scale_formula": "~ period"},
    "exchangeable": {"cov_struct": "exchangeable", "weights": "w"},
    "nested": {"cov_struct": gee3.cov_struct.Nested("period"), "var_weights": "precision"},
    "decay": DECAY | {"scale_formula": "~ arm"},
    "moments": {"cov_struct": "exchangeable", "estimator": "moments"},
    "gaussian": DECAY | {"estimator": "gaussian", "scale_formula": "~ arm"},
    "reml": {"cov_struct": gee3.cov_struct.Nested("period"), "estimator": "reml"},
    "odds ratios": {"cov_struct": "exchangeable", "association": "odds_ratio"},
}

# The full jackknife is slow, and refits as the bootstrap does.
CASES = [(name, kind) for name in MODELS for kind in COVARIANCE_TYPES if kind != "jackknife_full"]
CASES.append(("decay", "jackknife_full"))


def simulated():
    """A binary stepped wedge, with a row for each outcome in each cluster and period."""
    rng, n = np.random.default_rng(4), 14
    cells = pd.DataFrame({"id": np.arange(n).repeat(3), "period": np.tile(np.arange(3), n)})
    cells["arm"] = 1 * (cells["period"] > cells["id"] % 2)
    cells["w"], cells["precision"] = 1 + cells["id"] % 3 / 2, 1 + cells["period"] / 4
    risk = 0.3 + 0.1 * cells["arm"] + 0.3 * rng.random(n)[cells["id"]] + 0.2 * rng.random(3 * n)
    size = rng.integers(4, 12, 3 * n)
    events = rng.binomial(size, risk)
    rows = pd.concat([cells.assign(y=1, m=events), cells.assign(y=0, m=size - events)])
    return rows[rows["m"] > 0].reset_index(drop=True)


@cache
def fits(name):
    counts, options = simulated(), {"family": "binomial"} | MODELS[name]
    expanded = counts.loc[counts.index.repeat(counts["m"])].reset_index(drop=True)
    return [
        gee3.gee("y ~ arm + period", "id", data, **options, **more).fit(ctol=1e-10)
        for data, more in ((counts, {"freq_weights": "m"}), (expanded, {}))
    ]


@pytest.mark.filterwarnings("ignore:cov_type='naive' reads")
@pytest.mark.parametrize(("name", "cov_type"), CASES)
def test_counts_give_what_their_rows_give(name, cov_type):
    keywords = {"n_boot": 3} if cov_type == "bootstrap" else {}
    df = "bell_mccaffrey" if cov_type == "kauermann_carroll" else None
    found, expected = (
        fit.get_robustcov_results(cov_type, df=df, **keywords).joint_results for fit in fits(name)
    )
    assert_allclose(found.cov_params(), expected.cov_params(), rtol=1e-6, atol=1e-11)
    assert_allclose(found.df, expected.df, rtol=1e-6)
    assert_allclose(found.conf_int(), expected.conf_int(), rtol=1e-5, atol=1e-7)
