"""Bell and McCaffrey's degrees of freedom, and corrections beside fixed effects of the clusters."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from statsmodels.tools.sm_exceptions import ValueWarning

import gee3
from gee3._inference.freedom import planned_df
from tests.inference.test_small_sample import fitted

CLUB = json.loads(Path(__file__).with_name("clubsandwich.json").read_text())
CR2 = {"cov_type": "kauermann_carroll", "df": "bell_mccaffrey", "ctol": 1e-10}
FIXED, CURVE = "weight ~ week + I(week**2) + C(pig)", ["week", "I(week ** 2)"]
beside_fixed_effects = pytest.mark.filterwarnings("ignore::gee3.DataWarning")


@pytest.fixture(scope="module")
def epilepsy():
    data = gee3.datasets.load_epilepsy().query("patient % 4 == 0 and visit <= 2 + patient % 3")
    return data.assign(treated=1 * (data["treatment"] != "placebo"))


@pytest.fixture(scope="module")
def pigs():
    data = gee3.datasets.load_pigs()
    return data[data["pig"].isin(data["pig"].unique()[:9])].query("week <= 5 + pig % 7")


def assert_as_clubsandwich(results, case, names):
    expected = CLUB[case]
    assert_allclose(results.bse[names], expected["se"], rtol=1e-7)
    assert_allclose(results.df[names], expected["df"], rtol=1e-7)
    assert_allclose(results.pvalues[names], expected["pvalue"], rtol=1e-6)
    test = results.wald_test(np.array([1.0 * (results.params.index == name) for name in names]))
    assert_allclose([test.statistic, test.df_denom, test.pvalue], expected["joint"], rtol=1e-6)


@pytest.mark.parametrize(
    ("case", "family", "names"),
    [
        ("linear", "gaussian", ["treated", "log_base", "visit"]),
        ("poisson", "poisson", ["treated", "log_base"]),
    ],
)
def test_cr2(epilepsy, case, family, names):
    model = gee3.gee(f"seizures ~ {' + '.join(names)}", "patient", epilepsy, family=family)
    assert_as_clubsandwich(model.fit(**CR2), case, names)


@pytest.mark.parametrize("cov_type", ["robust", "small_sample"])
def test_all_equations_against_dense_algebra(cov_type):
    results, recipe = fitted("weighted counts")
    joint = results.get_robustcov_results(cov_type, df="bell_mccaffrey").joint_results
    assert_allclose(joint.df, [recipe.both_df(row[None])[0] for row in np.eye(6)], rtol=1e-6)
    rows = np.eye(6)[[1, 4, 5]]
    assert_allclose(joint.wald_test(rows).df_denom, recipe.both_df(rows)[0] - 2, rtol=1e-6)
    with pytest.warns(ValueWarning, match="redundant"):
        twice = joint.wald_test(np.vstack([rows, rows[0] + rows[1]]))
    assert_allclose(twice.pvalue, joint.wald_test(rows).pvalue)


def test_they_outlive_the_rows(epilepsy):
    results = gee3.gee("seizures ~ treated", "patient", epilepsy).fit(**CR2)
    df, sandwich = results.df, results.cov_yf
    results.remove_data()
    assert_allclose(results.get_robustcov_results("robust").df, df)
    assert_allclose(results.cov_yf, sandwich)


def test_another_word_is_refused(epilepsy):
    with pytest.raises(ValueError, match="or 'bell_mccaffrey', not 'kenward'"):
        gee3.gee("seizures ~ treated", "patient", epilepsy).fit(df="kenward")


@pytest.mark.parametrize("places", [[1], [1, 2], [2, 4]])
def test_a_plan_has_those_of_its_copies(epilepsy, places):
    def fit(data):
        formula = "seizures ~ treated + visit"
        return gee3.gee(formula, "patient", data, cov_struct="exchangeable").fit(**CR2)

    copies = 1 + np.arange(epilepsy["patient"].nunique()) % 3
    counts = copies[pd.factorize(epilepsy["patient"], sort=True)[0]]
    parts = [epilepsy[counts > k].eval(f"patient = patient + 100 * {k}") for k in range(3)]
    study, template = fit(pd.concat(parts, ignore_index=True)), fit(epilepsy)._fitted
    solution, left = template.fit, np.eye(5)[places]
    params = solution.basis.to_engine(study.joint_results.params.to_numpy())
    state, rows = solution.state.with_vector(solution.free, params), left @ solution.basis.matrix
    found = planned_df(template.problem, state, solution.free, rows, copies)
    assert_allclose(found - len(places) + 1, study.joint_results.wald_test(left).df_denom)


def test_cr2_beside_fixed_effects(pigs):
    with pytest.warns(gee3.DataWarning) as caught:
        results = gee3.gee(FIXED, "pig", pigs).fit(**CR2)
    assert any("one cluster each" in str(warning.message) for warning in caught)
    assert_as_clubsandwich(results, "fixed", CURVE)
    assert results.conf_int().drop(CURVE).isna().all(axis=None)
    with pytest.warns(ValueWarning, match="fixed effects"):
        assert np.isnan(results.wald_test(np.eye(11)[1:3]).pvalue)


@beside_fixed_effects
def test_mancl_and_derouen_leave_out_a_cluster_with_its_effect(pigs):
    results = gee3.gee(FIXED, "pig", pigs).fit(cov_type="bias_reduced")
    refits = [gee3.gee(FIXED, "pig", pigs[pigs["pig"] != k]).fit() for k in set(pigs["pig"])]
    differences = [refit.params[CURVE] - results.params[CURVE] for refit in refits]
    assert_allclose(results.bse[CURVE], np.linalg.norm(differences, axis=0), rtol=1e-7)


@beside_fixed_effects
def test_many_fixed_effects_give_the_fit_of_centred_rows():
    pigs = gee3.datasets.load_pigs()[["pig", "weight", "week"]]
    centred = pigs - pigs.groupby("pig").transform("mean").assign(pig=0)
    found = gee3.gee("weight ~ week + C(pig)", "pig", pigs).fit(cov_type="small_sample")
    expected = gee3.gee("weight ~ 0 + week", "pig", centred).fit(cov_type="small_sample")
    assert_allclose(found.conf_int().loc["week"], expected.conf_int().loc["week"], rtol=1e-7)


@beside_fixed_effects
@pytest.mark.parametrize("formula", ["weight ~ week + I(pig == 4602)", "weight ~ C(pig)"])
def test_other_full_leverage_is_refused(pigs, formula):
    with pytest.raises(gee3.FitError, match="full leverage"):
        gee3.gee(formula, "pig", pigs).fit(df="bell_mccaffrey")
