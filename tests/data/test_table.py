"""The quick way to a column, beside pandas' own."""

import numpy as np
import pandas as pd
import pytest

import gee3
from gee3._data.columns import plain
from gee3._data.table import Table


@pytest.mark.parametrize(
    "dtype", ["float64", "int64", "int8", "float32", "Int64", "bool", "object", "Sparse[float]"]
)
@pytest.mark.parametrize("rows", [slice(None), slice(None, None, -2)], ids=["all", "strided"])
def test_a_column_is_that_of_its_series(dtype, rows):
    values = np.random.default_rng(0).integers(5, size=(9, 3))
    frame = pd.DataFrame(values, columns=["a", "b", 7]).astype({"b": dtype}).iloc[rows]
    for name in ("a", "b"):
        quick, own = Table(frame).column(name), plain(frame[name])
        assert quick.dtype == own.dtype and np.array_equal(quick, own)


def test_the_callers_numbers_cannot_be_written_to():
    assert not Table(pd.DataFrame({"a": [1.0, 2.0]})).column("a").flags.writeable


def test_a_repeated_or_absent_name_is_refused():
    table = Table(pd.DataFrame(np.eye(3), columns=["a", "a", "b"]))
    for name, message in ("a", "several columns"), ("c", "not a column"):
        with pytest.raises(gee3.DataError, match=message):
            table.column(name)
