"""Nesting is a matter of fitted values, not of names."""

import numpy as np
import pytest
import statsmodels.api as sm

import gee3


def test_lic_does_not_depend_on_coding(fit):
    small = fit("y ~ arm", scale_formula="~ site", cov_struct="exchangeable")
    one = fit("y ~ arm + x", scale_formula="~ site + x", corr_formula="~ C(lag(t))")
    other = fit("y ~ 0 + I(9 * x + 1) + arm", scale_formula="~ 0 + site + x", cov_struct="toeplitz")
    assert small.lic(one) == pytest.approx(small.lic(other), rel=1e-7)
    assert small.lic(one) > small.lic()


def test_an_offset_is_a_coefficient_held_at_one(fit):
    large = fit("y ~ x", cov_struct="ar1")
    test = gee3.anova(fit("y ~ 1", offset="x", cov_struct="ar1"), large)
    assert test["statistic"] == pytest.approx(((large.params["x"] - 1) / large.bse["x"]) ** 2)


def test_a_constant_is_nested_under_any_link(fit):
    large = fit("y ~ x", corr_formula="~ lag(t)", corr_link="fisherz", scale_link="identity")
    test = gee3.anova(fit("y ~ x", cov_struct="exchangeable"), large)
    assert test["statistic"] == pytest.approx(large.corr_results.tvalues.iloc[1] ** 2)


def test_ar1_is_a_curve_inside_toeplitz(fit):
    small, large = fit("y ~ x", cov_struct="ar1"), fit("y ~ x", cov_struct="toeplitz")
    rho = small.corr_results.params.iloc[0]
    contrasts = np.array([[-2 * rho, 1, 0], [-3 * rho**2, 0, 1]])
    difference = contrasts @ (large.corr_results.params.to_numpy() - rho ** np.arange(1, 4))
    cov = contrasts @ large.corr_results.cov_params().to_numpy() @ contrasts.T
    test = gee3.anova(small, large)
    assert (test["statistic"], test["df"]) == pytest.approx(
        (difference @ np.linalg.solve(cov, difference), 2)
    )


def test_independence_is_nested_in_a_structure(fit):
    large = fit("y ~ x", cov_struct="exchangeable")
    test = gee3.anova(fit("y ~ x"), large)
    assert test["statistic"] == pytest.approx(large.corr_results.tvalues.iloc[0] ** 2)


@pytest.mark.parametrize(
    ("formula", "keywords", "message"),
    [
        ("count ~ noise", {}, "its mean model is not a special case"),
        ("count ~ 1", {"offset": "noise"}, "its mean model is not a special case"),
        ("count ~ 1", {"scale_formula": "~ x"}, "its scale model"),
        ("count ~ 1", {"cov_struct": "ar1"}, "its correlation model"),
        ("count ~ 1", {"family": sm.families.Poisson()}, "links differ"),
        ("count ~ 1", {"varfunc": lambda mu: 1 + mu**2}, "variance functions differ"),
        ("count ~ 1", {"estimator": "moments"}, "estimate the scale and correlation differently"),
    ],
)
def test_fits_that_are_not_nested(fit, formula, keywords, message):
    large = fit("count ~ x", cov_struct="exchangeable")
    with pytest.raises(gee3.DataError, match=message):
        fit(formula, **keywords).lic(large)


COMPARISONS = {
    "compare": lambda small, large: gee3.compare([small, large]),
    "anova": gee3.anova,
    "lic": lambda small, large: small.lic(large),
    "qic": lambda small, large: small.qic(large),
}


@pytest.mark.parametrize("comparison", COMPARISONS.values(), ids=COMPARISONS)
@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda frame: {"frame": frame[1:]}, "different rows: 3(19|20) and 3(20|19)"),
        (lambda frame: {"frame": frame[::-1]}, "another order"),
        (lambda frame: {"frame": frame.assign(y=frame["count"])}, "different responses"),
        (lambda frame: {"frame": frame.assign(id=frame.index % 80)}, "different clusters"),
        (lambda frame: {"var_weights": "w"}, "different weights"),
    ],
)
def test_different_data(fit, full, visits, comparison, change, message):
    with pytest.raises(gee3.DataError, match=message):
        comparison(fit("y ~ x", **change(visits)), full)


def test_the_clusters_labels_do_not_matter(fit, full, visits):
    keywords = {"cov_struct": "exchangeable"}
    renamed = fit("y ~ x", frame=visits.assign(id=-visits["id"]), **keywords)
    assert renamed.lic(full) == pytest.approx(fit("y ~ x", **keywords).lic(full))


def test_a_model_in_place_of_a_fit(full):
    with pytest.raises(TypeError, match=r"Call its fit\(\) first"):
        gee3.select(full.model)
