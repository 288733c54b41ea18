"""Structures in which a pair's lag decides its correlation."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.linalg import toeplitz
from statsmodels.genmod.families.links import Identity

from gee3._engine.structures.cells import (
    MOST_LAG_CELLS,
    AR1Function,
    ARFunction,
    Cells,
    CorrelationFunction,
)
from gee3._errors import DataError, check_count
from gee3.cov_struct._base import Described, Structure, TimedPairs, check_correlation
from gee3.cov_struct._lags import require_whole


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
        curve = AR1Function if self.order == 1 else ARFunction
        if self.rho is not None:
            rho = curve(Identity()).evaluate(cells, np.atleast_1d(self.rho))[0]
            return Described([], CorrelationFunction(link), Cells.fixed(rho), cell)
        names = ["rho"] if self.order == 1 else [f"lag[{k + 1}]" for k in range(self.order)]
        return Described(names, curve(link), cells, cell)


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
