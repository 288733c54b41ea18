"""What a named structure must provide."""

from typing import Any, ClassVar, Literal, NamedTuple

import numpy as np

from gee3._engine.structures.cells import Cells, CorrelationFunction
from gee3._errors import show
from gee3._types import FloatArray, IntArray


class Grid(NamedTuple):
    """What a structure learned about time from the data that it was fitted to.

    times, labels : the sorted distinct times and their names, for a structure of visits.
    lags : the sorted distinct lags, for a structure that has a parameter for each.
    """

    times: tuple[float, ...] = ()
    labels: tuple[Any, ...] = ()
    lags: tuple[float, ...] = ()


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
    curve: CorrelationFunction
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
