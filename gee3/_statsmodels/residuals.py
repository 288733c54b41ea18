"""statsmodels' fitted values and residuals."""

from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from gee3._engine.equations.quasi import quasi_likelihood
from gee3._engine.equations.response import Response, inverse_link
from gee3._engine.equations.weights import weighted
from gee3._errors import NotApplicableError
from gee3._statsmodels.inference import Estimates
from gee3._types import FloatArray

if TYPE_CHECKING:
    from gee3._engine.solve.fit import Fit
    from gee3._statsmodels.model import GEE3


class ResidualMethods:
    """A part of ``GEE3Results``. Precision weights enter residuals, and case weights sums."""

    model: "GEE3"
    _fit: "Fit"
    _estimates: Estimates
    _labelled: bool

    def _per_row(self, values: Any) -> Any:
        return self._label(values, self.model._index)

    def _per_cluster(self, values: Any) -> Any:
        return self._label(values, self.model._prepared.clusters.labels)

    def _label(self, values: Any, index: pd.Index) -> Any:
        if not self._labelled:
            return values
        return (pd.Series if np.ndim(values) == 1 else pd.DataFrame)(values, index)

    @property
    def _response(self) -> Response:
        return self.model._outline.choices.settings.response

    @cached_property
    def _mean_and_slope(self) -> tuple[FloatArray, FloatArray]:
        return inverse_link(
            self._response.link, self.model._design.mean.value(self._estimates.params)
        )

    @property
    def _resid(self) -> FloatArray:
        return self.model._design.endog - self._mean_and_slope[0]

    def _row_scales(self) -> FloatArray:
        """Each row's scale; length 1 if it is constant."""
        fit, design = self._fit, self.model._design
        if fit.state.scale is None:
            return np.array([fit.state.constant])
        return inverse_link(design.settings.scale_link, design.scale.value(fit.params("scale")))[0]

    def _precise(self, resid: FloatArray) -> FloatArray:
        precision = self.model._design.weights.precision
        return resid if precision is None else resid * np.sqrt(precision)

    def _case_sum(self, resid: Any) -> float:
        return float(weighted(np.asarray(resid) ** 2, self.model._design.weights.mean).sum())

    @property
    def mu(self) -> FloatArray:
        """The fitted means, as an array."""
        return self._mean_and_slope[0].copy()

    @property
    def fittedvalues(self) -> Any:
        """The fitted means, with offset and exposure."""
        return self._per_row(self.mu)

    @property
    def resid(self) -> Any:
        """The response less its fitted mean."""
        return self._per_row(self._resid)

    resid_response = resid

    @property
    def resid_working(self) -> Any:
        """The residuals on the scale of the link."""
        return self._per_row(self._resid / self._mean_and_slope[1])

    @property
    def resid_pearson(self) -> Any:
        """The residuals over the root of the variance function, without the scale."""
        return self._per_row(self._precise(self._resid / np.sqrt(self._response.variance(self.mu))))

    @property
    def resid_deviance(self) -> Any:
        """The signed roots of each row's quasi-deviance, without the scale."""
        quasi = quasi_likelihood(self._response.variance, self.model._design.endog, self.mu, True)
        return self._per_row(
            self._precise(np.sign(self._resid) * np.sqrt(np.maximum(-2 * quasi, 0)))
        )

    @property
    def resid_anscombe_unscaled(self) -> Any:
        """The family's Anscombe residuals, without the scale."""
        family = self._response.family
        if self._response.variance is not family.variance:
            raise NotApplicableError(
                "Anscombe residuals belong to the family's variance, not to a varfunc."
            )
        return self._per_row(
            self._precise(family.resid_anscombe(self.model._design.endog, self.mu))
        )

    @property
    def resid_anscombe_scaled(self) -> Any:
        """The Anscombe residuals over the root of each row's scale."""
        return self._per_row(np.asarray(self.resid_anscombe_unscaled) / np.sqrt(self._row_scales()))

    resid_anscombe = resid_anscombe_scaled

    @property
    def pearson_chi2(self) -> float:
        """The sum of the squared Pearson residuals."""
        return self._case_sum(self.resid_pearson)

    @property
    def deviance(self) -> float:
        """The sum of the squared deviance residuals. It has no chi-squared distribution."""
        return self._case_sum(self.resid_deviance)

    @property
    def resid_centered(self) -> Any:
        """The residuals less their cluster's mean."""
        layout, resid = self.model._design.layout, self._resid
        means = layout.clusters.sum(layout.sort(resid)) / layout.clusters.sizes
        return self._per_row(resid - means[self.model._prepared.clusters.owners])

    @property
    def resid_split(self) -> list[FloatArray]:
        """The residuals, as one array for each cluster."""
        return self.model.cluster_list(self._resid)

    @property
    def resid_centered_split(self) -> list[FloatArray]:
        """The centred residuals, as one array for each cluster."""
        return self.model.cluster_list(np.asarray(self.resid_centered))

    centered_resid = resid_centered
    split_resid = resid_split
    split_centered_resid = resid_centered_split
