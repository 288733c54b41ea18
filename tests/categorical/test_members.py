"""Every public member of the three kinds of model and fit: it is right, or says why it is not."""

import inspect
import io
import pickle

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.special import expit, logit

import gee3
from gee3._engine.covariance.sandwiches import COVARIANCE_TYPES
from gee3._errors import NotApplicableError
from tests.categorical import dense
from tests.categorical.test_equations import TIGHT, dense_model

# Of those that an ordinary binary fit has.
LACKED_BY_ODDS_RATIOS = {"sensitivity_params", "params_sensitivity", "corr_results.qic"}
LACKED_BY_CATEGORIES = {
    *("centered_resid", "deviance", "get_hat_matrix_diag", "get_margeff", "local_influence"),
    *("marginal_means", "pearson_chi2", "plot_correlation", "plot_diagnostics", "simulate"),
    *("plot_isotropic_dependence", "plot_partial_residuals", "plot_regressogram"),
    *("resid_anscombe", "resid_anscombe_scaled", "resid_anscombe_unscaled", "resid_centered"),
    *("resid_centered_split", "resid_deviance", "resid_deviance_scaled", "resid_pearson"),
    *("resid_pearson_scaled", "resid_working", "split_centered_resid", "working_correlation"),
    *("model.cached_means", "model.data", "model.exog", "model.exog_li", "model.mean_deriv"),
    *("model.mean_deriv_exog", "model.update_cached_means"),
}
NOT_CALLED = {"load", "save", "remove_data", "model.from_formula", "score_test"}
NOT_CALLED |= {"model.fit_regularized"}  # it refuses as the constructors do, with a DataError


@pytest.fixture(scope="module")
def results(build, kind, visits):
    options = {"nonparallel": "~ arm"} if kind == "ordinal" else {}
    model = build(kind, "x + arm", visits, time="t", cov_struct="exchangeable", **options)
    return model.fit(**TIGHT)


@pytest.fixture(scope="module")
def reference(kind, visits):
    return dense_model(kind, visits, nonparallel=True)


@pytest.fixture(autouse=True)
def close_figures():
    yield
    plt.close("all")


def arguments(results):
    params, ones = results.params.to_numpy(), np.ones((2, 3))
    smaller = results.model.update(formula=results.model.formula.replace("x + ", "")).fit()
    return {
        "cluster_list": (np.arange(results.nobs),),
        "compare_score_test": (smaller,),
        "local_influence": ("clusters",),
        "marginal_means": ("arm",),
        "mean_deriv": (ones, np.zeros(2)),
        "mean_deriv_exog": (ones, np.zeros(3)),
        "model.predict": (params,),
        "model.qic": (params, results.scale, results.cov_params()),
        "plot_diagnostics": (3,),
        "plot_partial_residuals": ("x",),
        "update_cached_means": (params,),
        "working_correlation": (10,),
        **dict.fromkeys(["sensitivity_params", "params_sensitivity"], (0.1, 0.2, 2)),
        **dict.fromkeys(["average_predictions", "average_effects"], ("arm",)),
        "plot_predictions": ("x",),
    }


def refused_members(results):
    """Uses every member, and gives the names of those that refuse."""
    refused, given = set(), arguments(results)
    parts = {"": results, "model.": results.model, "corr_results.": results.corr_results}
    for prefix, part in (parts | {"joint_results.": results.joint_results}).items():
        for name in dir(part):
            if name.startswith("_") or prefix + name in NOT_CALLED or name == "t_test_pairwise":
                continue
            try:
                member = getattr(part, name)
                if name in ("t_test", "f_test", "wald_test"):
                    member(np.eye(len(part.params))[-1:])
                elif inspect.ismethod(member):
                    member(*given.get(prefix + name, given.get(name, ())))
                plt.close("all")
            except NotApplicableError as error:
                assert len(str(error).split()) > 5
                refused.add(prefix + name)
    return refused


@pytest.fixture(scope="module")
def refused_by_all(visits):
    options = {"time": "t", "family": "binomial", "cov_struct": "exchangeable"}
    return refused_members(gee3.gee("b ~ x + arm", "id", visits, **options).fit())


@pytest.mark.filterwarnings("ignore:.*could not all be")
def test_every_member_works_or_says_why_not(results, kind, refused_by_all):
    expected = set(LACKED_BY_ODDS_RATIOS)
    if kind != "binary":
        expected |= LACKED_BY_CATEGORIES | (
            {"family", "model.family"} if kind == "nominal" else set()
        )
    assert refused_members(results) - refused_by_all == expected
    with pytest.raises(gee3.DataError, match="cannot be used with fit_regularized"):
        results.model.fit_regularized(0.1)


def test_fitted_values_residuals_and_criteria(results, reference, kind, visits):
    fitted = reference.probabilities(results.params.to_numpy())
    seen = reference.codes[:, None] == np.arange(fitted.shape[1])
    at = 1 if kind == "binary" else slice(None)
    for values in results.predict(), results.predict(visits), results.mu:
        assert_allclose(values, fitted[:, at])
    assert_allclose(results.model.predict(results.params), fitted[:, at])
    assert_allclose(results.resid, (seen - fitted)[:, at])
    linear = np.reshape(results.predict(visits, offset="shift", which="linear"), (len(visits), -1))
    assert_allclose(
        linear, reference.design @ results.params.to_numpy() + visits[["shift"]].to_numpy()
    )
    slopes = dense.jacobian(reference.probabilities, results.params.to_numpy())
    information = np.einsum("rkp,rk,rkq->pq", slopes, 1 / fitted, slopes)
    misfit, cic = -2 * np.log(fitted[seen]).sum(), np.trace(information @ results.cov_robust)
    assert_allclose(results.qic(), [misfit + 2 * cic, misfit + 2 * len(results.params)])


@pytest.mark.parametrize("response", ["ordinal", "nominal"])
def test_predicted_probabilities_have_delta_method_errors(build, visits, response):
    results = build(response, "x + arm", visits, cov_struct="exchangeable").fit(use_t=True)
    new, params = visits.iloc[[7, 3, 50]], results.params.to_numpy()
    model, weights = dense_model(response, new), np.array([1.0, 2.0, 5.0])
    for prediction, function in (
        (results.get_prediction(new), model.probabilities),
        (
            results.get_prediction(new, average=True, agg_weights=weights),
            lambda beta: weights @ model.probabilities(beta) / 8,
        ),
    ):
        frame, values = prediction.summary_frame(0.1), function(params).ravel()
        slopes = dense.jacobian(function, params).reshape(len(values), -1)
        errors = np.sqrt(np.diag(slopes @ results.cov_robust @ slopes.T))
        critical = np.ptp(results.conf_int(0.1).iloc[0]) / 2 / results.bse.iloc[0]
        reach = critical * errors / (values * (1 - values))
        expected = [values, errors, expit(logit(values) - reach), expit(logit(values) + reach)]
        assert_allclose(frame.T, expected, rtol=1e-7)
    assert list(frame.index) == [0, 1, 2, 3]
    linear = results.get_prediction(new, which="linear").summary_frame()
    assert list(linear.index[:4].get_level_values(0)) == [7, 7, 7, 3]
    rows = model.design.reshape(9, -1)
    assert_allclose(linear["se"], results.t_test(rows).sd)


def test_a_binary_fits_correlations_are_those_that_its_odds_ratios_imply(build, visits):
    results = build("binary", "x", visits, time="t", cov_struct="exchangeable").fit()
    rows = visits.index[visits["id"] == 10]
    mu, resid = results.mu[rows], results.resid_pearson[rows]
    both = dense.both_above(mu[:, None], mu, results.corr_results.params.iloc[0])
    expected = (both - np.outer(mu, mu)) / np.sqrt(np.outer(mu * (1 - mu), mu * (1 - mu)))
    np.fill_diagonal(expected, 1)
    assert_allclose(results.working_correlation(10), expected)
    assert_allclose(
        results.resid_mahalanobis[10], resid @ np.linalg.solve(expected, resid) / len(rows)
    )
    drawn = results.plot_correlation().axes[0].images[0].get_array()
    whole = [results.working_correlation(k) for k in visits["id"].unique()]
    assert_allclose(drawn[1, 0], np.mean([m.loc[0, 1] for m in whole if {0, 1} <= set(m.index)]))
    with pytest.raises(gee3.DataError, match="Name a cluster"):
        results.working_correlation()


def test_every_covariance_is_near_the_sandwich(build, kind, visits):
    model = build(kind, "x", visits[visits["id"] < 36], cov_struct="exchangeable")
    results = model.fit(ctol=1e-2)
    for cov_type in COVARIANCE_TYPES:
        keywords = {"n_boot": 30} if cov_type == "bootstrap" else {}
        other = results.get_robustcov_results(cov_type, **keywords)
        assert_allclose(other.joint_results.bse, results.joint_results.bse, rtol=0.45)


def test_a_terms_test_takes_all_its_coefficients(build, kind, visits):
    options = {"cov_struct": "exchangeable"} | ({"nonparallel": "~ f"} if kind == "ordinal" else {})
    full = build(kind, "x + f", visits, **options).fit(**TIGHT)
    own = full.params.index.str.contains("f[", regex=False)
    statistic = full.params[own] @ np.linalg.solve(full.cov_robust[own][:, own], full.params[own])
    assert_allclose(full.wald_test_terms().table.loc["f", "statistic"], statistic)
    assert_allclose(full.anova(kind="marginal").loc["f"].iloc[:2], [statistic, own.sum()])
    smaller = build(kind, "x", visits, cov_struct="exchangeable").fit(**TIGHT)
    assert_allclose(gee3.anova(smaller, full)["statistic"], statistic)
    assert_allclose(gee3.anova(smaller, full, "score"), full.anova("score").loc["f"], rtol=1e-6)
    if kind != "binary":
        with pytest.raises(NotApplicableError, match="for each category or threshold"):
            full.t_test_pairwise("f")


def test_anova_tests_proportional_odds_and_the_odds_ratio(build, visits):
    independent, parallel, free = (
        build("ordinal", "f + arm", visits, **options).fit(**TIGHT)
        for options in (
            {},
            {"cov_struct": "exchangeable"},
            {"cov_struct": "exchangeable", "nonparallel": "~ arm"},
        )
    )
    equal = free.wald_test(np.pad([[1, -1, 0], [0, 1, -1]], ((0, 0), (5, 0))), scalar=True)
    assert_allclose(gee3.anova(parallel, free).iloc[:2], [equal.statistic, 2])
    assert_allclose(
        gee3.anova(independent, parallel)["statistic"], parallel.corr_results.tvalues**2
    )
    pairwise = free.t_test_pairwise("f").result_frame
    assert_allclose(pairwise["coef"]["c-b"], free.params["f[T.c]"] - free.params["f[T.b]"])
    with pytest.raises(gee3.DataError, match="model the categories differently"):
        gee3.anova(parallel, build("nominal", "f + arm", visits, cov_struct="exchangeable").fit())


@pytest.mark.filterwarnings("ignore:Joint LIC gives")
@pytest.mark.parametrize("criterion", ["wald", "lic", "qic"])
def test_a_search_returns_the_fit_of_its_own_formula(build, kind, visits, criterion):
    options = {"corr_formula": "~ arm"} | ({"nonparallel": "~ t"} if kind == "ordinal" else {})
    full = build(kind, "x + f + t", visits, **options).fit()
    equations = "mean" if criterion == "qic" else None
    chosen = gee3.select(full, criterion=criterion, equations=equations, penalty=6.0, keep="x")
    assert chosen.terms["mean"] == ["x"]
    alone = build(kind, "x", visits, corr_formula="~ arm" if chosen.terms["corr"] else "~ 1").fit()
    pd.testing.assert_series_equal(chosen.best.params, alone.params, atol=1e-5)


@pytest.mark.filterwarnings("ignore:Joint LIC gives")
def test_structures_and_models_are_compared(build, results, kind, visits):
    table = gee3.select_structure(results).table.set_index("structure")
    assert set(table.index) == {"independence", "exchangeable", "toeplitz", "unstructured"}
    assert_allclose(table.loc["exchangeable", "value"], results.cic())
    smaller = build(kind, "x", visits, time="t").fit()
    compared = gee3.compare([smaller, results])
    assert_allclose(compared["QIC"], [smaller.qic().qic, results.qic().qic])
    assert ("GHYC" in compared) == (kind == "binary")


def test_tables_name_the_model_and_exponentiate_odds_ratios(results, kind):
    table = results.tidy(exponentiate=True)
    assert_allclose(table["estimate"], np.exp(results.joint_results.params))
    text = " ".join(str(results.summary()).split())
    assert "Odds ratio model (log link)" in text
    assert {
        "binary": "Mean model (logit link)",
        "ordinal": "logit P(y > c) = a[c] + x'b + u'b[c], for the order 0 < 1 < 2 < 3",
        "nominal": "log(P(y = c) / P(y = 3)) = x'b[c]",
    }[kind] in text
    *means, _ = results.plot_coefficients(intercepts=False).axes
    counts = [len(axes.get_yticklabels()) for axes in means]
    assert counts == {"binary": [2], "ordinal": [4], "nominal": [2, 2, 2]}[kind]


@pytest.mark.parametrize("remove_data", [False, True])
def test_a_saved_fit_is_whole(build, kind, visits, remove_data):
    data = visits.assign(y=pd.cut(visits["y"], [-1, 0, 1, 3]))
    own = {
        "ordinal": {"nonparallel": "~ arm", "link": "probit"},
        "nominal": {"reference": pd.Interval(0, 1)},
    }
    structure = gee3.cov_struct.Stationary(2)
    model = build(kind, "f + x", data, time="t", cov_struct=structure, **own.get(kind, {}))
    results, file = model.fit(cov_type="small_sample"), io.BytesIO()
    results.save(file, remove_data)
    file.seek(0)
    loaded = gee3.GEE3Results.load(file)
    assert str(loaded.summary()) == str(results.summary())
    new = data[data["id"] == 10]
    for fit in loaded, pickle.loads(pickle.dumps(loaded)):
        assert fit.predict(new).equals(results.predict(new))
        assert_allclose(fit.get_prediction(new).conf_int(), results.get_prediction(new).conf_int())
        ratios = fit.corr_results.predict(pd.DataFrame({"t": range(4)}))
        assert_allclose(ratios.iloc[:3], [*np.exp(results.corr_results.params), 1])
    if not remove_data:
        assert_allclose(
            loaded.model.update(subset=data["id"] > 5).fit().nobs, (data["id"] > 5).sum()
        )


def test_a_table_for_a_paper_says_what_each_coefficient_compares(build, visits):
    data = visits.assign(y=pd.cut(visits["y"], [-1, 0, 1, 3], labels=["low", "mid", "high"]))
    nominal, ordinal = (
        build("nominal", "f + x", data).fit(),
        build("ordinal", "x", data, nonparallel="~ f").fit(),
    )
    for results, name, row, column in (
        (nominal, "x[mid]", ("x", ""), ("mid vs Top", "estimate")),
        (nominal, "f[T.b][low]", ("f", "b"), ("low vs Top", "estimate")),
        (ordinal, "I(y>mid):f[T.b]", ("f (above mid)", "b"), "estimate"),
    ):
        cells = gee3.table(results, labels={"high": "Top"}).frame.loc["Mean"][column].to_dict()
        assert cells[row].startswith(f"{results.params[name]:.2f} (")
        assert not row[1] or cells[row[0], "a"] == "Reference"


def test_pooling_averages_fits_of_the_same_categories(build, visits):
    def fit(y):
        return build("nominal", "x", visits.assign(y=y), cov_struct="exchangeable").fit()

    fits = [fit(visits["y"].mask(visits.index % 9 == 0, value)) for value in (0, 3)]
    pooled = gee3.pool(fits)
    assert_allclose(pooled.joint_results.params, np.mean([f.joint_results.params for f in fits], 0))
    assert "Nominal, 4 categories" in str(pooled.summary())
    with pytest.raises(gee3.DataError, match="different categories"):
        gee3.pool([fits[0], fit(visits["y"].replace(3, 4))])


@pytest.mark.parametrize("response", ["ordinal", "nominal"])
def test_standardised_probabilities_average_the_predictions(build, visits, response):
    results = build(response, "x + arm", visits, cov_struct="exchangeable").fit()
    models = [dense_model(response, visits.assign(arm=arm)) for arm in (0, 1)]

    def difference(beta):
        return (models[1].probabilities(beta) - models[0].probabilities(beta)).mean(axis=0)

    params, effects = results.params.to_numpy(), results.average_effects("arm")
    slopes = dense.jacobian(difference, params)
    assert_allclose(effects["estimate"], difference(params))
    assert_allclose(effects["std_error"] ** 2, np.diag(slopes @ results.cov_robust @ slopes.T))


def test_a_gap_in_whole_numbers_does_not_rename_the_categories(visits):
    gappy = visits.assign(y=visits["y"].mask(visits.index == 5))
    results = gee3.ordinal_gee("y ~ x", "id", gappy).fit()
    assert list(map(str, results.fittedvalues.columns)) == ["0", "1", "2", "3"]
    titles = [axes.get_title("left") for axes in results.plot_predictions("x").axes]
    assert titles[:4] == ["y = 0", "y = 1", "y = 2", "y = 3"]
    plt.close("all")
