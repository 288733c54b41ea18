import numpy as np
import pytest
from scipy.integrate import quad

import gee3
from gee3.geepack import QIC, anova, compCoef, geeglm

OPTIONS = {"id": "patient", "corstr": "ar1", "epsilon": 1e-11, "maxit": 500}


@pytest.fixture(scope="module")
def nested(studies):
    terms = "treatment + log_base", "age + treatment * log_base + factor(visit)"
    return [geeglm(f"seizures ~ {text}", "poisson", studies.gaps, **OPTIONS) for text in terms]


def test_terms_are_tested_in_rs_order(nested, geepack_gives):
    table = anova(nested[1])
    assert list(table.index) == [
        "age",
        "treatment",
        "log_base",
        "factor(visit)",
        "treatment:log_base",
    ]
    np.testing.assert_allclose(table, geepack_gives["sequential"], rtol=1e-6, atol=1e-15)


def test_two_fits_are_tested_in_either_order(nested, geepack_gives):
    for fits in (nested, nested[::-1]):
        np.testing.assert_allclose(anova(*fits), geepack_gives["nested"], rtol=1e-6)


def test_compcoef_matches_geepack(nested, geepack_gives):
    delta, variance = compCoef(*nested)
    assert list(delta.index) == list(nested[0].params.index)
    np.testing.assert_allclose(delta, geepack_gives["comp_coef"]["delta"], rtol=1e-7)
    np.testing.assert_allclose(variance, geepack_gives["comp_coef"]["variance"], rtol=1e-7)


def test_qic_has_a_row_for_each_fit_and_always_uses_the_sandwich(nested):
    table = QIC(nested[0], nested[1].get_robustcov_results("jack"))
    np.testing.assert_allclose(table, [QIC(fit) for fit in nested])


def test_gamma_quasi_likelihoods_differ_by_the_defining_integral(studies):
    data = studies.pigs.query("week <= 2")
    fits = [geeglm(f"weight ~ {term}", "Gamma", data, id="pig") for term in ("1", "week")]
    rows = zip(data["weight"], fits[0].fittedvalues, fits[1].fittedvalues, strict=True)
    gain = sum(quad(lambda t, y: (y - t) / t**2, low, high, y)[0] for y, low, high in rows)
    assert QIC(*fits)["Quasi Lik"].diff().iloc[1] == pytest.approx(gain)


def test_fits_that_cannot_be_compared_are_refused(nested, studies):
    fewer = geeglm("seizures ~ log_base", "poisson", studies.gaps, subset="age > 20", id="patient")
    with pytest.raises(gee3.DataError, match="same clusters"):
        compCoef(nested[0], fewer)
    with pytest.raises(gee3.DataError, match="numbers of rows"):
        QIC(nested[0], fewer)
    with pytest.raises(TypeError, match="geeglm or geese"):
        QIC(gee3.gee("seizures ~ age", "patient", studies.gaps).fit())
