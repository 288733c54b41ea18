"""An update that changes only the response reuses the design, and equals a new model."""

import pickle
import warnings

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm

import gee3

RIGHT = " ~ x + arm + center(z)"
OPTIONS = {"time": "t", "scale_formula": "~ z", "corr_formula": "~ lag(t)", "weights": "w"}


@pytest.fixture
def data(data):
    """Shuffled, with a missing covariate and responses that are missing in various rows."""
    frame = data.assign(other=data.y**2 + data.z, x=data.x.mask(data.index == 9))
    frame["holed"] = frame.y.mask(frame.index % 7 == 0)
    frame["holed_too"] = frame.other.mask(frame.index % 7 == 0)
    frame["text"] = np.where(frame.event, "yes", "no")
    return frame.sample(frac=1, random_state=0)


def shares_design(one, other):
    return np.shares_memory(one.exog, other.exog)


def assert_identical(one, other):
    assert (one.endog_names, one.nobs) == (other.endog_names, other.nobs)
    one, other = one.fit(), other.fit()
    pd.testing.assert_series_equal(pd.Series(one.resid), pd.Series(other.resid), check_exact=True)
    assert np.array_equal(one.joint_results.cov_params(), other.joint_results.cov_params())
    assert one.summary().tables[1].as_text() == other.summary().tables[1].as_text()


@pytest.mark.parametrize(
    ("old", "new", "is_reused"),
    [
        ("y", "other", True),
        ("y", "np.log(other)", True),
        ("np.log(other)", "count", True),
        ("y", "y > 1", True),
        ("holed", "holed_too", True),
        ("y", "holed", False),
        ("holed", "y", False),
        ("y", "center(other)", False),
        ("y", "text", False),
    ],
)
def test_a_new_left_side(data, old, new, is_reused):
    model = gee3.gee(old + RIGHT, "id", data, **OPTIONS)
    before = model.fit().params
    updated = model.update(formula=new + RIGHT)
    assert shares_design(model, updated) == is_reused
    assert_identical(updated, gee3.gee(new + RIGHT, "id", data, **OPTIONS))
    assert model.fit().params.equals(before)


def test_the_new_response_stays_in_searches_updates_and_pickles(data):
    updated = gee3.gee("y" + RIGHT, "id", data, **OPTIONS).update(formula="other" + RIGHT)
    fresh = gee3.gee("other" + RIGHT, "id", data, **OPTIONS)
    pd.testing.assert_frame_equal(updated.fit().anova(), fresh.fit().anova())
    assert_identical(updated.update(weights=None), fresh.update(weights=None))
    assert_identical(pickle.loads(pickle.dumps(updated)), fresh)


def test_new_data_is_reused_only_if_the_other_columns_are_the_same(data):
    data = data.astype({"arm": "category"})
    model = gee3.gee("y" + RIGHT, "id", data, **OPTIONS)
    changed = data.assign(y=data.other)
    frames = [
        changed,
        changed.assign(w=changed.w**2),
        changed.assign(t=changed.t * 2),
        changed.assign(arm=changed.arm.cat.reorder_categories(["c", "b", "a"])),
        changed.set_axis(changed.index + 1),
    ]
    for frame in frames:
        updated = model.update(data=frame)
        assert shares_design(model, updated) == (frame is changed)
        assert_identical(updated, gee3.gee("y" + RIGHT, "id", frame, **OPTIONS))


def test_a_new_array(data):
    exog, options = sm.add_constant(data.x), {"cov_struct": "exchangeable"}
    model = gee3.GEE3(data.y, exog, data.id, **options)
    for name in ("other", "holed"):
        updated = model.update(endog=data[name])
        assert shares_design(model, updated) == (name == "other")
        assert_identical(updated, gee3.GEE3(data[name], exog, data.id, **options))


def test_a_changed_variable_of_the_caller_is_read_again(data):
    power = 1
    model = gee3.gee("y ~ I(z**power)", "id", data)
    power = 2  # noqa: F841
    assert_identical(
        model.update(formula="other ~ I(z**power)"), gee3.gee("other ~ I(z**power)", "id", data)
    )


def test_errors_and_warnings_are_those_of_a_new_model(data):
    with pytest.warns(gee3.DataWarning, match="corr_link has no effect"):
        model = gee3.gee("count ~ x", "id", data, family="poisson", corr_link="log")
    with pytest.warns(gee3.DataWarning, match="corr_link has no effect"):
        model.update(formula="event ~ x")
    with warnings.catch_warnings(action="ignore"):
        with pytest.raises(gee3.DataError, match=r"'y' is -.*Poisson"):
            model.update(formula="y ~ x")
        with pytest.raises(gee3.DataError, match="Did you mean 'count'"):
            model.update(formula="cuont ~ x")
    odds = gee3.gee("event ~ x", "id", data, family="binomial", association="odds_ratio")
    with pytest.raises(gee3.DataError, match="odds ratios need 0 or 1"):
        odds.update(formula="I(z / 3) ~ x")
