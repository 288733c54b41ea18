"""Files, the format's version, and the user's own code."""

import copy
import io
import os
import pickle

import numpy as np
import pytest
import statsmodels.api as sm

import gee3
from gee3 import _saving
from tests.saving import study

DATA = study.study()
load = gee3.GEE3Results.load


@pytest.fixture
def results():
    return gee3.gee("y ~ x", "id", DATA).fit()


def test_an_interrupted_save_leaves_the_old_file(results, tmp_path, monkeypatch):
    def interrupted(value, stream, protocol):
        stream.write(b"half a fit")
        raise KeyboardInterrupt

    path = tmp_path / "fit.pickle"
    results.save(path)
    before = path.read_bytes()
    monkeypatch.setattr(pickle, "dump", interrupted)
    with pytest.raises(KeyboardInterrupt):
        results.save(path)
    assert path.read_bytes() == before
    assert list(tmp_path.iterdir()) == [path]


@pytest.mark.skipif(os.name != "posix", reason="needs links and permissions")
def test_a_file_keeps_its_permissions_and_links(results, tmp_path):
    path, link = tmp_path / "fit.pickle", tmp_path / "latest.pickle"
    path.touch(0o600)
    link.symlink_to(path)
    results.save(link)
    assert link.is_symlink()
    assert path.stat().st_mode & 0o777 == 0o600
    assert load(path).nobs == 240


def test_saving_without_rows_keeps_them_in_memory(results, tmp_path):
    results.save(tmp_path / "fit", remove_data=True)
    assert len(results.resid) == 240
    assert not hasattr(load(tmp_path / "fit"), "resid")


def test_files_that_hold_no_fit(results, tmp_path):
    path = tmp_path / "fit.pickle"
    for content, pattern in [
        (pickle.dumps(results)[:2000], "cut short"),
        (b"", "cut short"),
        (pickle.dumps({}), "holds a dict"),
    ]:
        path.write_bytes(content)
        with pytest.raises(gee3.DataError, match=pattern):
            load(path)
    with pytest.raises(FileNotFoundError, match="absent"):
        results.save(tmp_path / "absent" / "fit.pickle")


def test_a_newer_format(results, monkeypatch):
    with monkeypatch.context() as patch:
        patch.setattr(_saving, "FORMAT", _saving.FORMAT + 1)
        patch.setattr(_saving, "__version__", "99.0")
        saved = pickle.dumps(results)
    with pytest.raises(gee3.DataError, match=r"saved by gee3 99\.0.*Upgrade"):
        pickle.loads(saved)


@pytest.mark.parametrize("name", ["varfunc", "scale_varfunc", "shifted"])
def test_a_lambda_cannot_be_saved_but_can_be_copied(name, tmp_path):
    def shifted(values):
        return values**2 + 1

    if name == "shifted":
        results = gee3.gee("y ~ shifted(x)", "id", DATA).fit()
    else:
        results = gee3.gee("y ~ x", "id", DATA, **{name: lambda mu: 1 + mu**2}).fit()
    for remove_data in (False, True):
        with pytest.raises(pickle.PicklingError, match=f"'{name}.*top level"):
            results.save(tmp_path / "fit", remove_data)
    assert not list(tmp_path.iterdir())
    other = copy.deepcopy(results)
    other.remove_data()
    np.testing.assert_allclose(other.predict(DATA), results.fittedvalues)


def curved(values):
    return 1 + values**2


@pytest.mark.parametrize(
    ("options", "word"),
    [
        ({"formula": "y ~ curved(x)"}, "mean"),
        ({"formula": "curved(y) ~ x"}, "response"),
        ({"formula": "y ~ x", "varfunc": curved}, "variance"),
        ({"formula": "y ~ x", "scale_formula": "~ curved(x)"}, "scale"),
        ({"formula": "y ~ x", "corr_formula": "~ curved(lag(t))"}, "correlation"),
    ],
)
def test_functions_are_saved_by_name(options, word, monkeypatch):
    results = gee3.gee(groups="id", data=DATA, **options).fit()
    saved = pickle.dumps(results)
    np.testing.assert_array_equal(pickle.loads(saved).resid, results.resid)
    monkeypatch.setitem(globals(), "curved", np.abs)
    with pytest.raises(gee3.DataError, match=f"fit's {word}: a function .* has changed"):
        pickle.loads(saved)
    monkeypatch.delitem(globals(), "curved")
    with pytest.raises(gee3.DataError, match=r"your own 'curved'.*Define or import"):
        load(io.BytesIO(saved))


class Halved(sm.cov_struct.Autoregressive):
    def update(self, params):
        super().update(params)
        self.whole, self.dep_params = self.dep_params, self.dep_params / 2


class OwnModel(gee3.GEE3):
    pass


def test_the_users_own_classes():
    results = OwnModel.from_formula("y ~ x", "id", DATA, cov_struct=Halved(grid=True)).fit()
    loaded = pickle.loads(pickle.dumps(results))
    study.assert_answers(study.with_rows(loaded), study.with_rows(results))
    results.remove_data()
    for other in (loaded, pickle.loads(pickle.dumps(results))):
        assert type(other.model) is OwnModel
        assert type(other.cov_struct) is Halved
        assert other.cov_struct.whole == 2 * results.cov_struct.dep_params


def test_permuted_axes_are_saved_in_an_order_that_every_numpy_reads():
    permuted = np.arange(24.0).reshape(2, 3, 4).swapaxes(0, 1)
    saved = _saving.saved_state(permuted)["content"]
    assert saved.flags.c_contiguous and np.array_equal(saved, permuted)
