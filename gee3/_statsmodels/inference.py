"""Standard errors, intervals and tests for one vector of coefficients."""

from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from statsmodels.stats.contrast import ContrastResults
from statsmodels.tools.sm_exceptions import ValueWarning

from gee3._design.settings import linear_hypothesis
from gee3._engine.algebra.linalg import symmetric
from gee3._errors import DataError, Note
from gee3._inference.intervals import critical_value, two_sided_pvalues, variances
from gee3._inference.wald import wald_statistic
from gee3._types import FloatArray


class Estimates(NamedTuple):
    """Coefficients, whose covariance is ``matrix @ inner @ matrix.T``.

    `inner` is in the engine's coordinates, where contrasts lose no digits.
    df : of the t distribution; infinite for the normal.
    """

    names: list[str]
    params: FloatArray
    matrix: FloatArray
    inner: FloatArray
    df: float

    def variances(self, contrasts: FloatArray | None = None) -> FloatArray:
        """Of the coefficients, or of each row of `contrasts` times them."""
        rows = self.matrix if contrasts is None else contrasts @ self.matrix
        return variances(rows, self.inner)

    @property
    def cov(self) -> FloatArray:
        return symmetric(self.matrix @ self.inner @ self.matrix.T)

    @property
    def bse(self) -> FloatArray:
        return np.sqrt(self.variances())

    @property
    def tvalues(self) -> FloatArray:
        """NaN for a coefficient that a constraint fixes."""
        bse = self.bse
        return self.params / np.where(bse > 0, bse, np.nan)

    @property
    def pvalues(self) -> FloatArray:
        return two_sided_pvalues(self.tvalues, self.df)

    def intervals(self, alpha: float) -> FloatArray:
        return self.params[:, None] + np.outer(self.bse, [-1, 1]) * critical_value(alpha, self.df)


@lru_cache(maxsize=256)
def _index_of(names: tuple[str, ...]) -> pd.Index:
    """Making an index of text takes as long as an iteration of a small fit."""
    return pd.Index(names)


class Inference:
    """The members that the results of every equation share."""

    _estimates: Estimates
    _labelled: bool

    def _t_df(self, purpose: str) -> float:
        """The degrees of freedom of t and F tests."""
        raise NotImplementedError

    def _by_name(self, values: FloatArray, names: list[str] | None = None) -> Any:
        """A vector or a square matrix, labelled if the model was made from pandas objects."""
        if not self._labelled:
            return values.copy()
        index = _index_of(tuple(names or self._estimates.names))
        if values.ndim == 1:
            return pd.Series(values, index.view(), copy=True)
        return pd.DataFrame(values, index.view(), index.view(), copy=True)

    @property
    def params(self) -> Any:
        """The coefficients."""
        return self._by_name(self._estimates.params)

    @property
    def bse(self) -> Any:
        """The standard errors, under the fit's ``cov_type``."""
        return self._by_name(self._estimates.bse)

    @property
    def tvalues(self) -> Any:
        """The coefficients over their standard errors."""
        return self._by_name(self._estimates.tvalues)

    @property
    def pvalues(self) -> Any:
        """Two-sided p-values: from the normal distribution, or from t under ``use_t``."""
        return self._by_name(self._estimates.pvalues)

    def _intervals(self, estimates: Estimates, alpha: float) -> Any:
        intervals = estimates.intervals(alpha)
        return pd.DataFrame(intervals, estimates.names) if self._labelled else intervals

    def conf_int(self, alpha: float = 0.05) -> Any:
        """Confidence intervals of level ``1 - alpha``, one row for each coefficient."""
        return self._intervals(self._estimates, alpha)

    def cov_params(
        self,
        r_matrix: Any = None,
        column: Any = None,
        scale: float | None = None,
        cov_p: Any = None,
        other: Any = None,
    ) -> Any:
        """The covariance of the coefficients.

        Parameters
        ----------
        r_matrix, other : array_like, optional
            Gives ``r_matrix @ cov @ other.T``; `other` defaults to `r_matrix`.
        column : int, str or a list of them, optional
            Gives the block of these coefficients.
        scale : float, optional
            Multiplies the covariance.
        cov_p : array_like, optional
            Takes the place of the fit's covariance.

        Returns
        -------
        DataFrame or ndarray
        """
        names = self._estimates.names
        cov = self._estimates.cov if cov_p is None else np.asarray(cov_p)
        cov = cov if scale is None else cov * scale
        if (column is not None and r_matrix is not None) or (
            other is not None and r_matrix is None
        ):
            raise ValueError("Give column, or r_matrix with or without other.")
        if r_matrix is not None:
            return np.asarray(r_matrix) @ cov @ np.asarray(r_matrix if other is None else other).T
        if column is None:
            return self._by_name(cov)
        at = [names.index(k) if isinstance(k, str) else k for k in np.atleast_1d(column).tolist()]
        block = cov[np.ix_(at, at)]
        return self._by_name(block, [names[k] for k in at]) if np.ndim(column) else block[0, 0]

    def _under(self, cov_p: Any) -> Estimates:
        estimates = self._estimates
        if cov_p is None:
            return estimates
        return estimates._replace(matrix=np.eye(len(estimates.names)), inner=np.asarray(cov_p))

    def t_test(
        self, r_matrix: Any, cov_p: Any = None, use_t: bool | None = None
    ) -> ContrastResults:
        """Test linear hypotheses one at a time.

        Parameters
        ----------
        r_matrix : str, array_like or tuple
            Text such as ``"a = b, c = 0"``, a matrix R for ``R @ params = 0``, or (R, q).
        cov_p : array_like, optional
            Takes the place of the fit's covariance.
        use_t : bool, optional
            Whether to use t and not the normal distribution. By default, as the fit does.

        Returns
        -------
        statsmodels.stats.contrast.ContrastResults
        """
        estimates = self._under(cov_p)
        left, right = linear_hypothesis(r_matrix, estimates.names, "The hypothesis")
        effect, sd = left @ estimates.params, np.sqrt(estimates.variances(left))
        statistic = (effect - right) / np.where(sd > 0, sd, np.nan)
        if np.isfinite(estimates.df) if use_t is None else use_t:
            return ContrastResults(
                effect=effect, t=statistic, sd=sd, df_denom=self._t_df("A t test")
            )
        return ContrastResults(effect=effect, statistic=statistic, sd=sd, distribution="norm")

    def wald_test(
        self,
        r_matrix: Any,
        cov_p: Any = None,
        invcov: Any = None,
        use_f: bool | None = None,
        df_constraints: int | None = None,
        scalar: bool | None = True,
    ) -> ContrastResults:
        """Test linear hypotheses jointly.

        Parameters
        ----------
        r_matrix, cov_p
            As in `t_test`.
        invcov : array_like, optional
            The inverse covariance of the hypotheses, in the place of the computed one.
        use_f : bool, optional
            Whether to use F and not chi-squared. By default, if the fit has ``use_t``.
        df_constraints : int, optional
            Takes the place of the number of independent hypotheses.
        scalar : bool, default True
            With False the statistic is a 1 x 1 array.

        Returns
        -------
        statsmodels.stats.contrast.ContrastResults
        """
        estimates = self._under(cov_p)
        left, right = linear_hypothesis(r_matrix, estimates.names, "The hypothesis")
        gap = left @ estimates.params - right
        if invcov is None:
            chi2, rank = wald_statistic(left @ estimates.matrix, gap, estimates.inner)
        else:
            chi2, rank = float(gap @ np.asarray(invcov) @ gap), len(left)
        if not rank:
            raise DataError(
                "The hypothesis has no variance to test it with: a constraint fixes it."
            )
        if rank < len(left):
            Note(
                f"The covariance of the {len(left)} hypotheses has rank {rank}, so only that many "
                "are tested. Some are redundant, or there are too few clusters.",
                ValueWarning,
            ).warn()
        df = df_constraints or rank
        statistic = np.full((1, 1), chi2) if scalar is False else chi2
        if np.isfinite(estimates.df) if use_f is None else use_f:
            return ContrastResults(F=statistic / df, df_denom=self._t_df("An F test"), df_num=df)
        return ContrastResults(df_denom=df, statistic=statistic, distribution="chi2")

    def f_test(self, r_matrix: Any, cov_p: Any = None, invcov: Any = None) -> ContrastResults:
        """`wald_test` against the F distribution with n - p degrees of freedom, for n clusters."""
        return self.wald_test(r_matrix, cov_p, invcov, use_f=True)
