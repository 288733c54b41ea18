"""Every kind of model gives the numbers of the fit in memory, however the rows are divided."""

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from statsmodels.genmod import cov_struct as sm_struct
from statsmodels.genmod.families import Binomial, Gamma, Poisson, links
from statsmodels.tools.sm_exceptions import PerfectSeparationWarning

import gee3
from gee3 import cov_struct as cs
from gee3.distributed import _sums

MODELS = {
    "independence": {},
    "exchangeable": {"cov_struct": "exchangeable", "scale_formula": "~ x + arm"},
    "ar1": {"cov_struct": "ar1", "time": "t"},
    "ar2": {"cov_struct": cs.Autoregressive(2), "time": "t"},
    "toeplitz": {"cov_struct": "toeplitz", "time": "t"},
    "banded": {"cov_struct": cs.Stationary(1), "time": "t"},
    "unstructured": {"cov_struct": "unstructured", "time": "t"},
    "positions": {"cov_struct": "unstructured"},
    "nonstationary": {"cov_struct": cs.NonStationary(2), "time": "t"},
    "fixed": {"cov_struct": cs.Fixed(0.7 * np.eye(5) + 0.3), "time": "t"},
    "nested": {"cov_struct": cs.Nested("ward")},
    "constant": {"corr_formula": "~ 1"},
    "by_cluster": {"corr_formula": "~ arm + age", "corr_link": "fisherz"},
    "ar1_by_cluster": {"cov_struct": "ar1", "time": "t", "corr_formula": "~ standardize(age)"},
    "lags": {"corr_formula": "~ C(lag(t)) + same(ward)"},
    "pairs": {"corr_formula": "~ 0 + pair(t)"},
    "smooth": {"corr_formula": "~ poly(lag(t), 2) + pair_mean(center(x))"},
    "moments": {"cov_struct": "unstructured", "time": "t", "estimator": "moments"},
    "statsmodels": {"cov_struct": sm_struct.Exchangeable()},
    "weights": {"cov_struct": "exchangeable", "weights": "w", "var_weights": "age"},
    "offsets": {"offset": "w", "scale_offset": "x"},
    "constraint": {"cov_struct": "exchangeable", "constraint": "x = 1"},
    "working": {"cov_struct": "exchangeable", "corr_working_corr": cs.Exchangeable(0.2)},
}


def awkward_parts(data):
    """No rows; only gaps; one cluster; clusters without pairs; one arm; and the rest."""
    size = data.groupby("id")["id"].transform("size")
    conditions = [data["y"].isna(), data["id"] == 2, size == 1, data["arm"] == "placebo"]
    place = np.select(conditions, [1, 2, 3, 4], 5)
    return [data[place == k] for k in range(6)]


@pytest.mark.parametrize("name", MODELS)
def test_awkward_partitions(name, data, from_parts, same_fit):
    data.loc[data["id"] == 1, "y"] = np.nan
    frame = from_parts(awkward_parts(data))
    same_fit("y ~ x + arm", data, frame, shuffle=False, **MODELS[name])


@pytest.mark.parametrize("name", ["ar1", "positions", "nested", "pairs"])
def test_scattered_rows(name, data, same_fit):
    same_fit("y ~ x + arm", data.sample(frac=1, random_state=1), **MODELS[name])


@pytest.mark.parametrize(
    ("formula", "options"),
    [
        ("ill ~ x", {"family": Binomial(links.Probit())}),
        ("count ~ x", {"family": Poisson(), "exposure": "w"}),
        ("count + I(2 * (x > 0)) ~ age", {"family": Binomial()}),
        ("np.exp(y / 3) ~ x", {"family": Gamma(links.Log()), "varfunc": lambda mu: mu**1.5}),
    ],
)
@pytest.mark.filterwarnings("ignore:Some fitted correlations pass the bounds")
def test_families(formula, options, data, same_fit):
    same_fit(formula, data, cov_struct="exchangeable", **options)


def test_a_covariate_that_is_one_throughout_a_partition(data, from_parts, same_fit):
    data["dose"] = np.where(data["id"] < 40, 1.0, 0.5)
    frame = from_parts([part for _, part in data.groupby("dose")])
    same_fit("y ~ x", data, frame, shuffle=False, corr_formula="~ 0 + dose")


@pytest.mark.parametrize("argument", ["weights", "var_weights"])
def test_a_partition_of_zero_weights(argument, data, from_parts, same_fit):
    data["w"] *= data["id"] >= 20
    frame = from_parts([data[data["id"] < 20], data[data["id"] >= 20]])
    same_fit("y ~ x", data, frame, shuffle=False, cov_struct="exchangeable", **{argument: "w"})
    with pytest.raises(gee3.DataError, match="no rows to fit"):
        gee3.distributed.gee("y ~ x", "id", frame.assign(w=0.0), **{argument: "w"})


def test_units_do_not_matter(data, same_fit):
    data = data.assign(year=1950 + data["age"], tiny=1e-9 * data["x"]).sort_values("age")
    same_fit("y ~ year + I(year**2) + tiny", data, cov_struct="exchangeable")


def test_more_partitions_than_one_task_adds(data, same_fit):
    frame = dd.from_pandas(data.set_index("id"), 20)
    same_fit("y ~ x", data, frame, shuffle=False, fit={"scale": 1.0})


def test_aliasing_is_judged_on_all_rows(data):
    frame = dd.from_pandas(data, 3)
    with pytest.raises(gee3.DataError, match=r"'I\(2 \* x\)' of the mean model is aliased"):
        gee3.distributed.gee("y ~ x + I(2 * x)", "id", frame)


def test_visits_that_never_meet(data, same_fit):
    first, last = data.t.min(), data.t.max()
    apart = data[data.t != np.where(pd.factorize(data.id)[0] % 2, first, last)]
    with pytest.warns(gee3.DataWarning, match="No cluster has both times") as caught:
        same_fit("y ~ x", apart, time="t", cov_struct="unstructured")
    assert len(caught) == 2 and str(caught[0].message) == str(caught[1].message)


def test_a_parameter_without_pairs(data):
    frame = dd.from_pandas(data, 3)
    with pytest.raises(gee3.DataError, match=r"'lag\[5\]' has no pairs"):
        gee3.distributed.gee("y ~ x", "id", frame, time="t", cov_struct=cs.Stationary(5))


@pytest.mark.parametrize("most_rows", [20_000, 40])
def test_separation_names_the_term(most_rows, data, monkeypatch):
    monkeypatch.setattr(_sums, "MOST_ROWS", most_rows)
    data.loc[data["arm"] == "low", "ill"] = "yes"
    model = gee3.distributed.gee("ill ~ x + arm", "id", dd.from_pandas(data, 2), family=Binomial())
    with pytest.warns(Warning) as caught:
        model.fit(maxiter=2)
    (warning,) = (w for w in caught if w.category is PerfectSeparationWarning)
    assert "Partial separation by 'arm':" in str(warning.message)


def test_a_frame_that_changes_is_noticed(data):
    sizes = iter([400, 300])
    frame = dd.from_map(lambda _: data.iloc[: next(sizes)], [0], meta=data.iloc[:0])
    results = gee3.distributed.gee("y ~ x", "id", frame, cov_struct="exchangeable").fit()
    with pytest.raises(gee3.DataError, match="had 400 rows to fit, and has 300"):
        results.corr_results.qic()


def test_the_callers_frames_do_not_change(data, from_parts, same_fit):
    parts = [data[:200].astype({"id": "category"}), data[200:].astype({"id": "category"})]
    copies = [part.copy() for part in parts]
    same_fit("y ~ center(x) + arm", data, from_parts(parts))
    for part, before in zip(parts, copies, strict=True):
        pd.testing.assert_frame_equal(part, before)


@pytest.mark.filterwarnings("ignore:Some fitted correlations pass the bounds")
def test_an_accelerated_fit_takes_the_same_path(same_fit):
    """A slow fit stops short of its root, so only the same steps agree to rounding."""
    rng = np.random.default_rng(1)
    data = pd.DataFrame({"id": np.arange(15).repeat(5), "t": np.tile(np.arange(5), 15)})
    data["x"] = rng.normal(size=75)
    data["y"] = 1 * (data["x"] + 2 * rng.normal(size=15)[data["id"]] + rng.normal(size=75) > 0)
    options = {"scale_formula": "~ x", "corr_formula": "~ lag(t)", "family": Binomial()}
    found, expected = same_fit("y ~ x", data[rng.random(75) < 0.85], **options)
    assert (found.joint_results.params - expected.joint_results.params).abs().max() < 1e-12
