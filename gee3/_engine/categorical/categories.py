"""An ordinal or nominal mean: K - 1 predictors that share the columns of one design."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from statsmodels.genmod.families import links

from gee3._engine.algebra.basis import Basis, triangular_factor
from gee3._engine.categorical.margins import (
    CUMULATIVE_LINKS,
    Margins,
    NominalMargins,
    OrdinalMargins,
)
from gee3._engine.equations.predictor import Linear
from gee3._types import FloatArray, Index, IntArray

LINK_OBJECTS = {
    "logit": links.Logit(),
    "probit": links.Probit(),
    "cloglog": links.CLogLog(),
    "loglog": links.LogLog(),
    "cauchy": links.Cauchy(),
}


@dataclass(frozen=True)
class Stacked:
    """The predictors ``(params @ mixing) @ design + offset``, each a row of the result.

    mixing : (params, K - 1, columns). So the design is stored once, whatever K is.
    """

    design: FloatArray
    mixing: FloatArray
    offset: FloatArray | None = None

    def value(self, params: FloatArray) -> FloatArray:
        """(K - 1, rows)."""
        eta = np.tensordot(params, self.mixing, 1) @ self.design
        if self.offset is not None:
            eta += self.offset
        return eta

    def jacobian(self, params: FloatArray) -> FloatArray:
        """(params, K - 1, rows)."""
        flat = self.mixing.reshape(-1, len(self.design)) @ self.design
        return flat.reshape(*self.mixing.shape[:2], -1)

    @property
    def flat(self) -> FloatArray:
        """The Jacobian as one design, with a column for each predictor of each row."""
        return self.jacobian(np.empty(0)).reshape(len(self.mixing), -1)

    def take(self, rows: Index, basis: Basis) -> "Stacked":
        offset = None if self.offset is None else self.offset[..., rows]
        part = Stacked(self.design[:, rows], self.mixing, offset)
        if basis.shift.any():
            offset = part.value(basis.shift)
        # With orthonormal columns, large coefficients cancel here once, not in every evaluation.
        columns, factor = np.linalg.qr(part.design.T)
        mixing = np.tensordot(basis.matrix.T, self.mixing @ factor.T, 1)
        return Stacked(np.ascontiguousarray(columns.T), mixing, offset)

    def factor(self, rows: Index) -> tuple[FloatArray, int]:
        """The triangular factor of some rows' Jacobians, side by side, and their number."""
        design = self.design[:, rows]
        parts = self.mixing @ triangular_factor(design).T
        return triangular_factor(parts.reshape(len(parts), -1)), design.shape[1] * parts.shape[1]


@dataclass(frozen=True)
class Categories:
    """The K `levels` of a response, and how coefficients give their probabilities.

    slots : (K - 1, columns), the coefficient of each column in each predictor.
    link : the cumulative link of an ordinal response, and None for a nominal one.
    reference : the place of the category that a nominal response leaves out.
    reverse : an ordinal predictor models P(y <= c), not P(y > c).
    nonparallel : the names of the ordinal terms that have coefficients for each cut.
    """

    levels: tuple[Any, ...]
    slots: IntArray
    link: str | None = None
    reference: int = 0
    reverse: bool = False
    nonparallel: tuple[str, ...] = ()

    @property
    def is_ordinal(self) -> bool:
        return self.link is not None

    @property
    def width(self) -> int:
        """K - 1."""
        return len(self.levels) - 1

    def predictor(self, rows: Linear) -> Stacked:
        """All predictors, from the design and offset of the formula."""
        coefficients = np.arange(self.slots.max() + 1)[:, None, None]
        return Stacked(rows.design, (self.slots == coefficients).astype(float), rows.offset)

    def margins(self, eta: FloatArray) -> Margins:
        if self.link is None:
            return NominalMargins(eta, self.reference)
        value, rest, density = CUMULATIVE_LINKS[self.link](eta)
        if self.reverse:
            return OrdinalMargins(rest, value, -density)
        return OrdinalMargins(value, rest, density)

    def constant(self, shares: FloatArray) -> FloatArray:
        """The predictors that give probabilities in proportion to K `shares`."""
        if self.link is None:
            return np.delete(np.log(shares / shares[self.reference]), self.reference)
        below = shares.cumsum()[:-1] / shares.sum()
        return LINK_OBJECTS[self.link](below if self.reverse else 1 - below)

    def gaps(self, eta: FloatArray) -> FloatArray:
        """How far apart neighbouring ordinal predictors are. At 0 their curves cross."""
        if not self.is_ordinal:
            return eta[:0]
        return eta[1:] - eta[:-1] if self.reverse else eta[:-1] - eta[1:]

    def probabilities(self, eta: FloatArray) -> FloatArray:
        """(K, rows); NaN for a row whose curves cross."""
        return np.where((self.gaps(eta) < 0).any(axis=0), np.nan, self.margins(eta).probabilities)

    def gradients(self, eta: FloatArray, jacobian: FloatArray) -> FloatArray:
        """(params, K, rows): the derivatives of `probabilities`, from those of the predictors."""
        return self.margins(eta).change(jacobian)
