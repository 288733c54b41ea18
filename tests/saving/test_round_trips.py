"""A fit of any kind answers the same after it is saved, copied or loses its rows."""

import copy
import dataclasses
import functools
import io
import pickle
import pickletools
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest

import gee3
from gee3._saving import TREE, saved_state
from tests.saving import study

DATA = study.study()
every_kind = pytest.mark.parametrize("kind", study.FITS)


@functools.cache
def fitted(kind):
    return study.FITS[kind](DATA)


@functools.cache
def expected(kind):
    return study.without_rows(fitted(kind), DATA)


def bare(results):
    results = copy.deepcopy(results)
    results.remove_data()
    return results


def nodes(tree):
    yield tree
    for child in tree.values() if type(tree) is dict else tree if type(tree) is list else ():
        yield from nodes(child)


@every_kind
def test_with_rows(kind):
    results = fitted(kind)
    loaded = pickle.loads(pickle.dumps(results))
    assert type(loaded) is type(results)
    assert str(loaded.summary()) == str(results.summary())
    study.assert_answers(study.without_rows(loaded, DATA), expected(kind))
    study.assert_answers(study.with_rows(loaded), study.with_rows(results))
    assert type(loaded.resid) is type(results.resid)
    assert pd.Series(loaded.resid).index.equals(pd.Series(results.resid).index)


@every_kind
def test_without_rows(kind):
    results = fitted(kind)
    removed = bare(results)
    for other in (removed, pickle.loads(pickle.dumps(removed))):
        assert str(other.summary()) == str(results.summary())
        study.assert_answers(study.without_rows(other, DATA), expected(kind))
        for needs_rows in (other.get_influence, other.predict, other.model.update):
            with pytest.raises(NotImplementedError, match="remove_data"):
                needs_rows()
    assert len(results.resid) == results.model.endog.size


@every_kind
def test_no_row_is_left(kind):
    removed = bare(fitted(kind))
    assert b"patient" not in pickle.dumps(removed)
    sizes = [len(node) for node in nodes(saved_state(removed)) if type(node) is list]
    sizes += [max(n.shape, default=0) for n in nodes(saved_state(removed)) if hasattr(n, "shape")]
    assert max(sizes) < 60


@every_kind
def test_the_state_is_plain(kind):
    for node in nodes(saved_state(fitted(kind))):
        assert type(node) in (dict, list, str, int, float, bool, type(None), np.ndarray)
        assert type(node) is not dict or node.get("type") != "pickle", node["name"]
        assert type(node) is not np.ndarray or not node.dtype.hasobject


def test_a_file_names_one_function_of_ours():
    opcodes = pickletools.genops(pickle.dumps(fitted("transforms"), protocol=3))
    names = {argument for opcode, argument, _ in opcodes if opcode.name == "GLOBAL"}
    assert {name for name in names if not name.startswith("numpy")} == {"gee3._saving restore"}


def test_no_field_is_forgotten():
    """A new field of a saved class must be added to its record."""

    class Spy:
        def __getattr__(self, name):
            read.add(name)

    # Their records hold arguments or parts, from which they are built again.
    rebuilt = ("choices", "template", "transform", "profiled contrasts")
    for kind, record in TREE.by_class.items():
        names = set(getattr(kind, "_fields", ()))
        if dataclasses.is_dataclass(kind):
            names = {field.name for field in dataclasses.fields(kind)}
        if names and record.name not in rebuilt:
            # A plan saves its hypothesis as constraints. A rule's `df` may be its unused default.
            read = {"hypothesis"} if record.name == "plan" else set()
            read |= {"df"} if record.name in ("small-sample df", "Bell-McCaffrey df") else set()
            record.fields(Spy())
            assert names <= read, record.name
    choices = fitted("three formulas")._fitted.specification.choices
    settings = {field.name for field in dataclasses.fields(choices.settings)}
    saved = saved_state(choices)["content"].keys()
    assert {*settings, *choices._fields} - saved == {"settings", "response"}


FRESH = """
import pickle, sys
import statsmodels.api as sm

folder = sys.argv[1]
with open(f"{folder}/all.pickle", "rb") as file:
    fits, new = pickle.load(file)
import gee3

fits += [sm.load(f"{folder}/fit.pickle"), gee3.GEE3Results.load(f"{folder}/bare.pickle")]
answers = [(str(fit.summary()), fit.predict(new).tolist()) for fit in fits]
sys.stdout.buffer.write(pickle.dumps(answers))
"""


def test_in_a_fresh_process(tmp_path):
    fits = [fitted(kind) for kind in study.FITS if kind != "arrays"]
    (tmp_path / "all.pickle").write_bytes(pickle.dumps((fits, DATA[:8])))
    fits[0].save(tmp_path / "fit.pickle")
    fits[1].save(str(tmp_path / "bare.pickle"), remove_data=True)
    command = [sys.executable, "-c", FRESH, str(tmp_path)]
    answers = pickle.loads(subprocess.run(command, stdout=subprocess.PIPE, check=True).stdout)
    for results, (summary, predicted) in zip(fits + fits[:2], answers, strict=True):
        assert summary == str(results.summary())
        np.testing.assert_allclose(predicted, results.predict(DATA[:8]), rtol=1e-12)


def test_an_unfitted_model():
    model = gee3.gee("y ~ bs(x, df=4)", "id", DATA, time="t", corr_formula="~ lag(t)")
    assert model.data.frame is not None  # statsmodels' record holds what patsy cannot copy
    for other in (pickle.loads(pickle.dumps(model)), copy.deepcopy(model), copy.copy(model)):
        pd.testing.assert_series_equal(other.fit().params, model.fit().params)


@pytest.mark.parametrize("name", ["scale_results", "corr_results", "joint_results"])
def test_one_equation(name):
    part = getattr(fitted("three formulas"), name)
    for other in (pickle.loads(pickle.dumps(part)), copy.deepcopy(part)):
        assert type(other) is type(part)
        pd.testing.assert_frame_equal(other.conf_int(), part.conf_int())


def test_a_loaded_model_can_use_other_columns():
    stream = io.BytesIO()
    fitted("fixed").save(stream)
    loaded = gee3.GEE3Results.load(io.BytesIO(stream.getvalue()))
    found = loaded.model.update(formula="y ~ np.log(z) + arm + band", cov_struct=None).fit()
    direct = gee3.gee("y ~ np.log(z) + arm + band", "id", DATA).fit()
    pd.testing.assert_series_equal(found.params, direct.params)


def test_a_release_may_choose_other_coordinates(monkeypatch):
    results = fitted("three formulas")
    saved, answers = pickle.dumps(results), study.with_rows(results)
    factor = gee3._engine.problem.triangular_factor
    monkeypatch.setattr(gee3._engine.problem, "triangular_factor", lambda x: -3 * factor(x))
    found = study.with_rows(pickle.loads(saved))
    del answers["update"]  # its iterations stop elsewhere
    study.assert_answers(found, answers)


def test_removing_data_leaves_other_fits_alone():
    model = gee3.gee("y ~ np.log(DATA.z)", "id", DATA)
    results, other = model.fit(), model.fit()
    results.remove_data()
    results.remove_data()
    assert b"patient" not in pickle.dumps(results)
    assert len(other.resid) == len(model.fit().resid) == len(DATA)
