"""Terms keep the same rows on Dask as in memory, and learn from the same ones."""

import dask.dataframe as dd
import pytest

import gee3


@pytest.fixture
def gappy(data):
    """The first third of the clusters has no dose at all."""
    treated = (data["id"] > 45) & (data["arm"] != "placebo")
    dose, y = data["w"].where(treated), data["y"].mask(data.index % 9 == 0)
    return data.assign(treated=treated, dose=dose, y=y, k=data["count"] + 30 * (data["id"] > 100))


@pytest.mark.parametrize(
    "formula",
    [
        "np.where(treated, dose, 0) ~ x",
        "y ~ dose.combine_first(x)",
        "y ~ np.where(treated, center(dose), 0)",
        "y ~ center(x) + I(dose > 1)",
        "y ~ ns(age, knots=[35, 50]) + np.log(dose)",
        "y ~ bs(x, knots=[0]) + poly(np.fmax(dose, x), 2) + standardize(dose)",
        "y ~ I(k**14 / 1e21)",
        "y ~ Q('a' + 'ge')",
    ],
)
def test_as_in_memory(formula, gappy, same_fit):
    same_fit(formula, gappy, scale_formula="~ center(np.where(treated, dose, 1))")


@pytest.mark.parametrize("term", ["I(x - min(x))", "I(x / len(x))", "x.shift()", "ns(x, df=3)"])
def test_what_needs_all_rows_is_refused(term, data):
    with pytest.raises(gee3.DataError, match="cannot be evaluated on a Dask frame"):
        gee3.distributed.gee(f"y ~ {term}", "id", dd.from_pandas(data, 2))
