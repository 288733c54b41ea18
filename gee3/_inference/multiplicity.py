"""Tests and limits that hold for a family of contrasts at once."""

from typing import Literal

import numpy as np
from scipy import special
from scipy.interpolate import make_interp_spline
from scipy.optimize import elementwise
from statsmodels.stats.multitest import multipletests

from gee3._inference.estimates import Contrasts
from gee3._inference.freedom import chunks
from gee3._inference.intervals import check_alpha, critical_value
from gee3._progress import progress
from gee3._types import FloatArray

Adjustment = Literal["tukey", "sidak", "bonferroni", "holm", "fdr", "none"]

# The range of standard normals exceeds this with a chance of about exp(-100).
_WIDEST = 20.0
_STEP = 0.05
_NEGLIGIBLE = 1e-30
_NODES = 128


class StudentizedRange:
    """The range of k standard normals divided by s, where ``df s ** 2`` is chi-squared.

    With phi and Phi the normal density and distribution function, the range W has

        P(W > w) = k * integral of phi(z) (Phi(z) ** (k - 1) - (Phi(z) - Phi(z - w)) ** (k - 1)) dz.

    SciPy integrates this anew for each value, which is too slow for many contrasts. Here it is
    tabulated once, and then averaged over the distribution of s.
    """

    def __init__(self, n_means: int) -> None:
        self.n_means = n_means
        # The tail of the range itself, by the trapezoid rule over the largest value z.
        widths, z = np.arange(0, _WIDEST + _STEP, _STEP), np.arange(-9, _WIDEST, _STEP)
        below = special.ndtr(z)
        density = np.exp(-z * z / 2) * below ** (n_means - 1)
        outside = special.ndtr(z - widths[:, None]) / below
        tails = -np.expm1(special.xlog1py(n_means - 1, -outside)) @ density / density.sum()
        self._log_tail = make_interp_spline(widths, np.log(tails), 7)
        # Up to this width the tail is 1.
        self._narrowest = max(widths[tails > 1 - 1e-14].max(), 1e-14 ** (1 / (n_means - 1)))

    def _range_tail(self, widths: FloatArray) -> FloatArray:
        return np.exp(self._log_tail(np.minimum(widths, _WIDEST))) * (widths < _WIDEST)

    def _mixed(self, q: FloatArray, df: FloatArray) -> FloatArray:
        """The mean of P(W > q s), by Gauss-Legendre quadrature over log s.

        The nodes span only those s that have some density, and at which P is neither 0 nor 1.
        """
        shape = df / 2
        least = np.sqrt(special.gammaincinv(shape, _NEGLIGIBLE) / shape)
        most = np.sqrt(special.gammainccinv(shape, _NEGLIGIBLE) / shape)
        with np.errstate(divide="ignore"):
            ends = (np.array([[self._narrowest], [_WIDEST]]) / q).clip(least, most)
        (low, high), (below, within) = np.log(ends), special.gammainc(shape, shape * ends**2)
        nodes, weights = special.roots_sh_legendre(_NODES)
        logs = low + (high - low) * nodes[:, None]
        density = special.softmax(
            df * logs - shape * np.expm1(2 * logs) + np.log(weights)[:, None], 0
        )
        return below + (within - below) * (density * self._range_tail(q * np.exp(logs))).sum(axis=0)

    def tail(self, q: FloatArray, df: FloatArray) -> FloatArray:
        """The chance of exceeding each `q`, under its own degrees of freedom."""
        tails = np.where(np.isnan(df), np.nan, self._range_tail(q))
        finite = np.flatnonzero(np.isfinite(df))
        for at in progress(chunks(len(finite), _NODES), "Tukey's adjustment"):
            tails[finite[at]] = self._mixed(q[finite[at]], df[finite[at]])
        return tails

    def critical(self, alpha: float, df: FloatArray) -> FloatArray:
        """The value that is exceeded with chance `alpha`, for each of `df`."""
        distinct, places = np.unique(df, return_inverse=True)
        # It lies between the critical value of a single contrast and Bonferroni's.
        ends = [2**0.5 * critical_value(alpha / n, distinct) for n in (1, self.n_means**2)]
        found = elementwise.find_root(
            lambda q, df: self.tail(q, df) - alpha,
            ends,
            args=(distinct,),
            tolerances={"xrtol": 1e-12},
        )
        return found.x[places]


def adjusted(
    contrasts: Contrasts, n_means: int, adjust: Adjustment, alpha: float
) -> tuple[FloatArray, FloatArray]:
    """The p-values and the (2, contrasts) limits of contrasts between `n_means` means."""
    check_alpha(alpha)
    pvalues, count = contrasts.pvalue, len(contrasts.estimate)
    if adjust == "none" or count == 1:
        return pvalues, contrasts.limits(alpha)
    if adjust == "tukey":
        law = StudentizedRange(n_means)
        tails = law.tail(abs(contrasts.statistic) * 2**0.5, contrasts.df)
        # Far in the tail the integral is too rough, and Bonferroni's bound is nearly exact.
        tails = np.where(count * pvalues < 1e-10, count * pvalues, tails)
        critical = law.critical(alpha, contrasts.df) / 2**0.5
        return tails.clip(pvalues, count * pvalues), contrasts.limits_at(critical)
    with np.errstate(divide="ignore"):
        tails = multipletests(
            np.nan_to_num(pvalues, nan=1.0), method="fdr_bh" if adjust == "fdr" else adjust
        )[1]
    # Holm's and the FDR's p-values have no matching intervals; as in emmeans, take Bonferroni's.
    each = 1 - (1 - alpha) ** (1 / count) if adjust == "sidak" else alpha / count
    return np.where(np.isnan(pvalues), np.nan, tails), contrasts.limits(each)


def adjustment_name(adjust: Adjustment, count: int) -> str:
    """The adjustment of this many contrasts, in words."""
    if adjust == "none" or count == 1:
        return "no adjustment"
    name = "Benjamini and Hochberg" if adjust == "fdr" else adjust.capitalize()
    intervals = ", with Bonferroni's intervals" * (adjust in ("holm", "fdr"))
    return f"{name}'s adjustment for {count} contrasts{intervals}"
