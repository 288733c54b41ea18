"""``geeglm``, ``geese`` and ``ordgee``: from geepack's arguments to gee3's."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
from statsmodels.genmod import families

from gee3 import varfuncs
from gee3._data.alignment import subset_positions
from gee3._data.columns import as_categorical, as_float, plain, take
from gee3._data.table import Table, as_frame
from gee3._design.text import parted_twins
from gee3._engine.responses.response import family_range
from gee3._errors import DataError, check_choice
from gee3._formula.r.parser import parse_expression, parse_sides
from gee3._formula.r.reader import Reader, condition
from gee3._stack import caller_names
from gee3._statsmodels.model import GEE3, model_from_keywords
from gee3._statsmodels.results import GEE3Results
from gee3.geepack._arguments import CORSTRS, Control, match_name, read_family
from gee3.geepack._model import FixedByPair, per_row_value

_MISSING = {"na.omit": "drop", "na_omit": "drop", "na.fail": "raise", "na_fail": "raise"}


def read_subset(subset: Any, frame: pd.DataFrame) -> Any:
    if not isinstance(subset, str):
        return subset
    table = Table(frame)
    mask, expression = condition(subset, table, caller_names(), "subset")
    for caveat in parted_twins(expression, table):
        caveat.warn()
    return mask


def _with_offset(formula: Any, offset: Any, frame: pd.DataFrame) -> tuple[Any, Any]:
    """An offset such as ``"log(weeks)"`` becomes a term, as a column's name need not."""
    if not (isinstance(formula, str) and isinstance(offset, str)) or offset in frame:
        return formula, offset
    parse_expression(offset)
    space = "\n" if "#" in formula else " "  # a comment runs to the end of its line
    return f"{formula}{space}+ offset({offset})", None


def _ranks(waves: Any, frame: pd.DataFrame, subset: Any) -> Any:
    """Each row's place among the distinct waves of the subset."""
    if not isinstance(waves, str):
        values = plain(waves)
    elif waves in frame:
        values = Table(frame).whole_column(waves)
    else:
        values = per_row_value(waves, Table(frame), caller_names(), "waves")[0]
    chosen = subset_positions(subset, frame.index) if len(values) == len(frame) else None
    levels = as_categorical(take(values, chosen)).categories
    if levels.dtype.kind in "iuf" and (np.diff(levels) == 1).all():
        return waves  # the same lags, and a column's name still serves for predictions
    places = levels.get_indexer(pd.Index(np.asarray(values)))
    return np.where(places < 0, np.nan, places + 1)


def _response_arguments(
    formula: Any, frame: pd.DataFrame, subset: Any, family: Any, link: Any, variance: str | None
) -> dict[str, Any]:
    """The family that has ``geese``'s link and variance.

    In geepack only `family` limits the range of the response. So pseudo-values, which may lie below
    0 or above 1, can have the binomial variance while the family stays Gaussian.
    """
    chosen = read_family(family, link, variance)
    is_gaussian = isinstance(read_family(family), families.Gaussian)
    left = parse_sides(formula)[0] if variance and isinstance(formula, str) else None
    if left and is_gaussian and left.called != "cbind" and left.operators != ("+",):
        values = Reader(Table(frame), caller_names()).value(left, "formula")
        if values.ndim == 1 and values.dtype.kind in "fiu":
            y = as_float(take(values, subset_positions(subset, frame.index)), "The response")
            low, high = family_range(chosen)
            if ((y < low) | (y > high) | ((y == 0) & isinstance(chosen, families.Gamma))).any():
                gaussian = families.Gaussian(chosen.link, check_link=False)
                return {"family": gaussian, "varfunc": chosen.variance}
    return {"family": chosen}


def correlation_arguments(corstr: str, zcor: Any) -> dict[str, Any]:
    """The arguments of ``gee3.gee`` that describe the correlation."""
    if zcor is None:
        if corstr in ("userdefined", "fixed"):
            raise DataError(f"corstr={corstr!r} needs zcor. See genZcor and fixed2Zcor.")
        return {"cov_struct": corstr}
    if not np.size(zcor) and corstr == "independence":
        return {}
    if corstr == "independence":
        raise DataError("corstr='independence' has no use for zcor. Choose corstr='userdefined'.")
    if np.ndim(zcor) not in (1, 2):
        raise DataError("zcor must be a vector or a matrix, with a row for each pair or cluster.")
    values = np.array(as_float(plain(zcor), "zcor")).reshape(len(zcor), -1 if len(zcor) else 1)
    if corstr == "fixed":
        if values.shape[1] != 1:
            raise DataError("corstr='fixed' needs a zcor of one column. See fixed2Zcor.")
        return {"cov_struct": FixedByPair(), "fixed_zcor": values[:, 0]}
    names = getattr(zcor, "columns", [f"alpha[{k + 1}]" for k in range(values.shape[1])])
    structure = corstr if corstr in ("exchangeable", "ar1") else None
    return {"cov_struct": structure, "exog_corr": pd.DataFrame(values, columns=names)}


def geepack_model(
    formula: str,
    id: Any,
    data: pd.DataFrame,
    na_action: str,
    internal: dict[str, Any],
    **arguments: Any,
) -> GEE3:
    if id is None:
        raise TypeError("id is required: a column's name, or an array of cluster labels.")
    check_choice("na_action", na_action, _MISSING)
    keywords = {"formula": formula, "groups": id, "data": data, "missing": _MISSING[na_action]}
    return model_from_keywords(keywords | arguments, front_end="geepack", **internal)


def _model(formula: str, id: Any, data: pd.DataFrame, na_action: str, **arguments: Any) -> GEE3:
    return geepack_model(formula, id, data, na_action, {}, scale_varfunc=varfuncs.mu, **arguments)


def geeglm(
    formula: str,
    family: Any = "gaussian",
    data: Any = None,
    weights: Any = None,
    subset: Any = None,
    *,
    id: Any = None,
    waves: Any = None,
    corstr: str = "independence",
    zcor: Any = None,
    offset: Any = None,
    start: Any = None,
    scale_fix: bool = False,
    scale_value: float = 1.0,
    std_err: str = "san.se",
    na_action: str = "na.omit",
    control: Mapping[str, Any] | None = None,
    **control_keywords: Any,
) -> GEE3Results:
    """Fit a GEE with a constant scale, as geepack's ``geeglm`` does.

    `id`, `waves`, `weights` and `offset` are each a column's name, an R expression as text, or an
    array.

    Parameters
    ----------
    formula : str
        As R reads it, with ``factor``, ``cut``, ``ns``, ``offset``, ``cbind``, ``is.na`` and other
        common functions. Terms come in R's order.
    family : str or statsmodels family, default "gaussian"
        "gaussian", "binomial", "poisson" or "Gamma", perhaps with a link: ``"binomial(probit)"``.
    data : DataFrame
    weights : str or array_like, optional
        geepack's weights: precision weights for the mean, and multipliers of the unweighted
        residuals of the scale and correlation.
    subset : str or array_like, optional
        A condition in R such as ``"patient != 49"``, a boolean mask, or labels of the index.
    id : str or array_like
        Each row's cluster. Rows need not be sorted.
    waves : str or array_like, optional
        Each row's visit; by default its position in the cluster. Lags are differences of the
        waves' ranks.
    corstr : str, default "independence"
        Or "exchangeable", "ar1", "unstructured", "userdefined" or "fixed"; it may be abbreviated.
    zcor : array_like, optional
        The correlation's design: a row for each pair of rows, or for exchangeable and ar1 a row
        for each cluster. Clusters come in order of first appearance, and their rows as given.
        For "fixed" it holds the correlations themselves.
    offset : str or array_like, optional
        Text may also be an expression, such as ``"log(weeks)"``. ``predict`` reads it from the new
        rows.
    start : array_like, optional
        Starting values for the mean.
    scale_fix : bool, default False
        Holds the scale at `scale_value`. geepack holds it at the value that the residuals of a GLM
        give, so a warning says when the estimates differ from geepack's for that reason.
    scale_value : float, default 1
    std_err : str, default "san.se"
        The sandwich, one of the jackknives "jack", "j1s" and "fij", or any ``cov_type`` of gee3.
    na_action : {"na.omit", "na.fail"}
    control : dict, optional
    **control_keywords
        These may also be entries of `control`: ``epsilon`` (1e-4), which bounds the last step in
        standard errors, ``maxit`` (25), ``trace``, and the flags ``jack``, ``j1s`` and ``fij``.

    Returns
    -------
    GEE3Results

    See Also
    --------
    geese : Adds regressions for the scale and the correlation.
    gee3.gee : The same models under gee3's own arguments and defaults.

    Notes
    -----
    The mean, the constant scale and the correlation each solve an estimating equation, as in Yan
    and Fine (2004). The scale's working variance is 2 phi, as in geepack.

    References
    ----------
    Yan, J. and Fine, J. (2004). Estimating equations for association structures. Statistics in
    Medicine 23, 859-874.

    Examples
    --------
    >>> from gee3.datasets import load_wheeze
    >>> fit = geeglm("wheeze ~ age + mother_smokes", "binomial", load_wheeze(),
    ...              id="child", corstr="exchangeable")
    >>> fit.corr_results.params.round(4).tolist()
    [0.3543]
    """
    chosen = {"scale_fix": scale_fix, "scale_value": scale_value, "std_err": std_err}
    steering = Control.read(control, control_keywords | chosen)
    frame, corstr = as_frame(data), match_name("corstr", corstr, CORSTRS)
    subset = read_subset(subset, frame)
    formula, offset = _with_offset(formula, offset, frame)
    if waves is not None and corstr == "ar1":
        waves = _ranks(waves, frame, subset)
    model = _model(
        formula,
        id,
        frame,
        na_action,
        family=read_family(family),
        subset=subset,
        time=waves,
        offset=offset,
        weights=weights,
        scale_link="identity",
        **correlation_arguments(corstr, zcor),
    )
    return steering.fit(model, {"mean": start})


def geese(
    formula: str,
    sformula: str = "~ 1",
    id: Any = None,
    waves: Any = None,
    data: Any = None,
    subset: Any = None,
    *,
    family: Any = "gaussian",
    mean_link: Any = None,
    variance: str | None = None,
    sca_link: Any = "identity",
    cor_link: Any = "identity",
    link_same: bool = True,
    corstr: str = "independence",
    zcor: Any = None,
    corp: Any = None,
    weights: Any = None,
    b: Any = None,
    gm: Any = None,
    alpha: Any = None,
    scale_fix: bool = False,
    scale_value: float = 1.0,
    na_action: str = "na.omit",
    control: Mapping[str, Any] | None = None,
    **control_keywords: Any,
) -> GEE3Results:
    """Fit regressions for the mean, the scale and the correlation, as geepack's ``geese`` does.

    Parameters
    ----------
    formula, id, data, subset, family, corstr, zcor, weights, scale_fix, scale_value, na_action
        As in `geeglm`.
    sformula : str, default "~ 1"
        The regression for the scale. It may have an ``offset()``.
    waves : str or array_like, optional
        Each row's visit. Unlike in `geeglm`, lags are differences of the values themselves.
    mean_link : str, optional
        Replaces the family's: "identity", "logit", "probit", "cloglog", "log" or "inverse".
    variance : str, optional
        Replaces the family's: "gaussian", "binomial", "poisson" or "Gamma". Under the Gaussian
        family the response may leave that variance's range, as pseudo-values do.
    sca_link : {"identity", "log"}
    cor_link : {"identity", "fisherz"}
    link_same : bool, default True
        False is not supported.
    corp : str or array_like, optional
        Each row's coordinate for "ar1", in the place of `waves`.
    b, gm, alpha : array_like, optional
        Starting values for the mean, the scale and the correlation. With `scale_fix`, the scale
        stays at `gm`.
    control, **control_keywords
        As in `geeglm`, and ``std_err``. Of the flags ``jack``, ``j1s`` and ``fij``, the last that
        is set gives the standard errors; ``get_robustcov_results("jack")`` gives another.

    Returns
    -------
    GEE3Results

    See Also
    --------
    genZcor, fixed2Zcor : Build a `zcor`.
    gee3.gee : Takes a formula for the correlation in the place of `zcor`.

    Notes
    -----
    It solves the three estimating equations of Yan and Fine (2004). The standard errors of the
    scale and the correlation use the exact derivatives of their equations with respect to the
    mean's coefficients, and so differ from geepack's.

    References
    ----------
    Yan, J. and Fine, J. (2004). Estimating equations for association structures. Statistics in
    Medicine 23, 859-874.

    Examples
    --------
    >>> from gee3.datasets import load_pigs
    >>> fit = geese("weight ~ week", "~ week", id="pig", data=load_pigs(),
    ...             corstr="ar1", sca_link="log", cor_link="fisherz")
    >>> list(fit.scale_results.params.index)
    ['Intercept', 'week']
    """
    if not link_same:
        raise NotImplementedError(
            "link_same=False, a link for each wave, is not supported. All rows share one link."
        )
    chosen = {"scale_fix": scale_fix, "scale_value": scale_value}
    steering = Control.read(control, control_keywords | chosen)
    frame, corstr = as_frame(data), match_name("corstr", corstr, CORSTRS)
    if corp is not None and corstr != "ar1":
        raise DataError(f"corp gives the distances of corstr='ar1', and {corstr!r} has none.")
    subset = read_subset(subset, frame)
    # As in geepack, a response in the scale's formula is ignored.
    has_response = isinstance(sformula, str) and "~" in sformula
    model = _model(
        formula,
        id,
        frame,
        na_action,
        **_response_arguments(formula, frame, subset, family, mean_link, variance),
        subset=subset,
        time=waves if corp is None else corp,
        weights=weights,
        scale_formula=sformula[sformula.index("~") :] if has_response else sformula,
        scale_link=sca_link,
        corr_link=cor_link,
        **correlation_arguments(corstr, zcor),
    )
    return steering.fit(model, {"mean": b, "scale": gm, "corr": alpha})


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
