"""Every partition reads a column as the whole frame would be read, and runs the same checks."""

import decimal

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
import statsmodels.api as sm

import gee3
import gee3.distributed
from gee3 import DataError, DataWarning


@pytest.fixture
def zoned(data):
    """Midnights across a change of the clocks, but for the last row."""
    days = pd.Timestamp("2024-03-01") + pd.to_timedelta(data.t, "D")
    days.iloc[-1] += pd.Timedelta(hours=9)
    return data.assign(when=days.dt.tz_localize("America/New_York"))


@pytest.mark.parametrize("shuffle", [True, False])
@pytest.mark.parametrize("stored", ["pandas", "arrow", "objects"])
def test_zoned_times_are_read_one_way(zoned, same_fit, from_parts, stored, shuffle):
    if stored == "arrow":
        zoned["when"] = pd.arrays.ArrowExtensionArray(pa.array(zoned.when))
    if stored == "objects":
        zoned["when"] = zoned.when.astype(object)
    frame = from_parts([part for _, part in zoned.groupby(zoned.id // 40)])
    same_fit("y ~ x", zoned, frame, shuffle=shuffle, time="when", cov_struct="ar1")
    same_fit("y ~ x", zoned, frame, shuffle=shuffle, corr_formula="~ lag(when)")


def test_zoned_ids_meet(zoned, same_fit):
    zoned["when"] = zoned.when + pd.to_timedelta(100 * (zoned.id % 4), "D")
    zoned["when"] = zoned.when.dt.normalize().where(zoned.index < len(zoned) - 1, zoned.when)
    same_fit("y ~ x", zoned, groups="when")


def test_times_that_partitions_would_read_apart_are_refused(zoned):
    with pytest.raises(DataError, match="only midnights in some partitions"):
        gee3.distributed.gee(
            "y ~ x", "id", dd.from_pandas(zoned, 3), corr_formula="~ lag(when.dt.round('h'))"
        )


def test_periods(data, same_fit):
    data["month"] = pd.PeriodIndex.from_ordinals(600 + data.t, freq="M")
    for structure in ("ar1", "unstructured"):
        same_fit("y ~ month", data, time="month", cov_struct=structure)


@pytest.mark.parametrize("backend", ["numpy_nullable", "pyarrow"])
def test_parquet_categories_keep_their_order(data, same_fit, tmp_path, backend):
    data["arm"] = pd.Categorical(data.arm, ["placebo", "low", "high"], ordered=True)
    data["ill"] = pd.Categorical(data.ill, ["yes", "no"], ordered=True)
    for number, part in data.groupby(data.id // 40):
        part.to_parquet(tmp_path / f"{number}.parquet")
    frame = dd.read_parquet(tmp_path, dtype_backend=backend)
    same_fit("ill ~ arm + x", data, frame, family=sm.families.Binomial())


def test_partial_lists_of_categories_merge_in_their_order(data, same_fit, from_parts):
    data["dose"] = pd.cut(data.age, 4, labels=["none", "low", "mid", "high"])
    places = data.dose.cat.codes
    owner = np.clip(places - data.id % 2, 0, 2)  # each part has two neighbouring levels
    parts = [
        part.assign(dose=part.dose.cat.remove_unused_categories())
        for _, part in data.groupby(owner)
    ]
    meta = dd.utils.clear_known_categories(data[:0])
    same_fit("y ~ dose", data, from_parts(parts[::-1], meta))


@pytest.mark.parametrize("first", [10**16, 10**30])
def test_long_ids(data, same_fit, from_parts, first):
    for kind in (int, decimal.Decimal):
        frame = data.assign(id=pd.Series([kind(first + k) for k in data.id.tolist()], dtype=object))
        parts = [frame[:1], frame[1:203], frame[203:]]
        same_fit("y ~ x", frame, from_parts(parts), cov_struct="exchangeable")


def test_arrow_views(data, same_fit, from_parts):
    stored = data.assign(
        arm=pd.arrays.ArrowExtensionArray(pa.array(data.arm.tolist(), pa.string_view())),
    )
    same_fit("y ~ x + arm", data, from_parts([stored[:200], stored[200:]], data[:0]))


def test_ids_that_differ_invisibly_meet(data):
    data["id"] = data.id.map("P {}".format).mask(data.index == len(data) - 1, "P  1\u200b")
    with pytest.warns(DataWarning, match="invisibly"):
        gee3.distributed.gee("y ~ x", "id", dd.from_pandas(data, 5))


def test_few_neighbours_one_apart_warn_with_the_counts_of_the_whole(data):
    data["t"] = data.t * np.where(data.id < 10, 1, 3)
    options = {"time": "t", "cov_struct": "ar1", "estimator": "moments"}
    messages = []
    for build, frame in ((gee3.gee, data), (gee3.distributed.gee, dd.from_pandas(data, 4))):
        with pytest.warns(DataWarning, match="1 apart") as caught:
            build("y ~ x", "id", frame, **options)
        messages.append([str(item.message) for item in caught])
    assert messages[0] == messages[1]


def test_objects_are_floats_in_every_partition_or_in_none(data, same_fit, from_parts):
    data["dose"] = (data.id % 3).astype(object).mask(data.id < 10, 0.5)
    frame = from_parts([part for _, part in data.groupby(data.id // 40)])
    same_fit("y ~ dose.astype(str)", data, frame, shuffle=False)


@pytest.mark.parametrize("name", ["id", "x", "t"])
def test_big_endian_columns(data, same_fit, name):
    data = data.assign(**{name: data[name].to_numpy().astype(data[name].dtype.newbyteorder(">"))})
    frame = dd.from_map(lambda k: data.iloc[k], [slice(99), slice(99, None)], meta=data.iloc[:0])
    try:
        same_fit("y ~ x", data, frame, time="t", cov_struct="ar1")
    except DataError as error:
        assert pd.__version__.startswith("2.") and "big-endian column" in str(error)


def test_new_rows_get_the_fitted_order_of_categories(data):
    data["grade"] = pd.Categorical.from_codes(data.id % 3, ["low", "mid", "high"], ordered=True)
    frame = dd.from_pandas(data, npartitions=3)
    frame["grade"] = frame.grade.cat.as_unknown()
    results = gee3.distributed.gee("y ~ I(grade > 'low')", "id", frame).fit()
    np.testing.assert_allclose(results.predict(data.astype({"grade": str})), results.predict(data))
