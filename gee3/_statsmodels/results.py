"""The results of a fit, as the user sees them.

The methods here and in the mixed-in classes document and label what lower layers compute from a
`Fitted`: `Checks` has the diagnostics, `Reports` the means, effects and figures, and
`ResultsMembers` what statsmodels' results have too.
"""

import copy
from collections.abc import Iterable, Mapping
from functools import cached_property
from typing import Any, Self

import pandas as pd

from gee3._design.dropout.weights import DropoutDesign
from gee3._diagnostics import sensitivity
from gee3._engine.solve.scad import Scad
from gee3._errors import DataError, NotApplicableError, show
from gee3._fitted import dependence, values
from gee3._fitted.fitted import Fitted
from gee3._planning.simulation import simulate
from gee3._reporting.summary import summarise
from gee3._reporting.tables import Report
from gee3._saving import Saved, files
from gee3._saving.rowless import without_rows
from gee3._selection import information
from gee3._selection.criteria import Evidence, criteria
from gee3._selection.information import QIC, Penalty
from gee3._statsmodels.checks import Checks
from gee3._statsmodels.equation_results import CorrelationResults, JointResults, ScaleResults
from gee3._statsmodels.refusals import AFTER_SELECTION_REASON
from gee3._statsmodels.reports import Reports
from gee3._statsmodels.results_members import ResultsMembers


class GEE3Results(Saved, Checks, Reports, ResultsMembers):
    """A fitted model, as ``GEE3.fit`` returns it.

    `params`, `bse`, `predict`, `t_test` and the other members that statsmodels has describe the
    mean. `scale_results`, `corr_results` and `joint_results` describe the other equations.

    Attributes
    ----------
    model : GEE3
    cov_type : str
    cov_kwds : dict
        The keywords of the covariance, and its ``"description"``.

    See Also
    --------
    gee3.gee : Its Notes give the estimating equations.
    GEE3.fit : Its Notes define each covariance type.

    Notes
    -----
    By default the standard errors come from Yan and Fine's sandwich, over the coefficients of all
    three equations::

        inv(S) (sum U_i U_i') inv(S)'

    ``U_i`` stacks the three estimating functions of cluster i. The slope matrix S is minus the
    derivative of their sum, and is block lower triangular because the squared residuals depend on
    the mean's coefficients, and the products of residuals on the scale's too.

    References
    ----------
    Xu, Z., Fine, J. P., Song, W. and Yan, J. (2024). On GEE for mean-variance-correlation models:
    variance estimation and model selection.

    Yan, J. and Fine, J. (2004). Estimating equations for association structures. *Statistics in
    Medicine* 23, 859-874.
    """

    def __init__(self, model: Any, fitted: Fitted) -> None:
        self._hold(fitted, model)

    def _hold(self, fitted: Fitted, like: Any) -> None:
        """Become the results of `fitted`. `like` is a model of the class that `model` gets."""
        self._forget()
        self._fitted, self.model = fitted, like._holding(fitted)
        self._cache: dict[str, Any] = {}
        self.cov_type = fitted.request.cov_type
        self.cov_kwds = {**fitted.request.keywords, "description": fitted.cov_description}
        # Computed now, so that a covariance that does not exist fails the call that asked for it.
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
        return self._intervals(self._fitted.reported_under_type(cov_type).estimates("mean"), alpha)

    def get_robustcov_results(
        self,
        cov_type: str = "robust",
        use_t: bool | None = None,
        df: float | str | None = None,
        **cov_kwds: Any,
    ) -> Self:
        """The same fit under another covariance, without refitting.

        Parameters
        ----------
        cov_type : str
            As in ``GEE3.fit``.
        use_t : bool, optional
        df : float or "bell_mccaffrey", optional
            As in ``GEE3.fit``. If neither is given, both are as in this fit.
        **cov_kwds
            ``n_boot`` and ``rng``, for the bootstrap.

        Returns
        -------
        GEE3Results
            New results. These do not change.

        See Also
        --------
        GEE3.fit : Its Notes define each covariance type.
        """
        if use_t is None:
            request = self._fitted.request
            use_t, df = request.use_t, request.df if df is None else df
        return self._results_of(
            self._fitted.reported_under(cov_type=cov_type, keywords=cov_kwds, use_t=use_t, df=df)
        )

    @cached_property
    def cov_struct(self) -> Any:
        """The fitted working correlation, with ``dep_params`` and ``summary()``.

        If the model has a statsmodels structure, this is a copy of it at the estimates.
        """
        return dependence.fitted_structure(self._fitted, self.model)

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
        if not self._fitted.specification.dropout:
            raise NotApplicableError(f"{name} belongs to a fit with a dropout_formula.")

    @cached_property
    def dropout_results(self) -> Self:
        """The logistic model of attending a visit, given attendance at the one before.

        Its standard errors come from the inverse information, or under case weights from the
        sandwich.
        """
        self._require_dropout("dropout_results")
        return self._results_of(self._fitted.dropout_fit)

    @property
    def dropout_weights(self) -> Any:
        """Each row's inverse probability, after any cap; 0 for a missed visit."""
        self._require_dropout("dropout_weights")
        model = self._fitted.model
        design = model.design
        assert isinstance(design, DropoutDesign)
        return values.by_row(model, design.weighting.capped(design.dropout_params))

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

        See Also
        --------
        cic, lic, criteria
        gee3.compare : The criteria of several fits, under one common scale.

        Notes
        -----
        With p coefficients of the mean, and Q the quasi-likelihood under independence::

            QIC = -2 Q + k CIC,    QICu = -2 Q + k p
            Q = sum over rows of the integral from y to mu of (y - t) / (phi v(t)) dt

        Each row counts by its case weight. QICu ignores the working correlation, so it compares
        only mean models.

        References
        ----------
        Pan, W. (2001). Akaike's information criterion in generalized estimating equations.
        *Biometrics* 57, 120-125.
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

        It compares working correlations for one mean model. `qic` describes the arguments.

        See Also
        --------
        qic, gee3.select_structure

        Notes
        -----
        ``CIC = trace(Omega C)``. C is the covariance of the mean's coefficients, and
        ``Omega = sum D' diag(1 / (phi v)) D`` is their information under independence.

        CIC asks which structure seems to estimate the mean most precisely, and can rank
        independence above a strong correlation. To find the structure that describes the data, use
        ``criteria("sgpc")``.

        References
        ----------
        Hin, L.-Y. and Wang, Y.-G. (2009). Working-correlation-structure identification in
        generalized estimating equations. *Statistics in Medicine* 28, 642-658.
        """
        return information.qic_parts(self._fitted, "mean", _scale(scale), cov_type).trace

    def lic(self, full: "GEE3Results | None" = None, penalty: Penalty = "bic") -> float:
        """The joint least squares information criterion of Xu et al. Smaller is better.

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

        See Also
        --------
        qic, gee3.select, gee3.compare

        Notes
        -----
        Let t be this fit's coefficients of all three equations, with 0 for those that it leaves
        out, and let S and C be its slope matrix and its sandwich covariance. Then::

            LIC = (t - t_full)' S_full (t - t_full) + k trace(S C)

        References
        ----------
        Xu, Z., Fine, J. P., Song, W. and Yan, J. (2024). On GEE for mean-variance-correlation
        models: variance estimation and model selection. Equation 8.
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

        See Also
        --------
        qic, cic, lic : Their Notes define these criteria.
        gee3.compare : The criteria of several fits, under one common scale.

        Notes
        -----
        There are n clusters, m times, p coefficients of the mean and q of the correlation::

            QICm2      = -2 Q + 2 (2 p + q / (m (m - 1))) CIC
            GHYC, PAC  = trace((M - I)**2), |det(M) - 1|
            RJC        = sqrt((1 - trace(C) / p)**2 + (1 - trace(C**2) / p)**2)
            AGPC, SGPC = -2 log(Gaussian pseudo-likelihood) + (2 or log n) (p + q)
            EAIC, EBIC = -2 log(empirical likelihood ratio) + (2 or log n) (p + q)

        M is the inverse of the average working covariance times the average observed one, and C is
        the sandwich times the inverse of the model-based covariance. The last four also count the
        scale's coefficients beyond the first.

        References
        ----------
        Nyabwanga, R. N., Makambi, K., Monari, F. and Keter, L. (2024). Parsimonious selection of a
        working correlation matrix in generalized estimating equations. *Journal of Advances in
        Mathematics and Computer Science* 39(8), 43-56.

        Vanegas, L. H., Rondón, L. M. and Paula, G. A. (2023). Generalized estimating equations
        using the new R package glmtoolbox. *The R Journal*.
        """
        return criteria(Evidence.of(self._fitted, _scale(scale), saturated_term), names)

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

        See Also
        --------
        gee3.power : Plans a study, and simulates it from assumed coefficients.

        Notes
        -----
        The draws come from a Gaussian copula: each response is ``inv(F)(Phi(z))``, with F its
        margin and z normal. The correlations of z are solved for, so that the responses get the
        fitted ones. A fit with `freq_weights` or `ungroup` is refused, since the copies of a row
        would differ. One call gives at most 500 million values.
        """
        return simulate(self._fitted, size, rng)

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
        specification = self._fitted.specification
        described = specification.formulas.get("mean", specification.endog_name)
        return f"<{type(self).__name__}: {described}, {specification.counts.clusters} clusters>"


def fitted_of(value: Any, name: str, regularized: bool = False) -> Fitted:
    """The record of the argument `name`. Raises a TypeError unless that is a gee3 fit.

    A regularised fit is refused too, unless the caller says that it can serve one.
    """
    if not isinstance(value, GEE3Results):
        advice = " Call its fit() first." if hasattr(value, "_holding") else ""
        raise TypeError(f"{name} must be a fit made by gee3, not a {type(value).__name__}.{advice}")
    if isinstance(value._fitted.fit.options.penalty, Scad) and not regularized:
        raise NotApplicableError(f"{name} is a regularised fit. {AFTER_SELECTION_REASON}")
    return value._fitted


def labelled_fits(fits: Any, regularized: bool = False) -> dict[Any, Fitted]:
    """The records of a dict of fits by its keys, or of a list by position."""
    if not isinstance(fits, Iterable) or isinstance(fits, str):
        raise TypeError(f"fits must be a dict or a list of fits, not a {type(fits).__name__}.")
    labelled = dict(fits if isinstance(fits, Mapping) else enumerate(fits))
    if not labelled:
        raise ValueError("fits is empty.")
    return {
        label: fitted_of(value, f"fits[{show(label)}]", regularized)
        for label, value in labelled.items()
    }


def _scale(scale: Any) -> Any:
    """The argument `scale` of a criterion, which may be a larger fit."""
    return fitted_of(scale, "scale") if hasattr(scale, "params") else scale
