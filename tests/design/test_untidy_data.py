"""Data as users have it gives the same answer as tidy data."""

import datetime
from decimal import Decimal

import numpy as np
import pandas as pd
import patsy
import pytest
import statsmodels.api as sm
from scipy import sparse

import gee3

TIMED = {"time": "t", "cov_struct": "ar1", "scale": "z"}
FORMULAS = {"time": "t", "scale_formula": "~ site", "corr_formula": "~ lag(t) + arm"}
BINOMIAL = sm.families.Binomial()


def test_rows_in_any_order(data, build, assert_same):
    shuffled = data.sample(frac=1, random_state=0)
    assert_same(build(shuffled, **TIMED), build(data, **TIMED))
    found, tidy = (build(frame, **TIMED).fit().resid for frame in (shuffled, data))
    pd.testing.assert_series_equal(found, tidy.loc[shuffled.index])


IDS = {
    "text": lambda ids: ids.map("patient {}".format),
    "categories": lambda ids: pd.Categorical(ids, range(60, -1, -1)),
    "dates": lambda ids: pd.Timestamp("2020-01-01") + pd.to_timedelta(ids, "D"),
    "nanoseconds": lambda ids: pd.Timestamp("2020-01-01") + pd.to_timedelta(ids, "ns"),
    "date objects": lambda ids: [datetime.date.fromordinal(730_000 + k) for k in ids],
    "int64": lambda ids: 2**63 - 1 - ids,
    "uint64": lambda ids: np.uint64(2**64 - 1) - ids.astype(np.uint64),
    "beyond 64 bits": lambda ids: pd.Series([10**25 + k for k in ids], dtype=object),
    "negative and huge": lambda ids: pd.Series([2**63 + k if k else -1 for k in ids], dtype=object),
    "numbers and text": lambda ids: pd.Series([k if k % 2 else f"p{k}" for k in ids]),
    "tuples": lambda ids: [(k // 7, k % 7) for k in ids],
    "fractions": lambda ids: ids / 7,
}


@pytest.mark.parametrize("kind", IDS)
def test_ids_of_any_type(data, build, assert_same, kind):
    other = data.assign(id=IDS[kind](data.id)).sample(frac=1, random_state=1)
    assert_same(build(other, **TIMED), build(data, **TIMED))


@pytest.mark.parametrize("dtype", ["Int64", "UInt64", "int64[pyarrow]", object])
def test_large_ids_stay_exact_beside_a_gap(data, build, assert_same, dtype):
    if "pyarrow" in str(dtype):
        pytest.importorskip("pyarrow")
    ids = pd.Series([None, *(2**62 + k for k in data.id[1:])], dtype=dtype)
    assert_same(build(data.assign(id=ids), **TIMED), build(data[1:], **TIMED))


def test_large_ids_stay_exact_in_a_list_and_in_polars(data):
    polars = pytest.importorskip("polars")
    ids = [None, *(2**62 + k for k in data.id[1:])]
    for groups in (ids, polars.Series(ids)):
        assert gee3.gee("y ~ x", groups, data).num_group == 40


INDEXES = {
    "repeated": lambda data: pd.Index([0, 1] * 80),
    "text": lambda data: pd.Index([f"row {k}" for k in range(160, 0, -1)]),
    "dates": lambda data: pd.date_range("2020-01-01", periods=160)[::-1],
    "two levels": lambda data: pd.MultiIndex.from_frame(data[["arm", "t"]]),
    "gaps": lambda data: pd.Index([np.nan, 1.0] * 80),
}


@pytest.mark.parametrize("kind", INDEXES)
def test_any_index(data, build, assert_same, kind):
    data.loc[5, "x"] = np.nan
    other = data.set_axis(INDEXES[kind](data))
    assert_same(build(other, **TIMED), build(data, **TIMED))
    assert build(other, **TIMED).fit().fittedvalues.index.equals(other.index.delete(5))
    formula = "y ~ center(x) + np.log(z) + C(t)"
    assert_same(*(gee3.gee(formula, "id", frame, **FORMULAS) for frame in (other, data)))


@pytest.mark.parametrize("backend", ["numpy_nullable", "pyarrow"])
def test_nullable_and_arrow_dtypes(data, build, assert_same, backend):
    if backend == "pyarrow":
        pytest.importorskip("pyarrow")
    data["flag"] = data.z > 2
    other = data.convert_dtypes(dtype_backend=backend)
    for row, name in enumerate(["y", "x", "k", "id", "t", "z", "flag"]):
        other.loc[9 * row, name] = pd.NA
    options = TIMED | {"covariates": ["x", "k", "flag"]}
    assert_same(build(other, **options), build(data.drop(range(0, 63, 9)), **options))
    other.loc[63, "arm"] = pd.NA
    found, tidy = (
        gee3.gee("y ~ x + np.log(z) + C(t) + flag + I(k > 50) + arm", "id", frame, **FORMULAS)
        for frame in (other, data.drop(range(0, 72, 9)).assign(k=data.k))
    )
    assert found.exog_names == tidy.exog_names
    assert_same(found, tidy)


@pytest.mark.parametrize("dtype", ["int8", "uint8", "float32", "Sparse[int]", object])
def test_narrow_columns_do_not_overflow(data, assert_same, dtype):
    formula = "y ~ I(k - 50) + I(k**2)"
    assert_same(gee3.gee(formula, "id", data.astype({"k": dtype})), gee3.gee(formula, "id", data))


def test_decimals_are_numbers(data, build, assert_same):
    assert_same(build(data.assign(x=data.x.map(Decimal))), build(data))


@pytest.mark.parametrize("kind", ["polars", "lazy", "arrow", "dict", "records"])
def test_other_frames(data, assert_same, kind):
    data.loc[3, "x"] = np.nan
    columns = data.astype(object).where(data.notna(), None).to_dict("list")
    if kind in ("polars", "lazy"):
        other = pytest.importorskip("polars").DataFrame(columns)
        other = other.lazy() if kind == "lazy" else other
    elif kind == "arrow":
        other = pytest.importorskip("pyarrow").table(columns)
    else:
        other = columns if kind == "dict" else data.to_records(index=False)
    found, tidy = (gee3.gee("y ~ x + arm", "id", frame, **FORMULAS) for frame in (other, data))
    assert_same(found, tidy)
    np.testing.assert_allclose(found.fit().predict(other), tidy.fit().predict(data))


def test_polars_columns_as_arrays_and_enum_order(data, assert_same):
    polars = pytest.importorskip("polars")
    other = polars.DataFrame(data.to_dict("list")).with_columns(one=1)
    model = gee3.GEE3(other["y"], other["one", "x"], other["id"], other["t"], cov_struct="ar1")
    assert model.exog_names == ["one", "x"]
    assert_same(model, gee3.gee("y ~ x", "id", data, time="t", cov_struct="ar1"))
    ordered = other.with_columns(polars.col("arm").cast(polars.Enum(["c", "unused", "a", "b"])))
    assert gee3.gee("y ~ arm", "id", ordered).exog_names[1:] == ["arm[T.a]", "arm[T.b]"]


def test_lists_and_masked_arrays(data, assert_same):
    exog = sm.add_constant(data.x.to_numpy())
    lists = gee3.GEE3([None, *data.y[1:]], exog.tolist(), data.id.tolist())
    masked = gee3.GEE3(np.ma.masked_array(data.y, np.arange(160) == 0), exog, data.id.to_numpy())
    for model in (lists, masked):
        assert_same(model, gee3.gee("y ~ x", "id", data[1:]))


def test_patsy_matrices_sparse_matrices_and_ids_of_two_levels(data, assert_same):
    endog, exog = patsy.dmatrices("y ~ x + arm", data)
    tidy = gee3.gee("y ~ x + arm", "id", data)
    assert gee3.GEE3(endog, exog, data.id).exog_names == tidy.exog_names
    ids = pd.MultiIndex.from_arrays([data.id // 7, data.id % 7])
    assert_same(gee3.GEE3(endog, sparse.csr_array(np.asarray(exog)), ids), tidy)


def test_unused_levels(data, assert_same):
    other = data.astype({"arm": pd.CategoricalDtype(["0", "a", "b", "c", "d"])})
    other.loc[other.arm == "c", "y"] = np.nan
    found, tidy = (
        gee3.gee("y ~ x * arm", "id", frame, scale_formula="~ arm", corr_formula="~ pair(arm)")
        for frame in (other, data[data.arm != "c"])
    )
    assert found.exog_names == tidy.exog_names
    assert_same(found, tidy)


def test_names_with_spaces_and_accents(data, assert_same):
    names = {"y": "poids (kg)", "x": "âge + 1", "t": "n° visite", "id": "my id", "z": "\u00b5g"}
    found = gee3.gee(
        "Q('poids (kg)') ~ Q('âge + 1') + np.log(\u00b5g)",
        "my id",
        data.rename(columns=names),
        time="n° visite",
        scale_formula='~ Q("âge + 1")',
        corr_formula="~ lag(Q('n° visite')) + pair_mean(\u00b5g)",
    )
    options = {"time": "t", "scale_formula": "~ x", "corr_formula": "~ lag(t) + pair_mean(z)"}
    assert_same(found, gee3.gee("y ~ x + np.log(z)", "id", data, **options))


def test_columns_named_like_functions(data, assert_same):
    other = data.rename(columns={"arm": "C", "x": "I", "z": "center", "t": "lag"})
    found = gee3.gee("y ~ C(C) + I(I) + center(center)", "id", other, corr_formula="~ lag(lag)")
    assert_same(found, gee3.gee("y ~ arm + x + center(z)", "id", data, corr_formula="~ lag(t)"))


def test_one_mask_for_every_argument(data, build, assert_same):
    data = data.assign(off=data.z / 9, years=data.z[::-1].to_numpy(), v=data.w**2)
    named = {"offset": "off", "exposure": "years", "weights": "w", "var_weights": "v"}
    options = TIMED | named | {"response": "count", "family": sm.families.Poisson()}
    used = ["count", "x", "id", "t", "z", *named.values()]
    holed = data.astype(dict.fromkeys(used, float))
    for row, name in enumerate(used):
        holed.loc[7 * row, name] = np.nan
    holed.loc[100:120, ["site", "y"]] = np.nan
    holed = holed.reindex(range(163))  # three blank rows
    model = build(holed, **options)
    assert_same(model, build(data.drop(range(0, 63, 7)), **options))
    assert "12 rows with missing values" in str(model.fit().summary())


def test_one_mask_for_every_formula(data, assert_same):
    holed = data.copy()
    holed.loc[2, "site"], holed.loc[9, "arm"], holed.loc[30, "z"] = None, " ", np.nan
    options = FORMULAS | {"corr_formula": "~ arm + pair_mean(z)"}
    found, tidy = (
        gee3.gee("y ~ standardize(x) + bs(k, df=4)", "id", frame, **options)
        for frame in (holed, data.drop([2, 9, 30]))
    )
    assert_same(found, tidy)


def test_a_formula_may_fill_its_own_gaps(data, assert_same):
    data.loc[:20, "z"] = np.nan
    filled = data.assign(lost=data.z.isna(), z=data.z.fillna(0))
    found = gee3.gee("y ~ z.fillna(0) + z.isna()", "id", data)
    assert_same(found, gee3.gee("y ~ z + lost", "id", filled))


@pytest.mark.parametrize(
    ("recode", "event"),
    [
        (lambda y: y == 1, "True"),
        (lambda y: (y == 1).astype("boolean"), "True"),
        (lambda y: (y == 1).astype(object), "True"),
        (lambda y: y.map({0: "no", 1: "yes"}), "'yes'"),
        (lambda y: y.map({0: "<50", 1: ">=50"}), "'>=50'"),
        (lambda y: pd.Categorical.from_codes(y, ["well", "ill"]), "'ill'"),
        (lambda y: pd.Categorical.from_codes(2 * y, ["well", "unused", "ill"]), "'ill'"),
    ],
)
def test_two_level_response(data, build, assert_same, recode, event):
    model = build(data.assign(y=recode(data.event)), family=BINOMIAL)
    assert_same(model, build(data, "event", family=BINOMIAL))
    assert f"The event is y = {event}." in str(model.fit().summary())


def test_the_levels_of_a_response_can_be_given(data, assert_same):
    data["y"] = data.event.map({0: "well", 1: "ill"})
    found = gee3.gee("C(y, levels=['well', 'ill']) ~ x", "id", data, family=BINOMIAL)
    assert_same(found, gee3.gee("event ~ x", "id", data, family=BINOMIAL))


START = pd.Timestamp("2021-03-24")  # European clocks change four days later
DATES = {
    "datetime": lambda days: START + days,
    "seconds": lambda days: (START + days).astype("datetime64[s]"),
    "date objects": lambda days: (START + days).dt.date,
    "time zone": lambda days: (START + days).dt.tz_localize("Europe/Paris"),
    "instants": lambda days: START.tz_localize("Europe/Paris") + pd.Timedelta("9h") + days,
    "durations": lambda days: days,
    "categories": lambda days: (START + days).astype("category"),
}


@pytest.mark.parametrize("kind", DATES)
def test_dates_count_in_days(data, build, assert_same, kind):
    data["t"] = data.t * 2 + (data.t == 3) + data.id % 3
    dated = data.assign(t=DATES[kind](pd.to_timedelta(data.t, "D")))
    for structure in ("ar1", "toeplitz"):
        assert_same(*(build(frame, time="t", cov_struct=structure) for frame in (dated, data)))
    assert_same(*(gee3.gee("y ~ x", "id", frame, **FORMULAS) for frame in (dated, data)))


@pytest.mark.parametrize("unit", [1e-9, 1e9])
def test_any_units(data, build, unit):
    scaled = data.assign(x=data.x * unit, z=data.z / unit)
    found, tidy = (build(frame, **TIMED).fit().joint_results for frame in (scaled, data))
    np.testing.assert_allclose(found.tvalues, tidy.tvalues, rtol=1e-6)
    np.testing.assert_allclose(found.params["mean.x"] * unit, tidy.params["mean.x"], rtol=1e-8)


def test_subset_is_a_mask_or_labels(data, assert_same):
    data = data.set_axis(range(1000, 1160))
    mask = data.z > 1.3
    for subset in (mask, mask.to_numpy(), mask[::-1], data.index[mask], mask.astype("boolean")):
        assert_same(gee3.gee("y ~ x", "id", data, subset), gee3.gee("y ~ x", "id", data[mask]))


def test_the_callers_data_is_neither_changed_nor_followed(data, build):
    data.loc[3, "x"] = np.nan
    before = data.copy()
    model = build(data, weights="w", **TIMED)
    expected = model.fit().params
    pd.testing.assert_frame_equal(data, before)
    data.loc[:50, ["x", "y", "w", "t"]] = 1
    pd.testing.assert_series_equal(model.update().fit().params, expected)


def test_later_edits_of_arrays_are_not_followed(data):
    exog, endog = np.asfortranarray(sm.add_constant(data.x.to_numpy())), data.y.to_numpy(copy=True)
    model = gee3.GEE3(endog, exog, data.id, exog_scale=exog)
    expected = model.fit().params
    exog[:50, 1] = endog[:50] = 0
    np.testing.assert_array_equal(model.update().fit().params, expected)
