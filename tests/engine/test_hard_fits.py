"""Fits at the edge of what the data say: what they give, and that their warnings are true."""

import warnings

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from scipy.optimize import minimize
from scipy.special import expit, log_expit, log_ndtr
from statsmodels.tools.sm_exceptions import ConvergenceWarning

import gee3
from gee3._engine.solve import fitting
from gee3._engine.solve.solver import Options
from gee3.cov_struct import Nested, Stationary

families, links = sm.families, sm.families.links


@pytest.fixture(scope="module")
def data(simulate_visits):
    data = simulate_visits(2, clusters=30)
    return data.assign(site=np.where(data["id"] == 4, "a", np.where(data["arm"], "b", "c")))


def said(call):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        result = call()
    return result, [str(warning.message) for warning in caught]


@pytest.mark.parametrize(
    ("formula", "keywords", "named"),
    [
        ("y ~ x + 0 + site", {}, "mean's coefficient 'site[a]' rests"),
        ("y ~ x + site", {}, "'Intercept', 'site[T.b]', 'site[T.c]' rest"),
        ("y ~ x + C(site, Treatment('b'))", {"cov_struct": "ar1"}, '[T.a]" rests'),
        ("y ~ C(site, Sum)", {"estimator": "moments", "cov_struct": "exchangeable"}, "'Intercept'"),
        ("y ~ I(1e6 * (x + z * (id == 4))) + x", {"weights": "w"}, "'x' rest"),
        ("count ~ x + I(id == 4)", {"family": families.Poisson()}, "[T.True]' rests"),
        ("y ~ x", {"scale_formula": "~ 0 + site"}, "scale's coefficient 'site[a]' rests"),
        ("y ~ x", {"corr_formula": "~ 0 + site"}, "correlation's coefficient 'site[a]' rests"),
    ],
)
@pytest.mark.parametrize("options", [{}, {"ctol": 1e-2}, {"maxiter": 1}])
def test_what_rests_on_one_cluster_is_named(data, formula, keywords, named, options):
    _, messages = said(lambda: gee3.gee(formula, "id", data, **keywords).fit(**options))
    (message,) = [text for text in messages if "one cluster" in text]
    assert named in message
    assert "one cluster (4)" in message


def test_the_named_coefficients_are_those_that_the_other_clusters_cannot_estimate():
    rng, flagged = np.random.default_rng(0), 0
    groups = np.arange(12).repeat(3)
    for _ in range(40):
        sparse = rng.normal(size=(36, 4)) * (rng.random((12, 4)) < 0.2)[groups]
        mixing = np.eye(5) + np.triu(rng.random((5, 5)) < 0.3, 1)
        exog = pd.DataFrame(np.c_[sparse, np.ones(36)] @ mixing, columns=list("abcde"))
        if np.linalg.matrix_rank(exog) < 5:
            continue
        rests = [exog[groups != k].to_numpy() for k in range(12)]
        lost = sum(np.abs(np.eye(5) - np.linalg.pinv(rest, 1e-9) @ rest).sum(0) for rest in rests)
        expected = ", ".join(map(repr, exog.columns[lost > 1e-6]))
        model = gee3.GEE3(pd.Series(rng.normal(size=36)), exog, groups)
        messages = said(model.fit)[1]
        assert [f" {expected} rest" in text for text in messages] == [True] * bool(expected)
        flagged += bool(expected)
    assert 5 < flagged < 35


def test_rows_without_weight_are_no_support(data):
    data = data.assign(few=data["id"] < 2, w=1.0 * ((data["id"] != 1) | (data["t"] > 0)))
    data["few"] &= data["t"] == 0
    with pytest.warns(gee3.DataWarning, match=r"one cluster \(0\)"):
        gee3.gee("y ~ few", "id", data, weights="w").fit()


def test_only_the_equation_with_too_many_coefficients_is_blamed(data):
    model = gee3.gee("y ~ x", "id", data[data["id"] < 9], cov_struct="unstructured")
    (message,) = [text for text in said(model.fit)[1] if "no more clusters" in text]
    assert "the correlation has 10" in message
    assert "far too small" not in message
    model = gee3.gee("y ~ x", "id", data[data["id"] < 12], cov_struct="unstructured")
    assert not any("no more clusters" in text for text in said(model.fit)[1])


@pytest.fixture(scope="module")
def rare_visit(simulate_visits):
    """A fit in which one pair of visits is seen in one cluster."""
    data = simulate_visits(6, clusters=25, size=3)
    ends = data[(data["t"] != 1) & (data["id"] == 0)]
    rest = data[(data["id"] > 0) & (data["t"] != 2 * (data["id"] % 2))]
    model = gee3.gee("y ~ x", "id", pd.concat([ends, rest]), time="t", cov_struct="unstructured")
    with pytest.warns(gee3.DataWarning, match="mean's standard errors are not affected"):
        return model.fit(ctol=1e-10)


@pytest.mark.parametrize("cov_type", ["bias_reduced", "kauermann_carroll", "jackknife"])
def test_a_rare_pair_of_visits_leaves_the_mean_its_correction(rare_visit, cov_type):
    rho = rare_visit.corr_results.params.to_numpy()
    matrix = np.eye(3) + np.array([[0, rho[0], rho[1]], [rho[0], 0, rho[2]], [rho[1], rho[2], 0]])
    # No cluster has all three visits, so the matrix need not be valid; its pairs are.
    pairs = rare_visit.model.data.frame.groupby("id")
    parts = []
    for _, rows in pairs:
        design, at = np.c_[np.ones(2), rows["x"]], rows["t"].to_numpy()
        levers = design.T @ np.linalg.inv(matrix[np.ix_(at, at)])
        parts.append((levers @ design, levers @ (rows["y"] - design @ rare_visit.params)))
    bread = np.linalg.inv(sum(slope for slope, _ in parts))
    changes = []
    for slope, score in parts:
        values, vectors = np.linalg.eig(np.eye(2) - slope @ bread)
        power = -0.5 if cov_type == "kauermann_carroll" else -1.0
        changes.append(bread @ (vectors * values**power) @ np.linalg.solve(vectors, score))
    changes = np.array(changes) - np.mean(changes, axis=0) * (cov_type == "jackknife")
    corrected = rare_visit.get_robustcov_results(cov_type)
    assert_allclose(corrected.cov_params(), changes.T @ changes, rtol=1e-7)
    assert np.isfinite(corrected.joint_results.bse).all()


def test_a_rare_pair_of_visits_leaves_the_mean_its_refits(rare_visit):
    frame = rare_visit.model.data.frame
    estimates = []
    for cluster in range(25):
        rest = frame[frame["id"] != cluster]
        model = gee3.gee("y ~ x", "id", rest, time="t", corr_formula="~ 0 + pair(t)")
        estimates.append(said(lambda model=model: model.fit(ctol=1e-10))[0].params)
    jackknife = rare_visit.get_robustcov_results("jackknife_full")
    assert_allclose(jackknife.cov_params(), np.cov(np.transpose(estimates)) * 24**2 / 25, rtol=1e-6)
    with pytest.warns(gee3.DataWarning, match="of 30 bootstrap resamples, a coefficient"):
        bootstrap = rare_visit.get_robustcov_results("bootstrap", n_boot=30)
    assert_allclose(bootstrap.bse, jackknife.bse, rtol=0.5)


@pytest.mark.parametrize("clusters", [2, 59])
def test_the_naive_joint_covariance_is_semidefinite_with_its_blocks_unchanged(clusters):
    data = gee3.datasets.load_epilepsy()
    data = data[data["patient"] <= clusters]
    model = gee3.gee("seizures ~ visit + I(visit**2)", "patient", data, family=families.Poisson())
    naive, robust = (said(lambda: model.fit(cov_type=kind))[0] for kind in ("naive", "robust"))  # noqa: B023
    assert np.linalg.eigvalsh(naive.joint_results.cov_params())[0] > -1e-12
    assert_allclose(naive.cov_params(), robust.cov_naive)
    assert_allclose(naive.scale_results.bse, robust.scale_results.bse)


def test_a_fit_that_failed_does_not_say_that_its_estimates_hold(data):
    data = data.assign(y=data["x"] + 3 * np.sin(data["id"]) + 0.2 * data["z"])
    model = gee3.gee("y ~ x", "id", data, cov_struct=Stationary(1))
    for maxiter, holds in ((1, False), (60, True)):
        text = " ".join(said(lambda maxiter=maxiter: model.fit(maxiter=maxiter))[1])
        assert "repaired" in text
        assert ("still hold" in text, "Do not rely" in text) == (holds, not holds)


def with_offset(seed, is_followed):
    rng = np.random.default_rng(seed)
    data = pd.DataFrame({"id": np.arange(120) // 4, "x": rng.normal(size=120)})
    data["o"] = 30.0 * (data["id"] % 3 == 0)
    eta = rng.normal(size=30)[data["id"]] + data["x"] / 2 + data["o"] * is_followed - 1.5
    return data.assign(y=1.0 * (rng.random(120) < expit(eta)))


@pytest.mark.parametrize("seed", range(5))
@pytest.mark.parametrize(
    ("link", "log_cdf", "is_followed"),
    [
        (links.Logit, log_expit, True),
        (links.Logit, log_expit, False),
        (links.Probit, log_ndtr, True),
    ],
)
def test_a_large_offset_gives_maximum_likelihood(seed, link, log_cdf, is_followed):
    data = with_offset(seed, is_followed)
    results = gee3.gee("y ~ x", "id", data, offset="o", family=families.Binomial(link())).fit()
    sign, x, offset = 2 * data["y"].to_numpy() - 1, data["x"].to_numpy(), data["o"].to_numpy()

    def deviance(beta):
        return -log_cdf(sign * (beta[0] + beta[1] * x + offset)).sum()

    best = minimize(deviance, results.params + 1, method="BFGS", jac="3-point", tol=1e-8)
    assert_allclose(results.params, best.x, atol=1e-4)


def test_an_offset_that_the_responses_contradict_is_named():
    data = with_offset(0, False).assign(o=30.0 * (np.arange(120) % 3 == 0))
    model = gee3.gee(
        "y ~ x", "id", data, offset="o", family=families.Binomial(), cov_struct="exchangeable"
    )
    with pytest.warns(ConvergenceWarning, match="check any offset"):
        model.fit()


@pytest.mark.parametrize(
    "option",
    [
        *({"maxiter": value} for value in (0, 0.5, 2.5, np.inf, "9", None)),
        *({"params_niter": value} for value in (0, 0.5, True)),
        *({"first_dep_update": value} for value in (-1, 0.5, "1", None)),
        *({"ddof_scale": value} for value in (-500, np.nan, "2")),
        *({"ctol": value} for value in (0, np.nan, 1j)),
        *({"scale": value} for value in (0, "dev")),
        *({"scaling_factor": value} for value in (-1, None)),
        *({"use_t": value} for value in ("no", 2, [True])),
        *({"cov_kwds": value} for value in ("n_boot", 5)),
        *({"method": value} for value in ("Firth", None)),
        *({"start_params": value} for value in ("abc", {"x": 1}, [1])),
    ],
    ids=str,
)
def test_a_bad_option_of_fit_is_named(data, option):
    model = gee3.gee("y ~ x", "id", data, cov_struct="exchangeable", estimator="moments")
    with pytest.raises((ValueError, TypeError), match=next(iter(option))):
        model.fit(**option)


def test_max_pairs_holds_for_predictions(data):
    results = gee3.gee("y ~ x", "id", data, cov_struct="exchangeable", max_pairs=9).fit()
    assert len(results.corr_results.predict(data.head(4))) == 6
    for call in (lambda: results.corr_results.predict(data.head(5)), results.working_correlation):
        with pytest.raises(gee3.DataError, match="max_pairs=9"):
            call()


@pytest.mark.parametrize("structure", [None, gee3.cov_struct.Exchangeable(0.2)])
def test_a_link_with_no_correlation_to_estimate_draws_a_warning(data, structure):
    with pytest.warns(gee3.DataWarning, match="corr_link has no effect"):
        gee3.gee("y ~ x", "id", data, cov_struct=structure, corr_link="fisherz")


def test_nested_correlations_are_predicted_from_the_groups_that_a_pair_shares(data):
    data = data.assign(quarter=data["t"] // 2 + 3 * data["half"])
    results = gee3.gee("y ~ x", "id", data, cov_struct=Nested("half", "quarter")).fit()
    pairs = pd.DataFrame({"same(half)": [0, 1, 1], "same(quarter)": [False, False, True]})
    matrix = results.working_correlation(0).to_numpy()
    assert_allclose(results.corr_results.predict(pairs), matrix[0, [4, 2, 1]])
    with pytest.raises(gee3.DataError, match=r"needs the columns 'same\(half\)', 'same"):
        results.corr_results.predict(pairs[["same(half)"]])
    with pytest.raises(gee3.DataError, match="share those outside"):
        results.corr_results.predict(pairs.assign(**{"same(half)": 0}))


def test_a_remote_root_of_the_textbook_iteration_is_never_taken(data, monkeypatch):
    solve_plainly = fitting.solve_plainly

    def fit(shift, **options):
        def shifted(sums, state, free, options):
            found = solve_plainly(sums, state, free, Options())
            found.state = found.state.moved("mean", found.state.mean + shift)
            return found

        monkeypatch.setattr(fitting, "solve_plainly", shifted)
        return said(lambda: model.fit(**options))[0]

    model = gee3.gee("y ~ x", "id", data, cov_struct="exchangeable", estimator="moments")
    assert fit(0.0, maxiter=1).converged
    assert not fit(9.0, maxiter=1).converged


@pytest.mark.parametrize("link", [links.CLogLog, links.LogLog, links.Probit, links.Logit])
def test_far_predictions_are_0_or_1_without_a_warning(link, simulate_visits):
    family = families.Binomial(link())
    results = gee3.gee("binary ~ x", "id", simulate_visits(), family=family).fit()
    assert_allclose(results.predict(pd.DataFrame({"x": [-1e5, 1e5]})), [0, 1], atol=1e-14)
