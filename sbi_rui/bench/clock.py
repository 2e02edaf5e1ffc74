"""Processor time without imports, which only the first build of a process would pay."""

import importlib
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

from sbi_rui.core.borrowed import shared

__all__ = ["clock_without_imports"]


@shared
@contextmanager
def clock_without_imports() -> Iterator[Callable[[], float]]:
    """A clock like `time.process_time`, which stands still while a module loads.

    Surrogates, proposals and torch all import on first use, so no list of modules would do. Each
    `import` and `import_module` of a new module calls importlib's `_find_and_load`.
    """
    machinery: Any = importlib.import_module("importlib._bootstrap")
    load, import_seconds = machinery._find_and_load, 0.0  # noqa: SLF001

    def timed_load(*arguments: Any) -> Any:
        nonlocal import_seconds
        before, start = import_seconds, time.process_time()
        try:
            return load(*arguments)
        finally:  # the imports that this one made are part of its time
            import_seconds = before + time.process_time() - start

    machinery._find_and_load = timed_load  # noqa: SLF001
    try:
        yield lambda: time.process_time() - import_seconds
    finally:
        machinery._find_and_load = load  # noqa: SLF001
