"""The rules for few clusters: degrees of freedom for each contrast, and asymmetric limits.

They need no rows, only what ``_engine/covariance/small_sample.py`` keeps of each cluster. Alpha
stands for the coefficients of the scale and the correlation, and d_i for the influence values.
"""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from statsmodels.tools.sm_exceptions import ValueWarning

from gee3._engine.algebra.leverage import FULL_LEVERAGE
from gee3._engine.covariance.leverages import Leverages
from gee3._engine.covariance.small_sample import SmallSample
from gee3._errors import Caveat
from gee3._inference.estimates import Contrasts, DfRule, LimitRule
from gee3._inference.freedom import DesignFreedom, chunks, power_sums, unit_rows
from gee3._inference.intervals import standardised, variances
from gee3._types import BoolArray, FloatArray, IntArray

# The factor of the degrees of freedom that the influence values give. Simulation chose it.
_TAIL_FACTOR = 0.75
_MOST_SKEWNESS = 0.5


def _on(rows: FloatArray, given: range, wanted: IntArray) -> FloatArray:
    """Rows on the `given` joint coordinates, as rows on the `wanted` ones."""
    if np.array_equal(wanted, given):
        return rows
    moved, common = np.zeros((len(rows), len(wanted))), np.isin(wanted, given)
    moved[:, common] = rows[:, wanted[common] - given.start]
    return moved


def _no_joint_test(q: int, reason: str, remedy: str = "Test fewer at a time") -> None:
    Caveat(
        f"There is no small-sample test of these {q} hypotheses together, so its statistic and "
        f"p-value are NaN: {reason}. {remedy}.",
        ValueWarning,
    ).warn()


@dataclass(frozen=True, eq=False)
class _ContrastDf(DfRule):
    """Each contrast has Bell and McCaffrey's degrees of freedom, unless a subclass lowers them.

    A joint test of q contrasts with nu of them is Hotelling's: Wald's statistic times
    ``(nu - q + 1) / (nu q)`` is referred to F(q, nu - q + 1) (Pustejovsky and Tipton 2018).
    """

    @property
    def uses_t(self) -> bool:
        return True

    @property
    def is_constant(self) -> bool:
        return False

    @property
    def blocks(self) -> tuple[Leverages, ...]:
        """The leverages on each block of coefficients. The mean's come first."""
        raise NotImplementedError

    def _each(self, rows: FloatArray, places: IntArray, design: DesignFreedom) -> FloatArray:
        """For contrasts, none of them 0, on the joint coordinates at `places`."""
        return design.each(rows, np.full(len(rows), np.inf))

    def _joint(self, rows: FloatArray, places: IntArray, design: DesignFreedom, q: int) -> float:
        """nu for some rows, if they amount to q contrasts. Otherwise it is NaN, with a warning."""
        _, lengths, axes = np.linalg.svd(unit_rows(rows @ design.whitener.T), full_matrices=False)
        if (count := int((lengths > FULL_LEVERAGE).sum())) > q:
            _no_joint_test(count, f"their covariance has rank {q}, for want of clusters")
            return np.nan
        return design.joint(np.linalg.solve(design.whitener, axes[:q].T).T, np.inf)

    def _involved(self, rows: FloatArray, at: slice) -> IntArray:
        """For each row, the blocks of coefficients that it involves, as the bits of a number."""
        first, involved = at.start or 0, np.zeros(len(rows), dtype=np.intp)
        for bit, block in enumerate(self.blocks):
            own = slice(max(block.at.start - first, 0), max(block.at.stop - first, 0))
            involved += rows[:, own].any(axis=1) * (1 << bit)
        return involved

    def _within(
        self, rows: FloatArray, at: slice, involved: int
    ) -> tuple[FloatArray, IntArray, DesignFreedom]:
        """The rows on the involved blocks alone, the places of those, and their leverages."""
        blocks = [block for bit, block in enumerate(self.blocks) if involved >> bit & 1]
        places, first = np.r_[*(block.at for block in blocks)], at.start or 0
        given = range(first, first + rows.shape[1])
        return _on(rows, given, places), places, DesignFreedom.of(blocks)

    def _has_fixed_effects(self, rows: FloatArray, at: slice) -> BoolArray:
        """Which rows involve fixed effects of the clusters, whose variation no sandwich sees."""
        mean = self.blocks[0]
        if mean.absorbed is None or at.start:
            return np.zeros(len(rows), dtype=bool)
        whitened = unit_rows(rows[:, mean.at] @ mean.whitener.T)
        return ((whitened @ mean.absorbed.T) ** 2).sum(axis=1) > FULL_LEVERAGE

    def each(self, rows: FloatArray, at: slice) -> FloatArray:
        """Infinite for a quantity without a variance, and NaN for one that cannot be tested."""
        known = np.isfinite(rows).all(axis=1) & ~self._has_fixed_effects(rows, at)
        df, involved = np.where(known, np.inf, np.nan), self._involved(rows, at) * known
        for blocks in np.flatnonzero(np.bincount(involved)[1:]) + 1:
            which = involved == blocks
            df[which] = self._each(*self._within(rows[which], at, int(blocks)))
        return df

    def joint(self, rows: FloatArray, at: slice, rank: int) -> tuple[float, float]:
        if self._has_fixed_effects(rows, at).any():
            reason = "they involve fixed effects of the clusters, whose variation no sandwich sees"
            _no_joint_test(len(rows), reason, "Test the other coefficients")
            return np.nan, np.nan
        involved = int(np.bitwise_or.reduce(self._involved(rows, at)))
        df = self._joint(*self._within(rows, at, involved), rank)
        if df <= rank - 1:
            _no_joint_test(rank, f"the clusters give them only {df:.3g} degrees of freedom")
            return np.nan, np.nan
        return df - rank + 1, (df - rank + 1) / df


@dataclass(frozen=True, eq=False, kw_only=True)
class BellMcCaffreyDf(_ContrastDf):
    """``df="bell_mccaffrey"``: the degrees of freedom that the design alone gives."""

    leverages: tuple[Leverages, ...]

    @property
    def blocks(self) -> tuple[Leverages, ...]:
        return self.leverages


@dataclass(frozen=True, eq=False, kw_only=True)
class SmallSampleDf(_ContrastDf):
    """The lesser of Bell and McCaffrey's degrees of freedom, and those of the influence values.

        nu_2 = 0.75 q (q + 1) / sum_i (d_i' C' inv(C V C') C d_i) ** 2

    for q contrasts C with the covariance C V C'. It is small if a few clusters make up most of the
    variance, as they do under heavy tails.
    """

    sample: SmallSample

    @property
    def blocks(self) -> tuple[Leverages, ...]:
        return self.sample.leverages

    def _least(self, places: IntArray) -> float:
        return self.sample.least_df if places[0] >= self.blocks[0].at.stop else 0.0

    def _each(self, rows: FloatArray, places: IntArray, design: DesignFreedom) -> FloatArray:
        influence = self.sample.influence[:, places]
        tails = np.maximum(power_sums(influence, rows, 4), 1 / len(influence))
        return np.maximum(design.each(rows, 2 * _TAIL_FACTOR / tails), self._least(places))

    def _joint(self, rows: FloatArray, places: IntArray, design: DesignFreedom, q: int) -> float:
        influence = self.sample.influence[:, places]
        rows = standardised(rows, np.zeros(len(rows)), influence.T @ influence)[0]
        if len(rows) < q:
            _no_joint_test(q, f"their covariance has rank {len(rows)}, for want of clusters")
            return np.nan
        squares = ((influence @ rows.T) ** 2).sum(axis=1)
        df = design.joint(rows, _TAIL_FACTOR * q * (q + 1) / (squares @ squares))
        return max(df, self._least(places))


@dataclass(frozen=True, eq=False)
class SmallSampleLimits(LimitRule):
    """Limits that allow for the bias of alpha, and for the skewness of its t statistic.

    A contrast with the part a in alpha has ``x_i = a' d_i,alpha``, and the standard error sigma.
    Its bias correction is that of a' alpha, over sigma. Its skewness correction is

        b = (k (sum x_i^2)^2 + sum x_i^3 / 6) / sigma^3,

    cut to [-0.5, 0.5]. Here k is the rate at which the log standard error grows with the estimate.
    """

    sample: SmallSample

    def curved(self, curvatures: FloatArray) -> "SmallSampleLimits":
        """The limits for a nonlinear function of the last coefficients, with the Jacobian J.

        Its covariance is J Omega J', so each derivative of Omega gains ``C Omega + Omega C'``,
        where the curvature C is inv(J) times that derivative of J.
        """
        q, sample = len(curvatures), self.sample
        terms = np.zeros_like(sample.normal_cov_derivatives)
        terms[-q:, -q:] = curvatures @ sample.normal_cov[-q:]
        derivatives = sample.normal_cov_derivatives + terms + terms.mT
        return SmallSampleLimits(replace(sample, normal_cov_derivatives=derivatives))

    def _growth(self, rows: FloatArray) -> FloatArray:
        """``k = sum_l (Omega a)_l a' Omega_l a / (2 (a' Omega a)^2)``, for each row a.

        Omega_l is the derivative of Omega in coefficient l. If a' Omega a is not positive, k is 0.
        """
        omega, derivatives = self.sample.normal_cov, self.sample.normal_cov_derivatives
        directions, rise = rows @ omega, np.empty(len(rows))
        for at in chunks(len(rows), omega.size):
            along = np.tensordot(directions[at], derivatives, 1)
            rise[at] = np.einsum("ka,ka->k", (along @ rows[at, :, None])[..., 0], rows[at])
        variance = np.einsum("ka,ka->k", directions, rows)
        return rise / (2 * np.where(variance > 0, variance, np.inf) ** 2)

    def each(self, rows: FloatArray, at: slice) -> tuple[Any, Any]:
        influence = self.sample.influence
        size = influence.shape[1]
        given, alpha = range(size)[at], np.arange(size - len(self.sample.normal_cov), size)
        if not len(alpha) or given.stop <= alpha[0]:
            return 0.0, 0.0
        errors = np.sqrt(variances(rows, influence[:, at].T @ influence[:, at]))
        errors, on_alpha = np.where(errors > 0, errors, np.inf), influence[:, alpha]
        # With sigma as the unit, the fourth power of a tiny standard error cannot underflow.
        parts = _on(np.nan_to_num(rows), given, alpha) / errors[:, None]
        squares = variances(parts, on_alpha.T @ on_alpha)
        cubes = power_sums(on_alpha, parts, 3) * squares**1.5
        skewness = self._growth(parts) * squares**2 + cubes / 6
        bias = parts @ self.sample.bias_correction[alpha]
        return bias, skewness.clip(-_MOST_SKEWNESS, _MOST_SKEWNESS)

    def joint(
        self, rows: FloatArray, at: slice, difference: FloatArray, inner: FloatArray
    ) -> tuple[float, int]:
        """The squared statistic of the contrast in which the corrected estimate differs most."""
        rows, difference, q = standardised(rows, difference, inner)
        if len(rows) < q:
            _no_joint_test(q, f"their covariance has rank {len(rows)}, for want of clusters")
            return np.nan, q
        weights = difference + rows @ self.sample.bias_correction[at]
        if not weights.any():
            return 0.0, q
        weights /= np.linalg.norm(weights)
        one = np.ones(1)
        corrections = self.each((weights @ rows)[None], at)
        contrast = Contrasts(one * (weights @ difference), one, one, *corrections)
        return float(contrast.statistic[0] ** 2), q
