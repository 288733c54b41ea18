"""The distribution of each row, as an increasing function of a standard normal variable z.

Rows whose distributions differ only in location and unit have one *margin*, and share its code.
"""

from abc import ABC, abstractmethod
from collections.abc import Iterator
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray
from scipy import special

from gee3._engine.algebra.segments import Segments
from gee3._errors import NotApplicableError
from gee3._types import FloatArray, IntArray

CHUNK = 1 << 18  # values in a temporary array
_NEGLIGIBLE = 1e-13  # the probability that is left beyond each end of a count's range
_MOST_CUTS = 256
_SMOOTH_TERMS = 20
_INSIDE = (1e-200, 1 - 1e-16)
_MOST_TABULATED = 1 << 22
# Successes are drawn from a table with one entry for each trial of each distinct margin.
_MOST_TRIALS = 200_000_000
# Below this excess of variance the mixing distribution is too narrow to compute with.
_NO_EXCESS = 1e-4


def distinct(*columns: NDArray[Any]) -> tuple[IntArray, IntArray]:
    """A code for each distinct row of the columns, and a row that has each code."""
    codes = pd.factorize(columns[0])[0]
    for column in columns[1:]:
        inner, values = pd.factorize(column)
        codes = pd.factorize(codes * len(values) + inner)[0]
    examples = np.empty(codes.max(initial=-1) + 1, dtype=np.intp)
    examples[codes] = np.arange(len(codes))
    return codes, examples


def chunks(count: int, cost: int) -> Iterator[slice]:
    """Slices of `count` items, each of which needs `cost` values of temporary memory."""
    step = max(CHUNK // max(cost, 1), 1)
    return (slice(start, min(start + step, count)) for start in range(0, count, step))


def _hermite(z: FloatArray, factor: FloatArray, count: int) -> Iterator[FloatArray]:
    """``factor * He_k(z) / sqrt(k!)`` for k = 0, ..., count - 1."""
    before, current = np.zeros(1), factor
    for k in range(1, count + 1):
        yield current
        before, current = current, (z * current - (k - 1) ** 0.5 * before) / k**0.5


class Margins(ABC):
    """The margins of all the rows.

    code : each row's margin, from 0 to ``n_margins - 1``.
    n_terms : how many Hermite coefficients describe a margin, if finitely many do.
    """

    code: IntArray
    n_margins: int
    n_terms: int | None = None

    @abstractmethod
    def coefficients(self, codes: IntArray, count: int) -> FloatArray:
        """(count, margins): the Hermite coefficients ``c_k = E[y He_k(z)] / (sd sqrt(k!))``.

        k runs from 1 to `count`. Over all k their squares add up to 1.
        """

    @abstractmethod
    def responses(self, z: FloatArray) -> FloatArray:
        """The responses, for z of shape (draws, rows)."""


class Normal(Margins):
    n_margins, n_terms = 1, 1

    def __init__(self, mean: FloatArray, variance: FloatArray) -> None:
        self.mean, self.sd = mean, np.sqrt(variance)
        self.code = np.zeros(len(mean), dtype=np.intp)

    def coefficients(self, codes: IntArray, count: int) -> FloatArray:
        return np.eye(count, 1).repeat(len(codes), axis=1)

    def responses(self, z: FloatArray) -> FloatArray:
        return self.mean + self.sd * z


def _gamma_quantile(shape: FloatArray, z: FloatArray) -> FloatArray:
    """The quantile at Phi(z). The far upper tail is inverted from above, to keep its digits."""
    shape, z = np.broadcast_arrays(shape, z)
    values, tail, upper = np.empty(z.shape), special.ndtr(-np.abs(z)), z > 4
    values[upper] = special.gammainccinv(shape[upper], tail[upper])
    values[~upper] = special.gammaincinv(shape[~upper], np.where(z > 0, 1 - tail, tail)[~upper])
    return values


class Gamma(Margins):
    """Its coefficients come from Gauss-Hermite quadrature with 64 nodes."""

    n_terms = 63

    def __init__(self, mean: FloatArray, variance: FloatArray) -> None:
        self.shape, self.unit = mean**2 / variance, variance / mean
        # Shapes that agree to four digits have the same coefficients to five.
        self.code, self.examples = distinct(np.log(self.shape).round(4))
        self.n_margins = len(self.examples)

    def coefficients(self, codes: IntArray, count: int) -> FloatArray:
        z, weights = special.roots_hermitenorm(64)
        values = _gamma_quantile(self.shape[self.examples[codes], None], z)
        terms = np.array(list(_hermite(z, weights, 64)))[1:] @ values.T
        return terms[:count] / np.linalg.norm(terms, axis=0)

    def responses(self, z: FloatArray) -> FloatArray:
        return np.maximum(self.unit * _gamma_quantile(self.shape, z), np.finfo(float).tiny)


class Discrete(Margins):
    """Whole numbers from `low` to ``low + width``, divided by each row's `divisor`.

    `low`, `width` and `sd` have one value for each margin. The count rises by 1 wherever z passes
    one of the cut points ``inv(Phi)(F(0)), inv(Phi)(F(1)), ...``. So ``E[y He_k(z)]`` is the sum
    over the cut points of the normal density times He_(k-1).
    """

    low: IntArray
    width: IntArray
    sd: FloatArray
    divisor: FloatArray | float

    @abstractmethod
    def survival(self, codes: IntArray, steps: NDArray[Any]) -> FloatArray:
        """P(count > low + steps), for steps below the width."""

    @abstractmethod
    def _jumps(self, codes: IntArray, count: int) -> tuple[FloatArray, FloatArray]:
        """(margins, count): P(z > cut point) at `count` points, and how far the count rises there.

        A margin with more cut points than that is thinned, and one point then stands for several.
        The thinning fades towards an end that may hold much of the probability.
        """

    def _cut_counts(self, codes: IntArray, n_terms: int) -> IntArray:
        """How many cut points each margin gets; more for the high terms, which oscillate.

        They are powers of two, so that the margins stack in a few arrays.
        """
        width = self.width[codes]
        enough = np.clip(width / 4, 32, _MOST_CUTS) if n_terms <= _SMOOTH_TERMS else _MOST_CUTS
        return 1 << np.ceil(np.log2(np.minimum(width, enough))).astype(np.intp)

    @staticmethod
    def _by_count(counts: IntArray) -> Iterator[tuple[IntArray, int]]:
        for count in np.unique(counts).tolist():
            places = (counts == count).nonzero()[0]
            for part in chunks(len(places), 8 * count):
                yield places[part], count

    def coefficients(self, codes: IntArray, count: int) -> FloatArray:
        terms = np.empty((count, len(codes)))
        for places, n_cuts in self._by_count(self._cut_counts(codes, count)):
            survival, sizes = self._jumps(codes[places], n_cuts)
            z = -special.ndtri(survival.clip(*_INSIDE))
            density = sizes * np.exp(-z * z / 2)
            terms[:, places] = [values.sum(axis=1) for values in _hermite(z, density, count)]
        return terms / np.sqrt(2 * np.pi * np.arange(1, count + 1))[:, None] / self.sd[codes]

    def strongest(self, first: IntArray, second: IntArray, sign: FloatArray) -> FloatArray:
        """The largest correlation of each sign that two margins can have, in absolute value.

        It is reached when one z equals `sign` times the other.
        """
        limits = np.empty(len(first))
        counts = np.maximum(
            *(self._cut_counts(side, _SMOOTH_TERMS + 1) for side in (first, second))
        )
        for places, n_cuts in self._by_count(counts):
            sides = []
            for codes in first[places], second[places]:
                same, examples = distinct(codes)
                sides.append([part[same] for part in self._jumps(codes[examples], n_cuts)])
            (a, a_sizes), (b, b_sizes) = sides
            b = np.where(sign[places, None] < 0, 1 - b, b)
            # Both counts are step functions of one uniform variable: integrate their product.
            edges, none = np.hstack([a, b]), np.zeros_like(a)
            order = np.argsort(-edges, axis=1)
            product = -np.diff(np.take_along_axis(edges, order, 1), append=0.0)
            for sizes in np.hstack([a_sizes, none]), np.hstack([none, b_sizes]):
                product *= np.take_along_axis(sizes, order, 1).cumsum(axis=1)
            means = (a * a_sizes).sum(axis=1) * (b * b_sizes).sum(axis=1)
            limits[places] = product.sum(axis=1) - means
        return limits / (self.sd[first] * self.sd[second])

    def responses(self, z: FloatArray) -> FloatArray:
        return (self.low[self.code] + self._steps(special.ndtr(-z))) / self.divisor

    def _lookup(self, codes: IntArray, steps: IntArray) -> FloatArray:
        return self.survival(codes, steps)

    def _steps(self, tail: FloatArray) -> IntArray:
        """The count less `low`: how many cut points z has passed, by binary search."""
        steps, width = np.zeros(tail.shape, dtype=np.intp), self.width[self.code]
        for digit in reversed(range(int(width.max()).bit_length())):
            trial = np.minimum(steps + (1 << digit), width)
            steps = np.where(self._lookup(self.code, trial - 1) > tail, trial, steps)
        return steps


class CountMargins(Discrete):
    """Negative binomial, or Poisson where the variance is at most the mean."""

    def __init__(
        self, mean: FloatArray, variance: FloatArray, divisor: FloatArray | float = 1.0
    ) -> None:
        excess = (variance / mean - 1).round(10)
        excess[excess < _NO_EXCESS] = 0.0
        self.code, examples = distinct(mean, excess)
        self.n_margins, self.divisor = len(examples), divisor
        self.mean, self.excess = mean[examples], excess[examples]
        self.sd = np.sqrt(self.mean * (1 + self.excess))
        # The lower tail is lighter than the normal's. The upper end grows until it is far enough.
        self.low = np.floor(self.mean - 8 * self.sd).clip(0).astype(np.intp)
        self.width = np.ceil(self.mean - self.low + 4 * self.sd).astype(np.intp)
        short = np.arange(self.n_margins)
        while len(short):
            short = short[self.survival(short, self.width[short]) > _NEGLIGIBLE]
            self.width[short] += self.width[short] // 2 + 1

    def survival(self, codes: IntArray, steps: NDArray[Any]) -> FloatArray:
        above, mean, excess = np.broadcast_arrays(
            self.low[codes] + steps + 1.0, self.mean[codes], self.excess[codes]
        )
        values, mixed = np.empty(above.shape), excess > 0
        values[~mixed] = special.gammainc(above[~mixed], mean[~mixed])
        above, mean, excess = above[mixed], mean[mixed], excess[mixed]
        values[mixed] = special.betainc(above, mean / excess, excess / (1 + excess))
        return values

    def _jumps(self, codes: IntArray, count: int) -> tuple[FloatArray, FloatArray]:
        places, spare = np.arange(count), (self.width[codes, None] - count).clip(0)
        steps = places + spare * (places / count) ** 4
        return self.survival(codes[:, None], steps), 1 + 4 * spare * (places / count) ** 3 / count

    @cached_property
    def _table(self) -> tuple[IntArray, FloatArray]:
        ranges = Segments(self.width)
        return ranges.starts, self.survival(ranges.owners(), ranges.positions())

    def _lookup(self, codes: IntArray, steps: IntArray) -> FloatArray:
        if "_table" not in vars(self) and self.width.sum() > min(_MOST_TABULATED, 64 * steps.size):
            return self.survival(codes, steps)
        starts, table = self._table
        return table[starts[codes] + steps]


class Proportions(Discrete):
    """Successes over trials: beta-binomial with `inflation` times the binomial's variance.

    The inflation must be below the number of trials. At 1 or less the count is binomial.
    """

    def __init__(self, risk: FloatArray, trials: IntArray, inflation: FloatArray) -> None:
        inflation = np.where((inflation < 1 + _NO_EXCESS) | (trials == 1), 1.0, inflation.round(10))
        self.code, examples = distinct(risk, trials, inflation)
        self.n_margins, self.divisor = len(examples), trials.astype(float)
        risk, trials, inflation = risk[examples], trials[examples], inflation[examples]
        if trials.sum(dtype=float) > _MOST_TRIALS:
            raise NotApplicableError(
                f"Rows with distinct risks have {trials.sum(dtype=float):,.0f} trials in all, and "
                f"the limit for a simulation is {_MOST_TRIALS:,}."
            )
        self.sd = np.sqrt(trials * risk * (1 - risk) * inflation)
        self.low, self.width = np.zeros_like(trials), trials.copy()
        self.starts, self.table = Segments(trials).starts, risk.repeat(trials)
        several = (trials > 1).nonzero()[0]
        for places, count in self._by_count(1 << np.ceil(np.log2(trials[several])).astype(np.intp)):
            at, successes = several[places], np.arange(1, count + 1)
            survival = _beta_binomial(risk[at, None], trials[at, None], inflation[at, None], count)
            inside = successes <= trials[at, None]
            self.table[(self.starts[at, None] + successes - 1)[inside]] = survival[inside]
            self.low[at] = np.minimum((survival > 1 - _NEGLIGIBLE).sum(axis=1), trials[at] - 1)
            self.width[at] = np.maximum((survival > _NEGLIGIBLE).sum(axis=1) - self.low[at], 1)
        self.starts = self.starts + self.low

    def survival(self, codes: IntArray, steps: NDArray[Any]) -> FloatArray:
        return self.table[self.starts[codes] + steps]

    def _jumps(self, codes: IntArray, count: int) -> tuple[FloatArray, FloatArray]:
        places, width = np.arange(count), self.width[codes, None]
        if width.max() <= count:
            return self.survival(codes[:, None], np.minimum(places, width - 1)), 1.0 * (
                places < width
            )
        # Both ends may hold much of the probability, so the thinning is in the middle.
        fraction, spare = places / (count - 1), (width - count).clip(0)
        steps = np.minimum(places + spare * special.betainc(4, 4, fraction), width - 1)
        sizes = (places < width) + spare * 140 * (fraction * (1 - fraction)) ** 3 / (count - 1)
        below = steps.astype(np.intp)
        first, second = (
            special.ndtri(self.survival(codes[:, None], at).clip(*_INSIDE))
            for at in (below, np.minimum(below + 1, width - 1))
        )
        return special.ndtr(first + (steps - below) * (second - first)), sizes


def _beta_binomial(
    risk: FloatArray, trials: IntArray, inflation: FloatArray, count: int
) -> FloatArray:
    """P(successes > 0, 1, ..., count - 1), from the ratios of neighbouring probabilities."""
    k = np.arange(count)
    # This is 1 / (a + b), for the beta distribution's parameters a and b.
    dispersion = (inflation - 1) / np.where(inflation > 1, trials - inflation, 1.0)
    left = np.maximum(trials - k, 1)
    ratios = left / (k + 1) * (risk + k * dispersion) / (1 - risk + (left - 1) * dispersion)
    logs = np.where(k < trials, np.log(ratios), -np.inf).cumsum(axis=1)
    peak = np.maximum(logs.max(axis=1, keepdims=True), 0.0)
    tails = np.exp(logs - peak)[:, ::-1].cumsum(axis=1)[:, ::-1]
    return tails / (tails[:, :1] + np.exp(-peak))
