"""A simulated study, fits of every kind, and what a saved one must still answer."""

import datetime

import numpy as np
import pandas as pd
import patsy
import statsmodels.api as sm
from scipy import special  # noqa: F401 (a formula uses it)

import gee3
from gee3 import cov_struct

families, statsmodels = sm.families, sm.cov_struct
KNOTS = [1.5, 2.5]
HALVES = patsy.ContrastMatrix([[1, 0.5], [-1, 0.5], [0, -1]], ["[a-b]", "[ab-c]"])
START = datetime.date(2020, 1, 1)


def study(n=60):
    rng = np.random.default_rng(11)
    cluster, visit = np.repeat(np.arange(n), 4), np.tile(np.arange(4), n)
    x, z = rng.normal(size=4 * n), rng.uniform(1, 3, 4 * n)
    y = 3 + 0.5 * x + 0.6 * rng.normal(size=n)[cluster] + rng.normal(size=4 * n)
    columns = {
        "id": [f"patient {k}" for k in cluster],
        "t": visit,
        "day": pd.Timestamp(START) + pd.to_timedelta(visit, "D"),
        "x": x,
        "z": z,
        "arm": pd.Categorical.from_codes(cluster % 3, ["c", "a", "b"]),
        "band": pd.cut(z, [1, 2, 3]),
        "half": visit // 2,
        "y": y,
        "gappy": np.where(rng.random(4 * n) < 0.05, np.nan, y),
        "until": np.where(visit > rng.integers(1, 7, n)[cluster], np.nan, y),
        "count": rng.poisson(np.exp(0.3 * y)),
        "ill": np.where(y > 3, "yes", "no"),
        "w": rng.uniform(0.5, 2, 4 * n),
    }
    return pd.DataFrame(columns).set_axis(range(1000, 1000 + 4 * n))


def _gee(formula, fit=None, **options):
    return lambda data: gee3.gee(formula, "id", data, **options).fit(**(fit or {}))


def _arrays(data):
    exog = patsy.dmatrix("x", data)
    design = sm.add_constant(np.tile([1.0, 2, 3, 1, 2, 1], len(data) // 4))
    return gee3.GEE3(data.y.to_numpy(), exog, data.id.tolist(), exog_scale=exog, exog_corr=design)


def _with_pair_data(data):
    pair_data = gee3.pairs(data.id).assign(kin=lambda pairs: pairs["first"] % 3 / 2)
    return gee3.gee("y ~ x", "id", data, corr_formula="~ kin", pair_data=pair_data)


FITS = {
    "three formulas": _gee(
        "count ~ bs(x, df=4) + poly(z, 2) + arm + offset(np.log(w))",
        time="t",
        family=families.Poisson(),
        scale_formula="~ np.log(z / z.mean()) + center(x)",
        corr_formula="~ 0 + C(lag(t))",
        corr_link="fisherz",
    ),
    "transforms": _gee(
        "gappy ~ cr(x, df=3, constraints='center') + bs(z, knots=KNOTS, degree=1) + C(arm, HALVES)",
        fit={"cov_type": "bias_reduced", "use_t": True},
        scale_formula="~ standardize(special.expit(x)) + band + I((day.dt.date > START) * 1)",
        corr_formula="~ pair(half) + arm",
        corr_varfunc=gee3.varfuncs.normal_product,
        scale_working_corr=cov_struct.Exchangeable(0.2),
    ),
    "text response": _gee(
        "ill ~ x + C(day)",
        fit={"cov_type": "bootstrap", "cov_kwds": {"n_boot": 12, "rng": np.random.default_rng(0)}},
        family=families.Binomial(families.links.Probit()),
        time="day",
        cov_struct="unstructured",
        weights="w",
    ),
    "moments": _gee(
        "count ~ x + z",
        fit={"scale": 1.0, "scaling_factor": 2.0},
        family=families.NegativeBinomial(alpha=0.3),
        time="t",
        cov_struct=cov_struct.Autoregressive(2),
        estimator="moments",
        exposure="w",
        constraint="x = z",
    ),
    "nested": _gee(
        "count ~ x",
        family=families.Tweedie(var_power=1.5),
        varfunc=families.varfuncs.Power(1.2),
        cov_struct=cov_struct.Nested("half"),
    ),
    "fixed": _gee("y ~ x", time="t", cov_struct=cov_struct.Fixed((np.eye(4) + 1) / 2)),
    "statsmodels ar": _gee("y ~ x", time="t", cov_struct=statsmodels.Autoregressive(grid=False)),
    "statsmodels nested": _gee("y ~ x", cov_struct=statsmodels.Nested(), dep_data="0 + half"),
    "statsmodels exchangeable": _gee("y ~ x", cov_struct=statsmodels.Exchangeable()),
    "statsmodels equivalence": lambda data: _gee(
        "y ~ x", cov_struct=statsmodels.Equivalence(labels=data.half.to_numpy(), return_cov=True)
    )(data),
    "arrays": lambda data: _arrays(data).fit(),
    "pair data": lambda data: _with_pair_data(data).fit(),
    "selected": lambda data: (
        gee3.select(_gee("gappy ~ x + C(t)", scale_formula="~ z")(data), by="column").best
    ),
    "nonlinear": lambda data: gee3.nonlinear_gee(
        "y ~ a * exp(b * center(x))", "id", data, {"a": 3, "b": 0.1}, time="t", cov_struct="ar1"
    ).fit(),
    "dropout": lambda data: gee3.dropout_gee(
        "until ~ x", "id", data, "~ previous(until) + poly(z, 2)", time="t", cov_struct="ar1"
    ).fit(),
    "geepack": lambda data: gee3.geepack.geeglm(
        "y ~ log(z) + scale(x) + relevel(arm, 'b') + factor(t)",
        data=data,
        id="id",
        corstr="ar1",
        std_err="j1s",
    ),
    "geepack fixed": lambda data: gee3.geepack.geese(
        "y ~ x", data=data, id="id", corstr="fixed", zcor=np.full(len(data) // 4 * 6, 0.3)
    ),
}


def answers_to(questions):
    """Each answer as an array, or None where the fit refuses."""
    answers = {}
    for name, question in questions.items():
        try:
            answers[name] = np.asarray(question(), dtype=float, order="C")
        except (gee3.DataError, NotImplementedError):
            answers[name] = None
    return answers


def without_rows(results, data):
    """What a fit answers after remove_data."""
    new, scale, corr = data[8:16], results.scale_results, results.corr_results
    rows = new if hasattr(results.model, "formula") else sm.add_constant(new.x.to_numpy())
    pair_data = gee3.pairs(new.id).assign(kin=0.5)
    questions = {
        "params": lambda: results.joint_results.params,
        "covariance": results.joint_results.cov_params,
        "pvalues": lambda: results.pvalues,
        "lp": lambda: results.get_robustcov_results("lp").bse,
        "test": lambda: results.t_test(np.eye(len(results.params))[-1]).pvalue,
        "criteria": lambda: [*results.qic(), results.cic(), results.lic()],
        "predict": lambda: results.predict(rows),
        "intervals": lambda: results.get_prediction(rows).conf_int(),
        "scale": lambda: [*scale.predict(rows), *scale.qic()] if scale else results.scale,
        "corr": lambda: [*corr.predict(rows, pair_data=pair_data), *corr.qic()] if corr else 0,
        "dependence": lambda: np.ravel(_numbers(results.cov_struct.dep_params)),
        "matrix": results.working_correlation,
    }
    return answers_to(questions)


def _numbers(dep_params):
    return list(dep_params.values()) if isinstance(dep_params, dict) else dep_params


def with_rows(results):
    """What a fit answers only while it has its rows."""
    model = results.model
    questions = {
        "resid": lambda: results.resid_pearson,
        "other covariance": lambda: results.get_robustcov_results("kauermann_carroll").bse,
        "influence": lambda: results.get_influence().cooks_distance,
        "cluster": lambda: results.working_correlation("patient 3"),
        "update": lambda: model.update(subset=np.ones(240, dtype=bool)).fit().params,
    }
    return answers_to(questions)


def assert_answers(found, expected, rtol=1e-12):
    for name, answer in expected.items():
        assert (found[name] is None) == (answer is None), name
        if answer is not None:
            np.testing.assert_allclose(found[name], answer, rtol, rtol / 10, err_msg=name)
