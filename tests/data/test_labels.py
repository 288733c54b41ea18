"""Labels that look alike warn wherever they are used, and labelled input is never misplaced."""

import io

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose

import gee3
from gee3 import DataError, DataWarning
from gee3.cov_struct import Fixed, Nested


@pytest.fixture
def data():
    rng = np.random.default_rng(2)
    frame = pd.DataFrame({"id": np.arange(120) // 4, "t": np.arange(120) % 4})
    frame["x"], frame["z"] = rng.normal(size=120), rng.uniform(1, 2, 120)
    frame["y"] = frame.x + rng.normal(size=30)[frame.id] + rng.normal(size=120)
    frame["eye"] = np.where(frame.t % 2, "left", "right")
    frame["untidy"] = frame.eye.mask((frame.t == 1) & (frame.id < 15), "Left ")
    return frame


USES = [
    {"formula": "y ~ C(untidy, Treatment('left'))"},
    {"formula": "y ~ I(untidy == 'left')"},
    {"formula": "I(untidy == 'left') ~ x"},
    {"formula": "y ~ untidy.str.lower()"},
    {"scale_formula": "~ untidy"},
    {"corr_formula": "~ same(untidy)"},
    {"corr_formula": "~ pair(untidy)"},
    {"corr_formula": "~ both(untidy == 'left')"},
    {"cov_struct": Nested("untidy")},
    {"cov_struct": sm.cov_struct.Nested(), "dep_data": "0 + untidy"},
    {"time": "untidy"},
]


@pytest.mark.parametrize("use", USES, ids=" ".join)
def test_lookalike_levels_warn_once_unless_declared(data, use):
    keywords = {"formula": "y ~ x", "groups": "id"} | use
    with pytest.warns(DataWarning, match="untidy.*look alike.*eft '") as caught:
        gee3.gee(data=data, **keywords)
    assert len(caught) == 1
    gee3.gee(data=data.astype({"untidy": "category"}), **keywords)


@pytest.mark.parametrize(
    "term", ["C(untidy)", "untidy.str.strip().str.lower()", "I(untidy == 'right')"]
)
def test_no_warning_where_lookalikes_are_meant_or_treated_alike(data, term):
    gee3.gee(f"y ~ {term}", "id", data)


def test_lookalikes_outside_the_rows_used_do_not_warn(data):
    gee3.gee("y ~ x", "id", data, subset=data.id >= 15, corr_formula="~ same(untidy)")


@pytest.mark.parametrize(
    "twin",
    [
        *("Pé  A-3", "Pé\tA-3", "Pé\xa0A-3", "\ufeffPé A-3", "Pé A-3\u200b", "Pé A-\xad3"),
        *("Pe\u0301 A-3", "Pé A\u20133", "Pé \u0410-3", "\u200ePé A-3\r", "Pé A-3\x01"),
    ],
)
def test_ids_that_differ_invisibly(data, twin):
    data["id"] = data.id.map("Pé A-{}".format).mask(data.index == 13, twin)
    with pytest.warns(DataWarning, match="invisibly") as caught:
        assert gee3.gee("y ~ x", "id", data).num_group == 31
    assert repr(twin) in str(caught[0].message) or ascii(twin) in str(caught[0].message)


def test_ids_that_differ_visibly_do_not_warn(data):
    gee3.gee("y ~ x", np.array(["1 23", "12 3", "123", "12-3", "é", "e"]).repeat(20), data)


def test_a_series_in_another_order_warns(data):
    def warns(frame, offset, **keywords):
        with pytest.warns(DataWarning, match="offset has.*in another order"):
            gee3.gee("y ~ x", "id", frame, offset=offset, **keywords)

    by_cluster = data.set_index("id", drop=False)
    warns(by_cluster, by_cluster.z[::-1])
    warns(data, data.z[data.t > 0][::-1], subset=data.t > 0)
    warns(data[1:-1], data.z[2:])
    gee3.gee("y ~ x", "id", data[1:], offset=data.z[1:].reset_index(drop=True))
    gee3.gee("y ~ x", "id", data[1:].reset_index(drop=True), offset=data.z[1:])


@pytest.mark.parametrize("gaps", [False, True])
def test_a_labelled_correlation_design_in_another_order_warns(data, gaps):
    data["y"] = data.y.mask(gaps & (data.id == 4))
    by_cluster = sm.add_constant(data.groupby("id").z.first())
    pairs = pd.MultiIndex.from_frame(gee3.pairs(data.id))
    by_pair = pd.DataFrame({"const": 1.0, "k": np.arange(len(pairs)) % 6}, pairs)
    for design, structure in ((by_cluster, "exchangeable"), (by_pair, None)):
        gee3.gee("y ~ x", "id", data, exog_corr=design, cov_struct=structure)
        with pytest.warns(DataWarning, match="exog_corr has the .* in another order"):
            gee3.gee("y ~ x", "id", data, exog_corr=design[::-1], cov_struct=structure)


def test_a_fixed_matrix_labelled_in_another_order_warns(data):
    visits = ["base", "week 2", "week 10", "end"]
    data["visit"] = pd.Categorical.from_codes(data.t, visits, ordered=True)
    matrix = pd.DataFrame(0.5 ** np.abs(np.subtract.outer(range(4), range(4))), visits, visits)
    gee3.gee("y ~ x", "id", data, time="visit", cov_struct=Fixed(matrix))
    alphabetical = Fixed(matrix.sort_index().sort_index(axis=1))
    with pytest.warns(DataWarning, match="Fixed matrix has the times in another order"):
        gee3.gee("y ~ x", "id", data, time="visit", cov_struct=alphabetical)


@pytest.mark.parametrize(
    ("written", "before", "advice"),
    [
        ({"sep": ";"}, "", "sep=';'"),
        ({"sep": ";", "decimal": ","}, "", "sep=';'"),
        ({"sep": "\t"}, "", r"sep='\\t'"),
        ({"sep": "|"}, "", r"sep='\|'"),
        ({"sep": " "}, "", r"sep=r'\\s\+'"),
        ({}, "Eye study,,\n", "skiprows="),
        ({}, "Eye study\n", "skiprows="),
        ({"sep": ";"}, "sep=;\n", "skiprows="),
    ],
)
def test_a_misread_file_is_named_as_the_cause(data, written, before, advice):
    text = before + data[["id", "y", "x"]].to_csv(index=False, **written)
    with pytest.raises(DataError, match=advice):
        gee3.gee("y ~ x", "id", pd.read_csv(io.StringIO(text)))


def test_a_wrong_encoding_is_named_as_the_cause(data):
    content = data.rename(columns={"x": "größe"}).to_csv(index=False).encode("utf-8")
    with pytest.raises(DataError, match="wrong encoding"):
        gee3.gee("y ~ größe", "id", pd.read_csv(io.BytesIO(content), encoding="cp1252"))


def test_a_comma_in_a_name_is_no_separator(data):
    with pytest.raises(DataError, match="not a column") as caught:
        gee3.gee("y ~ weight", "id", data.rename(columns={"x": "weight, kg"}))
    assert "separator" not in str(caught.value)


def test_a_row_to_predict_is_read_by_name(data):
    results = gee3.GEE3(data.y, sm.add_constant(data[["x", "z"]]), data.id).fit()
    row = pd.Series({"z": 2.0, "x": 0.5, "const": 1.0})
    assert_allclose(results.predict(row), results.params @ row)
    assert_allclose(results.predict(pd.Series([1.0, 0.5, 2.0])), results.params @ row)
    for misnamed in (row.rename({"const": "one"}), row.rename({"const": "one"}).to_frame().T):
        with pytest.warns(DataWarning, match="no 'const'.*'z' stands for 'const'"):
            results.predict(misnamed)


def test_a_series_is_a_column_or_a_row_by_its_labels(data):
    results = gee3.gee("y ~ x", "id", data).fit()
    pd.testing.assert_series_equal(results.predict(data.x), results.predict(data))
    assert_allclose(results.predict(data.loc[7].rename("x")), results.fittedvalues[7])


def test_an_offset_to_predict_with_warns_in_another_order(data):
    results = gee3.gee("y ~ x", "id", data, offset="z").fit()
    assert_allclose(results.predict(data, offset=data.z), results.fittedvalues)
    for rows in (data, None):
        with pytest.warns(DataWarning, match="offset has the data's index in another order"):
            results.predict(rows, offset=data.z[::-1])


def test_starting_values_are_read_by_name(data):
    model = gee3.gee("y ~ x + z", "id", data, scale_formula="~ x", cov_struct="exchangeable")
    solved = model.fit(ctol=1e-12).joint_results.params
    again = model.fit(start_params=solved[::-1], maxiter=1)
    assert again.converged
    assert_allclose(again.joint_results.params, solved)


def test_a_contrast_of_means_is_read_by_name(data):
    means = gee3.gee("y ~ eye", "id", data).fit().marginal_means("eye")
    table = means.contrasts({"gain": pd.Series({"right": 1, "left": -1})})
    assert_allclose(table.estimate, means.estimate["right"] - means.estimate["left"])


def test_a_factor_named_contrast_stays_in_the_index(data):
    data["contrast"] = np.where(data.id % 2, "high", "low")
    means = gee3.gee("y ~ eye * contrast", "id", data).fit().marginal_means(["eye", "contrast"])
    index = means.contrasts(by="contrast").index
    assert index.tolist() == [("high", "left - right"), ("low", "left - right")]
    assert index.names == ["contrast", "contrast_"]


def test_coefficients_and_hypotheses_are_read_by_name(data):
    results = gee3.gee("y ~ x + z", "id", data).fit()
    assert_allclose(results.model.predict(results.params[::-1]), results.fittedvalues)
    with pytest.warns(DataWarning, match="no 'Intercept'.*'z' stands for 'Intercept'"):
        results.t_test(pd.Series({"z": 1.0, "x": 0.0, "const": 0.0}))
