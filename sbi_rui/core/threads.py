"""Running many small array operations on one thread."""

import sys
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from functools import lru_cache

import torch
from threadpoolctl import ThreadpoolController

from sbi_rui.core.borrowed import shared

__all__ = ["one_thread"]

_THIS_THREAD = threading.local()


@contextmanager
def one_thread() -> Iterator[None]:
    """Small operations gain nothing from threads, and crawl when other jobs share the cores.

    It also keeps the caller's thread counts, which are restored, from changing a result. BLAS has
    one count for the process, and OpenMP one for each thread.
    """
    if getattr(_THIS_THREAD, "is_limited", False):
        yield
        return
    with _one_for_blas() as callers, _pools("openmp", len(sys.modules)).limit(limits=1):
        torch.get_num_threads()  # a new thread's first use would undo what is set before it
        torch.set_num_threads(1)
        _THIS_THREAD.is_limited = True
        try:
            yield
        finally:
            _THIS_THREAD.is_limited = False
            torch.set_num_threads(callers)


@shared
@contextmanager
def _one_for_blas() -> Iterator[int]:
    """It gives torch's count from before any thread changed it."""
    callers = torch.get_num_threads()
    with _pools("blas", len(sys.modules)).limit(limits=1):
        yield callers


@lru_cache(maxsize=2)
def _pools(kind: str, modules: int) -> ThreadpoolController:
    return _libraries(modules).select(user_api=kind)


@lru_cache(maxsize=1)
def _libraries(modules: int) -> ThreadpoolController:
    """Finding them is slow, so look again only when more modules have been imported."""
    return ThreadpoolController()
