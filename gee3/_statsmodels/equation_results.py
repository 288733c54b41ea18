"""The results of the scale equation, the correlation equation, and all three jointly."""

from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from gee3._data.table import as_frame
from gee3._design.pairs.new_pairs import correlate_described, correlate_pairs, describes_pairs
from gee3._engine.equations.correlation import check_pair_count
from gee3._engine.equations.response import inverse_link
from gee3._errors import DataError, check_choice, show
from gee3._statsmodels.inference import Estimates, Inference
from gee3._statsmodels.new_rows import new_rows
from gee3._statsmodels.summary import covariance_notes, equation_title
from gee3._statsmodels.tables import Report, coefficient_table
from gee3._types import Equation

if TYPE_CHECKING:
    from gee3._selection.information import QIC, Penalty
    from gee3._statsmodels.results import GEE3Results


class _Part(Inference):
    """Some equations of a fit, under the fit's ``cov_type`` and ``use_t``."""

    _equation: Equation | None = None

    def __init__(self, whole: "GEE3Results") -> None:
        self._whole, self._labelled = whole, whole._labelled
        self.cov_type, self.use_t = whole.cov_type, whole.use_t

    @cached_property
    def _estimates(self) -> Estimates:  # type: ignore[override]
        return self._whole._estimates_of(self._equation)

    def _t_df(self, purpose: str) -> float:
        return self._whole._t_df(purpose)

    def summary(self, alpha: float = 0.05) -> Report:
        """The table of coefficients, with intervals of level ``1 - alpha``."""
        title = equation_title(self._whole, self._equation) if self._equation else "All equations"
        return Report(
            [coefficient_table(self._estimates, alpha, title)], covariance_notes(self._whole)
        )

    def __reduce__(self) -> tuple[Any, ...]:
        return getattr, (self._whole, f"{self._equation or 'joint'}_results")

    def __repr__(self) -> str:
        return f"<{type(self).__name__}: {', '.join(self._estimates.names)}>"


class JointResults(_Part):
    """All the coefficients, named ``mean.x``, ``scale.x`` and ``corr.x``, with one covariance."""


class _OneEquation(_Part):
    _equation: Equation

    def qic(
        self, *, penalty: "Penalty" = "aic", cov_type: str = "yf", saturated_term: bool = True
    ) -> "QIC":
        """This equation's QIC and QICu. The keywords are those of ``GEE3Results.qic``."""
        return self._whole._equation_qic(self._equation, None, penalty, cov_type, saturated_term)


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
        check_choice("which", which, ("mean", "linear"))
        model = self._whole.model
        rows = new_rows(model, "scale", exog, transform, offset)
        eta = rows.value(self._estimates.params)
        link = model._outline.choices.settings.scale_link
        return rows.label(eta if which == "linear" else inverse_link(link, eta)[0])


class CorrelationResults(_OneEquation):
    """The regression for the correlation. Coefficients are on the scale of ``corr_link``."""

    _equation = "corr"

    @property
    def fittedvalues(self) -> Any:
        """Each pair's correlation, in the order and under the labels of ``gee3.pairs``."""
        model = self._whole.model
        design = model._design
        assert design.correlation
        check_pair_count(design.layout.clusters, design.max_pairs)
        rho = design.correlation.of_pairs(design.layout, self._estimates.params)
        if not self._labelled:
            return rho
        return pd.Series(rho, model._prepared.clusters.pair_index(model._index), name="correlation")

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
            stands for one pair, which under AR(1) is at a lag of 1. For a model with
            ``exog_corr``, rows of that design. By default, the fitted pairs.
        groups, time : str or array_like, optional
            By default, the columns that the model named.
        pair_data : DataFrame, optional
            Covariates of the new pairs.

        Returns
        -------
        Series or ndarray
            Pairs are indexed by ``group``, ``first`` and ``second``. An incomplete row has none.
        """
        if exog is None:
            return self.fittedvalues
        model, params = self._whole.model, self._estimates.params
        outline = model._outline
        plan, given = outline.plan, outline.given
        if "exog_corr" in given:
            rows = new_rows(model, "corr", exog, transform=False)
            return rows.label(inverse_link(plan.link, rows.value(params))[0])
        frame = as_frame(exog, "exog")
        if groups is None and given["groups"] in frame:
            groups = given["groups"]
        if groups is None and describes_pairs(plan, frame):
            return correlate_described(plan, params, frame)
        if groups is None and any(str(name).startswith("lag(") for name in frame):
            raise DataError(
                "A frame of lags needs a corr_formula, and all its columns. For a named structure, "
                "give the times of one cluster's rows, or use working_correlation()."
            )
        if time is None and "time" in given:
            if given["time"] in frame:
                time = given["time"]
            elif plan.structure and plan.structure._indexed_by:
                column = f"the column {show(given['time'])}" if given["time"] else "time="
                raise DataError(f"The correlation depends on time, so new rows need {column}.")
        if groups is None and any(
            name in frame and frame[name].nunique() > 1 for name in plan.cluster_columns
        ):
            raise DataError(
                "The new rows have no column of groups, so they form one cluster, but a "
                "cluster-level column varies among them. Add the column, or pass groups=."
            )
        groups = np.zeros(len(frame), dtype=int) if groups is None else groups
        if pair_data is None and plan.pair_columns and frame.equals(model._arguments.data):
            pair_data = model._arguments.pair_data
        return correlate_pairs(plan, params, frame, groups, time, pair_data)
