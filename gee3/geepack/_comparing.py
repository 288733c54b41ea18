"""geepack's ways of comparing fits."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from gee3._engine.equations.quasi import quasi_likelihood
from gee3._errors import DataError
from gee3._fitted.covariance import Request
from gee3._fitted.fitting import fit_model
from gee3._fitted.variants import CORRELATION_ARGUMENTS, variant
from gee3._saving import add_result
from gee3._saving.tree import by_keywords
from gee3._selection import hypotheses
from gee3._statsmodels.results import GEE3Results
from gee3._types import FloatArray
from gee3.geepack._jackknives import correlation_count

_ANOVA_NAMES = {"df": "Df", "statistic": "X2", "pvalue": "P(>|Chi|)"}


class CoefficientChange(NamedTuple):
    """The first fit's coefficients less the second's, and the covariance of that difference."""

    delta: pd.Series
    variance: pd.DataFrame


add_result(by_keywords("coefficient change", CoefficientChange, "delta variance"))


def _require_geepack_fits(function: str, *fits: Any) -> None:
    for fit in fits:
        if not (isinstance(fit, GEE3Results) and fit._fitted.model.front_end == "geepack"):
            raise TypeError(
                f"{function} takes fits from geeglm or geese, not {type(fit).__name__}. For other "
                "fits, see their methods qic and anova, and gee3.compare."
            )


def _criteria(results: GEE3Results) -> pd.Series:
    fit, design = results._fitted.fit, results._fitted.model.design
    model = variant(results._fitted.model, **dict.fromkeys(CORRELATION_ARGUMENTS))
    independent = fit_model(model, fit.options, Request(), {"mean": fit.params("mean")})
    # The two have one design of the mean, and so the same engine coordinates.
    at = fit.slices["mean"]
    cic = np.trace(independent.fit.slope[at, at] @ fit.sandwich[at, at])
    variance, mu = design.settings.response.variance, np.asarray(results.fittedvalues)
    if design.settings.categories:
        quasi = np.log(mu[np.arange(len(mu)), design.endog.astype(int)]).sum()
    else:
        quasi = quasi_likelihood(variance, design.endog, mu, saturated_term=False).sum()
    p = fit.bases["mean"].size
    k = p + correlation_count(fit)
    spare = fit.n_clusters - k - 1
    values = {
        "QIC": 2 * cic - 2 * quasi,
        "QICu": 2 * p - 2 * quasi,
        "Quasi Lik": quasi,
        "CIC": cic,
        "params": p,
        "QICC": 2 * cic - 2 * quasi + (2 * k * (k + 1) / spare if spare > 0 else np.inf),
    }
    return pd.Series(values, dtype=float)


def QIC(fit: GEE3Results, *others: GEE3Results) -> pd.Series | pd.DataFrame:
    """The information criteria under geepack's conventions.

    Its quasi-likelihood is neither weighted nor divided by the scale, and lacks the saturated
    term. Its CIC takes the information from a refit under independence. The method ``qic`` of a
    fit follows Pan's definition instead.

    Parameters
    ----------
    fit, *others : GEE3Results
        From `geeglm`, `geese` or `ordgee`.

    Returns
    -------
    Series or DataFrame
        ``QIC``, ``QICu``, ``Quasi Lik``, ``CIC``, ``params`` and ``QICC``; for several fits, a
        row for each. QICC is infinite unless the clusters outnumber the parameters by two.

    See Also
    --------
    gee3.GEE3Results.qic : Pan's definition.

    Notes
    -----
    With the quasi-likelihood Q, p coefficients of the mean, k of the mean and the correlation
    together, and n clusters::

        CIC = trace(information under independence @ sandwich covariance)
        QIC = -2 Q + 2 CIC
        QICu = -2 Q + 2 p
        QICC = QIC + 2 k (k + 1) / (n - k - 1)
    """
    _require_geepack_fits("QIC", fit, *others)
    if not others:
        return _criteria(fit)
    if len({results.nobs for results in (fit, *others)}) > 1:
        raise DataError("The fits have different numbers of rows, so their QIC cannot be compared.")
    return pd.DataFrame([_criteria(results) for results in (fit, *others)])


def anova(fit: GEE3Results, other: GEE3Results | None = None) -> pd.DataFrame:
    """Wald tests: of the mean's terms as they are added in turn, or between two nested fits.

    Parameters
    ----------
    fit : GEE3Results
        From `geeglm`, `geese` or `ordgee`.
    other : GEE3Results, optional
        A larger or a smaller fit of the same rows.

    Returns
    -------
    DataFrame
        ``Df``, ``X2`` and ``P(>|Chi|)``, under the ``std_err`` of the larger fit.
    """
    fits = [fit] if other is None else [fit, other]
    _require_geepack_fits("anova", *fits)
    if any(results.use_t for results in fits):
        raise DataError("geepack's anova is a chi-squared test. For F tests use gee3.anova.")
    if other is None:
        table = fit.anova()
    else:
        smaller, larger = sorted(fits, key=lambda results: len(results._fitted.fit.slope))
        table = pd.DataFrame([hypotheses.anova(smaller._fitted, larger._fitted, "wald").to_dict()])
    return table[list(_ANOVA_NAMES)].rename(columns=_ANOVA_NAMES).astype({"Df": int})


def _influence(results: GEE3Results, names: list[str]) -> FloatArray:
    """(clusters, names): the influence values of some of the mean's coefficients."""
    fit = results._fitted.fit
    rows = fit.bases["mean"].matrix[[results.model.exog_names.index(name) for name in names]]
    scores = results._fitted.problem.cluster_scores(fit.state, fit.free)
    return scores @ (rows @ fit.bread[fit.slices["mean"]]).T


def compCoef(fit0: GEE3Results, fit1: GEE3Results) -> CoefficientChange:
    """How the coefficients that two fits share change from one to the other.

    Parameters
    ----------
    fit0, fit1 : GEE3Results
        From `geeglm`, `geese` or `ordgee`, on the same clusters.

    Returns
    -------
    named tuple
        ``delta``, the coefficients of `fit0` less those of `fit1`, and ``variance``, the sandwich
        covariance of that difference.
    """
    _require_geepack_fits("compCoef", fit0, fit1)
    if not fit0._fitted.model.design.labels.equals(fit1._fitted.model.design.labels):
        raise DataError(
            "compCoef needs two fits of the same clusters. Check id and missing values."
        )
    names = [name for name in fit0.model.exog_names if name in fit1.model.exog_names]
    if not names:
        raise DataError("The two fits have no coefficient of the mean in common.")
    differences = _influence(fit0, names) - _influence(fit1, names)
    variance = pd.DataFrame(differences.T @ differences, names, names)
    return CoefficientChange(fit0.params[names] - fit1.params[names], variance)
