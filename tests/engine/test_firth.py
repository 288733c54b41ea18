"""Firth's penalty against closed forms and numerical derivatives of dense determinants."""

import pickle
import warnings

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from scipy.special import logit
from statsmodels.tools.numdiff import approx_fprime
from statsmodels.tools.sm_exceptions import ConvergenceWarning, PerfectSeparationWarning

import gee3

families, links = sm.families, sm.families.links
BINARY = {"family": families.Binomial(), "cov_struct": "exchangeable"}
# Beside a group without events, no correlation but 0 suits the other rows' risks.
pytestmark = pytest.mark.filterwarnings("ignore:Some fitted correlations pass the bounds")
TIGHT = {"method": "firth", "ctol": 1e-10, "maxiter": 200}


@pytest.fixture(scope="module")
def data(simulate_visits):
    """Level c of `f` has no events."""
    data = simulate_visits(8, clusters=30, size=4, keep=0.9, shuffle=True)
    present = data["f"] != "c"
    return data.assign(binary=data["binary"] * present, count=data["count"] * present)


@pytest.fixture(scope="module")
def results(data):
    return gee3.gee("binary ~ x + f", "id", data, **BINARY).fit(**TIGHT)


def test_a_table_gets_a_half_added_to_each_cell(data):
    cells = data.groupby("f")
    odds = gee3.gee("binary ~ 0 + f", "id", data, family=families.Binomial()).fit(**TIGHT)
    assert_allclose(odds.params, logit((cells["binary"].sum() + 0.5) / (cells.size() + 1)))
    assert (odds.scale, odds.scale_results, odds.cov_type) == (1, None, "bounded")
    rates = gee3.gee("count ~ 0 + f", "id", data, family=families.Poisson(), exposure="w")
    expected = (cells["count"].sum() + 0.5) / cells["w"].sum()
    assert_allclose(np.exp(rates.fit(**TIGHT, scale=1).params), expected)


def test_complete_separation_has_a_finite_fit(data):
    data = data.assign(binary=1.0 * (data["arm"] == 1))
    results = gee3.gee("binary ~ 0 + C(arm)", "id", data, family=families.Binomial()).fit(**TIGHT)
    sizes = data.groupby("arm").size()
    assert_allclose(results.params, np.log(2 * sizes + 1) * [-1, 1])


MODELS = {
    "logit": ("binary", BINARY),
    "weights": ("binary", BINARY | {"weights": "w"}),
    "moments": ("binary", BINARY | {"estimator": "moments"}),
    "probit": ("binary", {"family": families.Binomial(links.Probit()), "cov_struct": "ar1"}),
    "cloglog": ("binary", BINARY | {"family": families.Binomial(links.CLogLog())}),
    "counts": (
        "count",
        {"family": families.Poisson(), "scale_formula": "~ z", "corr_formula": "~ lag(t)"},
    ),
    "negative binomial": ("count", {"family": families.NegativeBinomial(alpha=0.4)}),
    "inverse": ("positive", {"family": families.Gamma(check_link=False), "cov_struct": "ar1"}),
    "normal, log": ("positive", {"family": families.Gaussian(links.Log()), "var_weights": "w"}),
}


@pytest.mark.parametrize("name", MODELS)
def test_the_score_cancels_the_gradient_of_half_the_log_determinant(data, name):
    response, keywords = MODELS[name]
    results = gee3.gee(f"{response} ~ x + f", "id", data, time="t", **keywords).fit(**TIGHT)
    family, rows = keywords["family"], data.assign(place=np.arange(len(data)))
    scale = results.scale_results.fittedvalues if results.scale_results else results.scale
    scale = (scale / data.get(keywords.get("var_weights"), 1 + 0 * data["w"])).to_numpy()
    weights = data.get(keywords.get("weights"), 1 + 0 * data["w"]).to_numpy()
    correlation = np.eye(len(data))
    for label, cluster in rows.sort_values("t").groupby("id"):
        at = cluster["place"].to_numpy()
        correlation[np.ix_(at, at)] = results.working_correlation(label)
    inverse, exog = np.linalg.inv(correlation), results.model.exog

    def slope_and_score(beta):
        mu = family.link.inverse(exog @ beta)
        sd = np.sqrt(scale * family.variance(mu))
        jacobian = exog.T * family.link.inverse_deriv(exog @ beta) / sd
        levers = jacobian @ inverse * weights
        return levers @ jacobian.T, levers @ ((data[response].to_numpy() - mu) / sd)

    beta = results.params.to_numpy()
    gradient = approx_fprime(
        beta, lambda b: np.linalg.slogdet(slope_and_score(b)[0])[1] / 2, 1e-5, centered=True
    )
    assert np.abs(gradient).max() > 0.1
    assert_allclose(slope_and_score(beta)[1], -gradient, atol=1e-6)


@pytest.mark.parametrize("unit", [1e-6, 1e6])
def test_the_unit_of_a_continuous_response_does_not_matter(data, unit):
    plain, scaled = (
        gee3.gee("positive ~ x", "id", rows, family=families.Gaussian(links.Log())).fit(**TIGHT)
        for rows in (data, data.assign(positive=data["positive"] * unit))
    )
    assert_allclose(scaled.params - plain.params, [np.log(unit), 0], atol=1e-7)


def test_the_bound_is_above_both_covariances_in_any_coding(data, results):
    for other in (results.cov_naive, results.cov_robust):
        assert np.linalg.eigvalsh(results.cov_params() - other)[0] > -1e-10
    with pytest.warns(gee3.DataWarning, match="far too small"):
        assert results.bse["f[T.c]"] > 3 * results.get_robustcov_results("robust").bse["f[T.c]"]
    recoded = gee3.gee("binary ~ 0 + f + I(100 * x)", "id", data, **BINARY).fit(**TIGHT)
    assert_allclose(recoded.t_test("f[c] = f[a]").sd.item(), results.bse["f[T.c]"])


def test_the_user_may_still_choose_the_sandwich_and_the_scale(results):
    with pytest.warns(gee3.DataWarning, match="far too small"):
        again = results.model.fit(method="firth", cov_type="robust", scale="X2")
    assert again.cov_type == "robust"
    assert again.scale_results is not None
    for fit, is_warned in ((results, False), (again, True)):
        text = " ".join(str(fit.summary()).split())
        assert "Penalty: Firth" in text
        assert "QICu" in text
        assert ("far too small" in text) == is_warned
    assert type(results.model.fit(method="firth").cov_type) is str


@pytest.mark.filterwarnings("ignore:Under Firth.s penalty, the standard errors")
def test_refits_repeat_the_penalty(data, results):
    estimates = [
        gee3.gee("binary ~ x + f", "id", data[data["id"] != k], **BINARY).fit(**TIGHT).params
        for k in range(30)
    ]
    jackknife = results.get_robustcov_results("jackknife_full").cov_params()
    assert_allclose(jackknife, np.cov(np.transpose(estimates)) * 29**2 / 30, rtol=1e-5)
    assert np.isfinite(results.get_robustcov_results("bootstrap", n_boot=20).bse).all()
    assert np.isfinite(gee3.cross_validate(results, 3, rng=0)).all(axis=None)
    assert gee3.select_structure(results, ["independence", "ar1"]).best.params.abs().max() < 6


def test_influence_takes_a_penalised_step(data):
    results = gee3.gee("binary ~ x + f", "id", data, family=families.Binomial()).fit(**TIGHT)
    rest = (data["id"] != 3).to_numpy()
    exog, mu, y = results.model.exog[rest], results.mu[rest], data["binary"].to_numpy()[rest]
    bread = np.linalg.inv(exog.T * (mu * (1 - mu)) @ exog)
    hat = mu * (1 - mu) * np.einsum("jk,kl,jl->j", exog, bread, exog)
    step = bread @ exog.T @ (y - mu + hat * (0.5 - mu))
    assert_allclose(results.get_influence(update_dep=True).dfbeta.loc[3], -step, atol=1e-8)


@pytest.mark.filterwarnings("ignore:Under Firth.s penalty, the standard errors")
def test_it_is_saved_with_its_penalty(results):
    loaded = pickle.loads(pickle.dumps(results))
    expected = results.get_robustcov_results("bootstrap", n_boot=5).bse
    assert_allclose(loaded.get_robustcov_results("bootstrap", n_boot=5).bse, expected)
    loaded.remove_data()
    loaded = pickle.loads(pickle.dumps(loaded))
    assert_allclose(loaded.bse, results.bse)
    assert str(loaded.summary()) == str(results.summary())


def test_separation_points_to_it_only_where_it_is_offered(data):
    for structure, is_offered in ((None, True), (sm.cov_struct.Independence(), False)):
        model = gee3.gee("binary ~ f", "id", data, family=families.Binomial(), cov_struct=structure)
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            model.fit()
        (message,) = [str(w.message) for w in caught if w.category is PerfectSeparationWarning]
        assert ("method='firth'" in message) == is_offered


@pytest.mark.parametrize(
    ("formula", "keywords", "cause"),
    [
        ("binary ~ x", {"family": families.Binomial(links.Log())}, r"onto \(0, 1\)"),
        ("count ~ x", {"family": families.Poisson(links.Sqrt())}, "the log link"),
        ("y ~ x", {"cov_struct": sm.cov_struct.Exchangeable()}, "statsmodels CovStruct"),
    ],
)
def test_models_that_cannot_take_the_penalty(data, formula, keywords, cause):
    with pytest.raises(gee3.DataError, match=cause):
        gee3.gee(formula, "id", data, **keywords).fit(method="firth")


def test_what_needs_a_score_of_zero_is_refused(data, results):
    smaller = gee3.gee("binary ~ f", "id", data, **BINARY).fit(**TIGHT)
    for call in (
        results.lic,
        lambda: gee3.select(results),
        lambda: gee3.stepwise(results),
        lambda: gee3.anova(smaller, results, test="score"),
        lambda: results.model.compare_score_test(smaller),
    ):
        with pytest.raises(NotImplementedError, match="method='firth'"):
            call()
    wald = gee3.anova(smaller, results, test="wald")
    assert_allclose(pd.Series(wald)["statistic"], results.tvalues["x"] ** 2)


def test_a_scale_that_rests_on_rows_without_events_is_named_as_the_cause(data):
    model = gee3.gee("count ~ f", "id", data, family="poisson", scale_formula="~ f")
    with pytest.warns(ConvergenceWarning, match="drop its term of scale_formula"):
        model.fit(method="firth")
    assert model.update(scale_formula=None).fit(method="firth").converged

    model = gee3.gee("count ~ 1", "id", data.assign(count=0), family="poisson")
    with pytest.warns(ConvergenceWarning, match="pass scale=1"):
        model.fit(method="firth")
    assert model.fit(method="firth", scale=1).converged


@pytest.mark.parametrize("estimator", ["gaussian", "reml"])
def test_residuals_far_below_the_held_scale_draw_a_warning(estimator):
    ids = np.arange(12).repeat(25)
    rare = pd.DataFrame({"id": ids, "arm": ids % 2, "y": 0})
    rare.loc[[0, 50, 100], "y"] = 1  # no two events share a cluster, and one arm has none
    model = gee3.gee("y ~ arm", "id", rare, estimator=estimator, **BINARY)
    with pytest.warns(gee3.DataWarning, match="far too high. Use estimator='equations'"):
        model.fit(method="firth")
    advised = gee3.gee("y ~ arm", "id", rare, **BINARY).fit(method="firth")
    assert abs(advised.corr_results.params["rho"]) < 0.05
