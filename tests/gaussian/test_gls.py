"""For a normal response the Gaussian equations are maximum likelihood, as nlme finds it."""

import json
from pathlib import Path

import numpy as np
import pytest

import gee3
from gee3.cov_struct import Autoregressive, Nested

REFERENCE = json.loads((Path(__file__).parent / "gls.json").read_text(encoding="utf-8"))
MODELS = {
    "independence": {},
    "exchangeable": {"cov_struct": "exchangeable"},
    "precision": {"cov_struct": "exchangeable", "var_weights": "share", "scale_formula": "~ 1"},
    "ar1": {"cov_struct": "ar1"},
    "continuous": {"cov_struct": "ar1", "time": "day"},
    "held": {"cov_struct": Autoregressive(rho=0.7)},
    "ar2": {"cov_struct": Autoregressive(2)},
    "unstructured": {"cov_struct": "unstructured"},
    "nested": {
        "cov_struct": Nested("pig"),
        "groups": "litter",
        "scale_formula": "~ 1",
        "time": None,
    },
}


@pytest.mark.parametrize("name", MODELS)
def test_every_estimate_is_that_of_nlme(name):
    pigs = gee3.datasets.load_pigs()
    row = np.arange(len(pigs))
    pigs = pigs.assign(day=pigs["week"] + 0.3 * np.sin(row), share=1 + row % 3)
    kept = pigs["week"].between(5, 8) & (row % 11 != 5) if name == "unstructured" else row % 7 != 3
    options = {"groups": "pig", "time": "week", "scale_formula": "~ week"} | MODELS[name]
    model = gee3.gee(
        "weight ~ week + start_weight", data=pigs[kept], estimator="gaussian", **options
    )
    results = model.fit(ctol=1e-9)
    joint, expected = results.joint_results, np.concatenate(list(REFERENCE[name].values()))
    assert results.converged
    # nlme's optimiser stops at about this distance from the top, in standard errors.
    np.testing.assert_allclose((joint.params - expected) / joint.bse, 0, atol=1e-3)
