"""Brings each cluster into one partition, or checks that this is so already."""

import pickle
from collections.abc import Collection
from dataclasses import replace
from decimal import Decimal
from itertools import pairwise
from numbers import Real

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pyarrow as pa
from numpy.typing import NDArray

from gee3._data.columns import Column, as_categorical, as_float, missing, plain, take
from gee3._data.lookalikes import id_keys
from gee3._design.clusters import label_caveats
from gee3._errors import Caveat, DataError, show
from gee3.distributed._columns import read_instants
from gee3.distributed._pieces import Pieces


def _id_hashes(ids: Column) -> NDArray[np.uint64]:
    """Equal for equal ids, whatever dtype a partition has them in.

    Look-alikes are equal too, so that they meet and get their warning. Numbers are hashed as
    floats: ids that round alike share a partition, where they are still told apart.
    """
    if not isinstance(ids, pd.Categorical):
        return pd.util.hash_array(as_float(ids, "groups", dates=True) + 0.0)  # -0.0 is 0.0
    if ids.categories.dtype.kind in "biufmM":
        return _id_hashes(read_instants(pd.Series(ids.categories)))[ids.codes]
    labels = ids.categories.tolist()
    hashes = pd.util.hash_array(np.array(id_keys(labels), dtype=object), categorize=False)
    places = [place for place, label in enumerate(labels) if isinstance(label, Real | Decimal)]
    if places:  # among text here, but another partition may have only numbers
        hashes[places] = _id_hashes(np.array([labels[place] for place in places], dtype=float))
    return hashes[ids.codes]


def _with_ids(ids: Column) -> NDArray[np.intp] | slice:
    is_missing = missing(ids)
    return slice(None) if is_missing is None else (~is_missing).nonzero()[0]


def _parcels(targets: list[int], source: int, contents: list[bytes]) -> pd.DataFrame:
    return pd.DataFrame(
        {
            "target": np.array(targets, dtype=np.int64),
            "source": np.full(len(targets), source, dtype=np.int64),
            "rows": pd.array(contents, dtype=pd.ArrowDtype(pa.large_binary())),
        }
    )


def _pack(
    frame: pd.DataFrame, source: int, groups: str, count: int, ids: Collection[str]
) -> pd.DataFrame:
    """A parcel of rows for each partition that this one sends some to.

    The rows travel pickled, because Dask's shuffle would cast them to the dtypes that it expects.
    """
    labels = read_instants(frame[groups])
    known = _with_ids(labels)
    targets = np.full(len(frame), source)  # rows without an id stay, to be counted as dropped
    targets[known] = _id_hashes(take(labels, known)) % np.uint64(count)
    # Each parcel would otherwise carry all the categories.
    frame = frame.astype({name: object for name in ids if frame[name].dtype == "category"})
    places = frame.groupby(targets).indices
    return _parcels(list(places), source, [pickle.dumps(frame.take(at)) for at in places.values()])


def _unpack(parcels: pd.DataFrame) -> pd.DataFrame:
    """The rows in the order that they had in the whole frame, which may stand for time."""
    parts = [pickle.loads(rows) for rows in parcels.sort_values("source")["rows"]]
    return pd.concat(parts) if parts else pd.DataFrame()


def regroup(frames: Pieces, groups: str, ids: Collection[str] = ()) -> Pieces:
    """As many partitions, of whole clusters. `ids` are columns whose categories need no order."""
    count = len(frames)
    if count == 1:
        return frames
    packed = frames.map_numbered(_pack, groups, count, ids)
    parcels = dd.from_delayed(packed.values, _parcels([], 0, []), verify_meta=False)
    delivered = parcels.set_index("target", divisions=[*range(count), count - 1])
    return replace(frames, values=list(delivered.to_delayed())).map(_unpack)


def _id_range(frame: pd.DataFrame, groups: str) -> tuple[float, float] | None:
    """The least and greatest id, if there are any. Ids that are not numbers may be anywhere."""
    ids = plain(frame[groups])
    ids = take(ids, _with_ids(ids))
    if not len(ids):
        return None
    return (ids.min().item(), ids.max().item()) if ids.dtype.kind in "iuf" else (-np.inf, np.inf)


def _distinct_ids(frame: pd.DataFrame, groups: str) -> pd.DataFrame:
    return frame[[groups]].drop_duplicates()


def _check_ids(frame: pd.DataFrame, groups: str) -> list[Caveat]:
    ids = plain(frame[groups]) if len(frame) else np.empty(0)
    ids = as_categorical(take(ids, _with_ids(ids)))
    split = pd.Index(ids.codes).duplicated()
    if split.any():
        raise DataError(
            f"Cluster {show(ids[split.argmax()])} of column {show(groups)} lies in several "
            "partitions, although shuffle=False says that none does. Leave shuffle out."
        )
    return label_caveats(ids.categories, f"groups (column {show(groups)})") if len(ids) else []


def require_whole_clusters(frames: Pieces, groups: str) -> list[list[Caveat]]:
    """Raise a DataError for a split cluster. Returns each partition's notes on the ids.

    Unless the ranges of ids settle it, the workers exchange their distinct ids.
    """
    ranges = sorted(filter(None, frames.map(_id_range, groups).collect()))
    if all(earlier[1] < later[0] for earlier, later in pairwise(ranges)):
        return []
    ids = regroup(frames.map(_distinct_ids, groups), groups, [groups])
    return ids.map(_check_ids, groups).collect()
