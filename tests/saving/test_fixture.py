"""Fits that were saved by earlier releases still open, whole."""

import functools
import pickle
from pathlib import Path

import numpy as np
import pytest

import gee3
from tests.saving import study

FOLDERS = sorted(Path(__file__).parent.glob("format*/"))
pytestmark = pytest.mark.parametrize("folder", FOLDERS, ids=lambda folder: folder.name)


@functools.cache
def saved(folder):
    return gee3.GEE3Results.load(folder / "fit.pickle")


def test_with_rows_it_answers_as_a_new_fit(folder):
    loaded = saved(folder)
    data = loaded.model.data.frame
    new = study.FITS["three formulas"](data)
    assert loaded.joint_results.params.index.equals(new.joint_results.params.index)
    for ask in (study.with_rows, lambda results: study.without_rows(results, data)):
        answers = ask(new)
        assert all(answer is not None for answer in answers.values())
        # A later solver may stop at another point within ctol.
        study.assert_answers(ask(loaded), answers, rtol=1e-4)


def test_without_rows_every_kind_answers_as_when_it_was_saved(folder):
    data = saved(folder).model.data.frame
    for state, answers in pickle.loads((folder / "without_rows.pickle").read_bytes()).values():
        results = pickle.loads(state)
        study.assert_answers(study.without_rows(results, data), answers, rtol=1e-9)
        assert f"{np.asarray(results.params)[0]:.4f}" in str(results.summary())
