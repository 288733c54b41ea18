"""What was fitted as a number is a number in marginal means and plots, whatever its dtype."""

import decimal

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import gee3

START = pd.Timestamp("2020-01-01")
RNG = np.random.default_rng(3)
DATA = pd.DataFrame({"id": np.arange(240) // 4, "t": np.arange(240) % 4})
DATA["arm"], DATA["k"] = np.array(list("abc"))[DATA.id % 3], RNG.geometric(0.05, 240)
DATA["y"] = 0.1 * DATA.k + DATA.t + RNG.normal(size=60)[DATA.id] + RNG.normal(size=240)
DATES = START + pd.to_timedelta(DATA.k, "D")

NUMBERS = {
    "objects": DATA.k.astype(object),
    "decimals": list(map(decimal.Decimal, DATA.k.tolist())),
    "big-endian": DATA.k.to_numpy().astype(">f8"),
    "sparse": pd.arrays.SparseArray(DATA.k, fill_value=1),
    "nullable": DATA.k.astype("Int16"),
}
TERMS = {name: (values, "v") for name, values in NUMBERS.items()} | {
    "dates": (DATES, "I((v - START) / np.timedelta64(1, 'D'))"),
    "whole days": (DATES, "I((v - START).dt.days)"),
    "date objects": (DATES.dt.date, "I((v - START).dt.days)"),
    "zoned dates": (DATES.dt.tz_localize("Asia/Tokyo"), "v.dt.day_of_year"),
    "durations": (DATES - START, "v.dt.days"),
    "periods": (pd.PeriodIndex.from_ordinals(DATA.k, freq="M"), "v.astype('int64')"),
}


def fit(formula, data=DATA):
    return gee3.gee(formula, "id", data).fit()


@pytest.mark.parametrize("weights", ["equal", "proportional"])
@pytest.mark.parametrize("kind", TERMS)
def test_a_covariate_is_held_at_its_mean(kind, weights):
    values, term = TERMS[kind]
    found = fit(f"y ~ (arm + C(t)) * {term}", DATA.assign(v=values))
    expected = fit("y ~ (arm + C(t)) * k").marginal_means("arm", weights=weights)
    assert_allclose(found.marginal_means("arm", weights=weights), expected, rtol=1e-7)


def test_a_curve_in_a_date_is_taken_at_the_mean_date():
    results = fit("y ~ arm + poly((v - START) / np.timedelta64(1, 'D'), 2)", DATA.assign(v=DATES))
    expected = fit("y ~ arm + poly(k, 2)").marginal_means("arm")
    assert_allclose(results.marginal_means("arm"), expected, rtol=1e-7)


def test_at_takes_dates():
    results = fit("y ~ arm + I((v - START).dt.days)", DATA.assign(v=DATES))
    expected = fit("y ~ arm + k").marginal_means("arm", at={"k": 10})
    for date in ("2020-01-11", START + pd.Timedelta(days=10)):
        assert_allclose(results.marginal_means("arm", at={"v": date}), expected, rtol=1e-7)
    with pytest.raises(gee3.DataError, match="`at` gives it 10"):
        results.marginal_means("arm", at={"v": 10})


def test_dates_that_are_levels_stay_levels():
    results = fit("y ~ arm + C(v)", DATA.assign(v=START + pd.to_timedelta(DATA.t**2, "D")))
    assert_allclose(results.marginal_means("arm"), fit("y ~ arm + C(t)").marginal_means("arm"))


def test_columns_that_are_also_in_the_index():
    found, expected = (
        fit("y ~ arm + C(t)", data).marginal_means("arm", weights="proportional")
        for data in (DATA[3:].set_index(["id", "t"], drop=False), DATA[3:])
    )
    assert_allclose(found, expected)


@pytest.mark.parametrize("kind", NUMBERS)
def test_a_plot_runs_over_numbers(kind):
    plt = pytest.importorskip("matplotlib.pyplot")
    results = fit("y ~ v", DATA.assign(v=NUMBERS[kind]))
    found, expected = (
        [line.get_xydata() for ax in results.plot_regressogram(name).axes for line in ax.lines]
        for name in ("v", "k")
    )
    plt.close("all")
    assert expected
    for one, other in zip(found, expected, strict=True):
        assert_allclose(one, other)
