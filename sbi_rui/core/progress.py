"""Counting exact tests by step, on a bar that shows itself once a step has taken a few seconds."""

import sys
from collections import Counter
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar

__all__ = ["advance", "counting", "showing"]

_DELAY, _PAUSE_IN_A_LOG = 3.0, 5.0  # seconds
_LINE = "{desc}: {elapsed}, {n:,} exact tests"
_COUNT: ContextVar[Callable[[int], object] | None] = ContextVar("count", default=None)


@contextmanager
def counting(count: Callable[[int], object] | None) -> Iterator[None]:
    """Tell `count` of the exact tests that run within, but for those of an inner step."""
    token = _COUNT.set(count)
    try:
        yield
    finally:
        _COUNT.reset(token)


@contextmanager
def showing(step: str, wanted: bool, spent: Counter[str] | None = None) -> Iterator[None]:
    from tqdm.auto import tqdm

    def count(tests: int) -> None:
        bar.update(tests)
        if spent is not None:
            spent[step] += tests

    pause = 1 if getattr(sys.stderr, "isatty", bool)() else _PAUSE_IN_A_LOG
    options = {"bar_format": _LINE, "miniters": 0, "mininterval": pause}
    title = step.capitalize().replace("_", " ")
    with (
        tqdm(desc=title, delay=_DELAY, leave=False, disable=not wanted, **options) as bar,
        counting(count),
    ):
        yield


def advance(tests: int = 0) -> None:
    """With no tests, it only moves the clock."""
    if (count := _COUNT.get()) is not None:
        count(tests)
