"""A counter of exact tests, which shows itself once a step has taken a few seconds."""

import sys
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any

__all__ = ["advance", "showing"]

_DELAY, _PAUSE_IN_A_LOG = 3.0, 5.0  # seconds
_BAR: ContextVar[Any] = ContextVar("bar", default=None)


@contextmanager
def showing(step: str, wanted: bool) -> Iterator[None]:
    from tqdm.auto import tqdm

    pause = 1 if getattr(sys.stderr, "isatty", bool)() else _PAUSE_IN_A_LOG
    options = {"unit": " tests", "unit_scale": True, "miniters": 0, "mininterval": pause}
    with tqdm(desc=step, delay=_DELAY, leave=False, disable=not wanted, **options) as bar:
        token = _BAR.set(bar)
        try:
            yield
        finally:
            _BAR.reset(token)


def advance(tests: int = 0) -> None:
    """With no tests, it only moves the clock."""
    if (bar := _BAR.get()) is not None:
        bar.update(tests)
