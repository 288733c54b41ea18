"""Responses, options and data that the categorical models refuse, or warn of."""

import warnings

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from statsmodels.tools.sm_exceptions import ConvergenceWarning, PerfectSeparationWarning

import gee3
from gee3.cov_struct import Exchangeable, Fixed

WORDS = np.array(["none", "mild", "moderate", "severe"])


def fit_with_warnings(model):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        results = model.fit()
    assert not results.converged and caught[-1].category is ConvergenceWarning
    return results, [str(w.message) for w in caught if w.category is PerfectSeparationWarning]


def test_names_follow_the_categories_and_the_nonparallel_terms(build, visits):
    data = visits.assign(y=[0.5, 1.0, 2.0, 9.0] @ np.eye(4)[:, visits["y"]])
    model = build("ordinal", "0 + f + arm + x", data, nonparallel="~ t + arm")
    cuts = ["I(y>0.5)", "I(y>1)", "I(y>2)"]
    varying = [f"{cut}:{name}" for name in ("t", "arm") for cut in cuts]
    assert model.exog_names == [*cuts, "f[T.b]", "f[T.c]", "x", *varying]
    words = build("nominal", "0 + x", visits.assign(y=WORDS[visits["y"]]))
    assert words.exog_names == ["x[mild]", "x[moderate]", "x[none]"]
    assert build("ordinal", "1", visits.assign(y=visits["y"] > 1)).exog_names == ["I(y>False)"]


def test_a_declared_category_without_rows_is_named_and_left_out(build, visits):
    levels = ["none", "trace", *WORDS[1:]]
    data = visits.assign(y=pd.Categorical(WORDS[visits["y"]], levels, ordered=True))
    with pytest.warns(gee3.DataWarning, match="no rows in the category 'trace'"):
        results = build("ordinal", "x", data).fit()
    assert list(results.fittedvalues.columns) == list(WORDS)
    assert_allclose(results.params, build("ordinal", "x", visits).fit().params)


@pytest.mark.parametrize(
    ("response", "change", "options", "message"),
    [
        ("ordinal", lambda d: WORDS[d["y"]], {}, "has no order.*ordered=True.*nominal_gee"),
        ("ordinal", lambda d: pd.Categorical(d["y"]), {}, "has no order"),
        ("ordinal", lambda d: 1, {}, "from 2 to 50 categories, and has 1"),
        ("nominal", lambda d: d["x"], {}, "from 2 to 50 categories.*gee3.gee"),
        ("nominal", lambda d: d["y"].replace(3, np.inf), {}, "infinite"),
        ("nominal", lambda d: d["y"], {"reference": 7}, "7, which is not a category"),
        ("ordinal", lambda d: d["y"], {"weights": "b"}, "category 0 of 'y' has a weight of 0"),
        ("ordinal", lambda d: d["y"], {"family": "binomial"}, "family cannot be used"),
        ("ordinal", lambda d: d["y"], {"association": "correlation"}, "by odds ratios"),
        ("ordinal", lambda d: d["y"], {"nonparallel": "~ offset(x)"}, "does not take offset"),
        ("binary", lambda d: d["y"], {"family": None}, "needs the binomial family"),
    ],
)
def test_unsuitable_responses_are_refused(build, visits, response, change, options, message):
    with pytest.raises(gee3.DataError, match=message):
        build(response, "x", visits.assign(y=change), **options)


@pytest.mark.parametrize(
    ("formula", "association", "message"),
    [
        ("I(y / 3) ~ x", "odds_ratio", "0 or 1, not proportions"),
        ("y + I(3 - y) ~ x", "odds_ratio", "not counts of trials"),
        ("y ~ x", "correlation", "ordinal_gee or gee3.nominal_gee"),
        ("f ~ x", "correlation", "ordinal_gee or gee3.nominal_gee"),
    ],
)
def test_gee_says_what_to_do_with_more_than_two_outcomes(visits, formula, association, message):
    with pytest.raises(gee3.DataError, match=message):
        gee3.gee(formula, "id", visits, family="binomial", association=association)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"cov_struct": "ar1"}, r"lag\(t\)"),
        ({"cov_struct": Exchangeable(0.3)}, "given rho"),
        ({"cov_struct": Fixed(np.eye(4))}, "Fixed"),
        ({"cov_struct": sm.cov_struct.Autoregressive(grid=True)}, "statsmodels CovStruct"),
        ({"estimator": "moments"}, "estimator"),
        ({"corr_link": "fisherz"}, "corr_link"),
        ({"corr_varfunc": "normal_product"}, "corr_varfunc"),
        ({"corr_working_corr": Exchangeable(0.1)}, "corr_working_corr"),
        ({"scale_formula": "~ x"}, "there is no scale"),
        ({"varfunc": "mu"}, "varfunc"),
        ({"var_weights": "w"}, "var_weights"),
        ({"exposure": "w"}, "exposure"),
        ({"start": {"a": 1.0}}, "nonlinear"),
        ({"dropout_formula": "~ x"}, "Dropout"),
    ],
)
def test_options_that_odds_ratios_lack_are_refused(build, kind, visits, options, message):
    with pytest.raises(gee3.DataError, match=message):
        build(kind, "x", visits, time="t", **options)


def test_the_scale_is_one_and_there_is_no_penalty(build, kind, visits):
    model = build(kind, "x", visits)
    assert_allclose(model.fit(scale=1).bse, model.fit().bse)
    for options in {"scale": 2.0}, {"scale": "X2"}, {"method": "firth"}:
        with pytest.raises(gee3.DataError, match="odds ratios"):
            model.fit(**options)


def test_each_two_cuts_of_a_pair_count_against_max_pairs(build, visits):
    pairs = len(gee3.pairs(visits["id"]))
    build("ordinal", "x", visits, cov_struct="exchangeable", max_pairs=9 * pairs)
    build("ordinal", "x", visits, max_pairs=1)
    with pytest.raises(gee3.DataError, match="counts 9 times"):
        build("ordinal", "x", visits, cov_struct="exchangeable", max_pairs=9 * pairs - 1)


def test_an_odds_ratio_whose_pairs_all_agree_stops_at_the_limit(build, kind, visits):
    first = visits.groupby("id")[["y", "b"]].transform("first")
    data = visits.assign(**first.where(visits["arm"] == 1, visits[["y", "b"]], axis=0))
    results, messages = fit_with_warnings(build(kind, "arm", data, corr_formula="~ arm"))
    assert len(messages) == 1 and "no finite estimate of 'arm':" in messages[0]
    assert_allclose(results.corr_results.params.sum(), 20, atol=1e-4)
    alone = build(kind, "1", data[data["arm"] == 0], cov_struct="exchangeable").fit()
    if kind != "ordinal":  # whose arms share thresholds
        assert_allclose(results.corr_results.params.iloc[0], alone.corr_results.params, atol=1e-5)


def test_pairs_that_all_disagree_stop_at_the_other_limit():
    data = pd.DataFrame({"id": np.arange(30).repeat(2), "y": [0, 1, 1, 0] * 15})
    model = gee3.ordinal_gee("y ~ 1", "id", data, cov_struct="exchangeable")
    results, messages = fit_with_warnings(model)
    assert "'log_or'" in messages[0]
    assert_allclose(results.corr_results.params, -20, atol=1e-4)


def test_an_outlying_pair_beyond_the_limit_is_no_divergence(build, visits):
    data = visits.assign(z=visits["arm"].where(visits["id"] != 10, -300))
    data.loc[data["id"] == 10, "b"] = 1
    results = build("binary", "x", data, corr_formula="~ z").fit()
    assert results.converged and np.log(results.corr_results.fittedvalues.max()) > 25


def test_a_rare_outcome_with_a_high_odds_ratio_is_found_from_zero():
    counts = {(0, 0): 1970, (0, 1): 10, (1, 0): 10, (1, 1): 10}
    y = np.repeat(list(counts), list(counts.values()), axis=0).ravel()
    data = pd.DataFrame({"id": np.arange(len(y)) // 2, "y": y})
    results = gee3.nominal_gee("y ~ 1", "id", data, cov_struct="exchangeable").fit()
    assert_allclose(results.corr_results.params, np.log(197))
    assert_allclose(results.corr_results.bse, np.sqrt(1 / 1970 + 3 / 10), rtol=1e-6)  # Woolf's


@pytest.mark.parametrize("structure", ["independence", "exchangeable"])
@pytest.mark.parametrize(
    ("response", "options", "lowest", "highest", "named"),
    [
        ("ordinal", {"link": "probit"}, 3, 3, "'arm'"),
        ("ordinal", {"nonparallel": "~ arm"}, 0, 2, "'I(y>2):arm'"),
        ("nominal", {}, 1, 3, "'arm[0]'"),
    ],
)
def test_separation_names_the_cut_or_category(
    build, visits, structure, response, options, lowest, highest, named
):
    data = visits.assign(y=visits["y"].where(visits["arm"] == 0, visits["y"].clip(lowest, highest)))
    model = build(response, "x + arm", data, cov_struct=structure, **options)
    (message,) = fit_with_warnings(model)[1]
    assert (
        f"by 'arm': it predicts some responses perfectly, so the estimates of {named} are"
        in message
    )


@pytest.mark.parametrize("ctol", [1e-2, 1e-10])
@pytest.mark.parametrize("structure", ["independence", "exchangeable"])
def test_curves_that_must_cross_are_an_error(build, visits, structure, ctol):
    data = visits.assign(y=visits["y"].mask((visits["arm"] == 1) & (visits["y"] == 1), 0))
    model = build("ordinal", "x", data, nonparallel="~ arm", cov_struct=structure)
    with pytest.raises(gee3.FitError, match=r"nonparallel 'arm'.*cross.*category 1 "):
        model.fit(ctol=ctol)


def test_a_new_row_where_the_curves_cross_is_nan(build, visits):
    results = build("ordinal", "1", visits, nonparallel="~ x").fit()
    new = pd.DataFrame({"x": [0.0, 1e3, -1e3, np.nan]}, list("abcd"))
    for predict in results.predict, lambda rows: results.get_prediction(rows).se_mean:
        with pytest.warns(gee3.DataWarning, match=r"cross in . of 4 rows \('[bc]'"):
            values = np.asarray(predict(new))
        assert np.isfinite(values[0]).all() and np.isnan(values[3]).all()
        assert np.isnan(values[1:3]).all(axis=1).any()


@pytest.mark.parametrize("link", ["probit", "cloglog"])
def test_rows_far_in_the_tails_are_harmless(build, visits, link):
    extreme = visits.index.isin([20, 21, 40])
    far = np.where(visits.index == 40, -1, 1)
    data = visits.assign(
        x=visits["x"].mask(extreme, 200.0 * far), y=visits["y"].mask(extreme, 1.5 + 1.5 * far)
    )
    whole, rest = (
        build("ordinal", "x", frame, link=link, cov_struct="exchangeable").fit(ctol=1e-9)
        for frame in (data, data[~extreme])
    )
    assert_allclose(whole.joint_results.params, rest.joint_results.params, atol=1e-7)


@pytest.mark.parametrize("size", [2, 60])
def test_a_summary_says_when_binary_correlations_pass_their_bounds(size):
    rng = np.random.default_rng(1)
    ids = np.arange(1200 // size).repeat(size)
    data = pd.DataFrame({"id": ids, "x": rng.normal(size=len(ids)), "arm": ids % 2})
    noise = 2 * rng.normal(size=len(ids))[ids] + rng.logistic(size=len(ids))
    data["y"] = 2 * data["x"] + noise > 0

    def fit(formula, **options):
        options |= {"family": "binomial", "cov_struct": "exchangeable"}
        return gee3.gee(formula, "id", data, **options).fit()

    with pytest.warns(gee3.DataWarning, match="pass the bounds"):
        results = fit("y ~ x")
    logits = results.predict(which="linear").groupby(data["id"])
    bound = np.exp((logits.min() - logits.max()) / 2)
    rho = results.corr_results.params.iloc[0]
    expected = f"in cluster {bound.idxmin()} one is {rho:.3f}, where the bound is {bound.min():.3f}"
    results.remove_data()
    text = " ".join(str(results.summary()).split())
    assert expected in text and "association='odds_ratio'" in text
    for other in fit("y ~ arm"), fit("y ~ x", association="odds_ratio"):
        assert "bounds" not in str(other.summary())
