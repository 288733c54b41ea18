"""The model, and its two constructors."""

from collections.abc import Mapping
from types import SimpleNamespace
from typing import Any, Self

import numpy as np

from gee3._data.table import as_frame
from gee3._design.arguments import Arguments
from gee3._engine.structures.correlation import MAX_PAIRS
from gee3._errors import NotApplicableError, check_positive
from gee3._fitted.covariance import UNCHOSEN, Request
from gee3._fitted.fitted import Fitted
from gee3._fitted.fitting import fit_model, make_options, split_start
from gee3._fitted.model import Model, build_model
from gee3._fitted.variants import updated
from gee3._stack import caller_names
from gee3._statsmodels.copies import Saved
from gee3._statsmodels.model_members import ModelMembers
from gee3._statsmodels.results import GEE3Results, fitted_of
from gee3._statsmodels.results_members import score_test_dict


def _given(local_names: Mapping[str, Any]) -> dict[str, Any]:
    """A constructor's arguments, from its local names."""
    named = {
        name: value
        for name, value in local_names.items()
        if name not in ("self", "cls", "eval_env", "kwargs")
    }
    return named | local_names["kwargs"]


def _same_model(like: Model, endog: Any, exog: Any) -> Model:
    """statsmodels' tools rebuild a model from its arrays, which cannot hold its other equations."""
    own = GEE3._of(like)
    if not (np.array_equal(endog, own.endog, equal_nan=True) and np.array_equal(exog, own.exog)):
        raise NotApplicableError(
            "This tool refits the model to other rows or columns without regard to its clusters, "
            "as a bootstrap of single rows does. Use the tool's parametric method, or model.update."
        )
    return like


def _design_at(like: Model, data: Any) -> Any:
    """``Mediation`` wants only the design with a column set to one value, which has no fit."""
    coding = like.outline.codings["mean"]
    return SimpleNamespace(exog=coding.matrix(as_frame(data)).T)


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
        estimator : {"equations", "gaussian", "moments"}
            The Gaussian equations weight the scale's and correlation's as normal theory would,
            which suits clusters of unequal sizes and keeps every matrix positive definite.
            Moments are Liang and Zeger's method, for a named structure and a constant scale.
        association : {"correlation", "odds_ratio"}
            For a binary response, odds ratios make `cov_struct` or `corr_formula` a regression
            for each pair's log odds ratio. There is then no scale.
        weights, var_weights : str or array_like, optional
            Case weights, and precision weights that divide the variance.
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
        model = cls.__new__(cls)
        model._model = record
        return model

    def _holding(self, fitted: Fitted) -> Self:
        """The model of a fit: this one, or a new one of its class."""
        if fitted.model is self._model:
            return self
        return self._of(fitted.model)._after(fitted)

    def _after(self, fitted: Fitted) -> Self:
        """Some of statsmodels' attributes of a model describe its latest fit."""
        self._latest, self.scaling_factor = fitted.fit, fitted.request.scaling_factor
        self.__dict__.pop("cached_means", None)
        return self

    def _results_of(self, fitted: Fitted) -> GEE3Results:
        return GEE3Results(self._holding(fitted)._after(fitted), fitted)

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
        df: float | None = None,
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
            ``"robust"`` or ``"yf"`` (Yan and Fine), ``"lp"`` (Luo and Pan), ``"naive"``,
            ``"df_adjusted"``, ``"bias_reduced"``, ``"kauermann_carroll"``, ``"fay_graubard"``,
            ``"jackknife"``, ``"jackknife_full"``, ``"bootstrap"`` or ``"bounded"``, which is
            the default under ``method="firth"``.
            With fewer than 100 clusters use ``"small_sample"``, which brings its own degrees of
            freedom, and asymmetric limits for the scale and the correlation.
        ddof_scale : float, optional
            The degrees of freedom that moment estimates lose. By default, the mean's coefficients.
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
        df : float, optional
            Gives t and F tests with these degrees of freedom, whatever `cov_type` and `use_t` are.
        cov_kwds : dict, optional
            For the bootstrap: ``n_boot`` (1000), and ``rng``, a seed (0) or a NumPy generator.

        Returns
        -------
        GEE3Results

        Raises
        ------
        FitError
            If the fit breaks down. One that merely fails to converge gives a warning.
        """
        check_positive("scaling_factor", scaling_factor)
        model = self._model
        options = make_options(
            model.outline, maxiter, ctol, params_niter, first_dep_update, ddof_scale, scale, method
        )
        if cov_type is UNCHOSEN:
            cov_type = "bounded" if options.penalty else "robust"
        request = Request(cov_type, {} if cov_kwds is None else cov_kwds, scaling_factor, use_t, df)
        start = split_start(start_params, model.outline, model.sums, options)
        return self._results_of(fit_model(model, options, request, start))

    def compare_score_test(self, submodel: GEE3Results) -> dict[str, float]:
        """The score test of a fitted smaller model against this one, which need not be fitted.

        Returns
        -------
        dict
            ``statistic``, ``df`` and ``p-value``.
        """
        return score_test_dict(self._model, fitted_of(submodel, "The smaller model"))

    def __repr__(self) -> str:
        described = self._model.outline.formulas.get("mean", self.endog_names)
        return f"<{type(self).__name__}: {described}>"


def through_door(keywords: dict[str, Any], **internal: Any) -> GEE3:
    """A model from the keywords of ``gee3.gee``, and the arguments that a front door sets."""
    scope = caller_names(keywords.pop("eval_env", None))
    return GEE3._of(build_model(Arguments.of(keywords, scope, **internal)))
