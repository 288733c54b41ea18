"""The one place where coefficients get their intervals, p-values and joint tests.

A `DfRule` gives the degrees of freedom, and a `LimitRule` the shape of the limits. Both are given
contrasts as rows in the coordinates of `Estimates.inner`, and the slice `at` that says which of
the joint coefficients those are.
"""

from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from scipy import special
from scipy.sparse import csr_array

from gee3._engine.algebra.linalg import symmetric
from gee3._inference.freedom import chunks
from gee3._inference.intervals import (
    critical_value,
    standardised,
    two_sided_pvalues,
    variances,
    wald_statistic,
)
from gee3._progress import progress
from gee3._types import BoolArray, FloatArray


@dataclass(frozen=True)
class DfRule:
    """The same degrees of freedom for every contrast. Infinite ones give z and chi-squared."""

    df: float = np.inf

    @property
    def uses_t(self) -> bool:
        return bool(np.isfinite(self.df))

    @property
    def is_constant(self) -> bool:
        return True

    def each(self, rows: FloatArray, at: slice) -> FloatArray:
        return np.full(len(rows), float(self.df))

    def joint(self, rows: FloatArray, at: slice, rank: int) -> tuple[float, float]:
        """F's denominator degrees of freedom, and the factor of ``chi2 / rank`` that follows F."""
        return self.df, 1.0


@dataclass(frozen=True)
class LimitRule:
    """Wald's symmetric limits."""

    def each(self, rows: FloatArray, at: slice) -> tuple[Any, Any]:
        """Each row's bias correction, in standard errors, and its skewness correction."""
        return 0.0, 0.0

    def joint(
        self, rows: FloatArray, at: slice, difference: FloatArray, inner: FloatArray
    ) -> tuple[float, int]:
        """Chi-squared and its rank, for the rows' `difference` from the hypothesis."""
        return wald_statistic(rows, difference, inner)


def _skewed(statistics: FloatArray, b: Any) -> FloatArray:
    """g(u), which takes a value u of the statistic to a distance in standard errors.

    With the skewness correction b, it is ``(exp(b u) - 1) / b`` if b u > 0, and otherwise
    ``2 u / (1 + sqrt(1 - 2 b u))``. Both begin as ``u + b u^2 / 2``, and g takes every value.
    This form is gee3's own. See docs/methods.md.
    """
    if not np.any(b):
        return statistics
    bu = b * statistics
    with np.errstate(all="ignore"):
        return np.where(bu > 0, np.expm1(bu) / b, 2 * statistics / (1 + np.sqrt(1 - 2 * bu)))


def _unskewed(errors: FloatArray, b: Any) -> FloatArray:
    """The inverse of `_skewed`."""
    if not np.any(b):
        return errors
    bx = b * errors
    with np.errstate(all="ignore"):
        return np.where(bx > 0, np.log1p(bx) / b, errors * (1 - bx / 2))


class Contrasts(NamedTuple):
    """Quantities with their limits, and their tests against `null`.

        limits = estimate + se g(bias_correction -+ t)

    Here t is a quantile of Student's t, and g is `_skewed`. Without the two corrections these are
    Wald's limits. The test inverts them, so it rejects just when `null` is outside.
    """

    estimate: FloatArray
    se: FloatArray
    df: FloatArray
    bias_correction: Any = 0.0
    skewness_correction: Any = 0.0
    null: Any = 0.0

    def errors_to(self, values: Any) -> FloatArray:
        """How many standard errors each value lies above its estimate."""
        return (values - self.estimate) / np.where(self.se > 0, self.se, np.nan)

    def values_at(self, errors: FloatArray) -> FloatArray:
        """The inverse of `errors_to`, for (2, quantities)."""
        return self.estimate + self.se * errors

    @property
    def statistic(self) -> FloatArray:
        """NaN for a quantity that a constraint fixes, or that has no degrees of freedom."""
        unskewed = _unskewed(self.errors_to(self.null), self.skewness_correction)
        return np.where(np.isnan(self.df), np.nan, self.bias_correction - unskewed)

    @property
    def pvalue(self) -> FloatArray:
        return two_sided_pvalues(self.statistic, self.df)

    def limits_at(self, critical: Any) -> FloatArray:
        """(2, quantities): the lower and upper limits for a critical value of the statistic."""
        ends = np.array([self.bias_correction - critical, self.bias_correction + critical])
        return self.values_at(_skewed(ends.reshape(2, -1), self.skewness_correction))

    def limits(self, alpha: float) -> FloatArray:
        return self.limits_at(critical_value(alpha, self.df))

    def columns(self, alpha: float) -> dict[str, FloatArray]:
        """Under the names that gee3's tables use."""
        low, high = self.limits(alpha)
        return {
            "estimate": self.estimate,
            "std_error": self.se,
            "df": self.df,
            "statistic": self.statistic,
            "pvalue": self.pvalue,
            "conf_low": low,
            "conf_high": high,
        }


class JointTest(NamedTuple):
    """A chi-squared statistic, which is referred to F when `df_denom` is finite."""

    chi2: float
    df: int
    df_denom: float = np.inf

    @property
    def statistic(self) -> float:
        return self.chi2 if np.isinf(self.df_denom) else self.chi2 / self.df

    @property
    def pvalue(self) -> float:
        if np.isinf(self.df_denom):
            return float(special.chdtrc(self.df, self.chi2))
        return float(special.fdtrc(self.df, self.df_denom, self.statistic))

    def row(self) -> dict[str, Any]:
        row = {"statistic": self.statistic, "df": self.df, "pvalue": self.pvalue}
        return row if np.isinf(self.df_denom) else row | {"df_denom": self.df_denom}


@dataclass(frozen=True, eq=False)
class Estimates:
    """Coefficients, whose covariance is ``matrix @ inner @ matrix.T``.

    `inner` is in the engine's coordinates, where contrasts lose no digits. `excluded` marks the
    coefficients that a penalty has set to 0, which have no standard error. A variance below that
    under the covariance `negligible` is rounding error, and counts as 0.
    """

    names: list[str]
    params: FloatArray
    matrix: FloatArray
    inner: FloatArray
    df_rule: DfRule = field(default_factory=DfRule)
    limit_rule: LimitRule = field(default_factory=LimitRule)
    at: slice = field(default_factory=lambda: slice(None))
    excluded: BoolArray | None = None
    negligible: FloatArray | None = None

    def _errors(self, rows: FloatArray) -> FloatArray:
        found = variances(rows, self.inner)
        if self.negligible is not None:
            found[found < variances(rows, self.negligible)] = 0.0
        return np.sqrt(found)

    @property
    def cov(self) -> FloatArray:
        return symmetric(self.matrix @ self.inner @ self.matrix.T)

    @property
    def bse(self) -> FloatArray:
        errors = self._errors(self.matrix)
        return errors if self.excluded is None else np.where(self.excluded, np.nan, errors)

    @property
    def lag(self) -> float:
        """The lag of the correlation that `tested` describes. Only under AR(1) is it not 1."""
        return 1.0

    @property
    def tested(self) -> "Estimates":
        """The coefficients on the scale on which they are tested and pooled."""
        return self

    def from_tested(self, tested: "Estimates") -> "Estimates":
        """The inverse of `tested`, for other estimates of the same coefficients."""
        return tested

    def predictor_at_lag(self, left: FloatArray) -> Contrasts:
        """The linear predictors ``left @ params`` of the correlation, moved to `lag`."""
        return self.each(left)

    @cached_property
    def _coefficients(self) -> Contrasts:
        """A rule may take as long as a fit, and a table asks for each column in turn."""
        found = self.each_inner(self.matrix, self.params)
        return found if self.excluded is None else found._replace(se=self.bse)

    def each(self, left: FloatArray | None = None, null: Any = 0.0, value: Any = None) -> Contrasts:
        """The coefficients, or each row of `left` times them.

        For any other function of the coefficients, give its `value`, and its gradient as `left`.
        """
        if left is None:
            return self._coefficients._replace(null=null)
        value = left @ self.params if value is None else value
        return self.each_inner(left @ self.matrix, value, null)

    def each_inner(self, rows: FloatArray, value: FloatArray, null: Any = 0.0) -> Contrasts:
        """As `each`, for gradients in the coordinates of `inner`."""
        errors, df = self._errors(rows), self.df_rule.each(rows, self.at)
        return Contrasts(value, errors, df, *self.limit_rule.each(rows, self.at), null=null)

    def combined(self, matrix: csr_array, left: FloatArray, value: FloatArray) -> Contrasts:
        """As `each`, for very many combinations of a few quantities, in bounded memory."""
        rows, parts = left @ self.matrix, []
        for at in progress(chunks(matrix.shape[0], rows.shape[1]), "Contrasts"):
            found = self.each_inner(matrix[at] @ rows, matrix[at] @ value)
            parts.append(np.broadcast_arrays(*found))
        return Contrasts(*np.hstack(parts))

    def joint(self, left: FloatArray, null: Any = 0.0) -> JointTest:
        """The test of ``left @ params == null``. Its `df` is the rank of their covariance."""
        return self.joint_inner(left @ self.matrix, left @ self.params - null)

    def joint_inner(self, rows: FloatArray, difference: FloatArray) -> JointTest:
        """As `joint`, for rows in the coordinates of `inner`, less their null values."""
        if self.negligible is not None:
            contrasts, _, count = standardised(rows, difference, self.inner + self.negligible)
            excess = contrasts @ (self.inner - self.negligible) @ contrasts.T
            if (np.linalg.eigvalsh(excess) < 0).any():
                return JointTest(np.nan, count, self.df_rule.df)
        chi2, rank = self.limit_rule.joint(rows, self.at, difference, self.inner)
        if not rank:
            return JointTest(chi2, rank)
        if np.isnan(chi2):  # the rule for limits has said why
            return JointTest(chi2, rank, np.nan)
        df_denom, factor = self.df_rule.joint(rows, self.at, rank)
        return JointTest(chi2 * factor, rank, df_denom)
