"""What earlier releases saved still opens, whole. So does what this one saves."""

import functools
import lzma
import pickle
import pickletools
from pathlib import Path

import numpy as np
import pytest

import gee3
from tests.saving import first_release, frozen, study

HERE = Path(__file__).parent
FIXTURES = {
    path.parent.name: pickle.loads(lzma.decompress(path.read_bytes()))
    for path in sorted(HERE.glob(f"format*/{frozen.FILE}"))
}
# A later release may have more to say about the same rows.
pytestmark = pytest.mark.filterwarnings("ignore::gee3.DataWarning")


def cases(part, kinds):
    found = [(name, kind) for name, content in FIXTURES.items() for kind in content[part]]
    return pytest.mark.parametrize(("source", "kind"), found + [("today", kind) for kind in kinds])


@functools.cache
def entry(source, part, kind):
    freeze = frozen.freeze_fit if part == "fits" else frozen.freeze_other
    return freeze(kind) if source == "today" else FIXTURES[source][part][kind]


def assert_same(found, expected):
    for name, answer in expected.items():
        np.testing.assert_allclose(found[name], answer, 1e-7, 1e-9, err_msg=name)


def assert_kept(results, saved, answers):
    assert first_release.names(results) == saved["names"]
    assert_same(frozen.kept_answers(results, saved["exog"]), saved[answers])
    assert f"{np.asarray(results.params)[0]:.4f}" in str(results.summary())


def assert_stable(saved):
    """It names only what can never move, and holds no pickle of its own."""
    found = [argument for _, argument, _ in pickletools.genops(saved)]
    texts = {text for text in found if isinstance(text, str)}
    assert "pickle" not in texts
    packages = ("gee3.", "pandas", "patsy", "pyarrow", "scipy.")
    assert {text for text in texts if text.startswith(packages)} <= {
        "gee3._saving",
        "scipy.special",  # a formula of the study uses it
    }


@cases("fits", frozen.NEW_FITS)
def test_a_fit_with_rows(source, kind):
    saved = entry(source, "fits", kind)
    results = pickle.loads(saved["saved"])
    assert_stable(saved["saved"])
    assert_kept(results, saved, "kept")
    assert_same(frozen.row_answers(results), saved["rows"])
    if kind in frozen.NEW_FITS and kind not in ("firth", "lasso", "SCAD on a path"):
        # A later solver may stop at another point within ctol.
        np.testing.assert_allclose(results.model.fit().params, results.params, 1e-4, 1e-5)


@cases("fits", frozen.NEW_FITS)
def test_a_fit_without_rows(source, kind):
    saved = entry(source, "fits", kind)
    assert_stable(saved["rowless"])
    is_regularized = kind in ("lasso", "SCAD on a path")  # it has no limits and no criteria
    assert saved["kept without rows"].keys() >= (
        {"coefficients"} if is_regularized else {"params", "limits", "qic"}
    )
    assert_kept(pickle.loads(saved["rowless"]), saved, "kept without rows")


@cases("others", frozen.OTHERS)
def test_what_is_not_a_fit(source, kind):
    saved = entry(source, "others", kind)
    assert_stable(saved["saved"])
    value = pickle.loads(saved["saved"])
    np.testing.assert_allclose(frozen.OTHERS[kind][1](value), saved["numbers"], 1e-7, 1e-9)
    assert repr(value)


@functools.cache
def first_fit():
    return gee3.GEE3Results.load(HERE / "format1" / "fit.pickle")


def test_in_format_1_a_fit_answers_as_a_new_one():
    loaded = first_fit()
    data = loaded.model.data.frame
    new = study.FITS["three formulas"](data)
    assert loaded.joint_results.params.index.equals(new.joint_results.params.index)
    for ask in (study.with_rows, lambda results: study.without_rows(results, data)):
        answers = ask(new)
        assert all(answer is not None for answer in answers.values())
        # A later solver may stop at another point within ctol.
        study.assert_answers(ask(loaded), answers, rtol=1e-4)


def test_in_format_1_every_kind_answers_without_rows_as_when_it_was_saved():
    data, kinds = first_fit().model.data.frame, HERE / "format1" / "without_rows.pickle"
    for state, answers in pickle.loads(kinds.read_bytes()).values():
        results = pickle.loads(state)
        study.assert_answers(study.without_rows(results, data), answers, rtol=1e-9)
        assert f"{np.asarray(results.params)[0]:.4f}" in str(results.summary())
