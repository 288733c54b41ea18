"""Formulas give patsy's names and matrices, on the fitted rows and on new ones."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import patsy
import pytest

import gee3

KNOTS = [1.5, 2.5]
HALVES = patsy.ContrastMatrix([[1, 0.5], [-1, 0.5], [0, -1]], ["[a-b]", "[ab-c]"])
SIDES = [
    "1",
    "x + arm + z + site",
    "0 + arm + site",
    "arm * site * x",
    "arm:site",
    "0 + arm:site",
    "x:arm",
    "x + x:arm + z:site:arm",
    "arm / x",
    "(x + z + site)**2 - x:z",
    "C(t) + C(t):x",
    "C(t / 2)",
    "flag + I(k > 50):x",
    "0 + flag",
    "grade + band",
    "C(arm, Treatment('b')) * x",
    "C(arm, Treatment(reference=2))",
    "C(arm, Sum) * C(site, Sum)",
    "0 + C(arm, Sum(omit='a'))",
    "C(t, Poly) + C(arm, Helmert)",
    "C(t, Poly([1, 2, 4, 8])) + C(arm, Diff)",
    "C(arm, HALVES)",
    "C(arm, [[1, 0], [0, 1], [-1, -1]])",
    "C(arm, levels=['c', 'a', 'b'])",
    "C(C(arm, Sum), levels=['c', 'a', 'b'])",
    "bs(z, df=5)",
    "bs(z, knots=KNOTS, degree=2):site",
    "0 + cr(x, df=4)",
    "cr(x, df=3, constraints='center') + cc(z, df=3, constraints='center')",
    "te(cr(x, df=3), cr(z, df=3), constraints='center')",
    "center(x) * standardize(z)",
    "standardize(k, ddof=1) + scale(z, center=False) + I(center(x)**2)",
    "center(np.log(center(z) + 5))",
    "np.log(z) + I(x * z) + Q('k') + np.where(x > 0, x, 0)",
    "np.column_stack([x, z]):site",
    "doubled(x)",
]


def doubled(values):
    return 2 * values


@pytest.mark.parametrize("side", SIDES)
def test_against_patsy(data, side):
    data["flag"] = data.z > 2
    data["grade"] = pd.Categorical(data.arm, ["b", "c", "a"], ordered=True)
    data["band"] = pd.cut(data.k, [-1, 30, 60, 100])
    expected = patsy.dmatrix(side, data)
    model = gee3.gee(f"y ~ {side}", "id", data, scale_formula=f"~ {side}")
    assert model.exog_names == expected.design_info.column_names
    np.testing.assert_allclose(model.exog, expected, atol=1e-12)
    terms = {term.name: term.columns for term in model._model.specification.terms["mean"]}
    assert terms == expected.design_info.term_name_slices

    new = data.iloc[[150, 3, 77]].assign(z=[1.2, 2.9, 2.0])
    (design,) = patsy.build_design_matrices([expected.design_info], new)
    for equation in ("mean", "scale"):
        np.testing.assert_allclose(
            model._model.specification.codings[equation].matrix(new).T, design, atol=1e-12
        )
    info = getattr(model.data, "model_spec", None) or model.data.design_info
    np.testing.assert_allclose(patsy.build_design_matrices([info], new)[0], design, atol=1e-12)


@pytest.mark.parametrize("name", ["small", "years"])
def test_poly_against_r(name):
    case = json.loads((Path(__file__).parent / "poly.json").read_text("utf-8"))["cases"][name]
    frame = pd.DataFrame({"x": case["x"], "y": np.sin(case["x"])})
    model = gee3.gee(f"y ~ 0 + poly(x, {case['degree']})", frame.index, frame)
    np.testing.assert_allclose(model.exog, case["basis"], atol=1e-12)
    results = model.fit()
    expected = np.array(case["predicted"]) @ results.params
    np.testing.assert_allclose(results.predict({"x": case["new"]}), expected, rtol=1e-10)


def test_raw_poly(data):
    model = gee3.gee("y ~ poly(x, 3, raw=True)", "id", data)
    np.testing.assert_allclose(model.exog, np.vander(data.x, 4, increasing=True))


@pytest.fixture
def results(data):
    return gee3.gee("y ~ poly(x, 2) + arm + C(t) + offset(np.log(z))", "id", data).fit()


def test_prediction_of_one_row_in_any_container(data, results):
    row = data.loc[6, ["x", "arm", "t", "z"]]
    retyped = data.loc[[6]].astype({"t": float, "arm": "category", "x": "Float64"})
    for new in (row, dict(row), data.loc[[6]], retyped):
        np.testing.assert_allclose(results.predict(new), results.fittedvalues[6])


def test_prediction_keeps_rows_with_gaps(data, results):
    new = data[:5].set_axis(list("aabcd")).astype({"t": "Int64"})
    new.loc["b", "arm"], new.loc["c", "t"] = None, pd.NA
    expected = results.fittedvalues[:5].mask([False, False, True, True, False]).set_axis(new.index)
    pd.testing.assert_series_equal(results.predict(new), expected)
    assert results.predict(new.loc[["b"]]).isna().all()
    assert results.predict(new[:0]).empty


def test_prediction_refuses_what_the_model_has_not_seen(data, results):
    with pytest.raises(gee3.DataError, match="'arm' has the value 'd'"):
        results.predict(data[:2].assign(arm="d"))
    with pytest.raises(gee3.DataError, match="'x', which is not a column"):
        results.predict(data.drop(columns="x"))


@pytest.mark.parametrize(
    "term",
    [
        "I((x - x.mean()) / np.std(x))",
        "I(x > np.nanmedian(x)):center(z - z.min())",
        "np.column_stack([x, z]).sum(axis=1)",
        "pd.cut(x, [-9, x.quantile(0.5), 9])",
    ],
)
def test_prediction_uses_the_summaries_of_the_fitted_rows(data, term):
    model = gee3.gee(f"y ~ {term}", "id", data)
    np.testing.assert_allclose(model.exog, patsy.dmatrix(term, data), atol=1e-12)
    results = model.fit()
    np.testing.assert_allclose(results.predict(data[:5]), results.fittedvalues[:5])


def test_b_splines_do_not_extrapolate(data):
    with pytest.raises(gee3.DataError, match="upper_bound"):
        gee3.gee("y ~ bs(z, df=4)", "id", data).fit().predict({"z": [4.0]})


def test_prediction_never_reads_the_fitted_frame_instead(data):
    results = gee3.gee("y ~ np.log(data.z)", "id", data).fit()
    with pytest.raises(gee3.DataError, match="one value for each row"):
        results.predict({"z": [1.0, 2.0]})


def test_the_callers_names(data, assert_same):
    outside, x, limit = data.z.sample(frac=1, random_state=0), None, 50  # noqa: F841
    data.loc[3, "y"] = np.nan
    found = gee3.gee("y ~ x + outside + I(k > limit)", "id", data)
    assert_same(found, gee3.gee("y ~ x + z + I(k > 50)", "id", data))
