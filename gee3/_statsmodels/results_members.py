"""The members that code written for statsmodels' results expects."""

import copy
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any, Self

import numpy as np
from statsmodels.genmod.generalized_estimating_equations import GEEMargins, GEEResults
from statsmodels.iolib import summary2
from statsmodels.stats.contrast import MultiCompResult, WaldTestResults

from gee3._fitted import values
from gee3._fitted.fitted import Fitted
from gee3._fitted.values import category_resid, fitted_probabilities
from gee3._reporting.summary import second_summary, summarise
from gee3._statsmodels import term_tests
from gee3._statsmodels.inference import Inference
from gee3._statsmodels.margins import marginal_effects
from gee3._statsmodels.model_members import constraint_score_test
from gee3._statsmodels.refusals import RESULTS_REFUSALS, refusing
from gee3._types import FloatArray


def _of_model(name: str) -> Any:
    return property(lambda self: getattr(self.model, name), doc=f"The model's `{name}`.")


def _of_options(name: str) -> Any:
    return property(
        lambda self: getattr(self._fitted.fit.options, name), doc=f"The `{name}` of the fit."
    )


def of_rows(compute: Callable[[Fitted], FloatArray], doc: str) -> Any:
    """A property with one value for each row, under the rows' labels."""
    return property(lambda self: values.by_row(self._fitted.model, compute(self._fitted)), doc=doc)


@refusing(RESULTS_REFUSALS)
class ResultsMembers(Inference, GEEResults):
    """The part of ``GEE3Results`` that statsmodels has too. It describes the mean."""

    model: Any
    _cache: dict[str, Any]
    _equation = "mean"

    family, nobs, k_constant = map(_of_model, ("family", "nobs", "k_constant"))
    df_model, df_resid = map(_of_model, ("df_model", "df_resid"))
    ctol, maxiter = map(_of_options, ("ctol", "maxiter"))
    params_niter, first_dep_update = map(_of_options, ("params_niter", "first_dep_update"))

    @property
    def _results(self) -> Self:
        """What statsmodels' tools take for the unwrapped results: the same, without labels."""
        fitted, bare = self._fitted, copy.copy(self)
        model = replace(fitted.model, specification=replace(fitted.specification, labelled=False))
        bare._fitted = replace(fitted, model=model, known=fitted.covariance)
        return bare

    @property
    def converged(self) -> bool:
        """Whether the last step was below `ctol`."""
        return self._fitted.fit.converged

    @property
    def df_resid_inference(self) -> float:
        """The degrees of freedom of ``use_t``: those given, or the clusters less the mean's p."""
        fit, df = self._fitted.fit, self._fitted.request.df
        return df if isinstance(df, float) else fit.n_clusters - fit.bases["mean"].size

    @property
    def fit_history(self) -> dict[str, list[Any]]:
        """One entry for each iteration, under each key.

        ``params``, ``scale_params`` and ``dep_params`` are the coefficients after it, ``score`` is
        the mean's score before it, ``step`` is what `ctol` bounds, and ``step_length`` is below
        1 where a step was shortened.
        """
        bases, history = self._fitted.fit.bases, self._fitted.fit.history

        def coefficients(equation: Any) -> list[Any]:
            values = [item.state[equation] for item in history]
            return [
                None if params is None else bases[equation].to_user(params) for params in values
            ]

        has_statsmodels_struct = self._fitted.fit.state.cov_struct is not None
        return {
            "params": coefficients("mean"),
            "scale_params": coefficients("scale"),
            "dep_params": [item.state.cov_struct for item in history]
            if has_statsmodels_struct
            else coefficients("corr"),
            "score": [bases["mean"].inverse.T @ item.score for item in history],
            "step": [item.size for item in history],
            "step_length": [item.step_length for item in history],
        }

    @property
    def score_norm(self) -> float:
        """The length of the mean's score before the last step."""
        scores = self.fit_history["score"]
        return float(np.linalg.norm(scores[-1])) if scores else np.nan

    def _mean_cov(self, cov_type: str | None) -> Any:
        """The mean's covariance of one type, which is computed once and then kept."""
        key = f"cov {cov_type or self._fitted.request.cov_type}"
        if key not in self._cache:
            self._cache[key] = self._fitted.under_type(cov_type).estimates("mean").cov
        return self._cache[key]

    @property
    def cov_robust(self) -> Any:
        """The mean's sandwich covariance."""
        return self._mean_cov("robust")

    @property
    def cov_naive(self) -> Any:
        """The mean's model-based covariance."""
        return self._mean_cov("naive")

    @property
    def cov_robust_bc(self) -> Any:
        """The mean's covariance with Mancl and DeRouen's correction."""
        return self._mean_cov("bias_reduced")

    @property
    def cov_params_default(self) -> Any:
        """The mean's covariance under `cov_type`, as an array."""
        return self._mean_cov(None)

    @property
    def normalized_cov_params(self) -> Any:
        """As in statsmodels' GEE: the sandwich covariance over the scale."""
        return self._by_name(self.cov_robust / self._fitted.scale)

    def standard_errors(self, cov_type: str = "robust") -> Any:
        """The mean's standard errors under any covariance type, as an array."""
        return self._fitted.reported_under_type(cov_type).estimates("mean").bse

    def score_test(self) -> dict[str, float]:
        """The score test of the model's `constraint`: its ``statistic``, ``df`` and ``p-value``."""
        return constraint_score_test(self._fitted)

    def summary2(
        self,
        yname: str | None = None,
        xname: list[str] | None = None,
        title: str | None = None,
        alpha: float = 0.05,
        float_format: str = "%.4f",
    ) -> summary2.Summary:
        """`summary` in statsmodels' second style, whose ``tables`` are data frames."""
        report = summarise(self._fitted, yname, xname, title, alpha)
        return second_summary(self._fitted, report, xname, alpha, float_format)

    @property
    def mu(self) -> FloatArray:
        """The fitted means, as an array."""
        return np.array(self.fittedvalues)

    @property
    def fittedvalues(self) -> Any:
        """The fitted means, with offset and exposure; or each category's probability."""
        if self._fitted.specification.categories:
            return fitted_probabilities(self._fitted)
        return values.by_row(self._fitted.model, values.means(self._fitted))

    @property
    def resid(self) -> Any:
        """The response less its fitted mean; or each category's indicator less its probability."""
        if self._fitted.specification.categories:
            return category_resid(self._fitted)
        return values.by_row(self._fitted.model, values.response_resid(self._fitted))

    resid_response = resid
    resid_working = of_rows(values.working_resid, "The residuals on the scale of the link.")
    resid_pearson = of_rows(
        values.pearson_resid,
        "The residuals over the root of the variance function, without the scale.",
    )
    resid_deviance = of_rows(
        values.deviance_resid, "The signed roots of each row's quasi-deviance, without the scale."
    )
    resid_anscombe_unscaled = of_rows(
        values.anscombe_resid, "The family's Anscombe residuals, without the scale."
    )
    resid_anscombe = resid_anscombe_scaled = of_rows(
        partial(values.anscombe_resid, scaled=True),
        "The Anscombe residuals over the root of each row's scale.",
    )
    resid_centered = centered_resid = of_rows(
        values.centred_resid, "The residuals less their cluster's mean."
    )

    @property
    def pearson_chi2(self) -> float:
        """The sum of the squared Pearson residuals."""
        return values.sum_of_squares(self._fitted.model, values.pearson_resid(self._fitted))

    @property
    def deviance(self) -> float:
        """The sum of the squared deviance residuals. It has no chi-squared distribution."""
        return values.sum_of_squares(self._fitted.model, values.deviance_resid(self._fitted))

    @property
    def resid_split(self) -> list[FloatArray]:
        """The residuals, as one array for each cluster."""
        return self.model.cluster_list(self.resid)

    @property
    def resid_centered_split(self) -> list[FloatArray]:
        """The centred residuals, as one array for each cluster."""
        return self.model.cluster_list(self.resid_centered)

    split_resid, split_centered_resid = resid_split, resid_centered_split

    def get_margeff(
        self,
        at: str = "overall",
        method: str = "dydx",
        atexog: Any = None,
        dummy: bool = False,
        count: bool = False,
    ) -> GEEMargins:
        """Marginal effects on the mean, as in statsmodels' ``GEEResults.get_margeff``.

        They treat each column of the design as a variable, and leave out offsets and weights. Where
        that matters they warn; `average_effects` is right there too.
        """
        self._fitted.model.require("get_margeff")
        return marginal_effects(self.model, self._estimates, (at, method, atexog, dummy, count))

    def wald_test_terms(
        self,
        skip_single: bool = False,
        extra_constraints: Any = None,
        combine_terms: list[str] | None = None,
        scalar: bool | None = True,
    ) -> WaldTestResults:
        """A Wald test of each term of the mean, given all the others.

        Parameters
        ----------
        skip_single : bool, default False
            Leaves out terms of one column.
        extra_constraints : list of (str, array_like), optional
            Further hypotheses, with their names.
        combine_terms : list of str, optional
            For each, one test of all the terms whose names contain it.
        scalar : bool, default True
            As in `wald_test`.

        Returns
        -------
        statsmodels.stats.contrast.WaldTestResults
        """
        terms = self._fitted.specification.terms["mean"]
        return term_tests.wald_test_terms(
            self, terms, skip_single, extra_constraints, combine_terms, scalar
        )

    def t_test_pairwise(
        self, term_name: str, method: Any = "hs", alpha: float = 0.05, factor_labels: Any = None
    ) -> MultiCompResult:
        """Test the differences between all levels of a factor, on the scale of the link.

        With an interaction in the model, they hold at the other factor's reference level;
        ``marginal_means(...).contrasts()`` averages over it.

        Parameters
        ----------
        term_name : str
            A main effect, as the formula writes it.
        method : str or list of str, default "hs"
            The adjustment, as in statsmodels' ``multipletests``.
        alpha : float, default 0.05
        factor_labels : list of str, optional
            Takes the place of the levels' names.

        Returns
        -------
        An object whose ``result_frame`` has one row for each pair of levels.
        """
        return term_tests.t_test_pairwise(self, term_name, method, alpha, factor_labels)
