"""Fits in threads leave the warning filters of the process alone."""

import threading
import warnings
from concurrent.futures import ThreadPoolExecutor

import pytest

from gee3._stack import ignoring_warnings


def test_warnings_are_ignored_in_one_thread_and_one_category_only():
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        with ignoring_warnings(UserWarning), ThreadPoolExecutor(1) as pool:
            warnings.warn("ignored", stacklevel=1)
            warnings.warn("another category", RuntimeWarning, stacklevel=1)
            pool.submit(warnings.warn, "another thread").result()
        warnings.warn("afterwards", stacklevel=1)
    said = [str(each.message) for each in caught]
    assert said == ["another category", "another thread", "afterwards"]


def test_threads_that_overlap_leave_no_filter():
    """The first to enter is the first to leave, which is what defeats catch_warnings."""
    before, entered, left = list(warnings.filters), threading.Event(), threading.Event()

    def second():
        with ignoring_warnings():
            entered.set()
            left.wait(10)

    with ThreadPoolExecutor(1) as pool:
        with ignoring_warnings():
            pool.submit(second)
            entered.wait(10)
        left.set()
    assert warnings.filters == before
    with pytest.warns(UserWarning, match="heard"):
        warnings.warn("heard", stacklevel=1)
