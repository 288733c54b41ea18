"""``ordgee``: from geepack's arguments to those of ``gee3.ordinal_gee``."""

from collections.abc import Mapping
from typing import Any

from gee3._data.table import as_frame
from gee3._errors import DataError
from gee3._statsmodels.results import GEE3Results
from gee3.geepack._control import Control
from gee3.geepack._fitting import correlation_arguments, geepack_model, read_subset
from gee3.geepack._names import match_name

_CORSTRS = ("independence", "exchangeable", "unstructured", "userdefined")


def _refuse_unsupported(ooffset: Any, int_const: bool, scale_fix: bool, scale_val: float) -> None:
    if ooffset is not None:
        raise NotImplementedError(
            "ooffset, an offset for the log odds ratios, is not supported. Make it a column of z, "
            "and its coefficient is estimated."
        )
    if not int_const:
        raise NotImplementedError(
            "int_const=False is not supported. For thresholds that differ by visit, use "
            "gee3.ordinal_gee with nonparallel='~ C(visit)'."
        )
    if not scale_fix or scale_val != 1:
        raise DataError("An ordinal model has no scale. Leave scale_fix and scale_val out.")


def ordgee(
    formula: str,
    ooffset: Any = None,
    id: Any = None,
    waves: Any = None,
    data: Any = None,
    subset: Any = None,
    *,
    weights: Any = None,
    z: Any = None,
    mean_link: str = "logit",
    corstr: str = "independence",
    b: Any = None,
    alpha: Any = None,
    scale_fix: bool = True,
    scale_val: float = 1.0,
    int_const: bool = True,
    rev: bool = False,
    na_action: str = "na.omit",
    control: Mapping[str, Any] | None = None,
    **control_keywords: Any,
) -> GEE3Results:
    """Fit a cumulative link model with global odds ratios, from the arguments of ``ordgee``.

    It solves the equations of ``gee3.ordinal_gee``. With three or more categories, or with weights
    or an offset, geepack's own numbers are faulty, and these differ from them.

    Parameters
    ----------
    formula : str
        In R's notation. The response is ``ordered(y)``, an ordered Categorical, or numbers.
    ooffset
        Not supported.
    id, waves, data, subset, na_action, control, **control_keywords
        As in `geeglm`.
    weights : str or array_like, optional
        Case weights, for both equations and the sandwich.
    z : array_like, optional
        The design of the log odds ratios. With K categories it has (K - 1)² rows for each pair of
        rows, which must be equal. Pairs are in the order of `geeglm`'s ``zcor``.
    mean_link : {"logit", "probit", "cloglog"}
    corstr : str, default "independence"
        Or "exchangeable", "unstructured" or "userdefined"; it may be abbreviated.
    b, alpha : array_like, optional
        Starting values for the mean and for the log odds ratios.
    scale_fix, scale_val, int_const
        Only their defaults are supported.
    rev : bool, default False
        Models P(y <= c) in the place of P(y > c).

    Returns
    -------
    GEE3Results

    Examples
    --------
    >>> from gee3.datasets import load_respdis
    >>> fit = ordgee("ordered(status) ~ active", id="patient", data=load_respdis())
    >>> fit.params.round(3).to_dict()
    {'I(y>poor)': 1.133, 'I(y>good)': -1.133, 'active': 0.906}
    """
    _refuse_unsupported(ooffset, int_const, scale_fix, scale_val)
    steering = Control.read(control, control_keywords)
    frame, corstr = as_frame(data), match_name("corstr", corstr, _CORSTRS)
    if z is None and corstr == "userdefined":
        raise DataError("corstr='userdefined' needs z, the design of the log odds ratios.")
    if z is not None and corstr == "independence":
        raise DataError("corstr='independence' has no use for z. Choose corstr='userdefined'.")
    model = geepack_model(
        formula,
        id,
        frame,
        na_action,
        {"response": "ordinal", "reverse": bool(rev)},
        association="odds_ratio",
        link=match_name("mean_link", mean_link, ("logit", "probit", "cloglog")),
        subset=read_subset(subset, frame),
        time=waves,
        weights=weights,
        **correlation_arguments(corstr if z is None else "userdefined", z),
    )
    return steering.fit(model, {"mean": b, "corr": alpha})
