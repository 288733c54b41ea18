"""The correlation as a function of its coefficients gamma: g3(rho) = X3 gamma.

That is the third line of equation 2 in Xu et al. (2024). It is evaluated once for each *cell*: a
set of pairs of rows that have the same row of X3, and so the same correlation.
"""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from gee3._engine.algebra.basis import Basis, cleaned
from gee3._engine.algebra.linalg import OutOfRange, all_finite, times
from gee3._engine.responses.response import inverse_link
from gee3._types import FloatArray, Index, IntArray

# The length of a complex step. Its derivative suffers no cancellation, however short the step is.
COMPLEX_STEP = 1e-30

# Whole lags up to this many get a cell each, whether they occur or not.
MOST_LAG_CELLS = 1000


@dataclass(frozen=True)
class Cells:
    """What decides the correlation of each cell.

    design : (q, cells), the cells' rows of X3.
    lag : each cell's distance in time, for an autoregression.
    known : the correlation where it is not estimated, and NaN elsewhere.
    moment : the coefficient whose moment estimate uses the cell's pairs, or -1.
    """

    design: FloatArray
    lag: FloatArray | None = None
    known: FloatArray | None = None
    moment: IntArray | None = None

    @classmethod
    def fixed(cls, rho: FloatArray) -> "Cells":
        """Cells whose correlations are all given."""
        return cls(np.empty((0, len(rho))), known=rho)

    @classmethod
    def indicators(cls, size: int, zero_cell: bool = False) -> "Cells":
        """One cell for each coefficient, and perhaps a last one that is uncorrelated."""
        if not zero_cell:
            return cls(np.eye(size), moment=np.arange(size))
        known = np.append(np.full(size, np.nan), 0.0)
        return cls(np.eye(size, size + 1), known=known, moment=np.append(np.arange(size), -1))

    @property
    def n(self) -> int:
        return self.design.shape[1]

    def take(self, cells: Index) -> "Cells":
        lag, known, moment = (
            None if values is None else values[cells]
            for values in (self.lag, self.known, self.moment)
        )
        design = self.design[:, cells] if isinstance(cells, slice) else self.design.take(cells, 1)
        return Cells(design, lag, known, moment)

    def rebased(self, basis: Basis) -> "Cells":
        design = basis.matrix.T @ self.design
        # Under AR(1), the zeros of a `group_basis` must be exact.
        return replace(self, design=design if self.lag is None else cleaned(design, 0))


@dataclass(frozen=True)
class CorrelationFunction:
    """rho = inverse link(X3 gamma)."""

    link: Any

    def evaluate(self, cells: Cells, params: FloatArray) -> tuple[FloatArray, FloatArray]:
        """Each cell's rho, and its Jacobian D3 = drho / dgamma as (q, cells)."""
        if np.count_nonzero(params):
            rho, derivative = inverse_link(self.link, params @ cells.design)
        else:  # at the usual start, one evaluation of the link serves all cells
            rho, derivative = inverse_link(self.link, np.zeros(1))
            rho = rho.repeat(cells.n)
        if cells.known is not None:
            rho = np.where(np.isnan(cells.known), rho, cells.known)
        return rho, times(cells.design, derivative)

    def checked(self, cells: Cells, params: FloatArray) -> tuple[FloatArray, FloatArray]:
        """As `evaluate`, but raises `OutOfRange`."""
        rho, jacobian = self.evaluate(cells, params)
        if not (all_finite(rho) and all_finite(jacobian)):
            raise OutOfRange
        return rho, jacobian


@dataclass(frozen=True)
class AR1Function(CorrelationFunction):
    """AR(1): rho = inverse link(X3 gamma) ** lag."""

    def evaluate(self, cells: Cells, params: FloatArray) -> tuple[FloatArray, FloatArray]:
        assert cells.lag is not None
        base, jacobian = super().evaluate(cells, params)
        power = base ** (cells.lag - 1)
        return power * base, jacobian * (cells.lag * power)


@dataclass(frozen=True)
class ARFunction(CorrelationFunction):
    """AR(m): the first m autocorrelations are the parameters.

    The Yule-Walker equations give the autoregression's coefficients, and those give the
    autocorrelations at greater lags, one after another.
    """

    def evaluate(self, cells: Cells, params: FloatArray) -> tuple[FloatArray, FloatArray]:
        assert cells.lag is not None
        order, lags = len(params), cells.lag.astype(int)
        first, derivative = inverse_link(self.link, params)
        # The recursion runs once for each parameter, with a complex step in that parameter. The
        # imaginary part of the result, over the step, is then the derivative.
        series = np.ones((order, max(lags.max(initial=0), order) + 1), dtype=complex)
        series[:, 1 : order + 1] = first + 1j * COMPLEX_STEP * np.eye(order) * derivative
        if series.shape[1] > order + 1:
            toeplitz = series[:, np.abs(np.subtract.outer(np.arange(order), np.arange(order)))]
            try:
                weights = np.linalg.solve(toeplitz, series[:, 1 : order + 1, None])[:, ::-1, 0]
            except np.linalg.LinAlgError:
                raise OutOfRange from None
            for lag in range(order + 1, series.shape[1]):
                series[:, lag] = (weights * series[:, lag - order : lag]).sum(axis=1)
        return series[0, lags].real, series[:, lags].imag / COMPLEX_STEP
