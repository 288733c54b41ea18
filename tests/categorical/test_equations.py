"""The estimates, slopes and covariances against dense algebra and maximum likelihood."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from statsmodels.miscmodels.ordinal_model import OrderedModel

import gee3
from gee3._engine.equations import batch
from gee3.cov_struct import Nested, NonStationary, Stationary
from tests.categorical import dense

TIGHT = {"ctol": 1e-10, "maxiter": 300}


def dense_model(kind, data, link="logit", offset=0.0, nonparallel=False):
    """For the terms ``x + arm``."""
    columns = np.column_stack([np.ones(len(data)), data["x"], data["arm"]])
    if kind == "binary":
        return dense.Ordinal(columns[:, None], data["b"].to_numpy(), offset, link)
    if kind == "nominal":
        design = np.array([np.kron(np.eye(3), row) for row in columns])
        return dense.Nominal(design, data["y"].to_numpy(), offset)
    arm = np.eye(3) if nonparallel else np.ones((3, 1))
    design = np.array([np.hstack([np.eye(3), np.full((3, 1), x), a * arm]) for _, x, a in columns])
    return dense.Ordinal(design, data["y"].to_numpy(), offset, link)


def structures(data):
    """Each one's keywords, and the design of the pair of rows j and k."""
    t, half, arm = (data[name].to_numpy() for name in ("t", "half", "arm"))
    visits = [(0, 1), (0, 2), (0, 3), (1, 2), (1, 3), (2, 3)]
    return {
        "exchangeable": ({"cov_struct": "exchangeable"}, lambda j, k: [1]),
        "banded": ({"cov_struct": Stationary(2)}, lambda j, k: t[k] - t[j] == np.array([1, 2])),
        "neighbours": (
            {"cov_struct": NonStationary(1)},
            lambda j, k: [(t[j], t[k]) == (v, v + 1) for v in range(3)],
        ),
        "unstructured": (
            {"cov_struct": "unstructured"},
            lambda j, k: [(t[j], t[k]) == pair for pair in visits],
        ),
        "nested": ({"cov_struct": Nested("half")}, lambda j, k: [1, half[j] == half[k]]),
        "formula": ({"corr_formula": "~ arm + lag(t)"}, lambda j, k: [1, arm[j], t[k] - t[j]]),
    }


def assert_solves(results, scores, slopes):
    bread = np.linalg.inv(slopes.sum(axis=0))
    assert_allclose(bread @ scores.sum(axis=0), 0, atol=1e-8)
    assert_allclose(results.cov_yf, bread @ scores.T @ scores @ bread.T, rtol=1e-6, atol=1e-9)
    size = len(results.params)
    assert_allclose(results.cov_naive, (bread + bread.T)[:size, :size] / 2, rtol=1e-6, atol=1e-9)


@pytest.mark.parametrize(
    "name", ["exchangeable", "banded", "neighbours", "unstructured", "nested", "formula"]
)
def test_a_fit_of_shuffled_rows_solves_the_dense_equations(build, kind, visits, name):
    options, pair_design = structures(visits)[name]
    shuffled = visits.sample(frac=1, random_state=0)
    model = build(kind, "x + arm", shuffled, time="t", weights="w", offset="shift", **options)
    results = model.fit(**TIGHT)
    scores, slopes = dense.cluster_terms(
        dense_model(kind, visits, offset=visits["shift"].to_numpy()),
        visits["id"].to_numpy(),
        pair_design,
        results.params.to_numpy(),
        results.corr_results.params.to_numpy(),
        visits["w"].to_numpy(),
    )
    assert_solves(results, scores, slopes)
    assert_allclose(results.cov_lp, results.cov_yf, atol=1e-12)
    changes = np.linalg.solve(slopes.sum(axis=0) - slopes, scores[..., None])[..., 0]
    corrected = results.get_robustcov_results("bias_reduced").joint_results.cov_params()
    assert_allclose(corrected, changes.T @ changes, rtol=1e-6, atol=1e-9)
    assert_allclose(results.get_influence().dfbeta, changes[:, : len(results.params)], atol=1e-8)
    first, second = (results.corr_results.fittedvalues.index.get_level_values(k) for k in (1, 2))
    design = np.array(list(map(pair_design, first, second)), dtype=float)
    assert_allclose(results.corr_results.fittedvalues, np.exp(design @ results.corr_results.params))


@pytest.mark.parametrize("link", ["probit", "cloglog", "loglog", "cauchy"])
@pytest.mark.parametrize("response", ["binary", "ordinal"])
def test_every_link_solves_the_dense_equations(build, visits, response, link):
    is_ordinal = response == "ordinal"
    options = (
        {"link": link, "nonparallel": "~ arm"} if is_ordinal else {"family": f"binomial({link})"}
    )
    results = build(response, "x + arm", visits, cov_struct="exchangeable", **options).fit(**TIGHT)
    model, params = dense_model(response, visits, link, 0.0, True), results.params.to_numpy()
    gamma = results.corr_results.params.to_numpy()
    assert_solves(
        results,
        *dense.cluster_terms(model, visits["id"].to_numpy(), lambda j, k: [1], params, gamma),
    )
    probabilities = model.probabilities(params)
    assert_allclose(results.fittedvalues, probabilities if is_ordinal else probabilities[:, 1])


def test_an_indefinite_matrix_is_repaired_block_by_block():
    data = gee3.datasets.load_respdis()
    model = gee3.ordinal_gee("status ~ active", "patient", data, cov_struct=Stationary(1))
    with pytest.warns(gee3.IndefiniteWarning, match="111 of 111"):
        results = model.fit(**TIGHT)
    design = np.array([np.column_stack([np.eye(2), [a, a]]) for a in data["active"]])
    terms = dense.cluster_terms(
        dense.Ordinal(design, data["status"].cat.codes.to_numpy()),
        data["patient"].to_numpy(),
        lambda j, k: [k - j == 1],
        results.params.to_numpy(),
        results.corr_results.params.to_numpy(),
        repair=True,
    )
    assert_solves(results, *terms)


@pytest.mark.parametrize("link", ["logit", "probit"])
def test_independence_is_statsmodels_ordered_model(build, visits, link):
    results = build("ordinal", "x + arm", visits, link=link, offset="shift").fit(**TIGHT)
    model = OrderedModel(visits["y"], visits[["x", "arm"]], offset=visits["shift"], distr=link)
    theirs = model.fit(method="newton", disp=False)
    thresholds = model.transform_threshold_params(theirs.params)[1:-1]
    assert_allclose(results.params, np.r_[-thresholds, theirs.params[:2]], atol=1e-6)
    assert_allclose(results.qicu(), theirs.aic)
    assert_allclose(results.fittedvalues, theirs.predict(), atol=1e-6)
    assert results.corr_results is None and results.scale_results is None and results.scale == 1


def test_independence_is_statsmodels_multinomial_logit(build, visits):
    results = build("nominal", "f + x", visits, reference=0).fit(**TIGHT)
    model = sm.MNLogit.from_formula("y ~ f + x", visits)
    theirs = model.fit(disp=False)
    params = theirs.params.to_numpy().ravel("F")
    assert_allclose(results.params, params, atol=1e-8)
    assert list(results.params.index[3:5]) == ["x[1]", "Intercept[2]"]
    bread = theirs.cov_params().to_numpy()
    assert_allclose(results.cov_naive, bread, atol=1e-9)
    scores = pd.DataFrame(model.score_obs(params)).groupby(visits["id"]).sum().to_numpy()
    sandwich = bread @ scores.T @ scores @ bread
    assert_allclose(results.cov_params(), sandwich, atol=1e-9)
    assert_allclose(
        results.qic().qic, -2 * theirs.llf + 2 * np.trace(sandwich @ np.linalg.inv(bread))
    )


@pytest.mark.parametrize("cov_type", ["robust", "fay_graubard", "small_sample"])
def test_with_two_categories_the_three_models_are_one(build, visits, cov_type):
    data, options = visits.assign(y=visits["b"]), {"time": "t", "corr_formula": "~ lag(t)"}
    binary, *others = (
        build(kind, "x + arm", data, **options, **own).fit(cov_type=cov_type, **TIGHT)
        for kind, own in (("binary", {}), ("ordinal", {}), ("nominal", {"reference": 0}))
    )
    for results in others:
        assert_allclose(
            results.joint_results.conf_int(), binary.joint_results.conf_int(), atol=1e-7
        )
        assert_allclose(results.qic(), binary.qic())
        assert_allclose(results.resid_mahalanobis, binary.resid_mahalanobis)
        test = "score" if cov_type == "robust" else "wald"
        assert_allclose(results.anova(test), binary.anova(test), rtol=1e-6)
        theirs = binary.get_prediction().summary_frame()
        assert_allclose(results.get_prediction().summary_frame().xs(1, level=1), theirs, atol=1e-7)
    if cov_type == "robust":
        assert_allclose(
            gee3.cross_validate(others[1], 3, 0), gee3.cross_validate(binary, 3, 0), rtol=1e-6
        )


def test_neither_the_reference_nor_the_direction_changes_a_fit(build, visits):
    for kind, data, own in (
        ("nominal", visits, {"reference": 1}),
        ("nominal", visits.assign(y=3 - visits["y"]), {}),
        ("ordinal", visits.assign(y=3 - visits["y"]), {}),
    ):
        one, other = (
            build(kind, "x + arm", frame, cov_struct="exchangeable", **options).fit(
                cov_type="small_sample", **TIGHT
            )
            for frame, options in ((visits, {}), (data, own))
        )
        order = slice(None) if data is visits else slice(None, None, -1)
        assert_allclose(other.mu[:, order], one.mu, atol=1e-9)
        assert_allclose(other.corr_results.conf_int(), one.corr_results.conf_int(), atol=1e-6)


def test_a_cluster_of_weight_two_is_two_clusters(build, kind, visits):
    twice = visits["id"] % 3 == 0
    copies = pd.concat([visits, visits[twice].assign(id=lambda d: d["id"] + 100)])
    weighted, repeated = (
        build(kind, "x", data, cov_struct="exchangeable", weights=weights).fit(**TIGHT)
        for data, weights in ((visits, 1.0 + twice), (copies, None))
    )
    assert_allclose(weighted.joint_results.params, repeated.joint_results.params, atol=1e-9)
    assert_allclose(weighted.qicu(), repeated.qicu())


def test_batches_and_units_change_nothing(build, kind, visits, monkeypatch):
    options = {"time": "t", "cov_struct": "toeplitz"}
    whole = build(kind, "x", visits, **options).fit(cov_type="small_sample", **TIGHT)
    monkeypatch.setattr(batch, "BATCH_ROWS", 16)
    data = visits.assign(x=1e9 + 1e4 * visits["x"])
    parts = build(kind, "x", data, **options).fit(cov_type="small_sample", **TIGHT)
    assert len(parts._fitted.problem.batches) > 3
    assert_allclose(parts.mu, whole.mu, atol=1e-8)
    assert_allclose(parts.corr_results.conf_int(), whole.corr_results.conf_int(), atol=1e-6)


def test_the_small_sample_mean_feels_its_estimated_odds_ratios(build, kind, visits):
    """Steps 1 and 2 of the method, with N as a numerical derivative of the dense score."""
    data = visits[visits["id"] < 30]
    results = build(kind, "x + arm", data, cov_struct="exchangeable").fit(**TIGHT)
    model, beta = dense_model(kind, data), results.params.to_numpy()

    def terms(gamma):
        return dense.cluster_terms(model, data["id"].to_numpy(), lambda j, k: [1], beta, gamma)

    gamma = results.corr_results.params.to_numpy()
    scores, slopes = terms(gamma)
    bread = np.linalg.inv(slopes.sum(axis=0))
    values, vectors = np.linalg.eig(np.eye(len(bread)) - slopes @ bread)
    roots = (vectors / np.sqrt(values)[:, None] @ np.linalg.inv(vectors)).real
    changes = (bread @ roots @ scores[..., None])[..., 0]
    feedback = (terms(gamma - 1e-4)[0] - terms(gamma + 1e-4)[0]).sum(axis=0)[:-1] / 2e-4
    changes[:, :-1] -= np.outer(changes[:, -1], bread[:-1, :-1] @ feedback)
    found = results.get_robustcov_results("small_sample").joint_results.cov_params()
    assert_allclose(found, changes.T @ changes, rtol=1e-5, atol=1e-7)
