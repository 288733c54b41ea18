import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest

import gee3

IDS = {
    "text": lambda ids: "p" + ids.astype(str),
    "category": lambda ids: ids.astype("category"),
    "dates": lambda ids: pd.Timestamp("2020-01-01") + pd.to_timedelta(ids, "h"),
    "64 bits": lambda ids: ids + 2**62,
    "fractions": lambda ids: ids / 4,
    "nullable": lambda ids: (ids + 2**62).astype("Int64").mask(ids == 7),
    "arrow": lambda ids: ids.astype("int32[pyarrow]"),
}


@pytest.mark.parametrize("kind", IDS)
def test_ids_of_any_type(kind, data, same_fit):
    data = data.assign(id=IDS[kind](data["id"])).sort_values("t")
    same_fit("y ~ x", data, cov_struct="exchangeable")


def test_ids_whose_dtype_differs_between_partitions(data, from_parts, same_fit):
    early, late = data[data["t"] < 10], data[data["t"] >= 10].astype({"id": float})
    late.loc[late.index[:3], "id"] = np.nan
    both = pd.concat([early, late])
    same_fit("y ~ x", both, from_parts([early, late]), cov_struct="exchangeable")


def test_numbers_among_text_ids(data, from_parts, same_fit):
    data["id"] = data["id"].astype(object).mask((data["id"] == 3) & (data["t"] >= 10), "three")
    frame = from_parts([data[data["t"] < 10], data[data["t"] >= 10]])
    same_fit("y ~ x", data, frame, cov_struct="exchangeable")


def test_rows_keep_their_order_under_a_repeated_index(data, from_parts, same_fit):
    parts = [part.reset_index(drop=True) for _, part in data.groupby("t")]
    same_fit("y ~ x", data, from_parts(parts), cov_struct="ar1")


def test_more_partitions_than_clusters(data, same_fit):
    few = data[data["id"].between(1, 6)]
    same_fit("y ~ x", few, dd.from_pandas(few, 12))


@pytest.mark.parametrize("kind", ["text", "64 bits"])
def test_a_split_cluster_is_refused(kind, data, from_parts):
    data["id"] = IDS[kind](data["id"])
    stray = data[data["id"] == data["id"][12]].iloc[:1]
    parts = [
        data[data["arm"] == arm].drop(stray.index, errors="ignore") for arm in set(data["arm"])
    ]
    with pytest.raises(
        gee3.DataError, match=rf"Cluster '?{data['id'][12]}'? .* several partitions"
    ):
        gee3.distributed.gee("y ~ x", "id", from_parts([*parts, stray]), shuffle=False)


def test_a_cluster_across_the_border_of_sorted_partitions(data, from_parts):
    cut = data["id"].searchsorted(50) + 1
    with pytest.raises(gee3.DataError, match="Cluster 50 "):
        gee3.distributed.gee("y ~ x", "id", from_parts([data[:cut], data[cut:]]), shuffle=False)


@pytest.mark.parametrize("shuffle", [True, False])
def test_look_alike_ids_in_different_partitions(shuffle, data, from_parts):
    data["id"] = ("p" + data["id"].astype(str)).replace("p100", "P5 ")
    late = data["id"].str.len() > 2
    frame = from_parts([data[~late], data[late]])
    with pytest.warns(gee3.DataWarning, match="'P5 ' and 'p5'") as caught:
        gee3.distributed.gee("y ~ x", "id", frame, shuffle=shuffle)
    assert len(caught) == 1
