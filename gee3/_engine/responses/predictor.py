"""Predictors: a function of the coefficients on the link scale, with its Jacobian."""

from dataclasses import dataclass
from typing import Protocol

import numpy as np

from gee3._engine.algebra.basis import Basis
from gee3._engine.algebra.weights import take_rows
from gee3._types import FloatArray, Index


class Predictor(Protocol):
    """What the engine needs of the mean's or the scale's right-hand side."""

    def value(self, params: FloatArray) -> FloatArray:
        """eta, offset included: (rows,), or (1,) if it is constant."""

    def jacobian(self, params: FloatArray) -> FloatArray:
        """deta/dparams: (params, rows)."""

    def take(self, rows: Index, basis: Basis) -> "Predictor":
        """The predictor of some rows, as a function of the basis's coefficients."""


@dataclass(frozen=True)
class Linear:
    """``params @ design + offset``."""

    design: FloatArray
    offset: FloatArray | None = None

    def value(self, params: FloatArray) -> FloatArray:
        eta = params @ self.design
        if self.offset is not None:
            eta += self.offset
        return eta

    def jacobian(self, params: FloatArray) -> FloatArray:
        return self.design

    def take(self, rows: Index, basis: Basis, out: FloatArray | None = None) -> "Linear":
        design = self.design[:, rows] if isinstance(rows, slice) else self.design.take(rows, axis=1)
        offset = take_rows(self.offset, rows)
        if basis.shift.any():
            offset = Linear(design, offset).value(basis.shift)
        return Linear(np.matmul(basis.matrix.T, design, out=out), offset)


@dataclass(frozen=True)
class Intercept:
    """One coefficient for all rows, which needs no stored design."""

    n_rows: int

    def value(self, params: FloatArray) -> FloatArray:
        return params

    def jacobian(self, params: FloatArray) -> FloatArray:
        return np.ones((1, self.n_rows))

    def take(self, rows: Index, basis: Basis) -> "Intercept":
        return Intercept(len(range(self.n_rows)[rows]) if isinstance(rows, slice) else len(rows))
