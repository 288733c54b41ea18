"""The members of the results that check a fit: residuals, influence, a test and plots."""

from collections.abc import Sequence
from functools import partial
from typing import TYPE_CHECKING, Any

import pandas as pd

from gee3._diagnostics import (
    correlation_plot,
    influence,
    local,
    panel,
    regressogram_plots,
)
from gee3._diagnostics.hausman import hausman_test
from gee3._fitted import values
from gee3._fitted.fitted import Fitted
from gee3._reporting.distribution_plot import plot_distribution
from gee3._statsmodels.results_members import of_rows
from gee3._types import Equation

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


class Checks:
    """A part of ``GEE3Results``."""

    _fitted: Fitted

    resid_pearson_scaled = of_rows(
        partial(values.pearson_resid, scaled=True),
        "``(y - mu) / sqrt(phi v)``, with each row's own scale phi and precision weight.",
    )
    resid_deviance_scaled = of_rows(
        partial(values.deviance_resid, scaled=True),
        "``sign(y - mu) sqrt(d / phi)``, for each row's deviance d and its own scale phi.",
    )

    @property
    def resid_mahalanobis(self) -> Any:
        """``e' inv(V) e / size`` over each cluster's observed rows. It should average 1.

        Here e is the response less its mean, and V is the cluster's fitted covariance.
        """
        return values.by_cluster(self._fitted.model, values.mahalanobis_resid(self._fitted))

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
        return influence.get_influence(self._fitted, level, update_dep)

    def get_hat_matrix_diag(self) -> Any:
        """Each row's leverage: the diagonal of ``D inv(D' inv(V) D) D' inv(V)``.

        The leverages total the number of coefficients. Under a correlation, one may be negative.
        """
        fitted = self._fitted
        fitted.model.require("row_influence")
        return values.by_row(
            fitted.model, fitted.problem.per_row(influence.row_leverage, fitted.fit)
        )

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
        return local.local_influence(self._fitted, perturbation, covariate, params)

    def hausman_test(self) -> pd.DataFrame:
        """Test whether the working correlation changes what the mean's coefficients estimate.

        It does when the size of a cluster is related to its responses, or when a covariate responds
        to earlier responses. Otherwise this fit and its independence fit estimate the same thing.

        Returns
        -------
        DataFrame
            For each coefficient of the mean: this fit's ``estimate``, the ``independence`` fit's,
            and the ``std_error``, ``statistic`` and ``pvalue`` of their difference. The last two
            are NaN where the design makes the estimates equal, as balanced clusters can.

        See Also
        --------
        sensitivity_params : Refits with the correlation held at a range of values.

        Notes
        -----
        The independence fit keeps this fit's rows, weights and model of the scale. With n clusters,
        p coefficients, and ``a_i`` and ``b_i`` the influence values ``inv(S) U_i`` of cluster i in
        the two fits, the variance of the difference is::

            n / (n - p) * sum (a_i - b_i)**2

        Unlike Hausman's own variance, it does not assume that either fit is efficient. The
        statistic is referred to the normal distribution. If the fit's own tests use t, so does this
        one, with n - p degrees of freedom, or with the number given as ``df``.

        References
        ----------
        Hausman, J. A. (1978). Specification tests in econometrics. *Econometrica* 46, 1251-1271.

        Pepe, M. S. and Anderson, G. L. (1994). A cautionary note on inference for marginal
        regression models with longitudinal data and general correlated response data.
        *Communications in Statistics - Simulation and Computation* 23, 939-951.

        Williamson, J. M., Datta, S. and Satten, G. A. (2003). Marginal analyses of clustered data
        when cluster size is informative. *Biometrics* 59, 36-42.
        """
        return hausman_test(self._fitted)

    def plot_diagnostics(
        self, n_labels: int = 3, *, n_sim: int | None = None, rng: Any = 0
    ) -> "Figure":
        """Residuals against the fitted mean, and the misfit and influence of each cluster.

        Parameters
        ----------
        n_labels : int
            How many of the most extreme clusters to name in each panel.
        n_sim : int, optional
            The draws behind the envelope of the Mahalanobis residuals: at least 39, or 0 for
            none. By default 199; but 39 beyond 20,000 rows, and none beyond 200,000.
        rng : int or numpy.random.Generator, default 0

        Returns
        -------
        matplotlib.figure.Figure
        """
        return panel.plot_diagnostics(self._fitted, n_labels, n_sim, rng)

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
            What the correlation runs over: a pair helper such as ``"same(child)"``, "lag",
            "fitted", or a column, which gives each pair its mean or its two levels. By default
            the model's own pair terms; without any, the lag if there is a time.
        by : str or array_like, optional
            Draw each level of this column separately.
        bins : int, optional
            The number of quantile bins. By default each of up to 20 distinct values has its own,
            and more values get 3 to 20, by the amount of data and the number of clusters.
        equations : list of {"mean", "scale", "corr"}, optional
            The panels to draw.
        alpha : float
            Bands and bars have confidence ``1 - alpha``.

        Returns
        -------
        matplotlib.figure.Figure
        """
        return regressogram_plots.plot_regressogram(
            self._fitted, x, pair_x, by, bins, alpha, equations
        )

    def plot_correlation(self, x: Any = None, bins: int | None = None) -> "Figure":
        """The fitted correlation matrix beside that of the scaled Pearson residuals.

        Each entry averages over the pairs of rows that have its two values.

        Parameters
        ----------
        x : str or array_like, optional
            A column that indexes the matrix. Where rows of a cluster share a value, the diagonal
            is the correlation between them. A pair helper such as ``"same(child)"`` gives one
            cell for each of its values. By default it follows the model's own pair terms.
        bins : int, optional
            As in `plot_regressogram`.

        Returns
        -------
        matplotlib.figure.Figure
        """
        return correlation_plot.plot_correlation(self._fitted, x, bins)

    def plot_isotropic_dependence(
        self, ax: "Axes | None" = None, xpoints: int = 10, min_n: int = 50
    ) -> "Figure":
        """The correlation panel of `plot_regressogram`, under statsmodels' name.

        It has at most `xpoints` bins of the lag, and leaves out those with fewer than `min_n`
        pairs. It is drawn on `ax`, if that is given.
        """
        return regressogram_plots.plot_isotropic_dependence(self._fitted, ax, xpoints, min_n)

    def plot_partial_residuals(self, focus_exog: str | int, ax: "Axes | None" = None) -> "Figure":
        """One column's part of the linear predictor plus the working residuals, over that column.

        `focus_exog` is the name or the position of a column of the mean's design. A curve in the
        binned averages suggests a transformation. It is drawn on `ax`, if that is given.
        """
        return panel.plot_partial_residuals(self._fitted, focus_exog, ax)

    def plot_distribution(self, ax: "Axes | None" = None, exog_values: Any = None) -> "Figure":
        """The fitted probability of each category of an ordinal or nominal response.

        Parameters
        ----------
        ax : matplotlib.axes.Axes, optional
        exog_values : list of dict, optional
            Each dict gives values to some columns of the data, and gets one line. As in
            statsmodels, the other columns of the design are held at their means, as is any offset.

        Returns
        -------
        matplotlib.figure.Figure

        See Also
        --------
        plot_predictions : The probabilities over a covariate, with confidence bands.
        """
        return plot_distribution(self._fitted, ax, exog_values)
