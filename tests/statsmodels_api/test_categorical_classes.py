"""OrdinalGEE and NominalGEE, against statsmodels' own fits."""

import pickle

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm

import gee3

DATA = gee3.datasets.load_respdis().assign(grade=lambda data: data.status.cat.codes)
COLUMNS = DATA[["active", "visit"]].astype(float)


@pytest.fixture
def pyplot():
    pyplot = pytest.importorskip("matplotlib.pyplot")
    yield pyplot
    pyplot.close("all")


def test_ordinal_arrays_give_statsmodels_fit():
    arrays = DATA.grade.to_numpy(), COLUMNS.to_numpy(), DATA.patient.to_numpy()
    theirs = sm.OrdinalGEE(*arrays, cov_struct=sm.cov_struct.OrdinalIndependence()).fit()
    ours = gee3.OrdinalGEE(*arrays, None, sm.families.Binomial()).fit()
    assert isinstance(ours.params, np.ndarray)
    assert np.allclose(ours.params, theirs.params, atol=1e-5)
    assert np.allclose(ours.bse, theirs.bse, atol=1e-5)
    for predicted in (ours.predict(arrays[1]), ours.model.predict(ours.params, arrays[1])):
        assert np.allclose(predicted, ours.fittedvalues)
    assert isinstance(ours.model.update(link="probit").fit().params, np.ndarray)


def test_nominal_arrays_give_the_multinomial_logit():
    exog = sm.add_constant(COLUMNS).assign(active=COLUMNS.active > 0)
    ours = gee3.NominalGEE(DATA.grade, exog, DATA.patient, reference=0).fit()
    theirs = sm.MNLogit(DATA.grade, exog.astype(float)).fit(disp=False)
    assert list(ours.params.index[:3]) == ["const[1]", "active[1]", "visit[1]"]
    assert np.allclose(ours.params, theirs.params.to_numpy().T.ravel(), atol=1e-6)


def test_a_binomial_family_gives_its_link():
    family = sm.families.Binomial(sm.families.links.Probit())
    ours = gee3.OrdinalGEE.from_formula("grade ~ 0 + active", "patient", DATA, family=family)
    expected = gee3.ordinal_gee("grade ~ active", "patient", DATA, link="probit")
    assert np.allclose(ours.fit().params, expected.fit().params)
    assert type(ours.update(link="logit")) is gee3.OrdinalGEE


def test_a_saved_fit_keeps_its_class_under_the_public_name():
    fit = gee3.OrdinalGEE(DATA.grade.to_numpy(), COLUMNS.to_numpy(), DATA.patient).fit()
    saved = pickle.dumps(fit)
    assert b"_statsmodels" not in saved
    loaded = pickle.loads(saved)
    assert type(loaded.model) is gee3.OrdinalGEE
    assert isinstance(loaded.params, np.ndarray)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"exog": sm.add_constant(COLUMNS)}, "'const' of exog is constant"),
        ({"endog": DATA.grade[:5]}, "one category for each of the 444 rows"),
        ({"family": sm.families.Poisson()}, "family cannot be used"),
    ],
)
def test_bad_arrays_are_named(changes, message):
    given = {"endog": DATA.grade, "exog": COLUMNS, "groups": DATA.patient} | changes
    with pytest.raises(gee3.DataError, match=message):
        gee3.OrdinalGEE(**given)


@pytest.mark.parametrize("build", [gee3.ordinal_gee, gee3.nominal_gee])
def test_the_distribution_is_drawn_at_the_means_of_the_other_columns(pyplot, build):
    fit = build("status ~ active + visit", "patient", DATA).fit()
    lines = fit.plot_distribution(exog_values=[{"active": 0}, {"active": 1}]).axes[0].lines
    expected = fit.predict(pd.DataFrame({"active": [0, 1], "visit": DATA.visit.mean()}))
    assert np.allclose([line.get_ydata() for line in lines], expected)
    assert [line.get_label() for line in lines] == ["active = 0", "active = 1"]
    with pytest.raises(gee3.DataError, match="Did you mean 'active'"):
        fit.plot_distribution(exog_values=[{"activ": 0}])


@pytest.mark.parametrize(
    "structure", [sm.cov_struct.GlobalOddsRatio("ordinal"), sm.cov_struct.Exchangeable()]
)
def test_the_exchangeable_odds_ratio_stands_in_with_a_warning(structure):
    with pytest.warns(gee3.DataWarning, match="stands in"):
        model = gee3.OrdinalGEE(DATA.grade, COLUMNS, DATA.patient, cov_struct=structure)
    expected = gee3.ordinal_gee(
        "grade ~ active + visit", "patient", DATA, cov_struct="exchangeable"
    )
    assert np.allclose(model.fit().params, expected.fit().params)
