"""A counter of exact tests, which shows itself once a step has taken a few seconds."""

from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any

__all__ = ["advance", "showing"]

_DELAY = 3.0  # seconds
_BAR: ContextVar[Any] = ContextVar("bar", default=None)


@contextmanager
def showing(step: str, wanted: bool) -> Iterator[None]:
    from tqdm.auto import tqdm

    options = {"unit": " tests", "unit_scale": True, "miniters": 0, "mininterval": 1}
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
