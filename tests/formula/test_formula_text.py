"""No part of a formula is lost or reread on the way from its text to its terms."""

import pickle

import numpy as np
import pandas as pd
import patsy
import pytest
from numpy.testing import assert_allclose
from statsmodels.genmod import families
from statsmodels.genmod.families import links

import gee3
from gee3._formula.formula import read_description


@pytest.mark.parametrize(
    "left", ["y - z", "y - 1", "y + 0", "y**2", "y + y", "y * y", "-y", "y / z"]
)
def test_operators_on_the_left_are_refused(data, left):
    with pytest.raises(gee3.DataError, match="For arithmetic, write I"):
        gee3.gee(f"{left} ~ x", "id", data)
    with pytest.raises(gee3.DataError, match="For arithmetic, write I"):
        gee3.nonlinear_gee(f"{left} ~ a * x", "id", data, start={"a": 1})


def test_sums_are_read_as_patsy_reads_them():
    rng = np.random.default_rng(0)
    pieces = ["a", "b", "c", "d", "a:b", "b * c", "c / d", "0", "1", "(a - 1)", "(b + 1 + d)", "-1"]
    for _ in range(300):
        signs = rng.choice(["+", "+", "-"], 7)
        text = "y ~ a" + "".join(f" {sign} {rng.choice(pieces)}" for sign in signs)
        found, expected = read_description(text, "formula"), patsy.ModelDesc.from_formula(text)
        assert found.describe() == expected.describe()


def test_three_thousand_terms(data):
    names = [f"v{k}" for k in range(3000)]
    assert len(read_description("y ~ " + " + ".join(names), "formula").rhs_termlist) == 3001
    for side in (f"I({' + '.join(['x'] * 3000)})", ":".join(names), " - ".join(names)):
        with pytest.raises(gee3.DataError, match="too deeply"):
            gee3.gee(f"y ~ {side}", "id", data)


@pytest.mark.parametrize(
    "term",
    ["Q(name)", "Q('a' + ' b')", "Q(names[0])", "Q('None')", "Q(7)", "sum(Q(n) for n in names)"],
)
def test_quoting(data, term):
    name, names = "a b", ["a b"]  # noqa: F841
    data["a b"] = data["None"] = data[7] = data.x.mask(data.index == 4)
    side = f"I({term} - np.mean({term}))"
    found = gee3.gee(f"y ~ {side}", "id", data).fit()
    expected = gee3.gee("y ~ center(Q('a b'))", "id", data).fit()
    assert_allclose(found.params, expected.params)
    found = pickle.loads(pickle.dumps(found))
    assert_allclose(found.predict(data[3:6]), expected.predict(data[3:6]))


def test_quoting_a_column_that_is_not_there(data):
    name = "xx"  # noqa: F841
    with pytest.raises(gee3.DataError, match="names 'xx', which is not a column"):
        gee3.gee("y ~ Q(name)", "id", data)


@pytest.mark.parametrize(
    "factor",
    [
        patsy.LookupFactor("x-z"),
        patsy.LookupFactor("t", force_categorical=True),
        patsy.LookupFactor("arm", True, patsy.Treatment("b"), ("c", "b", "a")),
        patsy.LookupFactor("arm", True, patsy.Sum),
        patsy.EvalFactor("x - z"),
        patsy.EvalFactor("x ** 2"),
        patsy.EvalFactor("np.log(z)"),
    ],
    ids=str,
)
@pytest.mark.parametrize("intercept", [[], [patsy.INTERCEPT]], ids=len)
def test_a_model_description(data, factor, intercept):
    data["x-z"] = data.k
    response = patsy.Term([patsy.EvalFactor("y - w")])
    description = patsy.ModelDesc([response], [*intercept, patsy.Term([factor])])
    endog, exog = patsy.dmatrices(description, data)
    model = gee3.gee(description, "id", data)
    for found in (model, pickle.loads(pickle.dumps(model))):
        assert_allclose(found.endog, endog[:, 0])
        assert_allclose(found.exog, exog)


@pytest.mark.parametrize(
    "name",
    ["%share", "Intercept", "2nd", "a b", "a$", "it's", "class", "a(", "a?", "#a", "a\\", "None"],
)
def test_an_awkward_name_is_refused_bare_and_taken_quoted(data, name):
    renamed = data.rename(columns={"x": name})
    with pytest.raises(gee3.DataError):
        gee3.gee(f"y ~ {name}", "id", renamed)
    assert_allclose(gee3.gee(f"y ~ Q({name!r})", "id", renamed).exog[:, 1], data.x)


@pytest.mark.parametrize(
    "term",
    [
        "C(visit, Treatment(2))",
        "C(visit, Treatment(reference=0))",
        "C(visit, Sum(omit=2))",
        "C(visit.astype(str), Treatment(1))",
        "C(visit - 3, Treatment(-1))",
        "C(letter, Treatment(1))",
        "C(letter, Treatment('b'))",
    ],
)
def test_a_reference_without_rows_does_not_pass_to_another_level(data, term):
    data = data.assign(visit=data.t + 1, letter=list("abcd") * 40, y=data.y.mask(data.t == 1))
    with pytest.raises(gee3.DataError, match="levels in use"):
        gee3.gee(f"y ~ {term}", "id", data)


@pytest.mark.parametrize("term", ["C(arm, Treatment(1))", "C(t, Treatment(-1))", "C(t, Sum(0))"])
def test_a_plain_position_is_taken(data, term):
    expected = patsy.dmatrix(term, data, return_type="dataframe")
    model = gee3.gee(f"y ~ {term}", "id", data)
    pd.testing.assert_frame_equal(pd.DataFrame(model.exog, columns=model.exog_names), expected)


@pytest.mark.parametrize("term", ["cr(x, df=4)", "arm * cc(x, df=4)"])
def test_a_spline_that_holds_the_intercept_names_its_remedy(data, term):
    with pytest.raises(gee3.DataError, match=r"constraints='center', or use ns\(\)"):
        gee3.gee(f"y ~ {term}", "id", data).fit()


def test_a_new_formula_sees_todays_names_and_an_old_one_its_own(data):
    degree, cut = 1, 2.0
    model = gee3.gee("y ~ poly(x, degree)", "id", data, scale_formula="~ I(z > cut)")
    assert len(model.update(formula="y ~ I(z > cut)").exog_names) == 2
    degree, cut = 3, 99.0  # noqa: F841
    updated = model.update(formula="y ~ poly(x, degree)")
    assert len(updated.exog_names) == 4
    assert_allclose(updated._model.design.scale.design[1], data.z > 2)
    assert len(model.update(cov_struct="exchangeable").exog_names) == 2
    with pytest.raises(gee3.DataError, match="'cut' has changed since scale_formula"):
        model.update(formula="y ~ I(k > cut)")


@pytest.mark.parametrize(
    ("text", "family"),
    [
        ("gaussian", families.Gaussian()),
        ("Poisson", families.Poisson()),
        ("binomial", families.Binomial()),
        ("binomial(probit)", families.Binomial(links.Probit())),
        ("Gamma(link='log')", families.Gamma(links.Log())),
        ("inverse.gaussian(log)", families.InverseGaussian(links.Log())),
    ],
)
def test_a_family_by_name(data, text, family):
    found, expected = (gee3.gee("I(z / 4) ~ x", "id", data, family=f).fit() for f in (text, family))
    for results in (found, pickle.loads(pickle.dumps(found))):
        assert type(results.family) is type(family)
        assert_allclose(results.fittedvalues, expected.fittedvalues)


@pytest.mark.parametrize(
    ("text", "hint"),
    [("binomal", "mean 'binomial'"), ("poisson(lg)", "mean 'log'"), ("negative binomial", "alpha")],
)
def test_a_family_that_its_name_does_not_settle(data, text, hint):
    with pytest.raises(ValueError, match=hint):
        gee3.gee("count ~ x", "id", data, family=text)
