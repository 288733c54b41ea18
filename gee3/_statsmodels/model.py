"""The model, and its two constructors."""

from collections.abc import Mapping, Sequence
from types import SimpleNamespace
from typing import Any, Self

import numpy as np

from gee3._data.table import as_frame
from gee3._design.arguments import Arguments
from gee3._engine.solve.scad import Scad
from gee3._engine.structures.correlation import MAX_PAIRS
from gee3._errors import Caveat, NotApplicableError, check_positive
from gee3._fitted.covariance import UNCHOSEN, Request
from gee3._fitted.dependence import model_structure
from gee3._fitted.fitted import Fitted
from gee3._fitted.fitting import fit_model, make_options, split_start
from gee3._fitted.model import Model, build_model
from gee3._fitted.variants import updated
from gee3._saving import Saved
from gee3._selection.regularization import fit_regularized
from gee3._stack import caller_names
from gee3._statsmodels.model_members import ModelMembers, score_test_dict
from gee3._statsmodels.regularized import RegularizedResults
from gee3._statsmodels.results import GEE3Results, fitted_of


def _given(local_names: Mapping[str, Any]) -> dict[str, Any]:
    """A constructor's arguments, from its local names."""
    named = {
        name: value
        for name, value in local_names.items()
        if name not in ("self", "cls", "eval_env", "kwargs")
    }
    return named | local_names["kwargs"]


def _same_model(like: Model, endog: Any, exog: Any) -> Model:
    """The model that one of statsmodels' tools asks for, provided that its arrays are unchanged.

    Such tools rebuild a model from `endog` and `exog` alone, which would lose its other equations.
    """
    own = GEE3._of(like)
    if not (np.array_equal(endog, own.endog, equal_nan=True) and np.array_equal(exog, own.exog)):
        raise NotApplicableError(
            "This tool refits the model to other rows or columns without regard to its clusters, "
            "as a bootstrap of single rows does. Use the tool's parametric method, or model.update."
        )
    return like


def _design_at(like: Model, data: Any) -> Any:
    """The design of new data, for statsmodels' ``Mediation``.

    It sets a column to one value and builds a model only to read its `exog`. That model could not
    be fitted, since the constant column is aliased with the intercept.
    """
    coding = like.specification.codings["mean"]
    return SimpleNamespace(exog=coding.matrix(as_frame(data)).T)


def _is_regularized(fitted: Fitted) -> bool:
    return isinstance(fitted.fit.options.penalty, Scad)


class GEE3(Saved, ModelMembers):
    """Generalised estimating equations with regressions for the mean, scale and correlation.

    This constructor takes arrays. ``gee3.gee`` takes formulas, and documents the keywords that
    the two share.

    Parameters
    ----------
    endog : array_like
        The response. For the binomial family it may be two columns: successes and failures.
    exog : array_like
        The mean's design. No intercept is added.
    groups, time, family, cov_struct, missing, offset, exposure
        As in ``gee3.gee``.
    dep_data, constraint, update_dep, weights
        As in ``gee3.gee``.
    exog_scale : array_like, optional
        The scale's design. By default the scale is constant.
    exog_corr : array_like, optional
        The correlation's design: one row for each pair of ``gee3.pairs(groups, time)``, or with
        an exchangeable or AR(1) `cov_struct`, one row for each cluster in sorted order.
    **kwargs
        The other keywords of ``gee3.gee``.

    See Also
    --------
    gee3.gee : The same model from formulas. Its Notes give the estimating equations.
    gee3.OrdinalGEE, gee3.NominalGEE : For a response in categories.

    References
    ----------
    Yan, J. and Fine, J. (2004). Estimating equations for association structures. *Statistics in
    Medicine* 23, 859-874.
    """

    def __init__(
        self,
        endog: Any,
        exog: Any,
        groups: Any,
        time: Any = None,
        family: Any = None,
        cov_struct: Any = None,
        missing: str = "drop",
        offset: Any = None,
        exposure: Any = None,
        dep_data: Any = None,
        constraint: Any = None,
        update_dep: bool = True,
        weights: Any = None,
        *,
        exog_scale: Any = None,
        exog_corr: Any = None,
        **kwargs: Any,
    ) -> None:
        # GEE.__init__ is not called: it builds lists of clusters, at many times the cost of a fit.
        if isinstance(kwargs.get("like"), Model):
            self._model = _same_model(kwargs["like"], endog, exog)
        else:
            self._model = build_model(Arguments.of(_given(locals()), caller_names()))

    @classmethod
    def from_formula(
        cls,
        formula: str,
        groups: Any,
        data: Any,
        subset: Any = None,
        time: Any = None,
        offset: Any = None,
        exposure: Any = None,
        *,
        family: Any = None,
        varfunc: Any = None,
        scale_formula: str | None = None,
        scale_link: Any = "log",
        scale_offset: Any = None,
        corr_formula: str | None = None,
        corr_link: Any = "identity",
        pair_data: Any = None,
        cov_struct: Any = None,
        estimator: str = "equations",
        association: str = "correlation",
        weights: Any = None,
        var_weights: Any = None,
        freq_weights: Any = None,
        ungroup: bool = False,
        max_pairs: float = MAX_PAIRS,
        eval_env: Any = None,
        **kwargs: Any,
    ) -> Self:
        """Build a model from formulas for the mean, the scale and the correlation.

        Rows may come in any order. A row with a missing value in any formula or argument is
        dropped. `groups`, `time`, offsets and weights are each a column's name, or an array that
        is matched to the rows by position.

        Parameters
        ----------
        formula : str
            A patsy formula for the mean. All formulas see the caller's names, and know ``np``,
            ``poly(x, degree)``, ``ns(x, df)`` and ``offset(x)``. A binomial response may be
            ``successes + failures``, a boolean, or text with two levels.
        groups : str or array_like
            Each row's cluster.
        data : DataFrame
            A pandas or polars frame, or a dict of columns.
        subset : array_like, optional
            A boolean mask, or labels of the index.
        time : str or array_like, optional
            Orders the rows of a cluster and gives their lags. Dates count in days. By default,
            the position in the cluster.
        offset, exposure : str or array_like, optional
            The offset and the log of the exposure are added to the mean's linear predictor.
        family : statsmodels family or str, default Gaussian
            The names are "gaussian", "binomial", "poisson", "gamma" and "inverse_gaussian". One may
            have a link, as in ``"binomial(probit)"``. A subclass of a family, link or variance
            function runs its own code.
        varfunc : callable, optional
            Replaces the family's variance function.
        scale_formula : str, default "~ 1"
            The regression for the scale.
        scale_link, corr_link : str or statsmodels link
            By default ``"log"`` and ``"identity"``. ``"fisherz"`` keeps correlations in range. The
            other names are "logit", "probit", "cloglog", "loglog", "cauchy", "sqrt", "inverse" and
            "inverse_squared".
        scale_offset : str or array_like, optional
            Added to the scale's linear predictor.
        corr_formula : str, optional
            The regression for the correlation, on pairs of rows. It takes cluster-level columns
            and the helpers ``lag``, ``same``, ``both``, ``either``, ``pair``, ``pair_mean``,
            ``pair_min``, ``pair_max`` and ``distance``.
        pair_data : DataFrame, optional
            Covariates of pairs. Its columns ``first`` and ``second`` hold index labels of `data`.
        cov_struct : str or structure, optional
            ``"independence"``, ``"exchangeable"``, ``"ar1"``, ``"toeplitz"``, ``"unstructured"``,
            or a structure from ``gee3.cov_struct``. A statsmodels ``CovStruct`` gives statsmodels'
            estimators. Without it or `corr_formula`, rows are taken as independent.
        estimator : {"equations", "gaussian", "reml", "moments"}
            How the scale and the correlation are estimated. ``"gaussian"`` weights their equations
            as normal theory would, and keeps every matrix positive definite. ``"reml"`` also
            adjusts them for the estimation of the mean; use it with few or unequal clusters.
            ``"moments"`` is Liang and Zeger's method, for a named structure and a constant scale.
        association : {"correlation", "odds_ratio"}
            For a binary response, odds ratios make `cov_struct` or `corr_formula` a regression
            for each pair's log odds ratio. There is then no scale.
        weights, var_weights : str or array_like, optional
            Case weights, and precision weights that divide the variance.
        freq_weights : str or array_like, optional
            Whole numbers. The fit is that of the data with each row repeated so many times inside
            its cluster, at the cost of the rows given. Results by row have one entry for each.
        ungroup : bool, default False
            For ``successes + failures ~ ...``: each trial counts as a row of 0 or 1, so the
            correlation is that of two individuals. Otherwise a row's proportion is the observation.
        max_pairs : float, default 1e8
            A correlation model that lists more pairs of rows than this is refused.
        eval_env : mapping, optional
            The names that formulas may use, in the place of the caller's.
        **kwargs
            The other parameters below.

        Other Parameters
        ----------------
        scale_varfunc, corr_varfunc : callable
            Working variances of the second and third equations. By default ``mu_squared`` and
            ``constant``, from ``gee3.varfuncs``.
        scale_working_corr, corr_working_corr : structure
            Their working correlations: ``Exchangeable`` or ``Autoregressive``, with a ``rho``.
        constraint : tuple or str
            (L, R) for ``L @ params == R``, or text such as ``"x1 = x2"``.
        missing : {"drop", "raise"}
            What to do with incomplete rows.
        start : dict
            Makes the mean nonlinear, as in ``gee3.nonlinear_gee``.
        dropout_formula, level, max_weight
            Weight for dropout, as in ``gee3.dropout_gee``.
        dep_data, update_dep, drop_cols, hasconst
            As in statsmodels; the first two need a statsmodels ``CovStruct``.

        Returns
        -------
        GEE3

        Raises
        ------
        DataError
            If the input cannot be fitted. The message names the column, term or cluster.

        See Also
        --------
        GEE3.fit : Solves the equations, and chooses the covariance.
        gee3.ordinal_gee, gee3.nominal_gee, gee3.nonlinear_gee, gee3.dropout_gee

        Notes
        -----
        Rows j and k of one cluster have means ``mu``, variances ``phi v(mu)`` and a correlation
        ``rho``. As in Yan and Fine (2004), each of the three has a link and a regression::

            g1(mu_j) = x1_j' beta,    g2(phi_j) = x2_j' lambda,    g3(rho_jk) = x3_jk' gamma

        The estimates solve three equations, each a sum over clusters (Xu et al. 2024)::

            sum D1' inv(V1) (y - mu) = 0
            sum D2' inv(V2) (s - phi) = 0,    s_j = (y_j - mu_j)**2 / v(mu_j)
            sum D3' inv(V3) (z - rho) = 0,    z_jk = r_j r_k

        Here ``r_j = (y_j - mu_j) / sqrt(phi_j v(mu_j))``, and each D is the derivative of the
        equation's model in its own coefficients. V1 is the fitted covariance of the cluster's
        responses. By default V2 is diagonal with entries ``2 phi**2``, and V3 is the identity;
        Luo and Pan (2022) give both a working correlation. The first equation is Liang and Zeger's
        (1986). Its estimates are consistent even if the scale and correlation models are wrong.

        References
        ----------
        Liang, K.-Y. and Zeger, S. L. (1986). Longitudinal data analysis using generalized linear
        models. *Biometrika* 73, 13-22.

        Luo, R. and Pan, J. (2022). Conditional generalized estimating equations of
        mean-variance-correlation for clustered data. *Computational Statistics & Data Analysis*
        168, 107386.

        Xu, Z., Fine, J. P., Song, W. and Yan, J. (2024). On GEE for mean-variance-correlation
        models: variance estimation and model selection.

        Yan, J. and Fine, J. (2004). Estimating equations for association structures. *Statistics
        in Medicine* 23, 859-874.

        Examples
        --------
        >>> import gee3, statsmodels.api as sm
        >>> results = gee3.gee(
        ...     "seizures ~ treatment + log_base", "patient", gee3.datasets.load_epilepsy(),
        ...     time="visit", family=sm.families.Poisson(),
        ...     scale_formula="~ treatment", corr_formula="~ 0 + C(lag(visit))",
        ... ).fit()
        >>> list(results.corr_results.params.index)
        ['C(lag(visit))[1]', 'C(lag(visit))[2]', 'C(lag(visit))[3]']
        """
        if isinstance(kwargs.get("like"), Model):
            return _design_at(kwargs["like"], data)
        return cls._of(build_model(Arguments.of(_given(locals()), caller_names(eval_env))))

    @classmethod
    def _of(cls, record: Model) -> Self:
        """The public model around a record that is already prepared."""
        model = cls.__new__(cls)
        model._model = record
        return model

    def _holding(self, fitted: Fitted) -> Self:
        """The model of a fit: this one, or a new one of its class if the fit is another model's."""
        # A regularised fit narrows its record to the non-zero columns, but is this model's fit.
        shares_rows = fitted.model.rows is not None and fitted.model.rows is self._model.rows
        if fitted.model is self._model or (shares_rows and _is_regularized(fitted)):
            return self
        return self._of(fitted.model)._after(fitted)

    def _after(self, fitted: Fitted) -> Self:
        """Record the latest fit, which some of statsmodels' attributes of a model describe."""
        self._latest, self.scaling_factor = fitted, fitted.request.scaling_factor
        for name in ("cached_means", "cov_struct"):
            self.__dict__.pop(name, None)
        return self

    def _warn_of_changed_structure(self) -> None:
        """In statsmodels a fit reads ``model.cov_struct``. Here it is a copy, which none reads."""
        if "cov_struct" not in vars(self):
            return
        shown, own = self.cov_struct, model_structure(self._model, self._latest, self)
        values = [repr(getattr(structure, "dep_params", None)) for structure in (shown, own)]
        if type(shown) is not type(own) or values[0] != values[1]:
            Caveat(
                "model.cov_struct was changed after the model was built, which has no effect on "
                "the fit. Use model.update(cov_struct=model.cov_struct).fit()."
            ).warn()

    def _results_of(self, fitted: Fitted) -> GEE3Results:
        kind = RegularizedResults if _is_regularized(fitted) else GEE3Results
        return kind(self._holding(fitted)._after(fitted), fitted)

    def update(self, **changes: Any) -> Self:
        """A new model with some arguments replaced. This one does not change.

        Parameters
        ----------
        **changes
            Any arguments of the constructor, by name. None removes an optional one.

        Returns
        -------
        GEE3
        """
        return self._of(updated(self._model, changes))

    def fit(
        self,
        maxiter: int = 60,
        ctol: float = 1e-6,
        start_params: Any = None,
        params_niter: int = 1,
        first_dep_update: int = 0,
        cov_type: str = UNCHOSEN,
        ddof_scale: float | None = None,
        scaling_factor: float = 1.0,
        scale: float | str | None = None,
        *,
        method: str = "gee",
        use_t: bool = False,
        df: float | str | None = None,
        cov_kwds: Mapping[str, Any] | None = None,
    ) -> GEE3Results:
        """Solve the estimating equations.

        Parameters
        ----------
        maxiter : int, default 60
        ctol : float, default 1e-6
            Bounds the last step, in a measure that does not depend on the data's units.
        start_params : array_like, optional
            For the mean, or for all the equations in the order of ``joint_results``.
        params_niter, first_dep_update : int
            The correlation is updated every `params_niter` iterations, from `first_dep_update` on.
        cov_type : str, default "robust"
            One of the types in the Notes. With fewer than 100 clusters use ``"small_sample"``.
            Under ``method="firth"`` the default is ``"bounded"``.
        ddof_scale : float, optional
            The degrees of freedom that moment estimates lose. By default, the number of the mean's
            coefficients. The other estimators take only 0, which changes nothing.
        scaling_factor : float, default 1
            Multiplies every covariance.
        scale : float, optional
            Fixes the scale. By default it is estimated for every family; but with a statsmodels
            ``CovStruct`` it is 1 for binomial and count families, unless ``scale="X2"``.
        method : {"gee", "firth"}, default "gee"
            Firth's penalty keeps the mean's estimates finite under separation. It holds a
            binomial scale at 1, unless `scale` or a ``scale_formula`` says otherwise.
        use_t : bool, default False
            Gives t and F tests with n - p degrees of freedom, for n clusters.
        df : float or "bell_mccaffrey", optional
            A number gives t and F tests with that many degrees of freedom, whatever `cov_type` and
            `use_t` are. ``"bell_mccaffrey"`` gives each contrast those of Bell and McCaffrey
            (2002); with ``cov_type="kauermann_carroll"`` this is the test known as CR2.
        cov_kwds : dict, optional
            For the bootstrap: ``n_boot`` (1000), and ``rng``, a seed (0) or a NumPy generator.

        Returns
        -------
        GEE3Results

        Raises
        ------
        FitError
            If the fit breaks down. One that merely fails to converge gives a warning.

        See Also
        --------
        gee3.gee : Its Notes give the estimating equations.
        GEE3Results.get_robustcov_results : Another covariance, without refitting.
        fit_regularized : SCAD and lasso penalties.

        Notes
        -----
        Fisher scoring updates one equation after another until no step exceeds `ctol`.

        There are n clusters, and p coefficients in the mean. ``U_i`` stacks the three estimating
        functions of cluster i, ``S = sum S_i`` is their slope matrix, and ``H_i = S_i inv(S)``. A
        sandwich is ``sum d_i d_i'``, over the coefficients of all three equations. The types are:

        ``"robust"``, ``"yf"``
            Yan and Fine's sandwich, ``d_i = inv(S) U_i`` (Xu et al. 2024, Appendix A). For the
            mean it needs only the mean model to be right. With few clusters it is too small.
        ``"lp"``
            Luo and Pan's (2022): the same, with only the diagonal blocks of S. It equals
            ``"robust"`` for the mean, and is in general not consistent for the other equations.
        ``"naive"``
            For the mean, the inverse of its block of S, which holds only if the scale and
            correlation models are right. The other equations keep the sandwich.
        ``"bounded"``
            For the mean, the larger of ``"robust"`` and ``"naive"`` in every direction.
        ``"small_sample"``
            gee3's own extension of ``"kauermann_carroll"``. Each contrast gets its own degrees of
            freedom, and the limits of the scale and correlation allow for bias and skewness. Under
            Firth's penalty it is never less than ``"bounded"``.
        ``"df_adjusted"``
            ``"robust"`` times ``n / (n - p)``.
        ``"kauermann_carroll"``
            ``d_i = inv(S) (I - H_i)**(-1/2) U_i`` (Kauermann and Carroll 2001).
        ``"fay_graubard"``
            Entry j of ``U_i`` is divided by ``sqrt(1 - min(0.75, H_i[j, j]))`` (Fay and Graubard
            2001). It depends on how the covariates are coded.
        ``"bias_reduced"``
            ``d_i = inv(S) inv(I - H_i) U_i`` (Mancl and DeRouen 2001).
        ``"jackknife"``
            The ``d_i`` of ``"bias_reduced"``, centred.
        ``"jackknife_full"``
            Refits without each cluster, and takes ``(n - 1) / n`` times the centred sum of
            squares of their estimates.
        ``"bootstrap"``
            The covariance of refits on clusters that are drawn with replacement.

        References
        ----------
        Luo, R. and Pan, J. (2022). Conditional generalized estimating equations of
        mean-variance-correlation for clustered data. *Computational Statistics & Data Analysis*
        168, 107386.

        Mancl, L. A. and DeRouen, T. A. (2001). A covariance estimator for GEE with improved
        small-sample properties. *Biometrics* 57, 126-134.

        Xu, Z., Fine, J. P., Song, W. and Yan, J. (2024). On GEE for mean-variance-correlation
        models: variance estimation and model selection.

        The manual's page on methods lists the other papers.
        """
        check_positive("scaling_factor", scaling_factor)
        self._warn_of_changed_structure()
        model = self._model
        options = make_options(
            model.specification,
            maxiter,
            ctol,
            params_niter,
            first_dep_update,
            ddof_scale,
            scale,
            method,
        )
        if cov_type is UNCHOSEN:
            cov_type = "bounded" if method == "firth" else "robust"
        request = Request(cov_type, {} if cov_kwds is None else cov_kwds, scaling_factor, use_t, df)
        start = split_start(start_params, model.specification, model.sums, options)
        return self._results_of(fit_model(model, options, request, start))

    def fit_regularized(
        self,
        pen_wt: Any = None,
        scad_param: float = 3.7,
        maxiter: int = 100,
        ddof_scale: float | None = None,
        update_assoc: int = 5,
        ctol: float = 1e-6,
        ztol: float = 1e-3,
        eps: float = 1e-6,
        scale: float | str | None = None,
        *,
        keep: str | Sequence[str] | None = None,
        standardize: bool = True,
        folds: int = 10,
        rng: Any = None,
    ) -> RegularizedResults:
        """Choose the mean's columns by a SCAD or lasso penalty, which sets some coefficients to 0.

        The scale and the correlation are estimated as in `fit`, without a penalty.

        Parameters
        ----------
        pen_wt : float or list of float, optional
            The penalty's weight. From a list, cross-validation chooses the one with the least
            held-out deviance. By default the list has 30 weights, from the least that leaves out
            every penalised column down to a hundredth of that.
        scad_param : float, default 3.7
            SCAD's shape, above 2. ``np.inf`` gives the lasso.
        maxiter, ddof_scale, ctol, scale
            As in `fit`. Moment estimates lose a degree of freedom for each non-zero coefficient.
        update_assoc, ztol, eps
            Accepted as in statsmodels, and not needed: the zeros are exact.
        keep : str or list of str, optional
            Terms or columns that are not penalised. The intercept never is.
        standardize : bool, default True
            Makes the choice independent of the columns' units.
        folds : int, default 10
        rng : int or numpy.random.Generator, optional
            Assigns the clusters to folds, as in ``gee3.cross_validate``.

        Returns
        -------
        GEE3Results
            They add ``pen_wt``, and after cross-validation ``path``. They have coefficients,
            predictions, residuals, a summary and a table, and refuse further inference.

        Raises
        ------
        FitError
            If on the way down to `pen_wt` a fit fails, or half as many coefficients as there are
            rows are not 0.

        See Also
        --------
        gee3.select : Chooses whole terms of all three equations by a criterion.

        Notes
        -----
        Let u be the mean's estimating function, times the average scale, over the number of
        clusters. With ``lambda = pen_wt`` and ``a = scad_param``, the estimates solve::

            u_j = s_j q(s_j |beta_j|) sign(beta_j)    where beta_j is not 0
            |u_j| <= s_j lambda                       where it is
            q(t) = clip(lambda - (t - lambda) / (a - 1), 0, lambda)

        A kept column has ``s_j = 0``. For the others ``s_j**2`` is the slope of ``u_j`` given the
        kept columns, at the fit of those alone; this choice is gee3's own. Without `standardize`
        it is 1. If there are several roots, the one taken is followed down from large weights.

        The standard errors are the sandwich's for the non-zero columns, with no penalty in the
        slope matrix. They ignore the selection, and are NaN for the zeros.

        References
        ----------
        Wang, L., Zhou, J. and Qu, A. (2012). Penalized generalized estimating equations for
        high-dimensional longitudinal data analysis. *Biometrics* 68, 353-360.

        Examples
        --------
        >>> import gee3
        >>> data = gee3.datasets.load_epilepsy()
        >>> model = gee3.gee("seizures ~ log_base + age + visit", "patient", data, family="poisson")
        >>> model.fit_regularized(2.0).params.loc[lambda b: b != 0].index.tolist()
        ['Intercept', 'log_base']
        """
        self._warn_of_changed_structure()
        options = make_options(self._model.specification, maxiter, ctol, 1, 0, ddof_scale, scale)
        fitted = fit_regularized(
            self._model, options, pen_wt, scad_param, keep, standardize, folds, rng
        )
        return RegularizedResults(self._after(fitted), fitted)

    def compare_score_test(self, submodel: GEE3Results) -> dict[str, float]:
        """The score test of a fitted smaller model against this one, which need not be fitted.

        Returns
        -------
        dict
            ``statistic``, ``df`` and ``p-value``.

        See Also
        --------
        gee3.anova : The same test, or Wald's, between two fits.
        """
        return score_test_dict(self._model, fitted_of(submodel, "The smaller model"))

    def __repr__(self) -> str:
        described = self._model.specification.formulas.get("mean", self.endog_names)
        return f"<{type(self).__name__}: {described}>"


def model_from_keywords(keywords: dict[str, Any], **internal: Any) -> GEE3:
    """A model from the keywords of ``gee3.gee``, and the arguments that only a constructor sets."""
    scope = caller_names(keywords.pop("eval_env", None))
    return GEE3._of(build_model(Arguments.of(keywords, scope, **internal)))
