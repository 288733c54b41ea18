"""The columns that a correlation formula sees: helpers, cluster-level columns and `pair_data`."""

from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from gee3._data.columns import (
    Column,
    as_categorical,
    as_float,
    missing,
    plain,
    require_finite,
    take,
)
from gee3._design.clusters import Clusters
from gee3._design.rows import Rows
from gee3._errors import DataError, show
from gee3._formula.coding import Factor
from gee3._formula.expressions import column_code, values_of
from gee3._formula.syntax import Helper
from gee3._types import FloatArray, IntArray
from gee3.cov_struct._base import lags_between

Inputs = list[NDArray[Any]]

_OF_TWO_ROWS: dict[str, Callable[[FloatArray, FloatArray], NDArray[Any]]] = {
    "lag": lags_between,
    "same": lambda first, second: (first == second).astype(float),
    "both": np.minimum,
    "either": np.maximum,
    "pair_mean": lambda first, second: (first + second) / 2,
    "pair_min": np.minimum,
    "pair_max": np.maximum,
}


def helper_inputs(helper: Helper, rows: Rows, levels: dict[str, Factor]) -> Inputs:
    """A helper's arguments as numbers per row. `levels` has those of ``pair()``'s argument."""
    inputs: Inputs = []
    for code in helper.arguments:
        values, what = values_of(rows.values[code]), f"The argument {show(code)} of {helper.name}()"
        if values.ndim > 1:
            raise DataError(f"{what} must be one column.")
        if helper.name == "pair":
            inputs.append(levels[code].codes(values))
        elif helper.name == "same":
            inputs.append(as_categorical(values).codes)
        else:
            numbers = as_float(values, what, dates=True)
            require_finite(numbers, what, rows.index)
            if helper.name in ("both", "either"):
                rule = "it must be a condition, such as role == 'child'"
                rows.refuse((numbers != 0) & (numbers != 1), numbers, what, rule)
            inputs.append(numbers)
    return inputs


def helper_values(
    helper: Helper, inputs: Inputs, first: IntArray, second: IntArray, levels: dict[str, Factor]
) -> Column:
    """A helper's value for each pair of rows."""
    if helper.name == "distance":
        return np.sqrt(sum((values[first] - values[second]) ** 2 for values in inputs))
    one, other = inputs[0][first], inputs[0][second]
    if helper.name != "pair":
        return _OF_TWO_ROWS[helper.name](one, other)
    names = levels[helper.arguments[0]].levels or ()
    codes, keys = pd.factorize(
        np.minimum(one, other) * len(names) + np.maximum(one, other), sort=True
    )
    labels = [f"{names[key // len(names)]}, {names[key % len(names)]}" for key in keys.tolist()]
    return pd.Categorical.from_codes(codes, labels, validate=False)


def cluster_level_input(name: str, values: Column, clusters: Clusters) -> NDArray[Any]:
    """A bare column as numbers per row. Raises a DataError if it varies inside a cluster."""
    is_plain = isinstance(values, np.ndarray) and values.dtype.kind == "f" and values.ndim == 1
    numbers = values if is_plain else as_categorical(values).codes
    layout = clusters.layout
    ordered = layout.sort(numbers)
    varies = ordered != layout.clusters.spread(ordered[layout.clusters.starts])
    if varies.any():
        code = column_code(name)
        raise DataError(
            f"Column {show(name)} of corr_formula varies inside cluster "
            f"{clusters.label_of(layout.rows()[varies.argmax()])}, so a pair of rows has no single "
            f"value. Use a helper: lag({code}), same({code}), pair({code}) or pair_mean({code})."
        )
    return numbers


def _pair_keys(first: IntArray, second: IntArray, n_rows: int) -> IntArray:
    return np.minimum(first, second).astype(np.int64) * n_rows + np.maximum(first, second)


def match_pair_data(
    pair_data: pd.DataFrame, names: list[str], rows: Rows, clusters: Clusters
) -> dict[str, Column]:
    """The named columns of `pair_data`, for every pair of the clusters."""
    if not {"first", "second"} <= set(pair_data.columns):
        raise DataError(
            "pair_data needs columns 'first' and 'second', with index labels of the data."
        )
    index = rows.index
    if not index.is_unique:
        raise DataError(
            "pair_data refers to rows by index label, but the label "
            f"{show(index[index.duplicated()][0])} is repeated. Give the data a unique index."
        )
    ends = [index.get_indexer(pd.Index(pair_data[end])) for end in ("first", "second")]
    listed = ((ends[0] >= 0) & (ends[1] >= 0)).nonzero()[0]
    keys = pd.Index(_pair_keys(ends[0][listed], ends[1][listed], len(index)))
    columns = {name: take(plain(pair_data[name]), listed) for name in names}
    first, second = clusters.layout.pairs()

    def describe(one: int, other: int) -> str:
        return (
            f"rows {show(index[one])} and {show(index[other])} of cluster {clusters.label_of(one)}"
        )

    unique = (~keys.duplicated()).nonzero()[0]
    if len(unique) < len(keys):
        conflicts = (
            keys.duplicated() & ~pd.DataFrame(columns).set_index(keys).reset_index().duplicated()
        )
        if conflicts.any():
            pair = divmod(int(keys[conflicts.to_numpy().argmax()]), len(index))
            raise DataError(f"pair_data lists {describe(*pair)} twice, with different values.")
    found = keys[unique].get_indexer(_pair_keys(first, second, len(index)))
    if (found < 0).any():
        lost = (found < 0).argmax()
        raise DataError(
            f"{(found < 0).sum()} pairs are missing from pair_data, such as "
            f"{describe(first[lost], second[lost])}. gee3.pairs lists the pairs that it needs."
        )
    matched = {name: take(values, unique[found]) for name, values in columns.items()}
    for name, values in matched.items():
        is_missing = missing(values)
        if is_missing is not None:
            lost = is_missing.argmax()
            raise DataError(
                f"Column {show(name)} of pair_data is missing for "
                f"{describe(first[lost], second[lost])}."
            )
    return matched
