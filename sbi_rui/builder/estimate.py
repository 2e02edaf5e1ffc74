"""Timing a build's first exact tests, to say what the whole run will cost."""

import sys
from collections.abc import Callable
from time import perf_counter

import numpy as np

from sbi_rui.core.arrays import Array

__all__ = ["Timed"]

_BATCHES = 1, 1, 6  # the first warms up, and the second shows what a call costs by itself
_WORTH_SAYING, _EVEN_IF_QUIET = 60.0, 600.0  # seconds


class Timed:
    """The exact test, with its first few θ run apart. It spends no test of its own."""

    def __init__(self, exact: Callable[[Array], Array], expected: int, progress: bool) -> None:
        self._exact, self._expected, self._progress = exact, expected, progress
        self._seconds: list[float] = []

    def __call__(self, theta: Array) -> Array:
        found = []
        for size in _BATCHES[len(self._seconds) :]:
            if len(theta) < size:
                break
            start, (first, theta) = perf_counter(), np.split(theta, [size])
            found.append(self._exact(first))
            self._seconds.append(perf_counter() - start)
            if len(self._seconds) == len(_BATCHES):
                self._say((self._seconds[2] - self._seconds[1]) / (_BATCHES[2] - _BATCHES[1]))
        return np.concatenate([*found, self._exact(theta)])

    def _say(self, each: float) -> None:
        if (seconds := each * self._expected) > (
            _WORTH_SAYING if self._progress else _EVEN_IF_QUIET
        ):
            long = (
                f"{seconds / 60:.0f} minute(s)"
                if seconds < 7200
                else f"{seconds / 3600:,.0f} hours"
            )
            print(
                f"An exact test takes about {each:.2g} s. With its audit, intervals and pictures, "
                f"this set may need {self._expected:,} of them, which is {long} on one core. To "
                "cap them all, give total_budget, as in total_budget=500.",
                file=sys.stderr,
                flush=True,
            )
