"""The results' methods that make tables and figures for a paper."""

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import pandas as pd

from gee3._reporting import forest, means, tidy
from gee3._reporting.grid import Weighting
from gee3._statsmodels.results_part import ResultsPart

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class ReportingMethods(ResultsPart):
    """A part of ``GEE3Results``."""

    def tidy(self, exponentiate: bool = False, alpha: float = 0.05) -> pd.DataFrame:
        """The coefficients of all equations in one long table.

        Parameters
        ----------
        exponentiate : bool
            Exponentiate the estimates and intervals of the mean, which gives odds, risk or rate
            ratios, and those of a scale with the log link. ``std_error`` and ``statistic`` stay
            on the link's scale, and the correlation's rows stay as they are.
        alpha : float
            The intervals have confidence ``1 - alpha``.

        Returns
        -------
        DataFrame
            ``equation`` ("mean", "scale" or "corr"), ``term``, ``estimate``, ``std_error``,
            ``statistic``, ``pvalue``, ``conf_low``, ``conf_high`` and ``exponentiated``.
        """
        return tidy.tidy(self._whole, exponentiate, alpha)

    def marginal_means(
        self,
        factors: str | Sequence[str],
        at: Mapping[str, Any] | None = None,
        *,
        weights: Weighting = "equal",
        offset: float | None = None,
        alpha: float = 0.05,
    ) -> means.MarginalMeans:
        """Estimated marginal means, under the fit's covariance and degrees of freedom.

        The linear predictor is averaged over the levels of the other factors, with numeric
        columns at their means, and then transformed. As in R's emmeans, a numeric column with
        two values counts as a factor.

        Parameters
        ----------
        factors : str or list of str
            Columns of the data. Each combination of their levels gets a mean.
        at : dict, optional
            For some columns, the value or the values to use.
        weights : {"equal", "proportional"}
            Average over the other factors' levels equally, or by their numbers of rows.
        offset : float, optional
            By default the mean of the model's offset and log exposure. 0 gives rates for one
            unit of exposure.
        alpha : float
            The intervals have confidence ``1 - alpha``.

        Returns
        -------
        DataFrame
            ``estimate``, ``std_error``, ``conf_low`` and ``conf_high`` on the response's scale;
            ``linear``, ``linear_std_error``, ``linear_low`` and ``linear_high`` on the link's;
            and ``df``. Its method ``contrasts()`` compares the means.
        """
        return means.marginal_means(self._whole, factors, at, weights, offset, alpha)

    def plot_coefficients(
        self, exponentiate: bool = False, alpha: float = 0.05, intercepts: bool = True
    ) -> "Figure":
        """A forest plot of `tidy`, with a panel for each equation.

        Parameters
        ----------
        exponentiate : bool
            As in `tidy`. Ratios get a logarithmic axis.
        alpha : float
            The intervals have confidence ``1 - alpha``.
        intercepts : bool
            False leaves out the intercepts of the mean and of the scale.

        Returns
        -------
        matplotlib.figure.Figure
        """
        return forest.plot_coefficients(self._whole, exponentiate, alpha, intercepts)
