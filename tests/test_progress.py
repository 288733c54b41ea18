"""Slow jobs show a bar, and an interrupt leaves the model and the results as they were."""

import io
import sys

import numpy as np
import pytest
from numpy.testing import assert_allclose

import gee3
from gee3 import _progress
from gee3._diagnostics.regressogram import Regressograms
from gee3._engine.equations import batch


def model():
    data = gee3.datasets.load_pigs().iloc[:140]
    return gee3.gee("weight ~ week + I(week**2)", "pig", data, time="week", cov_struct="ar1")


JOBS = {
    "Fitting": lambda fit: fit.model.fit().params,
    "Clusters": lambda fit: fit.get_influence().dfbeta,
    "Jackknife": lambda fit: fit.standard_errors("jackknife_full"),
    "Bootstrap": lambda fit: fit.get_robustcov_results("bootstrap", n_boot=10).bse,
    "Small-sample limits": lambda fit: fit.conf_int(cov_type="small_sample"),
    "Deletions": lambda fit: fit.get_influence(update_dep=True).dfbeta,
    "Pairs": lambda fit: Regressograms(fit._fitted).pair_bins(lambda pairs: pairs.rho, 3).edges,
    "Fitting candidates": lambda fit: gee3.select(fit).best.params,
    "Trying terms": lambda fit: gee3.stepwise(fit).best.params,
    "Cross-validation": lambda fit: gee3.cross_validate(fit.model, 3, rng=0),
}


@pytest.fixture(autouse=True)
def small_parts(monkeypatch):
    monkeypatch.setattr(batch, "BATCH_ROWS", 40)
    monkeypatch.setattr("gee3._engine.algebra.segments._PAIRS_AT_ONCE", 300)


class Terminal(io.StringIO):
    def isatty(self):
        return True


def test_a_bar_comes_only_once_a_loop_is_slow_and_goes_with_it(monkeypatch):
    monkeypatch.setattr(sys, "stderr", terminal := Terminal())
    assert list(_progress.progress(range(3), "Quick")) == [0, 1, 2]
    assert not terminal.getvalue()
    monkeypatch.setattr(_progress, "QUIET_SECONDS", 0)
    for item in _progress.progress(range(5), "Slow"):
        if item == 2:
            break
    shown = terminal.getvalue()
    assert "Slow" in shown and "1/5" in shown and shown.endswith(" \r")


def test_a_log_gets_no_bar_and_a_loop_needs_no_stream(monkeypatch):
    monkeypatch.setattr(_progress, "QUIET_SECONDS", 0)
    log, closed = io.StringIO(), io.StringIO()
    closed.close()
    for stream in log, None, closed, object():
        monkeypatch.setattr(sys, "stderr", stream)
        assert list(_progress.progress(range(3), "Slow")) == [0, 1, 2]
    assert not log.getvalue()


def interrupted(job, call):
    """Run a job, and interrupt it at that call of a function of gee3. Returns the calls made."""
    calls = 0

    def count(frame, event, argument):
        nonlocal calls
        # Python swallows what a generator raises while it is being discarded.
        if "gee3" in frame.f_globals["__name__"] and not frame.f_code.co_flags & 0x20:
            calls += 1
            if calls == call:
                raise KeyboardInterrupt

    previous = sys.gettrace()
    sys.settrace(count)
    try:
        job()
    finally:
        sys.settrace(previous)
    return calls


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("label", JOBS)
def test_slow_jobs_show_a_bar_and_survive_an_interrupt(label, monkeypatch):
    job, labels = JOBS[label], set()
    fresh, fit = model().fit(), model().fit()
    calls = interrupted(lambda: job(fresh), 0)
    for fraction in 0.1, 0.3, 0.5:
        with pytest.raises(KeyboardInterrupt):
            interrupted(lambda: job(fit), int(fraction * calls))
    monkeypatch.setattr(_progress, "QUIET_SECONDS", 0)
    monkeypatch.setattr(_progress, "_bar", lambda label, *_: labels.add(label))
    assert_allclose(np.asarray(job(fit)), np.asarray(job(fresh)), rtol=1e-12)
    assert label in labels
