"""Writes format1/terms.pickle.xz: fits whose terms gee3 0.1 read otherwise than they are read now.

It must run on the first release, from the project's folder:

    git archive b67d215 gee3 | tar -x -C FOLDER
    PYTHONPATH=FOLDER python tests/saving/make_first_release_terms.py
"""

import lzma
import pickle
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import patsy

import gee3

FIXTURE = Path(__file__).parent / "format1" / "terms.pickle.xz"


def simulated():
    rng = np.random.default_rng(3)
    data = pd.DataFrame({"id": np.arange(30).repeat(4), "visit": np.tile([1, 2, 3, 5], 30)})
    data["x"], data["z"] = rng.normal(size=120), rng.uniform(1, 3, 120)
    data["full"] = data.x + data.z + rng.normal(size=120)
    return data.assign(
        y=data.full.mask(data.index % 7 == 2),
        until=data.full.mask(data.visit > rng.choice([1, 2, 3, 5, 5], 30)[data.id]),
        dose=data.z.where(data.id % 3 > 0),
        treated=data.id % 3 > 0,
        died=(data.id % 2 == 0) & (data.visit == 5),
    )


def _gee(formula, **options):
    return lambda data: gee3.gee(formula, "id", data, **options).fit()


def _nonlinear(formula):
    return lambda data: gee3.nonlinear_gee(formula, "id", data, start={"a": 1, "b": 0.3}).fit()


def _dropout(formula, staying):
    return lambda data: gee3.dropout_gee(formula, "id", data, staying, time="visit").fit()


_DESCRIPTION = patsy.ModelDesc(
    [patsy.Term([patsy.EvalFactor("y - z")])],
    [patsy.INTERCEPT, patsy.Term([patsy.EvalFactor("x + z")])],
)
KINDS = {
    "left side": _gee("y - z ~ x"),
    "left side with a tilde": _gee("I(~treated * y) - z ~ x"),
    "description": _gee(_DESCRIPTION),
    "reference as a position": _gee("y ~ C(visit, Treatment(0))"),
    "lag among complete rows": _gee("y ~ x.groupby(id).shift()"),
    "summaries": _gee("y ~ I(z / max(z)) + I(center(x) * x.std() - np.nanmean(z)):poly(z, 2)"),
    "summary before a loss": _gee("y ~ center(z) + np.sqrt(x + 1)"),
    "condition on a filled gap": _gee("y ~ I(z.fillna(0) * (dose > 2))"),
    "scale": _gee("y ~ x", scale_formula="~ np.where(treated, dose, 0)"),
    "correlation": _gee("y ~ x", corr_formula="~ 0 + pair_mean(np.fmax(dose, 0))"),
    "selected": lambda data: (
        gee3.select(_gee("y ~ center(x) + visit + np.fmax(dose, x)")(data)).best
    ),
    "nonlinear": _nonlinear("y ~ a * x + np.where(treated, exp(b * dose), 1)"),
    "nonlinear left side": _nonlinear("y^2 ~ a * x + exp(b * z)"),
    "dropout": _dropout("np.where(died, -5, until) ~ x", "~ previous(until)"),
    "staying": _dropout("until ~ x", "~ x.groupby(id).cumsum() + previous(z.rank())"),
}


def answers(results, data):
    """Predictions need no rows, and the rest does."""
    found = {"params": results.joint_results.params, "predicted": results.predict(data[4:12])}
    if results.model.endog is not None:
        found["resid"] = results.resid
        found["refit"] = results.model.fit(ctol=1e-10, maxiter=500).joint_results.params
    return {name: np.asarray(values, dtype=float) for name, values in found.items()}


def main():
    assert gee3.__version__.startswith("0.1."), "Put the first release on the path."
    warnings.simplefilter("ignore", gee3.DataWarning)
    data, frozen = simulated(), {}
    for kind, fit in KINDS.items():
        results = fit(data)
        frozen[kind] = {"saved": pickle.dumps(results, 4), "answers": answers(results, data)}
        results.remove_data()
        frozen[kind]["rowless"] = pickle.dumps(results, 4)
    FIXTURE.write_bytes(lzma.compress(pickle.dumps(frozen, 4)))


if __name__ == "__main__":
    main()
