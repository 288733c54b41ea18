"""Doubtful input and doubtful fits give a warning, which the summary repeats."""

import re

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from statsmodels.tools.sm_exceptions import ConvergenceWarning, PerfectSeparationWarning

import gee3
from gee3 import DataWarning


def check(category, pattern, fit):
    """`fit()` warns at the caller's line, only in named categories, and the summary says so too."""
    with pytest.warns() as caught:
        results = fit()
    named = (DataWarning, gee3.IndefiniteWarning, ConvergenceWarning, PerfectSeparationWarning)
    assert all(issubclass(item.category, named) for item in caught)
    (found,) = [item for item in caught if re.search(pattern, str(item.message))]
    assert found.category is category
    assert "tests" in found.filename
    assert " ".join(str(found.message).split()) in " ".join(str(results.summary()).split())
    return results


def test_no_convergence(data, build):
    model = build(data, scale="z", cov_struct="exchangeable")
    assert not check(ConvergenceWarning, "did not converge", lambda: model.fit(maxiter=1)).converged


@pytest.mark.parametrize("structure", ["independence", "exchangeable"])
def test_complete_separation(data, build, structure):
    model = build(data.assign(y=data.x > 0), family=sm.families.Binomial(), cov_struct=structure)
    check(PerfectSeparationWarning, "Complete separation by 'x'", model.fit)


@pytest.mark.parametrize("structure", ["independence", "exchangeable"])
@pytest.mark.parametrize(
    ("response", "family"), [("event", sm.families.Binomial()), ("count", sm.families.Poisson())]
)
def test_partial_separation(data, build, response, family, structure):
    data["rare"] = (data.id % 8 == 0).astype(int)
    data.loc[data.rare == 1, response] = 0
    model = build(data, response, ["x", "rare"], family=family, cov_struct=structure)
    check(PerfectSeparationWarning, "Partial separation by 'rare'", model.fit)


def test_separation_by_a_reference_level_names_the_term(data):
    data.loc[data.arm == "a", "event"] = 1
    model = gee3.gee("event ~ x + arm", "id", data, family=sm.families.Binomial())
    check(PerfectSeparationWarning, "Partial separation by 'arm'", model.fit)


def test_a_repaired_matrix(data, build):
    data["y"] += 5 * np.sin(data.id)  # a band of correlations near 1 is indefinite
    model = build(data, time="t", cov_struct=gee3.cov_struct.Stationary(1))
    check(gee3.IndefiniteWarning, "not positive definite", model.fit)


def test_no_more_clusters_than_coefficients(data, build):
    check(DataWarning, r"no more clusters \(3\)", build(data, groups="arm").fit)


@pytest.mark.parametrize("stray", ["n/a", "1,5", " 2"])
def test_text_that_is_mostly_numbers(data, stray):
    data["dose"] = data.t.astype(str).mask(data.k < 20, stray)
    for formulas in ({"formula": "y ~ dose"}, {"formula": "y ~ x", "scale_formula": "~ dose"}):
        model = dict(formulas, groups="id", data=data)
        check(DataWarning, f"'dose' is text.*{stray}", lambda m=model: gee3.gee(**m).fit())
    gee3.gee("y ~ C(dose)", "id", data)
    gee3.gee("y ~ dose", "id", data.astype({"dose": "category"}))


def test_a_cluster_level_text_that_is_mostly_numbers(data):
    data["dose"] = data.arm.map({"a": "0,5", "b": "1", "c": "2"})
    options = {"corr_formula": "~ dose"}
    check(DataWarning, "'dose' is text", lambda: gee3.gee("y ~ x", "id", data, **options).fit())


@pytest.mark.parametrize("twin", ["north ", "North", "north.", "\uff4eorth"])
def test_levels_that_look_alike(data, twin):
    data["site"] = data.site.mask(data.k < 30, twin)
    check(DataWarning, f"look alike.*'{twin}'", lambda: gee3.gee("y ~ site", "id", data).fit())
    gee3.gee("y ~ arm", "id", data.replace({"a": "AA", "b": "Aa", "c": "aa"}))


def test_gaps_that_became_text(data, build):
    data["id"], data["site"] = (
        data.id.where(data.id > 2).map(str),
        data.site.mask(data.k < 9, "nan"),
    )
    check(DataWarning, "'nan' as an id", lambda: build(data).fit())
    check(DataWarning, "'nan' as a level", lambda: gee3.gee("y ~ site", "k", data).fit())


@pytest.mark.parametrize("twin", ["p3", "P3 ", " P3"])
def test_ids_that_differ_in_case_or_spaces(data, build, twin):
    data["id"] = data.id.map("P{}".format).mask(data.index == 13, twin)
    results = check(DataWarning, f"differ only in case.*'{twin}'", lambda: build(data).fit())
    assert results.model.num_group == 41


def test_ids_that_floats_cannot_hold(data, build):
    check(DataWarning, r"2\*\*53", lambda: build(data.assign(id=data.id + 2.0**53)).fit())


@pytest.mark.parametrize("structure", ["ar1", "toeplitz", "unstructured"])
def test_a_row_dropped_from_the_middle(data, build, structure):
    data.loc[21, "y"] = np.nan
    check(DataWarning, "middle of cluster 5", lambda: build(data, cov_struct=structure).fit())
    build(data, cov_struct=structure, time="t")
    build(data, cov_struct="exchangeable")


def test_rows_dropped_from_the_ends(data, build):
    build(data.assign(y=data.y.mask(data.index == 23)), cov_struct="unstructured")
    data.loc[20, "y"] = np.nan
    build(data, cov_struct="ar1")
    check(DataWarning, "cluster 5", lambda: build(data, cov_struct="unstructured").fit())


def test_a_transformation_that_loses_rows(data):
    lost = (data.x < 0).sum()
    pattern = rf"'np.sqrt\(x\)' is not a number in {lost} rows"
    results = check(DataWarning, pattern, lambda: gee3.gee("y ~ np.sqrt(x)", "id", data).fit())
    assert results.nobs == 160 - lost


def test_a_series_in_another_order(data):
    shuffled = data.w.sample(frac=1, random_state=0)
    results = check(
        DataWarning,
        "weights has the data's index in another order",
        lambda: gee3.gee("y ~ x", "id", data, weights=shuffled).fit(),
    )
    np.testing.assert_array_equal(results.model.weights, shuffled)


def test_names_stay_text_in_html_and_latex(data):
    data["arm"] = pd.Categorical.from_codes(data.id % 3, ["a", "<b>&", "5%_$"])
    summary = gee3.gee("y ~ arm", "id", data, corr_formula="~ arm").fit().summary()
    assert "<b>&" not in summary.as_html()
    assert summary.as_html().count("&lt;b&gt;&amp;") == 2
    assert summary.as_latex().count(r"5\%\_\$") == 2
