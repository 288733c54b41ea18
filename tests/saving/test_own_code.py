"""Where gee3 0.1 ran a parent's code for the user's, what it saved is still the fit it made."""

import lzma
import pickle
import sys

import pytest
from numpy.testing import assert_allclose

from tests.saving import own_code

FROZEN = pickle.loads(lzma.decompress(own_code.FIXTURE.read_bytes()))


@pytest.mark.parametrize(("saved", "resid"), FROZEN, ids=["variance", "link"])
def test_it_opens_and_refits_as_it_was(saved, resid, monkeypatch):
    monkeypatch.setitem(sys.modules, "own_code", own_code)
    results = pickle.loads(saved)
    assert_allclose(results.resid_pearson, resid)
    assert_allclose(results.model.fit().params, results.params)
