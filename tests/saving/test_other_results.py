"""Results other than fits open whole: those that releases pickled, and today's."""

import copy
import copyreg
import functools
import io
import lzma
import pickle
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

from gee3._saving.old_names import STAND_INS
from tests.saving import frozen, results
from tests.saving.results import NOT_TREES
from tests.saving.test_fixture import assert_stable

FILES = sorted(Path(__file__).parent.glob(f"format*/{results.FILE}"))
FROZEN = {
    f"{path.parent.name}: {kind}": (kind, *entry)
    for path in FILES
    for kind, entry in pickle.loads(lzma.decompress(path.read_bytes())).items()
}
# The study is small, and a release's pandas may have stored its frames in a deprecated way.
pytestmark = pytest.mark.filterwarnings("ignore::UserWarning", "ignore::DeprecationWarning")


@functools.cache
def made(kind):
    return results.KINDS[kind][0]()


def assert_answers(kind, value, expected):
    found = results.answers(kind, value)
    for name, answer in expected.items():
        if answer.dtype.kind == "f":
            np.testing.assert_allclose(found[name], answer, 1e-7, 1e-9, err_msg=name)
        else:
            np.testing.assert_array_equal(found[name], answer, name)
    assert kind.startswith(NOT_TREES) or repr(value)


class WithoutTodaysClasses(pickle.Unpickler):
    """Loads as if every private class had moved since."""

    def find_class(self, module, name):
        if module.startswith("gee3") and "._" in module and module != "gee3._saving":
            return STAND_INS[f"{module}.{name}"]
        return super().find_class(module, name)


@pytest.mark.parametrize("name", FROZEN)
def test_what_a_release_pickled_opens_and_can_be_saved_again(name):
    kind, saved, answers = FROZEN[name]
    value = pickle.loads(saved)
    assert_answers(kind, value, answers)
    assert_answers(kind, WithoutTodaysClasses(io.BytesIO(saved)).load(), answers)
    assert_answers(kind, pickle.loads(pickle.dumps(value)), answers)


def test_a_selection_of_the_first_release_does_not_call_its_terms_unsearched():
    text = repr(pickle.loads(FROZEN["format1: selection"][1]))
    assert "Kept in mean" in text and "not searched" not in text


def test_old_pickles_open_before_gee3_is_imported():
    """Its module no longer exists, so pickle finds the class only once it has imported gee3."""
    script = "import pickle, sys; print(pickle.load(sys.stdin.buffer))"
    saved = FROZEN["format1: summary, z"][1]
    text = subprocess.check_output([sys.executable, "-c", script], input=saved)
    assert b"A line of the user's." in text


@pytest.mark.parametrize("kind", results.KINDS)
def test_todays_results_name_no_private_class(kind, monkeypatch):
    value = made(kind)
    if isinstance(value, Exception):  # importing Dask registers its own way to pickle these
        monkeypatch.delitem(copyreg.dispatch_table, type(value), raising=False)
    saved, answers = pickle.dumps(value), results.answers(kind, value)
    if kind.startswith(NOT_TREES) or isinstance(value, Exception):
        assert b"gee3._" not in saved.replace(b"gee3._saving", b"")
    else:
        assert_stable(saved)
    for other in (pickle.loads(saved), copy.copy(value), copy.deepcopy(value)):
        if not hasattr(value, "note") or type(other) is type(value):  # pandas' copies are plain
            assert_answers(kind, other, answers)


@pytest.mark.parametrize("module", ["copy", "cloudpickle.cloudpickle", "gee3.analysis"])
def test_the_name_of_the_calling_module_changes_nothing(module):
    table = made("paper table")
    names = {"__name__": module, "pickle": pickle, "table": table, "data": results.TRIAL}
    exec("saved = pickle.dumps(table)", names)
    assert names["saved"] == pickle.dumps(table)
    exec("import gee3; half = 0.5; gee3.gee('seizures ~ I(half * age)', 'patient', data)", names)


@pytest.mark.parametrize("kind", frozen.OTHERS)
def test_it_reads_the_same_when_it_is_loaded(kind):
    value = frozen.OTHERS[kind][0]()
    loaded = pickle.loads(pickle.dumps(value))
    assert type(loaded) is type(value) and repr(loaded) == repr(value)


def test_a_loaded_plan_simulates_the_same_studies():
    plan = frozen.OTHERS["plan of the mean"][0]()
    assert pickle.loads(pickle.dumps(plan)).confirm(10) == plan.confirm(10)


def test_a_pooled_equation_holds_no_rows():
    assert b"patient" not in pickle.dumps(frozen.OTHERS["pooled correlation"][0]())
