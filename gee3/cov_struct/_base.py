"""What a named structure is given and what it returns, and the lags between times."""

from typing import Any, ClassVar, Literal, NamedTuple

import numpy as np
from numpy.typing import NDArray

from gee3._engine.structures.cells import Cells, CorrelationFunction
from gee3._errors import DataError, show
from gee3._types import FloatArray, IntArray


class Grid(NamedTuple):
    """What a structure learned about time from the data that it was fitted to.

    times, labels : the sorted distinct times and their names, for a structure of visits.
    lags : the sorted distinct lags, for a structure that has a parameter for each.
    absent : the places in `times` of each pair that no cluster has, under an unstructured model.
    """

    times: tuple[float, ...] = ()
    labels: tuple[Any, ...] = ()
    lags: tuple[float, ...] = ()
    absent: tuple[tuple[int, ...], ...] = ()


class TimedPairs(NamedTuple):
    """Pairs of rows to describe. `first` and `second` are places in the grid, if it has times."""

    lags: FloatArray
    first: IntArray
    second: IntArray
    grid: Grid
    by_moments: bool


class Described(NamedTuple):
    """A structure's coefficients and cells, and each pair's cell (None: a cell for each pair)."""

    names: list[str]
    function: CorrelationFunction
    cells: Cells
    cell: IntArray | None


class Structure:
    """A working correlation. Subclasses are frozen dataclasses, so one can serve many models."""

    # What a pair's correlation depends on: its lag, its two visits, or neither.
    _indexed_by: ClassVar[Literal["lags", "visits"] | None] = None
    # Whether it measures distances in time, which text cannot give.
    _needs_distances: ClassVar[bool] = False

    def _describe(self, pairs: TimedPairs, link: Any) -> Described:
        """The model of some pairs. Only structures that are indexed by time have it."""
        raise NotImplementedError


def check_correlation(rho: Any) -> float:
    if not isinstance(rho, int | float | np.number) or not -1 < float(rho) < 1:
        raise ValueError(f"rho must be a number between -1 and 1, not {show(rho)}.")
    return float(rho)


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
