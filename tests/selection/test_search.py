"""`select` against fitting every candidate from its formula."""

import pickle
from itertools import product

import numpy as np
import pytest
import statsmodels.api as sm

import gee3
from gee3._selection.candidates import ranked


def test_joint_lic_is_that_of_separate_fits(fit, full):
    selection = gee3.select(full, keep={"scale": "x", "corr": ["lag( t )"]}, penalty="aic")
    table = selection.table.set_index(["mean", "scale", "corr"])
    means = ("1", "x", "noise", "x + noise")
    assert len(table) == 16 and table["value"].is_monotonic_increasing
    for key in product(means, ("x", "x + noise"), ("lag(t)", "lag(t) + site")):
        alone = fit(f"y ~ {key[0]}", scale_formula=f"~ {key[1]}", corr_formula=f"~ {key[2]}")
        assert table.loc[key, "value"] == pytest.approx(alone.lic(full, "aic"))
    assert selection.best.lic(full, "aic") == pytest.approx(table["value"].iloc[0])


@pytest.mark.parametrize(
    "keywords", [{}, {"strategy": "marginal"}, {"strategy": "marginal", "criterion": "qic"}]
)
def test_the_true_model_is_found(roomy, keywords):
    selection = gee3.select(roomy, penalty=12, **keywords)
    assert selection.terms == {"mean": ["x"], "scale": ["x"], "corr": ["lag(t)"]}
    assert selection.best.corr_results.params.index.tolist() == ["Intercept", "lag(t)"]


def test_marginal_criteria_hold_the_other_equations(fit, visits):
    large = fit("y ~ x + noise", scale_formula="~ x")
    phi = large.scale_results.fittedvalues
    held = fit("y ~ x", var_weights=1 / phi, options={"scale": 1.0})
    misfit = ((held.fittedvalues - large.fittedvalues) ** 2 / phi).sum()
    for criterion, expected in (("lic", misfit + held.lic()), ("qic", held.qic(penalty="bic").qic)):
        table = gee3.select(large, criterion, "marginal").table.set_index(["equation", "terms"])
        assert table.loc[("mean", "x"), "value"] == pytest.approx(expected)


@pytest.mark.parametrize("cov_type", ["yf", "lp"])
def test_marginal_qic_of_a_smaller_correlation(fit, cov_type):
    # A cluster-level mean is the same under any exchangeable correlation, so holding it is free.
    keywords = {"corr_link": "fisherz"}
    large = fit("y ~ site", corr_formula="~ site", **keywords)
    small = fit("y ~ site", corr_formula="~ 1", **keywords)
    table = gee3.select(large, "qic", "marginal", equations="corr", cov_type=cov_type).table
    for terms, results in (("1", small), ("site", large)):
        expected = results.corr_results.qic(penalty="bic", cov_type=cov_type).qic
        assert table.set_index("terms").loc[terms, "value"] == pytest.approx(expected)


@pytest.mark.parametrize(
    "keywords",
    [
        {"cov_struct": "ar1", "estimator": "moments"},
        {"cov_struct": sm.cov_struct.Exchangeable()},
        {"cov_struct": sm.cov_struct.Nested(), "dep_data": np.tile([0, 0, 1, 1], 80)},
        {"cov_struct": "exchangeable", "weights": "w", "offset": "noise"},
        {"cov_struct": "toeplitz", "options": {"scale": 2.0}},
    ],
)
def test_other_kinds_of_fit(fit, keywords):
    large, small = fit("y ~ x + arm", **keywords), fit("y ~ x", **keywords)
    for criterion, expected in (
        ("lic", small.lic(large)),
        ("qic", small.qic(large, penalty="bic")[0]),
    ):
        table = gee3.select(large, criterion, keep="x").table.set_index("mean")
        assert table.loc["x", "value"] == pytest.approx(expected)


def test_candidates_keep_the_full_fits_rows(fit, visits):
    frame = visits.assign(noise=visits["noise"].mask(visits.index % 7 == 0))
    best = gee3.select(fit("y ~ x + noise", frame=frame, missing="drop")).best
    assert best.params.to_dict() == pytest.approx(
        fit("y ~ x", frame=frame.dropna()).params.to_dict()
    )


def test_a_failed_candidate_is_recorded(fit, visits):
    # x changes sign, so it cannot give every row a positive scale by itself.
    frame = visits.assign(size=visits["x"].abs() + 1)
    selection = gee3.select(
        fit("y ~ x", frame=frame, scale_formula="~ 0 + size + x", scale_link="identity")
    )
    failed = selection.table[selection.table["value"].isna()]
    assert set(failed["scale"]) == {"x"} and failed["note"].str.contains("positive scale").all()
    assert failed.index.tolist() == [4, 5]
    assert "positive scale" in repr(selection)


@pytest.mark.parametrize(
    ("keywords", "message"),
    [
        ({"criterion": "qic"}, "strategy='marginal'"),
        ({"criterion": "aic"}, "criterion must be one of 'lic', 'qic'"),
        ({"keep": "nois"}, "Did you mean 'noise'"),
        ({"keep": {"corr": "x"}}, "keep names 'x'"),
        ({"equations": ["variance"]}, "equation must be one of"),
        ({"equations": []}, "at least one"),
        ({"search": "greedy"}, "search must be one of"),
    ],
)
def test_bad_arguments(full, keywords, message):
    with pytest.raises(ValueError, match=message):
        gee3.select(full, **keywords)


def test_array_models(visits):
    exog = np.column_stack([visits["noise"], np.ones(320), visits["x"]])
    best = gee3.select(gee3.GEE3(visits["y"].to_numpy(), exog, visits["id"].to_numpy()).fit()).best
    assert best.params == pytest.approx(np.linalg.lstsq(exog[:, 1:], visits["y"])[0])


def test_dropout_weights(visits):
    stays = np.random.default_rng(0).integers(1, 6, 80).repeat(4)
    frame = visits.assign(y=visits["y"].mask(visits["t"] > stays))
    small, large = (
        gee3.dropout_gee(formula, "id", frame, time="t", dropout_formula="~ previous(y)").fit()
        for formula in ("y ~ x", "y ~ x + arm")
    )
    table = gee3.select(large, keep="x").table.set_index("mean")
    assert table.loc["x", "value"] == pytest.approx(small.lic(large))


def test_names_are_escaped_in_html(fit, visits):
    frame = visits.assign(**{"<b>x</b>": visits["x"]})
    selection = gee3.select(fit("y ~ Q('<b>x</b>') + noise", frame=frame))
    page = selection._repr_html_()
    assert "<b>" not in page and page.count("&lt;b&gt;x&lt;/b&gt;") == 3
    assert "Kept in mean: Q('<b>x</b>')" in repr(selection)


def test_a_long_table_is_cut_and_says_so(full):
    selection = gee3.select(full)
    text = repr(selection)
    assert "all 64 candidates were fitted" in text and "54 more rows are in .table" in text
    assert repr(pickle.loads(pickle.dumps(selection))) == text


@pytest.mark.parametrize("criterion", ["lic", "wald"])
def test_a_search_of_ar1_does_not_depend_on_the_unit_of_time(fit, visits, criterion):
    keywords = {"cov_struct": "ar1", "corr_formula": "~ site"}
    fits = [fit("y ~ x", frame=visits.assign(t=visits["t"] / unit), **keywords) for unit in (1, 6)]
    weeks, other = (gee3.select(full, criterion).table["value"] for full in fits)
    np.testing.assert_allclose(other, weeks, rtol=1e-6)


def test_a_notebook_shows_a_search_with_dollar_signs_as_text(fit, visits):
    full = fit("y ~ x + Q('$a<b$')", frame=visits.rename(columns={"noise": "$a<b$"}))
    page = gee3.select(full, keep="Q('$a<b$')")._repr_html_()
    assert "mathjax_ignore" in page and "a<b" not in page


def test_a_search_without_any_candidate_gives_the_first_ones_reason():
    with pytest.raises(gee3.FitError, match=r"None of the 2 candidates.*It broke down"):
        ranked([{"value": float("nan"), "note": "It broke down."}] * 2)
