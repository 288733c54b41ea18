"""Constructors that name an option of the one model."""

from typing import Any

from gee3._design.dropout.weights import Level
from gee3._errors import DataError
from gee3._statsmodels.model import GEE3, through_door


def nonlinear_gee(formula: str, groups: Any, data: Any, start: Any = None, **kwargs: Any) -> GEE3:
    """Build a model whose mean, on the scale of the link, is nonlinear in its parameters.

    Parameters
    ----------
    formula : str
        ``response ~ expression``. The right side is arithmetic on columns and parameters, with
        ``exp``, ``log``, ``sqrt``, ``np`` and the caller's functions. Derivatives are found
        automatically, and are exact. It may use R's self-starting curves: ``SSlogis``, ``SSfpl``,
        ``SSasymp``, ``SSasympOff``, ``SSasympOrig``, ``SSbiexp``, ``SSfol``, ``SSgompertz``,
        ``SSmicmen`` and ``SSweibull``.
    groups, data
        As in ``gee3.gee``.
    start : dict or Series, optional
        Each parameter's name and starting value, in the order that the coefficients will have.
        It is not needed if the right side is one self-starting curve.
    **kwargs
        The other keywords of ``gee3.gee``, such as `family`, `time`, `cov_struct`,
        `scale_formula`, `corr_formula` and `dropout_formula`.

    Returns
    -------
    GEE3

    Raises
    ------
    DataError
        For an unknown name, a missing start, a start at which some row has no finite predictor,
        or a parameter that cannot be told from the others.

    Examples
    --------
    >>> import gee3
    >>> pigs = gee3.datasets.load_pigs()
    >>> model = gee3.nonlinear_gee("weight ~ SSlogis(week, Asym, xmid, scal)", "pig", pigs)
    >>> list(model.fit().params.index)
    ['Asym', 'xmid', 'scal']
    """
    keywords = {"formula": formula, "groups": groups, "data": data, "start": start}
    return through_door(keywords | kwargs, nonlinear=True)


def dropout_gee(
    formula: str,
    groups: Any,
    data: Any,
    dropout_formula: str | None = None,
    level: Level = "observations",
    *,
    max_weight: float | None = None,
    **kwargs: Any,
) -> GEE3:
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
        With `start` or a self-starting curve, the mean is nonlinear, as in ``gee3.nonlinear_gee``.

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
    if dropout_formula is None:
        raise DataError("dropout_formula is required, as in dropout_formula='~ previous(y)'.")
    kwargs |= {"dropout_formula": dropout_formula, "level": level, "max_weight": max_weight}
    return through_door({"formula": formula, "groups": groups, "data": data} | kwargs)
