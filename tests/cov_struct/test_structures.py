import dataclasses
import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose

import gee3
from gee3.cov_struct import Autoregressive, Exchangeable, Fixed, Nested, NonStationary, Stationary


@pytest.fixture(scope="module")
def data(simulate_visits):
    return simulate_visits(4, clusters=80, size=6, keep=0.8, shuffle=True)


def fit(data, **options):
    return gee3.gee("y ~ x", "id", data, **{"time": "t"} | options).fit(ctol=1e-10)


@pytest.mark.parametrize(
    ("structure", "formula"),
    [
        ("exchangeable", "~ 0 + I(1 + 0 * lag(t))"),
        ("toeplitz", "~ 0 + C(lag(t))"),
        ("unstructured", "~ 0 + pair(t)"),
        (Nested("half", "room"), "~ same(half) + same(room)"),
    ],
)
@pytest.mark.parametrize("cov_type", ["robust", "kauermann_carroll"])
def test_a_structure_equals_its_formula(data, structure, formula, cov_type):
    data = data.assign(room=data["half"].astype(str) + data["f"])
    named, written = (
        fit(data, weights="w", **option).get_robustcov_results(cov_type).joint_results
        for option in ({"cov_struct": structure}, {"corr_formula": formula})
    )
    assert_allclose(named.params, written.params, rtol=1e-8)
    assert_allclose(named.cov_params(), written.cov_params(), rtol=1e-6, atol=1e-12)


def test_ar1_on_continuous_time_changes_with_its_unit(data):
    days = data.assign(t=data["t"] + 0.3 * np.sin(data["x"]))
    by_day, by_week = (
        fit(days, cov_struct="ar1"),
        fit(days.assign(t=days["t"] / 7), cov_struct="ar1"),
    )
    assert_allclose(by_week.params, by_day.params, rtol=1e-8)
    assert_allclose(by_week.corr_results.params, by_day.corr_results.params**7, rtol=1e-7)


def test_ar1_finds_a_negative_correlation(data):
    noise = (data["y"] - 0.3 - 0.4 * data["x"] + 0.3 * data["arm"]).to_numpy()
    positive, negative = (
        gee3.gee(
            "y ~ 0 + x",
            "id",
            data.assign(y=noise * sign, x=data["x"] * sign),
            time="t",
            cov_struct="ar1",
        ).fit(ctol=1e-10)
        for sign in (1, (-1) ** data["t"])
    )
    assert positive.corr_results.params["rho"] > 0.3
    assert_allclose(negative.corr_results.params, -positive.corr_results.params)


@pytest.mark.parametrize(
    "structure", [Exchangeable(), Stationary(2), NonStationary(1), Nested("half")]
)
def test_moments_are_liang_and_zegers(data, structure):
    results = fit(data, cov_struct=structure, estimator="moments")
    rows = data.assign(r=results.resid)
    scale = (rows["r"] ** 2).sum() / (len(rows) - 2)
    pairs = rows.merge(rows, on="id").query("t_x < t_y")
    lag = pairs["t_y"] - pairs["t_x"]
    keys = {
        Exchangeable: 0 * lag,
        Stationary: lag.where(lag <= 2),
        NonStationary: pairs["t_x"].where(lag == 1),
        Nested: pairs["half_x"] == pairs["half_y"],
    }
    products = (pairs["r_x"] * pairs["r_y"]).groupby(keys[type(structure)])
    rho = (products.sum() / (products.size() - 2) / scale).to_numpy()
    assert results.scale == pytest.approx(scale)
    assert_allclose(
        results.cov_struct.dep_params,
        np.diff(rho, prepend=0) if isinstance(structure, Nested) else rho,
    )


def test_moments_that_rest_on_few_neighbours_draw_a_warning(data):
    days = data["t"].map(dict(enumerate([0, 2, 4, 6, 8, 9])))
    with pytest.warns(gee3.DataWarning, match="1 apart in `time`"):
        gee3.gee("y ~ x", "id", data, time=days, cov_struct="ar1", estimator="moments")


def test_linear_cost_structures_list_no_pairs(data):
    for options in (
        {"cov_struct": "exchangeable"},
        {"cov_struct": Nested("half")},
        {"corr_formula": "~ arm"},
    ):
        assert fit(data, max_pairs=1, **options).get_robustcov_results("bias_reduced").converged
    with pytest.raises(gee3.DataError, match="max_pairs"):
        fit(data, max_pairs=1, cov_struct="toeplitz")


@pytest.mark.parametrize(
    ("structure", "change", "words"),
    [
        ("toeplitz", lambda d: d["t"] / 2, "whole-number lags"),
        (Autoregressive(2), lambda d: d["t"] / 2, "whole-number lags"),
        (Autoregressive(rho=-0.5), lambda d: d["t"] / 2, "negative rho"),
        (Stationary(2), lambda d: d["t"] * 2, r"'lag\[1\]' has no pairs"),
        (NonStationary(1), lambda d: d["t"] * 2, "no pairs"),
        ("unstructured", lambda d: d["t"] + d["w"] / 10, "distinct times would have"),
        ("unstructured", lambda d: d["t"] // 2, "two rows at time"),
        ("ar1", lambda d: "visit " + d["t"].astype(str), "numbers or dates"),
        (Fixed(np.eye(5)), lambda d: d["t"], "5 rows, but the data has 6"),
        (Fixed(np.eye(6)), lambda d: "visit " + d["t"].astype(str), "ordered Categorical"),
        (Nested("half", "f"), lambda d: d["t"], "'f' is not nested in 'half'"),
        (Nested("hallf"), lambda d: d["t"], "Did you mean 'half'"),
    ],
)
def test_data_that_a_structure_cannot_use(data, structure, change, words):
    with pytest.raises(gee3.DataError, match=words):
        fit(data.assign(t=change(data)), cov_struct=structure)


@pytest.mark.parametrize(
    "make",
    [
        lambda: Exchangeable(1.0),
        lambda: Autoregressive(0),
        lambda: Autoregressive(2, 0.5),
        lambda: Autoregressive(2, (0.9, 0.0)),
        lambda: Stationary(1.5),
        lambda: Nested(),
        lambda: Fixed([[1, 0.5], [0.4, 1]]),
        lambda: Fixed([[1, 2], [2, 1]]),
        lambda: Fixed([1, 0.5]),
    ],
)
def test_impossible_structures(make):
    with pytest.raises(ValueError):
        make()


def test_a_labelled_matrix_is_read_by_its_labels(data):
    matrix = fit(data, cov_struct="unstructured").working_correlation()
    assert Fixed(matrix.iloc[::-1, ::-1]) == Fixed(matrix.to_numpy())


def test_a_row_without_weight_is_not_gone_under_a_correlation(data):
    with pytest.warns(gee3.DataWarning, match="use subset"):
        fit(data, cov_struct="exchangeable", weights=1.0 * (data["t"] != 2))


def test_structures_are_immutable():
    matrix = np.eye(2)
    fixed = Fixed(matrix)
    matrix[0, 1] = 0.5
    assert fixed == Fixed(np.eye(2))
    with pytest.raises(dataclasses.FrozenInstanceError):
        Exchangeable().rho = 0.5


@pytest.mark.parametrize("estimator", ["equations", "reml"])
def test_unstructured_leaves_out_two_times_that_never_meet(estimator, simulate_visits):
    data = simulate_visits(size=4)
    data = data[data.t != np.where(data.id % 4 < 2, 2, 3)]
    keywords = {"time": "t", "estimator": estimator}
    expected = gee3.gee("y ~ x", "id", data, corr_formula="~ 0 + pair(t)", **keywords).fit()
    with pytest.warns(gee3.DataWarning, match=r"No cluster has both times of 'pair\[2, 3\]'"):
        fit = gee3.gee("y ~ x", "id", data, cov_struct="unstructured", **keywords).fit()
    np.testing.assert_allclose(fit.joint_results.params, expected.joint_results.params, atol=1e-6)
    np.testing.assert_allclose(fit.joint_results.bse, expected.joint_results.bse, rtol=1e-5)
    loaded = pickle.loads(pickle.dumps(fit))
    assert loaded.working_correlation().loc[1, 3] == fit.corr_results.params["pair[1, 3]"]
