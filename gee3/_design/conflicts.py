"""The table of conflicts: which options do not go together, and why.

The package's refusals and the manual's page "What works with what" both come from this table. An
option is an argument or a member of the results, under the name that a user types, or else one of
the keys of `WORDS`, which gives the phrase that a message uses for it.
"""

from collections.abc import Collection
from typing import NamedTuple

from gee3._errors import DataError, NotApplicableError

MOMENTS = "estimator='moments'"
GAUSSIAN = "estimator='gaussian'"
REML = "estimator='reml'"
FIRTH = "method='firth'"
REGULARIZED = "fit_regularized"
STATSMODELS = "statsmodels"
OWN_CODE = "own_code"
NONLINEAR = "nonlinear"
DROPOUT = "dropout"
GEEPACK = "geepack"
DASK = "dask"
ODDS_RATIOS = "odds_ratios"
CATEGORIES = "categories"
FREQUENCIES = "frequencies"
AUTOREGRESSION = "autoregression"
BY_TIME = "by_time"
HELD = "held"
NEEDS_ROWS = "needs_rows"
RESIDUAL_CRITERIA = "residual_criteria"
CORR_QIC = "corr_qic"
ONE_MEAN = "one_mean"
AFTER_SELECTION = "after_selection"

WORDS = {
    STATSMODELS: "a statsmodels CovStruct",
    OWN_CODE: "a statsmodels CovStruct other than Independence and Exchangeable",
    NONLINEAR: "a nonlinear mean",
    DROPOUT: "dropout weights",
    GEEPACK: "geepack's conventions",
    DASK: "a Dask frame",
    ODDS_RATIOS: "odds ratios",
    CATEGORIES: "an ordinal or nominal response",
    FREQUENCIES: "freq_weights or ungroup=True",
    AUTOREGRESSION: "an autoregression",
    BY_TIME: "a structure that is indexed by time",
    HELD: "a structure that is Fixed or has a given rho",
    NEEDS_ROWS: "a covariance that goes back to each cluster",
    RESIDUAL_CRITERIA: "QICm2, GHYC, PAC, AGPC, SGPC, EAIC and EBIC",
    CORR_QIC: "the third equation's QIC",
    ONE_MEAN: "whatever needs a single mean or residual for each row",
    AFTER_SELECTION: "a further test, covariance, criterion, effect or diagnostic",
    "search": "a search",
    "score_test": "a score test",
    "row_influence": "the influence of single rows",
    "residual_plot": "a plot of residuals",
    "single_rows": "whatever needs each copy of a row by itself",
    "fitted_pairs": "a value for each pair of fitted rows",
}

_COVARIANCE_MODELS = (
    *("scale_formula", "exog_scale", "scale_offset", "scale_varfunc", "scale_working_corr"),
    *("corr_formula", "exog_corr", "corr_link", "corr_varfunc", "corr_working_corr"),
)
_NO_DESIGN = "It has no design matrix."
_OWN_MOMENTS = "It estimates by its own moments. Use a structure from gee3.cov_struct."


class Conflict(NamedTuple):
    """None of `options` goes with `other`."""

    options: tuple[str, ...]
    other: str
    reason: str
    error: type[Exception] = DataError


def _of_normal_theory(estimator: str) -> list[Conflict]:
    return [
        Conflict(
            ("scale_varfunc", "scale_working_corr", "corr_varfunc", "corr_working_corr"),
            estimator,
            "Normal theory already weights the equations of the scale and correlation.",
        ),
        Conflict((STATSMODELS,), estimator, _OWN_MOMENTS),
        Conflict(
            (DROPOUT,),
            estimator,
            "Weights must be constant inside a cluster. Use estimator='equations'.",
        ),
    ]


CONFLICTS = [
    Conflict(("exog_scale",), "scale_formula", "Give only one of them."),
    Conflict(("exog_corr",), "corr_formula", "Give only one of them."),
    Conflict(
        _COVARIANCE_MODELS,
        MOMENTS,
        "Moments have no equations for the scale and correlation. Use estimator='equations'.",
    ),
    Conflict(_COVARIANCE_MODELS, STATSMODELS, _OWN_MOMENTS),
    *_of_normal_theory(GAUSSIAN),
    *_of_normal_theory(REML),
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
        "Its own code would not weight the residuals. Use a structure from gee3.cov_struct.",
    ),
    Conflict(
        ("cov_type='naive'",),
        DROPOUT,
        "They are not precisions, so there is no model-based covariance. Use cov_type='robust'.",
        NotApplicableError,
    ),
    Conflict(("endog",), DROPOUT, "The dropout model needs a data frame. Use gee3.dropout_gee."),
    Conflict(
        (NONLINEAR, DROPOUT),
        GEEPACK,
        "geepack has no such model. Use gee3.nonlinear_gee or gee3.dropout_gee.",
    ),
    Conflict((FIRTH,), NONLINEAR, "The penalty is that of a linear predictor."),
    Conflict((FIRTH,), DROPOUT, "The penalty would mistake the weights for information."),
    Conflict((FIRTH, REGULARIZED), DASK, "The penalty is offered only for rows in memory."),
    Conflict((FIRTH,), STATSMODELS, "It has no penalty. Use a structure from gee3.cov_struct."),
    Conflict(
        ("lic", "search", "score_test", "hausman_test"),
        FIRTH,
        "It needs a root of the unpenalised equations. Use Wald tests, or cross_validate.",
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
        "Odds ratios do not multiply along a series. To let them fall with time, use "
        "corr_formula='~ lag(t)' in its place.",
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
            *("row_influence", "residual_plot", "plot_partial_residuals"),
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
        "A Gaussian copula cannot give every pair of categories the fitted odds ratio.",
        NotApplicableError,
    ),
    Conflict(
        ("by='column'",),
        CATEGORIES,
        "A term's coefficients for all categories stay or leave together. Use by='term'.",
        NotApplicableError,
    ),
    Conflict((NONLINEAR, DROPOUT), DASK, "Starting values and the dropout model need all rows."),
    Conflict((OWN_CODE,), DASK, "It reads all rows. Use a structure from gee3.cov_struct."),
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
    Conflict(
        (BY_TIME,),
        FREQUENCIES,
        "The copies of a row share its time. For a correlation that decays, use "
        "corr_formula='~ lag(t)' with corr_link='log' in its place.",
    ),
    Conflict(
        (OWN_CODE,),
        FREQUENCIES,
        "Its own code would count each row once. Use gee3.cov_struct.Nested or a corr_formula.",
    ),
    Conflict(
        (DROPOUT,),
        FREQUENCIES,
        "Each visit needs its own row. To count a subject several times, use weights.",
    ),
    Conflict(
        ("pair_data", "exog_corr"),
        FREQUENCIES,
        "It lacks the pairs among a row's copies. Use the helpers of corr_formula.",
    ),
    Conflict(
        ("scale_working_corr", "corr_working_corr"),
        FREQUENCIES,
        "It needs every copy. Use estimator='gaussian' in its place.",
    ),
    Conflict(("single_rows",), FREQUENCIES, "Fit the expanded rows instead.", NotApplicableError),
    Conflict(
        ("fitted_pairs",),
        FREQUENCIES,
        "The pairs among copies are never listed. Pass new rows, or a frame of pairs, to "
        "corr_results.predict.",
        NotApplicableError,
    ),
    Conflict((FREQUENCIES,), GEEPACK, "geepack has no such argument. Use gee3.gee."),
    Conflict(
        ("ungroup",),
        CATEGORIES,
        "Give each category a row, with its count in freq_weights.",
    ),
    Conflict((NONLINEAR,), REGULARIZED, "The penalty needs the columns of a design matrix."),
    Conflict((DROPOUT,), REGULARIZED, "Its errors would ignore the estimation of the weights."),
    Conflict((OWN_CODE,), REGULARIZED, "Use a structure from gee3.cov_struct."),
    Conflict((ODDS_RATIOS,), REGULARIZED, "Choose terms with gee3.select."),
    Conflict(("constraint",), REGULARIZED, "Write the constraint into the formula."),
    Conflict(
        (REML,), REGULARIZED, "REML counts every column as estimated. Use estimator='gaussian'."
    ),
    Conflict(
        (AFTER_SELECTION,),
        REGULARIZED,
        "It would ignore that the data chose and shrank the coefficients. Fit the chosen terms "
        "with fit(), best on other data.",
        NotApplicableError,
    ),
]


def in_words(option: str) -> str:
    """An option as a message or the manual names it."""
    return WORDS.get(option, option)


def refuse_conflicts(new: Collection[str], present: Collection[str] = ()) -> None:
    """Raise if a `new` option does not go with another, or with one that is `present`."""
    for options, other, reason, error in CONFLICTS:
        if other in new or other in present:
            for option in options:
                if option in new or (other in new and option in present):
                    subject = in_words(option)
                    if option in WORDS and option != FREQUENCIES:
                        subject = subject[0].upper() + subject[1:]
                    raise error(f"{subject} cannot be used with {in_words(other)}. {reason}")
