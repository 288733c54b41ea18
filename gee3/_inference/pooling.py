"""Rubin's rules, with the degrees of freedom of Barnard and Rubin (1999) and of Reiter (2007).

`rubins_rules` pools every single quantity: coefficients, predictions, means, contrasts and effects.
The rest of this module adds the joint covariance of the coefficients, and their joint tests.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from gee3._inference.estimates import Contrasts, DfRule, Estimates, LimitRule
from gee3._inference.intervals import standardised, variances, wald_statistic
from gee3._types import FloatArray


def _observed_df(df_complete: float) -> float:
    """Barnard and Rubin's ``df (df + 1) / (df + 3)``, in a form that takes an infinite df."""
    return df_complete * (1 - 2 / (df_complete + 3))


def _pooled_df(increase: Any, between_df: float, observed_df: Any) -> Any:
    """Barnard and Rubin's degrees of freedom, for the relative `increase` r in variance.

    1 / df = (r / (1 + r)) ** 2 / between_df + (1 + r) / observed_df
    """
    with np.errstate(divide="ignore"):
        return 1 / ((increase / (1 + increase)) ** 2 / between_df + (1 + increase) / observed_df)


@np.errstate(invalid="ignore")  # the log odds of an impossible category are infinite
def rubins_rules(found: Sequence[Contrasts], df_complete: float | None) -> Contrasts:
    """Pool the same quantities from the fits to m imputed data sets.

    The estimate is their mean. Its variance is ``T = W + (1 + 1 / m) B``, where W is the mean of
    their variances and B the variance of their estimates. The relative increase is r = T / W - 1.

    Without `df_complete`, a quantity's degrees of freedom are the mean of its own in each fit.
    Those are few and already cautious, so Barnard and Rubin's factor is left out.
    """
    count, estimates = len(found), np.array([own.estimate for own in found])
    within = np.mean([own.se**2 for own in found], axis=0)
    # Measured from the first, a quantity that is the same in every fit has a variance of exactly 0.
    between = (1 + 1 / count) * np.var(estimates - estimates[0], axis=0, ddof=1)
    total = within + between
    observed: Any = (
        np.mean([own.df for own in found], axis=0)
        if df_complete is None
        else _observed_df(df_complete)
    )
    df = _pooled_df(between / np.where(within > 0, within, np.inf), count - 1, observed)
    # The corrections of "small_sample" are in standard errors. The bias is the fits' mean bias.
    # Only the error within fits is skewed, so the skewness of the total is less by (W / T) ** 1.5.
    positive = np.where(total > 0, total, np.inf)
    bias = np.mean([own.bias_correction * own.se for own in found], axis=0) / np.sqrt(positive)
    skewness = np.mean(
        [own.skewness_correction * (within / positive) ** 1.5 for own in found], axis=0
    )
    return Contrasts(estimates.mean(axis=0), np.sqrt(total), df, bias, skewness)


@dataclass(frozen=True, eq=False)
class _Imputations:
    """The coefficients of each fit. The covariance `between` them has the factor 1 + 1 / m."""

    parts: Sequence[Estimates]
    within: FloatArray
    between: FloatArray
    df_complete: float | None

    def each(self, rows: FloatArray) -> Contrasts:
        return rubins_rules([part.each(rows) for part in self.parts], self.df_complete)

    def mean_increase(self, rows: FloatArray, rank: int) -> float:
        """The mean relative increase in variance of some contrasts, tr(inv(W) B) / rank.

        With B written as a sum of m outer products, the trace is a sum of Wald statistics.
        """
        sd = np.sqrt(np.where(self.between.diagonal() > 0, self.between.diagonal(), 1.0))
        sizes, axes = np.linalg.eigh(self.between / sd / sd[:, None])
        roots = rows @ (sd[:, None] * axes * np.sqrt(sizes.clip(0)))[:, -len(self.parts) :]
        return sum(wald_statistic(rows, root, self.within)[0] for root in roots.T) / rank


@dataclass(frozen=True, kw_only=True, eq=False)
class PooledDf(DfRule):
    """The degrees of freedom of contrasts of pooled coefficients."""

    imputations: _Imputations

    @property
    def uses_t(self) -> bool:
        return True

    @property
    def is_constant(self) -> bool:
        return False

    def each(self, rows: FloatArray, at: slice) -> FloatArray:
        return self.imputations.each(rows).df

    def missing_information(self, rows: FloatArray) -> FloatArray:
        """The fraction of missing information, ``(r + 2 / (df + 3)) / (1 + r)``."""
        within = variances(rows, self.imputations.within)
        increase = variances(rows, self.imputations.between) / np.where(within > 0, within, np.inf)
        return (increase + 2 / (self.imputations.each(rows).df + 3)) / (1 + increase)

    def _of_complete(self, rows: FloatArray, rank: int) -> tuple[float, float]:
        """As `joint`, if nothing were missing. The fits' own tests are Hotelling's."""
        if (df := self.imputations.df_complete) is not None:
            return _observed_df(df), 1.0
        df = float(np.mean([part.joint(rows).df_denom for part in self.imputations.parts]))
        return df, df / (df + rank - 1)

    def joint(self, rows: FloatArray, at: slice, rank: int) -> tuple[float, float]:
        """The test D1: Wald's statistic under the covariance W, divided by ``rank (1 + r)``."""
        increase, t = (
            self.imputations.mean_increase(rows, rank),
            rank * (len(self.imputations.parts) - 1),
        )
        observed, factor = self._of_complete(rows, rank)
        factor /= 1 + increase
        if rank > 1 and t > 4:
            b = increase * t / (t - 2)
            c, d = observed - 2 * (1 + b), observed - 4 * (1 + b)
            if np.isinf(observed):  # Li, Raghunathan and Rubin (1991)
                return 4 + (t - 4) * (1 + 1 / b) ** 2 if b > 1e-100 else np.inf, factor
            if d > 0:  # Reiter (2007)
                terms = c / (1 + b) ** 2 + (8 * c / d + 4) / (1 + b) + 4 / c + 16 * c / d**2 + 8 / d
                return 4 + d / (1 + b**2 * terms / (t - 4)), factor
        # Where those do not hold, this extends Barnard and Rubin's: one contrast gives the t test.
        return float(_pooled_df(np.float64(increase), t * (1 + 1 / rank) / 2, observed)), factor


@dataclass(frozen=True, eq=False)
class _PooledLimits(LimitRule):
    """The pooled corrections for bias and skewness, which only ``"small_sample"`` has."""

    imputations: _Imputations

    def each(self, rows: FloatArray, at: slice) -> tuple[Any, Any]:
        found = self.imputations.each(rows)
        return found.bias_correction, found.skewness_correction

    def joint(
        self, rows: FloatArray, at: slice, difference: FloatArray, inner: FloatArray
    ) -> tuple[float, int]:
        """Wald's statistic under W, with the corrections.

        It is the squared statistic of one contrast: that whose bias-corrected estimate lies the
        most standard errors from the hypothesis.
        """
        rows, difference, _ = standardised(rows, difference, self.imputations.within)
        found = self.imputations.each(rows)
        weights = difference + found.bias_correction * found.se
        if not weights.any():
            return 0.0, len(difference)
        weights = weights[None] / np.linalg.norm(weights)
        contrast = self.imputations.each(weights @ rows)._replace(estimate=weights @ difference)
        return float((contrast.statistic * contrast.se)[0] ** 2), len(difference)


def pool_estimates(fits: Sequence[Estimates], df_complete: float | None) -> Estimates:
    """Pool coefficients, on the scale on which they are tested.

    The result is in the user's coordinates, because each fit has engine coordinates of its own.
    """
    parts = [own.tested for own in fits]
    params = np.array([part.params for part in parts])
    within = np.mean([part.cov for part in parts], axis=0)
    between = (1 + 1 / len(parts)) * np.atleast_2d(np.cov((params - params[0]).T))
    imputations = _Imputations(parts, within, between, df_complete)
    negligible = [p.matrix @ p.negligible @ p.matrix.T for p in parts if p.negligible is not None]
    pooled = Estimates(
        parts[0].names,
        params.mean(axis=0),
        np.eye(len(within)),
        within + between,
        PooledDf(imputations=imputations),
        _PooledLimits(imputations),
        negligible=np.mean(negligible, axis=0) if negligible else None,
    )
    return fits[0].from_tested(pooled)
