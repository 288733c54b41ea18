"""With a statsmodels CovStruct, gee3.gee gives the numbers of smf.gee, computed live."""

import copy
import warnings

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from statsmodels.iolib.summary2 import summary_col

import gee3

structs = sm.cov_struct


class Shrunk(structs.Exchangeable):
    """A user's subclass, which reads the model as the built-in ones do."""

    def update(self, params):
        super().update(params)
        self.dep_params /= 2


STRUCTURES = {
    "independence": (structs.Independence, {}),
    "exchangeable": (structs.Exchangeable, {}),
    "ar grid": (lambda: structs.Autoregressive(grid=True), {}),
    "ar search": (lambda: structs.Autoregressive(grid=False), {"time": "t"}),
    "stationary grid": (lambda: structs.Stationary(2, grid=True), {}),
    "stationary": (lambda: structs.Stationary(2, grid=False), {"time": "t"}),
    "unstructured": (structs.Unstructured, {"time": "t"}),
    "nested": (structs.Nested, {"dep_data": "0 + half"}),
    "subclass": (Shrunk, {}),
}
FAMILIES = {"y": sm.families.Gaussian, "binary": sm.families.Binomial, "count": sm.families.Poisson}


@pytest.fixture(scope="module")
def data(simulate_visits):
    return simulate_visits(5, clusters=40).reset_index(drop=True)


def both(data, formula="count ~ x + f", structure=structs.Exchangeable, fit=None, **options):
    def run(front_door):
        family = FAMILIES.get(formula.split()[0], sm.families.Gaussian)()
        model = front_door(formula, "id", data, family=family, cov_struct=structure(), **options)
        return model.fit(ctol=1e-9, maxiter=200, **fit or {})

    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        theirs = run(smf.gee)
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "grid=True will become")
        return run(gee3.gee), theirs


def assert_same(ours, theirs):
    assert list(ours.params.index) == list(theirs.params.index)
    for name in ("params", "bse", "scale", "pvalues"):
        assert_allclose(
            getattr(ours, name), getattr(theirs, name), rtol=1e-6, atol=1e-9, err_msg=name
        )


@pytest.mark.parametrize("name", STRUCTURES)
@pytest.mark.parametrize("response", FAMILIES)
def test_each_structure(data, name, response):
    structure, options = STRUCTURES[name]
    ours, theirs = both(data, f"{response} ~ x + f", structure, **options)
    assert_same(ours, theirs)
    assert_allclose(ours.cov_naive, theirs.cov_naive, rtol=1e-6, atol=1e-10)
    if name != "independence":
        assert_allclose(ours.cov_struct.dep_params, theirs.cov_struct.dep_params, atol=1e-6)


@pytest.mark.parametrize("name", ["exchangeable", "stationary", "unstructured", "nested"])
def test_shuffled_rows_with_missed_visits(simulate_visits, name):
    structure, options = STRUCTURES[name]
    data = simulate_visits(6, keep=0.8, shuffle=True).reset_index(drop=True)
    assert_same(*both(data, "y ~ x", structure, **options))


@pytest.mark.parametrize("name", ["exchangeable", "ar grid"])
@pytest.mark.parametrize(
    "fit",
    [
        {"cov_type": "naive"},
        {"cov_type": "bias_reduced"},
        {"scale": 2.0, "cov_type": "naive"},
        {"scale": "X2", "cov_type": "naive"},
        {"ddof_scale": 0},
        {"scaling_factor": 1.5},
        {"params_niter": 2, "first_dep_update": 3},
        {"start_params": np.full(4, 0.1)},
    ],
)
def test_options_of_fit(data, name, fit):
    assert_same(*both(data, structure=STRUCTURES[name][0], fit=fit))


@pytest.mark.parametrize("name", ["exchangeable", "ar grid"])
def test_update_dep_holds_the_parameter(data, name):
    def structure():
        held = STRUCTURES[name][0]()
        held.dep_params = 0.25
        return held

    ours, theirs = both(data, structure=structure, update_dep=False)
    assert_same(ours, theirs)
    assert ours.cov_struct.dep_params == 0.25


class ByLabel(structs.CovStruct):
    """Looks up each cluster's correlation by its label."""

    def update(self, params):
        pass

    def covariance_matrix(self, expval, index):
        rho = {label: label % 3 / 4 for label in range(101, 141)}[self.model.group_labels[index]]
        return rho + (1 - rho) * np.eye(len(expval)), True


def test_structures_that_hold_values_by_label_or_by_row(data):
    data = data.sort_values("t", kind="stable").reset_index(drop=True).eval("id = id + 101")
    assert_same(*both(data, "y ~ x", ByLabel))
    ours, theirs = both(
        data, "y ~ x", lambda: structs.Equivalence(labels=data["half"], return_cov=True)
    )
    assert_same(ours, theirs)
    with pytest.raises(gee3.FitError, match="holds its own rows"):
        ours.get_robustcov_results("jackknife_full")


def test_clusters_of_one_row(data):
    assert_same(*both(data[data["t"] == 0].reset_index(drop=True), "y ~ x"))


def test_offset_exposure_and_subset(data):
    assert_same(*both(data, offset=data["z"] / 10, exposure="w"))
    early = data["t"] < 4  # statsmodels needs the groups cut already
    ours, theirs = (
        front_door("y ~ x", data["id"][early], data, early, cov_struct=structs.Exchangeable()).fit()
        for front_door in (gee3.gee, smf.gee)
    )
    assert_same(ours, theirs)


def test_weights(data):
    assert_same(*both(data, structure=structs.Independence, weights=data["w"].to_numpy()))


def test_weights_of_clusters_are_not_read_from_other_rows(data):
    """statsmodels gives cluster i the weight of row i. Here that row is the cluster's own."""
    data = data.sort_values(["t", "id"]).reset_index(drop=True)
    ours, theirs = both(data, "y ~ x", weights=data["cluster_w"].to_numpy())
    assert_same(ours, theirs)
    shuffled = gee3.gee(
        "y ~ x",
        "id",
        data.sample(frac=1, random_state=0),
        weights="cluster_w",
        cov_struct=structs.Exchangeable(),
    )
    assert_same(shuffled.fit(ctol=1e-9), theirs)


@pytest.mark.parametrize("name", ["exchangeable", "ar grid"])
def test_a_constraint_and_its_score_test(data, name):
    constraint = np.array([[0.0, 1, -1, 0]]), np.array([0.1])
    ours, theirs = both(data, structure=STRUCTURES[name][0], constraint=constraint)
    assert_allclose(ours.params, theirs.params, rtol=1e-6)
    assert ours.df_resid == theirs.df_resid
    assert ours.score_test() == pytest.approx(theirs.score_test(), rel=1e-6)
    assert ours.t_test(constraint).sd == pytest.approx(0, abs=1e-12)
    assert_allclose(ours.model.fit(ctol=1e-9).params, ours.params)


def test_a_constraint_equals_the_model_written_without_it(data):
    fixed = gee3.gee(
        "y ~ x + z + arm", "id", data, cov_struct="exchangeable", constraint="x = z, arm = 0.5"
    ).fit(ctol=1e-10)
    free = gee3.gee(
        "y ~ I(x + z)", "id", data, cov_struct="exchangeable", offset=0.5 * data["arm"]
    ).fit(ctol=1e-10)
    assert_allclose(fixed.params, [*free.params, free.params.iloc[1], 0.5])
    assert_allclose(fixed.bse, [*free.bse, free.bse.iloc[1], 0], atol=1e-12)
    assert list(fixed.wald_test_terms().table.index) == ["Intercept", "x", "z"]
    assert "nan" not in fixed.summary().as_text()


@pytest.mark.parametrize("name", ["exchangeable", "ar grid"])
def test_compare_score_test(data, name):
    structure = STRUCTURES[name][0]
    larger, smaller = both(data, structure=structure), both(data, "count ~ x", structure)
    ours, theirs = (
        big.model.compare_score_test(small) for big, small in zip(larger, smaller, strict=True)
    )
    assert ours == pytest.approx(theirs, rel=1e-6)


@pytest.fixture(scope="module")
def pair(data):
    return both(data, "count ~ x + f + arm", exposure="w")


@pytest.mark.parametrize(
    "member",
    [
        lambda r: r.conf_int(0.1),
        lambda r: r.cov_params(),
        lambda r: r.standard_errors("naive"),
        lambda r: r.normalized_cov_params,
        lambda r: [r.nobs, r.df_model, r.df_resid, r.k_constant, r.deviance, r.pearson_chi2],
        lambda r: [r.fittedvalues, r.mu, r.resid, r.resid_response, r.resid_working],
        lambda r: [r.resid_pearson, r.resid_deviance, r.resid_anscombe, r.resid_centered],
        lambda r: [r.resid_split, r.resid_centered_split],
        lambda r: r.t_test("x = arm, f[T.b] = 0.1").summary_frame(),
        lambda r: r.wald_test("x = arm, f[T.b] = 0.1", scalar=True).pvalue,
        lambda r: r.wald_test_terms(combine_terms=["r"], scalar=True).table.astype(float),
        lambda r: r.t_test_pairwise("f").result_frame.astype(float),
        lambda r: r.get_margeff().summary_frame(),
        lambda r: r.get_margeff("mean", "eydx", dummy=True).summary_frame(),
        lambda r: r.predict(),
        lambda r: r.predict(offset=np.full(200, 0.5)),
        lambda r: r.predict(r.model.data.frame.head(7)),
        lambda r: r.predict(
            r.model.data.frame.head(3), exposure=np.array([1, 2, 3.0]), which="linear"
        ),
        lambda r: r.predict(r.model.exog[:4], transform=False),
        lambda r: r.get_prediction(r.model.data.frame.head(7)).summary_frame(alpha=0.1),
        lambda r: r.get_prediction(r.model.data.frame, which="mean", average=True).summary_frame(),
        lambda r: r.model.predict(np.asarray(r.params), which="var_unscaled"),
        lambda r: r.model.exog_li,
        lambda r: [r.model.endog_li, r.model.offset_li, [mu for mu, _ in r.model.cached_means]],
        lambda r: [r.model.exposure, r.model.groups, r.model.var_weights, r.model.n_trials],
        lambda r: r.model.mean_deriv(r.model.exog, r.model.exog @ np.asarray(r.params)),
    ],
)
@pytest.mark.filterwarnings("ignore:.*get_margeff leaves out the offset")
def test_inherited_members(pair, member):
    ours, theirs = pair
    assert_allclose(np.asarray(member(ours)), np.asarray(member(theirs)), rtol=1e-5, atol=1e-7)


def test_predictions_of_the_fitted_rows_keep_their_exposure(pair):
    """statsmodels' get_prediction() leaves it out, although its predict() does not."""
    ours, theirs = pair
    expected = theirs.get_prediction(theirs.model.data.frame, exposure=theirs.model.data.frame["w"])
    assert_allclose(ours.get_prediction().summary_frame(), expected.summary_frame(), rtol=1e-6)


def test_summary_col(pair):
    ours, theirs = (summary_col([fit], include_r2=False).tables[0] for fit in pair)
    pd.testing.assert_frame_equal(ours, theirs)


def test_the_callers_structure_and_family_do_not_change(data):
    for structure in (structs.Exchangeable(), structs.Autoregressive(grid=True)):
        before, family = copy.deepcopy(vars(structure)), sm.families.Binomial()
        fit = gee3.gee(
            "count + I(20 - count) ~ x", "id", data, family=family, cov_struct=structure
        ).fit()
        assert fit.cov_struct.dep_params != 0
        assert (vars(structure), family.n) == (before, 1)


def test_successes_and_failures_keep_their_trials(data):
    data = data.assign(failures=data["t"] * 3 + 1)
    ours = gee3.gee("count + failures ~ x", "id", data, family=sm.families.Binomial()).fit()
    glm = smf.glm("count + failures ~ x", data, family=sm.families.Binomial()).fit()
    assert_allclose(ours.params, glm.params, rtol=1e-7)


def test_a_structure_that_ignores_gaps_in_time_draws_a_warning(simulate_visits):
    with pytest.warns(gee3.DataWarning, match="positions of rows"):
        gee3.gee(
            "y ~ x",
            "id",
            simulate_visits(keep=0.8),
            time="t",
            cov_struct=structs.Autoregressive(grid=True),
        )


def test_the_array_constructor(data):
    exog = sm.add_constant(data[["x", "z"]].to_numpy())
    ours, theirs = (
        kind(
            data["y"].to_numpy(), exog, data["id"].to_numpy(), None, None, structs.Exchangeable()
        ).fit()
        for kind in (gee3.GEE3, sm.GEE)
    )
    assert isinstance(ours.params, np.ndarray)
    assert ours.model.exog_names == theirs.model.exog_names
    assert_allclose([ours.params, ours.bse], [theirs.params, theirs.bse], rtol=1e-6)
    assert_allclose(ours.predict(exog[:3]), theirs.predict(exog[:3]), rtol=1e-6)


@pytest.mark.parametrize("name", ["Exchangeable", "Unstructured"])
def test_the_models_structure_shows_the_fit_and_the_callers_does_not(simulate_visits, name):
    data, given = simulate_visits(), getattr(sm.cov_struct, name)()
    theirs = sm.GEE.from_formula("y ~ x", "id", data, time="t", cov_struct=type(given)()).fit()
    model = gee3.gee("y ~ x", "id", data, time="t", cov_struct=given)
    before = given.dep_params
    assert model.cov_struct.dep_params == before
    shown = model.fit().model.cov_struct
    assert np.allclose(shown.dep_params, theirs.model.cov_struct.dep_params, atol=1e-5)
    assert given.dep_params == before


def test_a_named_structure_shows_the_fit_and_can_serve_again(simulate_visits):
    fit = gee3.gee("y ~ x", "id", simulate_visits(), cov_struct="exchangeable").fit()
    shown = fit.model.cov_struct
    assert shown.dep_params == fit.corr_results.params.item()
    assert shown.summary() == fit.cov_struct.summary()
    assert shown == gee3.cov_struct.Exchangeable()
    assert fit.model.update(cov_struct=shown).fit().params.equals(fit.params)


def test_changing_the_models_structure_is_not_ignored_in_silence(simulate_visits):
    structure = sm.cov_struct.Exchangeable()
    model = gee3.gee("y ~ x", "id", simulate_visits(), cov_struct=structure, update_dep=False)
    model.cov_struct.dep_params = 0.4
    assert model.update(cov_struct=model.cov_struct).fit().cov_struct.dep_params == 0.4
    with pytest.warns(gee3.DataWarning, match="no effect on the fit"):
        model.fit()


def test_the_models_qic_and_score_test_are_statsmodels(simulate_visits):
    """The two penalties agree for a normal response, whose variance function is 1."""
    data, constraint = simulate_visits(), (np.array([[0.0, 0, 1]]), np.zeros(1))
    builds = sm.GEE.from_formula, gee3.gee
    theirs, ours = (build("y ~ x + z", "id", data) for build in builds)
    params, cov = np.array([0.1, 0.5, -0.2]), np.diag([0.02, 0.01, 0.03])
    theirs.update_cached_means(params)
    assert np.allclose(ours.qic(params, 1.3, cov), theirs.qic(params, 1.3, cov))
    assert ours.fit(ddof_scale=0).scale == pytest.approx(theirs.fit(ddof_scale=0).scale)
    theirs, ours = (
        build(
            "y ~ x + z", "id", data, constraint=constraint, cov_struct=sm.cov_struct.Independence()
        )
        .fit()
        .model.score_test_results
        for build in builds
    )
    assert ours == pytest.approx(theirs)
