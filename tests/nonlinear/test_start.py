"""Starting values: the self-starting curves, and rough starts of the user's."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm

import gee3
from gee3._formula.nonlinear.curves import CURVES

REFERENCE = json.loads(Path(__file__).with_name("reference.json").read_text("utf-8"))["curves"]
IDENTITY = sm.families.links.Identity()


def simulated(name, clusters=60):
    """R's curve at its 24 points, for each cluster; and correlated standard errors."""
    case, rng = REFERENCE[name], np.random.default_rng(3)
    data = pd.DataFrame(case["data"]).assign(mu=case["value"])
    data = pd.concat([data.assign(id=k) for k in range(clusters)], ignore_index=True)
    return data, 0.6 * rng.normal(size=clusters)[data.id] + 0.8 * rng.normal(size=len(data))


def assert_recovers(results, truth):
    assert list(results.params.index) == list(truth)
    truth = pd.Series(truth)
    assert ((results.params - truth).abs() < 3.5 * results.bse).all()
    assert (results.bse < 0.1 * truth.abs()).all()


@pytest.mark.parametrize("name", CURVES)
def test_least_squares_agrees_with_nls(name):
    case = REFERENCE[name]
    model = gee3.nonlinear_gee(
        f"y ~ {case['call']}", np.arange(24), case["data"], estimator="moments"
    )
    results = model.fit(cov_type="naive", ctol=1e-9)
    np.testing.assert_allclose(results.params, case["params"], rtol=1e-6)
    np.testing.assert_allclose(results.bse, case["bse"], rtol=1e-6)


@pytest.mark.parametrize("name", CURVES)
@pytest.mark.parametrize("family", [sm.families.Gaussian(), sm.families.Gamma(IDENTITY)])
def test_a_simulated_truth_is_recovered(name, family):
    data, errors = simulated(name)
    constant = isinstance(family, sm.families.Gaussian)
    data["y"] = data.mu + 0.5 * errors if constant else data.mu * (1 + 0.05 * errors)
    formula = f"y ~ {REFERENCE[name]['call']}"
    model = gee3.nonlinear_gee(formula, "id", data, family=family, cov_struct="exchangeable")
    assert_recovers(model.fit(), REFERENCE[name]["truth"])


def test_large_data_start_from_a_sample():
    data, errors = simulated("SSfpl", clusters=900)
    data["y"] = data.mu + errors
    model = gee3.nonlinear_gee(f"y ~ {REFERENCE['SSfpl']['call']}", "id", data)
    assert_recovers(model.fit(), REFERENCE["SSfpl"]["truth"])


def test_a_curve_on_the_scale_of_a_link_with_exposure():
    data, _ = simulated("SSasymp")
    rng = np.random.default_rng(0)
    data["days"] = rng.uniform(5, 50, len(data))
    data["y"] = rng.poisson(data.days * np.exp(data.mu / 30 - 1))
    model = gee3.nonlinear_gee(
        "y ~ SSasymp(x, top, first, lrc)", "id", data, family=sm.families.Poisson(), exposure="days"
    )
    assert_recovers(model.fit(), {"top": 1.0, "first": 5 / 30 - 1, "lrc": -2.0})


@pytest.mark.parametrize(("x_unit", "y_unit"), [(1e-9, 1e9), (-1e9, 1e-9), (1.0, -1.0)])
def test_any_units_and_either_direction(x_unit, y_unit):
    case = REFERENCE["SSlogis"]
    data = pd.DataFrame(case["data"])
    data = data.assign(x=(data.x + 2020) * x_unit, y=data.y * y_unit)
    results = gee3.nonlinear_gee(f"y ~ {case['call']}", np.arange(24), data).fit()
    expected = (np.array(case["params"]) + np.array([0, 2020, 0])) * [y_unit, x_unit, x_unit]
    np.testing.assert_allclose(results.params, expected, rtol=1e-6)


@pytest.mark.parametrize("start", [(1, 1, 30), (0, 50, 10), (500, 90, 2)])
def test_a_rough_start_is_enough(start):
    case = REFERENCE["SSlogis"]
    start = dict(zip("abc", start, strict=True))
    model = gee3.nonlinear_gee("y ~ a / (1 + exp((b - x) / c))", np.arange(24), case["data"], start)
    np.testing.assert_allclose(model.fit().params, case["params"], rtol=1e-6)


@pytest.mark.parametrize(
    ("right", "start", "message"),
    [
        ("a * log(x - b)", {"a": 1, "b": 5}, r"\(a=1, b=5\) the predictor is not finite.*row 0"),
        ("a - b * x", {"a": 1, "b": 1}, "outside the range of the Gamma family.*row 1"),
        ("a * b * (x + 1)", {"a": 1, "b": 1}, "'b' is aliased"),
        ("a + b * (x < 0)", {"a": 1, "b": 1}, "does not change with 'b'"),
        ("SSlogis(dose, a, b, c)", None, "at least 3 distinct values"),
    ],
)
def test_a_start_that_cannot_work_says_why(right, start, message):
    data = pd.DataFrame(REFERENCE["SSasymp"]["data"]).assign(x=lambda d: 10 * d.x)
    with pytest.raises(gee3.DataError, match=message):
        gee3.nonlinear_gee(
            f"y ~ {right}", np.arange(24), data, start, family=sm.families.Gamma(IDENTITY)
        )
