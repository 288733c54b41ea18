"""The covariance that a user asks for, and the rules of inference that come with it."""

from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass, field, replace
from numbers import Real
from typing import Any

import numpy as np

from gee3._design.conflicts import NEEDS_ROWS
from gee3._design.fit_caveats import convergence_advice
from gee3._engine.covariance.leverages import Leverages
from gee3._engine.covariance.sandwiches import (
    COVARIANCE_TYPES,
    CovarianceType,
    Source,
    design_leverages,
    residual_clusters,
    small_sample_covariance,
)
from gee3._engine.covariance.small_sample import SmallSample
from gee3._engine.equations.reference_lag import ReferenceLag
from gee3._engine.responses.response import variance_power
from gee3._engine.solve.fit import Fit
from gee3._engine.solve.penalties import Firth
from gee3._errors import (
    Caveat,
    DataError,
    FitError,
    NotApplicableError,
    check_choice,
    check_keywords,
    is_number,
    show,
)
from gee3._fitted.model import FRONT_ENDS, Model
from gee3._inference.estimates import DfRule, LimitRule
from gee3._inference.small_sample import BellMcCaffreyDf, SmallSampleDf, SmallSampleLimits
from gee3._types import FloatArray


class _Unchosen(str):
    """Reads as the usual default, but can be told from the same word given by the user."""


UNCHOSEN = _Unchosen("robust")
BELL_MCCAFFREY = "bell_mccaffrey"
# What an error offers in the place of a covariance that does not exist, from the safest down.
_ALTERNATIVES = ("small_sample", "bias_reduced", "fay_graubard", "robust")
# The types that do not collapse beside a group without events.
_SAFE_UNDER_FIRTH = ("small_sample", "bounded", "naive")
# A variance below this fraction of its usual size is rounding error.
_NEGLIGIBLE = 1e-12


@dataclass(frozen=True)
class Request:
    """The arguments of ``fit`` that decide standard errors and tests."""

    cov_type: str = "robust"
    keywords: Mapping[str, Any] = field(default_factory=dict)
    scaling_factor: float = 1.0
    use_t: bool = False
    df: float | str | None = None


@dataclass(frozen=True, eq=False)
class Covariance:
    """Of the joint coefficients, in the engine's coordinates. It holds no rows.

    sample : what ``"small_sample"`` keeps of each cluster, for its own rules of inference.
    caveats : what went wrong while it was computed, such as resamples that failed.
    leverages : for Bell and McCaffrey's degrees of freedom, unless `sample` has them.
    """

    matrix: FloatArray
    sample: SmallSample | None = None
    caveats: tuple[Caveat, ...] = ()
    leverages: tuple[Leverages, ...] | None = None

    @property
    def any_leverages(self) -> tuple[Leverages, ...] | None:
        return self.sample.leverages if self.sample else self.leverages


def covariance_types(model: Model) -> Mapping[str, CovarianceType]:
    return {**COVARIANCE_TYPES, **FRONT_ENDS[model.front_end].covariances}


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
    if isinstance(df, str) and df == BELL_MCCAFFREY:
        model.require(f"df={df!r}", NEEDS_ROWS)
    elif df is not None:
        if isinstance(df, str) or not (is_number(df) and df > 0):
            raise ValueError(f"df must be a positive number or {BELL_MCCAFFREY!r}, not {show(df)}.")
        df = float(df)
    return replace(request, keywords=keywords, df=df)


def _computed(model: Model, source: Source, request: Request) -> Covariance:
    caveats: list[Caveat] = []
    estimate = covariance_types(model)[request.cov_type].estimate
    found = estimate(source._replace(report=caveats.append), **request.keywords)
    factor, sample = request.scaling_factor, None
    if isinstance(found, SmallSample):
        sample = replace(found, influence=found.influence * factor**0.5)
        found = small_sample_covariance(source, found)
    return Covariance(found * factor, sample, tuple(caveats))


def _remedy(model: Model, source: Source, request: Request) -> str:
    """Names the safest other type that exists for this fit. Each is tried, so the advice works."""
    is_firth = isinstance(source.fit.options.penalty, Firth)
    for cov_type in _SAFE_UNDER_FIRTH if is_firth else _ALTERNATIVES:
        if cov_type != request.cov_type:
            with suppress(DataError, FitError, NotApplicableError):
                other = checked_request(model, Request(cov_type))
                if np.isfinite(_computed(model, source, other).matrix).all():
                    return f" cov_type={cov_type!r} exists for this fit."
    return ""


def _unconverged(option: str, model: Model, fit: Fit) -> FitError:
    return FitError(
        f"{option} does not exist here, because the fit did not converge: {fit.trouble}. "
        f"{convergence_advice(fit, model.specification, model.front_end != 'dask')}"
    )


def leverages_for_df(model: Model, fit: Fit) -> tuple[Leverages, ...]:
    try:
        return design_leverages(Source(fit, lambda: model.problem))
    except FitError as error:
        if fit.converged:
            raise FitError(f"df={BELL_MCCAFFREY!r} does not exist here. {error}") from None
        raise _unconverged(f"df={BELL_MCCAFFREY!r}", model, fit) from None


def covariance_of(
    model: Model, fit: Fit, request: Request, reference: ReferenceLag | None = None
) -> Covariance:
    """Computes the covariance, and warns of its `caveats`."""
    request = checked_request(model, request)
    source = Source(fit, lambda: model.problem, reference)
    try:
        covariance = _computed(model, source, request)
    except FitError as error:
        if fit.converged:
            raise FitError(f"{error}{_remedy(model, source, request)}") from None
        raise _unconverged(f"cov_type={request.cov_type!r}", model, fit) from None
    for caveat in covariance.caveats:
        caveat.warn()
    return covariance


def request_caveats(model: Model, fit: Fit, request: Request) -> list[Caveat]:
    """Why a type of covariance may mislead in this fit."""
    caveats, penalty, specification = [], fit.options.penalty, model.specification
    has_events = isinstance(penalty, Firth) and penalty.applies_at_start(
        specification.choices.settings
    )
    if has_events and request.cov_type not in _SAFE_UNDER_FIRTH:
        caveats.append(
            Caveat(
                f"Under Firth's penalty, the standard errors of cov_type={request.cov_type!r} are "
                "far too small for a group without events. Use cov_type='bounded', or with few "
                "clusters 'small_sample'."
            )
        )
    if request.cov_type == "naive" and "weights" in specification.given:
        caveats.append(
            Caveat(
                "cov_type='naive' reads the case weights as frequencies. For sampling weights, "
                "use a sandwich such as cov_type='robust'."
            )
        )
    return caveats


def negligible_covariance(model: Model, fit: Fit) -> FloatArray | None:
    """The covariance below which the scale's is rounding error; None if its sandwich is above it.

    The mean may fix the scale, as a saturated mean fixes that of a binary response at 1. Its error
    then cancels the scale's own in the sandwich. So the yardstick is the sandwich with the mean
    known, plus the covariance for a normal response if the scale's equation is weighted for that.
    """
    if not (at := fit.slices.get("scale")):
        return None
    bread = fit.bread[at, at]
    own = bread @ fit.meat[at, at] @ bread.T
    if variance_power(model.specification.choices.settings.scale_varfunc) == 2:
        own += np.diag(1 / np.abs(fit.slope[at, at].diagonal()))
    if fit.n_clusters <= len(own):  # the sandwich is singular for want of clusters
        return None
    if np.linalg.eigvalsh(fit.sandwich[at, at] - _NEGLIGIBLE * own)[0] >= 0:
        return None
    negligible = np.zeros_like(fit.sandwich)
    negligible[at, at] = _NEGLIGIBLE * own
    return negligible


def limit_rule(fit: Fit, covariance: Covariance, reference: ReferenceLag | None) -> LimitRule:
    if not covariance.sample:
        return LimitRule()
    rule = SmallSampleLimits(covariance.sample)
    return rule.curved(reference.curvatures(fit.state["corr"])) if reference else rule


def df_rule(fit: Fit, request: Request, covariance: Covariance) -> DfRule:
    """`df` comes first, then the covariance's own degrees of freedom, then `use_t`."""
    if isinstance(request.df, str):
        assert covariance.any_leverages
        return BellMcCaffreyDf(leverages=covariance.any_leverages)
    if request.df:
        return DfRule(request.df)
    if covariance.sample:
        return SmallSampleDf(sample=covariance.sample)
    return DfRule(residual_clusters(fit, "use_t") if request.use_t else np.inf)
