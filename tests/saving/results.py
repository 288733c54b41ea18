"""Every kind of result other than a fit: how to make it, and what to ask of it.

make_results.py runs this on the releases, so it uses only gee3's public names.
"""

import functools
import warnings

import numpy as np
import pandas as pd
import statsmodels.api as sm

import gee3
from gee3 import geepack

FILE = "results.pickle.xz"
TRIAL = gee3.datasets.load_epilepsy()[:120].assign(
    clinic=lambda rows: pd.factorize(rows.patient)[0] % 3,
    arm=lambda rows: np.where(pd.factorize(rows.patient)[0] % 2, "drug", "control"),
    grade=lambda rows: np.digitize(rows.seizures, [3, 7]),
)
NEW = TRIAL[2:7]
FORMULA = "seizures ~ arm * C(clinic) + log_base"
COVARIANCES = {
    "z": {},
    "t": {"cov_type": "bias_reduced", "use_t": True},
    "small sample": {"cov_type": "small_sample"},
    "small sample, fixed df": {"cov_type": "small_sample", "df": 9},
    "CR2": {"cov_type": "kauermann_carroll", "df": "bell_mccaffrey"},
}


# Objects of statsmodels or pandas, and public classes of ours that hold only their keywords.
NOT_TREES = ("Wald test", "tidy frame", "tests of terms", "pairwise tests", "criteria", "link")
NOT_TREES += ("statsmodels' cov_struct", "named structure", "variance")


def model(formula=FORMULA, data=TRIAL, **options):
    options = options or {"scale_formula": "~ arm", "corr_formula": "~ lag(visit)"}
    family = sm.families.Poisson()
    return gee3.gee(formula, "patient", data, time="visit", family=family, **options)


@functools.cache
def fit(covariance="z"):
    return model().fit(**COVARIANCES[covariance])


def _r_fit(formula):
    return geepack.geeglm(formula, "poisson", TRIAL, id="patient", corstr="exchangeable")


def _ordinal():
    return gee3.ordinal_gee("grade ~ arm", "patient", TRIAL, cov_struct="exchangeable").fit()


def _pooled(**options):
    noise = np.random.default_rng(3).normal(0, 0.2, (3, len(TRIAL)))
    copies = [TRIAL.assign(log_base=TRIAL.log_base + draw) for draw in noise]
    return gee3.pool(model(data=data).fit(**options) for data in copies)


def _plan(effect=0.5, **options):
    template = {"clinic": [1, 1, 2, 2], "arm": [0, 0, 1, 1]}
    return gee3.power(
        "~ arm", "clinic", template, [0, effect], "mean.arm = 0", **options or {"power": 0.8}
    )


def _raised(action):
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        try:
            action()
        except (ValueError, RuntimeError, Warning) as error:
            return error
    raise AssertionError("It raised nothing.")


def _edited(summary):
    summary.add_extra_txt(["A line of the user's."])
    summary.tables[1].title = "The user's title"
    return summary


def _of_frame(frame):
    return {"values": frame, "rows": frame.index, "columns": frame.columns, "note": frame.note}


def _of_means(means):
    pairs = means.contrasts(by="clinic", exponentiate=True)
    differences = means.contrasts("consecutive", which="mean", alpha=0.2)
    return _of_frame(means) | {"pairs": pairs, "names": pairs.index, "differences": differences}


def _of_prediction(found):
    frame = found.summary_frame(alpha=0.2)
    return {"frame": frame, "rows": frame.index, "limits": found.conf_int(), "se": found.se}


def _of_tests(tests):
    return {"frame": tests.summary_frame(alpha=0.2), "p": tests.pvalue, "t": tests.statistic}


def _of_margins(margins):
    return {"frame": margins.summary_frame(), "limits": margins.conf_int(0.2)}


def _of_summary(summary):
    assert summary.as_text() and summary.as_html() and summary.as_latex() and summary.as_csv()
    cells = {f"cells {k}": table.data for k, table in enumerate(summary.tables)}
    return cells | {"titles": [table.title for table in summary.tables], "text": summary.extra_txt}


def _of_second_summary(summary):
    assert summary.as_text() and summary.as_html() and summary.as_latex()
    return {f"table {k}": table for k, table in enumerate(summary.tables)} | {"t": summary.title}


def _of_table(table):
    return {"cells": table.frame, "rows": table.frame.index, "notes": table.notes}


def _of_influence(influence):
    frame = influence.summary_frame()
    return {"frame": frame.select_dtypes(float), "rows": frame.index, "dfbetas": influence.dfbetas}


def _of_selection(found):
    kept = [f"{name}: {terms}" for name, terms in found.terms.items()]
    return {"kept": kept, "table": found.table["value"], "best": found.best.resid}


def _of_fit(part):
    return {"params": part.params, "limits": part.conf_int(), "p": part.pvalues}


def _of_structure(structure):
    return {"params": structure.dep_params, "summary": structure.summary()}


def _of_error(error):
    public = (gee3.DataError, gee3.FitError, gee3.DataWarning, NotImplementedError, AttributeError)
    return {"text": str(error), "classes": [isinstance(error, kind) for kind in public]}


def _itself(value):
    return {"value": value}


def _of_rows(fit):
    """What is computed again from the rows, and so shows that the model is the one of then."""
    joint, refitted = fit.joint_results, fit.model.fit().params
    return {
        "names": joint.params.index,
        "covariance": joint.cov_params(),
        "fitted": np.asarray(fit.fittedvalues)[::7],
        "refits to itself": np.allclose(refitted, fit.params, 1e-3, 1e-3),
    }


def _nominal(formula, values):
    data = TRIAL.assign(grade=np.array(values)[TRIAL.grade])
    return lambda: gee3.nominal_gee(formula, "patient", data).fit()


_DATED = TRIAL.assign(
    years=TRIAL.visit / 26, day=pd.to_datetime(18000 + 9 * TRIAL.age + TRIAL.visit, unit="D")
)
# Fits of input that a later release reads, stores or judges in another way.
_REREAD = {
    "reference on the response": _nominal("C(grade, Treatment('a')) ~ arm", ["a", "b", "c"]),
    "mark among categories": _nominal("grade ~ arm", ["1", "2", "."]),
    "kinds of rows": lambda: gee3.gee(
        "seizures ~ arm", "age", TRIAL, corr_formula="~ same(patient) + lag(visit)"
    ).fit(),
    "AR(1) in years": lambda: gee3.gee(
        "seizures ~ ns(day, 2)", "patient", _DATED, time="years", cov_struct="ar1"
    ).fit(),
    "R that is Python too": lambda: _r_fit(
        "seizures ~ log(age) + factor(visit) + I(log_base^2) + relevel(arm, 'drug')"
    ),
    "dot in an update": lambda: (
        geepack.geeglm("seizures ~ age", data=TRIAL[["seizures", "age", "patient"]], id="patient")
        .model.update(formula="seizures ~ .")
        .fit()
    ),
}


def _under(name):
    """The results whose limits follow the fit's covariance."""

    def prediction(**options):
        return lambda: fit(name).get_prediction(NEW, **options), _of_prediction

    def means():
        return fit(name).marginal_means(["arm", "clinic"], alpha=0.1)

    return {
        "means": (means, _of_means),
        "contrasts": (lambda: means().contrasts(by="clinic"), _of_frame),
        "effects": (lambda: fit(name).average_effects("arm"), _of_frame),
        "averages": (lambda: fit(name).average_predictions("arm"), _of_frame),
        "prediction": prediction(),
        "prediction of the mean": prediction(which="mean"),
        "linear prediction": prediction(which="linear"),
        "average prediction": prediction(average=True),
        "predicted variance": prediction(which="var_unscaled"),
        "predicted scale": (lambda: fit(name).scale_results.get_prediction(NEW), _of_prediction),
        "predicted correlation": (lambda: fit(name).corr_results.get_prediction(), _of_prediction),
        "t test": (lambda: fit(name).joint_results.t_test("scale.Intercept = 1"), _of_tests),
        "t tests": (lambda: fit(name).corr_results.t_test(np.eye(2)), _of_tests),
        "Wald test": (
            lambda: fit(name).wald_test(np.eye(7)[1:3], scalar=True),
            lambda test: {"p": test.pvalue},
        ),
        "margins": (lambda: fit(name).get_margeff(dummy=True), _of_margins),
        "summary": (lambda: _edited(fit(name).summary()), _of_summary),
        "correlation's results": (lambda: fit(name).corr_results, _of_fit),
    }


KINDS = {f"{kind}, {name}": pair for name in COVARIANCES for kind, pair in _under(name).items()} | {
    **{f"fit: {name}": (make, _of_rows) for name, make in _REREAD.items()},
    "pooled copies of one fit": (lambda: gee3.pool([fit(), fit()]), _of_fit),
    "plan of two clusters": (
        lambda: _plan(effect=4, n_clusters=2),
        lambda plan: {"power": plan.power, "se": plan.bse},
    ),
    "pooled means": (lambda: _pooled().marginal_means(["arm", "clinic"]), _of_means),
    "pooled effects": (lambda: _pooled().average_effects("arm"), _of_frame),
    "pooled prediction": (lambda: _pooled().get_prediction(NEW), _of_prediction),
    "tests in turn": (lambda: fit().anova(), lambda frame: {"p": frame.pvalue}),
    "table of means": (lambda: gee3.table(fit().marginal_means("arm")), _of_table),
    "test of AR(1)": (lambda: _REREAD["AR(1) in years"]().corr_results.t_test([1]), _of_tests),
    "predicted AR(1)": (
        lambda: _REREAD["AR(1) in years"]().corr_results.get_prediction(),
        lambda found: {"limits": found.conf_int()[:6]},
    ),
    "predicted AR(2)": (
        lambda: (
            model(cov_struct=gee3.cov_struct.Autoregressive(2)).fit().corr_results.get_prediction()
        ),
        lambda found: {"limits": found.conf_int()[:6]},
    ),
    "plan with df": (
        lambda: _plan(power=0.8, df="bell_mccaffrey"),
        lambda plan: {"n": plan.n_clusters, "effect": plan.detectable_effect(0.9)},
    ),
    "summary of the scale": (lambda: fit().scale_results.summary(), _of_summary),
    "one table": (lambda: fit().summary().tables[1], lambda table: {"cells": table.data}),
    "second summary": (lambda: fit().summary2(), _of_second_summary),
    "paper table": (
        lambda: gee3.table({"z": fit(), "t": fit("t")}, exponentiate=True),
        _of_table,
    ),
    "tidy frame": (lambda: fit().tidy(), _itself),
    "margins of all rows": (
        lambda: fit().get_margeff(at="all"),
        lambda margins: {"effects": margins.margeff[::9]},
    ),
    "tests of terms": (lambda: fit().wald_test_terms(), lambda tests: {"table": tests.table}),
    "pairwise tests": (
        lambda: fit().t_test_pairwise("C(clinic)"),
        lambda tests: {"frame": tests.result_frame},
    ),
    "influence": (lambda: fit().get_influence(), _of_influence),
    "influence of rows": (lambda: fit().get_influence("observations"), _of_influence),
    "cov_struct": (lambda: fit().cov_struct, _of_structure),
    "statsmodels' cov_struct": (
        lambda: model(cov_struct=sm.cov_struct.Exchangeable()).fit().cov_struct,
        _of_structure,
    ),
    "named structure": (
        lambda: gee3.cov_struct.Autoregressive(rho=0.4),
        lambda structure: {"params": model(cov_struct=structure).fit().params.round(4)},
    ),
    "link": (gee3.links.FisherZ, lambda link: {"value": link(0.3)}),
    "variance": (lambda: gee3.varfuncs.normal_product, lambda variance: {"value": variance(0.3)}),
    "qic": (lambda: fit().qic(), lambda qic: {"both": qic, "qicu": qic.qicu}),
    "criteria": (lambda: fit().criteria(), _itself),
    "selection": (lambda: gee3.select(model("seizures ~ arm + log_base").fit()), _of_selection),
    "stepwise": (lambda: gee3.stepwise(model("seizures ~ arm + log_base").fit()), _of_selection),
    "chosen structure": (
        lambda: gee3.select_structure(model(cov_struct="ar1").fit()),
        _of_selection,
    ),
    "change of coefficients": (
        lambda: geepack.compCoef(_r_fit("seizures ~ arm"), _r_fit("seizures ~ arm + log_base")),
        lambda change: {"delta": change.delta, "variance": change.variance},
    ),
    "predicted categories": (lambda: _ordinal().get_prediction(NEW), _of_prediction),
    "effects on categories": (lambda: _ordinal().average_effects("arm"), _of_frame),
    "pooled": (_pooled, _of_fit),
    "pooled scale": (lambda: _pooled(cov_type="small_sample").scale_results, _of_fit),
    "pooled t test": (lambda: _pooled().t_test("log_base = 1"), _of_tests),
    "pooled summary": (lambda: _pooled().summary(), _of_summary),
    "plan": (_plan, lambda plan: {"n": plan.n_clusters, "power": plan.power, "se": plan.bse}),
    "confirmation": (lambda: _plan().confirm(10), lambda found: {"power": found.power}),
    "data error": (lambda: _raised(lambda: model("seizures ~ absent")), _of_error),
    "error of no rows": (
        lambda: _raised(lambda: model(data=TRIAL.assign(log_base=np.nan))),
        _of_error,
    ),
    "fit error": (lambda: gee3.FitError("It broke down."), _of_error),
    "refusal": (lambda: _raised(lambda: fit().aic), _of_error),
    "data warning": (lambda: gee3.DataWarning("Look again."), _of_error),
    "indefinite warning": (lambda: gee3.IndefiniteWarning("It was repaired."), _of_error),
}


def answers(kind, value):
    """Each answer as an array of numbers, or else of text."""
    found = {}
    for name, answer in KINDS[kind][1](value).items():
        try:
            found[name] = np.array(answer, dtype=float, order="C")
        except (TypeError, ValueError):
            listed = answer.tolist() if isinstance(answer, pd.Index) else answer
            found[name] = np.array(listed, dtype=object).astype(str)
    return found
