"""Drawn formulas on drawn frames give patsy's rows, design and predictions.

patsy gets each column in a type that it can read; gee3 gets the same values stored some other way.
The deliberate differences, which docs/formulas.md lists, are applied to patsy's side here.
"""

from decimal import Decimal

import numpy as np
import pandas as pd
import patsy
import pytest
from numpy.testing import assert_allclose

import gee3

pa, pl = pytest.importorskip("pyarrow"), pytest.importorskip("polars")

N, GRADES, ZONE = 240, ["low", "mid", "high"], "America/New_York"
# Each term, and if need be a term for patsy that is missing in just the rows that it should lose.
TERMS = {
    "x": None,
    "z": None,
    "k": None,
    "arm": None,
    "grade": None,
    "flag": None,
    "C(k)": None,
    "C(grade, Sum)": None,
    "C(arm, Treatment('b'))": None,
    "month.dt.strftime('%y%b')": None,
    "np.log(z)": None,
    "I(x * z)": None,
    "I(k**3 * 100)": None,
    "I(k // 2)": None,
    "Q('x')": None,
    "x.fillna(0)": None,
    "I(half ^ z.isna())": None,
    "x.combine_first(z)": None,
    "np.fmax(x, z)": None,
    "np.where(half, z, 0)": None,
    "arm.fillna('a')": None,
    "arm.str.upper()": None,
    "grade.map({'low': 0, 'mid': 1, 'high': 5}).astype(float)": None,
    "seen.dt.hour": None,
    "seen.dt.day": None,
    "month.dt.month": "month.dt.strftime('%b')",
    "pd.cut(z, [0, 2, 9])": None,
    "I(x > 0)": "x",
    "I(grade >= 'mid')": "grade",
    "I(arm == 'a')": "arm",
    "center(x)": "x",
    "standardize(z)": "z",
    "bs(z, df=4)": "z",
    "cr(x, df=3, constraints='center')": "x",
    "I(z / max(z))": "z",
    "I(x - x.sum() / len(x))": "x",
    "I((seen - seen.min()).dt.days)": "seen.dt.day",
}
RESPONSES = ["y", "np.exp(y)", "np.where(half, y, -5)", "I(y - z)"]


def arrow(kind):
    return lambda column: pd.Series(pd.arrays.ArrowExtensionArray(pa.array(column).cast(kind)))


def objects(convert):
    return lambda column: pd.Series(
        [None if pd.isna(value) else convert(value) for value in column], dtype=object
    )


def typed(dtype):
    return lambda column: column.astype(dtype)


NUMBERS = [
    *map(typed, ["float64", "float32", ">f8", "Float64", "Float32", "Sparse[float64]", object]),
    *map(arrow, [pa.float64(), pa.decimal128(12, 6)]),
    objects(Decimal),
]
STORAGE = {
    "x": NUMBERS,
    "y": NUMBERS,
    "z": NUMBERS,
    "k": [*map(typed, ["float64", "Int8", "UInt8", "Int64"]), arrow(pa.int16()), objects(int)],
    "arm": [
        *map(typed, [object, "string", "category"]),
        *map(arrow, [pa.string(), pa.string_view()]),
    ],
    "grade": [lambda c: c, lambda c: pd.Series(pd.arrays.ArrowExtensionArray(pa.array(c)))],
    "flag": [typed("boolean"), arrow(pa.bool_()), objects(bool)],
    "seen": [lambda c: c, arrow(pa.timestamp("us", ZONE)), objects(pd.Timestamp.to_pydatetime)],
    "month": [lambda c: c, typed(object)],
}


def tidy_frame(rng):
    """Its numbers are multiples of 1/64, which every type holds exactly."""
    hours = pd.to_timedelta(rng.integers(0, 2000, N), "h")
    frame = pd.DataFrame(
        {
            "x": rng.integers(-200, 200, N) / 64,
            "y": rng.integers(-100, 100, N) / 64,
            "z": rng.integers(64, 200, N) / 64,
            "k": rng.integers(1, 5, N) * 25.0,
            "arm": pd.Series(rng.choice(list("abc"), N), dtype=object),
            "grade": pd.Categorical(rng.choice(GRADES, N), GRADES, ordered=True),
            "flag": pd.Series(rng.random(N) < 0.5, dtype=object),
            "seen": pd.Timestamp("2024-02-20", tz=ZONE) + hours,
            "month": pd.period_range("2023-11", periods=3, freq="M")[rng.integers(0, 3, N)],
        }
    )
    frame = frame.mask(
        rng.random(frame.shape) < rng.choice([0, 0.06], frame.shape[1], p=[0.2, 0.8])
    )
    return frame.assign(id=np.arange(N) // 4, half=rng.random(N) < 0.5)


def stored(tidy, rng):
    if rng.random() < 0.2:
        grades = objects(str)(tidy.grade).tolist()
        frame = pl.from_pandas(tidy.drop(columns=["month", "grade"]))
        frame = frame.with_columns(grade=pl.Series(grades, dtype=pl.Enum(GRADES)))
        return frame, frame.__getitem__
    frame = tidy.assign(**{name: rng.choice(ways)(tidy[name]) for name, ways in STORAGE.items()})
    return frame, lambda rows: pd.concat([frame[row : row + 1] for row in rows])


def drawn_side(rng, has_periods):
    """Terms of different columns, so that few designs are aliased."""
    codes = [code for code in TERMS if has_periods or "month" not in code]
    terms, read = [], set()
    for code in rng.permutation(codes)[: rng.integers(2, 7)].tolist():
        names = set(compile(code, "", "eval").co_names) & set(STORAGE) | (
            {"x"} if "Q" in code else set()
        )
        if read.isdisjoint(names):
            terms.append(code)
            read |= names
    joins = [rng.choice(["", "0 + "]), rng.choice([" + ", " * ", ":"]), *[" + "] * len(terms)]
    return terms, "".join(join + term for join, term in zip(joins, terms, strict=False))


def complete(codes, tidy):
    side = " + ".join(TERMS.get(code) or code for code in codes)
    return patsy.dmatrix(side, tidy, return_type="dataframe").index


@pytest.mark.parametrize("seed", range(100))
def test_rows_design_and_predictions(seed):
    rng = np.random.default_rng(seed)
    tidy = tidy_frame(rng)
    frame, rows_of = stored(tidy, rng)
    response, has_periods = rng.choice(RESPONSES), "month" in frame.columns
    (terms, side), (scale_terms, scale_side) = (drawn_side(rng, has_periods) for _ in range(2))
    model = gee3.gee(f"{response} ~ {side}", "id", frame, scale_formula=f"~ {scale_side}")

    kept = complete([response, *terms, *scale_terms], tidy)
    used = tidy.loc[kept]
    endog, exog = patsy.dmatrices(f"{response} ~ {side}", used, NA_action="raise")
    design = model._model.design
    assert model._model.index.tolist() == kept.tolist(), (response, side, scale_side)
    assert_allclose(model.endog, endog[:, 0], atol=1e-12)
    assert_allclose(model.exog, exog, atol=1e-9)
    assert_allclose(design.scale.design.T, patsy.dmatrix(scale_side, used), atol=1e-9)
    if not any("(k)" in term or "pd.cut" in term for term in terms):  # 25 is 25.0 among gaps
        assert model.exog_names == exog.design_info.column_names

    new = [*rng.choice(kept, 3).tolist(), *tidy.index.difference(complete(terms, tidy))[:2]]
    expected = pd.DataFrame(np.asarray(exog), kept).reindex(new)
    coding = model._model.specification.codings["mean"]
    assert_allclose(coding.matrix(rows_of(new)).T, expected, atol=1e-9)
    assert_allclose(coding.matrix(rows_of(new[:1])).T, expected[:1], atol=1e-9)
