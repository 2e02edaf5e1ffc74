"""Timing a build's first exact tests, to say what the whole run will cost."""

import math
import sys
from collections.abc import Callable
from time import perf_counter

import numpy as np

from sbi_rui.core.arrays import Array

__all__ = ["Timed"]

_GROWTH, _LARGEST = 4, 1024  # of the batches that are timed
_TELLING = 0.05  # seconds. A shorter time is mostly noise, or the cost of the call itself.
_WORTH_SAYING, _EVEN_IF_QUIET = 60.0, 600.0  # seconds


class Timed:
    """The exact test, with its first θ in growing batches. It spends no test of its own.

    It speaks once two batches in a row are slow, and agree on the time that each θ takes.
    """

    def __init__(self, exact: Callable[[Array], Array], expected: int, progress: bool) -> None:
        self._exact, self._expected = exact, expected
        self._least = _WORTH_SAYING if progress else _EVEN_IF_QUIET
        self._size, self._each_before = 1, math.inf

    def __call__(self, theta: Array) -> Array:
        found = []
        while len(theta) and self._size <= _LARGEST:
            start, (first, theta) = perf_counter(), np.split(theta, [self._size])
            found.append(self._exact(first))
            self._note(perf_counter() - start, len(first))
        return np.concatenate([*found, self._exact(theta)])

    def _note(self, seconds: float, count: int) -> None:
        each, before = seconds / count if seconds > _TELLING else math.inf, self._each_before
        self._size, self._each_before = self._size * (_GROWTH if count == self._size else 1), each
        if before / 2 < each < math.inf:
            self._size = _LARGEST + 1
            self._say(min(each, before))

    def _say(self, each: float) -> None:
        if (minutes := each * self._expected / 60) < self._least / 60:
            return
        long = f"{minutes:.0f} minute(s)" if minutes < 120 else f"{minutes / 60:,.0f} hours"
        print(
            f"An exact test takes about {each:.2g} s. With its audit, intervals and pictures, this "
            f"set may need {self._expected:,} of them, which is {long} at that rate. To cap them "
            "all, give total_budget, as in total_budget=500.",
            file=sys.stderr,
            flush=True,
        )
