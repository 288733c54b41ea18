"""The formulas of a dropout model judge their terms by value too."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import gee3


def fit(formula, dropout_model, data):
    return gee3.dropout_gee(formula, "subject", data, dropout_model, time="visit").fit()


def assert_same(found, expected):
    assert_allclose(found.params, expected.params, rtol=1e-7)
    assert_allclose(found.dropout_results.params, expected.dropout_results.params, rtol=1e-7)


def test_a_response_that_has_a_value_is_observed(trial):
    died = trial.y.isna() & (trial.subject % 2 == 0)
    data = trial.assign(died=died, score=trial.y.mask(died, -5))
    assert died.any()
    found = fit("np.where(died, -5, y) ~ arm", "~ previous(np.where(died, -5, y))", data)
    assert_same(found, fit("score ~ arm", "~ previous(score)", data))


def test_a_condition_on_a_missed_response_is_missed(trial):
    data = trial.assign(high=(trial.y > 0.5).astype(float).where(trial.y.notna()))
    expected = fit("high ~ arm", "~ previous(y)", data)
    for response in ("I(y > 0.5)", "np.where(y > 0.5, 1, 0)"):
        assert_same(fit(f"{response} ~ arm", "~ previous(y)", data), expected)


@pytest.mark.parametrize(
    ("term", "value"),
    [
        ("x.groupby(subject).shift()", lambda d: d.x.groupby(d.subject).shift()),
        (
            "previous(y).groupby(subject).cumsum()",
            lambda d: d.y.groupby(d.subject).shift().groupby(d.subject).cumsum(),
        ),
        ("np.where(arm == 1, x.where(arm == 1), 0)", lambda d: np.where(d.arm == 1, d.x, 0)),
    ],
)
def test_a_term_of_staying_sees_every_visit(trial, term, value):
    data = trial.assign(value=value(trial))
    assert_same(fit("y ~ arm", f"~ {term}", data), fit("y ~ arm", "~ value", data))
