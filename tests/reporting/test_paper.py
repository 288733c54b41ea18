"""`gee3.table`: its cells against the fits' own numbers, and names as text in every format."""

import csv
import html
import io

import numpy as np
import pandas as pd
import pytest

import gee3

FORMATS = ("as_text", "as_html", "as_latex", "as_markdown", "as_csv")


@pytest.fixture(scope="module")
def trial():
    return gee3.datasets.load_epilepsy()


def fit(data, formula, **keywords):
    return gee3.gee(formula, "patient", data, time="visit", family="poisson", **keywords).fit()


def cell(estimate, low, high):
    return f"{estimate:.2f} ({low:.2f}, {high:.2f})"


def test_models_stand_side_by_side(trial):
    small = fit(trial, "seizures ~ treatment", cov_struct="exchangeable")
    large = fit(trial, "seizures ~ treatment * log_base + C(visit, Treatment(3))")
    large = large.get_robustcov_results("small_sample")
    table = gee3.table({"A": small, "B": large}, True, labels={"visit": "Visit", 4: "Last"})
    mean, name = table.frame.loc["Mean"].sort_index(), "C(visit, Treatment(3))[T.4]"
    expected = cell(*np.exp([large.params[name], *large.conf_int().loc[name]]))
    assert mean.loc[("Visit", "Last")].tolist() == ["", "", expected, f"{large.pvalues[name]:.3f}"]
    assert mean.loc[("Visit", "3"), ("B", "estimate")] == "Reference"
    assert mean.loc[("log_base", ""), ("B", "p")] == "<0.001"
    assert ("treatment \N{MULTIPLICATION SIGN} log_base", "progabide") in mean.index
    assert table.frame.loc["Sample"][("A", "estimate")].tolist() == ["59", "236"]
    for method in FORMATS:
        text = getattr(table, method)()
        assert all(part in text for part in ("Rate ratio", "Last", "small samples", "Exchangeable"))


def test_the_reference_keeps_its_place_and_other_codings_have_none(trial):
    def levels(term):
        column = (
            gee3.table(fit(trial, f"seizures ~ {term}"), terms="visit").frame.loc["Mean"].estimate
        )
        return [level for (_, level), text in column.items() if text == "Reference"], len(column)

    assert levels("C(visit)") == (["1"], 4)
    assert levels("C(visit, Treatment(3))") == (["3"], 4)
    assert levels("0 + C(visit)") == ([], 4)
    assert levels("C(visit, Sum)") == levels("C(visit, Diff)") == ([], 3)


@pytest.mark.parametrize("model", [{"cov_struct": "ar1"}, {"corr_formula": "~ 0 + C(lag(visit))"}])
def test_correlations_are_on_their_own_scale_whatever_the_link(trial, model):
    results = fit(trial, "seizures ~ log_base", corr_link="fisherz", **model).corr_results
    values = np.tanh(np.c_[results.params, results.conf_int()] / 2)
    found = gee3.table(results._whole, equations="corr").frame.loc["Correlation"].estimate
    assert found.tolist() == [cell(*row) for row in values]


def test_slopes_of_the_correlation_stay_on_the_link(trial):
    results = fit(trial, "seizures ~ log_base", corr_link="fisherz", corr_formula="~ lag(visit)")
    text = gee3.table(results, equations="corr").as_text()
    assert "Fisher's z link" in text and f"{results.corr_results.params.iloc[0]:.2f} (" in text


def test_terms_choose_and_order_the_rows(trial):
    results = fit(trial, "seizures ~ treatment + age + log_base", scale_formula="~ age")
    frame = gee3.table(results, terms=["log_base", "age"], digits=3).frame.drop("Sample", level=0)
    assert [key[:2] for key in frame.index] == [
        ("Mean", "log_base"),
        ("Mean", "age"),
        ("Scale", "age"),
    ]
    with pytest.raises(gee3.DataError, match="Did you mean 'log_base'"):
        gee3.table(results, terms="logbase")
    with pytest.raises(gee3.DataError, match="No fit has a correlation"):
        gee3.table(results, equations="corr")
    with pytest.raises(gee3.DataError, match="two coefficients"):
        gee3.table(results, labels={"age": "x", "log_base": "x"})


def test_a_small_effect_is_not_rounded_to_nothing(trial):
    results = fit(trial.assign(age=trial.age * 1e4), "seizures ~ age")
    text = gee3.table(results, terms="age").frame.estimate.iloc[0]
    assert float(text.split()[0]) == pytest.approx(results.params["age"], rel=0.5)


def test_names_stay_text(trial):
    name = r"=<b>|*_$1$%&\x"
    results = fit(trial.assign(arm=trial.treatment.replace("progabide", name)), "seizures ~ arm")
    table = gee3.table({name: results}, labels={"arm": name})
    markup = table.as_html()
    assert "<b>" not in markup
    assert html.unescape(markup.replace("<span>$</span>", "$")).count(name) == 3
    assert table.as_latex().count(r"=$<$b$>$$|$*\_\$1\$\%\&\textbackslash{}x") == 3
    assert table.as_markdown().count(r"=\<b\>\|\*\_\$1\$%\&\\x") == 3
    cells = [text for row in csv.reader(io.StringIO(table.as_csv())) for text in row]
    assert cells.count("'" + name) == 3 and name not in cells


@pytest.mark.filterwarnings("ignore:The fits are all the same")
def test_every_kind_of_fit_has_a_table(trial):
    pigs = gee3.datasets.load_pigs()
    fits = [
        gee3.nonlinear_gee("weight ~ SSlogis(week, Asym, xmid, scal)", "pig", pigs).fit(),
        gee3.GEE3(pigs.weight.to_numpy(), pigs[["week"]].to_numpy(), pigs.pig.to_numpy()).fit(),
        fit(trial, "seizures ~ age", cov_struct="exchangeable", estimator="moments"),
        gee3.pool([fit(trial, "seizures ~ bs(age, df=4)")] * 2),
    ]
    for results in fits:
        column = gee3.table(results, digits=4).frame.loc["Mean"].estimate
        np.testing.assert_allclose(
            [float(text.split()[0]) for text in column], results.params, atol=1e-4
        )
    assert f"{fits[2].cov_struct.dep_params:.2f}" in gee3.table(fits[2]).as_text()


def test_narrow_limits_and_splines_stay_readable():
    pigs = gee3.datasets.load_pigs().assign(hour=lambda frame: 168 * frame["week"])
    results = gee3.gee("weight ~ hour", "pig", pigs, scale_formula="~ ns(week, 2)").fit()
    frame = gee3.table(results).frame
    low, high = results.conf_int().loc["hour"]
    assert f"{low:.2f}" == f"{high:.2f}"
    assert frame.loc["Mean"].estimate.iloc[1].endswith(f"({low:.3f}, {high:.3f})")
    assert list(frame.loc["Scale"].index.get_level_values(-1)[1:]) == ["basis 1", "basis 2"]


@pytest.mark.parametrize("start", ["", "0 + "])
def test_levels_are_shown_as_they_are_written(trial, start):
    names = ["T.cruzi", "a]:b", "x][y", pd.Interval(2, 3)]
    data = trial.assign(kind=pd.Categorical.from_codes(trial.visit - 1, pd.Index(names)))
    frame = gee3.table(fit(data, f"seizures ~ {start}kind"), terms="kind").frame
    assert list(frame.loc["Mean"].index) == [("kind", str(name)) for name in names]


def test_each_coefficient_of_an_interaction_has_its_own_levels(trial):
    results = fit(trial, "seizures ~ C(visit, Treatment(2)):treatment + age:C(visit, Sum)")
    column = gee3.table(results, digits=6).frame.loc["Mean"].estimate
    for key, name in {
        ("treatment", "progabide"): "treatment[T.progabide]",
        ("visit \xd7 treatment", "3, placebo"): "C(visit, Treatment(2))[T.3]:treatment[placebo]",
        ("age \xd7 visit", "S.2"): "age:C(visit, Sum)[S.2]",
    }.items():
        assert column[key].startswith(f"{results.params[name]:.6f}")


@pytest.mark.filterwarnings("ignore:The fits are all the same")
def test_headings_and_notes_say_what_the_numbers_are(trial):
    def text(results, **keywords):
        return " ".join(gee3.table(results, **keywords).as_text().split())

    assert "Poisson family, log link" in text(fit(trial, "seizures ~ age"))
    cells = text(fit(trial, "seizures ~ 0 + treatment + age"), exponentiate=True)
    assert "not ratios: treatment." in cells
    deviations = fit(trial, "seizures ~ log_base", corr_formula="~ 0 + C(lag(visit), Sum)")
    assert "Correlation (95% CI)" not in text(deviations)
    assert "Rate ratio" in text(
        fit(trial, "I(seizures > 4) ~ 1", exposure="age"), exponentiate=True
    )
    modified = fit(trial, "I(seizures > 4) ~ treatment")
    assert "Risk ratio" in text(gee3.pool([modified] * 2), exponentiate=True)
    bare = fit(trial, "I(seizures > 4) ~ treatment")
    bare.remove_data()
    assert "Risk ratio" in text(bare, exponentiate=True)


@pytest.mark.parametrize(
    "model", [{"cov_struct": gee3.cov_struct.Nested("half")}, {"corr_formula": "~ same(half)"}]
)
def test_nested_correlations_are_shown_on_their_own_scale(trial, model):
    data = trial.assign(half=trial.visit > 2)
    results = fit(data, "seizures ~ log_base", corr_link="fisherz", **model)
    sums = results.corr_results.t_test([[1, 0], [1, 1]])
    expected = [cell(*row) for row in np.tanh(np.c_[sums.effect, sums.conf_int()] / 2)]
    found = gee3.table(results).frame.loc["Pairs of rows"].estimate.droplevel("level")
    assert found.to_dict() == dict(zip(["Different half", "Same half"], expected, strict=True))
