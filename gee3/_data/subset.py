"""The rows that the argument `subset` picks."""

from typing import Any

import numpy as np
import pandas as pd

from gee3._data.columns import as_float, plain
from gee3._errors import DataError
from gee3._types import IntArray


def subset_positions(subset: Any, index: pd.Index) -> IntArray | None:
    """A mask or index labels, as ``DataFrame.loc`` reads them."""
    if subset is None:
        return None
    if pd.api.types.is_list_like(subset) and not isinstance(subset, set):
        values = plain(subset)
        is_numeric = values.dtype.kind in "iuf" and len(values) == len(index) > 2
        if is_numeric and np.isin(as_float(values, "subset"), (0, 1)).all():
            raise DataError(
                "subset holds 0 and 1, which would be read as labels. Pass subset == 1."
            )
        if values.dtype.kind == "b":
            mask = as_float(values, "subset") == 1
            aligned = not isinstance(subset, pd.Series) or subset.index.equals(index)
            subset = mask if aligned else pd.Series(mask, subset.index)
    try:
        return pd.Series(np.arange(len(index)), index).loc[subset].to_numpy().reshape(-1)
    except (KeyError, IndexError, TypeError, AttributeError, pd.errors.IndexingError) as error:
        raise DataError(
            f"subset must be a boolean mask over the rows, or labels of the index: {error}"
        ) from None
