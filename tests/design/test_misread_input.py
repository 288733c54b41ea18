"""Input that could be ignored or misread is followed, or draws a warning whose remedy works."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm

import gee3
from gee3 import DataError, DataWarning


@pytest.fixture
def data(data):
    codes = np.digitize(data.y, [0.5, 1.5]) + 1
    return data.assign(
        code=codes,
        grade=np.array(["", "absent", "mild", "severe"])[codes],
        ill=np.where(data.event, "yes", "no"),
    )


def with_mark(column, mark):
    return column.astype(type(mark)).mask(column.index % 17 == 0, mark)


@pytest.mark.parametrize(
    ("contrast", "reference"),
    [("Treatment('mild')", "mild"), ("Treatment(1)", "mild"), ("Treatment", "absent")],
)
def test_treatment_gives_a_nominal_response_its_reference(data, contrast, reference):
    found = gee3.nominal_gee(f"C(grade, {contrast}) ~ x", "id", data).fit()
    expected = gee3.nominal_gee("grade ~ x", "id", data, reference=reference).fit()
    pd.testing.assert_series_equal(found.params, expected.params)


@pytest.mark.parametrize(
    ("build", "response", "options"),
    [
        (gee3.nominal_gee, "C(grade, Sum)", {}),
        (gee3.nominal_gee, "C(grade, Treatment('none'))", {}),
        (gee3.nominal_gee, "C(grade, Treatment('mild'))", {"reference": "absent"}),
        (gee3.ordinal_gee, "C(code, Treatment(3))", {}),
        (gee3.gee, "C(code, Treatment(3))", {}),
    ],
)
def test_a_contrast_that_is_not_followed_warns(data, build, response, options):
    with pytest.warns(DataWarning, match="contrast in the response .* has no effect"):
        build(f"{response} ~ x", "id", data, **options)


def test_treatment_on_a_binary_response(data):
    def params(response):
        return gee3.gee(f"{response} ~ x", "id", data, family="binomial").fit().params

    with pytest.warns(DataWarning, match=r"probability of 'yes'.*levels=\['yes', 'no'\]"):
        ignored = params("C(ill, Treatment('yes'))")
    np.testing.assert_allclose(ignored, params("C(ill, Treatment('no'))"))
    np.testing.assert_allclose(ignored, -params("C(ill, levels=['yes', 'no'])"))


@pytest.mark.parametrize("mark", [".", "?", "-", 999, -99])
def test_a_mark_for_a_missing_value_is_named_wherever_it_is_a_level(data, mark):
    data = data.assign(code=with_mark(data.code, mark), site=with_mark(data.id, mark))
    for build, formula, groups in [
        (gee3.nominal_gee, "code ~ x", "id"),
        (gee3.nominal_gee, "C(code) ~ x", "id"),
        (gee3.gee, "y ~ C(code)", "id"),
        (gee3.gee, "y ~ x", "site"),
    ]:
        with pytest.warns(DataWarning, match="missing value") as caught:
            build(formula, groups, data)
        assert len(caught) == 1 and repr(mark) in str(caught[0].message)
        build(formula, groups, data.mask(data == mark))


def test_words_among_the_codes_of_a_response(data):
    data["code"] = with_mark(data.code, "refused")
    with pytest.warns(DataWarning, match="mostly numbers, but has the text 'refused'"):
        gee3.nominal_gee("code ~ x", "id", data)
    gee3.nominal_gee("code ~ x", "id", data.astype({"code": "category"}))


def test_levels_that_only_resemble_marks_do_not_warn(data):
    for levels in (["-", "+", "++"], ["None", "Some", "Unknown"], [33, 66, 99]):
        gee3.nominal_gee("g ~ x", "id", data.assign(g=np.array(levels)[data.code - 1]))


def test_the_advice_on_text_among_numbers_works(data):
    data["x"] = with_mark(data.x, ".")
    with pytest.raises(DataError, match=r"to_numeric\(column, errors='coerce'\)"):
        gee3.gee("x ~ z", "id", data)
    assert (
        gee3.gee("x ~ z", "id", data.assign(x=pd.to_numeric(data.x, errors="coerce"))).nobs == 150
    )


@pytest.mark.parametrize("build", [gee3.gee, gee3.ordinal_gee, gee3.nominal_gee])
def test_a_response_outside_its_levels_is_named(data, build):
    with pytest.raises(DataError, match="outside its levels: 'severe'"):
        build("C(grade, levels=['absent', 'mild']) ~ x", "id", data)


def test_a_pair_helper_may_be_spelt_as_in_the_formula(data):
    formula = '~ distance(x,z) + both(site=="north")'
    corr = gee3.gee("y ~ x", "id", data, corr_formula=formula).fit().corr_results
    found = corr.predict({"distance(x,z)": [2.0], 'both(site=="north")': [1]})
    assert found.iloc[0] == pytest.approx(corr.params @ [1, 2, 1])
    with pytest.raises(DataError, match="pass the rows too"):
        corr.predict(groups="id")


def test_options_that_would_do_nothing(data):
    with pytest.warns(DataWarning, match="corr_varfunc has no effect"):
        gee3.gee("y ~ x", "id", data, corr_varfunc="normal_product")
    with pytest.raises(DataError, match="drop_cols cannot be used without a formula"):
        gee3.GEE3(data.y, data[["x", "z"]], data.id, drop_cols=["z"])


def test_the_advice_on_pseudo_values_works(data):
    data["risk"] = 1.2 * data.event - 0.1
    with pytest.raises(DataError, match=r"pseudo-values.*gaussian\(logit\).*varfuncs.binary"):
        gee3.gee("risk ~ 1", "id", data, family="binomial")
    options = {"family": "gaussian(logit)", "varfunc": sm.families.varfuncs.binary}
    fit = gee3.gee("risk ~ 1", "id", data, **options).fit()
    assert fit.fittedvalues.iloc[0] == pytest.approx(data.risk.mean())


@pytest.mark.parametrize("build", [gee3.ordinal_gee, gee3.nominal_gee])
def test_statsmodels_structures_for_categories(data, build):
    def params(structure):
        return build("code ~ x", "id", data, cov_struct=structure).fit().joint_results.params

    assert params(sm.cov_struct.OrdinalIndependence()).equals(params("independence"))
    with pytest.warns(DataWarning, match="stands in for statsmodels' GlobalOddsRatio"):
        found = params(sm.cov_struct.GlobalOddsRatio("ordinal"))
    assert found.equals(params("exchangeable"))


def test_the_caveat_on_binary_bounds_advises_odds_ratios_only_where_they_work():
    """Simulated, with means so far apart that a common correlation passes its bounds."""
    rng, ids = np.random.default_rng(0), np.arange(200).repeat(3)
    data = pd.DataFrame({"id": ids, "x": rng.normal(size=600)})
    data["y"] = 1 * (1.5 * data.x + rng.logistic(size=200)[ids] + rng.normal(size=600) > 0)
    model = gee3.gee("y ~ x", "id", data, family="binomial", cov_struct="exchangeable")
    with pytest.warns(DataWarning, match="pass the bounds.*try association='odds_ratio'"):
        model.fit()
    assert model.update(association="odds_ratio").fit().converged
    with pytest.warns(DataWarning, match=r"pass the bounds.*still hold\.$"):
        model.update(estimator="gaussian").fit()
