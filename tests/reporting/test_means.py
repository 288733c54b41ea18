"""Marginal means and contrasts against R's emmeans: see emmeans.R."""

import json
import pickle
from functools import cache
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose

import gee3
from gee3.datasets import load_epilepsy, load_pigs, load_wheeze

EMMEANS = json.loads(Path(__file__).with_name("emmeans.json").read_text("utf-8"))


def pigs():
    return load_pigs().query("pig % 5 != 0 and not (copper == 35 and pig % 3 == 0)")


@cache
def growth(use_t=False):
    formula = "weight ~ C(copper) * C(vitamin_e) + poly(week, 2) + np.log(start_weight)"
    return gee3.gee(formula, "pig", pigs(), cov_struct="exchangeable").fit(ctol=1e-11, use_t=use_t)


@cache
def seizures():
    return gee3.gee(
        "seizures ~ treatment * C(visit) + age", "patient", load_epilepsy(), offset="log_base",
        family=sm.families.Poisson(), cov_struct="exchangeable",
    ).fit(ctol=1e-11)  # fmt: skip


def ages():
    model = gee3.gee(
        "wheeze ~ age * mother_smokes", "child", load_wheeze(), family=sm.families.Binomial(),
        cov_struct="exchangeable",
    )  # fmt: skip
    return model.fit(ctol=1e-11).marginal_means("age", at={"age": [7, 8.5, 10]})


def inverse_link():
    model = gee3.gee("weight ~ C(copper) + week", "pig", pigs(), family=sm.families.Gamma())
    return model.fit(ctol=1e-11).marginal_means("copper")


def copper(use_t=False, **options):
    return growth(use_t).marginal_means("copper", **options)


def diets():
    return growth().marginal_means(["copper", "vitamin_e"], at={"week": 12})


def visits():
    return seizures().marginal_means("visit")


MEANS = {
    "copper": copper,
    "copper_t": lambda: copper(True, alpha=0.1),
    "proportional": lambda: copper(weights="proportional"),
    "some_levels": lambda: copper(at={"vitamin_e": [0, 200], "week": [2, 9]}),
    "diets": diets,
    "visits": visits,
    "unit_exposure": lambda: seizures().marginal_means("treatment", offset=0),
    "ages": ages,
    "inverse_link": inverse_link,
}
CONTRASTS = {
    "tukey": lambda: copper().contrasts(),
    "tukey_t": lambda: copper(True).contrasts(),
    "sidak": lambda: copper(True).contrasts(adjust="sidak"),
    "bonferroni": lambda: copper(True).contrasts(adjust="bonferroni"),
    "holm": lambda: visits().contrasts(adjust="holm"),
    "none": lambda: visits().contrasts(adjust="none"),
    "nine_means": lambda: diets().contrasts(),
    "within": lambda: diets().contrasts(by="copper"),
    "reference": lambda: visits().contrasts("reference"),
    "consecutive": lambda: visits().contrasts("consecutive"),
    "custom": lambda: visits().contrasts({"trend": [-3, -1, 1, 3]}),
    "odds_ratios": lambda: ages().contrasts(exponentiate=True),
    "risk_differences": lambda: ages().contrasts(which="mean"),
}


@pytest.mark.parametrize("case", list(EMMEANS["means"]))
def test_means_match_emmeans(case):
    table, expected = MEANS[case](), dict(EMMEANS["means"][case])
    for name, levels in expected.pop("levels").items():
        actual = table.index.get_level_values(name)
        assert actual.tolist() == pd.Index(levels).astype(actual.dtype).tolist()
    for column, values in expected.items():
        assert_allclose(table[column], values, rtol=1e-7, err_msg=column)


@pytest.mark.parametrize("case", list(EMMEANS["contrasts"]))
def test_contrasts_match_emmeans(case):
    table = CONTRASTS[case]()
    for column, values in EMMEANS["contrasts"][case].items():
        # R documents four digits for qtukey, and delivers about seven.
        assert_allclose(table[column], values, rtol=1e-6, atol=2e-6, err_msg=column)


def test_contrasts_are_named_after_their_means():
    assert visits().contrasts("reference").index.tolist() == ["2 - 1", "3 - 1", "4 - 1"]
    assert ages().contrasts(exponentiate=True).index[0] == "7.0 / 8.5"
    assert diets().contrasts(by="copper").index[3] == (35, "0 - 100")


def test_means_follow_the_covariance_of_the_fit():
    data = load_epilepsy()
    model = gee3.gee("seizures ~ 0 + treatment", "patient", data, family=sm.families.Poisson())
    results = model.fit(cov_type="bias_reduced", use_t=True)
    table = results.marginal_means("treatment")
    assert_allclose(table["estimate"], data.groupby("treatment")["seizures"].mean())
    assert_allclose(table[["linear_low", "linear_high"]], results.conf_int())
    assert_allclose(table.contrasts()["pvalue"], results.t_test([1, -1]).pvalue)


def test_many_factors_need_no_full_grid():
    rng = np.random.default_rng(0)
    names = [f"f{k}" for k in range(25)]
    data = pd.DataFrame(rng.choice(list("abc"), (400, 25)), columns=names)
    data = data.assign(y=rng.normal(size=400), id=np.arange(400) // 2)
    results = gee3.gee("y ~ " + " + ".join(names), "id", data).fit()
    expected = results.params.iloc[0] + results.params.iloc[3:].sum() / 3
    assert results.marginal_means("f0").loc["a", "estimate"] == pytest.approx(expected)


def test_categories_keep_their_order_and_stay_text_in_html():
    levels = ["z<b>&", "$a$"]
    data = load_epilepsy().rename(columns={"age": "<i>"})
    data["arm"] = pd.Categorical.from_codes((data["treatment"] == "placebo") * 1, levels)
    table = gee3.gee("seizures ~ arm + Q('<i>')", "patient", data).fit().marginal_means("arm")
    assert table.index.tolist() == levels
    for page in table._repr_html_(), table.contrasts()._repr_html_():
        assert "z&lt;b&gt;&amp;" in page
        assert "<b>" not in page
        assert "<i>" not in page


def test_the_table_says_where_the_other_columns_were_set_and_can_be_saved():
    table = pickle.loads(pickle.dumps(visits()))
    age, offset = load_epilepsy()[["age", "log_base"]].mean()
    assert f"averaged over treatment; at age = {age:.5g}; offset {offset:.5g}" in repr(table)
    pd.testing.assert_frame_equal(table.contrasts(), visits().contrasts())


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: seizures().marginal_means("treatmnt"), "Did you mean 'treatment'"),
        (lambda: seizures().marginal_means([]), "one or more columns"),
        (lambda: seizures().marginal_means("age"), "Say where to take the means"),
        (lambda: seizures().marginal_means("visit", {"visit": [5]}), "5 is no level of 'visit'"),
        (lambda: seizures().marginal_means("visit", {"age": "old"}), "'age' is numeric"),
        (lambda: seizures().marginal_means("visit", {"age": np.nan}), "no finite value"),
        (lambda: seizures().marginal_means("visit", alpha=95), "alpha must lie"),
        (lambda: visits().contrasts("reference", adjust="tukey"), "is for method='pairwise'"),
        (lambda: visits().contrasts({"short": [1, -1]}), "each of the 4 means"),
        (lambda: visits().contrasts(by="visit"), "needs two means"),
        (lambda: visits().contrasts(which="mean", exponentiate=True), "which='linear'"),
        (lambda: copper().contrasts(exponentiate=True), "no ratio under the Identity link"),
    ],
)
def test_bad_arguments_are_explained(call, message):
    with pytest.raises(ValueError, match=message):
        call()


def test_a_model_of_arrays_is_refused():
    data = load_pigs()
    results = gee3.GEE3(data["weight"], data[["week"]], data["pig"]).fit()
    with pytest.raises(NotImplementedError, match="need the formula"):
        results.marginal_means("week")


def test_at_must_be_a_dict():
    with pytest.raises(TypeError, match="at must be a dict"):
        seizures().marginal_means("treatment", "visit")


def test_a_summary_of_the_data_in_the_formula_keeps_its_fitted_value():
    centred, plain = (
        gee3.gee(formula, "pig", load_pigs()).fit().marginal_means("week", {"week": 12})
        for formula in ("weight ~ I(week - week.mean())", "weight ~ week")
    )
    np.testing.assert_allclose(centred, plain)


def test_a_formula_that_looks_across_rows_is_refused():
    results = gee3.gee("weight ~ week.rank()", "pig", load_pigs()).fit()
    with pytest.raises(gee3.DataError, match=r"rank\(\)"):
        results.marginal_means("week", {"week": 12})


def test_contrasts_are_the_same_in_parts(monkeypatch):
    whole = visits().contrasts()
    monkeypatch.setattr("gee3._inference.freedom._CHUNK_VALUES", 1)
    pd.testing.assert_frame_equal(visits().contrasts(), whole)
