"""Criteria and tests of a fit."""

from collections.abc import Iterable
from typing import TYPE_CHECKING, Any

import pandas as pd

from gee3._selection import information
from gee3._selection.criteria import Evidence, criteria
from gee3._selection.hypotheses import term_tests
from gee3._selection.information import QIC, Penalty, penalty_weight, qic_parts
from gee3._statsmodels.results_part import ResultsPart
from gee3._types import Equation

if TYPE_CHECKING:
    from gee3._statsmodels.results import GEE3Results


class ChoosingMethods(ResultsPart):
    """A part of ``GEE3Results``."""

    def _equation_qic(
        self,
        equation: Equation,
        scale: Any = None,
        penalty: Penalty = "aic",
        cov_type: str = "yf",
        saturated_term: bool = True,
    ) -> QIC:
        if scale is not None and equation != "mean":
            raise TypeError("scale is an argument of the mean's QIC only.")
        weight = penalty_weight(penalty, self._whole._fit.n_clusters)
        return qic_parts(self._whole, equation, scale, cov_type, saturated_term).qic(weight)

    def qic(
        self,
        scale: Any = None,
        n_step: int | None = None,
        *,
        penalty: Penalty = "aic",
        cov_type: str = "yf",
        saturated_term: bool = True,
    ) -> QIC:
        """Pan's quasi-likelihood information criterion for the mean. Smaller is better.

        QIC is ``-2 Q + k CIC`` and QICu is ``-2 Q + k p``, where Q is the quasi-likelihood under
        independence.

        Parameters
        ----------
        scale : float, array or GEE3Results, optional
            The scale: one number, one for each row used, or the fitted scale of a larger fit.
            The default is this fit's own. Mean models can be compared only under one common
            scale, which ``gee3.compare`` sees to.
        n_step : int, optional
            Accepted as in statsmodels, and not needed: Q has a closed form, or is integrated
            adaptively.
        penalty : {"aic", "bic"} or float
            k: 2, the log of the number of clusters, or the number given.
        cov_type : str
            The covariance inside CIC. It is Yan and Fine's, whatever the fit's own is.
        saturated_term : bool
            False leaves out the part of Q that depends on the responses alone.

        Returns
        -------
        QIC
            The named tuple ``(qic, qicu)``.
        """
        return self._equation_qic("mean", scale, penalty, cov_type, saturated_term)

    def qicu(
        self, scale: Any = None, *, penalty: Penalty = "aic", saturated_term: bool = True
    ) -> float:
        """QICu alone: the second value of `qic`, which describes the arguments."""
        return self._equation_qic("mean", scale, penalty, saturated_term=saturated_term).qicu

    def cic(self, scale: Any = None, *, cov_type: str = "yf") -> float:
        """Hin and Wang's correlation information criterion. Smaller is better.

        It is the trace of the mean's information under independence times its covariance, and
        compares working correlations for one mean model. `qic` describes the arguments.
        """
        return qic_parts(self._whole, "mean", scale, cov_type).trace

    def lic(self, full: "GEE3Results | None" = None, penalty: Penalty = "bic") -> float:
        """The joint least squares information criterion of Xu et al. Smaller is better.

        It is this fit's squared distance from `full`, measured by the slope of `full`, plus k
        times the trace of its own slope times its own sandwich covariance.

        Parameters
        ----------
        full : GEE3Results, optional
            A fit of the same rows that contains this one. By default the fit itself, which
            leaves only the penalty. Compare only values that share one `full`.
        penalty : {"bic", "aic"} or float
            k: the log of the number of clusters, 2, or the number given.

        Raises
        ------
        DataError
            If this fit is not nested in `full`, or uses other rows.
        """
        return information.lic(self._whole, full, penalty)

    def criteria(
        self,
        names: str | Iterable[str] | None = None,
        scale: Any = None,
        saturated_term: bool = True,
    ) -> pd.Series:
        """Criteria for choosing a model. Smaller is better for each.

        Parameters
        ----------
        names : str or list of str, optional
            In any case. By default QIC, QICu, CIC, LIC, QICm2, GHYC, PAC, RJC, AGPC and SGPC, as
            far as they apply. EAIC and EBIC come only when named.
        scale, saturated_term
            As in `qic`. They affect QIC, QICu, CIC and QICm2.

        Returns
        -------
        pandas.Series
            Its ``attrs["not_applicable"]`` says why each missing criterion was left out. One
            that was named and does not apply raises that reason instead.
        """
        return criteria(Evidence.of(self._whole, scale, saturated_term), names)

    def anova(
        self, test: str = "wald", kind: str = "sequential", equation: Equation = "mean"
    ) -> pd.DataFrame:
        """Test each term of one equation.

        Parameters
        ----------
        test : {"wald", "score"}
            The Wald test uses this fit's ``cov_type``, and is an F test under ``use_t``. The
            generalised score test uses the plain sandwich at the smaller model's fit.
        kind : {"sequential", "marginal"}
            Sequential tests add the terms one at a time, main effects before interactions, and
            refit all equations. Marginal tests remove one term's columns from this fit, so a
            main effect inside an interaction is tested at the other variable's reference value.
        equation : {"mean", "scale", "corr"}

        Returns
        -------
        pandas.DataFrame
            ``statistic``, ``df`` and ``pvalue`` for each term but the intercept; for F tests also
            ``df_denom``.
        """
        return term_tests(self._whole, test, kind, equation)
