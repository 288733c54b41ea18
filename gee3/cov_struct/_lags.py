"""Distances in time."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from gee3._errors import DataError, show
from gee3._types import FloatArray

_DIGITS = 12


def lags_between(first: FloatArray, second: FloatArray) -> NDArray[Any]:
    """Absolute differences, as integers if they all are whole.

    They are rounded, so that 0.3 - 0.2 and 0.2 - 0.1 are one lag.
    """
    largest = max(np.abs(first).max(initial=0.0), np.abs(second).max(initial=0.0))
    lags = np.abs(second - first)
    if largest:
        decimals = _DIGITS - int(np.ceil(np.log10(largest)))
        lags = lags.round(max(decimals, 0))
    whole = lags.astype(np.int64) if largest < 2**53 else lags
    return whole if (whole == lags).all() else lags


def require_whole(lags: NDArray[Any], structure: str) -> None:
    if lags.dtype.kind == "f":
        raise DataError(
            f"{structure} needs whole-number lags, but two rows are "
            f"{show(lags[(lags != lags.round()).argmax()])} apart in `time`. Use visit numbers as "
            "`time`, or cov_struct='ar1' with estimator='equations', or a corr_formula of lag()."
        )
