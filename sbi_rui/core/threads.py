"""Running many small array operations on one thread."""

import sys
from collections.abc import Iterator
from contextlib import contextmanager
from functools import lru_cache

import torch
from threadpoolctl import ThreadpoolController

__all__ = ["one_thread"]


@contextmanager
def one_thread() -> Iterator[None]:
    """Small operations gain nothing from threads, and crawl when other jobs share the cores.

    It also keeps the caller's thread counts, which are restored, from changing a result.
    """
    before = torch.get_num_threads()
    if before == 1:
        yield
        return
    with _pools(len(sys.modules)).limit(limits=1):
        torch.set_num_threads(1)
        try:
            yield
        finally:
            torch.set_num_threads(before)


@lru_cache(maxsize=1)
def _pools(modules: int) -> ThreadpoolController:
    """Finding the libraries is slow, so look again only when more modules have been imported."""
    return ThreadpoolController()
