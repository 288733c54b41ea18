"""Each shortcut that is taken for speed, beside the plain way."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import gee3
from gee3._engine.algebra import linalg
from gee3._engine.equations import slope
from gee3._engine.responses.response import inverse_link
from gee3._engine.solve import solver, start, step
from gee3.links import FisherZ


@pytest.mark.parametrize("length", [0, 1, 50, 4100])
@pytest.mark.parametrize(("height", "width"), [(0, 2), (1, 1), (2, 9), (9, 3), (7, 8)])
def test_products_of_few_long_rows(length, height, width):
    rng = np.random.default_rng(0)
    left, right = rng.normal(size=(height, length)), rng.normal(size=(width, length))
    weights, target = rng.random((2, length))
    for found, expected in [
        (linalg.inner(left, right), left @ right.T),
        (linalg.squares(left), left @ left.T),
        (linalg.weighted_inner(left, weights, right), left * weights @ right.T),
        (
            linalg.normal_equations(right, target, weights),
            right * weights @ np.vstack([right, target]).T,
        ),
    ]:
        assert found.shape == expected.shape
        assert_allclose(found, expected, atol=1e-10)


def test_fishers_z_is_that_of_the_link():
    link, eta = FisherZ(), np.r_[-np.inf, -800, np.linspace(-50, 50, 1001), 1e-9, 800, np.inf]
    value, slope = inverse_link(link, eta)
    assert_allclose(value, link.inverse(eta), rtol=0, atol=1e-15)
    assert_allclose(slope, link.inverse_deriv(eta), rtol=0, atol=1e-15)
    assert np.abs(value).max() == 1


@pytest.mark.parametrize(
    "model",
    [
        {"formula": "y ~ x + f", "scale_formula": "~ z", "corr_formula": "~ lag(t)"},
        {"formula": "binary ~ x + f", "family": "binomial", "cov_struct": "exchangeable"},
        {"formula": "count ~ x", "family": "poisson", "cov_struct": "ar1", "weights": "w"},
        {"formula": "y ~ x", "cov_struct": "unstructured", "estimator": "moments"},
    ],
)
def test_old_slopes_lead_to_the_same_fit(model, simulate_visits, monkeypatch):
    model = gee3.gee(groups="id", data=simulate_visits(3, 300, keep=0.9), time="t", **model)
    reused, plain_step = [], step.scoring_step

    def watched(*args, like=None):
        reused.append(like is not None)
        return plain_step(*args, like=like)

    monkeypatch.setattr(step, "scoring_step", watched)
    quick = model.fit().joint_results
    assert any(reused)
    monkeypatch.setattr(step, "scoring_step", lambda *args, like=None: plain_step(*args))
    plain = model.fit(ctol=1e-11).joint_results
    assert (abs(quick.params - plain.params) < 1e-6 * plain.bse).all()
    assert_allclose(quick.bse, plain.bse, rtol=1e-7)


def without_shortcuts(monkeypatch):
    """Fresh slopes, a column for each row, the general start, and no extrapolation."""
    plain_step = step.scoring_step
    monkeypatch.setattr(step, "scoring_step", lambda *args, like=None: plain_step(*args))
    monkeypatch.setattr(step, "_total_terms", slope.equation_terms)
    monkeypatch.setattr(start, "_CENTRAL", 0.5)
    monkeypatch.setattr(solver, "_STEADY", np.inf)


@pytest.mark.filterwarnings("ignore:Some fitted correlations pass the bounds")
@pytest.mark.parametrize("clusters", [25, 4000])
@pytest.mark.parametrize(
    "model",
    [
        {"formula": "y ~ x + f", "scale_formula": "~ z", "corr_formula": "~ lag(t)"},
        {"formula": "binary ~ x + f", "family": "binomial", "cov_struct": "exchangeable"},
        {"formula": "binary ~ 0 + x", "family": "binomial", "cov_struct": "ar1", "weights": "w"},
        {"formula": "count ~ x", "family": "poisson", "scale_link": "identity", "weights": "w"},
    ],
)
def test_the_quick_solver_finds_the_plain_ones_root(model, clusters, simulate_visits, monkeypatch):
    model = gee3.gee(groups="id", data=simulate_visits(4, clusters, keep=0.9), time="t", **model)
    quick = model.fit().joint_results
    without_shortcuts(monkeypatch)
    plain = model.fit(ctol=1e-11).joint_results
    assert (abs(quick.params - plain.params) < 2e-6 * plain.bse).all()
    assert_allclose(quick.bse, plain.bse, rtol=1e-6)


def test_extrapolation_saves_sweeps(simulate_visits, monkeypatch):
    model = gee3.gee("y ~ x + z", "id", simulate_visits(1, 30), scale_formula="~ x + z")
    quick = len(model.fit().fit_history["params"])
    monkeypatch.setattr(solver, "_STEADY", np.inf)
    assert quick < len(model.fit().fit_history["params"])
