"""The lesser members that code written for statsmodels' results expects."""

from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from statsmodels.iolib import summary2

from gee3._engine.solve.fit import Fit
from gee3._selection.hypotheses import score_test
from gee3._statsmodels.results_part import ResultsPart

if TYPE_CHECKING:
    from gee3._statsmodels.model import GEE3
    from gee3._statsmodels.results import GEE3Results


def _of_model(name: str) -> Any:
    return property(lambda self: getattr(self.model, name), doc=f"The model's `{name}`.")


def _of_options(name: str) -> Any:
    return property(lambda self: getattr(self._fit.options, name), doc=f"The `{name}` of the fit.")


def score_test_dict(larger: "GEE3", smaller: "GEE3Results") -> dict[str, float]:
    return dict(zip(("statistic", "df", "p-value"), score_test(larger, smaller), strict=True))


class ResultsAttributes(ResultsPart):
    """A part of ``GEE3Results``."""

    model: "GEE3"
    _fit: Fit

    family, nobs, k_constant = map(_of_model, ("family", "nobs", "k_constant"))
    df_model, df_resid = map(_of_model, ("df_model", "df_resid"))
    ctol, maxiter = map(_of_options, ("ctol", "maxiter"))
    params_niter, first_dep_update = map(_of_options, ("params_niter", "first_dep_update"))

    @property
    def converged(self) -> bool:
        """Whether the last step was below `ctol`."""
        return self._fit.converged

    @property
    def df_resid_inference(self) -> float:
        """The clusters less the mean's coefficients: the degrees of freedom of t and F tests."""
        return self._fit.n_clusters - self._fit.bases["mean"].size

    @property
    def fit_history(self) -> dict[str, list[Any]]:
        """One entry for each iteration, under each key.

        ``params``, ``scale_params`` and ``dep_params`` are the coefficients after it, ``score`` is
        the mean's score before it, ``step`` is what `ctol` bounds, and ``step_length`` is below
        1 where a step was shortened.
        """
        bases, history = self._fit.bases, self._fit.history

        def coefficients(equation: Any) -> list[Any]:
            values = [item.state[equation] for item in history]
            return [
                None if params is None else bases[equation].to_user(params) for params in values
            ]

        is_foreign = self._fit.state.cov_struct is not None
        return {
            "params": coefficients("mean"),
            "scale_params": coefficients("scale"),
            "dep_params": [item.state.cov_struct for item in history]
            if is_foreign
            else coefficients("corr"),
            "score": [bases["mean"].inverse.T @ item.score for item in history],
            "step": [item.size for item in history],
            "step_length": [item.share for item in history],
        }

    @property
    def score_norm(self) -> float:
        """The length of the mean's score before the last step."""
        scores = self.fit_history["score"]
        return float(np.linalg.norm(scores[-1])) if scores else np.nan

    def _mean_cov(self, cov_type: str | None) -> Any:
        return self._whole._estimates_of("mean", cov_type).cov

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
        return self._whole._by_name(self.cov_robust / self._whole.scale)

    def standard_errors(self, cov_type: str = "robust") -> Any:
        """The mean's standard errors under any covariance type, as an array."""
        return self._whole._estimates_of("mean", cov_type).bse

    def score_test(self) -> dict[str, float]:
        """The score test of the model's `constraint`: its ``statistic``, ``df`` and ``p-value``."""
        if self.model.constraint is None:
            raise ValueError("score_test tests a constraint, and the model has none. See anova().")
        return score_test_dict(self.model._same_rows(constraint=None), self._whole)

    def summary2(
        self,
        yname: str | None = None,
        xname: list[str] | None = None,
        title: str | None = None,
        alpha: float = 0.05,
        float_format: str = "%.4f",
    ) -> summary2.Summary:
        """`summary` in statsmodels' second style, whose ``tables`` are data frames."""
        whole = self._whole
        report, second = whole.summary(yname, xname, title, alpha), _SecondSummary()
        second.report = report
        second.add_title(report.tables[0].title)
        second.add_df(pd.DataFrame(report.tables[0].texts), index=False, header=False, align="l")
        for equation in self._fit.free:
            estimates, letter = whole._estimates_of(equation), "t" if whole.use_t else "z"
            columns = [
                "Coef.",
                "Std.Err.",
                letter,
                f"P>|{letter}|",
                f"[{alpha / 2:g}",
                f"{1 - alpha / 2:g}]",
            ]
            values = (
                estimates.params,
                estimates.bse,
                estimates.tvalues,
                estimates.pvalues,
                estimates.intervals(alpha),
            )
            names = (
                (xname or estimates.names)
                if equation == "mean"
                else [f"{equation}.{name}" for name in estimates.names]
            )
            second.add_df(
                pd.DataFrame(np.column_stack(values), names, columns), float_format=float_format
            )
        for note in report._notes():
            second.add_text(note)
        return second


class _SecondSummary(summary2.Summary):
    """statsmodels' own HTML and LaTeX would not escape names."""

    report: Any

    def as_html(self) -> str:
        return self.report.as_html()

    def as_latex(self, label: str = "") -> str:
        return self.report.as_latex()
