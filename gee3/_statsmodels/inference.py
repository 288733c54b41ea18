"""Standard errors, intervals and tests for one vector of coefficients."""

from dataclasses import replace
from functools import cached_property, lru_cache
from typing import Any

import numpy as np
import pandas as pd
from statsmodels.stats.contrast import ContrastResults
from statsmodels.tools.sm_exceptions import ValueWarning

from gee3._data.alignment import by_name
from gee3._design.regressions import linear_hypothesis
from gee3._engine.covariance.sandwiches import residual_clusters
from gee3._errors import Caveat, DataError
from gee3._fitted.fitted import Fitted
from gee3._inference.estimates import Contrasts, DfRule, Estimates, JointTest
from gee3._types import Equation, FloatArray


def _square(cov_p: Any, names: list[str]) -> FloatArray:
    """A covariance of the caller's, by its labels if it has them."""
    if isinstance(cov_p, pd.DataFrame):
        cov_p = by_name(by_name(cov_p, names, "cov_p").T, names, "cov_p").T
    return np.asarray(cov_p)


class _Tests(ContrastResults):
    """statsmodels' record of tests one at a time, with gee3's p-values and limits."""

    def __init__(self, found: Contrasts, uses_t: bool) -> None:
        common = {"effect": found.estimate, "sd": found.se}
        if uses_t:
            df = found.df[0] if (found.df == found.df[0]).all() else found.df
            super().__init__(t=found.statistic, df_denom=df, **common)
        else:
            super().__init__(statistic=found.statistic, distribution="norm", **common)
        self._found, self.pvalue = found, np.squeeze(found.pvalue)

    def conf_int(self, alpha: float = 0.05) -> FloatArray:
        return self._found.limits(alpha).T

    def __repr__(self) -> str:
        return str(self)  # statsmodels would put the name of this class first


@lru_cache(maxsize=256)
def _index_of(names: tuple[str, ...]) -> pd.Index:
    """Making an index of text takes as long as an iteration of a small fit."""
    return pd.Index(names)


class Inference:
    """The members that the results of every equation share."""

    _fitted: Fitted
    _equation: Equation | None = None

    @cached_property
    def _estimates(self) -> Estimates:
        return self._fitted.estimates(self._equation)

    @property
    def _labelled(self) -> bool:
        return self._fitted.specification.labelled

    def _t_rule(self, purpose: str) -> DfRule:
        """For a t or F test of a fit whose own tests are z tests."""
        return DfRule(residual_clusters(self._fitted.fit, purpose))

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
        """The coefficients over their standard errors.

        Under ``"small_sample"`` those of the scale and the correlation are corrected for bias and
        skewness, as their limits are. Those of AR(1) are taken at the usual lag between visits.
        """
        return self._by_name(self._estimates.each().statistic)

    @property
    def pvalues(self) -> Any:
        """Two-sided p-values, from t with `df` degrees of freedom."""
        return self._by_name(self._estimates.each().pvalue)

    @property
    def df(self) -> Any:
        """Each coefficient's degrees of freedom; infinite for z tests.

        Those that come from the design are NaN for fixed effects of the clusters.
        """
        return self._by_name(self._estimates.each().df)

    def _intervals(self, estimates: Estimates, alpha: float) -> Any:
        intervals = estimates.each().limits(alpha).T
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
        cov = self._estimates.cov if cov_p is None else _square(cov_p, names)
        cov = cov if scale is None else cov * scale
        if (column is not None and r_matrix is not None) or (
            other is not None and r_matrix is None
        ):
            raise ValueError("Give column, or r_matrix with or without other.")
        if r_matrix is not None:
            left = np.asarray(by_name(r_matrix, names, "r_matrix"))
            right = left if other is None else np.asarray(by_name(other, names, "other"))
            return left @ cov @ right.T
        if column is None:
            return self._by_name(cov)
        at = [names.index(k) if isinstance(k, str) else k for k in np.atleast_1d(column).tolist()]
        block = cov[np.ix_(at, at)]
        return self._by_name(block, [names[k] for k in at]) if np.ndim(column) else block[0, 0]

    def _one_df(self, estimates: Estimates, purpose: str) -> DfRule:
        """For a covariance of the caller's, where a type's own degrees of freedom do not hold."""
        return estimates.df_rule if estimates.df_rule.is_constant else self._t_rule(purpose)

    def _under(self, cov_p: Any, use_t: bool | None, purpose: str) -> Estimates:
        """The estimates as the arguments of a test change them."""
        estimates = self._estimates
        if cov_p is not None:
            rule, identity = self._one_df(estimates, purpose), np.eye(len(estimates.names))
            estimates = Estimates(
                estimates.names, estimates.params, identity, _square(cov_p, estimates.names), rule
            )
        if use_t is not None and use_t != estimates.df_rule.uses_t:
            estimates = replace(estimates, df_rule=self._t_rule(purpose) if use_t else DfRule())
        return estimates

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
        estimates = self._under(cov_p, use_t, "A t test")
        left, right = linear_hypothesis(r_matrix, estimates.names, "The hypothesis")
        return _Tests(estimates.each(left, right), estimates.df_rule.uses_t)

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
        estimates = self._under(cov_p, use_f, "An F test")
        left, right = linear_hypothesis(r_matrix, estimates.names, "The hypothesis")
        if invcov is None:
            test = estimates.joint(left, right)
        else:
            difference = left @ estimates.params - right
            df = self._one_df(estimates, "An F test").df
            test = JointTest(float(difference @ np.asarray(invcov) @ difference), len(left), df)
        if not test.df:
            raise DataError(
                "The hypothesis has no variance to test it with: a constraint fixes it."
            )
        if test.df < len(left):
            Caveat(
                f"The covariance of the {len(left)} hypotheses has rank {test.df}, so only that "
                "many are tested. Some are redundant, or there are too few clusters.",
                ValueWarning,
            ).warn()
        test = test._replace(df=df_constraints or test.df)
        statistic = np.full((1, 1), test.statistic) if scalar is False else test.statistic
        if not np.isinf(test.df_denom):
            return ContrastResults(F=statistic, df_denom=test.df_denom, df_num=test.df)
        return ContrastResults(df_denom=test.df, statistic=statistic, distribution="chi2")

    def f_test(self, r_matrix: Any, cov_p: Any = None, invcov: Any = None) -> ContrastResults:
        """`wald_test` against F: on n - p degrees of freedom, for n clusters, if tests are z."""
        return self.wald_test(r_matrix, cov_p, invcov, use_f=True)
