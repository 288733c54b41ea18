"""Rubin's rules, with the degrees of freedom of Barnard and Rubin (1999) and of Reiter (2007)."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from gee3._inference.estimates import DfRule, Estimates, LimitRule
from gee3._inference.intervals import variances
from gee3._inference.wald import wald_statistic
from gee3._types import FloatArray


@dataclass(frozen=True, kw_only=True, eq=False)
class PooledDf(DfRule):
    """`df` is that of complete data. `between` has the factor ``1 + 1 / count``."""

    within: FloatArray
    between: FloatArray
    count: int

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

    def _df(self, rise: FloatArray, spread: float) -> FloatArray:
        with np.errstate(divide="ignore"):
            return 1 / ((rise / (1 + rise)) ** 2 / spread + (1 + rise) / self._observed)

    def each(self, rows: FloatArray, at: slice) -> FloatArray:
        return self._df(self._rise(rows), self.count - 1)

    def missing_information(self, rows: FloatArray) -> FloatArray:
        rise = self._rise(rows)
        return (rise + 2 / (self._df(rise, self.count - 1) + 3)) / (1 + rise)

    def joint(self, rows: FloatArray, at: slice, rank: int) -> tuple[float, float]:
        """The test D1, whose chi-squared statistic uses the covariance `within`."""
        # The trace of inv(within) between, as a sum of statistics over a root of `between`.
        sd = np.sqrt(np.where(self.between.diagonal() > 0, self.between.diagonal(), 1.0))
        sizes, axes = np.linalg.eigh(self.between / sd / sd[:, None])
        roots = rows @ (sd[:, None] * axes * np.sqrt(sizes.clip(0)))[:, -self.count :]
        rise = (
            np.float64(sum(wald_statistic(rows, root, self.within)[0] for root in roots.T)) / rank
        )
        t, observed = rank * (self.count - 1), self._observed
        if rank > 1 and t > 4:
            b = rise * t / (t - 2)
            c, d = observed - 2 * (1 + b), observed - 4 * (1 + b)
            if np.isinf(observed):
                return 4 + (t - 4) * (1 + 1 / b) ** 2 if b else np.inf, 1 / (1 + rise)
            if d > 0:
                terms = c / (1 + b) ** 2 + (8 * c / d + 4) / (1 + b) + 4 / c + 16 * c / d**2 + 8 / d
                return 4 + d / (1 + b**2 * terms / (t - 4)), 1 / (1 + rise)
        return float(self._df(np.array(rise), t * (1 + 1 / rank) / 2)), 1 / (1 + rise)


@dataclass(frozen=True, eq=False)
class _WithinTests(LimitRule):
    within: FloatArray

    def joint(
        self, rows: FloatArray, at: slice, gap: FloatArray, inner: FloatArray
    ) -> tuple[float, int]:
        return wald_statistic(rows, gap, self.within)


def pool_estimates(parts: Sequence[Estimates], df_complete: float) -> Estimates:
    """In the user's coordinates, because each fit has engine coordinates of its own."""
    count, params = len(parts), np.array([part.params for part in parts])
    within = np.mean([part.cov for part in parts], axis=0)
    between = (1 + 1 / count) * np.atleast_2d(np.cov(params.T))
    rule = PooledDf(df_complete, within=within, between=between, count=count)
    identity = np.eye(len(within))
    return Estimates(
        parts[0].names, params.mean(axis=0), identity, within + between, rule, _WithinTests(within)
    )
