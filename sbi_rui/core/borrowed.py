"""Borrowing settings that belong to the whole process, in ways that two threads can overlap.

Saving a setting and putting it back is not enough. The second thread would save the first one's
change, and put that back for good.
"""

import random
import threading
import uuid
import warnings
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, ExitStack, contextmanager, suppress
from typing import Any, Literal

import numpy as np

__all__ = ["filtering", "globally_seeded", "shared", "torch_seeded"]

_DRAWING = threading.RLock()


def shared(
    change: Callable[[], AbstractContextManager[Any]],
) -> Callable[[], AbstractContextManager[Any]]:
    """The first to enter makes the change, and the last to leave undoes it."""
    lock = threading.Lock()
    undo = ExitStack()
    holders: list[Any] = []

    @contextmanager
    def hold() -> Iterator[Any]:
        with lock:
            holders.append(value := holders[0] if holders else undo.enter_context(change()))
        try:
            yield value
        finally:
            with lock:
                holders.pop()
                if not holders:
                    undo.close()

    return hold


@contextmanager
def filtering(
    action: Literal["ignore", "error"],
    category: type[Warning] = Warning,
    message: str = "",
    module: str = "",
) -> Iterator[None]:
    """Add one warnings filter, and take just that one out again."""
    pattern = f"(?#{uuid.uuid4().hex}){message}"  # the comment tells it from any other's
    warnings.filterwarnings(action, pattern, category, module)
    at_start: Any = warnings.filters
    try:
        yield
    finally:
        at_end: Any = warnings.filters  # another thread may have swapped in a copy
        for filters in (at_start, at_end):
            for added in [
                entry for entry in list(filters) if getattr(entry[1], "pattern", "") == pattern
            ]:
                with suppress(ValueError):
                    filters.remove(added)


@contextmanager
def torch_seeded(seed: int) -> Iterator[None]:
    """For torch's distributions, which take no generator."""
    import torch

    with _DRAWING, torch.random.fork_rng(devices=[]):
        torch.default_generator.manual_seed(seed)
        yield


@contextmanager
def globally_seeded(seed: int) -> Iterator[None]:
    """The global streams of torch, NumPy and Python, for a user's code that draws from them."""
    with torch_seeded(seed):
        of_numpy, of_python = np.random.get_state(), random.getstate()
        np.random.seed(np.random.SeedSequence(seed).generate_state(2))
        random.seed(seed)
        try:
            yield
        finally:
            np.random.set_state(of_numpy)
            random.setstate(of_python)
