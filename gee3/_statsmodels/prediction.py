"""Predictions of the mean with their intervals, and marginal effects."""

from types import SimpleNamespace
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from statsmodels.base._prediction_inference import PredictionResultsBase, PredictionResultsMean
from statsmodels.genmod.generalized_estimating_equations import GEEMargins

from gee3._engine.equations.response import Response, inverse_link
from gee3._errors import NotApplicableError, check_choice
from gee3._statsmodels.inference import Estimates
from gee3._statsmodels.new_rows import new_rows
from gee3._statsmodels.tables import Report, coefficient_table, facts_table
from gee3._types import FloatArray

if TYPE_CHECKING:
    from gee3._statsmodels.model import GEE3


def predicted(response: Response, eta: FloatArray, which: str) -> FloatArray:
    check_choice("which", which, ("mean", "linear", "var_unscaled"))
    if which == "linear":
        return eta
    mu = response.link.inverse(eta) if np.iscomplexobj(eta) else inverse_link(response.link, eta)[0]
    return mu if which == "mean" else np.broadcast_to(response.variance(mu), mu.shape).copy()


class _LinearPrediction(PredictionResultsBase):
    def conf_int(self, *, alpha: float = 0.05, obs: bool = False, **ignored: Any) -> FloatArray:
        if obs:
            raise NotApplicableError(
                "GEE has no distribution for a new observation, so no interval for one."
            )
        return super().conf_int(alpha=alpha)

    @property
    def predicted_mean(self) -> FloatArray:
        return self.predicted

    @property
    def se_mean(self) -> FloatArray:
        return self.se


class _MeanPrediction(PredictionResultsMean):
    def conf_int(self, method: str = "endpoint", alpha: float = 0.05, **kwds: Any) -> FloatArray:
        with np.errstate(all="ignore"):
            return np.sort(super().conf_int(method, alpha, **kwds))  # a link may decrease


class _Margins(GEEMargins):
    """statsmodels' marginal effects, under the fit's degrees of freedom."""

    def _estimates(self) -> Estimates:
        if self.margeff_options["at"] == "all":
            raise ValueError("With at='all' there are no standard errors, only `margeff`.")
        model = self.results.model
        names = [
            name
            for name, varies in zip(model.exog_names, model.exog.var(0) != 0, strict=True)
            if varies
        ]
        return Estimates(names, self.margeff, np.eye(len(names)), self.margeff_cov, self.results.df)

    @property
    def pvalues(self) -> FloatArray:
        return self._estimates().pvalues

    def conf_int(self, alpha: float = 0.05) -> FloatArray:
        return self._estimates().intervals(alpha)

    def summary_frame(self, alpha: float = 0.05) -> pd.DataFrame:
        frame = super().summary_frame(alpha)
        return (
            frame
            if np.isinf(self.results.df)
            else frame.rename(columns={"z": "t", "Pr(>|z|)": "Pr(>|t|)"})
        )

    def summary(self, alpha: float = 0.05) -> Report:
        options = self.margeff_options
        left = [("Dep. Variable", self.results.model.endog_names), ("Method", options["method"])]
        facts = facts_table(left, [("At", options["at"])], "GEE3 Marginal Effects")
        first = f"{options['method'][:2]}/{options['method'][2:]}"
        return Report([facts, coefficient_table(self._estimates(), alpha, first=first)])


class PredictionMethods:
    """A part of ``GEE3Results``."""

    model: "GEE3"
    _estimates: Estimates

    def predict(
        self,
        exog: Any = None,
        transform: bool = True,
        exposure: Any = None,
        offset: Any = None,
        which: str = "mean",
    ) -> Any:
        """The mean of new rows.

        Parameters
        ----------
        exog : DataFrame or array_like, optional
            New data, or rows of the design for a model of arrays. By default, the fitted rows.
            A row with a missing value gives NaN.
        transform : bool, default True
            With False, `exog` is the design even if there is a formula.
        exposure, offset : str or array_like, optional
            As in statsmodels, new rows have none unless they are given here, so a model with an
            exposure predicts rates. An ``offset()`` term of the formula always counts.
        which : {"mean", "linear", "var_unscaled"}
            The mean, the linear predictor, or the variance function without the scale.

        Returns
        -------
        Series or ndarray
        """
        rows = new_rows(self.model, "mean", exog, transform, offset, exposure)
        response = self.model._outline.choices.settings.response
        return rows.label(predicted(response, rows.value(self._estimates.params), which))

    def get_prediction(
        self,
        exog: Any = None,
        exposure: Any = None,
        offset: Any = None,
        transform: bool = True,
        which: str | None = None,
        average: bool = False,
        agg_weights: Any = None,
        row_labels: Any = None,
    ) -> PredictionResultsBase:
        """Predicted means with standard errors and confidence intervals.

        Parameters
        ----------
        exog, exposure, offset, transform
            As in `predict`.
        which : {"mean", "linear"}, optional
            By default the mean, with intervals transformed from the link's scale.
        average : bool, default False
            Gives the average over the rows, with an interval by the delta method.
        agg_weights : array_like, optional
            Weights for that average. They are scaled to a mean of 1.
        row_labels : array_like, optional
            By default, the index of `exog`.

        Returns
        -------
        statsmodels' prediction results, with ``summary_frame`` and ``conf_int``
        """
        check_choice("which", which or "mean", ("mean", "linear"))
        rows, estimates = (
            new_rows(self.model, "mean", exog, transform, offset, exposure),
            self._estimates,
        )
        link = self.model._outline.choices.settings.response.link
        eta, jacobian = rows.value(estimates.params), rows.predictor.jacobian(estimates.params).T
        mu, slope = (eta, np.ones(1)) if which == "linear" else inverse_link(link, eta)
        common: dict[str, Any] = {
            "df": estimates.df,
            "dist": "norm" if np.isinf(estimates.df) else "t",
        }
        if average:
            value = np.average(mu, weights=agg_weights, keepdims=True)
            gradient = np.average(jacobian * slope[:, None], 0, agg_weights, keepdims=True)
            return PredictionResultsBase(value, estimates.variances(gradient), **common)
        common["row_labels"] = rows.index if row_labels is None else row_labels
        variances = estimates.variances(jacobian)
        linear = _LinearPrediction(eta, variances, **common)
        if which == "linear":
            return linear
        prediction = _MeanPrediction(mu, variances * slope**2, linpred=linear, link=link, **common)
        return prediction if which is None else _Endpoints(prediction, **common)

    def get_margeff(
        self,
        at: str = "overall",
        method: str = "dydx",
        atexog: Any = None,
        dummy: bool = False,
        count: bool = False,
    ) -> GEEMargins:
        """Marginal effects on the mean, as in statsmodels' ``GEEResults.get_margeff``.

        They treat each column of the design as a variable, and leave out offset and exposure.
        """
        estimates = self._estimates
        plain = SimpleNamespace(
            model=self.model,
            params=estimates.params,
            cov_params=lambda: estimates.cov,
            df=estimates.df,
        )
        return _Margins(plain, (at, method, atexog, dummy, count))


class _Endpoints(PredictionResultsBase):
    """The mean, under the names that statsmodels uses when `which` is given."""

    def __init__(self, mean: _MeanPrediction, **common: Any) -> None:
        super().__init__(mean.predicted, mean.var_pred, **common)
        self._mean = mean

    def conf_int(self, method: str = "endpoint", alpha: float = 0.05, **ignored: Any) -> FloatArray:
        return self._mean.conf_int(method, alpha)
