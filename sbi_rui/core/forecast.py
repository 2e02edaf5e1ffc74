"""Saying that a run will be long, before it has cost much."""

import sys
from collections.abc import Callable

__all__ = ["forecast"]

_WORTH_SAYING, _EVEN_IF_QUIET = 60.0, 600.0  # seconds


def forecast(seconds: float, progress: bool, message: Callable[[str], str]) -> None:
    """Print the `message`, which is given the duration in words, if the run is long enough."""
    if seconds < (_WORTH_SAYING if progress else _EVEN_IF_QUIET):
        return
    minutes = seconds / 60
    duration = f"{minutes:.0f} minute(s)" if minutes < 120 else f"{minutes / 60:,.0f} hours"
    print(message(duration), file=sys.stderr, flush=True)
