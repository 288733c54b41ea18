"""Columns, indexes and labels of every type come back as they were."""

import datetime
import pickle
import threading
from decimal import Decimal

import numpy as np
import pandas as pd
import pytest

import gee3
from gee3._saving import restore, saved_state
from tests.saving import study

DAYS = pd.to_datetime(["2021-03-27", "2021-03-29", None])
COLUMNS = {
    "float32": np.array([1.5, np.nan, 2], dtype="float32"),
    "text": ["é", None, "b"],
    "mixed": [1, "a", (2, 3)],
    "lists": [[1], [2, 3], []],
    "huge": [10**30, 1, 2],
    "Int64": pd.array([2**62 + 1, None, 0]),
    "UInt8": pd.array([1, None, 0], "UInt8"),
    "Float64": pd.array([0.5, None, 0]),
    "boolean": pd.array([True, None, False]),
    "ordered": pd.Categorical(["b", None, "a"], ["b", "c", "a"], ordered=True),
    "bins": pd.cut([1, 5, 9], [0, 3, 6]),
    "dates": DAYS,
    "zoned": DAYS.tz_localize("Europe/Paris"),
    "offset": DAYS.tz_localize(datetime.timezone(datetime.timedelta(hours=-3))),
    "durations": DAYS - DAYS[0],
    "periods": DAYS.to_period("M"),
    "objects": [datetime.date(2020, 1, 2), Decimal("1.10"), datetime.time(9, 30)],
    "stamps": [DAYS[0].tz_localize("Asia/Tokyo"), DAYS[1], pd.Timedelta(1001)],
}


def again(value):
    state = saved_state(value)
    assert b"pandas" not in pickle.dumps(state)
    return restore(state)


@pytest.mark.parametrize("name", COLUMNS)
def test_as_a_column_and_as_an_index(name):
    frame = pd.DataFrame({name: COLUMNS[name]})
    if name != "lists":
        frame = frame.set_index(name, drop=False)
    pd.testing.assert_frame_equal(again(frame), frame)
    pd.testing.assert_series_equal(again(frame[name]), frame[name])


def test_names_and_levels():
    index = pd.MultiIndex.from_tuples([("a", 1), ("a", 1)], names=["type", None])
    frame = pd.DataFrame([[1, 2, 3]] * 2, index, ["type", 0, "type"])
    pd.testing.assert_frame_equal(again(frame), frame)
    assert again({"type": 1, 2: {3}}) == {"type": 1, 2: {3}}


@pytest.mark.parametrize("kind", ["arrow", "polars", "polars columns"])
def test_other_frames(kind):
    data = study.study()[["id", "day", "x", "gappy", "ill", "count"]].reset_index(drop=True)
    if kind == "arrow":
        pytest.importorskip("pyarrow")
        data = data.convert_dtypes(dtype_backend="pyarrow")
    else:
        data = pytest.importorskip("polars").DataFrame(data.to_dict("list"))
    if kind == "polars columns":
        model = gee3.GEE3(data["gappy"], data["x", "count"], data["id"], data["day"])
    else:
        model = gee3.gee("gappy ~ x + ill + count", "id", data, time="day", cov_struct="ar1")
    results = model.fit()
    loaded = again(results)
    assert str(loaded.summary()) == str(results.summary())
    np.testing.assert_array_equal(loaded.resid, results.resid)


def test_an_unused_column_of_objects_is_left_out():
    data = study.study().assign(lock=threading.Lock())
    loaded = again(gee3.gee("y ~ x", "id", data).fit())
    assert list(loaded.model.data.frame) == list(data.columns[:-1])
