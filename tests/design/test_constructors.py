"""The other constructors read their data as `gee3.gee` does."""

import numpy as np
import pandas as pd
import pytest

import gee3

AR1 = {"time": "t", "cov_struct": "ar1"}
DOORS = {
    "geeglm": lambda data: gee3.geepack.geeglm(
        "y ~ x", data=data, id="id", waves="t", corstr="ar1"
    ),
    "nonlinear": lambda data: gee3.nonlinear_gee(
        "y ~ a + b * x", "id", data, {"a": 1, "b": 1}, **AR1
    ).fit(),
    "dropout": lambda data: gee3.dropout_gee("y ~ x", "id", data, "~ previous(y)", **AR1).fit(),
}
pytestmark = pytest.mark.parametrize("door", DOORS.values(), ids=DOORS)


@pytest.fixture
def data(data):
    return data.assign(y=data.y.mask((data.t == 3) & (data.z > 2.3)))


def test_untidy_data(data, door):
    untidy = data.assign(id=2**62 + data.id, t=pd.to_datetime(data.t, unit="D"), unused=np.nan)
    untidy = untidy.convert_dtypes().reindex(range(163)).sample(frac=1, random_state=0)
    found, tidy = door(untidy.set_axis(["same"] * 163)).joint_results, door(data).joint_results
    np.testing.assert_allclose([found.params, found.bse], [tidy.params, tidy.bse], rtol=1e-8)


@pytest.mark.parametrize(
    ("spoil", "pattern"),
    [
        (lambda data: data.assign(y=data.y.map("{:.2f}".format, "ignore")), "'y' holds numbers"),
        (lambda data: data.assign(x=data.x.mask(data.index == 2, np.inf)), "'x'.* is infinite"),
        (lambda data: data.assign(t=data.t.clip(1)), "Cluster 0 has two rows at time 1"),
        (lambda data: data.drop(columns="x"), "'x'"),
        (lambda data: data[:0], "no rows"),
    ],
)
def test_refusals(data, door, spoil, pattern):
    with pytest.raises(gee3.DataError, match=pattern):
        door(spoil(data))


def test_warnings(data, door):
    data["id"] = data.id.map("p{}".format).replace("p1", "P2")
    with pytest.warns(gee3.DataWarning, match="differ only in case"):
        results = door(data)
    assert "differ only in case" in " ".join(str(results.summary()).split())
