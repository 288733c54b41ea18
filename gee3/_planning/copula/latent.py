"""The correlation delta of two normal variables, and Pearson's rho of the responses that they give.

By Mehler's formula, with each margin's Hermite coefficients c,

    rho = sum_k c_jk c_lk delta^k

The terms after the first K add up to at most ``|delta|^(K+1) sqrt(t_j t_l)``, where t is 1 less the
sum of a margin's first K squared coefficients. Terms are added until that is below the tolerance.
"""

from collections.abc import Callable

import numpy as np
from scipy import special

from gee3._planning.copula.margins import Discrete, Margins, Normal, chunks, distinct
from gee3._types import FloatArray, IntArray

_TOLERANCE = 1e-5
# The numbers of terms that are tried in turn.
_LENGTHS = (20, 60, 160, 640)
# A pair that needs this many terms is near the largest correlation that its margins allow, so that
# limit is then computed exactly.
_LONG = 160
_MOST_STEPS = 60


class _Curves:
    """|rho| as a function of |delta| for some pairs of margins, from the first `terms`.

    The terms of discrete margins fall as slowly as k^-1.5. Where rho at delta = 1 is known, the
    `remainder` that the first terms leave of it is spread over the others in that proportion.
    """

    def __init__(self, terms: FloatArray, remainder: FloatArray | None) -> None:
        self.terms, self.remainder = terms, remainder

    def take(self, pairs: IntArray) -> "_Curves":
        remainder = None if self.remainder is None else self.remainder[pairs]
        return _Curves(self.terms[:, pairs], remainder)

    def evaluate(self, delta: FloatArray) -> tuple[FloatArray, FloatArray]:
        """|rho|, and its derivative in |delta|."""
        count = len(self.terms)
        parts = np.empty_like(self.terms)
        parts[0], parts[1:] = 1.0, delta
        parts = np.cumprod(parts, axis=0, out=parts) * self.terms
        value, derivative = delta * parts.sum(axis=0), np.arange(1.0, count + 1) @ parts
        if self.remainder is not None:
            root = np.sqrt(-count * np.log(np.maximum(delta, 1e-3)))
            beyond = np.pi**0.5 * special.erfc(root)
            value += self.remainder * (np.exp(-root * root) - root * beyond)
            derivative += self.remainder * count * beyond / (2 * np.maximum(root * delta, 1e-9))
        return value, derivative

    def solve(self, rho: FloatArray) -> FloatArray:
        """Newton's method, kept inside a bracket. A rho beyond the curve's end gives 1."""
        delta = np.ones(len(rho))
        ends = self.terms.sum(axis=0) + (0.0 if self.remainder is None else self.remainder)
        pairs = (rho < ends).nonzero()[0]
        curves, low, high = self.take(pairs), np.zeros(len(pairs)), np.ones(len(pairs))
        guess = rho[pairs] / np.maximum(curves.terms[0], rho[pairs] / 0.9 + 1e-300)
        for _ in range(_MOST_STEPS):
            value, derivative = curves.evaluate(guess)
            delta[pairs], error = guess, value - rho[pairs]
            unsolved = (np.abs(error) > 1e-10).nonzero()[0]
            if not len(unsolved):
                break
            low, high = np.where(error < 0, guess, low), np.where(error > 0, guess, high)
            guess = guess - error / np.maximum(derivative, 1e-100)
            guess = np.where((low < guess) & (guess < high), guess, (low + high) / 2)
            if 2 * len(unsolved) < len(pairs):
                curves, pairs = curves.take(unsolved), pairs[unsolved]
                guess, low, high = guess[unsolved], low[unsolved], high[unsolved]
            else:
                guess = np.where(np.abs(error) > 1e-10, guess, delta[pairs])
        return delta


# One direction of the map: from either |rho| or |delta| to both.
_Step = Callable[[_Curves, FloatArray], tuple[FloatArray, FloatArray]]


def _from_rho(curves: _Curves, rho: FloatArray) -> tuple[FloatArray, FloatArray]:
    delta, reached = curves.solve(rho), rho.copy()
    short = (delta == 1).nonzero()[0]
    reached[short] = curves.take(short).evaluate(delta[short])[0]
    return delta, reached


def _from_delta(curves: _Curves, delta: FloatArray) -> tuple[FloatArray, FloatArray]:
    return delta, curves.evaluate(delta)[0]


class LatentCorrelation:
    """The maps between rho and delta. `first` and `second` are the codes of pairs of margins.

    head : (terms, margins), the first Hermite coefficients of every margin.
    """

    def __init__(self, margins: Margins) -> None:
        self.margins = margins
        self.lengths = (margins.n_terms,) if margins.n_terms else _LENGTHS
        self.head = margins.coefficients(np.arange(margins.n_margins), self.lengths[0])

    def of_pearson(
        self, first: IntArray, second: IntArray, rho: FloatArray
    ) -> tuple[FloatArray, FloatArray]:
        """delta, and the correlation that it gives: rho, or the nearest that the margins allow."""
        return self._both(first, second, rho, _from_rho)

    def to_pearson(self, first: IntArray, second: IntArray, delta: FloatArray) -> FloatArray:
        """The rho that `delta` gives."""
        return self._both(first, second, delta.clip(-1, 1), _from_delta)[1]

    def _curves(
        self, first: IntArray, second: IntArray, sign: FloatArray, count: int,
        ends: FloatArray | None,
    ) -> tuple[_Curves, FloatArray]:  # fmt: skip
        """The series with `count` terms, and ``sqrt(t_j t_l)``, which bounds the others."""
        if count == len(self.head):
            left, right = self.head[:, first], self.head[:, second]
        else:
            present, codes = np.unique(np.concatenate([first, second]), return_inverse=True)
            left, right = np.split(self.margins.coefficients(present, count)[:, codes], 2, axis=1)
        tails = [(1 - np.einsum("kp,kp->p", side, side)).clip(0) for side in (left, right)]
        terms, bound = left * right, np.sqrt(tails[0] * tails[1])
        terms[1::2] *= sign
        remainder = None if ends is None else (ends - terms.sum(axis=0)).clip(-bound, bound)
        return _Curves(terms, remainder), bound

    def _both(
        self, first: IntArray, second: IntArray, given: FloatArray, step: _Step
    ) -> tuple[FloatArray, FloatArray]:
        """delta and rho from the one that is `given`. Each distinct case is solved once."""
        margins = self.margins
        if isinstance(margins, Normal):
            return given.clip(-1, 1), given.clip(-1, 1)
        codes, examples = distinct(np.minimum(first, second), np.maximum(first, second), given)
        first, second, size = first[examples], second[examples], np.abs(given[examples])
        sign = np.where(given[examples] < 0, -1.0, 1.0)
        delta, rho, ends = np.zeros((3, len(size)))
        pending = size.nonzero()[0]
        for count in self.lengths:
            if count == _LONG and isinstance(margins, Discrete):
                ends[pending] = margins.strongest(first[pending], second[pending], sign[pending])
                at_end = size[pending] >= (ends[pending] if step is _from_rho else 1)
                delta[pending[at_end]], rho[pending[at_end]] = 1.0, ends[pending[at_end]]
                pending = pending[~at_end]
            rough = np.zeros(len(pending), dtype=bool)
            for part in chunks(len(pending), min(count, _LONG)):
                at = pending[part]
                known = ends[at] if count >= _LONG else None
                curves, bound = self._curves(first[at], second[at], sign[at], count, known)
                delta[at], rho[at] = step(curves, size[at])
                rough[part] = delta[at] ** (count + 1) * bound > _TOLERANCE
            pending = pending[rough]
        return (sign * delta)[codes], (sign * rho)[codes]
