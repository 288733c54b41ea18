"""Keeps BLAS on one thread while it multiplies a few long rows.

A fit makes hundreds of such products. Waking a second thread for each costs more than the product,
and on a busy machine many times more.
"""

import threading
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from functools import cache

from threadpoolctl import ThreadpoolController

# OpenBLAS stays on one thread up to these lengths of a dot product and of a matrix product.
_SHORT_DOT = 10_000
_SMALL_PRODUCT = 250_000
# Beyond this many columns, threads pay.
_NARROW = 30
_OWNER = threading.Lock()
_AS_IT_IS = nullcontext()


@cache
def _libraries() -> ThreadpoolController:
    """Finding them takes as long as several small fits."""
    return ThreadpoolController().select(user_api="blas")


def threads_hinder(length: int, width: int) -> bool:
    """Whether products of matrices of `width` by `length` would wake threads in vain."""
    return width <= _NARROW and (length > _SHORT_DOT or length * width**2 > _SMALL_PRODUCT)


@contextmanager
def _limit() -> Iterator[None]:
    # The setting may be the whole process's, or only restorable by the thread that changed it.
    # So one caller at a time sets and restores it, and nested or concurrent ones leave it alone.
    if not _OWNER.acquire(blocking=False):
        yield
        return
    try:
        with _libraries().limit(limits=1):
            yield
    finally:
        _OWNER.release()


def one_thread(wanted: bool) -> AbstractContextManager[None]:
    """A context in which BLAS has one thread if that is `wanted`, and else the caller's setting."""
    return _limit() if wanted else _AS_IT_IS
