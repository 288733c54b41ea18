"""The results' methods that check a fit: residuals, influence and plots."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, NoReturn

import numpy as np
import pandas as pd

from gee3._diagnostics import (
    correlation_plot,
    deletion,
    influence,
    local,
    panel,
    regressogram_plots,
    residuals,
    sensitivity,
)
from gee3._errors import NotApplicableError
from gee3._statsmodels.results_part import ResultsPart
from gee3._types import Equation

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

    from gee3._statsmodels.results import GEE3Results


def _refuse_independence_plot(name: str) -> NoReturn:
    raise NotApplicableError(
        f"{name} is not offered: statsmodels builds it from regressions that ignore the scale "
        "and correlation models, so its slope is not this fit's coefficient. Use "
        "plot_partial_residuals(column) or plot_regressogram(column)."
    )


class CheckingMethods(ResultsPart):
    """A part of ``GEE3Results``."""

    @property
    def resid_pearson_scaled(self) -> Any:
        """``(y - mu) / sqrt(phi v)``, with each row's own scale phi and precision weight."""
        return self._whole.resid_pearson / np.sqrt(self._whole._row_scales())

    @property
    def resid_deviance_scaled(self) -> Any:
        """``sign(y - mu) sqrt(d / phi)``, for each row's deviance d and its own scale phi."""
        return self._whole.resid_deviance / np.sqrt(self._whole._row_scales())

    @property
    def resid_mahalanobis(self) -> Any:
        """``e' inv(V) e / size`` for each cluster. It averages 1 where the model holds."""
        results = self._whole
        values = results._problem.per_cluster(residuals.mahalanobis_resid, results._fit.state)
        return results._per_cluster(values)

    def get_influence(
        self, level: influence.Level = "clusters", update_dep: bool = False
    ) -> influence.Influence:
        """Leverage, and the effect of deleting each cluster or each observation.

        Parameters
        ----------
        level : {"clusters", "observations"}
        update_dep : bool
            False holds the scale and the correlation while the mean takes one scoring step
            without the unit, at a cost linear in the data. True first re-estimates them without
            the unit, which costs a pass over the data for every unit.

        Returns
        -------
        Influence
            Has ``leverage``, ``dfbeta``, ``dfbetas`` and ``cooks_distance`` for the mean,
            ``summary_frame()`` and ``plot()``. For clusters, ``scale_influence`` and
            ``corr_influence`` hold the same for the other equations.
        """
        return influence.get_influence(self._whole, level, update_dep)

    def get_hat_matrix_diag(self) -> Any:
        """Each row's leverage: the diagonal of ``D inv(D' inv(V) D) D' inv(V)``.

        The leverages total the number of coefficients. Under a correlation, one may be negative.
        """
        results = self._whole
        return results._per_row(results._problem.per_row(deletion.row_leverage, results._fit))

    def local_influence(
        self,
        perturbation: local.Perturbation,
        covariate: str | None = None,
        params: str | Sequence[str] | None = None,
    ) -> pd.DataFrame:
        """Cook's local influence on the mean, with the scale and the correlation held.

        Parameters
        ----------
        perturbation : {"clusters", "observations", "response", "covariate"}
            What is moved a little: each cluster's weight, each row's weight, each response in
            its standard deviations, or each value of `covariate` in that column's.
        covariate : str, optional
            A column of the mean's design. Other columns that derive from it do not move.
        params : str or list of str, optional
            Measure the influence on these coefficients or terms only.

        Returns
        -------
        DataFrame
            For each cluster or row: ``total``, the curvature when it alone moves, and
            ``direction``, the size of its part in the unit direction of greatest curvature.
        """
        return local.local_influence(self._whole, perturbation, covariate, params)

    def sensitivity_params(
        self, dep_params_first: Any, dep_params_last: Any, num_steps: int
    ) -> list["GEE3Results"]:
        """Refit with the working correlation held at evenly spaced values.

        Parameters
        ----------
        dep_params_first, dep_params_last : float or array_like
            The ends of the range: the ``rho`` of an exchangeable or autoregressive structure, or
            the ``dep_params`` of a statsmodels ``CovStruct``.
        num_steps : int

        Returns
        -------
        list of GEE3Results
            With this fit's options. This fit and its model do not change.
        """
        return sensitivity.sensitivity_params(
            self._whole, dep_params_first, dep_params_last, num_steps
        )

    params_sensitivity = sensitivity_params

    def plot_diagnostics(self, n_labels: int = 3) -> "Figure":
        """Residuals against the fitted mean, and the misfit and influence of each cluster.

        Parameters
        ----------
        n_labels : int
            How many of the most extreme clusters to name in each panel.

        Returns
        -------
        matplotlib.figure.Figure
        """
        return panel.plot_diagnostics(self._whole, n_labels)

    def plot_regressogram(
        self,
        x: Any = None,
        pair_x: Any = None,
        *,
        by: Any = None,
        bins: int | None = None,
        equations: Sequence[Equation] | Equation | None = None,
        alpha: float = 0.05,
    ) -> "Figure":
        """The empirical mean, variance and correlation in bins, against the fitted ones.

        A band is the interval of the fitted value, averaged over the bin. A bar is the
        cluster-robust interval of the empirical value around it. Both are pointwise, and a bin
        with fewer than 5 clusters has no bar.

        Parameters
        ----------
        x : str or array_like, optional
            What the mean and the variance run over: a column, or "fitted". By default the time,
            or without one the fitted mean.
        pair_x : str or array_like, optional
            What the correlation runs over: "lag" (the default), "fitted", or a column, which
            gives each pair its mean or its two levels.
        by : str or array_like, optional
            Draw each level of this column separately.
        bins : int, optional
            The number of quantile bins. By default each of up to 20 distinct values has its own,
            and more values get 3 to 10, by the number of clusters.
        equations : list of {"mean", "scale", "corr"}, optional
            The panels to draw.
        alpha : float
            Bands and bars have confidence ``1 - alpha``.

        Returns
        -------
        matplotlib.figure.Figure
        """
        return regressogram_plots.plot_regressogram(
            self._whole, x, pair_x, by, bins, alpha, equations
        )

    def plot_correlation(self, x: Any = None, bins: int | None = None) -> "Figure":
        """The fitted correlation matrix beside that of the scaled Pearson residuals.

        Each entry averages over the pairs of rows that have its two values.

        Parameters
        ----------
        x : str or array_like, optional
            What indexes the matrix. By default the time, or the position in the cluster. Where
            rows of a cluster share a value, the diagonal is the correlation between them.
        bins : int, optional
            As in `plot_regressogram`.

        Returns
        -------
        matplotlib.figure.Figure
        """
        return correlation_plot.plot_correlation(self._whole, x, bins)

    def plot_isotropic_dependence(
        self, ax: "Axes | None" = None, xpoints: int = 10, min_n: int = 50
    ) -> "Figure":
        """The correlation panel of `plot_regressogram`, under statsmodels' name.

        It has at most `xpoints` bins of the lag, and leaves out those with fewer than `min_n`
        pairs. It is drawn on `ax`, if that is given.
        """
        return regressogram_plots.plot_isotropic_dependence(self._whole, ax, xpoints, min_n)

    def plot_partial_residuals(self, focus_exog: str | int, ax: "Axes | None" = None) -> "Figure":
        """One column's part of the linear predictor plus the working residuals, over that column.

        `focus_exog` is the name or the position of a column of the mean's design. A curve in the
        binned averages suggests a transformation. It is drawn on `ax`, if that is given.
        """
        return panel.plot_partial_residuals(self._whole, focus_exog, ax)

    def plot_added_variable(self, *args: Any, **kwargs: Any) -> NoReturn:
        """Not offered. Use `plot_partial_residuals` or `plot_regressogram`."""
        _refuse_independence_plot("plot_added_variable")

    def plot_ceres_residuals(self, *args: Any, **kwargs: Any) -> NoReturn:
        """Not offered. Use `plot_partial_residuals` or `plot_regressogram`."""
        _refuse_independence_plot("plot_ceres_residuals")
