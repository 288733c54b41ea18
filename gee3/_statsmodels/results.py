"""The results of a fit: docstrings, labels, and calls to the functions of a `Fitted`."""

import copy
from collections.abc import Iterable, Mapping, Sequence
from functools import cached_property, partial
from typing import TYPE_CHECKING, Any, Self

import pandas as pd

from gee3._design.dropout.weights import DropoutDesign
from gee3._diagnostics import (
    correlation_plot,
    deletion,
    influence,
    local,
    panel,
    regressogram_plots,
    sensitivity,
)
from gee3._errors import DataError, NotApplicableError, show
from gee3._fitted import dependence, values
from gee3._fitted.fitted import Fitted
from gee3._planning.responses import simulate
from gee3._reporting.summary import summarise
from gee3._reporting.tables import Report
from gee3._saving import files
from gee3._saving.rowless import without_rows
from gee3._selection import information
from gee3._selection.criteria import Evidence, criteria
from gee3._selection.information import QIC, Penalty
from gee3._statsmodels.copies import Saved
from gee3._statsmodels.equation_results import CorrelationResults, JointResults, ScaleResults
from gee3._statsmodels.reports import Reports
from gee3._statsmodels.results_members import ResultsMembers, of_rows
from gee3._types import Equation

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


class GEE3Results(Saved, Reports, ResultsMembers):
    """A fitted model, as ``GEE3.fit`` returns it.

    `params`, `bse`, `predict`, `t_test` and the other members that statsmodels has describe the
    mean. `scale_results`, `corr_results` and `joint_results` describe the other equations.

    Attributes
    ----------
    model : GEE3
    cov_type : str
    cov_kwds : dict
        The keywords of the covariance, and its ``"description"``.
    """

    def __init__(self, model: Any, fitted: Fitted) -> None:
        self._hold(fitted, model)

    def _hold(self, fitted: Fitted, like: Any) -> None:
        """`like` is the fit's ``GEE3``, or another of the class that it should have."""
        self._forget()
        self._fitted, self.model = fitted, like._holding(fitted)
        self._cache: dict[str, Any] = {}
        self.cov_type = fitted.request.cov_type
        self.cov_kwds = {**fitted.request.keywords, "description": fitted.cov_description}
        # Whatever does not exist is an error of the call that asked for it.
        self._estimates = fitted.estimates("mean")

    def _results_of(self, fitted: Fitted) -> Self:
        return self if fitted is self._fitted else type(self)(self.model, fitted)

    @property
    def use_t(self) -> bool:
        """Whether tests and intervals use t and F. `df` has their degrees of freedom."""
        return self._estimates.df_rule.uses_t

    @use_t.setter
    def use_t(self, value: bool) -> None:
        fitted = self._fitted.under(
            use_t=bool(value), df=self._fitted.request.df if value else None
        )
        self._estimates, self._fitted = fitted.estimates("mean"), fitted

    @property
    def scale(self) -> float:
        """The scale if it is constant, and else its average over the rows."""
        return self._fitted.scale

    def _joint_cov(self, cov_type: str) -> pd.DataFrame:
        estimates = self._fitted.under_type(cov_type).estimates()
        return pd.DataFrame(estimates.cov, estimates.names, estimates.names)

    def conf_int(self, alpha: float = 0.05, cov_type: str | None = None) -> Any:
        """The mean's confidence intervals of level ``1 - alpha``, under any `cov_type`."""
        return self._intervals(self._fitted.under_type(cov_type).estimates("mean"), alpha)

    def get_robustcov_results(
        self,
        cov_type: str = "robust",
        use_t: bool | None = None,
        df: float | None = None,
        **cov_kwds: Any,
    ) -> Self:
        """The same fit under another covariance, without refitting.

        Parameters
        ----------
        cov_type : str
            As in ``GEE3.fit``.
        use_t : bool, optional
        df : float, optional
            As in ``GEE3.fit``. If neither is given, both are as in this fit.
        **cov_kwds
            ``n_boot`` and ``rng``, for the bootstrap.

        Returns
        -------
        GEE3Results
            New results. These do not change.
        """
        if use_t is None:
            request = self._fitted.request
            use_t, df = request.use_t, request.df if df is None else df
        return self._results_of(
            self._fitted.under(cov_type=cov_type, keywords=cov_kwds, use_t=use_t, df=df)
        )

    @cached_property
    def cov_struct(self) -> Any:
        """The fitted working correlation, with ``dep_params`` and ``summary()``.

        If the model has a statsmodels structure, this is a copy of it at the estimates.
        """
        structure = dependence.fitted_structure(self._fitted)
        if hasattr(structure, "cov_nearest_method") and self._fitted.fit.state.cov_struct is None:
            structure.model = self.model
        return structure

    @property
    def scale_results(self) -> ScaleResults | None:
        """The scale equation; None if the scale is fixed or estimated by moments."""
        return ScaleResults(self) if "scale" in self._fitted.fit.free else None

    @property
    def corr_results(self) -> CorrelationResults | None:
        """The correlation equation; None if the correlation is fixed or estimated by moments."""
        return CorrelationResults(self) if "corr" in self._fitted.fit.free else None

    @property
    def joint_results(self) -> JointResults:
        """All the equations that were solved, with their joint covariance."""
        return JointResults(self)

    @property
    def cov_yf(self) -> pd.DataFrame:
        """Yan and Fine's joint covariance, whatever `cov_type` is."""
        return self._joint_cov("yf")

    @property
    def cov_lp(self) -> pd.DataFrame:
        """Luo and Pan's joint covariance, whatever `cov_type` is."""
        return self._joint_cov("lp")

    def working_correlation(self, group: Any = None) -> pd.DataFrame:
        """The fitted correlation matrix, before any repair.

        Parameters
        ----------
        group : label, optional
            A cluster. By default the matrix is over all times, which needs a model in which time
            alone decides the correlation.

        Returns
        -------
        DataFrame
            Labelled by time. Without times, by position, or for a cluster by its rows' index.
        """
        return dependence.working_correlation(self._fitted, group)

    def summary(
        self,
        yname: str | None = None,
        xname: list[str] | None = None,
        title: str | None = None,
        alpha: float = 0.05,
    ) -> Report:
        """The coefficients of each equation, the criteria, the counts and any warnings.

        Parameters
        ----------
        yname, xname, title : optional
            Replace the name of the response, the names of the mean's coefficients, and the title.
        alpha : float, default 0.05
            Intervals have level ``1 - alpha``.

        Returns
        -------
        statsmodels.iolib.summary.Summary
            It prints as text, and has ``as_html``, ``as_latex`` and ``as_csv``.
        """
        return summarise(self._fitted, yname, xname, title, alpha)

    def _require_dropout(self, name: str) -> None:
        if not self._fitted.outline.dropout:
            raise NotApplicableError(f"{name} belongs to a fit with a dropout_formula.")

    @cached_property
    def dropout_results(self) -> Self:
        """The logistic model of attending a visit, given attendance at the one before.

        Its standard errors come from the inverse information, or under case weights from the
        sandwich.
        """
        self._require_dropout("dropout_results")
        return self._results_of(self._fitted.staying)

    @property
    def dropout_weights(self) -> Any:
        """Each row's inverse probability, after any cap; 0 for a missed visit."""
        self._require_dropout("dropout_weights")
        model = self._fitted.model
        design = model.design
        assert isinstance(design, DropoutDesign)
        return values.by_row(model, design.weighting.capped(design.staying_params))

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
        return information.qic(
            self._fitted, "mean", _scale(scale), penalty, cov_type, saturated_term
        )

    def qicu(
        self, scale: Any = None, *, penalty: Penalty = "aic", saturated_term: bool = True
    ) -> float:
        """QICu alone: the second value of `qic`, which describes the arguments."""
        return self.qic(scale, penalty=penalty, saturated_term=saturated_term).qicu

    def cic(self, scale: Any = None, *, cov_type: str = "yf") -> float:
        """Hin and Wang's correlation information criterion. Smaller is better.

        It is the trace of the mean's information under independence times its covariance, and
        compares working correlations for one mean model. `qic` describes the arguments.
        """
        return information.qic_parts(self._fitted, "mean", _scale(scale), cov_type).trace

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
        return information.lic(
            self._fitted, None if full is None else fitted_of(full, "full"), penalty
        )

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
            far as they apply. Wald, EAIC and EBIC come only when named.
        scale, saturated_term
            As in `qic`. They affect QIC, QICu, CIC and QICm2.

        Returns
        -------
        pandas.Series
            Its ``attrs["not_applicable"]`` says why each missing criterion was left out. One
            that was named and does not apply raises that reason instead.
        """
        return criteria(Evidence.of(self._fitted, _scale(scale), saturated_term), names)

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
        fitted.model.require("the influence of single rows")
        return values.by_row(
            fitted.model, fitted.problem.per_row(deletion.row_leverage, fitted.fit)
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
        refits = sensitivity.sensitivity_params(
            self._fitted, dep_params_first, dep_params_last, num_steps
        )
        return [self._results_of(fitted) for fitted in refits]

    params_sensitivity = sensitivity_params

    def simulate(self, size: int | None = None, rng: Any = None) -> pd.Series | pd.DataFrame:
        """Draw new responses with the fitted means, variances and correlations.

        They are normal, gamma, negative binomial or Poisson, or binary. Successes of several
        trials come as proportions. A binary response ignores the scale. There is a warning if a
        variance or a correlation cannot be reached.

        Parameters
        ----------
        size : int, optional
            The number of draws.
        rng : int or numpy.random.Generator, optional

        Returns
        -------
        Series or DataFrame
            Under the index of the rows that were used; with `size`, a column for each draw.
        """
        return simulate(self._fitted, size, rng)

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

    def save(self, fname: files.File, remove_data: bool = False) -> None:
        """Write the fit to a file that this and every later release of gee3 can load.

        An interrupted call leaves an existing file as it was. The file is a pickle of plain data.

        Parameters
        ----------
        fname : str, path or binary file
        remove_data : bool, default False
            Saves the fit as `remove_data` would leave it. This object keeps its rows.

        Raises
        ------
        pickle.PicklingError
            If `varfunc` or a function in a formula is a lambda or a local function.
        """
        saved = copy.copy(self)
        if remove_data:
            saved.remove_data()
        files.write(saved, fname)

    @classmethod
    def load(cls, fname: files.File) -> Self:
        """Read a saved fit. Loading runs code, so load only files that you trust.

        Parameters
        ----------
        fname : str, path or binary file

        Returns
        -------
        GEE3Results

        Raises
        ------
        DataError
            If the file holds no fit, has a newer format, or needs a function that is not defined.
        """
        results = files.read(fname)
        if not isinstance(results, cls):
            raise DataError(f"{fname} holds a {type(results).__name__}, not a {cls.__name__}.")
        return results

    def remove_data(self) -> None:
        """Drop the rows, in place. The model that was fitted, and other fits of it, keep theirs.

        The summary, tests, `qic`, `cic`, `lic`, predictions for new data and, where time alone
        decides it, `working_correlation` still work. Whatever needs the rows says so.
        """
        self._hold(without_rows(self._fitted), self.model)

    def __repr__(self) -> str:
        outline = self._fitted.outline
        described = outline.formulas.get("mean", outline.endog_name)
        return f"<{type(self).__name__}: {described}, {outline.counts.clusters} clusters>"


def fitted_of(value: Any, name: str) -> Fitted:
    """The record of the argument `name`. Raises a TypeError unless that is a gee3 fit."""
    if not isinstance(value, GEE3Results):
        advice = " Call its fit() first." if hasattr(value, "_holding") else ""
        raise TypeError(f"{name} must be a fit made by gee3, not a {type(value).__name__}.{advice}")
    return value._fitted


def labelled_fits(fits: Any) -> dict[Any, Fitted]:
    """The records of a dict of fits by its keys, or of a list by position."""
    if not isinstance(fits, Iterable) or isinstance(fits, str):
        raise TypeError(f"fits must be a dict or a list of fits, not a {type(fits).__name__}.")
    labelled = dict(fits if isinstance(fits, Mapping) else enumerate(fits))
    if not labelled:
        raise ValueError("fits is empty.")
    return {label: fitted_of(value, f"fits[{show(label)}]") for label, value in labelled.items()}


def _scale(scale: Any) -> Any:
    return fitted_of(scale, "scale") if hasattr(scale, "params") else scale
