"""The results of a fit that is weighted for dropout."""

from functools import cached_property
from typing import TYPE_CHECKING, Any, NoReturn

import numpy as np

from gee3._diagnostics.residuals import mahalanobis_resid
from gee3._diagnostics.subsets import keep_rows
from gee3._engine.equations.problem import Problem
from gee3._engine.solve.covariance import ESTIMATORS, Source
from gee3._errors import NotApplicableError
from gee3._statsmodels.results import GEE3Results
from gee3._statsmodels.tables import Table, coefficient_table
from gee3._types import FloatArray

if TYPE_CHECKING:
    from gee3._dropout.model import DropoutGEE


def _refuse_naive(source: Source) -> NoReturn:
    raise NotApplicableError(
        "There is no model-based ('naive') covariance under dropout weights, which are not "
        "precisions. Use the sandwich, cov_type='robust'."
    )


def _observed_only(name: str) -> Any:
    inherited = getattr(GEE3Results, name)

    def resid(self: "DropoutResults") -> Any:
        return self._per_row(self.model._observed_only(inherited.fget(self)))

    return property(resid, doc=inherited.__doc__)


def _pattern_table(pattern: tuple[int, ...]) -> Table:
    planned, total = len(pattern), sum(pattern)
    rows = [
        [f"{seen} of {planned}", str(count), f"{100 * count / total:.1f}"]
        for seen, count in enumerate(pattern, 1)
        if count
    ]
    return Table(rows, ["visits attended", "clusters", "%"], "Dropout pattern")


class DropoutResults(GEE3Results):
    """A fit that is weighted for dropout. A missed visit has a fitted value and no residual."""

    model: "DropoutGEE"
    _estimators = ESTIMATORS | {"naive": ESTIMATORS["naive"]._replace(estimate=_refuse_naive)}

    @cached_property
    def dropout_results(self) -> GEE3Results:
        """The logistic model of attending a visit, given attendance at the one before.

        Its standard errors come from the inverse information, or under case weights from the
        sandwich.
        """
        outline, staying = self.model._outline, self.model._staying
        cov_type = "robust" if "weights" in outline.given else "naive"
        return GEE3Results(staying, outline.staying_fit, cov_type, notes=outline.staying_notes)

    @property
    def dropout_weights(self) -> Any:
        """Each row's inverse probability, after any cap; 0 for a missed visit."""
        design = self.model._design
        return self._per_row(design.weighting.capped(design.staying_params))

    @property
    def _resid(self) -> FloatArray:
        return self.model._observed_only(super()._resid)

    def _case_sum(self, resid: Any) -> float:
        return super()._case_sum(np.where(self.model._design.weighting.observed, resid, 0.0))

    resid_pearson_scaled = _observed_only("resid_pearson_scaled")
    resid_deviance_scaled = _observed_only("resid_deviance_scaled")
    resid_anscombe_unscaled = _observed_only("resid_anscombe_unscaled")

    @property
    def resid_centered(self) -> Any:
        """The residuals less the mean of their cluster's observed ones."""
        weighting, resid = self.model._design.weighting, self._resid
        cluster = weighting.cluster[weighting.observed]
        means = np.bincount(cluster, resid[weighting.observed]) / np.bincount(cluster)
        return self._per_row(resid - means[weighting.cluster])

    centered_resid = resid_centered

    @property
    def resid_mahalanobis(self) -> Any:
        """``e' inv(V) e / size`` over the observed visits of each cluster."""
        design = self.model._design
        seen = keep_rows(design, design.weighting.observed)[0]
        problem = Problem(seen, self._fit.bases)
        return self._per_cluster(problem.per_cluster(mahalanobis_resid, self._fit.state))

    def _summary_additions(self, alpha: float) -> tuple[list[Table], list[str]]:
        outline = self.model._outline
        weights, title = outline.weight_range, "Dropout model (log odds of staying)"
        tables = [
            _pattern_table(outline.pattern),
            coefficient_table(self.dropout_results._estimates, alpha, title),
        ]
        note = (
            f"The dropout weights of the {outline.level} range from {weights.least:.3g} to "
            f"{weights.most:.3g} (median {weights.median:.3g})."
        )
        if weights.capped:
            note += f" {weights.capped} weights were cut to max_weight, which leaves some bias."
        return tables, [f"{note} Standard errors allow for their estimation."]
