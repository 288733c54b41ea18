import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from statsmodels.genmod.families import Binomial

import gee3


@pytest.fixture
def by(from_parts):
    """A partition for each value of a column, the largest first."""
    return lambda data, name: from_parts(
        [part for _, part in data.groupby(name, observed=True)][::-1]
    )


@pytest.mark.parametrize(
    "term",
    [
        "arm * x",
        "C(arm, Treatment('placebo'))",
        "C(arm, Sum, levels=['low', 'placebo', 'high', 'unused'])",
        "C(arm.map({'low': 2, 'high': 10, 'placebo': 0}))",
        "I(arm == 'low')",
        "arm.astype('category')",
    ],
)
def test_each_partition_has_one_level(term, data, by, same_fit):
    same_fit(f"y ~ {term}", data, by(data, "arm"), shuffle=False)


def test_declared_order_survives_parquet(data, tmp_path, same_fit):
    data["arm"] = pd.Categorical(data["arm"], ["placebo", "unused", "low", "high"])
    dd.from_pandas(data, 3).to_parquet(tmp_path)
    found, _ = same_fit("y ~ arm", data, dd.read_parquet(tmp_path))
    assert found.model.exog_names == ["Intercept", "arm[T.low]", "arm[T.high]"]


def test_categories_that_each_partition_found_for_itself(data, by, same_fit):
    same_fit("y ~ arm", data, by(data, "arm").astype({"arm": "category"}))


@pytest.mark.parametrize("dtype", [object, "category", bool])
def test_each_partition_has_one_outcome(dtype, data, by, same_fit):
    data["old"] = data["age"] > 45
    if dtype is not bool:
        data["old"] = data["old"].map({True: "yes", False: "no"}).astype(dtype)
    found, _ = same_fit("old ~ x", data, by(data, "old"), shuffle=False, family=Binomial())
    assert f"The event is old = {True if dtype is bool else 'yes'!r}" in str(found.summary())


def test_three_outcomes_although_each_partition_has_two(data, by):
    data["ill"] = data["ill"].mask((data["ill"] == "yes") & (data["arm"] == "low"), "very")
    with pytest.raises(gee3.DataError, match="categorical with 3 levels"):
        gee3.distributed.gee("ill ~ x", "id", by(data, "arm"), shuffle=False, family=Binomial())


TIMES = {
    "numbers": lambda t: t,
    "dates": lambda t: pd.Timestamp("2020-01-01") + pd.to_timedelta(t, "D"),
    "text": lambda t: t.map(dict(zip(range(8, 13), "edcba", strict=True))),
    "categories": lambda t: pd.Categorical.from_codes(t - 8, list("bdace")),
}


@pytest.mark.parametrize("kind", TIMES)
def test_a_partition_lacks_a_visit(kind, data, by, same_fit):
    data = data[(data["arm"] != "placebo") | (data["t"] != 9)]
    data = data.assign(t=TIMES[kind](data["t"]))
    same_fit("y ~ x", data, by(data, "arm"), shuffle=False, time="t", cov_struct="unstructured")


def test_text_in_one_partition_and_numbers_in_another(data, from_parts):
    parts = [data[data["id"] < 50], data[data["id"] >= 50].astype({"ward": str})]
    with pytest.raises(gee3.DataError, match="'ward' holds numbers in some partitions and text"):
        gee3.distributed.gee("y ~ ward", "id", from_parts(parts), shuffle=False)


def test_lags_that_partitions_round_differently(data, by, same_fit):
    data["t"] = data["t"] / 3 + np.where(data["arm"] == "low", 1000, 0)
    options = {"shuffle": False, "corr_formula": "~ C(lag(t))"}
    with pytest.raises(gee3.DataError, match="differ only by rounding"):
        gee3.distributed.gee("y ~ x", "id", by(data, "arm"), **options)
    options["corr_formula"] = "~ C(np.round(lag(t), 6))"
    same_fit("y ~ x", data, by(data, "arm"), **options)
