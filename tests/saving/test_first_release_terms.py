"""A fit whose terms gee3 0.1 read in its own way opens as the fit that was made."""

import lzma
import pickle

import pytest
from numpy.testing import assert_allclose

from tests.saving.make_first_release_terms import FIXTURE, answers, simulated

FROZEN, DATA = pickle.loads(lzma.decompress(FIXTURE.read_bytes())), simulated()


@pytest.mark.filterwarnings("ignore::gee3.DataWarning")
@pytest.mark.parametrize("kind", FROZEN)
def test_it_answers_as_it_did(kind):
    expected, results = FROZEN[kind]["answers"], pickle.loads(FROZEN[kind]["saved"])
    for opened in (results, pickle.loads(pickle.dumps(results))):
        found = answers(opened, DATA)
        for name, answer in expected.items():
            assert_allclose(found[name], answer, 1e-6, 1e-8, err_msg=name)
    rowless = pickle.loads(FROZEN[kind]["rowless"])
    assert_allclose(rowless.predict(DATA[4:12]), expected["predicted"], 1e-6, 1e-8)


def test_a_new_formula_is_read_as_today():
    model = pickle.loads(FROZEN["scale"]["saved"]).model
    assert model.update(cov_struct="exchangeable").nobs == model.nobs < DATA.y.count()
    assert model.update(formula="y ~ z").nobs == DATA.y.count()
