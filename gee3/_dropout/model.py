"""`dropout_gee` and its model."""

from typing import Any, cast

import numpy as np

from gee3._dropout.preparation import (
    DropoutArguments,
    DropoutOutline,
    DropoutPreparation,
    DropoutPrepared,
)
from gee3._dropout.results import DropoutResults
from gee3._dropout.staying import StayingModel
from gee3._dropout.weights import DropoutDesign, Level
from gee3._errors import NotApplicableError
from gee3._statsmodels.model import GEE3
from gee3._types import FloatArray


class DropoutGEE(GEE3):
    """A model that is weighted for dropout; see `dropout_gee`."""

    _arguments_class = DropoutArguments
    _preparation_class = DropoutPreparation
    _results_class = DropoutResults
    _outline: DropoutOutline
    _design: DropoutDesign

    @property
    def _staying(self) -> StayingModel:
        try:
            return cast(DropoutPrepared, self._prepared).staying
        except NotApplicableError:
            return StayingModel._without_rows(self._outline.staying_outline)

    def _observed_only(self, values: Any) -> FloatArray:
        return np.where(self._design.weighting.observed, values, np.nan)

    @property
    def endog(self) -> FloatArray:
        """The response; NaN at a missed visit."""
        return self._observed_only(self._design.endog)


def dropout_gee(
    formula: str,
    groups: Any,
    data: Any,
    dropout_formula: str | None = None,
    level: Level = "observations",
    *,
    max_weight: float | None = None,
    **kwargs: Any,
) -> DropoutGEE:
    """Build a model that is weighted by the inverse probability of staying in the study.

    An ordinary fit is biased when dropout depends on earlier responses. This one is consistent
    under such dropout at random, in all three equations, if `dropout_formula` is right. Its
    standard errors allow for the estimation of the weights.

    Parameters
    ----------
    formula, groups
        As in ``gee3.gee``.
    data : DataFrame
        A missed visit is a row with a missing response. Every cluster attends its first visit,
        and none returns after missing one.
    dropout_formula : str
        The logistic model of attending a visit, given attendance at the one before, such as
        ``"~ C(visit) + previous(y)"``. ``previous(x)`` is the value of `x` at the visit before.
    level : {"observations", "clusters"}
        Weight each visit by its own probability, which needs the covariates of every planned
        visit. Or weight a cluster by the probability of its pattern, which needs rows only up to
        the first missed visit, and is less precise.
    max_weight : float, optional
        Larger weights are cut to this value.
    **kwargs
        The other keywords of ``gee3.gee``, such as `time`, `family`, `cov_struct`,
        `scale_formula` and `corr_formula`. Without `time`, visits are in the order of the rows.

    Returns
    -------
    GEE3
        Its results add ``dropout_results`` and ``dropout_weights``.

    Raises
    ------
    DataError
        If a cluster returns after a missed visit, or lacks a row or a covariate that is needed.

    Examples
    --------
    >>> import gee3
    >>> data = gee3.datasets.load_wheeze()
    >>> data["wheeze"] = data.wheeze.mask((data.child % 5 == 0) & (data.age > 8))
    >>> model = gee3.dropout_gee("wheeze ~ age", "child", data, "~ previous(wheeze)", time="age")
    >>> list(model.fit().dropout_results.params.index)
    ['Intercept', 'previous(wheeze)']
    """
    kwargs |= {"dropout_formula": dropout_formula, "level": level, "max_weight": max_weight}
    return DropoutGEE.from_formula(formula, groups, data, **kwargs)
