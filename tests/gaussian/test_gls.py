"""For a normal response the Gaussian estimators are nlme's maximum likelihood and REML."""

import json
from pathlib import Path

import numpy as np
import pytest
import statsmodels.formula.api as smf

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


def pigs_for(name):
    pigs = gee3.datasets.load_pigs()
    row = np.arange(len(pigs))
    pigs = pigs.assign(day=pigs["week"] + 0.3 * np.sin(row), share=1 + row % 3)
    kept = pigs["week"].between(5, 8) & (row % 11 != 5) if name == "unstructured" else row % 7 != 3
    return pigs[kept]


def assert_as_nlme(pigs, estimator, case, options):
    options = {"groups": "pig", "time": "week", "scale_formula": "~ week"} | options
    model = gee3.gee("weight ~ week + start_weight", data=pigs, estimator=estimator, **options)
    results = model.fit(ctol=1e-9)
    joint = results.joint_results
    expected = np.concatenate(list(REFERENCE[estimator][case].values()))
    assert results.converged
    # nlme's optimiser stops at about this distance from the top, in standard errors.
    np.testing.assert_allclose((joint.params - expected) / joint.bse, 0, atol=1e-3)
    return results


@pytest.mark.parametrize("estimator", REFERENCE)
@pytest.mark.parametrize("name", MODELS)
def test_every_estimate_is_that_of_nlme(name, estimator):
    assert_as_nlme(pigs_for(name), estimator, name, MODELS[name])


@pytest.mark.parametrize("estimator", REFERENCE)
@pytest.mark.parametrize("spelling", [{}, {"cov_struct": None, "corr_formula": "~ same(pig)"}])
def test_a_held_component_gives_the_mixed_model(estimator, spelling):
    pigs = pigs_for("boundary").assign(litter=lambda rows: rows["litter"].clip(lower=8))
    resid = smf.ols("weight ~ week + start_weight", pigs).fit().resid
    pigs = pigs.assign(weight=pigs["weight"] - resid.groupby(pigs["litter"]).transform("mean"))
    with pytest.warns(gee3.DataWarning, match="'Intercept' is held at 0"):
        results = assert_as_nlme(pigs, estimator, "boundary", MODELS["nested"] | spelling)
    assert results.corr_results.params["Intercept"] == 0
