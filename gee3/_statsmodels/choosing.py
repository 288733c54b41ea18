"""The public functions that compare fits and search among models, and the result of a search."""

import textwrap
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import Any

import pandas as pd

from gee3._fitted.fitted import Fitted
from gee3._markup import html_block, html_text
from gee3._selection import criteria, hypotheses, steps, structures, validation
from gee3._selection import search as searching
from gee3._selection.candidates import Outcome
from gee3._selection.information import Penalty
from gee3._selection.space import Keep
from gee3._statsmodels.model import GEE3
from gee3._statsmodels.results import GEE3Results, fitted_of, labelled_fits

_SHOWN = 10
_SHOWN_PER_EQUATION = 5


@dataclass(frozen=True, repr=False, eq=False)
class Selection(Outcome[GEE3Results]):
    """The outcome of `select`, `stepwise` or `select_structure`.

    Attributes
    ----------
    best : GEE3Results
        The chosen model, fitted to the same rows as every candidate, and with the options and
        covariance of the fit that was searched.
    terms : dict
        For "mean", "scale" and "corr", the terms that were kept, without the intercept.
    table : pandas.DataFrame
        One row for each candidate that was judged, best first, with the criterion in ``value``.
        A candidate that failed has NaN there, and its reason in ``note``. After `stepwise` the
        rows are the steps.
    criterion : str
        The name of what ``value`` holds.
    search : {"exhaustive", "screened", "stepwise"}
        Only an exhaustive search is sure to find the criterion's minimum.
    method : str
        How the choice was made, in words.
    equations : tuple of str
        Those whose terms were searched.

    See Also
    --------
    select, stepwise, select_structure
    """

    __module__ = "gee3"

    def _shown(self) -> pd.DataFrame:
        table = self.table
        if self.search != "stepwise":
            marginal = "equation" in table
            table = (
                table.groupby("equation").head(_SHOWN_PER_EQUATION) if marginal else table[:_SHOWN]
            )
        digits = "{:.3g}" if self.criterion == "p-value" else "{:.3f}"
        shown = table.drop(columns="note").rename(columns={"value": self.criterion})
        for name, values in shown.select_dtypes("float").items():
            form = digits if name == self.criterion else "{:.0f}" if "df" in name else "{:.3f}"
            shown[name] = values.map(form.format).where(values.notna(), "")
        return shown

    def _kept(self) -> list[str]:
        if "structure" in self.table:
            return [f"Chosen: {self.table['structure'].iloc[0]}"]
        return [
            f"Kept in {name}: {', '.join(terms) or 'no term'}"
            if name in self.equations
            else f"The {name} terms were not searched: {', '.join(terms)}"
            for name, terms in self.terms.items()
            if name in self.equations or terms
        ]

    def _footnotes(self, shown: pd.DataFrame) -> list[str]:
        notes = self.table["note"]
        lines = [f"[{row}] {note}" for row, note in notes[shown.index].items() if note]
        hidden = self.table.drop(shown.index)
        if len(hidden):
            failed = int(hidden["value"].isna().sum())
            remark = f", {failed:,} of them failures" if failed else ""
            lines.append(f"{len(hidden):,} more rows are in .table{remark}.")
        return lines

    def __repr__(self) -> str:
        shown = self._shown()
        above, below = (
            [textwrap.fill(line, 100) for line in lines]
            for lines in ([self.method, *self._kept()], self._footnotes(shown))
        )
        return "\n".join([*above, "", shown.to_string(), *below])

    def _repr_html_(self) -> str:
        shown = self._shown()
        above = "<br>".join(map(html_text, [self.method, *self._kept()]))
        table = shown.to_html(escape=True, border=0)
        return html_block([f"<p>{above}</p>", table], self._footnotes(shown))


def _selection(outcome: Outcome[Fitted], like: GEE3 | GEE3Results) -> Selection:
    best = like._results_of(outcome.best)
    return Selection(**vars(outcome) | {"best": best})


def select(
    full: GEE3Results,
    criterion: str = "lic",
    strategy: str = "joint",
    search: str = "auto",
    penalty: Penalty = "bic",
    equations: str | Iterable[str] | None = None,
    keep: Keep = None,
    by: str = "term",
    *,
    cov_type: str = "yf",
) -> Selection:
    """Choose the terms of the mean, scale and correlation models.

    Every candidate is nested in `full` and uses its rows. Intercepts stay, and so does a term
    while an interaction needs it. An equation without an intercept keeps at least one term, unless
    it is a correlation formula that means independence when empty. A candidate that fails is
    recorded, and the search goes on. A search of over two seconds shows a progress bar.

    Parameters
    ----------
    full : GEE3Results
        The fit with every term on offer.
    criterion : {"lic", "wald", "qic"}
        "wald" is recommended: the Wald statistic of the dropped coefficients, under the covariance
        of `full`, plus the penalty for each one kept. Its search is exact, and refits only the
        winner. Joint LIC fails with large clusters, and warns there.
        QIC judges one equation, under the scale of `full`. So it needs ``strategy="marginal"``,
        unless only the mean has terms to choose.
    strategy : {"joint", "marginal"}
        Refit all equations for each combination of terms, or choose for one equation at a time
        with the others held at `full`.
    search : {"auto", "exhaustive", "screened"}
        A screened search ranks candidates from the slope and meat of `full`, and refits only
        the most promising. "auto" is exhaustive up to 512 candidates.
    penalty : {"bic", "aic"} or float
        The log of the number of clusters, 2, or the number given.
    equations : str or list of {"mean", "scale", "corr"}, optional
        Those whose terms may leave. By default, all that have terms.
    keep : str, list or dict, optional
        Terms that must stay: in every equation that has them, or as ``{"mean": ["age"]}``.
    by : {"term", "column"}
        With "column", each column of a factor or spline enters and leaves alone.
    cov_type : {"yf", "lp"}
        The covariance in the criterion's penalty.

    Returns
    -------
    Selection
        In its table, ``value`` is ``misfit`` plus the penalty times ``trace``. A marginal search's
        rows are grouped by ``equation``. Beyond 512 candidates, "wald" lists the best 10.

    See Also
    --------
    stepwise : Adds or drops one term at a time.
    select_structure : Chooses among working correlations.
    compare : Criteria of fits that need not be nested.

    Notes
    -----
    Each criterion is a misfit plus the penalty k times a measure of size. With theta the estimate
    of `full`, and t the candidate's in the same coordinates::

        Wald = (L theta)' inv(L cov L') (L theta) + k (coefficients kept)
        LIC  = (t - theta)' S (t - theta) + k trace(S_c cov_c)
        QIC  = -2 Q + k CIC

    L picks the coefficients that leave. S and cov are the slope matrix and covariance of `full`,
    and S_c and cov_c those of the candidate. ``GEE3Results.qic`` defines Q and CIC.

    With few clusters the sandwich is too small, so every criterion keeps too many terms. Fit `full`
    with ``cov_type="small_sample"``, which "wald" then uses. The limits and p-values of the chosen
    fit do not allow for the search.

    References
    ----------
    Pan, W. (2001). Akaike's information criterion in generalized estimating equations.
    *Biometrics* 57, 120-125.

    Wang, H. and Leng, C. (2007). Unified lasso estimation by least squares approximation. *Journal
    of the American Statistical Association* 102, 1039-1048.

    Xu, Z., Fine, J. P., Song, W. and Yan, J. (2024). On GEE for mean-variance-correlation models:
    variance estimation and model selection.

    Examples
    --------
    >>> import gee3, statsmodels.api as sm
    >>> trial = gee3.datasets.load_epilepsy()
    >>> family = sm.families.Poisson()
    >>> full = gee3.gee("seizures ~ log_base + visit", "patient", trial, family=family).fit()
    >>> gee3.select(full, "wald").terms["mean"]
    ['log_base']
    """
    fitted = fitted_of(full, "full")
    outcome = searching.select(
        fitted, criterion, strategy, search, penalty, equations, keep, by, cov_type
    )
    return _selection(outcome, full)


def stepwise(
    full: GEE3Results,
    direction: str = "forward",
    criterion: str = "qic",
    test: str = "wald",
    levels: tuple[float, float] = (0.05, 0.05),
    equations: str | Iterable[str] | None = ("mean",),
    keep: Keep = None,
    *,
    penalty: Penalty | None = None,
) -> Selection:
    """Choose terms one at a time.

    Both directions are hybrid: any step may add or drop a term, but never returns to an earlier
    model. A term enters after the terms that it contains, and leaves before them. Every model
    uses the rows of `full`.

    A step by a criterion takes the move with the lowest value, if that beats staying; a forward
    search also stops once every term is in. By p-values, a forward step drops the weakest term if
    it can, and else adds the strongest; a backward step tries adding first.

    Parameters
    ----------
    full : GEE3Results
        The fit with every term on offer.
    direction : {"forward", "backward"}
        Start from the intercepts and `keep`, or from `full`.
    criterion : str
        "wald", "qic", "qicu", "lic", "agpc", "sgpc" or "pvalue"; for the mean also "qicm2"; for the
        correlation also "cic", "ghyc", "pac" and "rjc". QIC and QICu take the scale of `full`,
        and treat the equations one after another.
    test : {"wald", "score"}
        The test behind ``criterion="pvalue"``, as in ``gee3.anova``.
    levels : (float, float)
        A term enters with a p-value below the first, and leaves with one above the second.
    equations : str or list of {"mean", "scale", "corr"}
        Those whose terms may move. None stands for all that have terms.
    keep : str, list or dict, optional
        Terms that must stay, as in `select`.
    penalty : {"aic", "bic"} or float, optional
        For QIC and QICu (by default "aic") and for LIC and Wald (by default "bic").

    Returns
    -------
    Selection
        Its table lists the steps, with the criterion or the p-value in ``value``.

    See Also
    --------
    select : Searches all subsets, and defines the criteria.
    anova : The test of two nested fits.

    Notes
    -----
    A stepwise search can miss the subset that minimises its criterion. The limits and p-values of
    the chosen fit do not allow for the search.

    References
    ----------
    Pan, W. (2001). Akaike's information criterion in generalized estimating equations.
    *Biometrics* 57, 120-125.

    Vanegas, L. H., Rondón, L. M. and Paula, G. A. (2023). Generalized estimating equations using
    the new R package glmtoolbox. *The R Journal*.
    """
    fitted = fitted_of(full, "full")
    outcome = steps.stepwise(fitted, direction, criterion, test, levels, equations, keep, penalty)
    return _selection(outcome, full)


def compare(
    fits: Mapping[Any, GEE3Results] | Iterable[GEE3Results],
    names: str | Iterable[str] | None = None,
    saturated_term: bool = True,
) -> pd.DataFrame:
    """Criteria of several fits of the same rows, side by side. Smaller is better for each.

    The largest fit is the one with the most mean coefficients, and among those the most
    coefficients in all. Its scale serves every QIC, QICu, CIC and QICm2, and LIC and the Wald
    criterion are measured against it.

    Parameters
    ----------
    fits : dict or list of GEE3Results
    names : str or list of str, optional
        As in ``GEE3Results.criteria``. By default, the usual criteria that apply to every fit:
        LIC only if all are nested in the largest, and the QIC family only if all have the same
        variance function.
    saturated_term : bool
        As in ``GEE3Results.qic``.

    Returns
    -------
    pandas.DataFrame
        A row for each fit, in the order given. Its ``attrs["not_applicable"]`` says why each
        missing criterion was left out.

    Raises
    ------
    DataError
        If the fits differ in their rows, responses, clusters or weights.

    See Also
    --------
    GEE3Results.criteria : The criteria of one fit, with their formulas.
    anova : The test of two nested fits.

    Notes
    -----
    QIC divides the quasi-likelihood by the scale, and LIC is a distance from a full fit. So the
    values in the summaries of two fits, each under its own scale and against itself, cannot be
    compared. Those in this table can.

    References
    ----------
    Pan, W. (2001). Akaike's information criterion in generalized estimating equations.
    *Biometrics* 57, 120-125.

    Xu, Z., Fine, J. P., Song, W. and Yan, J. (2024). On GEE for mean-variance-correlation models:
    variance estimation and model selection.
    """
    return criteria.compare(labelled_fits(fits), names, saturated_term)


def select_structure(
    model: GEE3 | GEE3Results, candidates: Any = None, criterion: str = "cic"
) -> Selection:
    """Choose a working correlation, with the mean and scale models held as they are.

    Parameters
    ----------
    model : GEE3 or GEE3Results
        Each candidate replaces its ``cov_struct`` and ``corr_formula``, on the same rows. A fit
        lends its options, such as a fixed scale, to the candidates.
    candidates : list or dict, optional
        Structures, their names, or correlation formulas such as ``"~ lag(visit)"``. By default
        independence and exchangeable, and if the model has a `time`, AR(1), Toeplitz and
        unstructured.
    criterion : str
        "cic", "qic", "qicm2", "ghyc", "pac", "rjc", "agpc", "sgpc", "eaic" or "ebic". Each
        candidate is judged under its own scale.

    Returns
    -------
    Selection
        A candidate that fails, or to which the criterion does not apply, has the reason in the
        table's ``note``. One that was repaired, or has more than half as many parameters as there
        are clusters, ranks below the sound ones. A default candidate with more parameters than
        clusters is not fitted. A tie goes to the simplest.

    See Also
    --------
    select : Chooses the terms of a correlation formula.
    GEE3Results.criteria : The criteria of one fit, with their formulas.

    Notes
    -----
    ``CIC = trace(Omega cov)``, where Omega is the mean's information under independence and cov its
    sandwich. So CIC asks which structure seems to estimate the mean most precisely, and not which
    describes the data. It can rank independence above a strong correlation, and does not charge for
    parameters. To find the structure that fits, use "sgpc": -2 times the Gaussian
    pseudo-log-likelihood, plus the log of the number of clusters for each parameter.

    References
    ----------
    Carey, V. and Wang, Y.-G. (2011). Working covariance model selection for generalized estimating
    equations. *Statistics in Medicine* 30, 3117-3124.

    Hin, L.-Y. and Wang, Y.-G. (2009). Working-correlation-structure identification in generalized
    estimating equations. *Statistics in Medicine* 28, 642-658.
    """
    if isinstance(model, GEE3):
        outcome = structures.select_structure(model._model, None, candidates, criterion)
    else:
        like = fitted_of(model, "model")
        outcome = structures.select_structure(like.model, like, candidates, criterion)
    return _selection(outcome, model)


def anova(smaller: GEE3Results, larger: GEE3Results, test: str = "wald") -> pd.Series:
    """Test a fit against a larger one that contains it.

    The two may differ in any of the mean, the scale and the correlation at once. Nesting is
    judged by fitted values, so ``cov_struct="exchangeable"`` is nested in ``"toeplitz"``, and a
    linear trend in a factor.

    Parameters
    ----------
    smaller, larger : GEE3Results
        Fits of the same rows.
    test : {"wald", "score"}
        The Wald test uses the larger fit's ``cov_type``, and is an F test under its ``use_t``.
        The generalised score test uses the plain sandwich at the smaller fit.

    Returns
    -------
    pandas.Series
        ``statistic``, ``df`` and ``pvalue``; for an F test also ``df_denom``.

    Raises
    ------
    DataError
        If the fits are not nested, or differ in their rows, responses, clusters or weights.

    See Also
    --------
    GEE3Results.anova : Tests each term of one fit.
    compare : Criteria of fits that need not be nested.

    Notes
    -----
    The smaller model is ``L theta = 0`` in the larger one's coefficients. Wald's statistic is
    ``(L theta)' inv(L cov L') (L theta)`` at the larger fit. The score statistic has the same form,
    with one scoring step from the smaller fit in the place of theta.

    References
    ----------
    Rotnitzky, A. and Jewell, N. (1990). Hypothesis testing of regression parameters in
    semiparametric generalized linear models for cluster correlated data. *Biometrika* 77, 485-497.
    """
    return hypotheses.anova(fitted_of(smaller, "smaller"), fitted_of(larger, "larger"), test)


def cross_validate(model: GEE3 | GEE3Results, folds: int = 10, rng: Any = None) -> pd.DataFrame:
    """Estimate the error in predicting the responses of new clusters.

    The clusters are dealt at random into folds. All equations are refitted without each fold in
    turn, and the fitted mean predicts its rows.

    Parameters
    ----------
    model : GEE3 or GEE3Results
        A fit lends its options, such as a fixed scale, to the refits.
    folds : int
        From 2 to the number of clusters.
    rng : int or numpy.random.Generator, optional
        Models of the same clusters get the same folds from the same seed.

    Returns
    -------
    pandas.DataFrame
        For each fold, ``n_clusters``, ``n_rows`` and three averages over its rows, under any
        case weights: ``mse`` and ``mae``, the squared and absolute errors, and ``deviance``,
        which is -2 times the quasi-likelihood at unit scale.

    See Also
    --------
    compare : Criteria that need no refits.

    Notes
    -----
    Whole clusters are held out, because rows of one cluster would predict each other. The errors
    judge the mean alone: the scale and the correlation matter only as they change its estimate.
    """
    fitted = fitted_of(model.fit() if isinstance(model, GEE3) else model, "model")
    return validation.cross_validate(fitted, folds, rng)
