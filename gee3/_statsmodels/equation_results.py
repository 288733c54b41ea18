"""The results of the scale equation, the correlation equation, and all three jointly."""

from typing import Any

from statsmodels.base._prediction_inference import PredictionResultsBase

from gee3._fitted.correlations import fitted_correlations, predict_correlations
from gee3._reporting.summary import covariance_notes, equation_title
from gee3._reporting.tables import Report, coefficient_table
from gee3._selection.information import QIC, Penalty, qic
from gee3._statsmodels.inference import Inference
from gee3._statsmodels.prediction import pair_prediction, predict_scale, scale_prediction
from gee3._types import Equation


class _EquationResults(Inference):
    """Some equations of a fit, under the fit's ``cov_type`` and ``use_t``."""

    def __init__(self, whole: Inference) -> None:
        self._whole, self._fitted = whole, whole._fitted
        self.cov_type, self.use_t = self._fitted.request.cov_type, whole._estimates.df_rule.uses_t

    def summary(self, alpha: float = 0.05) -> Report:
        """The table of coefficients, with intervals of level ``1 - alpha``."""
        title = equation_title(self._fitted, self._equation) if self._equation else "All equations"
        table = coefficient_table(self._estimates, alpha, title)
        return Report([table], covariance_notes(self._fitted))

    def __reduce__(self) -> tuple[Any, ...]:
        return getattr, (self._whole, f"{self._equation or 'joint'}_results")

    def __repr__(self) -> str:
        return f"<{type(self).__name__}: {', '.join(self._estimates.names)}>"


class JointResults(_EquationResults):
    """All the coefficients, named ``mean.x``, ``scale.x`` and ``corr.x``, with one covariance."""


class _OneEquation(_EquationResults):
    _equation: Equation

    def qic(
        self, *, penalty: Penalty = "aic", cov_type: str = "yf", saturated_term: bool = True
    ) -> QIC:
        """This equation's QIC and QICu. The keywords are those of ``GEE3Results.qic``."""
        return qic(self._fitted, self._equation, None, penalty, cov_type, saturated_term)


class ScaleResults(_OneEquation):
    """The regression for the scale. Coefficients are on the scale of ``scale_link``."""

    _equation = "scale"

    @property
    def fittedvalues(self) -> Any:
        """Each row's scale."""
        return self.predict()

    def predict(
        self, exog: Any = None, transform: bool = True, offset: Any = None, which: str = "mean"
    ) -> Any:
        """The scale of new rows.

        Parameters
        ----------
        exog : DataFrame or array_like, optional
            New data, or rows of ``exog_scale``. By default, the fitted rows.
        transform : bool, default True
            With False, `exog` is the design even if there is a formula.
        offset : str or array_like, optional
            The scale's offset. On new data there is none unless it is given.
        which : {"mean", "linear"}
            The scale, or its linear predictor.

        Returns
        -------
        Series or ndarray
        """
        return predict_scale(self._fitted, exog, transform, offset, which)

    def get_prediction(
        self, new: Any = None, transform: bool = True, offset: Any = None, which: str = "mean"
    ) -> PredictionResultsBase:
        """Predicted scales with standard errors and confidence intervals.

        The limits are the linear predictor's, through the inverse link, and never below 0.

        Parameters
        ----------
        new, transform, offset, which
            As in `predict`, where `new` is called ``exog``.

        Returns
        -------
        statsmodels' prediction results, with ``summary_frame`` and ``conf_int``
        """
        return scale_prediction(self._fitted, new, transform, offset, which)


class CorrelationResults(_OneEquation):
    """The regression for the correlation. Coefficients are on the scale of ``corr_link``.

    Under odds ratios they are log odds ratios, and fitted and predicted values are odds ratios.

    Under AR(1) they describe the correlation over one unit of time. Their limits and tests are
    computed at the usual lag between visits and mapped back, so they do not depend on that unit.
    """

    _equation = "corr"

    @property
    def fittedvalues(self) -> Any:
        """Each pair's correlation, in the order and under the labels of ``gee3.pairs``."""
        return fitted_correlations(self._fitted)

    def predict(
        self, exog: Any = None, groups: Any = None, time: Any = None, pair_data: Any = None
    ) -> Any:
        """The correlation of new pairs.

        Parameters
        ----------
        exog : DataFrame or array_like, optional
            New rows, laid out like the data; every pair inside a cluster gets a value. Without a
            column of groups, the rows form one cluster, unless the frame has the formula's own
            columns (cluster-level ones, or a helper's text such as ``"lag(t)"``): then each row
            stands for one pair. Autoregressive and stationary structures take ``"lag(t)"`` too
            (``"lag"`` if no column is the time); without it, AR(1) with a formula is at a lag of
            1. For a model with ``exog_corr``, rows of that design. By default, the fitted pairs.
        groups, time : str or array_like, optional
            By default, the columns that the model named.
        pair_data : DataFrame, optional
            Covariates of the new pairs.

        Returns
        -------
        Series or ndarray
            Pairs are indexed by ``group``, ``first`` and ``second``. An incomplete row has none.
        """
        return predict_correlations(self._fitted, exog, groups, time, pair_data)

    def get_prediction(
        self, new: Any = None, groups: Any = None, time: Any = None, pair_data: Any = None
    ) -> PredictionResultsBase:
        """Predicted correlations with standard errors and confidence intervals.

        The limits are the linear predictor's, through the inverse link, and stay inside [-1, 1].
        Under AR(1) they are powers of the limits at the usual lag between visits, and do not
        depend on the unit of time. Beyond the order of AR(m) they come by the delta method. A
        correlation that the structure fixes has no error.

        Parameters
        ----------
        new, groups, time, pair_data
            As in `predict`, where `new` is called ``exog``.

        Returns
        -------
        statsmodels' prediction results, with ``summary_frame`` and ``conf_int``
        """
        return pair_prediction(self._fitted, new, groups, time, pair_data)
