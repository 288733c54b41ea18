"""Rubin's rules, with the degrees of freedom of Barnard and Rubin (1999) and of Reiter (2007)."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from gee3._inference.estimates import Contrasts, DfRule, Estimates, LimitRule
from gee3._inference.intervals import variances
from gee3._inference.wald import standardised, wald_statistic
from gee3._types import FloatArray


def _df(rise: FloatArray, spread: float, observed: Any) -> FloatArray:
    with np.errstate(divide="ignore"):
        return 1 / ((rise / (1 + rise)) ** 2 / spread + (1 + rise) / observed)


@dataclass(frozen=True, kw_only=True, eq=False)
class PooledDf(DfRule):
    """`between` has the factor ``1 + 1 / count``.

    `df` is that of complete data. If it is NaN, each contrast has the average of its `parts`' own.
    Those are often very few, and already cautious, so Barnard and Rubin's factor is left out.
    """

    within: FloatArray
    between: FloatArray
    parts: Sequence[Estimates]

    @property
    def count(self) -> int:
        return len(self.parts)

    @property
    def uses_t(self) -> bool:
        return True

    @property
    def is_constant(self) -> bool:
        return False

    @property
    def _observed(self) -> float:
        return self.df * (1 - 2 / (self.df + 3))

    def _rise(self, rows: FloatArray) -> FloatArray:
        """The relative rise in variance that the missing values cause."""
        within = variances(rows, self.within)
        return variances(rows, self.between) / np.where(within > 0, within, np.inf)

    def each(self, rows: FloatArray, at: slice) -> FloatArray:
        observed: Any = self._observed
        if np.isnan(observed):
            observed = np.mean([part.each(rows).df for part in self.parts], axis=0)
        return _df(self._rise(rows), self.count - 1, observed)

    def missing_information(self, rows: FloatArray) -> FloatArray:
        rise = self._rise(rows)
        return (rise + 2 / (self.each(rows, slice(None)) + 3)) / (1 + rise)

    def _of_complete(self, rows: FloatArray, rank: int) -> tuple[float, float]:
        """As `joint`, if nothing were missing. The parts' own tests are Hotelling's."""
        if not np.isnan(self.df):
            return self._observed, 1.0
        df = float(np.mean([part.joint(rows).df_denom for part in self.parts]))
        return df, df / (df + rank - 1)

    def joint(self, rows: FloatArray, at: slice, rank: int) -> tuple[float, float]:
        """The test D1, whose chi-squared statistic uses the covariance `within`."""
        # The trace of inv(within) between, as a sum of statistics over a root of `between`.
        sd = np.sqrt(np.where(self.between.diagonal() > 0, self.between.diagonal(), 1.0))
        sizes, axes = np.linalg.eigh(self.between / sd / sd[:, None])
        roots = rows @ (sd[:, None] * axes * np.sqrt(sizes.clip(0)))[:, -self.count :]
        rise = (
            np.float64(sum(wald_statistic(rows, root, self.within)[0] for root in roots.T)) / rank
        )
        t, (observed, factor) = rank * (self.count - 1), self._of_complete(rows, rank)
        if rank > 1 and t > 4:
            b = rise * t / (t - 2)
            c, d = observed - 2 * (1 + b), observed - 4 * (1 + b)
            if np.isinf(observed):
                return 4 + (t - 4) * (1 + 1 / b) ** 2 if b else np.inf, factor / (1 + rise)
            if d > 0:
                terms = c / (1 + b) ** 2 + (8 * c / d + 4) / (1 + b) + 4 / c + 16 * c / d**2 + 8 / d
                return 4 + d / (1 + b**2 * terms / (t - 4)), factor / (1 + rise)
        return float(_df(np.array(rise), t * (1 + 1 / rank) / 2, observed)), factor / (1 + rise)


@dataclass(frozen=True, eq=False)
class _PooledLimits(LimitRule):
    """The parts' average shift and bend, which only ``"small_sample"`` has."""

    within: FloatArray
    total: FloatArray
    parts: Sequence[Estimates]

    def each(self, rows: FloatArray, at: slice) -> tuple[Any, Any]:
        """Only the variance within is skewed, so the bend thins as a skewness does."""
        found, total = [part.each(rows) for part in self.parts], variances(rows, self.total)
        total = np.where(total > 0, total, np.inf)
        shift = np.mean([one.shift * one.se for one in found], axis=0) / np.sqrt(total)
        bend = np.mean([one.bend for one in found], axis=0)
        return shift, bend * (variances(rows, self.within) / total) ** 1.5

    def joint(
        self, rows: FloatArray, at: slice, gap: FloatArray, inner: FloatArray
    ) -> tuple[float, int]:
        """That of the contrast that points at the shifted estimate, on the scale of `within`."""
        rows, gap, _ = standardised(rows, gap, self.within)
        weights = gap + self.each(rows, at)[0] * np.sqrt(variances(rows, self.total))
        if not weights.any():
            return 0.0, len(gap)
        weights /= np.linalg.norm(weights)
        row = (weights @ rows)[None]
        error = np.sqrt(variances(row, self.total))
        contrast = Contrasts(weights[None] @ gap, error, error, *self.each(row, at))
        return float((contrast.statistic * error)[0] ** 2), len(gap)


def pool_estimates(parts: Sequence[Estimates], df_complete: float) -> Estimates:
    """In the user's coordinates, because each fit has engine coordinates of its own."""
    count, params = len(parts), np.array([part.params for part in parts])
    within = np.mean([part.cov for part in parts], axis=0)
    between = (1 + 1 / count) * np.atleast_2d(np.cov(params.T))
    total = within + between
    rule = PooledDf(df_complete, within=within, between=between, parts=parts)
    limits = _PooledLimits(within, total, parts)
    return Estimates(parts[0].names, params.mean(axis=0), np.eye(len(total)), total, rule, limits)
