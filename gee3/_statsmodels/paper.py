"""`table`: fits side by side, for a paper."""

from collections.abc import Mapping, Sequence
from typing import Any

from gee3._errors import show
from gee3._fitted.fitted import Fitted
from gee3._reporting.paper import paper
from gee3._reporting.paper_table import PaperTable
from gee3._statsmodels.pooling import PooledResults
from gee3._statsmodels.results import fitted_of
from gee3._types import Equation


def _record(fit: Any, name: str) -> Fitted:
    return fit._fitted if isinstance(fit, PooledResults) else fitted_of(fit, name)


def table(
    fits: Any,
    exponentiate: bool = False,
    equations: Equation | Sequence[Equation] | None = None,
    terms: str | Sequence[str] | None = None,
    labels: Mapping[Any, str] | None = None,
    digits: int = 2,
    alpha: float = 0.05,
) -> PaperTable:
    """A table for a paper: estimates with intervals, p-values, reference levels and counts.

    Parameters
    ----------
    fits : GEE3Results, PooledResults, or a dict or list of them
        A dict's keys head the columns.
    exponentiate : bool
        Show odds, risk or rate ratios for the mean, and ratios for a scale with the log link.
    equations : str or list of {"mean", "scale", "corr"}, optional
        By default the mean, a scale that has a formula, and any correlation. Coefficients that
        each stand for a correlation are shown as correlations, whatever the link.
    terms : str or list of str, optional
        The terms, columns or coefficients to show, in this order. By default, all.
    labels : dict, optional
        Text to show in the place of a column, term, level or coefficient, or of ``"Clusters"``
        and ``"Observations"``.
    digits : int
        The decimals of estimates and limits. A value that would round to 0 keeps one digit, and
        limits that would round to one number get more decimals.
    alpha : float
        The intervals have confidence ``1 - alpha``.

    Returns
    -------
    PaperTable
        It has ``frame``, ``as_text``, ``as_html``, ``as_latex``, ``as_markdown`` and ``as_csv``.

    Examples
    --------
    >>> import gee3
    >>> data = gee3.datasets.load_wheeze()
    >>> fit = gee3.gee("wheeze ~ age + mother_smokes", "child", data, family="binomial").fit()
    >>> gee3.table(fit, exponentiate=True).frame.loc[("Mean", "age", "")].tolist()
    ['0.89 (0.82, 0.97)', '0.010']
    """
    if isinstance(fits, list | tuple):
        fits = {f"Model {k}": fit for k, fit in enumerate(fits, 1)}
    if not isinstance(fits, Mapping):
        named = {"": _record(fits, "fits")}
    else:
        named = {str(key): _record(fit, f"fits[{show(key)}]") for key, fit in fits.items()}
        if not named or len(named) < len(fits):
            raise ValueError("fits must hold at least one fit, and each needs a name of its own.")
    return PaperTable(paper(named, exponentiate, equations, terms, labels, digits, alpha))
