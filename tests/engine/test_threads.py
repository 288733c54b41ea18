import threading
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from threadpoolctl import ThreadpoolController

import gee3

BLAS = ThreadpoolController().select(user_api="blas")


def threads():
    return {library["num_threads"] for library in BLAS.info()}


@pytest.fixture(autouse=True)
def callers_setting():
    with BLAS.limit(limits=3):
        if threads() != {3}:
            pytest.skip("This BLAS has no setting for threads.")
        yield
        assert threads() == {3}


def model(rows, columns, watch):
    """A model that calls `watch` from inside its sums."""

    def variance(mu):
        watch()
        return np.ones_like(mu)

    values = np.random.default_rng(0).normal(size=(rows, columns + 1))
    return gee3.GEE3(values[:, 0], values[:, 1:], np.arange(rows) // 4, varfunc=variance)


@pytest.mark.parametrize(
    ("rows", "columns", "least"), [(12_000, 2, 1), (12_000, 40, 3), (80, 2, 3)]
)
def test_only_long_narrow_designs_lose_their_threads(rows, columns, least):
    seen = set()
    model(rows, columns, lambda: seen.update(threads())).fit()
    assert min(seen) == least


def test_a_fit_inside_a_fit_does_not_lift_the_limit():
    inner, seen = model(12_000, 2, lambda: None), set()

    def watch():
        if not seen and threads() == {1}:
            inner.fit()
            seen.update(threads())

    model(12_000, 2, watch).fit()
    assert seen == {1}


def test_a_fit_that_outlasts_a_concurrent_one_leaves_the_setting_as_it_was():
    second_in, first_out = threading.Event(), threading.Event()
    others = []

    def first():
        if threads() == {1} and not others:
            others.append(pool.submit(later.fit))
            assert second_in.wait(30)

    def second():
        second_in.set()
        assert first_out.wait(30)

    later = model(12_000, 2, second)
    with ThreadPoolExecutor(1) as pool:
        results = model(12_000, 2, first).fit()
        first_out.set()
        np.testing.assert_allclose(others[0].result().params, results.params)


def test_an_error_restores_the_setting():
    def watch():
        if threads() == {1}:
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        model(12_000, 2, watch).fit()
