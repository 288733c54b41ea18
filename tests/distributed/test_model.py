import pickle
import subprocess
import sys

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from statsmodels.genmod import cov_struct as sm_struct
from statsmodels.genmod.families import Poisson

import gee3


@pytest.fixture
def frame(data):
    return dd.from_pandas(data, 3)


@pytest.fixture
def fits(data, same_fit):
    data.loc[::40, "x"] = np.nan
    options = {"time": "t", "scale_formula": "~ arm", "corr_formula": "~ lag(t)"}
    return same_fit("y ~ poly(x, 2) + arm", data, **options)


def test_members_of_the_results(fits, data):
    found, expected = fits
    assert str(found.summary()) == str(expected.summary())
    new = data[1:9]
    for member in (
        lambda r: r.cov_yf,
        lambda r: r.cov_lp,
        lambda r: r.cov_naive,
        lambda r: [r.cic(), r.lic(), *r.scale_results.qic(), *r.corr_results.qic()],
        lambda r: r.wald_test("arm[T.low] = arm[T.placebo]", scalar=True).pvalue,
        lambda r: r.wald_test_terms().table["statistic"].astype(float),
        lambda r: r.get_robustcov_results("df_adjusted", use_t=True).conf_int(),
        lambda r: r.get_prediction(new).summary_frame(),
        lambda r: r.scale_results.predict(new),
        lambda r: r.model.update(formula="y ~ x").fit().params,
    ):
        assert_allclose(member(found), member(expected), rtol=1e-8, atol=1e-12)


def test_members_that_need_rows_say_so(fits):
    results = fits[0]
    for member in (
        lambda: results.resid,
        lambda: results.fittedvalues,
        results.predict,
        results.get_influence,
        lambda: results.model.exog,
        lambda: results.get_robustcov_results("bias_reduced"),
        lambda: results.model.fit(cov_type="bootstrap"),
        lambda: gee3.select(results),
    ):
        with pytest.raises(NotImplementedError, match=r"Dask frame.* stay on the workers"):
            member()


def test_saving(fits, data, tmp_path):
    results = fits[0]
    results.save(tmp_path / "fit")
    summary, predicted = str(results.summary()), results.predict(data[1:9])
    copies = [gee3.GEE3Results.load(tmp_path / "fit"), pickle.loads(pickle.dumps(results))]
    results.remove_data()
    for other in (*copies, results):
        assert str(other.summary()) == summary
        assert_allclose(other.predict(data[1:9]), predicted, rtol=1e-12)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"subset": [1, 2]}, "subset cannot be used with a Dask frame"),
        ({"pair_data": pd.DataFrame()}, "pair_data cannot be used with a Dask frame"),
        ({"exog_corr": np.ones(3)}, "exog_corr cannot be used with a Dask frame"),
        ({"exog_scale": np.ones(3)}, "exog_scale cannot be used with a Dask frame"),
        ({"cov_struct": sm_struct.Autoregressive(grid=True)}, r"statsmodels CovStruct other than"),
        ({"weights": np.ones(3)}, "weights must be a column's name"),
        ({"time": "tt"}, "time names 'tt', which is not a column"),
        ({"scale_formula": "~ arms"}, "Did you mean 'arm'"),
        ({"weights": "x"}, "weights cannot be negative"),
        ({"family": Poisson()}, "The response 'y' is -"),
        ({"time": "ward", "cov_struct": "ar1"}, r"Cluster \d+ has two rows at time"),
        ({"scale_working_corr": gee3.cov_struct.Exchangeable(-0.5)}, "not positive definite"),
        ({"corr_formula": "~ x"}, "varies inside cluster"),
        ({"corr_formula": "~ lag(t)", "max_pairs": 100}, "max_pairs"),
    ],
)
def test_bad_input_is_named(options, message, frame):
    with pytest.raises(gee3.DataError, match=message):
        gee3.distributed.gee("y ~ x", "id", frame, **options)


def test_too_little_data(frame, data):
    for small, options, message in (
        (data, {}, "must be a Dask data frame"),
        (frame[frame["id"] < 0], {}, "no rows to fit"),
        (frame.assign(x=np.nan), {}, "every row has a missing value in 'x'"),
        (frame.assign(x=np.nan), {"missing": "raise"}, "'x' is missing in row"),
        (frame[frame["id"] == 2], {}, "single cluster"),
        (frame[frame["t"] == 8], {"cov_struct": "exchangeable"}, "no pairs"),
        (frame[frame["t"] == 8], {"corr_formula": "~ lag(t)"}, "no pairs"),
    ):
        with pytest.raises(gee3.DataError, match=message):
            gee3.distributed.gee("y ~ center(x)", "id", small, **options)


def test_a_fault_in_every_partition_warns_once(frame):
    with pytest.warns(gee3.DataWarning) as caught:
        model = gee3.distributed.gee("y ~ np.log(x + 1)", "id", frame, cov_struct="ar1")
    first, second = (str(warning.message) for warning in caught)
    assert "is not a number" in first and "dropped from the middle" in second
    assert "Other partitions have the same fault" in " ".join(str(model.fit().summary()).split())


def test_a_partition_that_a_transformation_empties(data, from_parts):
    frame = from_parts([data[data["age"] < 30], data[data["age"] >= 30]])
    with pytest.warns(gee3.DataWarning, match="is not a number in a whole partition"):
        model = gee3.distributed.gee("y ~ np.log(age - 30)", "id", frame, shuffle=False)
    assert model.nobs == (data["age"] >= 30).sum()


def test_the_order_of_an_autoregression_is_limited_by_all_rows(data, from_parts, same_fit):
    data = data[data["t"] < np.where(data["id"] < 60, 10, 11)]
    frame = from_parts([data[data["id"] < 60], data[data["id"] >= 60]])
    options = {"time": "t", "cov_struct": gee3.cov_struct.Autoregressive(3), "estimator": "moments"}
    with pytest.warns(gee3.DataWarning, match="The longest lag is 2"):
        same_fit("y ~ x", data, frame, shuffle=False, **options)


def test_dask_is_an_extra(fits, tmp_path):
    """Without it the package imports, a fit made on Dask loads, and the error names the extra."""
    fits[0].save(tmp_path / "fit")
    script = (
        "import sys, gee3\n"
        "assert not {'dask', 'distributed', 'gee3.distributed'} & set(sys.modules)\n"
        "sys.modules['dask'] = None\n"
        "gee3.GEE3Results.load(sys.argv[1]).summary()\n"
        "gee3.distributed.gee"
    )
    run = subprocess.run([sys.executable, "-c", script, tmp_path / "fit"], capture_output=True)
    assert b'pip install "gee3[dask]"' in run.stderr.splitlines()[-1]


@pytest.mark.parametrize(
    "options",
    [
        {"corr_formula": "~ lag(period)", "corr_link": "log"},
        {"corr_formula": "~ arm + same(period) + same(person)", "estimator": "gaussian"},
        {"corr_formula": "~ 0 + pair(period)"},
    ],
    ids=str,
)
def test_large_clusters_are_fitted_by_kinds(options):
    """Simulated. The pairs may not be listed, and one partition has only clusters of one row."""
    rng, levels = np.random.default_rng(0), [range(12), range(3), range(20)]
    data = pd.MultiIndex.from_product(levels, names=["id", "period", "person"]).to_frame(False)
    data["y"] = rng.normal(size=12)[data.id] + rng.normal(size=(12, 3))[data.id, data.period]
    data = data[(rng.random(720) > 0.2) & ((data.id > 3) | (data.period < 2))]
    single = pd.DataFrame({"id": range(12, 16), "period": 0, "person": 0, "y": 0.0})
    parts = [data[data.id // 4 == k] for k in range(3)] + [single]
    parts = [part.assign(arm=part.id % 2, y=part.y + rng.normal(0, 2, len(part))) for part in parts]
    frame = dd.from_map(lambda part: part, parts)
    found = gee3.distributed.gee("y ~ arm", "id", frame, shuffle=False, max_pairs=2000, **options)
    expected = gee3.gee("y ~ arm", "id", pd.concat(parts), **options)
    found, expected = (model.fit(ctol=1e-10).joint_results for model in (found, expected))
    np.testing.assert_allclose(found.params, expected.params, rtol=1e-7)
    np.testing.assert_allclose(found.bse, expected.bse, rtol=1e-7)
