"""Everything that can be saved, with the answers that it must give again when it is loaded."""

import copy
import functools
import pickle
import warnings

import numpy as np
import pandas as pd
import pyarrow as pa

import gee3
from gee3 import cov_struct, geepack
from gee3._saving.tree import PROTOCOL

from . import first_release, make_first_release, study

FILE = "everything.pickle.xz"
SMALL = {"cov_type": "small_sample"}


def _wider(data):
    stage = np.digitize(data.y, [2.4, 3.5])
    wide = first_release.typed(data).assign(
        stage=pd.Categorical.from_codes(stage, ["mild", "moderate", "severe"], ordered=True),
        score=(stage + 1.0) + 0 * data.gappy,
        kind=np.array(["p", "q", "r"])[stage],
        copies=1 + data.t % 3,
        site=np.arange(len(data)) // 12,
        years=data.t / 4,
        rare=(data.y > 3) & (data.arm != "b"),
    )
    return wide.assign(
        arrow_x=wide.x.astype("double[pyarrow]"),
        arrow_id=wide.id.astype(pd.ArrowDtype(pa.string())),
        arrow_day=wide.day.astype("timestamp[us][pyarrow]"),
        arrow_grade=pd.arrays.ArrowExtensionArray(pa.array(wide.grade)),
    )


PLAIN = study.study()
DATA = _wider(PLAIN)


def _by(door, formula, *arguments, fit=None, groups="id", **options):
    return lambda: door(formula, groups, DATA, *arguments, **options).fit(**(fit or {}))


def _long_series(**options):
    """Clusters so long that their pairs are not listed."""
    rng = np.random.default_rng(5)
    steps = rng.normal(size=(5, 401))
    y = (steps[:, 1:] + 0.5 * steps[:, :-1]).ravel().round(1)
    data = pd.DataFrame({"id": np.arange(5).repeat(400), "t": np.tile(np.arange(400), 5), "y": y})
    return lambda: gee3.gee("y ~ t", "id", data[y != 0], time="t", **options).fit()


def _held():
    """Unequal clusters whose means differ so little that their variance is held at 0."""
    sizes = np.array([120, 50, 40, 30, 25, 20, 15, 12, 10, 8])
    ids, noise = np.arange(10).repeat(sizes), np.random.default_rng(2).normal(size=sizes.sum())
    y = noise - 0.6 * (np.bincount(ids, noise) / sizes)[ids]
    data = pd.DataFrame({"id": ids, "t": ids % 2, "y": y.round(2)})
    return gee3.gee("y ~ t", "id", data, cov_struct="exchangeable", estimator="reml").fit()


def _regularized(**options):
    def fit():
        model = gee3.gee("y ~ x + z + w + arm", "id", DATA, cov_struct="exchangeable")
        return model.fit_regularized(**options)

    return fit


_gee = functools.partial(_by, gee3.gee)
_ODDS = {"family": "binomial", "association": "odds_ratio", "time": "t"}
_CURVE = "until ~ a * exp(b * x)", {"a": 3, "b": 0.1}
# The kinds that gee3 0.1 lacked. The others are those of its own fixture.
NEW_FITS = {
    "small sample": _gee(
        "gappy ~ x + arm", fit=SMALL, time="t", scale_formula="~ z", corr_formula="~ lag(t)"
    ),
    "small sample by moments": _gee(
        "y ~ x", fit=SMALL | {"df": 11}, cov_struct="exchangeable", estimator="moments"
    ),
    "fixed df": _gee("y ~ x", fit={"df": 6}, cov_struct="exchangeable"),
    "gaussian": _gee(
        "y ~ x", time="t", scale_formula="~ z", corr_formula="~ lag(t)", estimator="gaussian"
    ),
    "gaussian nested": _gee(
        "count ~ x",
        fit=SMALL,
        family="poisson",
        cov_struct=cov_struct.Nested("half"),
        estimator="gaussian",
    ),
    "firth": _gee(
        "rare ~ x + arm", fit={"method": "firth"}, family="binomial", cov_struct="exchangeable"
    ),
    "bounded": _gee("y ~ x", fit={"cov_type": "bounded"}),
    "odds ratios": _gee("ill ~ x", corr_formula="~ lag(t)", weights="w", **_ODDS),
    "odds ratios by lag": _gee("ill ~ x", fit=SMALL, cov_struct=cov_struct.Stationary(2), **_ODDS),
    "ordinal": _by(
        gee3.ordinal_gee, "stage ~ x + arm", link="probit", time="t", cov_struct="unstructured"
    ),
    "partial proportional odds": _by(
        gee3.ordinal_gee, "score ~ x", fit=SMALL, nonparallel="~ half", cov_struct="exchangeable"
    ),
    "nominal": _by(
        gee3.nominal_gee, "kind ~ x + offset(w)", reference="p", corr_formula="~ same(half)"
    ),
    "ordgee": lambda: geepack.ordgee(
        "ordered(score) ~ x", id="id", waves="t", data=DATA, corstr="exchangeable", rev=True
    ),
    "curve with dropout": _by(
        gee3.nonlinear_gee, *_CURVE, dropout_formula="~ previous(until)", time="t", cov_struct="ar1"
    ),
    "natural spline": _gee("y ~ ns(x, df=3)", scale_formula="~ ns(z, knots=[2])"),
    "remembered summaries": _gee(
        "y ~ I(x - x.mean()) + I(z > np.median(z))", scale_formula="~ I(w / w.max())"
    ),
    "R's formula": lambda: geepack.geeglm(
        "y ~ ns(x, 2) + I(z - mean(z)) + ifelse(arm %in% c('a', 'b'), w^2, 0) + cut(w, 3)",
        data=DATA,
        id="id",
        corstr="exchangeable",
    ),
    "long AR(1)": _long_series(cov_struct="ar1"),
    "long band": _long_series(cov_struct=cov_struct.Stationary(1)),
    "family as text": _gee("ill ~ x", family="binomial(probit)"),
    "Arrow columns": _gee(
        "y ~ arrow_x + arrow_grade", groups="arrow_id", time="arrow_day", cov_struct="ar1"
    ),
    "zoned times": _gee("y ~ x + I(zoned.dt.hour * z)", time="zoned", cov_struct="ar1"),
    "periods": _gee("y ~ C(month)", time="month", cov_struct="toeplitz"),
    "frequencies": _gee("y ~ center(x)", freq_weights="copies", cov_struct="exchangeable"),
    "ungrouped": _gee(
        "count + copies ~ arm", family="binomial", ungroup=True, cov_struct="exchangeable"
    ),
    "kinds": _gee("y ~ x", groups="site", corr_formula="~ same(id) + lag(half)"),
    "REML": _gee("y ~ x + arm", fit=SMALL, cov_struct="exchangeable", estimator="reml"),
    "held at 0": _held,
    "Bell and McCaffrey": _gee(
        "y ~ x + arm",
        fit={"cov_type": "kauermann_carroll", "df": "bell_mccaffrey"},
        cov_struct="exchangeable",
    ),
    "AR(1) at a lag": _gee("y ~ x", time="years", cov_struct="ar1"),
    "lasso": _regularized(pen_wt=0.1, scad_param=np.inf),
    "SCAD on a path": _regularized(pen_wt=[0.3, 0.1, 0.03], rng=0),
    "OrdinalGEE": lambda: gee3.OrdinalGEE.from_formula("score ~ x", "id", DATA).fit(),
    "NominalGEE": lambda: gee3.NominalGEE.from_formula("kind ~ x", "id", DATA).fit(),
    "R's expressions": lambda: geepack.geeglm(
        "y ~ bs(day)", data=DATA, id="factor(id)", weights="1 / w", corstr="exchangeable"
    ),
    "selected by Wald": lambda: (
        gee3.select(_by(gee3.ordinal_gee, "stage ~ x + w + arm")(), "wald").best
    ),
}
FITS = NEW_FITS | {
    kind: functools.partial(fit, PLAIN) for kind, fit in make_first_release.KINDS.items()
}


def _pooled():
    noise = np.random.default_rng(3).normal(size=(3, len(PLAIN)))
    copies = [PLAIN.assign(y=PLAIN.gappy.fillna(PLAIN.y + draw)) for draw in noise]
    return gee3.pool(gee3.gee("y ~ x", "id", d, cov_struct="exchangeable").fit() for d in copies)


def _plan(hypothesis, **options):
    template = PLAIN[:12][["id", "t", "arm"]].assign(share=np.repeat([2, 1, 1], 4))
    return gee3.power("~ arm", "id", template, [0, 0.5, 0.2], hypothesis, time="t", **options)


def _plan_of_mean():
    return _plan(
        "mean.arm[T.a] = 0",
        power=0.8,
        alternative="larger",
        use_t=True,
        family="poisson",
        scale=2,
        weights="share",
        cov_struct=cov_struct.Exchangeable(0.3),
        working="independence",
    )


def _plan_of_all():
    return _plan(
        "scale.t = 0, corr.lag(t) = 0",
        n_clusters=50,
        scale_formula="~ t",
        scale_params=[0, 0.1],
        corr_formula="~ lag(t)",
        corr_params=[0.5, -0.1],
    )


def _of_pooled(pooled):
    return [*pooled.params, *pooled.bse, *pooled.df, *pooled.fmi]


def _of_plan(plan):
    return [plan.n_clusters, plan.power, *plan.allocation, *plan.params, *plan.bse]


# What is not a fit: how to make it, and its numbers.
OTHERS = {
    "pooled": (_pooled, _of_pooled),
    "pooled correlation": (lambda: _pooled().corr_results, _of_pooled),
    "pooled equations": (lambda: _pooled().joint_results, _of_pooled),
    "plan of the mean": (_plan_of_mean, _of_plan),
    "plan of all equations": (_plan_of_all, _of_plan),
    "confirmation": (
        lambda: _plan_of_all().confirm(10),
        lambda found: [found.power, found.size, found.analytic_power, found.n_sim],
    ),
    "effects": (lambda: NEW_FITS["ordinal"]().average_effects("arm"), np.ravel),
    "one equation": (
        lambda: NEW_FITS["small sample"]().corr_results,
        lambda part: np.ravel(part.conf_int()),
    ),
    "unfitted ordinal model": (
        lambda: gee3.ordinal_gee("stage ~ x", "id", DATA, cov_struct="exchangeable"),
        first_release.refit,
    ),
}


def _asked(questions):
    """Each answer as an array. What a fit refuses is left out: a later release may answer it."""
    answers = study.answers_to(questions)
    return {name: answer for name, answer in answers.items() if answer is not None}


def kept_answers(results, exog):
    """What needs no rows. A fit from arrays predicts for `exog`."""
    if hasattr(results, "pen_wt"):  # a regularised fit has no inference
        return _asked(
            {
                "coefficients": lambda: results.params,
                "weight": lambda: results.pen_wt,
                "mean": lambda: results.predict(DATA[8:16]),
                "path": lambda: results.path,
            }
        )
    joint, scale, corr = results.joint_results, results.scale_results, results.corr_results
    new = DATA[8:16].assign(**first_release.FILLED) if exog is None else exog
    return _asked(
        {
            "params": lambda: joint.params,
            "covariance": joint.cov_params,
            "df": lambda: joint.df,
            "limits": joint.conf_int,
            "joint test": lambda: joint.wald_test(np.eye(len(joint.params))[[0, -1]]).pvalue,
            "lp": lambda: results.get_robustcov_results("lp").bse,
            "qic": results.qic,
            "lic": results.lic,
            "counts": lambda: [results.nobs, results.model.num_group],
            "mean": lambda: results.get_prediction(new).summary_frame(),
            "scale": lambda: scale.predict(new) if scale and exog is None else results.scale,
            "corr": lambda: corr.predict(new) if corr and exog is None else 0,
            "matrix": results.working_correlation,
            "staying": lambda: results.dropout_results.bse,
        }
    )


def row_answers(results):
    """What is computed again from the saved rows. Every seventh row is enough."""
    return _asked(
        {
            "fitted": lambda: np.asarray(results.fittedvalues)[::7],
            "resid": lambda: np.asarray(results.resid)[::7],
            "mahalanobis": lambda: np.asarray(results.resid_mahalanobis)[::7],
            "weights": lambda: np.asarray(results.dropout_weights)[::7],
            "jackknife": lambda: results.get_robustcov_results("jackknife").bse,
        }
    )


def freeze_fit(kind):
    """The answers are those of the fit itself, and not of a loaded copy."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", gee3.DataWarning)
        results = FITS[kind]()
        exog = None if hasattr(results.model, "formula") else np.array(results.model.exog[8:16])
        bare = copy.copy(results)
        bare.remove_data()
        kept = kept_answers(results, exog)
        return {
            "saved": pickle.dumps(results, PROTOCOL),
            "rowless": pickle.dumps(bare, PROTOCOL),
            "names": first_release.names(results),
            "exog": exog,
            "kept": kept,
            "kept without rows": {name: kept[name] for name in kept_answers(bare, exog)},
            "rows": row_answers(results),
        }


def freeze_other(kind):
    make, numbers = OTHERS[kind]
    value = make()
    return {
        "saved": pickle.dumps(value, PROTOCOL),
        "numbers": np.asarray(numbers(value), dtype=float),
    }
