"""The studentized range, for many contrasts at once. SciPy integrates anew for each value."""

import numpy as np
from scipy import special
from scipy.interpolate import make_interp_spline
from scipy.optimize import elementwise

from gee3._inference.freedom import chunks
from gee3._inference.intervals import critical_value
from gee3._progress import progress
from gee3._types import FloatArray

# The range of standard normals exceeds this with a chance of about exp(-100).
_WIDEST = 20.0
_STEP = 0.05
_NEGLIGIBLE = 1e-30
_NODES = 128


class StudentizedRange:
    """The range of `n_means` standard normals over s, where ``df s ** 2`` is chi-squared."""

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
        """Gauss's rule over log s, where neither its density nor the range's tail is flat."""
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
        # It lies between that of one contrast, and Bonferroni's.
        ends = [2**0.5 * critical_value(alpha / n, distinct) for n in (1, self.n_means**2)]
        found = elementwise.find_root(
            lambda q, df: self.tail(q, df) - alpha,
            ends,
            args=(distinct,),
            tolerances={"xrtol": 1e-12},
        )
        return found.x[places]
