"""Running many small array operations on one thread."""

from collections.abc import Iterator
from contextlib import contextmanager

import torch

__all__ = ["one_thread"]


@contextmanager
def one_thread() -> Iterator[None]:
    """Small operations gain nothing from threads, and crawl when other jobs share the cores.

    One thread also makes the result the same whatever the caller's thread count, which is restored.
    """
    before = torch.get_num_threads()
    torch.set_num_threads(1)
    try:
        yield
    finally:
        torch.set_num_threads(before)
