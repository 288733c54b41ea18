"""Every kind of fit, crossed with every public member and with tables, pooling and saving.

Each cell must give a result, or a refusal that says why. Members are found by inspection, so a new
one is tried on every kind of fit without being listed here. Other tests check the values.
"""

import inspect
import io
import pickle
import traceback
import warnings
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm

import gee3
from gee3 import geepack
from gee3._engine.structures.kinds import Kinds

PACKAGE = str(Path(gee3.__file__).parent)


def simulated(seed):
    """Thirty clusters of up to four visits. Only the responses depend on the seed."""
    rng, ids = np.random.default_rng(0), np.arange(30).repeat(4)
    data = pd.DataFrame({"id": ids, "t": np.tile(range(4), 30), "x": rng.normal(size=120)})
    data["arm"], data["half"] = np.array(["control", "drug"])[ids % 2], data.t // 2
    data["w"], data["copies"] = 1.0 + ids % 3, rng.integers(1, 4, 120)
    latent = 0.5 * data.x + 0.7 * rng.normal(size=30)[ids] + rng.normal(size=120)
    leaves = pd.Series((rng.random(120) < 0.15) & (data.t > 0)).groupby(ids).cummax()
    data["y"] = latent + 0.1 * np.random.default_rng(seed).normal(size=120)
    data["binary"], data["count"] = 1 * (data.y > 0), np.floor(np.exp(0.5 + 0.6 * data.y))
    data["grade"], data["seen"] = np.digitize(data.y, [-0.5, 0.6]), data.y.mask(leaves)
    data["yes"] = np.digitize(data.y, [-1, 0, 1])
    return data.assign(no=3 - data.yes)


def model(data, response="y", build=gee3.gee, **keywords):
    keywords = {"time": "t", "cov_struct": "exchangeable"} | keywords
    return build(f"{response} ~ x + arm", "id", data, **keywords)


def three_equations(data):
    formulas = {"scale_formula": "~ arm", "corr_formula": "~ lag(t)", "cov_struct": None}
    return model(data, **formulas).fit()


def arrays(data, build=gee3.GEE3, response="y"):
    exog = np.column_stack([data.x, data.arm == "drug"])
    return build(data[response].to_numpy(), exog, data.id.to_numpy(), cov_struct="exchangeable")


def dropout(data):
    return model(data, "seen", dropout_formula="~ previous(seen)").fit()


def without_rows(data):
    fit = three_equations(data)
    fit.remove_data()
    return fit


def on_dask(data):
    frame = pytest.importorskip("dask.dataframe").from_pandas(data, npartitions=2)
    return model(frame, build=gee3.distributed.gee).fit()


def unconverged(data):
    return model(data, "count", family="poisson", cov_struct="ar1").fit(maxiter=1)


def at_the_boundary(data):
    """Cluster means that hardly differ, in clusters of unequal sizes, hold the correlation at 0."""
    data = data.assign(id=np.minimum(data.id, 24))
    data["y"] -= 0.9 * data.groupby("id").y.transform("mean")
    fit = model(data, time=None, estimator="reml").fit(cov_type="small_sample")
    assert fit.cov_struct.dep_params == 0
    return fit


def kinds(data):
    """Large clusters of unequal sizes, with few distinct values of the pairs' variable."""
    data = pd.concat([data.assign(y=data.y + np.sin(k * data.x)) for k in range(4)])
    data = data.assign(id=np.sqrt(3 * data.id).astype(int)).reset_index(drop=True)
    large = model(data, time=None, cov_struct=None, corr_formula="~ lag(t)")
    assert isinstance(large._model.design.correlation.pairing, Kinds)
    return large.fit()


def pooled(data, fit):
    """The second data set stands for another imputation of a few responses."""
    other = data.copy()
    other.loc[:5, ["y", "grade"]] = data.loc[6:11, ["y", "grade"]].to_numpy()
    return gee3.pool([fit(data), fit(other)])


KINDS = {
    "independence": lambda data: model(data, time=None, cov_struct=None).fit(scale=1),
    "three equations": three_equations,
    "arrays": lambda data: arrays(data).fit(),
    "moments": lambda data: model(data, "count", family="poisson", estimator="moments").fit(),
    "gaussian": lambda data: model(data, cov_struct="ar1", estimator="gaussian").fit(
        cov_type="small_sample"
    ),
    "nested": lambda data: model(
        data, cov_struct=gee3.cov_struct.Nested("half"), weights="w"
    ).fit(),
    "constraint": lambda data: model(data, constraint="x = 0.5").fit(use_t=True),
    "trials": lambda data: model(data, "yes + no", family="binomial").fit(),
    "statsmodels": lambda data: model(
        data, cov_struct=sm.cov_struct.Autoregressive(grid=True)
    ).fit(),
    "firth": lambda data: model(data, "binary", family="binomial").fit(method="firth"),
    "odds ratios": lambda data: model(
        data, "binary", family="binomial", association="odds_ratio"
    ).fit(),
    "ordinal": lambda data: model(data, "grade", gee3.ordinal_gee).fit(),
    "nominal": lambda data: model(data, "grade", gee3.nominal_gee).fit(),
    "OrdinalGEE": lambda data: arrays(data, gee3.OrdinalGEE, "grade").fit(),
    "nonlinear": lambda data: gee3.nonlinear_gee(
        "count ~ a * exp(b * x)", "id", data, {"a": 1.0, "b": 0.1}, cov_struct="exchangeable"
    ).fit(),
    "dropout": dropout,
    "dropout model": lambda data: dropout(data).dropout_results,
    "geeglm": lambda data: geepack.geeglm("y ~ x + arm", data=data, id="id", corstr="ar1"),
    "counts": lambda data: model(data, freq_weights="copies").fit(),
    "ungrouped": lambda data: model(data, "yes + no", family="binomial", ungroup=True).fit(),
    "regularised": lambda data: model(data).fit_regularized([0.9, 0.5], folds=2, rng=0),
    "reml": lambda data: model(data, estimator="reml").fit(
        cov_type="kauermann_carroll", df="bell_mccaffrey"
    ),
    "at the boundary": at_the_boundary,
    "kinds": kinds,
    "pooled": lambda data: pooled(data, three_equations),
    "pooled ordinal": lambda data: pooled(data, KINDS["ordinal"]),
    "unconverged": unconverged,
    "without rows": without_rows,
    "dask": on_dask,
}


def required_arguments(owner, whole):
    """A value for each argument that some member cannot do without."""
    params = np.asarray(getattr(owner, "params", whole.params))
    names = whole.tidy().term
    column, factor = ("x1", "x2") if "x1" in set(names) else ("x", "arm")
    return {
        "r_matrix": np.eye(len(params))[-1:],
        "params": params,
        "mean_params": params,
        "scale": 1.0,
        "cov_params": np.eye(len(params)),
        "submodel": whole,
        "array": np.arange(120),
        "exog": np.ones((2, len(params))),
        "lin_pred": np.zeros(2),
        "term_name": factor,
        "factors": factor,
        "variable": factor,
        "x": column,
        "focus_exog": 1,
        "perturbation": "clusters",
        "dep_params_first": 0.0,
        "dep_params_last": 0.2,
        "num_steps": 2,
        "fname": io.BytesIO(),
    }


# The defaults of these would draw many samples.
QUICK = {"plot_diagnostics": {"n_sim": 0}, "fit_regularized": {"pen_wt": 0.2}}
# These build or change an object, and have cells of their own below.
LEFT_OUT = {"from_formula", "load", "remove_data"}


def use(owner, name, arguments):
    """Read an attribute, or call a method with only the arguments that it requires."""
    member = getattr(owner, name)
    if not inspect.isroutine(member):
        return member
    required = [
        parameter.name
        for parameter in inspect.signature(member).parameters.values()
        if parameter.default is parameter.empty
        and parameter.kind is parameter.POSITIONAL_OR_KEYWORD
    ]
    return member(*(arguments[key] for key in required), **QUICK.get(name, {}))


def is_refusal(error):
    """Whether gee3 raised it on purpose, with a whole sentence."""
    frame = traceback.extract_tb(error.__traceback__)[-1]
    kinds = (gee3.NotApplicableError, gee3.FitError, ValueError, TypeError, pickle.PicklingError)
    is_ours = frame.filename.startswith(PACKAGE) and frame.line.startswith("raise")
    return isinstance(error, kinds) and is_ours and str(error).endswith((".", "?"))


def member_cells(label, owner, whole, also=()):
    arguments = required_arguments(owner, whole)
    for name in sorted({*dir(owner), *also}):
        if not name.startswith("_") and name not in LEFT_OUT:
            yield f"{label}.{name}", partial(use, owner, name, arguments)


def cells(fit, other):
    """Each cell's name, and the call that fills it."""
    yield from member_cells("results", fit, fit, also=dir(gee3.GEE3Results))
    for part in ("scale_results", "corr_results", "joint_results"):
        if getattr(fit, part, None) is not None:
            yield from member_cells(part, getattr(fit, part), fit)
    if hasattr(fit, "model"):
        yield from member_cells("model", fit.model, fit)
    new = simulated(0).head(4)
    if "x1" in set(fit.tidy().term):
        new = np.column_stack([new.x, new.t % 2])
    yield "predict(new)", lambda: fit.predict(new)
    yield "get_prediction(new)", lambda: fit.get_prediction(new).summary_frame()
    yield "table", lambda: gee3.table(fit).as_latex()
    yield "table of two", lambda: gee3.table({"a": fit, "b": other}, exponentiate=True).as_html()
    yield "pool", lambda: gee3.table(gee3.pool([fit, other])).as_text()
    yield "compare", lambda: gee3.compare([fit, fit])
    yield "anova", lambda: gee3.anova(smaller(fit), fit)
    yield "cross_validate", lambda: gee3.cross_validate(fit, folds=2)
    yield "pickle", lambda: assert_same_summary(pickle.loads(pickle.dumps(fit)), fit)
    if hasattr(fit, "remove_data"):
        yield "save without rows", lambda: assert_same_summary(saved_without_rows(fit), fit)


def smaller(fit):
    """The fit without its working correlation, where it has a model to refit."""
    return fit.model.update(cov_struct=None).fit() if hasattr(fit, "model") else fit


def saved_without_rows(fit):
    file = io.BytesIO()
    fit.save(file, remove_data=True)
    return gee3.GEE3Results.load(io.BytesIO(file.getvalue()))


def assert_same_summary(loaded, fit):
    assert type(loaded) is type(fit)
    tables = [list(map(str, each.summary().tables)) for each in (loaded, fit)]
    assert tables[0] == tables[1]


@pytest.mark.parametrize("kind", KINDS)
def test_every_cell_gives_a_result_or_a_reason(kind):
    pyplot = pytest.importorskip("matplotlib.pyplot")
    faults, results = [], 0
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", UserWarning)
        fit, other = (KINDS[kind](simulated(seed)) for seed in (1, 2))
        for name, fill in cells(fit, other):
            try:
                repr(fill())
                results += 1
            except Exception as error:
                if not is_refusal(error):
                    frame = traceback.extract_tb(error.__traceback__)[-1]
                    faults.append(f"{name}: {error!r:.200} at {frame.filename}:{frame.lineno}")
            pyplot.close("all")
    assert not faults, "\n".join(faults)
    assert results >= 20
