"""A failed fit's diagnosis does not depend on rounding, and its remedies can be followed."""

import re

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import gee3
from benchmarks import stress
from gee3.cov_struct import Stationary
from tests.engine.test_hard_fits import said


def shaken(data, seed):
    """The rows in another order, with x changed in its last digits."""
    data, rng = data.sample(frac=1, random_state=seed), np.random.default_rng(seed)
    return data.assign(x=data["x"] * (1 + 1e-15 * rng.standard_normal(len(data))))


@pytest.mark.parametrize("seed", range(4))
def test_a_likelihood_without_a_maximum_names_the_structure(simulate_visits, seed):
    few = shaken(simulate_visits(1, clusters=5), seed)
    model = gee3.gee("y ~ x", "id", few, cov_struct="unstructured", time="t", estimator="gaussian")
    (message,) = [text for text in said(model.fit)[1] if "did not converge" in text]
    assert "towards a singular correlation matrix" in message
    assert "Unstructured()" in message


@pytest.mark.parametrize(
    ("seed", "estimator"), [(50, "gaussian"), (61, "gaussian"), (78, "gaussian"), (89, "equations")]
)
def test_a_breakdown_is_told_alike_whatever_the_rounding(seed, estimator):
    case, diagnoses = stress.make_case(seed)._replace(estimator=estimator), set()
    for shake in range(3):
        messages = said(case._replace(data=shaken(case.data, shake)).model().fit)[1]
        (message,) = [text for text in messages if "did not converge" in text]
        diagnoses.add(re.sub(r"\d", "", message))
    assert len(diagnoses) == 1


@pytest.mark.parametrize("seed", range(3))
def test_an_odds_ratio_without_a_pair_of_events_is_named(seed):
    rng, ids = np.random.default_rng(5), np.arange(40).repeat(8)
    data = pd.DataFrame({"id": ids, "group": np.where(ids < 6, "rare", "common"), "x": 0.0})
    data["y"] = 1 * (rng.random(320) < rng.beta(2, 3, 40)[ids])
    data.loc[ids < 6, "y"] = 0
    data.loc[[0, 8], "y"] = 1  # in different clusters
    options = {"family": "binomial", "association": "odds_ratio"}
    model = gee3.gee("y ~ group", "id", shaken(data, seed), corr_formula="~ 0 + group", **options)
    results, messages = said(model.fit)
    assert "no finite estimate of 'group[rare]':" in messages[0]
    assert not any("maxiter" in text for text in messages)
    alone = gee3.gee("y ~ 1", "id", data[ids >= 6], cov_struct="exchangeable", **options).fit()
    assert_allclose(results.corr_results.params.iloc[0], alone.corr_results.params, atol=1e-5)


def test_more_iterations_are_advised_only_while_steps_shrink(simulate_visits):
    model = gee3.gee("count ~ x", "id", simulate_visits(), family="poisson", cov_struct="ar1")
    assert "Raise maxiter" in said(lambda: model.fit(maxiter=2))[1][0]
    case = stress.make_case(74)
    assert not any("maxiter" in text for text in said(case.model().fit)[1])


@pytest.mark.parametrize(
    ("options", "method"),
    [
        ({"cov_struct": Stationary(1)}, "gee"),
        ({"cov_struct": Stationary(1), "weights": "w"}, "gee"),
        ({"cov_struct": Stationary(1), "scale_varfunc": "mu"}, "gee"),
        ({"cov_struct": "exchangeable"}, "firth"),
        ({"corr_formula": "~ arm"}, "firth"),
        ({"cov_struct": "ar1", "scale_formula": "~ z"}, "firth"),
        ({"cov_struct": "ar1", "corr_link": "fisherz"}, "firth"),
    ],
    ids=str,
)
def test_an_estimator_is_advised_exactly_if_the_model_takes_it(simulate_visits, options, method):
    def fit(**more):
        model = gee3.gee("count ~ x", "id", simulate_visits(), family="poisson", **options | more)
        return model.fit(method=method, maxiter=1)

    advised = set(re.findall(r"estimator='(\w+)'", " ".join(said(fit)[1])))
    other = "moments" if method == "firth" else "reml"
    try:
        said(lambda: fit(estimator=other))
    except gee3.DataError:
        assert not advised
    else:
        assert advised == {other}
