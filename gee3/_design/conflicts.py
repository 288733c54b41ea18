"""Which options do not go together, and why. The refusals and the manual both come from here.

An option is an argument by its name, a member of the results, or one of the traits below.
"""

from collections.abc import Collection
from typing import NamedTuple

from gee3._errors import DataError, NotApplicableError

MOMENTS = "estimator='moments'"
GAUSSIAN = "estimator='gaussian'"
STATSMODELS = "a statsmodels CovStruct"
FOREIGN = "a statsmodels CovStruct other than Independence and Exchangeable"
NONLINEAR = "a nonlinear mean"
DROPOUT = "dropout weights"
GEEPACK = "geepack's conventions"
DASK = "a Dask frame"
FIRTH = "method='firth'"
NEEDS_ROWS = "a covariance that goes back to each cluster"
ODDS_RATIOS = "odds ratios"
CATEGORIES = "an ordinal or nominal response"
AUTOREGRESSION = "an autoregression"
HELD = "a structure that is Fixed or has a given rho"
RESIDUAL_CRITERIA = "QICm2, GHYC, PAC, AGPC, SGPC, EAIC and EBIC"
CORR_QIC = "the third equation's QIC"
ONE_MEAN = "whatever needs a single mean or residual for each row"

_LATER_EQUATIONS = (
    *("scale_formula", "exog_scale", "scale_offset", "scale_varfunc", "scale_working_corr"),
    *("corr_formula", "exog_corr", "corr_link", "corr_varfunc", "corr_working_corr"),
)
_NO_DESIGN = "It has no design matrix."


class Conflict(NamedTuple):
    """None of `options` goes with `other`."""

    options: tuple[str, ...]
    other: str
    reason: str
    error: type[Exception] = DataError


CONFLICTS = [
    Conflict(("exog_scale",), "scale_formula", "Each is the scale's whole design."),
    Conflict(("exog_corr",), "corr_formula", "Each is the correlation's whole design."),
    Conflict(_LATER_EQUATIONS, MOMENTS, "Moments have no equations for the scale and correlation."),
    Conflict(
        _LATER_EQUATIONS,
        STATSMODELS,
        "It estimates by its own moments. Use a structure from gee3.cov_struct.",
    ),
    Conflict(
        ("scale_varfunc", "scale_working_corr", "corr_varfunc", "corr_working_corr"),
        GAUSSIAN,
        "Normal theory already weights the equations of the scale and correlation.",
    ),
    Conflict(
        (STATSMODELS,),
        GAUSSIAN,
        "It estimates by its own moments. Use a structure from gee3.cov_struct.",
    ),
    Conflict((DROPOUT,), GAUSSIAN, "Weights must be constant inside a cluster."),
    Conflict(("endog",), NONLINEAR, "The curve is a formula. Use gee3.nonlinear_gee."),
    Conflict(("drop_cols",), NONLINEAR, f"{_NO_DESIGN} Use constraint."),
    Conflict(
        ("model.exog", "model.data", "get_margeff", "marginal_means"),
        NONLINEAR,
        f"{_NO_DESIGN} Use get_prediction() at the covariates of interest.",
        NotApplicableError,
    ),
    Conflict(
        ("plot_partial_residuals",),
        NONLINEAR,
        f"{_NO_DESIGN} Use plot_regressogram(column).",
        NotApplicableError,
    ),
    Conflict(
        (STATSMODELS,),
        DROPOUT,
        "Its own code would not weight the residuals. Use a structure from gee3.cov_struct, or "
        "its name, such as cov_struct='exchangeable'.",
    ),
    Conflict(
        ("cov_type='naive'",),
        DROPOUT,
        "They are not precisions, so there is no model-based covariance. Use the sandwich, "
        "cov_type='robust'.",
        NotApplicableError,
    ),
    Conflict(("endog",), DROPOUT, "The model of staying needs a data frame. Use gee3.dropout_gee."),
    Conflict(
        (NONLINEAR, DROPOUT),
        GEEPACK,
        "geepack has no such model. Use gee3.nonlinear_gee or gee3.dropout_gee.",
    ),
    Conflict((FIRTH,), NONLINEAR, "The penalty is that of a linear predictor."),
    Conflict(
        (FIRTH,), DROPOUT, "Weights for dropout are not information, which the penalty counts."
    ),
    Conflict((FIRTH,), DASK, "The penalty is offered only for rows in memory."),
    Conflict(
        (FIRTH,),
        STATSMODELS,
        "It keeps statsmodels' conventions, which have no penalty. Use a structure from "
        "gee3.cov_struct, or its name, such as cov_struct='exchangeable'.",
    ),
    Conflict(
        ("lic", "a search", "a score test"),
        FIRTH,
        "It needs a fit whose plain scores add up to 0. Use Wald tests, or cross_validate.",
        NotApplicableError,
    ),
    Conflict(
        ("family", "drop_cols", "endog", "exog"),
        CATEGORIES,
        "Its model is given by the formula, with link and nonparallel, or with reference.",
    ),
    Conflict(("nonparallel",), GEEPACK, "ordgee has no such terms. Use gee3.ordinal_gee."),
    Conflict(
        (AUTOREGRESSION,),
        ODDS_RATIOS,
        "They have no such law. Let them fall with time by corr_formula='~ lag(t)'.",
    ),
    Conflict(
        (HELD, STATSMODELS, "estimator"),
        ODDS_RATIOS,
        "They are estimated by an equation of their own. Name a structure, such as "
        "cov_struct='exchangeable', or give a corr_formula.",
    ),
    Conflict(
        ("corr_link", "corr_varfunc", "corr_working_corr"),
        ODDS_RATIOS,
        "Their link is the log, and the pairs' tables give their weights. Leave it out.",
    ),
    Conflict(
        (
            *("scale_formula", "exog_scale", "scale_link", "scale_offset", "scale_varfunc"),
            *("scale_working_corr", "varfunc", "var_weights", "exposure"),
        ),
        ODDS_RATIOS,
        "The probabilities decide the variance, so there is no scale. The model takes weights "
        "and offset.",
    ),
    Conflict(
        (NONLINEAR, DROPOUT, DASK, FIRTH),
        ODDS_RATIOS,
        "For a binary response, use association='correlation'.",
    ),
    Conflict(
        (CORR_QIC,),
        ODDS_RATIOS,
        "It judges products of residuals. Use Wald tests, LIC, or the mean's CIC.",
        NotApplicableError,
    ),
    Conflict(
        ("sensitivity_params",),
        ODDS_RATIOS,
        "They cannot be held. Compare fits under other structures with gee3.compare.",
        NotApplicableError,
    ),
    Conflict(
        (
            *(ONE_MEAN, "model.exog", "model.data", "local_influence", "working_correlation"),
            *("the influence of single rows", "a plot of residuals", "plot_partial_residuals"),
        ),
        CATEGORIES,
        "A row has a probability for each category. Use resid, fittedvalues, resid_mahalanobis, "
        "get_influence() for clusters, or corr_results.fittedvalues.",
        NotApplicableError,
    ),
    Conflict(
        ("get_margeff", "marginal_means"),
        CATEGORIES,
        "A row has a probability for each category. Use average_predictions or average_effects.",
        NotApplicableError,
    ),
    Conflict(
        (RESIDUAL_CRITERIA,),
        CATEGORIES,
        "They are defined for one residual in each row. Use QIC, CIC, LIC or RJC.",
        NotApplicableError,
    ),
    Conflict(
        ("simulate",),
        CATEGORIES,
        "A Gaussian copula has one correlation for a pair of rows, which cannot give every table "
        "of their categories its odds ratio.",
        NotApplicableError,
    ),
    Conflict(
        ("by='column'",),
        CATEGORIES,
        "A term's coefficients for all categories stay or leave together. Use by='term'.",
        NotApplicableError,
    ),
    Conflict((NONLINEAR,), DASK, "The search for a start reads all rows."),
    Conflict((DROPOUT,), DASK, "The model of staying reads all rows."),
    Conflict((FOREIGN,), DASK, "It reads all rows. Use a structure from gee3.cov_struct."),
    Conflict(("subset",), DASK, "Filter the frame first, as in frame[frame['age'] > 50]."),
    Conflict(
        ("endog", "exog_scale", "exog_corr"),
        DASK,
        "Arrays are not partitioned. Use formula, scale_formula and corr_formula.",
    ),
    Conflict(
        ("pair_data",),
        DASK,
        "Describe pairs with the helpers of corr_formula, such as same() and lag().",
    ),
    Conflict(("dep_data",), DASK, "Use gee3.cov_struct.Nested."),
    Conflict(
        (NEEDS_ROWS,),
        DASK,
        "Its rows stay on the workers. Use 'robust', 'lp', 'naive' or 'df_adjusted'.",
        NotApplicableError,
    ),
]


def refuse_conflicts(new: Collection[str], present: Collection[str] = ()) -> None:
    """Raise if a `new` option does not go with another, or with one that is `present`."""
    for options, other, reason, error in CONFLICTS:
        if other in new or other in present:
            for option in options:
                if option in new or (other in new and option in present):
                    subject = option[0].upper() + option[1:] if " " in option else option
                    raise error(f"{subject} cannot be used with {other}. {reason}")
