"""Every kind of fit that gee3 0.1 saved opens whole, and answers as it did there."""

import lzma
import pickle
import warnings

import numpy as np
import pytest

import gee3
from tests.saving import first_release, study

FROZEN = pickle.loads(lzma.decompress(first_release.FIXTURE.read_bytes()))
FITS, MODELS = FROZEN["fits"], FROZEN["models"]
DATA = study.study()
every_kind = pytest.mark.parametrize("kind", FITS)


def assert_same(found, expected):
    for name, answer in expected.items():
        np.testing.assert_allclose(np.asarray(found[name], float), answer, 1e-7, 1e-9, err_msg=name)


def assert_kept(results, entry):
    assert first_release.names(results) == entry["names"]
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", gee3.DataWarning)  # later releases have more to say
        assert_same(first_release.kept_answers(results, DATA, entry["exog"]), entry["kept"])
    assert f"{np.asarray(results.params)[0]:.4f}" in str(results.summary())


def assert_refits(model, expected):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", gee3.DataWarning)
        np.testing.assert_allclose(first_release.refit(model), expected, 1e-6, 1e-7)


@every_kind
def test_with_rows(kind):
    entry = FITS[kind]
    results = pickle.loads(entry["saved"])
    assert_kept(results, entry)
    assert_same(first_release.row_answers(results), entry["rows"])

    saved_again = pickle.loads(pickle.dumps(results))
    assert_same(first_release.row_answers(saved_again), entry["rows"])
    saved_again.remove_data()
    assert_kept(saved_again, entry)
    assert_refits(results.model, entry["refit"])


@every_kind
def test_without_rows(kind):
    assert_kept(pickle.loads(FITS[kind]["rowless"]), FITS[kind])


@pytest.mark.parametrize("kind", MODELS)
def test_an_unfitted_model(kind):
    saved, params = MODELS[kind]
    assert_refits(pickle.loads(saved), params)
