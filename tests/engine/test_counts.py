"""Every estimator and penalty gives counts the fit of the expanded rows, sweep by sweep."""

import warnings

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import gee3
from gee3.cov_struct import Nested

NESTED = {"cov_struct": Nested("period")}
DECAY = {"corr_formula": "~ lag(period)", "scale_formula": "~ period"}
BY_ARM = {"corr_formula": "~ arm", "scale_formula": "~ arm", "weights": "w"}


def counts(seed, spread=0.5, treated=0.4):
    """Simulated: how many people had 0 or 1 event, or a count, in each cluster and period."""
    rng = np.random.default_rng(seed)
    cells = np.arange(42).repeat(rng.integers(5, 30, 14).repeat(3))
    data = pd.DataFrame({"id": cells // 3, "period": cells % 3, "arm": cells // 3 % 2})
    effect = spread * (rng.normal(size=14)[cells // 3] + 0.5 * rng.normal(size=42)[cells])
    data["count"] = rng.poisson(np.where(data["arm"], treated, 0.8) * np.exp(effect))
    data = data.value_counts().rename("m").reset_index()
    return data.assign(event=1 * (data["count"] > 0), w=1 + data["id"] % 3 / 2)


def both_fits(data, response, options, **fit_options):
    family = "poisson" if response == "count" else "binomial"
    for rows, frequency in ((data, "m"), (data.loc[data.index.repeat(data["m"])], None)):
        model = gee3.gee(
            f"{response} ~ arm + period",
            "id",
            rows,
            family=family,
            freq_weights=frequency,
            **options,
        )
        with warnings.catch_warnings(action="ignore", category=UserWarning):
            yield model.fit(**fit_options)


def assert_same(counted, expanded):
    assert counted.converged == expanded.converged
    assert_allclose(counted.scale, expanded.scale, rtol=1e-6)
    for name in ("params", "bse"):
        ours, theirs = (getattr(fit.joint_results, name) for fit in (counted, expanded))
        assert_allclose(ours, theirs, rtol=1e-5, atol=1e-8)
    assert_allclose(counted.joint_results.conf_int(), expanded.joint_results.conf_int(), atol=1e-5)


@pytest.mark.parametrize("cov_type", ["robust", "small_sample"])
@pytest.mark.parametrize(
    ("estimator", "options"),
    [
        ("moments", {"cov_struct": "exchangeable", "weights": "w"}),
        ("moments", NESTED),
        *((name, model) for name in ("gaussian", "reml") for model in ({}, NESTED, DECAY, BY_ARM)),
    ],
    ids=str,
)
def test_estimators(estimator, options, cov_type):
    options = options | {"estimator": estimator}
    assert_same(*both_fits(counts(1), "count", options, cov_type=cov_type, ctol=1e-9))


@pytest.mark.parametrize("estimator", ["gaussian", "reml"])
def test_a_held_component(estimator):
    data = counts(3, spread=0.0)
    counted, expanded = both_fits(data, "event", NESTED | {"estimator": estimator})
    assert (counted.corr_results.params == 0).any()
    assert_same(counted, expanded)


@pytest.mark.parametrize("options", [NESTED, NESTED | {"estimator": "moments"}, {"weights": "w"}])
def test_firth_beside_an_arm_without_events(options):
    assert_same(*both_fits(counts(2, treated=0.0), "event", options, method="firth", ctol=1e-9))


@pytest.mark.parametrize("options", [NESTED, DECAY, {"scale_formula": "~ 0 + I(1 + period)"}])
def test_the_first_sweep_shows_the_same_start(options):
    assert_same(*both_fits(counts(3), "count", options, maxiter=1))
