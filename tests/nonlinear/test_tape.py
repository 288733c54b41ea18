"""Derivatives of recorded expressions, against R's, calculus and differences."""

import json
from pathlib import Path

import numpy as np
import pytest
from scipy import special

from gee3._engine.algebra.basis import Basis
from gee3._formula.nonlinear.expression import read_expression, split_formula
from gee3._formula.nonlinear.tape import RULES, Nonlinear

CURVES = json.loads(Path(__file__).with_name("reference.json").read_text("utf-8"))["curves"]
X = np.array([0.0, 0.3, 0.9, 2.0])


def predictor(source, parameters, data, **names):
    expression = read_expression(split_formula(f"y ~ {source}")[1], list(parameters), data, names)
    parts = [eval(part, {"np": np}, data) for part in expression.covariates]
    return Nonlinear(expression.tape, np.array(parts, dtype=float))


@pytest.mark.parametrize("name", CURVES)
def test_curves_have_the_values_and_gradients_of_r(name):
    case = CURVES[name]
    mean, truth = predictor(case["call"], case["truth"], case["data"]), case["truth"].values()
    params = np.array(list(truth), dtype=float)
    np.testing.assert_allclose(mean.value(params), case["value"], rtol=1e-12, atol=1e-13)
    np.testing.assert_allclose(mean.jacobian(params), case["gradient"], rtol=1e-11, atol=1e-12)


@pytest.mark.parametrize("name", RULES)
def test_every_rule_agrees_with_differences(name):
    function, partials = RULES[name]
    arguments = ["a * x + b", "a * x, b + x / 9", "x > a + 0.1, a * x, b**2"][len(partials) - 1]
    x = np.array([0.3, 0.55, 0.9])
    params = np.array([0.6, 1.2 if name == "arccosh" else 0.35])
    mean = predictor(f"f({arguments})", "ab", {"x": x}, f=function)
    stencil = {-2e-4: 1, -1e-4: -8, 1e-4: 8, 2e-4: -1}
    expected = [
        sum(weight * mean.value(params + step * unit) for step, weight in stencil.items()) / 12e-4
        for unit in np.eye(2)
    ]
    np.testing.assert_allclose(mean.jacobian(params), expected, rtol=1e-9, atol=1e-11)


def test_a_hill_curve_has_a_derivative_at_a_dose_of_zero():
    mean = predictor("top * (x / k)^h / (1 + (x / k)^h)", ["top", "k", "h"], {"x": X})
    top, k, h = params = np.array([3.0, 0.8, 0.6])
    share = X**h / (k**h + X**h)
    bend = top * share * (1 - share)
    expected = [share, -bend * h / k, special.xlogy(bend, X / k)]
    np.testing.assert_allclose(mean.jacobian(params), expected, rtol=1e-14)


def test_overflow_in_a_flat_tail_gives_a_derivative_of_zero():
    mean = predictor("a / (1 + exp(b * x))", "ab", {"x": np.array([-1000.0, 1000.0])})
    np.testing.assert_array_equal(mean.jacobian(np.ones(2)), [[1, 0], [0, 0]])


def test_the_unused_branch_of_where_may_be_undefined():
    mean = predictor("np.where(x > c, a * log(x - c), 0)", "ac", {"x": X})
    expected = [[0, 0, np.log(0.4), np.log(1.5)], [0, 0, -2 / 0.4, -2 / 1.5]]
    np.testing.assert_allclose(mean.jacobian(np.array([2.0, 0.5])), expected, rtol=1e-14)


def test_a_function_of_the_users_is_differentiated_too():
    def plateau(x, rate, cap):
        total = rate * x
        total += (x > 0.5) & (x < cap)
        return np.clip(total, None, cap)

    mean = predictor("plateau(x, a, cap=b)", "ab", {"x": X}, plateau=plateau)
    params = np.array([2.0, 3.0])
    np.testing.assert_allclose(mean.value(params), [0, 0.6, 2.8, 3])
    np.testing.assert_allclose(mean.jacobian(params), [[0, 0.3, 0.9, 0], [0, 0, 0, 1]])


def test_changes_of_coordinates_compose():
    mean = predictor("a * exp(b * x)", "ab", {"x": X})
    matrix = np.array([[2.0, 1.0], [0.0, 0.5]])
    outer = Basis(matrix, np.linalg.inv(matrix), np.array([0.1, 0.2]))
    inner = Basis(np.array([[0.6], [0.8]]), np.array([[0.6, 0.8]]), np.array([0.8, -0.6]))
    part, point = mean.take(np.array([3, 1]), outer).take(slice(None), inner), np.array([0.7])
    a, b = outer.to_user(inner.to_user(point))
    x = X[[3, 1]]
    np.testing.assert_allclose(part.value(point), a * np.exp(b * x))
    np.testing.assert_allclose(part.jacobian(point), [(2.0 + 0.4 * a * x) * np.exp(b * x)])
