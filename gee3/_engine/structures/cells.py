"""Correlations as a function of the coefficients, on cells."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from gee3._engine.algebra.basis import Basis
from gee3._engine.algebra.linalg import OutOfRange, all_finite, times
from gee3._engine.responses.response import inverse_link
from gee3._types import FloatArray, Index, IntArray


@dataclass(frozen=True)
class Cells:
    """What decides the correlation of each cell.

    design : (q, cells).
    lag : each cell's distance in time, for the curves that use it.
    known : the correlation where it is not estimated, and NaN elsewhere.
    moment : the coefficient whose moment estimate uses the cell's pairs, or -1.
    """

    design: FloatArray
    lag: FloatArray | None = None
    known: FloatArray | None = None
    moment: IntArray | None = None

    @classmethod
    def fixed(cls, rho: FloatArray) -> "Cells":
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
        return replace(self, design=basis.matrix.T @ self.design)


@dataclass(frozen=True)
class CorrelationFunction:
    """rho = the inverse link of ``params @ design``."""

    link: Any

    def evaluate(self, cells: Cells, params: FloatArray) -> tuple[FloatArray, FloatArray]:
        """rho and its Jacobian (q, cells)."""
        if np.count_nonzero(params):
            rho, slope = inverse_link(self.link, params @ cells.design)
        else:  # the usual start
            rho, slope = inverse_link(self.link, np.zeros(1))
            rho = rho.repeat(cells.n)
        if cells.known is not None:
            rho = np.where(np.isnan(cells.known), rho, cells.known)
        return rho, times(cells.design, slope)

    def checked(self, cells: Cells, params: FloatArray) -> tuple[FloatArray, FloatArray]:
        """As `evaluate`, but raises `OutOfRange`."""
        rho, jacobian = self.evaluate(cells, params)
        if not (all_finite(rho) and all_finite(jacobian)):
            raise OutOfRange
        return rho, jacobian


@dataclass(frozen=True)
class AR1Function(CorrelationFunction):
    """AR(1): the plain curve, raised to the lag."""

    def evaluate(self, cells: Cells, params: FloatArray) -> tuple[FloatArray, FloatArray]:
        assert cells.lag is not None
        base, jacobian = super().evaluate(cells, params)
        power = base ** (cells.lag - 1)
        return power * base, jacobian * (cells.lag * power)


@dataclass(frozen=True)
class ARFunction(CorrelationFunction):
    """AR(m): the first m autocorrelations are the parameters, and decide the later ones."""

    def evaluate(self, cells: Cells, params: FloatArray) -> tuple[FloatArray, FloatArray]:
        assert cells.lag is not None
        order, lags = len(params), cells.lag.astype(int)
        first, slope = inverse_link(self.link, params)
        # One series for each parameter, with an imaginary step that carries its derivative.
        step = 1e-30
        series = np.ones((order, max(lags.max(initial=0), order) + 1), dtype=complex)
        series[:, 1 : order + 1] = first + 1j * step * np.eye(order) * slope
        if series.shape[1] > order + 1:
            toeplitz = series[:, np.abs(np.subtract.outer(np.arange(order), np.arange(order)))]
            try:
                weights = np.linalg.solve(toeplitz, series[:, 1 : order + 1, None])[:, ::-1, 0]
            except np.linalg.LinAlgError:
                raise OutOfRange from None
            for lag in range(order + 1, series.shape[1]):
                series[:, lag] = (weights * series[:, lag - order : lag]).sum(axis=1)
        return series[0, lags].real, series[:, lags].imag / step
