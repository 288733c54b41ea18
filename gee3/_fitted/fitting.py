"""From a model and the arguments of ``fit`` to a `Fitted`."""

from typing import Any

import numpy as np
from statsmodels.genmod import families

from gee3._data.alignment import by_name
from gee3._design.conflicts import FIRTH
from gee3._design.solving import solve, unit_leverage_caveats
from gee3._design.specification import Specification
from gee3._engine.equations.sums import Sums
from gee3._engine.responses.response import is_log
from gee3._engine.solve.fit import Fit, free_equations, resolve_scale
from gee3._engine.solve.penalties import Firth
from gee3._engine.solve.solver import Options
from gee3._errors import (
    Caveat,
    DataError,
    NotApplicableError,
    check_choice,
    check_positive,
    is_number,
    show,
    show_some,
)
from gee3._fitted.binary_pairs import bounds_caveats
from gee3._fitted.covariance import Request, checked_request
from gee3._fitted.fitted import Fitted
from gee3._fitted.model import FRONT_ENDS, Model
from gee3._types import Equation, FloatArray


def _whole(name: str, value: Any, least: int) -> int:
    """A whole number, which may be written as a float: statsmodels' users write maxiter=1e3."""
    if not (is_number(value) and least <= value < np.inf and value == int(value)):
        raise ValueError(f"{name} must be a whole number of at least {least}, not {show(value)}.")
    return int(value)


def make_options(
    specification: Specification,
    maxiter: int,
    ctol: float,
    params_niter: int,
    first_dep_update: int,
    ddof_scale: Any,
    scale: Any,
    method: str = "gee",
) -> Options:
    """Check the arguments of ``fit`` that steer the solver."""
    check_choice("method", method, ("gee", "firth"))
    check_positive("ctol", ctol)
    maxiter, params_niter = _whole("maxiter", maxiter, 1), _whole("params_niter", params_niter, 1)
    first_dep_update = _whole("first_dep_update", first_dep_update, 0)
    pearson = isinstance(scale, str) and scale.upper() == "X2"
    if specification.odds_ratios and scale is not None and (pearson or scale != 1):
        raise DataError(
            f"Under odds ratios the scale is 1, not {show(scale)}: a category's probability "
            "decides its variance. Leave scale out."
        )
    if scale is not None and not pearson:
        check_positive("scale", scale)
        if not specification.constant_scale:
            raise DataError(
                "scale= fixes the scale, but the model has a scale_formula or an offset for it. "
                "Leave one of them out."
            )
    if ddof_scale is not None:
        if not (is_number(ddof_scale) and 0 <= ddof_scale < np.inf):
            raise ValueError(f"ddof_scale must be a number of at least 0, not {show(ddof_scale)}.")
        if ddof_scale and not specification.choices.settings.by_moments:
            raise DataError(
                "ddof_scale corrects a moment estimate, so a value other than 0 needs "
                "estimator='moments' or a statsmodels CovStruct."
            )
    fixed = None if scale is None or pearson else float(scale)
    penalty = Firth() if method == "firth" else None
    return Options(
        maxiter, ctol, params_niter, first_dep_update, ddof_scale, fixed, pearson, penalty
    )


def _firth_obstacle(model: Model) -> Exception | None:
    """Why the model cannot take Firth's penalty, if it cannot."""
    response = model.response
    try:
        model.require(FIRTH)
    except (DataError, NotApplicableError) as error:
        return error
    if isinstance(response.family, families.Binomial):
        is_fine, wanted = response.has_probability_link, "a link onto (0, 1), such as the logit"
    elif isinstance(response.family, families.Poisson | families.NegativeBinomial):
        is_fine, wanted = is_log(response.link), "the log link"
    else:
        return None
    if is_fine:
        return None
    return DataError(
        f"{FIRTH} needs {wanted} for the {type(response.family).__name__} family. Under the "
        f"{type(response.link).__name__} link the penalty would push means out of their range."
    )


def split_start(
    start_params: Any, specification: Specification, problem: Sums, options: Options
) -> dict[Equation, FloatArray]:
    """Starting values for the mean, or for all the equations end to end, by equation."""
    if start_params is None:
        return {}
    try:
        np.asarray(start_params, dtype=float)
    except (TypeError, ValueError):
        raise TypeError(f"start_params must be numbers, not {show(start_params)}.") from None
    free = free_equations(problem, resolve_scale(problem, options))
    names, sizes = (
        specification.names["mean"],
        [len(specification.names[equation]) for equation in free],
    )
    if np.size(start_params) != sizes[0]:
        names = [
            f"{equation}.{name}" for equation in free for name in specification.names[equation]
        ]
    if np.size(start_params) == len(names):
        start_params = by_name(start_params, names, "start_params")
    values = np.asarray(start_params, dtype=float).ravel()
    if len(values) not in (sizes[0], sum(sizes)) or not np.isfinite(values).all():
        raise DataError(
            f"start_params needs {sizes[0]} finite values for the mean, or {sum(sizes)} for all "
            f"the equations, but is {show_some(values)} ({len(values)} values)."
        )
    parts = np.split(values, np.cumsum(sizes)[:-1])
    return {equation: part for equation, part in zip(free, parts, strict=True) if len(part)}


def fit_model(
    model: Model,
    options: Options,
    request: Request,
    start: dict[Equation, FloatArray] | None = None,
    warn: bool = True,
) -> Fitted:
    """Solve a model's equations, warn of any caveats, and compute the covariance.

    `start` holds any starting coefficients that the user gave, by equation.
    """
    request = checked_request(model, request)
    obstacle = _firth_obstacle(model)
    if isinstance(options.penalty, Firth) and obstacle:
        raise obstacle
    remedy = "" if obstacle else ", or get finite estimates from fit(method='firth')"
    fit, caveats = solve(model.sums, model.specification, options, start or {}, remedy)
    return reported_fit(model, fit, request, caveats, warn)


def reported_fit(
    model: Model, fit: Fit, request: Request, caveats: list[Caveat], warn: bool = True
) -> Fitted:
    """A solution as the user gets it: with all its caveats warned, and its covariance computed."""
    if fit.bases["mean"].size:  # a penalty may have set every coefficient to 0
        labels = model.rows and model.design.labels
        caveats = caveats + unit_leverage_caveats(model.sums, model.specification, fit, labels)
    fitted = Fitted(model, fit, request, tuple(caveats))
    if warn:
        bounds_caveats(fitted)  # the fit keeps what this finds, as one of its caveats
        fitted.warn()
    _ = fitted.covariance  # a covariance that does not exist is an error of the fit
    FRONT_ENDS[model.front_end].after_fit(fitted)
    return fitted


def refit(like: Fitted, model: Model, warn: bool = True) -> Fitted:
    """Fit another model with a fit's options and covariance."""
    return fit_model(model, like.fit.options, like.request, warn=warn)
