"""The methods of a fit that report it: predictions, tests of terms, means, effects and figures."""

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import pandas as pd
from statsmodels.base._prediction_inference import PredictionResultsBase

from gee3._fitted.fitted import Fitted
from gee3._reporting import curve_plot, effects, estimates_plot, labelled, means
from gee3._reporting.frames import AnnotatedFrame, EstimatesFrame
from gee3._reporting.means import Weighting
from gee3._selection.hypotheses import describe_term_tests, term_tests
from gee3._statsmodels.prediction import mean_prediction, predict_mean
from gee3._types import Equation

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class Reports:
    """The methods that a fit and a pooled fit both have."""

    _fitted: Fitted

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
            exposure predicts rates. An ``offset()`` term of the formula always counts, and so
            does the offset column of a ``geeglm`` fit.
        which : {"mean", "linear", "var_unscaled"}
            The mean, the linear predictor, or the variance function without the scale.

        Returns
        -------
        Series or ndarray
            For an ordinal or nominal response, a frame with each category's probability, or with
            the K - 1 linear predictors.
        """
        return predict_mean(self._fitted, exog, transform, exposure, offset, which)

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
        which : {"mean", "linear", "var_unscaled"}, optional
            By default the mean. Its limits are the linear predictor's, through the inverse link,
            and cut to the family's range.
        average : bool, default False
            Gives the average over the rows, with an interval by the delta method.
        agg_weights : array_like, optional
            Weights for that average. They are scaled to a mean of 1.
        row_labels : array_like, optional
            By default, the index of `exog`.

        Returns
        -------
        statsmodels' prediction results, with ``summary_frame`` and ``conf_int``
            For an ordinal or nominal response they have a value for each row and category.
        """
        return mean_prediction(
            self._fitted, exog, exposure, offset, transform, which, average, agg_weights, row_labels
        )

    def anova(
        self, test: str = "wald", kind: str = "sequential", equation: Equation = "mean"
    ) -> pd.DataFrame:
        """Test each term of one equation.

        Parameters
        ----------
        test : {"wald", "score"}
            The Wald test uses this fit's ``cov_type``, and is an F test under ``use_t``. The
            generalised score test uses the plain sandwich at the smaller model's fit.
        kind : {"sequential", "marginal", "type3"}
            Sequential (Type I) tests add the terms one at a time, main effects before
            interactions, and refit all equations. Marginal tests remove one term's columns from
            this fit, so a main effect inside an interaction is tested at the other factor's
            reference level. Type III tests average it equally over that factor's levels: they are
            the marginal tests under sum-to-zero coding, whatever coding the formula has. Under
            both, a numeric column in the interaction is at 0.
        equation : {"mean", "scale", "corr"}

        Returns
        -------
        pandas.DataFrame
            ``statistic``, ``df`` and ``pvalue`` for each term but the intercept; for F tests also
            ``df_denom``. A note below it says which tests these are.
        """
        tests = AnnotatedFrame(term_tests(self._fitted, test, kind, equation))
        tests.note = describe_term_tests(self._fitted, test, kind, equation)
        return tests

    def tidy(
        self, exponentiate: bool | Mapping[Equation, bool] = False, alpha: float = 0.05
    ) -> pd.DataFrame:
        """The coefficients of all equations in one long table.

        Parameters
        ----------
        exponentiate : bool or dict
            Exponentiate the estimates and intervals of the mean, which gives odds, risk or rate
            ratios, and those of a scale with the log link. ``std_error`` and ``statistic`` stay
            on the link's scale, and the correlation's rows stay as they are. Log odds ratios of
            pairs are exponentiated. A link that gives no ratios, such as the probit, warns. A
            dict, such as ``{"scale": True}``, chooses by equation.
        alpha : float
            The intervals have confidence ``1 - alpha``.

        Returns
        -------
        DataFrame
            ``equation`` ("mean", "scale" or "corr"), ``term``, ``estimate``, ``std_error``,
            ``statistic``, ``pvalue``, ``conf_low``, ``conf_high`` and ``exponentiated``; under
            ``"small_sample"`` or ``df=`` also ``df``.
        """
        return labelled.tidy(self._fitted, exponentiate, alpha)

    def marginal_means(
        self,
        factors: str | Sequence[str],
        at: Mapping[str, Any] | None = None,
        *,
        weights: Weighting = "equal",
        offset: float | None = None,
        alpha: float = 0.05,
    ) -> means.MarginalMeans:
        """Estimated marginal means, under the fit's covariance and degrees of freedom.

        The linear predictor is averaged over the levels of the other factors, with numeric
        columns at their means, and then transformed. As in R's emmeans, a numeric column with
        two values counts as a factor.

        Parameters
        ----------
        factors : str or list of str
            Columns of the data. Each combination of their levels gets a mean.
        at : dict, optional
            For some columns, the value or the values to use.
        weights : {"equal", "proportional"}
            Average over the other factors' levels equally, or by their numbers of rows.
        offset : float, optional
            By default the mean of the model's offset and log exposure. 0 gives rates for one
            unit of exposure.
        alpha : float
            The intervals have confidence ``1 - alpha``.

        Returns
        -------
        DataFrame
            ``estimate``, ``std_error``, ``conf_low`` and ``conf_high`` on the response's scale;
            ``linear``, ``linear_std_error``, ``linear_low`` and ``linear_high`` on the link's;
            and ``df``. Its method ``contrasts()`` compares the means, ``plot()`` draws them, and
            ``gee3.table`` takes it.
        """
        return means.marginal_means(self._fitted, factors, at, weights, offset, alpha)

    def average_predictions(
        self,
        variable: str,
        values: Any = None,
        by: str | Sequence[str] | None = None,
        unconditional: bool = False,
        alpha: float = 0.05,
    ) -> EstimatesFrame:
        """Standardised means: set a column in every fitted row, predict, and average.

        Rows keep their other columns, their offset and their exposure, and count by their case
        weights and frequencies. Errors come by the delta method from the fit's covariance.

        Parameters
        ----------
        variable : str
            A column that the mean's model reads.
        values : list, optional
            By default a factor's levels, with the formula's reference first, or the two values of
            a numeric column that has only two.
        by : str or list of str, optional
            Average within each level of these columns.
        unconditional : bool
            True adds the sampling of the covariates, so that intervals are for the population's
            average and not for that of these rows.
        alpha : float
            The intervals have confidence ``1 - alpha``.

        Returns
        -------
        DataFrame
            ``estimate``, ``std_error``, ``df``, ``conf_low`` and ``conf_high``. An ordinal or
            nominal response has a row for each category. ``plot()`` draws the frame, and
            ``gee3.table`` takes it.
        """
        return effects.average_predictions(self._fitted, variable, values, by, unconditional, alpha)

    def average_effects(
        self,
        variable: str,
        values: Any = None,
        by: str | Sequence[str] | None = None,
        kind: effects.Kind = "difference",
        unconditional: bool = False,
        alpha: float = 0.05,
    ) -> EstimatesFrame:
        """Compare the standardised mean at each further value with that at the first.

        Parameters
        ----------
        variable, values, by, unconditional, alpha
            As in `average_predictions`.
        kind : {"difference", "ratio", "odds_ratio", "slope"}
            Ratios are tested on the log scale, and ``std_error`` is that of their log. "slope" is
            the average derivative in a numeric column: at the rows' own values, or at `values`.
            For a response written as ``np.log(y)``, "ratio" is that of the geometric means of y.

        Returns
        -------
        DataFrame
            ``estimate``, ``std_error``, ``df``, ``statistic``, ``pvalue``, ``conf_low`` and
            ``conf_high``. ``plot()`` draws the frame, and ``gee3.table`` takes it.

        Examples
        --------
        >>> import gee3
        >>> data = gee3.datasets.load_wheeze()
        >>> fit = gee3.gee("wheeze ~ age * mother_smokes", "child", data, family="binomial").fit()
        >>> fit.average_effects("mother_smokes").estimate.round(3).tolist()
        [0.036]
        """
        return effects.average_effects(
            self._fitted, variable, values, by, kind, unconditional, alpha
        )

    def plot_predictions(
        self,
        x: str,
        by: str | None = None,
        at: Mapping[str, Any] | None = None,
        equations: Sequence[Equation] | Equation | None = None,
        *,
        alpha: float = 0.05,
        labels: Mapping[Any, Any] | None = None,
    ) -> "Figure":
        """The fitted mean, scale and correlation over one column, with pointwise bands.

        Other numeric columns are held at their mean, factors at their reference level, and a
        column of two values at the lower. Offsets and exposure are held at their mean. A helper of
        yes or no is held at its usual answer, or at yes if it multiplies `x`, and the curve spans
        the pairs with that answer. Beyond 131,072 pairs a seeded sample gives the helpers' means.
        A note below the panels gives these values.

        Parameters
        ----------
        x : str
            A column, or a pair helper such as ``"lag(time)"``. For a column, the correlation runs
            over each of the model's helpers that reads it. Helpers of yes or no, such as
            ``same(child)``, lie on one axis, of the kinds of pair that occur.
        by : str, optional
            A column or a pair helper. It gets a curve for each level, or for each quartile.
        at : dict, optional
            The value at which to hold a column or a helper. For `by`, its values; for `x`, its
            levels or the ends of its range.
        equations : list of {"mean", "scale", "corr"}, optional
            By default, those that depend on `x`. An ordinal or nominal mean has a panel for each
            category.
        alpha : float
            The bands have confidence ``1 - alpha``.
        labels : dict, optional
            Text to show in the place of columns, terms and levels, as in ``gee3.table``.

        Returns
        -------
        matplotlib.figure.Figure
        """
        return curve_plot.plot_predictions(self._fitted, x, by, at, equations, alpha, labels)

    def plot_coefficients(
        self,
        exponentiate: bool | Mapping[Equation, bool] = False,
        alpha: float = 0.05,
        intercepts: bool = True,
        *,
        terms: str | Sequence[str] | None = None,
        labels: Mapping[Any, Any] | None = None,
    ) -> "Figure":
        """A forest plot of `tidy`, with a panel for each equation.

        Parameters
        ----------
        exponentiate : bool or dict
            As in `tidy`. Ratios get a logarithmic axis.
        alpha : float
            The intervals have confidence ``1 - alpha``.
        intercepts : bool
            False leaves out the intercepts of the mean and of the scale.
        terms : str or list of str, optional
            The terms, columns or coefficients to show, in this order. A term of more than 40
            coefficients has a panel of its own, in which they are ranked.
        labels : dict, optional
            Text to show in the place of columns, terms and levels, as in ``gee3.table``.

        Returns
        -------
        matplotlib.figure.Figure
        """
        return estimates_plot.plot_coefficients(
            self._fitted, exponentiate, alpha, intercepts, terms, labels
        )
