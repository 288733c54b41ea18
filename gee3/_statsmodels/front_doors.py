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


def ordinal_gee(
    formula: str,
    groups: Any,
    data: Any,
    link: Any = "logit",
    nonparallel: str | None = None,
    **kwargs: Any,
) -> GEE3:
    """Build a cumulative link model for an ordered response: P(y > c) = F(a_c + x'b).

    A positive coefficient means higher categories. Two rows of a cluster are tied by one global
    odds ratio, whose logarithm has a regression of its own in ``corr_results``.

    Parameters
    ----------
    formula : str
        The response is numeric, boolean or an ordered Categorical. The thresholds ``I(y>c)`` take
        the place of the intercept, even after ``0 +``.
    groups, data
        As in ``gee3.gee``.
    link : {"logit", "probit", "cloglog", "loglog", "cauchy"}
        ``"loglog"`` is the proportional hazards model, which R's polr and clm call cloglog.
    nonparallel : str, optional
        Terms that get a coefficient for each threshold, such as ``"~ treatment"``. They need not
        be in `formula`.
    **kwargs
        `time`, `subset`, `offset`, `weights`, `missing`, `cov_struct`, `corr_formula`,
        `pair_data`, `constraint` and `max_pairs`, as in ``gee3.gee``. The structure is
        independence (the default), exchangeable, Toeplitz, unstructured, ``Stationary``,
        ``NonStationary`` or ``Nested``.

    Returns
    -------
    GEE3
        Its results predict a probability for each category.

    Raises
    ------
    DataError
        If the response has no order, or fewer than 2 or more than 50 categories.

    Examples
    --------
    >>> import gee3
    >>> data = gee3.datasets.load_respdis()
    >>> fit = gee3.ordinal_gee("status ~ active", "patient", data, cov_struct="exchangeable").fit()
    >>> list(fit.params.index), list(fit.corr_results.params.index)
    (['I(y>poor)', 'I(y>good)', 'active'], ['log_or'])
    """
    own = {"link": link, "nonparallel": nonparallel, "association": "odds_ratio"}
    keywords = {"formula": formula, "groups": groups, "data": data}
    return through_door(keywords | own | kwargs, response="ordinal")


def nominal_gee(formula: str, groups: Any, data: Any, reference: Any = None, **kwargs: Any) -> GEE3:
    """Build a multinomial logit model for unordered categories: log(P(c) / P(reference)) = x'b_c.

    Two rows of a cluster are tied by one odds ratio of agreement, whose logarithm has a
    regression of its own in ``corr_results``.

    Parameters
    ----------
    formula : str
        The response's categories are in the order of a Categorical, or else sorted.
    groups, data
        As in ``gee3.gee``.
    reference : optional
        The category that the others are compared with. By default, the last.
    **kwargs
        As in ``gee3.ordinal_gee``. An offset is added to every category's log odds.

    Returns
    -------
    GEE3
        Its results predict a probability for each category.

    Raises
    ------
    DataError
        If the response has fewer than 2 or more than 50 categories.

    Examples
    --------
    >>> import gee3
    >>> data = gee3.datasets.load_respdis()
    >>> fit = gee3.nominal_gee("status ~ active", "patient", data, reference="poor").fit()
    >>> list(fit.params.index)
    ['Intercept[good]', 'active[good]', 'Intercept[excellent]', 'active[excellent]']
    """
    own = {"reference": reference, "association": "odds_ratio"}
    keywords = {"formula": formula, "groups": groups, "data": data}
    return through_door(keywords | own | kwargs, response="nominal")
