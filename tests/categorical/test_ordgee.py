"""``ordgee`` translates to ``ordinal_gee``."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import gee3
from gee3.geepack import QIC, ordgee

TIGHT = {"epsilon": 1e-10, "maxit": 200}


@pytest.mark.parametrize("corstr", ["independence", "exch", "unstructured"])
def test_it_is_the_fit_of_ordinal_gee(visits, corstr):
    theirs = ordgee(
        "ordered(y) ~ x + offset(shift)", id="id", waves="t", data=visits, weights="w",
        mean_link="probit", corstr=corstr, subset="id != 7", **TIGHT,
    )  # fmt: skip
    ours = gee3.ordinal_gee(
        "y ~ x", "id", visits.query("id != 7"), "probit", time="t", weights="w", offset="shift",
        cov_struct=corstr.replace("exch", "exchangeable"),
    ).fit(ctol=1e-10)  # fmt: skip
    assert_allclose(theirs.joint_results.params, ours.joint_results.params, atol=1e-8)
    assert_allclose(theirs.cov_yf, ours.cov_yf, atol=1e-8)


def test_rev_models_the_lower_tail(visits):
    options = {"id": "id", "data": visits, "corstr": "exchangeable", **TIGHT}
    lower = ordgee("ordered(y) ~ x", mean_link="cloglog", rev=True, **options)
    assert list(lower.params.index) == ["I(y<=0)", "I(y<=1)", "I(y<=2)", "x"]
    upper = gee3.ordinal_gee("y ~ x", "id", visits, "loglog", cov_struct="exchangeable").fit(
        ctol=1e-10
    )
    assert_allclose(lower.params, -upper.params, atol=1e-8)
    assert_allclose(lower.mu, upper.mu, atol=1e-8)


def test_z_has_equal_rows_for_each_pair(visits):
    first = gee3.pairs(visits["id"])["first"]
    z = np.column_stack([np.ones(len(first)), visits["arm"][first]]).repeat(9, axis=0)
    options = {"id": "id", "data": visits, "corstr": "exchangeable", **TIGHT}
    ours = gee3.ordinal_gee("y ~ x", "id", visits, corr_formula="~ arm").fit(ctol=1e-10)
    theirs = ordgee("ordered(y) ~ x", z=z, **options)
    assert_allclose(theirs.corr_results.params, ours.corr_results.params, atol=1e-8)
    assert_allclose(theirs.anova(), ours.anova(), rtol=1e-6)
    with pytest.raises(gee3.DataError, match="needs 9 for each pair"):
        ordgee("ordered(y) ~ x", z=z[1:], **options)
    z[10, 0] = 2
    with pytest.raises(gee3.DataError, match="Rows 9 to 17 of z"):
        ordgee("ordered(y) ~ x", z=z, **options)


def test_qic_under_independence_is_pans(visits):
    fit = ordgee("ordered(y) ~ x", id="id", data=visits, **TIGHT)
    assert_allclose(QIC(fit)[["QIC", "QICu"]], fit.qic())


@pytest.mark.parametrize(
    ("formula", "options", "error", "message"),
    [
        ("ordered(y) ~ x", {"ooffset": [0.0]}, NotImplementedError, "ooffset"),
        ("ordered(y) ~ x", {"int_const": False}, NotImplementedError, "nonparallel="),
        ("ordered(y) ~ x", {"scale_fix": False}, gee3.DataError, "no scale"),
        ("ordered(y) ~ x", {"corstr": "ar1"}, ValueError, "corstr must be"),
        ("ordered(y) ~ x", {"corstr": "userdefined"}, gee3.DataError, "needs z"),
        ("factor(f) ~ x", {}, gee3.DataError, "has no order"),
        ("f ~ x", {}, gee3.DataError, "has no order"),
    ],
)
def test_what_it_lacks_is_refused(visits, formula, options, error, message):
    with pytest.raises(error, match=message):
        ordgee(formula, id="id", data=visits, **options)
