"""Constructors of special models. Each only sets options of `GEE3`."""

from dataclasses import replace
from typing import Any, Self

import numpy as np
import pandas as pd
from statsmodels.genmod import families

from gee3._data.alignment import by_name, position_caveats
from gee3._data.columns import as_float, plain
from gee3._design.dropout.weights import Level
from gee3._errors import DataError, show
from gee3._fitted.model import Model
from gee3._formula.expressions import column_code
from gee3._statsmodels.model import GEE3, model_from_keywords
from gee3._types import FloatArray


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

    See Also
    --------
    gee3.gee : Its Notes give the estimating equations.

    Notes
    -----
    The mean is ``g(mu) = f(x, beta)`` for the expression f. Only the derivative of the mean in
    the estimating equations changes: it is ``(d mu / d eta) (d f / d beta)``.

    References
    ----------
    Vanegas, L. H., Rondón, L. M. and Paula, G. A. (2023). Generalized estimating equations using
    the new R package glmtoolbox. *The R Journal*.

    Examples
    --------
    >>> import gee3
    >>> pigs = gee3.datasets.load_pigs()
    >>> model = gee3.nonlinear_gee("weight ~ SSlogis(week, Asym, xmid, scal)", "pig", pigs)
    >>> list(model.fit().params.index)
    ['Asym', 'xmid', 'scal']
    """
    keywords = {"formula": formula, "groups": groups, "data": data, "start": start}
    return model_from_keywords(keywords | kwargs, nonlinear=True)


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

    See Also
    --------
    gee3.gee : Its Notes give the estimating equations.
    gee3.pool : For multiple imputation, which also allows a return after a missed visit.

    Notes
    -----
    The dropout model gives ``p_t``, the probability of attending visit t after attending the one
    before. By observations, the residual of visit t has the weight ``1 / (p_2 ... p_t)``, and a
    missed visit has the weight 0. By clusters, all rows of a cluster have the inverse of the
    probability that it leaves when it did.

    References
    ----------
    Vanegas, L. H., Rondón, L. M. and Paula, G. A. (2023). Generalized estimating equations using
    the new R package glmtoolbox. *The R Journal*.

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
    return model_from_keywords({"formula": formula, "groups": groups, "data": data} | kwargs)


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
        ``NonStationary`` or ``Nested``. statsmodels' independence structures are accepted, and so
        are its ``Exchangeable`` and ``GlobalOddsRatio``, for which the exchangeable odds ratio
        stands in with a warning. A binomial `family` gives its link.

    Returns
    -------
    GEE3
        Its results predict a probability for each category.

    Raises
    ------
    DataError
        If the response has no order, or fewer than 2 or more than 50 categories.

    See Also
    --------
    gee3.OrdinalGEE : The same model under statsmodels' name, also from arrays.
    gee3.nominal_gee : For categories without an order.

    Notes
    -----
    A row with K categories has the K - 1 indicators ``z_c = (y > c)``, and the mean's equation is
    ``sum D' inv(V) (z - mu) = 0``. The global odds ratio of two rows is that of every 2 x 2 table
    made by cutting each row at one threshold. It gives the blocks of V between rows, and is
    estimated by alternating logistic regressions. Under independence the estimates are those of
    maximum likelihood.

    References
    ----------
    Carey, V., Zeger, S. L. and Diggle, P. (1993). Modelling multivariate binary data with
    alternating logistic regressions. *Biometrika* 80, 517-526.

    Heagerty, P. J. and Zeger, S. L. (1996). Marginal regression models for clustered ordinal
    measurements. *Journal of the American Statistical Association* 91, 1024-1036.

    Examples
    --------
    >>> import gee3
    >>> data = gee3.datasets.load_respdis()
    >>> fit = gee3.ordinal_gee("status ~ active", "patient", data, cov_struct="exchangeable").fit()
    >>> list(fit.params.index), list(fit.corr_results.params.index)
    (['I(y>poor)', 'I(y>good)', 'active'], ['log_or'])
    """
    # statsmodels gives the link through a binomial family. Any other family is refused later.
    if isinstance(kwargs.get("family"), families.Binomial) and link == "logit":
        link = kwargs.pop("family").link
    own = {"link": link, "nonparallel": nonparallel, "association": "odds_ratio"}
    keywords = {"formula": formula, "groups": groups, "data": data}
    return model_from_keywords(keywords | own | kwargs, response="ordinal")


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

    See Also
    --------
    gee3.NominalGEE : The same model under statsmodels' name, also from arrays.
    gee3.ordinal_gee : For ordered categories.

    Notes
    -----
    A row with K categories has K - 1 indicators z, and the mean's equation is
    ``sum D' inv(V) (z - mu) = 0``. With ``p_cd`` the probability that one row is in category c and
    another in d, the odds ratio of agreement is ``p_cc p_dd / (p_cd p_dc)``, the same for any two
    categories. This model of the association is gee3's own. Under independence the estimates are
    those of maximum likelihood.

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
    return model_from_keywords(keywords | own | kwargs, response="nominal")


def _column_names(exog: Any, count: int) -> list[str]:
    """The names of an array's columns. As in statsmodels, unnamed ones are x1, x2, ..."""
    if hasattr(exog, "columns"):
        return [str(name) for name in exog.columns]
    name = getattr(exog, "name", None)
    return [f"x{k + 1}" for k in range(count)] if name is None else [str(name)]


def _numeric_frame(exog: Any) -> pd.DataFrame:
    """The columns as numbers, so that a formula codes none of them as a factor."""
    values = as_float(plain(exog), "exog")
    values = values[:, None] if values.ndim == 1 else values
    index = exog.index if isinstance(exog, pd.Series | pd.DataFrame) else None
    return pd.DataFrame(values, index, _column_names(exog, values.shape[1]))


def _formula_and_frame(endog: Any, exog: Any) -> tuple[str, pd.DataFrame]:
    """The formula without an intercept, and the frame, that describe a model of arrays."""
    frame = _numeric_frame(exog)
    if frame.columns.has_duplicates:
        raise DataError(f"The columns of exog need distinct names: {list(frame.columns)}.")
    if np.ndim(endog) == 2 and np.shape(endog)[1] == 1:
        endog = endog.iloc[:, 0] if isinstance(endog, pd.DataFrame) else np.asarray(endog)[:, 0]
    if np.ndim(endog) != 1 or len(endog) != len(frame):
        raise DataError(
            f"endog must have one category for each of the {len(frame):,} rows of exog, but has "
            f"the shape {np.shape(endog)}."
        )
    name = "y" if getattr(endog, "name", None) is None else str(endog.name)
    while name in frame:
        name += "_"
    formula = f"{column_code(name)} ~ {' + '.join(['0', *map(column_code, frame.columns)])}"
    if isinstance(exog, pd.Series | pd.DataFrame):
        for caveat in position_caveats("endog", endog, frame.index):
            caveat.warn()
    elif isinstance(endog, pd.Series):
        frame.index = endog.index
    frame[name] = plain(endog)
    return formula, frame


def _with_labels(model: Model, labelled: bool) -> Model:
    """As in statsmodels, plain arrays give results without pandas labels."""
    return replace(model, specification=replace(model.specification, labelled=labelled))


class _CategoricalGEE(GEE3):
    """statsmodels' two constructors, for a function that builds a model of categories."""

    def __init__(
        self,
        endog: Any,
        exog: Any,
        groups: Any,
        time: Any = None,
        family: Any = None,
        cov_struct: Any = None,
        missing: str = "drop",
        offset: Any = None,
        dep_data: Any = None,
        constraint: Any = None,
        **kwargs: Any,
    ) -> None:
        formula, frame = _formula_and_frame(endog, exog)
        self._check_design(frame.iloc[:, :-1])
        kwargs |= {"time": time, "family": family, "cov_struct": cov_struct, "missing": missing}
        kwargs |= {"offset": offset, "dep_data": dep_data, "constraint": constraint}
        labelled = any(isinstance(given, pd.Series | pd.DataFrame) for given in (endog, exog))
        self._model = _with_labels(self._build(formula, groups, frame, **kwargs), labelled)

    @classmethod
    def from_formula(
        cls,
        formula: str,
        groups: Any,
        data: Any,
        subset: Any = None,
        time: Any = None,
        offset: Any = None,
        exposure: Any = None,
        **kwargs: Any,
    ) -> Self:
        """Build the model from a formula. See ``gee3.ordinal_gee`` or ``gee3.nominal_gee``."""
        kwargs |= {"subset": subset, "time": time, "offset": offset, "exposure": exposure}
        return cls._of(cls._build(formula, groups, data, **kwargs))

    def update(self, **changes: Any) -> Self:
        """A new model with some keywords replaced. For other arrays, call the constructor."""
        labelled = self._model.specification.labelled or "data" in changes
        return self._of(_with_labels(super().update(**changes)._model, labelled))

    @staticmethod
    def _build(formula: str, groups: Any, data: Any, **kwargs: Any) -> Model:
        raise NotImplementedError

    def _check_design(self, design: pd.DataFrame) -> None:
        """Refuse columns that this kind of model cannot take."""


class OrdinalGEE(_CategoricalGEE):
    """The model of ``gee3.ordinal_gee``, with the constructors of statsmodels' ``OrdinalGEE``.

    Parameters
    ----------
    endog : array_like
        Each row's category: numbers, booleans or an ordered Categorical.
    exog : array_like
        The covariates, without a constant column: the thresholds take its place.
    groups, time, cov_struct, missing, offset, constraint
        As in ``gee3.ordinal_gee``.
    family : statsmodels' Binomial, optional
        Gives the link, which is the logit by default.
    dep_data
        Keeps its place in statsmodels' order of arguments, and must be None.
    **kwargs
        The other keywords of ``gee3.ordinal_gee``.

    See Also
    --------
    gee3.ordinal_gee : Its Notes define the model, and cite its sources.
    """

    __module__ = "gee3"

    @staticmethod
    def _build(formula: str, groups: Any, data: Any, **kwargs: Any) -> Model:
        return ordinal_gee(formula, groups, data, **kwargs)._model

    def predict(self, params: Any, exog: Any = None, *args: Any, **kwargs: Any) -> FloatArray:
        """As ``GEE3.predict``. The rows of the design need no column for the thresholds."""
        names = self._model.specification.codings["mean"].names
        if exog is not None and np.shape(exog)[-1:] == (len(names) - 1,):
            exog = np.insert(np.asarray(by_name(exog, names[1:], "exog"), float), 0, 1.0, axis=-1)
        return super().predict(params, exog, *args, **kwargs)

    def _check_design(self, design: pd.DataFrame) -> None:
        for name in design.columns[design.min() == design.max()]:
            raise DataError(
                f"Column {show(name)} of exog is constant. Leave it out: in an ordinal model the "
                "thresholds take the place of the intercept."
            )


class NominalGEE(_CategoricalGEE):
    """The model of ``gee3.nominal_gee``, with the constructors of statsmodels' ``NominalGEE``.

    Parameters
    ----------
    endog : array_like
        Each row's category. The last in sorted order is the reference.
    exog : array_like
        The covariates. No intercept is added.
    groups, time, cov_struct, missing, offset, constraint
        As in ``gee3.nominal_gee``.
    family, dep_data
        They keep their places in statsmodels' order of arguments, and must be None.
    **kwargs
        The other keywords of ``gee3.nominal_gee``.

    See Also
    --------
    gee3.nominal_gee : Its Notes define the model.
    """

    __module__ = "gee3"

    @staticmethod
    def _build(formula: str, groups: Any, data: Any, **kwargs: Any) -> Model:
        return nominal_gee(formula, groups, data, **kwargs)._model
