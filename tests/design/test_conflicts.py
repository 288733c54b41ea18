"""Every option at every constructor: each cell gives a fit, or a refusal from the one table."""

import re
from itertools import combinations, permutations
from pathlib import Path

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from scipy.special import expit

import gee3
from docs.tools.combinations import KINDS, ROWS, goes_with
from gee3._design.conflicts import CONFLICTS, OWN_CODE, WORDS, refuse_conflicts

CURVE = "y ~ a + exp(b * x)"
REASONS = tuple(conflict.reason for conflict in CONFLICTS)
# The arguments of the model, and those of fit().
OPTIONS = {
    "nonlinear": ({"formula": CURVE, "start": {"a": -1, "b": 0.3}}, {}),
    "dropout": ({"dropout_formula": "~ previous(y)"}, {}),
    "moments": ({"estimator": "moments"}, {}),
    "gaussian": ({"estimator": "gaussian"}, {}),
    "reml": ({"estimator": "reml"}, {}),
    "counts": ({"freq_weights": "w"}, {}),
    "odds ratios": ({"association": "odds_ratio"}, {}),
    "statsmodels": ({"cov_struct": sm.cov_struct.Autoregressive(grid=True)}, {}),
    "ar1": ({"cov_struct": "ar1"}, {}),
    "scale formula": ({"scale_formula": "~ arm"}, {}),
    "corr formula": ({"cov_struct": None, "corr_formula": "~ 1"}, {}),
    "weights": ({"weights": "w"}, {}),
    "firth": ({}, {"method": "firth"}),
    "naive": ({}, {"cov_type": "naive"}),
    "corrected": ({}, {"cov_type": "bias_reduced"}),
    "small sample": ({}, {"cov_type": "small_sample"}),
}


@pytest.fixture(scope="module")
def data():
    """Simulated, with dropout."""
    rng = np.random.default_rng(0)
    frame = pd.DataFrame(
        {"id": np.arange(450) // 3, "t": np.arange(450) % 3, "x": rng.normal(size=450)}
    )
    frame["arm"], frame["w"] = frame.id % 2, 1.0 + frame.id % 3
    frame["y"] = 1.0 * (rng.random(450) < expit(frame.x / 2 + rng.normal(size=150)[frame.id]))
    left = ((rng.random(450) < 0.15) & (frame.t > 0)).groupby(frame.id).cummax()
    return frame.assign(y=frame.y.mask(left))


def _geeglm(data, formula, groups, **keywords):
    model = gee3.geepack.geeglm("y ~ x", "binomial", data, id=groups).model
    return model.update(formula=formula, scale_varfunc=None, **keywords)


def _arrays(data, formula, groups, start=None, **keywords):
    named = {
        name: data[keywords[name]] for name in keywords.keys() & {"time", "weights", "freq_weights"}
    }
    if keywords.pop("scale_formula", None):
        named["exog_scale"] = sm.add_constant(data.arm)
    return gee3.GEE3(data.y, sm.add_constant(data.x), data[groups], start=start, **keywords | named)


CONSTRUCTORS = {
    "gee": gee3.gee,
    "arrays": _arrays,
    "nonlinear_gee": lambda **given: gee3.nonlinear_gee(**given | OPTIONS["nonlinear"][0]),
    "dropout_gee": lambda **given: gee3.dropout_gee(**given | OPTIONS["dropout"][0]),
    "ordinal_gee": lambda family, **given: gee3.ordinal_gee(**given),
    "nominal_gee": lambda family, **given: gee3.nominal_gee(**given),
    "geeglm": _geeglm,
    "dask": lambda data, **given: gee3.distributed.gee(
        data=dd.from_pandas(data, npartitions=1), shuffle=False, **given
    ),
}
CELLS = [(constructor, (name,)) for constructor in CONSTRUCTORS for name in OPTIONS] + [
    ("gee", pair)
    for pair in combinations(OPTIONS, 2)
    if not any(OPTIONS[pair[0]][k].keys() & OPTIONS[pair[1]][k].keys() for k in (0, 1))
]


def manuals_answers(constructor, names):
    """What the manual's grid says of a cell, if it has that cell."""
    kinds = {"ordinal_gee": "categories", "nominal_gee": "categories", "dask": "dask"}
    pairs = permutations([kinds.get(constructor), *names], 2)
    others = [OWN_CODE] * ("statsmodels" in names)  # the structure of these tests is one such
    return {goes_with(row, kind, *others) for row, kind in pairs if row in ROWS and kind in KINDS}


@pytest.mark.parametrize(
    ("constructor", "names"),
    CELLS,
    ids=lambda value: value if isinstance(value, str) else " + ".join(value),
)
@pytest.mark.filterwarnings("ignore:weights not implemented")  # statsmodels' own
@pytest.mark.filterwarnings("ignore:Some fitted correlations pass the bounds")
@pytest.mark.filterwarnings("ignore:cov_type='naive' reads the case weights")
@pytest.mark.filterwarnings("ignore:Under Firth's penalty, the standard errors")
def test_a_fit_or_the_tables_refusal(data, constructor, names):
    model = {"formula": "y ~ x", "groups": "id", "time": "t", "cov_struct": "exchangeable"}
    model, fit = model | {"data": data, "family": sm.families.Binomial()}, {}
    for name in names:
        model, fit = model | OPTIONS[name][0], fit | OPTIONS[name][1]
    try:
        results = CONSTRUCTORS[constructor](**model).fit(**fit)
    except (gee3.DataError, NotImplementedError) as error:
        assert " cannot be used with " in str(error) and str(error).endswith(REASONS)
        assert True not in manuals_answers(constructor, names)
    else:
        assert False not in manuals_answers(constructor, names)
        assert results.converged and (np.asarray(results.joint_results.bse) > 0).all()
        assert abs(np.asarray(results.params)[-1]) == pytest.approx(0.4, abs=0.2)
        assert f"{np.asarray(results.params)[-1]:.4f}" in str(results.summary())


def test_every_option_that_the_package_requires_is_in_the_table():
    """A misspelt key would refuse nothing."""
    keys = {key for conflict in CONFLICTS for key in (*conflict.options, conflict.other)}
    source = "".join(path.read_text("utf-8") for path in Path(gee3.__file__).parent.rglob("*.py"))
    required = set(re.findall(r'\.require\("([^"]+)"', source))
    assert required and required | set(WORDS) <= keys
    assert not [key for key in keys if " " in key]


def test_a_conflict_is_refused_from_either_side():
    for options, other, reason, error in CONFLICTS:
        for option in options:
            for new, present in ([option], [other]), ([other], [option]):
                with pytest.raises(error) as raised:
                    refuse_conflicts(new, present)
                assert str(raised.value).endswith(reason)
            refuse_conflicts([], [option, other])
