"""`table`: fits or estimates frames side by side, for a paper."""

from collections.abc import Mapping, Sequence
from typing import Any, get_args

import pandas as pd

from gee3._errors import check_choice, check_count, show
from gee3._fitted.fitted import Fitted
from gee3._inference.intervals import check_alpha, confidence
from gee3._reporting.frames import EstimatesFrame
from gee3._reporting.labelled import listed_terms
from gee3._reporting.labels import Labeller
from gee3._reporting.paper import PaperTable, Style, Uncertainty, paper_of_fits, paper_of_frames
from gee3._statsmodels.pooling import PooledResults
from gee3._statsmodels.results import fitted_of
from gee3._types import Equation

Exponentiate = bool | Mapping[Equation, bool]
_ALPHA = 0.05


def _source(value: Any, name: str) -> Fitted | EstimatesFrame:
    if isinstance(value, EstimatesFrame):
        return value
    if isinstance(value, pd.DataFrame):
        raise TypeError(
            f"{name} is a plain data frame, which does not say what its numbers are. Pass a fit, "
            "or the result of marginal_means, contrasts, average_predictions or average_effects, "
            "with all its columns as they are."
        )
    return (
        value._fitted
        if isinstance(value, PooledResults)
        else fitted_of(value, name, regularized=True)
    )


def _named(fits: Any) -> dict[str, Any]:
    if isinstance(fits, list | tuple):
        fits = {f"Model {k}": fit for k, fit in enumerate(fits, 1)}
    if not isinstance(fits, Mapping):
        return {"": _source(fits, "fits")}
    named = {str(key): _source(fit, f"fits[{show(key)}]") for key, fit in fits.items()}
    if not named or len(named) < len(fits):
        raise ValueError("fits must hold at least one fit, and each needs a name of its own.")
    return named


def _for_each(exponentiate: Any, count: int) -> list[Any]:
    if not pd.api.types.is_list_like(exponentiate) or isinstance(exponentiate, Mapping):
        return [exponentiate] * count
    if len(choices := list(exponentiate)) != count:
        raise ValueError(
            f"exponentiate needs one entry for each of the {count} fits, and has {len(choices)}."
        )
    return choices


def _check_frame(frame: EstimatesFrame, exponentiate: Any, equations: Any, alpha: float) -> None:
    """A frame's numbers are settled, so arguments that would change them are refused."""
    estimand = frame._estimand
    if equations is not None:
        raise ValueError("equations is for fits. To pick rows of an estimates frame, use terms.")
    if exponentiate and estimand.null != 1:
        raise ValueError(
            f"exponentiate is for fits, and this frame holds {estimand.title.lower()}. For ratios, "
            "use contrasts(exponentiate=True) or average_effects(kind='ratio')."
        )
    if alpha not in (_ALPHA, estimand.alpha):
        raise ValueError(
            f"This frame already has its {confidence(estimand.alpha)}. Give alpha={alpha:g} to the "
            "call that makes it."
        )


def table(
    fits: Any,
    exponentiate: Exponentiate | Sequence[Exponentiate] = False,
    equations: Equation | Sequence[Equation] | None = None,
    terms: str | Sequence[str] | None = None,
    labels: Mapping[Any, Any] | None = None,
    digits: int = 2,
    alpha: float = _ALPHA,
    uncertainty: Uncertainty = "ci",
) -> PaperTable:
    """A table for a paper: estimates with intervals and p-values, and footnotes on the methods.

    Parameters
    ----------
    fits : fit, pooled fit or estimates frame, or a dict or list of them
        An estimates frame is what ``marginal_means``, ``contrasts``, ``average_predictions`` and
        ``average_effects`` return. A dict's keys head the columns, or the sections if its frames
        have no row in common. A nominal fit has a column for each category.
    exponentiate : bool, dict or list
        True shows odds, risk or rate ratios for the mean, and ratios for a scale with the log link
        and for odds ratios of association. A dict names the equations, as in ``{"scale": True}``.
        A list has one entry for each fit.
    equations : str or list of {"mean", "scale", "corr"}, optional
        By default the mean, a scale that has a formula, and any correlation. Coefficients that
        each stand for a correlation are shown as correlations, whatever the link.
    terms : str or list of str, optional
        The terms, columns or coefficients to show, in this order. A column is found inside any
        call, such as ``ns(age, 3)``. For a frame, values of its index. By default, all.
    labels : dict, optional
        Text to show in the place of a column, term, level or coefficient, or of ``"Clusters"``
        and ``"Observations"``. A column's entry may be a dict of its levels, in which the key
        None stands for the column: ``{"arm": {None: "Arm", 0: "Placebo", 1: "Drug"}}``.
    digits : int
        The least number of decimals. An estimate gets more if it would round to 0, or to one of
        its limits.
    alpha : float
        The intervals of a fit have confidence ``1 - alpha``. A frame keeps its own.
    uncertainty : {"ci", "se"}
        What follows each estimate: its interval, or its standard error. For a ratio, that is the
        standard error of its logarithm.

    Returns
    -------
    PaperTable
        It has ``frame``, ``as_text``, ``as_html``, ``as_latex``, ``as_markdown`` and ``as_csv``.

    See Also
    --------
    GEE3Results.tidy : The coefficients as numbers.
    GEE3Results.plot_coefficients : The same estimates and labels as a figure.

    Examples
    --------
    >>> import gee3
    >>> data = gee3.datasets.load_wheeze()
    >>> fit = gee3.gee("wheeze ~ age + mother_smokes", "child", data, family="binomial").fit()
    >>> gee3.table(fit, exponentiate=True).frame.loc[("Mean", "age", "")].tolist()
    ['0.89 (0.82, 0.97)', '0.010']
    """
    named = _named(fits)
    check_alpha(alpha)
    check_count("digits", digits, 0)
    check_choice("uncertainty", uncertainty, get_args(Uncertainty))
    choices = _for_each(exponentiate, len(named))
    style = Style(Labeller(labels), listed_terms(terms), digits, uncertainty)
    are_frames = [isinstance(source, EstimatesFrame) for source in named.values()]
    if not any(are_frames):
        return PaperTable(paper_of_fits(named, choices, equations, alpha, style))
    if not all(are_frames):
        raise TypeError("A table holds either fits or estimates frames. Make one table of each.")
    for frame, choice in zip(named.values(), choices, strict=True):
        _check_frame(frame, choice, equations, alpha)
    return PaperTable(paper_of_frames(named, style))
