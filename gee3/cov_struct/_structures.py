"""The named structures: those that ignore time, those of lags, and those of visits."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np
import pandas as pd
from scipy.linalg import toeplitz
from statsmodels.genmod.families.links import Identity

from gee3._engine.structures.cells import (
    MOST_LAG_CELLS,
    AR1Function,
    ARFunction,
    Cells,
    CorrelationFunction,
)
from gee3._errors import DataError, check_count, show_some
from gee3._types import FloatArray, IntArray
from gee3.cov_struct._base import (
    Described,
    Structure,
    TimedPairs,
    check_correlation,
    lags_between,
    require_whole,
)


@dataclass(frozen=True)
class Independence(Structure):
    """No correlation inside a cluster. Its name in ``cov_struct`` is ``"independence"``."""


@dataclass(frozen=True)
class Exchangeable(Structure):
    """One correlation for all pairs of a cluster. Its name is ``"exchangeable"``.

    With a ``corr_formula`` of cluster-level columns, each cluster gets its own correlation.

    Parameters
    ----------
    rho : float, optional
        Holds the correlation at this value. By default it is estimated.
    """

    rho: float | None = None

    def __post_init__(self) -> None:
        if self.rho is not None:
            object.__setattr__(self, "rho", check_correlation(self.rho))


@dataclass(frozen=True, init=False, repr=False)
class Nested(Structure):
    """Groups inside the cluster, each inside the one before.

    ``Nested("ward", "room")`` is the model ``~ same(ward) + same(room)``. The intercept is the
    correlation of rows that share only the cluster, and each level adds to it.

    Parameters
    ----------
    *columns : str
        Columns of the data, outermost first. Inside a cluster, a label of an inner column must
        belong to one group of the column outside it.
    """

    columns: tuple[str, ...]

    def __init__(self, *columns: str) -> None:
        if not columns or not all(isinstance(column, str) for column in columns):
            raise ValueError("Nested takes the names of columns, as in Nested('ward', 'room').")
        object.__setattr__(self, "columns", columns)

    def __repr__(self) -> str:
        return f"Nested({show_some(self.columns, len(self.columns))})"


@dataclass(frozen=True)
class Autoregressive(Structure):
    """An autoregression in time. The name of the first-order one is ``"ar1"``.

    AR(1) is ``rho ** lag``. It takes continuous time, and on whole-number lags rho may be
    negative. With a ``corr_formula`` of cluster-level columns, each cluster gets its own rho.
    AR(m) needs whole-number lags, and has its first m autocorrelations as parameters.

    Parameters
    ----------
    order : int, default 1
    rho : float or sequence of float, optional
        Holds the first `order` autocorrelations at these values. By default they are estimated.
    """

    order: int = 1
    rho: float | Sequence[float] | None = None

    _indexed_by = "lags"
    _needs_distances = True

    def __post_init__(self) -> None:
        check_count("order", self.order)
        if self.rho is None:
            return
        values = tuple(check_correlation(rho) for rho in np.atleast_1d(self.rho).tolist())
        if len(values) != self.order:
            raise ValueError(f"rho needs {self.order} autocorrelations, not {len(values)}.")
        if np.linalg.eigvalsh(toeplitz([1.0, *values]))[0] <= 0:
            raise ValueError(f"No autoregression has the autocorrelations {values}.")
        object.__setattr__(self, "rho", values[0] if self.order == 1 else values)

    def _describe(self, pairs: TimedPairs, link: Any) -> Described:
        lags, cell = pairs.lags, None
        if self.order > 1:
            require_whole(lags, f"AR({self.order})")
        elif self.rho is None and pairs.by_moments:
            require_whole(lags, "AR(1) by moments")
        elif self.rho is not None and np.less(self.rho, 0):
            require_whole(lags, "AR(1) with a negative rho")
        if lags.dtype.kind == "i" and lags.max(initial=0) <= MOST_LAG_CELLS:
            lags, cell = np.arange(1, lags.max(initial=1) + 1), lags.astype(np.intp) - 1
        moment = np.where(lags <= self.order, lags - 1, -1).astype(np.intp)
        cells = Cells(np.ones((self.order, len(lags))), lags.astype(float), moment=moment)
        function = AR1Function if self.order == 1 else ARFunction
        if self.rho is not None:
            rho = function(Identity()).evaluate(cells, np.atleast_1d(self.rho))[0]
            return Described([], CorrelationFunction(link), Cells.fixed(rho), cell)
        names = ["rho"] if self.order == 1 else [f"lag[{k + 1}]" for k in range(self.order)]
        return Described(names, function(link), cells, cell)


@dataclass(frozen=True)
class Stationary(Structure):
    """One correlation for each whole-number lag: a Toeplitz matrix. Its name is ``"toeplitz"``.

    Parameters
    ----------
    max_lag : int, optional
        Estimates lags 1 to `max_lag`, and takes rows further apart as uncorrelated. By default
        every lag in the data is estimated.
    """

    max_lag: int | None = None

    _indexed_by = "lags"
    _needs_distances = True

    def __post_init__(self) -> None:
        if self.max_lag is not None:
            check_count("max_lag", self.max_lag)

    def _describe(self, pairs: TimedPairs, link: Any) -> Described:
        require_whole(pairs.lags, "A stationary structure")
        lags = np.array(pairs.grid.lags if self.max_lag is None else range(1, self.max_lag + 1))
        if len(lags) > MOST_LAG_CELLS:
            raise DataError(
                f"A stationary structure would have {len(lags):,} lags. Give it a max_lag, or use "
                "cov_struct='ar1' or a smooth corr_formula such as '~ bs(lag(t), df=4)'."
            )
        cell = np.searchsorted(lags, pairs.lags)
        unseen = ~np.isin(pairs.lags, lags)
        if self.max_lag is None and unseen.any():
            raise DataError(f"The model has no correlation for the lag {pairs.lags[unseen][0]}.")
        names = [f"lag[{lag}]" for lag in lags.tolist()]
        return Described(
            names,
            CorrelationFunction(link),
            Cells.indicators(len(lags), self.max_lag is not None),
            cell,
        )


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
    listed = [
        (j, k) for j, last in enumerate(last_partner.tolist()) for k in range(j + 1, last + 1)
    ]
    absent = set(pairs.grid.absent)
    names = [f"pair[{labels[j]}, {labels[k]}]" for j, k in listed if (j, k) not in absent]
    # A pair without a coefficient goes to one last cell, whose correlation is 0.
    has_coefficient = np.array([*(pair not in absent for pair in listed), False])
    numbers = np.where(has_coefficient, has_coefficient.cumsum() - 1, len(names))
    near = pairs.second <= last_partner[pairs.first]
    cell = numbers[np.where(near, starts[pairs.first] + pairs.second - pairs.first - 1, size)]
    has_zeros = bool(absent) or bool(last_partner[0] < len(labels) - 1)
    return Described(
        names, CorrelationFunction(link), Cells.indicators(len(names), has_zeros), cell
    )


@dataclass(frozen=True)
class Unstructured(Structure):
    """One correlation for each pair of distinct times. Its name is ``"unstructured"``.

    Two times that no cluster has together get no correlation, and the fit warns of them.
    """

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
        # If the data have fewer times than the matrix has rows, only positions 0, 1, ... say which
        # rows are meant.
        are_positions = labels == tuple(range(len(labels)))
        if len(labels) > size or (len(labels) < size and not are_positions):
            raise DataError(
                f"The Fixed matrix has {size} rows, but the data has {len(labels)} distinct times "
                f"({show_some(labels)}). It needs one row for each."
            )
        cell = pairs.first * size + pairs.second
        return Described([], CorrelationFunction(link), Cells.fixed(self.matrix.ravel()), cell)
