"""The joint distribution of two responses, from their margins and one odds ratio.

Pairs are on the last axis. No formula subtracts nearly equal probabilities, so a rare category
keeps its relative precision, and none needs a special case at an odds ratio of 1.
"""

from typing import NamedTuple

import numpy as np

from gee3._engine.algebra.linalg import OutOfRange
from gee3._types import FloatArray, IntArray

_ROUNDS = 100
_SETTLED = 1e-10


class Cuts(NamedTuple):
    """P(y > c) and P(y <= c) for each cut c: (cuts, pairs)."""

    upper: FloatArray
    lower: FloatArray


class CutTables:
    """The 2 x 2 table of every cut of one row with every cut of the other, at one odds ratio.

    A table is that of independence, plus the `covariance` of the two indicators on its diagonal and
    less it elsewhere. An odds ratio psi means that the covariance is (psi - 1) p10 p01. That is a
    quadratic equation, whose root is taken here.
    Arrays are (cuts, cuts, pairs).
    """

    def __init__(self, first: Cuts, second: Cuts, log_odds: FloatArray) -> None:
        self.first, self.second, self.log_odds = first, second, log_odds
        excess = np.expm1(log_odds)
        variances = (2 * first.upper * first.lower)[:, None] * (second.upper * second.lower)
        middle = (excess * first.upper)[:, None] * second.lower
        middle += (excess * first.lower)[:, None] * second.upper
        middle += 1
        root = middle * middle
        root -= variances * (2 * excess * excess)
        self._root = np.sqrt(root, out=root)
        middle += root
        self._discordance = np.divide(variances, middle, out=variances)  # p10 p01
        self.covariance = self._discordance * excess

    def terms(self, first: IntArray, second: IntArray) -> tuple[FloatArray, FloatArray]:
        """The score and information for the log odds ratio, given the observed categories."""
        cuts = np.arange(len(self.covariance))[:, None]
        one, other = (
            np.where(codes > cuts, side.upper, -side.lower)
            for codes, side in ((first, self.first), (second, self.second))
        )
        observed = one[:, None] * other  # negative off the diagonal, as its derivative is
        observed += self.covariance
        derivative, odds = self._discordance / self._root, np.exp(self.log_odds)
        scores = np.divide(derivative, observed, out=observed)
        return odds * scores.sum(axis=(0, 1)), odds * derivative.sum(axis=(0, 1))


def _smaller_root(
    square: FloatArray | float, linear: FloatArray, constant: FloatArray
) -> tuple[FloatArray, FloatArray]:
    """The root of ``square x^2 - linear x + constant`` that is 0 with the constant.

    Also the root of the discriminant, which is how fast the left side falls there.
    """
    fall = np.sqrt(np.maximum(linear * linear - 4 * square * constant, 1e-300))
    far = np.abs(linear) + fall
    return np.where(linear > 0, 2 * constant / far, far / (-2 * square)), fall


class AgreementTables:
    """K x K tables with the margins `first` and `second`, and a common odds ratio of agreement.

    With theta the root of that ratio, a table is ``a b' / T + diag(x)``, where a and b are the
    margins less the `surplus` x, T = 1 - sum(x) is the `total`, and T x = (theta - 1) a b.

    Given T, each x solves a quadratic equation. It is the smaller root, except perhaps for the
    `leading` category, which has the largest margins. So that one is found from the sum of the
    others, and Newton's method, safeguarded by bisection, has that sum as its only unknown.
    """

    def __init__(self, first: FloatArray, second: FloatArray, log_odds: FloatArray) -> None:
        self.first, self.second = first, second
        self.theta, self.excess = np.exp(log_odds / 2), np.expm1(log_odds / 2)
        categories = np.arange(len(first))[:, None]
        self.leading = categories == (np.sqrt(first) + np.sqrt(second)).argmax(axis=0)
        self.surplus, self.total = self._solve()

    def _solve(self) -> tuple[FloatArray, FloatArray]:
        sums, products = self.excess * (self.first + self.second), self.first * self.second
        # The others' sum has the sign of the excess, and each is at most this far from 0.
        reach = np.sign(self.excess) * np.sqrt(products * ~self.leading).sum(axis=0)
        low, high = np.minimum(reach, 0), np.maximum(reach, 0)
        products *= self.excess
        lead_sum, lead_product = (
            (values * self.leading).sum(axis=0) for values in (sums, products)
        )
        sums, products = sums * ~self.leading, products * ~self.leading
        others = np.zeros(len(reach))
        for _ in range(_ROUNDS):
            lead, lead_fall = _smaller_root(self.theta, 1 - others + lead_sum, lead_product)
            total = 1 - others - lead
            linear = total + sums
            fall = np.sqrt(np.maximum(linear * linear - 4 * self.excess * products, 1e-300))
            surplus = 2 * products / (linear + fall)
            difference = surplus.sum(axis=0) - others
            lead_rate = lead / lead_fall
            rates = surplus / fall * (1 + lead_rate)
            step = difference / (1 - rates.sum(axis=0))
            low, high = (
                np.where(difference > 0, others, low),
                np.where(difference < 0, others, high),
            )
            error = np.minimum(np.maximum(np.abs(step), np.abs(difference)), high - low)
            unsettled = error > _SETTLED * np.abs(others)
            if not unsettled.any():  # the last step is so short that it is taken linearly
                step = step.clip(low - others, high - others)
                lead += step * lead_rate
                surplus += step * rates + self.leading * lead
                return surplus, 1 - others - step - lead
            trial = others + step
            trial = np.where((low < trial) & (trial < high), trial, (low + high) / 2)
            others = np.where(unsettled, trial, others)
        raise OutOfRange

    def terms(self, first: IntArray, second: IntArray) -> tuple[FloatArray, FloatArray]:
        """The score and information for the log odds ratio, given the observed categories."""
        surplus, total, leading = self.surplus, self.total, self.leading
        rows, columns = self.first - surplus, self.second - surplus
        products = rows * columns
        # Differentiate T x = (theta - 1) a b in theta. The leading category's pivot may vanish.
        pivots = total + self.excess * (rows + columns)
        reciprocal = ~leading / np.where(leading, 1.0, pivots)
        weights = leading + (pivots * leading).sum(axis=0) * reciprocal
        total_derivative = (weights * products).sum(axis=0) / (
            (weights * surplus - pivots * leading).sum(axis=0)
        )
        derivatives = (products - surplus * total_derivative) * reciprocal
        derivatives -= leading * (total_derivative + derivatives.sum(axis=0))
        # d log p_cd / d log psi is (by_row[c] + by_column[d] + (c == d)) / 2.
        by_row = -self.theta * (derivatives / rows + total_derivative / total)
        by_column = -self.theta * derivatives / columns
        pairs = np.arange(len(total))
        score = (by_row[first, pairs] + by_column[second, pairs] + (first == second)) / 2
        # Squares rather than the diagonal's plain sum, which cancels when agreement is high.
        diagonal = by_row + by_column + 1
        information = self.theta * (products * diagonal * diagonal).sum(axis=0)
        for c in range(len(rows)):
            squares = np.square(by_row[c] + by_column)
            squares[c] = 0.0
            information += rows[c] * (columns * squares).sum(axis=0)
        return score, information / (4 * total)
