"""However a column is stored, it gives the fit of its plain twin; unused, it breaks nothing."""

import datetime
import decimal
import pickle
import uuid

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose

import gee3

pa = pytest.importorskip("pyarrow")
pl = pytest.importorskip("polars")

N = 80
RNG = np.random.default_rng(5)
VISIT = np.tile([0, 1, 2, 4], N // 4)
DATA = pd.DataFrame({"id": np.arange(N) // 4, "t": VISIT, "x": RNG.normal(size=N)})
DATA["y"] = DATA.x + RNG.normal(size=N // 4).repeat(4) + RNG.normal(size=N)
DATA.loc[5, "y"] = np.nan  # so that rows are picked from every column
WHOLE = [None if k == 9 else int(v) for k, v in enumerate(RNG.integers(0, 5, N))]
TEXT = [None if v is None else ["low", "mid", "high"][v % 3] for v in WHOLE]
DAYS = pd.Timestamp("2024-03-09") + pd.to_timedelta(DATA.t, "D")
MIDNIGHTS = DAYS.dt.tz_localize("America/New_York")


def arrow(values, kind=None):
    return pd.arrays.ArrowExtensionArray(values if kind is None else pa.array(values, kind))


def dictionary(levels, values=TEXT, ordered=True, codes="int8", text="string"):
    places = pa.array([None if v is None else levels.index(v) for v in values], codes)
    return pa.DictionaryArray.from_arrays(places, pa.array(levels, text), ordered=ordered)


def decimals(values):
    return [None if value is None else decimal.Decimal(value) for value in values]


ORDER = ["low", "mid", "high"]
NUMBERS = {
    "big-endian float": np.array(WHOLE, ">f8"),
    "big-endian single": np.array(WHOLE, ">f4"),
    "sparse": pd.arrays.SparseArray(np.array(WHOLE, float), fill_value=0),
    "sparse with gaps as fill": pd.arrays.SparseArray(np.array(WHOLE, float)),
    "nullable": pd.array(WHOLE, "UInt8"),
    "arrow integer": arrow(WHOLE, pa.int16()),
    "arrow half": arrow(pa.array(np.array(WHOLE, np.float16), from_pandas=True)),
    "arrow decimal": arrow(decimals(WHOLE), pa.decimal128(9, 2)),
    "decimal": decimals(WHOLE),
}
LABELS = {
    "string": pd.array(TEXT, "string"),
    "arrow string": arrow(TEXT, pa.string()),
    "arrow view": arrow(TEXT, pa.string_view()),
    "sparse text": pd.arrays.SparseArray(np.array(TEXT, object)),
}
ORDERED = {
    "dictionary": arrow(dictionary(ORDER)),
    "unordered dictionary": arrow(dictionary(ORDER, ordered=False)),
    "unsigned codes": arrow(dictionary(ORDER, codes="uint32")),
    "dictionary of views": arrow(dictionary(ORDER, text=pa.string_view())),
    "chunks that lack levels": arrow(
        pa.chunked_array(
            [dictionary(["mid", "high"], []), dictionary(ORDER), dictionary(["low"], [])]
        )
    ),
    "arrow categories": pd.Categorical(TEXT, pd.Index(ORDER, pd.ArrowDtype(pa.string()))),
}
TIMES = {
    "big-endian integer": VISIT.astype(">i2"),
    "big-endian date": DAYS.to_numpy().astype(">M8[s]"),
    "months": pd.PeriodIndex.from_ordinals(648 + VISIT, freq="M"),
    "fortnights": pd.period_range("2020-01-01", periods=5, freq="14D")[VISIT],
    "period objects": pd.PeriodIndex.from_ordinals(VISIT, freq="Q").to_numpy(),
    "zoned": MIDNIGHTS,
    "zoned objects": MIDNIGHTS.astype(object),
    "dateutil zone": DAYS.dt.tz_localize("dateutil/America/New_York"),
    "arrow zoned": arrow(pa.array(MIDNIGHTS)),
    "arrow date": arrow(DAYS.dt.date, pa.date32()),
    "arrow duration": arrow(pa.array(DAYS - DAYS[0])),
    "far dates": [datetime.date(9999, 12, 1 + t) for t in VISIT],
    "far arrow dates": arrow([datetime.date(9999, 12, 1 + t) for t in VISIT], pa.date32()),
}
OTHERS = {
    "lists": arrow([[1, 2]] * N, pa.list_(pa.int8())),
    "list views": arrow([[1, 2]] * N, pa.list_view(pa.int8())),
    "lists of views": arrow([["a"]] * N, pa.list_(pa.string_view())),
    "structs": arrow(pa.array([{"a": 1}] * N)),
    "maps": arrow([[("a", 1)]] * N, pa.map_(pa.string(), pa.int8())),
    "bytes": arrow([b"a"] * N, pa.binary_view()),
    "nulls": arrow(pa.nulls(N)),
    "clock": arrow([1] * N, pa.time64("ns")),
    "calendar interval": arrow([(1, 2, 3)] * N, pa.month_day_nano_interval()),
    "runs": arrow(pa.RunEndEncodedArray.from_arrays([N], [1.5])),
    "unknown zone": arrow([0] * N, pa.timestamp("s", "Mars/Olympus")),
    "endless dates": arrow([2**31 - 1] * N, pa.date32()),
    "sparse flags": pd.arrays.SparseArray(VISIT > 1),
    "intervals": pd.arrays.IntervalArray.from_breaks(np.arange(N + 1)),
    "complex": np.full(N, 1j, ">c16"),
    "uuids": [uuid.UUID(int=k) for k in range(N)],
    "arrays": [np.zeros(2)] * N,
    "functions": [lambda: 0] * N,
    "odd decimals": decimals(["NaN", "Infinity"] * (N // 2)),
    "long durations": [datetime.timedelta.max, "open"] * (N // 2),
    "far datetimes": [datetime.datetime(9999, 12, 31, tzinfo=datetime.UTC), "open"] * (N // 2),
}
EVERY = NUMBERS | LABELS | ORDERED | TIMES | OTHERS
POLARS = {
    "wide integers": pl.Series([2**100] * N, dtype=pl.Int128),
    "objects": pl.Series([object()] * N, dtype=pl.Object),
    "structs": pl.Series([{"a": 1}] * N),
    "arrays": pl.Series([[1, 2]] * N, dtype=pl.Array(pl.Int128, 2)),
    "nulls": pl.Series([None] * N),
    "clock": pl.Series([datetime.time(1)] * N),
    "endless dates": pl.Series([[2**31 - 1]] * N, dtype=pl.List(pl.Int32)).cast(pl.List(pl.Date)),
}


def fit(formula, data, **options):
    return gee3.gee(formula, "id", data, **options).fit()


def assert_same(found, expected):
    for results in (found, pickle.loads(pickle.dumps(found))):
        pd.testing.assert_series_equal(results.joint_results.params, expected.joint_results.params)
        assert_allclose(results.resid, expected.resid, atol=1e-10)


def in_polars(**columns):
    return pl.DataFrame({name: DATA[name].to_numpy() for name in DATA} | columns)


@pytest.mark.parametrize(
    ("kinds", "twin"),
    [
        (NUMBERS, np.array(WHOLE, float)),
        (LABELS, np.array(TEXT, object)),
        (ORDERED, pd.Categorical(TEXT, ORDER)),
    ],
)
def test_a_covariate(kinds, twin):
    expected = fit("y ~ v", DATA.assign(v=twin))
    for values in kinds.values():
        data = DATA.assign(v=values)
        results = fit("y ~ v", data)
        assert_same(results, expected)
        assert_allclose(results.predict(data), expected.predict(DATA.assign(v=twin)))


@pytest.mark.parametrize("kind", TIMES)
def test_a_time_keeps_its_lags(kind):
    data = DATA.assign(t=TIMES[kind])
    options = {"time": "t", "cov_struct": "ar1"}
    assert_same(fit("y ~ x", data, **options), fit("y ~ x", DATA, **options))
    found, expected = (fit("y ~ x", d, time="t", cov_struct="unstructured") for d in (data, DATA))
    assert_allclose(found.corr_results.predict(data[:3]), expected.corr_results.predict(DATA[:3]))


@pytest.mark.parametrize("kind", EVERY)
def test_an_unused_column_breaks_nothing(kind):
    data = DATA.assign(unused=EVERY[kind])
    before = data.dtypes
    results = fit("y ~ x", data)
    assert_same(results, fit("y ~ x", DATA))
    assert len(results.model.data.frame) == N - 1
    assert data.dtypes.equals(before)


@pytest.mark.parametrize("kind", POLARS)
def test_an_unused_polars_column_breaks_nothing(kind):
    assert_same(fit("y ~ x", in_polars(unused=POLARS[kind])), fit("y ~ x", DATA))


def test_unused_columns_of_an_arrow_table_break_nothing():
    extra = {name: pa.array(v) for name, v in EVERY.items() if hasattr(v, "_pa_array")}
    table = pa.table({name: DATA[name].to_numpy() for name in DATA} | extra)
    assert_same(fit("y ~ x", table), fit("y ~ x", DATA))
    ordered = DATA.assign(dictionary=pd.Categorical(TEXT, ORDER))
    assert_same(fit("y ~ dictionary", table), fit("y ~ dictionary", ordered))


@pytest.mark.parametrize(
    ("kind", "words"), [("unknown zone", "could not be read"), ("lists", "one value in each row")]
)
def test_a_column_that_cannot_be_read_is_named(kind, words):
    with pytest.raises(gee3.DataError, match=f"'v'.*{words}"):
        fit("y ~ v", DATA.assign(v=OTHERS[kind]))


def test_the_event_of_a_parquet_category(tmp_path):
    ill = pd.Categorical(np.where(DATA.y > 0, "ill", "well"), ["well", "ill"], ordered=True)
    DATA.assign(ill=ill).to_parquet(tmp_path / "data.parquet")
    read = pd.read_parquet(tmp_path / "data.parquet", dtype_backend="pyarrow")
    binomial = sm.families.Binomial()
    expected = fit("ill ~ x", DATA.assign(ill=DATA.y > 0), family=binomial)
    assert_same(fit("ill ~ x", read, family=binomial), expected)


def test_a_polars_enum_is_ordered():
    visits = ["base", "wk2", "wk10", "end"]
    data = in_polars(t=pl.Series(visits * (N // 4), dtype=pl.Enum(visits)))
    fixed = gee3.cov_struct.Fixed(0.5 ** np.abs(np.subtract.outer(range(4), range(4))))
    options = {"time": "t", "cov_struct": fixed}
    assert_same(fit("y ~ x", data, **options), fit("y ~ x", DATA, **options))


def test_polars_times_keep_their_zone():
    zoned = pl.Series(DAYS.to_numpy()).dt.replace_time_zone("America/New_York")
    options = {"time": "t", "cov_struct": "ar1"}
    assert_same(fit("y ~ x", in_polars(t=zoned), **options), fit("y ~ x", DATA, **options))


@pytest.mark.parametrize("first", [10**16, 10**30])
def test_long_decimal_ids_stay_apart(first):
    ids = decimals(first + k for k in DATA.id.tolist())
    expected = fit("y ~ x", DATA, cov_struct="exchangeable")
    for data in (
        DATA.assign(id=ids),
        DATA.assign(id=arrow(ids, pa.decimal128(38, 0))),
        in_polars(id=pl.Series(ids)),
        in_polars(id=pl.Series(map(int, ids), dtype=pl.Int128)),
    ):
        assert_same(fit("y ~ x", data, cov_struct="exchangeable"), expected)


def test_ids_as_a_list_of_tuples():
    ids = [(f"site {k % 3}", k // 3) for k in DATA.id]
    assert_allclose(gee3.gee("y ~ x", ids, DATA).fit().bse, fit("y ~ x", DATA).bse)


def test_periods_are_no_weights():
    with pytest.raises(gee3.DataError, match="holds periods"):
        fit("y ~ x", DATA.assign(w=TIMES["months"]), weights="w")
