"""Structures in which a pair's two visits decide its correlation."""

from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np
import pandas as pd

from gee3._engine.structures.cells import Cells, CorrelationFunction
from gee3._errors import DataError, check_count, show_some
from gee3._types import FloatArray, IntArray
from gee3.cov_struct._base import Described, Structure, TimedPairs
from gee3.cov_struct._lags import lags_between

_MOST_PARAMETERS = 2000


def _one_each(pairs: TimedPairs, link: Any, last_partner: IntArray, structure: str) -> Described:
    """A coefficient for each visit with each later one, up to the visit `last_partner`."""
    labels = pairs.grid.labels
    counts = last_partner - np.arange(len(labels))
    size, starts = int(counts.sum()), counts.cumsum() - counts
    if size > _MOST_PARAMETERS:
        raise DataError(
            f"{structure} on {len(labels):,} distinct times would have {size:,} parameters. Use "
            "visit numbers as `time`, or cov_struct='ar1', or a corr_formula of lag()."
        )
    if not size:
        raise DataError(
            f"{structure} has no pairs of rows behind it: the times are {show_some(labels)}."
        )
    names = [
        f"pair[{labels[first]}, {labels[second]}]"
        for first, last in enumerate(last_partner.tolist())
        for second in range(first + 1, last + 1)
    ]
    near = pairs.second <= last_partner[pairs.first]
    cell = np.where(near, starts[pairs.first] + pairs.second - pairs.first - 1, size)
    banded = bool(last_partner[0] < len(labels) - 1)
    return Described(names, CorrelationFunction(link), Cells.indicators(size, banded), cell)


@dataclass(frozen=True)
class Unstructured(Structure):
    """One correlation for each pair of distinct times. Its name is ``"unstructured"``."""

    _indexed_by = "visits"

    def _describe(self, pairs: TimedPairs, link: Any) -> Described:
        n_times = len(pairs.grid.times)
        return _one_each(pairs, link, np.full(n_times, n_times - 1), "An unstructured correlation")


@dataclass(frozen=True)
class NonStationary(Structure):
    """One correlation for each pair of times that are at most `max_lag` apart, and 0 beyond.

    Parameters
    ----------
    max_lag : int
        In the units of ``time``.
    """

    max_lag: int

    _indexed_by = "visits"
    _needs_distances = True

    def __post_init__(self) -> None:
        check_count("max_lag", self.max_lag)

    def _describe(self, pairs: TimedPairs, link: Any) -> Described:
        times = np.array(pairs.grid.times)
        since_first = lags_between(times[:1], times)
        last = np.searchsorted(since_first, (since_first + self.max_lag) * (1 + 1e-12), "right") - 1
        return _one_each(pairs, link, last, repr(self))


@dataclass(frozen=True, init=False, repr=False, eq=False)
class Fixed(Structure):
    """A given correlation matrix.

    Parameters
    ----------
    matrix : array_like
        Symmetric and positive definite, with a unit diagonal. It has one row for each distinct
        time, in sorted order. A frame that is labelled by numbers or dates is sorted first.
    """

    matrix: FloatArray

    _indexed_by = "visits"
    _labels: ClassVar[tuple[str, ...]] = ()  # those of a frame, for a warning

    def __init__(self, matrix: Any) -> None:
        if isinstance(matrix, pd.DataFrame) and matrix.index.dtype.kind in "iufmM":
            is_labelled = matrix.index.is_unique and set(matrix.index) == set(matrix.columns)
            matrix = matrix.sort_index().sort_index(axis=1) if is_labelled else matrix
        values = np.array(matrix, dtype=float)
        if values.ndim != 2 or values.shape[0] != values.shape[1] or not values.size:
            raise DataError(f"Fixed needs a square matrix, not one of shape {values.shape}.")
        if not (np.allclose(values, values.T) and np.allclose(values.diagonal(), 1)):
            raise DataError("Fixed needs a correlation matrix: symmetric, with a unit diagonal.")
        smallest = np.linalg.eigvalsh(values)[0]
        if smallest <= 0:
            raise DataError(
                f"Fixed needs a positive definite matrix, but one eigenvalue is {smallest:.3g}."
            )
        values.flags.writeable = False
        object.__setattr__(self, "matrix", values)
        labels = matrix.columns if isinstance(matrix, pd.DataFrame) else ()
        object.__setattr__(self, "_labels", tuple(map(str, labels)))

    def __repr__(self) -> str:
        return f"Fixed({len(self.matrix)} x {len(self.matrix)} matrix)"

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Fixed) and np.array_equal(self.matrix, other.matrix)

    def __hash__(self) -> int:
        return hash(self.matrix.tobytes())

    def _describe(self, pairs: TimedPairs, link: Any) -> Described:
        size, labels = len(self.matrix), pairs.grid.labels
        # Positions can only fill the leading block, but real times could belong anywhere.
        are_positions = labels == tuple(range(len(labels)))
        if len(labels) > size or (len(labels) < size and not are_positions):
            raise DataError(
                f"The Fixed matrix has {size} rows, but the data has {len(labels)} distinct times "
                f"({show_some(labels)}). It needs one row for each."
            )
        cell = pairs.first * size + pairs.second
        return Described([], CorrelationFunction(link), Cells.fixed(self.matrix.ravel()), cell)
