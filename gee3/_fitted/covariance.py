"""The covariance that a user asks for, and the rules of inference that come with it."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from gee3._design.options import NEEDS_ROWS
from gee3._engine.solve.covariance import ESTIMATORS, CovarianceType, Source, residual_clusters
from gee3._engine.solve.fit import Fit
from gee3._errors import check_choice, check_keywords
from gee3._fitted.model import DIALECTS, Model
from gee3._inference.estimates import DfRule, LimitRule
from gee3._types import FloatArray


@dataclass(frozen=True)
class Request:
    """The arguments of ``fit`` that decide standard errors and tests."""

    cov_type: str = "robust"
    keywords: Mapping[str, Any] = field(default_factory=dict)
    scaling_factor: float = 1.0
    use_t: bool = False


@dataclass(frozen=True, eq=False)
class Covariance:
    """Of the joint coefficients, in the engine's coordinates. It holds no rows.

    df_rule : None unless the type brings its own.
    """

    matrix: FloatArray
    df_rule: DfRule | None = None
    limit_rule: LimitRule = field(default_factory=LimitRule)


def covariance_types(model: Model) -> Mapping[str, CovarianceType]:
    return {**ESTIMATORS, **DIALECTS[model.dialect].covariances}


def checked_request(model: Model, request: Request) -> Request:
    """Refuses before any work is done. Another fit's ``cov_kwds`` may be passed as they are."""
    types = covariance_types(model)
    check_choice("cov_type", request.cov_type, types)
    keywords = {key: value for key, value in request.keywords.items() if key != "description"}
    check_keywords(keywords, types[request.cov_type].keywords)
    model.require(
        f"cov_type={request.cov_type!r}", *[NEEDS_ROWS] * types[request.cov_type].needs_rows
    )
    return replace(request, keywords=keywords)


def covariance_of(model: Model, fit: Fit, request: Request) -> Covariance:
    request = checked_request(model, request)
    estimate = covariance_types(model)[request.cov_type].estimate
    matrix = estimate(Source(fit, lambda: model.problem), **request.keywords)
    return Covariance(matrix * request.scaling_factor)


def df_rule(fit: Fit, request: Request, covariance: Covariance) -> DfRule:
    return covariance.df_rule or DfRule(
        residual_clusters(fit, "use_t") if request.use_t else np.inf
    )
