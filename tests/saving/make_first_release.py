"""Saves fits of every kind as gee3 0.1 does, with and without rows, and with their answers.

The fixture is written by that release, not by this tree. From the project's root:

    git archive b67d215 gee3 | tar -x -C FOLDER
    PYTHONPATH=FOLDER:tests python -P -m saving.make_first_release
"""

import decimal
import lzma
import pickle
import warnings

import numpy as np
import pandas as pd
import pyarrow as pa
import statsmodels.api as sm

import gee3
from gee3 import geepack

from . import study
from .first_release import FIXTURE, kept_answers, names, refit, row_answers, typed

families = sm.families


def _gee(formula, fit=None, **options):
    return lambda data: gee3.gee(formula, "id", data, **options).fit(**(fit or {}))


def _geeglm(formula, **options):
    return lambda data: geepack.geeglm(formula, data=data, id="id", **options)


def _geese(formula, **options):
    return lambda data: geepack.geese(formula, data=data, id="id", **options)


def _dropout(level, **options):
    return lambda data: gee3.dropout_gee(
        "until ~ x", "id", data, "~ previous(until)", level, time="t", **options
    )


def _curve(data):
    rising = data.assign(size=8 * data.z / (1 + data.z) + data.x / 10)
    return gee3.nonlinear_gee("size ~ SSmicmen(z, top, k)", "id", rising, scale_formula="~ w")


def _labelled_arrays(data):
    exog = sm.add_constant(data[["x", "z"]])
    return gee3.GEE3(data.gappy, exog, data.id, data.t, cov_struct="ar1", missing="drop").fit()


def _on_typed(fit):
    return lambda data: fit(typed(data))


def _long_ids(data):
    return data.assign(id=[decimal.Decimal(10**16 + int(name[8:])) for name in data.id])


def _in_arrow(data):
    return data.assign(arm=pd.arrays.ArrowExtensionArray(pa.array(data.arm.cat.as_ordered())))


def _uneven_months(data):
    return data.assign(month=pd.PeriodIndex.from_ordinals(600 + data.t**2, freq="M"))


def _lags(data):
    return np.tile([1.0, 2, 3, 1, 2, 1], len(data) // 4)


KINDS = {
    **study.FITS,
    "independence": _gee("y ~ x * arm"),
    "exchangeable": _gee("ill ~ x", family=families.Binomial(), cov_struct="exchangeable"),
    "stationary": _gee(
        "y ~ x", {"cov_type": "jackknife"}, time="t", cov_struct=gee3.cov_struct.Stationary(2)
    ),
    "precision weights": _gee(
        "z ~ x", family=families.Gamma(families.links.Log()), var_weights="w"
    ),
    "offsets": _gee("y ~ x", offset="z", scale_formula="~ x", scale_offset="w"),
    "constraint matrix": _gee("y ~ x + z", constraint=(np.array([[0.0, 1, 1]]), np.array([0.5]))),
    "subset": lambda data: _gee("y ~ center(x)", subset=data.z > 1.3, cov_struct="ar1")(data),
    "labelled arrays": _labelled_arrays,
    "selected by term": lambda data: gee3.select(_gee("y ~ x + z + arm")(data)).best,
    "selected stepwise": lambda data: gee3.stepwise(_gee("gappy ~ x + z + w")(data)).best,
    "selected structure": lambda data: (
        gee3.select_structure(gee3.gee("y ~ x", "id", data, time="t")).best
    ),
    "self-starting curve": lambda data: _curve(data).fit(),
    "dropout of clusters": lambda data: _dropout("clusters", max_weight=4)(data).fit(),
    "dropout with a scale": lambda data: _dropout(
        "observations", scale_formula="~ z", corr_formula="~ lag(t)"
    )(data).fit(),
    "model of staying": lambda data: _dropout("observations")(data).fit().dropout_results,
    "geeglm zcor": lambda data: _geeglm(
        "y ~ x", corstr="userdefined", zcor=sm.add_constant(_lags(data))
    )(data),
    "geeglm fixed": lambda data: _geeglm("y ~ x", corstr="fixed", zcor=0.5 ** _lags(data))(data),
    "geeglm jack": _geeglm(
        "count ~ x + I(x^2) + offset(log(w))", family="poisson", corstr="exch", std_err="jack"
    ),
    "geeglm fij": _geeglm("y ~ (x + arm)^2", corstr="unstructured", waves="t", std_err="fij"),
    "geeglm cbind": _geeglm("cbind(count, 2 + t) ~ x", family="binomial", scale_fix=True),
    "geese": _geese("y ~ x", sformula="~ z", sca_link="log", cor_link="fisherz", corstr="exch"),
    "geese zcor": lambda data: _geese(
        "y ~ x", corstr="userdefined", zcor=sm.add_constant(_lags(data)), weights="w", j1s=True
    )(data),
    "nullable columns": _on_typed(_gee("y ~ n + flag + grade + C(month)", time="zoned")),
    # Input that 0.1 read in its own way. What it saved is still the fit that it made.
    "rows lost to an input": _on_typed(_gee("np.where(died, -5, gappy) ~ x")),
    "zone lost in a term": _on_typed(_gee("y ~ x + I(zoned.dt.day - 1):z")),
    "left side cut short": _geeglm("y - z ~ x"),
    "offset taken by position": lambda data: _gee("y ~ x", offset=data.z[::-1])(data),
    "long ids merged": lambda data: _gee("y ~ x", cov_struct="exchangeable")(_long_ids(data)),
    "dictionary sorted": lambda data: _gee("y ~ arm")(_in_arrow(data)),
    "periods as visits": lambda data: _gee("y ~ x", time="month", cov_struct="unstructured")(
        _uneven_months(data)
    ),
    "periods in statsmodels": lambda data: _gee(
        "y ~ x", time="month", cov_struct=sm.cov_struct.Unstructured()
    )(_uneven_months(data)),
}
UNFITTED = {
    "formulas": lambda data: gee3.gee("y ~ bs(x, df=4)", "id", data, corr_formula="~ pair(half)"),
    "arrays": lambda data: gee3.GEE3(data.y.to_numpy(), data[["x", "z"]].to_numpy(), data.id),
    "nonlinear": _curve,
    "dropout": _dropout("clusters"),
}


def _plain(answers):
    return {name: np.asarray(answer, dtype=float) for name, answer in answers.items()}


def _freeze(results, data):
    saved = pickle.dumps(results, 4)
    results = pickle.loads(saved)
    exog = None if hasattr(results.model, "formula") else np.array(results.model.exog[8:16])
    entry = {
        "saved": saved,
        "names": names(results),
        "rows": _plain(row_answers(results)),
        "refit": np.asarray(refit(pickle.loads(saved).model)),
        "exog": exog,
        "kept": _plain(kept_answers(results, data, exog)),
    }
    results.remove_data()
    return entry | {"rowless": pickle.dumps(results, 4)}


def main():
    assert gee3.__version__.startswith("0.1."), "Put the first release on the path."
    warnings.simplefilter("ignore", gee3.DataWarning)
    data = study.study()
    models = {kind: build(data) for kind, build in UNFITTED.items()}
    content = {
        "fits": {kind: _freeze(fit(data), data) for kind, fit in KINDS.items()},
        "models": {
            kind: (pickle.dumps(model, 4), np.asarray(refit(model)))
            for kind, model in models.items()
        },
    }
    FIXTURE.write_bytes(lzma.compress(pickle.dumps(content, 4)))


if __name__ == "__main__":
    main()
