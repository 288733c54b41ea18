"""The degrees of freedom and the limits of ``cov_type="small_sample"``. They need no rows."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from statsmodels.tools.sm_exceptions import ValueWarning

from gee3._engine.covariance.small_sample import SmallSample
from gee3._errors import Note
from gee3._inference.estimates import Contrasts, DfRule, LimitRule
from gee3._inference.freedom import DesignFreedom, chunks, power_shares
from gee3._inference.intervals import variances
from gee3._inference.wald import standardised
from gee3._types import FloatArray, IntArray

# The share of the tails' degrees of freedom that is believed; simulation chose it.
_TAIL_SHARE = 0.75
_MOST_BEND = 0.5


def _on(rows: FloatArray, given: range, wanted: IntArray) -> FloatArray:
    """Rows on the `given` joint coordinates, as rows on the `wanted` ones."""
    if np.array_equal(wanted, given):
        return rows
    moved, shared = np.zeros((len(rows), len(wanted))), np.isin(wanted, given)
    moved[:, shared] = rows[:, wanted[shared] - given.start]
    return moved


def _no_joint_test(q: int, reason: str) -> None:
    Note(
        f"There is no small-sample test of these {q} hypotheses together, so its statistic and "
        f"p-value are NaN: {reason}. Test fewer at a time.",
        ValueWarning,
    ).warn()


@dataclass(frozen=True, eq=False, kw_only=True)
class SmallSampleDf(DfRule):
    """The lesser of the degrees of freedom that the design gives, and that the tails give."""

    sample: SmallSample

    @property
    def uses_t(self) -> bool:
        return True

    @property
    def is_constant(self) -> bool:
        return False

    def _involved(self, rows: FloatArray, at: slice) -> IntArray:
        """For each row, the blocks of coefficients that it involves, as the bits of a number."""
        first, involved = at.start or 0, np.zeros(len(rows), dtype=np.intp)
        for bit, block in enumerate(self.sample.leverages):
            own = slice(max(block.at.start - first, 0), max(block.at.stop - first, 0))
            involved += rows[:, own].any(axis=1) * (1 << bit)
        return involved

    def _within(
        self, rows: FloatArray, at: slice, involved: int
    ) -> tuple[FloatArray, FloatArray, DesignFreedom]:
        """The rows, the clusters' changes and the design, on some blocks alone."""
        blocks = [block for bit, block in enumerate(self.sample.leverages) if involved >> bit & 1]
        wanted, changes = np.r_[*(block.at for block in blocks)], self.sample.changes
        given = range(changes.shape[1])[at]
        return _on(rows, given, wanted), changes[:, wanted], DesignFreedom.of(blocks)

    def each(self, rows: FloatArray, at: slice) -> FloatArray:
        """Infinite for a quantity without a variance, and NaN for one that is not known."""
        known = np.isfinite(rows).all(axis=1)
        df, involved = np.where(known, np.inf, np.nan), self._involved(rows, at) * known
        for blocks in np.flatnonzero(np.bincount(involved)[1:]) + 1:
            which = involved == blocks
            some, changes, design = self._within(rows[which], at, int(blocks))
            tails = power_shares(changes, some, 4)
            df[which] = design.each(some, 2 * _TAIL_SHARE / np.maximum(tails, 1 / len(changes)))
        return df

    def joint(self, rows: FloatArray, at: slice, rank: int) -> tuple[float, float]:
        changes = self.sample.changes[:, at]
        rows, _, independent = standardised(rows, np.zeros(len(rows)), changes.T @ changes)
        q = len(rows)
        if q < independent:  # the rule for limits has said why
            return np.nan, np.nan
        rows, changes, design = self._within(
            rows, at, int(np.bitwise_or.reduce(self._involved(rows, at)))
        )
        shares = ((changes @ rows.T) ** 2).sum(axis=1)
        df = design.joint(rows, _TAIL_SHARE * q * (q + 1) / (shares @ shares))
        if df <= q - 1:
            _no_joint_test(q, f"the clusters give them only {df:.3g} degrees of freedom")
            return np.nan, np.nan
        return df - q + 1, (df - q + 1) / df


@dataclass(frozen=True, eq=False)
class SmallSampleLimits(LimitRule):
    """Limits that are shifted to undo the bias of alpha, and bent as its errors grow with it."""

    sample: SmallSample

    def curved(self, curvatures: FloatArray) -> "SmallSampleLimits":
        """The limits for a nonlinear function of the last coefficients, with the Jacobian J.

        Its covariance is J Omega J', so each derivative of Omega gains ``C Omega + Omega C'``,
        where the curvature C is inv(J) times that derivative of J.
        """
        q, sample = len(curvatures), self.sample
        terms = np.zeros_like(sample.spread_slopes)
        terms[-q:, -q:] = curvatures @ sample.spread[-q:]
        derivatives = sample.spread_slopes + terms + terms.mT
        return SmallSampleLimits(replace(sample, spread_slopes=derivatives))

    def _growth(self, rows: FloatArray) -> FloatArray:
        """The rate at which each contrast's log standard error grows with its estimate."""
        spread, slopes = self.sample.spread, self.sample.spread_slopes
        moves, rise = rows @ spread, np.empty(len(rows))
        for at in chunks(len(rows), spread.size):
            change = np.tensordot(moves[at], slopes, 1)
            rise[at] = np.einsum("ka,ka->k", (change @ rows[at, :, None])[..., 0], rows[at])
        variance = np.einsum("ka,ka->k", moves, rows)
        return rise / (2 * np.where(variance > 0, variance, np.inf) ** 2)

    def each(self, rows: FloatArray, at: slice) -> tuple[Any, Any]:
        changes = self.sample.changes
        size = changes.shape[1]
        given, alpha = range(size)[at], np.arange(size - len(self.sample.spread), size)
        if not len(alpha) or given.stop <= alpha[0]:
            return 0.0, 0.0
        errors = np.sqrt(variances(rows, changes[:, at].T @ changes[:, at]))
        errors, later = np.where(errors > 0, errors, np.inf), changes[:, alpha]
        own = _on(np.nan_to_num(rows), given, alpha)
        squares = variances(own, later.T @ later)
        skew = power_shares(later, own, 3) * squares**1.5 / 6
        bend = (self._growth(own) * squares**2 + skew) / errors**3
        return own @ self.sample.shift[alpha] / errors, bend.clip(-_MOST_BEND, _MOST_BEND)

    def joint(
        self, rows: FloatArray, at: slice, gap: FloatArray, inner: FloatArray
    ) -> tuple[float, int]:
        """The squared statistic of the one contrast that points at the shifted estimate."""
        rows, gap, q = standardised(rows, gap, inner)
        if len(rows) < q:
            _no_joint_test(q, f"their covariance has rank {len(rows)}, for want of clusters")
            return np.nan, q
        weights = gap + rows @ self.sample.shift[at]
        if not weights.any():
            return 0.0, q
        weights /= np.linalg.norm(weights)
        one = np.ones(1)
        contrast = Contrasts(
            one * (weights @ gap), one, one, *self.each((weights @ rows)[None], at)
        )
        return float(contrast.statistic[0] ** 2), q
