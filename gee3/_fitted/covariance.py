"""The covariance that a user asks for, and the rules of inference that come with it."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from numbers import Real
from typing import Any

import numpy as np

from gee3._design.options import NEEDS_ROWS
from gee3._engine.covariance.estimators import ESTIMATORS, CovarianceType, Source, residual_clusters
from gee3._engine.covariance.small_sample import SmallSample
from gee3._engine.solve.fit import Fit
from gee3._errors import check_choice, check_keywords, is_number, show
from gee3._fitted.model import DIALECTS, Model
from gee3._inference.estimates import DfRule, LimitRule
from gee3._inference.small_sample import SmallSampleDf, SmallSampleLimits
from gee3._types import FloatArray


class _Unchosen(str):
    """Reads as the usual default, but can be told from the same word given by the user."""


UNCHOSEN = _Unchosen("robust")


@dataclass(frozen=True)
class Request:
    """The arguments of ``fit`` that decide standard errors and tests."""

    cov_type: str = "robust"
    keywords: Mapping[str, Any] = field(default_factory=dict)
    scaling_factor: float = 1.0
    use_t: bool = False
    df: float | None = None


@dataclass(frozen=True, eq=False)
class Covariance:
    """Of the joint coefficients, in the engine's coordinates. It holds no rows.

    sample : what ``"small_sample"`` keeps of each cluster, for its own rules of inference.
    """

    matrix: FloatArray
    sample: SmallSample | None = None

    @property
    def limit_rule(self) -> LimitRule:
        return SmallSampleLimits(self.sample) if self.sample else LimitRule()


def covariance_types(model: Model) -> Mapping[str, CovarianceType]:
    return {**ESTIMATORS, **DIALECTS[model.dialect].covariances}


def checked_request(model: Model, request: Request) -> Request:
    """Refuses before any work is done. Another fit's ``cov_kwds`` may be passed as they are."""
    types = covariance_types(model)
    check_choice("cov_type", request.cov_type, types)
    if not (
        request.use_t is None
        or (isinstance(request.use_t, Real | np.bool_) and request.use_t in (0, 1))
    ):
        raise TypeError(f"use_t must be True or False, not {show(request.use_t)}.")
    if not isinstance(request.keywords, Mapping):
        raise TypeError(f"cov_kwds must be a dict, not {show(request.keywords)}.")
    keywords = {key: value for key, value in request.keywords.items() if key != "description"}
    check_keywords(keywords, types[request.cov_type].keywords)
    model.require(
        f"cov_type={request.cov_type!r}", *[NEEDS_ROWS] * types[request.cov_type].needs_rows
    )
    df = request.df
    if df is not None and not (is_number(df) and df > 0):
        raise ValueError(f"df must be a positive number, not {show(df)}.")
    return replace(request, keywords=keywords, df=df and float(df))


def covariance_of(model: Model, fit: Fit, request: Request) -> Covariance:
    request = checked_request(model, request)
    estimate = covariance_types(model)[request.cov_type].estimate
    found = estimate(Source(fit, lambda: model.problem), **request.keywords)
    if not isinstance(found, SmallSample):
        return Covariance(found * request.scaling_factor)
    changes = found.changes * request.scaling_factor**0.5
    return Covariance(changes.T @ changes, replace(found, changes=changes))


def df_rule(fit: Fit, request: Request, covariance: Covariance) -> DfRule:
    """A protocol's degrees of freedom come first, then the covariance's own, then `use_t`."""
    if request.df:
        return DfRule(request.df)
    if covariance.sample:
        return SmallSampleDf(sample=covariance.sample)
    return DfRule(residual_clusters(fit, "use_t") if request.use_t else np.inf)
