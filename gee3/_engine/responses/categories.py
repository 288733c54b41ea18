"""An ordinal or nominal response: its K - 1 predictors, and each row's distribution.

The predictors all use the columns of one design. The response enters the equations as K - 1
standardised contrasts, of which contrast c sets category c against all higher ones. They are
uncorrelated and have unit variance, so the engine can treat them as it treats the Pearson residuals
of K - 1 rows.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy.special import ndtr
from statsmodels.genmod.families import links

from gee3._engine.algebra.basis import Basis, triangular_factor
from gee3._engine.responses.predictor import Linear
from gee3._engine.responses.tables import AgreementTables, Cuts, CutTables
from gee3._types import FloatArray, Index, IntArray

# Probabilities stay above this, so that a product of two does not underflow.
_LEAST = 1e-100


# A distribution function F at eta gives F, 1 - F and the density, each precise in the tails.
Tails = tuple[FloatArray, FloatArray, FloatArray]


def _logit(eta: FloatArray) -> Tails:
    odds = np.exp(eta.clip(-700, 700))
    rest = 1 / (1 + odds)
    odds *= rest
    return odds, rest, odds * rest


def _probit(eta: FloatArray) -> Tails:
    return ndtr(eta), ndtr(-eta), np.exp(-0.5 * eta * eta) / np.sqrt(2 * np.pi)


def _cloglog(eta: FloatArray) -> Tails:
    hazard = np.exp(np.minimum(eta, 700))
    rest = np.exp(-hazard)
    return -np.expm1(-hazard), rest, hazard * rest


def _loglog(eta: FloatArray) -> Tails:
    rest, value, density = _cloglog(-eta)
    return value, rest, density


def _cauchy(eta: FloatArray) -> Tails:
    return np.arctan2(1, -eta) / np.pi, np.arctan2(1, eta) / np.pi, 1 / (np.pi * (1 + eta * eta))


CUMULATIVE_LINKS: dict[str, Callable[[FloatArray], Tails]] = {
    "logit": _logit,
    "probit": _probit,
    "cloglog": _cloglog,
    "loglog": _loglog,
    "cauchy": _cauchy,
}


def _onward_sums(values: FloatArray) -> FloatArray:
    """Each category's value plus those of the higher ones. This beats ``cumsum`` on a short
    axis.
    """
    sums = values.copy()
    for c in range(values.shape[-2] - 2, -1, -1):
        sums[..., c, :] += sums[..., c + 1, :]
    return sums


class Distribution(ABC):
    """`probabilities` is (K, rows). A pair of rows is given by its `first` and its `second`."""

    def __init__(self, probabilities: FloatArray) -> None:
        self.probabilities = np.maximum(probabilities, _LEAST, out=probabilities)

    @cached_property
    def _onward(self) -> FloatArray:
        return _onward_sums(self.probabilities)

    @cached_property
    def _contrasts(self) -> tuple[FloatArray, FloatArray]:
        """Contrast c is `own` for a response in category c, -`higher` beyond it, and 0 before."""
        here, beyond = self.probabilities[:-1], self._onward[1:]
        factor = 1 / np.sqrt(here * beyond * self._onward[:-1])
        return beyond * factor, here * factor

    def resid(self, codes: IntArray) -> FloatArray:
        """(K - 1, rows): the contrasts at the observed categories."""
        own, higher = self._contrasts
        places = np.arange(len(own))[:, None]
        return own * (codes == places) - higher * (codes > places)

    def standardise(self, changes: FloatArray) -> FloatArray:
        """The contrasts' means after `changes` of the probabilities: K becomes K - 1."""
        return _contrast(changes, *self._contrasts)

    @abstractmethod
    def change(self, eta: FloatArray) -> FloatArray:
        """How the probabilities move with the predictors: (..., K - 1, rows) to (..., K, rows)."""

    @abstractmethod
    def tables(
        self, first: IntArray, second: IntArray, log_odds: FloatArray
    ) -> CutTables | AgreementTables:
        """The joint distributions of some pairs."""

    @abstractmethod
    def correlations(self, first: IntArray, second: IntArray, log_odds: FloatArray) -> FloatArray:
        """(K - 1, K - 1, pairs): of the first row's contrasts with the second's."""


def _contrast(values: FloatArray, own: FloatArray, higher: FloatArray) -> FloatArray:
    beyond = _onward_sums(values[..., 1:, :])
    beyond *= higher
    return np.subtract(values[..., :-1, :] * own, beyond, out=beyond)


class OrdinalDistribution(Distribution):
    """`density` is the derivative of P(y > c) in its predictor. Pairs have a global odds ratio."""

    def __init__(self, upper: FloatArray, lower: FloatArray, density: FloatArray) -> None:
        between = np.where(upper[1:] < 0.5, upper[:-1] - upper[1:], lower[1:] - lower[:-1])
        super().__init__(np.concatenate([lower[:1], between, upper[-1:]]))
        self.density = density

    @cached_property
    def _cuts(self) -> Cuts:
        return Cuts(self._onward[1:], _onward_sums(self.probabilities[-2::-1])[::-1].copy())

    def change(self, eta: FloatArray) -> FloatArray:
        changes = np.zeros((*eta.shape[:-2], *self.probabilities.shape))
        np.multiply(eta, self.density, out=changes[..., 1:, :])
        for c in range(len(self.density)):
            changes[..., c, :] -= changes[..., c + 1, :]
        return changes

    def tables(self, first: IntArray, second: IntArray, log_odds: FloatArray) -> CutTables:
        one, other = (
            Cuts(*(tail.take(rows, axis=1) for tail in self._cuts)) for rows in (first, second)
        )
        return CutTables(one, other, log_odds)

    def correlations(self, first: IntArray, second: IntArray, log_odds: FloatArray) -> FloatArray:
        # Contrast c is own * [y > c - 1] - (own + higher) * [y > c]. The two signs cancel.
        own, higher = self._contrasts
        values = self.tables(first, second, log_odds).covariance
        for rows in (first, second):
            before = values[:-1] * own[1:].take(rows, axis=1)[:, None]
            values *= (own + higher).take(rows, axis=1)[:, None]
            values[1:] -= before
            values = values.swapaxes(0, 1)
        return values


class NominalDistribution(Distribution):
    """The predictors are log odds against `reference`. Pairs have an odds ratio of agreement."""

    def __init__(self, eta: FloatArray, reference: int) -> None:
        self.reference = reference
        odds = np.insert(eta, reference, 0.0, axis=0)
        odds = np.exp(odds - odds.max(axis=0))
        super().__init__(odds / odds.sum(axis=0))

    def change(self, eta: FloatArray) -> FloatArray:
        changes = np.insert(eta, self.reference, 0.0, axis=-2)
        changes -= np.einsum("...kn,kn->...n", changes, self.probabilities)[..., None, :]
        changes *= self.probabilities
        return changes

    def tables(self, first: IntArray, second: IntArray, log_odds: FloatArray) -> AgreementTables:
        one, other = (self.probabilities.take(rows, axis=1) for rows in (first, second))
        return AgreementTables(one, other, log_odds)

    def correlations(self, first: IntArray, second: IntArray, log_odds: FloatArray) -> FloatArray:
        # The table is a b' / T + diag(x), with a and b the margins less x. A contrast has mean 0
        # under its margin, so the expected product of two contrasts is that under x x' / T +
        # diag(x).
        tables = self.tables(first, second, log_odds)
        surplus = tables.surplus
        (own, higher), (other_own, other_higher) = (
            [part.take(rows, axis=1) for part in self._contrasts] for rows in (first, second)
        )
        one, other = _contrast(surplus, own, higher), _contrast(surplus, other_own, other_higher)
        values = (one / tables.total)[:, None] * other
        diagonal = own * other_own * surplus[:-1] + higher * other_higher * _onward_sums(
            surplus[1:]
        )
        for c in range(len(values)):
            values[c, c] += diagonal[c]
            values[c, c + 1 :] -= higher[c] * other[c + 1 :]
            values[c + 1 :, c] -= other_higher[c] * one[c + 1 :]
        return values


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

    mixing : (params, K - 1, columns), which says where each coefficient acts. The design is then
        stored once, whatever K is.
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
        # The columns are made orthonormal, so that large coefficients of opposite signs cancel
        # once, here, and do not cost digits in every evaluation.
        columns, factor = np.linalg.qr(part.design.T)
        mixing = np.tensordot(basis.matrix.T, self.mixing @ factor.T, 1)
        return Stacked(np.ascontiguousarray(columns.T), mixing, offset)

    def factor(self, rows: Index, frequency: FloatArray | None = None) -> tuple[FloatArray, int]:
        """The triangular factor of some rows' Jacobians, side by side, and their number."""
        design = self.design[:, rows]
        count = design.shape[1] if frequency is None else int(frequency.sum())
        design = design if frequency is None else design * np.sqrt(frequency)
        parts = self.mixing @ triangular_factor(design).T
        return triangular_factor(parts.reshape(len(parts), -1)), count * parts.shape[1]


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

    def distribution(self, eta: FloatArray) -> Distribution:
        if self.link is None:
            return NominalDistribution(eta, self.reference)
        value, rest, density = CUMULATIVE_LINKS[self.link](eta)
        if self.reverse:
            return OrdinalDistribution(rest, value, -density)
        return OrdinalDistribution(value, rest, density)

    def constant(self, totals: FloatArray) -> FloatArray:
        """The predictors that give probabilities in proportion to K `totals`."""
        if self.link is None:
            return np.delete(np.log(totals / totals[self.reference]), self.reference)
        below = totals.cumsum()[:-1] / totals.sum()
        return LINK_OBJECTS[self.link](below if self.reverse else 1 - below)

    def spacing(self, eta: FloatArray) -> FloatArray:
        """How far apart neighbouring ordinal predictors are. At 0 their curves cross."""
        if not self.is_ordinal:
            return eta[:0]
        return eta[1:] - eta[:-1] if self.reverse else eta[:-1] - eta[1:]

    def probabilities(self, eta: FloatArray) -> FloatArray:
        """(K, rows); NaN for a row whose curves cross."""
        return np.where(
            (self.spacing(eta) < 0).any(axis=0), np.nan, self.distribution(eta).probabilities
        )

    def gradients(self, eta: FloatArray, jacobian: FloatArray) -> FloatArray:
        """(params, K, rows): the derivatives of `probabilities`, from those of the predictors."""
        return self.distribution(eta).change(jacobian)
