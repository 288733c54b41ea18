"""A user's link, variance or family runs its own code, whatever it inherits from."""

import pickle
import warnings

import numpy as np
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from scipy import stats
from scipy.integrate import quad
from statsmodels.genmod.families import links, varfuncs
from statsmodels.tools.sm_exceptions import PerfectSeparationWarning

import gee3
from gee3._engine.equations.quasi import quasi_likelihood
from gee3._engine.responses.response import inverse_link, root_variance

families = sm.families


class Shifted(links.Identity):
    def __call__(self, p):
        return p - 5

    def inverse(self, z):
        return z + 5


class Stretched(links.Logit):
    """Onto (0, 10)."""

    def __call__(self, p):
        return super().__call__(p / 10)

    def inverse(self, z):
        return 10 * super().inverse(z)

    def inverse_deriv(self, z):
        return 10 * super().inverse_deriv(z)


class Softplus(links.Log):
    def __call__(self, p):
        return np.log(np.expm1(p))

    def inverse(self, z):
        return np.logaddexp(0, z)

    def inverse_deriv(self, z):
        return 1 / (1 + np.exp(-z))


class Renamed(links.Probit):
    pass


class Wedderburn(varfuncs.Binomial):
    def __call__(self, mu):
        return super().__call__(mu) ** 2


def patched_log():
    link, other = links.Log(), Softplus()
    link.inverse, link.inverse_deriv = other.inverse, other.inverse_deriv
    return link


def with_variance(family, variance):
    family.variance = variance
    return family


@pytest.fixture(scope="module")
def data(simulate_visits):
    data = simulate_visits(4)
    share = 1 / (1 + np.exp(-data["y"] / 3))
    return data.assign(share=share, score=10 * share, twice=2 * share)


CASES = {
    "identity": ("y", families.Gaussian(Shifted(), check_link=False)),
    "logit": ("score", families.Gaussian(Stretched(), check_link=False)),
    "log": ("count", families.Poisson(Softplus())),
    "name": ("count", families.Poisson(type("log", (Softplus,), {"__module__": __name__})())),
    "method": ("count", families.Poisson(patched_log())),
    "dbn": ("binary", families.Binomial(links.Probit(stats.t(3)))),
    "variance": ("share", with_variance(families.Binomial(), Wedderburn())),
    "n": ("twice", with_variance(families.Poisson(), varfuncs.Binomial(2.5))),
}


@pytest.mark.parametrize("name", CASES)
def test_the_fit_is_that_of_statsmodels(data, name):
    response, family = CASES[name]
    keywords = {"family": family, "cov_struct": sm.cov_struct.Exchangeable()}
    ours = gee3.gee(f"{response} ~ x", "id", data, **keywords).fit(ctol=1e-9)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        theirs = smf.gee(f"{response} ~ x", "id", data, **keywords).fit(
            ctol=1e-9, start_params=ours.params.to_numpy() * 0.95
        )
    assert_allclose(ours.params, theirs.params, rtol=1e-6)
    assert_allclose(ours.bse, theirs.bse, rtol=1e-6)
    assert_allclose(ours.fittedvalues, theirs.fittedvalues, rtol=1e-6)


def every_link():
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", FutureWarning)
        kinds = [kind for kind in vars(links).values() if isinstance(kind, type)]
        return [kind() for kind in kinds if links.Link in kind.__mro__[1:]] + [gee3.links.FisherZ()]


@pytest.mark.parametrize("link", every_link(), ids=lambda link: type(link).__name__)
def test_a_fast_link_is_the_links_own(link):
    eta = link(np.linspace(0.02, 0.98, 25))
    value, slope = inverse_link(link, eta)
    assert_allclose(value, link.inverse(eta), rtol=1e-13)
    assert_allclose(slope * np.ones(25), link.inverse_deriv(eta), rtol=1e-13)


VARIANCES = [
    varfuncs.constant,
    *map(varfuncs.Power, (0, 1, 1.5, 2, 3)),
    *map(varfuncs.Binomial, (1, 3)),
    *map(varfuncs.NegativeBinomial, (0.0, 0.4, -0.2)),
    Wedderburn(),
]


@pytest.mark.parametrize("variance", VARIANCES)
def test_a_fast_variance_and_its_quasi_likelihood_are_the_functions_own(variance):
    y, mu = np.array([0.1, 0.5, 0.9]), np.array([0.6, 0.2, 0.7])
    assert_allclose(root_variance(variance, mu) ** 2 * np.ones(3), variance(mu))
    integrals = [
        quad(lambda t, y=low: (y - t) / variance(np.array(t)), low, high)[0]
        for low, high in zip(y, mu, strict=True)
    ]
    assert_allclose(quasi_likelihood(variance, y, mu), integrals, rtol=1e-8)


def test_a_relative_of_the_probit_still_shows_separation(data):
    data = data.assign(binary=data["binary"].mask(data["f"] == "c", 1.0))
    model = gee3.gee("binary ~ f", "id", data, family=families.Binomial(Renamed()))
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        model.fit()
    assert PerfectSeparationWarning in {warning.category for warning in caught}


@pytest.mark.parametrize("name", ["dbn", "n", "power"])
def test_an_altered_function_is_saved_as_it_is(data, name):
    link = links.Sqrt()
    link.power = 0.3
    response, family = CASES.get(name, ("count", families.Poisson(link)))
    results = gee3.gee(f"{response} ~ arm", "id", data, family=family).fit()
    loaded = pickle.loads(pickle.dumps(results))
    assert_allclose(loaded.resid_pearson, results.resid_pearson)


def test_a_structure_with_a_replaced_method_runs_it(data):
    structure = sm.cov_struct.Exchangeable()
    structure.dep_params, structure.update = 0.25, lambda params: None
    results = gee3.gee("y ~ x", "id", data, cov_struct=structure).fit()
    held = gee3.gee("y ~ x", "id", data, cov_struct=gee3.cov_struct.Exchangeable(0.25)).fit()
    assert_allclose(results.params, held.params)


def test_what_cannot_run_the_users_code_refuses_it(data):
    with pytest.raises(ValueError, match="link must be one of"):
        gee3.ordinal_gee("half ~ x", "id", data, link=links.Probit(stats.t(3)))
    with pytest.raises(gee3.DataError, match="a variance of its own"):
        gee3.gee("binary ~ x", "id", data, family=CASES["variance"][1], association="odds_ratio")


def test_a_new_link_leaves_the_family_its_variance(data):
    family = with_variance(families.Binomial(), Wedderburn())
    relinked = gee3.geepack.geese(
        "share ~ x", id="id", data=data, family=family, mean_link="probit"
    )
    family = with_variance(families.Binomial(links.Probit()), Wedderburn())
    expected = gee3.gee("share ~ x", "id", data, family=family).fit()
    assert_allclose(relinked.params, expected.params, rtol=1e-3)
