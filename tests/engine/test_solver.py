import warnings
from dataclasses import replace

import numpy as np
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from statsmodels.tools.sm_exceptions import ConvergenceWarning, PerfectSeparationWarning

import gee3
from benchmarks import stress
from gee3.cov_struct import Exchangeable, Stationary

families, links = sm.families, sm.families.links


@pytest.fixture(scope="module")
def data(simulate_visits):
    return simulate_visits(11)


def every_family_and_link():
    responses = {
        families.Gaussian: "positive",
        families.Binomial: "rare",
        families.Poisson: "count",
        families.NegativeBinomial: "count",
        families.Gamma: "positive",
        families.InverseGaussian: "positive",
        families.Tweedie: "positive",
    }
    for family, response in responses.items():
        for link in family.links:
            extra = {"alpha": 0.5} if family is families.NegativeBinomial else {}
            if not (family is families.NegativeBinomial and link is links.CLogLog):  # means above 1
                yield pytest.param(
                    family(link(), **extra), response, id=f"{family.__name__}-{link.__name__}"
                )


@pytest.mark.parametrize(("family", "response"), list(every_family_and_link()))
def test_independence_is_the_glm_with_clustered_errors(data, family, response):
    data = data.assign(rare=1.0 * (data["y"] > 0.8))
    ours = gee3.gee(f"{response} ~ arm + w", "id", data, family=family).fit(ctol=1e-9)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        glm = smf.glm(f"{response} ~ arm + w", data, family=family).fit(
            ours.params * 1.01, tol=1e-13, tol_criterion="params"
        )
    assert_allclose(ours.params, glm.params, rtol=1e-6)
    scores = (
        (glm.model.exog * glm.model.score_factor(glm.params, scale=1)[:, None])
        .reshape(60, 5, 3)
        .sum(axis=1)
    )
    changes = scores @ np.asarray(glm.normalized_cov_params)
    assert_allclose(ours.cov_params(), changes.T @ changes, rtol=1e-5)


@pytest.mark.parametrize("unit", [1e-9, 1e9])
def test_the_stopping_rule_has_no_unit(data, unit):
    plain, scaled = (
        gee3.gee("y ~ x", "id", rows, scale_formula="~ z", cov_struct="ar1").fit()
        for rows in (data, data.assign(y=data["y"] * unit, x=data["x"] / unit))
    )
    assert_allclose(scaled.fit_history["step"], plain.fit_history["step"], rtol=1e-3)
    assert plain.fit_history["step"][-1] <= plain.ctol < plain.fit_history["step"][-2]
    assert_allclose(plain.fit_history["params"][-1], plain.params)


def test_a_fit_that_stops_early_says_so(data):
    with pytest.warns(ConvergenceWarning, match="did not converge") as caught:
        results = gee3.gee("y ~ x", "id", data, cov_struct="exchangeable").fit(maxiter=1)
    assert caught[0].filename == __file__
    assert not results.converged
    assert "did not converge" in results.summary().as_text()


def test_a_runaway_fit_does_not_pass_for_converged(simulate_visits):
    model = gee3.gee(
        "count ~ x + f",
        "id",
        simulate_visits(5, clusters=40),
        offset="z",
        exposure="w",
        family=families.Poisson(),
        cov_struct=sm.cov_struct.Exchangeable(),
    )
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        try:
            assert not model.fit(maxiter=200).converged
            assert ConvergenceWarning in {warning.category for warning in caught}
        except gee3.FitError as error:
            assert "broke down" in str(error)


def test_a_start_at_the_solution_stays_there(data):
    model = gee3.gee(
        "positive ~ x",
        "id",
        data,
        family=families.Gamma(links.Log()),
        scale_formula="~ z",
        cov_struct="ar1",
    )
    solution = model.fit(ctol=1e-10).joint_results.params
    assert len(model.fit(start_params=solution).fit_history["step"]) == 1


@pytest.mark.parametrize(
    ("complete", "words"),
    [(True, "Complete separation by 'x'"), (False, "Partial separation by 'f'")],
)
def test_separation_names_its_term(data, complete, words):
    outcome = 1.0 * (data["x"] > 0) if complete else data["binary"].mask(data["f"] == "c", 1.0)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        results = gee3.gee(
            "outcome ~ x + f", "id", data.assign(outcome=outcome), family=families.Binomial()
        ).fit()
    assert [words in str(w.message) for w in caught if w.category is PerfectSeparationWarning] == [
        True
    ]
    assert words in " ".join(results.summary().as_text().split())


@pytest.mark.parametrize("seed", range(12))
def test_a_separated_level_leaves_the_other_estimates_usable(simulate_visits, seed):
    data = simulate_visits(seed)
    data["count"] *= data["f"] != "c"
    with pytest.warns((PerfectSeparationWarning, ConvergenceWarning)):
        results = gee3.gee("count ~ x + f", "id", data, family=families.Poisson()).fit()
    rest = gee3.gee("count ~ x + f", "id", data[data["f"] != "c"], family=families.Poisson()).fit()
    assert_allclose(results.params[rest.params.index], rest.params, atol=1e-6)
    assert_allclose(results.bse[rest.params.index], rest.bse, rtol=1e-3)


def test_a_cluster_without_weight_does_not_count(data):
    weighted = gee3.gee("y ~ x", "id", data, weights=1.0 * (data["id"] < 9)).fit(use_t=True)
    alone = gee3.gee("y ~ x", "id", data[data["id"] < 9]).fit(use_t=True)
    assert_allclose(weighted.conf_int(), alone.conf_int())
    with pytest.raises(gee3.DataError, match="single cluster"):
        gee3.gee("y ~ x", "id", data, weights=1.0 * (data["id"] == 0))


def test_an_indefinite_matrix_is_repaired_by_lifting_its_eigenvalues(data):
    data = data.assign(y=data["x"] + 3 * np.sin(data["id"]) + 0.2 * data["z"])
    with pytest.warns(gee3.IndefiniteWarning, match="in 60 of 60 clusters"):
        results = gee3.gee("y ~ x", "id", data, cov_struct=Stationary(1)).fit(ctol=1e-10)
    values, vectors = np.linalg.eigh(results.working_correlation())
    assert values[0] < 0
    lifted = vectors * np.maximum(values, 0.05) @ vectors.T
    lifted /= np.sqrt(np.outer(lifted.diagonal(), lifted.diagonal()))
    gls = sm.GLS(data["y"], results.model.exog, np.kron(np.eye(60), lifted)).fit()
    assert_allclose(results.params, gls.params, rtol=1e-7)
    assert "repaired" in results.summary().as_text()


def test_an_impossible_exchangeable_correlation_is_repaired(data):
    with pytest.warns(gee3.IndefiniteWarning):
        results = gee3.gee("y ~ x", "id", data, cov_struct=Exchangeable(-0.5)).fit()
    repaired = gee3.gee("y ~ x", "id", data, cov_struct=Exchangeable(-0.95 / 4)).fit()
    assert_allclose(results.params, repaired.params)


def test_too_few_clusters_draw_a_warning(data):
    with pytest.warns(gee3.DataWarning, match=r"no more clusters \(3\) than coefficients \(4\)"):
        gee3.gee("y ~ x + z", "id", data[data["id"] < 3]).fit()


def test_a_perfect_fit_is_refused(data):
    with pytest.raises(gee3.FitError, match="exactly"):
        gee3.gee("y ~ x", "id", data.assign(y=1 + 2 * data["x"]), cov_struct="exchangeable").fit()


def test_hard_cases_end_in_a_fit_or_a_named_warning_or_error():
    endings = [stress.outcome(stress.make_case(seed)) for seed in range(80, 180)]
    assert [ending for ending in endings if ending.startswith("unexplained")] == []
    assert endings.count("converged") > 70


@pytest.mark.parametrize("is_indicator", [True, False])
def test_moments_serve_a_new_structure_or_refuse_it(simulate_visits, is_indicator):
    class Unmarked(Stationary):
        def _describe(self, pairs, link):
            found = super()._describe(pairs, link)
            design = found.cells.design * (1.0 if is_indicator else 0.5)
            return found._replace(cells=replace(found.cells, design=design, moment=None))

    def fit(structure):
        data = simulate_visits(size=4)
        options = {"cov_struct": structure, "estimator": "moments"}
        return gee3.gee("binary ~ x", "id", data, **options).fit().params

    if is_indicator:
        assert_allclose(fit(Unmarked(2)), fit(Stationary(2)))
    else:
        with pytest.raises(gee3.DataError, match="Use estimator='equations'"):
            fit(Unmarked(2))
